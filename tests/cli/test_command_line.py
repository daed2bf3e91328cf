"""`merlin` as a process: the published decks, exit statuses, --json and installed copies."""

import os
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

DECKS = [
    ("rosenbrock.py", "rosenbrock-1998.mer", 99822257.296726, 1e-20),
    ("quartic.py", "quartic-1987.mer", 9640575114.39, 1e-15),
]
DATA = ("panels", "help", "config")  # the folders that are installed inside the package


def test_a_deck_without_its_problem_says_what_is_missing(cli_here, examples):
    assert "merlin problem.f input.mer" in cli_here(str(examples / "rosenbrock-1998.mer")).stderr


def check_values(output, first, last):
    values = [float(word) for word in re.findall(r"^Value: (\S+)$", output, re.M)]
    assert values[0] == pytest.approx(first, rel=1e-12)
    assert values[-1] < last


@pytest.mark.parametrize(("problem", "deck", "first", "last"), DECKS)
def test_the_published_decks(cli_here, folder, examples, problem, deck, first, last):
    done = cli_here(examples / problem, stdin=(examples / deck).read_bytes())
    assert (done.returncode, done.stderr) == (0, "")
    check_values(done.stdout, first, last)
    assert "\x1b" not in done.stdout
    assert not list(folder.iterdir())


def test_json_is_all_that_reaches_standard_output(cli, folder, examples):
    noisy = (examples / "rosenbrock.py").read_text() + "\nimport os\nprint(1)\nos.write(1, b'2')"
    (folder / "p.py").write_text(noisy)
    report = cli("p.py", examples / "rosenbrock-1998.mer", "--json").json
    assert report["title"] == "Rosenbrock's two-dimensional test function"
    assert report["value"] < 1e-20
    assert report["success"]
    assert set(report["calls"]) == {"function", "gradient", "hessian", "jacobian"}
    rho = {"name": "rho", "value": pytest.approx(1), "fixed": False, "lower": -1000, "upper": 100}
    assert report["parameters"][0] == rho


def test_json_after_an_error_has_the_state_and_null_for_no_margin(cli_here, examples):
    done = cli_here(examples / "quartic.py", "-n", 3, "--json", "-c", "point 1 4; fix 9")
    assert done.returncode == 1
    assert "there is no parameter 9" in done.json["error"]
    first = done.json["parameters"][0]
    assert (first["value"], first["lower"], done.json["status"]) == (4, None, None)


@pytest.mark.parametrize(
    ("arguments", "status", "complaint"),
    [
        (["-c", "quit 7; echo never"], 7, ""),
        (["deck"], 1, "error: deck, line 3: there is no command bgfs; did you mean bfgs?\n"),
        (["absent.py"], 1, "error: cannot read absent.py: no such file or directory\n"),
        (["bfgs noc 5"], 1, 'to run a command, use -c "bfgs noc 5"\n'),
        (["runs.csv"], 1, "`merlin fit runs.csv FORMULA` fits it\n"),
        (["-n", "0"], 2, "must be a positive integer, not 0\n"),
    ],
)
def test_exit_statuses(cli_here, folder, arguments, status, complaint):
    (folder / "deck").write_text("noprint\n\nbgfs\nfullprint; echo never")
    done = cli_here(*arguments)
    assert (done.returncode, done.stdout) == (status, "")
    assert done.stderr.endswith(complaint)


def test_without_any_input_it_says_how_to_begin(cli_here):
    assert len(cli_here().stdout.splitlines()) == 3


@pytest.mark.parametrize("option", [[], ["--plugin"]])
def test_a_file_that_the_users_code_leaves_open_is_written_out(cli, folder, option):
    (folder / "p.py").write_text(
        "import merlin\nlog = open('log', 'w')\nlog.write('kept')\n"
        "@merlin.command\ndef objective(x): return 0"
    )
    assert cli(*option, "p.py", "-c", "stop").returncode == 0
    assert (folder / "log").read_text() == "kept"


