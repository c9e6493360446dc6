"""Points that must be rejected, points that must pass, and each way in which a run can fail."""

from pathlib import Path

import numpy as np
import pytest
from helpers import example

import gamec


def load(name, **params):
    return gamec.load(example(name), params)


def test_first_order_conditions_are_not_enough():
    result = load("no_equilibrium").verify({"x": 0.5, "y": 0.5})
    assert (result.status, result.certificate) == ("not_equilibrium", None)
    assert result.gains == pytest.approx({"hider": 0.25, "seeker": 0})
    assert "hider can gain 0.25 by moving x from 0.5 to" in result.message


def test_gains_are_the_best_responses_own():
    result = load("market").verify({"q": [20, 20, 20]})
    assert result.gains == pytest.approx({"firm[1]": 0, "firm[2]": 50, "firm[3]": 12.5})
    assert result.gap == pytest.approx(62.5)
    assert "firm[2] can gain 50 by moving q[2] from 20 to 25" in result.message


@pytest.mark.parametrize("point", [[3, 4, 5], [1.5, 2.5, 3.5], [0.92, 2.15, 3.39], [0, 1, 2], [2, 3, 3]])
def test_a_vast_range_does_not_hide_a_gain(point):
    assert load("internet_traffic").verify({"x": point}).status == "not_equilibrium"


@pytest.mark.parametrize("change", ["{} + 1e15", "1e-12 * {}", "1e9 * {}", "1e-12 * {} + 5"])
@pytest.mark.parametrize("through_let", [False, True])
def test_constants_and_factors_change_no_verdict(change, through_let):
    payoff = change.format("(price - cost[i]) * q[i]")
    objective = f"let profit = {payoff}  maximize profit" if through_let else f"maximize {payoff}"
    text = Path(example("market")).read_text(encoding="utf-8").replace("maximize (price - cost[i]) * q[i]", objective)
    game = gamec.loads(text)
    assert game.verify({"q": [20, 25, 20]}).status == "equilibrium"
    assert game.verify({"q": [20, 25 + 1e-7, 20]}).status == "equilibrium"
    assert game.verify({"q": [20, 25.01, 20]}).status == "not_equilibrium"


@pytest.mark.parametrize("shift", [0, 1e6])
def test_a_constant_in_a_matrix_changes_no_verdict(shift):
    game = load("matrix_game", A=np.array([[0, -1, 2], [1, 0, -3], [-2, 3, 0]]) + shift)
    mixed = [1 / 2, 1 / 3, 1 / 6]
    assert game.verify({"p": mixed, "q": mixed}).status == "equilibrium"
    assert game.verify({"p": mixed, "q": [0.5001, 1 / 3 - 0.0001, 1 / 6]}).status == "not_equilibrium"


def test_an_indifferent_player_has_a_scale():
    result = load("matrix_game").solve()
    assert min(result.scales.values()) > 1e-5


def test_a_player_whom_a_frozen_rival_makes_indifferent_has_a_scale():
    result = load("matrix_game").fix({"q": [1 / 2, 1 / 3, 1 / 6]}).solve()
    assert result.certificate == "proved" and result.scales["row"] > 1e-5


def test_bounds_hold_exactly_and_constraints_within_tolerance():
    assert "outside" in load("market").verify({"q": [20 + 1e-13, 25, 20]}).message
    game = load("fk_a11")
    assert game.verify({"x": [0.75 + 1e-11, 0.25]}).status == "equilibrium"
    result = game.verify({"x": [0.75 + 1e-6, 0.25]})
    assert "the constraint budget is violated by 1e-06" in result.message
    assert result.violation == pytest.approx(1e-6)


def test_a_generalized_equilibrium_is_not_the_normalized_one():
    game = load("harker")
    assert "generalized equilibrium, but not the normalized one" in game.verify({"x": 10, "y": 5}).message
    assert game.verify({"x": 10, "y": 5}).status == "not_equilibrium"
    assert "generalized" not in game.verify({"x": 7, "y": 8}).message
    assert game.verify({"x": 5, "y": 9}).status == "equilibrium"


def test_verify_finds_the_multipliers():
    assert load("fk_a11").verify({"x": [0.75, 0.25]}).multipliers == pytest.approx({"budget": 0.5})
    assert load("rosen_weights").verify({"x": 0.8, "y": 0.2}).status == "equilibrium"
    assert load("rosen_weights").verify({"x": 1, "y": 0}).status == "not_equilibrium"


