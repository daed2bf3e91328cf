"""`merlin mcl PROGRAM.mcl`: check a strategy and write its compiled form."""

import argparse
from collections.abc import Sequence

from merlin import files
from merlin.mcl import loading
from merlin.shell.mcl_host import SessionHost
from merlin.shell.session import Session
from merlin.shell.storage import plugins


def main(argv: Sequence[str]) -> int:
    options = _parse(argv)
    with Session(config=options.config) as session:
        for plugin in options.plugin:
            plugins.load_option(session, plugin)
        source = loading.locate(files.user_path(options.program))
        target = None if options.output is None else files.user_path(options.output)
        written = loading.compile_file(source, target, SessionHost(session))
        session.show(f"Compiled {source} to {written}")
    return 0


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="merlin mcl",
        description="Compile a strategy written in the Merlin Control Language.",
        epilog="`runmcl FILE` runs either form, and so does `merlin PROBLEM FILE`.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("program", metavar="PROGRAM.mcl", help="the source file")
    add("-o", dest="output", metavar="PROGRAM.moc", help="where to write, if not beside the source")
    add("--plugin", action="append", default=[], metavar="FILE", help="load a plug-in")
    add("--config", metavar="FILE", help="read this configuration, for its plug-ins")
    return parser.parse_args(argv)
