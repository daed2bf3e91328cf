"""The one path of a command, from the keyboard, a file, a macro, an alias, MCL or Python."""

import os
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from merlin import files
from merlin.engine.panel import read_number
from merlin.engine.result import Result, Status
from merlin.errors import MerlinError, UserCodeError, suggestion
from merlin.shell import problems, syntax, views
from merlin.shell.call import Call, divide
from merlin.shell.inputs import Input
from merlin.shell.registry import COMMANDS, Command
from merlin.shell.state import Snapshot
from merlin.shell.syntax import Redirection, Statement

if TYPE_CHECKING:
    from merlin.shell.session import Session

DEEPEST_NESTING = 50
UNDO_STEPS = 100


class Leave(BaseException):
    """Ends the session, or with `status` None only the innermost macro or command file."""

    def __init__(self, status: int | None) -> None:
        super().__init__(status)
        self.status = status


class Step(NamedTuple):
    """A command as typed, and how things stood before it."""

    source: str
    before: Snapshot


class Dispatcher:
    def __init__(self, session: "Session") -> None:
        self.session = session
        self.inputs: list[Input] = []
        self.history: list[str] = []
        self.steps: tuple[Step, ...] = ()
        self._depth = 0
        self.commit()

    def commit(self) -> None:
        """From here on, a failure of the running command goes back no further than now."""
        self._committed = Snapshot.of(self.session.state)

    def follow(self, source: Input) -> object:
        """Carry out every statement of `source`, and return the last one's data."""
        data = None
        with self.reading(source):
            while True:
                try:
                    statement = source.take()
                    if statement is None:
                        return data
                    data = self.execute(statement) if statement.source else data
                except Leave as leave:
                    if leave.status is not None:
                        raise
                    return data
                except MerlinError as error:
                    self._fail(source, source.locate(error))

    @contextmanager
    def reading(self, source: Input) -> Iterator[None]:
        self.inputs.append(source)
        try:
            yield
        finally:
            self.inputs.pop()

    def execute(self, statement: Statement, settings: Mapping[Any, Any] | None = None) -> object:
        """Carry out one statement: whole, or not at all. With `settings`, it reads no input."""
        if self._depth >= DEEPEST_NESTING:
            raise MerlinError(
                f"commands are nested more than {DEEPEST_NESTING} deep; "
                "does a macro, an alias or a command file call itself?"
            )
        self.commit()
        before, steps = self._committed, self.steps
        if not self._depth:
            self.history.append(statement.source)
        self._depth += 1
        try:
            with self._redirected(statement.redirection):
                return self._perform(statement, settings)
        except Leave:
            raise
        except BaseException:
            self.session.adopt(self._committed)
            raise
        finally:
            self._depth -= 1
            self.commit()
            undone = len(self.steps) < len(steps)
            if not undone and before.differs(self._committed):
                self.steps = (*steps[1 - UNDO_STEPS :], Step(statement.source, before))
            if not self._depth:
                for hook in self.session.after_command:
                    hook()

    def resolve(self, word: str) -> str:
        """The command or alias that `word` names or abbreviates."""
        fitting = self.meanings(word)
        if len(fitting) == 1:
            return fitting[0]
        if fitting:
            raise MerlinError(f"{word} could be {', '.join(fitting[:-1])} or {fitting[-1]}")
        hint = suggestion(word, self._names()) or "; `list` shows them all"
        raise MerlinError(f"there is no command {word:.40}{hint}")

    def _names(self) -> list[str]:
        return sorted({*COMMANDS, *self.session.state.aliases})

    def meanings(self, word: str) -> list[str]:
        """The commands and aliases that `word` could stand for."""
        word = word.lower()
        if word in COMMANDS or word in self.session.state.aliases:
            return [word]
        return [name for name in self._names() if word and name.startswith(word)]

    def _fail(self, source: Input, error: MerlinError) -> None:
        """In the iaf mode the outermost input goes on after an error; all else is abandoned."""
        if self._depth or self.session.state.modes["errors"] != "iaf":
            raise error
        self.session.display.error(str(error))
        source.drop_rest_of_line()

    def _perform(self, statement: Statement, settings: Mapping[Any, Any] | None) -> object:
        word = statement.name
        if not statement.parts:
            raise MerlinError("a command must come first")
        if read_number(word) is not None:
            problems.take_sizes(self.session, statement.words)
            return None
        if word.startswith("."):
            return self._run_macro(word.lower(), statement.words[1:])
        name = self.resolve(word)
        if name not in COMMANDS:
            return self._run_alias(name, statement)
        return self._run_command(COMMANDS[name], statement, settings)

    def _run_macro(self, name: str, arguments: list[str]) -> object:
        macros = self.session.state.macros
        if name not in macros:
            raise MerlinError(f"there is no macro {name:.40}{suggestion(name, macros)}")
        wanted = [key for line in macros[name] for key in syntax.arguments_wanted(line)]
        count = max((int(key) for key in wanted if key != "*"), default=0)
        if len(arguments) < count or (len(arguments) > count and "*" not in wanted):
            raise MerlinError(
                f"{name} takes {count} argument{'s' * (count != 1)}, not {len(arguments)}"
            )
        lines = [syntax.substitute(line, arguments) for line in macros[name]]
        return self.follow(Input(lines, f"macro {name}"))

    def _run_alias(self, name: str, statement: Statement) -> object:
        data = None
        for expanded in syntax.parse(f"{self.session.state.aliases[name]} {statement.typed(1)}"):
            data = self.execute(expanded)
        return data

    def _run_command(
        self, command: Command, statement: Statement, settings: Mapping[Any, Any] | None
    ) -> object:
        session = self.session
        if command.minimizer and command.name != "auto" and session.state.modes["user"] == "rookie":
            raise MerlinError(f"the rookie mode has only auto; `expert` brings {command.name} back")
        if command.minimizer:
            problems.require(session)
        bare = len(statement.parts) == 1 and settings is None
        next_line = self._input_for(command) if bare else None
        given = next_line or Statement(statement.parts[1:])
        if next_line and self._depth == 1:
            self.history[-1] = f"{self.history[-1]} {next_line.source}".rstrip()
        words, changes = self._divide(command, given)
        changes |= command.panel.check(settings or {})
        values = session.panel(command.name) | changes
        session.remember(command.name, changes)
        if values.get("cancel") == 0:
            return None
        ask = partial(self._ask, command, required=True) if settings is None else lambda _: None
        call = Call(command.name, words, values, changes, given, next_line is not None, ask)
        with self._redirected(given.redirection), _blaming(command):
            data = command.handler(session, call)
            self.commit()
            session.display.show(data)
        if isinstance(data, Result) and data.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        return data

    def _divide(self, command: Command, given: Statement) -> tuple[list[str], dict[str, Any]]:
        try:
            words, changes = divide(command, given.words)
        except MerlinError as error:
            # A line of its own that makes no sense as input may be a mistyped command.
            hint = suggestion(given.name, self._names()) if given.source else ""
            if not hint or "did you mean" in str(error) or given.name.lower() in command.panel:
                raise
            raise MerlinError(f"there is no command {given.name:.40}{hint}") from error
        if len(words) < command.usage.fewest and "=" not in "".join(words):
            raise MerlinError(
                f"{command.name} needs {command.usage.line}; see `help {command.name}`"
            )
        return words, changes

    def _input_for(self, command: Command) -> Statement | None:
        """What a bare command takes from the next line."""
        if not self.inputs or not (command.usage.line or command.panel.entries):
            return None
        if command.usage.fewest:
            return self._ask(command, f"{command.name} {command.usage.line}", required=True)
        if not self.inputs[-1].will_ask:
            return self._ask(command, "", required=False)
        if command.minimizer and self.session.state.modes["panels"] == "panelon":
            self.session.show(views.panel(command.panel, self.session.panel(command.name)))
            self.session.show(views.PANEL_HINT)
            return self._ask(command, command.name, required=False)
        return None

    def _ask(self, command: Command, question: str, required: bool) -> Statement | None:
        if not self.inputs:
            return None
        source = self.inputs[-1]
        typed = source.will_ask  # in answer to a panel, `target` is the keyword

        def is_command(word: str) -> bool:
            is_keyword = typed and word.lower() in command.panel
            return not is_keyword and self._is_command(command, required, word)

        return source.answer(question, is_command)

    def _is_command(self, asker: Command, input_required: bool, word: str) -> bool:
        """Whether a line that begins with `word` is a command, and not input for `asker`."""
        state, word = self.session.state, word.lower()
        if word in COMMANDS or word in state.aliases:
            return True
        if word.startswith("."):
            is_macro = word in state.macros or not input_required
            return is_macro and read_number(word) is None and asker.name != "macro"
        labels = state.workspace.table.labels if state.workspace else ()
        if word in asker.panel or word == "all" or word in map(str.lower, labels):
            return False
        return len(self.meanings(word)) == 1 and (len(word) > 3 or not input_required)

    def _redirected(self, redirection: Redirection | None) -> AbstractContextManager[None]:
        if redirection is None:
            return nullcontext()
        path = files.user_path(redirection.file)
        self.session.protect(path)
        return self.session.display.diverted(path, redirection.append)


@contextmanager
def _blaming(command: Command) -> Iterator[None]:
    """Turn whatever a handler raises into an error that a user can read."""
    try:
        yield
    except (MerlinError, BrokenPipeError):
        raise
    except MemoryError:
        raise MerlinError(f"there is not enough memory for {command.name}") from None
    except (Exception, SystemExit) as error:
        if command.is_plugin:
            raise UserCodeError(f"the plug-in {command.name}", error) from error
        if isinstance(error, OSError):
            raise MerlinError(f"{command.name} failed: {error}") from error
        if os.environ.get("MERLIN_DEBUG"):
            raise
        raise MerlinError(
            f"{command.name} failed through a fault in MERLIN ({type(error).__name__}: {error}); "
            "set MERLIN_DEBUG=1 to see where"
        ) from error
