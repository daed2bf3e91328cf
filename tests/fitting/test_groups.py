"""Choosing rows, fitting by group, and named parts of a formula. The data are made up."""

import csv
import json

import numpy as np
import pytest

import merlin
from merlin import MerlinError
from merlin.cli import fit as command

LINE = "y = a + b*x"
X = np.arange(1.0, 7)
NOISE = np.array([0.02, -0.03, 0.01, 0.04, -0.05, 0.01])
Y = {"old": 1 + 2 * X + NOISE, "new": 5 + 2.1 * X - NOISE, "5 %": 9 + 1.9 * X + NOISE[::-1]}


def line_of(name):
    return pytest.approx(dict(zip("ba", np.polyfit(X, Y[name], 1), strict=True)))


def rows_of(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def runs(saved):
    rows = [f"{name},{x},{y[k]}\n" for k, x in enumerate(X) for name, y in Y.items()]
    return saved("batch,x,y\n" + "".join(rows), "runs.csv")


@pytest.fixture
def as_json(capfd):
    def run(*words):
        status = command.main([*words, "--json"])
        return json.loads(capfd.readouterr().out) | {"exit": status}

    return run


@pytest.mark.parametrize(
    ("condition", "rows"),
    [
        ("batch == 'old'", 6),
        ("batch = old", 6),
        ('"new" != batch', 12),
        ("batch in ('old', '5 %') and x > 2", 8),
        ("batch not in [old] or x <= 1", 13),
        (["x > 1", "y < 10"], 4),
        ("row() not in (3, 7)", 16),
        ("`row()` in (1, 4.0, 7) or row() > 16", 5),
        (np.arange(18) < 7, 7),
    ],
)
def test_a_condition_chooses_the_rows(runs, condition, rows):
    assert merlin.fit(LINE, runs, where=condition).rows == rows


def test_rows_are_chosen_by_text_on_the_command_line(runs, as_json):
    assert as_json(runs, LINE, "--where", "batch == 'old'")["values"] == line_of("old")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"where": "batch == 'olde'"}, "no row has batch equal to 'olde'.*old"),
        ({"where": "x + 1"}, "compares columns"),
        ({"where": "batch > 'new'"}, "need numbers, or dates"),
        ({"where": [True, False]}, "18 booleans"),
        ({"by": "bach"}, "bach.*batch"),
        ({"by": 3}, "name of a column"),
        ({"shared": ["b"]}, "nothing to share b over"),
        ({"shared": ["b"], "by": "batch", "where": "batch = old"}, "there is one group"),
        ({"define": ["f = g + 1", "g = 2*f"]}, "circle"),
        ({"define": "b(u) = 2*u"}, r"write b\(u\)"),
    ],
)
def test_a_wrong_request_is_explained(runs, options, words):
    with pytest.raises(MerlinError, match=words):
        merlin.fit(LINE, runs, **options)


def test_each_group_has_its_fit_and_a_row_of_the_table(runs, as_json):
    found = as_json(runs, LINE, "--by", "batch", "--table", "all.csv", "--derive", "h=a/b")
    assert (found["success"], found["exit"]) == (True, 0)
    for name, fit, row in zip(Y, found["fits"], rows_of("all.csv"), strict=True):
        a, b, h = fit["values"].values()
        assert (fit["group"], row["group"], {"a": a, "b": b}) == (name, name, line_of(name))
        assert float(row["h"]) == h == pytest.approx(a / b)


def test_a_failed_group_spoils_no_other(runs, as_json):
    with open(runs, "a") as file:
        file.write("short,1,2\nempty,1,\nempty,2,\n")
    found = as_json(runs, LINE, "--by", "batch")
    assert [fit["success"] for fit in found["fits"]] == [True] * 3 + [False] * 2
    assert "1 row cannot determine 2" in found["fits"][3]["error"]
    assert (found["fits"][1]["values"], found["exit"]) == (line_of("new"), 1)


def test_shared_parameters_have_the_values_and_errors_of_one_linear_fit(runs):
    fits = merlin.fit(LINE, runs, by="batch", shared=["b"])
    design = np.column_stack([np.tile(X, 3), np.repeat(np.eye(3), 6, axis=0)])
    values, (chisq,), *_ = np.linalg.lstsq(design, np.concatenate([*Y.values()]))
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * chisq / 14)
    for k, name in enumerate(Y, 1):
        assert fits[name].values == pytest.approx({"a": values[k], "b": values[0]})
        assert fits[name].errors == pytest.approx({"a": errors[k], "b": errors[0]})
        assert fits[name].predict(0.0) == pytest.approx(values[k])
    assert fits.joint.chisq == pytest.approx(chisq) == sum(fit.chisq for fit in fits.values())


@pytest.mark.parametrize(
    ("by", "wells"), [("columns", "A1 A2 B1"), ("A2:B1", "A2 B1"), ("A*", "A1 A2")]
)
def test_each_column_of_a_plate_is_a_group(by, wells):
    names = dict(zip(["A1", "A2", "B1"], Y, strict=True))
    fits = merlin.fit("y = a + b*t", {"t": X} | {k: Y[v] for k, v in names.items()}, by=by)
    assert {k: fit.values for k, fit in fits.items()} == {
        k: line_of(names[k]) for k in wells.split()
    }


def test_each_block_is_a_group(saved):
    blocks = ["".join(f"{x} {v}\n" for x, v in zip(X, y, strict=True)) for y in Y.values()]
    fits = merlin.fit(LINE, saved("\n\n".join(blocks)), by="block")
    assert [fit.values for fit in fits.values()] == list(map(line_of, Y))


