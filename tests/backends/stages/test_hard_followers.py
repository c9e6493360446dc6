"""One leader over a follower whose first-order conditions mislead, or do not hold at all."""


import leaders as random_games
import numpy as np
import pytest
from pytest import approx

import gamec


@pytest.mark.parametrize(("unit", "money"), [(1, 1), (1e5, 1e-6)])
def test_the_leader_follows_the_curve_on_which_two_peaks_tie(unit, money):
    # The follower's peaks, at -1 and 1, tie on the unit circle. Outside it, it takes the one that hurts the leader.
    result = gamec.loads(f"""
        let a = u / {unit}  let b = v * {unit}
        leader l {{ var u in [0, 2 * {unit}]  var v in [0, 2 / {unit}]  maximize 3 * a + 4 * b - 10 * y }}
        player f {{ var y in [-3, 3]  maximize {money} * ((a^2 + b^2 - 1) * y - (y^2 - 1)^2) }}""").solve()
    assert result.status == "equilibrium"
    assert [result[name] for name in "aby"] == approx([0.6, 0.8, -1], abs=1e-6)


def test_a_max_min_problem_ends_where_three_corners_tie():
    # The centre of the least circle round a triangle: the follower goes to the farthest corner.
    result = gamec.loads("""
        let distance = (u - a)^2 + (v - b)^2
        leader l { var a, b in [-5, 5]  minimize distance }
        player f { var u, v  maximize distance  subject to v >= 0  subject to v <= 3 * u  subject to u + v <= 4 }
    """).solve(options={"starts": 2})
    assert (result.status, result["a"], result["b"]) == ("equilibrium", approx(2, abs=1e-6), approx(1, abs=1e-6))


def test_a_random_game_agrees_with_grid_search():
    assert random_games.judge(3, 2, 1, "general")[0] == "right"


def test_a_follower_who_never_has_multipliers():
    result = gamec.loads("""
        leader l { var s minimize (s - 3)^2 + (e - 2)^2 }
        player f { var e minimize (1 + s^2) * e  subject to e^2 <= 0 }""").solve()
    assert (result.status, result.variables) == ("equilibrium", approx({"s": 3, "e": 0}, abs=1e-8))


def test_a_start_after_which_the_follower_has_no_optimum_does_not_set_the_units():
    # Above a price of 2 the buyer takes only the first good, and the leader's payoff falls from there.
    result = gamec.loads("""
        leader l { var p  maximize first / p }
        player f { var first, second >= 0  maximize first + 2 * second  subject to first + p * second <= 6 }""").solve()
    assert (result.status, result["p"], result["first"]) == ("equilibrium", approx(2), approx(6))


def test_choices_that_leave_two_rows_in_conflict_need_no_caveat():
    # The rows need s <= 2, though each alone can be met. The follower takes u = v = s / 2.
    result = gamec.loads("""
        leader l { var s in [0, 9]  maximize u - s^2 }
        player f { var u, v  minimize exp(u) + exp(v)  subject to u + v >= s  subject to u + v <= 4 - s }""").solve()
    assert [result[name] for name in "suv"] == approx([1 / 4, 1 / 8, 1 / 8])
    assert result.status == "equilibrium" and "not ruled out" not in result.message


def test_two_discs_that_only_touch_leave_the_follower_one_move():
    game = gamec.loads("""
        leader l { var gap in [0, 2]  maximize height }
        player f {
            var side, height  minimize side^2 + (height + 3)^2
            subject to (side - gap)^2 + (height - 1)^2 <= 1
            subject to (side + gap)^2 + (height - 1)^2 <= 1
        }""")
    result = game.solve(options={"starts": 2})
    assert result.status == "equilibrium"
    assert np.array([result["gap"], result["height"]]) == approx(1, abs=1e-5)
