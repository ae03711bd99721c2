"""Runs a project task in its own environment. It needs only Python 3.11 or later.

python3 run.py experiment [options]   the quick beta-geometric experiment
python3 run.py test [options]         the tests; options go to pytest
python3 run.py lint                   ruff on everything, and mypy on the two packages
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
TASKS = {
    "experiment": ("examples", [["examples.beta_geometric_experiment", "--quick"]]),
    "test": ("test", [["pytest", "--numprocesses=auto", "--maxprocesses=4"]]),
    "lint": ("test,lint", [["ruff", "format", "--check", "."], ["ruff", "check", "."], ["mypy"]]),
}


def install(extras: str) -> None:
    wanted = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + extras.encode()).hexdigest()
    stamp = ENVIRONMENT / f"installed-{wanted[:16]}"
    if stamp.exists():
        return
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    print(f"Installing boostdml[{extras}] into {ENVIRONMENT.name}", file=sys.stderr)
    call("pip", "install", "--quiet", "--editable", f".[{extras}]")
    stamp.touch()


def call(*arguments: str) -> None:
    if status := subprocess.call([PYTHON, "-m", *arguments], cwd=ROOT):
        sys.exit(status)


def main() -> None:
    task, *options = sys.argv[1:] or [""]
    if task not in TASKS or sys.version_info[:2] < (3, 11):
        sys.exit(__doc__)
    extras, commands = TASKS[task]
    install(extras)
    for command in commands:
        call(*command, *options)


if __name__ == "__main__":
    main()
