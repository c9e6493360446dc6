"""What the prover must prove, and what it must never prove. The expected answers are textbook facts."""

import numpy as np
import pytest

import gamec
from gamec.compiler.convexity.players import affine_rows, concavity_warnings, convex_players, convex_rows


def problem_of(text, **params):
    return gamec.loads(text, params=params)._problem


def firms(payoff, bounds=">= 0", extra=""):
    return f"""set F = 1..4  param c[i in F] = 1 + i / 3  {extra}
        let Q = sum(q)  player firm[i in F] {{ var q[i] {bounds}  maximize {payoff} }}"""


def single(objective, variables="var x, y >= 0", extra=""):
    return f"set K = 1..6  param a[k in K] = k / 21  {extra}  player p {{ {variables}  {objective} }}"


def versus(objective, own="in [0, 2]", rival="in [0, 1]"):
    return f"player p {{ var x {own}  {objective} }}  player r {{ var y {rival}  minimize y }}"


PAYS = "player p { var x  minimize dual(c) * x^2 }  "
VECTOR, FREE = "var x[K] >= 0", "var x[K]"
MATRIX = "param A[i in 1..3, k in K] = sin(i * k)  param M[i in K, k in K] = min(i, k)"

CONVEX = {
    "linear demand": firms("(100 - 2 * Q - c[i]) * q[i]"),
    "isoelastic demand": firms("50 * Q^(-1 / e) * q[i] - c[i] * q[i]", extra="param e = 1.3"),
    "unit elastic demand": firms("Q^(-1 / e) * q[i] - c[i] * q[i]", extra="param e = 1"),
    "exponential demand": firms("100 * exp(-Q / 10) * q[i] - c[i] * q[i]", "in [0, 20]"),
    "exponential demand and rising cost": firms("10 * exp(-Q / 10) * q[i] - q[i]^2"),
    "concave demand": firms("(100 - Q^1.5) * q[i]"),
    "logarithmic demand": firms("(5 - log(1 + Q)) * q[i]"),
    "rational demand": firms("q[i] * 10 / (2 + Q)"),
    "commons": firms("q[i] * sqrt(100 - Q) - c[i] * q[i]"),
    "lottery contest": firms("q[i] / Q - q[i]"),
    "Tullock": firms("q[i]^r / sum(q^r) - c[i] * q[i]", extra="param r = 0.6"),
    "Tullock at 1": firms("q[i]^r / sum(q^r) - c[i] * q[i]", extra="param r = 1"),
    "biased Tullock": firms("c[i] * q[i]^0.5 / sum(c[j] * q[j]^0.5 for j in F) - q[i]"),
    "listed rivals": firms("q[i] / (q[i] + sum(q[j] for j in F if j != i))"),
    "proportional allocation": firms("log(1 + q[i] / Q) - q[i]"),
    "public good": firms("(10 - q[i])^0.4 * Q^0.6", "in [0, 10]"),
    "public good in logs": firms("log(10 - q[i]) + log(Q)"),
    "SINR": firms("log2(1 + c[i] * q[i] / (0.1 + sum(c[j] * q[j] for j in F if j != i))) - q[i]"),
    "SINR by subtraction": firms("log(1 + q[i] / (0.1 + Q - q[i])) - q[i]"),
    "BPR congestion": firms("q[i] - q[i] * (1 + 0.15 * (Q / 3)^4)"),
    "queueing delay": firms("q[i] - q[i] / (10 - Q)", "in [0, 2]"),
    "exponential congestion": firms("q[i] - q[i] * exp(Q)"),
    "patent race": firms("(10 * q[i] - 0.1 * q[i]^2) / (0.1 + Q)"),
    "weakest link": firms("2 * min(q) - c[i] * q[i]"),
    "several plants": """set F = 1..2  set U = 1..5  player f[i in F] {
        var x[i, U] >= 0  maximize (9 / (1 + sum(x)))^0.7 * sum(x[i, :]) - sum(x[i, :]^2) }""",
    "several plants, linear": """set F = 1..2  set U = 1..5  player f[i in F] {
        var x[i, U] >= 0  maximize sum((9 - 0.3 * sum(x) / 7 - u) * x[i, u] for u in U) }""",
    "revenue and cost in separate sums": """set F = 1..2  set U = 1..5  player f[i in F] { var x[i, U] >= 0
        maximize sum(10 * exp(-sum(x[:, u]) / 10) * x[i, u] for u in U) - sum(x[i, :]^2) }""",
    "Cobb-Douglas": single("maximize x^0.1 * y^0.9"),
    "Cobb-Douglas by param": single("maximize 3 * x^b * y^(1 - b)", extra="param b = 0.35"),
    "Cobb-Douglas over a set": single("maximize prod(x[k]^a[k] for k in K)", VECTOR),
    "geometric mean": single("maximize prod(x)^(1 / 6)", VECTOR),
    "root of a product": single("maximize sqrt(x * y)"),
    "logarithm of a product": single("maximize log(prod(x))", VECTOR),
    "Stone-Geary": single("maximize (x - 1)^0.3 * (y - 2)^0.7"),
    "CES": single("maximize sum(a * x^r)^(1 / r)", VECTOR, "param r = 0.3"),
    "CES of complements": single("maximize sum(a * x^r)^(1 / r)", VECTOR, "param r = -2"),
    "CRRA": single("maximize x^(1 - s) / (1 - s) + y", extra="param s = 3"),
    "CARA": single("maximize 1 - exp(-2 * x) - 0.5^y"),
    "Leontief": single("maximize sqrt(min(x, 2 * y))"),
    "entropy": single("maximize -sum(x * log(x))", "var x[K] in simplex"),
    "relative entropy": single("minimize x * log(x / y)"),
    "log-sum-exp": single("minimize log(sum(exp(a * x)))", FREE),
    "softplus": single("minimize sum(log(1 + exp(-x)))", FREE),
    "quadratic over linear": single("minimize sum(x^2) / (1 + sum(x))", VECTOR),
    "perspective": single("minimize x^2 / y"),
    "posynomial": single("minimize 1 / (x * y) + x"),
    "p-norm": single("minimize sum(abs(x)^3)^(1 / 3)", FREE),
    "distance": single("minimize sqrt((x - 1)^2 + (y - 2)^2)", "var x, y"),
    "norms and kinks": single("minimize norm(A @ x - 1) + norm(x, 1) + max(0, sum(x) - 1)^2", FREE, MATRIX),
    "definite form": single("minimize x @ M @ x", FREE, MATRIX),
    "singular form": single(
        "minimize x @ S @ x", "var x[1..3]", "param S[1..3, 1..3] = [[1, 2, 3], [2, 4, 6], [3, 6, 9]]"
    ),
    "singular decimals": single("minimize x @ S @ x", "var x[1..2]", "param S[1..2, 1..2] = [[0.1, 0.3], [0.3, 0.9]]"),
    "least squares": single("minimize (A @ x - 1) @ (A @ x - 1)", FREE, MATRIX),
    "expanded square": single("minimize x^2 - 2 * x * y + y^2 + exp(x + y)", "var x, y"),
    "standard deviation": single("minimize sqrt(x @ M @ x) - a @ x", FREE, MATRIX),
    "outweighed ripple": single("minimize x @ M @ x + 0.1 * sum(sin(x))", FREE, MATRIX),
    "even power": single("minimize (x - 1)^n + y^4", "var x, y", "param n = 4"),
    "linear state": """set T = 1..200  let s[t in 0..200] = if t == 0 then 5 else 0.9 * s[t - 1] + u[t]
        player p { var u[T]  minimize sum(s[t]^2 + u[t]^2 for t in T) }""",
    "sticky price": """set T = 1..12  let s[t in 0..12] = if t == 0 then 5 else 0.5 * s[t - 1] + 5 - sum(u[:, t])
        player p[i in 1..2] { var u[i, T] >= 0  maximize sum(s[t] * u[i, t] for t in T) }""",
    "fish war": """set T = 1..9  let s[t in 0..9] = if t == 0 then 5 else (s[t - 1] - sum(u[:, t]))^0.5
        player p[i in 1..2] { var u[i, T] >= 0  maximize sum(log(u[i, :])) + log(s[9]) }""",
    "to the very edge": versus("maximize x^3 - 6 * x^2"),
    "to the very edge, in decimals": versus("maximize 0.1 * x^3 - 0.6 * x^2"),
    "a rival's coefficient that reaches zero": versus("maximize (y - 1) * x^2"),
    "a rival's coefficient that needs subdivision": versus("minimize (y^2 - y + 0.26) * x^2"),
    "a quartic that needs subdivision": versus("minimize x^4 - 4 * x^3 + 6.1 * x^2"),
    "a bump too low to matter": versus("minimize x^2 + 1e-7 * exp(-((x - 0.7) / 0.001)^2)"),
    "a multiplier's sign": PAYS + "player r { var y  minimize y  subject to c: y >= 0 }",
}

