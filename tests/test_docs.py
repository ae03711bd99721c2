"""The manual's examples run, its links lead somewhere, and its references are complete."""

import dataclasses
import re
import warnings
from pathlib import Path
from urllib.parse import unquote

import matplotlib
import matplotlib.pyplot as plt
import pytest

import boostdml as bd
from boostdml.inference.diagnostics import Diagnostics
from boostdml.inference.result import Result

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)

every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def read(page):
    return page.read_text(encoding="utf-8")


def examples(page):
    """Each Python block, compiled with the page's line numbers, and its text with the lead-in."""
    text, end = read(page), 0
    for block in FENCE.finditer(text):
        if block[1] == "python":
            padding = "\n" * text.count("\n", 0, block.start(2))
            lead_in = text[end : block.start()].rstrip().rpartition("\n\n")[2]
            yield compile(padding + block[2], str(page), "exec"), lead_in + block[2]
        end = block.end()


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", FENCE.sub("", read(page)), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


def field_names(kind):
    return [each.name for each in dataclasses.fields(kind)]


@every_page
def test_examples_run_with_no_unannounced_warning(page, tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    try:
        for code, text in examples(page):
            with warnings.catch_warnings():
                warnings.simplefilter("error", bd.InferenceWarning)
                for kind in bd.InferenceWarning.__subclasses__():
                    if kind.__name__ in text:
                        warnings.simplefilter("ignore", kind)
                exec(code, namespace)
    finally:
        plt.close("all")


@every_page
def test_relative_links_resolve(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", read(page)))
    broken = []
    for link in re.findall(r"\]\((?![a-z]+:)([^)\s]+)", prose):
        path, _, anchor = unquote(link).partition("#")
        found = page.parent / path if path else page
        if not found.exists() or (
            anchor and found.suffix == ".md" and anchor not in anchors(found)
        ):
            broken.append(link)
    assert not broken


REFERENCES = {
    "losses.md": bd.losses.__all__,
    "targets.md": bd.targets.__all__,
    "method.md": field_names(bd.XGBoost),
    "diagnostics.md": [
        *field_names(Result),
        *field_names(Diagnostics),
        *(kind.__name__ for kind in bd.InferenceWarning.__subclasses__()),
    ],
}


@pytest.mark.parametrize("name", REFERENCES)
def test_a_reference_page_has_every_public_name(name):
    prose = FENCE.sub("", read(ROOT / "docs" / name))
    documented = set(re.findall(r"(?:`|^#+ )(\w+)(?=[`(]|$)", prose, re.MULTILINE))
    assert not set(REFERENCES[name]) - documented
