"""Games in stages, against answers from backward induction by hand and from nested grid search."""

import json
from pathlib import Path

import numpy as np
import pytest
import stages as random_games
from helpers import EXAMPLES, run_cli
from pytest import approx

import gamec
from gamec.backends.stages.first_order.implicit import Work
from gamec.backends.stages.linear_quadratic.elimination import Elimination
from gamec.backends.stages.order import Order

CASES = Path(__file__).parent / "cases"
EXPECTED = json.loads((CASES / "expected.json").read_text(encoding="utf-8"))
RESEARCH = EXAMPLES / "stages" / "research.game"
CHAIN = EXAMPLES / "stages" / "supply_chain.game"
INVEST = "player f[i in 1..2] { var r[i] >= 0 stage 1  var q[i] >= 0 stage 2  maximize %s }"


def path_of(name):
    return CASES / name if (CASES / name).exists() else EXAMPLES / "stages" / name


@pytest.mark.parametrize("name", EXPECTED)
def test_the_worked_cases(name):
    expected, game = EXPECTED[name], gamec.load(path_of(name))
    result = game.solve()
    assert result.status == ("not_converged" if expected.get("status") == "none" else "equilibrium")
    assert result.certificate == expected.get("certificate", result.certificate)
    for label, value in expected.get("variables", {}).items():
        assert result.variables[label] == approx(value, rel=1e-9, abs=1e-12)
    for point in expected.get("refuse", []):
        assert game.verify(point).status == "not_equilibrium"


