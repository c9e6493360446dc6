"""An incumbent with two means of keeping an entrant out. Where they just suffice, neither alone can be moved."""

from pytest import approx

import gamec

# The entrant stays out where a + b >= 3.5. The cheapest such pair has a - 1 = 2 (b - 0.5).
FIRST = """
    let a = x / {unit}  let b = y * {unit}
    player incumbent {{ var x, y >= 0 stage 1  maximize -(a - 1)^2 - 2 * (b - 0.5)^2 - 9 * q }}
    player entrant {{ var q >= 0 stage 2  maximize (4 - a - b - r) * q - q^2 }}
    player supplier {{ var r >= 0 stage 3  maximize (1 + q / 10) * r - r^2 }}"""


def test_a_first_mover_follows_the_kink():
    unit = 1e6
    game = gamec.loads(FIRST.format(unit=unit))
    result = game.solve()
    assert (result.status, result["a"], result["b"]) == ("equilibrium", approx(7 / 3), approx(7 / 6))
    assert game.verify({"x": 2.4 * unit, "y": 1.1 / unit, "q": 0, "r": 0.5}).status == "not_equilibrium"


def test_a_middle_mover_follows_it_after_every_history():
    # Under a tax t on a, the cheapest pair has a = 7 / 3 - t / 6.
    result = gamec.loads("""
        player state { var t in [0, 2.5] stage 1  maximize t * a - t^2 }
        player incumbent { var a, b >= 0 stage 2  maximize -(a - 1)^2 - 2 * (b - 0.5)^2 - 9 * q - t * a }
        player entrant { var q >= 0 stage 3  maximize (3.5 - a - b) * q - q^2 }""").solve()
    assert (result.status, result["t"], result["a"]) == ("equilibrium", approx(1, rel=1e-4), approx(13 / 6, rel=1e-5))


def test_a_point_where_two_kinks_cross_is_refused_if_both_can_be_followed():
    game = gamec.loads("""
        player incumbent { var a, b, c >= 0 stage 1  maximize -a^2 - b^2 - c^2 - 30 * sum(q) }
        player nature { var r stage 2  maximize 2 * r - r^2 }
        player entrant[i in 1..2] {
            var q[i] >= 0 stage 3  maximize ((if i == 1 then 4 - a else 5 - c) - b - r) * q[i] - q[i]^2
        }""")
    refusal = game.verify({"a": 0.8, "b": 2.2, "c": 1.8, "r": 1, "q": [0, 0]})
    assert refusal.gains["incumbent"] == approx(3 * (7 / 3 - 2.2) ** 2, rel=1e-4)


def test_one_of_several_leaders_balances_inputs_that_are_complements():
    # With a = z, b = z^2 and c^2 = z, the payoff is 5 z - z^2.
    result = gamec.loads("""
        leader firm { var a, b, c in [0, 10]  maximize 7 * z - a - b - c^2 }
        leader rival { var u  minimize (u - 1)^2 }
        player plant { var z >= 0  minimize (z - min(a, sqrt(b), c^2))^2 }""").solve()
    assert (result.status, result["z"]) == ("equilibrium", approx(2.5))
