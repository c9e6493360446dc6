"""The table of functions: its rows are true, and one more row is all that a new function needs."""

import subprocess
import sys

import mpmath
import numpy as np
import pytest
from helpers import ROOT, compiled, run_cli

from gamec.compiler.convexity.players import convex_players
from gamec.compiler.graph.kernels import argument, kernel_of
from gamec.compiler.intervals.arithmetic import ARITHMETIC, Interval
from gamec.dsl.functions import FUNCTIONS


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_row_agrees_with_its_values(name):
    row = FUNCTIONS[name]
    x = np.linspace(max(row.domain[0], -1.5), min(row.domain[1], 1.5), 31)[1:-1]
    y = row.numpy(x)

    def run(formula):
        return kernel_of(formula(argument(0)), 1).tape.run([x])[0]

    assert run(row.derivative) == pytest.approx((row.numpy(x + 1e-6) - row.numpy(x - 1e-6)) / 2e-6, rel=1e-6, abs=1e-8)
    assert ((row.range[0] <= y) & (y <= row.range[1])).all()
    if row.formula:
        assert run(row.formula) == pytest.approx(y, abs=1e-14)
    if row.curvature:
        assert (np.diff(y, 2) * (1 if row.curvature == "convex" else -1) > 0).all()
    with np.errstate(all="ignore"):
        found = ARITHMETIC[name](Interval(x[:-4], x[4:]))
    assert all(((found.lo <= part) & (part <= found.hi)).all() for part in (y[:-4], y[2:-2], y[4:]))


NEW_ROWS = r"""
import contextlib, io, math, sys
import numpy as np
from pytest import approx
from gamec.dsl.functions import FUNCTIONS, REALS, Function, exp, sqrt

FUNCTIONS["areasine"] = Function("np.arcsinh", lambda u: 1 / sqrt(1 + u**2), REALS, monotonicity="increasing")
FUNCTIONS["arcus"] = Function("np.arccos", lambda u: -1 / sqrt(1 - u**2), (-1, 1), monotonicity="decreasing")
FUNCTIONS["gauss"] = Function("scipy.special.erf", lambda u: 2 / math.sqrt(math.pi) * exp(-(u**2)))

import gamec
from gamec._cli import main
from gamec.compiler.intervals.arithmetic import ARITHMETIC, Interval
from gamec.grammar.highlighting import GameLexer
from pygments.token import Name

def printed(*words):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main([words[0], sys.argv[1], *words[1:]]) == 0
    return out.getvalue()

def game(payoff, box):
    with open(sys.argv[1], "w") as file:
        file.write(f"player a {{ var x in {box}\n maximize {payoff} }}")
    return gamec.load(sys.argv[1])

def is_proved_concave(payoff, box):
    return game(payoff, box).check().to_dict()["players"]["a"]["concavity"] == "proved"

for name, payoff, box, best in [
    ("areasine", "areasine(x) - x / 2", "[0, 5]", math.sqrt(3)),
    ("arcus", "arcus(x) + 2 * x", "[0, 1]", math.sqrt(3) / 2),
    ("gauss", "gauss(x) - x / 2", "[0, 3]", math.sqrt(math.log(4 / math.sqrt(math.pi)))),
]:
    assert game(payoff, box).solve()["x"] == approx(best)
    assert rf"\mathrm{{{name}}}" in printed("check", "--latex")
    modules = {"numpy": {}, "cvxpy": {}}
    for target, names in modules.items():
        exec(printed("emit", "--target", target), names)
    assert modules["numpy"]["gradient"]([best]) == approx([0], abs=1e-12)
    assert modules["cvxpy"]["best_response"]([0.5]) == approx([best], abs=1e-4)
    assert (Name.Builtin, name) in GameLexer().get_tokens(payoff)
    found, ends = ARITHMETIC[name](Interval(np.array([0.25]), np.array([0.5]))), FUNCTIONS[name].numpy([0.25, 0.5])
    assert (found.lo, found.hi) == ((-np.inf, np.inf) if name == "gauss" else approx(sorted(ends)))
    assert found.lo < min(ends) and max(ends) < found.hi
    assert is_proved_concave(payoff, box) == (name != "gauss"), name  # gauss's row gives no domain
    assert not is_proved_concave(payoff, "[-1, 1]"), name
"""


