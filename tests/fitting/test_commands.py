"""`merlin fit`, the shell's fitting commands, the pictures, and docs/fitting.md."""

import csv
import json
import re
import runpy
import shlex
import shutil
import sys
from pathlib import Path

import pytest
from processes import terminals

import merlin
from merlin.cli import fit as command

DECAY = "counts = a*exp(-t/tau) + c"
LINE = "x,y\n1,2.1\n2,3.9\n3,6.2\n4,7.8\n"
HERE = Path(__file__).parent
TOPICS = "fitting", "groups", "plots", "error-models", "distributions"
PAGES = [HERE.parents[1] / "docs" / f"{name}.md" for name in TOPICS]


@pytest.fixture(autouse=True)
def _example(folder, examples):
    shutil.copy(examples / "fits" / "decay.csv", folder)


def test_one_line_gives_a_report_and_a_plot(cli, folder):
    given = "a=100", "tau=2", "--sigma", "err", "--plot", "fit.png"
    done = cli("fit", "decay.csv", DECAY, *given, env={"PYTHONUTF8": "1"})
    assert (done.returncode, done.stderr) == (0, "")
    for words in "40 rows used", "2.144 ± 0.079", "37 degrees of freedom", "AIC", "given sigma":
        assert words in done.stdout
    assert (folder / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_json_from_standard_input_keeps_its_format(cli_here):
    found = cli_here(
        "fit", "-", "y = a + b*x", "--json", "--confidence", stdin=LINE.encode("utf-16")
    ).json
    sample = json.loads((HERE / "samples" / "fit-1.json").read_text())
    assert found.keys() >= sample.keys()
    assert found["data"] == sample["data"]
    assert found["values"] == pytest.approx({"a": 0.15, "b": 1.94})
    for key in "format", "success", "errors", "chisq", "dof", "rows", "aic", "scaled":
        assert found[key] == pytest.approx(sample[key])
    assert found["intervals"]["b"]["profile"] == pytest.approx(sample["intervals"]["b"]["profile"])


def test_exit_status(cli_here, saved):
    singular = cli_here("fit", saved(LINE), "y = (a + b)*x", "--json")
    assert (singular.returncode, singular.json["errors"]) == (1, {"a": None, "b": None})
    missing = cli_here("fit", "none.csv", "y = a*x", "--json")
    assert (missing.returncode, missing.json["success"]) == (1, False)
    assert "none.csv" in missing.stderr
    assert cli_here("fit", "decay.csv").returncode == 2


def test_options_reach_the_fit(capfd):
    options = "--fix c=8 --bound tau=:2 --range -1:5 --derive h=a/2 --sigma sqrt(counts) --json"
    assert command.main(["decay.csv", DECAY, *options.split()]) == 0
    found = json.loads(capfd.readouterr().out)
    same = merlin.fit(
        DECAY,
        "decay.csv",
        fixed={"c": 8},
        bounds={"tau": (None, 2)},
        range=(-1, 5),
        derived={"h": "a/2"},
        sigma="sqrt(counts)",
    )
    assert found == same.as_dict()
    assert found["rows"] == 21


def test_many_files_make_one_table_whose_text_stays_text(saved, folder):
    names = [
        saved(LINE, "=1+1.csv"),
        saved("", "empty.csv"),
        saved("1 -2\n2 -4\n3 -6\n", "down.csv"),
    ]
    assert command.main([*names, "y = a + b*x", "--table", "all.csv"]) == 1
    first, empty, last = csv.DictReader((folder / "all.csv").read_text().splitlines())
    assert (first["file"], float(first["b"])) == ("'=1+1.csv", pytest.approx(1.94))
    assert (empty["status"], empty["remarks"]) == ("error", "empty.csv is empty")
    assert float(last["b"]) == pytest.approx(-2)


def test_the_table_names_rows_that_looked_like_data(saved, folder):
    command.main([saved(LINE + "5,1O.1\n"), "y = a + b*x", "--table", "all.csv"])
    assert "1O.1" in next(csv.DictReader((folder / "all.csv").read_text().splitlines()))["remarks"]


@pytest.mark.parametrize(
    ("option", "words"),
    [("--table=decay.csv", "data files"), ("--plot=fit.doc", "png"), ("--plot=no/a.png", "folder")],
)
def test_a_bad_output_is_refused_and_the_data_are_kept(option, words, folder):
    before = (folder / "decay.csv").read_bytes()
    with pytest.raises(merlin.MerlinError, match=f"(?i){words}"):
        command.main(["decay.csv", DECAY, option])
    assert (folder / "decay.csv").read_bytes() == before


def test_the_prompt_opens_on_the_fit():
    words = [
        "-m",
        "merlin",
        "fit",
        "decay.csv",
        DECAY,
        "--sigma",
        "err",
        "--derive",
        "h=2*tau",
        "-i",
    ]
    child = terminals().spawn(sys.executable, words, encoding="utf-8", timeout=60)
    child.expect("converged")
    child.sendline("covariance h; quit 3")
    child.expect("4.29 ± 0.16")
    child.expect(terminals().EOF)
    assert child.wait() == 3


def test_every_command_applies_to_a_fit_and_it_survives_saving(new_shell):
    shell = new_shell()
    shell(f"data decay.csv sigma err; model {DECAY}; point c 5; fix c; rmargin tau 2.2; tolmin")
    same = merlin.fit(DECAY, "decay.csv", sigma="err", fixed={"c": 5}, bounds={"tau": (0, 2.2)})
    assert shell.session.x == pytest.approx(list(same.values.values()))
    report = shell("derive h = a/2; data range 0:5; fit; save fit.session; report")
    assert "21 rows used" in report
    assert new_shell()("restore fit.session; report").endswith(report[report.rindex("left out") :])


def test_the_shell_says_what_is_missing(new_shell):
    shell = new_shell()
    assert "`data FILE`" in shell.error("model y = a*x")
    assert "`model FORMULA`" in shell.error("data decay.csv; fit")


def test_pictures_hold_data_fit_band_and_residuals(folder, capsys):
    data = {"cost in $ and $": [1, 2, 3, 4], "y": [2.1, 3.9, 6.2, 7.8]}
    fit = merlin.fit("y = a + b*`cost in $ and $`", data)
    for path in None, "fit.svg", "fit.pdf":
        fit.plot(path)
    for picture in capsys.readouterr().out, (folder / "fit.svg").read_text():
        for words in "data", "fit", "95% confidence band", "residual", "cost in $ and $":
            assert words in picture
    assert (folder / "fit.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_manuals_examples_run(page, new_shell, run_page):
    run_page(page, new_shell())
    blocks = re.findall(r"^```sh\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)
    lines = "".join(blocks).replace("\\\n", " ").splitlines()
    assert {command.main(shlex.split(line)[2:]) for line in lines} == {0}
    assert runpy.run_path("script.py")["fit"].success


def test_a_report_gives_the_scatter_in_the_units_of_y_only_where_it_is_in_them():
    fit = merlin.fit(DECAY, "decay.csv")
    scatter = (sum(fit.residuals**2) / 37) ** 0.5
    assert f"residual standard deviation {scatter:.4g}," in str(fit)
    for options in {"sigma": "err"}, {"weights": "modulus"}, {"loss": "huber"}:
        assert "residual standard" not in str(merlin.fit(DECAY, "decay.csv", **options))


def test_a_report_describes_rows_once_unless_the_responses_differ_in_them():
    model = "dA/dt = -k*A; dB/dt = k*A - B"
    data = {"t": [0, 1, 2, 3], "A": [8, 4, 2.1, 1], "B": [0, 2.4, 2.1, 1.4]}
    assert str(merlin.fit(model, data)).count("rows used") == 1
    data["B"][1] = float("nan")
    assert str(merlin.fit(model, data)).count("rows used") == 2
