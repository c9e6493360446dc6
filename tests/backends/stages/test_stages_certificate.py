"""What the certificate of a path must refuse, and what it may call proved."""

import pytest
from helpers import EXAMPLES
from pytest import approx

import gamec

SUBSIDY = """
    let s = subsidy / {unit}  let y = output / {other}
    leader state {{ var subsidy >= 0  maximize {money} * (3e6 * y / (1 + y) - s) }}
    player firm {{ var output >= 0  maximize (s / 1e6 - 1) * y - y^2 / 20 }}"""
RESEARCH = """
    let r[i in 1..2] = effort[i] / {unit}  let q[i in 1..2] = output[i] / {other}
    player f[i in 1..2] {{
        var effort[i] >= 0 stage 1  var output[i] >= 0 stage 2
        maximize {money} * ((6 - sum(q) + {effect}) * q[i] - 1.5 * r[i]^2)
    }}"""
UNITS = [(1, 1, 1), (1e-9, 1e9, 1e-9), (1e9, 1e-9, 1e9), (1e-9, 1e-9, 1e9)]


@pytest.mark.parametrize(("unit", "other", "money"), UNITS)
def test_a_gain_that_begins_far_away_is_found_in_any_units(unit, other, money):
    game = gamec.loads(SUBSIDY.format(unit=unit, other=other, money=money))
    assert game.verify({"subsidy": 0, "output": 0}).status == "not_equilibrium"
    result = game.solve()
    assert (result.status, result["y"]) == ("equilibrium", approx(30**0.5 - 1, rel=1e-7))


@pytest.mark.parametrize(("unit", "other", "money"), UNITS)
@pytest.mark.parametrize(("effect", "grade"), [("r[i]", "proved"), ("log(exp(r[i]))", "numeric")])
def test_the_verdict_does_not_depend_on_units(unit, other, money, effect, grade):
    game = gamec.loads(RESEARCH.format(unit=unit, other=other, money=money, effect=effect))
    result = game.solve()
    assert (result.certificate, result["r"]) == (grade, approx([24 / 23] * 2, rel=1e-8))
    r = 1.002 * 24 / 23
    off = game.verify({"effort": [r * unit] * 2, "output": [(6 + r) / 3 * other] * 2})
    assert off.status == "not_equilibrium" and "in stage 1, f[" in off.message and "by moving effort[" in off.message


@pytest.mark.parametrize("curve", ["y", "log(exp(y))"])
@pytest.mark.parametrize(
    ("own", "extra", "point"),
    [
        ("var s >= 0", "- 1e12 * s", {"s": 0}),
        ("var s >= 0", "- (s - 1e9)^2", {"s": 1e9}),
        ("", "+ 1e14 * z^2", {}),
    ],
)
def test_a_steep_or_huge_term_hides_no_gain(own, extra, point, curve):
    game = gamec.loads(f"""
        leader l {{ var x >= 0  {own}  maximize x * (12 - x - {curve}) {extra} }}
        leader rival {{ var z in [0, 7]  maximize z }}
        player f {{ var y >= 0  maximize y * (12 - x - y) }}""")
    assert game.verify({"x": 6, "y": 3, "z": 7, **point}).status == "equilibrium"
    assert "x from 5.9 to 6" in game.verify({"x": 5.9, "y": 3.05, "z": 7, **point}).message


def test_a_huge_variable_that_is_a_little_off_hides_no_gain_of_one_leader():
    game = gamec.loads("""
        leader l { var x, s >= 0  maximize x * (12 - x - y) - (s - 1e6)^2 }
        player f { var y >= 0  maximize y * (12 - x - y) }""")
    assert game.verify({"x": 6, "y": 3, "s": 1e6 + 1.234567}).status == "equilibrium"
    assert "x from 5.9 to" in game.verify({"x": 5.9, "y": 3.05, "s": 1e6 + 1.234567}).message


def test_two_leaders_over_a_black_box():
    text = """extern profit
        leader l[i in 1..2] { var x[i] in [0, 6]  maximize profit(x[i], sum(x) + y) }
        player f { var y >= 0  maximize y * (12 - sum(x) - y) }"""
    game = gamec.loads(text, externs={"profit": lambda own, total: own * (12 - total)})
    assert game.verify({"x": [4, 4], "y": 2}).certificate == "numeric"
    assert "l[1] can gain 0.5 " in game.verify({"x": [3, 4], "y": 2.5}).message


def test_a_stationary_first_stage_is_not_enough():
    # At x = 4 the entrant is in, and the payoff x (8 - x) / 2 is at its peak. Keeping it out with x = 5 earns 7.5 more.
    game = gamec.loads("""
        leader l[i in 1..2] { var x[i] in [0, 9]  maximize x[i] * (8 - x[i]) / 2 - 8 * y[i] }
        player e[i in 1..2] { var y[i] in [0, 1]  maximize (10 - 2 * x[i]) * y[i] - y[i]^2 / 2 }""")
    assert "can gain 7.5 by moving x[1] from 4 to 5" in game.verify({"x": [4, 5], "y": [1, 0]}).message
    assert game.solve()["x"] == approx([5, 5])


