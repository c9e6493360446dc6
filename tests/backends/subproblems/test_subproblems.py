"""Best responses, proximal steps and projections against answers worked out by hand."""

import math

import numpy as np
import pytest
from emit_support import compiled, example, inner_point

from gamec.backends.subproblems.proximal import InfeasibleSubproblem, Subproblems, UnboundedSubproblem

ALONE = [
    ("var x in [0, 4] maximize 3 * x - x^2", [1.5], "closed form"),
    ("var x in [-1, 2] maximize x^2", [2], "closed form"),
    ("var x[1..3] in simplex(2) minimize [3, 1, 2] @ x", [0, 2, 0], "closed form"),
    ("var x[1..3] in simplex minimize [1, 2, 4] @ x^2", [4 / 7, 2 / 7, 1 / 7], "closed form"),
    ("var x[1..2] in ball(10) maximize [3, 4] @ x", [6, 8], "closed form"),
    ("var x[1..2] in ball(5) minimize (x[1] - 6)^2 + 3 * (x[2] - 16 / 3)^2", [3, 4], "closed form"),
    ("var x >= 0 maximize log(x) - x / 3", [3], "cvxpy"),
    ("var x >= 0 maximize 1e-9 * (sqrt(x) - x)", [0.25], "cvxpy"),
    ("var x minimize 1e8 * (exp(x) - 2 * x)", [math.log(2)], "cvxpy"),
    ("var x minimize 2^x - x * log(2) * 8", [3], "cvxpy"),
    ("var x >= 0 minimize x^3 - 12 * x", [2], "cvxpy"),
    ("var x >= 0.1 minimize 4 / x + x", [2], "cvxpy"),
    ("var x >= 0 minimize x^pi - pi * x", [1], "cvxpy"),
    ("var x minimize 3 * abs(x - 1) + x^2", [1], "cvxpy"),
    ("var x minimize max(x - 1, 0)^2 - x", [1.5], "cvxpy"),
    ("var x maximize min(x, 3 - 2 * x)", [1], "cvxpy"),
    ("var x maximize log(1 - x^2) + 4 / 3 * x", [0.5], "cvxpy"),
    ("var x[1..2] minimize 5 * norm(x - [1, 2]) + sum(x^2)", [1, 2], "cvxpy"),
    ("var x, y minimize x^2 + y^2 - (x + y)^2 / 4 - x", [0.75, 0.25], "cvxpy"),
    ("var x, y maximize x + y subject to x^2 + y^2 <= 2", [1, 1], "cvxpy"),
    # Outside CVXPY's rules. Its cube would add x >= 0, and its reciprocal x > 0.
    ("var x in [-1, 1] minimize x^3 + 4 * x^2 + 3.25 * x", [-0.5], "scipy"),
    ("var x in [-5, -0.1] minimize -4 / x - x", [-2], "scipy"),
    ("var x >= 0 maximize 4 * x / (x + 1) - x", [1], "scipy"),
    ("var x >= 0 maximize 4 * x / (x + 1) - x - abs(x - 0.8)", [0.8], "scipy"),
    ("var x[1..2] in simplex minimize sum(x * log(x)) + log(3) * x[1]", [0.25, 0.75], "scipy"),
    ("var x in [0, 3] maximize sin(x) subject to max(x, 2 * x) <= 2", [1], "scipy"),
]


@pytest.mark.parametrize(("body", "expected", "engine"), ALONE)
def test_one_player(body, expected, engine):
    problem = compiled(f"player p {{ {body} }}")
    subproblems = Subproblems(problem)
    w = subproblems.best_response(problem.project(np.full(problem.size, 0.3)))
    assert w == pytest.approx(expected, abs=1e-11)
    assert subproblems.engine.removesuffix(" and newton") == engine
    assert (problem.lower <= w).all() and (w <= problem.upper).all()


def test_a_rivals_sign_decides_the_engine_at_each_solve():
    text = "player p { var x in [0, 2] minimize y * exp(x) - 2 * x } player q { var y in [-1, 1] minimize y }"
    subproblems = Subproblems(compiled(text))
    for y, x, engine in [(1.0, math.log(2), "cvxpy"), (-1.0, 2.0, "scipy"), (0.5, math.log(4), "cvxpy")]:
        assert subproblems.best_response(np.array([1.0, y]), players=[0]) == pytest.approx([x, y], abs=1e-12)
        assert subproblems.engine.removesuffix(" and newton") == engine


def test_a_common_payoff_with_kinks_is_convex_for_each_side():
    subproblems = Subproblems(example("concave_convex"))
    assert subproblems.best_response(np.array([2.0, 0.0])) == pytest.approx([1.0, 0.5], abs=1e-12)
    assert subproblems.engine == "cvxpy and newton"


