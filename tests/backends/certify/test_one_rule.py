"""The same model gets the same verdict whether its payoffs are formulas or externs, and with a leader or without."""

import math

import pytest

import gamec

NAMES = {"exp": math.exp, "tanh": math.tanh, "log": math.log, "sin": math.sin}


def both(declaration, payoff):
    """With a rival y, who always plays 1."""
    text = "player a {{ var x {} maximize {} }}  player b {{ var y in [0, 2] maximize -(y - 1)^2 }}"
    function = eval(f"lambda x, y: {payoff.replace('^', '**')}", NAMES)
    return (
        gamec.loads(text.format(declaration, payoff)),
        gamec.loads("extern f " + text.format(declaration, "f(x, y)"), externs={"f": function}),
    )


@pytest.mark.parametrize(
    ("declaration", "payoff", "x", "is_equilibrium"),
    [
        ("in [0, 10]", "x * (5 - x - y)", 2, True),
        ("in [0, 10]", "x * (5 - x - y)", 2.01, False),
        ("in [0, 10]", "x * (5 - x - y)", 11, False),
        (">= 0", "-x * y", 0, True),
        (">= 0", "x * y", 5, False),
        (">= 0", "-exp(-x)", 5, False),
        (">= 0", "-exp(-x)", 800, False),
        (">= 0", "min(x, 5)", 800, True),
        (">= 0", "y", 800, True),
        ("in [-2, 2]", "-(x^2 - y)^2 + 0.5 * x", -0.9304029265558516, False),
        ("in [-2, 2]", "-(x^2 - y)^2 + 0.5 * x", 1.0574537707383778, True),
    ],
)
def test_formulas_and_externs_agree(declaration, payoff, x, is_equilibrium):
    verdicts = [game.verify({"x": x, "y": 1}).status for game in both(declaration, payoff)]
    assert verdicts == ["equilibrium" if is_equilibrium else "not_equilibrium"] * 2


@pytest.mark.parametrize("payoff", ["-exp(-x)", "tanh(x)", "x / (1 + x)"])
def test_a_payoff_that_only_levels_off_is_never_solved(payoff):
    assert [game.solve(options={"starts": 1}).certificate for game in both(">= 0", payoff)] == [None, None]


def test_a_pass_by_atol_says_so_for_every_kind():
    led = gamec.loads("leader a { var x in [0, 10] maximize x * (5 - x - y) }  player b { var y maximize -(y - 1)^2 }")
    for game in (*both("in [0, 10]", "x * (5 - x - y)"), led):
        result = game.verify({"x": 2.5, "y": 1}, atol=1)
        assert result.status == "equilibrium" and result.gains["a"] == pytest.approx(0.25, rel=1e-3)
        assert "The gap, 0.25, is within atol" in result.message and "no move that gains" not in result.message
        assert game.verify({"x": 2.5, "y": 1}, atol=0.2).status == "not_equilibrium"
