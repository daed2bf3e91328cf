"""The commands `integer`, `choice` and `real`."""

from pathlib import Path

import pytest

from merlin.errors import MerlinError
from merlin.shell.terminal.completion import suggestions

SAMPLES = Path(__file__).parent.parent / "storage" / "samples"
FORMULA = "function (n - 6.4)^2 + (d - 11)^2 + (x - n/4)^2 + (metal - 1)^2"
DOMAINS = "integer n; choice d 6 8 10 16 25; choice metal steel brass tin"


@pytest.fixture
def design(shell):
    shell(f"{FORMULA}; {DOMAINS}")
    return shell


def test_a_run_shows_words_and_gives_errors_to_the_real_ones(design):
    assert "brass" in design("auto; shortdis")
    assert design.session.x == pytest.approx([10, 1, 6, 1.5])
    errors = design.session.call("covariance")["errors"]
    assert errors == pytest.approx([float("nan")] * 3 + [1], nan_ok=True)


def test_a_word_is_completed_and_set(design):
    assert [one.text for one in suggestions(design.session, "point metal t")] == ["tin"]
    design("point metal tin; choice metal tin lead")
    assert design.session.table.word(1) == "tin"


@pytest.mark.parametrize(
    ("typed", "complaint"),
    [
        ("point metal bras", "not among the choices.*brass"),
        ("margin n 0.2 0.8", "n would have no allowed value"),
        ("tie n = 2*x", "cannot be tied"),
        ("hessian", "fix d, metal, n first"),
    ],
)
def test_what_cannot_be_is_refused(design, typed, complaint):
    with pytest.raises(MerlinError, match=complaint):
        design.session.run(typed)


def test_real_is_undone(design):
    before = design.session.table.domains
    design("real all")
    assert not any(design.session.table.domains)
    design("undo")
    assert design.session.table.domains == before


@pytest.mark.parametrize(
    ("command", "name"), [("restore", "session-3.session"), ("pick", "records-2.rec")]
)
def test_the_samples_are_read(design, command, name):
    before = design.session.table.domains
    design("real all")
    design.session.call(command, SAMPLES / name)
    assert (design.session.table.domains, design.session.table.word(1)) == (before, "brass")


def test_the_sample_with_equations_is_read(shell):
    shell.session.call("restore", SAMPLES / "session-3-equations.session")
    assert shell.session.run("point x -2 y -5; solve").x == pytest.approx([-3, -4])


def test_only_a_file_with_domains_has_the_new_format(shell, folder):
    shell(f"{FORMULA}; memo a; save b; memo c; {DOMAINS}; memo c; save d; real all; memo c")
    headers = [(folder / name).read_text("utf-8").partition("\n")[0] for name in "abcd"]
    assert [header[-1] for header in headers] == ["1", "2", "2", "3"]
    shell("restore d")
    assert shell.session.table.domains[1].words == ("steel", "brass", "tin")


def test_a_problem_file_states_them(shell, folder):
    text = "x0 = [0, 1]\nintegrality = [1, 0]\ndef objective(x): return sum((x - 2.7)**2)\n"
    (folder / "listed.py").write_text(text + "choices = {'x2': [1, 2.5, 4]}", "utf-8")
    (folder / "other.py").write_text(text + "choices = ['of', 'its own']", "utf-8")
    shell("load listed.py; auto")
    assert shell.session.x.tolist() == [3, 2.5]
    shell("load other.py; auto")
    assert shell.session.x == pytest.approx([3, 2.7])
