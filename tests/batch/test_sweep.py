import csv
import io
import json
import os
import signal
import subprocess
import sys
import time

import pytest
from helpers import example, run_cli

from gamec._loading import compiled
from gamec._rendering.csv import cell

MARKET = example("market")


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


def column(rows, name):
    return [float(row[name]) if row[name] else None for row in rows]


def model(tmp_path, text):
    (tmp_path / "m.game").write_text(text, encoding="utf-8")
    return tmp_path / "m.game"


def cournot(a, b=2.0, cost=(10, 20, 30)):
    """The quantities of market.game while all three firms produce, and only the first may be at its capacity of 20."""
    price = (a + sum(cost)) / 4
    if (price - cost[0]) / b > 20:
        price = (a - 20 * b + cost[1] + cost[2]) / 3
    return [min((price - cost[0]) / b, 20), (price - cost[1]) / b, (price - cost[2]) / b]


def quantities(row):
    return [float(row[f"q[{i}]"]) for i in (1, 2, 3)]


def test_each_point_is_a_certified_row_from_one_compilation(capsys, monkeypatch):
    compilations, compile_ = [], compiled.Problem.compile
    monkeypatch.setattr(compiled.Problem, "compile", lambda *a: compilations.append(1) or compile_(*a))
    status, out, _ = run_cli(capsys, "sweep", MARKET, "--over", "a=100:200:21", "--over", "b=2,4")
    rows = table(out)
    assert (status, len(compilations)) == (0, 1)
    assert list(rows[0])[:7] == ["a", "b", "status", "gap", "q[1]", "q[2]", "q[3]"]
    assert [(row["a"], row["b"]) for row in rows] == [(str(a), b) for a in range(100, 201, 5) for b in "24"]
    for row in rows:
        a, b = float(row["a"]), float(row["b"])
        assert (row["status"], row["certificate"]) == ("equilibrium", "proved")
        assert quantities(row) == pytest.approx(cournot(a, b))
        assert float(row["price"]) == pytest.approx(a - b * sum(cournot(a, b)))
        assert float(row["firm[2]"]) == pytest.approx(b * cournot(a, b)[1] ** 2)


def test_warm_starts_follow_one_branch(capsys, tmp_path):
    """x = y = ±sqrt(r) are both equilibria, and a cold start finds the positive one."""
    path = model(tmp_path, "param r = 1 player p { var x in [-9, 9] start 3  minimize (x^2 - r)^2 }")
    (tmp_path / "start.json").write_text('{"x": -1}')
    _, out, _ = run_cli(capsys, "sweep", path, "--over", "r=1:9:17", "--start", tmp_path / "start.json")
    assert column(table(out), "x") == pytest.approx([-((1 + k / 2) ** 0.5) for k in range(17)])


def test_a_warm_start_beats_the_users_start(capsys, tmp_path):
    """The wells are at c ± 1. From the start at 0, the nearest would change once c passes 0."""
    path = model(tmp_path, "param c = 0 player p { var x in [-9, 9] start 0  minimize ((x - c)^2 - 1)^2 }")
    rows = table(run_cli(capsys, "sweep", path, "--over", "c=-1:1:21")[1])
    assert column(rows, "x") == pytest.approx([c + 1 for c in column(rows, "c")], abs=1e-7)


def test_ranges_hold_the_decimals_that_were_meant(capsys):
    rows = table(run_cli(capsys, "sweep", example("duopoly"), "--over", "a=0:1:11")[1])
    assert [row["a"] for row in rows] == ["0", *(f"0.{k}" for k in range(1, 10)), "1"]


def test_entries_and_whole_lists_can_be_swept(capsys):
    rows = table(run_cli(capsys, "sweep", MARKET, "--over", "cost[2]=15,25")[1])
    assert quantities(rows[1]) == pytest.approx(cournot(200, cost=(10, 25, 30)))
    rows = table(run_cli(capsys, "sweep", MARKET, "--over", "cost=[10,20,30],[12,22,24]", "--set", "a=150")[1])
    assert json.loads(rows[1]["cost"]) == [12, 22, 24]
    assert quantities(rows[1]) == pytest.approx(cournot(150, cost=(12, 22, 24)))


def test_a_param_that_sizes_a_set_gets_all_its_columns(capsys, tmp_path):
    path = model(tmp_path, "param n player f[i in 1..n] { var q[i] >= 0  maximize (12 - sum(q)) * q[i] }")
    status, out, _ = run_cli(capsys, "sweep", path, "--over", "n=2,3,1")
    assert status == 0
    assert column(table(out), "q[1]") == pytest.approx([4, 3, 6])
    assert column(table(out), "q[3]") == [None, pytest.approx(3), None]


