"""`check` and `emit` on models with whole numbers or conditions on variables."""

import json

import numpy as np
import pytest
from helpers import compiled, run_cli

FIRMS = "player firm[i in 1..2] { var x[i] in %s  maximize x[i] * (9 - sum(x)) - %s }"
WHOLE, JUMP = FIRMS % ("0..9", "0"), FIRMS % ("[0, 9]", "(if x[i] > 0 and not x[3 - i] >= 4 then 2 else 0)")
PIECES = FIRMS % ("[0, 9]", "(if x[i] > 1 then (x[i] - 1)^2 else if i == 1 or x[i] < 1 then 0 else 0 * x[i])")


@pytest.fixture
def run(capsys, tmp_path):
    def on(text, command, *flags):
        (tmp_path / "m.game").write_text(text)
        return run_cli(capsys, command, tmp_path / "m.game", *flags)

    return on


@pytest.mark.parametrize("text", [WHOLE, JUMP, "system { var n in 0..5 subject to 1 <= 4 * n <= 3 }"])
def test_no_theorem_is_claimed(run, text):
    report = json.loads(run(text, "check", "--json")[1])
    assert {report[name] for name in ("exists", "unique", "monotone")} == {"unknown"} and report["kkt"] == []
    assert all(player["concavity"] != "proved" and not player["shape"] for player in report["players"].values())
    assert [name for name, method in report["methods"].items() if method["applies"] or method["guaranteed"]] == ["auto"]
    assert not report["methods"]["auto"]["guaranteed"]


def test_a_continuum_of_constraints_may_hold_a_condition(run):
    text = "player p { var x maximize x subject to (if x > 0 then t * x else 0) <= 1 for t in [0, 1] }"
    assert json.loads(run(text, "check", "--json")[1])["constraints"]["p.1"]["convex"] == "unknown"


def test_a_condition_is_printed(run):
    assert "if 0 < x'[i] and not (4 <= x[3 - i]) then 2 else 0" in " ".join(run(JUMP, "check")[1].split())
    assert r"\mathbf{1}" in run(JUMP, "check", "--latex")[1]


@pytest.mark.parametrize(
    "text", [JUMP, PIECES, FIRMS % ("[0, 9]", "(if x[1] > 2 then normpdf(x[i]) else normcdf(x[i]))")]
)
def test_an_emitted_module_takes_the_same_branches(run, text):
    module, problem = {}, compiled(text).problem
    exec(run(text, "emit", "--target", "numpy")[1], module)
    for x in np.array([[0, 3.0], [3, 4], [0.5, 0]]):
        assert module["payoffs"](x) == pytest.approx(problem.payoffs(x))
        assert module["gradient"](x) == pytest.approx(problem.field(x))


@pytest.mark.parametrize(
    ("text", "target", "message"), [(WHOLE, "numpy", "'x' is discrete"), (JUMP, "cvxpy", "a condition")]
)
def test_emit_refuses_what_it_would_lose(run, text, target, message):
    status, _, error = run(text, "emit", "--target", target)
    assert status and message in error


def test_a_condition_as_a_number_gets_advice_that_works(run):
    text = "player a { var b1, b2 in [0, 1] maximize 1000 * %s }"
    assert "write (if condition then 1 else 0)" in run(text % "(b1 > b2)", "check")[2]
    assert compiled(text % "(if b1 > b2 then 1 else 0)").problem.payoffs(np.array([1.0, 0])) == [1000]
