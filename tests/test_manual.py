"""The manual hangs together: its links lead somewhere, and the README lists every page."""

import re
import shlex
from pathlib import Path

import pytest

from merlin.cli import fit as command

ROOT = Path(__file__).parents[1]
MANUAL = sorted((ROOT / "docs").glob("*.md"))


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
    pages = [ROOT / "README.md", *MANUAL, *(ROOT / "help").glob("*.md")]
    assert [f"{page.name}: {link}" for page in pages for link in dead_links(page)] == []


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
