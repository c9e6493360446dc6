"""Units, steep variables and rivals' terms change no verdict and no solution. The answers are worked out by hand."""

import math

import numpy as np
import pytest

import gamec

# In X, Y and Z: the upper bound, the two payoffs, a row of the first player, the one equilibrium, and other points.
GAMES = {
    "cournot": (math.inf, "X * (12 - X - Y) - (Z - 2)^2", "Y * (9 - X - Y)", "X + Z - 50",
                (5, 2, 2), [(5.01, 2, 2), (5, 2, 2.01)]),
    "budget": (40, "log(1 + X) + 2 * log(1 + Z)", "Y * (X + 1 - Y)", "X + Z - 10",
               (3, 2, 7), [(3.05, 2.025, 6.95), (3, 2, 6.99)]),
    "corner": (30, "X * (12 - X - Y) - Z * (1 + X)", "Y * (4 - X - Y)", "X + Z - 50",
               (6, 0, 0), [(6, 0.01, 0), (6, 0, 0.01)]),
    "entry": (math.inf, "X * (60 - X - Y) - 100 * tanh(X) - Z", "Y * (60 - X - Y)", "X + Z - 500",
              (20, 20, 0), [(0, 30, 0)]),
}  # fmt: skip


def written(name, units, steep="", rivals=""):
    high, first, second, row, _, _ = GAMES[name]
    x, y, z, one, two, size = map(float, units)

    def rescaled(text):
        return text.replace("X", f"(x / {x})").replace("Y", f"(y / {y})").replace("Z", f"(z / {z})")

    def bounds(unit):
        return f"in [0, {high * unit}]"

    return f"""
        player a {{ var x {bounds(x)}  var z {bounds(z)}  {"var s >= 0" if steep else ""}
                    maximize {one} * ({rescaled(first)}) {steep} {rescaled(rivals)}
                    subject to {size} * ({rescaled(row)}) <= 0 }}
        player b {{ var y {bounds(y)}  maximize {two} * ({rescaled(second)}) }}"""


def check(game, name, units, **others):
    *_, answer, wrong = GAMES[name]

    def point(values):
        return {**dict(zip("xyz", np.multiply(values, units[:3]).tolist(), strict=True)), **others}

    assert game.verify(point(answer)).certificate == "proved"
    assert [game.verify(point(values)).status for values in wrong] == ["not_equilibrium"] * len(wrong)
    result = game.solve()
    assert result.certificate == "proved", result.message
    assert [result[name] for name in "xyz"] / units[:3] == pytest.approx(answer, rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("name", GAMES)
@pytest.mark.parametrize("seed", range(5))
def test_units_change_nothing(name, seed):
    units = 10.0 ** np.random.default_rng(seed).integers(-9, 10, 6)
    check(gamec.loads(written(name, units)), name, units)


@pytest.mark.parametrize("name", GAMES)
@pytest.mark.parametrize("seed", range(2))
def test_a_steep_variable_and_a_rivals_term_change_nothing(name, seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-3, 4, 6)
    steep, rivals = f"- 1e{rng.integers(9, 15)} * (s + (s - 0.5)^2 - 0.25 + s)", f"+ 1e{rng.integers(15, 25)} * Y"
    check(gamec.loads(written(name, units, steep, rivals)), name, units, s=0.0)
    steep = f"- 1e{rng.integers(9, 15)} * (s - 3)^2"
    check(gamec.loads(written(name, units, steep)), name, units, s=3.0)


@pytest.mark.parametrize("seed", range(4))
def test_units_change_no_verdict_on_a_black_box(seed):
    x, y, z, one, two = 10.0 ** np.random.default_rng(seed).integers(-9, 10, 5)
    externs = {
        "f": lambda a, c, b: one * (a / x * (60 - a / x - b / y) - 100 * math.tanh(a / x) - 1e-6 * (c / z - 2) ** 2),
        "g": lambda a, b: two * b / y * (60 - a / x - b / y),
    }
    text = "extern f, g  player a { var x, z >= 0  maximize f(x, z, y) }  player b { var y >= 0  maximize g(x, y) }"
    game = gamec.loads(text, externs=externs)
    points = [(20, 20, 2), (20.1, 20, 2), (0, 30, 2), (20, 20, 2.1)]
    verdicts = [game.verify({"x": a * x, "y": b * y, "z": c * z}).certificate for a, b, c in points]
    assert verdicts == ["numeric", None, None, None]
