"""`merlin data FILE`: what MERLIN understands of a data file, without fitting."""

import argparse
from collections.abc import Sequence

from merlin.cli.fit_options import add_options, spec_of
from merlin.cli.json_output import json_only
from merlin.errors import MerlinError
from merlin.fitting import reading
from merlin.fitting.results.description import Description
from merlin.fitting.terms.assembly import check_options
from merlin.shell.output.display import Display


def main(argv: Sequence[str]) -> int:
    options = _parser().parse_intermixed_args(argv)
    names, as_json, spec, display = options.files, options.json, spec_of(options), Display()

    def described(name: str) -> Description:
        return Description(reading.datasets_of(spec, [name])[0], reading.column_names(spec))

    with json_only(as_json) as content:
        check_options(spec)
        if as_json and len(names) > 1:
            raise MerlinError("--json describes one file at a time")
        if as_json:
            content |= described(names[0]).as_dict()
            return 0
    status = 0
    for name in names:
        try:
            display.show(described(name))
        except MerlinError as error:
            display.error(str(error))
            status = 1
    return status


def accepts(argv: Sequence[str]) -> bool:
    """Whether the words name a file, and have no option that is unknown here."""
    options, unknown = _parser(files="*").parse_known_intermixed_args(argv)
    return bool(options.files) and not unknown


def _parser(files: str = "+") -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="merlin data",
        description="Show the tables, columns and rows that are found in a file, and any doubts.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "files", nargs=files, metavar="FILE", help="a text table, a workbook, a NumPy file, or -"
    )
    add_options(parser.add_argument, "reading")
    parser.add_argument("--json", action="store_true", help="print the same as one JSON object")
    return parser
