"""Random and mangled programs end normally or with a clean error.

A program that never ends is as valid as any, so each run gets a fixed allowance of instructions.
"""

import hashlib
import io
import json
import re
from contextlib import suppress
from functools import cache
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import merlin
from merlin.engine.problem import Problem
from merlin.mcl import machine, moc
from merlin.mcl.code import FORMS
from merlin.mcl.compiler.program import compile_program
from merlin.mcl.operations import FUNCTIONS
from merlin.mcl.parser import KEYWORDS
from merlin.mcl.source import MclError
from merlin.shell.dispatcher import Leave
from merlin.shell.mcl_host import SessionHost

pytestmark = pytest.mark.usefixtures("folder")

HERE = Path(__file__).parent
SOURCES = [
    path.read_text("utf-8")
    for path in sorted(
        [*HERE.parent.parent.glob("examples/mcl/*.mcl"), *HERE.glob("samples/*.mcl")]
    )
]
TOKEN = re.compile(r"'[^'\n]*'|\w+|[ ]+|[<>=?]=|.|\n")
WORDS = sorted(KEYWORDS | {token for text in SOURCES for token in TOKEN.findall(text)})
# What st.text() draws by default, without the seconds that it takes to work that out.
LETTERS = st.characters(exclude_categories=["Cs"])

seeded = settings(
    max_examples=150,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)


class OutOfSteps(BaseException):
    pass


class Metered(tuple):
    """A routine's instructions, of which only so many may be fetched."""

    left = 1000

    def __getitem__(self, address):
        self.left -= 1
        if self.left < 0:
            raise OutOfSteps
        return super().__getitem__(address)


class Host(SessionHost):
    """A real session, with few calls for each minimizer and an answer for every question."""

    def __init__(self):
        session = merlin.Session(
            Problem(residuals=lambda x: x), x0=[1.0, 2.0], output=io.StringIO()
        )
        session.run("bfgs iter 1 cancel 0; simplex iter 1 cancel 0; roll iter 1 cancel 0")
        super().__init__(session)

    def ask(self, prompt):
        return ["2"]


catalog = cache(Host)  # compiling changes nothing, so one session serves for all of it


def run(program, host):
    for routine in program.routines:
        object.__setattr__(routine, "code", Metered(routine.code))
    with suppress(OutOfSteps, Leave):
        machine.run(program, host)


def failure_of(text):
    """The error that the text ends in, if any. Whatever compiles must survive as a .moc file."""
    try:
        program = compile_program("plan.mcl", text, catalog())
        assert moc.loads("plan.moc", moc.dumps(program)) == program
        run(program, Host())
    except MclError as error:
        return str(error)
    except merlin.MerlinError as error:
        if "give a value for" not in str(error):
            raise
    return None


def assert_clean(text):
    if message := failure_of(text):
        assert re.fullmatch(r"plan\.mcl, line \d+, column \d+: .+\n    .*\n +\^", message)


@seeded
@given(st.text(LETTERS) | st.lists(st.sampled_from(WORDS)).map(" ".join))
def test_random_text(body):
    assert_clean(body)
    assert_clean(f"program\n{body}\nend")


CUT_UP = [cut for text in SOURCES for cut in (TOKEN.findall(text), text.splitlines(keepends=True))]
FOREIGN = st.sampled_from(WORDS) | st.text(LETTERS, max_size=2)


@st.composite
def mangled(draw):
    pieces = draw(st.sampled_from(CUT_UP))[:]
    replacement = st.sampled_from(tuple(pieces)) | FOREIGN
    for _ in range(draw(st.integers(1, 3))):
        place = draw(st.integers(0, len(pieces) - 1))
        pieces[place : place + draw(st.integers(0, 1))] = [draw(replacement)]
    return "".join(pieces)


@seeded
@given(mangled())
def test_mangled_programs(text):
    assert_clean(text)


def _compound(inner):
    def application(name):
        count = st.sampled_from(FUNCTIONS[name].counts[:3])
        arguments = count.flatmap(lambda n: st.lists(inner, min_size=n, max_size=n))
        return arguments.map(lambda given: f"{name}({', '.join(given)})")

    symbols = st.sampled_from(["+", "-", "*", "/", "^", "==", "<", "and", "or"])
    forms = st.sampled_from(
        ["(-{})", "(not {})", "a[{}]", "m[{}]", "m[1, {}]", "x[{}]", "f({})", "[{}, 1]", "[{}]"]
    )
    return (
        st.builds("({} {} {})".format, inner, symbols, inner)
        | st.builds(str.format, forms, inner)
        | st.sampled_from(sorted(FUNCTIONS)).flatmap(application)
    )


ATOMS = ["0", "1", "2", "0.5", "1e308", "1e-320", "inf", "nan", "'x1'", "''",
         "n", "a", "m", "x", "value", "grad", "res", "name", "lower"]  # fmt: skip
STATEMENTS = [
    "display {0}", "n = {0}", "a = {0}", "a[{0}] = {1}", "x = {0}", "x[{0}] = {1}",
    "lower[1] = {0}", "fixed = {0}", "step = {0}", "randomize {0}", "when {0} just finish",
    "loop n from {0} to {1} by {2}\nend loop", "while {0}\nn = {1}\nend while", "call s ({0}, {1})",
    "simplex (noc = ({0}); value ?= a[{1}])", "fix ({0})", "execute 'point', {0}, {1}",
    "get a[{0}]", "var fresh[{0}:{1}] = {2}", "m[{0}] = {1}", "execute {0} with ({1})",
    "execute 'roll' with (noc = ({0}); calls ?= m[{1}])",
]  # fmt: skip
expressions = st.recursive(st.sampled_from(ATOMS), _compound, max_leaves=4)
statements = st.builds(str.format, st.sampled_from(STATEMENTS), *[expressions] * 3)


@seeded
@given(statements)
def test_well_formed_programs_with_any_values(statement):
    text = (
        f"program\nvar n = 1; a[2]; m[2, 2]\nfunction f(t) = t + n\n{statement}\nend\n"
        "subprogram s (p; q)\np = q\nq[1] = p\nend"
    )
    compile_program("plan.mcl", text, catalog())
    assert_clean(text)


def checksum_of(content):
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


@seeded
@given(st.data())
def test_altered_instructions_under_a_fresh_checksum(data):
    content = json.loads((HERE / "samples/version-1.moc").read_text())
    header = {key: content.pop(key) for key in ("format", "version", "sha256")}
    assert checksum_of(content) == header["sha256"]
    routine = data.draw(st.sampled_from(content["routines"]))
    holder = data.draw(st.sampled_from([content, routine, routine["code"], *routine["code"]]))
    key = data.draw(st.sampled_from(list(holder) if type(holder) is dict else range(len(holder))))
    oddities = [
        None,
        1.5,
        10**30,
        "",
        [],
        [[]],
        {},
        *FORMS,
        *json.loads(json.dumps(routine["code"])),
    ]
    holder[key] = data.draw(st.integers(-1, 9) | st.sampled_from(oddities))
    text = json.dumps(header | {"sha256": checksum_of(content)} | content)
    with suppress(merlin.MerlinError):
        run(moc.loads("plan.moc", text), Host())
