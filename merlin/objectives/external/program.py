"""Running a program for one point: in its own folder, its own process group and limited time."""

import shutil
import subprocess
import threading
import time
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from merlin import files
from merlin.engine.problem import Problem
from merlin.engine.table import Table
from merlin.errors import MerlinError
from merlin.execution.child import await_own_signal, ending
from merlin.execution.cleanup import ProcessTree
from merlin.execution.failures import KEPT_OUTPUT, failed
from merlin.numerics.arrays import Vector
from merlin.objectives.external import output
from merlin.objectives.external.template import Template

_MOST_OUTPUT = 1 << 26  # bytes read, from the end of the output
_WINDING_UP = 1.0  # seconds between SIGTERM and SIGKILL
_POLL = 0.2  # seconds; on Windows, Ctrl-C is noticed only between waits
_latest = threading.local()


@dataclass(frozen=True)
class Program:
    """A routine. `words` go to the system as they are; the point never enters them."""

    words: tuple[str, ...]
    timeout: float
    gives_residuals: bool = False
    terms: int | None = None
    marker: str | None = None
    template: Template | None = None
    places: dict[str, int] = field(default_factory=dict)
    input: str | None = None
    output: str | None = None
    copies: tuple[Path, ...] = ()
    whole: frozenset[int] = frozenset()  # the places of parameters that take only whole numbers

    def __call__(self, x: Vector) -> float | list[float]:
        try:
            with closing(ProcessTree()) as tree:
                return self._call(x, tree)
        except OSError as error:
            place = f" ({error.filename})" if error.filename else ""
            raise MerlinError(f"cannot run the program: {error.strerror}{place}") from error

    def by_product(self, x: Vector, label: str) -> float:
        """The number after a label, in the output of this thread's latest call, which was at x."""
        try:
            return output.value(_latest.text, label)
        except output.Unreadable as lack:
            why = f"a constraint names {label}, which is no parameter, and the program's output"
            raise failed(f"{why} does not give it: {lack}", _latest.text[-KEPT_OUTPUT:]) from None

    def _call(self, x: Vector, tree: ProcessTree) -> float | list[float]:
        # Files and not pipes: a program may ignore its input, or leave a child holding its output.
        given, printed, errors, folder = (tree.folder / k for k in ("in", "out", "err", "work"))
        self._prepare(x, given, folder)
        with given.open("rb") as stdin, printed.open("wb") as out, errors.open("wb") as err:
            streams = {"stdin": stdin, "stdout": out, "stderr": err}
            process = tree.start(self.words, {"PWD": str(folder)}, cwd=folder, **streams)
        trouble = self._await(process, tree)
        written = folder / self.output if self.output else printed
        if not trouble and not written.is_file():
            trouble = f"the program wrote no file {self.output}"
        if not trouble:
            try:
                return self._answer(written)
            except output.Unreadable as lack:
                trouble = f"the program's output cannot be read: {lack}"
        raise failed(trouble, _tail(errors, KEPT_OUTPUT) or _tail(printed, KEPT_OUTPUT))

    def _prepare(self, x: Vector, given: Path, folder: Path) -> None:
        folder.mkdir()
        for path in self.copies:
            copy = partial(shutil.copytree, copy_function=_copy) if path.is_dir() else _copy
            copy(path, folder / path.name)
        if self.output:  # A copied result of some earlier run must never pass for this one's.
            (folder / self.output).unlink(missing_ok=True)
        values = [round(v) if i in self.whole else v for i, v in enumerate(x.tolist())]
        if self.template:
            content = self.template.filled(values, self.places)
        else:
            content = (" ".join(map(repr, values)) + "\n").encode()
        given.write_bytes(content)
        if self.input:
            (folder / self.input).parent.mkdir(parents=True, exist_ok=True)
            (folder / self.input).write_bytes(content)

    def _await(self, process: subprocess.Popen[bytes], tree: ProcessTree) -> str | None:
        """What went wrong, if anything. Nothing that the program started outlives this."""
        # `wait(timeout)` polls, and would add up to 50 ms to every call.
        waiter = threading.Thread(target=process.wait, daemon=True)
        waiter.start()
        deadline = time.monotonic() + self.timeout
        while waiter.is_alive() and (left := deadline - time.monotonic()) > 0:
            waiter.join(min(left, _POLL))
        if late := waiter.is_alive():
            tree.terminate()  # for a launcher such as mpirun to end what it runs elsewhere
            waiter.join(_WINDING_UP)
        tree.kill()
        if late:
            return f"the program passed its time limit, `timeout {self.timeout:g}`"
        await_own_signal(process.returncode)
        return f"the program {ending(process.returncode)}" if process.returncode else None

    def _answer(self, written: Path) -> float | list[float]:
        _latest.text = text = _tail(written, _MOST_OUTPUT)
        if not self.gives_residuals:
            return output.value(text, self.marker)
        if written.stat().st_size > _MOST_OUTPUT and not self.marker:
            raise output.Unreadable(f"it is longer than {_MOST_OUTPUT >> 20} MB")
        return output.residuals(text, self.marker, self.terms)


def with_integers(problem: Problem, table: Table) -> Problem:
    """The same problem, unless it is a program that does not know this table's whole numbers."""
    program = problem.objective or problem.residuals
    if not isinstance(program, Program):
        return problem
    domains = [(i, one) for i, one in enumerate(table.domains) if one]
    whole = frozenset(i for i, one in domains if all(v == round(v) for v in one.values))
    if whole == program.whole:
        return problem
    new = replace(program, whole=whole)
    return (
        replace(problem, residuals=new) if new.gives_residuals else replace(problem, objective=new)
    )


def _copy(source: str | Path, target: str | Path) -> None:
    """As `shutil.copy2`, which crashes under Wine 8."""
    shutil.copystat(source, shutil.copyfile(source, target))


def _tail(path: Path, most: int) -> str:
    with path.open("rb") as file:
        encoding = files.wide_encoding(file.read(400)) or "utf-8-sig"
        file.seek(max(0, path.stat().st_size - most))
        return file.read(most).decode(encoding, "replace").replace("\N{MINUS SIGN}", "-")
