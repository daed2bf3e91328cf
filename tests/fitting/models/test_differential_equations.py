"""Differential equations, against closed forms. All the data are made up."""

import pickle
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, special

import merlin
from merlin.cli import fit as command

T = np.linspace(0.5, 12, 24)


def noisy(values, size=0.01, seed=0):
    return values + size * np.random.default_rng(seed).normal(size=np.shape(values))


def same_fit(one, other):
    assert one.success
    assert other.success
    assert one.values == pytest.approx(other.values, rel=2e-5)
    errors = [{name: error or 0 for name, error in fit.errors.items()} for fit in (one, other)]
    assert errors[0] == pytest.approx(errors[1], rel=1e-3)


def decay():
    return {"t": T, "A": noisy(3 * np.exp(-0.3 * T))}


@pytest.mark.parametrize(
    ("system", "formula", "truth"),
    [
        ("dy/dt = r*y*(1 - y/K)", "K/(1 + (K/y_0 - 1)*exp(-r*t))", {"r": 0.9, "K": 5, "y_0": 0.2}),
        ("dy/dt = a*y + b", "(y_0 + b/a)*exp(a*t) - b/a", {"a": -0.4, "b": -1, "y_0": -0.5}),
        ("dy/dt = -k*y^n; y(0) = 2", "(2^(1-n) + (n-1)*k*t)^(1/(1-n))", {"k": 0.3, "n": 1.7}),
        ("dy/dt = -k*sqrt(y)", "max(sqrt(y_0) - k*t/2, 0)^2", {"k": 0.5, "y_0": 4}),
        (
            "dy/dt = a*step(t - lag) - k*y; y(0) = 0",
            "a/k*(1 - exp(-k*max(t - lag, 0)))",
            {"a": 2, "k": 0.5, "lag": 3.2},
        ),
        (
            "dy/dt = a*(abs(t - 4.1) < 1e-6)/2e-6 - k*y; y(0) = 0",
            "a*exp(-k*(t - 4.1))*(t > 4.1)",
            {"a": 2, "k": 0.5},
        ),
        (
            "dy/dt = a*gaussian(t, 4.2, 1e-4) - k*y; y(0) = 0",
            "a*exp(-k*(t - 4.2))*(t > 4.2)",
            {"a": 2, "k": 0.5},
        ),
        (
            "dy/dt = a*(mod(t, 5.2) < 1e-3)*1e3; y(0) = c",
            "c + a*(1 + floor(t/5.2))",
            {"a": 2, "c": 0.5},
        ),
        ("dy/dt = -a*j1(w*t); y(0) = a/w", "a/w*j0(w*t)", {"a": 1, "w": 0.7}),
        (
            "v = k*x; dx/dt = -v; dz/dt = v; x(0) = 1 - z(0); z(0) = 0.2; y = s*z + c",
            "s*(1 - 0.8*exp(-k*t)) + c",
            {"k": 0.4, "s": 300, "c": -20},
        ),
        (
            "solve v*(K + y) = V*y for v; dy/dt = -v; y(0) = 9",
            "K*lambertw(9/K*exp((9 - V*t)/K))",
            {"V": 1.5, "K": 3},
        ),
    ],
)
def test_values_and_errors_are_those_of_the_closed_form(system, formula, truth):
    exact = merlin.fit(formula, {"t": T, "y": T}, fixed=truth).predict(T)
    data = {"t": T, "y": noisy(exact)}
    start = truth if "solve" in system else None  # which is slow to integrate
    fit, closed = merlin.fit(system, data, start), merlin.fit(formula, data, truth)
    same_fit(fit, closed)
    between = np.array([0.7, 4.9, 13])
    assert np.array(fit.predict(between, errors=True)) == pytest.approx(
        np.array(closed.predict(between, errors=True)), rel=2e-3, abs=1e-7
    )


