"""Derivatives from values, with every probe inside the strategy set."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gamec.compiler.graph.rounding import EPSILON
from gamec.dsl.array_types import Floats

if TYPE_CHECKING:
    from gamec.backends.derivative_free.sets import SimpleSet

STEP = 1e-4  # in units; the error of a three-point formula goes with its square
_LONGEST = 0.02  # in units: a longer difference would no longer be local
_CLEAR_OF_ROUNDING = 1e4  # times the noise: a change that gives a slope to four digits
Function = Callable[[Floats], Any]  # gives a number or an array


class Parabola(NamedTuple):
    slope: Any
    bend: Any  # the second derivative
    step: float  # of the first probe, with its sign


class Slopes(NamedTuple):
    """`gradient` has no part across a simplex or along a frozen variable. The rest is by the rows of `frame`."""

    gradient: Floats
    frame: Floats
    along: Floats
    bends: Floats
    steps: Floats


def parabola(
    function: Function, space: SimpleSet, w: Floats, direction: Floats, step: float, *, one_sided: bool = False
) -> Parabola:
    """From two probes: one on each side where there is room and the function is defined, else both on one side."""
    low, high = space.span(w, direction)
    here = function(w)
    for shrink in (1.0, 1e-2, 1e-4):
        h = shrink * min(step, max(high, -low) / 2)
        for near, far in ((h, 2 * h),) if one_sided else ((h, -h), (h, 2 * h), (-h, -2 * h)):
            if h > 0 and low <= min(near, far) and max(near, far) <= high:
                first = (function(space.moved(w, direction, near)) - here) / near
                if np.isfinite(first).all():
                    second = (function(space.moved(w, direction, far)) - here) / far
                    if np.isfinite(second).all():
                        half_bend = (second - first) / (far - near)
                        return Parabola(first - half_bend * near, 2 * half_bend, near)
    blank = here * (0.0 if low == high else np.nan)
    return Parabola(blank, blank, 0.0)


def _resolved(
    function: Function, space: SimpleSet, w: Floats, direction: Floats, step: float, noise: float
) -> Parabola:
    """The step shrinks near a bound, where logarithms and roots bend sharply, and grows if rounding drowns it."""
    low, high = space.span(w, direction)
    clearance = min(high, -low)
    if clearance > 1e-12:
        step = min(step, max(clearance / 30, step / 1000))
    rounding = _CLEAR_OF_ROUNDING * np.maximum(EPSILON * np.abs(function(w)), noise)
    while True:
        found = parabola(function, space, w, direction, step)
        change = np.abs(found.slope) * step + np.abs(found.bend) * step**2
        if step >= _LONGEST or not (change <= rounding).all():
            return found
        step = min(30 * step, _LONGEST)


def slopes(function: Function, space: SimpleSet, w: Floats, step: float = STEP, noise: float | None = 0.0) -> Slopes:
    """The step adapts to the bounds and to the noise in the values, unless `noise` is None."""
    frame, shape = space.frame(w), np.shape(function(w))
    found = [
        parabola(function, space, w, way, step) if noise is None else _resolved(function, space, w, way, step, noise)
        for way in frame
    ]
    along, bends = (np.array([p[k] for p in found]).reshape(len(frame), *shape) for k in (0, 1))
    return Slopes(dual_frame(space, frame) @ along, frame, along, bends, np.array([p.step for p in found]))


def dual_frame(space: SimpleSet, frame: Floats) -> Floats:
    """The matrix that turns derivatives along the frame into a gradient."""
    sizes = np.linalg.norm(frame, axis=1)
    unit = frame / sizes[:, None]
    return (np.linalg.pinv(unit) if space.regions and len(frame) else unit.T) / sizes  # type: ignore[no-any-return]


def second_derivatives(function: Function, space: SimpleSet, w: Floats, found: Slopes) -> Floats:
    """By the frame, for one more probe for each pair of its directions. Unknown entries are 0."""
    matrix, moves = np.diag(found.bends), found.steps[:, None] * found.frame
    for j, k in zip(*np.triu_indices(len(moves), 1), strict=True):
        both = moves[j] + moves[k]
        if found.steps[j] and found.steps[k] and space.span(w, both)[1] >= 1:
            apart = function(space.moved(w, found.frame[j], found.steps[j]))
            apart += function(space.moved(w, found.frame[k], found.steps[k])) - function(w)
            matrix[j, k] = matrix[k, j] = (function(space.moved(w, both, 1.0)) - apart) / found.steps[[j, k]].prod()
    return np.where(np.isfinite(matrix), matrix, 0.0)


def noise_level(function: Function, space: SimpleSet, w: Floats) -> float:
    """The scatter of the values, from third differences over points too close for any curve or kink to show."""
    for direction in space.frame(w)[:1]:
        low, high = space.span(w, direction)
        spacing = min(1e-9, max(high, -low) / 1000) * (1 if high >= -low else -1)
        values = np.array([function(space.moved(w, direction, spacing * k)) for k in range(500, 507)])
        if np.isfinite(scatter := np.median(np.abs(np.diff(values, 3)))):
            return float(scatter) / 2
    return 0.0
