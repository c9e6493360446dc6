"""Games whose payoffs are externs. Calls are counted here, outside the product, and answers are worked by hand."""

import importlib.util
import json
import math
import pickle

import numpy as np
import pytest
from helpers import EXAMPLES, ROOT, run_cli

import gamec
from gamec._loading.externs import load_externs

SCANS = ("scan", "quasi-steepest", "penalty-scan")
UNIT_X, UNIT_Y = "var x in [0, 1]", "var y in [0, 1]"


class Counted:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, *arguments):
        self.points.append(np.hstack(arguments))
        return self.function(*arguments)


def pair(f, g, first=UNIT_X, second=UNIT_Y, more="", **others):
    text = f"""extern f, g
        player one {{ {first} maximize f(x, y) }}
        player two {{ {second} maximize g(x, y) }}
        {more}"""
    return gamec.loads(text, externs={"f": f, "g": g, **others})


def alone(f, declaration):
    return gamec.loads(f"extern f player p {{ {declaration} maximize f(x) }}", externs={"f": f})


def smooth_f(x, y):
    return -math.cosh(x - 0.2 - 0.5 * y)


def smooth_g(x, y):
    return -((y - 0.6 * x) ** 2)


def assert_found(result, abs=2e-4, **expected):
    assert (result.status, result.certificate) == ("equilibrium", "numeric"), result.message
    for name, value in expected.items():
        assert result[name] == pytest.approx(np.asarray(value), abs=abs)


