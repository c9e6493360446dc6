import json

import numpy as np
import pytest
from helpers import EXPECTED, example, run_cli

import gamec
from gamec.backends.certify.semi_infinite import coarse_sample, families_of

BOTH = pytest.mark.parametrize("method", ["auto", "fejer"])
DISC = "player a { var x, y  maximize 3 * x + 4 * y  subject to disc: x * cos(t) + y * sin(t) <= 1 for t in [0, 7] }"


def system(rows, variables="var x start 5"):
    return gamec.loads(f"system {{ {variables} subject to row: {rows} }}")


def test_robust_quota_names_its_worst_index(capsys, tmp_path):
    status, out, _ = run_cli(capsys, "solve", example("robust_quota"), "--json")
    result, expected = json.loads(out), EXPECTED["robust_quota.game"]["variables"]
    assert (status, result["certificate"]) == (0, "proved")
    assert result["variables"] == pytest.approx(expected, abs=1e-8)
    assert result["worst_indices"]["smoke"]["index"]["t"] == pytest.approx(np.arctan2(expected["y"], expected["x"]))
    assert "smoke at t = 0.96186" in result["message"]
    (tmp_path / "point.json").write_text(out)
    assert run_cli(capsys, "verify", example("robust_quota"), tmp_path / "point.json")[0] == 0


@pytest.mark.parametrize("angle", [0.5, 0.96])
def test_other_points_of_the_quota_are_not_the_equilibrium(angle):
    result = gamec.load(example("robust_quota")).verify({"x": 2 * np.cos(angle), "y": 2 * np.sin(angle)})
    assert result.status == "not_equilibrium"
    assert result.violation < 1e-12 < result.gap


@BOTH
def test_a_polynomial_fit_holds_between_any_grid(method):
    result, t = gamec.load(example("polynomial_fit")).solve(method), np.linspace(0, 1, 200_001)
    assert (result.status, result.certificate) == ("feasible", "proved")
    assert np.abs(np.polyval(result["c"][::-1], t) - np.exp(t)).max() <= 0.0006 + 1e-9


def test_a_fit_just_beyond_the_best_is_infeasible():
    result = gamec.load(example("polynomial_fit"), {"tolerance": 0.00054}).solve()
    assert result.status == "infeasible"
    assert "close.upper at t =" in result.message


@BOTH
def test_the_best_line_for_the_exponential(method):
    text = "player a { var a, b, e  minimize e  subject to -e <= a + b * t - exp(t) <= e for t in [0, 1] }"
    result, slope = gamec.loads(text).solve(method), np.e - 1
    assert result.certificate == "proved"
    assert [result["b"], result["e"]] == pytest.approx([slope, (1 - slope + slope * np.log(slope)) / 2], abs=1e-8)


@BOTH
def test_a_countable_family_says_how_far_it_was_checked(method):
    result = gamec.load(example("countable_system")).solve(method)
    assert (result.status, result.certificate) == ("feasible", "numeric")
    assert np.hypot(result["x"], result["y"]) <= 1 + 1e-8
    assert result.worst_indices["tangent"]["checked_to"] == {"k": 100_000}
    assert "checked up to k = 100,000" in result.message


@pytest.mark.parametrize(
    ("rows", "limit", "certificate"),
    [
        ("x + 3 * exp(-((t - 0.37123) / 1e-7)^2) <= 4 for t in [0, 1]", 1, "proved"),
        ("x + max(0, 3 - 1e6 * abs(t - 71.3)) <= 4 for t in [0, 1000]", 1, None),
        ("x + 3 * exp(-((s - 0.7771)^2 + (t - 0.37123)^2) / 1e-10) <= 4 for s in [0, 1], t in [0, 1]", 1, "proved"),
        ("x + s * t <= 1 for s in [0, 1], t in [0, 1 - s]", 0.75, "proved"),
        ("x + t <= 1 + 2 * s for s in [0, 1], t in [s, 0.5]", 0.5, "proved"),
        (
            "x + a - b * c + d * e <= 9 for a in [0, 1], b in [-1, 2], c in [-2, 1], d in [0, 1], e in [0, 3]",
            1,
            "proved",
        ),
        ("x + sqrt(t - t^2) <= 1 for t in [0, 1]", 0.5, "proved"),
        ("(x - 1 - t) * exp(200 * t - 200) <= 0 for t in [0, 1]", 1, "proved"),
        ("x * t * exp(-t) <= 1 for t in [0, inf]", np.e, "numeric"),
        ("x * sin(t) / t <= 1 for t in [0, 3]", 1, None),
        ("x <= 1 + 1 / k for k in 1..inf", 1, "numeric"),
        ("(x - 1 - 1 / min(k, 300)) / 2^k <= 0 for k in 1..inf", 1 + 1 / 300, "numeric"),
        ("x <= 1 + (k - 4321)^2 for k in 7..inf if k != 4321", 2, "numeric"),
        ("sum(x / 2^j for j in 1..k) <= 1 for k in 1..inf", 1, "numeric"),
        ("x * sin(k * t) / k <= 1 for k in 1..inf, t in [0, 1]", 1 / np.sin(1), "numeric"),
    ],
)
def test_the_worst_index_is_found(rows, limit, certificate):
    game = system(rows)
    assert game.verify({"x": limit + 1e-4}).status == "not_equilibrium"
    result = game.solve("fejer")
    assert result.status == "feasible"
    assert result["x"] == pytest.approx(limit, abs=1e-4 if certificate is None else 1e-7)
    assert certificate in (None, result.certificate)


