import json

import numpy as np
import pytest
from helpers import EXPECTED, example, run_cli

import gamec
from gamec.backends.core.run import Run
from gamec.backends.core.settings import Settings, read_options
from gamec.backends.methods.fejer import method as fejer
from gamec.backends.methods.fejer.projection import Empty, Space
from gamec.backends.methods.fejer.saddle import Saddle
from gamec.backends.solve import solve as solve_problem

# Maximise 3 x1 + 2 x2 with x1 + x2 <= 4 and x1 + 3 x2 <= 9, x1 <= 3: the vertex (3, 1), with prices (2, 0, 1).
PROGRAMME = """
param A[1..3, 1..2] = [[1, 1], [1, 3], [1, 0]]
param b[1..3] = [4, 9, 3]
param c[1..2] = [3, 2]
system {
    var x[1..2] >= 0
    var u[1..3] >= 0
    subject to primal: A @ x <= b
    subject to prices: transpose(A) @ u >= c
    subject to link: c @ x >= b @ u
}
"""
SMOOTH_SADDLE = """
let F = -(x - 0.3)^2 + 2 * x * y + (y + 0.2)^2
player one { var x in [-1, 1] start 1  maximize F }
player two { var y in [-1, 1] start 1  minimize F }
"""
TWO_ROWS = "system { var x start 3  var y start 2  subject to x <= 1  subject to x + y <= 2 }"


def path(game, steps=None, **options):
    """The outcome, and the start followed by every iterate."""
    points = []
    settings = Settings(max_iter=steps, options=options)
    outcome = solve_problem(game._problem, "fejer", settings, lambda _, iterate: points.append(iterate.x.copy()))
    return outcome, np.array(points)


def saddle_path(game, steps, **options):
    """The start and the iterates of section 8, in (x, y, t)."""
    process = Saddle(Run(game._problem, Settings(), read_options("fejer", fejer.OPTIONS, options)))
    points = [process.point]
    with np.errstate(all="ignore"):
        points += [process.point for _ in zip(range(steps), process.iterate(), strict=False)]
    return np.array(points)


def assert_approaches(points, solution, accuracy=1e-7):
    distances = np.linalg.norm(points - solution, axis=1)
    assert len(points) > 2
    assert np.diff(distances).max() <= accuracy
    assert distances[-1] < distances[0]


def linear_game(matrix, solution, domain="in [-10, 10]", more=""):
    """The game whose own gradients are matrix @ (x - solution)."""
    text = f"""
    set K = 1..{len(matrix)}
    param J[K, K]
    param q[K]
    player p[i in K] {{
        var x[i] {domain}
        minimize J[i, i] * x[i]^2 / 2 + (sum(J[i, j] * x[j] for j in K if j != i) + q[i]) * x[i]
    }}
    {more}"""
    return gamec.loads(text, {"J": matrix, "q": -matrix @ solution})


@pytest.mark.parametrize(
    "name",
    [
        "market", "advertising", "matrix_game", "concave_convex", "skew_game", "fk_a13", "polynomial_fit",
        "countable_system", "robust_quota", "harker", "saddle_game", "price_takers", "fixed_point",
    ],
)  # fmt: skip
def test_solves_the_examples(name):
    expected, result = EXPECTED[f"{name}.game"], gamec.load(example(name)).solve("fejer")
    assert (result.status, result.method) == (expected["status"], "fejer")
    for label, value in expected.get("variables", {}).items():
        assert result.variables[label] == pytest.approx(value, abs=1e-6)


@pytest.mark.parametrize("memory", [0, 20])
@pytest.mark.parametrize("name", ["market", "skew_game", "fk_a13"])
def test_no_step_moves_away_from_the_equilibrium(name, memory):
    outcome, points = path(gamec.load(example(name)), memory=memory)
    assert outcome.status == "equilibrium"
    assert_approaches(points, list(EXPECTED[f"{name}.game"]["variables"].values()))


@pytest.mark.parametrize("memory", [0, 20])
@pytest.mark.parametrize(
    ("name", "solution"),
    [
        ("matrix_game", [1 / 2, 1 / 3, 1 / 6, 1 / 2, 1 / 3, 1 / 6, 0]),
        ("concave_convex", [1, 0.5, np.log(2) + 0.5 + np.exp(-0.5)]),
        (None, [0.05, -0.25, -0.085]),
    ],
)
def test_no_step_of_a_zero_sum_game_moves_away_in_x_y_t(name, solution, memory):
    game = gamec.load(example(name)) if name else gamec.loads(SMOOTH_SADDLE)
    assert_approaches(saddle_path(game, 25, memory=memory), solution)


