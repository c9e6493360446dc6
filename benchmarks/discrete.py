"""Large games in whole numbers. Each answer is judged by exact best responses that share no code with gamec.

Exits with 1 unless every game is proved within the time limit, and the judge agrees.
"""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

import gamec

PROJECTS = """
set I = 1..{players}
set K = 1..{projects}
param value[I, K] = {value}
param outlay[I, K] = {outlay}
param budget[I] = {budget}
param crowding[K] = {crowding}
player investor[i in I] {{
    var x[i, K] binary
    maximize sum(x[i, k] * (value[i, k] - crowding[k] * (sum(x[:, k]) - x[i, k])) for k in K)
    subject to outlay[i, :] @ x[i, :] <= budget[i]
}}
"""
COMMITMENT = """
set F = 1..{plants}
param cost[F] = {cost}
param start_up[F] = {start_up}
player plant[i in F] {{
    var on[i] binary
    var q[i] >= 0
    maximize (100 - {slope} * sum(q) - cost[i]) * q[i] - start_up[i] * on[i]
    subject to {least} * on[i] <= q[i] <= {most} * on[i]
}}
"""
LEAST, MOST = 8, 25  # the output of a plant that runs
Judge = Callable[[gamec.Result], float]  # the most that any player can gain


def knapsack(values: NDArray[np.float64], weights: NDArray[np.int64], capacity: int) -> float:
    best = np.zeros(capacity + 1)
    for value, weight in zip(values, weights, strict=True):
        best[weight:] = np.maximum(best[weight:], best[:-weight] + value)
    return float(best[-1])


def projects(players: int, count: int, random: np.random.Generator) -> tuple[str, Judge]:
    value, outlay = random.integers(10, 60, (players, count)), random.integers(5, 30, (players, count))
    crowding, budget = random.integers(5, 45, count), outlay.sum(axis=1) // 2

    def judge(result: gamec.Result) -> float:
        x = np.asarray(result["x"]).reshape(players, count)
        if ((outlay * x).sum(axis=1) > budget).any() or not np.isin(x, (0, 1)).all():
            return np.inf
        worth = value - crowding * (x.sum(axis=0) - x)
        return float(max(knapsack(worth[i], outlay[i], budget[i]) - worth[i] @ x[i] for i in range(players)))

    data = {"value": value, "outlay": outlay, "budget": budget, "crowding": crowding}
    return PROJECTS.format(players=players, projects=count, **{k: v.tolist() for k, v in data.items()}), judge


def commitment(plants: int, random: np.random.Generator) -> tuple[str, Judge]:
    cost, start_up, slope = random.uniform(10, 30, plants).round(2), random.integers(60, 420, plants), 6 / plants

    def judge(result: gamec.Result) -> float:
        on, q = np.asarray(result["on"]), np.asarray(result["q"])
        if (q < LEAST * on - 1e-6).any() or (q > MOST * on + 1e-6).any() or not np.isin(on, (0, 1)).all():
            return np.inf
        margin = 100 - slope * (q.sum() - q) - cost
        best = np.clip(margin / (2 * slope), LEAST, MOST)
        earned = (margin - slope * q) * q - start_up * on
        return float((np.maximum((margin - slope * best) * best - start_up, 0.0) - earned).max())

    data = {"cost": cost.tolist(), "start_up": start_up.tolist()}
    return COMMITMENT.format(plants=plants, slope=slope, least=LEAST, most=MOST, **data), judge


GAMES = {
    "projects, 2 x 100": partial(projects, 2, 100),
    "projects, 5 x 30": partial(projects, 5, 30),
    "unit commitment, 200": partial(commitment, 200),
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="games of each kind")
    parser.add_argument("--time-limit", type=float, default=60.0, help="seconds for each solve")
    args, failures = parser.parse_args(), 0
    print("| game | seed | verdict | largest gain by the judge | CPU s |\n|---|---:|---|---:|---:|")
    for name, draw in GAMES.items():
        for seed in range(args.seeds):
            (text, judge), began = draw(np.random.default_rng(seed)), time.process_time()
            result = gamec.loads(text).solve(time_limit=args.time_limit)
            seconds, gain = time.process_time() - began, judge(result)
            verdict = result.certificate if result.status == "equilibrium" else result.status
            failures += verdict != "proved" or gain > 1e-6
            print(f"| {name} | {seed} | {verdict} | {gain:.2g} | {seconds:.1f} |", flush=True)
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
