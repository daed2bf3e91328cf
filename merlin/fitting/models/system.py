"""A model of several statements, which has differential or implicit equations."""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from merlin.errors import suggestion
from merlin.fitting.models.draft import Draft, Response, Scope
from merlin.fitting.models.dynamics.equations import Equation, Equations
from merlin.fitting.models.dynamics.model import Dynamics, IntegratedModel
from merlin.fitting.models.formula import ExtendedModel, folded_among
from merlin.fitting.models.measured import Summaries
from merlin.fitting.models.model import Model
from merlin.fitting.models.roles import columns_among, doubts_about, require_spelling
from merlin.fitting.models.statements import Statement, is_number, statements_of
from merlin.objectives.formula.definitions import Definitions, with_coefficients
from merlin.objectives.formula.graph import Node, name, names_of, number, substitute
from merlin.objectives.formula.operations import FUNCTIONS
from merlin.objectives.formula.roots import Unknown, solved
from merlin.objectives.formula.syntax import FIT, NAME, Formula, normalized, parse

MOST_STATEMENTS = 200
_MOST_COUPLED = 20
_FUNCTION = re.compile(rf"({NAME}) *\( *{NAME}( *, *{NAME})* *\) *=(?!=).*")
_VERBS = {"rate": "equations", "first": "first values", "solve": "equations", "named": "formulas"}


class _Parsed(NamedTuple):
    """`root` is the right side of `formula`, with names for its summaries of whole columns."""

    statement: Statement
    formula: Formula
    root: Node
    ends: list[Node]

    @property
    def names(self) -> frozenset[str]:
        return names_of([self.root, *self.ends])


