"""A clean table is read whole, whatever its labels spell and however long it is."""

import csv
import io
import math
import random
import re
import warnings

import numpy as np
import pytest

import merlin
from merlin.fitting.data.choice import naming_for
from merlin.fitting.data.dataset import Reading
from merlin.fitting.data.reader import read
from merlin.fitting.data.text import tokens

LABELS = ["ctrl", "1", "2", "10", "0.5", "007", "1e3", "2D3", "inf", "-1", "std", "max", "min",
          "Total", "mean", "sum", "count", "Na", "NA", "none", "nan", "null", "-", "?", "K", "A1",
          "5mM", "10min", "<5", "#1", "%", "x", "y", "label", "True", "2024-03-01", "12:30", "é",
          "sample 1", "a, b", "1;2", 'say "a"']  # fmt: skip
SEPARATORS = [",", ";", "\t", "|", " "]


def clean_table(rng, count):
    """The text, and its columns by name. Noise keeps a row from summing up others by chance."""
    separator = rng.choice(SEPARATORS)
    # Between blanks, a quotation cannot be nested, and % begins a comment.
    pool = [label for label in LABELS if separator != " " or label not in ('say "a"', "%")]
    labels = rng.sample(pool, rng.randint(1, 5))
    if "#1" in labels:  # among numbers alone it is a row that was put aside
        labels = ["#1", "#2"]
    each = -(-count // len(labels))
    grouped = rng.random() < 0.7
    columns = {
        "label": [labels[k // each if grouped else k % len(labels)] for k in range(count)],
        "x": [
            k % each + 1.0 if rng.random() < 2 * grouped - 1 else rng.gauss(0, 9)
            for k in range(count)
        ],
    }
    for name in ["y", "Na", "T"][: rng.randint(1, 3)]:
        gaps = rng.choice([0, 0, 0.3])
        columns[name] = [
            math.nan if rng.random() < gaps and k != 1 else rng.gauss(5, 2) for k in range(count)
        ]
    names = rng.sample(list(columns), len(columns))
    missing = rng.choice(["NA", "nan", "-", *[""] * (separator != " ")])
    mark = rng.choice(".,") if separator in ";\t" else "."

    def cell(value):
        if isinstance(value, str):
            return value
        return missing if math.isnan(value) else repr(value).replace(".", mark)

    text = io.StringIO()
    rows = zip(*(map(cell, columns[name]) for name in names), strict=True)
    csv.writer(text, delimiter=separator, lineterminator="\n").writerows([names, *rows])
    return text.getvalue(), columns


def assert_whole(text, columns):
    dataset = read(io.StringIO(text), Reading())
    naming = naming_for(dataset, list(columns))
    assert len(dataset) == len(columns["x"]), text[:600]
    for name in columns.keys() - {"label"}:
        np.testing.assert_equal(naming.column(naming.find(name)).values, columns[name], text[:600])
    found = naming.texts(naming.find("label")).tolist()
    pairs = set(zip(found, columns["label"], strict=True))  # a number may be spelled anew
    assert len(pairs) == len(set(found)) == len(set(columns["label"])), text[:600]
    assert all(a == b or float(a) == float(b.replace("D", "e")) for a, b in pairs), text[:600]


def test_short_tables_give_every_row_back():
    rng = random.Random(21)
    for _ in range(250):
        assert_whole(*clean_table(rng, rng.choice([2, 3, 5, 8, 15, 40])))


@pytest.mark.parametrize("long", [0, math.inf], ids=["Polars", "Python"])
def test_long_tables_give_every_row_back(long, monkeypatch):
    monkeypatch.setattr(tokens, "LONG", long)
    rng = random.Random(22)
    for _ in range(8):
        assert_whole(*clean_table(rng, 700))


FAULTS = ["", "", "# a note", "oops", "7", "{s}{s}", "1{s}2{s}3{s}4{s}5", "x{s}y{s}z", "3{s}NA{s}1",
          "4{s}<0.5{s}2", "5{s}1D3{s}3 # so", "bad{s}6{s}7", " 8 {s} 9{s}1_0", '"9"{s}"1"{s}2',
          "2{s}inf{s}1", "Total{s}1{s}2"]  # fmt: skip


def untidy_table(rng):
    s = rng.choice([*SEPARATORS, "   "])
    lines = [f"{k}{s}{rng.gauss(0, 1):.4f}{s}{rng.choice(['a', '7'])}" for k in range(600)]
    for fault in rng.sample(FAULTS, 4):
        lines.insert(rng.randrange(300, 601), fault.format(s=s))
    text = "\n".join([f"x{s}y{s}z", *lines])
    return text.replace(".", ",") if s == ";" else text


def test_polars_and_python_cut_an_untidy_table_alike(monkeypatch):
    rng = random.Random(23)
    for text in (untidy_table(rng) for _ in range(12)):
        found = []
        for long in 0, math.inf:
            monkeypatch.setattr(tokens, "LONG", long)
            found.append(merlin.describe(io.StringIO(text)).as_dict())
        assert found[0] == found[1]


def fitted(text, model="y = a + b*x", **options):
    with warnings.catch_warnings(record=True, action="always") as heard:
        fit = merlin.fit(model, io.StringIO(text), **options)
    return fit, " ".join(str(one.message) for one in heard)


ROWS = "id,x,y\na,1,3.1\nb,2,4.9\nc,3,7.2\nd,5,10.8\n"
SUBTOTALS = ROWS + "A total,11,26\ne,6,13\nf,7,15.5\nB total,13,28.5\nGrand total,24,54.5\n"


@pytest.mark.parametrize(
    ("text", "rows", "more"),
    [
        (ROWS + "Total,11,26\n", 4, 1),
        (ROWS + "\nMean,2.75,6.5\nSD,1.71,3.32\nMax,5,10.8\n", 4, 3),
        (ROWS + "Razem,11,26\n", 4, 1),
        (SUBTOTALS, 6, 3),
        ("x,y\n1,3\n2,5\n3,7,5\n4,9\n", 3, 1),
        ("x y z\n1 3 0\n2 5 0\n70 141\n4 9 0\n", 3, 1),
        ("# id x y\nctrl 0 1\n1 1 3\n1 2 5\n2 4 9\n", 3, 1),
        ("id,x,y\n#a,0,1\n#a,1,3\nb,1,3\nb,2,5\nb,4,9\n", 3, 2),
        ("1 3 0\n2 5 0\n4 9 0\n\n70 141\n30 61\n", 3, 2),
        (ROWS + "#e,6,13\nf,7,15\n", 5, 1),
        ("1 3 0\n2 5 0\n4 9 0\n" * 7 + "70 141\n30 61\n50 101\n", 21, 3),
    ],
)
def test_a_line_of_numbers_that_is_left_out_can_be_brought_back(text, rows, more):
    fit, heard = fitted(text)
    assert fit.rows == rows
    fit, heard = fitted(text, keep=re.search(r"--keep (\S+)", heard)[1])
    assert (fit.rows, heard) == (rows + more, "")


@pytest.mark.parametrize(
    ("line", "at"), [("Gain,5,5", 1), ("#7,5,5", 1), ("#7,5,5", 2), ("# 7,5,5", 4)]
)
def test_a_setting_or_a_comment_is_a_doubt_only_for_a_fit_that_could_use_it(line, at):
    lines = ["1,2,5", "2,3,7", "3,5,11"]
    text = "\n".join([*lines[: at - 1], line, *lines[at - 1 :]])
    assert fitted(text)[1] == ""
    fit, heard = fitted(text, "c3 = a + b*c2")
    assert fit.rows == 3
    assert f"--keep {at}" in heard
    assert fitted(text, "c3 = a + b*c2", keep=at)[0].rows == 4


@pytest.mark.parametrize("last", ["Total,11,23", "max,6,13", "std,4,9\nstd,6,13"])
def test_a_label_alone_makes_no_total(last):
    fit, heard = fitted(f"{ROWS}{last}\n")
    assert fit.rows == 5 + last.count("\n")
    assert "is kept" in heard
    assert fitted(f"{ROWS}{last}\n", keep="6:")[1] == ""


def test_rows_that_only_happen_to_sum_up_are_kept():
    groups = "".join(
        f"{g},{x},{1 + 2 * x}\n" for g in ("low", "max", "mean", "up") for x in range(5)
    )
    assert fitted("id,x,y\n" + groups)[0].rows == 20
    assert fitted("x,y\n1,2\n2,4\n3,6\n4,8\n10,20\n")[0].rows == 5


@pytest.mark.parametrize("label", ["a:", "T=", '"b', '5" disk', "#ff0000", "---"])
def test_labels_that_look_like_settings_or_quotations(label):
    text = f"id,x,y\n{label},0,1\n1,1,3\n1,2,5\n{label},4,9\n"
    fit, heard = fitted(text)
    assert (fit.rows, heard) == (4, "")


def test_a_last_row_with_a_gap_is_not_lost_below_a_remark():
    with pytest.raises(merlin.MerlinError, match="2 blocks"):
        fitted("x,y,z\n1,3,0\n2,5,0\n3,7,0\n4,9,0\nlamp changed\n1,3,\n")


def test_keep_takes_line_numbers():
    with pytest.raises(merlin.MerlinError, match="keep takes lines"):
        fitted(ROWS, keep="Total")