NOT_CONVEX = {
    "just past the edge": versus("maximize x^3 - 6 * x^2", "in [0, 2.05]"),
    "a hair past the edge": versus("maximize x^3 - 6 * x^2", "in [0, 2.000000001]"),
    "a narrow bump": versus("minimize x^2 + 1e-5 * exp(-((x - 0.7) / 0.001)^2)"),
    "a rival's coefficient that just changes sign": versus("maximize (y - 0.999999) * x^2"),
    "a rival's coefficient that dips": versus("minimize (y^2 - y + 0.2499) * x^2"),
    "a pole inside": versus("minimize 1 / (x - 1)^2"),
    "a pole by param": "param n = -2 " + versus("minimize (x - 1)^n"),
    "a pole of the tangent": versus("minimize tan(x)^2"),
    "a hidden kink": versus("maximize sqrt((x - 1)^2)"),
    "a cusp": versus("maximize ((x - 1)^2)^0.25"),
    "a logarithm with a hole": versus("maximize log((x - 1)^2)"),
    "a domain in two pieces": versus("maximize sqrt((x - 1)^2 - 0.25)"),
    "a jump": versus("minimize atan(1 / (x - 1)) * y"),
    "an odd power": "param n = 3 " + versus("minimize (x - 1)^n"),
    "a rival's pole": versus("minimize x^2 / (y - 0.5)"),
    "a slope at a kink that would be no subgradient": versus("maximize abs(x)"),
    "exponential demand": firms("100 * exp(-Q / 10) * q[i]", "in [0, 20.1]"),
    "inelastic demand": firms("Q^(-1 / 0.9) * q[i]"),
    "Tullock above 1": firms("q[i]^1.01 / sum(q^1.01) - q[i]"),
    "past capacity": firms("q[i] - q[i] / (7 - Q)", "in [0, 2]"),
    "increasing returns": single("maximize x^0.5 * y^0.500001"),
    "CES above 1": single("maximize sum(a * x^1.01)^(1 / 1.01)", VECTOR),
    "CES of too high a degree": single("maximize sum(a * x^0.5)^2.01", VECTOR),
    "CES with a negative share": single("maximize (2 * x^0.5 - y^0.5)^2"),
    "a product": single("minimize x * y"),
    "quadratic over quadratic": single("minimize x^2 / y^1.01"),
    "barely indefinite": single("minimize x^2 + 2.000000001 * x * y + y^2"),
    "root of a shifted form": single("minimize sqrt(x^2 + y^2 - 0.01)", "var x, y"),
    "log-sum-exp less a term": single("minimize log(exp(x) + exp(y) - 0.5)"),
    "square of a convex term of either sign": single("minimize (x^2 - 1)^2 + y"),
    "magnitude of a convex term of either sign": single("minimize abs(x^2 - 1) + y"),
    "logistic growth": """set T = 1..4  let s[t in 0..4] = if t == 0 then 0.5 else 4 * s[t - 1] * (1 - s[t - 1]) - u[t]
        player p { var u[T] in [0, 1]  maximize s[4] }""",
    "a free multiplier": PAYS + "player r { var y  minimize y  subject to c: y == 0 }",
    "a reverse convex constraint": single("minimize x + y  subject to x^2 + y^2 >= 1"),
    "a curved equality": single("minimize x + y  subject to x^2 == y"),
    "a shared reverse convex constraint": versus("minimize x") + " shared x^2 + y >= 1",
    "a continuum that bends": versus("minimize x  subject to x^2 * cos(t) <= 1 for t in [0, 1.6]"),
}


