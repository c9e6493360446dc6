"""Payoffs whose KKT points are best responses without being concave, and proofs that rest on constraints."""

import numpy as np
import pytest

import gamec
from gamec.compiler.convexity.players import convex_players
from gamec.compiler.convexity.pseudoconvex import pseudoconvex_players

LOGIT = """let e[i in 1..3] = exp(1000 - 2 * p[i])
           player firm[i in 1..3] { var p[i] >= 0  maximize (p[i] - 490) * e[i] / (1 + sum(e)) - 7 }"""
CES = """param s = 3.7
         let index = sum(p^(1 - s))^(1 / (1 - s))
         player firm[i in 1..3] {{ var p[i] >= 0  maximize (p[i] - 0.3 * i) * {} }}"""
QUEUE = """player user[i in 1..3] {{ var x[i] in [0, 5]  maximize 2 * x[i] - x[i] / (4.1 - sum(x)) {} }} {}"""


def one(objective, variables="x, y >= 0", rest=""):
    return f"player a {{ var {variables}  {objective} {rest} }}"


def verdicts(text, point):
    problem, at = gamec.loads(text)._problem, np.array(point, dtype=float)
    return convex_players(problem, at=at).all(), pseudoconvex_players(problem, at, np.zeros(problem.rows)).all()


@pytest.mark.parametrize(
    ("text", "good", "bad"),
    [
        (one("maximize x^2 * y^3", rest="subject to x + y <= 5"), [2, 3], [0, 3]),
        ("param a[1..5] = [1, 2, 0.5, 3, 1.5]\n" + one("maximize 3 * prod(x^a)", "x[1..5] >= 0"), [1] * 5, [0] * 5),
        (one("maximize (x^0.5 + 2 * y^0.5)^6"), [1, 1], [0, 0]),
        (one("maximize (x^(-2) + 2 * y^(-2))^(-1.5)"), [1, 1], [0, 1]),
        (one("maximize exp(-x^2 - (y - 1)^2)"), [0, 1], [40, 1]),
        (one("maximize tanh(3 - x^2 - y^2)"), [0, 0], [40, 1]),
        (one("minimize log(1 + x^2 + y^2)"), [0, 0], None),
        (one("minimize (1 + x^2 + y^4)^0.1"), [0, 0], None),
        (one("maximize (log(1 + x) + sqrt(y) - 1) / (1 + x^2 + y)"), [3, 2], [0.1, 0.1]),
        (one("minimize (x^2 + y^2 - 9) / sqrt(1 + x + y)"), [3, 2], [0.1, 0.1]),
        (one("maximize (x - 2 * y) / (1 + x + y)"), [0, 2], None),
        (one("minimize (3 - x) * exp(-x)", "x"), [4], [2]),
        (LOGIT, [490.75] * 3, [1] * 3),
        (LOGIT, [490.75] * 3, [2000] * 3),
        (CES.format("p[i]^(-s) / sum(p^(1 - s))"), [2, 2, 2], [0.1] * 3),
        (CES.format("(p[i] / index)^(-s) / index"), [2, 2, 2], [0.1] * 3),
        (CES.format("p[i]^(-s)"), [2, 2, 2], [0.1] * 3),
        (QUEUE.format("", "shared link: sum(x) <= 4.1"), [1.1, 0.7, 0.3], [2, 2, 0.10000001]),
        (
            one("maximize -(x - 1)^3 - y", rest="} shared floor: x >= 1 + y player b { var z minimize z^2"),
            [2, 0, 0],
            [0, 0, 0],
        ),
    ],
)
def test_proved_only_where_the_form_holds(text, good, bad):
    assert verdicts(text, good) == (False, True)
    assert bad is None or not verdicts(text, bad)[1]


@pytest.mark.parametrize(
    ("text", "point"),
    [
        (one("maximize x * y", "x, y in [-3, 1]"), [1, 1]),
        (one("maximize x^2 * y", "x in [-3, 1]  var y in [0, 1]"), [1, 1]),
        (one("maximize sqrt(x * y)", "x, y in [-3, 1]"), [1, 1]),
        (one("minimize x * y", "x, y in [1, 3]", "subject to x + 2 * y >= 6"), [1, 2.5]),
        (one("maximize x^2 * y^3", rest="subject to (x - 2) * (y - 2) >= 1"), [1, 1]),
        (one("maximize x^2 * y^3 - x"), [1, 1]),
        (one("maximize 1 / x", "x in [-1, 1]"), [-1]),
        (one("maximize (x^2 + y^2) / (1 + x + y)"), [1, 1]),
        (one("maximize (x - 1) * (0.9 / (1 + exp(3 * x - 6)) + 0.1 / (1 + exp(0.5 * x - 9)))", "x >= 0"), [2]),
        (QUEUE.format("", "shared link: sum(x) <= 4.2"), [1.1, 0.7, 0.3]),
        (QUEUE.format("", ""), [1.1, 0.7, 0.3]),
    ],
)
def test_several_peaks_are_never_proved(text, point):
    assert verdicts(text, point) == (False, False)


def test_own_rows_count_for_convexity_unless_they_are_priced():
    cubic = "player a {{ var x  minimize x^3 - x  subject to floor: 2 * x >= 0 }} {}"
    assert verdicts(cubic.format(""), [0.5])[0] and not verdicts(cubic.format(""), [-0.5])[0]
    assert not verdicts(cubic.format("player b { var z  minimize (z - dual(floor))^2 }"), [0.5, 0])[0]
    assert verdicts(QUEUE.format("subject to sum(x) <= 4.1", ""), [1.1, 0.7, 0.3])[0]
    assert not convex_players(gamec.loads(cubic.format(""))._problem).any()
