"""Tells a maximum from a payoff that creeps towards a ceiling until doubles can no longer see it rise.

It reads values alone, so that formulas and black boxes get the same verdict.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gamec.backends.core.scales import UNDERFLOW
from gamec.compiler.graph.rounding import EPSILON
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats

Rises = Callable[[Floats], tuple[Floats, Floats]]  # of each player's loss by its own move, and the size of what changed
_BEHIND = (0.5, 1.0, 1e2, 1e6, 1e12)  # multiples of the variable's size
_AHEAD = (2.0, 1e2, 1e5, 1e12)
_MOST_TRIED = 16  # variables of one player
_BISECTIONS = 40
_PAST_THE_EDGE = 1e-5  # of the edge's position: a kink shows within this, and an exponential tail does not
_VISIBLE = 1e3  # rounding errors


def saturation_fault(problem: Problem, x: Floats, is_flat: Bools, rises: Rises) -> str | None:
    """As with -exp(-x) at x = 800. `is_flat` marks the variables whose slopes are lost in underflow or rounding."""
    for side, back, sign in ((problem.upper, problem.lower, 1.0), (problem.lower, problem.upper, -1.0)):
        suspects = np.flatnonzero(is_flat & np.isinf(side) & (x != back))
        if not len(suspects):
            continue
        line = _Line(problem, x, rises, np.where(np.isin(np.arange(problem.size), suspects), sign, 0.0))
        suspects = suspects[np.isfinite(line.fall_behind())[problem.owner[suspects]]]
        suspects = suspects[np.lexsort((-np.abs(x[suspects]), problem.owner[suspects]))]
        ranks = np.arange(len(suspects)) - np.searchsorted(problem.owner[suspects], problem.owner[suspects])
        for rank in range(min(ranks.max(initial=-1) + 1, _MOST_TRIED)):
            is_tried = np.isin(np.arange(problem.size), suspects[ranks == rank])
            if (
                is_ceiling := is_tried
                & _Line(problem, x, rises, np.where(is_tried, sign, 0.0)).levels_off()[problem.owner]
            ).any():
                j = int(np.argmax(is_ceiling))
                player, name = problem.model.player_name(int(problem.owner[j])), problem.model.variable_name(j)
                way = f"{name} {'grows' if sign > 0 else 'falls'}"
                return (
                    f"the payoff of {player} only levels off as {way}, to within rounding at {x[j]:.6g}; bound {name}"
                )
    return None


class _Line:
    """Each player's loss along its own part of one direction, at a distance of its own."""

    def __init__(self, problem: Problem, x: Floats, rises: Rises, direction: Floats) -> None:
        self._problem, self._x, self._rises = problem, x, rises
        self._step = direction * np.where(x == 0, 1.0, np.abs(x))

    def _rise(self, distances: Floats | float) -> Floats:
        """In rounding errors."""
        problem = self._problem
        w = self._x + np.broadcast_to(distances, problem.players)[problem.owner] * self._step
        rises, sizes = self._rises(problem.rounded(np.clip(w, problem.lower, problem.upper)))
        return rises / (4 * EPSILON * sizes + UNDERFLOW)

    def fall_behind(self) -> Floats:
        """A distance at which the payoff is visibly lower; infinite for a player who is indifferent."""
        found = np.full(self._problem.players, -np.inf)
        is_open = self._problem.owners_of(self._step != 0)
        for distance in _BEHIND:
            if is_open.any():
                is_lower = is_open & (self._rise(np.where(is_open, -distance, 0.0)) > _VISIBLE)
                found[is_lower], is_open = -distance, is_open & ~is_lower
        return found

    def levels_off(self) -> Bools:
        behind, program = self.fall_behind(), self._problem.program
        is_ceiling: Bools = np.isfinite(behind)
        for distance in _AHEAD:
            if is_ceiling.any():  # a plateau is no ceiling if the payoff falls again beyond it
                is_ceiling &= ~(self._rise(np.where(is_ceiling, distance, 0.0)) > 1)
        if is_ceiling.any() and (
            program.has_kinks or program.has_jumps or program.has_externs
        ):  # or a payoff cannot be flat in part
            is_ceiling &= ~self._ends_in_a_kink(np.where(is_ceiling, behind, 0.0))
        return is_ceiling

    def _ends_in_a_kink(self, low: Floats) -> Bools:
        high = np.zeros(len(low))
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_level = self._rise(middle) <= 1
            low, high = np.where(is_level, low, middle), np.where(is_level, middle, high)
        origin = self._problem.by_player(np.sign(self._x * self._step))
        margin = np.maximum(_PAST_THE_EDGE * np.abs(low + origin), 100 * (high - low))
        return self._rise(low - margin) > _VISIBLE
