import json
from pathlib import Path

import numpy as np
import pytest
from cases import cases_in, check_case
from helpers import run_cli
from random_discrete import entry_game, integer_game

import gamec
from gamec.backends.methods.discrete import complete

CASES = Path(__file__).with_name("cases")
PENNIES = "player a { var x binary  maximize (x - y)^2 }  player b { var y binary  minimize (x - y)^2 }"
BERTRAND = """let share(own, other) = if own < other then 1 else if own == other then {tie} else 0
    player a {{ var p in [0, {top}]  maximize (p - {first}) * share(p, q) }}
    player b {{ var q in [0, {top}]  maximize (q - {second}) * (1 - share(p, q)) }}"""


@pytest.mark.parametrize(("path", "expected"), cases_in(CASES))
def test_case(path, expected):
    check_case(path, expected)


def assert_agrees(text, names, expected):
    game = gamec.loads(text)
    listed, result = game.solve_all(), game.solve()
    found = [[each[name] for name in names] for each in listed.equilibria]
    assert len(found) == len(expected), text
    assert all(any(np.allclose(x, point, rtol=1e-6, atol=0) for x in found) for point in expected), text
    if expected:
        assert result.certificate == "proved"
        assert any(np.allclose([result[name] for name in names], x, rtol=1e-6, atol=0) for x in expected)
    return listed, result


@pytest.mark.parametrize("by_cuts", [False, True])
@pytest.mark.parametrize("seed", range(12))
def test_random_integer_games_agree_with_brute_force(seed, by_cuts, monkeypatch):
    monkeypatch.setattr(complete, "_MOST_PROFILES", 0 if by_cuts else 10**6)
    text, names, expected = integer_game(seed)
    listed, result = assert_agrees(text, names, expected)
    assert listed.complete and (expected or result.status == "no_equilibrium")


@pytest.mark.parametrize("seed", range(4))
def test_random_entry_games_agree_with_brute_force(seed):
    assert_agrees(*entry_game(seed))


def test_a_game_with_no_pure_equilibrium_says_so_and_how_to_mix(capsys, tmp_path):
    (model := tmp_path / "pennies.game").write_text(PENNIES)
    status, out, _ = run_cli(capsys, "solve", model, "--json")
    assert (status, json.loads(out)["status"]) == (1, "no_equilibrium")
    assert "in simplex" in json.loads(out)["message"]


def test_a_tie_is_found_where_no_round_number_marks_it():
    cost = 1e5 * 2**0.5
    result = gamec.loads(BERTRAND.format(tie=0.5, top=1e6, first=cost, second=cost)).solve()
    assert result.variables == pytest.approx({"p": cost, "q": cost}, rel=1e-6)


@pytest.mark.parametrize(("tie", "p", "passes"), [(1, 3, True), (0.5, 3, False), (0.5, 3 - 1e-12, False)])
def test_the_rule_for_ties_decides_whether_the_cheaper_firm_has_a_best_price(tie, p, passes):
    result = gamec.loads(BERTRAND.format(tie=tie, top=10, first=2, second=3)).verify({"p": p, "q": 3})
    assert (result.status == "equilibrium") == passes


@pytest.mark.parametrize(("relation", "best"), [(">=", 0.7), (">", None)])
def test_a_bonus_at_a_threshold(relation, best):
    result = gamec.loads(f"player a {{ var x in [0, 1]  maximize (if x {relation} 0.7 then 1 else 0) - x^2 }}").solve()
    assert (result["x"] if result.certificate else None) == best


def test_a_player_at_a_threshold_beside_one_who_is_not():
    result = gamec.loads("""player a { var x >= 0  maximize x * (10 - x - y) - (if x > 2 then 5 else 0) }
        player b { var y >= 0  maximize y * (10 - x - y) }""").solve()
    assert (result.certificate, result["x"], result["y"]) == ("proved", 2, pytest.approx(4))


def test_a_threshold_on_a_sum_of_own_variables():
    game = gamec.loads("player a { var x, y in [0, 5]  maximize (if x + y >= 3 then 9 else 0) - x^2 - 2 * y^2 }")
    result = game.solve()
    assert result.variables == pytest.approx({"x": 2, "y": 1}, rel=1e-6) and result["x"] + result["y"] >= 3
    assert game.verify({"x": 0, "y": 0}).gains["a"] == pytest.approx(3, rel=1e-4)


def test_listed_prices_and_a_wide_range_of_integers():
    game = gamec.loads("""player shop { var p in {4.99, 6.99, 9.99}  maximize (p - 2) * (12 - p) }
        player plant { var n >= 0 integer  maximize n * (1e6 * p - n) }""")
    assert game.solve().variables == {"p": 6.99, "n": 3495000}
    assert "not one of its listed values" in game.verify({"p": 7, "n": 3495000}).message
    assert "not a whole number" in game.verify({"p": 6.99, "n": 3495000.5}).message
    assert game.verify({"p": 6.99, "n": 3495001}).gains["plant"] == pytest.approx(1, rel=0.01)
    assert game.best_response("plant", {"p": 4.99}) == {"n": 2495000}


