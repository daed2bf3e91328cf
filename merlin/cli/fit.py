"""`merlin fit DATA FORMULA [name=start ...]`: a fit, its report and its plot in one line."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, cast

from merlin import files, system
from merlin.analysis.levels import probability
from merlin.cli import fit_options
from merlin.cli.fit_sampling import Sampling
from merlin.cli.json_output import json_only
from merlin.engine.panel import read_number
from merlin.errors import MerlinError
from merlin.execution.workers import using_workers
from merlin.fitting import reading
from merlin.fitting.comparison.candidates import compared, jobs_for
from merlin.fitting.data.dataset import shown
from merlin.fitting.job import Job, Plan, error_level, job_for
from merlin.fitting.models.function import Convention
from merlin.fitting.models.languages import draft_of, model_file, models_in, python_model, separate
from merlin.fitting.progress import Progress, tell_watcher
from merlin.fitting.results import page, report
from merlin.fitting.results.drawing.plot_options import PlotOptions
from merlin.fitting.results.groups import Fits
from merlin.fitting.results.outcome import Fit, calibration_of, estimates_of
from merlin.fitting.results.output import ends_of, figure_of, intervals_of, table_of, write_page
from merlin.fitting.results.sampled.samples import GroupSamples, Samples
from merlin.fitting.results.tables import formats
from merlin.fitting.results.tables.contents import Ends, Subject, outcome_table
from merlin.fitting.terms.assembly import check_options
from merlin.fitting.terms.choices import Choices
from merlin.objectives.formula.definitions import Definitions
from merlin.plots import export
from merlin.reports.lines import Line
from merlin.reports.report import lines_of
from merlin.shell.core import annotations, fits
from merlin.shell.core.fit_setup import Setup
from merlin.shell.core.state import Annotations
from merlin.shell.output.display import Display, is_terminal

_PLOT_OPTIONS = [option.name for option in fields(PlotOptions) if option.name != "level"]
_OUTPUTS = {"plot": "png", "curve": "csv", "residuals": "csv", "report": "html", "corner": "png"}


_CHECKS: dict[str, Callable[[Path], object]] = {
    "png": export.check_format,
    "csv": formats.check_format,
    "html": page.check_name,
}


def main(argv: Sequence[str]) -> int:
    options = fit_options.parse(argv)
    with json_only(options.json) as content:
        content["success"] = False
        request = _Request(options, argv)
        return request.fit_each(content) if request.apart else request.fit_together(content)


class _Request:
    """Making one checks all that it can, so that no fit is wasted on a mistyped option."""

    def __init__(self, options: Any, argv: Sequence[str]) -> None:
        self.options, self.argv, self.display = options, argv, Display()
        self.further: list[Line] = []  # what has been reported after the fit itself
        self.comparison: list[Line] = []
        self.models = tuple(part for text in options.formulas for part in models_in(text))
        self.spec = fit_options.spec_of(options)
        check_options(self.spec)
        self.choices, self.plan = Choices.of(self.spec), Plan.of(self.spec)
        self.readings = _readings(options.invert)
        self.intervals: list[Ends] = []  # of each row of the table
        self.level = options.confidence and probability(options.confidence)
        self.looks = PlotOptions.of({name: getattr(options, name) for name in _PLOT_OPTIONS})
        joint = options.together or options.shared is not None or options.by is not None
        self.apart = len(options.data) > 1 and not joint and len(self._separate_models()) == 1
        for model in (model for model in self.models if not python_model(model)):
            draft_of(model, Definitions(self.spec.define), Convention())
        self.sampling = Sampling(options, self.spec, self.display)
        self._check_options()
        self._check_outputs()

    def _separate_models(self) -> Sequence[object]:
        """A file is read here only if a model may be a derivative or a quotient of its columns."""

        def is_column(name: str) -> bool:
            with suppress(MerlinError):  # its own fit will report that
                first = [one for one in self.options.data if one != "-"][:1]
                return reading.has_column(self.spec, reading.datasets_of(self.spec, first), name)
            return False

        return separate(self.models, is_column)

    def fit_together(self, content: dict[str, Any]) -> int:
        options = self.options
        if options.compare:
            setup, job, fit = self._best_model(content)
        else:
            setup, job = self._prepared(options.data)
            fit = self._run(job)
        content |= fit.as_dict()
        if not options.json:
            self.display.show(fit)
        try:
            self._write_files(fit, options.data[0])
            self._add_more(fit, job, content, options.data)
        finally:
            self._write_table(table_of(fit, self.intervals, self.level))
        if options.interactive:
            return self._open_prompt(setup, job)
        return 0 if fit.success else 1

    def fit_each(self, content: dict[str, Any]) -> int:
        """A file that fails gets its row like the others, and an interrupt keeps the rows done."""
        outcomes: list[tuple[str, Fit | str]] = []
        content["fits"], intervals = [], list[Ends]()
        try:
            for name in self.options.data:
                record: dict[str, Any] = {"file": name, "success": False}
                self.intervals = []
                outcomes.append((name, self._fit_one(name, record)))
                intervals += self.intervals or [{}]
                content["fits"].append(record)
        finally:
            if outcomes:
                self._write_table(outcome_table(outcomes, Subject(), intervals, self.level))
        content["success"] = all(one["success"] and "error" not in one for one in content["fits"])
        return 0 if content["success"] else 1

    def _fit_one(self, name: str, record: dict[str, Any]) -> Fit | str:
        fit = None
        try:
            job = self._prepared([name])[1]
            fit = cast(Fit, self._run(job))
            self._stop_if_interrupted(job)
            record |= fit.as_dict()
            for warning in report.cautions(fit):
                self.display.warn(f"{name}: {warning}")
            self._write_files(fit, name)
            self._add_more(fit, job, record, [name])
        except MerlinError as error:
            record["error"] = str(error)
            self.display.error(str(error) if name in str(error) else f"{name}: {error}")
        return fit or str(record["error"]).partition("\n")[0]

    def _prepared(self, names: Sequence[str]) -> tuple[Setup, Job]:
        datasets = tuple(reading.datasets_of(self.spec, names))
        setup = Setup((), self.spec, datasets, models=self.models)
        return setup, job_for(self.spec, self.models, datasets)

    def _run(self, job: Job) -> Fit | Fits:
        with self._working(job) as progress:
            return job.run(self.plan, progress)

    @contextmanager
    def _working(self, job: Job) -> Iterator[Progress]:
        """Workers that were asked for to share out draws would only slow one fit down."""
        options = self.options
        workers = None if self.sampling.requests and not job.misfit.grouping else options.workers
        progress = Progress(None if is_terminal(self.display.stream) else tell_watcher)
        with (
            using_workers(job.workspace, workers, options.journal),
            self.display.activity(progress.describe),
        ):
            yield progress

    def _best_model(self, content: dict[str, Any]) -> tuple[Setup, Job, Fit | Fits]:
        """Report the comparison. All the other options then concern the model that it prefers."""
        names, spec = self.options.data, self.spec
        datasets = tuple(reading.datasets_of(spec, names))
        found = jobs_for(spec, self.models, datasets, self.choices, error_level(spec))
        with self._working(found[0][1]) as progress:
            comparison = compared([job for _, job in found], self.plan, progress)
        content["comparison"], self.comparison = comparison.as_dict(), lines_of(comparison)
        best = comparison.best_number - 1
        if not self.options.json:
            self.display.show(*self.comparison, "", f"The fit of model {best + 1}:")
        spec, job = found[best]
        return Setup((), spec, datasets, models=(self.models[best],)), job, comparison.best

    def _stop_if_interrupted(self, job: Job) -> None:
        if job.interrupted and not job.misfit.grouping:  # groups have their table, with its gaps
            point = zip(job.misfit.names, job.workspace.table.values.tolist(), strict=True)
            self.display.warn("interrupted at " + " ".join(f"{n}={x!r}" for n, x in point))
        if job.interrupted:
            raise KeyboardInterrupt

    def _write_files(self, fit: Fit | Fits, name: str) -> None:
        options = self.options
        if options.plot == "-":
            self.display.show("", figure_of(fit, self.looks, in_text=not self.display.graphics))
        elif options.plot:
            export.save(figure_of(fit, self.looks), _path(options.plot, name))
        for kind in ("curve", "residuals"):
            if pattern := getattr(options, kind):
                paths: dict[str, Any] = {kind: _path(pattern, name)}
                fit.export(**paths)

    def _add_more(
        self, fit: Fit | Fits, job: Job, content: dict[str, Any], names: Sequence[str]
    ) -> None:
        """What follows the report. The page of --report has it too, even if it is cut short."""
        options = self.options
        self.further = [Line(""), *self.comparison] if self.comparison else []
        try:
            self._stop_if_interrupted(job)
            self._add_matrices(fit)
            self._add_intervals(fit, content)
            self._add_inversions(fit, content)
            corner = _path(options.corner, names[0]) if options.corner else None
            for samples in self.sampling.add(
                fit, job.workspace, content, corner, self._show_further
            ):
                self.intervals = self.intervals or _sampled_ends(samples, content)
        finally:
            if options.report:
                path, command = _path(options.report, names[0]), ["merlin", "fit", *self.argv]
                write_page(
                    fit, path, self.further, self.looks, command, [*names, *self._other_inputs]
                )

    @property
    def _other_inputs(self) -> list[str]:
        code = (str(found[0]) for found in map(python_model, self.models) if found)
        texts = map(str, filter(None, map(model_file, self.options.formulas)))
        return [*reading.matrix_files(self.spec), *code, *texts]

    def _add_matrices(self, fit: Fit | Fits) -> None:
        whole = fit.joint if isinstance(fit, Fits) else fit
        parts = {"": whole} if whole else cast(Fits, fit)
        for group, one in parts.items() if self.options.covariance else ():
            lines = report.matrix_lines(estimates_of(one), None, self.display.width)
            self._show_further([*_heading(group), *lines])

    def _add_intervals(self, fit: Fit | Fits, content: dict[str, Any]) -> None:
        if not self.level:
            return
        lines, found = intervals_of(fit, self.level)
        self.intervals = list(map(ends_of, found))
        pairs = list(zip(content.get("fits", [content]), found, strict=True))
        if isinstance(fit, Fits) and fit.joint:
            pairs.append((content, fit.joint.confidence(level=self.level)))
        for record, intervals in pairs:
            if intervals:
                record["confidence"] = self.level
                record["intervals"] = {name: asdict(one) for name, one in intervals.items()}
            elif "warnings" in record:
                record["warnings"].append("no intervals, as the fit or a profile of it failed")
        self._show_further([Line(""), *lines])

    def _add_inversions(self, fit: Fit | Fits, content: dict[str, Any]) -> None:
        for record in content.get("fits", [content]) if self.readings else ():
            one = fit.get(record["group"]) if isinstance(fit, Fits) else fit
            if one is not None:
                calibration = calibration_of(one, self.readings)
                record["inverted"] = calibration.records(self.level)
                record["warnings"] += calibration.warnings
                heading = _heading(record.get("group", "")) or [Line("")]
                self._show_further([*heading, *calibration.lines(self.level)])

    def _show_further(self, lines: list[Line]) -> None:
        self.further += lines
        if lines and not (self.options.json or self.apart):
            self.display.show(*lines)

    def _write_table(self, sheet: formats.Sheet) -> None:
        options = self.options
        for name in options.table or ["-"] * self.apart:
            if name != "-":
                formats.write(files.user_path(name), sheet)
            elif not options.json:
                sys.stdout.write(formats.as_csv(sheet))

    def _check_options(self) -> None:
        options = self.options
        if self.apart and options.interactive:
            raise MerlinError("-i needs one fit: name one file, or add --shared or --together")
        if self.apart and not options.json and (options.covariance or self.readings):
            raise MerlinError(
                "for several files, --covariance and --invert need --json or --by file"
            )
        linked = options.together or options.by is not None or options.shared is not None
        if options.compare and len(options.data) > 1 and not linked:
            raise MerlinError("to compare models on several files, add --by file or --together")
        if self.apart and options.workers:
            raise MerlinError("to fit several files on workers, add --by file")
        if self.apart and options.journal:
            raise MerlinError("to keep one journal for several files, add --by file")
        if options.by is not None and options.together:
            raise MerlinError("groups have parameters of their own; name the others with --shared")
        if not (options.plot or options.report) and self.looks != PlotOptions():
            raise MerlinError("the options of a plot need --plot, --plot FILE or --report FILE")

    def _check_outputs(self) -> None:
        options = self.options
        names = options.data if self.apart else options.data[:1]
        outputs = [
            files.user_path(name) for name in dict.fromkeys(options.table or ()) if name != "-"
        ]
        for path in outputs:
            formats.check_format(path)
        for kind, example in _OUTPUTS.items():
            pattern = getattr(options, kind)
            if pattern == "-" and kind != "plot":
                raise MerlinError(f"--{kind} needs the name of a file")
            paths = [_path(pattern, name) for name in names if pattern not in (None, "-")]
            if len(set(paths)) < len(paths) or (self.apart and pattern == "-"):
                raise MerlinError(
                    f"each file needs a {kind} of its own name, as --{kind} '{{}}-fit.{example}' "
                    "gives; or add --by file for one of them all"
                )
            for path in paths:
                _CHECKS[example](path)
            outputs += paths
        inputs = filter(None, [*options.data, *self._other_inputs, options.journal])
        formats.check_outputs(outputs, map(files.user_path, inputs))

    def _open_prompt(self, setup: Setup, job: Job) -> int:
        from merlin.shell.dispatcher import Leave
        from merlin.shell.language.inputs import Input
        from merlin.shell.session import Session
        from merlin.shell.terminal.prompt import run_prompt

        with Session() as session:
            session.interactive = True
            priors = {name: prior.stored for name, prior in job.misfit.priors.items()} or None
            read = Setup.of(self.options.data, replace(setup.spec, priors=priors), setup.datasets)
            setup = replace(read, models=setup.models)
            fits.install(session, setup, job.misfit, job.workspace.table)
            ties, constraints = job.choices.ties, tuple(job.choices.constraints)
            annotations.apply(
                session, Annotations(ties, job.choices.derived, job.level, constraints)
            )
            session.change(definitions=Definitions(self.spec.define).texts)
            try:
                if system.has_keyboard():
                    return run_prompt(session)
                session.dispatcher.follow(Input.of_standard_input())
            except Leave as leave:
                return leave.status or 0
        return 0


def _path(pattern: str, data: str) -> Path:
    return files.user_path(pattern.replace("{}", Path(data).stem))


def _heading(group: str) -> list[Line]:
    return [Line(""), Line(shown(group), "heading")] if group else []


def _readings(text: str | None) -> list[float]:
    words = [] if text is None else text.replace("−", "-").split(",")
    if None in (found := [read_number(word.strip()) for word in words]):
        raise MerlinError(f"--invert takes numbers, as in --invert 0.52,0.61, not {text:.40}")
    return cast(list[float], found)


def _sampled_ends(samples: Samples | GroupSamples, content: dict[str, Any]) -> list[Ends]:
    if isinstance(samples, Samples):
        return [samples]
    return [samples.get(record["group"], {}) for record in content["fits"]]
