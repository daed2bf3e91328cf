"""Constraints that compiled code or a program computes along with f."""

import math
import shutil

import pytest
from numpy.testing import assert_allclose
from processes import script

FORTRAN = """\
      FUNCTION FUNMIN(X,N)
      DIMENSION X(N)
      COMMON /KEPT/ R2
      R2 = X(1)**2 + X(2)**2
      FUNMIN = (X(1)-2)**2 + (X(2)-1)**2 + X(3)**2
      END
      SUBROUTINE MERLIN_CONSTRAINTS(X,N,C,E)
      DIMENSION X(N), C(*), E(*)
      COMMON /KEPT/ R2
      C(1) = 1 - R2
      C(2) = X(1) + 5
      E(1) = X(3) - 0.5
      END
"""
C = """
static double r2;
double funmin(const double *x, int n) {
    r2 = x[0]*x[0] + x[1]*x[1];
    return (x[0]-2)*(x[0]-2) + (x[1]-1)*(x[1]-1) + (x[2]-.5)*(x[2]-.5);
}
void merlin_constraints(const double *x, int n, double *c, double *e) { c[0] = 1 - r2; }
"""
PROGRAM = """
print("run", file=open({log!r}, "a"), flush=True)
a, b = map(float, input().split())
print("stress =", 8 / (a * b), "\\nmass =", a + 2 * b)
"""


@pytest.mark.parametrize(
    ("name", "text", "compiler"), [("p.f", FORTRAN, "gfortran"), ("p.c", C, "cc")]
)
def test_compiled_code(new_shell, folder, name, text, compiler):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    (folder / name).write_text(text)
    shell = new_shell()
    assert "c(x) >= 0" in shell(f"load {name} 3; auto; constrain")
    assert shell.session.result.success
    assert_allclose(shell.session.x, [2 / math.sqrt(5), 1 / math.sqrt(5), 0.5], rtol=1e-6)


def test_a_formula_may_name_what_a_program_prints(new_shell, folder, capsys):
    script(PROGRAM.format(log=str(folder / "log")))
    shell = new_shell()
    shell("program ./sim.py after mass n 2; point 1 2.5 2 1; constrain stress <= 4; auto")
    assert shell.session.result.success
    assert_allclose(shell.session.x, [2, 1], rtol=1e-5)
    assert len((folder / "log").read_text().split()) == shell.session.calls.function
    assert "undefined" in shell("constrain strain <= 1; valdis")
    assert "names strain" in capsys.readouterr().err