BY_HAND = {
    "four firms in a row": (
        "player f[i in 1..4] { var q[i] >= 0 stage i  maximize (32 - sum(q)) * q[i] }",
        {"q[1]": 16, "q[2]": 8, "q[4]": 2},
    ),
    "a sequential contest": (  # total effort is the larger root of 6 X^2 - 6 X + 1
        "player f[i in 1..3] { var x[i] >= 1e-6 stage i  maximize x[i] / sum(x) - x[i] }",
        {"x[3]": 1 / 6, "x[2]": (3 + 3**0.5) / 18},
    ),
    "deterrence on a kink of the middle stage": (
        "player f[i in 1..3] { var q[i] >= 0 stage i  maximize ([10, 10, 8][i] - sum(q)) * q[i] }",
        {"q[1]": 6, "q[2]": 2, "q[3]": 0},
    ),
    "a fish war": (  # each takes 1 / (2 + 0.45 + 0.45^2) of the first stock
        """let s[t in 1..3] = if t == 1 then 1 else sqrt(s[t - 1] - sum(c[:, t - 1]))
        player f[i in 1..2] {
            var c[i, t in 1..2] >= 0 stage t
            maximize sum(0.9^t * log(c[i, t]) for t in 1..2) + 0.9^3 * log(s[3])
        }""",
        {"c[1,1]": 1 / 2.6525},
    ),
    "a fish war whose catches dwarf the start": (
        """let s[t in 1..4] = if t == 1 then 1e4 else 100 * sqrt(s[t - 1] - sum(c[:, t - 1]))
        player f[i in 1..2] {
            var c[i, t in 1..3] >= 0 stage t
            maximize sum(log(c[i, t]) for t in 1..3) + log(s[4])
        }
        let share = c[1, 1] / s[1]""",
        {"share": 1 / (2 + 0.5 + 0.25 + 0.125)},
    ),
    "locations that must not cross, as they would at the start": (
        """let share = (1 + a - b) / 2 + (q - p) / (2 * (1 - a - b))
        player left { var a >= 0 stage 1  var p >= 0 stage 2  maximize p * share  subject to a + b <= 0.9 }
        player right { var b >= 0 stage 1  var q >= 0 stage 2  maximize q * (1 - share)  subject to a + b <= 0.9 }""",
        {"a": 0, "b": 0, "p": 1, "q": 1},
    ),
    "a shared limit on the first stage": (
        INVEST % "(6 - sum(q) + r[i]) * q[i] - 1.5 * r[i]^2" + "shared lab: sum(r) <= 1",
        {"r[1]": 0.5, "r[2]": 0.5, "lab": 4 / 3 * 13 / 6 - 1.5},
    ),
    "a price in each stage": (
        """player g { var y[t in 1..2] >= 0 stage t  maximize p @ y - sum(y^2) / 2 }
        clear p[t in 1..2]: y[t] >= 10 * t - p[t]""",
        {"y[1]": 5, "y[2]": 10, "p[1]": 5},
    ),
    "fixed is given in its own stage, and foreseen before": (  # 2 q / 3 = 2 r, and 3 q = 6 + r
        INVEST % "(6 - fixed(sum(q)) - q[i] / 2 + r[i]) * q[i] - fixed(sum(r)) * r[i] - (r[i] - fixed(r[i]))^2",
        {"r[1]": 0.75, "q[1]": 2.25},
    ),
    "leaders with no followers": ("leader f[i in 1..2] { var q[i] >= 0  maximize (9 - sum(q)) * q[i] }", {"q[1]": 3}),
    "a follower with no multipliers": (
        """leader l { var x >= 0  minimize (x - 3.5)^2 + (y + 4)^2 }
        player f { var y  minimize (y - 3)^2  subject to y^2 <= x }""",
        {"x": 0, "y": 0},
    ),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_answers_by_hand(name):
    text, expected = BY_HAND[name]
    result = gamec.loads(text).solve()
    assert result.status == "equilibrium"
    assert {label: result[label] for label in expected} == approx(expected, abs=1e-7)


def test_a_middle_mover_with_one_variable_on_a_kink_is_exact_in_the_other():
    # A supplier who could sell directly at a cost of c. Where that is 75, the retailer keeps it out with 25 units.
    result = gamec.loads("""
        param c[1..2] = [75, 95]
        let price[m in 1..2] = 100 - resold[m] - direct[m]
        player supplier {
            var w[1..2] >= 0 stage 1  var direct[1..2] >= 0 stage 3
            maximize w @ resold + (price - c) @ direct
        }
        player retailer { var resold[1..2] >= 0 stage 2  maximize (price - w) @ resold }""").solve()
    assert (result.status, result["w"], result["resold"]) == ("equilibrium", approx([62.5, 50]), approx([25, 25]))


def test_an_elimination_that_resumes_from_a_like_regime_is_the_same():
    problem, rng = gamec.load(EXAMPLES / "stages" / "feedback_duopoly.game")._problem, np.random.default_rng(0)
    order = Order(problem)
    resuming, held = Elimination(order, np.ones(order.size), Work()), np.zeros(order.size, dtype=bool)
    for first, last_change in [(20, 59), (10, 40), (0, 25), (30, 45)]:
        held = held ^ ((order.stage_of <= last_change) & (rng.random(order.size) < 0.2))
        resumed = resuming.eliminated(first, held)
        fresh = Elimination(order, np.ones(order.size), Work()).eliminated(first, held)
        rows = order.stage_of >= first
        assert resumed.reduced[rows] == approx(fresh.reduced[rows], abs=1e-10)
        assert resumed.offset[rows] == approx(fresh.offset[rows], abs=1e-10)


def test_leaders_who_deter_entry_together_stop_on_the_kink():
    result = gamec.loads("""
        leader l[i in 1..2] { var k[i] >= 0  maximize (10 - sum(k) - q) * k[i] }
        player entrant { var q >= 0  maximize (7.5 - sum(k) - q) * q }""").solve()
    assert (result.certificate, result["k"].sum(), result["q"]) == ("proved", approx(7.5), approx(0, abs=1e-9))


@pytest.mark.parametrize(
    ("seed", "kind", "is_curved"), [(0, "1, 1, 2", False), (1, "1, 1, 2", True), (2, "1, 2, 3", False)]
)
def test_random_games_agree_with_nested_grid_search(seed, kind, is_curved):
    assert random_games.judge(seed, random_games.KINDS[kind], is_curved)[0] in ("proved", "numeric")


def test_the_moves_are_grouped_by_stage(capsys):
    status, out, _ = run_cli(capsys, "solve", RESEARCH)
    assert status == 0 and out.index("Moves in stage 1") < out.index("r[2]") < out.index("Moves in stage 2")
    result = gamec.load(RESEARCH).solve()
    assert result.stages[0] == {"stage": 1, "variables": ["r[1]", "r[2]"], "proved": True}


def test_check_reports_stage_by_stage():
    found = gamec.load(EXAMPLES / "stages" / "feedback_duopoly.game", {"periods": 3}).check().to_dict()
    assert [(stage["variables"], stage["concavity"]) for stage in found["stages"][:2]] == [
        (["u[1,1]", "u[2,1]"], "proved"),
        (["u[1,2]", "u[2,2]"], "proved"),
    ]
    report = gamec.load(RESEARCH).check().to_dict()
    assert [stage["concavity"] for stage in report["stages"]] == ["unknown", "proved"]
    assert not any(", r[i])" in line for line in report["kkt"])


def test_what_if_questions_count_the_reactions():
    game = gamec.load(CHAIN)
    assert game.fix({"v": 40}).solve().variables == approx({"v": 40, "w": 70, "p": 85})
    assert game.best_response("maker", {"v": 20}) == approx({"w": 60})
    with pytest.warns(UserWarning, match="nearby equilibria"):
        assert game.sensitivity(game.solve(), "c")["c"] == approx({"v": 1 / 2, "w": 1 / 4, "p": 1 / 8}, rel=1e-5)
    assert game.solve_all().complete


def test_the_plot_draws_an_early_payoff_with_the_reactions():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    from gamec._plots.pictures import draw_result

    record = gamec.load(CHAIN).solve()._record
    with np.errstate(all="ignore"):
        draw_result(figure, record.problem, record)
    prices, payoffs = figure.axes[0].lines[0].get_data()
    assert figure.axes[0].get_title() == "supplier, stage 1"
    assert np.array(payoffs) == approx((prices - 20) * (100 - prices) / 4, abs=1e-8)


def test_too_many_nonlinear_stages_are_refused():
    with pytest.raises(gamec.GameError, match="6 stages; more than 5 need quadratic payoffs"):
        gamec.loads("player f[i in 1..6] { var x[i] >= 1 stage i  maximize x[i] / sum(x) - x[i] }").solve()
