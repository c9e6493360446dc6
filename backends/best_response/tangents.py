"""Upper bounds on gains from a tangent, which hold for players whose problems are convex.

For any point and any multipliers, a player's least loss is at least its Lagrangian there, less the most that the
tangent falls over the box. At an accurate solution the point itself closes the bound.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gamec.backends.best_response.deviations import SLOPE_ULPS, dwarfing
from gamec.backends.core.scales import SIZE, SMALL_MOVE, UNDERFLOW, Scales
from gamec.compiler.graph.evaluation import scatter
from gamec.compiler.graph.rounding import output_error, usable
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats

_TRUSTED_NOISE = 1e-10  # of the slope's scale
_MOST_NOISE = 1e-6  # a larger error, as next to a pole, excuses nothing
_NEGLIGIBLE = 1e-11  # of a variable's scale: below this there is no need to ask what is rounding


@dataclass
class Falls:
    """How far the tangent falls along each variable."""

    whole: Floats  # up to its bound
    local: Floats  # over a small move: a test of stationarity
    is_noise: Bools  # its slope is 0 but for rounding, so that the fall is over a small move of its own size


def falls(w: Floats, box: tuple[Floats, Floats], slope: Floats, noise: Floats, is_noise: Bools, units: Floats) -> Falls:
    slope = np.where(is_noise | (np.abs(slope) >= noise), slope, noise)  # a 0 that cannot be trusted is no 0
    size, distance = np.abs(slope), np.where(slope > 0, w - box[0], box[1] - w)
    is_still = (distance == 0) & ~np.isnan(slope) | (slope == 0) | (box[0] == box[1])
    local = np.where(is_still, 0.0, size * np.minimum(distance, SMALL_MOVE * np.where(is_noise, np.abs(w), units)))
    return Falls(np.where(is_still | is_noise, local, size * distance), local, is_noise)


def within_noise(problem: Problem, slope: Floats, noise: Floats, scales: Scales, own: Callable[[], Floats]) -> Bools:
    """Which slopes of the Lagrangian are 0 but for rounding. `own` gives the error of the loss's part of them.

    Huge multipliers that cancel make a large error, which must excuse nothing.
    """
    is_noise: Bools = np.abs(slope) <= SLOPE_ULPS * noise
    # A variable that no payoff holds has no slope of its own to hold the error against.
    is_trusted = (noise <= _TRUSTED_NOISE * scales.slopes) | (scales.slopes == 0)
    is_trusted |= (scales.units > 0) & (noise * scales.units <= _TRUSTED_NOISE * scales.players[problem.owner])
    if (is_noise & ~is_trusted).any():  # as where a sum over a million rivals all but cancels a constant
        is_trusted |= (noise <= _MOST_NOISE * scales.slopes) & (noise <= SLOPE_ULPS * own())
    is_noise &= is_trusted
    return is_noise


@dataclass
class Tangent:
    """The bounds at the point itself, by player."""

    upper: Floats
    rounding: Floats  # the part of that which is rounding error
    is_closed: Bools  # no move gains more than the variables that it moves allow
    is_stationary: Bools  # no small move does
    is_flat: Bools  # for each variable: its slope is lost in underflow or rounding
    sizes: Floats  # the players' scales, which a price at 0 has too


class Slopes:
    """The gradient of each player's Lagrangian at x, to be judged by one set of scales or another."""

    def __init__(self, problem: Problem, x: Floats, duals: Floats) -> None:
        self._problem, self._x, self._duals, self._function = problem, x, duals, problem.program.stationarity
        self._values = self._function.plan.run(problem.binding, problem.inputs(x, duals))
        self._weights = problem.weights[problem.owner]
        self.slope = self._function.output.take(self._values[self._function.output.node]) / self._weights
        self._noise: Floats | None = None

    @property
    def noise(self) -> Floats:
        if self._noise is None:
            self._noise = usable(output_error(self._function, self._values, self._problem.binding) / self._weights)
        return self._noise

    def _own_noise(self) -> Floats:
        problem, field = self._problem, self._problem.program.field
        if not self._duals.any():
            return self.noise
        values = field.plan.run(problem.binding, problem.inputs(self._x, self._duals))
        return output_error(field, values, problem.binding) / self._weights

    def tangent(self, scales: Scales, rows: Floats, row_tolerance: Floats, tol: float) -> Tangent:
        problem, x, slope, sizes = self._problem, self._x, self.slope, scales.variables
        box, units = (problem.lower, problem.upper), np.where(scales.units > 0, scales.units, 1.0)
        if (is_price := problem.program.is_price[problem.owner]).any():
            # A market clears to within the tolerance, as a constraint holds: only a small move of its price counts.
            reach = np.where(is_price, SMALL_MOVE * units, np.inf)
            box = np.maximum(box[0], x - reach), np.minimum(box[1], x + reach)
            sizes = np.where(is_price & (box[0] < box[1]) & (x == 0), SIZE * reach * scales.slopes, sizes)
        whole = np.where(slope == 0, 0.0, slope * (x - np.where(slope > 0, *box)))
        if (whole <= min(tol, _NEGLIGIBLE) * sizes).all() and not dwarfing(problem, self._duals, scales).any():
            found = Falls(whole, whole, np.zeros(problem.size, dtype=bool))
        else:
            found = falls(
                x, box, slope, self.noise, within_noise(problem, slope, self.noise, scales, self._own_noise), units
            )
        slack, is_complementary = self._slack(scales, rows, row_tolerance, tol)
        is_closed, is_stationary = (
            is_complementary & ~problem.owners_of(~(found.is_noise | (fall <= tol * sizes)))
            for fall in (found.whole, found.local)
        )
        upper, rounding = problem.by_player(found.whole), problem.by_player(np.where(found.is_noise, found.whole, 0.0))
        return Tangent(
            upper + slack, rounding + slack, is_closed, is_stationary, self._is_flat(scales), problem.by_player(sizes)
        )

    def _slack(self, scales: Scales, rows: Floats, row_tolerance: Floats, tol: float) -> tuple[Floats, Bools]:
        """What the slack of its own rows is worth to each player, and whether that is negligible."""
        problem, duals = self._problem, self._duals
        own = np.flatnonzero(~problem.program.is_priced & (duals != 0))
        if not len(own):
            return np.zeros(problem.players), np.ones(problem.players, dtype=bool)
        owners, worth = problem.program.row_owner[own], -duals[own] * rows[own]
        slack = np.maximum(scatter(worth, owners, problem.players), 0.0)
        unexcused = scatter(np.where(np.abs(rows[own]) > row_tolerance[own], worth, 0.0), owners, problem.players)
        least = np.full(problem.players, np.inf)
        np.minimum.at(least, problem.owner, np.where(scales.variables > 0, scales.variables, np.inf))
        is_small = slack <= max(tol, _NEGLIGIBLE) * scales.players
        return slack, is_small & (unexcused <= tol * np.minimum(least, scales.players))

    def _is_flat(self, scales: Scales) -> Bools:
        is_flat: Bools = scales.slopes < UNDERFLOW
        if self._noise is not None:
            return is_flat | (self._noise > 1e-3 * scales.slopes)
        # A slope that cancels to exactly 0, as that of x / (1 + x) far out, shows only beside its rounding error.
        is_open = np.isinf(self._problem.upper - self._problem.lower) & (self.slope == 0)
        return is_flat | (self.noise > 1e-3 * scales.slopes) if is_open.any() else is_flat
