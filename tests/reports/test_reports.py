"""Results as text, as HTML and as data frames, and the page of `merlin fit --report`."""

import base64
import hashlib
import os
import pickle
import shlex
import sys
from html.parser import HTMLParser

import numpy as np
import pytest

import merlin
from merlin.cli import fit as command

DECAY = "counts = a*exp(-t/tau) + c"
HOSTILE = "<img src=x onerror=alert(1)> & $a$"
GROUPS = {
    "g": ["good"] * 4 + [HOSTILE],
    "x": [1, 2, 3, 4, 1],
    "y": [2.1, 3.9, 6.2, 7.8, 1.0],
}


class Page(HTMLParser):
    """The tags and the text, the cells of each row, and the text that is marked as trouble."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.rows, self.trouble, self._open = [], "", [], [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))
        marked = dict(attrs).get("class") == "merlin-warning"
        self._open += [(tag, marked)] * (tag not in ("meta", "img"))
        self.trouble += [""] * marked
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        assert self._open.pop()[0] == tag

    def handle_data(self, data):
        self.text += data
        data = data.replace("⚠\xa0", "")
        if any(marked for _, marked in self._open):
            self.trouble[-1] += data
        if any(tag in ("td", "th") for tag, _ in self._open):
            self.rows[-1][-1] += data


def bowl(x):
    return float(np.sum((x - 2) ** 2))


def test_a_result_says_in_words_where_and_how_it_ended():
    result = merlin.minimize(bowl, [0, 0, 0], bounds=[(0, 1), (0, 5), (0, 5)], fixed=[2])
    first, bounded, free, fixed, counts, verdict = str(result).splitlines()
    assert (first, bounded.split(None, 2)) == ("auto: f = 5", ["x[0]", "1", "on its upper bound"])
    assert (float(free.split()[1]), fixed.split()) == (pytest.approx(2), ["x[2]", "0", "fixed"])
    assert f"{result.nfev} calls of f" in counts
    assert verdict == f"converged ({result.status.meaning}): {result.message}"
    assert Page(result._repr_html_()).trouble == ["x[0]1on its upper bound"]
    assert result.to_frame()["remark"].tolist() == ["on its upper bound", "", "fixed"]
    assert "_table" not in dict(result)


def test_a_large_result_stays_short_and_shows_its_bounds():
    upper = np.r_[np.full(499, 9.0), 1.0]
    result = merlin.minimize(
        bowl, np.zeros(500), jac=lambda x: 2 * (x - 2), bounds=[(0, u) for u in upper], iter=3
    )
    assert len(str(result).splitlines()) < 25
    assert "and 480 more" in str(result)
    assert len(result.to_frame()) == 500


def test_a_search_lists_its_minima():
    found = merlin.minimize(
        lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 10, [1.0], bounds=(-2, 2), method="multistart"
    )
    rows = Page(found._repr_html_()).rows[2:]
    assert [float(row[1]) for row in rows] == pytest.approx([-0.1006174, 0.0993670])
    assert f"{found.nit} starts" in str(found)
    assert f"converged ({found.minima[0].status.meaning})" in repr(found.minima)


def test_failure_and_broken_constraints_stand_out():
    result = merlin.minimize(bowl, [0.0], constraints=["x1 >= 3", "x1 <= 1"])
    broken, verdict = Page(result._repr_html_()).trouble
    assert broken.startswith("a constraint is broken by")
    assert verdict.startswith("not converged (constraints not met)")


def test_a_fit_has_the_table_of_its_text(examples):
    fit = merlin.fit(DECAY, examples / "fits" / "decay.csv", sigma="err")
    page = Page(fit._repr_html_())
    assert (page.rows[1], page.trouble) == (["tau", "2.144", "± 0.079"], [])
    assert "".join(page.text.split()) == "".join(str(fit).split())
    frame = fit.to_frame()
    assert (frame["value"].to_dict(), frame["error"].to_dict()) == (fit.values, fit.errors)


def test_intervals_are_a_dictionary_that_shows_as_a_table():
    intervals = merlin.fit("y = a + b*x", GROUPS).confidence("b", level=0.9)
    assert str(intervals).startswith("90% confidence intervals")
    assert [row[0] for row in Page(intervals._repr_html_()).rows] == ["", "b"]
    assert pickle.loads(pickle.dumps(intervals)) == {"b": intervals["b"]}


def test_undetermined_parameters_stand_out():
    fit = merlin.fit("y = (a + b)*x + c", GROUPS)
    assert [text[0] for text in Page(fit._repr_html_()).trouble[:3]] == ["a", "b", "n"]
    assert fit.to_frame()["error"].isna().tolist() == [True, True, False]


def test_groups_have_a_row_each_and_a_failed_one_is_kept():
    fits = merlin.fit("y = a + b*x", GROUPS, by="g")
    assert Page(fits._repr_html_()).trouble[0] == f"{HOSTILE}not fitted"
    frame = fits.to_frame()
    assert (list(frame.index), list(frame["success"])) == (["good", HOSTILE], [True, False])
    assert (frame["b"].dtype, frame.loc["good", "b"]) == (float, pytest.approx(1.94))
    assert frame.loc[HOSTILE, "remarks"] == fits.failures[HOSTILE]


def test_names_stay_text():
    for report in (
        merlin.fit("y = b*x + a", GROUPS, by="g", shared=["a"]),
        merlin.fit("y = b*x + a", GROUPS, by="g", shared=["a"])[HOSTILE],
        merlin.fit(f"y = a*`{HOSTILE}`", {HOSTILE: [1, 2, 3], "y": [2, 4, 7]}),
        merlin.describe({HOSTILE: [1, 2, 3]}),
    ):
        html = report._repr_html_()
        assert {tag for tag, _ in Page(html).tags} <= {"div", "table", "tr", "td", "th", "span"}
        assert "$a$" not in html
        assert (HOSTILE in Page(html).text) == (HOSTILE in str(report))


def test_a_data_frame_without_pandas_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(merlin.MerlinError, match="pip install pandas"):
        merlin.minimize(bowl, [0]).to_frame()


def test_the_page_is_whole_and_its_command_repeats_the_fit(folder, examples, capfd):
    data = folder / ("it's &lt.csv" if os.name == "nt" else "it's <b>.csv")  # Windows forbids <
    data.write_bytes((examples / "fits" / "decay.csv").read_bytes())
    words = [data.name, DECAY, "--sigma", "err", "--bound", "c=:5", "--confidence"]
    words += ["--title", HOSTILE, "--report", "fit.html"]
    assert command.main(words) == 0
    page = Page((folder / "fit.html").read_text("utf-8"))
    assert "".join(capfd.readouterr().out.split()) in "".join(page.text.replace("⚠", "").split())
    (source,) = [value for _, attrs in page.tags for key, value in attrs.items() if key == "src"]
    assert base64.b64decode(source.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")
    assert not {"script", "link", "a", "b"} & {tag for tag, _ in page.tags}
    assert any("upper bound" in text for text in page.trouble)
    assert hashlib.sha256(data.read_bytes()).hexdigest() in page.text
    assert f"NumPy {np.__version__}" in page.text
    assert page.rows[-41][:3] == ["t", "counts", "sigma"]
    (line,) = [line for line in page.text.splitlines() if line.startswith("merlin fit ")]
    assert shlex.split(line)[2:] == words


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("a.html y=k*x --report a.html", "data files"),
        ("a.html y=k*x --report fit.pdf", "must end in .html"),
        ("a.html y=k*x --report no/fit.html", "no folder"),
        ("a.html b.csv y=k*x --report fit.html", "of its own name"),
    ],
)
def test_a_bad_name_for_the_page_is_refused_before_the_fit(words, complaint, folder):
    (folder / "a.html").write_text("1 2\n2 4\n")
    with pytest.raises(merlin.MerlinError, match=complaint):
        command.main(words.split())
    assert [path.name for path in folder.iterdir()] == ["a.html"]


def test_many_parameters_on_bounds_are_counted_and_do_not_crowd_out_the_others():
    upper = np.r_[np.full(100, 9.0), np.ones(400)]
    result = merlin.minimize(
        bowl, np.zeros(500), jac=lambda x: 2 * (x - 2), bounds=[(0, u) for u in upper]
    )
    assert "x[0] " in str(result)
    assert "480 more, 400 of them on a bound" in str(result)
