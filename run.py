"""Runs a project task in its own environment. It needs only Python 3.11 or later.

python3 run.py experiment [options]   the quick beta-geometric experiment
python3 run.py test [options]         the tests; options go to pytest
python3 run.py lowest [options]       the same, on the lowest versions that pyproject.toml allows
python3 run.py lint                   ruff on everything, and mypy on the two packages
"""

import hashlib
import os
import re
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
PROJECT = ROOT / "pyproject.toml"
PYTHON = "Scripts/python.exe" if os.name == "nt" else "bin/python"
TESTS = ("test", [["pytest", "--numprocesses=auto", "--maxprocesses=4"]])
TASKS = {
    "experiment": ("examples", [["examples.beta_geometric_experiment", "--quick"]]),
    "test": TESTS,
    "lowest": TESTS,
    "lint": ("test,lint", [["ruff", "format", "--check", "."], ["ruff", "check", "."], ["mypy"]]),
}


def lowest_versions() -> list[str]:
    """Each declared lower bound, as a pin. A constraint may not name extras."""
    import tomllib  # Not above, where an older Python would fail before it is told why.

    project = tomllib.loads(PROJECT.read_text(encoding="utf-8"))["project"]
    lists = [project["dependencies"], *project["optional-dependencies"].values()]
    bounds = {each for own in lists for each in own if ">=" in each}
    return sorted(re.sub(r"(\[.*\])?>=", "==", each) for each in bounds)


def install(environment: Path, extras: str, pins: list[str]) -> None:
    wanted = hashlib.sha256(PROJECT.read_bytes() + extras.encode()).hexdigest()
    stamp = environment / f"installed-{wanted[:16]}"
    if stamp.exists():
        return
    if not (environment / PYTHON).exists():
        venv.create(environment, with_pip=True)
    print(f"Installing boostdml[{extras}] into {environment.name}", file=sys.stderr)
    constraints = environment / "constraints.txt"
    constraints.write_text("\n".join(pins))
    options = ["--quiet", "--constraint", str(constraints), "--editable", f".[{extras}]"]
    call(environment, "pip", "install", *options)
    stamp.touch()


def call(environment: Path, *arguments: str) -> None:
    if status := subprocess.call([environment / PYTHON, "-m", *arguments], cwd=ROOT):
        sys.exit(status)


def main() -> None:
    task, *options = sys.argv[1:] or [""]
    if task not in TASKS or sys.version_info[:2] < (3, 11):
        sys.exit(__doc__)
    extras, commands = TASKS[task]
    environment = ROOT / (".venv-lowest" if task == "lowest" else ".venv")
    install(environment, extras, lowest_versions() if task == "lowest" else [])
    for command in commands:
        call(environment, *command, *options)


if __name__ == "__main__":
    main()
