"""Decides whether a point is an equilibrium, knowing nothing of how it was found."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gamec.backends.certify.convex_gains import BestResponses, Bounds, bounds_at_point, gain_rounding
from gamec.backends.certify.deviations import Deviations
from gamec.backends.certify.saturation import saturation_fault
from gamec.backends.core.scales import Scales, measure
from gamec.backends.core.settings import Settings
from gamec.backends.core.verdict import Certificate, describe_gain
from gamec.backends.mcp.multipliers import find_multipliers
from gamec.compiler.convexity.players import convex_players
from gamec.compiler.graph.rounding import output_error
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats

_ULPS = 4
_TRUSTED_NOISE = 1e-6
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


@dataclass
class Feasibility:
    rows: Floats
    noise: Floats
    allowed: Floats
    scales: Scales
    violation: float
    fault: str | None


def feasibility(problem: Problem, x: Floats, duals: Floats, tol: float) -> Feasibility:
    """Bounds must hold exactly, and each row to `tol` times its scale or to the rounding error of computing it."""
    function, binding = problem.program.constraint_function, problem.binding
    values = function.plan.run(binding, problem.inputs(x, duals))
    rows = function.output.take(values[function.output.node])
    scales = measure(problem, np.clip(x, problem.lower, problem.upper), duals, rows)
    noise = output_error(function, values, binding) if problem.rows else rows
    if (noise > _TRUSTED_NOISE * scales.rows).any():  # as next to a pole, where one ulp of x changes everything
        computing = output_error(function, values, binding, exact_inputs=True)
        noise = np.minimum(noise, np.maximum(computing, _TRUSTED_NOISE * scales.rows))
    allowed, violations = np.maximum(tol * scales.rows, _ULPS * noise), problem.violations(rows)
    outside = np.maximum(problem.lower - x, x - problem.upper)
    fault = None
    if not outside.max() <= 0:
        j = int(np.argmax(outside))
        bounds = f"[{problem.lower[j]:g}, {problem.upper[j]:g}]"
        fault = f"{problem.model.variable_name(j)} = {float(x[j])!r} is outside {bounds}"
    elif (violations > allowed).any():
        row = int(np.argmax(np.where(violations > allowed, violations / np.maximum(scales.rows, 1e-150), -1.0)))
        amount = f"violated by {violations[row]:.6g}" if np.isfinite(violations[row]) else "undefined here"
        fault = f"the constraint {problem.row_name(row)} is {amount}"
    return Feasibility(rows, noise, allowed, scales, float(max(violations.max(initial=0.0), outside.max())), fault)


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
        gains = np.full(problem.players, np.nan)
        found = Certificate(x, duals, state.scales, state.violation, gains, np.nan, x, state.fault)
        undefined = ~np.isfinite(problem.losses(x, duals)) & ~program.is_leader
        if state.fault is None and undefined.any():
            found.fault = f"the payoff of {problem.model.player_name(int(np.argmax(undefined)))} is undefined here"
        if found.fault:
            found.is_feasible = False
        elif problem.model.is_system:
            found.gains, found.gap, found.proved = np.zeros(problem.players), 0.0, True
        else:
            priced = program.is_priced if normalized else program.is_read
            _Gains(problem, found, state, priced, settings).judge(normalized)
        return found


def price_fault(problem: Problem, duals: Floats, state: Feasibility, priced: Bools, tol: float) -> str | None:
    """A price must not be negative, nor be paid on a constraint that is slack."""
    priced = priced & ~problem.program.is_equality
    if not priced.any():
        return None
    stakes = (problem.weights * state.scales.players)[state.scales.players > 0]
    least = stakes.min() if len(stakes) else 0.0
    wrong = priced & ((duals < 0) | ((-state.rows > state.allowed) & (-duals * state.rows > tol * least)))
    if not wrong.any():
        return None
    row = int(np.argmax(np.where(wrong, np.abs(duals * state.rows), -1.0)))
    why = "negative" if duals[row] < 0 else f"not 0, though the constraint has a slack of {-state.rows[row]:.6g}"
    return f"the multiplier of {problem.row_name(row)}, {duals[row]:.6g}, is {why}"


class _Gains:
    """Fills in a certificate's gains, by the cheapest means that settles each player."""

    def __init__(
        self, problem: Problem, found: Certificate, state: Feasibility, priced: Bools, settings: Settings
    ) -> None:
        self._problem, self._found, self._state, self._priced, self._settings = problem, found, state, priced, settings
        self._allowed = settings.tol * state.scales.players
        self._unverified = np.zeros(problem.players, dtype=bool)

    def judge(self, normalized: bool) -> None:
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
        found.gains = np.maximum(gains, 0.0)
        paid = np.where(self._priced & (duals != 0), np.abs(duals * state.rows), 0.0)
        found.gap = float(problem.weights @ found.gains + paid.sum())
        gaining = ~(gains <= self._allowed + np.where(is_proved, bounds.rounding, 0.0))
        found.proved = bool(is_proved.all())
        found.fault = price_fault(problem, duals, state, self._priced, settings.tol)
        if gaining.any():
            player = int(np.argmax(np.where(gaining, gains / np.maximum(state.scales.players, 1e-150), -1.0)))
            found.fault = describe_gain(problem, player, gains[player], x, found.deviation, duals)
            found.fault += self._prices_paid(player)
        if (
            settings.atol is not None
            and found.gap <= settings.atol
            and (duals >= 0)[self._priced & ~problem.program.is_equality].all()
        ):
            found.fault, found.by_gap = None, found.fault is not None
        if found.fault is None:
            found.fault = saturation_fault(problem, x, duals, state.scales)
        if found.fault is None and self._unverified.any():
            found.is_undecided = True
            name = problem.model.player_name(int(np.argmax(self._unverified)))
            found.fault = f"no better move was found for {name}, but its strategy could not be shown to be optimal"

    def _prices_paid(self, player: int) -> str:
        responses, duals = self._problem.program.responses, self._found.duals
        rows = responses.rows[responses.players == player]
        rows = rows[self._priced[rows] & (duals[rows] != 0)]
        prices = ", ".join(f"{self._problem.row_name(row)} at {duals[row]:.6g}" for row in rows[:3])
        return f", with the multiplier{'s' if len(rows) > 1 else ''} of {prices}" if len(rows) else ""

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
