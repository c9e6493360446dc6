"""The sizes that tolerances multiply: how much a small move changes each payoff and each constraint.

A small move is a share of each variable's own value, so no size depends on units.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

SMALL_MOVE = 0.1  # of a variable's unit
SIZE = 1 / SMALL_MOVE  # times the change that a small move makes: the size of the terms that change
UNDERFLOW = 1e-280  # a smaller number has lost its digits
_NEAR = 1e-2  # of a small move
_STEEPEST = 1e5  # times what the near samples show: ten times the growth of a parabola
_NARROWER = (1.0, 1e-1, 1e-3, 1e-6)  # for payoffs whose domain is narrow
_JUMP_SAMPLES = 24
_MANY = 5000  # variables and rows, above which samples are fewer and taken one at a time
Rows = Callable[[Floats, Floats], Floats]  # the constraints at some points and multipliers


@dataclass
class Scales:
    players: Floats  # the sums of `variables`
    rows: Floats
    variables: Floats  # of the gain from moving each one
    slopes: Floats  # the typical slope of its owner's loss, near the point
    units: Floats  # a long move; 0 where none is known


def unknown_scales(problem: Problem) -> Scales:
    return Scales(*(np.full(size, np.nan) for size in (problem.players, problem.rows, *[problem.size] * 3)))


def own_units(problem: Problem, x: Floats) -> Floats:
    """Each variable's magnitude, or the width of its bounds if that is less. A discrete one makes no small move."""
    lower, upper = problem.declared_box  # a frozen rival varies too, or it could leave a player no scale at all
    return np.where(problem.is_discrete, 0.0, np.minimum(np.abs(x), upper - lower))


def steps(problem: Problem, x: Floats) -> Floats:
    """The distance from each discrete variable to its next value; 0 for a real one."""
    up, down = (np.abs(problem.neighbour(x, direction) - x) for direction in (1, -1))
    return np.where((up > 0) & (down > 0), np.minimum(up, down), up + down)


def typical(samples: Floats) -> Floats:
    """The lower median of the finite samples in each column, or NaN."""
    is_finite = np.isfinite(samples)
    if is_finite.all():
        middle: Floats = np.sort(samples, axis=0)[(len(samples) - 1) // 2]
        return middle
    rank = np.maximum(is_finite.sum(axis=0) - 1, 0) // 2
    return np.take_along_axis(np.sort(np.where(is_finite, samples, np.nan), axis=0), rank[None], axis=0).ravel()


def typical_change(changes: Callable[[Floats, np.random.Generator], Floats], far: int = 9, near: int = 2) -> Floats:
    """The one way in which a scale is sampled; 0 where nothing near the point is defined.

    `changes` gets a column of radii, as shares of a small move. For each it gives a row of absolute changes.
    """
    rng = np.random.default_rng(0)  # the certificate must not depend on the method's seed
    scales: Floats | None = None
    for shrink in _NARROWER:
        samples = changes(shrink * np.repeat([1.0, _NEAR], [far, near])[:, None], rng)
        # Where a payoff explodes within the range, what it does close by is the better guide.
        found = np.fmin(typical(samples[:far]), _STEEPEST * np.fmax.reduce(samples[far:]))
        found = np.fmax(found, np.fmin.reduce(samples[far:]))  # and so it is where the payoff dies away
        scales = found if scales is None else np.where(np.isfinite(scales), scales, found)
        if np.isfinite(scales).all():
            break
    assert scales is not None
    return np.where(np.isfinite(scales), scales, 0.0)


class Neighbourhood:
    """The points within a small move of x, and the multipliers within one of `duals`."""

    def __init__(self, problem: Problem, x: Floats, duals: Floats, units: Floats | None = None) -> None:
        self._problem, self._x, self._duals = problem, x, duals
        self.units = own_units(problem, x) if units is None else units
        radius, (lower, upper) = SMALL_MOVE * self.units, problem.declared_box
        self._below = np.minimum(radius, x - lower)
        self.width: Floats = self._below + np.minimum(radius, upper - x)

    def sample(self, radii: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        points = self._x + radii * (rng.random((len(radii), len(self._x))) * self.width - self._below)
        duals = self._duals * (1 + SMALL_MOVE * radii * rng.uniform(-1, 1, (len(radii), len(self._duals))))
        return points, duals


def measure(problem: Problem, x: Floats, duals: Floats, constraints: Floats, rows_at: Rows | None = None) -> Scales:
    """Changes of payoff come from slopes, so that a large constant in a payoff does not blur them.

    The rivals move too, since a player in a mixed equilibrium is indifferent. A black box has no slopes here.
    """
    near, has_slopes = Neighbourhood(problem, x, duals), not (problem.program.has_externs or problem.model.is_system)

    def changes(radii: Floats, rng: np.random.Generator) -> Floats:
        if is_large and len(radii) > 1:
            return np.concatenate([changes(radius[None], rng) for radius in radii])
        points, multipliers = near.sample(radii, rng)
        rows = (
            np.abs((rows_at or problem.constraints)(points, multipliers) - constraints) if problem.rows else multipliers
        )
        slopes = _slopes(problem, points, multipliers) if has_slopes else np.zeros(points.shape)
        return np.concatenate([slopes, rows], axis=1)

    is_large = problem.size + problem.rows > _MANY
    found = typical_change(changes, *((3, 1) if is_large else ()))
    if problem.program.has_jumps and has_slopes:  # half of the samples may fall on a side where nothing is at stake
        samples = changes(np.ones((_JUMP_SAMPLES, 1)), np.random.default_rng(0))[:, : problem.size]
        found[: problem.size] = np.nan_to_num(typical(np.where(samples > 0, samples, np.nan)), posinf=0.0)
    slopes = found[: problem.size] / problem.weights[problem.owner]
    units = near.units + steps(problem, x) if problem.is_discrete.any() else near.units
    sizes = np.where(problem.lower < problem.upper, slopes * units, 0.0)
    for regions in problem.regions:  # a simplex or a ball has one unit, and none of its variables moves alone
        sizes[regions.positions] = regions.totals(sizes[regions.positions]) / regions.counts[regions.groups]
    return Scales(problem.by_player(sizes), SIZE * found[problem.size :], sizes, slopes, units)


def _slopes(problem: Problem, points: Floats, duals: Floats) -> Floats:
    """Along each simplex: off it, a constant added to a matrix game's entries would look like a slope."""
    simplices = [regions for regions in problem.regions if regions.kind == "simplex"]
    shares = [points[:, s.positions] / np.maximum(s.totals(points[:, s.positions]), 1e-300) for s in simplices]
    for simplex, share in zip(simplices, shares, strict=True):
        points[:, simplex.positions] = share * simplex.extents[simplex.groups]
    slopes = np.array(problem.field(points, duals))
    for simplex, share in zip(simplices, shares, strict=True):
        slopes[:, simplex.positions] -= simplex.totals(np.where(share > 0, share * slopes[:, simplex.positions], 0.0))
    return np.abs(slopes)
