"""How a command meets its process: streams, warnings and the exit status."""

from __future__ import annotations

import io
import os
import sys
import warnings
from collections.abc import Sequence

from boostdml.cli.arguments import build_parser
from boostdml.cli.output import one_line
from boostdml.errors import how_to_install
from boostdml.files.cells import Note
from objectives.messages import brief

_BAD_INPUT = 2
# As shells report a death by SIGINT and by SIGPIPE.
_INTERRUPTED = 130
_PIPE_CLOSED = 141
_EXTRAS = {
    "charset_normalizer": "files",
    "openpyxl": "files",
    "pyarrow": "files",
    "matplotlib": "plot",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    try:
        return _run(arguments)
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        # Python flushes both streams again on exit, and would complain of the same pipe.
        for stream in (sys.stdout, sys.stderr):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        return _PIPE_CLOSED


def _run(arguments: Sequence[str] | None) -> int:
    try:
        # Held back, so that a failure is one line and not the last of many.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            options = build_parser().parse_args(arguments)
            text = options.run(options)
        messages = {str(each.message): each.category is Note for each in caught}
        if notes := [message for message, is_note in messages.items() if is_note]:
            _say("note", "; ".join(notes))
        for message in (message for message in messages if message not in notes):
            _say("warning", message)
        _write(text, for_people=getattr(options, "format", None) == "table")
    except BrokenPipeError:
        raise
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except ValueError as error:
        _say("error", str(error))
    except ModuleNotFoundError as error:
        if error.name not in _EXTRAS:
            raise
        _say("error", f"this needs {error.name}; {how_to_install(_EXTRAS[error.name])}")
    else:
        return 0
    return _BAD_INPUT


def _say(kind: str, message: str) -> None:
    print(f"boostdml: {kind}: {one_line(brief(message))}", file=sys.stderr)


def _write(text: str, *, for_people: bool) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Programs get UTF-8 whatever the locale, and people what their terminal can show.
        encoding = sys.stdout.encoding if for_people else "utf-8"
        # Line breaks inside a kept cell must not be translated.
        newline = None if for_people else "\n"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace", newline=newline)
    # By lines, because an unbuffered stream drops the rest of a partial write without an error.
    sys.stdout.writelines(text.splitlines(keepends=True))
    sys.stdout.flush()
