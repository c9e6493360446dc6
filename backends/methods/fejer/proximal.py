"""The proximal index: y is near the zero of cF(y) + (y - z), which gives a deep cut however F is conditioned.

This is the hybrid projection-proximal step of Solodov and Svaiter. A feasible y with multipliers gives the cut
<v, p - y> <= ε, where v is c times the Lagrangian's gradient and ε the slackness that is left.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gamec.backends.core.run import Run
from gamec.backends.mcp.complementarity import Point
from gamec.backends.methods.fejer.near import Cut
from gamec.backends.methods.fejer.projection import Space
from gamec.backends.subproblems.resolvent import Resolvent
from gamec.compiler.graph.rounding import EPSILON
from gamec.compiler.problem.structure import row_weights
from gamec.dsl.array_types import Floats

_ROUGHEST = 0.1  # the error of y beside its distance from z; any share below 1 makes the cut separate z
_FEASIBLE = 256 * EPSILON  # of a row's terms: the cut is true only for a feasible y
_INNER_STEPS = 150
_GROWTH = 10.0  # of c after each index; with ever larger c the process converges faster than linearly
_RETREAT = 30.0  # of c after a failure: the subproblem is the easier the nearer it keeps y to z
_HASTE = 100.0  # the growth while y comes no nearer to z, as when the metric was measured far from the answer
_RANGE = 1e60  # of c beside its first value


class Index(NamedTuple):
    y: Floats
    duals: Floats
    cut: Cut | None  # None if y is the proximal point itself, which is then the projection on its own cut


class ProximalIndex:
    def __init__(self, run: Run, space: Space, weights: Floats, step: float, inside: Floats) -> None:
        self._run, self._problem, self._space = run, run.problem, space
        self._weights, owners = weights[run.problem.owner], run.problem.program.row_owner
        self._row_weights = row_weights(run.problem) * np.where(owners < 0, 1.0, weights[owners])
        self._resolvent = Resolvent(run.problem, run.engines)
        self.step, self._longest, self._growth = step, _RANGE * step, _GROWTH
        duals = run.settings.start_duals
        self._last = Index(inside, np.zeros(run.problem.rows) if duals is None else duals, None)

    @property
    def is_longest(self) -> bool:
        return self.step >= self._longest

    def at(self, z: Floats, accuracy: float, is_slow: bool) -> Index | None:
        """None if none was found; the next attempt then has a smaller c."""
        system = self._resolvent.system
        before, found = system.evaluations, self._search(z, min(accuracy, _ROUGHEST))
        self._run.evaluations["payoff"] += system.evaluations - before
        if found is None:
            self.step, self._growth = self.step / _RETREAT, 2.0
        else:
            self._last, self.step = found, min(self.step * self._growth, self._longest)
            self._growth = min(1.5 * self._growth, _HASTE if is_slow else _GROWTH)
        return found

    def _search(self, z: Floats, accuracy: float) -> Index | None:
        system, strength = self._resolvent.system, 1 / (self.step * self._weights * self._space.units**2)
        if (steps := self._resolvent.steps(z, strength, self._last.y, self._last.duals)) is None:
            return None
        for _ in range(_INNER_STEPS):
            self._run.check_time()
            try:
                point = next(steps)
            except StopIteration as end:
                point, is_solved = end.value
                y, duals = system.split(point)
                return Index(y, duals, None) if is_solved else self._early(point, z, strength, _ROUGHEST)
            if found := self._early(point, z, strength, accuracy):
                return found
        return None

    def _early(self, point: Point, z: Floats, strength: Floats, accuracy: float) -> Index | None:
        """The index, if this point is already good enough. A kink's subgradient is true only at the very end."""
        problem, units, size = self._problem, self._space.units, self._problem.size
        if len(point.z) > size + problem.rows:
            return None
        (y, duals), rows = self._resolvent.system.split(point), -point.field[size:]
        error, move = point.field[:size] / strength / units, (z - y) / units
        # Near a bound, its multiplier takes up the error at the price of some slackness.
        room = np.where(error > 0, y - problem.lower, problem.upper - y) / units
        is_held = 2 * room < np.abs(error)
        slackness = float(np.abs(error[is_held]) @ room[is_held])
        slackness += self.step * float(np.abs(self._row_weights * duals) @ np.abs(rows))
        error[is_held] = 0.0
        if not error @ error + 2 * slackness < accuracy**2 * (move @ move):
            return None
        if (excess := problem.violations(rows)).any():
            terms = abs(problem.constraint_matrix(y, duals)) @ (np.abs(y) + np.abs(z))
            if not (excess <= _FEASIBLE * terms).all():
                return None
        return Index(y, duals, Cut((move + error) / units, y, offset=slackness))
