"""One player's global best response to a point that need not be feasible for it."""

from __future__ import annotations

import numpy as np

from gamec.backends.best_response.deviations import Deviations
from gamec.backends.best_response.ladder import Shapes, best_responses
from gamec.backends.best_response.saturation import saturation_fault
from gamec.backends.best_response.thresholds import open_supremum
from gamec.backends.core.lengths import scales_at
from gamec.backends.core.scales import UNDERFLOW
from gamec.backends.core.settings import Settings
from gamec.backends.core.starts import restart_point
from gamec.backends.core.verdict import Gains
from gamec.compiler.convexity.players import convex_players
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats

_EXACT = Settings(tol=1e-13)  # a player that gains less is indifferent, as in a mixed equilibrium
_FEASIBLE_STARTS = 8
_NEWTON_STEPS = 200
_ROUNDS = 30


def best_response(
    problem: Problem, player: int, x: Floats, duals: Floats, start: Floats
) -> tuple[Floats, Gains] | None:
    """The point after the move, and what is left to gain; None if no move meets the rows that bind the player.

    The rivals, and whatever `fixed` holds, stay at x.
    """
    chosen, is_convex = np.arange(problem.players) == player, _is_convex(problem, player, x, duals)
    shapes = Shapes(chosen & is_convex, np.zeros_like(chosen), np.zeros_like(chosen))
    w = _feasible(_moves(problem, x, duals, start), chosen)
    if w is None:
        return None
    for count in range(_ROUNDS):
        moves = _moves(problem, x, duals, w)
        gains = best_responses(moves, moves, shapes, chosen, _EXACT, is_exhaustive=count > 0)
        if not (gains.exceed(_EXACT.tol)[player] and np.isfinite(gains.amounts[player])) or (gains.moves == w).all():
            break
        w = gains.moves
    is_flat = (moves.scales.slopes < UNDERFLOW) | (moves.slope_noise >= 1e-6 * moves.scales.slopes)
    gains.doubt = saturation_fault(problem, w, is_flat & chosen[problem.owner], moves.rises_by_player)
    if problem.program.has_jumps and (j := open_supremum(moves.only(moves.free & chosen[problem.owner]))) is not None:
        gains.doubt = f"it gains the nearer {problem.model.variable_name(j)} comes to {w[j]:.6g}, and loses right there"
    return w, gains


def _moves(problem: Problem, x: Floats, duals: Floats, w: Floats) -> Deviations:
    scales = scales_at(problem, w, duals)
    return Deviations(problem, w, duals, scales, np.zeros(len(problem.program.responses.rows), dtype=bool), rivals=x)


def _is_convex(problem: Problem, player: int, x: Floats, duals: Floats) -> bool:
    """A proof for all points covers only rivals who keep to their bounds."""
    is_inside = bool(((problem.lower <= x) & (x <= problem.upper))[problem.owner != player].all())
    return is_inside and bool(convex_players(problem)[player] or convex_players(problem, at=x, duals=duals)[player])


def _feasible(moves: Deviations, chosen: Bools) -> Floats | None:
    """The start, or failing that the first feasible point that Newton's method or SCIP reaches."""
    problem, rng, w = moves.problem, np.random.default_rng(0), moves.x
    own, blocks = chosen[problem.owner], chosen[moves.blocks.player]
    for attempt in range(_FEASIBLE_STARTS):
        if attempt == 1:
            from gamec.backends.best_response.feasible import feasible_point

            w = w if (inside := feasible_point(problem, moves.x, int(np.argmax(chosen)))) is None else inside
        if np.isfinite(moves.cost(w)[blocks]).all():
            return w
        found = moves.solution_from(w, blocks, _NEWTON_STEPS)
        if found is not None and np.isfinite(moves.cost(found)[blocks]).all():
            return found
        w = np.where(own, problem.rounded(restart_point(problem, rng, attempt, decades=4)), moves.x)
    return None
