"""Writes a file whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yields a new file, which takes the place of ``path`` only if the block ends well."""
    # Through any link, so that the link is kept and the rename stays on one file system.
    final = Path(path).resolve()
    if final.exists() and not final.is_file():
        raise ValueError(f"{os.fspath(path)} is a folder or a device; name a file")
    if not final.parent.is_dir():
        raise FileNotFoundError(f"cannot write {os.fspath(path)}: no folder {final.parent}")
    # Not tempfile, whose files only their owner can read.
    draft = final.with_name(f".boostdml-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x+b") as file:
            if final.exists():
                shutil.copymode(final, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(final)
    finally:
        draft.unlink(missing_ok=True)
