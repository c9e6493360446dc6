"""Random strongly monotone games in odd units, each built round its one equilibrium: does a method find that point?"""

from __future__ import annotations

import argparse
import time
from collections import Counter

import numpy as np

import gamec

KINDS = ("box", "open", "quartic", "kinks", "shared", "equations", "ball")
MODEL = """
set K = 1..{size}
set R = 1..{rows}
param J[K, K]  param q[K]  param unit[K]  param pay[K]  param low[K]  param high[K]  param at[K]  param fee[K]
param A[R, K]  param b[R]
let s[i in K] = x[i] / unit[i]
player p[i in K] {{
    var x[i] {domain}
    {weight}
    minimize pay[i] * (J[i, i] * s[i]^2 / 2 + (sum(J[i, j] * s[j] for j in K if j != i) + q[i]) * s[i] {term})
}}
{shared}"""
SHARED = {
    "shared": "shared A @ s <= b",
    "equations": "shared A @ s == b",
    "ball": "shared sum(s[i]^2 for i in K) <= b[1]",
}
TERMS = {"quartic": "+ fee[i] * s[i]^4 / 4", "kinks": "+ fee[i] * abs(s[i] - at[i])"}
ACCURATE = 1e-5  # in the units in which the equilibrium is about 1


def random_game(kind: str, seed: int, decades: float) -> tuple[gamec.Game, np.ndarray, np.ndarray]:
    """The game, its equilibrium and the variables' units. Condition numbers reach 1e5."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 13))
    rows, axes, twist = max(1, size // 3), np.linalg.qr(rng.normal(size=(size, size)))[0], rng.normal(size=(size, size))
    matrix = axes * 10 ** rng.uniform(0, rng.uniform(0, 5), size) @ axes.T + 10 ** rng.uniform(-1, 3) * (
        twist - twist.T
    )
    best, fee, normals = rng.normal(size=size), rng.uniform(1, 9, size), rng.normal(size=(rows, size))
    is_held = (rng.random(size) < 0.3) & (kind not in ("open", "equations", "ball"))
    slopes, at, limits = is_held * rng.uniform(0.5, 5, size), rng.normal(size=size), normals @ best
    if kind == "quartic":
        slopes -= fee * best**3
    elif kind == "kinks":
        at = np.where(rng.random(size) < 0.5, best, at)
        slopes -= fee * np.where(at == best, rng.uniform(-0.9, 0.9, size), np.sign(best - at))
    elif kind == "ball":
        slopes, limits = -fee[0] * best, np.full(rows, best @ best)
    elif kind in SHARED:
        binds = (rng.random(rows) < 0.7) | (kind == "equations")
        slopes, limits = slopes - (binds * rng.uniform(0.5, 5, rows)) @ normals, limits + ~binds
    spread = decades * (seed % 2)  # half the games have one unit for all variables, and one for all payoffs
    unit, pay = (10 ** (rng.uniform(-spread, spread, size) + rng.uniform(-1, 1) * (decades - spread)) for _ in "xf")
    text = MODEL.format(
        size=size,
        rows=rows,
        domain={"open": "", "ball": ""}.get(kind, "in [low[i], high[i]]" if seed % 3 else ">= low[i]"),
        weight="weight 1 / pay[i]" if kind in SHARED else "",
        term=TERMS.get(kind, ""),
        shared=SHARED.get(kind, ""),
    )
    low, high = (best - ~is_held * rng.uniform(1, 9, size)) * unit, (best + rng.uniform(1, 9, size)) * unit
    data = {"J": matrix, "q": slopes - matrix @ best, "unit": unit, "pay": pay, "low": low, "high": high}
    return gamec.loads(text, data | {"at": at, "fee": fee, "A": normals, "b": limits}), best * unit, unit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="fejer")
    parser.add_argument("--games", type=int, default=30, help="of each kind")
    parser.add_argument("--decades", type=float, default=9, help="units lie within so many powers of ten of 1")
    parser.add_argument("--engine", default=None)
    arguments = parser.parse_args()
    options = {"engine": arguments.engine} if arguments.engine else {}
    print(
        "| Kind | Right | Certified, but off by 1e-5 | Not converged | Median steps | CPU s a game |\n"
        + "|---" * 6
        + "|"
    )
    for kind in KINDS:
        counts, steps, began = Counter[str](), [], time.process_time()
        for seed in range(arguments.games):
            game, best, unit = random_game(kind, seed, arguments.decades)
            result = game.solve(arguments.method, time_limit=10, options=options)
            is_right = np.abs((result["x"] - best) / unit).max() <= ACCURATE
            counts["failed" if not result.certificate else "right" if is_right else "off"] += 1
            steps.append(result.iterations)
        seconds = (time.process_time() - began) / arguments.games
        cells = kind, counts["right"], counts["off"], counts["failed"], int(np.median(steps)), f"{seconds:.2f}"
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()
