"""The tutorial and the shell's pages in docs/: their examples run, and what they name exists."""

import json
import re
import runpy
import shlex
from pathlib import Path

import pytest

import merlin
from merlin.shell.language.registry import COMMANDS

DOCS = Path(__file__).parents[2] / "docs"


def text_of(page):
    return (DOCS / f"{page}.md").read_text("utf-8")


def first_column(page, heading):
    """The words in code marks that begin the table rows under a heading."""
    section = text_of(page).partition(f"\n## {heading}\n")[2].partition("\n## ")[0]
    words = re.findall(r"`([^`]+)`", " ".join(re.findall(r"^\|([^|]+)\|", section, re.M)))
    assert words
    return words


@pytest.mark.parametrize(
    "page", ["tutorial", "shell", "from-merlin", "plugins", "formats", "constraints"]
)
def test_the_examples_run(page, new_shell, run_page, cli_here):
    shell = new_shell()
    run_page(DOCS / f"{page}.md", shell)
    assert shell.session.dispatcher.history
    for line in "".join(re.findall(r"^```sh\n(.*?)^```", text_of(page), re.M | re.S)).splitlines():
        done = cli_here(*shlex.split(line)[1:])
        assert done.returncode == 0, done.stderr
    if page == "constraints":
        assert runpy.run_path("weights.py")["result"].success
    if page == "plugins":
        assert merlin.minimize(lambda x: (x[0] - 3) ** 2, [1], method="descent").x == pytest.approx(
            3
        )


def test_the_papers_commands_exist():
    names = first_column("from-merlin", "The papers' commands")
    assert [name for name in names if name not in COMMANDS] == [
        "min10",
        "min20",
        "uscom13",
        "uscom20",
    ]


def test_the_members_that_plugins_may_use_exist(shell):
    owners = {"session": shell.session, "evaluator": shell.session.workspace.evaluator()}
    for heading in ("Reference: the session", "Reference: minimizers"):
        for member in first_column("plugins", heading):
            owner, name = re.match(r"(\w+)\.(\w+)", member).groups()
            assert hasattr(owners[owner], name), member


def test_the_stored_keys_are_those_described(shell, folder, cli_here):
    shell("save s")
    saved = json.loads((folder / "s").read_text().partition("\n")[2])
    only_for_resume = {"calling"}
    assert set(saved) == set(first_column("formats", "Sessions")) - only_for_resume
    printed = cli_here("--json", "-c", "fix 1").json
    assert set(printed) == set(first_column("formats", "JSON output"))