def test_a_shared_row_limits_whole_numbers_and_has_no_multiplier():
    game = gamec.loads("player f[i in 1..2] { var n[i] in 0..9  maximize n[i] }  shared slots: sum(n) <= 4")
    assert sorted(result["n[1]"] for result in game.solve_all().equilibria) == [0, 1, 2, 3, 4]
    assert game.solve().multipliers == {"slots": None}
    assert game.verify(game.solve().to_dict()).certificate == "proved"


@pytest.mark.parametrize(("total", "status"), [(23, "feasible"), (7, "infeasible")])
def test_a_system_in_whole_numbers(total, status):
    assert gamec.loads(f"system {{ var a, b in 0..9  subject to 3 * a + 5 * b == {total} }}").solve().status == status


def test_a_start_that_is_infeasible_in_every_nearby_case():
    result = gamec.loads("""player a { var z[1..30] binary  var y >= 0  minimize sum(k * z[k] for k in 1..30) + y^2
        subject to sum(z) == 4  subject to y >= z[1] / 2 }""").solve()
    assert (result.certificate, result.payoffs["a"]) == ("proved", pytest.approx(10.25))


def test_a_price_clears_a_market_of_firms_that_pay_to_start():
    result = gamec.loads("""player firm[i in 1..3] { var on[i] binary  var q[i] >= 0  subject to q[i] <= 9 * on[i]
        maximize p * q[i] - q[i]^2 / 2 - 5 * i^2 * on[i] }  clear p: sum(q) >= 10 - p""").solve()
    assert (result["p"], list(result["on"])) == (pytest.approx(5), [1, 0, 0])


def test_methods_that_need_derivatives_refuse():
    with pytest.raises(gamec.GameError, match="needs real variables.*These can: auto"):
        gamec.loads(PENNIES).solve("fejer")


def test_a_sweep_over_a_fixed_cost(capsys, tmp_path):
    (model := tmp_path / "m.game").write_text(
        "param f = 1  player a { var x >= 0  maximize x * (4 - x) - (if x > 0 then f else 0) }"
    )
    status, out, _ = run_cli(capsys, "sweep", model, "--over", "f=3,5")
    header, *rows = (line.split(",") for line in out.splitlines())
    assert (status, [float(row[header.index("x")]) for row in rows]) == (0, [pytest.approx(2), 0])


def test_a_row_that_a_whole_number_switches_off_has_no_multiplier():
    result = gamec.loads("""param fee[1..2] = [10, 900]
        player f[i in 1..2] { var on[i] binary  var q[i] >= 0  maximize (50 - q[i]) * q[i] - fee[i] * on[i]
            subject to size: 5 * on[i] <= q[i] <= 20 * on[i] }""").solve()
    expected = {"size.lower[1]": 0, "size.upper[1]": pytest.approx(10), "size.lower[2]": None, "size.upper[2]": None}
    assert result.to_dict()["multipliers"] == expected


def test_a_cheaper_firm_that_wins_ties_matches_its_rival():
    result = gamec.loads("""param c[1..2] = [10.3, 20.137]
        let wins[i in 1..2] = if p[1] <= p[2] then 2 - i else i - 1
        player shop[i in 1..2] { var p[i] in [0, 100]  maximize (p[i] - c[i]) * (100 - p[i]) * wins[i] }""").solve()
    assert result.status == "equilibrium"
    assert result["p"][0] == pytest.approx(result["p"][1], rel=1e-7)
    assert 10.3 <= result["p"][0] <= min(result["p"][1], 20.137 + 1e-6)


def test_a_dearer_firm_leaves_a_price_war_between_two_others():
    result = gamec.loads("""param c[1..3] = [1.37e-3, 1.37e-3, 2e-3]
        let winners = sum(if p[j] <= min(p) then 1 else 0 for j in 1..3)
        player f[i in 1..3] { var p[i] in [0, 0.01]
            maximize (p[i] - c[i]) * (if p[i] <= min(p) then 1e6 / winners else 0) }""").solve()
    assert result.status == "equilibrium"
    assert result["p"][:2] == pytest.approx([1.37e-3] * 2, rel=1e-7) and result["p"][2] > result["p"][0]


@pytest.mark.parametrize(
    ("text", "point"),
    [
        ("player a { var x, y in [0, 10]  maximize (if x * y == 12 then 500 else 0) + x + y }", {"x": 10, "y": 10}),
        *(
            (
                f"""leader a {{ var k in {values}  maximize (if k == {best} then 1e3 else 0) + q }}
                player b {{ var q >= 0  maximize q * (10 - q - k / 1e5) }}""",
                {"k": 0, "q": 5},
            )
            for values, best in (("0..100000", 77777), ("[0, 100]", 77.7), ("[0, 100]", "pi"))
        ),
    ],
)
def test_a_gain_on_a_tie_alone_is_found(text, point):
    assert gamec.loads(text).verify(point).gains["a"] > 480
