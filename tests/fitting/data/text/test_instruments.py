"""Formats that leave x out or compress y. All data are made up."""

import io

import numpy as np
import pytest

import merlin

pytestmark = pytest.mark.filterwarnings("error")


def points(text, model="y = a + b*x", **options):
    """The x and y that were fitted, as a model that is held at y = x shows them."""
    held = {"a": 0, "b": 1}
    y = merlin.fit(model, io.StringIO(text), fixed={"a": 0, "b": 0}, **options).residuals
    x = y - merlin.fit(model, io.StringIO(text), fixed=held, **options).residuals
    return pytest.approx(np.r_[x, y].tolist(), abs=1e-9)


def spectrum(table, count=10, more=""):
    return (
        f"##TITLE=made up\n##JCAMP-DX=4.24\n##YFACTOR=0.5\n##FIRSTX=20\n##LASTX=11\n{more}"
        f"##NPOINTS={count}\n##XYDATA=(X++(Y..Y))\n{table}\n##END=\n"
    )


Y = [10, 12, 14, 16, 16, 16, -3, 0, 150, 150]


@pytest.mark.parametrize(
    "table",
    [
        "20 10 12 14 16 16 $$ a remark\n15 1.6E+01 -3, 0, 150 150",
        "20+10+12+14+16+16\n15+16-3+0+150+150",
        "20A0A2A4A6A6\n15A6c@A50A50",
        "20A0KKK%\n16A6%j9LJ50%\n11A50",
        "20A0KU%T\n15A6cLA50T",
    ],
    ids=["AFFN", "PAC", "SQZ", "DIF", "DIFDUP"],
)
def test_jcamp_in_each_of_its_forms(table):
    assert points(spectrum(table)) == [*range(20, 10, -1), *np.multiply(Y, 0.5)]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (spectrum("20A0KKK%\n16A7%j9LJ50%"), "line 9.*does not repeat"),
        (spectrum("20 10 12 14 16 16"), "5 points, but its header says 10"),
    ],
)
def test_a_damaged_spectrum_is_named(text, words):
    with pytest.warns(UserWarning, match=words):
        points(text)


@pytest.mark.parametrize("table", ["20 J1 J2", "20 A0 {", "20A0s99999999999"])
def test_a_line_that_is_not_jcamp_is_refused(table):
    with pytest.raises(merlin.MerlinError, match="line 8"):
        points(spectrum(table))


def test_spectra_of_one_file_with_decimal_commas():
    text = "##TITLE= both\n##BLOCKS= 2\n" + "".join(
        f"##TITLE= {title}\n##XYPOINTS= (XY..XY)\n400,37, {y},075\n400,74, {y},125\n##END=\n"
        for title, y in (("dark", 9), ("lamp", 109))
    )
    with pytest.raises(merlin.MerlinError, match=r'1 "dark".*2 "lamp".*--block'):
        points(text)
    for decimal in None, "comma":
        assert points(text, block="lamp", decimal=decimal) == [400.37, 400.74, 109.075, 109.125]


def test_peaks_and_pages():
    assert points("##TITLE=ms\n##PEAK TABLE=(XY..XY)\n50,5 51,9\n52,4\n") == [50, 51, 52, 5, 9, 4]
    text = (
        "##TITLE=fid\n##NTUPLES=NMR FID\n##SYMBOL=X,R,I,N\n##VAR_DIM=3,3,3,2\n##FIRST=0,1,4,1\n"
        "##LAST=1,3,6,2\n##FACTOR=0.5,1,10,1\n##PAGE=N=1\n##DATA TABLE=(X++(R..R)), XYDATA\n"
        "0 1 2 3\n"
        "##PAGE=N=2\n##DATA TABLE=(X++(I..I)), XYDATA\n0 4 5 6\n##END NTUPLES=NMR FID\n##END=\n"
    )
    assert points(text, block=2) == [0, 0.5, 1, 40, 50, 60]


def lvm(*segments, names="load\tstrain"):
    count = names.count("\t") + 1
    return (
        "LabVIEW Measurement\t\nSeparator\tTab\nX_Columns\tNo\n***End_of_Header***\t\n"
        + "".join(
            f"\t\nChannels\t{count}\nSamples"
            + "\t2" * count
            + "\nX0"
            + f"\t{start}" * count
            + "\nDelta_X"
            + "\t0,25" * count
            + f"\n***End_of_Header***\nX_Value\t{names}\tComment\n{rows}"
            for start, rows in segments
        )
    )


