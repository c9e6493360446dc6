import csv
import io
import json
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from helpers import example, run_cli

import gamec
from gamec._batch import executors
from gamec._batch.remote import RemoteGame

BLACK_BOX = "param a = 0 extern cost player p { var x in [0, 200]  minimize cost(x, a) }"
# Newton gains about 1 a step on exp, so twelve steps reach log 2 only from a start near it.
NEEDS_LUCK = "player p { var x in [0, 60] start 60  minimize exp(x) - 2 * x }"


def table(text):
    return list(csv.DictReader(io.StringIO(text)))


def black_box(tmp_path, externs):
    (tmp_path / "m.game").write_text(BLACK_BOX)
    (tmp_path / "f.py").write_text(externs)
    return "sweep", tmp_path / "m.game", "--externs", tmp_path / "f.py"


def test_local_processes_give_the_rows_of_a_plain_sweep_in_order(capsys, tmp_path):
    command = "sweep", example("market"), "--over", "a=100:200:65", "--over", "b=2,3"
    plain = table(run_cli(capsys, *command)[1])
    assert run_cli(capsys, *command, "--jobs", 2, "-o", tmp_path / "s.csv")[0] == 0
    for one, other in zip(plain, table((tmp_path / "s.csv").read_text()), strict=True):
        assert all(one[name] == other[name] for name in ("a", "b", "certificate", "fingerprint"))
        assert float(one["q[2]"]) == pytest.approx(float(other["q[2]"]), rel=1e-12)


def test_a_point_that_kills_its_workers_costs_only_its_own_row(capsys, tmp_path):
    externs = "import os\ndef cost(x, a):\n    if a == 2: os._exit(1)\n    return (x - a) ** 2\n"
    status, out, _ = run_cli(capsys, *black_box(tmp_path, externs), "--over", "a=1,2,3", "--jobs", 2)
    rows = table(out)
    assert status == 1 and [row["status"] for row in rows] == ["equilibrium", "error", "equilibrium"]
    assert "died" in rows[1]["message"] and float(rows[2]["x"]) == pytest.approx(3, abs=1e-2)


def test_a_worker_refuses_data_that_differ(tmp_path):
    (tmp_path / "c.csv").write_text("i,c\n1,3\n")
    (tmp_path / "m.game").write_text('param c[1..1] = read("c.csv", "i", "c") player p { var x minimize (x - c[1])^2 }')
    remote = RemoteGame(gamec.load(tmp_path / "m.game")._compiled, None)
    (tmp_path / "c.csv").write_text("i,c\n1,40\n")
    with pytest.raises(gamec.GameError, match="differ"), remote.opened():
        pass


def test_multistart_reports_the_same_start_however_many_work(capsys, tmp_path):
    (tmp_path / "m.game").write_text(NEEDS_LUCK)
    command = "solve", tmp_path / "m.game", "--method", "newton", "--max-iter", 12, "--json"
    assert run_cli(capsys, *command)[0] == 1
    one, two = (json.loads(run_cli(capsys, *command, "--jobs", jobs)[1]) | {"seconds": 0} for jobs in (1, 2))
    assert one == two and "random start" in one["message"]
    assert one["certificate"] == "proved" and one["variables"]["x"] == pytest.approx(0.693147, abs=1e-4)


def test_multistart_that_fails_says_so(capsys):
    status, out, _ = run_cli(capsys, "solve", example("no_equilibrium"), "--jobs", 1, "--option", "starts=2", "--json")
    result = json.loads(out)
    assert (status, result["status"]) == (1, "not_converged") and "best of 3 starts" in result["message"]


def test_a_scheduler_that_is_not_there_is_bad_input(capsys, monkeypatch):
    monkeypatch.setattr(executors, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # and it never listens
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        status, _, err = run_cli(capsys, "sweep", example("market"), "--over", "a=1", "--cluster", address)
    assert status == 2 and "cannot reach a Dask scheduler" in err


SCHEDULER = """
import asyncio, distributed
async def serve():
    async with distributed.Scheduler(host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0") as s:
        print(s.address, flush=True)
        await asyncio.to_thread(input)
asyncio.run(serve())
"""
WORKER = """
import asyncio, sys, distributed
async def serve():
    async with distributed.Worker(sys.argv[1], host="127.0.0.1", nthreads=1, dashboard_address="127.0.0.1:0"):
        print("ready", flush=True)
        await asyncio.to_thread(input)
asyncio.run(serve())
"""
# The first worker to reach a = 5 names itself, and waits there to be killed.
STALLING = """
import os, time
def cost(x, a):
    if a == 5 and not os.path.exists({victim!r}):
        with open({victim!r} + ".new", "w") as file:
            file.write(str(os.getpid()))
        os.rename({victim!r} + ".new", {victim!r})
        time.sleep(600)
    return (x - a) ** 2
"""


@pytest.fixture
def cluster(tmp_path):
    """The address of a scheduler on loopback, and its two workers by process id. All end when their input closes."""
    environment = {**os.environ, "DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with ExitStack() as stack:

        def start(*words):
            process = subprocess.Popen([sys.executable, "-c", *words], text=True, env=environment, **pipes)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        address = start(SCHEDULER).stdout.readline().strip()
        assert address.startswith("tcp://127.0.0.1:")
        workers = [start(WORKER, address) for _ in range(2)]
        assert [worker.stdout.readline() for worker in workers] == ["ready\n"] * 2
        yield address, {worker.pid: worker for worker in workers}


def test_a_cluster_finishes_a_sweep_although_a_worker_is_killed(capsys, tmp_path, cluster):
    address, workers = cluster
    victim, saved = tmp_path / "victim", tmp_path / "s.csv"
    command = black_box(tmp_path, STALLING.format(victim=str(victim)))
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(run_cli, capsys, *command, "--over", "a=1:16:16", "--cluster", address, "-o", saved)
        while not (victim.exists() or run.done()):
            time.sleep(0.02)
        assert victim.exists(), run.result()
        workers[int(victim.read_text())].kill()
        assert run.result()[0] == 0
    rows = table(saved.read_text())
    assert [row["a"] for row in rows] == [str(a) for a in range(1, 17)]
    assert [float(row["x"]) for row in rows] == pytest.approx(range(1, 17), abs=1e-2)
    assert sorted(worker.poll() is None for worker in workers.values()) == [False, True]

    (tmp_path / "luck.game").write_text(NEEDS_LUCK)
    flags = "--method", "newton", "--max-iter", 12, "--json", "--cluster", address
    status, out, _ = run_cli(capsys, "solve", tmp_path / "luck.game", *flags)
    assert status == 0 and "random start" in json.loads(out)["message"]
