import json

import numpy as np
import pytest
from helpers import EXAMPLES, example, run_cli

import gamec

ISOLATED = (
    *("advertising", "braess", "duopoly", "electricity_3node", "emissions", "exploration", "fishery", "fixed_point"),
    *("fk_a01", "fk_a03", "fk_a10a", "fk_a13", "fk_a15", "fk_a16", "hotelling", "market"),
    *("murphy_cournot", "price_takers", "quadratic_game", "rosen_weights", "water_filling"),
)


def solved(text, **params):
    result = gamec.loads(text, params).solve(sensitivity=True)
    return result.sensitivity, " ".join(result.warnings)


def test_market_from_the_command_line(capsys):
    status, out, err = run_cli(capsys, "solve", example("market"), "--sensitivity", "--json")
    found = json.loads(out)["sensitivity"]
    assert (status, err, list(found)[:3], len(found)) == (0, "", ["a", "b", "cost[1]"], 8)
    assert found["a"] == pytest.approx({"q[1]": 0, "q[2]": 1 / 6, "q[3]": 1 / 6}, abs=1e-12)
    # q[2] = (a - 20 b - 10) / (3 b) and q[3] = (a - 20 b - 40) / (3 b)
    assert found["b"] == pytest.approx({"q[1]": 0, "q[2]": -190 / 12, "q[3]": -160 / 12}, abs=1e-10)


def assert_agrees_with_differences(game):
    result, model = game.solve(), game._problem.model
    tables = [table for name, table in model.params.items() if name not in model.structural and not table.is_text]
    for table in tables:
        values = game._problem.binding.data.values(table)
        label, step = table.names()[-1], np.zeros(len(values))
        step[-1] = 1e-5 * max(abs(values[-1]), 1e-2)
        shape = -1 if table.layout.keys else table.layout.shape
        games = (game.with_params(**{table.name: (values + change).reshape(shape)}) for change in (step, -step))
        nearby = [game.solve(start=result) for game in games]
        for kind in ("variables", "payoffs", "values"):
            up, down = (np.array(list(getattr(other, kind).values())) for other in nearby)
            expected, found = (up - down) / (2 * step[-1]), game.sensitivity(result, label, of=kind)[label]
            slack = 1e-5 * np.abs(expected).max(initial=1)
            assert list(found.values()) == pytest.approx(expected, rel=1e-4, abs=slack), (label, kind)
    assert tables


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ISOLATED)
def test_examples_agree_with_finite_differences(name):
    assert_agrees_with_differences(gamec.load(example(name)))


def test_a_large_game_with_a_shared_sum_agrees_too():
    game = gamec.load(EXAMPLES / "large" / "oligopoly.game", {"n": 400})
    assert game._problem.program.conditions.jacobian.auxiliaries
    assert_agrees_with_differences(game)


def test_indexed_params_and_bounds():
    game = gamec.load(example("market"))
    found = game.sensitivity(game.solve(), "cost", "capacity[1]")
    assert list(found) == ["cost[1]", "cost[2]", "cost[3]", "capacity[1]"]
    assert list(found["cost[2]"].values()) == pytest.approx([0, -1 / 3, 1 / 6])
    assert list(found["capacity[1]"].values()) == pytest.approx([1, -1 / 3, -1 / 3])


def test_a_rough_answer_of_a_slow_method_gives_exact_derivatives():
    result = gamec.load(example("hotelling")).solve("extragradient", sensitivity=True)
    exact = gamec.load(example("hotelling")).solve(sensitivity=True)
    assert all(
        result.sensitivity[name] == pytest.approx(slopes, abs=1e-9) for name, slopes in exact.sensitivity.items()
    )


def test_derived_params_follow_their_sources():
    found, _ = solved(
        "param a = 2 param b = a^3 param n = 1 player p[i in 1..n] { var x[i]  minimize (x[i] - a * b)^2 }"
    )
    assert found == {"a": {"x[1]": pytest.approx(32)}, "b": {"x[1]": pytest.approx(2)}}


@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_the_size_of_a_param_does_not_matter(size):
    found, _ = solved(f"param a player p {{ var x  minimize (x - log(a / {size}))^2 }}", a=3 * size)
    assert found["a"]["x"] == pytest.approx(1 / (3 * size), rel=1e-8)


def test_a_tiny_param_among_large_numbers():
    found, _ = solved("param eps = 1e-15 player p { var x  minimize (x - sqrt(100 + eps))^2 }")
    assert found["eps"]["x"] == pytest.approx(0.05, rel=1e-8)


def test_at_a_degenerate_point_the_derivative_is_for_an_increase(capsys):
    """At a = 140 the first firm just reaches its capacity. Below, each quantity rises by 1/8."""
    _, out, err = run_cli(capsys, "solve", example("market"), "--set", "a=140", "--sensitivity", "--json")
    found = json.loads(out)["sensitivity"]
    assert list(found["a"].values()) == pytest.approx([0, 1 / 6, 1 / 6])
    assert list(found["b"].values()) == pytest.approx([-10, -7.5, -5])  # a steeper demand frees the firm
    assert "degenerate" in err and "one-sided" in err and "q[1]" in err


