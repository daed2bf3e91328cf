"""Impedances and transfer functions, against SciPy's curve_fit on the two parts."""

import numpy as np
import pytest
from scipy.optimize import curve_fit

import merlin

CIRCUIT = "R0 + R1/(1 + 2j*pi*f*tau)"
F = np.geomspace(0.1, 1e5, 30)


def circuit(f, R0, R1, tau):
    return R0 + R1 / (1 + 2j * np.pi * f * tau)


def noisy(z, share=0.01):
    return z + share * np.abs(z) * (np.random.default_rng(0).normal(size=(len(z), 2)) @ [1, 1j])


Z = noisy(circuit(F, 20, 250, 2e-3))
DATA = {"f": F, "Re": Z.real, "Im": Z.imag}


def peer(model, z, start, sigma=None, absolute=False, f=F):
    def parts(z):
        return np.r_[z.real, z.imag]

    options = {"sigma": sigma, "absolute_sigma": absolute, "xtol": 1e-13, "ftol": 1e-13}
    values, matrix = curve_fit(lambda _, *p: parts(model(f, *p)), None, parts(z), start, **options)
    return values, np.sqrt(np.diag(matrix))


@pytest.mark.parametrize(
    ("options", "sigma", "absolute"),
    [
        ({}, None, False),
        ({"weights": "modulus"}, np.tile(np.abs(Z), 2), False),
        ({"sigma": "0.01*abs(Re + 1j*Im)"}, np.tile(0.01 * np.abs(Z), 2), True),
        ({"sigma": "1 + 3j"}, np.repeat([1.0, 3.0], 30), True),
    ],
)
def test_each_weighting_agrees_with_scipy(agrees, options, sigma, absolute):
    fit = merlin.fit(f"Re + 1j*Im = {CIRCUIT}", DATA, **options)
    agrees(fit, *peer(circuit, Z, [20, 250, 2e-3], sigma, absolute))
    assert (fit.rows, fit.dof, fit.scaled) == (30, 57, not absolute)


@pytest.mark.parametrize(
    ("model", "data"),
    [
        (f"Z = {CIRCUIT}", {"f": F, "Z": Z}),
        (circuit, (F, Z)),
        (f"Re - 1j*minus = {CIRCUIT}", {"f": F, "Re": Z.real, "minus": -Z.imag}),
        (f"size*exp(1j*phase) = {CIRCUIT}", {"f": F, "size": np.abs(Z), "phase": np.angle(Z)}),
    ],
)
def test_every_form_of_the_data_gives_one_fit(agrees, model, data):
    fit = merlin.fit(model, data)
    agrees(fit, *peer(circuit, Z, [20, 250, 2e-3]))
    value, error = fit.predict(1e9, errors=True)
    assert value == pytest.approx(circuit(1e9, **fit.values))
    assert (error.real, error.imag) == pytest.approx((fit.errors["R0"], 0), abs=1e-3)


@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        ("R0 + 1/(1/R1 + Q*(2j*pi*f)^n)", {"R0": 15, "R1": 3000, "Q": 2e-5, "n": 0.85}),
        (
            "Rs + 1/(2j*pi*f*C + 1/(R + s*(1 - 1j)/sqrt(f)))",
            {"Rs": 20, "C": 2e-6, "R": 100, "s": 25},
        ),
        ("K/(1 - (f/f0)^2 + 2j*z*f/f0)", {"K": 3, "f0": 1200, "z": 0.1}),
    ],
)
def test_starts_are_found_for_the_usual_models(formula, truth):
    exact = merlin.fit(f"Z = {formula}", {"f": F, "Z": Z}, fixed=truth).predict(F)
    fit = merlin.fit(f"Z = {formula}", {"f": F, "Z": noisy(exact)}, weights="modulus")
    assert fit.values == pytest.approx(truth, rel=0.05)


