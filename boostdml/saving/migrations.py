"""Brings the JSON of an older file up to the present format, before any object is built.

After a release, any change to the saved types or their fields needs a new step here, and so a new
version. A step has nothing to do for a new type, or for a new field with a default.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from boostdml.data.arguments import require_whole
from boostdml.errors import DataError

Read = Callable[[Any], Any]
"""Gives the value of a node of plain data, such as an array or a frame."""


def _objects(node: Any, name: str) -> Iterator[dict[str, Any]]:
    """The fields of each saved object of one type."""
    if isinstance(node, dict):
        if node.get("kind") == "object" and node["type"] == name:
            yield node["fields"]
        node = list(node.values())
    for each in node if isinstance(node, list) else ():
        yield from _objects(each, name)


def _from_1_to_2(manifest: dict[str, Any], read: Read) -> None:
    for term in _objects(manifest["fitted"], "term"):
        term["kind"] = term.pop("family")
    # Format 1 could hold one of XGBoost's parameters under both of its names.
    aliases = {"lambda": "reg_lambda", "alpha": "reg_alpha", "gamma": "min_split_loss"}
    for learner in _objects(manifest, "XGBoost"):
        if items := (learner.get("parameters") or {}).get("items"):
            names = [name for name, _ in items]
            items[:] = [item for item in items if aliases.get(item[0]) not in names]


def _from_2_to_3(manifest: dict[str, Any], read: Read) -> None:
    """A model of format 1 that was saved again in format 2 still lacks what format 1 did."""
    result = manifest["result"]["fields"]
    saved = result.get("details", {}).get("items") or [{"items": []}] * len(result["names"])
    rows = []
    for guess, row in zip(_guessed_details(result, read), saved, strict=True):
        details = guess | dict(row["items"])
        # Whatever was on the log scale was tested against 1.
        if guess["null"] == 1:
            details["null"] = 1.0
        rows.append({"kind": "mapping", "items": [list(item) for item in details.items()]})
    result["details"] = {"kind": "tuple", "items": rows}
    norms = read(result["norms"])
    for fitted in _objects(manifest["fitted"], "fitted"):
        if fitted.get("n_rows") is None and not isinstance(norms, str):
            fitted["n_rows"] = norms["n_rows"]


def _guessed_details(result: dict[str, Any], read: Read) -> Iterator[dict[str, Any]]:
    """Format 1 lacks the units, how long each group was followed, and what a warning is on."""
    horizons, families = read(result["survival_horizons"]), read(result["families"])
    survival = read(result["diagnostics"]["fields"]["survival"])
    warnings = "\n".join(map(str, read(result["warnings"])))
    for row, (key, is_ratio) in enumerate(
        zip(read(result["keys"]), read(result["is_ratio"]), strict=True)
    ):
        horizon = next((level for _, level in key if isinstance(level, int)), horizons.get(row))
        basis = "observed"
        if len(survival):
            basis = "forecast" if (horizon or 0) > survival["period"].max() else "unknown"
        kind = "share" if row in horizons else "ratio" if is_ratio else "number"
        yield {
            "horizon": horizon,
            "basis": basis,
            "warning": warnings,
            "unit": {"kind": "tuple", "items": [kind, families[row]]},
            "null": None if row in horizons else float(is_ratio),
        }


_STEPS_BY_VERSION = (_from_1_to_2, _from_2_to_3)
VERSION = len(_STEPS_BY_VERSION) + 1


def migrate(manifest: dict[str, Any], read: Read) -> None:
    version = manifest["version"]
    require_whole("version", version, 1)
    if version > VERSION:
        raise DataError(
            f"its format has version {version}, and this release reads up to {VERSION}; it was "
            "written by a newer release, so upgrade boostdml"
        )
    for step in _STEPS_BY_VERSION[version - 1 :]:
        step(manifest, read)
