"""Objectives that are other programs."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from processes import WINDOWS, has_ended, needs_sigterm, script, send, start_merlin, wait_until

BOWL = "a, b = map(float, input().split())\nprint((a - 1) ** 2 + (b + 2) ** 2)"
# It leaves a child, which quits the process group if it can, and says who they both are.
PARENT = """
import subprocess
sleeper = [sys.executable, "-IS", "-c", "import time; time.sleep(600)"]
child = subprocess.Popen(sleeper, start_new_session={leaves}, creationflags={flags})
with open({draft!r}, "w") as file:
    print(os.getpid(), child.pid, os.getcwd(), sep="\\n", file=file)
os.replace({draft!r}, {left!r})
"""


@pytest.fixture
def shell(new_shell):
    return new_shell()


def parent(then, first="", leaves=True):
    places = {name: os.path.abspath(name) for name in ("draft", "left")}
    flags = subprocess.DETACHED_PROCESS if WINDOWS and leaves else 0
    script(first + PARENT.format(leaves=leaves, flags=flags, **places) + then)


def await_the_end_of_all_that_was_left():
    *pids, scratch = Path("left").read_text().splitlines()
    wait_until(lambda: all(map(has_ended, pids)) and not os.path.exists(scratch))


def read(shell, printed, settings=""):
    """What MERLIN makes of a program's output: numbers, or the reason why it has none."""
    Path("printed").write_bytes(printed.encode() if isinstance(printed, str) else printed)
    script("sys.stdout.buffer.write(open(sys.argv[1], 'rb').read())")
    shell(f'program "./sim.py printed" n 1 {settings}')
    if np.isnan(shell.session.value):
        return " ".join(shell("failures").split())
    squares = shell.session.workspace.problem.residuals
    return shell.session.workspace.residuals().tolist() if squares else shell.session.value


def test_a_program_is_minimized_alike_with_and_without_workers(shell):
    script(BOWL)
    serial = shell.session.run("program ./sim.py n 2; bfgs")
    assert serial.x == pytest.approx([1, -2])
    parallel = shell.session.run("workers 2; point all 0; bfgs")
    assert (parallel.x.tolist(), parallel.nfev) == (serial.x.tolist(), serial.nfev)


def test_the_size_may_come_from_the_command_line_or_the_next_line(cli_here):
    script(BOWL)
    assert cli_here("-n", 2, "-c", "program ./sim.py", "--json").json["value"] == 5
    assert cli_here("--json", stdin="program ./sim.py\n2\n").json["value"] == 5


def test_a_program_takes_over_the_table_of_the_problem_before(shell):
    script(BOWL)
    shell("function a^2 + b^2; point a 4 b 2; fix b; program ./sim.py; bfgs")
    assert shell.session.table.labels == ("a", "b")
    assert shell.session.x == pytest.approx([1, 2])


def test_every_bit_of_the_point_arrives(shell):
    script("print(input())")
    shell("program sim.py read residuals n 3")
    shell.session.x = x = [0.1 + 0.2, -1e-150, 2**0.5 * 1e100]
    assert shell.session.workspace.residuals().tolist() == x


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be", "utf-32"]
)
def test_a_template_is_filled_and_otherwise_kept_byte_for_byte(shell, folder, encoding):
    template = '{"größe": {width}, "k": {k:8.3f}}\r\n${HOME} {{width}} {k:.2D} {width}'
    filled = '{"größe": 0.1, "k":  250.000}\r\n${HOME} {width} 2.50D+02 0.1'
    Path("deck.in.tpl").write_bytes(template.encode(encoding))
    script(
        "given = open('deck.in', 'rb').read(), sys.stdin.buffer.read()\n"
        f"os.chdir({str(folder)!r})\n"
        "open('by-name', 'wb').write(given[0]), open('by-input', 'wb').write(given[1]), print(1)"
    )
    shell("program ./sim.py template deck.in.tpl; point width 0.1 k 250; shortdis")
    assert Path("by-name").read_bytes() == Path("by-input").read_bytes() == filled.encode(encoding)


