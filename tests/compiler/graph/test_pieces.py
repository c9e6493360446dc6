"""A function whose pieces meet is an ordinary formula with kinks."""

import re
from math import exp, log, sqrt  # noqa: F401

import numpy as np
import pytest
from helpers import compiled

import gamec
from gamec.compiler.convexity.players import convex_players

PARAMS = {"a": 2, "b": 5, "k": 1.5, "m": 3, "d": 0.7}
HUBER = "if abs(x - y) <= d then (x - y)^2 / 2 else d * (abs(x - y) - d / 2)"


def game_of(loss, before="", **params):
    given = " ".join(f"param {name} = {value}" for name, value in PARAMS.items())
    players = f"player p {{ var x in [-4, 4] minimize {loss} }} player q {{ var y in [-4, 4] minimize y^2 }}"
    return compiled(f"{given}\n{before}\n{players}", **params)


def in_python(loss):
    """Of a chain of choices."""
    python = re.sub(r"if (.*?) then (.*?) else", r"(\2) if \1 else", loss).replace("^", "**")
    return lambda x, y: eval(python, globals(), {"x": x, "y": y, **PARAMS})


@pytest.mark.parametrize(
    ("loss", "is_convex"),
    [
        ("if x > 0 then x^2 else 0", True),
        ("if x > 0 then -x^2 else 0", False),
        ("if x < k then a * x else a * k + b * (x - k)", True),
        ("if x < k then b * x else b * k + a * (x - k)", False),
        ("if x < k then 0.1 * x else if x < m then 0.15 + a * (x - k) else 3.15 + b * (x - m)", True),
        ("if a * x < m then x else k + b * (x - k)", True),
        ("if x * y < k then (x * y)^2 / 2 else k * x * y - k^2 / 2", True),
        ("if x < y then y else x", True),
        ("if x <= 1 then y * x else y + (x - 1) * (y + 1)", True),
        (HUBER, True),
        ("if x < -d then -d * x - d^2 / 2 else if x > d then d * x - d^2 / 2 else x^2 / 2", True),
        ("if -1 <= x <= 1 then x^2 else abs(x)", False),
        ("if x > d then -log(x) else -log(d) - (x - d) / d", True),
        ("if x > 1 then -sqrt(x) else if x == 1 then -1 else -x", True),
        ("if x > 1 then -sqrt(x) else -x / 4 - 0.75", False),
        ("if x^2 < 1 then x^2 else 1", False),
        ("if exp(x) < 1 then exp(x)^2 else 2 * exp(x) - 1", True),
        ("if x < 1 then 1 / (x + 2)^2 else 1 / 9", False),
        ("if x > 0 then x^2 - x^2 / 2 else x^2 - (x - 0) * x * 1.5", False),
        ("if x < -1 then 1 else if x < 0 then x^2 else if x < 1 then x^3 else if x < 2 then x else x^2 - 2", False),
    ],
)
def test_pieces_that_meet_keep_their_values_and_their_curvature(loss, is_convex):
    problem, function = game_of(loss).problem, in_python(loss)
    assert problem.program.is_plain and not problem.program.has_jumps
    points = np.random.default_rng(0).uniform(-4, 4, (60, 2))
    assert problem.payoffs(points)[:, 0] == pytest.approx([function(*point) for point in points], abs=1e-13)
    slopes = [(function(x + 1e-7, y) - function(x - 1e-7, y)) / 2e-7 for x, y in points]
    assert problem.field(points)[:, 0] == pytest.approx(slopes, rel=1e-5, abs=1e-6)
    assert convex_players(problem)[0] == is_convex


@pytest.mark.parametrize(
    "loss",
    [
        "if x > 0 then x + 1e-30 else 0",
        "if x < k then a * x else a * k + b * (x - k) + 1e-12",
        "if x < 1 then x else if x > 1 then x else 0",
        "if x == 0 then 1 else x",
        "if x > 0 then x + y else 0",
        "if x > 0 then x / (x + y) else 0",
        "if x > 0 then x * log(y) else 0",
        "if x > 0 then x * root else 0",
        "if x > 0 then sqrt(x) else 0",
        "if x > 0 then fixed(x) else 0",
        "if x > 0 and y > 0 then x else 0",
        "if x == 0 then 0 else x * log(x^2)",
    ],
)
def test_anything_else_stays_a_jump(loss):
    assert game_of(loss, "let root = sqrt(y)").problem.program.has_jumps


def test_pieces_may_be_written_with_lets():
    problem = game_of("if x > k then b * extra^2 else 0", "let over = x - k let extra = 2 * over").problem
    assert problem.program.is_plain and problem.losses(np.array([2.5, 0]))[0] == 20


def test_a_jump_times_what_vanishes_there_is_continuous():
    problem = game_of("x + b * (x - k) * (if x > k then 1 else 0) + x^2 * (if x < 0 then a else 1)").problem
    assert problem.program.is_plain and convex_players(problem).all()
    assert problem.losses(np.array([[-2.0, 0], [1, 0], [2, 0]]))[:, 0].tolist() == [6, 2, 8.5]
    assert game_of("x * (if x > k then 1 else 0)").problem.program.has_jumps


def test_new_params_can_open_a_jump():
    game = game_of("if x < k then a * x else m + b * (x - k)")
    assert not game.problem.program.has_jumps and "b" not in game.problem.model.structural
    assert game.with_params({"m": 4}).problem.program.has_jumps
    assert game_of(HUBER).with_params({"d": -1}).problem.payoffs(np.array([0.5, 0]))[0] == -1


@pytest.mark.parametrize("method", ["auto", "newton", "extragradient"])
def test_a_tournament_is_concave_though_one_of_its_pieces_is_not(method):
    game = gamec.loads("""
        let wins(z) = if z >= 0 then 1 - (100 - z)^2 / 20000 else (100 + z)^2 / 20000
        player worker[i in 1..2] { var e[i] in [0, 100] start 20 * i
                                   maximize 4 * wins(e[i] - e[3 - i]) - 0.0004 * e[i]^2 }""")
    result = game.solve(method=method)
    assert result["e"] == pytest.approx([50, 50], rel=1e-6) and result.certificate == "proved"
    assert game.check().to_dict()["players"]["worker[1]"]["concavity"] == "proved"
