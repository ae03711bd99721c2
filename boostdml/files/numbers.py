"""Numbers written as text, with either decimal mark."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from boostdml.files.cells import Cell
from objectives.base import Array

MARKS = {"point": ".", "comma": ","}

_PLAIN = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|[-+]?inf(inity)?", re.I)
_SYMBOL = re.compile(r"[$€£¥₹₩₽%]")
_AMOUNT = re.compile(r"([-+]?) ?[$€£¥₹₩₽] ?(.+)|(.+?) ?[$€£¥₹₩₽%]")
# Groups of two are the Indian lakh and crore.
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(([, '’]\d{3})+|(,\d\d)+,\d{3})(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. '’]\d{3})+(,\d*)?"),
}


def parse(values: Sequence[Cell], mark: str) -> Array:
    return np.array([number(value, mark) for value in values], dtype=float)


def symbol(value: Cell) -> str:
    """The currency or per cent sign that a number carries, if any."""
    if not isinstance(value, str):
        return ""
    found = _SYMBOL.search(unicodedata.normalize("NFKC", value))
    return found[0] if found else ""


def number(value: Cell, mark: str) -> float:
    """NaN where the value is not a number under this decimal mark."""
    if not isinstance(value, str):
        return value
    if _PLAIN.fullmatch(value) and (mark == "." or "." not in value):
        return float(value)
    # Normalising would turn a power or a footnote's mark, as in 12¹, into one more digit.
    if not value.isascii() and any(unicodedata.category(each) == "No" for each in value):
        return np.nan
    text = unicodedata.normalize("NFKC", value).replace("−", "-")
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    divisor = 100 if text.endswith("%") else 1
    if amount := _AMOUNT.fullmatch(text):
        text = amount[3] or amount[1] + amount[2]
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^-\d{mark}]", "", text)
    elif mark == "," and "." in text:
        return np.nan
    text = text.replace(mark, ".")
    return float(text) / divisor if _PLAIN.fullmatch(text) else np.nan
