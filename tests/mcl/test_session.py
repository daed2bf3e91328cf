"""Programs that read and steer the session."""

import json
import math
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from processes import send, start_merlin, terminals


def numbers(lines):
    return [float(word) for word in lines[-1].split()]


def test_reading_the_point(mcl):
    mcl.shell("godfather 2 tau; lmargin 1 -3; rmargin 2 4; step 1 0.5")
    assert mcl("display dim, terms, value, x, x['TAU'], name") == ["2 2 24.2 -1.2 1 1 x1 tau"]
    assert mcl("display lower, upper[2], fixed, step[1]") == ["-3 -inf 4 0 0 0.5"]
    assert numbers(mcl("display grad, res[2], res")) == pytest.approx([-215.6, -88, 2.2, -4.4, 2.2])
    assert numbers(mcl("fix (1)\ndisplay grad, fixed")) == pytest.approx([0, -88, 1, 0])


def test_errors_follow_the_state_of_a_fit(mcl, folder):
    (folder / "line.csv").write_text("x,y,dy\n0,0,1\n1,1,1\n2,2,1\n")
    program = """
        quietly data ('line.csv'; sigma = 'dy')
        quietly model ('y = a + b*x')
        quietly fit (dof ?= dof)
        quietly covariance (correlation ?= r)
        var both = error
        fix ('a')
        display dof, both, r[1, 2], error['a'], error[2]
    """
    expected = [1, math.sqrt(5 / 6), math.sqrt(1 / 2), -math.sqrt(3 / 5), 0, math.sqrt(1 / 5)]
    assert numbers(mcl(program)) == pytest.approx(expected)


def test_an_undetermined_error_is_nan(mcl):
    assert mcl("quietly function ('(a + b)^2')\nquietly bfgs\ndisplay error") == ["nan nan"]


def test_counters(mcl):
    program = """
        quietly leve (noc = 5)
        reset
        quietly simplex (noc = 7; calls ?= used)
        display tcount, pcount, used, gcount, hcount, jcount
    """
    shown, calls = numbers(mcl(program)), mcl.shell.session.calls
    assert shown == [calls.function, 7, 7, calls.gradient, calls.hessian, calls.jacobian]
    assert calls.function > 7
    assert calls.jacobian > 0


def test_setting_parameters_keeps_every_bit(mcl):
    mcl("x = [1/3, 0.1 + 0.2]\nlower[1] = -pi\nupper = 9\nupper[2] = inf\nfixed = [0, 1]\nstep = 2")
    table = mcl.shell.session.table
    assert table.values.tolist() == [1 / 3, 0.1 + 0.2]
    assert (table.lower.tolist(), table.upper.tolist()) == ([-math.pi, -math.inf], [9, math.inf])
    assert (table.fixed.tolist(), table.steps.tolist()) == ([False, True], [2, 2])


def test_one_array_may_give_all_the_words_of_a_command(mcl):
    assert mcl("point ([1, 5, 2, 6])\ndisplay x") == ["5 6"]


def test_a_variable_hides_a_session_value(mcl):
    assert mcl("var value = 3; x = 4\nx = 5\ndisplay value, x") == ["3 5"]
    assert mcl.shell.session.x.tolist() == [-1.2, 1]


def test_a_program_may_load_the_problem(mcl, new_shell, examples):
    empty = new_shell()
    assert "no problem yet" in empty.error(f"runmcl {mcl.write('display dim')}")
    name = mcl.write(
        f"quietly load ('{examples / 'mcl/terraces.py'}')\nvar a[dim]\ndisplay size(a)"
    )
    assert empty(f"runmcl {name}") == "10\n"


def test_results_of_a_minimizer(mcl):
    program = """
        var f[2]
        quietly simplex (noc = 5*dim; status ?= why; success ?= ok; value ?= f[2]; noc ?= noc)
        display why, ok, f[2] == value, noc, tcount
        quietly graddis (gradient ?= g)
        display g[2] == grad[2]
    """
    assert mcl(program) == ["calls 0 1 10 10", "1"]


