"""One player's best strategy against a given point, within every constraint that binds it."""

from __future__ import annotations

import numpy as np

from gamec._loading.compiled import CompiledGame
from gamec._loading.points import PointLike, read_point
from gamec.backends.best_response import single
from gamec.backends.core.settings import Settings
from gamec.backends.core.starts import first_point
from gamec.backends.solve import require_supported, solve
from gamec.compiler.graph import nodes as g
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats
from gamec.grammar.errors import GameError, did_you_mean


def best_response(game: CompiledGame, player: str, point: PointLike) -> dict[str, float]:
    problem = game.runnable()
    require_supported(problem)
    program, number = problem.program, _player_number(problem, player)
    x, duals = read_point(problem, point, whole=False)
    own = problem.owner == number
    with np.errstate(all="ignore"):
        stage_of = problem.model.stages.of_variable
        if program.is_leader[number] or (stage_of[own] < stage_of.max()).any():
            w = _by_solving(problem, player, x, moving=own | (stage_of > stage_of[own].min()))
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


def _by_formulas(problem: Problem, player: int, x: Floats, duals: Floats) -> Floats:
    name, start = (
        problem.model.player_name(player),
        np.where(problem.owner == player, problem.rounded(first_point(problem, x)), x),
    )
    found = single.best_response(problem, player, np.where(np.isnan(x), start, x), duals, start)
    if found is None:
        raise GameError(f"no strategy was found that is feasible for {name} against this point")
    w, left = found
    if left.exceed(Settings.tol)[player] or left.doubt:
        raise GameError(
            f"{name} has no best response to this point: {left.doubt or 'it gains more the further it goes'}"
        )
    return w
