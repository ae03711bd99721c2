"""Bytes to text."""

from __future__ import annotations

import codecs
import re

from boostdml.errors import DataError
from boostdml.files.cells import quoted, tell

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WESTERN = "cp1252"
_CODE_PAGES = [*(f"cp{page}" for page in range(1250, 1258)), "cp932", "gb18030", "cp949", "cp950"]
_FIELD = re.compile(rb'[^,;\t"\r\n]+')


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark declares, or that the zero bytes of UTF-16 betray."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = data[0:2000:2].count(0), data[1:2000:2].count(0)
    if abs(even - odd) > len(data[:2000]) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def decode(data: bytes, encoding: str | None = None) -> str:
    stated = encoding or marked_encoding(data)
    try:
        return data.decode(stated or "utf-8").removeprefix("\ufeff")
    except LookupError:
        raise DataError(
            f"unknown --encoding {encoding!r}; give a name such as utf-8, cp1252 or shift_jis"
        ) from None
    except UnicodeDecodeError as error:
        row = data[: error.start].decode(stated or "utf-8", "replace").count("\n") + 1
        fault = f"row {row} holds the byte 0x{data[error.start]:02X}, which is not "
        fault += f"{stated or 'UTF-8'} text"
    fix = "save the file as UTF-8, or name its encoding with --encoding"
    if stated:
        raise DataError(f"{fault}; {fix}")
    fields = [field for field in dict.fromkeys(_FIELD.findall(data)) if not field.isascii()]
    if any(_decodes(field, "utf-8") for field in fields):
        raise DataError(f"{fault}, though other rows are; retype that value, or {fix}")
    guess = _guess_code_page(fields)
    if guess is None or not _decodes(data, guess):
        raise DataError(f"{fault}; {fix}")
    tell(
        f"the file is not UTF-8 and was read as {guess}, which gives "
        f"{quoted(fields[0].decode(guess))}; if that is wrong, name the encoding with --encoding"
    )
    return data.decode(guess)


def _guess_code_page(fields: list[bytes]) -> str | None:
    import charset_normalizer

    sample = b"\n".join(fields[:2000])
    # Detectors cannot tell the Latin code pages apart on a few names. Accents that stand alone
    # among plain letters are Latin, and the Western page is by far the commonest of those.
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if sum(map(len, runs)) < 1.5 * len(runs) and _decodes(sample, _WESTERN):
        return _WESTERN
    best = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return None if best is None else best.encoding


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True
