"""A value at every row of a data set, given as a column, a formula of columns or numbers."""

import numbers
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from merlin.engine.panel import read_number
from merlin.fitting.data.arrays import ComplexColumn, aligned, column_of
from merlin.fitting.data.dataset import Column, DataError, Dataset
from merlin.fitting.data.selection import Selection
from merlin.fitting.models.formula import ONLY_IN_SIGMA
from merlin.numerics.arrays import Mask, Vector
from merlin.objectives.formula.derivatives import derivative
from merlin.objectives.formula.expression import Expression
from merlin.objectives.formula.graph import Node, substitute
from merlin.objectives.formula.graph import name as named
from merlin.objectives.formula.syntax import FIT, Formula, parse


class RowValues(NamedTuple):
    """`name` is what messages call them. `sides` marks those that are limits: −1 for <, 1 for >."""

    values: Any
    name: str
    sides: Vector | None = None


def column_formula(given: Any, dataset: Dataset, noun: str) -> Formula | None:
    """An option as a formula of columns, if it is text. A column's whole heading is its name."""
    if not isinstance(given, str):
        return None
    headings = {c.casefold() for header in dataset.headers for c in header.cells}
    whole = given.strip().casefold() in headings and not given.isidentifier()
    if not whole and given.rstrip().endswith("%"):
        _refuse_percentage(given, noun)
    formula = parse(f"`{given.strip()}`" if whole else given)
    if formula.left is not None:
        raise formula.error(f"{noun} is a column, a number or a formula with no =")
    return formula


def _refuse_percentage(given: str, noun: str) -> None:
    if (percent := read_number(given.strip().removesuffix("%").strip())) is not None:
        raise DataError(
            f"{noun} cannot be a percentage; write it as a formula, "
            f'"{percent / 100:g}*abs(COLUMN)", with the name of the column'
        )


class ColumnReader:
    """Works values out for all rows, and leaves those that lack a number out of the selection."""

    def __init__(self, selection: Selection) -> None:
        self.selection, self.naming = selection, selection.naming
        self._filled: dict[int, Column] = {}

    def given(self, given: Any, noun: str, may_be_complex: bool = False) -> RowValues:
        dataset = self.naming.dataset
        if formula := column_formula(given, dataset, noun):
            found = RowValues(self.computed(formula), formula.text)
        else:
            column = column_of(aligned(given, self.naming.dataset, noun), noun)
            if len(column.values) != len(dataset) and not isinstance(given, numbers.Complex):
                raise DataError(f"{noun} has {len(column.values)} values for {len(dataset)} rows")
            column.values = np.broadcast_to(column.values, len(dataset))
            self.selection.require_numbers(noun, column)
            values = np.broadcast_to(_whole(column), len(dataset))
            found = RowValues(values, f"{given:g}" if isinstance(given, numbers.Real) else noun)
        if np.iscomplexobj(found.values) and not may_be_complex:
            raise DataError(f"{noun} must be real, but it holds complex numbers")
        return found

    def computed(self, formula: Formula) -> Any:
        """A formula of columns alone."""
        if formula.right.op == "name" and formula.left is None:
            return self.at(self.index(formula, formula.right.label), formula.right.label)
        columns = {name: self.column(self.index(formula, name)) for name in formula.places}
        inputs, parts = {}, {}
        for name, column in columns.items():
            self.selection.require_numbers(name, column)
            inputs[name] = column.values
            if isinstance(column, ComplexColumn):  # the names in a formula are real
                inputs[other := f"`{name}`"] = column.whole.imag
                parts[name] = named(name) + Node("imaginary", 1) * named(other)
        real = Formula(formula.text, None, substitute(formula.right, parts), formula.places)
        value = Expression(real, (), tuple(inputs), True).value((), list(inputs.values()))
        return np.broadcast_to(value, len(self.naming.dataset))

    def slope(self, formula: Formula, name: str) -> Any:
        """The derivative of a formula of real columns by one of them."""
        return self.computed(replace(formula, right=derivative(formula.right, name) + 0))

    def real(self, formula: Formula, name: str) -> Vector:
        """One of the formula's columns."""
        column = self.naming.column(self.index(formula, name))
        self.selection.require_numbers(name, column)
        return column.values

    def at(self, index: int, name: str) -> Any:
        self.selection.require_numbers(name, column := self.column(index))
        return _whole(column)

    def fill(self, index: int, values: Vector) -> None:
        """From now on, these values stand in the column's cells that have no number."""
        column = self.column(index)
        filled = np.where(np.isnan(column.values), values, column.values)
        self._filled[index] = replace(column, values=filled)

    def column(self, index: int) -> Column:
        """Unlike `Naming.column`, it gives a complex one too."""
        stored = self._filled.get(index) or self.naming.stored(index)
        is_ready = index in self._filled or isinstance(stored, ComplexColumn)
        return stored if is_ready else self.naming.column(index)

    def index(self, formula: Formula, name: str) -> int:
        if (index := self.naming.find(name)) is not None:
            return index
        if name == FIT:
            raise formula.error(ONLY_IN_SIGMA, FIT)
        message = self.naming.not_found(name)
        raise formula.error(message, name) if formula.right.op != "name" else DataError(message)

    def refuse(self, wrong: Mask, given: RowValues, rule: str) -> None:
        """Stop at the first of these rows that is in use."""
        if place := self.selection.first_place(wrong):
            raise DataError(f"{place[1]}: {given.name} is {given.values[place[0]]:g}, but {rule}")


def _whole(column: Column) -> Any:
    return column.whole if isinstance(column, ComplexColumn) else column.values
