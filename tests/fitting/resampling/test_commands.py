"""Resampling and comparing on the command line and in the shell, and the corner plot."""

from pathlib import Path

import numpy as np
import pytest

import merlin

DOCS = Path(__file__).parents[3] / "docs"


def test_the_command_line_on_workers_gives_the_draws_of_python(cli_here, line):
    np.savetxt("d.txt", np.c_[line["x"], line["y"]])
    done = cli_here(
        *("fit", "d.txt", "y = b*x", "y = a + b*x", "--compare", "--sigma", "0.2", "--json"),
        *("--bootstrap", "50", "--posterior", "50", "--confidence", "80%", "--seed", "4"),
        *("--derive", "twice=2*b", "--workers", "2"),
    )
    fit = merlin.fit("y = a + b*x", "d.txt", sigma=0.2, derived={"twice": "2*b"}, seed=4)
    assert done.returncode == 0
    assert done.json["comparison"]["best"] == 2
    for kind in ("bootstrap", "posterior"):
        found = getattr(fit, kind)(50, level=0.8, seed=4)
        assert done.json[kind] == {name: list(ends) for name, ends in found.items()}
        assert done.json[f"{kind}_details"]["reliable"]


def test_a_corner_plot_shows_each_pair_and_marks_doubt(line, folder):
    found = merlin.fit("y = a + b*x", line, derived={"q": "a/b"}).bootstrap(12)
    page = found.plot("corner.svg", names=["q", "b"])
    assert (folder / "corner.svg").stat().st_size
    assert len(page.axes) == 3
    assert "unreliable" in page.get_suptitle()
    dots = page.axes[-1].lines[0].get_xydata()
    assert dots == pytest.approx(np.column_stack([found.draws["q"], found.draws["b"]]))


def test_the_manual(new_shell, run_page):
    shell = new_shell()
    run_page(DOCS / "resampling.md", shell)
    assert shell.session.dispatcher.history
    assert "must end in .png" in shell.error("bootstrap corner draws.txt")
