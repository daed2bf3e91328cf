"""The examples of real objectives reach what their comments promise."""

import shutil

import pytest


@pytest.mark.skipif(not shutil.which("gfortran"), reason="gfortran is not installed")
def test_thirteen_atoms_form_the_icosahedron(new_shell, examples):
    shell = new_shell(examples / "lennard_jones.f90")
    commands = (examples / "lennard_jones.mer").read_text().rstrip()
    assert shell.session.run(f"{commands} target -44.3").status == "target"  # spares later starts
    shell("auto")
    assert shell.session.value == pytest.approx(-44.326801, abs=5e-7)
    assert shell.session.result.success


def test_the_pendulum_gives_back_the_values_that_made_its_data(new_shell, examples, monkeypatch):
    shell = new_shell()
    monkeypatch.chdir(examples / "external")
    shell((examples / "external" / "pendulum.mer").read_text())
    assert shell.session.x == pytest.approx([1.5, 0.3, 0.8], abs=2e-4)


def test_the_network_learns_its_curve(new_shell, examples):
    assert new_shell(examples / "network.py").session.run("leve target 1e-6").status == "target"


@pytest.mark.parametrize(
    ("page", "point"), [("objectives", [3, 1]), ("global-search", [-2.8066, 3.1313])]
)
def test_the_manuals_examples_run(new_shell, run_page, examples, page, point):
    shell = new_shell()
    run_page(examples.parent / "docs" / f"{page}.md", shell)
    assert shell.session.x == pytest.approx(point, abs=1e-3)
