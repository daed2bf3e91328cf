"""The manual's links lead somewhere, and its tables of options agree with the declarations."""

import inspect
import io
import re
import shlex
from contextlib import redirect_stdout
from pathlib import Path

import pytest

import merlin
from merlin.cli import fit as command
from merlin.cli import main
from merlin.engine.result import Status
from merlin.fitting.spec import OPTIONS
from merlin.minimizers import MINIMIZERS
from merlin.shell.language.registry import COMMANDS

ROOT = Path(__file__).parents[1]
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", *MANUAL, *(ROOT / "help").glob("*.md")]


def prose(page):
    return re.sub(r"^```.*?^```$", "", page.read_text("utf-8"), flags=re.M | re.S)


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def dead_links(page):
    for link in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if "://" not in link and not (
            target.exists() and (not anchor or anchor in anchors(target))
        ):
            yield link


def test_no_link_is_dead():
    assert [f"{page.name}: {link}" for page in PAGES for link in dead_links(page)] == []


def test_a_missing_file_or_heading_is_a_dead_link(tmp_path):
    page = tmp_path / "a.md"
    page.write_text("# It's `on`\n[1](#its-on) [2](a.md#off) [`3`](b.md) ![4](a.md) `[5](c)`")
    assert list(dead_links(page)) == ["a.md#off", "b.md"]


def test_the_readme_lists_every_page():
    table = prose(ROOT / "README.md").partition("\n## The manual\n")[2]
    assert [page.name for page in MANUAL if f"(docs/{page.name})" not in table] == []


@pytest.mark.parametrize("page", ["README.md", "docs/from-other-tools.md"])
def test_the_examples_for_newcomers_run(page, monkeypatch, capfd):
    monkeypatch.chdir(ROOT)
    text = (ROOT / page).read_text("utf-8")
    exec("\n".join(re.findall(r"^```python\n(.*?)^```$", text, re.M | re.S)), {})
    (line,) = re.findall(r"merlin fit (examples/.*)", text)
    assert command.main(shlex.split(line)) == 0
    assert re.search(r"tau +2.144 ± 0.07", capfd.readouterr().out)


def column(page, heading):
    """The words in code marks under this heading, in all the tables of the page that have it."""
    for table in re.findall(r"(?:^\|.*\n)+", prose(ROOT / "docs" / f"{page}.md"), re.M):
        headings, _, *rows = (re.split(r" ?\| ?", row) for row in table.splitlines())
        if heading in headings:
            cells = " ".join(row[headings.index(heading)] for row in rows)
            yield from (re.match(r"[\w.-]*", code)[0] for code in re.findall("`(.*?)`", cells))


def flags_of(*command):
    with pytest.raises(SystemExit), redirect_stdout(io.StringIO()) as shown:
        main([*command, "--help"])
    listed = " ".join(re.findall(r"^  (-.*?)(?:  |$)", shown.getvalue(), re.M))
    return set(re.findall(r"(?<!\S)--?[a-z][a-z-]*", listed)) - {"-h", "--help"}


def keywords_of(*functions):
    """Those with a default: the text introduces the others."""
    named = [one for f in functions for one in inspect.signature(f).parameters.values()]
    return {one.name for one in named if one.default is not one.empty}


def panel_of(command):
    return {entry.keyword for entry in COMMANDS[command].panel}


def fit_keywords():
    """The options for reading a file have one name everywhere, so their table gives the flags."""
    methods = {f".{name}" for name in dir(merlin.Fit) + list(merlin.Fit.__dataclass_fields__)}
    listed = set(column("fitting", "Python")) - methods
    return listed | {flag.lstrip("-") for flag in column("data-files", "Command line")}


def small_fit():
    return merlin.fit("y = a*x", ([1, 2, 3], [2, 4, 7]), {"a": 1})


# For each table, what it lists and what the program declares.
TABLES = {
    "flags of merlin fit": lambda: (
        [f for page in ("fitting", "data-files", "plots") for f in column(page, "Command line")],
        flags_of("fit"),
    ),
    "keywords of merlin.fit": lambda: (fit_keywords(), keywords_of(merlin.fit) - {"start"}),
    "keywords of plot": lambda: (column("plots", "Python and shell"), panel_of("plot")),
    "losses": lambda: (column("error-models", "Loss"), OPTIONS["loss"].choices),
    "fields of a fit": lambda: (column("fitting", "Field"), small_fit().as_dict()),
    "flags of merlin": lambda: (column("shell", "Option of `merlin`"), flags_of()),
    "keywords of program": lambda: (column("objectives", "Keyword"), panel_of("program")),
    "keywords of minimize": lambda: (
        column("python", "Argument"),
        keywords_of(merlin.minimize, merlin.least_squares),
    ),
    "fields of a result": lambda: (
        column("python", "`Result` field"),
        merlin.minimize(lambda x: x @ x, [1.0]).keys(),
    ),
    "keywords of merlin.command": lambda: (
        column("plugins", "Argument of `@merlin.command`"),
        keywords_of(merlin.command) - {"handler"},
    ),
    "minimizers": lambda: (column("minimizers", "Method"), MINIMIZERS),
    "statuses": lambda: (column("minimizers", "Status"), Status),
}


@pytest.mark.parametrize("table", TABLES)
def test_a_table_lists_just_what_is_declared(table):
    listed, declared = TABLES[table]()
    assert set(listed) == set(declared)


def test_every_flag_in_the_text_exists():
    known = {"--help"}.union(*(flags_of(*words) for words in ([], ["fit"], ["ask"], ["mcl"])))
    pages = [page for page in PAGES if page.stem not in ("benchmarks", "architecture")]
    named = {(p.name, flag) for p in pages for flag in re.findall(r"`(--[a-z-]+)", prose(p))}
    assert [(page, flag) for page, flag in named if flag not in known] == []
