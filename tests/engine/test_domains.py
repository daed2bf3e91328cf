"""Integers and choices in the table and at the gate."""

import numpy as np
import pytest

from merlin.engine.problem import Problem
from merlin.engine.table import Table
from merlin.engine.workspace import Workspace
from merlin.errors import MerlinError

CHOICES = {"d": [10, 6, 8, 25], "metal": ["steel", "brass", "tin"]}


def design():
    bounds = [(0.5, 7.5), (None, 20), (None, None), (0, 1)]
    table = Table.create([1, 10, 0, 0.5], ["n", "d", "metal", "x"], bounds)
    return table.with_discrete(["n"], CHOICES)


def test_points_snap_to_allowed_values_within_the_margins():
    snapped = design().allowed().snap(np.array([[7.5, 19, 1.4, 0.3], [0.5, -3, 9, 2]]))
    assert snapped.tolist() == [[7, 10, 1, 0.3], [1, 6, 2, 1]]


def test_every_other_word_is_a_neighbour():
    table = design()
    found = table.allowed().neighbours(table.values)[:, :3]
    assert found.tolist() == [[2, 10, 0], [1, 8, 0], [1, 10, 1], [1, 10, 2]]


def test_the_gate_pays_for_a_point_once():
    seen = []
    problem = Problem(lambda x: seen.append(x.tolist()) or x.sum())
    evaluator = Workspace(problem, design()).evaluator()
    points = np.array([[2.2, 8.1, 0, 0.5], [1.9, 7.7, 0.2, 0.5]])
    assert evaluator.values(list(points)).tolist() == [10.5, 10.5]
    assert evaluator.sample(points[1]).x.tolist() == [2, 8, 0, 0.5]
    assert seen == [[2, 8, 0, 0.5]]
    assert evaluator.spent == 1


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ({"integrality": [1, 0, 1]}, "must be 2 flags"),
        ({"integrality": [0, 2]}, "must be 2 flags"),
        ({"integrality": True}, "x2 would have no allowed value"),
        ({"choices": [1, 2]}, "must map parameters"),
        ({"choices": {0: []}}, "choices of x1"),
        ({"choices": {0: [1, "a"]}}, "choices of x1"),
        ({"choices": {0: "ab"}}, "choices of x1"),
        ({"choices": {0: ["a", "a"]}}, "no repeats"),
    ],
)
def test_bad_domains_are_refused(given, complaint):
    with pytest.raises(MerlinError, match=complaint):
        Table.create([0, 0.5], bounds=[(0, 3), (0.2, 0.8)]).with_discrete(**given)