@pytest.mark.parametrize(
    ("template", "complaint"),
    [
        ("nothing", "has no field"),
        ("{width}\n{hieght}", "line 2: no parameter is named hieght; did you mean height?"),
        ("\n\n{width:999999s}", "line 3: {width:999999s} needs a format"),
    ],
)
def test_a_faulty_template_is_refused_and_the_problem_stays(shell, template, complaint):
    Path("t").write_text(template)
    shell("function width + height + 3; point all 0")
    script("")
    assert complaint in shell.error("program sim.py template t")
    assert shell.session.value == 3


@pytest.mark.portability
@pytest.mark.parametrize("through_a_script", [False, True])
def test_no_shell_sees_the_command(shell, folder, through_a_script):
    script(f"open({str(folder / 'words')!r}, 'w').write(ascii(sys.argv[1:])), print(1)")
    words = ["$(touch made)", "a;b", "a&echo>made", "!PATH!", "^", "*", "", "a b", "C:\\x", "é"]
    words += [] if WINDOWS and through_a_script else ["%PATH%", 'a"&b']
    wrapper = Path("my (old) run" + ".bat" * WINDOWS)
    start = f'"{sys.executable}" -IS "{folder / "sim.py"}"'
    wrapper.write_text(f"@{start} %*\n" if WINDOWS else f'#!/bin/sh\n{start} "$@"\n')
    wrapper.chmod(0o755)
    shell.session.call("program", "./my (old) run" if through_a_script else "sim.py", *words, n=1)
    assert shell.session.value == 1
    assert Path("words").read_text() == ascii(words)
    assert "no shell runs the command" in shell.error('program "sim.py > out"')
    for word in ("%PATH%", 'a"&b') if WINDOWS else ():
        assert "as part of a command" in shell.error(f"program '{wrapper}' '{word}' n 1")


def test_a_python_script_needs_no_interpreter_and_its_path_keeps_its_separators(shell, folder):
    Path("my runs").mkdir()
    Path("my runs/sim.py").write_text(
        "import numpy\nprint(numpy.loadtxt(__import__('sys').argv[1]))"
    )
    Path("my runs/value").write_text("7")
    command = f'"{folder / "my runs/sim.py"}" "{Path("my runs/value")}"'
    shell.session.call("program", command, n=1)
    assert shell.session.value == 7


@pytest.mark.parametrize(
    ("printed", "settings", "expected"),
    [
        (" 1.5D+02\r\n\n", "", 150),
        ("0.25-101", "", 0.25e-101),
        ("step 1 of 2\nstep 2 of 2\n-3.5\n*** done ***\n", "", -3.5),
        ("Run of model_2\nf(1) = 4e-3\n", "", 4e-3),
        ("\N{MINUS SIGN}2.5\n".encode("utf-16"), "", -2.5),
        ("f = 9\nf  =  2.5 eV\ndf = 7\ntook 3 s\n", 'after "f ="', 2.5),
        ('{"loss": 0.5, "steps": 30}', "after loss", 0.5),
        ("Energy:\n\n  -1.25, 3\n", "after Energy", -1.25),
        ("cost = 12.5 eV after 3 steps\n", 'after "cost ="', 12.5),
        ("cost = \x1b[1;32m12.5\x1b[0m\n", 'after "cost ="', 12.5),
        ("\x1b[32m12.5\x1b[0m\n", "", 12.5),
        ("1.5*^-7\n", "", 1.5e-7),
        ("cost = np.float64(12.5)\n", 'after "cost ="', 12.5),
        ("SCF Done:  E(RHF) =  -76.5 A.U. after 9 cycles\n", 'after "SCF Done:"', -76.5),
        ("total energy (eV) ..... -1.25\n", "after total", -1.25),
        ("run 3: error = 0.02\n", "", 0.02),
        ("[1] 12.5\n", "", 12.5),
        ("[1] 1.5 2.5\n[3] 3.5\n", "read residuals", [1.5, 2.5, 3.5]),
        ("The result is 12\n", "", 12),
        ("Residuals of 3 terms\n1.0, 2.0\n[-3e0]\n", "read residuals", [1, 2, -3]),
        ("r:\n9\nr: 1 2\n3\ntime\n5\n", "after r m 3", [1, 2, 3]),
    ],
)
def test_numbers_are_found_in_ordinary_output(shell, printed, settings, expected):
    assert read(shell, printed, settings) == expected


