"""Objectives in Fortran, C and shared libraries, built by the system's real compilers."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from processes import WINDOWS

import merlin

fortran = pytest.mark.skipif(not shutil.which("gfortran"), reason="gfortran is not installed")
c = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler is installed")

THIRD = """\
C     A third, at X(1) = 1, shows the precision. Größe: 1 Å.
      FUNCTION FUNMIN(X,N)
      DIMENSION X(N)
      FUNMIN = X(1) *
     &         (1.0/3.0)
      END
"""
DUMMIES = """\
      SUBROUTINE SUBSUM(M,N,X,F)
      DIMENSION X(N),F(M)
      END
      SUBROUTINE GRANAL(N,X,GRAD)
      DIMENSION X(N),GRAD(N)
      RETURN
      END
      SUBROUTINE JANAL ( M, N, X, FJ, LD )
      DIMENSION X(N), FJ(LD,N)
      END
      SUBROUTINE HANAL(H,LD,N,X)
      DIMENSION H(LD,N), X(N)
      END
"""
MAIN = """\
      PROGRAM MASTER
      DIMENSION WORK(1000)
      READ (*,*) N, M
      CALL MERLIN(N,M,WORK,1000,IQUIT)
      END
"""


def free_form(kind, setup="", heading="function funmin(x, n) result(f)", result="f"):
    reals = f"x(n), {result}" if result else "x(n)"
    return (
        f"{heading}\n{setup}\nimplicit none\ninteger :: n\n{kind} :: {reals}\n"
        f"{result or 'funmin'} = x(1) / 3\nend function\n"
    )


@pytest.fixture
def load(new_shell):
    def load(name, source, n=1, m=None):
        Path(name).write_bytes(source.encode() if isinstance(source, str) else source)
        return new_shell(name, n=n, m=m)

    return load


@fortran
def test_the_papers_deck_ends_at_the_minimum(cli, examples):
    deck = (examples / "rosenbrock-1998.mer").read_text()
    found = cli(examples / "rosenbrock.f", "--json", stdin=deck).json
    assert [p["value"] for p in found["parameters"]] == pytest.approx([1, 1], abs=1e-9)
    assert all(found["calls"].values())


@pytest.mark.parametrize(
    "name",
    [
        pytest.param("rosenbrock.f", marks=[fortran, pytest.mark.portability]),
        pytest.param("rosenbrock.c", marks=c),
    ],
)
def test_each_routine_agrees_with_python(name, new_shell, examples, shell):
    ours, python = new_shell(examples / name, n=2, m=2).session, shell.session
    x = np.array([0.3, -0.7])
    for kind in ("residuals", "gradient", "jacobian", "hessian"):
        given, expected = (getattr(s.workspace.problem, kind)(x) for s in (ours, python))
        view = np.tril if kind == "hessian" else np.asarray
        assert view(given) == pytest.approx(view(expected), rel=1e-14)


@fortran
@pytest.mark.parametrize(
    ("name", "source"),
    {
        "implicit": ("a.f", THIRD),
        "double": ("a.f", THIRD.replace("DIM", "DOUBLE PRECISION FUNMIN, X\n      DIM")),
        "real*4": ("a.f", THIRD.replace("      DIM", "      IMPLICIT REAL*4 (A-H,O-Z)\n      DIM")),
        "main and dummies": ("a.for", MAIN + THIRD + DUMMIES),
        "as the paper prints it": (
            "a.f", re.sub(r"(?m)^ {6}", "", MAIN + DUMMIES + THIRD).replace("*\n     &", "*")
        ),
        "card numbers": (
            "a.f", "".join(f"{s:72}ROS{k:05}\n" for k, s in enumerate(THIRD.splitlines()))
        ),
        "long lines": ("a.f", THIRD.replace("(1.0/3.0)", " " * 54 + "(1.0/3.0)")),
        "tabs": ("a.f", THIRD.replace("     &", "\t1").replace("      ", "\t")),
        "Windows": ("A.F", THIRD.replace("\n", "\r\n").encode("utf-8-sig")),
        "UTF-16": ("a.f", THIRD.encode("utf-16")),
        "code page": ("a b;$(x).f", THIRD.encode("cp1252")),
        "named kind": ("a.f90", free_form("real(sp)", "use iso_fortran_env, only: sp => real32")),
        "kind of a kind": (
            "a.f90", free_form("real(wp)", "use iso_fortran_env").replace(
                "none", "none\ninteger, parameter :: sp = real32, wp = sp"
            ),
        ),
        "module": (
            "a.f90",
            "module model\ninteger, parameter :: wp = selected_real_kind(6)\ncontains\n"
            + free_form("real(wp)", heading="pure real(kind=wp) function funmin(x, n)", result="")
            .replace(" ::", ", intent(in) ::")
            + "end module\n",
        ),
    }.values(),
)  # fmt: skip
def test_fortran_as_people_write_it_is_double_precision(load, name, source, folder):
    session = load(name, source, m=4).session
    assert session.evaluate([1.0]) == 1 / 3
    problem = session.workspace.problem
    assert (problem.residuals, problem.gradient, problem.jacobian, problem.hessian) == (None,) * 4
    assert [path.name for path in folder.iterdir()] == [name]


@fortran
def test_a_build_is_cached_until_the_source_or_an_include_changes(load, monkeypatch):
    source = THIRD.replace("1.0/3.0", "SCALE").replace(
        "      DIM", "      INCLUDE 'k.inc'\n      DIM"
    )
    for scale in (2.0, 5.0):
        Path("k.inc").write_text(f"      PARAMETER (SCALE = {scale})\n")
        assert load("a.f", source).session.evaluate([1.0]) == scale
    monkeypatch.setenv("PATH", "")
    assert load("a.f", source).session.evaluate([1.0]) == 5
    with pytest.raises(merlin.MerlinError, match=r"needs a Fortran compiler.*install gfortran"):
        load("a.f", THIRD)


@fortran
def test_reload_takes_up_an_edit_and_a_bad_one_loses_nothing(load):
    shell = load("a.f", THIRD)
    shell("point 1 6")
    Path("a.f").write_text(THIRD.replace("3.0)", "3.0"))
    assert re.search(r"a.f does not compile:\n.*a.f:\d", shell.error("reload"))
    assert shell.session.value == 2
    Path("a.f").write_text(THIRD.replace("3.0", "2.0"))
    shell("reload")
    assert shell.session.value == 3


@fortran
@pytest.mark.parametrize(
    ("statement", "reason"),
    [
        ("STOP", "reached STOP"),
        ("ERROR STOP 'no mesh'", "no mesh"),
        ("CALL ABORT", "status 3" if WINDOWS else "signal 6"),
        ("X(2**28) = 0", "access violation" if WINDOWS else "signal 11"),
        ("READ (*,*) FUNMIN", "End of file"),
    ],
)
def test_a_crash_is_an_undefined_point(load, statement, reason):
    shell = load(
        "a.f90",
        f"function funmin(x, n)\ndimension x(n)\nfunmin = (x(1) - 1)**2\n"
        f"if (x(1) > 1.5) {statement}\nend\n",
    )
    shell("title kept; point 1 2")
    assert np.isnan(shell.session.value)
    assert reason in shell("failures")
    assert shell.session.run("point 1 -3; bfgs").x == pytest.approx([1])
    assert shell.session.state.title == "kept"


@fortran
def test_saved_variables_last_and_output_is_not_lost(load, capsys):
    shell = load(
        "a.f90",
        "function funmin(x, n)\ndimension x(n)\ninteger :: calls = 0\ncalls = calls + 1\n"
        "print *, 'call', calls\nwrite (10, *) x\nfunmin = calls\nend\n",
    )
    assert [shell.session.evaluate([k]) for k in (1, 2, 3)] == [1, 2, 3]
    assert capsys.readouterr().out.split() == ["call", "1", "call", "2", "call", "3"]


@fortran
@pytest.mark.parametrize("workers", [1, 2])
def test_files_are_flushed_and_json_stays_clean(cli, workers):
    Path("a.f").write_text(
        THIRD.replace("      END", "      WRITE (10,*) X\n      PRINT *, X\n      END")
    )
    found = cli("a.f", "-n", 1, "-c", "point 1 3", "--json", "--workers", workers).json
    assert (found["value"], float(Path("fort.10").read_text())) == (1, 3)


@fortran
@pytest.mark.parametrize(
    ("source", "complaint"),
    [
        (THIRD.replace("      DIMENSION", "      REAL*16"), "double precision, no more"),
        (DUMMIES, "must define FUNMIN or SUBSUM"),
        (THIRD.replace("(X,N)", "(X)").replace("X(N)", "X(1)"), r"sequence FUNMIN\(X,N\)"),
        (THIRD.replace("      DIMENSION X(N)", "      REAL :: X(:)"), "explicit shapes"),
        (THIRD.replace("1.0/3.0", "BESSEL(X)"), "calls bessel, which is defined nowhere"),
    ],
)
def test_a_routine_that_cannot_work_is_explained(load, source, complaint):
    with pytest.raises(merlin.MerlinError, match=complaint):
        load("a.f", source).session.run("bfgs")


@fortran
def test_wrong_sizes_are_noticed(new_shell, examples):
    path = examples / "rosenbrock.f"
    assert "N M" in new_shell(path, n=2).error("leve")
    assert "past the end of its array" in new_shell(path, n=2, m=1).error("leve")
    assert "no value for term 3" in new_shell(path, n=2, m=3)("leve; failures")


@c
@pytest.mark.parametrize(
    "source",
    [
        "double funmin(const double *x, int n) { return x[n - 1] / 3; }",
        "double funmin_(double x[], int *n) { return x[*n - 1] / 3; }\nint main() { return 1; }",
        "double step(double v) { return v / 3; } /* as the C library has one */\n"
        "double funmin(double *x, int n) { return step(x[n - 1]); }\n"
        "void granal(int n, const double *x, double *g) { (void)n; }",
    ],
)
def test_c_takes_its_integers_either_way(load, source):
    session = load("a.c", source, n=2).session
    assert (session.evaluate([0, 1]), session.workspace.problem.gradient) == (1 / 3, None)


@c
def test_c_in_single_precision_is_refused(load):
    with pytest.raises(merlin.MerlinError, match=r"double funmin\(const double \*x, int n\)"):
        load("a.c", "float funmin(float *x, int n) { return x[0]; }")


@pytest.mark.skipif(not shutil.which("c++"), reason="no C++ compiler is installed")
def test_c_plus_plus_needs_c_linkage(load):
    source = "double funmin(const double *x, int n) { if (x[0] < 0) throw 1; return x[0] / 3; }"
    with pytest.raises(merlin.MerlinError, match='extern "C"'):
        load("a.cpp", source)
    session = load("a.cpp", f'extern "C" {source}').session
    assert np.isnan(session.evaluate([-1]))
    assert session.evaluate([1]) == 1 / 3


@fortran
def test_a_library_is_loaded_without_its_dummies(new_shell, examples):
    flags = ["-shared", "-fPIC", "-fdefault-real-8", "-o", "libmodel.so.1"]
    Path("a.f").write_text(THIRD + DUMMIES)
    subprocess.run(["gfortran", "a.f", *flags], check=True)
    session = new_shell("libmodel.so.1", n=1, m=2).session
    assert (session.evaluate([1]), session.workspace.problem.gradient) == (1 / 3, None)


@fortran
def test_a_library_in_single_precision_is_refused(new_shell):
    Path("a.f").write_text(THIRD)
    subprocess.run(["gfortran", "a.f", "-shared", "-fPIC", "-o", "single.so"], check=True)
    with pytest.raises(merlin.MerlinError, match="-fdefault-real-8"):
        new_shell("single.so", n=1)("point 1 3; bfgs")


def test_a_file_that_is_no_library_is_explained(load):
    with pytest.raises(merlin.MerlinError, match=r"cannot load a\.so"):
        load("a.so", "not a library")


def gfortran(source, *flags):
    Path("other.f90").write_text(source)
    subprocess.run(["gfortran", "-fPIC", "other.f90", *flags], check=True)


@c
def test_a_header_in_angle_brackets_is_part_of_the_build(load, folder, monkeypatch):
    source = "#include <par.h>\ndouble funmin(const double *x, int n) { return P; }"
    for value in (2, 7):
        Path("par.h").write_text(f"#define P {value}\n")
        assert load("a.c", source).session.value == value
    (folder / "a #2").mkdir()
    Path("a #2/par.h").write_text("#define P 9\n")
    assert load("a #2/a.c", source).session.value == 9
    monkeypatch.setenv("PATH", "")
    assert load("a #2/a.c", source).session.value == 9


@fortran
def test_a_rebuilt_module_or_archive_is_part_of_the_build(load, monkeypatch):
    source = "function funmin(x, n) ! /* in cm\nuse par\nfunmin = p + q()\nend\n"
    monkeypatch.setenv("LDFLAGS", "-L. -lpar")
    for p, q in ((1, 10), (2, 10), (2, 20)):
        gfortran(
            f"module par\nreal(8), parameter :: p = {p}\ncontains\n"
            f"real(8) function q()\nq = {q}\nend function\nend module\n",
            "-c",
        )
        subprocess.run(["ar", "rcs", "libpar.a", "other.o"], check=True)
        assert load("a.f90", source).session.value == p + q


@fortran
def test_an_old_mod_file_does_not_hide_the_sources_own_module(load):
    module = "module par\nreal(8), parameter :: p = {}\nend module\n"
    gfortran(module.format(2), "-c")
    source = module.format(7) + "function funmin(x, n)\nuse par\nfunmin = p\nend\n"
    assert load("a.f90", source).session.value == 7


CENTRED = """\
      FUNCTION FUNMIN(X,N)
      DIMENSION X(N)
      COMMON /DATA/ C
      FUNMIN = (X(1) - C)**2
      END