@pytest.fixture(scope="module")
def chernov():
    spec = importlib.util.spec_from_file_location("chernov", ROOT / "benchmarks" / "chernov.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_auto_solves_chernovs_games_in_few_calls(chernov):
    runs = [chernov.solve(case, "auto") for case in chernov.CASES.values()]
    assert [run.result.certificate for run in runs] == ["numeric"] * 13
    assert max(run.gap for run in runs) <= 1e-7
    assert sum(run.outside for run in runs) == 0
    assert sum(sum(run.calls) for run in runs) <= 5000


@pytest.mark.parametrize("method", SCANS)
def test_scans_need_fewer_calls_than_published(chernov, method):
    """Without the four slowest games, which the benchmark runs."""
    slowest = ("test 4", "test 5", "emissions", "internet traffic")
    cases = [case for name, case in chernov.CASES.items() if name not in slowest]
    runs = [chernov.solve(case, method) for case in cases]
    assert all(run.result.status == "equilibrium" and run.gap <= 1e-7 and not run.outside for run in runs)
    assert sum(max(run.calls) for run in runs) <= sum(case.published[SCANS.index(method)] for case in cases)


@pytest.mark.parametrize("method", ("auto", *SCANS))
def test_calls_are_counted_and_never_repeated(method):
    f, g = Counted(smooth_f), Counted(smooth_g)
    result = pair(f, g).solve(method)
    assert_found(result, x=2 / 7, y=6 / 35)
    assert result.to_dict()["calls"] == {"f": len(f.points), "g": len(g.points)}
    assert len({point.tobytes() for point in f.points}) == len(f.points)
    certificate = max(pair(smooth_f, smooth_g).verify(result).calls.values())
    assert 0 <= max(len(f.points), len(g.points)) - result.evaluations["payoff"] <= certificate + 2


@pytest.mark.parametrize("method", ("auto", *SCANS))
def test_kinked_payoffs(method):
    game = pair(lambda x, y: -abs(x - 0.3 - 0.4 * y), lambda x, y: -abs(y - 0.9 + 0.7 * x) - 0.2 * y * y)
    assert_found(game.solve(method), abs=1e-6, x=33 / 64, y=69 / 128)


@pytest.mark.parametrize("method", ("auto", *SCANS))
def test_simplices(method):
    """In a proportional contest both players spread their budgets like the prizes."""
    prizes = np.array([1.0, 2.0, 3.0])
    f, g = Counted(lambda x, y: prizes @ (x / (x + y))), lambda x, y: prizes @ (y / (x + y))
    result = pair(f, g, "var x[k in 1..3] in simplex", "var y[k in 1..3] in simplex(2)").solve(method)
    assert_found(result, abs=1e-3, x=prizes / 6, y=prizes / 3)
    assert np.min(f.points) >= 0
    assert np.array(f.points)[:, :3].sum(axis=1) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("method", ("auto", *SCANS))
def test_balls(method):
    f = Counted(lambda x, y: 3 * x[0] + 8 * y * x[1])
    result = pair(f, lambda x, y: -((y - 0.44 - 0.1 * x[0]) ** 2), "var x[k in 1..2] in ball(1)").solve(method)
    assert_found(result, x=[0.6, 0.8], y=0.5)
    assert np.linalg.norm(np.array(f.points)[:, :2], axis=1).max() <= 1 + 1e-12


@pytest.mark.parametrize("method", ("auto", *SCANS))
def test_polyhedra(method):
    first = "var x[k in 1..2] >= 0 subject to cap: x[1] + x[2] <= 1"
    game = pair(lambda x, y: -((x[0] - 1 - y) ** 2) - (x[1] - 1) ** 2, lambda x, y: -((y - x[1]) ** 2), first)
    result = game.solve(method)
    assert_found(result, x=[2 / 3, 1 / 3], y=1 / 3)
    assert result["cap"] == pytest.approx(4 / 3, abs=1e-3)


def test_a_kink_in_a_vector_strategy_on_a_polyhedron():
    first = "var x[k in 1..3] >= 0 subject to x[1] + 2 * x[2] + x[3] <= 2"
    game = pair(lambda x, y: min(x[0], 2 * x[1] + y, x[2] + 0.1), lambda x, y: -((y - x[0] / 2) ** 2), first)
    assert_found(game.solve(), x=[0.84, 0.21, 0.74], y=0.42)


def test_mixed_strategies():
    payoff = np.array([[0, -1, 2], [1, 0, -3], [-2, 3, 0]])
    sets = "var x[k in 1..3] in simplex", "var y[k in 1..3] in simplex"
    result = pair(lambda x, y: x @ payoff @ y, lambda x, y: -x @ payoff @ y, *sets).solve()
    assert_found(result, abs=1e-7, x=[1 / 2, 1 / 3, 1 / 6], y=[1 / 2, 1 / 3, 1 / 6])
    assert result.evaluations["payoff"] < 200


def test_total_scanning_and_formulas():
    game = gamec.load(EXAMPLES / "duopoly.game")
    exact = game.solve().variables
    for method in SCANS:
        result = game.solve(method, options={"total": True})
        assert result.certificate == "proved"
        assert result.variables == pytest.approx(exact, rel=1e-3)
        assert result.evaluations["payoff"] > result.evaluations["gap"] > 0
    assert game.solve("scan", max_evals=20).evaluations["payoff"] == 20


def test_a_mild_penalty_lets_the_scan_leave_the_box():
    f = Counted(lambda x, y: x * (2 + y - x))
    game = pair(f, lambda x, y: -((y - 0.5 + 3 * (x - 1)) ** 2))
    assert_found(game.solve("penalty-scan", options={"penalty": 100, "total": True}, max_evals=5000), x=1, y=0.5)
    assert max(point[0] for point in f.points) > 1


def cournot(more, **others):
    payoffs = (lambda x, y: x * (10 - x - y), lambda x, y: y * (9 - x - y))
    return pair(*payoffs, "var x >= 0", "var y >= 0", more, **others)


@pytest.mark.parametrize("constraint", ["shared cap: x + y <= 4", "extern h shared cap: h(x, y) <= 4"])
def test_shared_constraints(constraint):
    game = cournot(constraint, h=lambda x, y: x + y)
    assert_found(game.solve(), abs=1e-6, x=2.5, y=1.5, cap=3.5)
    assert_found(game.verify({"x": 2.5, "y": 1.5}), abs=1e-6, cap=3.5)
    other = game.verify({"x": 2, "y": 2})
    assert other.status == "not_equilibrium"
    assert "generalized equilibrium, but not the normalized one" in other.message
    assert game.verify({"x": 3, "y": 1.5}).violation == pytest.approx(0.5)


def test_a_black_box_constraint_beside_a_formula():
    text = "extern h player p { var x, y in [0, 5] maximize 3 * x + 4 * y subject to c: h(x, y) <= 1 }"
    assert_found(gamec.loads(text, externs={"h": lambda x, y: x * x + y * y}).solve(), x=0.6, y=0.8, c=2.5)


def test_a_family_with_a_clearing_price():
    text = """extern cost
        player firm[i in 1..3] { var q[i] >= 0 maximize p * q[i] - cost(i, q[i]) }
        clear p: sum(q) >= 10 - p"""
    result = gamec.loads(text, externs={"cost": lambda i, q: i * q + q * q / 2}).solve()
    assert_found(result, abs=1e-6, p=4, q=[3, 2, 1])


def test_a_system():
    text = "extern h system { var x, y in [0, 3] subject to h(x, y) == 2 subject to x == y }"
    result = gamec.loads(text, externs={"h": lambda x, y: x * x + y * y}).solve()
    assert (result.status, result["x"]) == ("feasible", pytest.approx(1))


def test_frozen_variables_stay_frozen():
    f = Counted(smooth_f)
    assert_found(pair(f, smooth_g).fix({"y": 0.8}).solve(), x=0.6)
    assert {point[1] for point in f.points} == {0.8}


@pytest.mark.parametrize(("factor", "constant"), [(1e-12, 0), (1e9, 0), (1, 1e6)])
def test_units_and_constants_change_nothing(factor, constant):
    game = pair(lambda x, y: factor * smooth_f(x, y) + constant, smooth_g)
    assert_found(game.solve(), x=2 / 7, y=6 / 35)
    assert game.verify({"x": 0.29, "y": 0.174}).status == "not_equilibrium"


@pytest.mark.parametrize("method", ("auto", *SCANS))
@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf, 1j])
def test_bad_points_are_passed_over(method, bad):
    game = pair(lambda x, y: bad if x + y > 0.9 else smooth_f(x, y), smooth_g)
    assert_found(game.solve(method), x=2 / 7, y=6 / 35)