@pytest.mark.parametrize("memory", [0, 20])
@pytest.mark.parametrize("relaxation", ["extremal", "sequential", "weighted", "blocks", "all"])
def test_a_linear_programme_posed_as_a_system(relaxation, memory):
    outcome, points = path(gamec.loads(PROGRAMME), 100, relaxation=relaxation, memory=memory)
    assert_approaches(points, [3, 1, 2, 0, 1])
    if memory:
        assert outcome.status == "feasible"
        assert points[-1] == pytest.approx([3, 1, 2, 0, 1], abs=1e-7)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [[1.5, 0.5], [1, 0.5]]),  # (1.5): the rows are broken by 2 and 3, then by 0.5 and 0
        ({"lambda": 0.5}, [[2.25, 1.25], [1.875, 0.875]]),
        ({"relaxation": "sequential"}, [[1, 0.5]]),  # (1.3): the second row's map, then the first's
        ({"relaxation": "weighted"}, [[1.25, 1.25], [1, 1.125]]),  # (1.4): the mean of (1, 2) and (1.5, 0.5)
        ({"relaxation": "blocks"}, [[0.5, 1.5]]),  # (7.5): x's own row gives (1, 2), then the linking row
    ],
)
def test_first_iterates_of_the_printed_maps(options, expected):
    _, points = path(gamec.loads(TWO_ROWS), len(expected), memory=0, **options)
    assert points[1:] == pytest.approx(np.array(expected))


def test_first_iterates_on_growing_prefixes():
    # (4.3): step k sees the rows 1 to k, and the last of them is the worst.
    _, points = path(gamec.loads("system { var x start 5  subject to x <= 1 / k for k in 1..inf }"), 4, memory=0)
    assert points[:, 0] == pytest.approx([5, 1, 1 / 2, 1 / 3, 1 / 4])


def test_first_iterate_on_a_continuum():
    # (5.2): the worst t points at (3, 4), where the row is broken by 4 and its gradient has length 1.
    text = "system { var x start 3  var y start 4  subject to x * cos(t) + y * sin(t) <= 1 for t in [0, 2] }"
    _, points = path(gamec.loads(text), 1, memory=0, **{"lambda": 0.5})
    assert points[1] == pytest.approx([1.8, 2.4], abs=1e-6)


def test_first_iterate_of_the_printed_zero_sum_map():
    # At (1, 1), t = F = 2.95. The best responses are v = -1 and w = 1, so only F(x, v) = -1.85 >= t is broken, by 4.8.
    share = 4.8 / (3.4**2 + 1)  # the slope of F by x at (1, -1) is -3.4
    points = saddle_path(gamec.loads(SMOOTH_SADDLE), 1, memory=0)
    assert points[1] == pytest.approx([1 - 3.4 * share, 1, 2.95 - share / 2])


def test_first_iterate_in_a_monotone_game():
    # F = (2z + y - 5, 2y - z - 5) changes by sqrt(5) times the move, so the step 1 is halved to 1/4.
    def field(p):
        return np.array([[2, 1], [-1, 2]]) @ p - 5

    x = np.zeros(2)
    y = x - field(x) / 4
    normal = x - y - (field(x) - field(y)) / 4
    _, points = path(gamec.load(example("skew_game")), 1, memory=0)
    assert points[1] == pytest.approx(x - normal * (normal @ (x - y)) / (normal @ normal))


def test_memory_is_what_makes_a_zero_sum_game_fast():
    game = gamec.loads(SMOOTH_SADDLE)
    assert game.solve("fejer", max_iter=60).status == "equilibrium"
    assert game.solve("fejer", max_iter=60, options={"memory": 0}).gap > 1e-4


def test_no_other_solver_finishes_the_work():
    result = gamec.load(example("market")).solve("fejer", max_iter=3)
    assert (result.status, result.iterations) == ("not_converged", 3)


def test_a_fit_that_is_too_tight_is_infeasible(capsys):
    words = "solve", example("polynomial_fit"), "--method", "fejer", "--set", "tolerance=0.0005", "--json"
    status, out, _ = run_cli(capsys, *words)
    assert (status, json.loads(out)["status"]) == (1, "infeasible")


def test_an_ill_conditioned_game_stays_a_fejer_process():
    rng = np.random.default_rng(0)
    axes, twist = np.linalg.qr(rng.standard_normal((4, 4)))[0], rng.standard_normal((4, 4))
    solution = np.array([1.0, -2.0, 3.0, 0.5])
    outcome, points = path(linear_game(axes @ np.diag([1, 1e2, 1e4, 1e5]) @ axes.T + twist - twist.T, solution))
    assert outcome.status == "equilibrium"
    assert_approaches(points, solution)
    assert points[-1] == pytest.approx(solution, abs=1e-6)