class SystemDraft(Draft):
    """`name = formula` defines a name that another statement uses, and else says what is observed.

    If nothing does, the states and unknowns that are columns are fitted to them.
    """

    def __init__(self, texts: Sequence[str], definitions: Definitions) -> None:
        self._title, self._definitions = "; ".join(map(normalized, texts)), definitions.texts
        statements = list(statements_of(texts))
        if len(statements) > MOST_STATEMENTS:
            raise statements[-1].error(f"a model may have at most {MOST_STATEMENTS} statements")
        functions = [one for one in statements if _is_function(one)]
        self._expand = Definitions([*definitions.texts, *(one.text for one in functions)]).expand
        self._states = [one.name for one in statements if one.kind == "rate"]
        self._summaries, self._written = Summaries(), list[str]()
        self._all = [self._parsed(one) for one in statements if one not in functions]
        self._unknowns = [one.statement.name for one in self._of("solve")]
        self._computed = [*self._states, *self._unknowns]
        used = names_of(one.formula.right for one in self._all).union(*(p.names for p in self._all))
        wanted, named = used - {*self._computed}, self._of("named")
        self._defined = [one for one in named if one.statement.name in wanted - one.names]
        self._observed = [one for one in self._of("named", "other") if one not in self._defined]
        self._left = [n for one in self._observed for n in _left_of(one).places]
        self._internal = [*self._computed, *(one.statement.name for one in self._defined)]
        times = [one.statement.time for one in self._of("rate")[:1]]
        self.fitted = list(dict.fromkeys(self._left or self._internal))
        self.names = [n for n in dict.fromkeys([*times, *self._written]) if n not in self._internal]

    def _of(self, *kinds: str) -> list[_Parsed]:
        return [one for one in self._all if one.statement.kind in kinds]

    def _parsed(self, statement: Statement) -> _Parsed:
        def formula_of(text: str) -> Formula:
            for state in self._states if statement.kind == "first" else ():
                text = text.replace(f"{state}({statement.time})", state)
            if not text.strip():
                raise statement.error("the right side is missing")
            formula = parse(with_coefficients(self._expand(text), statement.name or "y"))
            if formula.left and statement.kind != "other":
                raise statement.error("this has a second =; part statements with ;")
            if formula.has_tilde or formula.right.is_complex or FIT in formula.places:
                raise statement.error("these statements take no ~, complex number or fit()")
            if "convolve" in formula.column_functions and statement.kind not in ("named", "other"):
                raise statement.error("convolve serves only in what is observed", "convolve")
            self._written += [n for n in formula.places if n in formula.right.names]
            return formula

        formula = formula_of(statement.right)
        ends = [
            self._summaries.named_in(formula_of(end)) if end else number(side * math.inf)
            for side, end in zip((-1, 1), statement.ends, strict=False)
        ]
        return _Parsed(statement, formula, self._summaries.named_in(formula), ends)

    def responses(self, scope: Scope) -> list[Response]:
        self._check_statements()
        naming, started, time = scope.naming, scope.parameters, self.names[: bool(self._states)]
        quoted = {*time, *(name for name in self.names if f"`{name}`" in self._title)}
        firsts = [f"{s}_0" for s in self._states if s not in self._about("first")]
        names = list(dict.fromkeys([*self.names, *firsts]))
        fitted = [*self._left, *self._internal]
        columns = columns_among(naming, names, fitted, started, quoted)
        self._check_columns(scope, columns)
        data = {name: columns[name] for name in names if name in columns}
        require_spelling(naming, data, {*quoted, *started, *fitted})
        written_out = self._written_out()
        observed = [
            (left, replace(formula, left=None), substitute(root, written_out))
            for left, formula, root in self._observations(scope, columns)
        ]
        measured = {name: columns[name] for left, *_ in observed for name in left.places}
        parameters = [name for name in names if name not in columns]
        notes = list(doubts_about(naming, data, measured, parameters, {*quoted, *started}))
        whole = {name: columns[name] for name in sorted(self._summaries.columns(columns))}
        models: Sequence[Model]
        if self._states:
            whole |= measured
            models = self._integrated(observed, written_out, list(data), parameters)
        else:
            models = [
                ExtendedModel(
                    formula, root, self._summaries, _among(parameters, root), _among(data, root)
                )
                for _, formula, root in observed
            ]
        if not any(model.parameters for model in models):
            raise self._all[0].statement.error("the model has no parameter to fit")
        return [
            Response(self._title, model, own, left, notes, self._definitions, whole)
            for model, (left, *_) in zip(models, observed, strict=True)
            for own in [{name: columns[name] for name in model.columns}]
        ]

    def _about(self, kind: str) -> dict[str, _Parsed]:
        return {one.statement.name: one for one in self._of(kind)}

    def _check_statements(self) -> None:
        seen: set[tuple[bool, str]] = set()
        for one, *_ in [*self._of("rate", "solve", "first"), *self._defined]:
            if (key := (one.kind == "first", one.name)) in seen:
                raise one.error(f"{one.name} has two {_VERBS[one.kind]}", one.name)
            seen.add(key)
        for one, *_ in self._of("first", "dose"):
            if one.name not in self._states:
                hint = suggestion(one.name, self._states)
                raise one.error(f"{one.name} has no differential equation{hint}")
        for one, *_ in self._of("first"):
            if not is_number(one.time):
                raise one.error(f"the time of a first value is a number, as in {one.name}(0)")
            if float(one.time) != float(other := self._of("first")[0].statement.time):
                raise one.error(f"all first values must be at one time, but another is at {other}")
        for one, *_ in self._of("rate"):
            if one.time != self.names[0] or one.time in self._internal:
                raise one.error("all the derivatives must be by one column", one.time)

    def _check_columns(self, scope: Scope, columns: Mapping[str, int]) -> None:
        for rate, *_ in self._of("rate"):
            if rate.time not in columns:
                advice = f"name the column of times in each rate, as in d{rate.name}/dCOLUMN"
                raise rate.error(scope.naming.not_found(rate.time, advice), rate.time)
        needed = [(one.statement, n) for one in self._observed for n in _left_of(one).places]
        for statement, label in needed:
            if label not in columns:
                raise statement.error(scope.naming.not_found(label), label)
        for one, *_ in self._all:
            if one.name in scope.parameters and one.name in self._internal:
                first = f"; its first value is {one.name}_0" * (one.kind == "rate")
                raise one.error(f"{one.name} is computed, so it is no parameter{first}", one.name)

    def _observations(
        self, scope: Scope, columns: Mapping[str, int]
    ) -> list[tuple[Formula, Formula, Node]]:
        """The formula of the data, that of the model, and the latter's root."""
        chosen = [one for one in self._defined if one.statement.name in columns] + self._observed
        if chosen:
            return [(_left_of(one), one.formula, one.root) for one in chosen]
        if found := [_alone(label) for label in self._computed if label in columns]:
            return [(formula, formula, formula.right) for formula in found]
        first = self._computed[0]
        message = f"{scope.naming.not_found(first)}; say what is observed, as in y = {first}"
        raise self._of("rate", "solve")[0].statement.error(message, first)

    def _written_out(self) -> dict[str, Node]:
        """Each unknown and defined name, in terms of states, parameters and columns."""
        parts = self._about("solve") | {one.statement.name: one for one in self._defined}
        found: dict[str, Node] = {}
        for group in _in_turn({label: one.names for label, one in parts.items()}):
            own = [parts[label] for label in group]
            inner = {one.statement.name: one for one in own if one.statement.kind == "named"}
            local = _resolved(inner, found)
            unknowns = [_unknown(one, local, group) for one in own if one.statement.kind == "solve"]
            if len(unknowns) > _MOST_COUPLED:
                raise own[0].statement.error(f"at most {_MOST_COUPLED} unknowns may be coupled")
            texts = dict.fromkeys(p.statement.text for p in own if p.statement.kind == "solve")
            found |= solved(unknowns, "; ".join(texts)) if unknowns else {}
            found |= {label: substitute(local[label], found) for label in inner}
        return found

    def _integrated(
        self,
        observed: Sequence[tuple[Formula, Formula, Node]],
        written_out: Mapping[str, Node],
        columns: list[str],
        parameters: list[str],
    ) -> list[IntegratedModel]:
        def part(one: _Parsed) -> Equation:
            return Equation(one.statement, substitute(one.root, written_out))

        given = self._about("first")
        free = {state: name(f"{state}_0") for state in self._states if state not in given}
        firsts = _resolved({s: p._replace(root=part(p).root) for s, p in given.items()}, free)
        equations = Equations(
            [part(one) for one in self._of("rate")],
            [firsts[state] for state in self._states],
            [part(one) for one in self._of("dose")],
            next((one.statement for one in given.values()), None),
            parameters,
            columns,
        )
        dynamics = Dynamics(equations, self._summaries, observed, parameters, columns)
        folded = folded_among(parameters, [one.formula for one in self._all])
        return [IntegratedModel(dynamics, k, folded) for k in range(len(observed))]


