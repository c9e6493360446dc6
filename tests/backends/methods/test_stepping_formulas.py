"""The first iterates of each printed algorithm, against its formulas worked out here without the compiler."""

import numpy as np
import pytest
from helpers import example
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.optimize import minimize

import gamec


def path(game, method, steps, start, **options):
    """The start and the first steps: strategies, then multipliers if the method has them."""
    game, points = gamec.load(example(game)) if isinstance(game, str) else game, []

    def observe(_, iterate):
        points.append(np.concatenate([iterate.x, [] if iterate.duals is None else iterate.duals]))

    game._compiled.solve(method, game._compiled.settings(start, max_iter=steps, options=options), observer=observe)
    return np.array(points)


def orbit(step, start, count):
    points = [np.array(start, dtype=float)]
    for _ in range(count):
        points.append(step(points[-1]))
    return np.array(points)


def test_extragradient_with_projection():
    # F(1, 2) = (-5, -4) predicts (1.5, 2.4), where F = (-3.6, -2.7).
    found = path("duopoly", "extragradient", 2, {"z": 1, "y": 2}, step=0.1)
    assert_allclose(found, [[1, 2], [1.36, 2.27], [1.6498, 2.4779]])


def test_extragradient_projects_on_a_shared_constraint():
    # From (0, 0) the prediction (0.8, 0.4) projects to (0.7, 0.3), where F = (-0.6, -0.4).
    assert_allclose(path("fk_a11", "extragradient", 1, {"x": [0, 0]}, step=0.4)[1], [0.24, 0.16])


def test_extragradient_with_prices():
    def step(u, alpha=0.1):
        v, p = u[:2], u[2]

        def slope(w, price):
            return np.array([[2, -3], [3, 0]]) @ w + [-4, -6] + 2 * price * w

        price = max(0, p + alpha * (v @ v - 2))
        forecast = np.maximum(0, v - alpha * slope(v, price))
        return np.append(
            np.maximum(0, v - alpha * slope(forecast, price)), max(0, p + alpha * (forecast @ forecast - 2))
        )

    assert_allclose(path("fixed_point", "extragradient", 4, {"w": [2, 1]}, step=0.1), orbit(step, [2, 1, 0], 4))


def printed_map(variant, primal, dual):
    """(17)-(20), (44) and (53). Each argmin takes its own centre, then the other block's point."""

    def step(x, prices):
        if variant == "symmetric":
            return primal(x, dual(prices, x)), dual(prices, primal(x, prices))
        if variant == "primal":
            return primal(x, new := dual(prices, primal(x, prices))), new
        return (new := primal(x, dual(prices, x))), dual(prices, new)

    return step


def saddle_map(variant, beta, alpha=0.0):
    targets, loads, limits = np.array([4, 3, 5, 2]), np.array([[1, 1, 0, 1], [1, 0, 1, 1]]), np.array([5, 6])
    step = printed_map(
        variant,
        lambda x, prices: np.clip((x + beta * (2 * targets - prices @ loads)) / (1 + 2 * beta + alpha * beta), 0, 10),
        lambda prices, x: np.maximum(0, (prices + beta * (loads @ x - limits)) / (1 + alpha * beta)),
    )
    return lambda u: np.concatenate(step(u[:4], u[4:]))


SADDLE_START, SADDLE_POINT = {"w": [5, 4], "y": [3, 2]}, [5, 4, 3, 2, 0, 0]
VARIANTS = ["symmetric", "primal", "dual"]


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("dt", [1, 0.25])
def test_extraproximal_on_a_saddle_game(variant, dt):
    target = saddle_map(variant, 0.2)
    found = path("saddle_game", "extraproximal", 3, SADDLE_START, variant=variant, step=0.2, dt=dt)
    assert_allclose(found, orbit(lambda u: u + dt * (target(u) - u), SADDLE_POINT, 3))


