"""Chernov's algorithm III: a scan of the gap plus a penalty for leaving the strategy sets, with no projection."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gamec.backends.core.run import Iterate, Run
from gamec.backends.core.settings import Option
from gamec.backends.methods.chernov.descent import SHARED_OPTIONS, assess, run_scan
from gamec.backends.methods.chernov.gap import Point, Scanner
from gamec.backends.methods.chernov.printed import Printed
from gamec.backends.methods.chernov.scan import SelectiveScan
from gamec.dsl.array_types import Floats

__all__ = ["MAX_ITER", "OPTIONS", "SUMMARY", "assess", "iterate"]

SUMMARY = "Chernov's algorithm III: scans the penalised gap along a complete system of directions, from values alone"
OPTIONS = {
    **SHARED_OPTIONS,
    "penalty": Option(1e25, "the charge for each squared unit of distance from the strategy sets", is_open=True),
}
MAX_ITER = 5000


class _PenaltyScan(SelectiveScan):
    def directions(self, point: Point) -> list[Floats]:
        """Remark 6.1: y(x) - x, a basis, its bisector and the opposite one, all of one length.

        Each vector of the basis is turned towards the best responses, and so into the strategy sets.
        """
        whole, basis = point.towards_replies, self.scanner.basis(point)
        basis = basis * np.where(basis @ whole < 0, -1.0, 1.0)[:, None]
        bisector = basis.sum(axis=0) / np.sqrt(max(len(basis), 1))
        return [whole, *basis, bisector, -bisector]


def iterate(run: Run) -> Iterator[Iterate]:
    if run.options["printed"]:
        return Printed(run).penalised()
    scanner = Scanner(run, penalty=run.options["penalty"])
    return run_scan(scanner, lambda: _PenaltyScan(scanner, run.options["total"]))
