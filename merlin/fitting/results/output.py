"""The pictures, tables, pages and draws that one fit and a fit by group both offer."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from merlin import files
from merlin.engine.problem import Problem, Runner
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.files import PathLike
from merlin.fitting.progress import Progress, run_from_python
from merlin.fitting.results import page
from merlin.fitting.results.complex_curves import real_curves
from merlin.fitting.results.curves import Curve
from merlin.fitting.results.drawing.complex_figures import complex_figure
from merlin.fitting.results.drawing.figures import fit_figure
from merlin.fitting.results.drawing.plot_options import PlotOptions
from merlin.fitting.results.drawing.slices import sliced
from merlin.fitting.results.estimates import Interval
from merlin.fitting.results.record import Record
from merlin.fitting.results.sampled.request import Request
from merlin.fitting.results.tables import contents, formats
from merlin.plots.figure import Figure
from merlin.reports.lines import Line
from merlin.reports.notebook import kernel_shell
from merlin.reports.report import Report, data_frame


class Presentable(Report):
    def plot(self, path: PathLike | None = None, *, ax: Any = None, **options: Any) -> Any:
        """Draw data, fit, confidence band and residuals, and return the Matplotlib figure.

        It goes into a PNG, SVG or PDF file, or on `ax`: one of Matplotlib's Axes, or two to have
        the residuals as well. With neither, a notebook shows it under the cell; elsewhere it is
        printed as text, and None is returned.
        The options are x, level, logx, logy, components, panels, view, title, xlabel, ylabel, size.
        """
        from merlin.plots import export, inline, terminal

        in_text = path is None and ax is None and not kernel_shell()
        if ax is not None:
            usual: dict[str, Any] = {"panels": np.size(ax) > 2}
            if all(curve.term.model.is_complex for curve in self._curves()):
                usual["view"] = "bode" if np.size(ax) in (2, 3) else "nyquist"
            options = usual | options
        figure = figure_of(self, PlotOptions.of(options), in_text)
        if in_text:
            print(terminal.draw(figure))
            return None
        if path is None:
            picture = export.render(figure, ax)
        else:
            picture = export.save(figure, files.user_path(path), ax)
        return inline.presented(picture, saved=path is not None, borrowed=ax is not None)

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row for each parameter, or for each group if there are any."""
        if isinstance(fit := self, Record):
            headings = ["parameter", "value", "error", "remark"]
            rows: list[list[object]] = [
                [name, value, fit.errors[name], _remark(fit.flags.get(name, ()))]
                for name, value in fit.values.items()
            ]
        else:  # `remarks` has in words what `status` tells programs
            sheet = table_of(self)
            headings, *rows = ([*row[:2], *row[3:]] for row in (sheet.headings, *sheet.rows))
        return data_frame(headings, [[math.nan if x is None else x for x in row] for row in rows])

    def export(
        self,
        *,
        table: PathLike | None = None,
        curve: PathLike | None = None,
        residuals: PathLike | None = None,
        level: float | str = 0.95,
        confidence: float | str | None = None,
    ) -> None:
        """Write tables: of the parameters, of the fitted curve with its band, of each row.

        A name's ending chooses CSV, .xlsx, .md or .tex. `level` is that of the band. With the
        level `confidence`, the parameters have their profile intervals.
        """
        given = {"table": table, "curve": curve, "residuals": residuals}
        paths = {kind: files.user_path(path) for kind, path in given.items() if path is not None}
        if not paths:
            raise MerlinError("name a file for the table, the curve or the residuals")
        formats.check_outputs(list(paths.values()), map(files.user_path, self._sources()))
        for path in paths.values():
            formats.check_format(path)
        if table is not None:
            found = [] if confidence is None else self._intervals(confidence)[1]
            formats.write(paths["table"], table_of(self, list(map(ends_of, found)), confidence))
        if curve is not None:
            formats.write(paths["curve"], contents.curve_table(self._curves(), level))
        if residuals is not None:
            formats.write(paths["residuals"], contents.residual_table(self._curves()))

    def report(
        self, path: PathLike, *, confidence: float | str | None = None, **looks: Any
    ) -> None:
        """Write one web page with the results, the plot and the data.

        With the level `confidence` it has the intervals too. Other options are those of `plot`.
        """
        target, options = files.user_path(path), PlotOptions.of(looks)
        page.check_name(target)
        formats.check_outputs([target], map(files.user_path, self._sources()))
        further = [] if confidence is None else [Line(""), *self._intervals(confidence)[0]]
        write_page(self, target, further, options)

    def bootstrap(
        self,
        n: int = 1000,
        *,
        level: float | str | None = None,
        seed: int = 0,
        resample: str = "auto",
        workers: Any = None,
    ) -> Any:
        """Intervals from n refits of resampled data, for each group if there are any.

        The default level is 1σ. `resample` is rows, residuals or model; auto takes the first that
        the data allow.
        """
        return self._drawn(Request("bootstrap", n, level, seed, resample), workers)

    def posterior(
        self, n: int = 2000, *, level: float | str | None = None, seed: int = 0, workers: Any = None
    ) -> Any:
        """Intervals from n nearly independent draws of the posterior. The default level is 1σ."""
        return self._drawn(Request("posterior", n, level, seed), workers)

    def _drawn(self, request: Request, workers: Any) -> Any:
        side = Workspace(Problem(objective=np.sum, x0=[0.0]))  # only to hold the workers
        return run_from_python(lambda told: self._sample(request, side.runner, told), side, workers)

    def _sample(self, request: Request, runner: Runner | None, progress: Progress) -> Any:
        raise NotImplementedError

    def _sources(self) -> list[str]:
        return list(dict.fromkeys(name for curve in self._curves() for name in curve.term.files))

    def _intervals(self, level: float | str) -> tuple[list[Line], list[Mapping[str, Interval]]]:
        """Their report, and those of each row of the table."""
        raise NotImplementedError

    def _curves(self) -> list[Curve]:
        raise NotImplementedError

    def _outcomes(self) -> tuple[contents.Subject, list[contents.Outcome]]:
        """What the table's rows stand for, and those rows."""
        raise NotImplementedError


