"""A mover's local optimum along a kink or a cliff that runs at a slant, so that no single variable can follow it.

One variable, the pivot, is put back on the ridge by a scan after each move of the others. The payoff is then smooth in
those, and Newton's method on its differences finds the peak.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gamec.backends.stages.order import SAME, Mover, magnitudes
from gamec.backends.stages.search.lines import Tried
from gamec.backends.stages.search.scan import Scan
from gamec.dsl.array_types import Bools, Floats, Ints

_RADII = np.array([3e-3, 3e-4])  # in units
_KINKED = 0.03  # the ratio of the second differences at those radii: 0.01 on a parabola, and 0.1 on a kink
_SHARES = np.array([1.0, 0.3, 0.03])  # of a step
_STEPS, _LONGEST, _LAST = 10, 1.0, 1e-5  # steps; and in units, the longest and one that needs no other
_BALLS, _NUDGE = np.array([1e-4, 1e-6]), 1e-2  # radii in units, to sample slopes in; and of a radius, to take one
_SAMPLES, _CROSSING_STEPS, _NNLS_STEPS = 12, 30, 10_000  # slopes for each variable; and the limits on steps
_LENGTHS = np.geomspace(1e-7, 1, 36)  # in units
_MOST_VARIABLES, _MOST_PIVOTS = 12, 4


class _OnRidge(Scan):
    """A scan in which the pivot takes its best value after each trial."""

    def __init__(self, outer: Scan, pivot: Mover) -> None:
        vars(self).update(vars(outer))
        self._outer, self._pivot = outer, pivot

    def from_paths(self, paths: Floats, mover: Mover) -> Scan:
        return _OnRidge(self._outer.from_paths(paths, mover), self._pivot)

    def attempt(self, z: Floats, paths: Ints, *, with_rows: bool = True) -> Tried:
        moved = self._outer.attempt(z, paths, with_rows=False)
        line = self._outer.from_paths(moved.z, self._pivot)
        line.is_valid &= moved.is_solved
        best = line.along_variables()
        return self.judge(best.z, paths, np.isfinite(best.gain), with_rows=with_rows)


class _Differences(NamedTuple):
    """Arrays have a row for each path. Slopes and curvatures are in units."""

    best: Tried  # of the stencil's points
    centre: Tried
    slopes: Floats
    curvatures: Floats
    is_kinked: Bools
    is_inside: Bools  # its bounds leave room for the stencil
    is_pulling: Bools  # its move makes a pivot move


def climb(scan: Scan) -> Floats:
    """The scan's paths, each moved along its ridge if it is on one."""
    mover, z = scan.mover, scan.paths.copy()
    free = mover.own[~scan.order.is_discrete[mover.own]]
    if not 1 < len(free) <= _MOST_VARIABLES:
        return z
    found = _differences(scan, free, with_pairs=False)
    is_pivot = found.is_kinked & found.is_inside & (found.is_kinked.sum(axis=1, keepdims=True) > 1)
    is_pivot &= scan.is_valid[:, None]
    is_slanted = False
    for k in np.flatnonzero(is_pivot.any(axis=0))[:_MOST_PIVOTS].tolist():
        if not len(at := np.flatnonzero(is_pivot[:, k])):
            continue
        others = replace(mover, own=np.delete(free, k))
        ridge = _OnRidge(scan.from_paths(z[at], others), replace(mover, own=free[[k]]))
        z[at], is_pulling = _newton(ridge)
        # Other pivots on the same ridge have nothing to add.
        is_pivot[np.ix_(at, np.delete(np.arange(len(free)), k))] &= ~is_pulling
        is_slanted |= bool(is_pulling.any())
    if is_slanted:
        scan.note_ridge()
    return _along_crossing(scan.from_paths(z, mover), free) if is_slanted and len(z) == 1 and len(free) > 2 else z


def _along_crossing(scan: Scan, free: Ints) -> Floats:
    """Where ridges cross, by gradient sampling (Burke, Lewis and Overton). It follows kinks, but no cliff."""
    rng, count = np.random.default_rng(0), len(free)
    for _ in range(_CROSSING_STEPS):
        x, points = scan.paths[0, free], rng.uniform(-1, 1, (len(_BALLS), _SAMPLES * count, 1, count))
        sides = 1.0 * (x == scan.order.lower[free]) - (x == scan.order.upper[free])
        points = np.where(sides, sides * (np.abs(points) + 2 * _NUDGE), points) + _NUDGE * np.eye(count + 1, count, -1)
        gains = _moved(scan, free, (_BALLS[:, None, None, None] * points).reshape(-1, count)).gain
        gains = gains.reshape(points.shape[:-1])
        ways = [_steepest_ascent(ball[:, 1:] - ball[:, :1], sides) for ball in gains]
        tried = _moved(scan, free, np.vstack([np.outer(_LENGTHS, way) for way in ways]))
        best = int(np.argmax(tried.surplus))
        if not tried.surplus[best] > 0 or (scan := scan.from_paths(tried.z[[best]], scan.mover)).is_spent:
            break
    return scan.paths


def _steepest_ascent(slopes: Floats, sides: Floats) -> Floats:
    """The direction of the shortest vector in the slopes' convex hull, with the bounds' normals."""
    from scipy.optimize import nnls

    if not (slopes := slopes[np.isfinite(slopes).all(axis=1)]).any():
        return np.zeros(len(sides))
    vectors = np.vstack([slopes / np.abs(slopes).max(), np.diag(sides)]).T
    is_slope = np.arange(vectors.shape[1]) < len(slopes)
    way: Floats = vectors @ nnls(np.vstack([vectors, is_slope]), np.eye(len(sides) + 1)[-1], maxiter=_NNLS_STEPS)[0]
    return way / max(float(np.abs(way).max()), 1e-300)


