"""Every example, against answers that were computed without gamec."""

import re
from pathlib import Path

import measure
import numpy as np
import pytest
from helpers import EXAMPLES, EXPECTED, example

import gamec

NOT_FOR_NEWTON = {"polynomial_fit.game", "countable_system.game", "robust_quota.game", "stackelberg.game"}
RUNS = [
    (name, method)
    for name in EXPECTED
    for method in ("auto", "newton")
    if method == "auto" or name not in NOT_FOR_NEWTON
]


@pytest.mark.parametrize(("name", "method"), RUNS)
def test_example_gives_the_expected_answer(name, method):
    expected, game = EXPECTED[name], gamec.load(EXAMPLES / name)
    result = game.solve(method)
    if expected["status"] == "none":
        assert (result.status, result.certificate) == ("not_converged", None)
        return
    assert result.status == expected["status"]
    for field in ("variables", "multipliers"):
        for label, value in expected.get(field, {}).items():
            assert getattr(result, field)[label] == pytest.approx(value, abs=1e-6)
    if method == "auto":
        assert game.verify(result.to_dict()).status == expected["status"]


@pytest.mark.parametrize("factor", ["1e-12", "1e9"])
@pytest.mark.parametrize("players", ["first", "all"])
@pytest.mark.parametrize(
    "name",
    ["market", "advertising", "internet_traffic", "matrix_game", "concave_convex", "fk_a01", "water_filling",
     "inverse_weights", "murphy_cournot", "fixed_point", "logit_prices", "braess"],
)  # fmt: skip
def test_the_scale_of_a_payoff_does_not_matter(name, players, factor):
    text = Path(example(name)).read_text(encoding="utf-8")
    scaled = re.sub(r"(m..imize) ([^}\n]*)", rf"\1 {factor} * (\2)", text, count=players == "first")
    result = gamec.loads(scaled).solve()
    assert result.status == "equilibrium"
    assert result.variables == pytest.approx(EXPECTED[f"{name}.game"]["variables"], abs=1e-6)


@pytest.mark.parametrize(
    ("case", "size"),
    [("oligopoly", 20_000), ("markets", 12), ("batteries", 300), ("dense", 25), ("matrix", 150), ("network", 2000)],
)
def test_large_models_meet_their_conditions_written_by_hand(case, size):
    solve, residual = getattr(measure, case)(size)
    assert residual(solve()) < 1e-8


def nonzeros(text, n):
    program = gamec.loads(text, {"n": n})._problem.program
    return len(program.conditions.jacobian.rows), len(program.conditions.plan.nodes)


@pytest.mark.parametrize(
    "payoff",
    [
        "(10 * n - sum(q)) * q[i]",
        "q[i] * exp(-q[i] - sum(q[j] for j in 1..n if j != i) / n)",
        "q[i] - sum(q[i] * q[j] for j in 1..n if j != i) - q[i]^2",
        "q[i] - q[i] * sum(q[j] for j in 1..n if side[j] == i)",
        "-(state[i] - 1)^2 - q[i]^2",
    ],
)
def test_the_jacobian_grows_in_proportion_and_the_graph_not_at_all(payoff):
    text = f"""param n  param side[j in 1..n] = n + 1 - j
        let state[i in 1..n] = if i == 1 then q[1] else 0.5 * fixed(state[i - 1]) + q[i]
        player firm[i in 1..n] {{ var q[i] in [0, 5]  maximize {payoff} }}"""
    (small, few), (large, many) = nonzeros(text, 1000), nonzeros(text, 8000)
    assert large <= 8.1 * small
    assert many == few


def test_a_long_nonlinear_recursion_settles_at_the_golden_rule():
    result = gamec.loads("""
        let k[t in 0..120] = if t == 0 then 5 else 2 * k[t - 1]^0.6 - sum(c[:, t])
        player p[i in 1..2] {
            var c[i, 1..120] >= 0
            maximize sum(0.97^t * log(c[i, t]) for t in 1..120) + 0.97^120 * log(k[120]) }""").solve()
    assert result.status == "equilibrium"
    assert result["k[60]"] == pytest.approx((0.97 * 1.2) ** 2.5, rel=1e-6)


def test_a_long_recursion_matches_its_closed_form():
    periods, keep = 400, 0.97
    game = gamec.loads(f"""
        let s[t in 0..{periods}] = if t == 0 then 5 else {keep} * s[t - 1] + sum(u[:, t])
        player p[i in 1..2] {{ var u[i, 1..{periods}]
            minimize sum((s[t] - i)^2 + 3 * u[i, t]^2 for t in 1..{periods}) }}""")
    t = np.arange(1, periods + 1)
    effect = np.tril(keep ** np.abs(t[:, None] - t))
    gram, pull = effect.T @ effect, [effect.T @ (i - 5 * keep**t) for i in (1, 2)]
    own = gram + 3 * np.eye(periods)
    expected = np.linalg.solve(np.block([[own, gram], [gram, own]]), np.concatenate(pull))
    assert game.solve()["u"].ravel() == pytest.approx(expected, abs=1e-8)
