"""Brings the JSON of an older file up to the present format, before any object is built.

After a release, any change to the saved types or their fields needs a new step here, and so a new
version. A step has nothing to do for a new type, or for a new field with a default.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from boostdml.data.arguments import require_whole
from boostdml.errors import DataError


def _objects(node: Any, name: str) -> Iterator[dict[str, Any]]:
    """The fields of each saved object of one type."""
    if isinstance(node, dict):
        if node.get("kind") == "object" and node["type"] == name:
            yield node["fields"]
        node = list(node.values())
    for each in node if isinstance(node, list) else ():
        yield from _objects(each, name)


def _from_1_to_2(manifest: dict[str, Any]) -> None:
    for term in _objects(manifest["fitted"], "term"):
        term["kind"] = term.pop("family")
    # Format 1 could hold one of XGBoost's parameters under both of its names.
    aliases = {"lambda": "reg_lambda", "alpha": "reg_alpha", "gamma": "min_split_loss"}
    for learner in _objects(manifest, "XGBoost"):
        if items := (learner.get("parameters") or {}).get("items"):
            names = [name for name, _ in items]
            items[:] = [item for item in items if aliases.get(item[0]) not in names]


_STEPS_BY_VERSION = (_from_1_to_2,)
VERSION = len(_STEPS_BY_VERSION) + 1


def migrate(manifest: dict[str, Any]) -> None:
    version = manifest["version"]
    require_whole("version", version, 1)
    if version > VERSION:
        raise DataError(
            f"its format has version {version}, and this release reads up to {VERSION}; it was "
            "written by a newer release, so upgrade boostdml"
        )
    for step in _STEPS_BY_VERSION[version - 1 :]:
        step(manifest)