def bump(x, centre, width):
    return math.exp(-np.sum((x - np.array(centre)) ** 2) / width**2)


@pytest.mark.parametrize(
    ("declaration", "payoff", "point", "gain"),
    [
        (UNIT_X, lambda x: bump(x, 0.4, 0.1) + 1.5 * bump(x, 0.923, 0.01), 0.4, 0.5),
        (UNIT_X, lambda x: (x - 0.5) ** 2, 0.5, 0.25),
        ("var x", lambda x: bump(x, 0, 1) + 2 * bump(x, -40, 5), 0, 1),
        ("var x >= 0", lambda x: bump(x, 0, 1) + 2 * x**4 / (1e8 + x**4), 0, 1),
        ("var x[k in 1..2] in [0, 1]", lambda x: bump(x, 0.4, 0.1) + 2 * bump(x, [0.9, 0.1], 0.07), [0.4, 0.4], 1),
        ("var x[k in 1..2] in [-1, 1]", lambda x: -9 * abs(x[0] - x[1]) + 0.01 * x.sum(), [0, 0], 0.02),
        ("var x[k in 1..3] in [0, 1]", lambda x: min(x) - 0.33 * x.sum(), [0, 0, 0], 0.01),
        ("var x[k in 1..3] in [-1, 1]", lambda x: 2.02 * x[0] * x[1] - x @ x - (x @ x) ** 2, [0, 0, 0], 2.5e-5),
    ],
    ids=["narrow peak", "minimum", "far peak", "far plateau", "peak in a plane", "ridge", "corner", "saddle"],
)
def test_the_certificate_is_not_fooled(declaration, payoff, point, gain):
    result = alone(payoff, declaration).verify({"x": point})
    assert result.status == "not_equilibrium"
    assert result.gains["p"] == pytest.approx(gain, rel=1e-3)


def test_a_gentle_endless_slope_is_flat_and_a_steep_one_is_not():
    game = pair(lambda x, y: x * (y - 0.5), lambda x, y: -y * (x - 2), "var x")
    assert game.verify({"x": 2, "y": 0.5 + 1e-12}).status == "equilibrium"
    assert "without limit" in game.verify({"x": 2, "y": 0.5 + 1e-6}).message


def test_a_game_without_an_equilibrium_gets_none():
    result = pair(lambda x, y: (x - y) ** 2, lambda x, y: -((x - y) ** 2)).solve(max_evals=500)
    assert (result.status, result.certificate) == ("not_converged", None)
    assert result.gap > 0.2


def test_noise_is_reported_and_can_be_allowed_for():
    game = pair(lambda x, y: smooth_f(x, y) + 1e-7 * math.sin(1e13 * x * x + 1e12 * y), smooth_g)
    result = game.solve()
    assert result.status == "not_converged"
    assert "scatters by about" in result.message
    assert_found(game.solve(atol=1e-5), abs=5e-3, x=2 / 7)


def test_verify_makes_no_call_outside_the_bounds():
    f = Counted(smooth_f)
    result = pair(f, smooth_g).verify({"x": 1.5, "y": 0.5})
    assert (result.status, result.payoffs["one"], f.points) == ("not_equilibrium", None, [])


@pytest.mark.parametrize("method", ("auto", *SCANS))
@pytest.mark.parametrize("limit", [0, 1, 7, 40])
def test_max_evals_holds_to_the_last_call(method, limit):
    f, g = Counted(smooth_f), Counted(smooth_g)
    result = pair(f, g).solve(method, max_evals=limit)
    fields = json.loads(result.to_json())
    assert max(len(f.points), len(g.points)) <= limit
    assert result.status == "not_converged"
    assert result.message.count(f"limit of {limit} call") == 1
    assert fields["payoffs"]["one"] == (smooth_f(result["x"], result["y"]) if limit else None)


