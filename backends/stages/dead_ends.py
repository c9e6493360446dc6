"""Histories that leave some later stage no way to meet its rows. They are no moves, and so need no equilibrium."""

from __future__ import annotations

import numpy as np

from gamec.backends.stages.order import Order
from gamec.backends.stages.search.affine import affine_rows
from gamec.compiler.intervals.arithmetic import Interval
from gamec.compiler.intervals.ranges import Ranges
from gamec.dsl.array_types import Bools, Floats

_MOST_RAYS = 32  # for each stage
_ROUNDING = 1e-12  # of the terms of a sum


class DeadEnds:
    """Intervals show it for one row at a time, and Farkas's lemma for affine rows together."""

    def __init__(self, order: Order, lengths: Floats) -> None:
        self._order, self._problem, self._lengths = order, order.problem, lengths
        self._rays: dict[int, list[Floats]] = {}

    def __call__(self, stage: int, z: Floats) -> Bools:
        """True only where it is shown, for the histories before this stage."""
        problem, program, x = self._problem, self._problem.program, self._order.split(z)[0]
        rows = np.flatnonzero((problem.model.stages.of_row >= stage) & ~program.is_region)
        if not len(rows) or program.has_externs or program.is_read.any():
            return np.zeros(len(z), dtype=bool)
        is_past = problem.model.stages.of_variable < stage
        box = Interval(np.where(is_past, x, problem.lower), np.where(is_past, x, problem.upper))
        found = Ranges(problem.binding, {program.x: box}).take(program.constraints.at(rows))
        is_broken = (found.lo > 0) | (program.is_equality[rows] & (found.hi < 0))
        is_dead: Bools = np.logical_or.reduce(np.broadcast_to(is_broken, (len(z), len(rows))), axis=1)
        rays = self._rays.setdefault(stage, [])
        for ray in rays:
            is_dead |= self._separates(ray, box)
        while len(rays) < _MOST_RAYS and not is_dead.all():
            path = int(np.flatnonzero(~is_dead)[-1])  # trials come nearest first, and the farthest is the clearest case
            weights = self._farkas_weights(stage, box.lo[path], box.hi[path])
            if weights is None or not (is_shown := self._separates(weights, box))[path]:
                break
            rays.append(weights)
            is_dead |= is_shown
        return is_dead

    def _separates(self, weights: Floats, box: Interval) -> Bools:
        """Where this weighted sum of the rows is positive all over the box."""
        _, slopes, offsets = affine_rows(self._order)
        slope, terms = weights @ slopes, np.abs(weights) @ np.abs(slopes)
        is_level = np.abs(slope) <= _ROUNDING * terms
        corner = np.where(is_level, np.clip(0.0, box.lo, box.hi), np.where(slope > 0, box.lo, box.hi))
        error = _ROUNDING * (np.abs(corner) @ terms + np.abs(weights) @ np.abs(offsets))
        is_positive: Bools = corner @ slope + weights @ offsets > error
        return is_positive

    def _farkas_weights(self, stage: int, lower: Floats, upper: Floats) -> Floats | None:
        """The multipliers of the linear programme that makes the largest scaled violation least."""
        from scipy.optimize import linprog

        (rows, slopes, offsets), problem = affine_rows(self._order), self._problem
        is_later, is_free = problem.model.stages.of_row[rows] >= stage, lower < upper
        at = np.concatenate([np.flatnonzero(is_later), np.flatnonzero(is_later & problem.program.is_equality[rows])])
        if len(at) < 2 or not is_free.any():
            return None
        units = np.where(self._lengths[: problem.size] > 0, self._lengths[: problem.size], 1.0)[is_free]
        matrix, constants = slopes[at][:, is_free] * units, (offsets + slopes @ np.where(is_free, 0.0, lower))[at]
        factors = np.where(np.arange(len(at)) < is_later.sum(), 1.0, -1.0) / np.maximum(
            np.abs(matrix).sum(axis=1), 1e-150
        )
        factors = np.where(matrix.any(axis=1), factors, 0.0)
        if not np.isfinite(matrix.sum() + constants.sum()):
            return None
        bounds = [*zip(lower[is_free] / units, upper[is_free] / units, strict=True), (-1.0, None)]
        scaled = np.column_stack([factors[:, None] * matrix, -1.0 * (factors != 0)])
        found = linprog(np.eye(len(bounds))[-1], scaled, -factors * constants, bounds=bounds)
        if found.status != 0 or found.fun <= 0:
            return None
        return np.bincount(at, np.maximum(-found.ineqlin.marginals, 0.0) * factors, len(rows)).astype(np.float64)
