import json
from pathlib import Path

import numpy as np
import pytest
from helpers import EXAMPLES, example, run_cli
from pytest import approx

import gamec
from gamec.backends.core.run import Stop
from gamec.backends.stages.certify.certificate import certify_stages
from gamec.backends.stages.last_stage import LastStage
from gamec.backends.stages.mpec import optimum
from gamec.backends.stages.mpec.exact import Enumerated
from gamec.grammar.deadline import time_limit

LEADERS = EXAMPLES / "leaders"
STACKELBERG = Path(example("stackelberg")).read_text(encoding="utf-8")
WAGE = "leader boss { var w in [0, 10] maximize (5 - w) * e }  player worker { var e in [0, 1] maximize (%s) * e }"
SALES_TAX = """
    param cost[1..3] = [10, 20, 45]
    let price = 100 - sum(q)
    leader state { var t in [0, 0.95] maximize t * price * sum(q) }
    player firm[i in 1..3] { var q[i] >= 0  maximize ((1 - t) * price - cost[i]) * q[i] }
"""

# Each answer follows from putting the followers' reaction, in closed form, into the leader's objective.
LINEAR_QUADRATIC = {
    "Stackelberg": (STACKELBERG, {"lead": 6, "q[1]": 2, "q[2]": 2}),
    "an optimum on a kink": (
        "leader firm { var k >= 0 maximize (10 - k - q) * k }  player entrant { var q >= 0 maximize (6 - k - q) * q }",
        {"k": 6, "q": 0},
    ),
    "a price that clears": (
        """leader state { var t >= 0 maximize t * s }
        player seller { var s >= 0 maximize (p - t) * s - s^2 }
        player buyer { var d >= 0 maximize 30 * d - d^2 / 2 - p * d }
        clear p: s >= d""",
        {"t": 15, "s": 5, "p": 25},
    ),
    "a shared constraint and its dual": (
        """leader state { var cap in [0, 100] maximize dual(permits) * cap }
        player firm[i in 1..2] { var q[i] >= 0 maximize (100 - sum(q) - 10 * i) * q[i] }
        shared permits: sum(q) <= cap""",
        {"cap": 85 / 3, "permits": 42.5},
    ),
    "a bid into a dispatch": (
        """leader plant { var bid in [0, 100] maximize (-dual(balance) - 10) * own }
        player grid {
            var own in [0, 50]  var g[1..3] in [0, 40]
            minimize bid * own + [20, 35, 60] @ g
            subject to balance: own + sum(g) == 100
        }""",
        {"own": 50, "balance": -35},
    ),
    "a constraint on the followers' outcome": (
        STACKELBERG.replace("* lead }", "* lead subject to least: sum(q) >= 5 }"),
        {"lead": 4.5, "least": 1.5},
    ),
    "an indifferent follower": (WAGE % "0.3 * w - 0.7", {"w": 7 / 3, "e": 1}),
    "commitment to a mixed strategy": (
        """leader row { var x[1..2] in simplex maximize x @ [[2, 4], [1, 3]] @ y }
        player column { var y[1..2] in simplex maximize x @ y }""",
        {"x[1]": 0.5, "y[2]": 1},
    ),
    "kinks at both levels": (
        """leader l { var t in [0, 10] maximize t * y - abs(t - 3) }
        player f { var y in [0, 10] minimize (y - 8)^2 / 2 + t * y + 2 * abs(y - 5) }""",
        {"t": 5, "y": 5},
    ),
    "an objective that is not concave": (
        "leader l { var a, b in [-1, 3] maximize a * y - a }  player f { var y minimize (y - b)^2 }",
        {"a": 3, "y": 3},
    ),
}


@pytest.fixture
def by_search(monkeypatch):
    monkeypatch.setattr(optimum, "enumerate_optimum", lambda *_: Enumerated())


def entries(result, names):
    return {name: result[name] for name in names}


