"""Moves worth trying where a problem is not convex. Each row holds one move for every block."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gamec.backends.best_response.deviations import Deviations
from gamec.dsl.array_types import Floats, Ints

_STEPS = np.array([sign * 10.0**power for power in np.arange(-3, 3.5, 0.5) for sign in (1, -1)])[:, None]
_NEGLIGIBLE = 1e4  # times its value: a variable with a longer unit has no size of its own
_MAX_HESSIAN = 600
_DISTANT = 10.0 ** np.array([-30, -20, -16, -12, -10, -8, -6, 6, 8, 10, 12, 16, 20, 30, 50, 100])


class Candidates:
    def __init__(self, deviations: Deviations) -> None:
        self._deviations, self._x, self._units, owner = deviations, deviations.x, deviations.units, deviations.owner
        self._lower, self._upper, self._rng = deviations.lower, deviations.upper, np.random.default_rng(0)
        free = np.flatnonzero(deviations.free)
        self.counts: Ints = np.bincount(owner[free], minlength=deviations.count)
        self._order, self._firsts = free[np.argsort(owner[free], kind="stable")], np.cumsum(self.counts) - self.counts
        self._rank = np.full(len(owner), -1)  # of each free variable among its block's
        self._rank[self._order] = np.arange(len(free)) - self._firsts[owner[self._order]]
        self.most = int(self.counts.max())

    def nudged(self) -> Floats:
        return self._deviations.project(self._x + 1e-3 * self._units * self._rng.normal(size=len(self._x)))

    def samples(self, count: int, batch: int, batches: int) -> Floats:
        """Odd batches leap from x over many orders of magnitude; even ones cover one stripe of the box each."""
        rng, x, owner = self._rng, self._x, self._deviations.owner
        shape, width, is_vector = (count, len(x)), self._upper - self._lower, self.counts[owner] > 1
        decades = (-1, 2) if batch % 2 == 0 else (-4, 1) if batch % 4 == 1 else (-1, 7)
        lengths = 10.0 ** rng.uniform(*decades, (count, len(self.counts)))
        w = x + lengths[:, owner] * self._units * rng.normal(size=shape)
        if batch % 2 == 0:
            stripes = -(-batches // 2)
            strata = rng.permuted(np.broadcast_to(np.arange(count)[:, None], shape), axis=0) + rng.random(shape)
            stripe = (batch // 2 + is_vector * rng.integers(stripes, size=shape)) % stripes
            w = np.where(np.isfinite(width), self._lower + (stripe + strata / count) / stripes * width, w)
        kept = rng.random(shape) < np.where(rng.random((count, 1)) < 0.3, rng.random((count, 1)), 0.0)
        return self._deviations.project(np.where(kept & is_vector, x, w))

    def ladder(self, per_decade: int) -> Floats:
        """Ascending values of every variable: across its box, and by orders of magnitude from x, 0 and each bound."""
        x, lower, upper = self._x, self._lower, self._upper
        offsets = np.concatenate([np.geomspace(1e-4, 1e4, 8 * per_decade + 1), _DISTANT[:: 1 if per_decade > 1 else 3]])
        offsets = offsets[:, None] * self._units
        shares = np.linspace(0, 1, 8 * per_decade + 1)[:, None]
        rungs = [x[None], np.where(np.isfinite(upper - lower), lower + shares * (upper - lower), x), x + offsets]
        rungs.append(np.where(np.isfinite(lower), lower + offsets, x - offsets))
        if per_decade > 1:
            rungs += [x - offsets, np.where(np.isfinite(upper), upper - offsets, x)]
            rungs += [offsets, -offsets] if ((lower < 0) & (upper > 0) & (x != 0)).any() else []
        if (self._units > _NEGLIGIBLE * np.abs(x)).any():  # a unit that the model gives may be far from the action
            plain = np.geomspace(1e-10, 1e12, 1 + 22 * max(1, per_decade // 2))[:, None]
            rungs += [x + plain, *([x - plain] if (lower < x).any() else [])]
        return np.sort(np.clip(np.concatenate(rungs), lower, upper), axis=0)

    def one_at_a_time(self, ladder: Floats, limit: int, around: Floats | None = None) -> Iterator[Floats]:
        """For each of a block's variables, up to `limit`: it alone along the ladder, from x or another point."""
        for rank in range(min(self.most, limit)):
            yield self._deviations.project(np.where(self._rank == rank, ladder, self._x if around is None else around))

    def swaps(self, limit: int) -> Floats:
        """Each variable exchanged with its block's largest, and merged into it."""
        x, owner, moves = self._x, self._deviations.owner, [self._x]
        by_size = self._order[np.lexsort((-np.abs(x[self._order]), owner[self._order]))]
        for rank in range(min(self.most, limit) if self.most > 1 else 0):
            chosen = np.flatnonzero(self._rank == rank)
            largest, swapped, merged = by_size[self._firsts[owner[chosen]]], x.copy(), x.copy()
            swapped[chosen], swapped[largest] = x[largest], x[chosen]
            merged[largest] += x[chosen]
            merged[chosen] -= x[chosen]
            moves += [swapped, merged]
        return self._deviations.project(np.array(moves))

    def downhill_from_a_saddle(self, limit: int) -> Floats:
        """Along each block's direction of least curvature among the variables that are off their bounds."""
        x, direction = self._x, np.zeros(len(self._x))
        if 1 < self.most <= min(limit, _MAX_HESSIAN):
            slope, step = self._deviations.gradient(x), 1e-5 * self._units
            is_pressed = ((x == self._lower) & (slope > 0)) | ((x == self._upper) & (slope < 0))
            step = np.where(x + step > self._upper, -step, step)
            moved = np.where(self._rank == np.arange(self.most)[:, None], x + step, x)
            changes = np.nan_to_num((self._deviations.gradient(moved) - slope) * step, posinf=0.0, neginf=0.0)
            for count in np.unique(self.counts[self.counts > 1]):
                own = self._order[self._firsts[self.counts == count, None] + np.arange(count)]
                free = ~is_pressed[own]
                hessians = changes[:count, own].transpose(1, 0, 2) * free[:, :, None] * free[:, None, :]
                direction[own] = np.linalg.eigh(hessians + hessians.transpose(0, 2, 1))[1][:, :, 0]
            direction *= 1e5 * step
        return self._deviations.project(x + _STEPS * direction)
