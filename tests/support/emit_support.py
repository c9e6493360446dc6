"""Compiles models for the tests of subproblems, formulas and emitted modules."""

from pathlib import Path

import numpy as np

from gamec.compiler.problem.problem import Problem
from gamec.dsl.build import build
from gamec.grammar.parser import Source, parse

EXAMPLES = Path(__file__).parents[2] / "examples"


def compiled(text, externs=None, params=None, folder=EXAMPLES):
    model, data = build(parse(Source("model.game", text)), "model.game", folder, params or {})
    return Problem.compile(model, data, externs)


def example(name, params=None):
    path = EXAMPLES / f"{name}.game"
    return compiled(path.read_text(encoding="utf-8"), params=params, folder=path.parent)


def inner_point(problem, rng):
    lower = np.where(np.isfinite(problem.lower), problem.lower, np.minimum(problem.upper - 2, 0))
    return lower + rng.uniform(0.1, 0.5, problem.size) * np.minimum(problem.upper - lower, 2)


EXTERNS = {
    "total": lambda v: float(np.ravel(v) @ np.arange(1, np.size(v) + 1)),
    "mix": lambda a, m: a * a + m[0, 1] - 2 * m[1, 0],
}
_CHAIN = " ".join(f"let a{k} = a{k - 1} * (1 - a{k - 1} / 9) + sin(a{k - 1}) / 9" for k in range(1, 30))
AWKWARD = {
    "names": r"""
        game "it's ''' a \ $title"
        set Table = {"a'b", "x, y", "7", 7, "Київ", "$\{%#&_^~}"}
        param lambda = 2  param np = 3  param цена = 4  param tsena = 5  param α = 6  param point = 1
        param each[Table] = [1, 2, 3, 4, 5, 6]  param __import__ = 0.5  param range = 2  param 価格 = 1
        let None = sum(class) + each["a'b"]
        player игрок[i in Table] {
            var class[i] in [0, range]
            minimize (class[i] - each[i])^2 * lambda * np / цена
                + None * class[i] * point * 価格 * __import__ / α / tsena
        }
        shared sum_over: sum(class) <= 100""",
    "kinks": """
        set K = 1..3
        player a { var x[K] in [-1, 2] minimize max(x) + norm(x - y) + norm(x, 1) + max(x[1], 2 * x[2], y[1]) }
        player b { var y[K] in ball(2)
                   maximize min(y[k] - x[k] for k in K if k != 2) - norm(y, inf) - max(y[1], 0)^2 }""",
    "products": """
        set K = 1..3  param e[K] = [0.2, 0.3, 0.4]
        player a[i in 1..2] { var x[i, K] in [1, 3] maximize prod(x[i, :]^e) - prod(x[:, 1]) + x[i, 1]^x[3 - i, 2] }""",
    "triangles": """
        set T = 1..4
        player a[i in T] {
            var x[i, k in 1..i] in [0, k]
            minimize sum((x[i, k] - sum(x[j, 1] for j in k..4) / 9)^2 for k in 1..i)
            subject to order: x[i, k] <= x[i, k + 1] + 1 for k in 1..i - 1
        }""",
    "computed subscripts": """
        param next[1..3] = [2, 3, 1]
        player even[i in 1..3] { var x[2 * i] in [0, 1] minimize x[2 * i]^2 + x[2 * next[i]] * x[2 * i] + sum(x)^2 }
        player odd[i in 1..3] { var x[2 * i - 1] in [0, 1] minimize (x[2 * i - 1] - x[2 * i])^2 weight i }
        shared x[k] + x[7 - k] <= 3 for k in 1..6""",
    "tuples": """
        set A = {("s", 1), ("s", 2), ("t", 2)}  set G = {"s", "t"}
        param c[A] = [1, 2, 3]
        let out[g in G] = sum(f[h, n] for (h, n) in A if h == g)
        player arc[(g, n) in A if c[g, n] != 9] {
            var f[g, n] >= 0
            minimize f[g, n] * (out[g] - c[g, n]) + (if ("t", n) in A and not g == "t" then f["t", n] * f[g, n] else 0)
        }""",
    "recursion": """
        set T = 1..4
        let prey[t in 0..4] = if t == 0 then 2 else prey[t - 1] * (1.2 - 0.1 * wolves[t - 1]) - sum(u[:, t]) / 9
        let wolves[t in 0..4] = if t == 0 then 1 else 0.9 * wolves[t - 1] + 0.1 * prey[t]
        player hunter[i in 1..2] {
            var u[i, T] in [0, 1]
            let wealth[t in 0..4] = if t == 0 then i else 1.1 * wealth[t - 1] + u[i, t] * prey[t]
            maximize wealth[4] - sum(u[i, :]^2) + wolves[4] + fixed(prey[2]) * u[i, 1]
        }
        shared wolves[4] >= 0.1""",
    "long chain": f"let a0 = x + y / 2 {_CHAIN} player p {{ var x in [0, 1] minimize a29 }} "
    "player q { var y in [0, 1] maximize a20 - y^2 }",
    "prices": """
        set M = {a, b}
        player firm[i in 1..2] {
            var q[i, M] >= 0
            maximize p @ q[i, :] - i * sum(q[i, :]^2) - dual(cap[3 - i]) * q[i, "a"]
            subject to any: q[i, "a"] * t <= 9 for t in [0, 1]
            subject to cap: 0.1 <= 0.2 + sum(q[i, :]) + 0 * q[i, "a"]
        }
        clear p[m in M]: sum(q[:, m]) == 4 - p[m]
        shared sum(q) + fixed(q[1, "a"]) + p["a"] <= 20""",
    "externs": """
        extern total, mix
        player a[i in 1..2] { var x[i, 1..2] in [0, 1] minimize total(x[i, :]^2) + mix(x[i, 1], x) }""",
    "rings and slices": """
        set F = 1..3  set G = {u, v}  param cap[F] = [2, inf, 3]  param c[G] = [1, 2]
        player a[i in F] {
            var x[i] in [0, 1]
            minimize (x[i] - x[mod(i, 3) + 1])^2 + x[2..3][max(i, 2)] * x[i] + floor(i / 2) * [x[1], x[2]] @ c
            subject to top: x[i] + x[1] <= cap[i]
        }""",
    "empty sets": """
        set E = 1..0  param z = 0  param c[E] = 1
        player nobody[i in E] { var y[i] minimize y[i]^2 }
        player a { var x in [0, 1] minimize (x - 0.3)^2 + sum(c * y) + (if z == 0 then x else x / z) }
        shared x <= c[i] for i in E""",
}