def test_a_new_function_is_one_row(tmp_path):
    command = [sys.executable, "-c", NEW_ROWS, tmp_path / "new.game"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_cvxpy_is_given_the_formula_of_a_convex_or_concave_function(capsys, tmp_path):
    path = tmp_path / "formulas.game"
    path.write_text(
        "param c = 1\nplayer a { var x in [0.1, 5]\n maximize log2(x) / cosh(c)^2 - cosh(x - c) + log10(x) }"
    )
    module = {}
    exec(run_cli(capsys, "emit", path, "--target", "cvxpy")[1], module)
    assert module["convex_problem"](*module["subproblem"]([1.0]))[0].is_dcp()
    (x,) = module["best_response"]([1.0])
    assert (1 / np.log(2) / np.cosh(1) ** 2 + 1 / np.log(10)) / x == pytest.approx(np.sinh(x - 1), abs=1e-4)


def problem_of(loss, box="[-3, 3]"):
    return compiled(f"param s = 0.3 player a {{ var x in {box} minimize {loss} }}").problem


@pytest.mark.parametrize("x", [-3.0, -30, -45, -2000])
def test_the_normal_tail_keeps_its_digits(x):
    problem, density = problem_of("log(normcdf(x))"), mpmath.npdf(mpmath.mpf(x))
    assert problem.losses(np.array([x]))[0] == pytest.approx(float(mpmath.log(mpmath.ncdf(x))), rel=1e-13)
    assert problem.field(np.array([x]))[0] == pytest.approx(float(density / mpmath.ncdf(x)), rel=1e-9)


@pytest.mark.parametrize(("name", "exact"), [("normcdf", mpmath.ncdf), ("normpdf", mpmath.npdf), ("erf", mpmath.erf)])
def test_intervals_enclose_the_tails(name, exact):
    x = np.random.default_rng(0).uniform(-39, 9, 200)
    with np.errstate(all="ignore"), mpmath.workdps(30):
        found = ARITHMETIC[name](Interval.point(x))
        assert all(lo <= exact(mpmath.mpf(u)) <= hi for lo, u, hi in zip(found.lo, x, found.hi, strict=True))


@pytest.mark.parametrize("form", ["logsumexp(x, 2 * x)", "logsumexp([x, 2 * x])", "logsumexp(k * x for k in 1..2)"])
def test_logsumexp_is_convex_and_does_not_overflow(form):
    problem = problem_of(f"{form} + x * logsumexp(1000 * s / 0.3, 1000)")
    values = problem.losses(np.array([[0.0], [900]]))[:, 0]
    assert values == pytest.approx([np.log(2), 1800 + 900 * (1000 + np.log(2))], rel=1e-14)
    assert convex_players(problem).all()


@pytest.mark.parametrize(
    ("loss", "box", "is_convex"),
    [
        ("s * normpdf((x - 1) / s) + (x - 1) * normcdf((x - 1) / s)", "[-inf, inf]", True),
        ("-log(normcdf(x))", "[-3, 3]", True),
        ("-normcdf(x) - erf(x) - asinh(x)", "[0, inf]", True),
        ("asin(x) - acos(x)", "[0, 1]", True),
        ("normpdf(x)", "[1, 9]", True),
        ("normpdf(x)", "[0.9, 9]", False),
        ("normcdf(x)", "[-3, 0.1]", False),
    ],
)
def test_the_prover_knows_their_curvature(loss, box, is_convex):
    assert convex_players(problem_of(loss, box))[0] == is_convex


def test_a_model_may_define_these_names_itself():
    text = "let erf(u) = 2 * u param normcdf = 3 let logsumexp(u) = u player a { var asin minimize %s }"
    assert compiled(text % "erf(asin) + logsumexp(normcdf * asin)").problem.losses(np.ones(1)) == [5]
