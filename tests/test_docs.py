"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import dataclasses
import inspect
import re
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest

import boostdml as bd
import objectives
from boostdml.inference.diagnostics import Diagnostics
from docs.snippets import FENCE, PAGES, ROOT, run_page, snippets

DOCS = ROOT / "docs"
WALK_THROUGHS = [DOCS / name for name in ("retention.md", "experiments.md", "observational.md")]


def read(page):
    return page.read_text(encoding="utf-8")


def prose(page):
    return FENCE.sub("", read(page))


def section(page, heading):
    return prose(page).partition(f"\n## {heading}\n")[2].partition("\n## ")[0]


def table_rows(text):
    lines = [line for line in text.splitlines() if line.startswith("| ")]
    return [line.strip("| ").split(" | ") for line in lines[1:]]


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", each.lower()).replace(" ", "-") for each in headings}


def field_names(kind):
    return [each.name for each in dataclasses.fields(kind)]


def each_page(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@each_page([page for page in PAGES[1:] if page not in WALK_THROUGHS])
def test_snippets_run_with_no_unannounced_warning(page, tmp_path):
    names = run_page(page, tmp_path)
    has_python = any(each.language == "python" for each in snippets(page))
    assert ("__builtins__" in names) == has_python


def test_the_readme_leads_to_a_report_and_to_scored_customers(tmp_path):
    effect = run_page(ROOT / "README.md", tmp_path)["model"].summary().iloc[0]
    assert effect.estimate == pytest.approx(2, abs=0.3)
    assert "lifetime value" in read(tmp_path / "report.html").lower()
    scores, customers = (pd.read_csv(tmp_path / name) for name in ("scores.csv", "customers.csv"))
    assert scores["Customer ID"].equals(customers["Customer ID"])
    assert {"estimate", "ci_low", "ci_high"} <= set(scores)


def test_the_retention_walk_through_finds_what_it_says(tmp_path):
    names = run_page(DOCS / "retention.md", tmp_path)
    riskiest = names["scores"].nlargest(20, "estimate")
    assert set(riskiest["Plan"]) == {"annual"}
    assert (riskiest["periods"] % 12 >= 9).all()
    check = names["check"]
    assert check["observed"].between(check["ci_low"], check["ci_high"]).all()


def test_the_experiment_walk_through_finds_what_it_says(tmp_path):
    names = run_page(DOCS / "experiments.md", tmp_path)
    assert (names["model"].summary(simultaneous=True)["ci_low"] > 0).all()
    found = names["found"]
    assert found.test["p_value"] < 0.001
    assert found.rule_value["estimate"] > 2 * found.rule_value["std_error"]
    assert list(found.rule(names["customers"])) == ["none", "coupon"]


def test_the_observational_walk_through_finds_what_it_says(tmp_path):
    names = run_page(DOCS / "observational.md", tmp_path)
    assert 3 < names["model"].summary()["ci_low"][0] < 5
    assert 0 < names["bounds"]["ci_low"][0] < 3


@pytest.mark.parametrize(
    "row", table_rows(section(DOCS / "terms.md", "The usual terms")), ids=lambda row: row[2]
)
def test_each_usual_term_has_a_call_that_works(row):
    random = np.random.default_rng(0)
    x, d = random.random(400), random.integers(2, size=400)
    y, life = x + d + random.normal(size=400), random.geometric(0.1, 400)
    table = pd.DataFrame({"x": x, "d": d, "y": y, "bought": y > 1, "choice": x > 0.5})
    table["arm"], table["plan"] = random.choice(["A", "B"], (2, 400))
    table["periods"], table["event"] = life.clip(max=24), life <= 24

    loss = eval(row[1].strip("`"), dict(vars(bd.losses)))
    targets = [eval(each, dict(vars(bd.targets))) for each in re.findall(r"`([^`]+\))`", row[2])]
    model = bd.AutoDML(loss, targets, ["x"], n_folds=2).fit(table)
    assert model.summary()["std_error"].gt(0).all()


def test_the_classes_that_are_named_as_doubleml_s_exist():
    doubleml = pytest.importorskip("doubleml")
    named = set(re.findall(r"`(DoubleML\w+)`", prose(DOCS / "terms.md")))
    assert len(named) > 10
    assert named <= {*doubleml.__all__, *doubleml.did.__all__}


@each_page(PAGES)
def test_relative_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?![a-z]+:)([^)\s]+)", re.sub(r"`[^`\n]*`", "", prose(page))):
        path, _, anchor = unquote(link).partition("#")
        found = page.parent / path if path else page
        if not found.exists() or (
            anchor and found.suffix == ".md" and anchor not in anchors(found)
        ):
            broken.append(link)
    assert not broken


def test_the_readme_lists_every_page():
    listed = re.findall(r"\(docs/([\w-]+\.md)\)", section(ROOT / "README.md", "Manual"))
    assert sorted(listed) == [page.name for page in PAGES[1:]]


def test_the_reference_lists_every_argument_of_autodml_with_its_default():
    listed = {}
    arguments = section(DOCS / "reference.md", "AutoDML").replace("| |", "|  |")
    for names, default, _ in table_rows(arguments):
        listed |= dict.fromkeys(re.findall(r"\w+", names), default.strip("`").replace('"', "'"))
    assert listed == {
        name: "" if each.default is each.empty else repr(each.default)
        for name, each in inspect.signature(bd.AutoDML).parameters.items()
    }


REFERENCES = {
    "losses": ("reference.md", bd.losses.__all__),
    "targets": ("reference.md", bd.targets.__all__),
    "learner": ("reference.md", field_names(bd.XGBoost)),
    "tables": ("diagnostics.md", field_names(Diagnostics)),
    "warnings": ("diagnostics.md", [k.__name__ for k in bd.InferenceWarning.__subclasses__()]),
    "objectives": ("objectives.md", objectives.__all__),
}


@pytest.mark.parametrize("kind", REFERENCES)
def test_a_reference_page_has_every_public_name(kind):
    page, names = REFERENCES[kind]
    documented = re.findall(r"(?:[`.]|^#+ )(\w+)(?=[`(]|$)", prose(DOCS / page), re.MULTILINE)
    assert not set(names) - set(documented)
