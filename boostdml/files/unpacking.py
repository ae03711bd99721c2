"""Compressed files, refused where they would unpack to more than any real table does."""

from __future__ import annotations

import copy
import gzip
import io
import zipfile
import zlib
from dataclasses import dataclass
from typing import IO

from boostdml import limits
from boostdml.errors import DataError

_CHUNK = 2**20


@dataclass
class Allowance:
    """Counts the bytes that come out of a file, since the sizes that it states may be wrong."""

    limit: int
    fix: str
    spent: int = 0

    def expect(self, size: int) -> None:
        """For a size that the file states: it can bring a refusal forward, but is not counted."""
        what = "bytes in the file once unpacked"
        limits.require_within(self.spent + size, self.limit, what, self.fix)

    def spend(self, size: int) -> None:
        self.expect(size)
        self.spent += size

    def drain(self, stream: IO[bytes] | gzip.GzipFile) -> None:
        """Keeps nothing, so that a refusal costs no memory."""
        while chunk := stream.read(_CHUNK):
            self.spend(len(chunk))


def unpacked_limit(packed: int) -> int:
    return min(limits.UNPACKED, max(limits.ALWAYS_UNPACKED, limits.EXPANSION * packed))


def without_gzip(data: bytes, limit: int) -> bytes:
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        fix = "if it is a real table, unpack it first"
        Allowance(limit, fix).drain(gzip.GzipFile(fileobj=io.BytesIO(data)))
        return gzip.GzipFile(fileobj=io.BytesIO(data)).read()
    except (OSError, EOFError, zlib.error) as error:
        raise DataError(f"this gzip file is damaged ({error}); copy it again") from error


def measure_archive(data: bytes, allowance: Allowance) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        allowance.expect(sum(entry.file_size for entry in archive.infolist()))
        for entry in map(copy.copy, archive.infolist()):
            # Workbooks use no other methods, and zipfile would unpack those all at once.
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise zipfile.BadZipFile(f"{entry.filename} is packed by an unknown method")
            # zipfile would stop at the stated size.
            entry.file_size = allowance.limit + 2 * _CHUNK
            with archive.open(entry) as member:
                allowance.drain(member)