"""


def filling(statement):
    return MAIN.replace("      READ", f"      COMMON /DATA/ C\n      {statement}\n      READ")


@fortran
def test_a_main_program_runs_up_to_its_call_of_merlin(load, capsys):
    crash = CENTRED.replace("      END", "      IF (X(1) .GT. 50) STOP\n      END")
    shell = load(
        "a.f", filling("C = 3").replace("      END", "      PRINT *, 1\n      END") + crash
    )
    assert shell.session.value == 9
    assert capsys.readouterr() == ("", "")
    assert np.isnan(shell.session.evaluate([60]))
    assert shell.session.run("bfgs").x == pytest.approx([3])  # in a new process


@fortran
@pytest.mark.parametrize(
    ("main", "warning"),
    [
        (filling("READ (*,*) C"), "did not reach CALL MERLIN (Fortran runtime error: End of file"),
        (filling("C = 3").replace("CALL MERLIN", "CALL OTHER"), "the main program is not run"),
    ],
)
def test_a_main_program_that_cannot_run_is_named(load, capsys, main, warning):
    assert load("a.f", main + CENTRED).session.value == 0
    assert warning in " ".join(capsys.readouterr().err.split())


@fortran
def test_promotion_is_named_where_it_can_do_harm_and_can_be_turned_off(load, capsys, monkeypatch):
    gfortran("subroutine shalve(v)\nv = v / 2\nend\n", "-c")
    np.float32(6).tofile("c.bin")
    source = (
        "subroutine subsum(m, n, x, f)\nreal x(n), f(m)\n"
        "open (9, file='c.bin', access='stream')\nread (9) c\nclose (9)\n"
        "call shalve(c)\nf(1) = x(1) - c\nend\n"
        "function funmin(x, n)\nreal x(n), f(1)\ncall subsum(1, n, x, f)\nfunmin = f(1)**2\nend\n"
    )
    monkeypatch.setenv("LDFLAGS", "other.o")
    load("a.f90", source)
    warning = " ".join(capsys.readouterr().err.split())
    assert "calls SHALVE from a library and reads a binary file" in warning
    monkeypatch.setenv(*re.search(r"(FFLAGS)=(\S+)", warning).groups())
    shell = load("a.f90", source, m=1)
    assert shell.session.workspace.problem.objective(np.array([1.0])) == 4
    assert shell.session.run("auto").x == pytest.approx([3], abs=1e-6)
    assert capsys.readouterr().err == ""


@fortran
@pytest.mark.parametrize(
    "body",
    [
        "if (k /= 77) c = 0\nif (x(1) == 1) c = 5\nk = 77\nfunmin = c",
        "real, allocatable :: w(:)\nallocate (w(n))\nfunmin = 5",
    ],
    ids=["old code's locals last", "allocatable arrays do not"],
)
def test_local_variables_are_static_where_code_may_expect_it(load, body):
    session = load("a.f90", f"function funmin(x, n)\ndimension x(n)\n{body}\nend\n").session
    assert [session.evaluate([k]) for k in (1, 2)] == [5, 5]


@c
@pytest.mark.parametrize(
    "source",
    [
        "typedef float real;\nreal funmin(const real *x, int n) { return x[0]; }",
        "#define R float\nvoid subsum(int m, int n, double *x, R *f) { f[0] = x[0]; }",
        "long double funmin(const double *x, int n) { return x[0]; }",
    ],
)
def test_c_in_another_precision_is_refused_however_it_is_spelled(load, source):
    with pytest.raises(merlin.MerlinError, match=r"single precision \(float\) or long double"):
        load("a.c", source, m=1)