@pytest.mark.parametrize(
    ("printed", "settings", "doubt"),
    [
        ("", "", "no number"),
        ("2.5\ndone in 3 s\n", "", "use `after TEXT`"),
        ("1,5\n", "", "has 2"),
        ("f = 1,5\n", "after f", "no plain number"),
        ("f = 1,234.5\n", "after f", "no plain number"),
        ("f = failed\n7\n", "after f", "no plain number"),
        ("1.5\n", "after f", "'f' is not in it"),
        ("1,5\n2,5\n", "read residuals", "decimal point"),
        ("1.0\n1.2345-2.3456\n", "read residuals", "run into one another"),
        ("1.0\n-1.#IND00\n2.0\n", "read residuals", "a value is missing"),
        ("1.0 NA 3.0\n4.0\n", "read residuals", "a value is missing"),
        ("[1. 2.\n 3. ... 4.\n 5.]\n", "read residuals", "a value is missing"),
        ("r: failed at step\n7\n", "read residuals after r", "a message follows"),
        ("r: Error: no mesh\n7\n", "read residuals after r", "a message follows"),
        ("1 2\n", "m 3", "2 residuals, not 3"),
        ("1\n", "output result", "wrote no file result"),
        ("1" * 200_000 + "x", "", "no number"),
    ],
    ids=lambda value: value[:20],
)
def test_doubtful_output_is_a_failure_and_never_a_guess(shell, printed, settings, doubt):
    assert doubt in read(shell, printed, settings)


@pytest.mark.parametrize(
    "text",
    [
        "failed to converge after 200 steps", "NA (0 of 5 runs)", "******** at step 7", "-1.#IND00",
        "\nerror 12 in solver", "\n12 errors in solver", "3/4", "1.5 x 10^-7", "1.5+2j", "12:30:01",
        "(0 of 5 runs)", "<0.001", "--- 7", "undefined; x = 3", "0 ERROR: diverged",
        "\n  1.0e+03 *\n\n  1.2345", "1.5 10^-7",
    ],
)  # fmt: skip
def test_a_number_elsewhere_than_after_the_marker_is_no_answer(shell, text):
    assert "no plain number follows" in read(shell, f"cost = {text}\n", 'after "cost ="')


@pytest.mark.parametrize(
    "printed",
    [
        "Error: solver diverged at step 3", "Error: 3", "diverged at t = 0.35", "3 errors found",
        "Segmentation fault in thread 2", "1\n2\nError: no mesh", "-1.#IND00", "3/4",
        "ValueError: 3", "Segmentation fault: 11", "STOP 3", "ierr = 3",
    ],
)  # fmt: skip
def test_a_message_is_no_answer(shell, printed):
    assert "output cannot be read" in read(shell, printed)


@pytest.mark.parametrize("printed", ["1\nNaN\n", "1\n  ********\n", "-Infinity"])
def test_a_program_can_say_undefined_without_failing(shell, printed):
    assert read(shell, printed) == "No call has failed."


def test_each_call_has_a_fresh_folder_with_its_copies(shell, folder):
    Path("mesh").mkdir()
    Path("mesh/size").write_text("7\n")
    Path("mesh/fixed").touch(0o444)
    script(
        f"print(os.getcwd(), file=open({str(folder / 'folders')!r}, 'a'))\n"
        "open('result', 'a').write(open('mesh/size').read()), open('mesh/size', 'w').write('0')"
    )
    shell("program ./sim.py n 1 copy mesh output result read residuals")
    assert [shell.session.evaluate([k]) for k in (1, 2)] == [49, 49]
    folders = set(Path("folders").read_text().splitlines())
    assert len(folders) == 2
    assert not any(map(os.path.exists, folders))


def test_failed_calls_are_counted_and_kept_and_the_run_goes_on(shell, capsys, home):
    script(
        "x = float(input())\nif x > 1.2:\n    print('mesh torn at', x, file=sys.stderr)\n"
        "    sys.exit(3)\nprint((x - 1) ** 2)"
    )
    result = shell.session.run("program ./sim.py n 1; point 1 1.19; simplex target 1e-7")
    assert result.x == pytest.approx([1], abs=1e-3)
    count, listed = shell.session.call("failures")["count"], shell("failures 1")
    assert count >= 1
    assert "exit status 3" in listed
    assert "mesh torn at" in listed
    assert f"{count} call" in capsys.readouterr().err
    (log,) = home.rglob("failures/*.log")
    assert log.read_text().count("mesh torn at") == count