@pytest.mark.parametrize(("point", "price"), [([0.5, 0.0], 1.0), ([1.25, 0.75], -0.5)])
def test_a_price_on_a_slack_constraint_or_below_zero_supports_nothing(point, price):
    game = gamec.loads(Path(example("fk_a11")).read_text(encoding="utf-8").replace("<= 1", "<= 2"))
    assert game.verify({"variables": {"x": point}, "multipliers": {"budget": price}}).status == "not_equilibrium"


def test_a_multiplier_that_is_read_must_be_given_and_true():
    game, point = load("saddle_game"), {"w": [2.2, 2.6], "y": [3.6, 0.2]}
    with pytest.raises(gamec.GameError, match=r"reads dual\(first\)"):
        game.verify(point)
    assert game.verify({"variables": point, "multipliers": {"first": 0.8, "second": 2.8}}).status == "equilibrium"
    text = "player a { var x  maximize 2 * x  s.t. cap: x <= 1 }  player b { var y  minimize (y - dual(cap))^2 }"
    for multiplier, status in ((2, "equilibrium"), (3, "not_equilibrium"), (0, "not_equilibrium")):
        claim = {"variables": {"x": 1, "y": multiplier}, "multipliers": {"cap": multiplier}}
        assert gamec.loads(text).verify(claim).status == status


@pytest.mark.parametrize(
    "rows", ["s.t. up: x + y <= 1  s.t. down: x + y >= 1 }", "} shared up: x + y <= 1  shared down: x + y >= 1"]
)
def test_huge_multipliers_excuse_nothing(rows):
    text = "player a { var x, y  maximize x - x^2 - y^2 " + rows
    for size in (1e8, 1e12, 1e17):
        claim = {"variables": {"x": 0.751, "y": 0.249}, "multipliers": {"up": size, "down": size}}
        assert gamec.loads(text).verify(claim).status == "not_equilibrium"


@pytest.mark.parametrize(
    ("price", "q", "status"), [(2, 2, "equilibrium"), (1, 1, "not_equilibrium"), (3, 3, "not_equilibrium")]
)
def test_a_price_must_clear_its_market(price, q, status):
    game = gamec.loads("player firm { var q >= 0  maximize p * q - q^2 / 2 }  clear p: q >= 4 - p")
    assert game.verify({"p": price, "q": q}).status == status


@pytest.mark.parametrize(
    ("slope", "status"),
    [(0, "equilibrium"), (2e-16, "equilibrium"), (1e-11, "not_equilibrium"), (1e-5, "not_equilibrium")],
)
def test_only_a_slope_within_rounding_is_flat_along_an_endless_line(slope, status):
    game = gamec.loads(
        "player a { var x >= 0  maximize (y - 1) * x }  player b { var y  maximize -(y - t)^2 }  param t",
        {"t": 1 + slope},
    )
    assert game.verify({"x": 3, "y": 1 + slope}).status == status


@pytest.mark.parametrize(
    ("payoff", "bounds", "point"),
    [
        ("1e-9 * x - (z - 1)^2", "in [0, 1e9]", 0),
        ("1e-9 * log(x) - (z - 1)^2", ">= 1", 1),
        ("log(1 + 1e-15 * x) - (z - 1)^2", ">= 0", 0),
        ("-(x / 1e15 - 1)^2 - (z - 1)^2", "", 0),
        ("sqrt(1 - x) - (z - 1)^2", "in [0, 1]", 1 - 2e-16),
        ("-exp(-x) * (1 + (z - 1)^2)", ">= 0", 800),
        ("-x^2 + 2 * exp(-(x - 0.9)^2 / 1e-7) - (z - 1)^2", "in [-1, 1]", 0),
        ("-x^2 + 1e-3 * x^3 - (z - 1)^2", "", 0),
        ("-abs(x) + 2 * max(x - 3, 0) - (z - 1)^2", "in [-9, 9]", 0),
        ("x^3 - (z - 1)^2", "in [-1, 1]", 0),
    ],
)
def test_a_gain_that_is_slow_or_far_away_is_found(payoff, bounds, point):
    game = gamec.loads(f"player a {{ var x {bounds}  var z in [0, 2]  maximize {payoff} }}")
    assert game.verify({"x": point, "z": 1}).status == "not_equilibrium"


def test_a_gain_at_a_bound_stands_however_large_its_rounding_bound():
    squares = "".join(f"let a{k + 1} = a{k} * a{k}\n" for k in range(60))
    game = gamec.loads(f"let a0 = x  {squares} player p {{ var x in [0, 1]  maximize a60 }}")
    assert game.verify({"x": 0.5}).gains == {"p": 1}