def test_workers_give_the_same_fits(runs):
    alone, apart = (merlin.fit(LINE, runs, by="batch", workers=n) for n in (None, 2))
    assert apart.as_dict() == alone.as_dict()


def test_the_shell_fits_groups_and_a_saved_session_keeps_them(runs, new_shell):
    shell = new_shell()
    shell(f"data {runs} by batch where \"batch != 'new'\"")
    shell("define line(u) = a + b*u")
    shell("model y = line(x)")
    assert "2 of 2 groups converged" in shell("fit")
    table = shell.session.table
    assert dict(zip("ab", table.values, strict=False)) == line_of("old")
    assert table.labels[:2] == ("a_old", "b_old")
    report = shell("report").partition("parameters:")[2]
    shell("save s")
    again = new_shell()
    again("restore s")
    assert again("report").partition("parameters:")[2] == report != ""
    assert "line(u) = a + b*u" in again("define")


@pytest.mark.parametrize(
    ("formula", "define"),
    [
        ("y = line(x)", "line(u) = a + b*u"),
        ("y = a + times(x - 1 + 1, b)", {"times(b, x)": "x*b"}),
        ("y = 2*half", ["half = whole/2", "whole = a + b*x"]),
    ],
)
def test_definitions_are_written_out(formula, define):
    assert merlin.fit(formula, (X, Y["old"]), define=define).values == line_of("old")


@pytest.mark.parametrize("by", ["columns", "A1:B2", "A1,A2,B2"])
def test_a_well_with_no_readings_is_a_failed_group(saved, by):
    rows = "".join(f"{x},{y},OVRFLW,,fine\n" for x, y in zip(X, Y["old"], strict=True))
    with pytest.warns(UserWarning, match="is left out"):
        fits = merlin.fit("y = a + b*t", saved("t,A1,A2,B2,remark\n" + rows), by=by)
    assert (list(fits), list(fits.failures), fits.success) == (["A1"], ["A2", "B2"], False)
    assert "OVRFLW" in fits.failures["A2"]


def test_without_a_header_the_labels_are_neither_x_nor_y(saved):
    rows = [f"{k} {x} {v}\n" for k, y in enumerate(Y.values()) for x, v in zip(X, y, strict=True)]
    fits = merlin.fit(LINE, saved("".join(rows)), by="c1")
    assert [fits[k].values for k in range(3)] == list(map(line_of, Y))


def test_serial_numbers_beyond_a_doubles_digits_are_not_pooled(saved):
    rows = "".join(f"2024010112345678{k},{x},{k * x}\n" for k in (1, 2) for x in X)
    with pytest.raises(MerlinError, match="more than 15 digits"):
        merlin.fit(LINE, saved("id,x,y\n" + rows), by="id")


def test_a_tie_across_groups_leaves_each_its_own_names(runs):
    fits = merlin.fit(LINE, runs, by="batch", ties={"a_new": "5*a_old"})
    assert fits["new"].values["a"] == pytest.approx(5 * fits["old"].values["a"])
    assert fits["5 %"].values == line_of("5 %")


def test_the_report_says_which_well_lost_a_row_and_which_is_flat():
    data = {"t": X, "E1": np.where(X == 2, np.nan, Y["old"]), "E2": 0 * X}
    report = str(merlin.fit("y = a*t^b", data, {"a": 1, "b": 1}, by="columns"))
    assert "y is missing (E1)" in report
    assert "E2: y is 0 in every row" in report


def test_ties_and_derived_quantities_follow_a_change_of_groups(runs, new_shell, capsys):
    shell = new_shell()
    for line in f"data {runs}", "model y = a + c*x", "derive h = a/c", "data by batch", "fit":
        shell(line)
    assert "h_old = a_old/c_old" in shell("derive")
    shell("tie a_new = 5*a_old")
    shell("data where \"batch != 'old'\"")
    assert "a_new is dropped" in capsys.readouterr().err
    assert shell.session.table.free.all()
    shell("tie c = 2")
    shell("data by none")
    assert (shell("derive").strip(), shell("tie").strip()) == ("h = a/c", "c = 2")


def test_an_interrupt_keeps_the_groups_that_are_done(runs):
    def model(x, a=1.0, b=1.0):
        if 4 < a < 6:
            raise KeyboardInterrupt
        return a + b * x

    fits = merlin.fit(model, runs, by="batch")
    assert (fits["old"].success, fits["new"].status) == (True, "interrupted")
    assert "before the interrupt" in fits.failures["5 %"]


def test_text_matches_however_its_accents_and_blanks_are_encoded():
    data = {"month": ["Ma\u0308rz\u00a024"] * 4 + ["Mai"] * 2, "x": X, "y": Y["old"]}
    assert merlin.fit(LINE, data, where="month == 'März 24'").rows == 4


def test_an_accent_is_the_same_however_it_is_encoded():
    names = ["caf\u00e9", "cafe\u0301", "caf\u00e9", "tea", "tea", "tea"]
    data = {"drink": names, "x": [1, 2, 3, 1, 2, 3], "y": [2, 4.1, 6, 3, 6.1, 9]}
    fits = merlin.fit("y = a*x", data, by="drink")
    assert {name: fit.rows for name, fit in fits.items()} == {"caf\u00e9": 3, "tea": 3}
    assert merlin.fit("y = a*x", data, where="drink == 'caf\u00e9'").rows == 3
