"""The zip file around a saved model."""

from __future__ import annotations

import os
import zipfile
import zlib
from collections.abc import Mapping, Sequence

from boostdml.errors import DataError
from boostdml.saving.atomic import replacing

MANIFEST = "model.json"
_LARGEST = 2**31
_MOST_MEMBERS = 1_000_000
_LARGEST_EXPANSION = 100
"""Real models shrink by a factor of 3 to 20, and a run of one byte by 1,000."""
_ALWAYS_ALLOWED = 2**26
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError)


def write(path: str | os.PathLike[str], members: Mapping[str, bytes]) -> None:
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            # A ZipInfo carries no clock time, so one model always gives the same bytes.
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
        if (fault := _size_fault(archive.infolist(), file.tell())) is not None:
            raise ValueError(f"the model could not be loaded again: {fault}; use fewer repeats")


def read(path: str | os.PathLike[str]) -> dict[str, bytes]:
    """Every member, checked against its checksum. Nothing is written to disk."""
    with open(path, "rb") as file:
        start = file.read(2)
        try:
            with zipfile.ZipFile(file) as archive:
                entries = archive.infolist()
                if MANIFEST not in archive.namelist():
                    raise DataError(f"it is not a boostdml model: it holds no {MANIFEST}")
                if (fault := _size_fault(entries, os.fstat(file.fileno()).st_size)) is not None:
                    raise DataError(f"{fault}, so it was not unpacked")
                return {each.filename: _unpack(archive, each) for each in entries}
        except DataError:
            raise
        except _DAMAGE as error:
            if not b"PK".startswith(start):
                raise DataError("it is not a boostdml model; write one with model.save") from None
            raise DataError(f"it is truncated or damaged ({error}); copy it again") from error


def _size_fault(entries: Sequence[zipfile.ZipInfo], packed: int) -> str | None:
    size = sum(each.file_size for each in entries)
    limit = min(_LARGEST, max(_ALWAYS_ALLOWED, _LARGEST_EXPANSION * packed))
    if size > limit:
        return f"its unpacked size of {size:,} bytes is past the limit of {limit:,}"
    if len(entries) > _MOST_MEMBERS:
        return f"its {len(entries):,} members are past the limit of {_MOST_MEMBERS:,}"
    return None


def _unpack(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
    # zipfile bounds what it inflates only for these methods, and only when given a size.
    if entry.compress_type not in _METHODS:
        raise zipfile.BadZipFile(f"{entry.filename} is packed by an unknown method")
    with archive.open(entry) as member:
        return member.read(entry.file_size + 1)
