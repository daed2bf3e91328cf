"""`merlin [PROBLEM] [COMMAND_FILE]`: a session in batch or at the prompt."""

import argparse
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

from merlin import files, system
from merlin.cli import execution, resume
from merlin.cli.json_output import json_only
from merlin.engine.table import Table
from merlin.errors import MerlinError
from merlin.objectives.loading import is_problem_file
from merlin.shell.core import problems
from merlin.shell.dispatcher import Leave
from merlin.shell.language import syntax
from merlin.shell.language.inputs import Input
from merlin.shell.output.display import Display
from merlin.shell.session import Session
from merlin.shell.storage import plugins
from merlin.shell.terminal.prompt import HOW_TO_BEGIN, run_prompt

_EPILOG = """other forms:
  merlin fit DATA FORMULA [name=start ...]   fit a model to a data file
  merlin data DATA                           show what is found in a data file
  merlin ask STUDY.csv --maximize COLUMN     propose the next experiments
  merlin mcl PROGRAM.mcl [-o PROGRAM.moc]    compile a strategy

Commands come from -c, the command file or standard input; a terminal gives the
prompt, where `help` says more."""
_DATA_ENDINGS = (".csv", ".tsv", ".xls", ".xlsx", ".ods", ".npy", ".npz")


def main(argv: Sequence[str]) -> int:
    options = _parse(argv)
    if options.version or options.sessions:
        Display().show(f"MERLIN {version('merlin-opt')}" if options.version else resume.listing())
        return 0
    with (
        json_only(options.json) as report,
        Session(n=options.n, m=options.m, config=options.config) as session,
    ):
        session.interactive = options.interactive
        try:
            for name in options.plugin:
                plugins.load_option(session, name)
            if options.problem:
                problems.load(session, files.user_path(options.problem), options.n, options.m)
            with execution.applied(session, options):
                status = _run_commands(session, options)
                if not (argv or options.interactive or session.dispatcher.history):
                    session.show(HOW_TO_BEGIN)
                if options.json and problems.is_loaded(session):
                    session.workspace.value()
        finally:
            report |= _summary(session) if options.json else {}
    return status


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="merlin",
        description="Minimize a function, steering the methods by commands.",
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("problem", nargs="?", metavar="PROBLEM", help="a Python, Fortran or C file")
    add("script", nargs="?", metavar="COMMAND_FILE", help="commands, or an MCL program")
    add("-c", dest="commands", action="append", default=[], metavar='"cmd; cmd"',
        help="commands to run, before any command file")  # fmt: skip
    add("-i", dest="interactive", action="store_true", help="open the prompt afterwards")
    add("-n", type=_size, metavar="N", help="the number of parameters")
    add("-m", type=_size, metavar="M", help="the number of squared terms")
    add("--json", action="store_true", help="print the final state as one JSON object")
    add("--plugin", action="append", default=[], metavar="FILE", help="load a plug-in")
    add("--config", metavar="FILE", help="read this configuration after the user's own")
    add("--version", action="store_true", help="show the version and exit")
    execution.add_arguments(parser)
    options = parser.parse_intermixed_args(argv)
    if options.problem and not options.script and not is_problem_file(Path(options.problem)):
        options.problem, options.script = None, options.problem
    if not options.commands and not options.script and system.has_keyboard():
        options.interactive = True
    return options


def _size(word: str) -> int:
    if not (word.isascii() and word.isdigit() and int(word) > 0):
        raise argparse.ArgumentTypeError(f"must be a positive integer, not {word}")
    return int(word)


def _run_commands(session: Session, options: argparse.Namespace) -> int:
    try:
        for text in options.commands:
            session.dispatcher.follow(Input.of_text(text, "-c"))
        if options.script:
            _run_script(session, options.script)
        if options.interactive:
            return run_prompt(session)
        if not options.commands and not options.script:
            session.dispatcher.follow(Input.of_standard_input())
    except Leave as leave:
        return leave.status or 0
    return 0


def _run_script(session: Session, name: str) -> None:
    path = files.user_path(name)
    if name == "-":
        session.dispatcher.follow(Input.of_standard_input())
    elif path.suffix.lower() in (".mcl", ".moc"):
        session.dispatcher.follow(Input([f"runmcl {syntax.quote(name)}"]))
    elif path.suffix.lower() in _DATA_ENDINGS:
        raise MerlinError(f"{name} holds data, not commands; `merlin fit {name} FORMULA` fits it")
    elif not path.exists() and session.meanings(name.partition(" ")[0]):
        raise MerlinError(f"there is no file {name}; to run a command, use -c {syntax.quote(name)}")
    else:
        session.dispatcher.follow(Input.of_file(path))


def _summary(session: Session) -> dict[str, Any]:
    """The session as `--json` gives it. It calls nothing, since it also follows a failure."""
    workspace, result = session.state.workspace, session.result
    sample = workspace.derived.sample if workspace else None
    return {
        "title": session.state.title,
        "value": sample.f if sample else math.nan,
        "violation": workspace.constraint_fields().get("violation", 0.0) if workspace else 0.0,
        "status": result and result.status,
        "success": result and result.success,
        "message": result and result.message,
        "calls": asdict(session.calls),
        "parameters": [*_parameters(workspace.table)] if workspace else [],
    }


def _parameters(table: Table) -> Iterator[dict[str, Any]]:
    for i, free in enumerate(table.free):
        state = {"name": table.label(i), "value": table.values[i], "fixed": not free}
        yield state | {"lower": table.lower[i], "upper": table.upper[i], **table.domain_fields(i)}
