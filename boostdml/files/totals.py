"""Totals and notes among the rows of a table. A row that may be data is never dropped."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np

from boostdml.errors import DataError
from boostdml.files import currencies, numbers
from boostdml.files.cells import Cell, Uncalculated, name_rows, quoted, tell, tidy
from boostdml.files.dates import parse_date
from objectives.base import Array

_TOTAL = (
    r"(grand |overall )?(sub-? ?)?total(s|e|es)?( general| général)?|sum|summe|gesamt(ergebnis)?"
    r"|totaal|итого|合计|合計|总计"
)
_MEAN = r"average|avg\.?|mean"
_LABEL = re.compile(rf"({_TOTAL}|{_MEAN}) ?:?", re.IGNORECASE)
_HAS_TOTAL = re.compile(rf"(.* )?({_TOTAL})( ?:?|[ :].*)", re.IGNORECASE)
_HAS_MEAN = re.compile(rf"({_MEAN}) ?:?", re.IGNORECASE)
_NUMBER_LIKE = re.compile(r"[\W\d_]++|[-+.\d]+[eE][-+]?\d+")
_NOTE_MARK = re.compile(r"^[*†©]|^# |^\(.*\)$|\w: ")
_NOTE_WORD = re.compile(
    r"\b(exported|generated|downloaded|printed|prepared|updated|as of|end of report|are|were)\b",
    re.IGNORECASE,
)
_SENTENCE = 5
"""A name seldom has so many words."""
_LONGEST_LABEL = 200
_LONGEST_FOOTER = 50
"""More rows than this are data, however they look."""


@dataclass
class Body:
    """The rows below the header."""

    numbers: list[int] = field(default_factory=list)
    cells: list[list[Cell]] = field(default_factory=list)
    """Of the wanted columns only."""
    leads: list[str] = field(default_factory=list)
    """Each row's first filled cell."""
    filled: list[bytes] = field(default_factory=list)
    """For each of a row's cells, wanted or not, 1 if it holds something."""

    empty: list[int] = field(default_factory=list)
    """The numbers of the rows among them whose cells are all blank."""

    def cut(self, length: int) -> None:
        """Keeps so many rows, and the empty ones that lie above the last of them."""
        for part in (self.numbers, self.cells, self.leads, self.filled):
            del part[length:]
        last = self.numbers[-1] if self.numbers else 0
        self.empty = [number for number in self.empty if number < last]

    def amounts(self) -> Array:
        """``(rows, readings)``: each wanted column under each decimal mark, NaN for text."""
        readings = []
        for column in zip(*self.cells, strict=True):
            values = [tidy(cell) if isinstance(cell, str) else cell for cell in column]
            plain = currencies.split(values)[0]
            readings += [numbers.parse(plain, mark) for mark in numbers.MARKS.values()]
        amounts = np.reshape(readings, (-1, len(self.cells))).T
        return np.where(np.abs(amounts) < 1e100, amounts, np.nan)


def remove_totals_and_notes(body: Body, *, even: bool) -> None:
    """Cuts those that close the table, and refuses totals anywhere else."""
    labels = {
        lead
        for lead in set(body.leads)
        if len(lead) < _LONGEST_LABEL and (_HAS_TOTAL.fullmatch(lead) or _HAS_MEAN.fullmatch(lead))
    }
    is_labelled = np.array([lead in labels for lead in body.leads], dtype=bool)
    amounts = body.amounts() if labels else np.empty((len(body.leads), 0))
    end = len(body.leads)
    while end > 1 and (
        _is_note(body, end - 1, even)
        or (is_labelled[end - 1] and _is_closing_total(body, end - 1, amounts, is_labelled))
    ):
        end -= 1
        if len(body.leads) - end > _LONGEST_FOOTER:
            end = len(body.leads)
            break
    if end < len(body.leads):
        first = quoted(body.leads[end])
        tell(f"skipped {name_rows(body.numbers[end:])}: a total or a note below the data, {first}")
        body.cut(end)
    if is_labelled[:end].any():
        _refuse_totals(body, amounts[:end], is_labelled[:end])


def _is_value(text: str) -> bool:
    if _NUMBER_LIKE.fullmatch(text):
        return any(character.isdigit() for character in text)
    return len(text) < _LONGEST_LABEL and (
        parse_date(text) is not None or bool(currencies.split([text])[1][0])
    )