def test_a_local_optimum_on_a_curve_is_rejected():
    game = gamec.loads("player a { var x, y  maximize x^2 + 0.1 * x  subject to x^2 + y^2 == 1 }")
    assert game.verify({"x": -1, "y": 0}).gains["a"] == pytest.approx(0.2, abs=1e-4)
    assert game.verify({"x": 1, "y": 0}).status == "equilibrium"


def test_a_visible_gain_in_tiny_units_is_a_refusal():
    result = gamec.loads("player a { var x >= 0  maximize log(x) - 1e9 * x }").verify({"x": 2e-9})
    assert result.status == "not_equilibrium"
    assert "a can gain 0.306853 by moving x from 2e-09 to 1e-09" in result.message


@pytest.mark.parametrize(
    ("q", "p", "passes"),
    [(9.66666667, 0.33333333, True), (9.66667, 0.333333, True), (9.66667, 0.333334, False), (9.667, 0.3333, False)],
)
def test_a_rounded_point_passes_to_six_digits_and_says_so(q, p, passes):
    game = gamec.loads("player f { var q >= 0  maximize (p - 1 / 3) * q }  clear p: q >= 10 - p")
    result = game.verify({"q": q, "p": p})
    assert (result.status == "equilibrium", "printed digits" in result.message) == (passes, passes)
    assert result.variables == {"q": q, "p": p}


@pytest.mark.parametrize("given", [{}, {"floor": 77}])
def test_verify_reports_true_private_multipliers(given):
    game = gamec.loads("player a { var x  minimize x^2  subject to floor: x >= 1 }")
    assert game.verify({"variables": {"x": 1}, "multipliers": given}).multipliers == pytest.approx({"floor": 2})


def test_true_equilibria_in_awkward_places_pass():
    entropy = gamec.loads("player u { var f[1..3] in simplex  minimize [0, 10, 100] @ f + sum(f * log(f)) }")
    assert entropy.verify({"f": [0.9999546021, 4.539786932e-05, 5.079858773e-14]}).status == "equilibrium"
    power = gamec.loads(
        "player f[i in 1..2] { var p[i] in [0, 2]  maximize (1 - exp(-100 * p[i] / (1 + p[3 - i])))^100 / p[i] }"
    )
    assert power.verify({"p": [0.06922825677] * 2}).status == "equilibrium"


@pytest.mark.parametrize(
    ("body", "point", "gain"),
    [
        (
            "var x[1..60] in [-1, 1]  maximize -sum(i * x[i]^2 for i in 1..60) + 2.9 * x[1] * x[2]",
            [0] * 60,
            2.9**2 / 8 - 1,
        ),
        (
            "var x[1..50] in [0, 1] "
            "maximize sum(5 * x[i] * (x[i] - 1) + (if i == 33 then 1 else -1) * x[i] for i in 1..50)",
            [0] * 50,
            1,
        ),
        (
            """var x[1..20] >= 0  subject to sum(x) == 9
               minimize sum((if i == 17 then 0.97 else 1) * sqrt(x[i] + 16) for i in 1..20)""",
            [9] + [0] * 19,
            0.03,
        ),
    ],
    ids=["a saddle", "one coordinate", "a swap"],
)
def test_a_move_that_random_samples_would_miss(body, point, gain):
    assert gamec.loads(f"player a {{ {body} }}").verify({"x": point}).gains["a"] == pytest.approx(gain, rel=1e-4)


def test_a_move_that_is_barely_infeasible_refutes_nothing():
    game = gamec.loads("player a { var x, y >= 0  maximize sqrt(x) + sqrt(y)  subject to x + y <= 0 }")
    assert game.verify({"x": 0, "y": 0}).status == "equilibrium"


def test_the_highest_corner_is_tried():
    game = gamec.loads("player a { var x[1..20] in [0, 1]  maximize prod(x) - 0.01 * sum(x) }")
    assert game.verify({"x": [0] * 20}).gains["a"] == pytest.approx(0.8)


def test_atol_accepts_by_the_gap():
    point = {"q": [20, 25.001, 20]}
    assert load("market").verify(point).status == "not_equilibrium"
    assert load("market").verify(point, atol=1e-5).status == "equilibrium"
    assert load("market").verify(point, atol=1e-6).status == "not_equilibrium"


