import pytest

import gamec

PLAYER = "\nplayer p { var x >= 0  maximize a * x - x^2 }"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("param a = 1\nparam c = 2\nassume a > c > 0", "3:1.*does not hold for a = 1, c = 2"),
        ("param a = 1\nparam c[1..3] = [1, -2, 3]\nassume c[i] > 0 for i in 1..3", r"hold for c\[2\] = -2"),
        ("param a = 1\nparam c[1..3] = [1, 2, 0]\nassume 0 < c", r"hold for c\[3\] = 0"),
        ("param a = 1\nassume a < 0 or a > 2", "does not hold for a = 1"),
        ("param a = 1\nassume a in {2, 3}", "does not hold"),
        ("param a = 1\nassume x > 0", "must be constant, but this depends on 'x'"),
        ("param a = 1\nassume a", "takes a condition"),
        ("param a = 1\nassume a in [0, 2]", "low <= x <= high"),
    ],
)
def test_a_broken_or_malformed_assumption_is_an_error(text, message):
    with pytest.raises(gamec.GameError, match=message):
        gamec.loads(text + PLAYER)


def test_new_values_must_meet_the_assumptions():
    game = gamec.loads("param a = 4\nassume 0 < a <= 6 and a != 5" + PLAYER)
    assert game.with_params(a=6).solve()["x"] == pytest.approx(3)
    with pytest.raises(gamec.GameError, match="does not hold for a = 7"):
        game.with_params(a=7)


def test_an_assumed_param_keeps_its_sensitivity_even_at_the_edge():
    game = gamec.loads("param a = 4\nassume a >= 4" + PLAYER)
    with pytest.warns(UserWarning, match="one-sided"):
        assert game.sensitivity(game.solve(), "a")["a"]["x"] == pytest.approx(0.5)


def test_assume_is_still_a_name():
    game = gamec.loads("param assume = 2\nassume assume > 0\nparam a = assume\nassume a == assume" + PLAYER)
    assert game.solve()["x"] == pytest.approx(1)
