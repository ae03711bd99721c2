"""Text as categories, with the spellings of one word brought together."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from boostdml.files.cells import Cells, quoted, tell, tidy
from boostdml.files.codes import without_empty_decimals
from boostdml.files.times import name_of

_ANSWERS = {"yes", "no", "true", "false"}
# Case tells short codes apart, as in the genotypes AA, Aa and aa.
_SHORTEST_WORD = 3
# It tells generated identifiers apart too, as in x7Ab and x7aB.
_IDENTIFIER = re.compile(r"\S*\d\S*")


def spelling(text: str) -> str:
    """What remains when letter case, letter width, spacing and a closing period are ignored."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).removesuffix(".")


def is_answer(text: str) -> bool:
    return spelling(text) in _ANSWERS


def commonest_spellings(cells: Cells, *, merge: bool = True) -> list[str]:
    """Each value in the spelling that most rows give it. Without ``merge``, it only warns."""
    texts = [tidy(value) for value in cells.values]
    alike = defaultdict(list)
    for at in np.argsort(-cells.counts, kind="stable"):
        alike[spelling(texts[at])].append(texts[at])
    merged: dict[str, str] = {}
    apart: dict[str, str] = {}
    for key, (commonest, *others) in alike.items():
        is_word = (len(key) >= _SHORTEST_WORD and not _IDENTIFIER.fullmatch(key)) or key in _ANSWERS
        (merged if is_word and merge else apart).update(dict.fromkeys(others, commonest))
    if apart:
        tell(
            f"{cells.describe([text in apart for text in texts])}, read as another category than "
            f"{quoted(apart[next(text for text in texts if text in apart)])}; if they are the "
            "same, spell them alike"
        )
    return _respell(cells, texts, merged)


def known_spellings(cells: Cells, known: Sequence[str]) -> list[str]:
    """Each value as a fitted model spells it, where only one of its categories is alike."""
    texts = [tidy(value) for value in cells.values]
    alike = defaultdict(list)
    for level in known:
        alike[spelling(tidy(level))].append(level)
    matches = {
        text: alike[spelling(text)] or alike[spelling(name_of(without_empty_decimals(text)))]
        for text in set(texts).difference(known, [""])
    }
    return _respell(cells, texts, {text: to[0] for text, to in matches.items() if len(to) == 1})


def _respell(cells: Cells, texts: list[str], changes: dict[str, str]) -> list[str]:
    if changes:
        first = changes[next(text for text in texts if text in changes)]
        tell(f"{cells.describe([text in changes for text in texts])}, read as {quoted(first)}")
    return [changes.get(text, text) for text in texts]
