"""Runs the manual's snippets, for the tests and to redraw its pictures.

    python -m docs.snippets

A picture that directly follows a Python block is the figure that the block drew last.
"""

from __future__ import annotations

import contextlib
import io
import re
import runpy
import shlex
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest import mock

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from PIL import Image

import boostdml as bd
from boostdml.cli import main as boostdml

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_PICTURE = re.compile(r"\s*!\[[^]]*\]\(([^)]+)\)")
_NOT_RUN = ("pip install ", "python3 run.py ", "python -m benchmarks.")
"""Installs, the tests themselves, and studies that take hours."""
_DOTS_PER_INCH, _COLOURS = 90, 128


@dataclass(frozen=True)
class Snippet:
    language: str
    code: str
    line: int
    lead_in: str
    """The paragraph before it."""
    picture: str | None


def snippets(page: Path) -> Iterator[Snippet]:
    text, end = page.read_text(encoding="utf-8"), 0
    for block in FENCE.finditer(text):
        lead_in = text[end : block.start()].rstrip().rpartition("\n\n")[2]
        end = block.end()
        picture = _PICTURE.match(text, end)
        line = text.count("\n", 0, block.start(2))
        yield Snippet(block[1], block[2], line, lead_in, picture[1] if picture else None)


def run_page(page: Path, folder: Path, *, draw: bool = False) -> dict[str, Any]:
    """Runs the snippets in order, in a folder that stands for a clone, and returns their names."""
    matplotlib.use("Agg")
    (folder / "examples").mkdir()
    for spec in ROOT.glob("examples/*.toml"):
        shutil.copy(spec, folder / "examples")
    namespace: dict[str, Any] = {"__name__": "__main__"}
    with contextlib.chdir(folder):
        for snippet in snippets(page):
            if snippet.language == "python":
                _run_python(snippet, page, namespace, draw)
            elif snippet.language == "sh":
                for command in snippet.code.replace("\\\n", " ").splitlines():
                    _run_command(command)
            elif snippet.language == "toml":
                _run_spec(snippet.code)
            elif snippet.language != "text":
                raise ValueError(f"{page.name}: cannot run a block of {snippet.language!r}")
    return namespace


def _run_python(snippet: Snippet, page: Path, namespace: dict[str, Any], draw: bool) -> None:
    """A warning fails, unless the snippet or its lead-in names the class."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", bd.InferenceWarning)
            for kind in bd.InferenceWarning.__subclasses__():
                if kind.__name__ in snippet.lead_in + snippet.code:
                    warnings.simplefilter("ignore", kind)
            exec(compile("\n" * snippet.line + snippet.code, str(page), "exec"), namespace)
        if snippet.picture and not plt.get_fignums():
            raise ValueError(f"the snippet before {snippet.picture} draws nothing")
        if snippet.picture and draw:
            _save_figure(page.parent / snippet.picture)
    finally:
        plt.close("all")


def _save_figure(path: Path) -> None:
    drawn = io.BytesIO()
    plt.gcf().savefig(drawn, dpi=_DOTS_PER_INCH, bbox_inches="tight", facecolor="white")
    with Image.open(drawn) as image:
        small = image.convert("RGB").quantize(_COLOURS, method=Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True)


def _run_command(command: str) -> None:
    """In this process, which saves importing the libraries again for each."""
    words = shlex.split(command, comments=True)
    if not words or command.startswith(_NOT_RUN):
        return
    with contextlib.ExitStack() as stack:
        if words[-2:-1] == [">"]:
            output = stack.enter_context(open(words[-1], "w", encoding="utf-8"))
            stack.enter_context(contextlib.redirect_stdout(output))
            words = words[:-2]
        if words[0] == "boostdml":
            if status := boostdml(words[1:]):
                raise ValueError(f"{command!r} ended with status {status}")
        elif words[:2] == ["python", "-m"]:
            stack.enter_context(mock.patch.object(sys, "argv", words[2:]))
            runpy.run_path(
                str(ROOT.joinpath(*words[2].split(".")).with_suffix(".py")), run_name="__main__"
            )
        else:
            raise ValueError(f"cannot run {command!r}")


def _run_spec(spec: str) -> None:
    """On a table with every column that the manual's specs name."""
    random, n_rows = np.random.default_rng(0), 900
    shop, year = np.divmod(np.arange(n_rows), 3)
    signup = pd.Timestamp("2024-01-01") + pd.to_timedelta(random.integers(180, size=n_rows), "D")
    cancel = signup + pd.to_timedelta(random.geometric(1 / 400, n_rows), "D")
    columns = {
        "Signup Date": signup,
        "Cancel Date": cancel.where(cancel <= "2025-06-30"),
        "plan": random.choice(["basic", "plus"], n_rows),
        "age": random.integers(20, 70, n_rows),
        "arm": random.choice(["A", "B", "C"], n_rows, p=[0.5, 0.25, 0.25]),
        "spend": random.normal(50, 10, n_rows),
        "churned": random.integers(2, size=n_rows),
        "shop": shop,
        "year": 2021 + year,
        "since": np.where(shop % 2, "2022", "never"),
        "size": random.normal(size=n_rows)[shop],
        "sales": random.normal(size=n_rows),
    }
    pd.DataFrame(columns).to_csv("table.csv", index=False)
    Path("spec.toml").write_text(spec, encoding="utf-8")
    _run_command("boostdml estimate spec.toml table.csv")


def main() -> None:
    for page in PAGES:
        if any(each.picture and each.language == "python" for each in snippets(page)):
            with tempfile.TemporaryDirectory() as folder:
                run_page(page, Path(folder), draw=True)


if __name__ == "__main__":
    main()