def test_a_bound_that_could_start_to_bind_withholds_the_proof():
    text = "player f[i in 1..4] { var q[i] %s stage [1, 2, 3, 3][i]  maximize (8 - sum(q)) * q[i] }"
    assert [gamec.loads(text % bound).solve().certificate for bound in ("", ">= 0")] == ["proved", "numeric"]


def test_a_flat_middle_stage_is_searched_after_every_trial():
    game = gamec.loads("""
        player state  { stage 1  var t in [0, 0.9]  maximize t * w * e }
        player boss   { stage 2  var w in [0, 10]  maximize (5 - w) * e }
        player worker { stage 3  var e in [0, 1]  maximize ((1 - t) * w - 1) * e }""")
    assert "in stage 1, state can gain" in game.verify({"t": 0.9, "w": 5, "e": 0}).message


def test_a_move_after_which_nothing_can_be_solved_is_reported():
    result = gamec.loads("""
        leader l[i in 1..2] { var x[i] in [0, 2]  minimize (x[i] - 0.2)^2 + y / 10 }
        player f { var y >= 0  maximize y - (1 - x[1]) * y^2 }""").solve(start={"x": [0.1, 0.1]})
    assert result.certificate == "numeric" and "No equilibrium of the later stages was found after" in result.message


def test_several_movers_are_warned_of_other_equilibria():
    result = gamec.loads("""
        leader l[i in 1..2] { var s[i] in [0, 1]  maximize y[i] - (s[i] - 0.3)^2 }
        player f[i in 1..2] { var y[i] in [0, 1]  maximize y[i] * (2 * y[3 - i] - 0.5) - y[i]^2 / 2 }""").solve()
    assert result["s"] == approx([0.3, 0.3]) and "is followed on the path" in result.message
    assert any("other equilibria" in warning for warning in result.warnings)


@pytest.mark.parametrize("payoff", ["z", "z / (1 + z)"])
def test_a_first_mover_with_no_best_move_never_passes(payoff):
    game = gamec.loads(f"""
        player a {{ stage 1  var x >= 0  maximize {payoff} }}
        player b {{ stage 2  var y  minimize (y - x)^2 }}
        player c {{ stage 3  var z  minimize (z - y)^2 }}""")
    assert [game.verify(dict.fromkeys("xyz", far)).certificate for far in (1e3, 1e9, 1e20)] == [None] * 3


def test_printed_digits_are_allowed_for():
    game = gamec.load(EXAMPLES / "stages" / "research.game")
    assert game.verify({"r": [0.952381] * 2, "q": [2.38095] * 2}).certificate == "proved"
    assert "in stage 2, firm[" in game.verify({"r": [0.952381] * 2, "q": [2.38095, 2.3]}).message


def test_bidders_at_cost_gain_nothing_by_the_dispatchers_tolerance():
    game = gamec.loads("""
        leader plant[i in 1..2] { var bid[i] in [0, 90]  maximize (bid[i] - 30) * g[i] }
        player grid { var g[1..2] in [0, 900]  minimize bid @ g  subject to sum(g) >= 500 }""")
    assert game.verify({"bid": [30, 30], "g": [250, 250]}).status == "equilibrium"
    assert "by moving bid[" in game.verify({"bid": [31, 31], "g": [250, 250]}).message


@pytest.mark.parametrize("pole", ["1e-3 / (y - 7.4)^2", "0.1 / (y - 7.4)"])
def test_a_pole_between_two_trials_is_found_and_is_no_equilibrium(pole):
    game = gamec.loads(f"""
        leader l {{ var x in [0, 10]  maximize {pole} - (x - 2)^2 }}
        leader rival {{ var u  minimize (u - 1)^2 }}
        player f {{ var y  minimize (y - x)^2 }}""")
    assert "beside a pole" in game.solve().message


def test_a_gain_that_needs_two_variables_to_move_far_is_found():
    # The buyer takes the good within 0.6 of (7, 4), which is worth 90. The nearest such design is on that circle.
    result = gamec.loads("""
        leader maker { var a, b in [0, 10]  maximize 90 * buys - (a - 1)^2 - (b - 1)^2 }
        leader rival { var u  minimize (u - 1)^2 }
        player buyer { var buys binary  maximize buys * (0.36 - (a - 7)^2 - (b - 4)^2) }""").solve()
    assert (result.status, result.payoffs["maker"]) == ("equilibrium", approx(90 - (45**0.5 - 0.6) ** 2))


def test_a_middle_mover_is_searched_along_its_equation():
    # The middle mover's payoff is convex along x + y == 1, so it leaps from y = 1 to x = 1 where a passes 1.
    game = gamec.loads("""
        player first { var a in [0, 2] stage 1  maximize 2 * x - (a - 0.2)^2 }
        player second { var x, y >= 0 stage 2  maximize a * z^2 + y^2  subject to x + y == 1 }
        player third { var z stage 3  minimize (z - x)^2 }""")
    result = game.solve()
    assert (result.status, result["a"], result["x"]) == ("equilibrium", approx(1), approx(1))
