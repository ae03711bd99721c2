"""The calls that a release's manual showed are still taken. Additions and new defaults pass."""

import json
import runpy
from pathlib import Path

import pytest

FIXTURES = Path(__file__).parent / "fixtures"
maker = runpy.run_path(str(FIXTURES / "make_surface.py"))


STILL_HOLDS = {
    "required": lambda before, now: set(now) <= set(before),
    "by_position": lambda before, now: now[: len(before)] == before,
    "by_name": lambda before, now: set(before) <= set(now),
    "bases": lambda before, now: set(before) <= set(now),
    "choices": lambda before, now: not now or (before and set(before) <= set(now)),
    "is_switch": lambda before, now: before == now,
}


def is_broken(released, now):
    return now is None or not all(
        aspect in now and STILL_HOLDS[aspect](before, now[aspect])
        for aspect, before in released.items()
    )


@pytest.mark.parametrize("record", sorted(FIXTURES.glob("surface_*.json")), ids=lambda p: p.stem)
def test_all_that_a_manual_showed_is_still_offered(record):
    now, released = maker["surface"](), json.loads(record.read_text())
    assert [path for path, before in released.items() if is_broken(before, now.get(path))] == []


def test_only_what_the_manual_names_is_recorded():
    offered = {f"bd.{name}": maker["entry"](lambda a, *, b=1, c=2: 0) for name in ("fit", "hidden")}
    assert maker["shown"](offered, "`bd.fit(table, c=3)`") == {
        "bd.fit": {"required": ["a"], "by_position": ["a"], "by_name": ["a", "c"]}
    }


@pytest.mark.parametrize(
    ("later", "is_break"),
    [
        (lambda a, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, d=3, c=2: 0, False),
        (lambda a, b=1, d=3, *, c=2: 0, False),
        (lambda a, d=3, b=1, *, c=2: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
        (lambda a, b=1, *, c=3: 0, False),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda z, b=1, *, c=2: 0, True),
        (lambda a, b=1: 0, True),
        (7, True),
    ],
)
def test_changes_are_told_from_additions(later, is_break):
    released = maker["entry"](lambda a, b=1, *, c=2: 0)
    assert is_broken(released, maker["entry"](later)) == is_break
