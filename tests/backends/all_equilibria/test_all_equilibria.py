import csv
import itertools
import json

import numpy as np
import pytest
from finite_support import bimatrix_equilibria, mixtures, regret, write_nfg
from helpers import example, run_cli
from pytest import approx

import gamec
from gamec._analyses.equilibria import solve_all
from gamec.backends.all_equilibria import listing

COORDINATION = """
    player row { var x[1..2] in simplex maximize x @ [[2, 0], [0, 1]] @ y }
    player column { var y[1..2] in simplex maximize x @ [[1, 0], [0, 2]] @ y }
"""


def pair(first, second, bounds=""):
    return gamec.loads(f"player a {{ var x {bounds} {first} }} player b {{ var y {bounds} {second} }}")


def points(found):
    return np.array([list(result.variables.values()) for result in found])


def assert_same_points(found, expected, tolerance=1e-8):
    assert len(found) == len(expected)
    for point in expected:
        assert np.abs(points(found) - point).max(axis=1).min() <= tolerance


def test_a_coordination_game_has_three_equilibria(capsys, tmp_path):
    (tmp_path / "game.game").write_text(COORDINATION)
    status, out, _ = run_cli(capsys, "solve", tmp_path / "game.game", "--all", "--json", "-o", tmp_path / "all.csv")
    found = json.loads(out)
    assert (status, found["complete"], found["continua"]) == (0, True, [])
    assert [result["variables"]["x[1]"] for result in found["equilibria"]] == approx([0, 2 / 3, 1])
    assert {result["certificate"] for result in found["equilibria"]} == {"proved"}
    rows = list(csv.reader((tmp_path / "all.csv").read_text().splitlines()))
    assert [(row[0], float(row[3])) for row in rows if row[2] == "y[1]"] == [("1", 0), ("2", approx(1 / 3)), ("3", 1)]
    assert "Found 3 equilibria" in run_cli(capsys, "solve", tmp_path / "game.game", "--all")[1]


def box_solutions(matrix, constant, lower, upper):
    """Brute force for matrix @ z + constant complementary to a box: every entry on either bound, or between."""
    found = []
    for pattern in map(np.array, itertools.product((-1, 0, 1), repeat=len(constant))):
        z, free = np.choose(pattern + 1, [lower, 0.0 * lower, upper]), pattern == 0
        if np.isfinite(z).all() and abs(np.linalg.det(matrix[np.ix_(free, free)])) > 1e-9:
            z[free] = np.linalg.solve(matrix[np.ix_(free, free)], -(matrix @ z + constant)[free])
            if np.abs(z - np.clip(z - matrix @ z - constant, lower, upper)).max() < 1e-9:
                found.append(z)
    return np.unique(np.round(found, 10), axis=0)


def test_the_quadratic_game_agrees_with_brute_force():
    matrix = np.array([[2, 1, 6, -2, 1], [1, 3, 1, 5, 1], [4, 3, 1, 0, 0], [-7, 2, 0, 2, 0], [-1, -1, 0, 0, 0]])
    lower, upper = np.array([-10.0] * 4 + [0]), np.array([10.0] * 4 + [np.inf])
    found = gamec.load(example("quadratic_game")).solve_all()
    assert found.complete
    assert_same_points(found, box_solutions(matrix, np.array([-3, 4, 2, -5, 8]), lower, upper)[:, :4])


@pytest.mark.parametrize("seed", range(8))
def test_random_quadratic_games_agree_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    rivals, constant = 2 * rng.normal(size=(5, 5)) * (1 - np.eye(5)), rng.normal(size=5)
    text = "param C param d player p[i in 1..5] { var x[i] in [-1, 2] minimize x[i] * (x[i] / 2 + C[i, :] @ x + d[i]) }"
    found = gamec.loads(text, {"C": rivals, "d": constant}).solve_all()
    assert found.complete
    assert_same_points(found, box_solutions(rivals + np.eye(5), constant, np.full(5, -1.0), np.full(5, 2.0)))


@pytest.mark.parametrize("seed", range(6))
def test_bimatrix_games_agree_with_support_enumeration(seed, tmp_path):
    tables = np.random.default_rng(seed).normal(size=(2, 4, 5)) + 2 * np.eye(4, 5)
    found = gamec.load(write_nfg(tmp_path, tables)).solve_all()
    assert found.complete
    assert_same_points(found, bimatrix_equilibria(*tables))