def test_utf16_through_a_pipe_and_ascii_output(cli):
    deck = "echo 1 ≤ τ\r\nnonsense\r\n".encode("utf-16")
    done = cli(stdin=deck, env={"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stdout) == (1, "1 <= \\u03c4\n")
    assert "standard input, line 2" in done.stderr


def test_a_fault_of_ours_shows_no_traceback(shell, monkeypatch):
    monkeypatch.delenv("MERLIN_DEBUG")
    monkeypatch.setattr("merlin.shell.output.views.counters", None)
    assert "shortdis failed through a fault in MERLIN (TypeError" in shell.error("shortdis")


@pytest.mark.parametrize("name", ["SIGINT", "SIGBREAK" if os.name == "nt" else "SIGHUP"])
def test_a_signal_in_batch_reports_the_lowest_point_and_gives_130(cli, folder, name):
    (folder / "p.py").write_text(
        "import signal\nsignal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "signal.signal(getattr(signal, 'SIGHUP', signal.SIGTERM), signal.SIG_DFL)  # for nohup\n"
        "x0, calls = [9.0], []\ndef objective(x):\n    calls.append(1)\n"
        f"    if len(calls) == 9:\n        signal.raise_signal(signal.{name})\n"
        "    return x[0] ** 4"
    )
    done = cli("p.py", "--json", "-c", "simplex; echo never")
    assert (done.returncode, done.json["status"]) == (130, "interrupted")
    assert done.json["value"] < 9**4
    assert "never" not in done.stderr


def test_the_process_gives_the_status_and_starts_with_no_heavy_library(cli):
    done = cli("-c", "quit 7", env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert done.returncode == 7
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported
    heavy = {"scipy", "sympy", "matplotlib", "rich", "prompt_toolkit", "plotext", "lark", "dask"}
    assert not imported & heavy


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def files_in(folder):
    return {path.relative_to(folder) for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def source(folder, examples):
    """A copy of all that a wheel is built from."""
    pytest.importorskip("hatchling")
    source = folder / "source"
    for name in ("merlin", *DATA):
        shutil.copytree(examples.parent / name, source / name, ignore=lambda *_: ["__pycache__"])
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(examples.parent / name, source)
    return source


def package_files(source):
    data = {Path("_data", name, path) for name in DATA for path in files_in(source / name)}
    return files_in(source / "merlin") | data


def test_a_wheel_holds_the_whole_package(source, folder):
    run(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder, cwd=source)
    with zipfile.ZipFile(*folder.glob("*.whl")) as wheel:
        held = [name for name in wheel.namelist() if name.startswith("merlin/")]
    assert {Path(name).relative_to("merlin") for name in held} == package_files(source)


def test_an_installed_copy_finds_its_panels_help_and_configuration(source, folder, examples):
    pytest.importorskip("pip")
    site, wanted = folder / "site", source
    if shutil.which("git"):  # Then a file that .gitignore hides would be missed.
        git = ["git", "-C", source, "-c", "user.name=Test", "-c", "user.email=test@example.org"]
        for step in (["init"], ["add", "."], ["commit", "-m", "All"]):
            run(*git, *step)
        wanted = f"git+{source.as_uri()}"
    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--no-compile", "--no-cache-dir"]
    run(sys.executable, "-m", "pip", "install", *offline, "--target", site, wanted)
    assert files_in(site / "merlin") == package_files(source)
    source.rename(folder / "gone")

    env, program = os.environ | {"PYTHONPATH": str(site)}, site / "bin" / "merlin"
    for problem, deck, first, last in DECKS:
        output = run(program, examples / problem, input=(examples / deck).read_text(), env=env)
        check_values(output, first, last)
    (folder / "where.py").write_text("import merlin\nprint(merlin.__file__)")
    output = run(program, "--plugin", "where.py", "-c", "help fix; panel bfgs; exit", env=env)
    assert output.startswith(str(site))
    assert "See also" in output
    assert "Limit on function calls" in output
