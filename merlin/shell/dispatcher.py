"""The one path of a command, from the keyboard, a file, a macro, an alias, MCL or Python."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, NamedTuple

from merlin import files
from merlin.engine import driver
from merlin.engine.panel import read_number
from merlin.engine.result import Result, Status
from merlin.errors import MerlinError, UserCodeError, suggestion
from merlin.reports.lines import counted
from merlin.shell.core import annotations, problems, run_summary
from merlin.shell.core.context import Context
from merlin.shell.core.state import Snapshot
from merlin.shell.dialogue import Dialogue
from merlin.shell.language import hints, old_decks, syntax
from merlin.shell.language.call import Call, divide
from merlin.shell.language.inputs import Input
from merlin.shell.language.registry import COMMANDS, Command
from merlin.shell.language.syntax import Redirection, ShellEscape, Statement
from merlin.shell.output import foreground, progress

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
    def __init__(self, session: Context) -> None:
        self.session = session
        self.history: list[str] = []
        self.steps: tuple[Step, ...] = ()
        self._undone: list[tuple[Step, Snapshot]] = []
        """Each step that was taken back, and how things stood after it."""
        self._redos = self._depth = 0
        self._innermost: Call | None = None

    def follow(self, source: Input) -> object:
        """Carry out every statement of `source`, and return the last one's data."""
        data = None
        with self.reading(source):
            while True:
                try:
                    statement = source.take()
                    if statement is None:
                        return data
                    if doubt := source.doubt(statement):
                        self.session.warn(doubt)
                    data = self.execute(statement) if statement.source else data
                except Leave as leave:
                    if leave.status is not None:
                        raise
                    return data
                except MerlinError as error:
                    self._fail(source, source.locate(error))

    @contextmanager
    def reading(self, source: Input) -> Iterator[None]:
        self.session.inputs.append(source)
        try:
            yield
        finally:
            self.session.inputs.pop()

    def execute(self, statement: Statement, settings: Mapping[Any, Any] | None = None) -> object:
        """Carry out one statement: whole, or not at all. With `settings`, it reads no input."""
        if self._depth >= DEEPEST_NESTING:
            raise MerlinError(
                f"commands are nested more than {DEEPEST_NESTING} deep; "
                "does a macro, an alias or a command file call itself?"
            )
        self.session.commit()
        before, steps, redos = self.session.committed, self.steps, self._redos
        if not self._depth:
            self.history.append(statement.source)
        meanings = self.session.meanings(statement.name) if statement.redirection else []
        if len(meanings) == 1 and self._takes_comparisons(meanings[0]):
            statement = statement.with_comparison()
        self._depth += 1
        try:
            with self._redirected(statement.redirection):
                return self._perform(statement, settings)
        except Leave:
            raise
        except BaseException:
            self.session.adopt(self.session.committed)
            raise
        finally:
            self._depth -= 1
            self.session.commit()
            moved = len(self.steps) < len(steps) or self._redos != redos
            if not moved and before.differs(self.session.committed):
                self.steps = (*steps[1 - UNDO_STEPS :], Step(statement.source, before))
            if not self._depth:
                for hook in self.session.after_command:
                    hook()

    def undo(self) -> str:
        """Take back the last step, and give its command."""
        if not self.steps:
            raise MerlinError("there is nothing to undo")
        last, self.steps = self.steps[-1], self.steps[:-1]
        self._undone = [*self._undone[1 - UNDO_STEPS :], (last, Snapshot.of(self.session.state))]
        self.session.adopt(last.before)
        return last.source

    def redo(self) -> str:
        """Bring back the step that was last undone, if nothing has changed since."""
        if not self._undone or self._undone[-1][0].before.differs(Snapshot.of(self.session.state)):
            raise MerlinError("there is nothing to redo; it works only straight after `undo`")
        step, after = self._undone.pop()
        self.steps, self._redos = (*self.steps, step), self._redos + 1
        self.session.adopt(after)
        return step.source

    def resolve(self, word: str) -> str:
        """The command or alias that `word` names or abbreviates."""
        fitting = self.session.meanings(word)
        if len(fitting) == 1:
            return fitting[0]
        workspace, label = self.session.state.workspace, word.partition("=")[0]
        if workspace and label in workspace.table.labels:
            raise MerlinError(f"{label} is a parameter, not a command; `point {label} 1.5` sets it")
        if fitting:
            choices = f"{', '.join(fitting[:-1])} or {fitting[-1]}"
            raise MerlinError(f"{word} could be {choices}{hints.foreign(word)}")
        hint = hints.for_unknown_command(word, self.session.command_names())
        raise MerlinError(f"there is no command {word:.40}{hint}")

    def _takes_comparisons(self, name: str) -> bool:
        """In `constrain a > b`, b is no file. The released commands keep their redirection."""
        return self.session.is_newer(name) and "FORMULA" in COMMANDS[name].usage.slots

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
        if isinstance(statement, ShellEscape):
            if status := foreground.run(statement.source[1:], shell=True):
                self.session.warn(f"the command ended with exit status {status}")
            return None
        if word.startswith("!"):
            raise MerlinError("`!command` works only as a whole line that is typed at the prompt")
        if read_number(word) is not None:
            problems.take_sizes(self.session, statement.words)
            return None
        if word.startswith("."):
            return self._run_macro(word.lower(), statement.words[1:])
        if word.endswith("?"):
            asked = syntax.statement_of(["help", *filter(None, [word[:-1], *statement.words[1:]])])
            return self._run_command(COMMANDS["help"], asked, {})
        if old_decks.is_dummy_command(word) and not self.session.meanings(word):
            self.session.warn(f"{word} does nothing until a plug-in takes that name")
            return None
        assigns = (
            statement.typed(1).startswith("=") and word.lower() not in self.session.command_names()
        )
        name = self.resolve(f"{word}=" if assigns else word)  # `v = 3` abbreviates no command
        if name in self.session.state.aliases and not COMMANDS.is_reserved(name):
            return self._run_alias(name, statement)
        return self._run_command(COMMANDS[name], statement, settings)

    def _run_macro(self, name: str, arguments: list[str]) -> object:
        macros = self.session.state.macros
        if name not in macros:
            raise MerlinError(f"there is no macro {name:.40}{suggestion(name, macros)}")
        wanted = [key for line in macros[name] for key in syntax.arguments_wanted(line)]
        count = max((int(key) for key in wanted if key != "*"), default=0)
        if len(arguments) < count or (len(arguments) > count and "*" not in wanted):
            raise MerlinError(f"{name} takes {counted(count, 'argument')}, not {len(arguments)}")
        lines = [syntax.substitute(line, arguments) for line in macros[name]]
        return self.follow(Input(lines, f"macro {name}"))

    def _run_alias(self, name: str, statement: Statement) -> object:
        """Only an alias's last command may take the next line as its input."""
        *first, last = syntax.parse(f"{self.session.state.aliases[name]} {statement.typed(1)}")
        for expanded in first:
            self.execute(expanded, {})
        return self.execute(last)

    def _run_command(
        self, command: Command, statement: Statement, settings: Mapping[Any, Any] | None
    ) -> object:
        session = self.session
        if command.minimizer and command.name != "auto" and session.state.modes["user"] == "rookie":
            raise MerlinError(f"the rookie mode has only auto; `expert` brings {command.name} back")
        if command.minimizer:
            driver.require_suitable(session.workspace, command.minimizer)
        source = self.session.inputs[-1] if self.session.inputs and settings is None else None
        dialogue = Dialogue(session, command, source, self.execute)
        next_line = dialogue.opening() if len(statement.parts) == 1 else None
        if next_line and self._depth == 1:
            self.history[-1] = f"{self.history[-1]} {next_line.source}".rstrip()
        given = next_line or Statement(statement.parts[1:])
        with _adding_hints(command, given), self._suspecting_typo(command, next_line):
            words = old_decks.modernized(command.name, given.words, session.warn)
            words, changes = divide(command.name, command.usage, command.panel, words)
            changes |= command.panel.check(settings or {})
            values = session.panel(command.name) | changes
            session.remember(command.name, changes)
            if values.get("cancel") == 0:
                return None
            own_line, readers = bool(next_line), (dialogue.ask, dialogue.more)
            call = Call(command.name, words, values, changes, given, own_line, *readers)
            return self._call(command, call, source)

    def _call(self, command: Command, call: Call, source: Input | None) -> object:
        session = self.session
        printing = session.display.capturing() if command.is_plugin else nullcontext()
        with self._redirected(call.input.redirection), _as_merlin_errors(command):
            with self._counting_calls(command, call), printing:
                data = command.handler(session, call)
            annotations.mark_integers(session)
            session.commit()
            shown = [data]
            if command.minimizer and isinstance(data, Result) and source and call["print"]:
                shown += [*run_summary.point(session), run_summary.advice(session, data)]
            session.display.show(*shown, paged=self._is_last_typed() and not command.minimizer)
        if isinstance(data, Result) and data.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        return data

    def _is_last_typed(self) -> bool:
        """Whether no further command waits, which a pager would hold up."""
        return len(self.session.inputs) == 1 and self.session.inputs[0].will_ask

    @contextmanager
    def _counting_calls(self, command: Command, call: Call) -> Iterator[None]:
        """Progress while a command calls f, and a word if Ctrl-C ends it. Runs have their own."""
        display, calls = self.session.display, self.session.calls
        before, self._innermost = calls.function, call
        count = nullcontext() if command.minimizer else progress.counting(display, call.name, calls)
        try:
            with count:
                yield
        except KeyboardInterrupt:
            if self._innermost is call and calls.function > before:
                spent = counted(calls.function - before, "call")
                self.session.warn(f"{command.name} was interrupted after {spent}")
            raise

    @contextmanager
    def _suspecting_typo(self, command: Command, next_line: Statement | None) -> Iterator[None]:
        """A line that makes no sense as the input of a bare command may be a mistyped command."""
        try:
            yield
        except MerlinError as error:
            word, reason = next_line.name if next_line else "", str(error)
            is_blamed = word.isalpha() and re.search(rf"\b{word}\b", reason, re.I)
            known = word.lower() in command.panel or "did you mean" in reason
            if command.usage.fewest or known or not is_blamed:
                raise
            if not (hint := suggestion(word, self.session.command_names())):
                raise
            raise MerlinError(
                f"{word:.40} is no command, nor input for {command.name} ({reason}){hint}"
            ) from error

    def _redirected(self, redirection: Redirection | None) -> AbstractContextManager[None]:
        if redirection is None:
            return nullcontext()
        path = files.user_path(redirection.file)
        self.session.protect(path)
        return self.session.display.diverted(path, redirection.append)


@contextmanager
def _adding_hints(command: Command, given: Statement) -> Iterator[None]:
    try:
        yield
    except MerlinError as error:
        if type(error) is not MerlinError:
            raise
        if hint := hints.for_refused_input(command, given.typed(), str(error)):
            raise MerlinError(f"{error}{hint}") from error
        raise


@contextmanager
def _as_merlin_errors(command: Command) -> Iterator[None]:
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