def test_labview_channels_and_their_time():
    text = lvm(("1", "\t0,125\t3,500\tbegun\n\t0,250\t4,500\n"))
    assert points(text, "strain = a + b*load") == [0.125, 0.25, 3.5, 4.5]
    assert points(text, "strain = a + b*X_Value") == [1, 1.25, 3.5, 4.5]
    with pytest.warns(UserWarning, match="x is the channel load.*X_Value"):
        assert points(text) == [0.125, 0.25, 3.5, 4.5]


def test_labview_segments_are_one_table_only_if_time_goes_on():
    first = "0", "\t1\n\t2\n"
    assert points(lvm(first, ("0,5", "\t3\n\t4\n"), names="v")) == [0, 0.25, 0.5, 0.75, 1, 2, 3, 4]
    with pytest.raises(merlin.MerlinError, match="2 blocks"):
        points(lvm(first, first, names="v"))


COUNTS = [500 + (k * 37) % 23 for k in range(43)]
WRAPPED = "".join(f"{y:7}." + "\n" * (k % 8 == 7) for k, y in enumerate(COUNTS)) + "\n"


@pytest.mark.parametrize("grid", ["10.000 0.500 31.000", "10 31 0.5 a title"])
def test_counts_under_start_step_and_end(grid):
    assert points(f"powder\n{grid}\n{WRAPPED}") == [*np.arange(10, 31.5, 0.5), *COUNTS]


def test_counts_under_other_settings_are_a_doubt_until_settled():
    text = f"_START=10\n_STEPSIZE=0.5\n_COUNTS\n{WRAPPED}"
    with pytest.warns(UserWarning, match="one series.*--block series"):
        points(text)
    with pytest.warns(UserWarning, match=r"line 2.*\(10 \+ 0.5\*\(row\(\) - 1\)\)"):
        assert points(text, block="series") == [*range(1, 44), *COUNTS]
    settled = points(text, "y = a + b*(10 + 0.5*(row() - 1))", block="series")
    assert settled == [*np.arange(10, 31.5, 0.5), *COUNTS]


def test_a_step_in_a_table_of_settings_is_seen():
    settings = "Gain,2\nStart,10\nStep,0.5\nPoints,43\n\n"
    with pytest.warns(UserWarning, match=r"line 3.*\(10 \+ 0.5\*"):
        points(settings + "".join(f"{y}\n" for y in COUNTS))


PEAK = [round(900 * np.exp(-(((k - 20) / 9) ** 2))) + k for k in range(40)]
PAIRS = [value for k, y in enumerate(PEAK) for value in (5000 + k, y)]


def lines_of(values, count, head=lambda k: ""):
    starts = range(0, len(values), count)
    return "".join(head(k) + " ".join(map(str, values[k : k + count])) + "\n" for k in starts)


@pytest.mark.parametrize(
    ("text", "words", "columns"),
    [
        (lines_of(PEAK, 5, lambda k: f"A004 {5000 + k} "), "one series", None),
        (lines_of(PAIRS, 1), "2 quantities in turn", "x,y"),
        (lines_of(PAIRS, 4), "several points", "x,y"),
        (
            "".join(f"{5000 + k},{y},0\n7,8\n" for k, y in enumerate(PEAK)),
            "over 2 lines",
            "x,y,u,v,w",
        ),
    ],
    ids=["x and five y", "x and y in turn", "two points a line", "two lines a row"],
)
def test_values_that_run_along_the_lines_are_a_doubt_until_settled(text, words, columns):
    with pytest.warns(UserWarning, match=words + r".*--block series"):
        points(text)
    assert points(text, block="series", columns=columns) == [*range(5000, 5040), *PEAK]


def test_a_series_must_fill_its_rows():
    with pytest.raises(merlin.MerlinError, match=r"80 values.*rows of 3"):
        points(lines_of(PAIRS, 1), block="series", columns="x,y,z")


def test_replicates_are_not_one_series():
    noise = np.random.default_rng(0).normal(0, 9, (40, 5))
    table = np.c_[5 * np.arange(40), np.array(PEAK)[:, None] + noise]
    assert not merlin.describe(io.StringIO(lines_of(table.ravel(), 6))).as_dict()["blocks"][0][
        "doubts"
    ]


