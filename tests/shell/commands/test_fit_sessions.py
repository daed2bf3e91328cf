"""What a session keeps of a fit, and what it says when it cannot."""

import numpy as np
import pytest

MODEL = "model y = a*exp(-k*t) + c"


@pytest.fixture
def fitting(new_shell, folder):
    t = np.tile(np.arange(8.0), 2)
    y = 10 * np.exp(-0.4 * t) + 2 + 0.1 * np.random.default_rng(0).normal(size=16)
    table = np.c_[t, y, np.repeat([1, 2], 8)]
    np.savetxt("d.csv", table, delimiter=",", header="t,y,g", comments="")
    shell = new_shell()
    shell(f"data d.csv; {MODEL}")
    return shell


def test_a_new_model_names_all_that_it_drops(fitting, capsys):
    fitting("constrain a <= 8; fix c; bound k 0 1; derive h = 1/k")
    capsys.readouterr()
    fitting("model y = b*exp(-k*t)")
    said = capsys.readouterr().err
    assert all(words in said for words in ("a <= 8", "fixing of c", "bounds of k", "derived h"))


def test_restoring_warns_if_the_data_have_changed(fitting, folder, capsys):
    fitting("fit; save s.session; restore s.session")
    assert "changed" not in capsys.readouterr().err
    with (folder / "d.csv").open("a") as file:
        file.write("9,2,1\n")
    fitting("restore s.session")
    assert "d.csv has changed" in capsys.readouterr().err


def test_a_fit_by_group_is_recorded_under_the_method_that_ran(fitting):
    fitting("data by g; fit; constrain a <= 9; fit")
    assert [run.method for run in fitting.session.results] == ["leve", "auto"]


def test_new_keywords_leave_the_released_abbreviations_alone(fitting, folder):
    assert "time since" in fitting("fit; report c c.csv t t.csv; plot x 'time since'")
    assert {path.name for path in folder.glob("?.csv")} == {"c.csv", "d.csv", "t.csv"}
    fitting("data sigma 1 p k")
    assert fitting.session.state.fit.spec.parameters == "k"
