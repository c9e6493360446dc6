import csv
import json

import pytest
from helpers import example, run_cli

from gamec.backends.methods.registry import METHODS


def test_every_method_is_run_or_given_a_reason(capsys):
    status, out, _ = run_cli(
        capsys, "compare", example("spatial_prices"), "--json", "--max-iter", 60, "--time-limit", 600
    )
    found = json.loads(out)
    assert status == 0
    assert sorted([*found["methods"], *found["skipped"]]) == sorted(METHODS)
    assert "clears a market" in found["skipped"]["scan"]
    alone = json.loads(run_cli(capsys, "solve", example("spatial_prices"), "--json", "--method", "newton")[1])
    for field in ("status", "certificate", "gap", "iterations", "evaluations"):
        assert found["methods"]["newton"][field] == alone[field]


def test_the_table_and_its_files(capsys, tmp_path):
    files = "-o", tmp_path / "t.csv", "--plot", tmp_path / "t.svg"
    status, out, _ = run_cli(capsys, "compare", example("duopoly"), "--method", "newton,scan", *files)
    rows = list(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
    assert status == 0
    assert [line.split()[:3] for line in out.splitlines()[1:]] == [
        [m, "equilibrium", "proved"] for m in ("newton", "scan")
    ]
    assert [row["method"] for row in rows] == ["newton", "scan"]
    assert f"{int(rows[1]['payoff_evaluations']):,}" in out.splitlines()[2].split()
    assert "scan" in (tmp_path / "t.svg").read_text()


def test_no_answer_is_status_1_with_the_reason(capsys):
    status, out, _ = run_cli(capsys, "compare", example("market"), "--method", "scan", "--max-iter", 1)
    assert status == 1
    assert "scan: No equilibrium was found: the limit of 1 iteration" in out


def test_each_method_pays_for_its_own_calls(capsys, tmp_path):
    (tmp_path / "m.game").write_text("extern f player p { var x in [0, 1] minimize f(x) }")
    (tmp_path / "f.py").write_text("def f(x):\n    print('call')\n    return (x - 0.3) ** 4 + x\n")
    words = tmp_path / "m.game", "--externs", tmp_path / "f.py", "--json", "--method", "auto,scan,newton"
    _, out, err = run_cli(capsys, "compare", *words)
    found = json.loads(out)
    calls = [entry["calls"]["f"] for entry in found["methods"].values()]
    assert sum(calls) == err.count("call\n")
    assert min(calls) > 30
    assert list(found["skipped"]) == ["newton"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--method", "scna"), "did you mean 'scan'"),
        (("--method", "scan"), "none of these methods can take this model"),
        (("-o", "table.txt"), "written as .json or .csv"),
    ],
)
def test_bad_usage(capsys, words, message):
    status, out, err = run_cli(capsys, "compare", example("spatial_prices"), *words)
    assert (status, out) == (2, "")
    assert message in err
