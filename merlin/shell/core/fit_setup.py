"""The data and the model that a session holds."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from merlin import files
from merlin.engine.problem import Problem
from merlin.errors import MerlinError
from merlin.fitting import reading
from merlin.fitting.data.dataset import Dataset
from merlin.fitting.models.languages import python_model
from merlin.fitting.spec import FitSpec
from merlin.fitting.terms.misfit import Misfit


@dataclass(frozen=True)
class Setup:
    """The data as read from `paths`, and once there is a model, the problem that they make."""

    paths: tuple[str, ...]
    spec: FitSpec
    datasets: tuple[Dataset, ...]
    digests: tuple[str, ...] = ()
    """Those of the files as they were read."""
    models: tuple[str, ...] = ()
    misfit: Misfit | None = None
    problem: Problem | None = None
    shown: frozenset[str] = frozenset()
    """The lines about the files that `data` has printed, which `model` need not repeat."""

    @classmethod
    def read(cls, names: Iterable[str], spec: FitSpec) -> "Setup":
        names = list(names)
        if "-" in names:
            raise MerlinError("a session cannot read data from standard input; name a file")
        return cls.of(names, spec, reading.datasets_of(spec, names))

    @classmethod
    def of(cls, names: Iterable[str], spec: FitSpec, datasets: Iterable[Dataset]) -> "Setup":
        paths = resolved(names)
        return cls(paths, spec, tuple(datasets), tuple(files.digest_of(Path(p)) for p in paths))

    @property
    def code(self) -> list[str]:
        """The files of the models that are Python functions."""
        return [str(found[0]) for found in map(python_model, self.models) if found]

    @property
    def files(self) -> list[str]:
        return [*self.paths, *reading.matrix_files(self.spec), *self.code]


def resolved(names: Iterable[str]) -> tuple[str, ...]:
    return tuple(name if name == "-" else str(files.user_path(name).resolve()) for name in names)
