"""Serializing a problem for another process, and calling it there."""

import dis
import hashlib
import io
import os
import pickle
import site
import sys
import sysconfig
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from functools import cache
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple, TypeAlias, TypeVar, get_args

from merlin.engine.problem import Problem, RoutineKind
from merlin.errors import MerlinError, UserCodeError
from merlin.execution.pools import process_settings

T = TypeVar("T")
Task = Callable[[Problem], T]
"""Work on a problem, most often one call. It can be pickled, and never returns None."""

_SMALL = 1 << 16  # bytes
_MOST_FINGERPRINTED = 1 << 24  # bytes, which take some 30 ms

# Stands among the modules for the user's own code, which may read another machine's files.
_OWN_CODE = "(own code)"
# These hold no setting that changes a result. Code that uses no others is the same on a worker.
_STATELESS = {
    "abc", "builtins", "cloudpickle", "cmath", "collections", "copyreg", "dataclasses", "functools",
    "io", "itertools", "math", "merlin", "numpy", "operator", "pathlib", "pickle", "scipy", "time",
    "types", "typing",
}  # fmt: skip

_serializing = threading.RLock()
_library_modules: dict[str, ModuleType] = {}  # thousands, which are too slow to examine twice
_modules_used: ContextVar[set[str] | None] = ContextVar("modules_used", default=None)
_here = threading.local()  # A copy for each thread, since few objectives are safe to share.


class Payload(NamedTuple):
    """A pickled problem. A worker that has loaded it once needs only its digest.

    `may_differ` says that it may depend on what pickling leaves behind, such as a library's state.
    """

    digest: str
    content: bytes | None
    may_differ: bool = False

    @property
    def digest_only(self) -> "Payload":
        return Payload(self.digest, None)

    @property
    def if_small(self) -> "Payload":
        """What to send to an unknown worker: a large payload only once it has asked for it."""
        return self if len(self.content or b"") < _SMALL else self.digest_only


class RemoteError(NamedTuple):
    """A pickled exception, on its way back from a worker."""

    content: bytes


Reply: TypeAlias = T | RemoteError | None
"""What a worker sends back. None means that it does not have the problem yet."""


class Serializer:
    """Serializes a problem once, however many calls follow.

    With `same_machine`, the workers also take over our working folder and environment.
    """

    def __init__(self, same_machine: bool = False) -> None:
        self._same_machine = same_machine
        self._latest: tuple[Problem, Payload] | None = None

    def forget(self) -> None:
        self._latest = None

    def known(self, problem: Problem) -> Payload | None:
        latest = self._latest
        return latest[1] if latest and latest[0] is problem else None

    def payload(self, problem: Problem) -> Payload:
        with _serializing:
            if payload := self.known(problem):
                return payload
            used: set[str] = set()
            token = _modules_used.set(used)
            try:
                routines = serialize(problem)
            finally:
                _modules_used.reset(token)
            surroundings = (os.getcwd(), dict(os.environ)) if self._same_machine else None
            content = pickle.dumps((surroundings, process_settings.changed(), routines))
            doubtful = used - _STATELESS - ({_OWN_CODE} if self._same_machine else set())
            payload = Payload(hashlib.sha256(content).hexdigest(), content, bool(doubtful))
            self._latest = problem, payload
            return payload


def serialize(problem: Problem) -> bytes:
    """The routines, with the user's own modules if possible, since a worker may lack those."""
    routines = replace(problem, x0=None, names=None, bounds=None, settle=None, identity=None)
    with _serializing, suppress(Exception), _by_value(users_modules()):
        return dumps(routines)
    try:
        return dumps(routines)
    except Exception as error:
        raise MerlinError(
            f"the problem cannot be sent to workers ({error}); "
            "make that object inside the function, or in a module that the function imports"
        ) from error


def fingerprint(problem: Problem) -> bytes:
    """A digest of the routines and of what they refer to, as far as it can be had quickly."""
    import cloudpickle

    sink = _Digester()
    routines = [getattr(problem, kind) for kind in get_args(RoutineKind)]
    with suppress(Exception):  # what came before an object that cannot be pickled still counts
        # A function of a module would be pickled as its name, without the globals that it reads.
        cloudpickle.dump([*map(_globals_read, routines), *routines], sink)
    return sink.hash.digest()


def _globals_read(routine: object) -> list[object]:
    if not isinstance(routine, FunctionType):
        return []
    return [routine.__globals__.get(name) for name in routine.__code__.co_names]


