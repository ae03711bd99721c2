"""What an estimate is measured in, and how a reader wants its digits."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

_SUFFIXES = {"share": "%", "points": " pp", "ratio": "×"}
_FURTHER_DIGITS = 3
_PLAIN_RANGE = (1e-7, 1e15)
"""Outside it, a number is written with an exponent."""


@dataclass(frozen=True)
class Unit:
    kind: str
    """One of "share", "points" (a difference of shares), "ratio", "time", "amount", "log" (of an
    amount or of odds), and "number", where nothing more is known."""
    of: str = ""
    """What is measured: a column, the plural of a period, or for a number, whatever made it."""

    @property
    def axis(self) -> tuple[str, str]:
        """Equal for the estimates that can be drawn on one axis."""
        return self.kind, "" if self.kind in _SUFFIXES else self.of

    @property
    def factor(self) -> int:
        return 100 if self.kind in ("share", "points") else 1

    @property
    def name(self) -> str:
        """For the label of an axis. It is empty where the ticks tell, or nobody can."""
        names = {"points": "percentage points", "ratio": "ratio", "log": "log scale"}
        return self.of if self.kind in ("time", "amount") else names.get(self.kind, "")

    @property
    def difference(self) -> Unit:
        """The unit of the gap between two such values."""
        return replace(self, kind={"share": "points", "ratio": "number"}.get(self.kind, self.kind))

    def decimals(self, value: float, margin: float) -> int:
        """Enough for two digits of the margin of error, or without one, three of the value."""
        size = margin if margin > 0 and math.isfinite(margin) else abs(value) / 10
        size = max(size, abs(value) * 1e-5) * self.factor
        needed = 1 - math.floor(math.log10(size)) if size > 0 else 0
        # A second decimal of a percentage is noise to a reader, unless the margin is below 0.1.
        if self.factor > 1:
            return max(needed - 1, 1)
        # A negative number rounds to tens, hundreds and so on. That spares a digit.
        return max(needed, 2) if self.kind == "ratio" else needed + (needed < 0)

    def short(self, value: float, decimals: int, *, signed: bool = False) -> str:
        """As in a table: "41.2%", "+3.1 pp", "1.49×"."""
        if math.isnan(value):
            return "none"
        return self._digits(value, decimals, signed) + _SUFFIXES.get(self.kind, "")

    def long(self, value: float, decimals: int, *, signed: bool = False) -> str:
        """As in a sentence: "41.2%", "+3.1 percentage points", "8.4 months"."""
        words = {"share": "%", "points": " percentage points", "time": f" {self.of}"}
        return self._digits(value, decimals, signed) + words.get(self.kind, "")

    def span(self, low: float, high: float, decimals: int, *, signed: bool = False) -> str:
        ends = (self._digits(each, decimals, signed) for each in (low, high))
        return " to ".join(each + "%" * (self.kind == "share") for each in ends)

    def _digits(self, value: float, decimals: int, signed: bool) -> str:
        shown = value * self.factor
        if math.isinf(shown):
            return "infinity" if shown > 0 else "minus infinity"
        # An end that rounds to no effect, or to everyone, would tell another story than it does.
        landmarks = {"ratio": (0, 1), "share": (0, 100)}.get(self.kind, (0,))
        for more in range(_FURTHER_DIGITS + 1):
            if round(shown, decimals + more) not in landmarks:
                decimals += more
                break
        sign = "+" if signed and round(shown, decimals) else "-"
        is_plain = 10.0**-decimals >= _PLAIN_RANGE[0] and abs(shown) < _PLAIN_RANGE[1]
        plain = f"{round(shown, decimals):{sign}z,.{max(decimals, 0)}f}"
        text = plain if is_plain else f"{shown:{sign}z.3g}"
        return text.replace("-", "−")
