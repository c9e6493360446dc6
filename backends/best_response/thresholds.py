"""Finds where a condition switches along a line, to the last digit, so that no tolerance decides `<` against `<=`."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from gamec.backends.best_response.deviations import Deviations
from gamec.dsl.array_types import Bools, Floats

_MOST_CROSSINGS = 8  # of one block on one line
_NEAR = 1e-6  # units: a threshold as near as this is one that the point stands at
_VISIBLE = 1e-5  # of a block's size: a jump, or the change over a unit, that is no matter of tolerance
_MAGNITUDE = np.int64(2**63 - 1)


def _ordinals(values: Floats) -> NDArray[np.int64]:
    """Consecutive doubles get consecutive integers."""
    bits = np.ascontiguousarray(values).view(np.int64)
    return np.where(bits < 0, -(bits & _MAGNITUDE), bits)


def _between(low: Floats, high: Floats) -> Floats:
    first, last = _ordinals(low), _ordinals(high)
    middle = (first >> 1) + (last >> 1) + (first & last & 1)
    return np.where(middle < 0, -1.0, 1.0) * np.abs(middle).view(np.float64)  # type: ignore[no-any-return]


def _differs(deviations: Deviations, flags: Floats, others: Floats) -> Bools:
    return deviations.by_comparisons(1.0 * (np.nan_to_num(flags, nan=-1.0) != np.nan_to_num(others, nan=-1.0))) > 0


def switch_points(deviations: Deviations, inside: Floats, outside: Floats) -> tuple[Floats, Floats]:
    """For each block, the last point from `inside` that is in the same case, and the very next one."""
    flags = deviations.flags(inside)
    for _ in range(64):
        middle = _between(inside, outside)
        if ((middle == inside) | (middle == outside)).all():
            break
        has_switched = _differs(deviations, deviations.flags(middle), flags)[..., deviations.owner]
        inside, outside = np.where(has_switched, inside, middle), np.where(has_switched, middle, outside)
    return inside, outside


def crossings(deviations: Deviations, line: Floats) -> Floats:
    """The points just before, on and just after each threshold that the line's rows pass, and the first row."""
    flags = deviations.flags(line)
    is_crossed = _differs(deviations, flags[1:], flags[:-1])
    steps = np.argsort(~is_crossed, axis=0, kind="stable")[: min(is_crossed.sum(axis=0).max(), _MOST_CROSSINGS)]
    if not len(steps):
        return line[:1]
    low, high = (np.take_along_axis(line, (steps + k)[:, deviations.owner], axis=0) for k in (0, 1))
    before, on = switch_points(deviations, low, high)
    after = np.where(low == high, on, np.nextafter(on, np.where(high > low, np.inf, -np.inf)))
    return deviations.project(np.concatenate([line[:1], before, on, after]))


def open_supremum(deviations: Deviations) -> int | None:
    """A variable that presses against a threshold which belongs to the other, worse side. No move is then the best."""
    x, owner, problem = deviations.x, deviations.owner, deviations.problem
    movable = np.flatnonzero(deviations.free & ~problem.is_discrete & deviations.is_at_threshold(x, _NEAR)[owner])
    slopes, flags, stakes = deviations.gradient(x), deviations.flags(x), _VISIBLE * deviations.sizes
    on_a_tie = deviations.blocks.operators != "<"
    for j in movable[(np.abs(slopes) * deviations.units > stakes[owner])[movable]].tolist():
        beyond = x.copy()
        beyond[j] = np.clip(x[j] - np.sign(slopes[j]) * _NEAR * deviations.units[j], problem.lower[j], problem.upper[j])
        outside = switch_points(deviations, x, beyond)[1]
        is_open = (deviations.flags(outside) != flags) & (flags != on_a_tie)
        if is_open.any() and deviations.cost(outside)[owner[j]] > stakes[owner[j]]:
            return int(j)
    return None
