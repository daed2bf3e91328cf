"""The command line of `merlin fit`."""

import argparse
import os
import re
from collections.abc import Callable, Sequence
from typing import Any

from merlin.engine.panel import Panel
from merlin.fitting.models.languages import holds_model, python_model
from merlin.fitting.spec import OPTIONS, FitSpec, Part, options_of
from merlin.fitting.terms.choices import assignment

_USAGE = "merlin fit DATA [DATA ...] FORMULA [name=start ...] [options]"
_EPILOG = """examples:
  merlin fit decay.csv "counts = a*exp(-t/tau) + c" a=100 --sigma err --plot fit.png
  merlin fit run*.csv "y = a + b*x" --table lines.csv
  merlin fit hot.csv cold.csv "y = a*exp(-k*x)" --shared k
  merlin fit assay.csv "v = Vm*s/(K + s)" --by batch --where "s < 10" --plot assay.png
  merlin fit kinetics.csv "dA/dt = -k1*A; dB/dt = k1*A - k2*B; B(0) = 0" --plot
  merlin fit events.csv "mass ~ gaussian(mass, m, s)" --range 80:100

DATA is a text table, a workbook, a NumPy file, or - for standard input. In
FORMULA a name that is a column is data, and any other is a parameter; in its
place, model.py:decay names a Python function, and model.txt a file of
statements. Starts that are not given are found. `merlin -c "help formulas"`
lists the functions."""


_MAY_BEGIN_WITH_MINUS = {"--range": ":", "--exclude": ":", "--bins": ",", "--invert": "-"}
_FILE_NAME = re.compile(r"[^=()^+]*\.[A-Za-z]\w*")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """The options, with the plain words sorted into `data`, `formulas` and `start`."""
    parser = _parser()
    options = parser.parse_intermixed_args(_joined(argv))
    options.data, options.formulas, options.start = options.words[:1], [], {}
    for word in options.words[1:]:
        name, value = assignment(word)
        if value is not None:
            if options.start.setdefault(name, value) != value:
                parser.error(f"{name} has two starts, {options.start[name]:g} and {value:g}")
        elif not options.formulas and _is_file(word):
            options.data.append(word)
        elif options.formulas and re.fullmatch(r"\w+=[-+]?[0-9.,]*\w*", word):
            parser.error(f"a start must be a number with a decimal point, unlike {word}")
        else:
            options.formulas.append(word)
    if not options.formulas and len(options.data) > 1 and holds_model(options.data[-1]):
        options.formulas.append(os.path.join(os.curdir, os.path.expanduser(options.data.pop())))
    if not options.formulas:
        parser.error('a formula must follow the data, as in: merlin fit data.csv "y = a + b*x"')
    if any({"=", "~"}.isdisjoint(one) and not python_model(one) for one in options.formulas[1:]):
        parser.error(f"put the formula in quotes; it ends too soon, at {options.formulas[0]}")
    return options


def spec_of(options: argparse.Namespace) -> FitSpec:
    given = {name: getattr(options, name, None) for name in (*OPTIONS, "start")}
    return FitSpec(**{name: value for name, value in given.items() if value is not None})


def processes(word: str) -> int:
    return -1 if word == "all" else int(word)


_FLAGS: dict[str, Any] = {"switch": "store_true", "either": argparse.BooleanOptionalAction}
_TYPES: dict[str, Any] = {"text": str, "real": float, "integer": int, "workers": processes}


def _is_file(word: str) -> bool:
    return word == "-" or os.path.exists(word) or bool(_FILE_NAME.fullmatch(word))


def _joined(argv: Sequence[str]) -> list[str]:
    """argparse would take the range -1:3 for an option."""
    words: list[str] = []
    for word in argv:
        if words and _MAY_BEGIN_WITH_MINUS.get(words[-1], "\0") in word:
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


