"""What formulas mean, their derivatives, and how a bad one is refused."""

import math
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import merlin
from merlin.objectives.formula.expression import Expression
from merlin.objectives.formula.operations import FUNCTIONS
from merlin.objectives.formula.syntax import parse


def expression(text):
    formula = parse(text)
    return Expression(formula, list(formula.places))


def refusal(text):
    with pytest.raises(merlin.MerlinError) as failure:
        parse(text)
    return str(failure.value)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -9),
        ("2^x^2", 512),
        ("2**-x", 0.125),
        ("x/2*4", 6),
        ("x - 2 - 4", -3),
        ("1 + 7 % x", 2),
        ("2*[x + 1]", 8),
        ("1.5D1 + .5e1*x", 30),
        ("x² − 2×x⁻¹", 9 - 2 / 3),
        ("PI*x", 3 * math.pi),
        ("e^-x", math.exp(-3)),
        ("e^2", 9),
        ("x < 2 ? 10 : x < 4 ? 20 : 30", 20),
        ("10 if x == 2 else 20", 20),
        ("if(x >= 3 and not x > 3, 1, 2)", 1),
        ("(1 < x < 2) + (x < 0 || x != 4)", 1),
        ("where(x > 0, x, log(-x))", 3),
        ("max(1, x, 2) + min(x, 5)", 6),
        ("LN(x) + lg(x)", math.log(3) + math.log10(3)),
        ("arctan2(x, -1)", math.atan2(3, -1)),
        ("cbrt(-9*x)", -3),
        ("sinc(x) + sinc(x - 3)", math.sin(3) / 3 + 1),
        ("factorial(x) + beta(x, 2)", 6 + 1 / 12),
        ("normcdf(x)", stats.norm.cdf(3)),
        ("besselk(2, x) + j0(x)", special.kv(2, 3) + special.j0(3)),
        ("lambertw(x*exp(x))", 3),
        ("gaussian(x, 1, 2)", stats.norm.pdf(3, 1, 2)),
        ("lorentzian(x, 1, 2)", stats.cauchy.pdf(3, 1, 2)),
        ("voigt(x, 1, 2, 0.5)", special.voigt_profile(2, 2, 0.5)),
        ("2*`odd name (s)`", 6),
        ("abs(x + 4j) + real(e^(1J*pi*x))", 4),
        ("imag(sqrt(0j - x^2)) - arg(conj(1j*x))", 3 + math.pi / 2),
    ],
)
def test_the_value_at_three(text, value):
    assert expression(text).value([3.0]) == pytest.approx(value, rel=1e-13)


@pytest.mark.parametrize("name", sorted(FUNCTIONS.keys() - {"interp", "convolve", "spline"}))
def test_first_and_second_derivatives_agree_with_differences(name):
    usage = [word for word in FUNCTIONS[name].usage.split(", ") if word != "..."]
    args = ["2" if word == "order" else f"p{k}" for k, word in enumerate(usage)]
    f = expression(f"{name}({', '.join(args)})")
    x = np.array([1.4 if name.endswith("cosh") else 0.4, 0.7, 0.9, 0.3, 2.5])[: len(f.parameters)]
    steps = 1e-6 * np.eye(len(x))
    slopes = [(f.value(x + h) - f.value(x - h)) / 2e-6 for h in steps]
    curvatures = [(f.gradient(x + h) - f.gradient(x - h)) / 2e-6 for h in steps]
    assert f.gradient(x) == pytest.approx(slopes, rel=1e-6, abs=1e-8)
    assert f.hessian(x) == pytest.approx(np.tril(curvatures), rel=1e-6, abs=1e-8)


@pytest.mark.parametrize(
    ("text", "peer"),
    [
        ("exponential(x, 2)", stats.expon(scale=2)),
        ("lognormal(x, 0.5, 0.7)", stats.lognorm(0.7, scale=math.exp(0.5))),
        ("weibull(x, 0.6, 2)", stats.weibull_min(0.6, scale=2)),
        ("gamma(x, 400, 0.01)", stats.gamma(400, scale=0.01)),
        ("student(x, 1, 2, 3.5)", stats.t(3.5, 1, 2)),
        ("crystalball(x, 1, 2, 0.8, 3)", stats.crystalball(0.8, 3, 1, 2)),
        ("crystalball(-x, -1, 2, -0.8, 3)", stats.crystalball(0.8, 3, 1, 2)),
    ],
)
def test_the_densities_are_those_of_scipy(text, peer):
    x = np.linspace(-9, 9, 20)
    assert expression(text).value([x]) == pytest.approx(peer.pdf(x), rel=1e-10, abs=0)


