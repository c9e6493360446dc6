"""What each construct means. The expected values are worked out by hand."""

import math

import numpy as np
import pytest

import gamec
from gamec._loading.points import read_point
from gamec.grammar import tables

PRELUDE = """
set F = 1..3
set R = {north, "New York", 7}
set Q = {7, north, "New York"}
set A = {(1, 2), (2, 3), (1, 3)}
param c[F] = [10, 20, 30]
param r[R] = [1, 2, 3]
param q[Q] = [100, 200, 300]
param M[F, R] = [[1, 2, 3], [4, 5, 6], [7, 8, 9]]
param owner[R] = [2, 1, 2]
player one[i in F] { var x[i]  var g[k in R if owner[k] == i]  var u[i, k in F if k >= i]  maximize x[i] }
player two { var y, f[A]  maximize y }
"""
POINT = {"x": [2, 3, 5], "y": -4, "f": [1, 10, 100], "g": [6, 7, 8], "u": [1, 2, 3, 4, 5, 6]}


def reported(text, **params):
    problem = gamec.loads(PRELUDE + text, params)._problem
    values = problem.values(read_point(problem, POINT, whole=True)[0])
    return {
        name: value
        for table, entries in zip(problem.model.values, values, strict=True)
        for name, value in zip(table.names(), entries, strict=True)
    }