def _is_function(statement: Statement) -> bool:
    """As f(x) = x/(K + x) is, and log(y) = log(A) is not."""
    match = _FUNCTION.fullmatch(statement.text)
    return statement.kind == "other" and match is not None and match[1].lower() not in FUNCTIONS


@lru_cache(maxsize=MOST_STATEMENTS)
def _alone(label: str) -> Formula:
    return parse(label if label.isidentifier() and label.lower() != "pi" else f"`{label}`")


def _left_of(one: _Parsed) -> Formula:
    left = one.formula.left_text
    return parse(left) if left else _alone(one.statement.name or "y")


def _among(names: Collection[str], root: Node) -> list[str]:
    return [label for label in names if label in root.names]


def _in_turn(uses: Mapping[str, frozenset[str]]) -> list[list[str]]:
    """Groups of names that depend on one another, each after those that it uses."""
    reach = {label: {label, *(names & uses.keys())} for label, names in uses.items()}
    for middle in reach:
        for own in reach.values():
            own |= reach[middle] if middle in own else set()
    order = sorted(reach, key=lambda label: len(reach[label]))
    groups = (tuple(n for n in uses if reach[n] == reach[label]) for label in order)
    return [list(group) for group in dict.fromkeys(groups)]


def _resolved(parts: Mapping[str, _Parsed], known: Mapping[str, Node]) -> dict[str, Node]:
    found = dict(known)
    for label, *others in _in_turn({label: one.names for label, one in parts.items()}):
        if others or label in parts[label].names:
            raise parts[label].statement.error(f"{label} is given in terms of itself", label)
        found[label] = substitute(parts[label].root, found)
    return found


def _unknown(one: _Parsed, known: Mapping[str, Node], group: Collection[str]) -> Unknown:
    label, (low, high) = one.statement.name, (substitute(end, known) for end in one.ends)
    if label not in (root := substitute(one.root, known)).names and len(group) == 1:
        raise one.statement.error(f"this equation has no {label} to solve for", label)
    if not names_of([low, high]).isdisjoint(group):
        raise one.statement.error("a range cannot depend on the unknowns that it is for", "in")
    if low.op == high.op == "number" and not low.value < high.value:
        raise one.statement.error("the range must go from low to high", "in")
    return Unknown(label, root, low, high)
