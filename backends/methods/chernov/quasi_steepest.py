"""Chernov's algorithm II: the gap is minimised along its pseudo-gradient, or else along three other segments."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from gamec.backends.core.run import Iterate, Run
from gamec.backends.core.settings import Option
from gamec.backends.derivative_free.slopes import dual_frame
from gamec.backends.methods.chernov.descent import AT_ONCE, SHARED_OPTIONS, assess, best_of, run_scan
from gamec.backends.methods.chernov.gap import Point, Scanner
from gamec.backends.methods.chernov.printed import Printed
from gamec.dsl.array_types import Floats

__all__ = ["MAX_ITER", "OPTIONS", "SUMMARY", "assess", "iterate"]

SUMMARY = "Chernov's algorithm II: line searches along a pseudo-gradient of the gap, from payoff values alone"
OPTIONS = {
    **SHARED_OPTIONS,
    "beta": Option(1e-3, "the difference step, as a share of the way to the best responses", high=1.0, is_open=True),
}
MAX_ITER = 5000


def _pseudo_gradient(scanner: Scanner, point: Point) -> Floats:
    space, beta, basis = scanner.oracle.whole, scanner.run.options["beta"], scanner.basis(point)
    rises = np.zeros(len(basis))
    for k, direction in enumerate(basis):
        low, high = space.span(point.x, direction)
        t = min(beta, high) if high >= min(beta, -low) else max(-beta, low)
        merit = scanner.step(point, direction, t, math.inf).merit
        rises[k] = (merit - point.merit) / t if t and math.isfinite(merit) else 0.0
    return dual_frame(space, basis) @ rises


def _segments(scanner: Scanner, point: Point) -> Iterator[Floats]:
    """ℓ1, ℓ3, ℓ2 and ℓ4 of §4. With σ = 4ψ / |∇ψ|², a round bowl has its bottom in the middle of the first."""
    gradient, x = _pseudo_gradient(scanner, point), point.x
    size = float(np.linalg.norm(gradient))
    downhill = -4 * (point.merit / size) * (gradient / size) if 0 < size < math.inf else 0 * x
    for direction in (downhill, point.towards_replies, -downhill, -point.towards_replies):
        end = scanner.project(x + direction)
        if end is not None and (end != x).any():
            yield end - x


def _step(scanner: Scanner, point: Point) -> Point:
    best = point
    for count, segment in enumerate(_segments(scanner, point) if point.towards_replies.any() else (), 1):
        best = best_of(best, scanner.line_search(point, segment))
        is_enough = best.merit <= AT_ONCE * point.merit or (count > 1 and best is not point)
        if is_enough and not scanner.run.options["total"]:
            break
    return best


def iterate(run: Run) -> Iterator[Iterate]:
    if run.options["printed"]:
        return Printed(run).steepest()
    scanner = Scanner(run, share=1e-3 * run.options["beta"])
    return run_scan(scanner, lambda: lambda point: _step(scanner, point))