def test_a_rate_may_jump_at_a_value_of_a_state():
    formula = "y = 6 - a*t if t < 3/a else 3*exp(-k*(t - 3/a))"
    data = {"t": T, "y": noisy(np.where(T < 3.75, 6 - 0.8 * T, 3 * np.exp(-0.6 * (T - 3.75))))}
    fit = merlin.fit("dy/dt = -a if y > 3 else -k*y; y(0) = 6", data)
    assert fit.values == pytest.approx(merlin.fit(formula, data, {"a": 0.8}).values, rel=1e-4)


@pytest.mark.parametrize(("size", "time"), [(1e-15, 1e-9), (1e12, 1e7)])
def test_units_do_not_matter(size, time):
    model, y = "dA/dt = s - k*A^2; A(0) = 0", noisy(2 * np.tanh(0.3 * T))
    usual = merlin.fit(model, {"t": T, "A": y}, {"s": 0.6, "k": 0.15}).values
    fit = merlin.fit(model, {"t": T * time, "A": y * size})
    expected = {"s": usual["s"] * size / time, "k": usual["k"] / size / time}
    assert fit.success
    assert fit.values == pytest.approx(expected, rel=1e-5, abs=0)


def test_a_stiff_system_with_states_of_very_different_sizes():
    def rates(c, _):
        back, joined = 1e4 * c[1] * c[2], 3e7 * c[1] ** 2
        return [back - 0.04 * c[0], 0.04 * c[0] - back - joined, joined]

    t = np.geomspace(1e-4, 1e4, 20)
    path = integrate.odeint(rates, [1, 0, 0], np.r_[0, t], rtol=1e-11, atol=1e-18)[1:]
    model = """dA/dt = k3*B*C - k1*A;  dC/dt = k2*B^2
               dB/dt = k1*A - k3*B*C
                       - k2*B^2        # a statement may go on
               A(0) = 1; B(0) = 0; C(0) = 0"""
    fit = merlin.fit(model, {"t": t, "A": path[:, 0], "B": path[:, 1]}, sigma=["1e-2", "1e-7"])
    assert fit.success
    assert fit.values == pytest.approx({"k1": 0.04, "k2": 3e7, "k3": 1e4}, rel=1e-5)


@pytest.mark.parametrize("seen", ["xv", "x"])
def test_an_oscillator_needs_no_starts(seen):
    t = np.linspace(0, 40, 150)
    path = integrate.odeint(lambda s, _: [s[1], 0.7 * (1 - s[0] ** 2) * s[1] - 3 * s[0]], [2, 0], t)
    data = {"t": t} | dict(zip(seen, noisy(path.T, 0.05), strict=False))
    fit = merlin.fit("dx/dt = v; dv/dt = m*(1 - x^2)*v - k*x; x(0) = 2; v(0) = 0", data)
    assert fit.values == pytest.approx({"m": 0.7, "k": 3}, rel=0.05)


def test_conditions_make_experiments_in_any_order_of_rows():
    rows = np.random.default_rng(0).permutation(48)
    t, first = np.tile(T, 2)[rows], np.repeat([1.0, 3.0], 24)[rows]
    data = {"t": t, "A0": first, "A": noisy(first / (1 + 0.4 * first * t))}
    fit = merlin.fit("dA/dt = -k*A^2; A(0) = A0", data)
    same_fit(fit, merlin.fit("A = A0/(1 + k*A0*t)", data))
    assert fit.predict(2, 5) == pytest.approx(5 / (1 + 10 * fit.values["k"]))
    assert not fit.warnings


def test_each_response_may_lack_rows_of_its_own():
    a, b = noisy(np.array([np.exp(-0.3 * T), 1 - np.exp(-0.3 * T)]))
    data = {"t": T, "A": np.where(T < 6, a, np.nan), "B": np.where(T > 3, b, np.nan)}
    with pytest.warns(UserWarning, match="left out"):
        fit = merlin.fit("dA/dt = -k*A; dB/dt = k*A; B(0) = 0", data)
    assert fit.rows == (T < 6).sum() + (T > 3).sum()
    assert fit.values == pytest.approx({"k": 0.3, "A_0": 1}, rel=0.03)


