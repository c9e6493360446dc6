"""Games whose equilibria have closed forms, each hard for Newton's method in its own way."""

import math

import pytest

import gamec

SOFTMAX = [math.exp(v / 0.02) / sum(math.exp(u / 0.02) for u in (1, 0, 0.9)) for v in (1, 0, 0.9)]
GAMES = {
    "0/0 at the origin, and a player who drops out": (
        "param V[1..4] = [100, 80, 20, 1]  player p[i in 1..4] { var e[i] >= 0  maximize V[i] * e[i] / sum(e) - e[i] }",
        {"e": [100**2 * 80 / 180**2, 100 * 80**2 / 180**2, 0, 0]},
    ),
    "infinite slopes at zero and a large prize": (
        "player p[i in 1..3] { var e[i] >= 0  maximize 1e6 * e[i]^0.5 / sum(e^0.5) - e[i] }",
        {"e": [1e6 / 9] * 3},
    ),
    "payoffs that are not concave": (
        "player p[i in 1..2] { var e[i] >= 0  maximize 10 * e[i]^1.5 / sum(e^1.5) - e[i] }",
        {"e": [3.75] * 2},
    ),
    "an infinite slope on the bound that is the answer": (
        "player a { var x in [0, 1]  minimize sqrt(x) + x * y }\n"
        "player b { var y in [0, 1]  maximize sqrt(y) - y * (1 + x) }",
        {"x": 0, "y": 0.25},
    ),
    "a domain that is part of the box": (
        "player p[i in 1..5] { var g[i] in [0, 100]  maximize g[i] * sqrt(100 - sum(g)) }",
        {"g": [200 / 11] * 5},
    ),
    "logarithms of free variables": (
        "player a { var x  maximize log(x - 5) + log(7 - x) }  player b { var y  maximize sqrt(y - x) - y }",
        {"x": 6, "y": 6.25},
    ),
    "a public good": (
        "param w[1..3] = [10, 8, 1]\n"
        "player p[i in 1..3] { var g[i] in [0, w[i]]  maximize log(w[i] - g[i]) + log(sum(g)) }",
        {"g": [4, 2, 0]},
    ),
    "quantities in billions": (
        "player f[i in 1..3] { var q[i] >= 0  maximize (1e3 - 1e-7 * sum(q) - 10 * i) * q[i] }",
        {"q": [255e7, 245e7, 235e7]},
    ),
    "quantities in billionths": (
        "player f[i in 1..3] { var q[i] >= 0  maximize (1e3 - 1e9 * sum(q) - 10 * i) * q[i] }",
        {"q": [255e-9, 245e-9, 235e-9]},
    ),
    "powers in billionths of a watt": (
        """player f[i in 1..3] { var p[i] >= 0  minimize p[i]
           subject to 1e-3 * p[i] / (1e-13 + 1e-5 * (sum(p) - p[i])) >= 5 }""",
        {"p": [5e-10 / 0.9] * 3},
    ),
    "a prize in billionths": (
        "player f[i in 1..2] { var x[i] >= 0  maximize 1e-9 * x[i] / sum(x) - x[i] }",
        {"x": [2.5e-10] * 2},
    ),
    "a budget in billionths": (
        "player f[i in 1..2] { var x[i] >= 0  maximize log(x[i]) }  shared sum(x) <= 1e-10",
        {"x": [5e-11] * 2},
    ),
    "a penalty that dwarfs the choice between two peaks": (
        """player f { var x in [-3, 3] start -1  var s >= 0
           maximize -(x^2 - 1)^2 - 0.1 * (x - 1)^2 - 1e9 * s  subject to x <= 5 + s }""",
        {"x": 1, "s": 0},
    ),
    "a constraint with an infinite slope at the answer": (
        "player a { var x  maximize -x  subject to sqrt(x) <= 2  subject to x >= 1 }",
        {"x": 1},
    ),
    "scales that differ within one player": (
        """player a { var x >= 0  var y in [0, 1e-3]  maximize 1e-6 * log(x) - 1e-12 * x - (1e4 * y - 1 - z)^2 }
           player b { var z  minimize 1e9 * (z - 1e-6 * x)^2 }""",
        {"x": 1e6, "y": 2e-4, "z": 1},
    ),
    "a singular Jacobian at the answer": (
        "player a { var x  minimize (x - 1)^4 }  player b { var y  minimize (y - x)^4 }",
        {"x": 1, "y": 1},
    ),
    "entropy with a probability of 1e-22": (
        "player r { var p[1..3] in simplex  maximize p @ [1, 0, 0.9] - 0.02 * sum(p * log(p)) }",
        {"p": SOFTMAX},
    ),
    "demand that is cut off at zero": (
        "player f[i in 1..2] { var p[i] >= 0  maximize (p[i] - 2) * max(0, 10 - 2 * p[i] + p[3 - i]) }",
        {"p": [14 / 3] * 2},
    ),
    "a norm at its kink": (
        """param a[1..3, 1..2] = [[2, 1], [3, 1], [2, 5]]  param w[1..3] = [3, 1, 1]
           player p { var x[1..2]  minimize sum(w[k] * norm(x - a[k, :]) for k in 1..3) }
           player q { var y  minimize abs(y - x[2] - 1) }""",
        {"x": [2, 1], "y": 2},
    ),
    "an exchange economy": (
        """set G = 1..2  param a[1..2, G] = [[0.3, 0.7], [0.6, 0.4]]  param e[1..2, G] = [[1, 0], [0, 1]]
           player c[i in 1..2] {
               var x[i, G] >= 0  maximize prod(x[i, g]^a[i, g] for g in G)
               subject to x[i, 1] + p * x[i, 2] <= e[i, 1] + p * e[i, 2] }
           clear p: 1 >= sum(x[:, 2])""",
        {"p": 7 / 6},
    ),
    "a merit order with a free price": (
        """param c[1..3] = [10, 20, 40]  player g[i in 1..3] { var q[i] in [0, 100]  maximize (p - c[i]) * q[i] }
           clear p: sum(q) == 250 - p""",
        {"p": 40, "q": [100, 100, 10]},
    ),
    "Facchinei and Kanzow's A.17": (
        """player a { var x, y >= 0  minimize x^2 + x * y + y^2 + (x + y) * z - 25 * x - 38 * y }
           player b { var z >= 0  minimize z^2 + (x + y) * z - 25 * z }
           shared one: x + 2 * y - z <= 14  shared two: 3 * x + 2 * y + z <= 30""",
        {"x": 0, "y": 11, "z": 8, "one": 3, "two": 1},
    ),
    "fifty copies of one constraint": (
        "player a[i in 1..50] { var x[i] >= 0.001  maximize x[i] / sum(x) * (1 - sum(x))  subject to sum(x) <= 1 }",
        {"x": [49 / 2500] * 50},
    ),
    "a repeated equality": (
        "player a[i in 1..2] { var x[i]  minimize i * (x[i] - i)^2 }  shared sum(x) == 0  shared 2 * sum(x) == 0",
        {"x": [-1, 1]},
    ),
    "Watson's steep complementarity problem": (
        """player n { var x[1..5] >= 0
           minimize sum(fixed(2 * (x[i] - i + 2) * exp(sum((x[j] - j + 2)^2 for j in 1..5))) * x[i] for i in 1..5) }""",
        {"x": [0, 0, 1, 2, 3]},
    ),
    "a queue with a pole past its shared limit": (
        """player p[i in 1..2] { var x[i, 1..2] in simplex  minimize sum(x[i, k] / (1.2 - sum(x[:, k])) for k in 1..2) }
           shared sum(x[:, k]) <= 1.19 for k in 1..2""",
        {"x": [0.5] * 4},
    ),
    "a ball": (
        "player a { var x[1..2] in ball(2)  maximize x @ [3, 4 * y] }  player b { var y  minimize (y - 1)^2 }",
        {"x": [1.2, 1.6]},
    ),
    "a kink that is a maximum of convex pieces": (
        "player a { var x in [-1, 2]  maximize abs(x - y) }  player b { var y in [0, 0.1]  maximize y }",
        {"x": 2, "y": 0.1},
    ),
    "a power with exponent zero at the origin": (
        "player a { var x in [0, 1]  minimize sum(x^k for k in 0..3) }",
        {"x": 0},
    ),
}