def _remark(flags: Sequence[str]) -> str:
    return ", ".join("on a bound" if flag == "margin" else flag for flag in flags)


def curves_of(fit: Presentable) -> list[Curve]:
    return fit._curves()


def intervals_of(
    fit: Presentable, level: float | str
) -> tuple[list[Line], list[Mapping[str, Interval]]]:
    return fit._intervals(level)


def ends_of(intervals: Mapping[str, Interval]) -> contents.Ends:
    return {name: ends for name, one in intervals.items() if (ends := one.profile or one.parabolic)}


def table_of(
    fit: Presentable, intervals: Sequence[contents.Ends] = (), level: float | str | None = None
) -> formats.Sheet:
    subject, outcomes = fit._outcomes()
    return contents.outcome_table(outcomes, subject, intervals, level)


def write_page(
    fit: Presentable,
    path: Path,
    further: Sequence[Line],
    looks: PlotOptions,
    command: Sequence[str] = (),
    sources: Sequence[str] = (),
) -> None:
    """`further` is what follows the report, such as intervals. The `command` would repeat it."""
    lines, sources = [*fit._lines(), *further], sources or fit._sources()
    figure = partial(figure_of, fit, looks)
    files.write_atomically(
        path, page.fit_page(lines, fit._curves(), figure, looks.title, sources, command)
    )


def figure_of(fit: Presentable, options: PlotOptions, in_text: bool = False) -> Figure:
    if not (curves := fit._curves()):
        raise MerlinError("no group was fitted, so there is nothing to draw")
    outcomes = fit._outcomes()[1]
    if isinstance(fit, Record):  # one verdict for all the data sets
        outcomes = [(curve.name, outcomes[0][1]) for curve in curves]
    faults = {
        name: "not fitted" if isinstance(one, str) else "" if one.success else "not converged"
        for name, one in outcomes
    }
    curves = sliced(curves, options.x)
    if (kinds := {curve.term.model.is_complex for curve in curves}) == {True}:
        return complex_figure(curves, faults, options, in_text)
    if options.view:
        raise MerlinError(f"the view {options.view} is for a fit of complex data")
    if True in kinds:  # beside real data sets, each part is a curve of its own
        curves = [part for curve in curves for part in real_curves(curve)]
        for curve in curves:
            curve.legend = f"{curve.legend}: {curve.term.labels[0]}"
        options = replace(options, panels=False)
    return fit_figure(curves, faults, options, in_text)
