"""One player's best strategy against a given point, within every constraint that binds it."""

from __future__ import annotations

import numpy as np

from gamec._loading.compiled import CompiledGame
from gamec._loading.points import PointLike, read_point
from gamec.backends.certify.deviations import Deviations
from gamec.backends.certify.search import Search
from gamec.backends.core.scales import measure, reach
from gamec.backends.core.settings import Settings
from gamec.backends.core.starts import first_point, restart_point
from gamec.backends.mcp.complementarity import finished
from gamec.backends.mcp.local import local_solution
from gamec.backends.solve import solve
from gamec.compiler.convexity.players import convex_players
from gamec.compiler.graph import nodes as g
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats
from gamec.grammar.errors import GameError, did_you_mean

_STARTS = 4
_LEVEL = 1e-13


def best_response(game: CompiledGame, player: str, point: PointLike) -> dict[str, float]:
    problem = game.runnable()
    program, number = problem.program, _player_number(problem, player)
    x, duals = read_point(problem, point, whole=False)
    own = problem.owner == number
    with np.errstate(all="ignore"):
        if program.is_leader[number]:
            w = _by_solving(problem, player, x, moving=own | ~program.is_leader[problem.owner])
        elif program.has_externs or program.semi_infinite:
            if _takes_as_given(problem) or program.is_read.any():
                raise GameError("best_response cannot take fixed or dual beside a black box or endless constraints")
            w = _by_solving(problem, player, x, moving=own)
        else:
            _check_given(problem, x, duals, needed=~own | _takes_as_given(problem))
            w = _by_formulas(problem, number, x, np.nan_to_num(duals))
    return {problem.model.variable_name(int(j)): float(w[j]) + 0.0 for j in np.flatnonzero(own)}


def _player_number(problem: Problem, player: str) -> int:
    names = problem.model.player_names()
    label = player if player in names else str(player).replace(", ", ",")
    if label not in names:
        hint = did_you_mean(label, names[:1000]) or f"; players are named like '{names[0]}'"
        raise GameError(f"the model has no player '{player}'{hint}")
    number = names.index(label)
    if problem.model.family_of(number).kind not in ("player", "leader"):
        raise GameError(f"'{player}' has no objective of its own, and so no best response")
    return number


def _takes_as_given(problem: Problem) -> bool:
    """Whether fixed(...) appears, so that a player's own part of the point may matter."""
    roots = [problem.program.losses.node, problem.program.constraints.node]
    return any(isinstance(node, g.Fixed) for node in g.reachable(roots))


def _check_given(problem: Problem, x: Floats, duals: Floats | None, needed: Bools) -> None:
    if (missing := needed & np.isnan(x)).any():
        raise GameError(f"the point has no value for {problem.model.variable_name(int(np.argmax(missing)))}")
    if duals is not None and (missing := problem.program.is_read & np.isnan(duals)).any():
        name = problem.row_name(int(np.argmax(missing)))
        raise GameError(f'the model reads dual({name}), so the point must give it: "multipliers": {{"{name}": ...}}')


def _by_solving(problem: Problem, player: str, x: Floats, moving: Bools) -> Floats:
    """The equilibrium of the game in which all the others are frozen."""
    _check_given(problem, x, None, needed=~moving)
    frozen = problem.with_bounds(np.where(moving, problem.lower, x), np.where(moving, problem.upper, x))
    outcome = solve(frozen, "auto", Settings(start=x))
    if outcome.interrupted:
        raise KeyboardInterrupt
    if not outcome.certificate.accepted:
        raise GameError(f"no best response of {player} was found. {outcome.message}")
    return outcome.certificate.x


class _Moves(Deviations):
    """Moves that meet the player's constraints even if the given point does not."""

    def __init__(self, problem: Problem, x: Floats, duals: Floats, start: Floats) -> None:
        scales = measure(
            problem, np.clip(start, problem.lower, problem.upper), duals, problem.constraints(start, duals)
        )
        super().__init__(problem, x, duals, scales, np.zeros(problem.rows, dtype=bool))
        self.rows_at_x = np.zeros_like(self.rows_at_x)
        self.begin_at(start)

    def begin_at(self, w: Floats) -> None:
        self.x, self.cost_at_x = w, self.cost(w)


def _by_formulas(problem: Problem, player: int, x: Floats, duals: Floats) -> Floats:
    name, chosen, own = problem.model.player_name(player), np.arange(problem.players) == player, problem.owner == player
    start = np.where(own, first_point(problem, x), x)
    x = np.where(np.isnan(x), start, x)
    moves = _Moves(problem, x, duals, start)
    if not (_newton(moves, chosen) and _is_convex(problem, x, duals, player)):
        moves.begin_at(Search(moves, chosen, 1e-12 * moves.scales.players).run())
    if not np.isfinite(moves.cost_at_x[player]):
        raise GameError(f"no strategy was found that is feasible for {name} against this point")
    if _is_indifferent(moves, player, start):
        return start
    # A fading slope stops the solvers somewhere along an open side, though the loss still falls.
    way = moves.x - start
    ran = (np.abs(way) > np.maximum(1.0, np.abs(start))) & np.isinf(np.where(way > 0, problem.upper, problem.lower))
    if ran.any() and moves.gain(moves.x + ran * way)[player] > 0:
        raise GameError(f"{name} has no best response to this point: it gains more the further it goes")
    return moves.x


def _is_indifferent(moves: _Moves, player: int, start: Floats) -> bool:
    """Whether the way from the start to the best move is level but for rounding, as in a mixed equilibrium."""
    best, level = moves.x, _LEVEL * moves.scales.players[player]
    small_moves = max(1.0, float(np.abs((best - start) / reach(start)).max()))
    moves.begin_at(start)
    whole, first = (moves.gain(start + (best - start) / parts)[player] for parts in (1.0, small_moves))
    moves.begin_at(best)
    return bool(whole <= level * small_moves and abs(first) <= level)


def _is_convex(problem: Problem, x: Floats, duals: Floats, player: int) -> bool:
    """A proof for all points covers only rivals who keep to their bounds."""
    is_inside = bool(((problem.lower <= x) & (x <= problem.upper))[problem.owner != player].all())
    return is_inside and bool(convex_players(problem)[player] or convex_players(problem, at=x, duals=duals)[player])


def _newton(moves: _Moves, chosen: Bools) -> bool:
    """Takes the moves to a feasible stationary point, or failing that to any feasible point that it meets."""
    problem, rng = moves.problem, np.random.default_rng(0)
    own, w = chosen[problem.owner], moves.x
    for attempt in range(_STARTS):
        system = moves.system(chosen, problem.lower, problem.upper)
        if start := system.start_at(w, np.zeros(len(moves.hints))):
            point, solved = finished(local_solution(system, start))
            found = point.z[: problem.size]
            if np.isfinite(moves.cost(found)[chosen]).all() and (solved or np.isinf(moves.cost_at_x[chosen]).any()):
                moves.begin_at(found)
                return solved
        w = np.where(own, restart_point(problem, rng, attempt, decades=4), moves.x)
    return False