@pytest.mark.parametrize("name", GAMES)
def test_closed_form(name):
    text, expected = GAMES[name]
    result = gamec.loads(text).solve()
    assert result.status == "equilibrium", result.message
    for key, value in expected.items():
        found = result[key].ravel() if isinstance(value, list) else result[key]
        assert found == pytest.approx(value, rel=1e-6, abs=1e-9 if "billionths" not in name else 0)


def test_players_who_share_a_kink_each_have_their_own_subgradient():
    result = gamec.loads("player p[i in 1..4] { var e[i] in [1, 7]  maximize 2 * min(e) - e[i] }").solve()
    assert result.certificate == "proved"
    assert result["e"] == pytest.approx([result["e"][0]] * 4)


def test_a_plateau_is_a_maximum():
    result = gamec.loads("player f { var q >= 0  maximize sum(10 * min(q, k) for k in 1..20) / 20 - 4 * q }").solve()
    assert result.status == "equilibrium" and 12 <= result["q"] <= 13


def test_browns_almost_linear_system():
    text = "system { var x[1..10]  s.t. x[i] + sum(x) == 11 for i in 1..9  s.t. prod(x) == 1 }"
    x = gamec.loads(text).solve()["x"]
    assert [*(x[:9] + x.sum()), x.prod()] == pytest.approx([11] * 9 + [1])


def test_a_system_whose_solutions_are_far_away():
    result = gamec.loads("system { var x >= 0  subject to log(x) >= 30 }").solve()
    assert result.status == "feasible" and math.log(result["x"]) >= 30 - 1e-9


def test_a_nonlinear_system_from_a_singular_start():
    result = gamec.loads("system { var x, y  s.t. x^2 + y^2 == 4  s.t. exp(x) + y == 1  s.t. x >= 0 }").solve()
    x, y = result["x"], result["y"]
    assert result.status == "feasible"
    assert (x * x + y * y, math.exp(x) + y) == pytest.approx((4, 1)) and x >= 0


def test_multipliers_are_gains_for_one_unit_of_relaxation():
    text = """param b  param c
        player p { var x, y  minimize x^2 + y^2
            subject to balance: x == b  subject to floor: c <= y <= 9  weight 3 }"""
    result = gamec.loads(text, {"b": 2, "c": 1}).solve()
    assert result.multipliers == pytest.approx({"balance": -4, "floor.lower": 2, "floor.upper": 0})
