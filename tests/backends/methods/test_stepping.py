"""The extragradient, extraproximal, d.c., relaxation and Rosen methods as users meet them."""

import importlib.util
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import EXPECTED, ROOT, example, run_cli
from numpy.testing import assert_allclose

import gamec
from gamec.backends.methods.registry import assess

METHODS = ["extragradient", "extraproximal", "dc", "relaxation", "rosen"]
SADDLES = ["saddle_game", "market", "concave_convex", "fk_a11"]
SMOOTH = ["duopoly", "skew_game", "fixed_point", "inverse_weights", "matrix_game", "fk_a13", "saddle_game"]
RUNS = [
    *(("extragradient", name, {}) for name in SMOOTH),
    ("extragradient", "fk_a13", {"process": "primal-dual"}),
    ("extragradient", "fixed_point", {"process": "projected"}),
    *(("extraproximal", name, {"variant": v}) for name in SADDLES for v in ("symmetric", "primal", "dual")),
    *(("extraproximal", "fk_a11", {"integrator": name}) for name in ("rk23", "rk45", "lsoda", "bdf")),
    *(("extraproximal", name, {"variant": "dual"}) for name in ("skew_game", "matrix_game", "fixed_point")),
    *(("dc", name, {}) for name in ("market", "duopoly", "fk_a13", "rosen_weights")),
    *(("relaxation", name, {"line_search": s}) for name in ("market", "fk_a13") for s in ("backtracking", "exact")),
    ("relaxation", "advertising", {}),
    *(("rosen", name, {}) for name in ("market", "duopoly", "fk_a13")),
]


def solved(game, method, start=None, **options):
    result = (gamec.loads(game) if isinstance(game, str) else game).solve(method, start=start, options=options)
    assert result.status == "equilibrium", result.message
    return list(result.variables.values())


@pytest.mark.parametrize(("method", "name", "options"), RUNS, ids=str)
def test_examples_are_solved_to_six_digits(method, name, options):
    result = gamec.load(example(name)).solve(method, options=options)
    assert (result.status, result.method) == ("equilibrium", method)
    for variable, value in EXPECTED[f"{name}.game"]["variables"].items():
        assert result.variables[variable] == pytest.approx(value, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("first", "second", "unit"), [(1e9, 1e9, 1), (1e-12, 1e-12, 1), (1e9, 1e-12, 1), (1, 1, 1e6)], ids=str
)
def test_steps_suit_any_scale(method, first, second, unit):
    text = f"""
        player one {{ var z >= 0  minimize {first} * z / {unit} * (z / {unit} + y - 9) + 1e6 }}
        player two {{ var y >= 0  minimize {second} * y * (z / {unit} + y - 9) }}"""
    assert_allclose(solved(text, method), [3 * unit, 3], rtol=1e-6)


