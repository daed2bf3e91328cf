"""Whatever named a command, a keyword or a choice in a release still does."""

import json
from copy import copy
from pathlib import Path

import pytest

import merlin
from merlin.shell.language.call import Usage, divide
from merlin.shell.language.registry import COMMANDS

# For each command, each keyword's number and then its choices.
RELEASES = [
    json.loads((Path(__file__).parent / "samples" / f"names-{k}.json").read_text()) for k in (1, 2)
]


def abbreviations(names):
    """Each word that stood for one of the names."""
    for name in names:
        for word in (name[:k] for k in range(1, len(name) + 1)):
            if word == name or sum(other.startswith(word) for other in names) == 1:
                yield word, name


@pytest.fixture
def newer_built_in(monkeypatch):
    """`sample` and `glow` stand for any commands of a later release."""

    def handler(session, call):
        return "built in"

    handler.__module__ = "merlin.shell.commands"
    list(COMMANDS)  # which imports the real ones
    for table, content in vars(COMMANDS.declared).items():
        monkeypatch.setattr(COMMANDS.declared, table, copy(content))
    for name in ("sample", "glow"):
        merlin.command(name=name)(handler)


@pytest.mark.parametrize("released", RELEASES, ids=["first", "second"])
def test_every_abbreviation_of_a_command(shell, newer_built_in, released):
    for word, name in abbreviations([*released, "exit"]):
        assert shell.session.dispatcher.resolve(word) == name, word
    assert shell("sam") == "built in\n"


@pytest.mark.parametrize(
    ("name", "keywords"), [item for release in RELEASES for item in release.items() if item[1]]
)
def test_every_abbreviation_and_number_of_a_keyword_or_a_choice(name, keywords):
    panel = COMMANDS[name].panel
    for word, keyword in abbreviations(keywords):
        if (name, word) == ("plot", "x"):  # its value decides; see test_fit_sessions.py
            continue
        with pytest.raises(merlin.MerlinError, match=f"^{keyword} needs a value"):
            divide(name, Usage(), panel, [word])
    for keyword, (number, *choices) in keywords.items():
        entry = panel.entry(number)
        assert entry.keyword == keyword
        for word, choice in [*abbreviations(choices), *enumerate(choices, 1)]:
            assert entry.convert(word) == choice


def test_a_newer_command_takes_no_abbreviation_of_the_second_release(shell, newer_built_in):
    assert shell.session.meanings("glo") == ["global"]
    assert shell("glow") == "built in\n"


def test_a_newer_keyword_takes_no_abbreviation():
    panel = COMMANDS["fit"].panel.declare("fit", {"seed": 0, "seeds": 1, "series": 2})
    assert divide("fit", Usage(), panel, ["see", "3", "ser", "4"])[1] == {"seed": 3, "series": 4}


def test_an_alias_keeps_its_name_and_abbreviations(shell, new_shell, newer_built_in):
    assert shell("alias sampling echo mine; samp") == "mine\n"
    assert shell("alias sample echo also; sample; save s").startswith("also\n")
    assert new_shell()("restore s; sample").endswith("also\n")


@pytest.mark.parametrize("kind", ["command", "minimizer"])
def test_a_plugin_keeps_its_name(shell, folder, newer_built_in, kind):
    (folder / "p.py").write_text(f"import merlin\n@merlin.{kind}\ndef sample(*_): yield")
    assert "adds sample" in shell("plugin p.py; plugin p.py")
    assert COMMANDS["sample"].is_plugin
    (folder / "p.py").write_text("")
    assert shell("plugin p.py; sample").endswith("built in\n")


@pytest.mark.parametrize("word", ["cd", "prior", "calc", "glo"])
def test_a_newer_commands_word_may_be_defined_on_the_next_line(shell, word):
    assert f"{word} = 2*x1" in shell(f"derive\n{word} = 2*x1\nderive")
    assert shell(f"alias\n{word} echo mine\n{word}").endswith("mine\n")


@pytest.mark.parametrize("routine", ["objective", "residuals"])
@pytest.mark.parametrize("own", ["def jac_sparsity(n): ...", "hessp = [1, 2]", "constraints = 3"])
def test_a_problem_file_may_have_its_own_use_for_a_newer_name(shell, folder, capsys, routine, own):
    (folder / "p.py").write_text(f"{own}\nx0 = [3.0]\ndef {routine}(x): return (x - 2) @ (x - 2)")
    shell("load p.py")
    assert shell.session.value == 1
    assert "not used" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["times", "weights", "by"])
def test_a_data_file_may_be_named_like_a_newer_keyword(shell, folder, name):
    (folder / name).write_text("x,y,run\n1,2,a\n2,4,a\n3,6,b\n4,9,b\n")
    (folder / "other.csv").write_text("x,y,run\n1,2,a\n2,4,a\n3,7,b\n")
    assert f"{name}: 4 rows" in shell(f"data {name}")
    assert f"{name}: 4 rows" in shell(f"data other.csv {name} sigma 1")
    assert "2 groups" in shell("data other.csv by run; model y = a*x")
