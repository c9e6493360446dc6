"""Chernov's methods with shared rows, with payoffs that are not strictly concave, and as printed."""

import time

import pytest
from helpers import example

import gamec

SCANS = ("scan", "quasi-steepest", "penalty-scan")
PENNIES = """
player a { var x in [-1, 1] start 1  maximize 1e4 * (x - 0.3) * (y + 0.2) }
player b { var y in [-1, 1] start 1  minimize (x - 0.3) * (y + 0.2) }"""


@pytest.mark.parametrize("method", SCANS)
def test_shared_rows_from_values_alone(method):
    # 2 (x - 1) + p = 0 and 3 * 2 (y - 2) + p = 0 on x + y = 2 give p = 3 / 2.
    text = """extern f
    player a { var x in [0, 9]  minimize f(x, 1) }
    player b { var y in [0, 9]  weight 3  minimize f(y, 2)  subject to y <= 1.9 }
    shared quota: x + y <= 2"""
    result = gamec.loads(text, externs={"f": lambda x, a: (x - a) ** 2}).solve(method)
    assert result.certificate
    assert [result["x"], result["y"], result.multipliers["quota"]] == pytest.approx([0.25, 1.75, 1.5], abs=1e-3)


@pytest.mark.parametrize("method", SCANS)
def test_linear_payoffs_are_regularised(method):
    result = gamec.loads(PENNIES).solve(method)
    assert result.certificate and "regularised" in result.message
    assert result.variables == pytest.approx({"x": 0.3, "y": -0.2}, abs=1e-7)


def test_without_regularisation_jumping_responses_stall_the_scan():
    result = gamec.loads(PENNIES).solve("scan", options={"regularise": False, "starts": 0})
    assert not result.certificate and "regularised" not in result.message


@pytest.mark.parametrize(
    ("test", "steps", "point"), [(1, 1, [0.3, 0.5, 0.7]), (2, 2, [0.8, 1, 0]), (4, 5, [5.0637, 10, -10])]
)
def test_algorithm_one_as_printed_repeats_table_one(test, steps, point):
    result = gamec.load(example(f"chernov_test{test}")).solve("scan", options={"printed": True}, atol=1e-7)
    assert result.certificate and result.iterations == steps
    assert list(result.variables.values()) == pytest.approx(point, abs=1e-4)


@pytest.mark.parametrize("method", SCANS[1:])
def test_the_others_as_printed(method):
    result = gamec.load(example("chernov_test2")).solve(method, options={"printed": True}, atol=1e-7)
    assert result.iterations == 2
    assert list(result.variables.values()) == pytest.approx([0.8, 1, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("name", "options", "message"), [("harker", {}, "no other constraint"), ("duopoly", {"total": True}, "no effect")]
)
def test_what_the_printed_algorithms_refuse(name, options, message):
    with pytest.raises(gamec.GameError, match=message):
        gamec.load(example(name)).solve("scan", options={"printed": True, **options})


def test_the_time_limit_reaches_into_a_projection():
    text = """player p[i in 1..2] {
        var x[i, 1..100] in [0, 9]  maximize sum(sqrt(1 + x[i, k]) - x[i, k] * x[3 - i, k] / k for k in 1..100)
        subject to x[i, k]^2 + x[i, k + 1]^2 + x[3 - i, k] <= 1 for k in 1..99
    }"""
    game, began = gamec.loads(text), time.process_time()
    assert "time limit" in game.solve("penalty-scan", time_limit=0.3).message
    assert time.process_time() - began < 5