@pytest.mark.parametrize("method", ["extragradient", "extraproximal", "relaxation", "rosen"])
def test_steps_stay_in_the_domain(method):
    text = """
        set F = 1..3
        player user[i in F] { var x[i] in [0, 50] start 0  maximize i * log(x[i]) }
        shared link: sum(x) <= 3"""
    assert_allclose(solved(text, method), [0.5, 1, 1.5], rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_equalities_weights_and_frozen_variables(method):
    game = gamec.loads("""
        player a { var x, u  minimize x^2 + u^2 + x * y  subject to x + u == 3  weight 2 }
        player b { var y  minimize (y - 4)^2 + v * y }
        player c { var v in [0, 5]  maximize v }
        shared cap: u + y <= 3""").fix({"v": 1})
    # 2 (2 x + y - 2 u) = λ = 7 - 2 y, with x = y = 3 - u.
    assert_allclose(solved(game, method), [19 / 12, 17 / 12, 19 / 12, 1], rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_constraint_that_holds_a_rival(method):
    text = """
        player a { var x  minimize (x - 4)^2  subject to x <= 1 + y / 2 }
        player b { var y  minimize (y - 1 - x / 4)^2 }"""
    assert_allclose(solved(text, method), [12 / 7, 10 / 7], rtol=1e-6)


@pytest.mark.parametrize("variant", ["symmetric", "primal", "dual"])
def test_zero_sum_with_constraints_on_both_sides(variant):
    text = """
        let F = (x - 3)^2 + x * y - (y - 4)^2
        player up { var y  maximize F  subject to y <= 1 }
        player down { var x  minimize F  subject to x <= 2 }"""
    assert_allclose(solved(text, "extraproximal", variant=variant), [1, 2], rtol=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_conflicting_constraints_are_named(method):
    game = gamec.loads("""
        player a { var x in [0, 1]  minimize (x - y)^2 }
        player b { var y in [0, 1]  minimize (y - 1)^2 }
        shared floor: x + y >= 3""")
    result = game.solve(method)
    assert result.status == "infeasible"
    assert "floor" in result.message


@pytest.mark.parametrize("method", ["extragradient", "extraproximal", "relaxation", "rosen"])
def test_outside_its_theorem_a_method_says_so_and_claims_nothing(method):
    result = gamec.load(example("no_equilibrium")).solve(method, max_iter=30)
    assert result.status == "not_converged"
    assert any("theorem" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("method", "covered", "uncovered"),
    [
        ("extragradient", ["matrix_game", "saddle_game", "fk_a13"], ["quadratic_game", "concave_convex"]),
        ("extraproximal", SADDLES, ["quadratic_game", "fk_a08"]),
        ("dc", ["market", "skew_game"], ["quadratic_game"]),
        ("relaxation", ["market", "fk_a13"], ["quadratic_game", "braess", "matrix_game"]),
        ("rosen", ["market", "skew_game"], ["quadratic_game", "matrix_game"]),
    ],
)
def test_guarantees(method, covered, uncovered):
    for name in covered + uncovered:
        assert assess(method, gamec.load(example(name))._problem)[:2] == (True, name in covered), name


@pytest.mark.parametrize(
    ("method", "name", "reason"),
    [
        *((method, "robust_quota", "finitely many") for method in METHODS),
        ("extragradient", "polynomial_fit", "system"),
        ("dc", "advertising", "quadratic payoffs"),
        ("dc", "matrix_game", "row is not strictly concave"),
        ("dc", "fixed_point", "linear constraints"),
        ("dc", "concave_convex", "kinks"),
        ("rosen", "saddle_game", "dual(...)"),
        ("relaxation", "spatial_prices", "price"),
    ],
)
def test_refusals_give_the_reason_and_the_methods_that_can(capsys, method, name, reason):
    status, _, errors = run_cli(capsys, "solve", example(name), "--method", method)
    assert status == 2
    assert reason in errors
    assert "auto" in errors


@pytest.mark.parametrize(
    ("method", "options", "words"),
    [
        ("extragradient", {"process": "projected"}, "primal-dual"),
        ("extraproximal", {"alpha": 1}, "without normal=true"),
        ("extraproximal", {"dt": 0.5, "integrator": "rk45"}, "without integrator=euler"),
        ("extraproximal", {"noise": -1}, "at least 0"),
    ],
)
def test_options_that_cannot_work_are_refused(method, options, words):
    with pytest.raises(gamec.GameError, match=words):
        gamec.load(example("saddle_game")).solve(method, options=options)


def test_relaxation_takes_a_black_box_and_keeps_to_the_limit_on_calls():
    calls = []
    game = gamec.loads(
        "extern f  player a { var x in [0, 5] minimize f(x, y) }  player b { var y in [0, 5] minimize (y - 2)^2 }",
        externs={"f": lambda x, y: calls.append(x) or (x - 1) ** 2 + x * y / 2},
    )
    result = game.solve("relaxation")
    assert_allclose([result["x"], result["y"]], [0.5, 2], atol=1e-4)
    assert 0 < result.evaluations["payoff"] <= len(calls)
    calls.clear()
    assert "limit of 5 calls" in game.solve("relaxation", max_evals=5).message
    assert len(calls) <= 5


def test_dc_refuses_a_constant_field():
    problem = gamec.loads("player p { var x[1..2] in [0, 1]  minimize sum(x) }")._problem
    assert "not strictly convex" in assess("dc", problem).reason


def test_assessing_does_not_import_cvxpy():
    code = (
        "import sys, gamec; from gamec.backends.methods.registry import assess;"
        f"problem = gamec.load({example('fk_a13')!r})._problem; [assess(name, problem) for name in {METHODS}];"
        "sys.exit('cvxpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize("variant", ["symmetric", "primal", "dual"])
@pytest.mark.parametrize("start", [None, {"x": 10, "y": 10}, {"x": 0, "y": 2.5}], ids=str)
def test_the_normal_equilibrium_from_any_start(variant, start):
    game = gamec.load(example("many_saddles"))
    assert_allclose(solved(game, "extraproximal", start, normal=True, variant=variant), [1, 2], atol=1e-5)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e9])
def test_the_normal_equilibrium_on_a_bound(scale):
    # The least-norm point of x + 2 y + 3 z = 14 is (1, 2, 3); with z <= 4 / 3 it is (2, 4, 4 / 3).
    text = f"""
        let loss = {scale} * (x + 2 * y + 3 * z - 14)^2
        player a {{ var x start 30  minimize loss }}
        player b {{ var y  minimize loss }}
        player c {{ var z <= 4 / 3  minimize loss }}"""
    assert_allclose(solved(text, "extraproximal", normal=True), [2, 4, 4 / 3], atol=1e-5)


def test_a_regularisation_that_is_cut_short_says_so():
    result = gamec.load(example("many_saddles")).solve("extraproximal", max_iter=5, options={"normal": True})
    assert "cut short" in result.message


def perturbed(error):
    text = Path(example("many_saddles")).read_text(encoding="utf-8")
    return gamec.loads(text.replace("minimize -x", f"minimize -(1 + {error}) * x"))


def test_the_error_of_the_regularising_operator_falls_with_the_noise():
    errors = []
    for noise in (1e-1, 1e-2, 1e-3, 1e-4, 1e-6):
        result = perturbed(noise).solve("extraproximal", options={"noise": noise})
        assert result.status == "not_converged"
        assert result.gap > 0
        assert "t(δ)" in result.message
        errors.append(np.hypot(result["x"] - 1, result["y"] - 2))
        assert errors[-1] < 2 * noise**0.5
    assert errors == sorted(errors, reverse=True)
    assert_allclose(solved(perturbed(1e-3), "extraproximal"), [5, 0], atol=1e-6)


def test_noisy_constraints_do_not_pull_the_regularised_point_away():
    game = gamec.loads("""
        player a { var x, y  minimize 0 * x  subject to x + 2 * y == 5  subject to 1.000001 * x + 2 * y == 5 }""")
    result = game.solve("extraproximal", options={"noise": 1e-6})
    assert_allclose([result["x"], result["y"]], [1, 2], atol=1e-2)


def test_dc_solves_a_game_that_is_not_monotone(capsys):
    status, output, _ = run_cli(capsys, "solve", example("quadratic_game"), "--method", "dc", "--json")
    x1, x2, y1, y2 = json.loads(output)["variables"].values()
    assert status == 0
    assert_allclose([y1, y2], np.clip([-4 * x1 - 3 * x2 - 2, (7 * x1 - 2 * x2 + 5) / 2], -10, 10), atol=1e-6)


def test_dc_leaves_a_stationary_point_that_is_no_equilibrium():
    # B + C is singular, and ψ = 1/4 all along x = y until a bound is near. The equilibrium is (10, 10).
    game = gamec.loads("""
        player a { var x in [-10, 10]  minimize x^2 / 2 - x * y - x / 2 }
        player b { var y in [-10, 10]  minimize y^2 / 2 - x * y - y / 2 }""")
    alone = game.solve("dc", options={"starts": 1})
    assert alone.status == "not_converged"
    assert "stationary point" in alone.message
    assert alone.gap == pytest.approx(0.25)
    assert_allclose(solved(game, "dc"), [10, 10])


@pytest.fixture(scope="module")
def benchmark():
    spec = importlib.util.spec_from_file_location("minarchenko", ROOT / "benchmarks" / "minarchenko.py")
    module = sys.modules["minarchenko"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.parametrize("m", [2, 10, 30])
def test_the_random_games_are_of_their_class(benchmark, m):
    def least(kind, number):
        data = benchmark.random_game(kind, m, number)
        matrix = np.block([[data["B1"], data["C1"]], [data["C2"], data["B2"]]])
        return np.linalg.eigvalsh(matrix + matrix.T)[:2]

    for number in range(5):
        assert least("definite", number)[0] > 1e-6
        assert least("indefinite", number)[0] < -1e-6
        assert abs(least("singular", number)[0]) < 1e-10 < least("singular", number)[1]


@pytest.mark.parametrize("m", [2, 10, 30])
def test_auto_solves_every_class(benchmark, m):
    assert [benchmark.measure("auto", kind, m, 5).failures for kind in benchmark.CLASSES] == [[], [], []]


def test_dc_solves_nearly_all_indefinite_games(benchmark):
    assert sum(len(benchmark.measure("dc, defaults", "indefinite", m, 8).steps) for m in benchmark.STARTS) >= 38
