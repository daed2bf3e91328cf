"""A fit as one web page, with what it takes to repeat it."""

import platform
import shlex
from collections.abc import Callable, Iterator, Sequence
from datetime import datetime
from importlib import metadata
from pathlib import Path

from merlin import files
from merlin.errors import MerlinError
from merlin.fitting.data.dataset import shown
from merlin.fitting.results.curves import Curve
from merlin.fitting.results.tables.contents import residual_columns
from merlin.plots import export
from merlin.plots.figure import Figure
from merlin.reports import page
from merlin.reports.lines import Line, table_lines
from merlin.reports.markup import as_html, escaped

_DPI, _MOST_PIXELS = 160, 3000
_MOST_ROWS = 1000  # of data on the page, over all the groups
_PACKAGES = {"MERLIN": "merlin-opt", "NumPy": "numpy", "SciPy": "scipy", "SymPy": "sympy",
             "Matplotlib": "matplotlib"}  # fmt: skip


def check_name(path: Path) -> None:
    if path.suffix.lower() not in (".html", ".htm"):
        raise MerlinError(f"a report is a web page; its name must end in .html, not {path}")


def fit_page(
    lines: Sequence[Line],
    curves: Sequence[Curve],
    figure: Callable[[], Figure],
    title: str | None,
    sources: Sequence[str],
    command: Sequence[str],
) -> bytes:
    sections = {
        "Result": as_html(lines),
        "Plot": _plot(figure),
        "Data": as_html(Line(_fingerprint(name)) for name in sources) + _rows(curves),
        "To repeat it": _repetition(sources, command),
    }
    title = title or f"Fit of {shown(', '.join(sources), 120)}"
    return page.document(title, as_html(_summary(lines)), sections)


def _summary(lines: Sequence[Line]) -> list[Line]:
    """The verdict and the warnings, which must not wait until the end of a long page."""
    return [
        line._replace(text=line.text.strip())
        for line in lines
        if line.style in ("good", "warning") and not line.verbatim
    ]


def _plot(make: Callable[[], Figure]) -> str:
    try:
        figure = export.render(make())
    except MerlinError as error:
        return as_html([Line(f"there is no plot: {error}", "warning")])
    png = export.picture(figure, "png", min(_DPI, _MOST_PIXELS / max(figure.get_size_inches())))
    return page.image(png, "The data, the fitted model and the residuals")


def _fingerprint(name: str) -> str:
    path = files.user_path(name)
    if name == "-" or not (digest := files.digest_of(path)):
        return "The data were not read from a file, but from standard input, a pipe or memory."
    return f"{name}: {path.stat().st_size:,} bytes, SHA-256 {digest}"


def _rows(curves: Sequence[Curve]) -> str:
    if not curves:
        return ""
    most = max(_MOST_ROWS // len(curves), 1)
    lines = (line for curve in curves for line in _row_lines(curve, most, len(curves) > 1))
    return page.folded("The data that were used, beside the fit", as_html(lines))


def _row_lines(curve: Curve, most: int, named: bool) -> Iterator[Line]:
    headings, columns = zip(*residual_columns(curve), strict=True)
    rows = zip(*(column[:most] for column in columns), strict=True)
    cells = [[f"{value:.10g}" for value in row] for row in rows]
    yield from [Line(curve.legend, "heading")] * named
    yield from table_lines([headings, *cells], ">" * len(headings))
    if hidden := len(columns[0]) - len(cells):
        yield Line(f"and {hidden:,} more; --residuals FILE writes them all", "faint")


def _repetition(sources: Sequence[str], command: Sequence[str]) -> str:
    piped = ", with the same data on standard input" * ("-" in sources)
    versions = ", ".join(f"{name} {_version(package)}" for name, package in _PACKAGES.items())
    made = (
        f"Made on {datetime.now().astimezone():%Y-%m-%d at %H:%M %Z} with {versions} and Python "
        f"{platform.python_version()}, on {platform.system()} ({platform.machine()})."
    )
    typed = f"<p>Run this in the same folder{piped}:</p>\n{page.verbatim(shlex.join(command))}\n"
    return f"{typed * bool(command)}<p>{escaped(made)}</p>"


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "(version unknown)"