def test_a_computed_command_with_a_share_of_a_budget(mcl):
    program = """
        var methods = ['Simplex', 'roll']
        loop k from 1 to 2
          quietly execute methods[k] with (noc = 20*k/3; calls ?= used)
          display used
        end loop
    """
    assert mcl(program) == ["7", "13"]
    assert [result.method for result in mcl.shell.session.results] == ["simplex", "roll"]


def test_seconds_count_from_the_start_of_the_program(mcl):
    began = time.monotonic()
    (waited,) = numbers(mcl("while seconds < 0.05\nend while\ndisplay seconds"))
    assert 0.05 <= waited <= time.monotonic() - began


def test_only_quiet_commands_are_silent(mcl):
    assert mcl("quietly bfgs\nquietly execute 'shortdis'") == []
    assert "bfgs" in mcl("bfgs")[0]


def test_settings_last_as_long_as_the_program(mcl):
    mcl.shell("simplex noc 30 cancel 0")
    program = """
        quietly simplex (noc = 4)
        quietly simplex
        roll (noc = 77; cancel = 0)
        display tcount
        quietly bfgs (noc = 2)
        execute 'bfgs noc 9 cancel 0'
    """
    assert mcl(program) == ["8"]
    assert mcl.shell.session.panel("bfgs")["noc"] == 9
    assert mcl.shell.session.panel("simplex")["noc"] == 30
    assert mcl.shell.session.panel("roll")["noc"] == 77


def test_a_string_is_one_word_and_never_syntax(mcl, folder):
    mcl("title ('a; fix 1 > out.txt # b')")
    assert mcl.shell.session.state.title == "a; fix 1 > out.txt # b"
    assert not mcl.shell.session.table.fixed.any()
    assert not (folder / "out.txt").exists()


def test_execute_runs_raw_lines(mcl, folder):
    mcl.shell("macro .put\npoint $1 $2\nclear")
    mcl("execute '.put', 2, 1/3, '; fix 1'\nexecute 'echo hello > out.txt'")
    assert mcl.shell.session.x[1] == 1 / 3
    assert mcl.shell.session.table.fixed[0]
    assert (folder / "out.txt").read_text() == "hello\n"


def test_output_cannot_overwrite_the_running_program(mcl, folder):
    assert "inputs" in mcl.error("execute 'echo a > plan.mcl'")
    assert (folder / "plan.mcl").read_text().startswith("program")


def test_redirection_and_undo_cover_the_whole_run(mcl, folder):
    assert mcl("quietly bfgs\nx[1] = 3\ndisplay 'done'", "> log.txt") == []
    assert (folder / "log.txt").read_text() == "done\n"
    mcl.shell("undo")
    assert mcl.shell.session.x.tolist() == [-1.2, 1]


@pytest.mark.parametrize("statement", ["quit (3)", "execute 'quit 3'"])
def test_quit_ends_the_session(mcl, statement):
    assert mcl(f"{statement}\ndisplay 'not reached'") == []
    assert mcl.shell.session.exit_status == 3


def test_the_users_exception_is_shown_with_the_line(mcl, new_shell):
    message = new_shell(lambda x: {}["key"], x0=[1]).error(f"runmcl {mcl.write('bfgs')}")
    assert message.startswith("plan.mcl, line 2")
    assert "KeyError: 'key'" in message


def test_get_reads_standard_input(mcl, cli_here):
    name = mcl.write("get a, b\nget 'Method?', c\ndisplay a + b, c\nget d")
    done = cli_here(name, stdin="1, 2D0\n\nbfgs\n")
    assert (done.stdout, done.returncode) == ("3 bfgs\n", 1)
    assert "line 5" in done.stderr
    assert "the input has ended" in done.stderr


def test_get_takes_the_next_line_of_piped_commands(mcl, cli):
    name = mcl.write("get a\ndisplay a")
    done = cli(stdin=f"runmcl {name}; echo one\nstop\necho two\nbgfs\n")
    assert done.stdout == "stop\none\ntwo\n"
    assert "line 4" in done.stderr


