"""The local scales that tolerances multiply: how much a typical small move changes each payoff and constraint."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_RANGE = 0.1
_NEAR = 1e-2
_STEEPEST = 1e4
Rows = Callable[[Floats, Floats], Floats]  # the constraints at some points and multipliers


@dataclass
class Scales:
    players: Floats
    rows: Floats


def reach(x: Floats) -> Floats:
    """How far a small move goes."""
    return _RANGE * np.maximum(1.0, np.abs(x))


def low_quantile(samples: Floats) -> Floats:
    """A value a third of the way up the finite samples of each column, or NaN."""
    is_finite = np.isfinite(samples)
    if is_finite.all():
        low: Floats = np.sort(samples, axis=0)[(len(samples) - 1) // 3]
        return low
    rank = np.maximum(is_finite.sum(axis=0) - 1, 0) // 3
    return np.take_along_axis(np.sort(np.where(is_finite, samples, np.nan), axis=0), rank[None], axis=0).ravel()


def measure(problem: Problem, x: Floats, duals: Floats, constraints: Floats, rows_at: Rows | None = None) -> Scales:
    """Changes of payoff come from gradients, so that a large constant in a payoff does not blur them."""
    rng = np.random.default_rng(0)  # the certificate must not depend on the method's seed
    is_large = problem.size + problem.rows > 5000
    far, near = (4, 1) if is_large else (9, 2)
    scales = np.full(problem.players + problem.rows, np.nan)
    for shrink in (1.0, 1e-1, 1e-3, 1e-6):  # if the payoffs' domain is narrow
        radii = shrink * np.repeat([1.0, _NEAR], [far, near])[:, None]
        sampler = _Sampler(problem, x, duals, constraints, shrink, rows_at or problem.constraints)
        changes = np.concatenate([sampler.changes(r, rng) for r in (radii[:, None] if is_large else [radii])])
        # Where a payoff explodes within the range, what it does close by is the better guide.
        found = np.fmin(low_quantile(changes[:far]), _STEEPEST * np.fmax.reduce(changes[far:]))
        found = np.fmax(found, np.fmin.reduce(changes[far:]))  # and so it is where the payoff dies away
        scales = np.where(np.isfinite(scales), scales, found)
        if np.isfinite(scales).all():
            break
    scales = np.where(np.isfinite(scales), scales, 0.0)
    return Scales(scales[: problem.players], scales[problem.players :])


class _Sampler:
    def __init__(
        self, problem: Problem, x: Floats, duals: Floats, constraints: Floats, shrink: float, rows_at: Rows
    ) -> None:
        self._rows_at = rows_at
        self._problem, self._x, self._duals, self._constraints = problem, x, duals, constraints
        radius = reach(x)
        lower, upper = problem.declared_box  # a frozen rival varies too, or it could leave a player no scale at all
        self._below = np.minimum(radius, x - lower)
        self._width = self._below + np.minimum(radius, upper - x)
        self._move = shrink * self._width / 2 * (problem.lower < problem.upper)

    def changes(self, radii: Floats, rng: np.random.Generator) -> Floats:
        problem, shape = self._problem, (len(radii), self._problem.size)
        points = self._x + radii * (rng.random(shape) * self._width - self._below)
        duals = self._duals + radii * reach(self._duals) * rng.uniform(-1, 1, (len(radii), problem.rows))
        rows = np.abs(self._rows_at(points, duals) - self._constraints) if problem.rows else duals
        if problem.program.has_externs or problem.model.is_system:
            return np.concatenate([np.zeros((len(radii), problem.players)), rows], axis=1)
        moves = rng.random(shape) - 0.5
        moves = (moves + np.copysign(0.5, moves)) * self._move
        for regions in problem.regions:
            # Off the simplex, a constant added to a matrix game's entries would look like a slope.
            if regions.kind == "simplex":
                at = regions.positions
                points[:, at] *= regions.extents[regions.groups] / np.maximum(regions.totals(points[:, at]), 1e-300)
                moves[:, at] -= regions.totals(moves[:, at]) / regions.counts[regions.groups]
        players = np.abs(problem.by_player(problem.field(points, duals) * moves)) / problem.weights
        return np.concatenate([players, rows], axis=1)
