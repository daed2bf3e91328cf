"""Tables for a paper, and the page of a report from Python and the shell."""

import re

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import merlin

T = np.linspace(0, 5, 12)
NAMES = ["=1+1", r"50% a_b & \input{x}", "*<b>|[x](y)"]
DATA = {
    "g": np.repeat(NAMES, 12),
    "t": np.tile(T, 3),
    "y": 2e-7 * (np.tile(T, 3) + 0.1 * np.random.default_rng(0).normal(size=36)),
}


@pytest.fixture(scope="module")
def fits():
    return merlin.fit("y = k*t", DATA, by="g")


def test_a_workbook_has_all_digits_and_no_formula(fits, folder):
    import openpyxl

    fits.export(table="t.xlsx", curve="c.xlsx", confidence=0.95)
    table = pd.read_excel("t.xlsx", engine="calamine")
    assert table["group"].tolist() == NAMES
    assert table["k"].tolist() == pytest.approx([fit.values["k"] for fit in fits.values()], 1e-14)
    ends = fits.confidence(level=0.95)[NAMES[0]]["k"].profile
    assert table.loc[0, ["k_low", "k_high"]].tolist() == pytest.approx(ends)
    page = openpyxl.load_workbook("t.xlsx").active
    assert (page["A2"].data_type, page["D2"].number_format) == ("s", "0.000E+00")
    assert len(pd.read_excel("c.xlsx", engine="calamine")) > 1000


def test_markdown_is_rounded_as_the_report_and_its_text_stays_text(fits, folder):
    fits.export(table="t.md")
    parsed = MarkdownIt("commonmark").enable("table").parse((folder / "t.md").read_text("utf-8"))
    inline = [token.children for token in parsed if token.type == "inline"]
    assert {part.type for cell in inline for part in cell} == {"text"}
    cells = ["".join(part.content for part in cell) for cell in inline]
    assert cells[:2] + cells[8:] == ["g", "k", "± gives one standard error."]
    assert cells[2:8:2] == NAMES
    assert all(" ± " in cell and cell in str(fits) for cell in cells[3:8:2])


def test_a_plate_fits_a_paper_in_one_run(folder, cli_here):
    noise = np.tile([0.1, -0.1], 6)
    y = np.r_[3 * T / (2 + T) + noise, 0 * T, 0.4 * T / (1 + T / 40) + noise]
    plate = {"g": np.repeat(["good", "inactive", "weak"], 12), "t": DATA["t"], "y": y}
    pd.DataFrame(plate).to_csv("d.csv", index=False)
    tables = ["--table=t.md", "--table=t.tex", "--table=t.csv"]
    options = ["--by=g", "--fix=c=0", "--bound=K=0:", "--confidence=95%"]
    cli_here("fit", "d.csv", "y = a*t/(K + t) + c", *options, *tables)
    head, _, good, inactive, weak, *notes = (folder / "t.md").read_text("utf-8").splitlines()
    assert head == "| g | a | K | c |"
    assert good == "| good | 2.98 [2.57, 3.58] | 1.98 [1.33, 3.01] | 0 (fixed) |"
    assert re.match(r"\| inactive\\\* \|.* undetermined \|", inactive)
    assert re.search(r"\| \d+ \[\d\.\d, inf\] \| 0 ", weak)
    assert notes[1].startswith("Brackets hold 95% intervals.")
    assert notes[3].startswith(r"\* inactive\: not converged")
    latex = (folder / "t.tex").read_text("utf-8")
    assert r"good & $2.98$ [$2.57$, $3.58$] &" in latex
    assert r"$\infty$]" in latex
    assert pd.read_csv("t.csv").loc[0, "K_low"] == pytest.approx(1.33, abs=0.005)


def test_latex_has_no_command_of_the_users(fits, folder):
    fits.export(table="t.tex")
    text = (folder / "t.tex").read_text("utf-8")
    assert r"50\% a\_b \& \textbackslash{}input\{x\}" in text
    assert re.search(r"\$\d\.\d{3}\\times10\^\{-7\} \\pm 0\.\d{3}\\times10\^\{-7\}\$", text)
    assert len({len(re.findall(r"(?<!\\)&", row)) for row in text.splitlines() if "&" in row}) == 1


def test_a_format_that_is_not_written_is_refused(fits, folder):
    with pytest.raises(merlin.MerlinError, match=r"\.csv, \.xlsx, \.md or \.tex"):
        fits.export(table="t.xls")
    assert not (folder / "t.xls").exists()


def test_intervals_reach_the_table_and_the_page_from_everywhere(folder, cli_here, new_shell):
    pd.DataFrame(DATA).to_csv("d.csv", index=False)
    pd.DataFrame(DATA)[:12].to_csv("e.csv", index=False)
    merlin.fit("y = k*t", "d.csv").report("python.html", confidence=0.9)
    new_shell()("data d.csv; model y = k*t; fit; report shell.html table s.csv confidence 90%")
    for name in ("python.html", "shell.html"):
        assert "90% confidence intervals" in (folder / name).read_text("utf-8")
    cli_here("fit", "d.csv", "e.csv", "y = k*t", "--confidence", "90%", "--table", "files.csv")
    cli_here("fit", "d.csv", "y = k*t", "--bootstrap", "20", "--table", "drawn.csv")
    lows = [pd.read_csv(name)["k_low"] for name in ("s.csv", "files.csv", "drawn.csv")]
    assert lows[0][0] == pytest.approx(lows[1][0])
    assert [low.notna().sum() for low in lows] == [1, 2, 1]
