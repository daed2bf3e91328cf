"""Paths, open files and code pages, as they are met on Windows."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from processes import WINDOWS

from merlin.shell.language import syntax


def test_a_full_path_with_blanks_is_typed_as_it_is_and_survives_a_saved_session(new_shell, folder):
    place = folder / "Zoë's runs (2)" / "-new"
    place.mkdir(parents=True)
    (place / "table.csv").write_text("x,y\n1,2\n2,4\n3,6\n")
    new_shell()(
        f'data "{place / "table.csv"}"; model y = a*x; auto; save "{place / "a b.session"}"'
    )
    shell = new_shell()
    shell(f"cd {folder.anchor}\ncd {folder}{os.sep}")
    shell(f'restore "{place.relative_to(folder) / "a b.session"}"')
    assert shell.session.run("point a 0; auto").x == pytest.approx([2])


def test_a_session_from_windows_finds_the_data_that_came_with_it(new_shell, folder):
    Path("data").mkdir()
    Path("data/t.csv").write_text("x,y\n1,2\n2,4\n3,6\n")
    new_shell()("data data/t.csv; model y = a*x; save s")
    here = str(folder / "data" / "t.csv").replace("\\", "\\\\")
    text = Path("s").read_text("utf-8")
    assert here in text
    Path("s").write_text(text.replace(here, r"Q:\\My lab\\data\\t.csv"), "utf-8")
    assert new_shell().session.run("restore s; auto").x == pytest.approx([2])


@pytest.mark.parametrize("path", [r"\\lab\my share\a.csv", r"\lab\a b", r"C:\a b\.c\#1"])
def test_a_path_in_quotes_keeps_its_backslashes(path):
    for typed in (f'"{path}"', syntax.quote(path)):
        assert syntax.parse(f"data {typed}")[0].words == ["data", path]


@pytest.mark.portability
def test_a_file_that_another_program_holds_open_is_replaced_or_left_whole(shell, folder):
    shell("title old; save s; title new")
    with open("s", encoding="utf-8") as held:
        if WINDOWS:
            assert "another program has it open" in shell.error("save s")
        else:
            shell("save s")
        assert '"title": "old"' in held.read()
    assert '"title": "new"' in shell("save s") + Path("s").read_text("utf-8")
    assert [path.name for path in folder.iterdir()] == ["s"]


def test_a_pipe_in_a_code_page_takes_any_letter_and_the_null_device_is_no_keyboard(folder):
    Path("p.py").write_text("x0 = [1.0]\ndef objective(x): print('σ ±'); return 1", "utf-8")
    done = subprocess.run(
        [sys.executable, "-m", "merlin", "p.py", "--json"],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
    )
    assert (done.returncode, done.stderr.strip()) == (0, b"\\u03c3 \xb1")
