"""What `data`, `model`, `fit` and `report` say, and do not say again."""

import pytest

MODEL = "model counts = a*exp(-t/tau) + b"


@pytest.fixture
def read(new_shell, examples):
    shell = new_shell()
    shell.session.call("data", examples / "fits" / "decay.csv", sigma="err")
    return shell


def test_the_file_is_described_once(read, folder):
    read(f"{MODEL}; fit; fit > saved")
    assert read.output.getvalue().count("40 rows") == 1
    assert "left out" not in read.output.getvalue()  # its first line is a comment
    assert "40 rows used" in (folder / "saved").read_text()
    assert "40 rows used" in read("report")


def test_rows_that_the_model_loses_are_news_and_doubts_are_repeated(new_shell, folder):
    (folder / "d.csv").write_text("x,y\n1,2\n2,4.1\n3,oops\n4,7.9\n5,10\n")
    shell = new_shell()
    shell("data d.csv")
    assert "4 rows used" in shell("model y = a*x")
    assert "oops" in shell("fit")


def test_a_report_does_not_contradict_the_run_before_it(read):
    read(f"{MODEL}; simplex noc 30")
    assert "\nnot converged" in read("report")
    assert "\nconverged" in read("leve; report")
    assert "\nnot converged" in read("point a 5; report")
