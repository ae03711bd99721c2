"""Imports run one way."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for package in ("boostdml", "objectives")
    for path in (ROOT / package).rglob("*.py")
}


def imported(module):
    """The project's modules that one loads on import, with the packages that hold them."""
    names = set()
    for node in ast.parse(MODULES[module].read_text(encoding="utf-8")).body:
        if isinstance(node, ast.Import):
            names |= {each.name for each in node.names}
        elif isinstance(node, ast.ImportFrom):
            inner = (f"{node.module}.{each.name}" for each in node.names)
            names |= {each if each in MODULES else node.module for each in inner}
    holders = {name.rsplit(".", depth)[0] for name in names for depth in (1, 2, 3)}
    names |= {each for each in holders if not f"{module}.".startswith(f"{each}.")}
    return names & MODULES.keys()


def test_no_module_is_in_an_import_circle():
    order = TopologicalSorter({module: imported(module) for module in MODULES}).static_order()
    assert set(order) == set(MODULES)


@pytest.mark.parametrize(
    ("package", "barred"),
    [
        ("objectives", "boostdml"),
        ("boostdml.data", ("boostdml.learners", "boostdml.losses", "boostdml.targets")),
        ("boostdml.targets", ("boostdml.learners", "boostdml.estimators")),
        ("boostdml.inference", ("boostdml.learners", "boostdml.estimators")),
        ("boostdml.learners", ("boostdml.estimators", "boostdml.losses", "boostdml.targets")),
        ("boostdml.guards", "boostdml.estimators"),
        (
            "boostdml.estimators",
            (
                "boostdml.saving",
                "boostdml.plots",
                "boostdml.cli",
                "boostdml.panels",
                "boostdml.uplift",
            ),
        ),
    ],
)
def test_a_package_does_not_import_those_above_it(package, barred):
    found = [(m, each) for m in MODULES if m.startswith(package) for each in imported(m)]
    assert found
    assert not [pair for pair in found if pair[1].startswith(barred)]
