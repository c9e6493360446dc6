"""Runs the emitted modules, and compares their values with the compiler's own array graph."""

import math
import re
import subprocess
import sys
import types

import numpy as np
import pytest
from emit_support import AWKWARD, EXAMPLES, EXTERNS, compiled, example, inner_point

from gamec.backends.core.engines import Engines
from gamec.backends.subproblems.proximal import SubproblemError, Subproblems
from gamec.compiler.emit.module import emit

DISCRETE = {"unit_commitment"}  # which emit refuses
NAMES = [path.stem for path in sorted(EXAMPLES.glob("*.game")) if path.stem not in DISCRETE] + [
    "electricity_csv/market"
]


def module_of(problem, target):
    module, source = types.ModuleType("emitted"), emit(problem, target)
    assert source.isascii() and "import gamec" not in source and "from gamec" not in source
    exec(compile(source, "emitted.py", "exec"), vars(module))
    if problem.model.externs:
        module.EXTERNS.update(EXTERNS)
    return module


def finite_rows(problem):
    rows = np.ones(problem.rows, dtype=bool)
    for constraint in problem.program.semi_infinite:
        rows[constraint.dual.span] = False
    return rows


def same(found, expected, tolerance=1e-10):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance, equal_nan=False)


def compare_numpy(problem):
    module, model, rng, rows = (
        module_of(problem, "numpy"),
        problem.model,
        np.random.default_rng(1),
        finite_rows(problem),
    )
    assert (model.variable_names(), model.player_names()) == (module.VARIABLES, module.PLAYERS)
    assert [problem.row_name(row) for row in np.flatnonzero(rows)] == module.CONSTRAINTS
    for name in ("lower", "upper", "owner", "weights"):
        same(getattr(module, name.upper()), getattr(problem, name))
    x, w, duals = inner_point(problem, rng), inner_point(problem, rng), rng.uniform(size=problem.rows) * rows
    given = duals[rows]
    same(module.payoffs(x, given), problem.payoffs(x, duals))
    same(module.constraints(x, given), problem.constraints(x, duals)[rows])
    gains = problem.losses(x, duals) - problem.deviation_losses(x, w, duals)
    same(module.deviation_losses(x, w, given), problem.signs * problem.payoffs(x, duals) - gains)
    same(module.nikaido_isoda(x, w, given), problem.weights @ gains)
    for table, expected in zip(model.values, problem.values(x, duals), strict=True):
        if table.layout.size and not table.is_text:
            same(np.ravel(module.named_values(x, given)[table.name]), expected)
    if not problem.program.has_externs:
        same(module.gradient(x, given), problem.field(x, duals))
        same(module.phi_gradient(x, w, given), problem.deviation_field(x, w, duals))
        same(module.stationarity(x, given), problem.stationarity(x, duals))


def compare_cvxpy(problem):
    module, subproblems, rows = module_of(problem, "cvxpy"), Subproblems(problem), finite_rows(problem)
    x = problem.project(inner_point(problem, np.random.default_rng(2)))
    duals = 0.5 * rows
    try:
        expected = subproblems.proximal(x, x + 0.1, 0.05, duals, constraints="all")
    except SubproblemError:
        with pytest.raises(ArithmeticError):
            module.proximal(x, x + 0.1, 0.05, duals[rows], shared=True)
        return
    same(module.proximal(x, x + 0.1, 0.05, duals[rows], shared=True), expected, 1e-4)
    subproblems = Subproblems(problem, Engines(insists_on_cvxpy=True))
    same(subproblems.proximal(x, x + 0.1, 0.05, duals, constraints="all"), expected, 1e-4)
    if subproblems.engine in ("cvxpy", "closed form"):
        assert module.convex_problem(*module.subproblem(x, duals[rows], centre=x, step=0.05, shared=True))[0].is_dcp()


@pytest.mark.parametrize("name", NAMES)
def test_numpy_modules_of_the_examples(name):
    compare_numpy(example(name))


@pytest.mark.parametrize("name", NAMES)
def test_cvxpy_modules_of_the_examples(name):
    compare_cvxpy(example(name))


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_models(name):
    problem = compiled(AWKWARD[name], EXTERNS)
    compare_numpy(problem)
    compare_cvxpy(problem)