@pytest.mark.parametrize("name", LINEAR_QUADRATIC)
def test_enumeration_proves_the_optimum(name):
    text, expected = LINEAR_QUADRATIC[name]
    result = gamec.loads(text).solve()
    assert (result.status, result.certificate, result.leader["optimum"]) == ("equilibrium", "proved", "global")
    assert entries(result, expected) == approx(expected, abs=1e-9)


@pytest.mark.parametrize("name", LINEAR_QUADRATIC)
def test_the_search_finds_the_same_optimum(name, by_search):
    text, expected = LINEAR_QUADRATIC[name]
    result = gamec.loads(text).solve()
    assert result.status == "equilibrium"
    assert entries(result, expected) == approx(expected, abs=1e-6)


def test_the_command_line_says_what_is_proved_and_how_ties_fall(capsys):
    status, out, _ = run_cli(capsys, "solve", example("stackelberg"), "--json")
    found = json.loads(out)
    assert (status, found["variables"]) == (0, approx({"lead": 6, "q[1]": 2, "q[2]": 2}))
    assert found["leader"] == {"name": "incumbent", "optimum": "global", "ties": "optimistic"}
    assert "global" in found["message"] and "leader's favour" in found["message"]


def cournot(margins):
    """For each row of intercepts less costs: the price is the least of those with the k cheapest firms active."""
    ordered = -np.sort(-margins, axis=1)
    total = np.maximum((np.cumsum(ordered, axis=1) / np.arange(2, margins.shape[1] + 2)).max(axis=1), 0)
    return np.maximum(margins - total[:, None], 0)


def test_a_tax_that_drives_a_firm_out_matches_a_fine_grid():
    taxes, cost, dirt = np.linspace(0, 60, 120_001), np.array([10, 20, 25]), np.array([1, 1.5, 3])
    q = cournot(100 - cost - taxes[:, None] * dirt)
    welfare = 100 * q.sum(axis=1) - q.sum(axis=1) ** 2 / 2 - q @ cost - 0.3 * (q @ dirt) ** 2
    result = gamec.load(LEADERS / "emission_tax.game").solve()
    assert q[0, 2] > 0 == result["q"][2]
    assert result["tax"] == approx(taxes[welfare.argmax()], abs=1e-3)
    assert 0 <= result.payoffs["regulator"] - welfare.max() + 1e-9 < 1e-4
    assert result.certificate == "proved"


def test_a_nonlinear_game_gets_the_best_of_its_local_optima_but_no_proof():
    taxes = np.linspace(0, 0.95, 95_001)
    total = cournot(100 - np.array([10, 20, 45]) / (1 - taxes[:, None])).sum(axis=1)
    revenue = taxes * (100 - total) * total
    game = gamec.loads(SALES_TAX)
    result = game.solve(start={"t": 0.6})
    assert result["t"] == approx(taxes[revenue.argmax()], abs=2e-5)
    assert (result.certificate, result.leader["optimum"]) == ("numeric", "best_found")
    assert game.verify(result.to_dict()).certificate == "numeric"
    assert game.verify(game.fix({"t": 0.6}).solve().variables).status == "not_equilibrium"


def test_the_search_goes_past_the_first_local_optimum():
    game = gamec.loads("leader l { var x in [0, 30] start 1 maximize sin(y) - (y - 20)^2 / 200 }"
                       "player f { var y minimize (y - x)^2 }")  # fmt: skip
    grid = np.linspace(0, 30, 300_001)
    assert game.solve()["x"] == approx(grid[(np.sin(grid) - (grid - 20) ** 2 / 200).argmax()], abs=2e-4)


def test_an_inverse_game_recovers_its_costs():
    result = gamec.load(LEADERS / "inverse_costs.game").solve()
    assert (result.certificate, result["cost"]) == ("proved", approx([10, 20, 30]))


