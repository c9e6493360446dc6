"""Two ways to write a black-box game as equations in z = (x, multipliers), each for Newton's method.

In both, the field's x part points against the way that the players want to move, and its other part is the slack of
each row that has a multiplier.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from gamec.backends.core.starts import reach
from gamec.backends.derivative_free.descent import Memory
from gamec.backends.derivative_free.goal import Goal
from gamec.backends.derivative_free.oracle import Oracle, View
from gamec.backends.derivative_free.response import Response
from gamec.backends.derivative_free.sets import SimpleSet
from gamec.backends.derivative_free.slopes import STEP, dual_frame, slopes
from gamec.dsl.array_types import Bools, Floats


@dataclass
class Sample:
    x: Floats
    duals: Floats  # for every row
    field: Floats
    diagonal: Floats  # a guess of the x part's derivative, entry by entry
    gains: Floats  # estimates
    costs: Floats

    @property
    def is_defined(self) -> bool:
        return bool(np.isfinite(self.field).all())


class Field(ABC):
    is_gradient = False
    difference_step = 1e-3  # in units, for its Jacobian

    def __init__(self, oracle: Oracle, priced: Bools) -> None:
        self.oracle, self.priced, self.rows = oracle, priced, np.flatnonzero(priced)

    def __call__(self, x: Floats, duals: Floats) -> Sample:
        problem = self.oracle.problem
        blank = np.full(problem.size + len(self.rows), np.nan)
        sample = Sample(x, duals, blank, np.zeros(problem.size), np.zeros(problem.players), np.zeros(problem.players))
        slack = -self.oracle.constraints(x, duals)[self.rows] if len(self.rows) else np.empty(0)
        for player in range(problem.players if np.isfinite(slack).all() else 0):
            view = self.oracle.view(player, x, duals, self.priced)
            sample.costs[player] = view.cost(view.own)
            if np.isinf(sample.costs[player]):
                return sample
            self._fill(view, sample)
        sample.field[problem.size :] = slack
        return sample

    @abstractmethod
    def _fill(self, view: View, sample: Sample) -> None:
        """The player's entries of the sample."""

    @abstractmethod
    def typical_slope(self, sample: Sample) -> float:
        """How much a long move changes a payoff."""


def _even(values: Floats, space: SimpleSet) -> Floats:
    """Positive, and the same all over each simplex or ball, as the divisors of a projected step must be."""
    for region in space.regions:
        values[region.positions] = values[region.positions].mean()
    return np.maximum(values, 1e-300)


class Gradients(Field):
    """Each player's own gradient of its Lagrangian: two calls for each of its variables, and one more."""

    is_gradient = True

    def __init__(self, oracle: Oracle, step: float = STEP) -> None:
        program = oracle.problem.program
        super().__init__(oracle, ~program.is_region | program.is_read)
        self._step, self.difference_step = step, max(1e-3, 3 * step)

    def _fill(self, view: View, sample: Sample) -> None:
        space, w = view.space, view.own
        found = slopes(view.cost, space, w, self._step)
        bends = _even(dual_frame(space, found.frame) ** 2 @ np.abs(found.bends), space)
        sample.field[view.positions], sample.diagonal[view.positions] = found.gradient, bends
        # The gain by a quadratic model; without curvature, that of a move to the far side of the set.
        lengths = np.where(np.isfinite(space.upper - space.lower), 1e9 * space.units(w), reach(w))
        move = space.project(w - found.gradient / np.maximum(bends, _even(np.abs(found.gradient) / lengths, space))) - w
        sample.gains[view.player] = max(-float((found.gradient + bends * move / 2) @ move), 0.0)

    def typical_slope(self, sample: Sample) -> float:
        units = self.oracle.whole.units(sample.x)
        return float(((np.abs(sample.field[: len(units)]) + sample.diagonal * units) * units).max())


class Replies(Field):
    """x - y(x). It is dearer, but stays continuous where a payoff has kinks.

    With `pull`, each move is charged for its length, so that a linear payoff too has one best response.
    """

    def __init__(self, oracle: Oracle, goal: Goal, pull: float) -> None:
        super().__init__(oracle, oracle.problem.program.is_priced)
        self._goal, self._pull, self._memories = goal, pull, [Memory() for _ in oracle.spaces]
        self._charges: Floats | None = None
        self._last: Floats | None = None

    def _fill(self, view: View, sample: Sample) -> None:
        goal, at = self._goal, view.positions
        goal.run.evaluations["gap"] += view.player == 0
        if self._charges is None or self._last is None:
            self._charges = self._pull * goal.scales[self.oracle.problem.owner] / self.oracle.whole.units(sample.x) ** 2
            self._last = sample.x.copy()
        charges = self._charges[at]

        def cost(w: Floats) -> float:
            return view.cost(w) + float(charges @ (w - view.own) ** 2)

        memory = self._memories[view.player]
        share = 1e-5 if memory.has_kinks else 1e-9  # at a kink the move's error is as small as the gain's
        response = Response(cost, view.feasible, view.own, goal.precision(view.player) / 10, share=share)
        if np.isfinite(response.locally(memory, self._last[at]).value) and not response.has_run_off:
            self._last[at], sample.field[at] = response.w, view.own - response.w
        sample.diagonal[at], sample.gains[view.player] = 1.0, abs(response.at_own - view.cost(response.w))

    def typical_slope(self, sample: Sample) -> float:
        return float(10 * self._goal.scales.max())