@pytest.mark.parametrize("name", CONVEX)
def test_proves(name):
    assert convex_players(problem_of(CONVEX[name])).all()


@pytest.mark.parametrize("name", NOT_CONVEX)
def test_does_not_prove(name):
    assert not convex_players(problem_of(NOT_CONVEX[name]))[0]


def test_each_member_of_a_family_has_its_own_verdict():
    problem = problem_of("player p[i in 1..5] { var x[i] in [0, i / 2]  maximize x[i]^3 - 6 * x[i]^2 }")
    assert convex_players(problem).tolist() == [True, True, True, True, False]


def test_rivals_can_be_pinned():
    problem = problem_of(versus("maximize (y - 0.5) * x^2"))
    assert [convex_players(problem, at)[0] for at in (None, np.array([1, 0.5]), np.array([1, 0.51]))] == [
        False,
        True,
        False,
    ]


def test_new_values_get_a_new_verdict():
    game = gamec.loads("param b = 1 " + versus("minimize b * x^2"))
    assert [convex_players(game.with_params(b=b)._problem)[0] for b in (1, -1e-300, 0)] == [True, False, True]


@pytest.mark.parametrize(("lower", "expected"), [(0, True), (-0.001, False)])
def test_the_rest_of_a_long_sum_has_the_range_of_its_terms(lower, expected):
    text = f"player p[i in 1..500] {{ var x[i] >= if i == 500 then {lower} else 0  maximize x[i] / sum(x) }}"
    assert convex_players(problem_of(text))[0] == expected


def test_rows():
    problem = problem_of("""system { var x, y in [-1, 1]  subject to x + y == 1  subject to x^2 + y^2 <= 1
        subject to x * y <= 1  subject to x^2 == y  subject to fixed(x) * x >= 0.5
        subject to x * sin(t) <= y for t in [0, 9]  subject to x^2 * t <= 1 for t in [0, 1]
        subject to x^2 * (3 - k) <= 1 for k in 1..inf }""")
    assert convex_rows(problem).tolist() == [True, True, False, False, False, True, True, False]
    assert affine_rows(problem).tolist() == [True, False, False, False, False, True, False, False]


def test_one_warning_for_each_refuted_family():
    (line,) = concavity_warnings(problem_of(firms("q[i]^2", "in [0, 1]") + " player calm { var z  minimize z^2 }"))
    assert "firm[1] is not concave" in line
