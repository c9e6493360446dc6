"""Conditions on variables, through every pass over the graph."""

import itertools

import numpy as np
import pytest
from helpers import compiled

from gamec.compiler.convexity.players import convex_players
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.jacobian import Jacobian
from gamec.compiler.graph.rounding import output_error
from gamec.compiler.intervals.arithmetic import Interval
from gamec.compiler.intervals.ranges import Ranges
from gamec.compiler.problem.blocks import blocks_of


def problem_of(objective, before=""):
    return compiled(f"{before}\nplayer p {{ var x, y in [-9, 9] minimize {objective} }}").problem


@pytest.mark.parametrize(
    "test",
    ["x < y", "x <= y", "x == y", "x != y", "x > y", "x >= y", "0 < x <= y", "not x < y", "x > 0 and y > 0 or x == -1",
     "not (x == 0 or y < x)", "1 > 2 or x > 0", "x > 0 and 1 > 2 or y == 1"],
)  # fmt: skip
def test_conditions_mean_what_they_do_in_python(test):
    problem, points = problem_of(f"if {test} then x + 5 else y"), np.array([*itertools.product([-1.0, 0, 1], repeat=2)])
    assert problem.program.has_jumps and not problem.program.is_plain
    expected = [x + 5 if eval(test) else y for x, y in points]
    assert problem.losses(points)[:, 0].tolist() == expected
    ranges = Ranges(problem.binding, {problem.program.x: Interval.point(points)}).take(problem.program.losses)
    assert ranges.lo[:, 0].tolist() == ranges.hi[:, 0].tolist() == expected


def test_the_sides_are_compared_as_written():
    problem = problem_of("if exp(1000 * x) < exp(1000 * y) then 1 else if log(x) < 9 then 2 else 3")
    losses = problem.losses(np.array([[1, 2], [2, 2], [-1, -2.0]]))[:, 0]
    assert losses[:2].tolist() == [1, 2] and np.isnan(losses[2])


def test_an_index_guards_a_subscript():
    text = "player p { var x[1..2] minimize sum(if t > 1 and x[t - 1] > 0 then 5 + x[t - 1] else 1 for t in 1..2) }"
    assert compiled(text).problem.losses(np.array([[2.0, 0], [0, 2]]))[:, 0].tolist() == [8, 2]


def test_a_recursive_let_may_test_itself():
    before = "let s[t in 0..60] = if t == 0 then x else if s[t - 1] > 2 then sqrt(s[t - 1] - 2) else s[t - 1] + y"
    problem, state, slope = problem_of("s[60]", before), 0.3, np.array([1.0, 0])
    for _ in range(60):
        state, slope = (
            ((state - 2) ** 0.5, slope / 2 / (state - 2) ** 0.5) if state > 2 else (state + 0.7, slope + [0, 1])
        )
    assert problem.losses(np.array([0.3, 0.7])) == pytest.approx([state])
    assert problem.field(np.array([0.3, 0.7])) == pytest.approx(slope)
    constant = problem_of(
        "c[3] * x", "let c[t in 0..3] = if t == 0 then 1 else if c[t - 1] > 2 then 7 else 2 * c[t - 1]"
    )
    assert constant.program.is_plain and constant.losses(np.ones(2)) == [7]


@pytest.mark.parametrize("branch", ["sqrt(x) * y", "r", "max(log(x), y) + r^2", "(if log(x) > y then r else sqrt(x))"])
def test_a_branch_that_is_not_taken_may_be_undefined(branch):
    problem = problem_of(f"y * (if x > 0 then 1 + {branch} else x^2 * y)", "let r = y * x^0.5 + log(x)")
    program, x = problem.program, np.array([-2.0, 3])
    assert problem.losses(x) == [36] and problem.field(x).tolist() == [-36, 24]
    assert problem.deviation_field(np.ones(2), x).tolist() == [-36, 24]
    values = program.field.plan.run(problem.binding, problem.inputs(x))
    hessian = Jacobian([program.field.output], [program.x]).matrix(values, problem.binding)
    assert hessian.toarray().tolist() == [[18, -24], [-24, 8]]
    assert ((error := output_error(program.field, values, problem.binding)) > 0).all() and (error < 1e-12).all()
    conditions, given = program.conditions, problem.inputs(x)
    z = conditions.completed(x, given, problem.binding)
    values = conditions.plan.run(problem.binding, conditions.inputs(z, given))
    assert conditions.is_defined(values) and conditions.residual(values)[:2].tolist() == [-36, 24]
    assert np.isfinite(conditions.residual(values)).all()
    assert np.isfinite(conditions.jacobian.entries(values, problem.binding)).all()


def test_a_deviation_changes_only_the_movers_side():
    problem = compiled("""
        player shop[i in 1..2] {
            var p[i] in [0, 10]
            minimize p[i] * (if p[i] < p[3 - i] then 1 else if p[i] == p[3 - i] then 0.5 else 0)
        }""").problem
    assert problem.deviation_losses(np.array([4.0, 6]), np.array([6.0, 3])).tolist() == [3, 3]
    assert blocks_of(problem.program).count == 2 and not convex_players(problem).any()


def test_a_comparison_can_be_replaced_by_an_input():
    problem = problem_of("if x < y then x + 1 else y")
    losses = problem.program.losses
    (comparison,) = (node for node in g.reachable([losses.node]) if isinstance(node, g.Comparison))
    (fixed,) = g.substituted([losses], {comparison: (flag := g.Input(1, "flag")).whole})
    boxes = {problem.program.x: Interval(np.array([0.0, 5]), np.array([1.0, 6]))}
    for low, high, expected in ((0, 0, (5, 6)), (1, 1, (1, 2)), (0, 1, (1, 6))):
        found = Ranges(problem.binding, {**boxes, flag: Interval(np.full(1, low), np.full(1, high))}).take(fixed)
        assert (found.lo[0], found.hi[0]) == expected


@pytest.mark.parametrize(
    ("loss", "is_proved"),
    [
        ("if y > 0 then x^2 else 1 + x^4", True),
        ("if y > 0 then x^2 else 1 - x^4", False),
        ("if x > 0 then 1 + x^2 else x^2", False),
        ("x^2 + (if x == 0 then 1 else 0)", False),
        ("if x > -10 then x^2 else 1", True),
        ("(if y > 0 then 1 else 2) * x^2", True),
    ],
)
def test_the_prover_claims_nothing_across_a_jump(loss, is_proved):
    text = f"player p {{ var x in [-9, 9] minimize {loss} }} player q {{ var y in 0..3 minimize y^2 }}"
    problem = compiled(text).problem
    assert convex_players(problem).tolist() == [is_proved, False]
    assert convex_players(problem.relaxed()).tolist() == [is_proved, True]
