"""Prices with bounds, and prices that need a numeraire."""

import pytest
from helpers import EXAMPLES

import gamec

LABOUR = """
    player firm { var hired >= 0  maximize 12 * hired - hired^2 / 2 - wage * hired }
    player household { var offered >= 0  maximize wage * offered - offered^2 / 4 }
    clear wage %s"""
EXCHANGE = """
    set G = 1..2
    param owns[G, G] = [[1, 0], [0, 2]]
    player agent[i in G] { var x[i, G] >= 0.001  maximize sum(log(x[i, :]))
                           subject to p @ x[i, :] <= p @ owns[i, :] %s }
    clear p[k in G] %s: sum(owns[:, k]) >= sum(x[:, k])"""


@pytest.mark.parametrize(
    ("clear", "wage"),
    [
        (">= 5: offered >= hired", 5),
        ("in [5, inf] start 6: hired <= offered", 5),
        ("in [1, 3]: offered >= hired", 3),
        ("<= 3: offered == hired", 3),
        ("in [1, 9]: offered >= hired", 4),
        ("in [-9, 9]: offered + 15 >= hired", -3),
        ("<= 9: offered + 15 >= hired", 0),
    ],
)
def test_a_market_clears_strictly_inside_the_bounds(clear, wage):
    result = gamec.loads(LABOUR % clear).solve()
    assert result.certificate == "proved" and result["wage"] == pytest.approx(wage, abs=1e-9)


def test_a_shortage_at_the_floor_is_refused():
    result = gamec.loads(LABOUR % ">= 3: offered >= hired").verify({"wage": 3, "hired": 9, "offered": 6})
    assert "the market for wage does not clear at 3: its slack is -3" in result.message


@pytest.mark.parametrize("form", ["integer", "in 0..9", "stage 1", "in simplex"])
def test_a_price_takes_only_bounds_and_a_start(form):
    with pytest.raises(gamec.GameError, match="a price takes only bounds"):
        gamec.loads(LABOUR % f"{form}: offered >= hired")


def is_warned(game):
    return any("common factor" in warning for warning in game.warnings)


def test_an_exchange_economy_needs_a_numeraire():
    game = gamec.loads(EXCHANGE % ("", ""))
    assert is_warned(game) and "--fix 'p[1]=1'" in game.warnings[0]
    for pinned in (game.fix({"p[1]": 1}), gamec.loads(EXCHANGE % ("", "in [[1, 0], [1, inf]]"))):
        assert not is_warned(pinned) and pinned.solve()["p"] == pytest.approx([1, 0.5])
    assert not is_warned(gamec.loads(EXCHANGE % ("+ 0.1", "")))


def test_no_example_needs_a_numeraire():
    markets = [path for path in EXAMPLES.glob("*.game") if "\nclear " in path.read_text(encoding="utf-8")]
    assert markets and not any(is_warned(gamec.load(path)) for path in markets)