@pytest.mark.parametrize("seed", range(12))
def test_with_ties_a_complete_list_has_every_equilibrium_on_a_grid(seed, tmp_path):
    tables = np.random.default_rng(seed).integers(0, 3, size=(2, 2, 3))
    found = gamec.load(write_nfg(tmp_path, tables)).solve_all()
    rows = [np.array([k, 12 - k]) / 12 for k in range(13)]
    columns = [np.array([j, k, 12 - j - k]) / 12 for j in range(13) for k in range(13 - j)]
    on_grid = [np.concatenate(m) for m in itertools.product(rows, columns) if regret(tables, m) < 1e-12]
    assert all(regret(tables, mixtures(result, tables)) < 1e-12 for result in found)
    assert found.complete != bool(found.continua)
    assert found.continua or all(np.abs(points(found) - point).max(axis=1).min() < 1e-12 for point in on_grid)


def test_three_players_with_nine_equilibria(tmp_path):
    # McKelvey and McLennan's game has the most that a generic 2 by 2 by 2 game can have.
    tables = np.zeros((3, 2, 2, 2))
    tables[:, 0, 0, 0], tables[:, 1, 1, 0], tables[:, 1, 0, 1], tables[:, 0, 1, 1] = (
        [9, 8, 12],
        [9, 8, 2],
        *[[3, 4, 6]] * 2,
    )
    found = gamec.load(write_nfg(tmp_path, tables)).solve_all(max_solutions=9)
    assert (len(np.unique(points(found).round(4), axis=0)), found.complete) == (9, False)
    assert all(regret(tables, mixtures(result, tables)) < 1e-9 for result in found)


def test_both_solutions_of_kojima_and_shindo():
    found = gamec.load(example("kojima_shindo")).solve_all()
    assert_same_points(found, [[1, 0, 3, 0], [6**0.5 / 2, 0, 0, 0.5]])
    assert not found.complete and not found.continua


def test_many_equilibria_of_chernovs_fourth_test():
    found, grid = gamec.load(example("chernov_test4")).solve_all(max_solutions=12), np.linspace(-10, 10, 20_001)
    payoffs = [
        lambda a, b, c: -((a - 10 * np.sin(b * c)) ** 2) + (b + c) * a,
        lambda a, b, c: -((b - 5 * np.cos(a) * np.sin(c)) ** 2) - a * b * c,
        lambda a, b, c: -((c + 25 * np.arctan(a + b)) ** 2) + np.sin(a * b) * c,
    ]
    assert (len(np.unique(points(found).round(4), axis=0)), len(found), found.complete) == (12, 12, False)
    for x, (k, payoff) in itertools.product(points(found), enumerate(payoffs)):
        assert payoff(*x[:k], grid, *x[k + 1 :]).max() <= payoff(*x) + 1e-9


def test_many_saddles_is_one_continuum(capsys):
    status, out, _ = run_cli(capsys, "solve", example("many_saddles"), "--all", "--json")
    found = json.loads(out)
    assert (status, found["complete"], found["continua"]) == (0, False, [{"points": [0, 1, 2], "dimension": 1}])
    assert [(r["variables"]["x"], r["variables"]["y"]) for r in found["equilibria"]] == [(0, 2.5), (2.5, 1.25), (5, 0)]
    assert "continuum" in found["message"]


def test_harkers_generalized_equilibria_are_a_point_and_a_segment():
    limit = "subject to x + y <= 15"
    game = pair(
        f"minimize x^2 + 8/3 * x * y - 34 * x {limit}", f"minimize y^2 + 5/4 * x * y - 24.25 * y {limit}", "in [0, 10]"
    )
    found = game.solve_all()
    assert_same_points(found, [[5, 9], [9, 6], [9.5, 5.5], [10, 5]])
    assert found.continua == [{"points": [1, 2, 3], "dimension": 1}]


@pytest.mark.parametrize(
    ("first", "second", "bounds"),
    [
        ("minimize (x - y)^2", "minimize (y - x)^2", ""),
        ("minimize (0.1 * x + 0.7 * y - 0.3)^2", "minimize (0.3 * x + 2.1 * y - 0.9)^2", "in [0, 5]"),
        ("minimize (x + sqrt(2) * y - 1)^2", "minimize (sqrt(2) * x + 2 * y - sqrt(2))^2", "in [0, 5]"),
        ("maximize 2 * min(x, y) - x", "maximize 2 * min(x, y) - y", "in [0, 3]"),
        ("maximize log(1 + x) subject to x^2 + y^2 <= 25", "maximize y subject to x^2 + y^2 <= 25", "in [0, 10]"),
    ],
)
def test_a_continuum_is_reported_once_and_is_never_complete(first, second, bounds):
    found = pair(first, second, bounds).solve_all()
    assert not found.complete
    assert [continuum["points"] for continuum in found.continua] == [list(range(len(found)))]
    assert 2 <= len(found) <= 4


