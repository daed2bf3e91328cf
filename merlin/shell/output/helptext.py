"""The pages in help/, and what `help` adds to them from a command's declaration."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

from merlin import resources
from merlin.engine.panel import Entry
from merlin.reports.lines import Line
from merlin.shell.language.registry import COMMANDS, Command
from merlin.shell.output import views
from merlin.shell.output.replies import Grid

_CODE = re.compile(r"^```([^\n`]*)\n(.*?)^```$", re.M | re.S)


@cache
def _pages() -> dict[str, str]:
    """Each page under every name in its title, since related commands may share one."""
    texts = [path.read_text("utf-8") for path in sorted(resources.folder("help").glob("*.md"))]
    return {name: text for text in texts for name in _title(text).split(", ")}


def _title(markdown: str) -> str:
    return markdown.partition("\n")[0].lstrip("# ").strip().lower()


def topics() -> list[str]:
    """The pages that are about no command."""
    return sorted(name for name in _pages() if name not in COMMANDS)


def page(name: str) -> str | None:
    return _pages().get(name)


def examples(markdown: str) -> list[str]:
    """The blocks that are marked as MERLIN's commands."""
    return [match[2] for match in _CODE.finditer(markdown) if match[1] == "merlin"]


def syntax_of(command: Command) -> str:
    panel = "[KEYWORD VALUE ...]" if command.panel.entries else ""
    return " ".join(filter(None, (command.name, command.usage.line, panel)))


def about(command: Command, values: Mapping[str, Any]) -> list[object]:
    """Purpose, syntax, panel, example and related commands."""
    markdown = None if command.is_plugin else page(command.name)
    prose: list[Line | Grid]
    rest: list[Line | Grid]
    if markdown is None:  # a plug-in's docstring is its page
        prose, rest = [Line(command.description.partition("\n")[2].strip("\n"))], []
    else:
        before, heading, after = markdown.partition("\n## Example")
        prose, rest = list(blocks(before))[1:], list(blocks(heading + after))
    parts: list[object] = [
        Line(f"{command.name}: {command.summary}", "heading"),
        Line(f"Syntax: {syntax_of(command)}"),
        *(block for block in prose if block != Line("")),
    ]
    if command.panel.entries:
        parts.append(views.panel(command.panel, values))
    return spaced([*parts, *rest])


def about_entry(command: Command, entry: Entry, value: Any) -> list[object]:
    markdown = page(command.name) or ""
    notes = [
        block.text[2:]
        for block in blocks(markdown)
        if isinstance(block, Line)
        and re.match(rf"- (`\w+`(,| and) )*`{entry.keyword}\b", block.text)
    ]
    memory = "" if entry.remember else "; a value holds for one use only"
    facts = [
        ("Syntax", f"{command.name} ... {entry.keyword} VALUE, or its number {entry.number}"),
        ("Value", entry.menu + (f", or {entry.unset}" if entry.default is None else "")),
        ("Default", views.setting(entry, entry.default) + memory),
        ("Now", views.setting(entry, value)),
        ("Example", _use(command, entry, markdown)),
        ("See also", f"help {command.name}"),
    ]
    return spaced(
        [Line(f"{entry.keyword}: {entry.description}", "heading"), *notes, Grid((), facts)]
    )


def commands_under(topic: str) -> list[Grid]:
    """A table of the commands that `list` puts under this heading, if there are any."""
    commands = (COMMANDS[name] for name in COMMANDS)
    rows = [(one.name, one.summary) for one in commands if one.topic.lower().split()[0] == topic]
    return [Grid((), rows)] * bool(rows)


def about_keyword(keyword: str) -> list[object]:
    """What a keyword means in each command that has it, the most usual meaning first."""
    owners = defaultdict(list)
    for name in COMMANDS:
        if keyword in COMMANDS[name].panel:
            owners[COMMANDS[name].panel.entry(keyword).description].append(name)
    meanings = sorted(owners.items(), key=lambda pair: -len(pair[1]))
    parts: list[object] = []
    for description, names in meanings:
        parts += [Line(f"{keyword}: {description}", "heading"), Line(f"  in {', '.join(names)}")]
    if meanings:
        parts.append(f"`help {meanings[0][1][0]} {keyword}` gives its values and its default.")
    return parts


def _use(command: Command, entry: Entry, markdown: str) -> str:
    """A line of the page's examples that has the keyword, or else one made for it."""
    lines = [line for block in examples(markdown) for line in block.splitlines()]
    for line in lines:
        if line.split()[:1] == [command.name] and entry.keyword in line.split()[1:]:
            return line
    sample = {"text": "TEXT", "choice": (*entry.choices, "")[0]}.get(entry.type)
    if sample is None:
        sample = (
            f"{min(max(100 if entry.type == 'integer' else 0.5, entry.range[0]), entry.range[1]):g}"
        )
    shown = sample if entry.default in (None, "") else views.setting(entry, entry.default)
    return " ".join(
        [command.name, *command.usage.slots[: command.usage.fewest], entry.keyword, shown]
    )


def spaced(parts: list[object]) -> list[object]:
    """A blank line between blocks, but not under a heading or within a list."""
    shown: list[object] = []
    for previous, part in zip([None, *parts], parts, strict=False):
        if previous is not None and not _belong_together(previous, part):
            shown.append("")
        shown.append(part)
    return shown


def _belong_together(first: object, second: object) -> bool:
    if not (isinstance(first, Line) and isinstance(second, Line)):
        return False
    return first.style in ("heading", "faint") or first.text[:2] == second.text[:2] == "- "


def blocks(markdown: str) -> Iterator[Line | Grid]:
    """Headings, paragraphs, list items, tables and code, for the display."""
    for k, piece in enumerate(_CODE.split(markdown)):
        if k % 3 == 1 and (" " in piece or piece == "output"):
            yield Line(f"{piece.split()[-1]}:", "faint")
        elif k % 3 == 2:
            yield Line(textwrap.indent(piece.rstrip("\n"), "  "))
        elif k % 3 == 0:
            paragraphs = re.split(r"\n\s*\n|\n(?=- )", piece)
            yield from (_block(paragraph.strip()) for paragraph in paragraphs if paragraph.strip())


def _block(paragraph: str) -> Line | Grid:
    if paragraph.startswith("#"):
        return Line(paragraph.lstrip("# "), "heading")
    if paragraph.startswith("|"):
        cells = (re.split(r"(?<!\\)\|", line)[1:-1] for line in paragraph.splitlines())
        rows = [[c.strip().replace("`", "").replace("\\|", "|") for c in row] for row in cells]
        return Grid(rows[0], rows[2:])
    return Line(re.sub(r"\[([^\]]+)\]\([^)]+\)", r"\1", " ".join(paragraph.split())))