@pytest.mark.parametrize(
    ("text", "status", "words"),
    [
        ("player a { var x in [0, 1]  maximize x  s.t. reach: x >= 3  s.t. x <= 9 }", "infeasible", "reach cannot"),
        (
            """player a { var x  maximize -x^2 }  player b { var y  maximize -y^2 }
               shared disc: x^2 + y^2 <= 1  shared far: x + y >= 2  shared loose: x <= 10""",
            "infeasible",
            "conflict: disc, far.",
        ),
        ("system { var x[1..3] in simplex  s.t. each: x[k] <= 0.3 for k in 1..3 }", "infeasible", "each[2], each[3]"),
        ("system { var x, y  s.t. above: x + y >= 1  s.t. below: x + y <= 0.999999 }", "infeasible", "above, below"),
        ("player f[i in 1..2] { var p[i] >= 0  minimize p[i] s.t. p[i] / (1 + p[3 - i]) >= 1 }", "not_converged", "No"),
        ("player a { var x >= 0  maximize log(x) }", "unbounded", "a gains without limit by raising x"),
        ("player a { var x  minimize x + y^2 }  player b { var y  minimize y^2 }", "unbounded", "lowering x"),
        ("player a { var x, z >= 0  maximize 2 * x - z  s.t. x <= z }", "unbounded", "raising x and raising z"),
        ("player a { var x >= 0  maximize x / (1 + x) }", "not_converged", "No equilibrium was found"),
        ("player a { var x  maximize tanh(x) }", "not_converged", "No equilibrium was found"),
        ("player p[i in 1..2] { var x[i] >= 0  minimize (x[i] - x[3 - i] - 1)^2 }", "not_converged", "can gain"),
        ("player a { var x in [0, 1]  maximize sqrt(x - 2) }", "not_converged", "no point was found where the payoffs"),
    ],
)  # fmt: skip
def test_failures_say_why(text, status, words):
    result = gamec.loads(text).solve(options={"starts": 1})
    assert (result.status, result.certificate) == (status, None)
    assert words in result.message


def test_a_game_gives_the_same_verdict_each_time():
    game = gamec.loads("player a { var x >= 0  maximize 2 * x }")
    assert [game.solve().status for _ in range(5)] == ["unbounded"] * 5


def test_a_player_who_is_unbounded_only_off_equilibrium_is_not_reported():
    result = gamec.loads("player firm { var q >= 0  maximize (p - 2) * q }  clear p: q >= 10 - p").solve()
    assert (result["p"], result["q"]) == pytest.approx((2, 8))


@pytest.mark.parametrize(
    ("limit", "words"), [({"max_iter": 1}, "limit of 1 iteration"), ({"time_limit": 0}, "time limit")]
)
def test_a_limit_gives_the_best_point_with_its_gap(limit, words):
    result = load("internet_traffic").solve(**limit)
    assert (result.status, result.certificate) == ("not_converged", None)
    assert words in result.message and result.gap > 0


@pytest.mark.parametrize("seed", range(12))
def test_gains_match_a_fine_grid_on_random_wavy_games(seed):
    rng = np.random.default_rng(seed)
    a, b, c = rng.uniform(0.5, 4, (3, 2)).round(3)
    text = "".join(
        f"player p{i} {{ var x{i} in [-3, 3]  maximize sin({a[i]} * x{i} + {b[i]} * x{1 - i})"
        f" - (x{i} - x{1 - i})^2 / {c[i]} }}"
        for i in range(2)
    )
    game, grid = gamec.loads(text), np.linspace(-3, 3, 600_001)

    def gains(x):
        payoffs = [
            lambda own, i=i: np.sin(a[i] * own + b[i] * x[1 - i]) - (own - x[1 - i]) ** 2 / c[i] for i in range(2)
        ]
        return [max(0.0, payoff(grid).max() - payoff(own)) for payoff, own in zip(payoffs, x, strict=True)]

    point = rng.uniform(-3, 3, 2)
    assert list(game.verify({"x0": point[0], "x1": point[1]}).gains.values()) == pytest.approx(gains(point), abs=1e-7)
    result = game.solve(options={"starts": 2})
    assert (max(gains([result["x0"], result["x1"]])) < 1e-9) == (result.status == "equilibrium")


@pytest.mark.parametrize("power", [2, 4])
def test_a_move_whose_power_underflows_does_not_meet_the_row(power):
    game = gamec.loads(f"player f {{ var y minimize y subject to y^{power} <= 0 }}")
    assert game.verify({"y": 0}).status == "equilibrium"