def test_a_dose_comes_after_the_rows_above_it_and_counts_outside_the_range():
    t = np.array([0, 1, 3, 6, 6, 6, 7, 9, 12.0])
    amount = np.array([10, 0, 0, 0, 10, 0, 0, 0, 0])
    level = 5 * (np.exp(-0.2 * t) + np.exp(-0.2 * (t - 6)) * (np.arange(9) > 3))
    model = "dC/dt = -k*C; C(0) = 0; C += amt/V"
    fit = merlin.fit(model, {"t": t, "amt": amount, "C": level}, range=(2, 12))
    assert fit.values == pytest.approx({"k": 0.2, "V": 2}, rel=1e-6)
    assert fit.predict(8) == pytest.approx(5 * (np.exp(-1.6) + np.exp(-0.4)))
    other = fit.predict({"t": [0, 5], "amt": [40, np.nan]})
    assert other == pytest.approx([20, 20 * np.exp(-1)])


def test_the_doses_of_several_subjects_in_one_experiment_get_a_warning():
    data = {"t": [0, 1, 2, 0, 1, 2], "amt": [1, 0, 0] * 2, "C": [2, 1, 0.5, 2, 1.1, 0.6]}
    fit = merlin.fit("dC/dt = -k*C; C(0) = 0; C += amt/V", data)
    assert "doses at t = 0 are added together" in fit.warnings[0]


def test_an_input_that_varies_is_interpolated_in_each_experiment():
    t, run = np.tile(np.arange(11.0), 2), np.repeat([1.0, 2.0], 11)
    given = np.where(t % 5, np.nan, run * t)  # a ramp, measured now and then
    y = run * 2 / 0.5 * (t - (1 - np.exp(-0.5 * t)) / 0.5) + run * np.exp(-0.5 * t)
    model = "dy/dt = g*interp(t, t, u) - k*y; y(0) = run"
    fit = merlin.fit(model, {"t": t, "run": run, "u": given, "y": y})
    assert fit.rows == 22
    assert fit.values == pytest.approx({"g": 2, "k": 0.5}, rel=1e-6)


def test_a_column_that_varies_in_time_is_not_taken_for_conditions_in_silence():
    with pytest.warns(UserWarning, match="u is taken as data"):
        fit = merlin.fit("dA/dt = g*u - k*A", decay() | {"u": T > 5})
    assert any("write interp(t, t, u)" in text for text in fit.warnings)


def test_times_far_from_zero_begin_at_the_first():
    fit = merlin.fit("dA/dt = -k*A", decay() | {"t": 1.7e9 + T})
    stated = merlin.fit("dA/dt = -k*A; A(0.5) = A_0", decay(), {"k": 0.3, "A_0": 2.6})
    same_fit(fit, stated)
    assert "taken at the first t, 1700000000" in fit.warnings[0]


@pytest.mark.parametrize(
    "options",
    [
        {"loss": "huber", "sigma": 0.01},
        {"loss": "poisson"},
        {"sigma": "cv*fit()"},
        {"sigma": 1, "sigma_x": 0.05},
        {"constraints": ["k <= 0.25"]},
        {"ties": {"A_0": "1000*k"}},
        {"bounds": {"k": (0, 0.2)}},
        {"priors": {"k": (0.31, 0.002)}, "sigma": 5},
        {"fixed": {"k": 0.3}},
    ],
    ids=lambda options: "+".join(options),
)
def test_every_option_serves_as_for_a_formula(options):
    data = {"t": T, "A": np.random.default_rng(0).poisson(300 * np.exp(-0.3 * T))}
    closed = merlin.fit("A = A_0*exp(-k*t)", data, {"A_0": 300, "k": 0.2}, **options)
    same_fit(merlin.fit("dA/dt = -k*A", data, **options), closed)


