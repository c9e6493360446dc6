"""The command line and the Python interface: names, fields and exit statuses that scripts rely on."""

import csv
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from helpers import example, run_cli

import gamec
from gamec.backends.methods import newton

MARKET = example("market")
FIELDS = {
    "status", "method", "certificate", "gap", "violation", "variables", "payoffs", "gains", "multipliers", "values",
    "scales", "iterations", "evaluations", "seconds", "message", "warnings",
}  # fmt: skip


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_the_table_ends_with_one_verdict(capsys):
    status, out, err = run_cli(capsys, "solve", MARKET)
    assert (status, err) == (0, "")
    assert "  q[2]  25\n" in out and "  price  70\n" in out
    assert out.splitlines()[-1].startswith("Equilibrium (proved): gap 0, violation 0")


def test_a_large_family_is_summarised(capsys):
    _, out, _ = run_cli(capsys, "solve", example("large/oligopoly"), "--set", "n=5000")
    assert "5,000 entries: min 0.01" in out and len(out.splitlines()) < 30


def test_json_has_every_field_and_is_repeatable(capsys):
    runs = [
        strict_json(run_cli(capsys, "solve", MARKET, "--json", "--set", "cost=[10, 10, 10]", "--set", "capacity=99")[1])
        for _ in range(2)
    ]
    assert set(runs[0]) == FIELDS
    assert runs[0]["variables"] == pytest.approx({"q[1]": 23.75, "q[2]": 23.75, "q[3]": 23.75})
    assert runs[0] | {"seconds": 0} == runs[1] | {"seconds": 0}


def test_no_answer_exits_1_with_strict_json(capsys, tmp_path):
    (tmp_path / "m.game").write_text("let ratio = log(-x)  player a { var x >= 0  maximize x }")
    status, out, _ = run_cli(capsys, "solve", tmp_path / "m.game", "--json")
    result = strict_json(out)
    assert (status, result["status"], result["certificate"], result["values"]) == (
        1,
        "unbounded",
        None,
        {"ratio": None},
    )
    assert run_cli(capsys, "solve", example("no_equilibrium"))[0] == 1


def test_a_result_file_verifies_and_restarts(capsys, tmp_path):
    saved, model = tmp_path / "out.json", example("saddle_game")
    assert run_cli(capsys, "solve", model, "-o", saved)[0] == 0
    assert run_cli(capsys, "verify", model, saved)[0] == 0
    assert strict_json(run_cli(capsys, "solve", model, "--start", saved, "--json")[1])["iterations"] <= 1
    saved.write_text('{"q[1]": 20, "q[2]": 20, "q[3]": 20}')
    status, out, _ = run_cli(capsys, "verify", MARKET, saved, "--json")
    assert (status, strict_json(out)["status"]) == (1, "not_equilibrium")
    assert os.listdir(tmp_path) == ["out.json"]


def test_the_trace_has_a_row_for_each_iterate(capsys, tmp_path):
    result = strict_json(run_cli(capsys, "solve", example("braess"), "--json", "--trace", tmp_path / "t.csv")[1])
    header, *rows = csv.reader((tmp_path / "t.csv").read_text().splitlines())
    assert header == ["iteration", "gap", *result["variables"]]
    assert [int(row[0]) for row in rows] == list(range(result["iterations"] + 1))
    assert [float(cell) for cell in rows[-1][2:]] == pytest.approx(list(result["variables"].values()))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["solve", "missing.game"], "missing.game"),
        (["solve", MARKET, "--set", "cots=1"], "did you mean 'cost'?"),
        (["solve", MARKET, "--method", "newtn"], "did you mean 'newton'?"),
        (["solve", MARKET, "--option", "start=1"], "did you mean 'starts'?"),
        (["solve", MARKET, "--option", "starts=-1"], "at least 0"),
        (["solve", MARKET, "--tol", "nan"], "tol must be a finite number"),
        (["solve", MARKET, "--seed", "-1"], "seed must be a whole number"),
        (["solve", MARKET, "-o", MARKET], "market.game"),
        (["solve", MARKET, "--trace", "no/such/folder.csv"], "no such folder"),
        (["solve", MARKET, "--fix", "q[1]=30"], "its bounds are [0, 20]"),
        (["solve", example("robust_quota"), "--method", "newton"], "These can: auto, fejer"),
        (["frobnicate"], "invalid choice"),
    ],
)
def test_bad_usage_exits_2(capsys, words, message):
    status, out, err = run_cli(capsys, *words)
    assert (status, out) == (2, "")
    assert message in err


