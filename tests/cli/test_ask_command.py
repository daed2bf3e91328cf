"""`merlin ask`: a study whose whole state is a table. The data are made up."""

import csv
from pathlib import Path
from shlex import split

import pytest

from merlin.cli import main

STUDY = split("study.csv --maximize yield --bound T=40:141 --choice solvent=water,ethanol")
TABLE = "T,solvent,yield,note\n70.5,water,37,première\n80,ethanol,61.5,\n"
path = Path("study.csv")


@pytest.fixture
def ask(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda *words: (main(["ask", *words]), "".join(capsys.readouterr()))


def rows():
    return list(csv.reader(path.read_text("utf-8").splitlines()))


def test_a_study_from_nothing_finds_the_best_setting(ask):
    for _ in range(5):
        assert ask(*STUDY, "--integer", "T", "--batch", "3")[0] == 0
        filled = [
            f"{t},{s},{90 - (int(t) - 103) ** 2 / 50 - 20 * (s == 'water')}"
            for t, s, _ in rows()[1:]
        ]
        path.write_text("\n".join(["T,solvent,yield", *sorted(filled)]))
    assert len(set(filled)) == 15
    assert "T = 103, solvent = ethanol (measured yield = 90)" in ask(*STUDY, "--batch", "0")[1]


@pytest.mark.parametrize(
    ("separator", "mark", "end", "encoding"),
    [(";", ",", "\r\n", "cp1252"), ("\t", ".", "\r\n", "utf-16"), (",", ".", "\r", "utf-8-sig")],
)
def test_rows_are_appended_in_the_style_of_the_file(ask, separator, mark, end, encoding):
    def styled(text):
        text = text.translate({44: separator, 46: mark, 10: end})
        return f"My study{end}{text}".encode(encoding)

    path.write_text(TABLE, "utf-8")
    plain, after = ask(*STUDY, "--batch", "3"), path.read_text("utf-8")
    assert after.startswith(TABLE)
    assert "." in after.removeprefix(TABLE)
    path.write_bytes(styled(TABLE.rstrip()))
    assert ask(*STUDY, "--batch", "3") == plain
    assert path.read_bytes() == styled(after)


def test_waiting_and_failed_rows_are_not_repeated_and_words_stay_text(ask):
    path.write_text("d,sign,y\n6,+ve,failed\n8,+VE,\n")
    words = split("study.csv --minimize y --choice d=6,8 --choice sign=+ve,=1+1 --batch 3")
    assert "No more untried" in ask(*words)[1]
    assert sorted(rows()[3:]) == [["6", "'=1+1", ""], ["8", "'=1+1", ""]]
    assert "wait for a result: 3" in ask(*words)[1]
    assert len(rows()) == 5


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("37", "high", "line 2: yield must be a number, empty, or the word failed"),
        ("80,", ",", "line 3: T must be a number"),
        ("water", "oil", "line 2: solvent must be one of water, ethanol"),
        ("yield", "yeild", "line 1: no column is named yield"),
        ("note", "T", "more than one column is named T"),
        ("61.5,", "61,5,x", "line 3: there are more cells than names"),
        ("première", '"open', "line 3"),
        ("T,s", "PK\x03\x04", "save it as CSV"),
    ],
)
def test_a_doubt_is_named_and_the_table_is_left_alone(ask, old, new, message):
    path.write_text(text := TABLE.replace(old, new), "utf-8")
    status, output = ask(*STUDY)
    assert status == 1
    assert message in " ".join(output.split())
    assert path.read_text("utf-8") == text


def test_a_command_file_named_ask_still_runs(ask):
    Path("ask").write_text("function (x - 4321)^2\nauto\n")
    assert "4321" in ask()[1]
    assert ask(*STUDY)[0] == 0
    assert len(rows()) == 2


def test_a_word_that_begins_with_a_wide_equals_sign_stays_text(ask):
    words = split("study.csv --minimize y --choice w=＝1+1,plain --batch 2")
    ask(*words)
    assert sorted(rows()[1:]) == [["'＝1+1", ""], ["plain", ""]]
    assert "wait for a result: 2" in ask(*words)[1]
