"""How a command gets input from the lines after its own: asked for at the prompt, read in batch."""

import os
from collections.abc import Callable
from dataclasses import dataclass

from merlin.engine.panel import read_number
from merlin.errors import MerlinError
from merlin.reports.lines import Line
from merlin.shell.core.context import Context
from merlin.shell.language import old_decks
from merlin.shell.language.call import Usage, divide
from merlin.shell.language.inputs import Input
from merlin.shell.language.registry import COMMANDS, Command
from merlin.shell.language.syntax import ShellEscape, Statement, statement_of
from merlin.shell.output import views
from merlin.shell.storage.records import SHELVES

_SHORTEST_SURE_ABBREVIATION = 4  # where input must follow, a shorter word is taken for a name
_RUN_AT_ONCE = ("auto", "global")  # these are meant to need no settings


@dataclass(frozen=True)
class Dialogue:
    """Decides, before a command runs, whether the next line is its input or the next command.

    Without a `source` there is no next line.
    """

    session: Context
    command: Command
    source: Input | None
    execute: Callable[[Statement, dict[str, object]], object]

    def opening(self) -> Statement | None:
        """The input of a bare command."""
        command = self.command
        if self.source is None or not (command.usage.line or command.panel.entries):
            return None
        if command.usage.fewest:
            return self.ask(f"{command.name} {command.usage.line}")
        has_panel = command.minimizer and command.name not in _RUN_AT_ONCE
        if has_panel and self.source.will_ask and self.session.state.modes["panels"] == "panelon":
            return self._under_panel(self.source)
        line = self.more()
        while line and old_decks.is_unfinished(command.name, line.words) and (rest := self.more()):
            line = statement_of(line.words + rest.words)
        return line

    def ask(self, question: str) -> Statement | None:
        """A line that the command needs."""
        return self._answer(question, required=True)

    def more(self) -> Statement | None:
        """A further line of input if one is there already; nobody is asked for it."""
        return None if self.source and self.source.will_ask else self._answer("", required=False)

    def _under_panel(self, source: Input) -> Statement:
        """Show the main settings and wait. Only Enter or valid changes start the run."""
        name, display = self.command.name, self.session.display
        display.tell(views.short_panel(self.command, self.session.panel(name)), views.PANEL_HINT)
        while True:
            try:
                if answer := self._panel_answer(source):
                    return answer
            except MerlinError as error:
                display.error(str(error))
                source.drop_rest_of_line()

    def _panel_answer(self, source: Input) -> Statement | None:
        """The settings to go on with, or None after a request for help."""
        command, session = self.command, self.session
        answer = self._answer(command.name, required=False)
        if answer is None:
            ahead = source.peek()
            if ahead and session.meanings(ahead.name) != ["help"]:
                session.display.tell(Line(f"{command.name} was not run.", "faint"))
                return statement_of(["cancel", "0"])
            self.execute(source.take() or Statement(), {})
        elif answer.name.endswith("?"):
            self.execute(statement_of(["help", command.name, *answer.name[:-1].split()]), {})
        elif answer.source.lower() == "all":
            self.execute(statement_of(["panel", command.name]), {})
        else:
            words = old_decks.modernized(command.name, answer.words, lambda _: None)
            divide(command.name, command.usage, command.panel, words)
            return answer
        return None

    def _answer(self, question: str, required: bool) -> Statement | None:
        if self.source is None:
            return None
        asked = self.source.will_ask
        return self.source.answer(question, lambda line: self._is_command(line, required, asked))

    def _is_command(self, line: Statement, required: bool, asked: bool) -> bool:
        session, command, word = self.session, self.command, line.parts[0].source.lower()
        if isinstance(line, ShellEscape):
            return True
        if word.startswith("."):
            is_macro = word in session.state.macros or not required
            return is_macro and read_number(word) is None and command.name != "macro"
        meanings = session.meanings(word)
        if len(meanings) != 1:
            return not required and self._is_unlisted_command(word, asked)
        if self._is_released_input(line, meanings[0], required):
            return False
        if required:
            return not self._suits_first_slot(line)
        if asked and word in command.panel:
            return False
        is_setting = _accepts(command, Usage(), line.words)
        return not is_setting or (not asked and self._can_run(meanings[0], line.words[1:]))

    def _is_released_input(self, line: Statement, name: str, required: bool) -> bool:
        """An abbreviation, or the word of a newer command, may be a name, a text or a keyword."""
        command, word, is_newer = self.command, line.name.lower(), self.session.is_newer(name)
        if word == name and not is_newer:
            return False
        is_keyword = word in command.panel and (word != name or command.is_plugin)
        if is_keyword or word == "all" or self._is_parameter(word):
            return True
        if required:
            is_unsure = is_newer or len(word) < _SHORTEST_SURE_ABBREVIATION
            selects = command.usage.slot(0) == "PARAMETER" and command.name != "godfather"
            return is_unsure and not selects
        if is_newer and self._defines_name(line):
            return True
        takes_any_word = command.usage.slot(0) in ("TEXT", "FILE", "ALIAS")
        if not (is_newer and takes_any_word and _accepts(command, command.usage, line.words)):
            return False
        return command.name == "title" or word != name or not self._can_run(name, line.words[1:])

    def _defines_name(self, line: Statement) -> bool:
        """As `cd = 2*a` does after `derive`, and `calc valdis` after `alias`."""
        if self.command.name == "alias":
            return any(map(self.session.meanings, line.words[1:2]))
        return self.command.name == "derive" and line.typed(1).startswith("=")

    def _is_unlisted_command(self, word: str, asked: bool) -> bool:
        """`min10` and `bfgs?` are commands too, though the registry does not have them."""
        if "TEXT" in self.command.usage.slots or self._is_parameter(word):
            return False
        asks_help = word.endswith("?") and not (asked or self.command.usage.line)
        return asks_help or old_decks.is_dummy_command(word)

    def _is_parameter(self, word: str) -> bool:
        workspace = self.session.state.workspace
        return workspace is not None and word in map(str.lower, workspace.table.labels)

    def _selects(self, word: str) -> bool:
        try:
            self.session.select(word)
        except MerlinError:
            return False
        return True

    def _suits_first_slot(self, line: Statement) -> bool:
        """The command would fail without input, so `data` after `inspect` is not a command."""
        usage, is_alone = self.command.usage, len(line.parts) == 1
        match usage.slot(0) if usage.fewest else None:
            case "PARAMETER":
                return self._is_parameter(line.name.lower())
            case "RECORDS":
                return is_alone and (line.name.lower() in SHELVES or os.path.isfile(line.name))
            case "FILE":
                return is_alone and os.path.isfile(line.name)
            case "COMMAND":
                return is_alone
        return False

    def _can_run(self, name: str, words: list[str]) -> bool:
        """Whether a line that is valid as settings could succeed as a command too."""
        if name in self.session.state.aliases:
            return True
        if not _accepts(COMMANDS[name], COMMANDS[name].usage, words):
            return False
        if words and COMMANDS[name].usage.slot(0) == "PARAMETER":
            return self._selects(words[0])
        if name == "failures":  # a formula has no failed calls to show
            origin = self.session.state.origin
            return origin is None or origin.kind not in ("function", "fit")
        return name != "init" or os.path.exists(words[0])


def _accepts(command: Command, usage: Usage, words: list[str]) -> bool:
    try:
        divide(command.name, usage, command.panel, words)
    except MerlinError:
        return False
    return True
