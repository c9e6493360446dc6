"""Whole numbers, as the compiler hands them to the solvers."""

import numpy as np
import pytest
from helpers import compiled

from gamec.grammar.errors import GameError


def declared(variables, before=""):
    return compiled(f"{before}\nplayer p {{ var {variables} maximize 0 }}").problem


@pytest.mark.parametrize(
    ("variables", "lower", "upper", "listed"),
    [
        ("n in 0..10", 0, 10, None),
        ("n in -3..inf start 2", -3, np.inf, None),
        ("n >= 0.5 integer", 1, np.inf, None),
        ("n integer in [-2.5, 0.3 / 0.1]", -2, 3, None),
        ("n binary", 0, 1, None),
        ("n binary <= a - 2", 0, 0, None),
        ("n in {0, 1}", 0, 1, [0, 1]),
        ("n in {9.99, 4.99, 6.99} <= 7", 4.99, 6.99, [4.99, 6.99]),
        ("n in K", 2, 7, [2, 5, 7]),
        ("n in {a, 2, a / 4, 5..6}", 0.5, 6, [0.5, 2, 5, 6]),
        ("n in {k / 2 for k in K if k > a}", 2.5, 3.5, [2.5, 3.5]),
    ],
)
def test_each_form_gives_its_values(variables, lower, upper, listed):
    problem = declared(variables, "param a = 2 set K = {7, 2, 5}")
    assert problem.program.is_discrete.all() and not problem.program.is_plain
    assert (problem.lower[0], problem.upper[0]) == (lower, upper)
    assert problem.values_of(0) is None if listed is None else problem.values_of(0).tolist() == listed


def test_lists_follow_indices_and_params():
    game = compiled("param a = 2 player p[i in 1..2] { var n[i] in {0, a * i, 1..i} maximize n[i] }")
    assert [game.problem.values_of(j).tolist() for j in (0, 1)] == [[0, 1, 2], [0, 1, 2, 4]]
    assert game.with_params({"a": 0.25}).problem.values_of(1).tolist() == [0, 0.5, 1, 2]


def test_rounding_and_neighbours_keep_to_the_bounds():
    problem = declared("n in 0..3, v in {1.5, 4, 10}, x in [0, 1]")
    points = np.array([[1.4, 2.8, 7.0], [-5, 99, 0.25], [2.6, 1, 0.5]])
    assert problem.rounded(points).tolist() == [[1, 4, 7], [0, 10, 0.25], [3, 1.5, 0.5]]
    assert problem.neighbour(problem.rounded(points), 1).tolist() == [[2, 10, 7], [1, 10, 0.25], [3, 4, 0.5]]
    assert problem.neighbour(problem.rounded(points), -1).tolist() == [[0, 1.5, 7], [0, 4, 0.25], [2, 1.5, 0.5]]
    narrow = problem.with_bounds(np.array([0.5, 2, 0]), np.array([2.5, 9, 1]))
    assert narrow.rounded(points[1]).tolist() == [1, 4, 0.25] and narrow.values_of(1).tolist() == [4]
    assert (problem.relaxed().rounded(points) == points).all() and problem.relaxed().values_of(1) is None


def test_the_new_words_are_still_names():
    problem = compiled("param integer = 2 player binary { var binary >= integer maximize -binary }").problem
    assert problem.lower[0] == 2 and problem.program.is_plain


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ("n in [0.2, 0.8] integer", "no value that n may take"),
        ("n in {1, 2} >= 3", "no value that n may take"),
        ("n in 0.5..3", "whole number"),
        ("n in {}", "holds no value"),
        ("n in {1, inf}", "must be finite"),
        ("n in L", "a variable takes numbers"),
        ("x >= 0, n in {x, 1}", "must be constant"),
    ],
)
def test_a_bad_form_is_explained(variables, message):
    with pytest.raises(GameError, match=message):
        declared(variables, "set L = {north, south}")


def test_only_an_allowed_value_can_be_fixed():
    game = compiled("player p { var n in 0..5, v in {4.99, 6.99} maximize n * v }")
    assert game.fix({"n": 2, "v": 6.99}).problem.lower.tolist() == [2, 6.99]
    with pytest.raises(GameError, match="cannot fix v at 5: the nearest value that it may take is 4.99"):
        game.fix({"v": 5})