def entries(text, **params):
    return [value for name, value in reported(text, **params).items() if name.partition("[")[0] == "v"]


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-y^2", -16),
        ("-2^2 + 2^3^2 + 2**-1", 508.5),
        ("12 / x[1] / x[2] * 2 - 1 - 1", 2),
        ("2 × y − 1 · .5 + 1e-3 + 3.\xa0÷ 2", -6.999),
        ("LN(Exp(2)) + arctan(1) / PI + log2(8) + log10(100) + sqrt(x[1] + 2)", 9.25),
        ("sin(y)^2 + cos(y)^2 + cosh(y)^2 - sinh(y)^2 + tanh(0) + tan(0)", 2),
        ("abs(y) + min(y, 0, 1) + max(x) + min(x) + size(A) + size(x)", 13),
        ("max(x, 3)", [3, 3, 5]),
        ("min(c[1], ∞)", 10),
        ("prod(x) + prod(x[j] for j in F if j != 2) + prod(x[j] for j in 1..0)", 41),
        ("max(x[j] - x[k] for j in F, k in F if j < k)", -1),
        ("sum(x[j] * k for j in F for k in 1..j)", 2 + 9 + 30),
        ("sum(x[j] for j in F if 1 < j <= 3 and not j == 2 or j in {1})", 7),
        ("sum(x[j] for j in F if j > 1 and c[j - 1] > 10)", 5),
        ("sum(j for j in F if j not in {k for k in F if c[k] > 10})", 1),
        ("sum(sum(x[j] for j in F if j != i) * i for i in F)", 8 + 14 + 15),
        ("sum(sum(x[j] for j in F) * j for j in F)", 60),
        ("sum(M[j, :] for j in F)", [12, 15, 18]),
        ("if c[1] > 10 then x[4] else if c[1] == 10 then 1 else 2", 1),
        ("1 + if size(F) == 3 then 2 else 3 + 4", 3),
        ('r["north"] + r[7] + r[“New York”]', 6),
        ('sum(r[k] for k in R if k != "north")', 5),
        ("r + q", [201, 302, 103]),
        ("q + r", [103, 201, 302]),
        ("r @ q", 200 + 600 + 300),
        ("q + [1, 2, 3]", [101, 202, 303]),
        ("[1, 2, 3] * q + r", [103, 401, 902]),
        ("M @ q", [1100, 2900, 4700]),
        ("x @ M", [49, 59, 69]),
        ("2 * x @ M @ r", 2 * (49 + 118 + 207)),
        ("(transpose(M) @ M)[7, :]", [90, 108, 126]),
        ("transpose(M)[7, 2]", 6),
        ("[[1, 2], [3, y]] @ [y, 1]", [-2, -16]),
        ("[x, c][2, 3] + [x, c][1][2]", 33),
        ("[y, 2 * y,][2]", -8),
        ("x[2..3] - x[1..2]", [1, 2]),
        ("x[2..3][3]", 5),
        ("x[{3, 1}] @ [1, 10]", 25),
        ("x^2 / 2^x", [1, 9 / 8, 25 / 32]),
        ("norm(x) + norm([y, 3], 1) + norm([y, 3], inf) + norm(y)", math.sqrt(38) + 15),
        ("sum(f[i, j] for (i, j) in A if j == 3)", 110),
        ("sum(f[a] * [1, 2, 3][2] for a in A if a != (1, 2))", 220),
        ("[sum(f[n, :]) - sum(f[:, n]) for n in F]", [101, 9, -110]),
        ("sum(f[i, j] for i in F, j in F if (i, j) in A and (j, i) not in A)", 111),
        ("f @ [1, 2, 3]", 321),
        ("g * r", [6, 14, 24]),
        ("[sum(g[k] for k in R if owner[k] == i) for i in F]", [7, 14, 0]),
        ("x[owner[7]]", 3),
        ("sum(u) + sum(u[2, :]) + sum(u[:, 2])", 21 + 9 + 6),
        ("u @ x", [23, 37, 30]),
        ("u[2, :] @ c", 230),
        ("fixed(x)[2] * fixed(y + 1)", -9),
        ("[x[mod(i, 3) + 1] for i in F]", [3, 5, 2]),
        ("floor(c[1] / 4) + ceil(c[1] / 4) + mod(-1, 3) + floor(-0.5)", 6),
        ("[(-1)^k * (-2)^k * 0^(k - 1) for k in F]", [2, 0, 0]),
        ("[[i * j for j in 1..2] for i in F if i != 2]", [1, 2, 3, 6]),
        ("[sum(x[j] for j in {k for k in F if k > i}) for i in F]", [8, 5, 0]),
        ("[size({k for k in F if k > i}) for i in F]", [2, 1, 0]),
        ("[sum(x[j] for j in F if j in {i, i + 1}) for i in F]", [5, 8, 5]),
        ("[sum(x[j] for j in F if j in {k for k in F if k < i}) for i in F]", [0, 2, 5]),
        ("[sum(x[j] for j in F if j in i..inf) for i in F]", [10, 8, 5]),
        ("sum(k for k in {0, 2..4, -7}) + size({1..5}) + size({})", 7),
        ("size({(i, k) for i in F, k in R if owner[k] != i})", 6),
        ("sum([" + ", ".join(["-1.5"] * 40) + ",\n]) + y", -64),
    ],
)
def test_expressions(expression, expected):
    assert entries(f"let v = {expression}") == pytest.approx(np.ravel(expected))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("let v = a; let a = b + 1; param b = size(G); set G = 0..n; param n = 4", [6]),
        ("LET v = Weight Param Weight = 2", [2]),
        ("param pi = 3 param E = 1 param I = 1 param lambda = 1 param to = 1 let v = pi + E + I + lambda + to", [7]),
        ("param start = 1 param weight = 2 param sum = 3 let exp(s) = 7 let v = start + weight + sum + exp(0)", [13]),
        ("param цена = 2 param 成本 = 3 param λ_1 = 4 param मूल्य = 5 let v = цена + 成本 + λ_1 + मूल्य", [14]),
        ("param p[F] = 0 let v = p", [0, 0, 0]),
        ("param p[i in F, R] = i * q let v = p[2, :]", [400, 600, 200]),
        ("param p[R] = q let v = p", [200, 300, 100]),
        ("param p[i in F] = M[i, :] let v = p[2]", [4, 5, 6]),
        ("param p[i in F if i != 2] = [7, 8] let v = p[3]", [8]),
        ("param p[i in F if i != 2] = c let v = p", [10, 30]),
        ("param p[i in F, j in 1..i] = [1, 2, 3, 4, 5, 6] let v = p[3, 1]", [4]),
        ("param p[A, 1..2] = [[1, 2], [3, 4], [5, 6]] let v = p[1, 3, 2] + f @ p[:, 1]", [537]),
        ("param p = [[1, 2], [3, 4]] let v = p[2, 1]", [3]),
        ('param best = "north" param p[F] = ["north", 7, "north"] let v = r[best] + r[p[2]]', [4]),
        ("set G = {owner[k] for k in R} let v[i in G] = i", [2, 1]),
        ("let v[(i, j) in A] = f[i, j] * j", [2, 30, 300]),
        ("let v[F] = x * c", [20, 60, 150]),
        ("let h(s, t) = s @ t + size(s) let v = h(x, c) + h([1], [2])", [236]),
        ("let h(s) = sum(s[j] * x[j] for j in F) let v = h(h(c) * x)", [230 * 38]),
        ("let h(G, y) = sum(x[j] for j in G) * y let v = h({1, 3}, 2)", [14]),
        ("let h(k) = sum(x[j] for j in F if j != k) let v[j in F] = h(j)", [8, 7, 5]),
        ("let v[t in 0..3] = if t == 0 then 1 else v[t - 1] * x[t]", [1, 2, 6, 30]),
        ("let v[t in F] = x[t] + sum(v[k] for k in F if k > t)", [15, 8, 5]),
        ("let z = h(3) let h(t) = v[t - 1] + x[t] let v[t in 0..3] = if t == 0 then 0 else h(t)", [0, 2, 5, 10]),
        ("let v[t in 0..2] = if t == 0 then [1, y] else [[0, 1], [2, 0]] @ v[t - 1]", [1, -4, -4, 2, 2, -8]),
        ("let v[t in 0..1] = if t > 0 then v[t - 1] + x else 1", [1, 1, 1, 3, 4, 6]),
        ("let v[t in 0..1] = if t == 0 then q else r + v[t - 1] * v[t - 1, 7]", [100, 200, 300, 10003, 20001, 30002]),
        ("let v[t in F] = if t == 1 then y else w[t - 1] let w[t in F] = v[t] + x[t]", [-4, -2, 1]),
        ("let w[t in 1..2] = v[t] @ [[1, 1], [0, 1]] let v[t in 1..2] = if t == 1 then [y, 1] else w[t - 1]",
         [-4, 1, -4, -3]),
        ("param p[t in 1..30] = if t <= 2 then 1 else p[t - 1] + p[t - 2] let v = p[30]", [832040]),
        ("param p[t in 1..2000] = if t == 2000 then 0 else p[t + 1] + 1 let v = p[1]", [1999]),
        ("param p[i in 1..500, t in 0..20] = if t == 0 then i else p[i, t - 1] + 1 let v = p[500, 20]", [520]),
        ("param p[n in 0..6, k in 0..n] = if k == 0 or k == n then 1 else p[n - 1, k - 1] + p[n - 1, k] "
         "let v = p[6, 3]", [20]),
        ("param p[t in F] = if t == 1 then 4 else if p[t - 1] > 3 then 1 / p[t - 1] else b[t - 1] "
         "param b[t in F] = 8 * p[t] let v = p", [4, 0.25, 2]),
    ],
)  # fmt: skip
def test_definitions(text, expected):
    assert entries(text) == pytest.approx(expected)


