"""What `check` promises of a method, and how a run ends where it cannot keep the promise."""

import numpy as np
import pytest
from helpers import EXPECTED, example

import gamec
from gamec.backends.methods import registry
from gamec.compiler.classify.classification import classify
from gamec.compiler.classify.weights import monotone_weights

SPIN = """
player a { var x start 5  minimize (x - 1)^2 + 1000 * x * y }
player b { var y start 5  minimize (y - 2)^2 - 1000 * x * y }"""
CHAIN = "player p[i in 1..330] { var x[i]  minimize x[i] * (x[i] - sum(x[j] for j in 1..330 if abs(j - i) == 1) - 1) }"


def duel(first, second):
    return gamec.loads(
        f"player a {{ var x, z in [-3, 3]  minimize {first} }}  player b {{ var y in [-3, 3]  minimize {second} }}"
    )._problem


def test_a_guarantee_states_what_it_assumes():
    promise = gamec.loads("player a { var x >= 0  minimize exp(-x) }").check().methods["fejer"]
    assert promise["guaranteed"] and promise["assumes"] == "that an equilibrium exists"
    assert "assumes that an equilibrium exists" in promise["reason"]
    report = gamec.load(example("duopoly")).check()
    assert (report.methods["fejer"]["assumes"], report.methods["rosen"]["slow"]) == (None, None)
    assert "no guarantee" in str(report)


def test_no_guarantee_without_a_feasible_point():
    problem = gamec.loads("player a { var x in [0, 1]  minimize x^2  subject to x >= 2 }")._problem
    assert not any(registry.assess(name, problem).guaranteed for name in ("fejer", "extragradient", "dc"))


@pytest.mark.parametrize(
    ("text", "slow", "cause"),
    [(SPIN, {"rosen", "relaxation"}, "turns"), (CHAIN, {"rosen", "relaxation", "extragradient"}, "condition number")],
)
def test_check_foresees_slowness(text, slow, cause):
    problem = gamec.loads(text)._problem
    found = {name: registry.assess(name, problem).slowness for name in registry.METHODS}
    assert {name for name, reason in found.items() if reason} == slow
    assert cause in found["rosen"]


@pytest.mark.parametrize(("method", "limit"), [("relaxation", None), ("rosen", 300)])
def test_a_slow_run_says_so(method, limit):
    result = gamec.loads(SPIN).solve(method, max_iter=limit)
    assert "too slow" in result.message and "does not fall" not in result.message
    assert "too slow" in result.warnings[0]


def test_a_noisy_run_ends_as_its_theorem_says():
    result = gamec.load(example("many_saddles")).solve("extraproximal", options={"noise": 1e-3})
    assert result.message.startswith("The regularising operator stopped at t(δ), as its theorem prescribes")
    assert "Try another" not in result.message


def test_relaxation_gets_past_tied_best_responses():
    result = gamec.load(example("braess")).solve("relaxation")
    assert result.certificate
    assert result.variables == pytest.approx(EXPECTED["braess.game"]["variables"], abs=1e-6)


@pytest.mark.parametrize(
    ("kink", "is_proved"),
    [
        ("4 * abs(x - 1)", True),
        ("max(x, z, 0) + max(x - 1, 0)^2", True),
        ("2 * norm([x - 1, z])", True),
        ("(y + 3) / 9 * abs(x)", True),
        ("-abs(x - 1)", False),
        ("abs(x - 2 * y)", False),
        ("9 * (y + 3) * abs(x)", False),
    ],
)
def test_monotone_with_private_convex_kinks(kink, is_proved):
    problem = duel(f"x^2 + z^2 + x * y + {kink}", "y^2 + x * y")
    assert bool(classify(problem).monotone) == is_proved
    a, b = np.random.default_rng(0).uniform(-3, 3, (2, 20_000, 3))
    b = a + (b - a) / 20
    assert (((problem.field(a) - problem.field(b)) * (a - b)).sum(axis=1).min() >= 0) == is_proved


@pytest.mark.parametrize(
    ("first", "second", "exist"),
    [
        ("x^2 + z^2 + x * y", "1000 * (y^2 + x * y)", True),
        ("x^2 + z^2 + 50 * x * y", "y^2", True),  # an effect that runs one way
        ("(x - z) * y", "-250 * (x - z) * y", True),
        ("x^2 + z^2 + 3 * x * y", "1000 * (y^2 + 3 * x * y)", False),
    ],
)
def test_weights_that_make_a_game_monotone(first, second, exist):
    problem = duel(first, second)
    weights = monotone_weights(problem)
    assert not classify(problem).monotone and (weights is not None) == exist
    if exist:
        matrix = weights[problem.owner, None] * (problem.field(np.eye(3)) - problem.field(np.zeros(3))).T
        assert np.linalg.eigvalsh(matrix + matrix.T)[0] >= -1e-12


def test_weights_are_not_free_where_a_row_is_shared():
    text = "player f[i in 1..2] { var q[i] in [0, 60]  maximize 1000^i * (100 - sum(q)) * q[i] }  shared sum(q) <= 50"
    assert monotone_weights(gamec.loads(text)._problem) is None


@pytest.mark.parametrize(("effect", "holds"), [(0.5, True), (1.5, True), (2.5, False)])
def test_antipins_weaker_condition(effect, holds):
    # B + 2C is [[2, 2 effect], [0, 2]], whose symmetric part is semidefinite up to an effect of 2.
    problem = duel(f"x^2 + z^2 + {effect} * x * y", "y^2")
    assert not classify(problem).skew_symmetric
    assessment = registry.assess("extraproximal", problem)
    assert assessment.guaranteed == holds and "(3.3)" in assessment.reason
    w = np.random.default_rng(0).uniform(-3, 3, (5000, 3))  # the equilibrium is 0
    assert ((problem.losses(w) - problem.deviation_losses(w, 0 * w)).sum(axis=1).min() >= 0) == holds
