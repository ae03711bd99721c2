"""The page's frame and style, and the notes and pictures that all its sections use."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from html import escape
from typing import Any

from boostdml.inference import markup
from boostdml.plots import canvas
from objectives.messages import warn

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PHONE = "(max-width: 600px)"
_WIDE, _NARROW = 7.5, 3.7
"""In inches. A browser shows each at about its own size, so its text is as large as the page's."""
_STYLE = f"""
body {{ font: 16px/1.5 system-ui, sans-serif; color: #1c2126; background: #fff; max-width: 52rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }}
h1 {{ font-size: 1.9rem; line-height: 1.2; margin-bottom: .3rem }}
h2 {{ font-size: 1.4rem; line-height: 1.25; margin: 2.6rem 0 .7rem; padding-top: 1rem;
     border-top: 1px solid #d5d9dd }}
h2::first-letter {{ text-transform: uppercase }}
h3 {{ font-size: 1.05rem; margin: 1.8rem 0 .4rem }}
p {{ margin: .5rem 0 }}
.answer {{ font-size: 1.1rem }}
.answer strong {{ color: #14507f }}
.note, figcaption {{ color: #525b64; font-size: .9rem }}
figure {{ margin: 1rem 0 }}
img {{ display: block; max-width: 100%; height: auto }}
summary {{ cursor: pointer; color: #14507f; margin: .5rem 0 }}
.boostdml .warning {{ font-size: .9rem }}
ul {{ margin: .3rem 0; padding-left: 1.2rem }}
.boostdml .scroll {{ max-width: 100% }}
.boostdml .scroll + .scroll {{ margin-top: 1rem }}
.boostdml small {{ display: block; color: #525b64; font-size: 12px }}
.boostdml .forecast {{ font-style: italic; color: #6a3fa0 }}
.boostdml th.over {{ color: #525b64; font-weight: normal }}
.boostdml .estimates th {{ max-width: 16em }}
.boostdml .estimates th[scope=row] {{ position: sticky; left: 0; background: #fff;
                                     font-weight: normal; min-width: 4em }}
.boostdml td {{ overflow-wrap: anywhere; min-width: 5em }}
.boostdml td.number {{ overflow-wrap: normal; min-width: 0 }}
.boostdml .short {{ white-space: nowrap }}
.boostdml .estimates thead {{ position: sticky; top: 0; z-index: 1; background: #fff }}
.boostdml .estimates.tall {{ max-height: min(36rem, 75vh); border: 1px solid #d5d9dd }}
.boostdml .aside p {{ position: sticky; left: 0; box-sizing: border-box; margin: .2rem 0;
                     width: min(49rem, 100vw - 3.5rem) }}
@media {_PHONE} {{
  body {{ margin: 1rem auto }}
  h1 {{ font-size: 1.55rem }}
  .answer {{ font-size: 1rem }}
  .boostdml th, .boostdml td {{ padding: .25em .4em }}
  .boostdml .estimates th {{ max-width: 8em }}
  .boostdml td.number .span {{ white-space: normal }}
}}
@media print {{
  figure, tr {{ break-inside: avoid }}
  h2, h3 {{ break-after: avoid }}
  .boostdml .scroll {{ overflow: visible; max-height: none !important; border: 0 !important }}
  .boostdml table {{ font-size: 11px }}
  .boostdml small {{ font-size: 9px }}
  .boostdml th, .boostdml td, .boostdml td.number {{ padding: .25em .4em; white-space: normal;
                                                    min-width: 0 }}
  .boostdml th {{ overflow-wrap: anywhere }}
  .boostdml .estimates :is(thead, th[scope=row], .aside p) {{ position: static; width: auto }}
  details::details-content {{ content-visibility: visible }}
  .on-screen {{ display: none }}
}}
"""


def document(title: str, body: Iterable[str]) -> str:
    head = (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escape(title)}</title>\n<style>{markup.STYLE}{_STYLE}</style>\n</head>",
        f'<body class="boostdml">\n<h1>{escape(title)}</h1>',
    )
    return "\n".join(filter(None, [*head, *body, "</body>\n</html>\n"]))


def section(title: str, body: Iterable[str]) -> str:
    inside = "\n".join(filter(None, body))
    return inside and f"<section>\n<h2>{escape(title)}</h2>\n{inside}\n</section>"


def subheading(text: str) -> str:
    return f"<h3>{escape(text)}</h3>"


def note(text: str) -> str:
    return text and f'<p class="note">{escape(text)}</p>'


def bullets(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(each)}</li>' for each in items)}</ul>"


def of_reading(messages: Sequence[str]) -> str:
    """What the command line said of the file, which the page's reader has not seen."""
    if not messages:
        return ""
    opening = "<b>⚠</b> Reading the data gave warnings, which may bear on these numbers:"
    return f'<div class="warning">{opening}{bullets(messages)}</div>'


def warning(text: str) -> str:
    return f'<p class="warning"><b>⚠</b> {escape(text)}</p>'


def picture(
    alt: str, caption: str, draw: Callable[[Any], Any], height: float, phone_height: float
) -> str:
    """It is drawn twice, since a wide picture that shrinks to a phone cannot be read."""
    try:
        wide, narrow = _drawn(draw, (_WIDE, height)), _drawn(draw, (_NARROW, phone_height))
    except Exception as error:
        return _failure(f"the picture “{alt}”", error)
    return (
        f'<figure><picture><source media="{_PHONE}" srcset="{narrow}">'
        f'<img alt="{escape(alt)}" src="{wide}"></picture>'
        + (caption and f"<figcaption>{escape(caption)}</figcaption>")
        + "</figure>"
    )


def attempted(what: str, pieces: Iterator[str]) -> Iterator[str]:
    """For what adds to the answers, whose failure must not cost a finished fit its report."""
    try:
        yield from pieces
    except Exception as error:
        yield _failure(what, error)


def _failure(what: str, error: Exception) -> str:
    """It is told both to whoever writes the page and to whoever reads it."""
    message = f"The report could not make {what} ({type(error).__name__}: {error})"
    warn(message, RuntimeWarning)
    return warning(f"{message}.")


def _drawn(draw: Callable[[Any], Any], size: tuple[float, float]) -> str:
    # Not through pyplot, which would open windows and keep every figure alive.
    from matplotlib import style
    from matplotlib.figure import Figure

    # Text stays text, for the browser to draw in its own fonts, which cover every script.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "boostdml"}
    with style.context(["default", settings]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure, image = Figure(layout="constrained"), io.BytesIO()
        draw(canvas.panels_in(figure, 1, size)[0])
        figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