@pytest.mark.parametrize("variant", VARIANTS)
def test_extraproximal_with_the_printed_schedule(variant):
    points = [np.array(SADDLE_POINT, dtype=float)]
    for time in range(3):
        points.append(saddle_map(variant, 0.2, alpha=2 * (time + 1) ** -0.25)(points[-1]))
    options = {"normal": True, "schedule": "printed", "alpha": 2, "decay": 0.25}
    assert_allclose(path("saddle_game", "extraproximal", 3, SADDLE_START, variant=variant, step=0.2, **options), points)


def test_the_regularising_operator_stops_at_its_time():
    # δ(t) = (2 / 40) / (t + 1) falls to 0.0125 at t = 3.
    options = {"noise": 0.0125, "schedule": "printed", "alpha": 2, "step": 0.2}
    result = gamec.load(example("saddle_game")).solve("extraproximal", options=options)
    assert "t(δ) = 3," in result.message
    assert result.iterations in (3, 4)  # rounding may leave a last step of no length


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_maximiser_is_part_of_the_multipliers(variant):
    game = gamec.loads("let F = x^2 + 3*x*y - y^2  player up { var y maximize F }  player down { var x minimize F }")
    step = printed_map(variant, lambda x, y: (x - 0.3 * y) / 1.2, lambda y, x: (y + 0.3 * x) / 1.2)
    expected = orbit(lambda u: np.array(step(u[1], u[0]))[::-1], [2, 1], 3)
    assert_allclose(path(game, "extraproximal", 3, {"x": 1, "y": 2}, variant=variant, step=0.1), expected)


def test_extraproximal_steps_on_a_convex_potential():
    expected = orbit(lambda x: np.linalg.solve(np.eye(2) + 0.5 * np.array([[2, 1], [1, 2]]), x + 4.5), [1, 2], 3)
    assert_allclose(path("duopoly", "extraproximal", 3, {"z": 1, "y": 2}, step=0.5), expected)


@pytest.mark.parametrize("variant", VARIANTS)
def test_any_other_game_is_predicted_in_every_variant(variant):
    def proximal(centre, rivals):
        return (centre - 0.2 * (np.array([rivals[1], -2 * rivals[0]]) - 5)) / 1.4

    game = gamec.loads("player a { var z minimize z * (z + y - 5) }  player b { var y minimize y * (y - 2*z - 5) }")
    expected = orbit(lambda x: proximal(x, proximal(x, x)), [1, 2], 3)
    assert_allclose(path(game, "extraproximal", 3, {"z": 1, "y": 2}, variant=variant, step=0.2), expected)


@pytest.mark.parametrize("integrator", ["rk23", "rk45", "dop853", "lsoda", "bdf", "radau"])
def test_adaptive_schemes_follow_the_differential_equation(integrator):
    # With β = 1 the step is linear, so u(t) = exp(t (T - I)) u(0); its first entry tells the time.
    game = gamec.loads("player a { var x minimize x^2 / 2 }  player b { var y minimize 3 * y^2 / 2 }")
    found = path(game, "extraproximal", 5, {"x": 1, "y": 1}, integrator=integrator, step=1)
    expected = [expm(-2 * np.log(x) * np.diag([1 / 2 - 1, 1 / 4 - 1])) @ [1, 1] for x in found[:, 0]]
    assert found[-1, 0] < 0.99
    assert_allclose(found, expected, atol=2e-4)


