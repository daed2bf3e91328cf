"""What a column holds and is called, in files, in data frames and along the rows."""

import io

import numpy as np
import pandas
import pytest

import merlin
from merlin.fitting.data.dataset import Reading
from merlin.fitting.data.reader import read

pytestmark = pytest.mark.filterwarnings("error")


def test_transpose_takes_each_row_as_a_column():
    text = "t,1,2,3,4\nv,3,5,7,9\n"
    fit = merlin.fit("v = a + b*t", io.StringIO(text), transpose=True)
    assert dict(fit.values) == pytest.approx({"a": 1, "b": 2})


CENSORED = ["<0.5", "< 0,5", "<=0.5", "≤0.5", "2,5", ">90"]


@pytest.mark.parametrize("as_text", [True, False])
def test_limits_are_kept_beside_the_numbers(as_text):
    text = "t;y\n" + "".join(f"{k};{cell}\n" for k, cell in enumerate(CENSORED))
    data = io.StringIO(text) if as_text else {"t": range(6), "y": CENSORED}
    t, y = read(data, Reading()).columns
    below, above = y.limits()
    np.testing.assert_equal(below, [0.5] * 4 + [np.nan] * 2)
    np.testing.assert_equal(above, [np.nan] * 5 + [90])
    np.testing.assert_equal(y.values, [np.nan] * 4 + [2.5, np.nan])
    assert t.limits() is None


def test_a_column_that_is_mostly_limits_keeps_its_rows():
    text = "t y\n" + "".join(f"{k} <0.5\n" for k in range(9)) + "9 0.7\n"
    y = read(io.StringIO(text), Reading()).columns[1]
    np.testing.assert_equal(y.limits()[0], [0.5] * 9 + [np.nan])


def line(data, model="y = a + b*x", **options):
    data = io.StringIO(data) if isinstance(data, str) else data
    fit = merlin.fit(model, data, {"a": 1, "b": 1}, **options)
    return pytest.approx((fit.values["a"], fit.values["b"], fit.rows), abs=1e-7)


def described(text, **options):
    return merlin.describe(io.StringIO(text), **options).as_dict()["blocks"][0]


@pytest.mark.parametrize(
    ("form", "unit"),
    [("{}nm", "nm"), ("{} V", "V"), ("{} mg/L", "mg/L"), ("${}", "$"), ("({})", "")],
)
def test_a_unit_in_every_cell_is_noted(form, unit):
    text = "".join(f"{form.format(x)},{form.format(1 + 2 * x)}\n" for x in (1, 2.5, 4, 7))
    assert line(text) == (1, 2, 4)
    assert line("x,y\n" + text) == (1, 2, 4)
    assert described(text)["columns"][0]["unit"] == unit


def test_cells_with_different_units_are_text():
    with pytest.raises(merlin.MerlinError, match='only text like "5 mV"'):
        line("x,y\n5 mV,1\n1 V,2\n2 V,3\n")


def test_labels_with_a_unit_name_groups_and_are_not_x():
    text = "".join(f"{dose},{x},{1 + 2 * x}\n" for dose in ("5mM", "10mM") for x in range(4))
    assert line(text) == (1, 2, 8)
    assert list(merlin.fit("y = a + b*x", io.StringIO("c,x,y\n" + text), by="c")) == ["5mM", "10mM"]


@pytest.mark.parametrize(
    ("text", "model"),
    [
        ("t;0,5;1;2;4\nv;2;3;5;9\n", "v = a + b*t"),
        ("1 2 3 5\n3 5 7 11\n", "y = a + b*x"),
        (",1,2,3,5\nv,3,5,7,11\nw,0,0,1,0\n", "v = a + b*x"),
        ("id,p,q,r,s\nt,1,2,3,5\nv,3,5,7,11\n", "v = a + b*t"),
        (
            "A run\n,Pass,1,2,3,4\nWell,t (s),0,30,60,90\nA1,,1,61,121,181\nA2,,0,1,0,1\n",
            "A1 = a + b*t",
        ),
        ("t,0:00:01,0:00:02,0:00:04,0:00:05\nv,3,5,9,11\nw,1,1,1,1\n", "v = a + b*t"),
        ("t,1,2,3,5\nkind,p,q,r,s\nv,3,5,7,11\n", "v = a + b*t"),
        ("t,1,2,3,5\nu,2,3,4,6\nTotal,3,5,7,11\n", "Total = a + b*t"),
    ],
)
def test_transpose_in_other_layouts(text, model):
    assert line(text, model, transpose=True) == (1, 2, 4)