def test_intervals_and_resampling_serve_too():
    start = {"k": 0.3, "A_0": 3}
    fit, closed = (merlin.fit(one, decay(), start) for one in ("dA/dt = -k*A", "A = exp(-k*t)*A_0"))
    assert fit.confidence("k")["k"].profile == pytest.approx(closed.confidence("k")["k"].profile)
    assert fit.invert(1.0)[0] == pytest.approx(closed.invert(1.0)[0])
    assert fit.bootstrap(10).draws["k"] == pytest.approx(closed.bootstrap(10).draws["k"], rel=1e-5)
    assert pickle.loads(pickle.dumps(fit._misfit)).objective(
        np.array(list(fit.values.values()))
    ) == pytest.approx(fit.chisq)


def test_subjects_share_rates_that_could_change_places():
    t, volume = np.tile(T, 5), np.repeat([20.0, 25, 30, 35, 40], 24)
    level = noisy(100 * 1.2 / 1.05 * (np.exp(-0.15 * t) - np.exp(-1.2 * t)) / volume)
    model = "dG/dt = -ka*G; dC/dt = ka*G - ke*C; G(0) = 100; C(0) = 0; y = C/V"
    fits = merlin.fit(model, {"t": t, "id": volume, "y": level}, by="id", shared=["ka", "ke"])
    assert fits[30].values == pytest.approx({"ka": 1.2, "ke": 0.15, "V": 30}, rel=0.02)


def test_parameters_that_the_data_cannot_tell_apart_are_named():
    fit = merlin.fit("dA/dt = -a*b*A", decay())
    assert not fit.success
    assert "do not determine a, b" in fit.message


def test_a_start_at_which_the_solution_blows_up_is_left(capfd):
    fit = merlin.fit("dy/dt = k*y^2; y(0) = 1", {"t": T, "y": 1 / (1 - 0.05 * T)}, {"k": 5})
    assert fit.values["k"] == pytest.approx(0.05)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("rate", "cause"),
    [
        ("k*A^2", "blows up|makes no progress"),
        ("-k*sign(A - 1)", "makes no progress near t = 1"),
        ("k*log(A - 5)", "a rate or a state has no value at t = 0"),
        ("k*floor(1e9*t)", "switch more than"),
    ],
)
def test_a_failed_integration_ends_and_says_why(rate, cause):
    with pytest.raises(merlin.MerlinError, match=cause):
        merlin.fit(f"dA/dt = {rate}; A(0) = 2", decay(), fixed={"k": 1})


@pytest.mark.parametrize(
    ("model", "message", "statement"),
    [
        ("dA/dt = -k*A; dA/dt = k", "A has two equations", "dA/dt = k"),
        ("dA/dt = -k*A; A(0) = 1; A(0) = 2", "A has two first values", "A(0) = 2"),
        ("dA/dt = -k*A; A(1) = 3", "t = 0.5, before the start at 1", "A(1) = 3"),
        ("dA/dt = -k*A; B(0) = 3", "B has no differential equation", "B(0) = 3"),
        ("dA/dt = -k*A; A(t0) = 3", "time of a first value is a number", "A(t0) = 3"),
        ("dA/dt = -k*A; A(0) = A", "A is given in terms of itself", "A(0) = A"),
        ("dA/dt = -k*A; A += dose", "a dose needs a column", "A += dose"),
        ("dA/dt = B; dB/dt = k; A(0) = 1; B(-1) = 0", "at one time", "B(-1) = 0"),
        ("dA/dt = B; dB/dx = k", "by one column", "dB/dx = k"),
        ("dA/dtime = -k*A", "time is not a column.*as in dA/dCOLUMN", "dA/dtime = -k*A"),
        ("A -> B -> C", "write a reaction as its rates", "A -> B -> C"),
        ("A ⇌ B → C", "write a reaction as its rates", "A ⇌ B → C"),
        ("dN/dt = -k*N", "say what is observed, as in y = N", "dN/dt = -k*N"),
        ("dN/dt = -k*N; z = N", "z is not a column", "z = N"),
        ("dA/dt = u; u = w; w = u", "in terms of itself", "u = w"),
        ("dA/dt = -k*A dB/dt = k", "an operator is missing", "-k*A dB/dt = k"),
        ("dA/dt = -A; A(0) = 1", "no parameter", "dA/dt = -A"),
        ("dA/dt = __import__(os)", "there is no function", "__import__(os)"),
    ],
)
def test_a_mistake_is_named_with_its_statement(model, message, statement):
    with pytest.raises(merlin.MerlinError, match=rf"{message}.*\n  {re.escape(statement)}\n"):
        merlin.fit(model, decay())