def test_the_large_models():
    compare_numpy(example("large/oligopoly", {"n": 20_000}))
    compare_numpy(example("large/batteries", {"hours": 48}))
    compare_numpy(example("large/markets"))
    rng = np.random.default_rng(0)
    shapes = {"G": (3, 5, 3, 5), "c": (3, 5), "A": (2, 3, 5), "b": (2,)}
    data = {name: rng.normal(size=shape) for name, shape in shapes.items()}
    compare_numpy(example("large/dense_quadratic", {"players": 3, "rows": 2, **data}))


def test_a_family_is_written_once():
    small, large = (emit(example("large/oligopoly", {"n": n}), "numpy") for n in (2000, 90_000))
    assert len(large) < len(small) + 100


def test_best_responses_worked_by_hand():
    module = module_of(example("market"), "cvxpy")
    # (200 - cost - 2 * rivals) / 4, within the capacity
    same(module.best_response([10, 10, 10]), [20, 35, 32.5], 1e-7)
    same(module.best_response([10, 10, 10], players=["firm[2]"]), [10, 35, 10], 1e-7)
    with pytest.raises(ValueError, match="firm"):
        module.best_response([10, 10, 10], players=["firm[4]"])
    same(module_of(example("advertising"), "cvxpy").best_response([10, 20, 30])[0], math.sqrt(5000) - 50, 1e-5)
    with pytest.raises(ArithmeticError, match="unbounded"):
        module_of(compiled("player p { var x >= 0 maximize x }"), "cvxpy").best_response([1])


def test_a_cube_is_not_cut_off_at_zero():
    module = module_of(compiled("player p { var x in [-1, 1] minimize x^3 + 4 * x^2 + 3.25 * x }"), "cvxpy")
    same(module.best_response([0.5]), [-0.5], 1e-5)


def test_editing_a_param_moves_what_is_computed_from_it():
    source = emit(compiled("param a = 2 param b = 3 * a player p { var x in [0, b] maximize b * x }"), "numpy")
    names = {}
    exec(source.replace("\na = 2.0", "\na = 5.0"), names)
    assert (names["UPPER"][0], names["payoffs"]([2])[0]) == (15, 30)


def test_new_values_and_frozen_variables_are_emitted():
    problem = compiled("param a = 2 param b = 3 * a player p { var x, y in [0, 9] maximize b * x * y }")
    problem = problem.with_values({problem.model.params["b"]: np.array([7.0])})
    compare_numpy(problem.with_bounds(np.array([0.0, 4.0]), np.array([9.0, 4.0])))


def test_a_continuum_is_a_function_of_its_index():
    module = module_of(example("robust_quota"), "numpy")
    same(module.constraint_smoke([3, 4], math.pi / 3), [1.5 + 2 * math.sqrt(3) - 2])


def test_the_gradient_of_a_black_box():
    module = module_of(compiled("extern total player p { var x[1..2] minimize total(x^2) }", EXTERNS), "numpy")
    same(module.gradient([1, 2]), [2, 8], 1e-7)


def test_identifiers_stay_close_and_labels_stay_text():
    module = module_of(compiled(AWKWARD["names"]), "numpy")
    assert (module.lambda_, module.np_, module.tsena, module.tsena_, module.alpha) == (2, 3, 5, 4, 6)
    assert module.TITLE == "it's ''' a \\ $title"


def test_the_command_writes_a_module_that_runs_without_gamec(tmp_path):
    from gamec._cli import main

    arguments = ["emit", str(EXAMPLES / "market.game"), "--target", "numpy", "--set", "a=100"]
    assert main([*arguments, "-o", str(tmp_path / "market.py")]) == 0
    script = "import sys; sys.modules['gamec'] = None; import market; print(market.payoffs([10, 10, 10]).tolist())"
    ran = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert ran.stdout.strip() == "[300.0, 200.0, 100.0]"


@pytest.mark.parametrize("target", ["numpy", "cvxpy"])
def test_the_formulas_come_first_and_no_helper_is_idle(target):
    source = emit(example("market"), target)
    assert source[: source.index("def payoffs")].count("\n") < 40
    assert "def sum_over" in source and not re.search(r"def (prod_over|recursion|call|pick)\b", source)


def test_long_data_follows_the_formulas():
    problem = compiled("param c  player p { var x  minimize (x - sum(c))^2 }", params={"c": np.arange(2000) / 7})
    source = emit(problem, "numpy")
    assert source.index("def payoffs") < source.index("c = np.array")
