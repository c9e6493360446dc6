"""Decides whether a point is an equilibrium, knowing nothing of how it was found."""

from __future__ import annotations

from functools import partial

import numpy as np

from gamec.backends.certify.convex_gains import BestResponses, Bounds, bounds_at_point, gain_rounding
from gamec.backends.certify.deviations import Deviations
from gamec.backends.certify.feasibility import Feasibility, feasibility
from gamec.backends.certify.rule import add_multipliers, decide, no_gains
from gamec.backends.certify.saturation import UNDERFLOW, saturation_fault
from gamec.backends.core.scales import Scales, reach
from gamec.backends.core.settings import Settings
from gamec.backends.core.verdict import Certificate, Gains
from gamec.backends.mcp.multipliers import find_multipliers
from gamec.compiler.convexity.players import convex_players
from gamec.compiler.graph.rounding import output_error
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats

_THOROUGH_DIMENSION = 2


def certify(problem: Problem, x: Floats, duals: Floats | None, settings: Settings) -> Certificate:
    """The certificate that fits the model. `duals` holds prices for the priced rows, and mere hints for the others."""
    if problem.program.semi_infinite:
        from gamec.backends.certify.semi_infinite import certify_semi_infinite

        return certify_semi_infinite(problem, x, duals, settings)
    if problem.program.has_externs:
        from gamec.backends.certify.black_box import certify_black_box

        return certify_black_box(problem, x, duals, settings)
    return certify_players(problem, x, duals, settings)


def certify_players(
    problem: Problem, x: Floats, duals: Floats | None, settings: Settings, *, normalized: bool = True
) -> Certificate:
    """For formulas with finitely many rows. A leader's rows must hold, but its gain is not measured.

    With `normalized` off, a shared constraint limits each player's moves instead of putting a price on them.
    """
    with np.errstate(all="ignore"):
        program = problem.program
        if duals is None:
            duals = find_multipliers(problem, x) if not program.is_region.all() else np.zeros(problem.rows)
        duals = np.where(program.is_equality | program.is_priced, duals, np.maximum(duals, 0.0))
        state = feasibility(problem, x, duals, settings.tol)
        found = state.certificate(problem, x, duals)
        if found.fault:
            return found
        if problem.model.is_system:
            return decide(problem, found, no_gains(problem, x, is_proved=True), settings)
        priced = program.is_priced if normalized else program.is_read
        gains = _Gains(problem, found, state, priced, settings).measure(normalized)
        add_multipliers(problem, gains, duals, state, priced, settings.tol)
        return decide(problem, found, gains, settings)


def _lost_slopes(problem: Problem, x: Floats, duals: Floats, scales: Scales) -> Bools:
    scale, function = scales.players[problem.owner], problem.program.field
    is_far = np.isinf(problem.upper - problem.lower) & (np.abs(x) > 10)
    if not is_far.any():
        return scale < UNDERFLOW
    noise = output_error(function, function.plan.run(problem.binding, problem.inputs(x, duals)), problem.binding)
    is_lost: Bools = (scale < UNDERFLOW) | (is_far & (noise * reach(x) > 1e-3 * scale * problem.weights[problem.owner]))
    return is_lost


