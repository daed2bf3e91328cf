"""`--bootstrap`, `--posterior` and `--corner` of `merlin fit`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError
from merlin.execution.workers import using_workers
from merlin.fitting.progress import Progress, tell_watcher
from merlin.fitting.results.groups import Fits, samples_of
from merlin.fitting.results.outcome import Fit
from merlin.fitting.results.sampled.request import Request
from merlin.fitting.results.sampled.samples import GroupSamples, Samples, plot_corner
from merlin.fitting.spec import FitSpec
from merlin.reports.lines import Line
from merlin.reports.report import lines_of
from merlin.shell.output.display import Display, is_terminal


class Sampling:
    """Making one checks the options."""

    def __init__(self, options: Any, spec: FitSpec, display: Display) -> None:
        self._options, self._display = options, display
        if options.resample != "auto" and options.bootstrap is None:
            raise MerlinError("--resample needs --bootstrap N")
        self.requests = [
            Request(kind, count, options.confidence, spec.seed, options.resample)
            for kind in ("bootstrap", "posterior")
            if (count := getattr(options, kind)) is not None
        ]
        if options.corner and not self.requests:
            raise MerlinError("--corner needs --bootstrap N or --posterior N")

    def add(
        self,
        fit: Fit | Fits,
        workspace: Workspace,
        content: dict[str, Any],
        corner: Path | None,
        show: Callable[[list[Line]], None],
    ) -> list[Samples | GroupSamples]:
        """Show the intervals, and put them into `content`, which is the fit's JSON."""
        found, display = [], self._display
        with using_workers(workspace, self._options.workers if self.requests else None):
            for request in self.requests:
                progress = Progress(None if is_terminal(display.stream) else tell_watcher)
                with display.activity(progress.describe):
                    found.append(samples := samples_of(fit, request, workspace.runner, progress))
                _record(samples, request.kind, content)
                show([Line(""), *lines_of(samples)])
                if samples.interrupted:
                    raise KeyboardInterrupt
        if corner:
            plot_corner(_legends(found), corner, ())
        return found


def _record(samples: Samples | GroupSamples, kind: str, content: dict[str, Any]) -> None:
    if isinstance(samples, Samples):
        content |= samples.as_dict()
        content["warnings"] += [f"{kind}: {warning}" for warning in samples.warnings]
        return
    if samples.joint is not None:
        _record(samples.joint, kind, content)
    for record in content["fits"]:
        if (group := record["group"]) in samples:
            _record(samples[group], kind, record)
        elif group in samples.failures:
            record["warnings"].append(f"no {kind}: {samples.failures[group]}")


def _legends(found: Sequence[Samples | GroupSamples]) -> dict[str, Samples]:
    legends = {}
    for samples in found:
        if isinstance(samples, Samples):
            legends[samples.kind] = samples
        else:
            for name, one in samples.items():
                legends[f"{name}, {one.kind}" if len(found) > 1 else name] = one
    return legends
