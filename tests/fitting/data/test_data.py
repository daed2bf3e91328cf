"""Data as people save it. Unless a test says otherwise, a file holds y = 1.5 + 2x in five rows."""

import gzip
import io
import warnings
from contextlib import suppress

import numpy as np
import openpyxl
import pandas
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import merlin

X = np.array([0.5, 1.25, 2, 3.5, 4])
Y = 1.5 + 2 * X


def rows(form):
    return "".join(form.format(x=x, y=1.5 + 2 * x, k=k) + "\n" for k, x in enumerate(X))


def line(data, model="y = a + b*x", **options):
    return merlin.fit(model, data, {"a": 1, "b": 1}, **options)


def assert_right(fit, count=5):
    assert (fit.values["a"], fit.values["b"], fit.rows) == pytest.approx((1.5, 2, count), rel=1e-12)


def left_out(fit):
    return {one["reason"]: one["at"] for one in fit.data[0]["left_out"]}


CLEAN = "x,y\n" + rows("{x},{y}")
GERMAN = rows("{x};{y}").replace(".", ",")
FILES = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": "     x      y\n" + rows("{x:6} {y:6}"),
    "no header": rows("{x} {y}"),
    "a mark and no header": rows("{x},{y}\r").encode("utf-8-sig"),
    "UTF-16 with units": ("x (µs)\ty [V]\r\n" + rows("{x}\t{y}\r")).encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "German": f"Prüfung am 7. Mai\n\nX;Y\n{GERMAN};\n".replace("\n", "\r\n").encode("cp1252"),
    "Russian": f"Опыт\nx;y\n{GERMAN}".encode("cp1251"),
    "decimal commas in quotes": "x,y\n" + rows('"{x}";"{y}"').replace(".", ",").replace(";", ","),
    "decimal commas and blanks": GERMAN.replace(";", " "),
    "Fortran": " JOB 7  P = 1.0\n#  x   y\n"
    + rows(" {x:.4E} {y:.4E}").replace("E", "D")
    + " STOP, 5 ROWS\n",
    "text and gaps": "id,x,y,note\n" + rows("s{k},{x},{y},") + 's5,5,,lost\ns6,6,NA,"lost, too"\n',
    "old Mac": CLEAN.replace("\n", "\r"),
    "empty rows": CLEAN.replace("\n", "\n\n,\n"),
    "a declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "a row of units": "x,y\ns,V\n" + rows("{x},{y}"),
    "comments": "% about\nx y\n" + rows("{x} {y} # fine\n! {k}"),
    "pandas": ",x,y\n" + rows("{k},{x},{y}"),
    "R": '"x" "y"\n' + rows('"{k}" {x} {y}'),
    "Markdown": "| x | y |\n|---|--:|\n" + rows("| {x} | {y} |"),
    "a cell of two lines": "x,y,note\n" + rows('{x},{y},"one\n2,3"'),
    "a preamble with numbers": "Points: 5\n\n  p =  30  1.2E+01\n  q =  0.1  3.4E-02\n\n"
    "Data:   y      x\n" + rows("     {y}E0   {x}E0"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", FILES)
def test_a_file_gives_the_clean_result_with_no_warning(kind, saved):
    assert_right(line(saved(FILES[kind])))


@pytest.mark.parametrize(
    "data",
    [
        {"x": list(X), "y": list(Y)},
        (X, Y),
        np.c_[X, Y],
        np.rec.fromarrays([Y, X], names="y,x"),
        pandas.DataFrame({"id": list("abcde"), "Y": Y, "X": X}),
        {"x": np.r_[X, 9], "y": np.ma.masked_greater(np.r_[Y, 50], 40)},
        io.StringIO(CLEAN),
    ],
    ids=lambda data: type(data).__name__,
)
def test_data_in_memory(data):
    assert_right(line(data))


def test_numpy_files(folder):
    np.save("table.npy", np.c_[X, Y])
    np.savez("columns.npz", y=Y, x=X)
    np.save("objects.npy", np.array([{}, {}]))
    assert_right(line("table.npy"))
    assert_right(line("columns.npz"))
    with pytest.raises(merlin.MerlinError, match="Python objects"):
        line("objects.npy")


def test_a_workbook_and_its_sheets(folder):
    book = openpyxl.Workbook()
    book.active.append(["Only words here"])
    for title, y in ("first", Y), ("second", -Y):
        sheet = book.create_sheet(title)
        for row in [["A title"], [], [None, "x", "y"], *zip("abcde", X, y, strict=True)]:
            sheet.append(row)
    book.save("book.xlsx")
    with pytest.warns(UserWarning, match="--sheet"):
        assert_right(line("book.xlsx"))
    assert line("book.xlsx", sheet="Second").values["b"] == pytest.approx(-2)
    with pytest.raises(merlin.MerlinError, match="did you mean second"):
        line("book.xlsx", sheet="secnd")


def test_every_line_is_accounted_for(saved):
    text = "A title\n" + CLEAN + "5,\n# a remark\n6,oops\n7,inf\n8,17.5\n9,19.5\nThe end\n"
    with pytest.warns(UserWarning, match="left out line 1[01]"):
        fit = line(saved(text), exclude=(8, 8))
    assert_right(fit, 6)
    assert fit.data[0]["used"] == "3-7, 13"
    assert left_out(fit) == {
        "above the table": [1],
        "y is missing": [8],
        "comment": [9],
        'y is "oops", not a number': [10],
        "y is infinite": [11],
        "x is in an excluded range": [12],
        "footer": [14],
    }


def test_line_numbers_hold_through_a_long_file(saved):
    lines = ["x,y", *(f"{k}.000000,{1.5 + 2 * k:.9f}" for k in range(50_000))]
    lines[45_000] = "7,"
    fit = line(saved("\n".join(lines)))
    assert fit.values == pytest.approx({"a": 1.5, "b": 2})
    assert (fit.rows, left_out(fit)) == (49_999, {"y is missing": [45_001]})


@pytest.mark.parametrize(
    ("text", "words", "settled"),
    [
        ("x;y\n1,000;3,500\n2,000;5,500\n", "line 2.*--decimal", {"decimal": "comma"}),
        (CLEAN + "\ny,x\n1,2\n3,4\n", "2 blocks.*lines 2-6.*--block", {"lines": "1:7"}),
        ("x,y,y\n" + rows("{x},{y},{k}"), "column 2 or 3.*--columns", {"columns": "x,y,k"}),
        ("x,y\n" + rows("{k},{x},{y}"), "header of 2.*--columns", {"columns": "k,x,y"}),
    ],
)
def test_an_ambiguous_file_is_refused_with_the_option_that_settles_it(text, words, settled, saved):
    with pytest.raises(merlin.MerlinError, match=words):
        line(saved(text))
    assert line(saved(text), **settled).values == pytest.approx({"a": 1.5, "b": 2})


@pytest.mark.parametrize(
    ("text", "words", "settled"),
    [
        (CLEAN + "5,-999\n", "--exclude y=-999:-999", {"exclude": "y=-999:-999"}),
        ("5 2\n" + rows("{x} {y}"), "--lines 2:", {"lines": "2:"}),
        ("# x y\n" + rows("{x} {y}") + "\n# u v\n1 2\n3 4\n", "--block", {"lines": ":6"}),
        ("x;y\n1.000;2.003\n2.000;4.003\n", "thousands.*--decimal", {"decimal": "comma"}),
        ("3,05,1,5\n4,00,2,5\n", "decimal marks.*--separator", {"separator": "comma"}),
    ],
)
def test_a_doubtful_reading_is_named_until_it_is_settled(text, words, settled, saved):
    with pytest.warns(UserWarning, match=words):
        line(saved(text))
    with warnings.catch_warnings(action="error"):
        assert line(saved(text), **settled).success


def test_a_marker_within_the_run_of_the_data_is_a_value():
    x = np.arange(-999.0, 0, 100)
    assert not line((x, 2 * x)).warnings


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "is empty"),
        ("x,y\n", "no rows of numbers"),
        ("x,y\n1,2\n", "1 row cannot determine 2"),
        ("x,y\n" + rows("day {k},{y}"), 'only text like "day 0"'),
        ("x,0.5,1.25,2,3.5\ny,2.5,4,5.5,8.5\n", "a row for each quantity"),
        (gzip.compress(CLEAN.encode(), mtime=0), "compressed"),
        (b"PK\x03\x04 cut short", "not a workbook"),
    ],
)
def test_a_file_that_cannot_be_fitted_says_why(content, words, saved):
    with pytest.raises(merlin.MerlinError, match=words):
        line(saved(content))