def test_the_names_of_densities_are_still_free_for_parameters():
    names = ["gamma", "exponential", "student", "normal"]
    assert list(parse("*".join(names)).places) == names
    assert "gamma(x) or gamma(x, shape, scale)" in refusal("gamma(a, b)")


@pytest.mark.parametrize("part", ["real", "imag", "abs", "arg"])
def test_the_parts_of_a_complex_number_have_derivatives(part):
    f, x = expression(f"{part}(conj(a + 2j*b)*tanh((1j*a)^b))"), np.array([0.4, 0.7])
    slopes = [(f.value(x + h) - f.value(x - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    assert f.gradient(x) == pytest.approx(slopes, rel=1e-6)


def test_a_complex_value_is_refused_where_a_real_one_is_needed():
    with pytest.raises(merlin.MerlinError, match="must be a real number"):
        expression("x + 1j")


def test_the_branch_not_taken_does_not_spoil_the_derivative():
    assert expression("x > 0 ? sqrt(x) : 3*x").gradient(np.array([-1.0])) == [3]


@pytest.mark.parametrize(
    ("text", "words", "place"),
    [
        ("a*expp(x)", "did you mean exp", 2),
        ("a*(x + 1", "never closed", 2),
        ("a*x)", "closes nothing", 3),
        ("2x", "did you mean *", 1),
        ("a(x + 1)", "for a product write a*(", 0),
        ("a + ", "the formula ends", 3),
        ("1,5*x", "decimals take a point", 1),
        ("np.exp(x)", "write exp alone", 2),
        ("gaussian(x, m)", "gaussian(x, centre, sigma)", 0),
        ("besselj(n, x)", "must be a number", 0),
        ("y = a = b", "write ==", 6),
        ("x + 9^9^9^9", "too large", 7),
        ("x + 1e999", "too large", 4),
        ("x + sqrt(-1)", "has no value", 4),
        ("x < 1j", "needs real numbers", 2),
        ("1 + floor(1j*x)", "needs real numbers", 4),
        ("2jx", "did you mean *", 1),
    ],
)
def test_a_mistake_gets_a_caret_and_advice(text, words, place):
    message, shown, caret = refusal(text).split("\n")
    assert words in message
    assert (shown.strip(), caret.index("^") - 2) == (text.strip(), place)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        pytest.param("x+" * 6000 + "x", "too long", id="long"),
        pytest.param("(" * 500 + "x" + ")" * 500, "too deeply", id="brackets"),
        pytest.param("-" * 500 + "x", "too deeply", id="signs"),
        pytest.param("x^" * 500 + "x", "too deeply", id="powers"),
        pytest.param("+".join(f"p{k}" for k in range(201)), "200 names", id="names"),
    ],
)
def test_the_limits(text, words):
    assert words in refusal(text)


def test_the_longest_chain_has_a_value_and_a_derivative():
    f = expression("x+" * 4999 + "x")
    assert (f.value([2.0]), *f.gradient(np.array([2.0]))) == (10_000, 5000)


@pytest.mark.parametrize("text", ["open('made', 'w')", "x.real", "[x for x in y]", "lambda: 1"])
def test_python_is_not_run(text, folder):
    assert "^" in refusal(text)
    assert not list(folder.iterdir())


PIECES = [*"xab()[],+-*/^?:<=!`. ²", "if", "else", "not", "e", "0", "2.5", "exp", "min", "1e308"]


@settings(max_examples=300, derandomize=True, database=None, deadline=None)
@given(st.lists(st.sampled_from(PIECES), max_size=9).map("".join))
def test_any_text_is_a_formula_or_a_clean_error(text):
    with suppress(merlin.MerlinError):
        f = expression(text)
        assert f.gradient(np.ones(len(f.parameters))).shape == (len(f.parameters),)


def test_function_needs_no_file(new_shell):
    shell = new_shell()
    shell("function (1 - x)^2 + 100*(y - x^2)^2; point x -1.2; newton")
    assert shell.session.x == pytest.approx([1, 1])
    assert shell.session.calls.hessian
