"""The Fejér process on games that are uneven, ill-conditioned, large or in odd units."""

import numpy as np
import pytest
from helpers import example

import gamec
from gamec.backends.core.settings import Settings
from gamec.backends.methods.fejer.equations import Flat
from gamec.backends.solve import solve as solve_problem

UNEVEN = """
param unit[1..2] = [1, {factor}]
player firm[i in 1..2] {{ var q[i] in [0, 60]  maximize unit[i] * (100 - sum(q)) * q[i] }}"""
CHAIN = """
player link[i in 1..330] {
    var x[i] in [-1e4, 1e4]
    minimize x[i]^2 - x[i] * sum(x[j] for j in 1..330 if abs(j - i) == 1) - 0.01 * x[i]
}"""
SPIN = """
player a { var x start 5  minimize (x - 1)^2 + 1000 * x * y }
player b { var y start 5  minimize (y - 2)^2 - 1000 * x * y }"""
STEERING = """
param T
player p[i in 1..2] {
    var u[i, 1..T]
    var x[i, 0..T]
    minimize sum((x[i, t] - 3 * i)^2 + (x[i, t] - x[3 - i, t])^2 / 2 + 5 * u[i, t]^2 for t in 1..T)
    subject to x[i, 0] == 0
    subject to x[i, t] == 0.9 * x[i, t - 1] + u[i, t] for t in 1..T
}"""


def path(game, **options):
    points = []
    outcome = solve_problem(game._problem, "fejer", Settings(options=options), lambda _, at: points.append(at.x.copy()))
    assert outcome.status == "equilibrium"
    return outcome, np.array(points)


def assert_fejer(points, solution):
    distances = np.linalg.norm(points - solution, axis=1)
    assert np.diff(distances).max() <= 1e-9 * distances[0]
    assert distances[-1] <= 1e-7 * np.linalg.norm(solution)


@pytest.mark.parametrize("factor", ["1000", "1e-9", "3.7e12"])
def test_uneven_payoffs_are_balanced(factor):
    outcome, points = path(gamec.loads(UNEVEN.format(factor=factor)))
    assert not outcome.warnings and "weights" in outcome.message
    assert_fejer(points, [100 / 3, 100 / 3])


def test_an_ill_conditioned_chain():
    i = np.arange(1, 331)
    assert_fejer(path(gamec.loads(CHAIN))[1], 0.005 * i * (331 - i))


@pytest.mark.parametrize("index", ["auto", "proximal"])
def test_a_game_that_turns(index):
    assert_fejer(path(gamec.loads(SPIN), index=index)[1], np.linalg.solve([[2, 1000], [-1000, 2]], [2, 4]))


@pytest.mark.parametrize("steps", [10, 200])
def test_a_linear_quadratic_dynamic_game(steps):
    t = np.arange(steps)
    response = np.tril(0.9 ** (t[:, None] - t))
    gram, pull = response.T @ response, response.sum(axis=0)
    matrix = np.kron([[3, -1], [-1, 3]], gram) + 10 * np.eye(2 * steps)
    controls = np.linalg.solve(matrix, np.r_[6 * pull, 12 * pull])
    result = gamec.loads(STEERING, {"T": steps}).solve("fejer")
    assert result.certificate == "proved"
    assert result["u"].ravel() == pytest.approx(controls, abs=1e-7)


@pytest.mark.parametrize(("first", "second"), [(1e-9, 1e-9), (1e-9, 1e6), (1e8, 1e-3)])
@pytest.mark.parametrize(
    ("fee", "quota", "expected"), [("0", 99, [40, 10]), ("0", 40, [35, 5]), ("9 * abs(a - 38)", 99, [38, 11])]
)
def test_units_do_not_matter(first, second, fee, quota, expected):
    text = f"""
    let a = x / {first}
    let b = y / {second}
    player one {{ var x >= 0  maximize (90 - a - b) * a - {fee} }}
    player two {{ var y >= 0  maximize (60 - a - b) * b }}
    shared a + b <= {quota}"""
    result = gamec.loads(text).solve("fejer")
    assert result.certificate
    assert [result["x"] / first, result["y"] / second] == pytest.approx(expected, rel=1e-7)


def test_rough_proximal_points_give_true_cuts():
    # The slopes x^3 - 8 + (y - 1) and exp(y - 1) - 1 - (x - 2) vanish at (2, 1).
    text = """
    player a { var x start 30  minimize x^4 / 4 - 8 * x + (y - 1) * x }
    player b { var y start 7  minimize exp(y - 1) - y - (x - 2) * y }"""
    outcome, points = path(gamec.loads(text), index="proximal")
    assert outcome.certificate.extras["engines"]["least squares"] > 2 and "rescaled" not in outcome.message
    assert_fejer(points, [2, 1])


@pytest.mark.parametrize(("name", "params"), [("batteries", {"hours": 100}), ("network", {"nodes": 150})])
def test_many_sparse_equations(name, params):
    game = gamec.load(example(f"large/{name}"), params)
    result = game.solve("fejer")
    assert result.certificate == "proved" and result.iterations < 30
    assert result.variables == pytest.approx(game.solve("newton").variables, abs=1e-6)


def test_a_system_with_many_equations():
    text = """system {
        var x[0..400] in [-5, 50]  var u[1..400] in [-1, 1]
        subject to x[0] == 0  subject to x[400] == 40  subject to x[t] == 0.99 * x[t - 1] + u[t] for t in 1..400
    }"""
    result = gamec.loads(text).solve("fejer")
    assert result.status == "feasible"
    assert result["x"][1:] - 0.99 * result["x"][:-1] == pytest.approx(result["u"], abs=1e-8)


def test_the_factorized_projection_takes_dependent_equations():
    from scipy.sparse import csr_array

    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(20, 90)) * (rng.random((20, 90)) < 0.1)
    matrix, units, z = np.vstack([matrix, matrix[0] + matrix[1]]), rng.uniform(0.1, 10, 90), rng.normal(size=90)
    levels = matrix @ rng.normal(size=90)
    expected = z + units * np.linalg.lstsq(matrix * units, levels - matrix @ z)[0]
    assert Flat(csr_array(matrix), levels, units).nearest(z) == pytest.approx(expected, abs=1e-9)