def _is_note(body: Body, at: int, even: bool) -> bool:
    """A lone cell may also be a customer with no end date, or with no answers."""
    lead = body.leads[at]
    if sum(body.filled[at]) > 1 or _is_value(lead):
        return False
    if even and len(body.filled[at]) < len(body.filled[0]):
        return True
    start = at
    while start > 1 and sum(body.filled[start - 1]) == 1:
        start -= 1
    above = set(body.leads[:start])
    if lead in above:
        return False
    is_set_apart = body.numbers[at] - body.numbers[start - 1] > at - start + 1
    is_spaced = body.numbers[start - 1] - body.numbers[0] >= 2 * (start - 1) > 0
    if (is_set_apart and not is_spaced) or all(map(_is_value, above)):
        return True
    if _NOTE_MARK.search(lead) and not any(map(_NOTE_MARK.search, above)):
        return True
    is_wanted = any(map(tidy, body.cells[at]))
    fewest = max(2 + max(len(text.split()) for text in above), _SENTENCE if is_wanted else 0)
    if len(lead.split()) < fewest:
        return False
    # Length alone marks a note among plans or regions, but a name may be of any length.
    is_among_names = len(above) > start / 2
    if is_among_names and not _NOTE_WORD.search(lead):
        raise DataError(
            f"row {body.numbers[at]} holds only {quoted(lead)}, which may be a name or a note; "
            "remove it if it is a note, and move it among the other rows if it is data"
        )
    return True


def _is_closing_total(body: Body, at: int, amounts: Array, is_labelled: Array) -> bool:
    lead = body.leads[at]
    # Other labelled rows may be subtotals, or customers with such a name.
    for above in (amounts[:at][~is_labelled[:at]], amounts[:at]):
        if _summarises(lead, amounts[at], above):
            return True
    if not _LABEL.fullmatch(lead) or lead in body.leads[:at]:
        return False
    if any(isinstance(cell, Uncalculated) for cell in body.cells[at]):
        return True
    return _lacks(body.filled[at], _always_filled(body.filled[:at], is_labelled[:at]))


def _always_filled(filled: list[bytes], is_labelled: Array) -> list[int]:
    """The columns in which no row of data has a blank."""
    shapes = {shape for shape, skip in zip(filled, is_labelled, strict=True) if not skip}
    return [at for at, column in enumerate(zip(*shapes, strict=False)) if all(column)]


def _lacks(shape: bytes, columns: list[int]) -> bool:
    return any(at >= len(shape) or not shape[at] for at in columns)


def _summarises(label: str, row: Array, others: Array) -> bool:
    """Whether one of the row's numbers is the others' sum or mean, as its label says."""
    usable = np.count_nonzero(np.nan_to_num(others), axis=0) > 1
    row, others = row[usable], others[:, usable]
    if not usable.any():
        return False
    if _HAS_MEAN.fullmatch(label):
        # A mean is shown rounded.
        return bool(np.isclose(row, np.nanmean(others, axis=0), rtol=1e-3, atol=0.005).any())
    return bool(is_sum_of(row, others).any())


def is_sum_of(row: Array, others: Array) -> Array:
    """In each column, allowing for rounding. A zero is no evidence of a total."""
    return np.asarray(np.isclose(row, np.nansum(others, axis=0), rtol=1e-4, atol=0) & (row != 0))


def _refuse_totals(body: Body, amounts: Array, is_labelled: Array) -> None:
    """A customer or a plan may be called Total too, but then its row is like the others."""
    marked = np.flatnonzero(is_labelled).tolist()
    required = _always_filled(body.filled, is_labelled)
    edges = [-1, *marked, len(is_labelled)]
    by_label: dict[str, list[bool]] = {}
    for before, at, after in zip(edges, marked, edges[2:], strict=False):
        lead = body.leads[at]
        blocks = [amounts[before + 1 : at], amounts[at + 1 : after]]
        if at == marked[0]:
            blocks.append(amounts[~is_labelled])
        adds_up = any(_summarises(lead, amounts[at], block) for block in blocks)
        by_label.setdefault(lead, []).append(adds_up or _lacks(body.filled[at], required))
    for lead, signs in by_label.items():
        is_lone_label = len(signs) == 1 and _LABEL.fullmatch(lead)
        # Among the many rows of a category, a few equal their neighbours' sum by chance.
        if is_lone_label or np.mean(signs) >= 0.5:
            rows = [body.numbers[at] for at in marked if body.leads[at] == lead]
            raise DataError(
                f"{quoted(lead)} begins {name_rows(rows)}, which looks like a total; remove the "
                "totals from the table or, if this is data, give it another name"
            )