def test_a_real_model_may_be_a_part_of_a_complex_one():
    fit = merlin.fit(
        f"size = abs({CIRCUIT})",
        {"f": F, "size": np.abs(Z)},
        bounds={"R0": (0, None), "R1": (0, None)},
    )
    assert fit.values == pytest.approx({"R0": 20, "R1": 250, "tau": 2e-3}, rel=0.05)


def test_nyquist_and_bode_plots_show_the_data_with_a_continuous_phase():
    from matplotlib.figure import Figure

    f = np.linspace(0.05, 3, 30)
    z = noisy(2 * np.exp(-5j * f) / (1 + 1j * f))
    fit = merlin.fit("G = K*exp(-1j*f*T)/(1 + 1j*f*tau)", {"f": f, "G": z})
    modulus, phase = fit.plot(ax=Figure().subplots(2)).axes
    assert modulus.containers[0][0].get_ydata() == pytest.approx(np.abs(z))
    assert phase.containers[0][0].get_ydata() == pytest.approx(np.degrees(np.unwrap(np.angle(z))))
    (plane,) = merlin.fit(f"Re + 1j*Im = {CIRCUIT}", DATA).plot(ax=Figure().subplots()).axes
    assert (plane.get_xlabel(), plane.get_ylabel(), plane.get_aspect()) == ("Re", "-Im", 1)
    assert plane.containers[0][0].get_ydata() == pytest.approx(-Z.imag)


def test_two_predictors_leave_only_the_nyquist_plot(capsys):
    fit = merlin.fit("Z = R0*T + R1/(1 + 2j*pi*f*tau)", {"f": F, "T": 1 + F / 1e7, "Z": Z})
    fit.plot()
    assert "-Im Z" in capsys.readouterr().out
    with pytest.raises(merlin.MerlinError, match="one predictor"):
        fit.plot(view="bode")


def test_groups_may_share_parameters(capsys):
    both = np.r_[Z, noisy(circuit(F, 20, 100, 2e-3))]
    data = {"f": np.tile(F, 2), "Z": both, "cell": np.repeat(["a", "b"], 30)}
    fits = merlin.fit(f"Z = {CIRCUIT}", data, by="cell", shared=["R0", "tau"], weights="modulus")
    assert [fit.values["R1"] for fit in fits.values()] == pytest.approx([250, 100], rel=0.01)
    assert (fits["b"].rows, fits.joint.dof) == (30, 116)
    fits.plot(view="bode", panels=True)
    assert capsys.readouterr().out.count("phase (degrees)") == 2


def test_the_command_line_and_a_saved_session_agree(fit_command, restored, folder):
    model = f"Re + 1j*Im = {CIRCUIT}"
    found = fit_command("impedance.csv", model, "--weights", "modulus", "--curve", "curve.csv")
    assert restored(f"data impedance.csv weights modulus; model {model}")["chisq"] == pytest.approx(
        found["chisq"]
    )
    assert "Im (ohm): upper 95%" in (folder / "curve.csv").read_text()


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (f"Re = {CIRCUIT}", {}, "the model is complex, but Re is real"),
        ("Re + 1j*Im = R0 + R1/(1 + j*f*tau)", {}, "the model is real; the imaginary unit is"),
        (f"Re + j*Im = {CIRCUIT}", {}, "the imaginary unit is written 1j"),
        (f"Re + 1j*Im = {CIRCUIT}", {"censored": True}, "both censored readings and complex"),
        (f"Re + 1j*Im = {CIRCUIT}", {"sigma": 1, "weights": "modulus"}, "both sigma and weights"),
        (f"Re + 1j*Im = {CIRCUIT}", {"sigma": "1j"}, "must be positive"),
        (f"Re + 1j*Im = {CIRCUIT}", {"derived": {"z": "1j*R0"}}, "must be a real number"),
        ("Re = a*f", {"sigma": "1 + 1j"}, "sigma must be real"),
    ],
)
def test_refusals(model, options, words):
    with pytest.raises(merlin.MerlinError, match=words):
        merlin.fit(model, DATA, **options)