def test_a_quotient_of_columns_keeps_its_meaning():
    data = {"dA": 2 * T + 1, "dt": np.full(24, 2.0), "t": T}
    assert merlin.fit("dA/dt = a*t + b", data).values == pytest.approx({"a": 1, "b": 0.5})
    assert merlin.fit("dA/dt = a*t; dA/dt = a*t + b", data, compare=True).best_number == 2
    errors = decay() | {"dA": np.full(24, 0.01)}
    assert merlin.fit("dA/dt = -k*A", errors, sigma="dA").values["k"] == pytest.approx(0.3, 0.01)


def test_a_quotient_for_each_of_several_files_is_a_joint_fit(cli_here, saved):
    names = [saved("x,depth,diam\n1,2,1\n2,8,2\n3,6.1,1\n", name) for name in ("a.csv", "b.csv")]
    done = cli_here("fit", *names, "depth/diam = a*x; depth/diam = a*x + b", "--json")
    assert (done.json["dof"], list(done.json["values"])) == (4, ["a", "b"])


def test_what_is_observed_may_be_convolved():
    t = np.arange(60) * 0.2
    kernel = special.gammaln(t + 3) * (t < 1)
    y = np.convolve(kernel / kernel.sum(), 4 * np.exp(-0.5 * t))[:60]
    fit = merlin.fit("dN/dt = -k*N; y = convolve(irf, N)", {"t": t, "irf": kernel, "y": y})
    assert fit.values == pytest.approx({"k": 0.5, "N_0": 4}, rel=1e-6)


def test_the_three_front_ends_read_a_file_of_statements(fit_command, new_shell, folder):
    options = "ka=1", "ke=0.2", "V=25", "--by", "subject", "--shared", "ka,ke"
    fit, start = fit_command("levels.csv", "levels.txt", *options), {"ka": 1, "ke": 0.2, "V": 25}
    here = merlin.fit(folder / "levels.txt", "levels.csv", start, by="subject", shared="ka,ke")
    assert here.joint.values["ke"] == pytest.approx(0.15, rel=0.03)
    assert fit["values"] == pytest.approx(here.joint.values)
    shell = new_shell()
    shell('data levels.csv by subject shared "ka,ke"; model levels.txt; fit; save all.session')
    (folder / "levels.txt").unlink()
    again = new_shell()
    again("restore all.session; fit")
    assert list(again.session.x) == pytest.approx(list(here.joint.values.values()), rel=1e-5)


def test_the_manuals_examples_run(new_shell, run_page, examples, folder):
    page = Path(__file__).parents[3] / "docs" / "equations.md"
    run_page(page, new_shell())
    shutil.copytree(examples / "fits", folder, dirs_exist_ok=True)
    lines = re.findall(r"^merlin fit (.*)", page.read_text("utf-8"), re.M)
    assert [command.main(shlex.split(line.replace(".png", ".svg"))) for line in lines] == [0, 0]
    assert lines[0] in (page.parents[1] / "README.md").read_text("utf-8")
    assert "subject 3" in (folder / "levels.svg").read_text("utf-8")


def test_no_output_overwrites_the_model(cli_here, examples, folder):
    shutil.copytree(examples / "fits", folder, dirs_exist_ok=True)
    done = cli_here("fit", "levels.csv", "levels.txt", "--curve", "levels.txt")
    assert done.returncode
    assert "levels.txt" in done.stderr
