"""engine=cvxpy against the default engines, and what the result says of them."""

import numpy as np
import pytest
from helpers import example

import gamec
from gamec.backends.subproblems.by_cvxpy import cvxpy_step
from gamec.backends.subproblems.proximal import Subproblems
from gamec.backends.subproblems.quadratic import Rows, quadratic_step


@pytest.mark.parametrize(
    ("method", "name", "options"),
    [
        ("fejer", "duopoly", {}),
        ("fejer", "concave_convex", {}),
        ("fejer", "polynomial_fit", {}),
        ("fejer", "fk_a13", {"index": "proximal"}),
        ("extraproximal", "market", {}),
        ("extraproximal", "skew_game", {}),
        ("extraproximal", "concave_convex", {}),
        ("dc", "fk_a13", {}),
        ("dc", "quadratic_game", {}),
    ],
)
def test_the_engines_agree_and_are_reported_truly(monkeypatch, method, name, options):
    import cvxpy

    game, calls, solve = gamec.load(example(name)), [], cvxpy.Problem.solve
    usual = game.solve(method, options=options)
    monkeypatch.setattr(cvxpy.Problem, "solve", lambda *a, **k: calls.append(1) or solve(*a, **k))
    asked = game.solve(method, options={**options, "engine": "cvxpy"})
    assert usual.certificate and asked.certificate
    assert asked.variables == pytest.approx(usual.variables, rel=1e-6, abs=1e-6)
    assert list(asked.engines) == ["cvxpy"] and 0 < asked.engines["cvxpy"] <= len(calls)
    assert f"{asked.engines['cvxpy']} by CVXPY" in asked.message and "cvxpy" not in usual.engines


def test_what_cvxpy_cannot_state_is_not_put_down_to_it():
    result = gamec.load(example("advertising")).solve("extraproximal", options={"engine": "cvxpy"})
    assert result.certificate and list(result.to_dict()["engines"]) == ["newton"]


@pytest.mark.parametrize("seed", range(6))
def test_cvxpy_and_daqp_solve_a_programme_alike(seed):
    rng = np.random.default_rng(seed)
    root, scale = rng.normal(size=(6, 6)), 10.0 ** rng.integers(-9, 9)
    hessian, slopes, low = root @ root.T + np.eye(6), 5 * rng.normal(size=6), -rng.random(6) * (np.arange(6) > 1)
    rows = Rows(rng.normal(size=(3, 6)), -rng.random(3) * [0, 1, 1], np.array([True, False, False]))
    expected = quadratic_step(hessian, slopes, rows, low, np.ones(6))
    found = cvxpy_step(
        hessian, scale * slopes, rows._replace(values=scale * rows.values), scale * low, np.full(6, scale)
    )
    for ours, theirs in zip(found, expected, strict=True):
        assert ours / scale == pytest.approx(theirs, abs=1e-6)


def test_a_familys_proximal_steps_are_solved_at_once():
    game = gamec.load(example("large/oligopoly"), {"n": 2000})
    result = game.solve("extraproximal")
    assert result.certificate and list(result.engines) == ["newton"]
    assert result["q"] == pytest.approx(game.solve("newton")["q"], abs=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e6, 1e9])
def test_a_best_response_in_odd_units(unit):
    text = f"param U = {unit}  player a {{ var x, y  minimize exp(x / U) - 2 * x / U + abs(y / U - 1e-3) }}"
    assert Subproblems(gamec.loads(text)._problem).best_response(np.zeros(2)) / unit == pytest.approx([np.log(2), 1e-3])