def _units(scan: Scan, free: Ints) -> Floats:
    units = np.minimum(magnitudes(scan.paths[:, free], scan.lengths[free]), (scan.order.upper - scan.order.lower)[free])
    return np.where(units > 0, units, 1.0)


def _moved(scan: Scan, free: Ints, steps: Floats) -> Tried:
    """Each path after each of its steps, which are in units."""
    z = np.repeat(scan.paths[:, None], steps.shape[-2], axis=1)
    z[:, :, free] += steps * _units(scan, free)[:, None]
    z = np.clip(z, scan.order.lower, scan.order.upper).reshape(-1, z.shape[2])
    return scan.attempt(z, np.repeat(np.arange(len(scan.paths)), steps.shape[-2]))


def _differences(scan: Scan, free: Ints, *, with_pairs: bool) -> _Differences:
    count, paths, axes, (wide, narrow) = len(free), len(scan.paths), np.eye(len(free)), _RADII
    first, second = np.triu_indices(count * with_pairs, 1)
    singles = [sign * radius * axes for radius in _RADII for sign in (1, -1)]
    tried = _moved(scan, free, np.vstack([np.zeros(count), *singles, wide * (axes[first] + axes[second])]))
    gains, starts = tried.gain.reshape(paths, -1), np.arange(paths) * (len(tried.gain) // paths)
    rises, pairs = np.split(gains[:, 1:] - gains[:, :1], [4 * count], axis=1)
    (up, down), (near_up, near_down) = rises.reshape(paths, 2, 2, count).transpose(1, 2, 0, 3)
    bend, near_bend = up + down, near_up + near_down
    noise = 4 * np.nan_to_num(tried.noise.reshape(paths, -1)).max(axis=1, keepdims=True)
    reach, x = wide * _units(scan, free), scan.paths[:, free]
    is_inside = (x - reach >= scan.order.lower[free]) & (x + reach <= scan.order.upper[free])
    is_kinked = ~is_inside | ~(np.abs(near_bend) <= _KINKED * np.abs(bend) + noise)
    # Richardson's extrapolation takes the third derivative out of the slopes.
    slopes = ((near_up - near_down) * wide**2 / narrow - (up - down) * narrow**2 / wide) / (2 * (wide**2 - narrow**2))
    curvatures = bend[:, :, None] * axes
    curvatures[:, first, second] = curvatures[:, second, first] = pairs - up[:, first] - up[:, second]
    best = tried[starts + tried.surplus.reshape(paths, -1).argmax(axis=1)]
    others = np.setdiff1d(np.flatnonzero(scan.order.stage_of == scan.mover.stage), free)
    shifts = np.abs(tried.z[:, others] - np.repeat(tried.z[starts][:, others], gains.shape[1], axis=0))
    is_shifted = (shifts > SAME * np.maximum(np.abs(tried.z), scan.lengths)[:, others]).any(axis=1).reshape(paths, -1)
    return _Differences(
        best, tried[starts], slopes, curvatures / wide**2, is_kinked, is_inside, is_shifted[:, 1 : count + 1]
    )


def _step(found: _Differences) -> Floats:
    """Newton's, turned uphill, in the variables that are not on a kink of their own."""
    is_smooth = ~found.is_kinked
    curvatures = np.where(is_smooth[:, :, None] & is_smooth[:, None, :], np.nan_to_num(found.curvatures), 0.0)
    values, vectors = np.linalg.eigh(curvatures)
    parts = np.einsum("bij,bi->bj", vectors, np.where(is_smooth, found.slopes, 0.0))
    sizes = np.maximum(np.abs(values), np.maximum(np.abs(parts) / _LONGEST, 1e-300))
    return np.where(is_smooth, np.einsum("bij,bj->bi", vectors, parts / sizes), 0.0)


def _newton(ridge: Scan) -> tuple[Floats, Bools]:
    """The paths at their peaks, and the variables whose moves pull the pivot along."""
    z, free, live = ridge.paths.copy(), ridge.mover.own, np.arange(len(ridge.paths))
    is_pulling = np.zeros((len(z), len(free)), dtype=bool)
    for _ in range(_STEPS):
        scan = ridge.from_paths(z[live], ridge.mover)
        found = _differences(scan, free, with_pairs=True)
        is_pulling[live] |= found.is_pulling
        step, chosen = _step(found), found.best
        is_going = found.best.surplus > np.fmax(found.centre.gain, 0.0)
        is_taken = chosen.surplus > 0
        if step.any():
            tried, first = _moved(scan, free, _SHARES[:, None] * step[:, None]), len(_SHARES) * np.arange(len(live))
            best = first + tried.surplus.reshape(len(live), -1).argmax(axis=1)
            # The last digits earn less than rounding hides, but an earlier mover's payoff depends on them.
            tried = tried[np.where((tried.gain + tried.noise)[first] >= tried.surplus[best], first, best)]
            is_step = step.any(axis=1) & (tried.gain + tried.noise >= np.fmax(chosen.surplus, 0.0))
            chosen = (chosen + tried)[np.arange(len(live)) + len(live) * is_step]
            is_going |= is_step & (np.abs(step).max(axis=1) > _LAST) & (tried.surplus > 0)
            is_taken |= is_step
        z[live[is_taken]] = chosen.z[is_taken]
        if not len(live := live[is_going]):
            break
    return z, is_pulling