def test_an_exact_fit_of_a_nonlinear_game_is_global():
    firms = "player firm[i in 1..3] { var q[i] >= 0.001  maximize (500 * sum(q)^(-0.8) - c[i]) * q[i] }"
    seen = gamec.loads("param c = [11, 13, 16] " + firms).solve()["q"]
    fit = "param seen leader analyst { var c[1..3] >= 0 minimize sum((q - seen)^2) } "
    result = gamec.loads(fit + firms, {"seen": seen}).solve()
    assert (result.leader["optimum"], result["c"]) == ("global", approx([11, 13, 16], abs=1e-6))


def test_a_toll_undoes_braess_paradox():
    result = gamec.load(LEADERS / "braess_toll.game").solve()
    assert (result.certificate, result.payoffs["city"]) == ("proved", approx(83))
    assert result["toll"] >= 13 - 1e-9


def test_a_tie_at_an_irrational_wage_falls_to_the_leader():
    result = gamec.loads(WAGE % "w^2 - 2").solve()
    assert result.variables == approx({"w": 2**0.5, "e": 1})


def test_the_leader_gets_its_favourite_among_the_followers_equilibria():
    result = gamec.loads("""
        leader l { var s in [0, 1] minimize (a - 0.4)^2 + s^2 }
        player one { var a in [0, 1] maximize a * (b^3 - 0.125) }
        player two { var b in [0, 1] maximize b * (a - 0.4 - s) }""").solve()
    assert result.variables == approx({"s": 0, "a": 0.4, "b": 0.5}, abs=1e-6)


def test_a_stationary_point_of_a_follower_is_not_taken_for_its_answer():
    # The leader would like y = 0, where the follower's slope is 0 and its payoff is least.
    result = gamec.loads("""
        leader l { var x in [0, 0.5] minimize (y - 0.1)^2 + (x - 0.2)^2 }
        player f { var y in [-1, 1] maximize y^2 + x * y }""").solve(options={"starts": 1})
    assert (result.certificate, result.variables) == ("numeric", approx({"x": 0.2, "y": 1}, abs=1e-6))


def test_a_thousand_followers():
    result = gamec.loads("""
        leader first { var lead >= 0 maximize (12 - lead - sum(q)) * lead subject to limit: lead <= 5 }
        player f[i in 1..1000] { var q[i] >= 0 maximize (12 - lead - sum(q)) * q[i] }""").solve()
    assert (result["lead"], result["q"], result["limit"]) == (approx(5), approx(7 / 1001), approx(2 / 1001))


def test_a_black_box_objective():
    text = "extern profit " + STACKELBERG.replace("(price - 1) * lead", "profit(lead, price)")
    result = gamec.loads(text, externs={"profit": lambda amount, price: (price - 1) * amount}).solve()
    assert (result.certificate, result["lead"]) == ("numeric", approx(6, abs=1e-5))


@pytest.mark.parametrize(
    ("text", "point", "words"),
    [
        (STACKELBERG, {"lead": 3, "q": [3, 3]}, "incumbent can gain 3 by moving lead from 3 to 6"),
        (STACKELBERG, {"lead": 6, "q": [2, 1]}, "follower[2] can gain 1"),
        (STACKELBERG, {"lead": -3, "q": [5, 5]}, "outside"),
        (WAGE % "w - 2", {"w": 2, "e": 0}, "boss gains 3 at another equilibrium"),
        (LINEAR_QUADRATIC["a constraint on the followers' outcome"][0], {"lead": 6, "q": [2, 2]}, "least"),
    ],
)
def test_verify_refuses(text, point, words):
    result = gamec.loads(text).verify(point)
    assert (result.status, result.certificate) == ("not_equilibrium", None)
    assert words in result.message


def test_verify_without_time_to_search_accepts_nothing():
    game = gamec.loads(SALES_TAX)
    x = np.array([0, 100 / 3, 70 / 3, 0])  # the followers' equilibrium with no tax
    with time_limit(0):
        found = certify_stages(game._problem, x, None, game._compiled.settings(time_limit=0))
    assert "not known whether state can do better" in found.fault


def test_verify_proves_the_optimum():
    assert gamec.loads(STACKELBERG).verify({"lead": 6, "q": [2, 2]}).certificate == "proved"


