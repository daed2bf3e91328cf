"""Where REAL that was promoted to double precision may meet single precision from outside."""

import re

from merlin.objectives.compiled.source import names_symbol
from merlin.objectives.compiled.statements import units

_PLAIN_REAL = re.compile(r"(real|complex)(?![*(])[^=]*(::.*)?|implicit(.*,)?real\([a-z,-]+\)(,.*)?")
_ALL_DECLARED = re.compile(r"implicit(none|double|real\*8|real\(8\))")
_BINARY_READ = re.compile(
    r"(if\(.*\))?read\((unit=)?\w+(,(rec|pos|end|err|iostat|iomsg)=[^,]*)*\).+"
)


def hazards(statements: list[str], library: bytes, promoted_all: bool) -> list[str]:
    """What the source does that works only if both sides agree on the precision."""
    text = "\n".join(statements)
    own = {*re.findall(r"(?m)(?:^entry|subroutine|function)(\w+)", _without_interfaces(text))}
    own |= {"merlin", *re.findall(r"/(\w+)/", text)}
    typed = "\nimplicitnone" in text and "\ncontains" in text  # a module speaks for its procedures
    found: dict[str, None] = {}
    for unit in units(statements):
        implicit = not typed and not any(map(_ALL_DECLARED.match, unit))
        if not (promoted_all or implicit or any(map(_PLAIN_REAL.fullmatch, unit))):
            continue
        for name in re.findall(r"(?:\bcall|\b)([a-z]\w*)\(", "\n".join(unit)):
            # By the convention of BLAS, names in D and Z take double precision.
            if name not in own and name[0] not in "dz" and names_symbol(library, f"{name}_"):
                found[f"calls {name.upper()} from a library"] = None
        if any(map(_BINARY_READ.fullmatch, unit)):
            found["reads a binary file"] = None
    return list(found)


def _without_interfaces(text: str) -> str:
    return re.sub(r"(?ms)^interface.*?^endinterface", "", text)