def test_dc_follows_algorithm_one():
    b = np.array([[2, 1, 0, 0], [1, 3, 0, 0], [0, 0, 1, 0], [0, 0, 0, 2]])
    c = np.array([[0, 0, 6, -2], [0, 0, 1, 5], [4, 3, 0, 0], [-7, 2, 0, 0]])
    d, inverse = np.array([-3, 4, 2, -5]), np.linalg.inv(b)
    a, limits = np.vstack([np.eye(4), -np.eye(4), [1, 1, 0, 0]]), np.append(np.full(8, 10), 8)

    def g(y):
        return y @ (c + b / 2 + c.T @ inverse @ c / 2) @ y + y @ (c.T @ inverse @ d + d) + d @ inverse @ d / 2

    def psi(y, prices):
        return prices @ a @ inverse @ (c @ y + a.T @ prices / 2) + prices @ (limits + a @ inverse @ d)

    def least(function, start, **where):
        return minimize(lambda z: function(z) / 1e3, start, method="SLSQP", jac="3-point", tol=1e-15, **where).x

    def prices_at(y):
        return least(lambda prices: psi(y, prices), np.zeros(9), bounds=[(0, None)] * 9)

    def step(y):
        prices = prices_at(y)
        return least(lambda z: g(z) + psi(z, prices), y, constraints={"type": "ineq", "fun": lambda z: limits - a @ z})

    game, start, gaps = gamec.load(example("quadratic_game")), {"x": [9, -8], "y": [7, 9]}, []
    expected = orbit(step, [9, -8, 7, 9], 2)
    assert_allclose(path(game, "dc", 2, start), expected, atol=1e-4)
    game._compiled.solve(
        "dc", game._compiled.settings(start, max_iter=2), observer=lambda _, iterate: gaps.append(iterate.gap)
    )
    assert_allclose(gaps, [g(y) + psi(y, prices_at(y)) for y in expected], rtol=1e-4, atol=1e-4)


def test_relaxation_backtracks():
    # Each of five firms answers q with (12 - 4 q) / 2, so ψ = 45 (q - 2)^2. From 1, t = 1 gives 4; t = 1/2, 2.5.
    game = gamec.loads("set F = 1..5  player firm[i in F] { var q[i]  maximize (12 - sum(q)) * q[i] }")
    assert_allclose(path(game, "relaxation", 2, {"q": [1] * 5}, sigma=1e-4)[:, 0], [1, 2.5, 1.75])
    # With σ = 25, t = 1/2 would have to gain 25 / 4 * 3 √5 = 41.9, and gains 33.75.
    assert_allclose(path(game, "relaxation", 1, {"q": [1] * 5}, sigma=25)[1], 1.75)


def test_relaxation_with_an_exact_line_search():
    # y(0, 1) = (4, 4.5), and ψ = (4 - 5.75 t)^2 + (3.5 - 5.5 t)^2 on the way there.
    step = (4 * 5.75 + 3.5 * 5.5) / (5.75**2 + 5.5**2)
    found = path("duopoly", "relaxation", 1, {"z": 0, "y": 1}, line_search="exact")
    assert_allclose(found[1], [4 * step, 1 + 3.5 * step], atol=1e-5)


def test_rosen():
    assert_allclose(path("duopoly", "rosen", 2, {"z": 1, "y": 2}, step=0.1), [[1, 2], [1.5, 2.4], [1.86, 2.67]])
    assert_allclose(path("duopoly", "rosen", 1, {"z": 9, "y": 9}, step=1)[1], [0, 0])


def test_rosens_own_steps_meet_the_printed_condition():
    points, matrix = path("skew_game", "rosen", 10, {"z": 9, "y": -4}), np.array([[2, 1], [-1, 2]])
    for x, after in zip(points, points[1:], strict=False):
        step = np.linalg.norm(after - x) / np.linalg.norm(matrix @ x - 5)
        assert_allclose(after, x - step * (matrix @ x - 5))
        assert 2 * step**2 * np.sum((matrix @ (after - x)) ** 2) <= 0.5 * np.sum((after - x) ** 2)


@pytest.mark.parametrize("method", ["extragradient", "extraproximal"])
@pytest.mark.parametrize(
    ("name", "start", "solution"),
    [
        ("skew_game", {"z": 40, "y": -7}, [1, 3]),
        ("matrix_game", {"p": [1, 0, 0], "q": [0, 1, 0]}, [1 / 2, 1 / 3, 1 / 6] * 2),
    ],
)
def test_the_distance_to_the_solution_never_grows(method, name, start, solution):
    distances = np.linalg.norm(path(name, method, 100, start) - solution, axis=1)
    assert (np.diff(distances) <= 1e-12).all()
    assert distances[-1] < 1e-2 * distances[0]
