"""Fortran text as statements: in lower case, with no blanks, comments or continuation marks."""

import re

INTERFACE = re.compile(r"(abstract|end)?interface\w*(\([^()]*\))?")
_END = re.compile(r"end((function|subroutine|program|module|blockdata)\w*)?")


def _is_fixed_comment(line: str) -> bool:
    return line[:1] in "cC*#" or (line.lstrip()[:1] in "!" and not line.startswith("     !"))


def ignores_columns(text: str) -> bool:
    """Whether a .f file has statements in the label field, as when copied from the paper."""
    return bool(re.search(r"(?mi)^ {0,4}(end|function|subroutine)\b", text))


def has_card_numbers(text: str) -> bool:
    """Whether what lies past column 72 is card sequence numbers, and not the end of statements."""
    cards = [line.rstrip() for line in text.split("\n") if not _is_fixed_comment(line)]
    long = [card for card in cards if len(card) > 72]
    numbered = all(re.fullmatch(r"[\w ]{1,8}", card[72:]) for card in long)
    return numbered and any(card[69:72].isspace() for card in long)


def _bare(code: str) -> str:
    """Without comment, blanks or capitals. Strings, which may hold a `!`, are emptied."""
    return "".join(re.sub(r"""'[^']*'|"[^"]*\"""", "''", code).partition("!")[0].split()).lower()


def fixed_form(text: str, width: int | None) -> list[str]:
    statements = [""]
    for line in text.split("\n"):
        if _is_fixed_comment(line):
            continue
        card = re.sub(r"^\d*\t([1-9]?)", lambda tab: f"{tab[1]:>6}", line)[:width]
        if card[5:6] in " 0":
            statements.append("")
        statements[-1] += _bare(card[6:])
    return [part for statement in statements for part in statement.split(";") if part]


def free_form(text: str) -> list[str]:
    lines = (_bare(line) for line in text.split("\n") if not line.startswith("#"))
    joined = re.sub(r"&\n+&?", "", "\n".join(lines))
    return [part.lstrip("0123456789") for part in re.split(r"[\n;]", joined) if part]


def units(statements: list[str]) -> list[list[str]]:
    """The statements, divided after the END of each program or procedure outside an interface."""
    found: list[list[str]] = [[]]
    interfaces = 0
    for statement in statements:
        found[-1].append(statement)
        if INTERFACE.fullmatch(statement):
            interfaces += -1 if statement.startswith("end") else 1
        elif not interfaces and _END.fullmatch(statement):
            found.append([])
    return [unit for unit in found if unit]