@pytest.mark.parametrize(
    ("model", "slope"),
    [
        ("var x in [0, 1]  maximize x  subject to x <= a", 0),  # two limits meet, so the multiplier is not unique
        ("var x in [1, 5]  minimize x  subject to x >= a", 1),
        ("var x  maximize x  subject to x <= a  subject to x <= 2 - a", -1),
        ("var x  minimize (x - max(a, 1))^2", 1),  # the kink is among the params
        ("var x  minimize x^2 / 2 - a * x + abs(x)", 1),
        ("var x in [0, a - 1]  maximize x", 1),  # no smaller a is valid
    ],
)
def test_one_sided_derivatives(model, slope):
    found, said = solved(f"param a = 1 player p {{ {model} }}")
    assert found["a"]["x"] == pytest.approx(slope, abs=1e-6) and "one-sided" in said


def test_what_is_not_determined_has_no_derivative():
    found, said = solved("param a = 3 player p { var x, y, z  minimize (x + y - a)^2 + (z - 2 * a)^2 }")
    assert found["a"] == {"x": None, "y": None, "z": pytest.approx(2)} and "not isolated" in said


def test_an_infinite_slope_is_undefined():
    found, said = solved("param a = 0 player p { var x  minimize (x - sqrt(a))^2 }")
    assert found["a"]["x"] is None and "undefined" in said


def test_a_system_of_equations():
    found, _ = solved("param a = 8 system { var x in [0, 9]  subject to x^3 == a }")
    assert found["a"]["x"] == pytest.approx(1 / 12)


def test_a_leader_foresees_the_change():
    found, said = solved(
        "param a = 12 leader l { var x >= 0  maximize (a - x - y) * x }"
        "player f { var y >= 0  maximize (a - x - y) * y }"
    )
    assert found["a"] == pytest.approx({"x": 1 / 2, "y": 1 / 4}, rel=1e-4) and "nearby equilibria" in said


def test_a_continuum_of_constraints():
    disc = "x * cos(t) + y * sin(t) <= r for t in [0, 7]"
    text = f"param r = 2 player p {{ var x, y  maximize 3 * x + 4 * y  subject to {disc} }}"
    assert solved(text)[0]["r"] == pytest.approx({"x": 0.6, "y": 0.8}, rel=1e-3)


def test_no_equilibrium_no_derivatives():
    found, said = solved("param a = 2 player p { var x in [0, 1]  maximize x  subject to x >= a }")
    assert found == {} and "no equilibrium" in said


def test_python_warns_and_refuses():
    game = gamec.load(example("market"), {"a": 140})
    with pytest.warns(UserWarning, match="one-sided"):
        game.sensitivity(game.solve(), "a")
    with pytest.raises(gamec.GameError, match="did you mean 'cost'"):
        game.sensitivity(game.solve(), "cots")
    with pytest.raises(gamec.GameError, match="not an equilibrium of this game"):
        game.with_params(a=200).sensitivity(game.solve(), "a")
    sized = gamec.loads("param n = 2 player p[i in 1..n] { var x[i]  minimize x[i]^2 }")
    with pytest.raises(gamec.GameError, match="decides a set"):
        sized.sensitivity(sized.solve(), "n")


def test_payoffs_and_lets_by_a_named_entry(capsys):
    """Firm 1 stays at its capacity of 20, the price is (a - 40 + cost[2] + cost[3]) / 3, and q = (20, 25, 20)."""
    status, out, _ = run_cli(capsys, "solve", example("market"), "--by", "cost[2]", "--json")
    found = json.loads(out)
    assert (status, list(found["sensitivity"])) == (0, ["cost[2]"])
    assert found["value_sensitivity"]["cost[2]"]["price"] == pytest.approx(1 / 3)
    assert list(found["payoff_sensitivity"]["cost[2]"].values()) == pytest.approx([20 / 3, -100 / 3, 40 / 3])
    status, out, err = run_cli(capsys, "solve", example("market"), "--by", "cots")
    assert (status, out) == (2, "") and "did you mean 'cost'" in err


def test_a_let_that_reads_a_multiplier_follows_it():
    text = "param b = 1  let price = dual(cap)  let fixed_sum = x + (1 - x)  player p { var x  maximize 6 * x - x^2 }"
    found = gamec.loads(f"{text} shared cap: x <= b").solve(sensitivity="b")
    assert found.value_sensitivity["b"] == {"price": pytest.approx(-2), "fixed_sum": 0}
    assert found.payoff_sensitivity["b"]["p"] == pytest.approx(4)


def test_a_leaders_payoff():
    text = "param a = 12 leader l { var x >= 0  maximize (a - x - y) * x }"
    found = gamec.loads(text + "player f { var y >= 0  maximize (a - x - y) * y }").solve(sensitivity=True)
    assert found.payoff_sensitivity["a"] == pytest.approx({"l": 12 / 4, "f": 12 / 8}, rel=1e-3)


def test_a_large_param_waits_to_be_named():
    text = "param c[i in 1..300] = i  param d = [1, 2] "
    text += "player p[i in 1..300] { var x[i]  minimize (x[i] - c[i] * d[2])^2 }"
    found, said = solved(text)
    assert list(found) == ["d[1]", "d[2]"] and "--by 'c[1]'" in said
    assert gamec.loads(text).solve(sensitivity=["c[7]"]).sensitivity["c[7]"]["x[7]"] == pytest.approx(2)
