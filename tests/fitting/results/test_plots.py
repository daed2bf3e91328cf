"""What the figures and the CSV files of a fit hold. The data are made up."""

import csv

import numpy as np
import pytest
from matplotlib.figure import Figure

import merlin

X = np.linspace(0, 10, 41)
NOISE = 0.01 * np.cos(7.0 * np.arange(41) ** 2)


def drawn(fit, count=1, **options):
    page = Figure()
    axes = page.subplots(count)
    assert fit.plot(ax=axes, **options) is page
    return axes


def line_of(frame, label="fit"):
    (line,) = [line for line in frame.lines if line.get_label() == label]
    return line.get_xydata().T


def legend_of(frame):
    return [text.get_text() for text in frame.get_legend().get_texts()]


def columns_of(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return {name: cells for name, *cells in zip(*csv.reader(file), strict=True)}


@pytest.fixture(scope="module")
def peaks():
    y = 1 + 3 * np.exp(-((X - 3) ** 2)) + 2 * np.exp(-((X - 6) ** 2)) + NOISE
    return merlin.fit(
        "y = c + peak(a, m) + peak(b, n)",
        {"x (keV)": X, "y": y},
        {"c": 1, "a": 3, "m": 3, "b": 2, "n": 6},
        define="peak(h, at) = h*exp(-(x - at)^2)",
    )


def lines_by(names):
    data = {"name": np.repeat(names, 41), "x": np.tile(X, len(names))}
    data["y"] = np.concatenate([k * X + NOISE for k in range(len(names))])
    return merlin.fit("y = a*x", data, by="name")


def test_doses_over_decades_get_a_log_axis_that_shows_the_blank():
    dose = np.r_[0, np.logspace(-9, -4, 9)]
    data = {"dose (M)": dose, "effect (%)": 90 / (1 + dose / 2e-7) + NOISE[:10]}
    fit = merlin.fit("effect = a/(1 + dose/e)", data, {"a": 90, "e": 2e-7})
    frame = drawn(fit)
    assert (frame.get_xscale(), frame.get_yscale()) == ("symlog", "linear")
    assert (frame.get_xlabel(), frame.get_ylabel()) == ("dose (M)", "effect (%)")
    assert frame.get_xlim()[0] <= 0
    assert drawn(fit, logx=False).get_xscale() == "linear"


def test_each_peak_is_drawn_on_the_background(peaks):
    upper, lower = drawn(peaks, 2)
    x, y = line_of(upper, "peak(b, n) + background")
    assert (x[y.argmax()], y.max(), y.min()) == pytest.approx((6, 3, 1), abs=0.02)
    assert lower.containers[0][0].get_ydata() == pytest.approx(peaks.residuals)
    assert len(legend_of(drawn(peaks, components=False))) == 3


def test_a_fast_wave_is_drawn_with_no_false_beat():
    x = np.linspace(0, 10, 600)
    fit = merlin.fit("a*sin(w*x)", (x, np.sin(371 * x)), {"a": 1, "w": 371})
    between = np.random.default_rng(0).uniform(0, 10, 1000)
    assert np.interp(between, *line_of(drawn(fit))) == pytest.approx(
        np.sin(371 * between), abs=0.02
    )


def test_a_pole_does_not_flatten_the_data():
    y = 1 / (X - 4.1) + NOISE
    frame = drawn(merlin.fit("a/(x - b)", (X, y), {"a": 1, "b": 4.1}))
    low, high = frame.get_ylim()
    assert low < y.min() < y.max() < high < low + 2.5 * np.ptp(y)
    assert np.isnan(line_of(frame)[1]).sum() == 1


@pytest.mark.parametrize("pattern", ["{}", "_" + "long name " * 9 + "{}", "{} " + "tail " * 20])
def test_groups_have_distinct_legends_or_a_panel_each(pattern):
    fits = lines_by([pattern.format(k) for k in range(3)])
    assert len(set(legend_of(drawn(fits)))) == 4  # with the band
    assert len({frame.get_title() for frame in drawn(fits, 3)}) == 3


def test_a_group_with_no_fit_keeps_its_panel(folder):
    data = {"t": X, "A1": X + NOISE, "A2": X * np.nan, "A3": 0 * X}
    with pytest.warns(UserWarning, match="A2"):
        fits = merlin.fit("y = a*t^b", data, by="columns")
    titles = [frame.get_title() for frame in drawn(fits, 3)]
    assert titles == ["A1", "A2 (not fitted)", "A3 (not converged)"]


def test_size_and_labels_are_as_given_and_stay_text(peaks, folder):
    page = peaks.plot("fit.svg", size="8x6cm", title=r"$\nonsense$", logy=True)
    assert page.get_size_inches() * 2.54 == pytest.approx([8, 6])
    assert r"<!-- $\nonsense$ -->" in (folder / "fit.svg").read_text()
    drawn(peaks, xlabel=r"$\nonsense$").figure.draw_without_rendering()


@pytest.mark.parametrize(
    ("options", "words"),
    [({"size": "0x9"}, "WIDTHxHEIGHT"), ({"logz": 1}, "no option logz"), ({"ax": 3}, "Axes")],
)
def test_a_wrong_option_is_explained(peaks, options, words):
    with pytest.raises(merlin.MerlinError, match=words):
        peaks.plot(**options)


def test_the_curve_and_the_residuals_are_exported(peaks, folder):
    peaks.export(curve="curve.csv", residuals="rows.csv")
    x, fit, low, high, *terms = np.array([*columns_of("curve.csv").values()], float)
    assert fit == pytest.approx(peaks.predict(x))
    assert fit == pytest.approx(sum(terms))
    assert (high - low) / 2 == pytest.approx(2.028094 * peaks.predict(x, errors=True)[1])  # t, 36
    rows = columns_of("rows.csv")
    assert list(rows) == ["x (keV)", "y", "fit", "residual"]
    assert np.array(rows["residual"], float) == pytest.approx(peaks.residuals)


def test_an_export_names_the_groups_as_text_and_spares_the_data(saved):
    lines_by(["=1+1", "b"]).export(residuals="rows.csv")
    assert columns_of("rows.csv")["group"] == ["'=1+1"] * 41 + ["b"] * 41
    with pytest.raises(merlin.MerlinError, match="one of the data files"):
        merlin.fit("a*x", saved("1 2\n2 4.1\n3 6\n")).export(curve="data.txt")


def doses(levels):
    t, dose = np.tile(np.linspace(0, 5, 12), len(levels)), np.repeat(levels, 12)
    noise = 0.02 * np.random.default_rng(0).normal(size=len(t))
    return {"dose": dose, "t": t, "y": dose * np.exp(-0.5 * t) + noise}


@pytest.mark.parametrize("levels", [[2], [1, 2, 4]])
def test_curves_run_along_the_predictor_that_varies(levels, folder):
    fit = merlin.fit("y = a*dose*exp(-k*t)", doses(levels))
    upper, lower = fit.plot(ax=Figure().subplots(2)).axes
    curves = [line.get_ydata() for line in upper.lines if len(line.get_xdata()) > 100]
    assert lower.get_xlabel() == "t"
    assert [curve[0] for curve in curves] == pytest.approx(levels, rel=0.03)
    assert fit.plot(ax=Figure().subplots(), x="dose").axes[0].get_xlabel() == "dose"
    with pytest.raises(merlin.MerlinError, match="did you mean dose"):
        fit.plot(x="does")


@pytest.mark.parametrize(("levels", "ranges"), [([1, 4], 1), ([1, 1.5, 2, 3, 400], 5)])
def test_panels_share_a_y_axis_unless_their_sizes_differ_greatly(levels, ranges, folder):
    fits = merlin.fit("y = a*exp(-k*t)", doses(levels), by="dose")
    frames = Figure().subplots(len(levels))
    fits.plot(ax=frames, panels=True)
    assert len({frame.get_ylim() for frame in frames}) == ranges


def test_the_line_lies_over_many_points(folder):
    x = np.linspace(0, 1, 1500)
    fit = merlin.fit("y = a*x", (x, x + np.random.default_rng(0).normal(size=1500)))
    lines = fit.plot(ax=Figure().subplots()).axes[0].lines
    assert max(lines, key=lambda line: line.get_zorder()).get_linestyle() == "-"
