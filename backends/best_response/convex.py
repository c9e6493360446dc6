"""Solves the blocks' own problems by Newton's method from x, for a move that gains and the tangent's bound there."""

from __future__ import annotations

import numpy as np

from gamec.backends.best_response.deviations import Deviations
from gamec.backends.best_response.tangents import falls, within_noise
from gamec.backends.core.scales import SMALL_MOVE
from gamec.backends.mcp.active_set import active_set
from gamec.backends.mcp.complementarity import Complementarity, Point, finished
from gamec.backends.mcp.local import local_solution
from gamec.dsl.array_types import Bools, Floats

_FAR = 1e6  # units: a box this wide stands in for an open side, so that every problem has a solution
_FLAT = 1e-12  # of a block's size, over a small move
_NUDGE = 1e-6  # units, off a bound where the slopes are undefined
_RAY_ROUNDS = 4


class LocalResponses:
    """`upper` bounds each block's gain if its problem is convex, and `local` its gain by a small move."""

    def __init__(self, deviations: Deviations, allowed: Floats, is_convex: Bools, is_pseudoconvex: Bools) -> None:
        self._deviations, self._problem, self._allowed = deviations, deviations.problem, allowed
        self._is_convex, self._is_bounded = is_convex, is_convex | is_pseudoconvex
        self.moves, self.gains = deviations.x.copy(), np.zeros(deviations.count)
        self.upper, self.local = np.full(deviations.count, np.inf), np.full(deviations.count, np.inf)

    def solve(self, blocks: Bools) -> None:
        deviations, x, owner = self._deviations, self._deviations.x, self._deviations.owner
        true_box, far = (deviations.lower.copy(), deviations.upper.copy()), _FAR * deviations.units
        box = (
            np.where(np.isinf(true_box[0]), x - far, true_box[0]),
            np.where(np.isinf(true_box[1]), x + far, true_box[1]),
        )
        for _ in range(_RAY_ROUNDS):
            w = self._attempt(deviations.system(blocks, *box), blocks, true_box)
            escaped = blocks[owner] & (np.abs(w - x) >= 0.5 * far) & np.isinf(np.where(w > x, true_box[1], true_box[0]))
            # Newton's method also wanders along a ray that is level. Only one that gains is endless.
            blocks = deviations.with_variables(escaped & deviations.is_linear)
            is_endless = deviations.gain(w) > np.maximum(self._allowed, 10 * deviations.gain(x + (w - x) / 1e3))
            self.gains[blocks & is_endless & self._is_convex] = np.inf
            blocks &= ~is_endless
            if not blocks.any():
                return
            for side, sign in enumerate((-1, 1)):
                cut = escaped & deviations.is_linear & (sign * (w - x) > 0)
                box[side][cut] = true_box[side][cut] = (x + sign * deviations.units)[cut]

    def _attempt(self, system: Complementarity, blocks: Bools, box: tuple[Floats, Floats]) -> Floats:
        deviations, x = self._deviations, self._deviations.x
        inwards = np.where(x == deviations.upper, -1.0, 1.0 * (x == deviations.lower))
        start = system.start_at(x, deviations.hints) or system.start_at(
            x + _NUDGE * inwards * deviations.units, deviations.hints
        )
        if start is None:
            return x
        system.rescale(start)
        point, solved = finished(active_set(system, start))
        self._record(system, point, blocks, box)
        settled = np.where(self._is_bounded, self.upper, self.local) <= self._allowed
        if not (settled | (solved & (self.gains > self._allowed)))[blocks].all():
            point, solved = finished(local_solution(system, point if solved else start, semismooth_first=solved))
            self._record(system, point, blocks, box)
        return point.z[: self._problem.size]

    def _record(self, system: Complementarity, point: Point, blocks: Bools, box: tuple[Floats, Floats]) -> None:
        deviations, conditions, binding = self._deviations, system.conditions, self._problem.binding
        w, multipliers = (point.z[span] for span in conditions.spans[:2])
        gains = deviations.gain(w)
        better = blocks & (gains > self.gains)
        self.gains[better], self.moves[better[deviations.owner]] = gains[better], w[better[deviations.owner]]

        z = conditions.completed(point.z, system.given, binding)
        values = conditions.plan.run(binding, conditions.inputs(z, system.given))
        slope, noise = conditions.residual(values)[: len(w)], conditions.rounding(values, binding)[: len(w)]
        is_noise = within_noise(self._problem, slope, noise, deviations.scales, lambda: deviations.slope_noise)
        found = falls(w, box, slope, noise, is_noise, deviations.units)
        whole = np.where(self._soon_turns(w, multipliers, slope, found.whole, found.local), found.local, found.whole)
        drop = self._drop(w, multipliers)
        upper, local = (deviations.by_block(np.where(found.is_noise, 0.0, fall)) for fall in (whole, found.local))
        self.upper = np.where(blocks, np.fmin(self.upper, upper + drop), self.upper)
        self.local = np.where(blocks, np.fmin(self.local, local + np.abs(drop)), self.local)

    def _soon_turns(self, w: Floats, multipliers: Floats, slope: Floats, whole: Floats, local: Floats) -> Bools:
        """Which slight slopes lead to no gain further on: they change sign, or are only the multipliers' error."""
        deviations = self._deviations
        is_slight: Bools = (whole > local) & (local <= _FLAT * deviations.sizes[deviations.owner])
        if not is_slight.any():
            return is_slight
        further = np.where(is_slight, w - np.sign(slope) * SMALL_MOVE * deviations.units, w)
        is_balanced = deviations.is_linear & (slope != deviations.gradient(w))
        is_balanced &= np.abs(slope) <= 1e3 * _FLAT * deviations.scales.slopes + np.where(
            deviations.scales.slopes, 0, np.inf
        )
        is_slight &= is_balanced | (deviations.gradient(further, multipliers) * np.sign(slope) < 0)
        return is_slight

    def _drop(self, w: Floats, multipliers: Floats) -> Floats:
        """At least the priced loss at x less the Lagrangian at w."""
        deviations, x = self._deviations, self._deviations.x
        rises, rows = deviations.evaluate(w)
        by_values = (
            deviations.paid(deviations.prices, deviations.rows_at_x) - rises - deviations.paid(multipliers, rows)
        )
        by_values = np.where(np.isfinite(by_values), by_values + deviations.rounding(w, multipliers), np.inf)
        # By convexity the slope at x bounds the same drop, and a large constant in the payoff cannot blur it.
        tangent = deviations.by_block(np.where(w == x, 0.0, deviations.gradient(x, multipliers) * (x - w)))
        by_slopes = tangent - deviations.paid(multipliers - deviations.prices, deviations.rows_at_x)
        is_near = ~deviations.with_variables(np.abs(w - x) > SMALL_MOVE**3 * deviations.units)
        drop = np.fmin(by_values, np.where(self._is_convex | is_near, by_slopes, np.inf))
        return np.where(np.isfinite(rises), drop, np.inf)