def test_a_table_under_its_own_start_step_and_end_stays_a_table():
    text = "1 1 8\n" + "".join(f"{k} {k * k}\n" for k in range(1, 9))
    assert merlin.describe(io.StringIO(text)).as_dict()["blocks"][0]["rows"] == 8


@pytest.mark.parametrize(
    "text",
    [
        "CH1,CH2,Start,Increment,\nVolt,Volt,-1.0e-03,1.0e-03\n3.0,9,\n5.0,8,\n4.0,7,\n",
        "X,CH1,Start,Increment,\nSequence,Volt,-1.0e-03,1.0e-03\n0,3.0,\n1,5.0,\n2,4.0,\n",
    ],
)
def test_an_oscilloscope_gives_its_time_in_the_header(text):
    for model in "y = a + b*x", "CH1 = a + b*time":
        assert points(text, model) == [-1e-3, 0, 1e-3, 3, 5, 4]


@pytest.mark.parametrize("factor", ["5.0D-01", "0. 5E+00", "\n0.5"])
def test_a_factor_in_other_spellings(factor):
    text = spectrum("20 10 12 14 16 16\n15 16 -3 0 150 150").replace("=0.5", f"={factor}")
    assert points(text) == [*range(20, 10, -1), *np.multiply(Y, 0.5)]
    with pytest.raises(merlin.MerlinError, match="YFACTOR is half"):
        points(text.replace(f"={factor}", "=half"))


@pytest.mark.parametrize(
    ("table", "more", "words"),
    [
        ("15 16 -3 0 150 150\n20 10 12 14 16 16", "", "do not run evenly"),
        ("20 10 12 14 16 16\n15 16 -3 0 150 150", "##FIRSTY=5000\n", "FIRSTY says 5000"),
    ],
)
def test_a_spectrum_is_checked_against_its_header(table, more, words):
    with pytest.warns(UserWarning, match=words):
        points(spectrum(table, more=more))


@pytest.mark.parametrize(
    ("records", "expected"),
    [
        ("FIRSTR=1|LASTR=3|AFACTOR=2|NPOINTS=3|RADATA=(R++(A..A))\n1 4 5 6", [8, 10, 12]),
        ("PEAK TABLE=(XYM..XYM)\n1,4,S 2,5,D\n3,6,T", [4, 5, 6]),
        ("PEAK ASSIGNMENTS=(XYMA)\n(1,4,,<C(1)>)\n(2,5,D,<2>) (3,6,,<3>)", [4, 5, 6]),
        ("FIRSTX=1|LASTX=3|NPOINTS=3|XYDATA=(X++(Y..Y))\n1E1E2E0", [51, 52, 50]),
        ("FIRSTX=1|LASTX=3|NPOINTS=3|XYDATA=(X++(Y..Y))\n1A0JK\n3@", [10, 11, 13]),
    ],
)
def test_the_rarer_tables_of_jcamp(records, expected):
    assert points("##TITLE=t\n##" + records.replace("|", "\n##")) == [1, 2, 3, *expected]


def test_a_list_of_peaks_does_not_take_the_count_and_factor_of_its_spectrum():
    text = spectrum("20A0KU%T\n15A6cLA50T\n##PEAK TABLE=(XY..XY)\n12,75 15,8")
    assert points(text, block=2) == [12, 15, 75, 8]


def test_a_labview_channel_with_a_time_of_its_own_is_a_doubt():
    text = lvm(("1", "\t1\t3\n\t2\t4\n")).replace("X0\t1\t1", "X0\t1\t7").replace("\t", ";")
    assert points(text, "load = a + b*X_Value") == [1, 1.25, 1, 2]
    with pytest.warns(UserWarning, match=r"strain was not sampled.*\(7 \+ 0.25\*"):
        points(text, "strain = a + b*X_Value")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Points: 20 20\n" + lines_of(PEAK, 1), "2 series.*--lines 2:21"),
        (lines_of([v for y in PEAK for v in (y, -y, 2 * y, 0, 0, 0)], 1), "6 quantities"),
    ],
)
def test_several_series_in_one_column_are_a_doubt(text, words):
    with pytest.warns(UserWarning, match=words):
        points(text)
