"""Section 8 of Eremin and Patsko: a zero-sum game as the system F(x, v) >= t for all v, F(w, y) <= t for all w.

F is the second player's loss. The worst indices v and w are the best responses.
"""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from gamec.backends.core.run import Iterate, Run, Stop
from gamec.backends.core.starts import reach
from gamec.backends.methods.fejer.cuts import PRINTED_PATIENCE, Constraints, Cuts, outside_space, watch_of
from gamec.backends.methods.fejer.projection import Empty, Space
from gamec.backends.subproblems.proximal import SubproblemError, Subproblems
from gamec.dsl.array_types import Floats

_PATIENCE = 60
_SQUARED = 1e-3  # of the tolerance: the residual is a gap, about the square of the error
_WELL_SCALED = 100.0  # slopes within this factor of 1 keep the paper's metric


class _Undefined(Exception):
    """The payoff or its slope has no value at a point that the cuts need."""


class Saddle:
    def __init__(self, run: Run) -> None:
        self._run, self._problem = run, run.problem
        self._memory, self._factor = run.options["memory"], run.options["lambda"]
        self._is_first = run.problem.owner == 0
        self._space = Space(run.problem, run.engines, extra=1)
        self._cuts, self._tangents = Cuts(self._space, self._memory), Cuts(self._space, 6)
        self._constraints = Constraints(run.problem, outside_space(run.problem, self._space))
        self._constraints.hand_equations_to(self._space)
        self._responses = Subproblems(run.problem, run.engines)
        self._inside = run.start
        self.point = np.append(run.start, self._payoff(run.start))  # (x, y, t)

    def _payoff(self, x: Floats) -> float:
        self._run.evaluations["payoff"] += 1
        return float(self._problem.losses(x)[1])

    def iterate(self) -> Generator[Iterate, None, Floats]:
        """Returns the point at which it can do no more."""
        run = self._run
        watch = watch_of(run, share=_SQUARED)
        patience = _PATIENCE + 2 * min(self._problem.size, 200) if self._memory else PRINTED_PATIENCE
        # Where the payoff is smooth and these cuts are slow, those of a monotone game cost less and are more exact.
        most = (
            _PATIENCE + min(self._problem.size, _PATIENCE)
            if self._memory and not self._problem.program.has_kinks
            else np.inf
        )
        try:
            normals, values, _ = self._worst(self.point)
            self._choose_unit(normals)
            while watch.idle <= patience and watch.count < most:
                before, self.point = self.point, (self._on_memory if self._memory else self._printed)(normals, values)
                x = self.point[:-1]
                normals, values, gap = self._worst(self.point)
                scale = np.abs(normals[:, :-1] * reach(x)).sum() + 1e-3 * abs(self.point[-1]) + 1e-300
                is_still = bool((self.point == before).all())
                # A gap as small as the tolerance leaves a smooth game's solution vague, so go on while steps are long.
                residual = max(abs(gap), values.max()) / scale
                yield Iterate(
                    x,
                    gap=max(gap, 0.0) if np.isfinite(gap) else None,
                    check=watch.is_due(residual) or is_still,
                )
                if is_still:
                    break
        except (SubproblemError, Empty, _Undefined):
            return self.point[:-1]  # as on a set without bounds, where a best response need not exist
        if not self._memory:
            raise Stop("the cuts stopped making progress")
        return self.point[:-1]

    def _choose_unit(self, normals: Floats) -> None:
        """t is a payoff among strategies: where its slopes are far from 1, it gets a unit of its own."""
        slope = np.linalg.norm(normals[:, :-1], axis=1).max()
        if self._memory and slope > 0 and not 1 / _WELL_SCALED <= slope <= _WELL_SCALED:
            self._space.measure_in(np.append(np.ones(self._problem.size), slope))

    def _worst(self, point: Floats) -> tuple[Floats, Floats, float]:
        """The cuts values + normals @ (z - point) <= 0, and the gap. At the domain's edge they come from within."""
        x, t = point[:-1], point[-1]
        for share in (0.0, 0.01, 0.1, 0.5):
            near = x + share * (self._inside - x)
            if np.isfinite(self._payoff(near)) and (found := self._responses_to(near)):
                slopes, payoffs = found
                self._inside = near if share else x + 0.5 * (self._inside - x)
                normals = np.column_stack([slopes, [1.0, -1.0]])
                values = np.array([t - payoffs[0], payoffs[1] - t]) + slopes @ (x - near)
                return normals, values, float(payoffs[1] - payoffs[0]) if not share else np.inf
        raise _Undefined

    def _responses_to(self, x: Floats) -> tuple[Floats, Floats] | None:
        """F at (x, v) and at (w, y), with the subgradients of -F by x at the first and of F by y at the second."""
        problem, is_first = self._problem, self._is_first
        self._run.evaluations["gap"] += 1
        best = self._responses.best_response(x)
        pair = np.array([np.where(is_first, x, best), np.where(is_first, best, x)])
        slopes = np.where([is_first, ~is_first], problem.field(pair) / problem.weights[problem.owner], 0.0)
        payoffs = np.array([self._payoff(each) for each in pair])
        return (slopes, payoffs) if np.isfinite(slopes).all() and np.isfinite(payoffs).all() else None

    def _on_memory(self, normals: Floats, values: Floats) -> Floats:
        self._cuts.add(normals, self.point, values)
        nearest = self._constraints.feasible(self.point, self._tangents, self._cuts)
        if nearest is None:
            raise _Undefined
        self._cuts.age()
        self._tangents.age()
        return nearest if self._factor == 1 else self._feasible(self.point + self._factor * (nearest - self.point))

    def _printed(self, normals: Floats, values: Floats) -> Floats:
        """(8.8) and (8.9) move (x, t) and (y, t); (8.10) projects x and y, and takes the mean of the two t."""
        moves = -self._factor * (np.maximum(values, 0.0) / (normals**2).sum(axis=1))[:, None] * normals
        return self._feasible(self.point + np.append(moves[:, :-1].sum(axis=0), moves[:, -1].mean()))

    def _feasible(self, point: Floats) -> Floats:
        if self._problem.program.is_region.all():
            return self._space.project(point)
        nearest = self._constraints.nearest(point, self._tangents)
        self._tangents.age()
        if nearest is None:
            raise _Undefined
        return nearest
