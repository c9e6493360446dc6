"""Moves worth trying for players whose problems are not convex. Each row holds one move for every player."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gamec.backends.certify.deviations import Deviations
from gamec.dsl.array_types import Bools, Floats, Ints

_STEPS = np.array([sign * 10.0**power for power in np.arange(-3, 3.5, 0.5) for sign in (1, -1)])[:, None]
_GRID = np.linspace(0, 1, 25)[:, None]
_MAX_HESSIAN = 600


class Candidates:
    def __init__(self, deviations: Deviations, players: Bools) -> None:
        self._deviations, self._problem, self._x = deviations, deviations.problem, deviations.x
        problem, owner = self._problem, self._problem.owner
        self._players, self._rng = players, np.random.default_rng(0)
        self.units: Floats = np.minimum(np.maximum(1.0, np.abs(self._x)), problem.upper - problem.lower)
        self.counts: Ints = np.bincount(owner, minlength=problem.players)
        self._order, self._firsts = np.argsort(owner, kind="stable"), np.cumsum(self.counts) - self.counts
        self._rank = np.empty(problem.size, dtype=np.intp)  # of each variable among its owner's
        self._rank[self._order] = np.arange(problem.size) - self._firsts[owner[self._order]]
        self._most = int(self.counts[players].max())

    def project(self, w: Floats) -> Floats:
        return np.where(self._players[self._problem.owner], self._problem.project(w), self._x)

    def nudged(self) -> Floats:
        return self.project(self._x + 1e-3 * self.units * self._rng.normal(size=len(self._x)))

    def samples(self, count: int, batch: int, batches: int) -> Floats:
        """Odd batches leap from x over many orders of magnitude; even ones cover one stripe of the box each."""
        problem, rng, x = self._problem, self._rng, self._x
        shape, width, is_vector = (count, len(x)), problem.upper - problem.lower, self.counts[problem.owner] > 1
        decades = (-1, 2) if batch % 2 == 0 else (-4, 1) if batch % 4 == 1 else (-1, 7)
        lengths = 10.0 ** rng.uniform(*decades, (count, problem.players))
        w = x + lengths[:, problem.owner] * self.units * rng.normal(size=shape)
        if batch % 2 == 0:
            stripes = -(-batches // 2)
            strata = rng.permuted(np.broadcast_to(np.arange(count)[:, None], shape), axis=0) + rng.random(shape)
            stripe = (batch // 2 + is_vector * rng.integers(stripes, size=shape)) % stripes
            w = np.where(np.isfinite(width), problem.lower + (stripe + strata / count) / stripes * width, w)
        kept = rng.random(shape) < np.where(rng.random((count, 1)) < 0.3, rng.random((count, 1)), 0.0)
        return self.project(np.where(kept & is_vector, x, w))

    def diagonal(self) -> Floats:
        """From the lowest corner to the highest."""
        lower, upper = (
            np.where(np.isfinite(side), side, self._x) for side in (self._problem.lower, self._problem.upper)
        )
        return self.project(lower + _GRID * (upper - lower))

    def one_at_a_time(self, limit: int) -> Iterator[Floats]:
        """For each of a player's variables, up to `limit`: it alone over its range, and swapped with the largest."""
        problem, x, owner = self._problem, self._x, self._problem.owner
        largest = np.lexsort((-np.abs(x), owner))[self._firsts[owner]]
        width = problem.upper - problem.lower
        across = np.where(np.isfinite(width), problem.lower + _GRID * width, x + _STEPS[: len(_GRID)] * self.units)
        for rank in range(min(self._most, limit) if self._most > 1 else 0):
            chosen = np.flatnonzero(self._rank == rank)
            swapped, merged = x.copy(), x.copy()
            swapped[chosen], swapped[largest[chosen]] = x[largest[chosen]], x[chosen]
            merged[largest[chosen]] += x[chosen]
            merged[chosen] -= x[chosen]
            yield self.project(np.vstack([np.where(self._rank == rank, across, x), swapped, merged]))

    def downhill_from_a_saddle(self, limit: int) -> Floats:
        """Along each player's direction of least curvature among the variables that are off their bounds."""
        problem, x = self._problem, self._x
        direction = np.zeros(len(x))
        if 1 < self._most <= min(limit, _MAX_HESSIAN):
            slope, step = self._deviations.gradient(x), 1e-5 * self.units
            is_pressed = ((x == problem.lower) & (slope > 0)) | ((x == problem.upper) & (slope < 0)) | (step == 0)
            step = np.where(x + step > problem.upper, -step, step)
            moved = np.where(self._rank == np.arange(self._most)[:, None], x + step, x)
            changes = np.nan_to_num((self._deviations.gradient(moved) - slope) * step, posinf=0.0, neginf=0.0)
            for count in np.unique(self.counts[self._players & (self.counts > 1)]):
                players = np.flatnonzero(self._players & (self.counts == count))
                own = self._order[self._firsts[players, None] + np.arange(count)]
                free = ~is_pressed[own]
                hessians = changes[:count, own].transpose(1, 0, 2) * free[:, :, None] * free[:, None, :]
                direction[own] = np.linalg.eigh(hessians + hessians.transpose(0, 2, 1))[1][:, :, 0]
            direction *= 1e5 * step
        return self.project(x + _STEPS * direction)
