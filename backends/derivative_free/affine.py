"""Solves a small dense model of the game: u in a box, with M u + q >= 0 at a lower bound, <= 0 at an upper, else 0."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gamec.dsl.array_types import Floats

_ACTIVE_SETS = 12
_SMOOTHED_STEPS = 80


def solve_affine(matrix: Floats, offset: Floats, low: Floats, high: Floats, size: int, pulled: int) -> Floats | None:
    """For a well scaled model in a finite box, whose first `size` unknowns are strategies and the rest multipliers.

    If it is hard, the first `pulled` unknowns are drawn towards 0, which makes it easier and the step shorter.
    """
    length = max(float(np.abs(np.clip(-offset, low, high)).max()), 1e-300)
    cap = 0.99 * high[size:] / length  # a multiplier that gets there shows rows in conflict
    offset, low, high = offset / length, np.maximum(low / length, -1e9), np.minimum(high / length, 1e9)
    for pull in (float(np.clip(1e-3 * length, 1e-8, 1e-4)), 0.03, 0.3, 3.0):
        drawn = matrix + np.diag(np.where(np.arange(len(offset)) < pulled, pull, 1e-12))
        for found in _candidates(drawn, offset, low, high, tries=20 if pull < 0.01 and len(offset) <= 60 else 0):
            if found is not None and (np.abs(found[size:]) < cap).all():
                return length * found
    return None


def _candidates(matrix: Floats, offset: Floats, low: Floats, high: Floats, tries: int) -> Iterator[Floats | None]:
    yield _by_active_sets(matrix, offset, low, high, np.zeros(len(offset)))
    if (rough := _by_smoothing(matrix, offset, low, high)) is not None:
        yield _by_active_sets(matrix, offset, low, high, rough)
        yield rough
    for start in np.random.default_rng(0).normal(size=(tries, len(offset))):
        yield _by_active_sets(matrix, offset, low, high, start)


def _solved(matrix: Floats, target: Floats) -> Floats:
    try:
        return np.linalg.solve(matrix, target)  # type: ignore[return-value]
    except np.linalg.LinAlgError:
        return np.full(len(target), np.nan)


def _by_active_sets(matrix: Floats, offset: Floats, low: Floats, high: Floats, u: Floats) -> Floats | None:
    """From 0 it tends to find the nearest solution, even where the model has several."""
    before = np.full(len(u), 2)
    for _ in range(_ACTIVE_SETS):
        target = u - (matrix @ u + offset)
        sides = (target >= high) * 1 - ((target <= low) & (target < high))
        if np.array_equal(sides, before):
            return np.clip(u, low, high)
        free, before = sides == 0, sides
        u = np.where(free, 0.0, np.where(sides > 0, high, low))
        u[free] = _solved(matrix[np.ix_(free, free)], -(matrix @ u + offset)[free])
        if not np.isfinite(u).all():
            break
    return None


def _by_smoothing(matrix: Floats, offset: Floats, low: Floats, high: Floats) -> Floats | None:
    """Newton's method on u = clip(u - M u - q), with the corners of the clip rounded ever less."""

    def residual(u: Floats, blur: float) -> tuple[Floats, Floats]:
        target = u - (matrix @ u + offset)
        above, below = target - low, high - target
        roots = np.hypot(above, blur), np.hypot(below, blur)
        extra = blur**2 / 2 * (1 / (roots[0] + np.abs(above)) - 1 / (roots[1] + np.abs(below)))
        return u - np.clip(target, low, high) - extra, (above / roots[0] + below / roots[1]) / 2

    u, blur = np.zeros(len(offset)), 3.0
    for _ in range(_SMOOTHED_STEPS):
        misfit, slope = residual(u, blur)
        step = _solved(np.diag(1 - slope) + slope[:, None] * matrix, -misfit)
        lengths = (
            t
            for t in 0.5 ** np.arange(30)
            if np.linalg.norm(residual(u + t * step, blur)[0]) <= (1 - t / 10) * np.linalg.norm(misfit) + 1e-13
        )
        if (t := next(lengths, None)) is None:
            return None
        u = u + t * step
        while np.abs(residual(u, blur)[0]).max() <= blur:
            if blur < 1e-10:
                return np.asarray(np.clip(u - (matrix @ u + offset), low, high))
            blur /= 4
    return None
