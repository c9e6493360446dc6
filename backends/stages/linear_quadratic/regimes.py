"""Proofs for linear-quadratic games, whose payoffs are quadratic only while the same later bounds bind."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gamec.backends.core.scales import SMALL_MOVE
from gamec.backends.stages.linear_quadratic.elimination import Elimination
from gamec.backends.stages.order import Mover, Order, magnitudes
from gamec.backends.stages.outlook import Outlook
from gamec.dsl.array_types import Floats, Ints

ROUNDING = 1e-13  # of an equation's terms
REGULAR = 1e-9  # the least singular value of a scaled matrix whose inverse is trusted


class Bound(NamedTuple):
    gain: float
    size: float


def least_eigenvalue(matrix: Floats) -> float:
    """Of the symmetric part, scaled to a unit diagonal, so that units do not matter. A row of zeros gives 0."""
    symmetric, diagonal = (matrix + matrix.T) / 2, np.diag(matrix)
    if (diagonal < 0).any() or symmetric[diagonal == 0].any():
        return -np.inf
    scales = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    return float(np.linalg.eigvalsh(symmetric * scales * scales[:, None]).min(initial=1.0))


def is_regular(matrix: Floats, units: Floats) -> bool:
    scaled = matrix * np.where(units > 0, units, 1.0)
    for axis in (1, 0):
        scaled = scaled / np.maximum(np.abs(scaled).max(axis=axis, keepdims=True, initial=0.0), 1e-300)
    return bool(np.linalg.svd(scaled, compute_uv=False).min(initial=1.0) > REGULAR)


class Regime:
    """The bounds that bind after one stage, along a path on which the later stages are solved."""

    def __init__(self, order: Order, elimination: Elimination, stage: int, z: Floats) -> None:
        self.order, self.stage, self.z, self.lengths = order, stage, z, elimination.lengths
        self.held = order.held(z)
        self.eliminated = elimination.eliminated(max(stage, 0), self.held)
        field, self.terms = self.eliminated.field(z)
        self.field = np.where(np.abs(field) <= ROUNDING * self.terms, 0.0, field)
        self._later = range(stage + 1, order.last + 1)
        is_bounded = (np.isfinite(order.lower) | np.isfinite(order.upper)) & (order.lower < order.upper)
        self._bounded = np.flatnonzero(is_bounded & (order.stage_of > stage))
        self.has_later_bounds = bool(len(self._bounded))

    def _block(self, at: Ints) -> Floats:
        return self.eliminated.reduced[at][:, at]

    def is_sound(self, stage: int) -> bool:
        """Whether the stage's conditions have one solution in this regime, and suffice."""
        known, order = self.eliminated.is_sound, self.order
        if stage not in known:
            free = order.unknowns[stage][~self.held[order.unknowns[stage]]]
            is_concave = (
                order.is_last_concave if stage == order.last else all(map(self.is_concave, order.movers(stage)))
            )
            known[stage] = is_concave and is_regular(self._block(free), self.lengths[free])
        return known[stage]

    def is_concave(self, mover: Mover) -> bool:
        # With fixed(...), the slope of a mover's condition is not the curvature of its payoff.
        return (
            not Outlook.of(self.order, mover.stage).has_given and least_eigenvalue(self._block(mover.own)) >= -ROUNDING
        )

    @cached_property
    def always_holds(self) -> bool:
        """Whether the same bounds bind, whatever the movers of this stage and the later ones do within theirs."""
        order, z, found = self.order, self.z, self.eliminated
        at, is_free = self._bounded, ~self.held & (order.stage_of > self.stage)
        if (np.abs(self.field) > REGULAR * (self.terms + np.abs(found.matrix) @ self.lengths))[is_free].any():
            return False  # as on a kink, the later stages do not meet these conditions at all
        is_before = (order.stage_of >= self.stage) & (order.stage_of < order.stage_of[at, None])
        same_stage = np.where(order.stage_of == order.stage_of[at, None], found.reduced[at], 0.0)
        pressures = found.reduced[at] + same_stage @ found.policy
        slopes = np.where(is_before, np.where(self.held[at, None], pressures, found.policy[at]), 0.0)
        ends = [np.where(slopes == 0, 0.0, slopes * (bound - z)) for bound in (order.lower, order.upper)]
        fall, rise = np.minimum(*ends).sum(axis=1), np.maximum(*ends).sum(axis=1)
        is_pressed = np.where(z[at] == order.lower[at], self.field[at] + fall >= 0, self.field[at] + rise <= 0)
        is_inside = (z[at] + fall >= order.lower[at]) & (z[at] + rise <= order.upper[at])
        return bool(np.where(self.held[at], is_pressed, is_inside).all()) and all(map(self.is_sound, self._later))

    @cached_property
    def is_only_one(self) -> bool:
        """Whether no other regime can give the later stages a second equilibrium."""
        order = self.order
        if not self.has_later_bounds:
            return all(map(self.is_sound, self._later))
        if order.problem.program.is_read.any() or any(Outlook.of(order, stage).has_given for stage in self._later):
            return False
        free = [at[order.lower[at] < order.upper[at]] for at in map(order.variables, self._later)]
        return all(least_eigenvalue(self._block(at)) > REGULAR for at in free)

    def sizes(self, mover: Mover) -> Floats:
        """Of the gain from moving each variable: what a small move changes, scaled up to a whole one."""
        own, weight = mover.own, self.order.problem.weights[mover.player]
        curvature = np.abs(np.diag(self._block(own))) * magnitudes(self.z[own], self.lengths[own]) ** 2
        sizes: Floats = (SMALL_MOVE / 2 * curvature + np.abs(self.field[own] * self.z[own])) / weight
        return sizes

    def bound(self, mover: Mover, tol: float) -> Bound | None:
        """On the mover's gain, from its Lagrangian, if that is low enough to prove that it has none."""
        order, z, own, weight = self.order, self.z, mover.own, self.order.problem.weights[mover.player]
        if not (self.always_holds and self.is_concave(mover) and (self.is_only_one or not order.is_lone(mover))):
            return None
        slope, rows, sizes = self.field[own], order.problem.size + mover.rows, self.sizes(mover)
        slope = np.where(z[own] == np.where(slope > 0, order.lower[own], order.upper[own]), 0.0, slope)
        gains = np.zeros(len(own))
        if slope.any():
            if not least_eigenvalue(self._block(own)) > REGULAR:
                return None
            gains = slope * np.linalg.solve(self._block(own), slope) / (2 * weight)
        slack = float(np.abs(z[rows] * self.field[rows]).sum()) * max(1.0, 1 / weight)
        if not ((z[rows] >= order.lower[rows]).all() and (np.abs(gains) + slack <= tol * sizes).all()):
            return None
        return Bound(max(float(gains.sum()), 0.0) + slack, float(sizes.sum()))
