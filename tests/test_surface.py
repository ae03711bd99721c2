"""What a release offered to programs is still offered. Additions pass."""

import json
import runpy
from pathlib import Path

import pytest

FIXTURES = Path(__file__).parent / "fixtures"
maker = runpy.run_path(str(FIXTURES / "make_surface.py"))


def breaks_calls(released, now):
    """Whether some call that the released parameters took would now fail or mean another thing."""
    if released is None or now is None:
        return released != now
    by_position = [each for each in released if each[1] != "KEYWORD_ONLY"]
    added = [each for each in now if each not in released]
    return (
        now[: len(by_position)] != by_position
        or any(each not in now for each in released)
        or any(default is None and not kind.startswith("VAR") for _, kind, default in added)
    )


def is_broken(released, now):
    if now is None:
        return True
    for aspect, before in released.items():
        if aspect == "parameters":
            broken = breaks_calls(before, now[aspect])
        elif aspect in ("choices", "bases"):
            broken = not set(before) <= set(now[aspect]) or (not before and now[aspect])
        else:
            broken = before != now[aspect]
        if broken:
            return True
    return False


@pytest.mark.parametrize("record", sorted(FIXTURES.glob("surface_*.json")), ids=lambda p: p.stem)
def test_everything_released_is_still_offered(record):
    now, released = maker["surface"](), json.loads(record.read_text())
    assert [name for name, each in released.items() if is_broken(each, now.get(name))] == []
    commands = tuple(f"{name} " for name, each in released.items() if "positional" in each)
    added = (name for name in now if name.startswith(commands) and name not in released)
    assert [name for name in added if now[name]["required"]] == []


@pytest.mark.parametrize(
    ("later", "is_break"),
    [
        (lambda a, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, d=3, c=2: 0, False),
        (lambda a, b=1, d=3, *, c=2: 0, False),
        (lambda a, d=3, b=1, *, c=2: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
        (lambda a, b=1, *, c=3: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda z, b=1, *, c=2: 0, True),
        (lambda a, b=1: 0, True),
        (7, True),
    ],
)
def test_changes_are_told_from_additions(later, is_break):
    released = maker["entry"](lambda a, b=1, *, c=2: 0)
    assert is_broken(released, maker["entry"](later)) == is_break