@pytest.mark.parametrize(
    ("own", "target", "status"),
    [
        ("var x in [0, 1] maximize x subject to y >= 3", "x", "infeasible"),
        ("var x in [0, 1] maximize x subject to y >= 3", "x^2", "not_converged"),
        ("var x >= 0 maximize y", "x", "unbounded"),
        ("var x >= 0 maximize x + y", "sqrt(1 + x)", "unbounded"),
        ("var x >= 1 minimize y", "1 / x", "not_converged"),
    ],
)
def test_a_leader_with_no_optimum_gets_no_certificate(own, target, status):
    result = gamec.loads(f"leader l {{ {own} }} player f {{ var y minimize (y - {target})^2 }}").solve()
    assert (result.status, result.certificate) == (status, None)


@pytest.mark.parametrize("limit", [{"max_iter": 5}, {"time_limit": 0}])
def test_a_search_that_is_cut_short_is_no_answer(limit):
    result = gamec.loads(SALES_TAX).solve(**limit)
    assert (result.status, result.certificate) == ("not_converged", None)
    assert "limit" in result.message


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("leader l { var x maximize x subject to x <= 1 + t for t in [0, 1] }", "finitely many rows"),
        ("leader l { var x maximize x subject to c: x <= 1 } player f { var y minimize (y - dual(c))^2 }", "dual"),
    ],
)
def test_refusals_say_where_and_why(text, words):
    with pytest.raises(gamec.GameError, match=words) as error:
        gamec.loads(text).solve()
    assert error.value.line


def test_a_huge_toll_earns_nothing_on_what_rounding_leaves_of_a_flow():
    # Each trip pays up to its free alternative: 8 - 3 = 2 t[1], and 6 - 2 = t[3]^2.
    game = gamec.loads("""
        leader l { var t[1..3] >= 0  maximize t @ y[3..5] }
        player f {
            var y[1..5] >= 0
            minimize 8 * y[1] + 6 * y[2] + (3 + 2 * t[1]) * y[3] + (4 + 2 * t[2]) * y[4] + (2 + t[3]^2) * y[5]
            subject to y[1] + y[3] + y[4] == 1
            subject to y[2] + y[5] == y[4] + 1
        }""")
    assert game.solve(options={"starts": 2}).payoffs["l"] == approx(4.5)


def test_a_tie_at_one_choice_alone_falls_to_the_leader():
    # The follower takes -3 if s < 0, and s^2 if s > 0. At 0 it is indifferent, and 2 suits the leader.
    result = gamec.loads("""
        leader l { var s in [-1, 1] minimize s - e }
        player f { var e in [-3, 2] minimize s * (e - s^2)^2 }""").solve()
    assert result.variables == approx({"s": 0, "e": 2}, abs=1e-5)


def test_a_search_that_is_cut_short_still_ends_on_the_peak(monkeypatch):
    def cut_short(search, seeds, is_local):
        search.responses.near(np.array([1.0001, 1e-12, 1.0]))
        search.has_optimum = True
        raise Stop("the time limit was near")

    monkeypatch.setattr(optimum.LeaderSearch, "explore", cut_short)
    result = gamec.loads("""
        leader l { var a, b in [-4, 4] minimize exp(e) - exp(1) * a + b^2 }
        player f { var e minimize (e - a)^2 }""").solve()
    assert result.status == "equilibrium"
    assert result.variables == approx({"a": 1, "b": 0, "e": 1}, abs=1e-10)


def test_a_start_that_leaves_the_follower_no_move_is_not_solved(monkeypatch):
    # The follower needs s^2 <= e <= 1, and takes the least such e.
    monkeypatch.setattr(LastStage, "by_any_method", lambda *_: pytest.fail("intervals rule this history out"))
    result = gamec.loads("""
        leader l { var s in [0, 9] start 5 maximize s - e }
        player f { var e in [0, 1] minimize exp(e) subject to e >= s^2 }""").solve()
    assert result.variables == approx({"s": 0.5, "e": 0.25})
