"""Fixtures for all the tests. No test sees the real home folder."""

import ctypes
import gc
import io
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from processes import WINE

# Before NumPy is imported: with tests on every core, more threads only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")

import merlin
from merlin import extensions
from merlin.cli import main
from merlin.minimizers import MINIMIZERS
from merlin.shell.language.registry import COMMANDS

ROOT = Path(__file__).parent.parent


class _SkipRustPackages:
    @staticmethod
    def find_spec(name, *_):
        if name in ("polars", "python_calamine"):
            pytest.skip(f"{name} needs bcryptprimitives.dll, which this Wine lacks")


if WINE:
    # Wine 8 lacks this function, and `shutil` does without it.
    vars(sys.modules["_winapi"]).pop("CopyFile2", None)
    try:
        ctypes.WinDLL("bcryptprimitives", winmode=0)
    except OSError:
        sys.meta_path.insert(0, _SkipRustPackages)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What is collected stays to the end, so it need never be searched for garbage."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session")
def homes(tmp_path_factory):
    """Apart from pytest's numbered folders, all of which it lists to make one more."""
    return tmp_path_factory.mktemp("homes")


@pytest.fixture(autouse=True)
def home(homes, monkeypatch):
    """An empty home folder, with the configuration, cache and state folders inside it."""
    folder = Path(tempfile.mkdtemp(dir=homes))
    for name in ("HOME", "USERPROFILE", "WIN_PD_OVERRIDE_LOCAL_APPDATA"):
        monkeypatch.setenv(name, str(folder))
    for kind in ("config", "cache", "state", "data"):
        monkeypatch.setenv(f"XDG_{kind.upper()}_HOME", str(folder / kind))
    # Matplotlib takes seconds to list the fonts, so the tests share that list.
    monkeypatch.setenv("MPLCONFIGDIR", str(homes / "matplotlib"))
    monkeypatch.setenv("MERLIN_DEBUG", "1")  # a fault of ours must not pass for a clean error
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("EDITOR", f'"{sys.executable}" -IS -c pass')  # it changes nothing
    for name in ("NO_COLOR", "VISUAL", "COLUMNS", "LINES", "PYTHONDONTWRITEBYTECODE"):
        monkeypatch.delenv(name, raising=False)
    return folder


@pytest.fixture(autouse=True)
def _only_the_tests_own_plugins(monkeypatch):
    """None outlives its test. Installed ones are not looked for, which is slow in each session."""
    monkeypatch.setattr(extensions, "load_installed", lambda warn: None)
    yield
    _remove_plugins()


def _remove_plugins():
    for registry in (COMMANDS.declared, MINIMIZERS):
        for name in registry.plugins():
            registry.remove(name)
    extensions.SOURCES.clear()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty working folder. It leaves sys.path with its test, or imports would get slower."""
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def examples():
    return ROOT / "examples"


class Shell:
    """A session in this process. `shell("cmd; cmd")` returns what the commands printed."""

    def __init__(self, problem=None, **options):
        self.output = io.StringIO()
        self.session = merlin.Session(problem, output=self.output, **options)

    def __call__(self, text):
        start = self.output.tell()
        self.session.run(text)
        return self.output.getvalue()[start:]

    def error(self, text):
        """The message with which the commands fail."""
        with pytest.raises(merlin.MerlinError) as failure:
            self.session.run(text)
        return str(failure.value)


@pytest.fixture
def new_shell(folder):
    """Makes shells, from the arguments of `merlin.Session`."""
    made = []

    def make(problem=None, **options):
        made.append(Shell(problem, **options))
        return made[-1]

    yield make
    for shell in made:
        shell.session.close()


@pytest.fixture
def shell(new_shell, examples):
    """A shell with Rosenbrock's function, its residuals and its derivatives, at (-1.2, 1)."""
    return new_shell(examples / "rosenbrock.py", x0=[-1.2, 1.0])


class Finished(subprocess.CompletedProcess):
    @property
    def json(self):
        return json.loads(self.stdout, parse_constant=pytest.fail)


@pytest.fixture
def cli(folder):
    """Runs `merlin ARGUMENTS` as a process: gives returncode, stdout, stderr and json."""

    def run(*arguments, stdin="", env=None):
        done = subprocess.run(
            [sys.executable, "-m", "merlin", *map(str, arguments)],
            input=stdin.encode() if isinstance(stdin, str) else stdin,
            capture_output=True,
            env=os.environ | (env or {}),
            timeout=300,
        )
        encoding = "utf-8" if "PYTHONUTF8" in (env or {}) else "locale"
        streams = (io.TextIOWrapper(io.BytesIO(s), encoding) for s in (done.stdout, done.stderr))
        return Finished(done.args, done.returncode, *(stream.read() for stream in streams))

    return run


@pytest.fixture
def cli_here(folder, capfd, monkeypatch):
    """As `cli`, but in this process, which is much quicker."""

    def run(*arguments, stdin=""):
        given = stdin.encode() if isinstance(stdin, str) else stdin
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(given)))
        capfd.readouterr()
        try:
            status = main(list(map(str, arguments)))
        except SystemExit as refusal:  # by argparse
            status = refusal.code
        _remove_plugins()
        return Finished(arguments, status, *capfd.readouterr())

    return run


@pytest.fixture
def run_page(folder, examples):
    """`run_page(path, shell)` carries out a Markdown page, beside a copy of examples/.

    A block marked `merlin` is run. One marked with a language and a name, as in `python mine.py`,
    is saved under that name. The lines of an `output` block must be among those that the commands
    before it printed, in order; spacing is free and `...` stands for any text.
    """
    shutil.copytree(examples, folder / "examples")

    def run(path, shell):
        printed = ""
        for mark, text in re.findall(r"^```(.*)\n((?s:.*?))^```$", path.read_text("utf-8"), re.M):
            if mark == "merlin":
                printed = shell(text)
            elif mark == "output":
                _assert_among(text, printed)
            elif " " in mark:
                (folder / mark.split()[-1]).write_text(text, "utf-8")

    return run


def _assert_among(expected, printed):
    remaining = (" ".join(line.split()) for line in printed.splitlines())
    for line in filter(str.strip, expected.splitlines()):
        pattern = ".*".join(map(re.escape, " ".join(line.split()).split("...")))
        found = any(re.fullmatch(pattern, candidate) for candidate in remaining)
        assert found, f"{line!r} is not in its place in:\n{printed}"