class _Once(argparse.Action):
    """A second value would overrule the first in silence."""

    def __call__(self, parser: Any, options: Any, value: Any, flag: str | None = None) -> None:
        if self.dest in (seen := vars(options).setdefault("_seen", set())):
            before = getattr(options, self.dest)
            if before != value:
                parser.error(f"{flag} is given twice, as {before} and as {value}")
        seen.add(self.dest)
        setattr(options, self.dest, value)


class _Joined(argparse.Action):
    def __call__(self, parser: Any, options: Any, value: Any, flag: str | None = None) -> None:
        before = getattr(options, self.dest)
        setattr(options, self.dest, value if before is None else f"{before},{value}")


def add_options(add: Callable[..., object], *parts: Part) -> None:
    """A flag for each option of those parts of a fit."""
    for name, option in options_of(*parts).items():
        flag = f"--{option.flag or name.replace('_', '-')}"
        purpose = option.description[0].lower() + option.description[1:]
        if action := _FLAGS.get(option.kind):
            add(flag, dest=name, action=action, default=None, help=purpose)
            continue
        action = {"": _Once, "list": "append", ",": _Joined}[option.repeats]
        metavar = option.metavar or "|".join(option.choices)
        add(flag, dest=name, action=action, type=_TYPES[option.kind], metavar=metavar, help=purpose)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="merlin fit",
        usage=_USAGE,
        description="Fit a formula to data, and report the values with their errors.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.register("action", None, _Once)
    parser.add_argument("words", action="store", nargs="+", metavar="DATA", help=argparse.SUPPRESS)
    add = parser.add_argument_group("data").add_argument
    add_options(add, "data", "reading")
    add("--together", action="store_true", help="fit several files with every parameter shared")

    add_options(parser.add_argument_group("parameters").add_argument, "parameters", "run")
    add = parser.add_argument_group("results").add_argument
    add("--confidence", nargs="?", const="1sigma", metavar="LEVEL",
        help="add profile intervals, at 95%% or any level; 1sigma (68%%) unless given")  # fmt: skip
    add("--bootstrap", type=int, metavar="N", help="add intervals from N refits of resampled data")
    add("--resample", default="auto", metavar="rows|residuals|model",
        help="what the bootstrap draws; by default, the first that the data allow")  # fmt: skip
    add("--posterior", type=int, metavar="N", help="add intervals from N draws of the posterior")
    add("--corner", metavar="FILE", help="write a corner plot of those draws")
    add("--invert", action=_Joined, metavar="Y,Y,...",
        help="add the x at which the model gives each reading, with its error")  # fmt: skip
    add("--covariance", action="store_true", help="add the covariance and correlation matrices")
    for entry in (entry for entry in Panel.load("report") if entry.keyword != "confidence"):
        action: Any = "append" if entry.keyword == "table" else _Once
        add(
            f"--{entry.keyword}",
            action=action,
            metavar="FILE",
            help=f"write a{entry.description[1:]}",
        )
    add("--report", metavar="FILE.html", help="write a web page with the data, results and plot")
    add("--json", action="store_true", help="print the result as one JSON object")
    add("-i", dest="interactive", action="store_true", help="open the prompt afterwards")

    add = parser.add_argument_group("plot").add_argument
    add("--plot", nargs="?", const="-", metavar="FILE",
        help="draw here, or into a PNG, SVG or PDF file; {} is the data's name")  # fmt: skip
    for flag, purpose in (
        ("--logx", "a logarithmic x axis; the default if x spans decades"),
        ("--logy", "a logarithmic y axis; the default if y spans decades"),
        ("--components", "draw each term of a sum; the default for several peaks or decays"),
        ("--panels", "a panel for each group; the default for more than 8"),
    ):
        add(flag, action=argparse.BooleanOptionalAction, help=purpose)
    add("--view", metavar="nyquist|bode|parts", help="for complex data; by default the first two")
    add("--x", metavar="COLUMN", help="the predictor to draw along; by default the one that varies")
    for flag in ("--title", "--xlabel", "--ylabel"):
        add(flag, metavar="TEXT")
    add("--size", metavar="WxH", help="in inches, or as in 12x9cm")
    return parser
