"""Python problem files: what runs is what the files said when they were last loaded."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import merlin

PROBLEM = "{top}\nx0 = [0.0]\ndef objective(x):\n    {inside}\n    return (x[0] - centre()) ** 2\n"


def edit(name, text):
    """As an edit within the same second, which Python's own bytecode cache does not notice."""
    path = Path(name)
    second = path.stat().st_mtime_ns // 10**9 * 10**9
    path.write_text(text)
    os.utime(path, ns=(second, second))


def centre(value):
    return f"def centre(): return {value:2}\n"


@pytest.fixture(autouse=True)
def _modules_are_forgotten(folder, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    yield
    for name in ("helper", "deep", "deep.inner"):
        sys.modules.pop(name, None)


@pytest.mark.parametrize("command", ["reload", "load problem.py"])
@pytest.mark.parametrize("place", ["top", "inside"])
def test_an_edited_helper_is_taken_up(new_shell, command, place):
    Path("helper.py").write_text(centre(2))
    lines = {"top": "", "inside": "", place: "from helper import centre"}
    Path("problem.py").write_text(PROBLEM.format(**lines))
    shell = new_shell("problem.py")
    assert shell.session.run("auto").x == pytest.approx([2])
    edit("helper.py", centre(70))
    assert shell.session.run(f"{command}; auto").x == pytest.approx([70])


def test_workers_take_up_a_module_that_a_helper_imports_during_a_call(new_shell):
    Path("deep").mkdir()
    Path("deep/inner.py").write_text(centre(2))
    Path("helper.py").write_text("def centre():\n import deep.inner\n return deep.inner.centre()\n")
    Path("problem.py").write_text(PROBLEM.format(top="from helper import centre", inside=""))
    shell = new_shell("problem.py")
    assert shell.session.run("workers timeout 600; bfgs").x == pytest.approx([2])
    edit("deep/inner.py", centre(70))
    assert shell.session.run("reload; bfgs").x == pytest.approx([70])


def test_problems_in_two_folders_each_get_their_own_helper(new_shell):
    shell = new_shell()
    for value in (2, 70):
        Path(f"{value}").mkdir()
        Path(f"{value}/helper.py").write_text(centre(value))
        Path(f"{value}/p.py").write_text(PROBLEM.format(top="from helper import centre", inside=""))
    for value in (2, 70, 2):
        assert shell.session.run(f"load {value}/p.py; auto").x == pytest.approx([value])


def test_a_broken_helper_leaves_the_old_problem_whole(new_shell):
    Path("helper.py").write_text(centre(2))
    Path("problem.py").write_text(
        PROBLEM.format(top="import helper", inside="from helper import centre")
    )
    shell = new_shell("problem.py")
    edit("helper.py", "def centre(:\n")
    assert "SyntaxError" in shell.error("reload")
    assert shell.session.run("auto").x == pytest.approx([2])


def test_a_traceback_quotes_the_source_that_ran(new_shell):
    Path("helper.py").write_text("def centre(): return {}['old']\n")
    Path("problem.py").write_text(PROBLEM.format(top="from helper import centre", inside=""))
    shell = new_shell("problem.py")
    for name in ("helper.py", "problem.py"):
        Path(name).write_text("# edited\n" * 9)
    with pytest.raises(merlin.MerlinError) as failure:
        shell("auto")
    assert "{}['old']" in str(failure.value)
    assert "edited" not in str(failure.value)


def test_an_edit_that_is_not_yet_reloaded_earns_one_hint(new_shell, capsys):
    Path("helper.py").write_text(centre(2))
    Path("problem.py").write_text(PROBLEM.format(top="from helper import centre", inside=""))
    shell = new_shell("problem.py")
    edit("helper.py", centre(70))
    shell("shortdis; shortdis; reload; shortdis")
    assert " ".join(capsys.readouterr().err.split()).count("helper.py changed after") == 1


@pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler is installed")
def test_reload_says_that_it_cannot_take_up_a_rebuilt_library(new_shell, capsys):
    def build(value):
        Path("c.c").write_text(f"int centre(void) {{ return {value}; }}")
        subprocess.run(["cc", "-shared", "-fPIC", "c.c", "-o", "libcentre.so"], check=True)

    top = "import ctypes; centre = ctypes.CDLL('./libcentre.so').centre"
    Path("problem.py").write_text(PROBLEM.format(top=top, inside=""))
    build(2)
    shell = new_shell("problem.py")
    shell("reload")
    assert capsys.readouterr().err == ""
    Path("libcentre.so").rename("old")  # Windows lets a loaded library be moved, but not replaced
    build(70)
    shell("reload")
    assert "libcentre.so was rebuilt" in " ".join(capsys.readouterr().err.split())