@pytest.mark.parametrize("factor", ["1e-12", "1e9"])
def test_the_size_of_the_payoffs_does_not_matter(factor):
    players = f"""
    player one {{ var x in [0, 100]  maximize {factor} * (90 - x - y) * x }}
    player two {{ var y in [0, 100]  maximize {factor} * (60 - x - y) * y }}"""
    assert gamec.loads(players).solve("fejer").variables == pytest.approx({"x": 40, "y": 10})
    result = gamec.loads(SMOOTH_SADDLE.replace("imize F", f"imize {factor} * F")).solve("fejer")
    assert result.variables == pytest.approx({"x": 0.05, "y": -0.25}, abs=1e-6)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        # Strategy sets without bounds, where best responses need not exist.
        ("player a { var x maximize (x - 3) * (y + 2) } player b { var y minimize (x - 3) * (y + 2) }", [3, -2]),
        # A kink of one player's own, on which it rests: its slope there is 4 - 2 - 1.5, within 1 of 0.
        (
            "player a { var x maximize (4 - x - y) * x - abs(x - 1) } player b { var y maximize (4 - x - y) * y }",
            [1, 1.5],
        ),
        # A kink that both share: every x = y from 1/2 to 7/2 is an equilibrium.
        (
            "let d = 5 * abs(x - y) player a { var x start 9 minimize (x - 1)^2 + d } "
            "player b { var y minimize (y - 3)^2 + d }",
            None,
        ),
        # Slopes that are infinite on the boundary.
        (
            "player a { var x in [0, 900] maximize log(x) - 50 * x } "
            "player b { var y in [0, 9] maximize sqrt(y) - 5 * y }",
            [0.02, 0.01],
        ),
        # A curved shared constraint.
        ("player a { var x maximize 3 * x } player b { var y maximize 4 * y } shared x^2 + y^2 <= 1", [0.6, 0.8]),
    ],
)
def test_awkward_games(text, expected):
    result = gamec.loads(text).solve("fejer")
    assert result.status == "equilibrium"
    found = list(result.variables.values())
    assert found == pytest.approx(expected or [found[0]] * 2, abs=1e-6)


def test_a_large_game_with_a_shared_quota():
    text = """
    set K = 1..500
    player p[i in K] { var x[i] >= 0  maximize (10 + i / 500 - sum(x) / 500) * x[i] - x[i]^2 }
    shared quota: sum(x) <= 1000"""
    result = gamec.loads(text).solve("fejer")
    slopes = np.arange(1, 501) / 500
    assert result["x"] == pytest.approx(2 + (slopes - slopes.mean()) / 2.002, abs=1e-7)


def test_a_large_sparse_system():
    text = "system { var x[1..500] subject to x[i + 1] >= x[i] + 1 for i in 1..499 subject to x[500] - x[1] <= 500 }"
    result = gamec.loads(text).solve("fejer")
    assert result.status == "feasible"
    assert np.diff(result["x"]).min() >= 1 - 1e-6


def test_a_start_outside_the_domain_of_a_constraint():
    text = "system { var x, y start -3  subject to log(x) + log(y) >= 3  subject to x + 2 * y <= 13 }"
    result = gamec.loads(text).solve("fejer")
    assert result.status == "feasible"
    assert result["x"] * result["y"] >= np.exp(3) - 1e-6


@pytest.mark.parametrize(
    "rows",
    ["var x, y subject to x^2 + y^2 <= 1 subject to x + y >= 1.5", "var z[1..2] in ball(1) subject to sum(z) >= 1.5"],
)
def test_conflicting_rows_are_infeasible(rows):
    assert gamec.loads(f"system {{ {rows} }}").solve("fejer").status == "infeasible"


def test_says_when_its_theorem_does_not_apply():
    assert not gamec.load(example("market")).solve("fejer").warnings
    result = gamec.load(example("no_equilibrium")).solve("fejer", max_iter=50)
    assert result.status == "not_converged"
    assert any("monotone" in warning for warning in result.warnings)


def test_refuses_a_black_box():
    game = gamec.loads("extern f  player a { var x in [0, 1]  minimize f(x) }", externs={"f": abs})
    with pytest.raises(gamec.GameError, match=r"black box.*These can"):
        game.solve("fejer")


@pytest.mark.parametrize("size", [12, 400])
def test_a_projection_meets_its_optimality_conditions(size):
    text = f"player a {{ var p[1..{size // 2}] in simplex  var x[1..{size // 2}] in [-1, 1]  minimize sum(p * x) }}"
    problem, rng = gamec.loads(text)._problem, np.random.default_rng(size)
    z, normals = 3 * rng.standard_normal(size), rng.standard_normal((6, size))
    limits = normals @ problem.project(rng.standard_normal(size))
    point, weights = Space(problem).nearest(z, normals, limits)
    assert weights.max() > 0 <= weights.min()
    assert (normals @ point - limits).max() <= 1e-7
    assert weights @ (normals @ point - limits) == pytest.approx(0, abs=1e-7)
    assert point == pytest.approx(problem.project(z - weights @ normals), abs=1e-8)


def test_a_projection_finds_the_tip_of_a_narrow_wedge():
    space = Space(gamec.loads("system { var x, y  subject to x <= y }")._problem)
    normals = np.array([[1e-7, 1], [1e-7, -1]])
    assert space.nearest(np.array([1.0, 0.0]), normals, np.zeros(2))[0] == pytest.approx([0, 0], abs=1e-8)
    with pytest.raises(Empty):
        space.nearest(np.zeros(2), np.array([[0.0, 1], [0, -1]]), np.array([-1.0, -1]))