@pytest.mark.parametrize("head", ["Well,0,30,60,90,120,150,180", ",0,30,60,90,120,150,180"])
def test_series_along_the_rows_are_a_doubt(head):
    wells = (",".join([f"A{k}", *(str(k * t * t) for t in range(7))]) for k in range(1, 5))
    text = "\n".join([head, *wells])
    assert "--transpose" in " ".join(described(text)["doubts"])
    assert described(text, transpose=True)["rows"] == 7
    with pytest.raises(merlin.MerlinError, match="--transpose"):
        line(text, "A1 = a + b*t")


FRAME = pandas.DataFrame(
    {
        "date": pandas.to_datetime(["2024-03-01", "2024-03-02", "2024-03-04"]).repeat(4),
        "label": ["Na", "none", "1"] * 4,
        "x": np.arange(12.0) % 4,
        "y": np.sin(np.arange(12.0)),
    }
)


@pytest.mark.parametrize("index", ["x", "date", ["label", "date"]])
@pytest.mark.parametrize(
    "options", [{"by": "date"}, {"by": "label"}, {"where": "date >= '2024-03-02'"}]
)
def test_a_frame_gives_the_result_of_its_file(index, options):
    frame = FRAME.set_index(index)
    found = [
        merlin.fit("y = a + b*x", one, **options) for one in (frame, io.StringIO(frame.to_csv()))
    ]
    values = [
        {k: one[k].values["b"] for k in one} if "by" in options else one.values for one in found
    ]
    assert values[0] == pytest.approx(values[1])


def test_the_index_of_a_series_is_its_x():
    x = np.array([0.5, 1, 3, 4])
    days = pandas.Timestamp("2024-03-01") + pandas.to_timedelta(x - 0.5, "s")
    assert line(pandas.Series(1 + 2 * x, x)) == (1, 2, 4)
    assert line(pandas.Series(1 + 2 * x, days)) == (2, 2, 4)
    assert line(pandas.Series(1 + 2 * x, days.tz_localize("UTC"))) == (2, 2, 4)
    with pytest.warns(UserWarning, match="index of the data is not used"):
        line(pandas.Series(1 + 2 * x, [10, 20, 30, 50]))


def test_series_are_paired_by_their_index():
    frame, sigma = FRAME[["x", "y"]], pandas.Series(np.arange(1.0, 13))
    expected = merlin.fit("y = a + b*x", frame[2:], sigma=sigma[2:].to_numpy()).values
    for data, options in (
        (frame[2:], {"sigma": sigma[::-1]}),
        (frame, {"sigma": sigma, "where": (sigma > 2)[::-1]}),
        ({"x": frame.x[2:], "y": frame.y[:1:-1]}, {"sigma": sigma}),
    ):
        assert merlin.fit("y = a + b*x", data, **options).values == pytest.approx(expected)
    with pytest.raises(merlin.MerlinError, match="index of sigma"):
        merlin.fit("y = a + b*x", frame[2:], sigma=sigma[:10].set_axis(range(50, 60)))


def test_the_total_of_a_frame_is_left_out_with_its_sigma():
    frame = pandas.DataFrame({"x": [1, 2, 4, 7], "y": [3, 5, 9, 17]}, [*"abc", "Total"])
    with pytest.warns(UserWarning, match="row 4: a summary"):
        assert line(frame, sigma=np.ones(4)) == (1, 2, 3)


@pytest.mark.parametrize(
    ("top", "names"),
    [
        ("run9.csv,x,someone,1/2/2020,Model Z\nnm,A", ["nm", "A"]),
        ("#Slit=,100\n#Taken=,01.02.2020 09:00:00", ["x", "y"]),
        ("t,Na", ["t", "Na"]),
    ],
)
def test_a_title_or_a_setting_does_not_name_the_columns(top, names):
    text = f"{top}\n1,3\n2,5\n4,9\n"
    assert [column["name"] for column in described(text)["columns"]] == names
    assert line(text, "c2 = a + b*c1") == (1, 2, 3)


def test_numbered_names_are_parameters_under_a_header_unless_one_is_fitted():
    text = "t,v,e\n1,3,1\n2,5,1\n4,9,1\n"
    fit = merlin.fit("v = c1 + c2*t", io.StringIO(text), sigma="c3")
    assert fit.values == pytest.approx({"c1": 1, "c2": 2})
    assert line(text, "c2 = a + b*t") == (1, 2, 3)


@pytest.mark.parametrize("top", ["x\ty\tz\n3", "3\n3", "\t400\t410", "t-axis\t1\t2\ns\tVolt\tVolt"])
def test_counts_and_numbers_that_head_columns_are_no_rows(top):
    assert line(f"{top}\n1\t3\t0\n2\t5\t7\n4\t9\t1\n") == (1, 2, 3)
