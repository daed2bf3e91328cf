"""The manual's pages on the minimizers agree with the program."""

import re
from pathlib import Path

DOCS = Path(__file__).parents[2] / "docs"


def python_blocks(page):
    return re.findall(r"^```python\n(.*?)^```$", (DOCS / page).read_text("utf-8"), re.M | re.S)


def test_the_python_examples_run(folder):
    blocks = python_blocks("python.md")
    assert len(blocks) > 3
    exec("\n".join(blocks), {})


def test_the_example_of_a_global_search_finds_the_lowest_minimum():
    names = {}
    exec(python_blocks("global-search.md")[0], names)
    assert (names["found"].success, round(names["found"].fun, 9)) == (True, -30)


def test_the_examples_of_large_problems_run():
    blocks = python_blocks("large-problems.md")
    assert len(blocks) == 4
    exec("\n".join(blocks), {})