def test_a_point_that_fails_is_a_row_without_numbers(capsys, tmp_path):
    path = model(tmp_path, "param u = 1 player p { var x in [0, u]  maximize x  subject to floor: x >= 1 }")
    status, out, err = run_cli(capsys, "sweep", path, "--over", "u=-1,0.5,2")
    rows = table(out)
    assert status == 1 and "1 of 3 points certified" in err
    assert [row["status"] for row in rows] == ["error", "infeasible", "equilibrium"]
    assert column(rows, "x") == [None, None, 2]
    assert "bounds of x are empty" in rows[0]["message"] and rows[1]["message"]


def test_names_that_collide_take_their_kind(capsys, tmp_path):
    path = model(
        tmp_path, "param cap = 1 player gap { var status  maximize 3 * status  subject to cap: status <= cap }"
    )
    (row,) = table(run_cli(capsys, "sweep", path, "--over", "cap=2")[1])
    found = [float(row[name]) for name in ("cap", "variable status", "payoff gap", "multiplier cap")]
    assert row["status"] == "equilibrium" and found == pytest.approx([2, 2, 6, 3])


def test_labels_cannot_become_formulas(capsys, tmp_path):
    text = 'param tag = "x" let shown = tag  player p { var x[{"a;=2+2"}] in [-1, 1]  minimize sum(x) }'
    _, out, _ = run_cli(capsys, "sweep", model(tmp_path, text), "--over", 'tag="=1+1","@SUM(A1)"')
    rows = table(out)
    assert [(row["tag"], row["shown"]) for row in rows] == [("'=1+1",) * 2, ("'@SUM(A1)",) * 2]
    assert rows[0]["x[a;'=2+2]"] == "-1"


@pytest.mark.parametrize(
    ("value", "text"),
    [("-1+2", "'-1+2"), (" +a", "' +a"), ("\t=a", "\\t=a"), ('a,"b"\n', '"a,""b""\\n"'), (-2.5, "-2.5"), (-0.0, "0")],
)
def test_cells(value, text):
    assert cell(value) == text


def test_json_holds_the_same_rows(capsys, tmp_path):
    status, out, _ = run_cli(capsys, "sweep", MARKET, "--over", "a=100,200", "--json", "-o", tmp_path / "s.json")
    rows = json.loads(out)["rows"]
    assert status == 0 and out == (tmp_path / "s.json").read_text()
    assert (rows[1]["a"], rows[1]["q[2]"], rows[1]["message"]) == (200, pytest.approx(25), None)


def test_fix_holds_at_every_point(capsys):
    rows = table(run_cli(capsys, "sweep", MARKET, "--over", "a=130,160", "--fix", "q[1]=10")[1])
    assert [quantities(row) for row in rows] == [pytest.approx([10, q, q - 5]) for q in (50 / 3, 65 / 3)]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--over", "aa=1,2"], "did you mean 'a'"),
        (["--over", "a=1:2"], "FIRST:LAST:COUNT"),
        (["--over", "a=1:inf:3"], "FIRST:LAST:COUNT"),
        (["--over", "a=0:1:0.1"], "counts the points"),
        (["--over", "a=1,1"], "repeats a value"),
        (["--over", "a=1,two"], "is not a number"),
        (["--over", "cost[4]=1,2"], "cost[4]"),
        (["--over", "a=1", "--over", "a=2"], "given twice"),
        (["--over", "a=1", "--set", "a=2"], "both --set and --over"),
        (["--over", "a=0:1:10000", "--over", "b=0:1:10000"], "the limit is"),
        (["--over", "a=1", "--method", "newtn"], "did you mean 'newton'"),
        (["--over", "a=1", "--option", "speed=1"], "no option 'speed'"),
        (["--over", "a=1", "--jobs", "0"], "at least 1"),
        (["--over", "a=1", "--plot", "p.gif"], ".png or .svg"),
    ],
)
def test_bad_usage_is_refused_before_the_file_is_touched(capsys, tmp_path, flags, words):
    (kept := tmp_path / "kept.csv").write_text("precious")
    status, out, err = run_cli(capsys, "sweep", MARKET, *flags, "-o", kept)
    assert (status, out, kept.read_text()) == (2, "", "precious") and words in err


def test_resume_needs_a_csv_file(capsys):
    status, _, err = run_cli(capsys, "sweep", MARKET, "--over", "a=1", "--resume")
    assert status == 2 and "-o FILE.csv" in err