def test_ctrl_c_in_a_minimizer_stops_the_program_at_its_lowest_point(mcl, new_shell):
    def two_wells(x):
        if x[0] > 0 and abs(x[0] - 5) < 1:
            raise KeyboardInterrupt
        return min((x[0] + 5) ** 2, 1 + (x[0] - 5) ** 2)

    shell = new_shell(two_wells, x0=[-3])
    name = mcl.write("bfgs\nx[1] = 9\nbfgs (noc = 500)\ndisplay 'not reached'")
    with pytest.raises(KeyboardInterrupt):
        shell(f"runmcl {name}")
    assert "not reached" not in shell.output.getvalue()
    np.testing.assert_allclose(shell.session.x, [-5], atol=1e-4)
    assert shell.session.value == two_wells(shell.session.x)
    assert shell.session.panel("bfgs")["noc"] is None


ENDLESS = "quietly leve\nx = 3\ndisplay 'loop' + 'ing'\nloop\nend loop"


def test_ctrl_c_stops_an_empty_endless_loop_in_batch(mcl, examples):
    problem, name = examples / "rosenbrock.py", mcl.write(ENDLESS)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with start_merlin(problem, "-n", 2, name, "--json", **pipes) as process:
        try:
            assert process.stderr.readline().rstrip() == b"looping"
            send(process, signal.SIGINT)
            output, errors = process.communicate(timeout=120)
        finally:
            process.kill()
    assert process.returncode == 130
    assert b"plan.mcl was interrupted at line" in errors
    assert [p["value"] for p in json.loads(output)["parameters"]] == pytest.approx([1, 1])


def test_get_and_ctrl_c_at_the_prompt(mcl, examples):
    pexpect = terminals()
    name = mcl.write(f"get 'How many?', n\ndisplay 'got', 2*n\n{ENDLESS}")
    arguments = ["-m", "merlin", str(examples / "rosenbrock.py"), "-n", "2"]
    with pexpect.spawn(sys.executable, arguments, encoding="utf-8", timeout=120) as terminal:
        terminal.expect(">")
        terminal.sendline(f"runmcl {name}")
        terminal.expect_exact("How many?")
        terminal.sendline("21")
        terminal.expect("got 42")
        terminal.expect("looping")
        terminal.sendintr()
        terminal.expect("lowest point is kept")
        terminal.expect(">")
        terminal.sendline("quit 7")
        terminal.expect(pexpect.EOF)
    assert terminal.exitstatus == 7


PLUGINS = """
import merlin

@merlin.command(usage="PARAMETER", panel={"by": 1.0}, results=["moved"])
def nudge(session, call):
    '''Move one parameter.'''
    x = session.x
    x[int(call.words[0]) - 1] += call["by"]
    session.x = x
    return {"moved": x}

@merlin.command(name="look-up")
def look_up(session, call):
    '''Give results that were never declared.'''
    return {"Answer": 42, "grid": [[1, 2], [3, None]]}
"""


def test_a_plug_in_needs_no_extra_step(mcl, cli_here, folder, examples):
    (folder / "extras.py").write_text(PLUGINS)
    name = mcl.write("""
        quietly nudge (2; by = 3*dim; moved ?= there)
        quietly look_up (answer ?= a; grid ?= g)
        display there, x[2], a, g[2, 1], g[2, 2]
    """)
    problem = (examples / "rosenbrock.py", "-n", 2)
    assert "no command named nudge" in cli_here("mcl", name).stderr
    assert cli_here("mcl", name, "--plugin", "extras.py").returncode == 0
    for form in (name, "plan.moc"):
        assert cli_here(*problem, form, "--plugin", "extras.py").stdout == "0 6 6 42 3 nan\n"
    assert "load its plug-in" in cli_here(*problem, "plan.moc").stderr


@pytest.mark.parametrize(
    ("statement", "advice"), [("nudge (1; bye = 2)", "by?"), ("nudge (1; move ?= a)", "moved?")]
)
def test_a_plug_ins_keywords_are_checked_by_the_compiler(mcl, cli_here, folder, statement, advice):
    (folder / "extras.py").write_text(PLUGINS)
    assert advice in cli_here("mcl", mcl.write(statement), "--plugin", "extras.py").stderr
