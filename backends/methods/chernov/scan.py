"""Chernov's algorithm I: the gap is sampled along the moves to the best responses, and against them."""

from __future__ import annotations

from collections.abc import Iterator

from gamec.backends.core.run import Iterate, Run
from gamec.backends.methods.chernov.descent import AT_ONCE, SHARED_OPTIONS, assess, best_of, run_scan
from gamec.backends.methods.chernov.gap import Point, Scanner
from gamec.backends.methods.chernov.printed import Printed
from gamec.dsl.array_types import Floats

__all__ = ["MAX_ITER", "OPTIONS", "SUMMARY", "SelectiveScan", "assess", "iterate"]

SUMMARY = "Chernov's algorithm I: scans the gap along the moves to the best responses, from payoff values alone"
OPTIONS = SHARED_OPTIONS
MAX_ITER = 5000


_DIVISOR = 4.0
_SHORTEST = 1e-5  # as a share of the way to the best responses


class SelectiveScan:
    """One iteration. The short step β is divided when nothing helps, and grows again when something does."""

    def __init__(self, scanner: Scanner, total: bool = False) -> None:
        self.scanner, self._total, self._beta = scanner, total, 0.5

    def __call__(self, point: Point) -> Point:
        if self._total:
            return self._scan_totally(point)
        scanner, best = self.scanner, point
        whole, own = point.towards_replies, scanner.own_directions(point)
        for direction in [whole, *own] if len(own) > 1 else [whole]:
            best = best_of(best, scanner.step(point, direction, 1.0, best.merit))
            if best.merit <= AT_ONCE * point.merit:
                return best
        while self._beta >= _SHORTEST:
            for direction in self.directions(point):
                best = best_of(best, scanner.step(point, direction, self._beta, best.merit))
                if best.merit <= AT_ONCE * point.merit:
                    break
            if best is not point:
                self._beta = min(0.5, 2 * self._beta)
                break
            self._beta /= _DIVISOR
        return best

    def directions(self, point: Point) -> list[Floats]:
        """The paper's ν + 2, then the basis of §4, which makes the system complete for any strategies."""
        whole, own, basis = point.towards_replies, self.scanner.own_directions(point), self.scanner.basis(point)
        return [whole, *(own if len(own) > 1 else []), -whole, *basis, *-basis]

    def _scan_totally(self, point: Point) -> Point:
        return best_of(point, *(self.scanner.line_search(point, direction) for direction in self.directions(point)))


def iterate(run: Run) -> Iterator[Iterate]:
    if run.options["printed"]:
        return Printed(run).selective()
    scanner = Scanner(run)
    return run_scan(scanner, lambda: SelectiveScan(scanner, run.options["total"]))