@pytest.mark.parametrize(
    ("first", "second", "bounds", "expected"),
    [
        ("minimize (x - y - 1)^2", "minimize (y - x)^2", "", []),
        ("minimize (x - 0.999999999 * y - 1)^2", "minimize (y - x)^2", "", [[1e9, 1e9]]),
        ("maximize 1e-12*x*(3*y - 1)", "maximize 1e9*y*(2*x - 1) + 1e15", "in [0, 1]", [[0, 0], [0.5, 1 / 3], [1, 1]]),
        ("maximize x^2 + 0.1 * x * y", "minimize (y - x)^2", "in [-1, 1]", [[-1, -1], [1, 1]]),
        ("maximize x subject to x <= 1 subject to 2 * x <= 2", "minimize (y - x)^2", "in [0, 1]", [[1, 1]]),
        ("minimize x^2 + exp(x) - x", "minimize y^2", "in [-1, 1]", [[0, 0]]),
    ],
    ids=["none", "nearly singular", "scaled", "not concave", "redundant rows", "proved unique"],
)  # fmt: skip
def test_complete_lists(first, second, bounds, expected):
    found = pair(first, second, bounds).solve_all()
    assert found.complete
    assert_same_points(found, expected)


def test_a_search_is_never_complete():
    found = pair("minimize (x - y^3)^2", "minimize (y - x)^2", "in [-2, 2]").solve_all()
    assert_same_points(found, [[k, k] for k in range(-2, 3)])
    assert not found.complete


def test_a_flat_equilibrium_is_listed_once():
    game = pair("minimize (x - y / 2)^4", "minimize y^4", "in [-1, 2]")
    found = list(map(gamec.Result, solve_all(game._compiled, game._compiled.settings(max_iter=10), None).results))
    assert_same_points(found, [[0, 0]], tolerance=1e-2)


def test_an_enumeration_that_runs_out_is_not_complete(monkeypatch):
    monkeypatch.setattr(listing, "_ALLOWANCE", 100)
    found = gamec.loads(COORDINATION).solve_all()
    assert (len(found), found.complete) == (3, False)


@pytest.mark.parametrize(("limit", "count", "complete"), [(1, 1, False), (2, 2, False), (3, 3, True), (9, 3, True)])
def test_max_solutions(limit, count, complete):
    found = gamec.loads(COORDINATION).solve_all(max_solutions=limit)
    assert (len(found), found.complete) == (count, complete)


def test_max_solutions_counts_the_points_of_a_continuum():
    found = gamec.load(example("many_saddles")).solve_all(max_solutions=2)
    assert (len(found), len(found.continua)) == (2, 1)


def test_the_time_limit(capsys):
    status, out, _ = run_cli(capsys, "solve", example("quadratic_game"), "--all", "--json", "--time-limit", 0)
    found = json.loads(out)
    assert (status, found["equilibria"], found["complete"]) == (1, [], False)
    assert "time limit" in found["message"]


def test_with_a_leader_the_list_is_its_optimum():
    found = gamec.load(example("stackelberg")).solve_all()
    assert_same_points(found, [[6, 2, 2]])
    assert not found.complete


@pytest.mark.parametrize("flags", [["--max-solutions", 0], ["--method", "newton"], ["--jobs", 2]])
def test_flags_that_do_not_fit_are_refused(capsys, flags):
    status, out, err = run_cli(capsys, "solve", example("market"), "--all", *flags)
    assert (status, out) == (2, "")
    assert flags[0].strip("-").split("-")[0] in err


def test_a_dense_game_with_ten_strategies_each_is_within_the_allowance(tmp_path):
    tables = np.random.default_rng(0).normal(size=(2, 10, 10)).round(3)
    found = gamec.load(write_nfg(tmp_path, tables)).solve_all()
    assert found.complete and len(found) % 2 == 1  # as Lemke and Howson showed of games without ties
    assert all(regret(tables, mixtures(result, tables)) < 1e-12 for result in found)


@pytest.mark.parametrize("unit", [1e-7, 1e8])
def test_the_search_finds_the_same_equilibria_in_any_unit(unit):
    game = gamec.loads(f"""let y = x / {unit}
        player p[i in 1..2] {{ var x[i] >= 0
            maximize y[i] * (0.05 + 2.4 * y[3 - i]^2 / (1 + y[3 - i]^2)) - y[i]^2 / 2 }}""")
    roots = np.sort(np.roots([1, -2.45, 1, -0.05]))  # of y = 0.05 + 2.4 y^2 / (1 + y^2)
    assert [result["x"][0] / unit for result in game.solve_all()] == pytest.approx(roots)
