"""One fit gives one answer: as a formula or a function, and from each of the three front ends."""

import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import merlin
from merlin.fitting.spec import OPTIONS

FORMULA = "y = a*exp(-k*t) + c"
SOURCE = "import numpy as np\ndef decay(t, a, k, c):\n    return a*np.exp(-k*t) + c\n"
START = {"a": 90.0, "k": 0.4, "c": 6.0}


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


@pytest.fixture
def data(folder):
    random, t = np.random.default_rng(0), np.tile(np.linspace(0, 10, 20), 2)
    y = random.poisson(decay(t, 100, 0.35, 8)).astype(float)
    frame = pd.DataFrame({"t": t, "y": y, "err": np.sqrt(y), "g": np.repeat(["p", "q"], 20)})
    frame.to_csv("d.csv", index=False)
    frame.assign(y=np.where(y < 12, "<12", y.astype(str))).to_csv("cut.csv", index=False)
    np.savetxt("v.csv", 9 * 0.5 ** np.abs(np.subtract.outer(range(40), range(40))), delimiter=",")
    Path("model.py").write_text(SOURCE)
    return frame


CASES = [
    {},
    {"sigma": "err", "range": "1:9"},
    {"loss": "poisson", "where": "t < 8"},
    {"loss": "huber", "threshold": 4},
    {"sigma": "s*sqrt(fit())"},
    {"censored": True},
    {"sigma": "err", "sigma_x": 0.1},
    {"data_covariance": "v.csv", "sigma_x": 0.1},
    {"by": "g", "sigma": "err"},
    {"by": "g", "shared": "k", "sigma": "cv*fit()"},
]


def file_for(options):
    return "cut.csv" if "censored" in options else "d.csv"


def parts(fit):
    return [*fit.values()] if isinstance(fit, merlin.Fits) else [fit]


@pytest.mark.parametrize("options", CASES, ids=str)
def test_a_function_gives_what_its_formula_does(data, options):
    one, other = (merlin.fit(m, file_for(options), START, **options) for m in (FORMULA, decay))
    for ours, theirs in zip(parts(one), parts(other), strict=True):
        assert ours.success
        assert theirs.success
        assert theirs.values == pytest.approx(ours.values, rel=1e-4)
        assert theirs.errors == pytest.approx(ours.errors, rel=1e-3)
        curves = (np.ravel(fit.predict([1.5, 12], errors=True)) for fit in (ours, theirs))
        assert next(curves) == pytest.approx(next(curves), rel=1e-3)
        assert theirs.invert(40) == pytest.approx(ours.invert(40), rel=1e-3)


def test_they_are_searched_profiled_and_resampled_alike(data):
    one, other = (merlin.fit(model, data, sigma="err", range=(0, 9)) for model in (FORMULA, decay))
    assert other.values == pytest.approx(one.values, rel=1e-6)
    profiles = (fit.confidence("k")["k"].profile for fit in (one, other))
    assert next(profiles) == pytest.approx(next(profiles), rel=1e-5)
    draws = [fit.bootstrap(10, resample="rows").draws["k"] for fit in (one, other)]
    assert draws[0] == pytest.approx(draws[1], rel=1e-5)


@pytest.mark.parametrize("options", CASES, ids=str)
def test_the_three_front_ends_agree(data, options, cli_here, new_shell):
    name = file_for(options)
    expected = merlin.fit(FORMULA, name, START, **options)
    flags = [f"--{k.replace('_', '-')}" + f"={v}" * (v is not True) for k, v in options.items()]
    done = cli_here("fit", name, FORMULA, "a=90", "k=0.4", "c=6", *flags, "--json")
    assert done.json == json.loads(json.dumps(expected.as_dict()))
    keywords = " ".join(
        f"{k} {shlex.quote(str(1 if v is True else v))}" for k, v in options.items()
    )
    new_shell()(f"data {name} {keywords}; model {FORMULA}; fit; report table t.csv")
    found = pd.read_csv("t.csv")
    for column, field in (("k", "values"), ("k_error", "errors")):
        wanted = [getattr(fit, field)["k"] for fit in parts(expected)]
        assert found[column].tolist() == pytest.approx(wanted, rel=1e-4)


def test_a_python_file_is_a_model_in_each(data, cli_here, new_shell):
    expected = merlin.fit("model.py:decay", "d.csv").values
    assert cli_here("fit", "d.csv", "model.py:decay", "--json").json["values"] == expected
    shell = new_shell()
    shell("data d.csv; model model.py:decay; fit; save s.session")
    assert shell.session.x == pytest.approx([*expected.values()], rel=1e-6)
    assert "did you mean decay" in cli_here("fit", "d.csv", "model.py:decai").stderr

    Path("model.py").write_text(SOURCE + "open('ran', 'w').close()\n")
    later = new_shell()
    later("restore s.session")
    assert not Path("ran").exists()
    assert "converged" in later("reload; fit")
    assert Path("ran").exists()


def test_each_front_end_offers_every_option(cli_here, new_shell):
    import inspect

    flags, panel = cli_here("fit", "--help").stdout, new_shell()("panel data")
    for name, option in OPTIONS.items():
        assert name in inspect.signature(merlin.fit).parameters
        assert f"--{option.flag or name.replace('_', '-')}" in flags
        assert (f" {name} " in panel) or option.part in ("parameters", "run")