def test_a_sigma_of_zero_is_refused_by_its_line(saved):
    with pytest.raises(merlin.MerlinError, match="line 3: dy is 0"):
        line(saved("x,y,dy\n1,2,0.5\n2,4,0\n3,6,0.5\n"), sigma="dy")


def test_a_code_page_is_asked_for_when_a_name_needs_it(saved):
    name = saved(("время,y\n" + rows("{x},{y}")).encode("cp1251"))
    with pytest.raises(merlin.MerlinError, match="--encoding"):
        line(name, "y = a + b*время")
    assert_right(line(name, "y = a + b*время", encoding="cp1251"))


def test_names_of_columns(saved):
    assert_right(line(saved(rows("{k} {y} {x}")), "c2 = a + b*c3"))
    name = saved("Dose rate (Gy/h),Signal\n" + rows("{x},{y}"))
    assert_right(line(name, "signal = a + b*dose_rate"))
    assert_right(line(name, "signal = a + b*`Dose rate (Gy/h)`"))
    assert_right(line({"t": X, "T": Y}, "T = a + b*t"))
    with pytest.raises(merlin.MerlinError, match="did you mean Signal"):
        line(name, "Signl = a + b*dose_rate")


@pytest.mark.parametrize(
    ("options", "used"),
    [
        ({"range": (1.25, 3.5)}, "2-4"),
        ({"range": "2:"}, "3-5"),
        ({"range": ":1.5,3:"}, "1-2, 4-5"),
        ({"range": {"y": (None, 6)}, "exclude": [(1, 1.5)]}, "1, 3"),
    ],
)
def test_ranges(options, used):
    assert line((X, Y), **options).data[0]["used"] == used


CELLS = ["x", "y", "1", "2.5", "1,250", "-999", "1D3", "nan", '"', "#", "é", "---", *",;\t \n\n\n"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(
    max_examples=200,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(st.lists(st.sampled_from(CELLS), min_size=8, max_size=40).map("".join))
def test_any_text_gives_a_fit_or_a_clean_error(text):
    with suppress(merlin.MerlinError):
        assert line(io.StringIO(text)).rows <= text.count("\n") + 1