def test_each_scope_of_constraints():
    problem = compiled("""
        player p { var x in [0, 9] maximize x subject to x + y <= 6 }
        player q { var y in [0, 9] minimize (y - 5)^2 }
        shared x + y <= 4""")
    subproblems, x = Subproblems(problem), np.array([1.0, 2.0])
    for scope, expected in {"regions": [9, 5], "private": [4, 5], "all": [0, 4]}.items():
        assert subproblems.best_response(x, constraints=scope) == pytest.approx(expected, abs=1e-12)
    assert subproblems.best_response(x, players=[0], constraints="all") == pytest.approx([2, 2], abs=1e-12)
    assert subproblems.project(np.array([3.0, 2.0])) == pytest.approx([2.5, 1.5], abs=1e-12)
    w = subproblems.proximal(x, np.array([3.0, 3.0]), 0.5, multipliers=np.array([2.0, 1.0]))
    assert w == pytest.approx([2.0, 3.75], abs=1e-12)


@pytest.mark.parametrize(
    "name", ["advertising", "emissions", "exploration", "fishery", "fk_a03", "fk_a16", "water_filling"]
)
def test_a_proximal_point_is_a_fixed_point_of_the_projected_gradient(name):
    problem, rng = example(name), np.random.default_rng(0)
    subproblems = Subproblems(problem)
    for step in (0.01, 0.5):
        x, centre = problem.project(inner_point(problem, rng)), inner_point(problem, rng)
        w = subproblems.proximal(x, centre, step)
        assert w == pytest.approx(problem.project(centre - step * problem.deviation_field(x, w)), abs=1e-9)


def test_a_projection_moves_the_rivals_in_a_private_row():
    problem = compiled("player p { var x >= 0 maximize x subject to x + y <= 1 } player q { var y >= 0 maximize y }")
    assert Subproblems(problem).project(np.array([2.0, 2.0])) == pytest.approx([0.5, 0.5], abs=1e-13)


def test_a_metric_weights_the_distance():
    problem = compiled("player p { var x, y maximize x } shared x + y <= 0")
    subproblems, metric = Subproblems(problem), np.array([1.0, 3.0])
    for centre, expected in [([2, 2], [-1, 1]), ([4, 4], [-2, 2]), ([-1, -2], [-1, -2])]:
        w = subproblems.proximal(np.zeros(2), np.array(centre, dtype=float), 0.0, constraints="all", metric=metric)
        assert w == pytest.approx(expected, abs=1e-13)


@pytest.mark.parametrize(("payoff", "unit"), [(1e-12, 1e4), (1, 1e8), (1e9, 1), (1, 1e-9)])
def test_units_do_not_matter(payoff, unit):
    cases = {
        "maximize S * (x + y) / U subject to x^2 + y^2 <= 2 * U^2": [1, 1],
        "maximize S * (x / U)^0.3 * (y / U)^0.6 subject to x + y <= 3 * U": [1, 2],
        "maximize S * (4 * x / (x + U) - x / U - abs(x / U - 0.8) - y / U)": [0.8, 0],
    }
    for body, expected in cases.items():
        problem = compiled(f"param S = {payoff} param U = {unit} player p {{ var x, y >= 0 {body} }}")
        assert Subproblems(problem).best_response(np.full(2, 0.3 * unit)) / unit == pytest.approx(expected, abs=1e-8)


def test_a_large_piece_outside_the_rules():
    problem = compiled("""
        player p[i in 1..400] { var x[i] >= 0 maximize 4 * x[i] / (x[i] + 1) - x[i] }
        shared sum(x) <= 200""")
    assert Subproblems(problem).best_response(np.ones(400), constraints="all") == pytest.approx(0.5, abs=1e-11)


def test_a_black_box_is_searched_by_its_values():
    problem = compiled("extern f player p { var x in [0, 5] minimize f(x) }", {"f": lambda x: math.cosh(x - 2)})
    assert Subproblems(problem).best_response(np.array([0.5])) == pytest.approx([2], abs=1e-6)


@pytest.mark.parametrize(
    ("body", "error"),
    [
        ("var x >= 0 maximize x", UnboundedSubproblem),
        ("var x, y maximize x subject to x <= y", UnboundedSubproblem),
        ("var x >= 0 maximize x + atan(x)", UnboundedSubproblem),
        ("var x in [0, 1] maximize x subject to x >= 2", InfeasibleSubproblem),
        ("var x in [0, 1] maximize x subject to sin(x) >= 2", InfeasibleSubproblem),
    ],
)
def test_no_solution(body, error):
    problem = compiled(f"player p {{ {body} }}")
    with pytest.raises(error):
        Subproblems(problem).best_response(np.full(problem.size, 0.5))