def test_an_interrupt_gives_the_best_point_so_far(capsys, monkeypatch):
    steps = newton.iterate

    def interrupted(run):
        for count, iterate in enumerate(steps(run)):
            if count == 3:
                raise KeyboardInterrupt
            yield iterate

    monkeypatch.setattr(newton, "iterate", interrupted)
    status, out, _ = run_cli(capsys, "solve", example("internet_traffic"), "--method", "newton", "--json")
    result = strict_json(out)
    assert (status, result["status"], result["iterations"]) == (130, "not_converged", 2)
    assert "interrupted" in result["message"] and result["gap"] > 0


def test_a_closed_pipe_is_quiet():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([sys.executable, "-m", "gamec", "solve", MARKET], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert done.stderr == b""


@pytest.mark.parametrize(
    ("words", "unwanted"), [(["--help"], "numpy"), (["solve", "--help"], "numpy"), (["solve", MARKET], "scipy cvxpy")]
)
def test_slow_imports_wait_until_they_are_needed(words, unwanted):
    done = subprocess.run([sys.executable, "-X", "importtime", "-m", "gamec", *words], capture_output=True, text=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "gamec._cli" in imported
    assert imported.isdisjoint(unwanted.split())


def test_methods_lists_options_and_defaults(capsys):
    listing = strict_json(run_cli(capsys, "methods", "--json")[1])
    assert len(listing) == 11 and listing["extraproximal"]["options"]["variant"]["default"] == "symmetric"
    assert "memory=20" in run_cli(capsys, "methods")[1]


def test_results_give_arrays_in_the_order_of_their_sets():
    result = gamec.load(example("electricity_3node")).solve()
    assert result["g"] == pytest.approx([150, 228.9191786, 181.3702197, 71.92998052])
    assert result["s"].shape == (2, 3) and result["s[beta,1]"] == result["s"][1, 0]
    assert isinstance(gamec.load(MARKET).solve()["price"], float)
    with pytest.raises(KeyError, match="did you mean 'price'"):
        result["prices"]


def test_new_params_need_no_new_compilation_and_leave_the_old_game_alone():
    game = gamec.load(MARKET, params={"a": 150})
    dearer = game.with_params(a=160, capacity=np.array([99, 99, 99]))
    assert dearer._problem.program is game._problem.program
    assert dearer.solve()["q"] == pytest.approx([22.5, 17.5, 12.5])
    assert game.solve()["q"] == pytest.approx([20, 50 / 3, 35 / 3])


@pytest.mark.parametrize(
    "payoff", ["(a - b * x) * x", "(a - b * x + (2 * b - 2) * fixed(x)) * x", "a * x - b * abs(x)"]
)
def test_new_params_never_inherit_a_proof_that_they_break(payoff):
    game = gamec.loads(f"param a = 0  param b = 1  player p {{ var x in [-1, 1]  maximize {payoff} }}")
    assert game.solve().certificate == game.with_params(a=0.1).solve().certificate == "proved"
    convex = game.with_params(b=-1)
    convex.solve(max_iter=1)
    assert convex.verify({"x": 0}).status == "not_equilibrium"


def test_derived_and_structural_params_follow():
    game = gamec.loads(
        "param n = 2  param a = 3  param b = 2 * a  player f[i in 1..n] { var q[i]  maximize (b - sum(q)) * q[i] }"
    )
    assert game.with_params(a=6).solve()["q"] == pytest.approx([4, 4])
    assert game.with_params(b=9).with_params(a=6).solve()["q"] == pytest.approx([3, 3])
    assert game.with_params(a=6).with_params(n=3).solve()["q"] == pytest.approx([3, 3, 3])


def test_an_error_knows_its_place():
    with pytest.raises(gamec.GameError) as caught:
        gamec.loads("param cost = 1\nplayer a { var x  minimize cots * x^2 }")
    assert (caught.value.file, caught.value.line, caught.value.column) == ("<text>", 2, 28)
    assert str(caught.value).startswith("<text>:2:28: unknown name 'cots'; did you mean 'cost'?\n")
