"""Models on which a certificate with one scale for each player, or with a search alone, goes wrong."""

import sys
from pathlib import Path

import pytest
from cases import cases_in, check_case
from helpers import ROOT

import gamec


@pytest.mark.parametrize(("path", "expected"), cases_in(Path(__file__).with_name("trust")))
def test_case(path, expected):
    check_case(path, expected)


FAMILIES = ["entry", "plants", "advertising", "free_entry", "contest", "logit", "ces", "exchange"]
HARD_GAMES = {
    "the start is infeasible": ("advertising", 17),
    "the best move is barely infeasible": ("advertising", 18),
    "one market opens only as another closes": ("advertising", 26),
    "a concave cost repels the search for multipliers": ("plants", 59),
    "best responses cycle": ("contest", 22),
    "CES utilities in odd units": ("exchange", 7),
}


@pytest.mark.parametrize(("family", "seed"), [*((name, 0) for name in FAMILIES), *HARD_GAMES.values()])
def test_a_slice_of_the_benchmark(family, seed, monkeypatch):
    monkeypatch.setattr(sys, "path", [str(ROOT / "benchmarks"), *sys.path])
    from trust.trial import trial

    assert not trial(family, seed, time_limit=120).problems


def test_a_small_variable_is_not_hidden_by_a_large_one_that_a_row_ties_it_to():
    game = gamec.loads("""player firm { var q in [0, 2e9]  var r in [0, 20]  subject to q + r <= 3e9
        maximize q * (200 - 1e-7 * q) + r * (20 - r) - 99 * tanh(r) }""")
    assert "can gain 1" in game.verify({"q": 1e9, "r": 0}).message
    assert game.solve()["r"] == pytest.approx(10, rel=1e-6)


def test_a_steep_variable_is_not_negligible_for_being_small():
    game = gamec.load(Path(__file__).with_name("trust") / "penalty.game")
    assert game.verify({"q": 5, "s": 1e-9}).gains["firm"] == pytest.approx(1)
    assert game.verify({"q": 5, "s": 1e-9}).status == "not_equilibrium"
    assert game.verify({"q": 5, "s": 1e-20}).status == "equilibrium"


def test_a_huge_bound_lends_no_tolerance():
    game = gamec.loads("player f { var q in [0, 1e12]  maximize (p - 20) * q }  clear p: q >= 110 - p")
    assert game.verify({"q": 100, "p": 10}).status == "not_equilibrium"
    game = gamec.loads("player f { var r in [0, 1e12]  maximize 5 * exp(-10 * (r - 3)^2) - r }")
    assert game.verify({"r": 0}).status == game.verify({"r": 1e-3}).status == "not_equilibrium"


@pytest.mark.parametrize(("point", "status"), [([15, 15], "equilibrium"), ([20, 10], "not_equilibrium")])
def test_a_shared_row_limits_black_boxes_and_needs_common_multipliers(point, status):
    from math import tanh

    text = "player firm[i in 1..2] {{ var q[i] in [0, 100]  maximize {} }}  shared cap: sum(q) <= 30"
    formulas = gamec.loads(text.format("q[i] * (100 - sum(q)) - 400 * tanh(q[i])"))
    externs = {"f": lambda own, total: own * (100 - total) - 400 * tanh(own)}
    black_box = gamec.loads("extern f " + text.format("f(q[i], sum(q))"), externs=externs)
    assert [game.verify({"q": point}).status for game in (formulas, black_box)] == [status] * 2


def test_a_proof_by_scip_says_what_it_rests_on():
    result = gamec.load(Path(__file__).with_name("trust") / "plants.game").solve()
    assert result.certificate == "proved" and "SCIP" in str(result)


def test_the_terminal_says_that_numeric_is_not_proved():
    result = gamec.loads("player a { var x[1..6] in [0, 4]  maximize atan(sum(x) - 3) - sum(x^1.5) / 40 }").solve()
    assert "Equilibrium (numeric, not proved)" in str(result) and result.message.startswith("Not proved")


def test_concave_models_never_load_the_global_solver():
    import subprocess

    code = "import sys, gamec; gamec.load('examples/market.game').solve(); sys.exit('pyscipopt' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=False).returncode == 0


def test_a_row_whose_entries_differ_by_many_orders_is_not_called_infeasible():
    game = gamec.loads("""player firm { var a in [0, 3e-4]  var b in [0, 2e9]
        minimize sqrt(1e4 * a + 1) + sqrt(b / 1e9 + 1)  subject to 1e13 * a + b >= 4e9 }""")
    result = game.solve(max_iter=300)  # short moves along the row would take thousands
    assert result.variables == pytest.approx({"a": 3e-4, "b": 1e9}, rel=1e-6)


@pytest.mark.parametrize(
    ("text", "point"),
    [
        ("player f[i in 1..2] { var x[i] >= 0  maximize 1e7 * x[i]^2.36 / sum(x^2.36) - 1e-4 * x[i] }", [0, 5.7e10]),
        ("player f { var x in [0, 1e13]  maximize 5 * tanh(x) - 1e-3 * x }", 1000),
        ("player f { var x >= 0  maximize (x - 2.2e8) / (1 + exp(1.14e-7 * x - 26)) }", 2),
        ("player f { var x >= 0  maximize 5 * exp(-10 * (x - 3)^2) - x }", 0),
        ("player f { var x[1..5] >= 0  maximize 5 * exp(-10 * (x[1] - 3)^2) - sum(x)^1.1 - x[1] / 9 }", [0] * 5),
    ],
)
def test_a_value_is_not_negligible_where_the_payoff_has_only_levelled_off(text, point):
    assert gamec.loads(text).verify({"x": point}).status == "not_equilibrium"