@pytest.mark.parametrize(("method", "last"), [("auto", 40), ("scan", 120)])
@pytest.mark.parametrize("error", [ValueError("no convergence"), SystemExit(3), KeyboardInterrupt()])
def test_an_exception_ends_the_run_with_its_best_point(method, last, error):
    def fragile(x, y):
        if len(f.points) == last:
            raise error
        return smooth_f(x, y)

    f = Counted(fragile)
    result = pair(f, smooth_g).solve(method)
    assert result.status == "not_converged"
    assert abs(result["x"] - 2 / 7) < 0.05
    if isinstance(error, KeyboardInterrupt):
        assert "interrupted" in result.message
    else:
        x, y = f.points[-1].tolist()
        assert f"f({x!r}, {y!r}) raised {type(error).__name__}: {error}" in result.to_dict()["message"]
    assert len(f.points) == last


@pytest.mark.parametrize(
    ("externs", "message"),
    [
        ({}, "the extern 'cost' was not supplied; give it with --externs"),
        ({"costs": abs}, "did you mean 'costs'"),
        ({"cost": 3}, "must be a function, not int"),
        ({"cost": lambda x, y: x}, r"gets 1 argument here, but it is defined as cost\(x, y\)"),
        ({"cost": lambda x: None}, r"cost\(0.5\) returned None"),
        ({"cost": lambda x: [x, x]}, "must return one number"),
    ],
)
def test_faulty_externs(externs, message):
    game = gamec.loads("extern cost\nplayer p { var x in [0, 1] minimize cost(x) }", externs=externs)
    with pytest.raises(gamec.GameError, match=message) as caught:
        game.solve()
    assert caught.value.line is not None


@pytest.fixture
def model(tmp_path):
    path = tmp_path / "m.game"
    path.write_text("extern f\nplayer p { var x in [0, 1] minimize f(x) }")
    return path


def test_an_externs_file_may_print_and_travel(capsys, model):
    file = model.with_name("box.py")
    file.write_text("print('loading')\ndef f(x):\n    print('called')\n    return (x - 0.3) ** 2\n")
    status, out, err = run_cli(capsys, "solve", model, "--externs", file, "--json")
    assert (status, json.loads(out)["variables"]["x"]) == (0, pytest.approx(0.3))
    assert err.count("called") == json.loads(out)["calls"]["f"]
    assert pickle.loads(pickle.dumps(load_externs(file)))["f"](1.3) == pytest.approx(1)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (None, "box.py: cannot read the externs"),
        ("x = 1\ndef f(:\n", "box.py:2:7: this is not valid Python"),
        ("x = 1\nx / 0\n", "box.py:2: loading the externs raised ZeroDivisionError"),
    ],
)
def test_faulty_externs_files(capsys, model, source, message):
    if source:
        model.with_name("box.py").write_text(source)
    status, out, err = run_cli(capsys, "solve", model, "--externs", model.with_name("box.py"))
    assert (status, out) == (2, "")
    assert message in err


def test_the_lake_meets_its_first_order_conditions():
    """Each town's benefit / load equals its shore times the marginal damage, here from the sensitivity equation."""
    from scipy.integrate import solve_ivp

    folder = EXAMPLES / "lake"
    result = gamec.load(folder / "lake.game", externs=load_externs(folder / "lake.py")).solve()
    assert_found(result)

    def rates(year, state):
        level, response, _ = state
        growth = result["load"].sum() - 0.7 * level + level**2 / (1 + level**2)
        return growth, 1 + (2 * level / (1 + level**2) ** 2 - 0.7) * response, 2 * level * response / 1.03**year

    marginal = solve_ivp(rates, (0, 40), [0.2, 0, 0], rtol=1e-9, atol=1e-12).y[2, -1]
    assert result["load"] == pytest.approx(np.array([1 / 0.8, 1.5, 2 / 1.4]) / marginal, rel=1e-4)


def test_an_extern_in_a_recursion_sees_only_true_states():
    text = """extern grow
        let s[t in 0..2] = if t == 0 then 1 else grow(s[t - 1], u[t])
        player p { var u[t in 1..2] in [0, 1] maximize log(s[2]) - u[1]^2 - 2 * u[2]^2 }"""
    grow = Counted(lambda stock, effort: stock * math.exp(effort))
    assert_found(gamec.loads(text, externs={"grow": grow}).solve(), u=[0.5, 0.25])
    assert min(point[0] for point in grow.points) >= 1
