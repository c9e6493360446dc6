"""Games solved through the logarithms of their payoffs, against closed forms."""

import numpy as np
import pytest

import gamec
from gamec.backends.core.settings import Settings
from gamec.backends.mcp.balance import balanced_point
from gamec.backends.solve import solve
from gamec.compiler.convexity.logarithm import logarithmic, original_duals

BUYER = "player buyer { var x, y >= 0  maximize 7 * x^2 * y^3 + p  subject to p * x + y <= 30 }\nclear p: 100 >= x"


def solved(problem):
    outcome = solve(logarithmic(problem), "newton", Settings(max_iter=60))
    assert outcome.status == "equilibrium"
    return outcome.certificate


def test_power_utility_and_its_multiplier():
    problem = gamec.loads(BUYER)._problem
    found = solved(problem)
    assert found.x == pytest.approx([100, 18, 0.12])
    assert original_duals(problem, found.x, found.duals) == pytest.approx([7 * 3 * 100**2 * 18**2])


def test_logit_far_from_the_start():
    problem = gamec.loads("""let e[i in 1..3] = exp(1000 - 2 * p[i])
        player firm[i in 1..3] { var p[i] >= 0  maximize (p[i] - 490) * e[i] / (1 + sum(e)) }""")._problem
    assert solved(problem).x == pytest.approx([490 + 0.5 / (1 - 1 / 3)] * 3)
    assert logarithmic(problem).field(np.array([5000.0, 491, 491]))[0] == pytest.approx(2 - 1 / 4510)


def exchange(seed, decades):
    """An economy with goods in units of up to 10^decades either way, and its prices."""
    random = np.random.default_rng(seed)
    a, own = random.uniform(0.3, 3, (3, 3)).round(2), random.uniform(1, 20, (3, 3)).round(1)
    units = 10.0 ** random.integers(-decades, decades + 1, 3)
    problem = gamec.loads(f"""param a[1..3, 1..3] = {a.tolist()}
        param own[1..3, 1..3] = {(own * units).tolist()}
        player trader[i in 1..3] {{
            var x[i, 1..3] >= 0
            maximize prod(x[i, k]^a[i, k] for k in 1..3)
            subject to x[i, 1] - own[i, 1] + sum(p[k] * (x[i, k] - own[i, k]) for k in 2..3) <= 0
        }}
        clear p[k in 2..3]: sum(own[:, k]) >= sum(x[:, k])""")._problem
    balance = (a / a.sum(axis=1, keepdims=True)).T @ own - np.diag(own.sum(axis=0))  # spending shares are fixed
    return problem, np.linalg.solve(balance[1:, 1:], -balance[1:, 0]) * units[0] / units[1:]


@pytest.mark.parametrize("seed", range(4))
def test_three_good_exchange(seed):
    problem, prices = exchange(seed, decades=0)
    assert solved(problem).x[-2:] == pytest.approx(prices)


@pytest.mark.parametrize("seed", range(4))
def test_balancing_finds_the_prices_in_any_units(seed):
    problem, prices = exchange(seed, decades=8)
    assert balanced_point(logarithmic(problem))[0][-2:] == pytest.approx(prices, rel=1e-9, abs=0)


def test_balancing_gives_up_where_a_row_is_slack():
    text = "player a { var x >= 0  maximize x^2  subject to x <= 1  subject to x <= 2 }"
    assert balanced_point(logarithmic(gamec.loads(text)._problem)) is None


@pytest.mark.parametrize(
    "text",
    [
        "player f[i in 1..2] { var q[i] >= 0  maximize q[i] * (9 - sum(q)) }",
        "player f[i in 1..2] { var q[i] >= 0  maximize q[i]^3 }\nshared sum(q) <= 1",
        "player a { var x >= 0  maximize x^3  subject to c: x <= 1 }\nplayer b { var y  minimize (y - dual(c))^2 }",
        "player a { var x in [0, 2]  maximize x^3 - x }",
    ],
)
def test_left_alone(text):
    assert logarithmic(gamec.loads(text)._problem) is None