@pytest.mark.parametrize("form", ["(Z^0.5)^4", "Z^1.5 * Z^0.5", "Z^2.5 / Z^0.5", "(2 * Z^0.25)^8 / 256"])
def test_merged_roots_keep_their_domain(form):
    assert entries(f"let v = {form.replace('Z', 'x[2]')}") == pytest.approx([9])
    assert np.isnan(entries(f"let v = {form.replace('Z', 'y')}")).all()


def test_labels_of_entries():
    names = reported('set L = {"a,b", "12", 12, "x y"} let v[k in L] = 1 let w = M[1, :] let z[A] = 0')
    assert list(names)[:5] == ['v["a,b"]', 'v["12"]', "v[12]", "v[x y]", "w[north]"]
    assert list(names)[-1] == "z[1,3]"


@pytest.mark.parametrize(
    ("params", "expected"),
    [
        ({"c": np.array([1, 2, 3])}, 6 + 6),
        ({"c": 1, "p": 5}, 3 + 15),
        ({"c": {3: 1, 1: 2, 2: 4}, "p": {7: 1, "north": 1, "New York": 1}}, 7 + 3),
        ({"c[2]": 0, 'p["New York"]': 0}, 40 + 4),
        ({"p": [1, 1]}, 60 + 2),
    ],
)
def test_given_values(params, expected):
    assert entries("param p = r let v = sum(c) + sum(p)", **params) == [expected]