def test_a_narrow_stretch_where_a_row_is_undefined_is_a_fault():
    result = system("x + sqrt((t - 0.37123)^2 - 1e-12) <= 4 for t in [0, 1]").verify({"x": 0})
    assert result.status == "not_equilibrium"
    assert "row at t = 0.3712" in result.message
    assert "undefined" in result.message


def test_rounding_at_a_pole_excuses_nothing_beside_it():
    assert system("x / (t - 0.3137) <= 1e6 for t in [0, 1]").verify({"x": 1.5}).status == "not_equilibrium"


def test_a_black_box_in_a_continuum():
    text = "extern f  player a { var x in [0, 9]  maximize x  subject to f(x, t) <= 1 for t in [0, 2] }"
    result = gamec.loads(text, externs={"f": lambda x, t: x * t * (2 - t)}).solve()
    assert (result.certificate, result["x"]) == ("numeric", pytest.approx(1))


def test_a_bound_that_does_not_close_is_numeric():
    result = system("x + sin(2 * s * t) - 2 * sin(s * t) * cos(s * t) <= 1 for s in [0, 9], t in [0, 9]").verify(
        {"x": 1}
    )
    assert (result.status, result.certificate) == ("feasible", "numeric")
    assert not result.worst_indices["row"]["bounded"]


@BOTH
def test_an_identity_in_t(method):
    result = system("a + b * t == 2 * (1 + t) - 3 for t in [0, 1]", "var a, b").solve(method)
    assert result.status == "feasible"
    assert result.variables == pytest.approx({"a": -1, "b": 2})


@BOTH
def test_a_linear_payoff_on_a_private_continuum(method):
    result = gamec.loads(DISC).solve(method)
    assert result.certificate == "proved"
    assert result.variables == pytest.approx({"x": 0.6, "y": 0.8}, abs=1e-6)


@pytest.mark.parametrize(("point", "gain"), [({"x": 0, "y": 0}, 5), ({"x": 1, "y": 0}, 2)])
def test_a_gain_is_that_of_the_true_set_and_not_of_a_sample(point, gain):
    result = gamec.loads(DISC).verify(point)
    assert result.status == "not_equilibrium"
    assert result.gains["a"] == pytest.approx(gain, abs=1e-6)


@BOTH
def test_a_private_continuum_that_holds_a_rival(method):
    # The worst t is x / 4, so x + x^2 / 16 = 2.
    text = """player p[i in 1..2] {
        var x[i] in [0, 10]
        maximize 8 * x[i] - x[i]^2
        subject to x[i] + t * x[3 - i] / 2 <= 2 + t^2 for t in [0, 1]
    }"""
    assert gamec.loads(text).solve(method)["x"] == pytest.approx([np.sqrt(96) - 8] * 2, abs=1e-6)


@BOTH
def test_a_shared_continuum_in_two_dimensions_with_weights(method):
    text = """
    player p[i in 1..3] { var x[i] >= 0  weight i  maximize x[i] }
    shared x[1] * cos(s) * cos(t) + x[2] * sin(s) * cos(t) + x[3] * sin(t) <= 1
        for s in [0, pi / 2], t in [0, pi / 2]"""
    # Cuts fix a point of a sphere only to the square root of their accuracy; Newton's method has no such floor.
    accuracy = 1e-10 if method == "auto" else 1e-5
    assert gamec.loads(text).solve(method)["x"] == pytest.approx(np.arange(1, 4) / np.sqrt(14), abs=accuracy)


@BOTH
def test_a_narrow_row_is_all_that_bounds_a_player(method):
    text = "player a { var x  maximize x  subject to x * exp(-((t - 0.3137) / 1e-5)^2) <= 1 for t in [0, 1] }"
    result = gamec.loads(text).solve(method)
    assert (result.status, result["x"]) == ("equilibrium", pytest.approx(1))


def test_a_direction_that_no_index_stops_is_unbounded():
    text = "player a { var x, y  maximize x + y  subject to x * t <= 1 for t in [0, 1] }"
    assert gamec.loads(text).solve().status == "unbounded"


def test_new_params_move_the_interval():
    game = gamec.loads("param T = 1  player a { var x  maximize x  subject to x * t <= 1 for t in [0, T] }")
    assert [game.solve()["x"], game.with_params(T=4).solve()["x"]] == pytest.approx([1, 0.25])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("x <= t for t in [1, 0]", "is empty"),
        ("x <= 1 / (k - 5) for k in 1..inf", "no value"),
        ("x <= k for k in 0.5..inf", "whole number"),
    ],
)
def test_bad_families_are_errors(rows, message):
    with pytest.raises(gamec.GameError, match=message):
        system(rows).solve()


def test_a_coarse_sample_of_a_countable_family_has_as_many_members_as_asked():
    game = gamec.loads("player p { var x maximize x subject to x <= 1 + 1 / k for k in 1..inf }")
    assert len(coarse_sample(*families_of(game._problem), 27)) == 27
