"""The files that a session reads: never erased, found after a move, and parsed only once."""

import os
from pathlib import Path

import pytest

from merlin.shell.storage import records

DATA = "x,y\n1,2\n2,4\n3,6\n"


@pytest.mark.parametrize("command", ["delete d.csv", "delete e.csv", "shortdis > d.csv"])
def test_the_data_are_never_erased(shell, command):
    for name in ("d.csv", "e.csv"):
        Path(name).write_text(DATA)
    shell("data d.csv e.csv")
    assert "one of this session's inputs" in shell.error(command)
    assert Path("d.csv").read_text() == Path("e.csv").read_text() == DATA


def test_a_module_of_the_problem_is_never_erased(new_shell):
    Path("kept_helper.py").write_text("def objective(x): return x @ x\n")
    Path("p.py").write_text("from kept_helper import objective\n")
    assert "inputs" in new_shell("p.py", n=1).error("delete kept_helper.py")


@pytest.mark.parametrize("data", ["d.csv", "raw/d.csv"])
def test_a_saved_fit_finds_its_data_after_their_folder_has_moved(new_shell, capsys, data):
    Path("old/raw").mkdir(parents=True)
    Path("old", data).write_text(DATA)
    new_shell()(f"data old/{data}; model a*x; save old/fit.session")
    Path("old").rename("new")
    assert new_shell().session.run("restore new/fit.session; leve").x == pytest.approx([2])
    assert "is used in its place" in " ".join(capsys.readouterr().err.split())


def test_picking_record_after_record_parses_the_file_once_and_sees_an_edit(shell, monkeypatch):
    shell("point 1 1; memo r; point 1 2; memo r; point 1 3; memo r")
    parsed, parse = [], records.parse
    monkeypatch.setattr(records, "parse", lambda *given: parsed.append(1) or parse(*given))
    shell("pick r next; pick r next; pick r next")
    assert (shell.session.x[0], len(parsed)) == (3, 1)
    status = Path("r").stat()
    Path("r").write_text(Path("r").read_text().replace("\n1 3.0", "\n1 7.0"))
    os.utime("r", ns=(status.st_atime_ns, status.st_mtime_ns))
    shell("pick r 3")
    assert shell.session.x[0] == 7


@pytest.mark.parametrize(
    "command", ["valdis > ../j", "hideout ../j", "delete ../j", "report table ../j"]
)
def test_the_open_journal_is_never_written_over(new_shell, folder, examples, command):
    (folder / "inner").mkdir()
    shell = new_shell()
    shell(f"data '{examples / 'fits/decay.csv'}'; model counts = a + b*t; journal j; fit; cd inner")
    shell.error(command)
    shell("journal off")
    assert (folder / "j").read_text().startswith("MERLIN journal")


def test_a_table_cannot_take_the_name_of_a_fits_journal(cli_here, examples):
    fit = "fit", examples / "fits/decay.csv", "counts = a + b*t"
    assert "choose another name" in cli_here(*fit, "--journal", "j", "--table", "j").stderr


@pytest.mark.parametrize("comment", ["# Decoding a signal", "# coding: cp1252"])
def test_a_problem_file_in_a_code_page_is_read_whatever_its_comment(new_shell, folder, comment):
    text = f"{comment}\nnames = ['µ']\ndef objective(x): return x[0]\n"
    (folder / "p.py").write_bytes(text.encode("cp1252"))
    assert new_shell("p.py").session.names == ("µ",)