class _Digester:
    def __init__(self) -> None:
        self.hash, self._room = hashlib.sha256(), _MOST_FINGERPRINTED

    def write(self, data: bytes) -> None:
        self._room -= memoryview(data).nbytes
        if self._room < 0:
            raise OverflowError
        self.hash.update(data)


def dumps(thing: object) -> bytes:
    """As cloudpickle's, noting the modules that the receiver will take from its own system."""
    import cloudpickle

    by_value = {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    used: set[str] = set()

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, part: Any) -> Any:
            if isinstance(part, CodeType):
                used.add(_OWN_CODE)
                for step in dis.get_instructions(part):
                    if step.opname == "IMPORT_NAME":
                        used.add(step.argval)
            elif (home := _home(part)) not in by_value and home in sys.modules:
                used.add(home)
            return super().reducer_override(part)

    buffer = io.BytesIO()
    try:
        Pickler(buffer).dump(thing)
    except Exception:
        used = {_OWN_CODE}  # A problem file is then run by each worker, settings and all.
        raise
    finally:
        if (noted := _modules_used.get()) is not None:
            noted.update(name.partition(".")[0].lstrip("_") for name in used)
    return buffer.getvalue()


def _home(part: object) -> str:
    return part.__name__ if isinstance(part, ModuleType) else str(getattr(part, "__module__", ""))


def run_task(payload: Payload, task: Task[T]) -> Reply[T]:
    """Carry out a task on a worker."""
    try:
        if getattr(_here, "digest", None) != payload.digest:
            if payload.content is None:
                return None
            _here.problem, _here.digest = _deserialize(payload.content), payload.digest
        return task(_here.problem)
    except UserCodeError as error:
        return RemoteError(_pickled_error(error))
    except MerlinError as error:
        return RemoteError(pickle.dumps(MerlinError(str(error))))
    except KeyboardInterrupt:  # raised by the objective, to end the run
        return RemoteError(pickle.dumps(KeyboardInterrupt()))


def unwrap(reply: Reply[T]) -> T:
    """What the task gave; an error in it is raised here."""
    if isinstance(reply, RemoteError):
        raise pickle.loads(reply.content)
    if reply is None:
        raise MerlinError("a worker did not keep the problem that it was sent; try the run again")
    return reply


def _deserialize(content: bytes) -> Problem:
    try:
        surroundings, settings, routines = pickle.loads(content)
        if surroundings:
            os.chdir(surroundings[0])
            os.environ.clear()
            os.environ.update(surroundings[1])
        process_settings.adopt(settings)  # first, since they decide how arrays are rebuilt
        problem: Problem = pickle.loads(routines)
    except Exception as error:
        raise MerlinError(f"a worker could not load the problem: {error}") from error
    return problem


def _pickled_error(failure: UserCodeError) -> bytes:
    """The same error, or a stand-in with its traceback if pickle cannot rebuild it."""
    import cloudpickle

    try:
        content = bytes(cloudpickle.dumps(failure))
        pickle.loads(content)
    except Exception:
        stand_in = RuntimeError(f"{type(failure.error).__name__}: {failure.error}")
        return pickle.dumps(UserCodeError(failure.where, stand_in, failure.trace))
    return content


def users_modules() -> list[ModuleType]:
    """The Python modules that belong neither to MERLIN nor to an installed package."""
    found = []
    for name, module in sys.modules.copy().items():
        if _library_modules.get(name) is module or not isinstance(module, ModuleType):
            continue
        names = vars(module)
        if names.get("__name__") == name and is_users_file(name, str(names.get("__file__"))):
            found.append(module)
        else:
            _library_modules[name] = module
    return found


def is_users_file(name: str, path: str) -> bool:
    path = os.path.normcase(path)
    return (
        path.endswith(".py")
        and name.partition(".")[0] not in ("merlin", "__main__")
        and not path.startswith(_installed())
        and f"-packages{os.sep}" not in path
    )


@cache
def _installed() -> tuple[str, ...]:
    folders = (sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages())
    return tuple(os.path.normcase(folder + os.sep) for folder in folders)


@contextmanager
def _by_value(modules: list[ModuleType]) -> Iterator[None]:
    import cloudpickle

    already = cloudpickle.list_registry_pickle_by_value()
    added = [module for module in modules if module.__name__ not in already]
    for module in added:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in added:
            cloudpickle.unregister_pickle_by_value(module)
