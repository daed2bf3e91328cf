"""Ties and derived quantities, as the other commands meet them."""

import math

import pytest


@pytest.fixture
def shell(new_shell):
    shell = new_shell()
    shell("function (a - 1)^2 + (b - 2)^2 + (e - 3)^2; tie b = 3*a")
    return shell


def test_eulers_number_is_not_renamed_with_a_parameter_e(shell):
    shell("point e 2; derive q = e^a + e^2; godfather e k")
    assert shell.session.call("calc", "q")["value"] == pytest.approx(math.e + 4)


def test_a_parameter_cannot_take_the_name_of_a_derived_quantity(shell):
    assert "derived" in shell.error("derive s = a + e; godfather a s")
    assert shell.session.call("calc", "s")["value"] == 2


@pytest.mark.parametrize("along", ["b", "a b"])
def test_a_graph_along_a_tied_parameter_is_refused(shell, along):
    assert "b is tied" in shell.error(f"graph {along}")


def test_accum_records_a_tied_parameter_at_its_value(shell):
    a, b, _ = shell("margin a 1 5 e 0 1; accum points 1").splitlines()[1].split()[2:5]
    assert float(b) == pytest.approx(3 * float(a), rel=1e-5)


@pytest.mark.parametrize("command", ["point a 1 b 5", "loose b"])
def test_a_change_that_a_tie_overrules_is_named(shell, capsys, command):
    assert "still tied to a formula: b" in shell(command) + capsys.readouterr().err