def solved(text):
    game = gamec.loads(text)
    result = game.solve()
    assert result.certificate, result.message
    assert game.warnings == []
    return {**result.variables, **result.multipliers}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("player p { var a, b in [0, 1], c >= 2, d <= -1 >= -3, e  minimise a - b + c + d + (e - 1)^2 }",
         {"a": 0, "b": 1, "c": 2, "d": -3, "e": 1}),
        ("PLAYER p { VAR x ∈ [−∞, 2]; MAXIMISE x; S.T. top: x ≤ 1; };", {"x": 1, "top": 1}),
        ("player p { var x[1..2] in [0, [1, 2]] start [0.5, 1]  maximize sum(x) }", {"x[1]": 1, "x[2]": 2}),
        ("param u = [3, 4] player p[i in 1..2] { var x[i] <= u  maximize x[i] }", {"x[1]": 3, "x[2]": 4}),
        ("player p { var x[1..2] in ball(5)  maximize [3, 4] @ x }", {"x[1]": 3, "x[2]": 4}),
        ("player p { var x in ball(2)  maximize x }", {"x": 2}),
        ("player p[i in 1..2] { var x[i, 1..2] in simplex(10 * i)  maximize x[i, i] }", {"x[1,1]": 10, "x[2,2]": 20}),
        ("player p { var x  minimize x^2  subject to band: 1 <= x <= 2 }", {"band.lower": 2, "band.upper": 0}),
        ("player p { var x  minimize x^2  subject to band: 2 >= x >= 1 }", {"band.lower": 2, "band.upper": 0}),
        ("player p { var x  minimize x^2  subject to balance: x = 3 }", {"balance": -6}),
        ("player p[i in 1..2] { var x[i, {a, b}] <= 9  maximize sum(x[i, :])  subject to cap: x[i, :] <= i if i != 1 }",
         {"x[1,a]": 9, "x[2,b]": 2, "cap[2,a]": 1}),
        ("player p { var x[1..2]  maximize sum(x)  subject to cap[k in 1..2]: x[k] <= k }", {"x[2]": 2, "cap[2]": 1}),
        ("player one { var x maximize x s.t. budget: x <= 1 } player two { var y maximize 2 * y s.t. budget: y <= x }",
         {"y": 1, "one.budget": 1, "two.budget": 2}),
        ("param cap = [1, inf] player cap_[i in 1..2] { var x[i]  minimize (x[i] - 3)^2  s.t. cap: x[i] <= cap[i] }",
         {"x[1]": 1, "x[2]": 3, "cap[1]": 4, "cap[2]": 0}),
        ("player p { var x  minimize (x - 3)^2  s.t. band: -inf <= x <= 2 }", {"x": 2, "band.lower": 0}),
        ("player b { var x[3] maximize -(x[3] - [1, 2, 3] @ x)^2 } player a { var x[1..2] in [1, 1] minimize sum(x) }",
         {"x[3]": -1.5}),
        ('set P = {a, b, c} set Odd = {k for k in P if k != "b"} set Even = {k for k in P if k == "b"}'
         "player two { var x[Even] minimize sum((x - [1, 2, 3])^2) } player one { var x[Odd] minimize norm(x - 3)^2 }",
         {"x[b]": 2}),
        ("player p[i in 1..2] { let mine[t in 1..2] = x[i, t] - t * i  let h(s) = s^2  var x[i, 1..2]"
         " minimize sum(h(mine)) }", {"x[1,2]": 2, "x[2,2]": 4}),
        ("set A = {(1, 2), (2, 1)} player arc[(i, j) in A] { var f[i, j] minimize (f[i, j] - i - f[j, i] / 2)^2 }",
         {"f[1,2]": 8 / 3, "f[2,1]": 10 / 3}),
        ("player p[i in 1..2] { var x[i] maximize x[i] - x[i]^2 / 2 weight i } shared: sum(x) <= 0.5",
         {"x[1]": 0, "x[2]": 0.5}),
        ("player s { var q[1..2] >= 0 maximize p @ q - sum(q^2) } clear p[1..2]: q >= [3, -1]", {"p[1]": 6, "p[2]": 0}),
        ("player s { var q maximize p * q - q^2 } clear p: q == -3", {"p": -6}),
        ("player a { var x maximize 3 * x s.t. c: x <= 1 } player b { var y minimize (y - dual(c))^2 }", {"y": 3}),
        ("player a { var x maximize 3 * x s.t. c: 0 <= x <= 1 } player b { var y minimize (y - dual(c.upper))^2 }",
         {"y": 3}),
        ("player p[i in 1..2] { var q[i]  let profit[i] = q[i] * (i - q[i])  maximize profit[i] }", {"q[2]": 1}),
        ("system { var x  subject to x == 1 } system { var y  subject to y == 2 }", {"x": 1, "y": 2}),
        ("system { var x, y  subject to x + y == 3  subject to x - y == 1 }", {"x": 2, "y": 1}),
    ],
)  # fmt: skip
def test_statements(text, expected):
    found = solved(text)
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-6)


def test_an_infinite_limit_may_become_finite_and_back():
    game = gamec.loads("param cap = inf  player p { var x  minimize (x - 3)^2  subject to x <= cap }")
    assert game.with_params(cap=1).solve()["x"] == pytest.approx(1)
    assert game.with_params(cap=1).with_params(cap=math.inf).solve()["x"] == pytest.approx(3)


def test_a_new_value_reaches_recursive_params():
    game = gamec.loads(
        "param k = 1  param a[t in 1..3] = if t == 1 then k else b[t - 1]  param b[t in 1..3] = 2 * a[t]"
        " player p { var x  minimize (x - b[3])^2 }"
    )
    assert game.with_params(k=2).solve()["x"] == pytest.approx(16)


def test_the_shipped_parser_tables_are_those_of_the_grammar():
    assert tables.saved_tables()["grammar"] == tables.grammar_digest(), "run python -m gamec.grammar.tables"
