"""gamec beside its peers: each side in a fresh process, in turn, with every answer checked by formulas of its own."""

import json
import os
import resource
import statistics
import subprocess
import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path

HERE = Path(__file__).resolve().parent
REPEATS = 3
LARGEST_RESIDUAL = 1e-6
WARM_SOLVES = 200
IMPORTS = ("-c", "import numpy, sympy, lark, scipy.sparse.linalg")
GAMEC = (sys.executable, "-m", "gamec")
OPTIONAL_PEERS = ("nashopt", "aequilibrae")
HEADER = "| Work | gamec | Baseline | Its figure | Ratio | Residuals |\n|---|---|---|---|---|---|"


def median_of_runs(run):
    runs = [run()]
    runs += [run() for _ in range(REPEATS - 1 if runs[0]["seconds"] < 2 else 0)]
    return {key: statistics.median(one[key] for one in runs) for key in runs[0]}


def run_process(*command):
    """With one BLAS thread, since idle ones would count as CPU time."""
    done = subprocess.run(command, capture_output=True, text=True, env={**os.environ, "OPENBLAS_NUM_THREADS": "1"})
    if done.returncode:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{done.stderr}")
    return done


@cache
def process(*command):
    def run():
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        run_process(*command)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        return {"seconds": after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime}

    run()  # warms the file cache
    return median_of_runs(run)


@cache
def case(name, size):
    remarks = set()

    def run():
        done = run_process(sys.executable, HERE / "measure.py", name, str(size))
        remarks.update(line for line in done.stderr.splitlines() if "published" in line)
        return json.loads(done.stdout.splitlines()[-1])

    if any(peer in name and not find_spec(peer) for peer in OPTIONAL_PEERS):
        return None
    found = median_of_runs(run)
    if not found["residual"] <= LARGEST_RESIDUAL:
        remarks.add(f"WRONG: the answer of {name} at {size} has a residual of {found['residual']:.1e}")
    for remark in remarks:
        print(" ", remark, file=sys.stderr)
    return found


def row(work, ours, baseline, theirs, key="seconds"):
    if theirs is None:
        print(f"| {work} | {ours[key]:.3g} s | {baseline} | not installed | | |")
        return
    figures = [f"{side[key]:.3g} s" if key == "seconds" else f"{side[key]:.0f} MB" for side in (ours, theirs)]
    residuals = ", ".join(
        f"{side['residual']:.0e}" for side in (ours, theirs) if "residual" in side and key == "seconds"
    )
    print(
        f"| {work} | {figures[0]} | {baseline} | {figures[1]} | {ours[key] / theirs[key]:.3g} | {residuals} |",
        flush=True,
    )


def growth(work, name, small, large):
    row(work, case(name, large), f"gamec at {small:,}", case(name, small))
    row("the same, memory", case(name, large), f"gamec at {small:,}", case(name, small), "added")


def main():
    print(HEADER)
    imports, market = process(sys.executable, *IMPORTS), str(HERE.parent / "examples" / "market.game")
    row(
        "`gamec solve market.game`, whole process", process(*GAMEC, "solve", market), "importing its libraries", imports
    )
    row("`gamec --help`", process(*GAMEC, "--help"), "importing its libraries", imports)
    warm = {"seconds": case("market_warm", WARM_SOLVES)["seconds"] / WARM_SOLVES}
    row("`with_params(...).solve()`, warm", warm, "the first load and solve", case("market", 0))
    row("oligopoly, 50 firms", case("oligopoly", 50), "NashOpt `GNEP`", case("oligopoly_nashopt", 50))
    row("oligopoly, 100,000 firms", case("oligopoly", 10**5), "Newton by hand", case("oligopoly_by_hand", 10**5))
    row("oligopoly, 1,000,000 firms", case("oligopoly", 10**6), "gamec at 100,000", case("oligopoly", 10**5))
    row("the same, peak memory", case("oligopoly", 10**6), "the limit", {"peak": 4000}, "peak")
    growth("markets, 500 firms", "markets", 50, 500)
    growth("batteries, 10,000 hours", "batteries", 1000, 10_000)
    growth("network, 100,000 arcs", "network", 10_000, 100_000)
    row("dense_quadratic, 100 players", case("dense", 100), "NashOpt `GNEP_LQ`, `dr_daqp`", case("dense_nashopt", 100))
    row("matrix, 500 x 500", case("matrix", 500), "HiGHS, `highs-ipm`", case("matrix_highs", 500))


if __name__ == "__main__":
    main()
