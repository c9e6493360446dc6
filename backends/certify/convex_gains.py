"""Upper bounds on the gains of players whose problems are convex.

For any point and any multipliers, a player's least loss is at least its Lagrangian there, less the most that the
tangent falls over the box. At an accurate solution the point itself closes the bound; else a best response does.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gamec.backends.certify.deviations import Deviations
from gamec.backends.core.scales import Scales, reach
from gamec.backends.core.starts import central_point
from gamec.backends.mcp.active_set import active_set
from gamec.backends.mcp.complementarity import Complementarity, Point, finished
from gamec.backends.mcp.local import local_solution
from gamec.compiler.graph.evaluation import scatter
from gamec.compiler.graph.rounding import EPSILON, output_error, usable
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats

_ULPS = 8  # a slope within so many rounding errors of 0 is 0
_TRUSTED_NOISE = 1e-9  # unless the error is this large beside the scale, as it is next to a pole
_MOST_ROUNDING = 1e-5
_NEGLIGIBLE = 1e-11
_FLAT = 1e-12
_FAR = 1e6


@dataclass
class Bounds:
    upper: Floats  # on each player's gain, if its problem is convex
    rounding: Floats  # the part of that which is rounding error
    local: Floats  # the same over a small move only: a test of stationarity

    def within(self, allowed: Floats) -> Bools:
        return self.upper <= allowed + self.rounding

    def improve(self, other: Bounds, players: Bools) -> None:
        better = players & ((other.upper < self.upper) | np.isnan(self.upper))
        self.upper, self.rounding = (
            np.where(better, other.upper, self.upper),
            np.where(better, other.rounding, self.rounding),
        )
        self.local = np.where(players, np.fmin(self.local, other.local), self.local)


def _tangent_fall(
    problem: Problem,
    box: tuple[Floats, Floats],
    w: Floats,
    slope: Floats,
    noise: Floats,
    scales: Scales,
    is_flat_along: Callable[[Bools], Bools] | None = None,
) -> Bounds:
    """`is_flat_along` tells which of some all but zero slopes, towards open sides, lead to no gain further on."""
    size, radius, scale = np.abs(slope), reach(w), scales.players[problem.owner]
    distance = np.where(slope > 0, w - box[0], box[1] - w)
    is_still = (distance == 0) & ~np.isnan(slope) | (slope == 0) | (box[0] == box[1])
    local = np.where(is_still, 0.0, size * np.minimum(distance, radius))
    is_noise = (size <= _ULPS * noise) & (noise * radius <= _TRUSTED_NOISE * scale)
    is_flat = np.isinf(distance) & (local <= _FLAT * scale) & ~is_still & ~is_noise
    if is_flat.any():
        is_flat &= is_flat_along(is_flat) if is_flat_along else False
    local = np.where(is_noise, np.minimum(local, size * np.abs(w)), local)
    fall = np.where(is_still | is_noise | is_flat, local, size * distance)
    return Bounds(*map(problem.by_player, (fall, np.where(is_noise, local, 0.0), local)))


def bounds_at_point(
    problem: Problem, x: Floats, duals: Floats, rows: Floats, row_noise: Floats, scales: Scales
) -> Bounds:
    program, function = problem.program, problem.program.stationarity
    values = function.plan.run(problem.binding, problem.inputs(x, duals))
    weights, box = problem.weights[problem.owner], (problem.lower, problem.upper)
    slope = function.output.take(values[function.output.node]) / weights
    fall = problem.by_player(np.where(slope == 0, 0.0, slope * (x - np.where(slope > 0, *box))))
    if (fall <= _NEGLIGIBLE * scales.players).all():  # on a modest box there is no need to ask what is rounding
        bounds = Bounds(fall, np.zeros(problem.players), fall.copy())
    else:
        noise = output_error(function, values, problem.binding)
        bounds = _tangent_fall(problem, box, x, slope, usable(noise / weights), scales)
    own = np.flatnonzero(~program.is_priced & (duals != 0))
    if len(own):
        slack, slack_noise = (
            scatter(terms[own], program.row_owner[own], problem.players)
            for terms in (-duals * rows, _ULPS * np.abs(duals) * row_noise)
        )
        bounds.upper, bounds.local = bounds.upper + slack, bounds.local + slack
        bounds.rounding = bounds.rounding + np.minimum(slack_noise, _TRUSTED_NOISE * scales.players)
    return bounds


def gain_rounding(problem: Problem, x: Floats, duals: Floats, scales: Scales) -> Floats:
    """The gain that rounding alone can fake: from the last digit of x, and from errors in the payoff's slopes."""
    function = problem.program.field
    values = function.plan.run(problem.binding, problem.inputs(x, duals))
    slope = usable(function.output.take(values[function.output.node]))
    noise = output_error(function, values, problem.binding)
    faked = _ULPS * problem.by_player(EPSILON * np.abs(slope * x) + noise * reach(x)) / problem.weights
    return np.minimum(faked, _MOST_ROUNDING * scales.players)