@pytest.mark.parametrize(
    "manner",
    [
        "signal.SIG_DFL",
        pytest.param("signal.SIG_IGN", marks=pytest.mark.portability),
        "lambda *_: print(1) or sys.exit()",
    ],
)
def test_the_time_limit_leaves_no_process(shell, manner):
    parent("time.sleep(600)", f"import signal\nsignal.signal(signal.SIGTERM, {manner})")
    limit = 0.3
    while not Path("left").exists():  # A loaded machine may need longer to start the program.
        shell(f"program ./sim.py n 1 timeout {limit}")
        assert np.isnan(shell.session.value)
        limit *= 4
    assert "time limit" in shell("failures")
    await_the_end_of_all_that_was_left()


@pytest.mark.parametrize("leaves", [False, True])
def test_a_child_that_is_left_behind_neither_delays_nor_outlives_the_call(shell, leaves):
    parent("print(4)", leaves=leaves)
    shell("program ./sim.py n 1")
    assert shell.session.value == 4
    await_the_end_of_all_that_was_left()


@pytest.mark.parametrize(
    ("number", "workers"),
    [
        pytest.param(signal.SIGTERM, 1, marks=needs_sigterm),
        (signal.SIGINT, 1),
        (None, 2),
    ],
)
def test_nothing_outlives_merlin_and_the_cut_call_is_not_recorded(folder, number, workers):
    parent("time.sleep(600)")
    options = ["-c", "program ./sim.py n 1; bfgs", "--journal", "j", "--workers", workers]
    with start_merlin(*options) as run:
        try:
            wait_until(Path("left").exists)
        finally:
            send(run, number) if number else run.kill()
    await_the_end_of_all_that_was_left()
    assert "answer" not in Path("j").read_text()


def test_a_journal_replays_failures_and_notices_an_edited_program(folder, cli_here):
    fails = f"print(file=open({str(folder / 'calls')!r}, 'a')), sys.exit('torn')"
    script(f"print(1) if float(input()) else ({fails})")
    run = ("-c", "program ./sim.py n 1; shortdis; point 1 1; shortdis; failures", "--journal", "j")
    assert "torn" in cli_here(*run).stdout
    assert "torn" in cli_here(*run).stdout
    assert Path("calls").read_text() == "\n"
    script("print(1)")
    assert "different problem" in cli_here(*run).stderr


def test_a_restored_program_runs_only_after_reload(shell, new_shell, folder):
    script(f"open({str(folder / 'ran')!r}, 'w')\n{BOWL}")
    shell("program ./sim.py n 2; point 1 3; save kept")
    Path("ran").unlink(missing_ok=True)
    other = new_shell()
    other("restore kept")
    assert not Path("ran").exists()
    other("reload")
    assert other.session.value == 8


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        ("./absent", "there is no such program"),
        ("./plain", "it is not executable"),
        ('"cat \'"', "cannot be split"),
        ("sim.py output ../result", "inside the call's folder"),
        ("sim.py copy absent", "no such file"),
    ],
)
def test_a_command_that_cannot_run_is_refused_at_once(shell, command, complaint):
    Path("plain").touch()
    script("")
    assert complaint in shell.error(f"program {command} n 1")


@pytest.mark.parametrize("source", ["n 2", "template in.tpl"])
def test_an_integer_reaches_the_program_without_a_point(shell, folder, source):
    (folder / "in.tpl").write_text("{1:3d} {2}\n")
    (folder / "digits.py").write_text("n, a = input().split()\nprint(int(n) + len(a))\n")
    shell(f"program digits.py {source}; tie x2 = x1/2; integer 1; point 1 4")
    for commands in ("workers 2", "reload", "real 1; undo"):
        assert "Value: 7" in shell(f"{commands}; shortdis")
    assert "Value: 24" in shell("point 1 20; shortdis")  # the tie still holds: 10.0
    assert "Value: undefined" in shell("real 1; shortdis")