@pytest.mark.parametrize("share", [0, 0.01, 0.3, 0.62, 1])
def test_resume_continues_a_file_that_was_cut_anywhere(capsys, tmp_path, monkeypatch, share):
    command = "sweep", MARKET, "--over", "a=100:200:12", "-o", (path := tmp_path / "s.csv")
    run_cli(capsys, *command)
    whole = path.read_bytes()
    path.write_bytes(kept := whole[: round(share * len(whole))])
    solves, solve = [], compiled.CompiledGame.solve
    monkeypatch.setattr(compiled.CompiledGame, "solve", lambda *a: solves.append(1) or solve(*a))
    assert run_cli(capsys, *command, "--resume")[0] == 0
    assert path.read_bytes() == whole
    assert len(solves) == 12 - max(kept.count(b"\n") - 1, 0)


def test_resume_fills_a_finer_grid_in_order_and_remembers_failures(capsys, tmp_path):
    command = "sweep", example("duopoly"), "-o", (path := tmp_path / "s.csv"), "--resume", "--over"
    assert run_cli(capsys, *command, "a=-3:9:3")[0] == 1
    assert run_cli(capsys, *command, "a=-3:9:5")[0] == 1
    assert column(table(path.read_text()), "z") == [None, *map(pytest.approx, (0, 1, 2, 3))]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--over", "a=100,200", "--set", "b=3"], "another model"),
        (["--over", "a=100,200", "--fix", "q[1]=3"], "another model"),
        (["--over", "a=100,200", "--tol", "1e-3"], "another model"),
        (["--over", "a=100,150"], "s.csv:3: this row is not a point of this grid"),
        (["--over", "b=1,2"], "columns are not those"),
    ],
)
def test_resume_refuses_the_rows_of_another_sweep(capsys, tmp_path, flags, words):
    run_cli(capsys, "sweep", MARKET, "--over", "a=100,200", "-o", (path := tmp_path / "s.csv"))
    before = path.read_bytes()
    status, _, err = run_cli(capsys, "sweep", MARKET, *flags, "-o", path, "--resume")
    assert status == 2 and words in err and path.read_bytes() == before


def test_resume_notices_changed_data(capsys, tmp_path):
    text = 'param k = 1 param c[1..1] = read("c.csv", "i", "c") player p { var x minimize (x - k * c[1])^2 }'
    command = "sweep", model(tmp_path, text), "--over", "k=1,2", "-o", tmp_path / "s.csv", "--resume"
    for value, expected in ((3, 0), (3, 0), (4, 2)):
        (tmp_path / "c.csv").write_text(f"i,c\n1,{value}\n")
        assert run_cli(capsys, *command)[0] == expected


STALLING = """
import os, time
def cost(x, a):
    while a == 4 and os.path.exists({hold!r}):
        open({reached!r}, "w").close()
        time.sleep(0.02)
    return (x - a) ** 2
"""


@pytest.mark.skipif(os.name != "posix", reason="it sends signals")
@pytest.mark.parametrize(("blow", "exit_status"), [("SIGKILL", -9), ("SIGINT", 130)])
def test_a_killed_run_loses_no_finished_row(capsys, tmp_path, blow, exit_status):
    hold, reached, saved = tmp_path / "hold", tmp_path / "reached", tmp_path / "s.csv"
    (tmp_path / "f.py").write_text(STALLING.format(hold=str(hold), reached=str(reached)))
    path = model(tmp_path, "param a = 0 extern cost player p { var x in [0, 9]  minimize cost(x, a) }")
    command = ["sweep", path, "--externs", tmp_path / "f.py", "--over", "a=1:6:6", "-o", saved]
    hold.touch()
    # A shell starts its background jobs deaf to Ctrl-C, and the tests may be one.
    hearing = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen([sys.executable, "-m", "gamec", *command], stderr=subprocess.DEVNULL, **hearing) as process:
        try:
            while not reached.exists() and process.poll() is None:
                time.sleep(0.02)
            status, _, err = run_cli(capsys, *command, "--resume")
            assert status == 2 and "another sweep is writing" in err
            process.send_signal(getattr(signal, blow))
            assert process.wait(120) == exit_status
        finally:
            process.kill()
    before = saved.read_text()
    assert column(table(before), "a") == [1, 2, 3]
    hold.unlink()
    assert run_cli(capsys, *command, "--resume")[0] == 0
    assert saved.read_text().startswith(before)
    assert column(table(saved.read_text()), "x") == pytest.approx([1, 2, 3, 4, 5, 6], abs=1e-3)


def test_a_terminal_gets_a_progress_bar(capsys, tmp_path, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    status, out, err = run_cli(capsys, "sweep", MARKET, "--over", "a=100:200:7")
    assert status == 0 and len(table(out)) == 7 and "7/7" in err