class BestResponses:
    """Solves the players' own problems by Newton's method from x, for their bounds and for a move that gains."""

    def __init__(self, deviations: Deviations, bounds: Bounds, allowed: Floats) -> None:
        self._deviations, self._problem, self._allowed = deviations, deviations.problem, allowed
        self.bounds = bounds
        self.moves = deviations.x.copy()
        self.gains = np.zeros(self._problem.players)

    def solve(self, players: Bools, is_convex: Bools) -> None:
        problem, x = self._problem, self._deviations.x
        # A far box stands in for an unbounded side, so that every problem has a solution.
        far = _FAR * np.maximum(1.0, np.abs(x))
        box = (
            np.where(np.isinf(problem.lower), x - far, problem.lower),
            np.where(np.isinf(problem.upper), x + far, problem.upper),
        )
        true_box, rays = (problem.lower.copy(), problem.upper.copy()), np.zeros(problem.players, dtype=bool)
        for _ in range(4):
            system = self._deviations.system(players, *box)
            w = self._attempt(system, players, true_box, is_convex)
            escaped = players[problem.owner] & (np.abs(w - x) >= 0.5 * far) & self._is_linear(system)
            escaped &= np.isinf(np.where(w > x, true_box[1], true_box[0]))
            if not escaped.any():
                break
            # Along an endless straight line only the gain over a small move counts.
            for side, sign in enumerate((-1, 1)):
                cut = escaped & (sign * (w - x) > 0)
                box[side][cut] = true_box[side][cut] = (x + sign * reach(x))[cut]
            players = problem.owners_of(escaped)
            rays |= players
            self.gains[players], self.moves[players[problem.owner]] = 0.0, x[players[problem.owner]]
        self.gains[rays & (self.gains > self._allowed)] = np.inf

    def _attempt(self, system: Complementarity, players: Bools, box: tuple[Floats, Floats], is_convex: Bools) -> Floats:
        deviations = self._deviations
        start = system.start_at(deviations.x, deviations.hints)
        if start is None:
            start = system.start_at(
                deviations.x + 1e-6 * (central_point(self._problem) - deviations.x), deviations.hints
            )
        if start is None:
            return deviations.x
        system.rescale(start)
        point, solved = finished(active_set(system, start))
        self._record(system, point, players, box)
        settled = np.where(is_convex, self.bounds.within(self._allowed), self.bounds.local <= self._allowed)
        if not (settled | (solved & (self.gains > self._allowed)))[players].all():
            point, solved = finished(local_solution(system, point if solved else start, semismooth_first=solved))
            self._record(system, point, players, box)
        return point.z[: self._problem.size]

    def _is_linear(self, system: Complementarity) -> Bools:
        jacobian, count = system.conditions.jacobian, self._problem.size
        curved = (jacobian.rows < count) & ((jacobian.columns < count) | (jacobian.columns >= system.size))
        return np.bincount(jacobian.rows[curved], minlength=count) < 1

    def _record(self, system: Complementarity, point: Point, players: Bools, box: tuple[Floats, Floats]) -> None:
        deviations, problem, conditions = self._deviations, self._problem, system.conditions
        x, binding = deviations.x, problem.binding
        w, multipliers = (point.z[span] for span in conditions.spans[:2])
        gains = deviations.gain(w)
        better = players & (gains > self.gains)
        self.gains[better], self.moves[better[problem.owner]] = gains[better], w[better[problem.owner]]

        z = conditions.completed(point.z, system.given, binding)
        values = conditions.plan.run(binding, conditions.inputs(z, system.given))
        slope, noise = conditions.residual(values)[: len(x)], conditions.rounding(values, binding)[: len(x)]

        def is_flat_along(chosen: Bools) -> Bools:
            further = np.where(chosen, w - np.sign(slope) * reach(w), w)
            return self._is_linear(system) | (deviations.gradient(further, multipliers) * np.sign(slope) < 0)

        bounds = _tangent_fall(problem, box, w, slope, noise, deviations.scales, is_flat_along)
        losses, rows = deviations.evaluate(w)
        by_values = deviations.cost_at_x - losses - deviations.paid(multipliers, rows)
        error = deviations.rounding(x, deviations.prices) + deviations.rounding(w, multipliers)
        # By convexity the slope at x bounds the same drop, and a large constant in the payoff cannot blur it.
        tangent = problem.by_player(np.where(w == x, 0.0, deviations.gradient(x, multipliers) * (x - w)))
        by_slopes = tangent - deviations.paid(multipliers - deviations.prices, deviations.rows_at_x)
        drop = np.fmin(np.where(np.isfinite(by_values), by_values + error, np.inf), by_slopes)
        drop = np.where(np.isfinite(losses), drop, np.inf)
        bounds.upper, bounds.local = bounds.upper + drop, bounds.local + np.abs(drop)
        self.bounds.improve(bounds, players)
