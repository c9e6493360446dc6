"""Many movers in a row, whose first-order conditions mislead once a later bound may bind."""


import numpy as np
import oligopoly
import pytest
from pytest import approx

import gamec
from gamec.backends.core.run import Run
from gamec.backends.core.settings import Settings
from gamec.backends.stages import subgames
from gamec.backends.stages.certify import deviations
from gamec.backends.stages.certify.shallow import are_reactions_sound
from gamec.backends.stages.order import Order
from gamec.backends.stages.search.scan import Scan

IN_A_ROW = "player f[i in 1..%d] { var q[i] >= 0 stage i  maximize (100 - sum(q) - %s) * q[i] }"


@pytest.mark.parametrize(
    ("seed", "firms", "has_capacities"), [(1, 5, False), (20, 5, True), (17, 8, False), (2, 12, True)]
)
def test_random_firms_agree_with_dynamic_programming(seed, firms, has_capacities):
    assert oligopoly.judge(seed, firms, has_capacities)[0] == "proved"


def test_each_of_twenty_equal_firms_makes_half_of_what_is_left():
    result = gamec.loads(IN_A_ROW % (20, 0)).solve()
    assert (result.certificate, result["q"]) == ("proved", approx(100 / 2.0 ** np.arange(1, 21), rel=1e-8))


def test_a_firm_that_pays_to_deter_refutes_the_stationary_path():
    game = oligopoly.Game(20, 5, has_capacities=True)
    result = gamec.loads(game.text).verify(point_of(game, stationary_path(game)))
    assert game.largest_gain(stationary_path(game)) > 0.3
    assert result.status == "not_equilibrium" and "in stage 1, f0 can gain" in result.message


def stationary_path(game):
    """With no bound binding, each output is a multiple of the firm's margin."""
    shares, slope = [], 1.0
    for curvature in game.curvatures[::-1]:
        shares.insert(0, 1 / (slope + 2 * curvature))
        slope /= 1 + slope * shares[0]
    price = (1 + game.costs @ shares) / (1 + sum(shares))
    return (price - game.costs) * shares


def point_of(game, outputs):
    return {f"v{k}": value for k, value in enumerate(outputs * game.units)}


def test_a_search_that_cannot_follow_every_later_mover_accepts_no_false_path():
    game = oligopoly.Game(48, 7, has_capacities=True, has_bystander=True)
    outputs = np.array([0.451143343, 0.105, 0.110982132, 0.098315325, 0.1093396, 0.049458167, 0.035240717])
    result = gamec.loads(game.text).verify(point_of(game, outputs) | {"y": 1})
    assert game.largest_gain(outputs) > 1 and result.certificate is None
    assert "too many later movers would have to be searched" in result.message


def test_two_leaders_foresee_a_row_of_followers():
    # The three followers leave an eighth of the rest of the market, so the leaders play Cournot.
    leaders = "leader l[j in 1..2] { var k[j] >= 0  maximize (100 - sum(k) - sum(q)) * k[j] }"
    result = gamec.loads(IN_A_ROW % (3, "sum(k)") + leaders).solve()
    assert (result["k"], result["q"]) == (approx([100 / 3] * 2), approx([100 / 6, 100 / 12, 100 / 24]))


def test_a_frozen_stage_is_passed_over():
    result = gamec.loads(IN_A_ROW % (4, 0)).fix({"q[2]": 20}).solve()
    assert (result.certificate, result["q"]) == ("proved", approx([40, 20, 20, 10]))


def test_a_tie_that_an_earlier_mover_feels_falls_to_it():
    result = gamec.loads("""
        player a { var x in [0, 1] stage 1  maximize z * x - x^2 }
        player b { var y in [0, 1] stage 2  maximize x * y - y^2 }
        player c { var z in [0, 1] stage 3  maximize z^2 - z }""").solve()
    assert result.variables == approx({"x": 0.5, "y": 0.25, "z": 1})


def test_a_choice_between_two_sizes_counts_the_reactions_of_all_four_followers():
    # Dynamic programming gives the pioneer 0.00886 from the small plant, and 0.00670 from the large one.
    game = oligopoly.Game(20, 5, has_capacities=True)
    small, large = (f"{size * game.units[0]:g}" for size in (0.04, 0.178))
    model = gamec.loads(game.text.replace("var v0 >= 0", f"var v0 in {{{small}, {large}}}"))
    result = model.verify(gamec.loads(game.text).fix({"v0": float(large)}).solve().variables)
    assert result.status == "not_equilibrium" and "f0 can gain" in result.message


@pytest.mark.parametrize("work", [3e6, 1e7, 3e7])
@pytest.mark.parametrize("sizes", ["{0, 1}", "[0, 1]"])
def test_a_search_that_runs_out_of_work_before_its_joint_moves_accepts_nothing(monkeypatch, sizes, work):
    # No move of big or x alone gains. With big = 0 and x = 0.8 the payoff rises from 0 to 1.
    monkeypatch.setattr(deviations, "ALLOWANCE", work)
    monkeypatch.setattr(subgames, "ALLOWANCE", work)
    monkeypatch.setattr(subgames, "_LEAST_OVERTIME", work / 10)
    model = gamec.loads(f"""
        player a {{
            var big in {sizes} stage 1  var x in [0, 1] stage 1
            maximize (1 - big) * (2 * exp(-50 * (y - 0.8)^2) - 1) - big * (x - 0.2)^2
        }}
        player b {{ var y in [0, 1] stage 2  minimize (y - x)^2 + 0.1 * (z - y)^4 }}
        player c {{ var z in [0, 1] stage 3  minimize (z - y)^2 + (z - y)^4 }}""")
    assert model.verify({"big": 1, "x": 0.2, "y": 0.2, "z": 0.2}).status == "not_equilibrium"


def test_conditions_are_not_trusted_where_some_history_makes_a_capacity_bind():
    # Dynamic programming gives the pioneer 0.00296 at 0.045, and 0.00915 at 0.0412, where the last firm is at capacity.
    model = gamec.loads("""
        let q0 = 0.035 + 0.138 * big + 0.01 * extra
        let price = 1 - q0 - q1 - q2 - q3 - q4
        player f0 { stage 1  var big in {0, 1}  var extra in [0, 1]  maximize (price - 0.13834 - 0.1 * q0) * q0 }
        player f1 { var q1 in [0, 1] stage 2  maximize (price - 0.13834 - 0.1 * q1) * q1 }
        player f2 { var q2 in [0, 1] stage 3  maximize (price - 0.13834 - 0.1 * q2) * q2 }
        player f3 { var q3 in [0, 1] stage 4  maximize (price - 0.03652) * q3 }
        player f4 { var q4 in [0, 0.151] stage 5  maximize (price - 0.15678) * q4 }""")
    problem = model.fix({"big": 0})._problem
    order, z = Order(problem), np.array([[0, 1, 0.194628082192, 0.156011399217, 0.344050259295, 0.051765129648]])
    later = subgames.Subgames(order, Run(problem, Settings()))
    with np.errstate(all="ignore"):
        later.measure_at(z[0])
        assert not are_reactions_sound(later, Scan(later, order.movers(0)[0], z, 2), 2, 1.0, [])
