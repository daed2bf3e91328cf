"""A report as HTML.

Styles are inline, since notebooks drop style sheets that they do not trust. Text keeps the colour
of its surroundings and backgrounds are translucent, which suits light and dark themes alike.
"""

import html
from collections.abc import Iterable, Sequence
from itertools import groupby

from merlin.reports.lines import Line, Row, printable

_TROUBLE = "background:rgba(255,130,0,0.28)"
_BAR = "margin:3px 0;padding:3px 8px;border-left:4px solid"
_LINES = {
    "": "",
    "good": f"{_BAR} #2e9e4f;background:rgba(46,158,79,0.16)",
    "warning": f"{_BAR} #e8590c;{_TROUBLE};font-weight:600",
    "heading": "font-weight:600;margin-top:4px",
    "faint": "opacity:0.7",
}
_ROWS = {"warning": f"{_TROUBLE};font-weight:600", "faint": "opacity:0.7"}
_CELL = "padding:3px 10px;white-space:pre;border-bottom:1px solid rgba(128,128,128,0.3)"
_TABLE = "border-collapse:collapse;margin:0;font-size:inherit;font-variant-numeric:tabular-nums"
_SIDES = {"<": "left", ">": "right"}
_MOST_HEIGHT = "32em"  # of a table in a notebook; a longer one scrolls


def escaped(text: str) -> str:
    """Text that stays text. A dollar sign on its own is not taken for the start of mathematics."""
    return html.escape(printable(text)).replace("$", "<span>$</span>")


def as_html(lines: Iterable[Line], scroll: bool = False) -> str:
    """Consecutive verbatim lines become a table, and each other line a paragraph."""
    parts = []
    for verbatim, run in groupby(lines, key=lambda line: line.verbatim):
        if verbatim:
            height = f";max-height:{_MOST_HEIGHT}" * scroll
            parts.append(f'<div style="overflow:auto{height}">{_table(list(run))}</div>')
        else:
            parts.extend(map(_paragraph, run))
    body = "\n".join(parts)
    style = "line-height:1.45;overflow-wrap:anywhere"
    return f'<div class="merlin mathjax_ignore tex2jax_ignore" style="{style}">\n{body}\n</div>'


def _paragraph(line: Line) -> str:
    if not line.text:
        return '<div style="height:0.6em"></div>'
    indent = "margin-left:1.2em" * line.text.startswith(" ")
    style = ";".join(filter(None, (_LINES[line.style], indent)))
    return f'<div{_class(line)} style="{style}">{_sign(line)}{escaped(line.text.strip())}</div>'


def _table(lines: Sequence[Line]) -> str:
    rows = []
    for line in lines:
        is_row = isinstance(line.text, Row)  # any other text is aligned by its spaces
        cells = line.text.cells if isinstance(line.text, Row) else [(line.text, "<")]
        font = "" if is_row else ";font-family:monospace"
        tag = "th" if line.style == "heading" else "td"
        shown = "".join(
            f'<{tag} style="{_CELL};text-align:{_SIDES[side]}{font}">'
            f"{_sign(line) * (k == 0)}{escaped(text)}</{tag}>"
            for k, (text, side) in enumerate(cells)
        )
        # A notebook's own stripes would compete with the marks of trouble.
        style = _ROWS.get(line.style, "background:none")
        rows.append(f'<tr{_class(line)} style="{style}">{shown}</tr>')
    body = "\n".join(rows)
    return f'<table style="{_TABLE}">\n{body}\n</table>'


def _class(line: Line) -> str:
    return f' class="merlin-{line.style}"' if line.style else ""


def _sign(line: Line) -> str:
    """Trouble is marked where colours are lost too, as in print."""
    return "⚠&nbsp;" if line.style == "warning" else ""
