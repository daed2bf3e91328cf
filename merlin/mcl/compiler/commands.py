"""Compiles a call of a shell command, checking it against the command's own declaration."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lark import Token

from merlin.errors import MerlinError
from merlin.mcl.compiler.expressions import Expressions, literal
from merlin.mcl.compiler.scope import key, mistake
from merlin.mcl.host import Catalog, Signature
from merlin.mcl.parser import KEYWORDS, Node, keyword_hint
from merlin.mcl.readings import READINGS
from merlin.mcl.values import spell

_ELSEWHERE = "load its plug-in first, or run an alias or a macro with execute"


def compile_command(
    expressions: Expressions, catalog: Catalog, name: Token, items: tuple[Any, ...], quiet: bool
) -> None:
    signature = catalog.signature(key(name))
    if signature is None and key(name) in KEYWORDS:
        raise mistake(name, f"{name} cannot stand here; to leave, write exit, return or finish")
    if signature is None:
        hint = keyword_hint(key(name), catalog.names()) or f"; {_ELSEWHERE}"
        raise mistake(name, f"there is no command named {name!s:.40}{hint}")
    _emit_call(expressions, signature, name, items, quiet)


def compile_computed_command(
    expressions: Expressions, name: Node, items: tuple[Any, ...], quiet: bool
) -> None:
    """Only the run can tell which command this is, so the machine checks its keywords."""
    expressions.value(name)
    _emit_call(expressions, None, name, items, quiet)


def _emit_call(
    expressions: Expressions,
    signature: Signature | None,
    name: Any,
    items: tuple[Any, ...],
    quiet: bool,
) -> None:
    words = [item for item in items if item.data not in ("setting", "result")]
    for word in words:
        expressions.check_unquoted(word)
    settings: dict[str, Any] = {}
    for keyword, value in (item.children for item in items if item.data == "setting"):
        expressions.check_unquoted(value)
        checked = _setting(signature, keyword, value) if signature else key(keyword)
        if settings.setdefault(checked, value) is not value:
            raise mistake(keyword, f"{checked} is set twice; remove one")
    results = [item.children for item in items if item.data == "result"]
    for keyword, place in results:
        _check_target(expressions, keyword, place)
        if signature:
            with _pointing_at(keyword):
                signature.check_result(key(keyword))
    if signature:
        _check_word_count(signature, name, words)

    expressions.values([*words, *settings.values()])
    wanted = tuple(key(keyword) for keyword, _ in results)
    operands = len(words), tuple(settings), wanted, int(quiet)
    if signature:
        expressions.emit(name, "command", key(name), *operands)
    else:
        expressions.emit(name, "invoke", *operands)
    for _, place in results:
        expressions.receive(place)


def _check_word_count(signature: Signature, name: Token, words: list[Any]) -> None:
    """Refuse only what must fail: an array is many words, and further words may set the panel."""
    if len(words) < signature.fewest and all(word.data == "number" for word in words):
        raise mistake(name, f"{name} needs arguments; give it {signature.usage} in brackets")
    if len(words) > signature.most and not signature.panel.entries:
        takes = signature.usage or "no input"
        raise mistake(words[int(signature.most)], f"{name} takes {takes}; remove this")


def _check_target(expressions: Expressions, keyword: Token, place: Any) -> None:
    """`confidence (lower ?= lower)` looks harmless, but would set the margins."""
    name = key(place.children[0])
    if name == key(keyword) and name in READINGS and name not in expressions.scope.variables:
        raise mistake(
            place, f"{name} is a built-in name; store the result in a variable of your own"
        )


def _setting(signature: Signature, keyword: Token, value: Any) -> str:
    """The setting's keyword. A value that is written out is checked now as well."""
    with _pointing_at(keyword):
        entry = signature.entry(key(keyword))
    if value.data in ("number", "string"):
        with _pointing_at(value):
            entry.convert(spell(literal(value.children[0])))
    return entry.keyword


@contextmanager
def _pointing_at(item: Any) -> Iterator[None]:
    try:
        yield
    except MerlinError as error:
        raise mistake(item, str(error)) from None