class _Gains:
    """Fills in a certificate's gains, by the cheapest means that settles each player."""

    def __init__(
        self, problem: Problem, found: Certificate, state: Feasibility, priced: Bools, settings: Settings
    ) -> None:
        self._problem, self._found, self._state, self._priced, self._settings = problem, found, state, priced, settings
        self._allowed = settings.tol * state.scales.players
        self._unverified = np.zeros(problem.players, dtype=bool)

    def measure(self, normalized: bool) -> Gains:
        problem, found, state, settings = self._problem, self._found, self._state, self._settings
        x, duals = found.x, found.duals
        is_idle = problem.program.is_leader | ~problem.owners_of(problem.lower < problem.upper)
        is_convex = convex_players(problem) | is_idle
        if not is_convex.all():
            is_convex = is_convex | convex_players(problem, at=x, duals=duals)
        bounds = bounds_at_point(problem, x, duals, state.rows, state.noise, state.scales)
        if not normalized:
            bounds = Bounds(np.full(problem.players, np.inf), 0 * self._allowed, np.full(problem.players, np.inf))
        bounds.upper[is_idle] = 0.0
        is_proved = is_convex & bounds.within(self._allowed)
        gains = np.where(is_proved, bounds.upper, 0.0)
        if not is_proved.all():
            self._allowed = np.maximum(self._allowed, gain_rounding(problem, x, duals, state.scales))
            gains, is_proved = self._deviate(bounds, is_convex, ~is_proved, normalized)
        rounding = self._allowed - settings.tol * state.scales.players + np.where(is_proved, bounds.rounding, 0.0)
        measured = Gains(gains, found.deviation, state.scales.players, rounding, is_proved)
        if self._unverified.any():
            name = problem.model.player_name(int(np.argmax(self._unverified)))
            measured.doubt = f"no better move was found for {name}, but its strategy could not be shown to be optimal"
        if not measured.exceed(settings.tol).any() or settings.atol is not None:
            is_flat, losses = (
                _lost_slopes(problem, x, duals, state.scales),
                partial(problem.deviation_losses, x, duals=duals),
            )
            measured.doubt = saturation_fault(problem, x, is_flat, losses) or measured.doubt
        return measured

    def _deviate(self, bounds: Bounds, is_convex: Bools, open_: Bools, normalized: bool) -> tuple[Floats, Bools]:
        """The gains, and whether each is an upper bound."""
        problem, found, allowed = self._problem, self._found, self._allowed
        deviations = Deviations(problem, found.x, found.duals, found.scales, self._priced, is_convex)
        responses = BestResponses(deviations, bounds, allowed)
        if (unsettled := open_ & (is_convex | ~(bounds.local <= allowed))).any():
            responses.solve(unsettled, is_convex)
        gains, found.deviation = responses.gains, responses.moves
        is_tight = bounds.within(allowed) | (bounds.upper <= gains * (1 + 1e-6) + allowed)
        is_proved = is_convex & is_tight & np.isfinite(gains)
        if (open_ := ~is_proved & np.isfinite(gains)).any():
            from gamec.backends.certify.search import Search

            moves = Search(deviations, open_, allowed).run()
            self._adopt(moves, deviations, gains, open_)
        if normalized and open_.any() and (gains <= allowed).all():
            is_proved |= self._close_globally(deviations, gains, bounds, open_)
        # A search is evidence only in few dimensions; elsewhere the point must at least be stationary.
        is_small = problem.by_player(np.ones(problem.size)) <= _THOROUGH_DIMENSION
        is_small &= ~deviations.owners_of(~deviations.is_priced & deviations.is_equality)
        enough = allowed if self._settings.atol is None else np.maximum(allowed, self._settings.atol)
        self._unverified = ~is_proved & ~is_small & ~(bounds.local <= enough + bounds.rounding)
        return np.where(is_proved, bounds.upper, gains), is_proved

    def _adopt(self, moves: Floats, deviations: Deviations, gains: Floats, players: Bools) -> None:
        earned = deviations.gain(moves)
        better = players & (earned > gains)
        gains[better] = earned[better]
        self._found.deviation = np.where(better[self._problem.owner], moves, self._found.deviation)

    def _close_globally(self, deviations: Deviations, gains: Floats, bounds: Bounds, open_: Bools) -> Bools:
        from gamec.backends.certify.global_bounds import bound_losses

        found, players = self._found, np.flatnonzero(open_)
        costs = deviations.cost_at_x[players]
        targets = costs - self._allowed[players]
        lowest, moves = bound_losses(self._problem, found.x, found.duals, deviations.prices, players, targets)
        self._adopt(moves, deviations, gains, open_)
        closed = np.zeros(len(gains), dtype=bool)
        closed[players] = (costs - lowest <= self._allowed[players]) & (gains <= self._allowed)[players]
        bounds.upper[closed] = (costs - lowest)[closed[players]]
        return closed
