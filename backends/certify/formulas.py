"""The gains of players whose payoffs are formulas, with finitely many rows."""

from __future__ import annotations

import numpy as np

from gamec.backends.best_response.deviations import Deviations
from gamec.backends.best_response.ladder import Shapes, best_responses
from gamec.backends.best_response.saturation import saturation_fault
from gamec.backends.best_response.tangents import Slopes, Tangent
from gamec.backends.best_response.thresholds import open_supremum
from gamec.backends.certify.feasibility import Feasibility
from gamec.backends.certify.rule import add_multipliers, decide, no_gains
from gamec.backends.core.settings import Settings
from gamec.backends.core.verdict import Certificate, Gains
from gamec.backends.mcp.multipliers import find_multipliers
from gamec.compiler.convexity.players import convex_players
from gamec.compiler.problem.blocks import blocks_of
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats

_SMALL = 50  # variables, with which the prover is worth asking even at a point that is not quite stationary


def certify_players(
    problem: Problem, x: Floats, duals: Floats | None, settings: Settings, *, normalized: bool = True
) -> Certificate:
    """A leader's rows must hold, but its gain is not measured.

    With `normalized` off, a shared constraint only limits each player's moves, and needs no common multiplier.
    """
    with np.errstate(all="ignore"):
        program = problem.program
        if duals is None:
            duals = find_multipliers(problem, x) if not program.is_region.all() else np.zeros(problem.rows)
        duals = np.where(program.is_equality | program.is_priced, duals, np.maximum(duals, 0.0))
        state = Feasibility(problem, x, duals, settings.tol)
        found = state.certificate()
        if found.fault:
            return found
        if problem.model.is_system:
            return decide(problem, found, no_gains(problem, x, is_proved=True), settings)
        priced = program.is_priced if normalized else program.is_read
        gains = _measure(state, priced, settings, normalized)
        add_multipliers(gains, state, priced)
        found.scales = state.scales
        return decide(problem, found, gains, settings)


def _measure(state: Feasibility, priced: Bools, settings: Settings, normalized: bool) -> Gains:
    problem, x, duals, program = state.problem, state.x, state.duals, state.problem.program
    is_idle = ~problem.owners_of(problem.lower < problem.upper)
    is_convex = convex_players(problem) | is_idle
    if not is_convex.all():
        is_convex = is_convex | convex_players(problem, at=x, duals=duals)
    slopes = Slopes(problem.holding(x), x, duals)
    tangent = slopes.tangent(state.scales, state.rows, state.allowed, settings.tol)
    if not (is_convex & (tangent.is_closed | is_idle)).all() and state.use_lengths():
        tangent = slopes.tangent(state.scales, state.rows, state.allowed, settings.tol)
    is_pseudoconvex = _pseudoconvex(state, tangent, is_convex) if normalized else np.zeros_like(is_convex)
    # A price has a bound in closed form, which is exact.
    is_settled = is_idle | program.is_price | ((is_convex | is_pseudoconvex) & tangent.is_closed & normalized)
    upper = np.where(is_idle, 0.0, tangent.upper)
    gains = Gains(upper, x, tangent.sizes, tangent.rounding, is_settled, upper=upper)
    if not is_settled.all():
        shapes = Shapes(is_convex, is_pseudoconvex, tangent.is_stationary & normalized)
        gains = _merged(gains, _deviate(state, priced, shapes, ~is_settled, settings), ~is_settled)
    if not gains.exceed(settings.tol).any() or settings.atol is not None:
        gains.doubt = _no_maximum(state, tangent, is_idle) or gains.doubt
    return gains


def _pseudoconvex(state: Feasibility, tangent: Tangent, is_convex: Bools) -> Bools:
    """The proof is for a true KKT point, which a slope that is lost in rounding cannot show."""
    problem = state.problem
    is_candidate = ~is_convex & ~problem.owners_of(
        tangent.is_flat & (problem.lower < state.x) & (state.x < problem.upper)
    )
    if not problem.program.is_continuous:
        blocks = blocks_of(problem.program)
        is_candidate &= ~problem.owners_of(problem.is_discrete & (problem.lower < problem.upper))
        is_candidate[blocks.player[blocks.of_flags]] = False
    if not (is_candidate & (tangent.is_stationary | (problem.size <= _SMALL))).any():
        return np.zeros_like(is_convex)
    from gamec.compiler.convexity.pseudoconvex import pseudoconvex_players

    return is_candidate & pseudoconvex_players(problem, state.x, state.duals)


def _deviate(state: Feasibility, priced: Bools, shapes: Shapes, players: Bools, settings: Settings) -> Gains:
    """A multiplier stands for a row only in a convex problem. In any other the row limits the player's moves."""
    problem, responses = state.problem, state.problem.program.responses
    pairs, are_convex = priced[responses.rows], shapes.is_convex[responses.players]
    paying = limited = Deviations(problem, state.x, state.duals, state.scales, pairs)
    if (pairs & ~are_convex).any():
        limited = Deviations(problem, state.x, state.duals, state.scales, pairs & are_convex)
    return best_responses(limited, paying, shapes, players, settings)


def _merged(others: Gains, found: Gains, players: Bools) -> Gains:
    for name in ("amounts", "sizes", "rounding", "is_proved", "upper"):
        setattr(found, name, np.where(players, getattr(found, name), getattr(others, name)))
    return found


def _no_maximum(state: Feasibility, tangent: Tangent, is_idle: Bools) -> str | None:
    """Where a payoff only levels off, or only nears its best at a threshold, the last gain is too small to see."""
    problem, program = state.problem, state.problem.program
    is_moving = ~(is_idle | program.is_price)[problem.owner] & (problem.lower < problem.upper)
    is_flat = tangent.is_flat & np.isinf(problem.upper - problem.lower) & is_moving
    if not (is_flat.any() or program.has_jumps):
        return None
    deviations = Deviations(problem, state.x, state.duals, state.scales, np.zeros(len(program.responses.rows), bool))
    if program.has_jumps and (j := open_supremum(deviations.only(is_moving))) is not None:
        player, name = problem.model.player_name(int(problem.owner[j])), problem.model.variable_name(j)
        return f"{player} has no best move: it gains the nearer {name} comes to {state.x[j]:.6g}, and loses right there"
    return saturation_fault(problem, state.x, is_flat, deviations.rises_by_player)
