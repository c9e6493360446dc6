"""Antipin's predictive gradient processes, from "Equilibrium programming: gradient-type methods" (1997)."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np

from gamec.backends.core.assessment import Assessment
from gamec.backends.core.run import Iterate, Run
from gamec.backends.core.settings import Option
from gamec.backends.methods.stepping.common import Watch, finite_slopes, start_in_domain
from gamec.backends.methods.stepping.conditioning import predicted_rate, with_slowness
from gamec.backends.methods.stepping.predictor_corrector import Block, Process, follow
from gamec.backends.methods.stepping.theory import covered, doubt_about_monotonicity, monotone_reason
from gamec.backends.subproblems.projection import Projection, is_cheap_to_project_on
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats
from gamec.grammar.errors import GameError

SUMMARY = "Antipin's predictor-corrector gradient steps, for smooth monotone games"
OPTIONS = {
    "process": Option(
        "auto",
        "give the constraints multipliers, or project on them; auto projects where that is cheap",
        choices=("auto", "primal-dual", "projected"),
    ),
    "step": Option(None, "a constant step in the model's own units, in place of backtracking", float, is_open=True),
}
MAX_ITER = 100_000


def assess(problem: Problem) -> Assessment:
    if problem.program.has_kinks:
        return Assessment(True, False, "the model has kinks, where its slopes jump")
    if reason := doubt_about_monotonicity(problem):
        return Assessment(True, False, reason)
    found = covered(problem, f"the game is smooth and {monotone_reason(problem)}")
    return with_slowness(found, problem, predicted_rate, MAX_ITER)


def iterate(run: Run) -> Iterator[Iterate]:
    choice, reads_duals = run.options["process"], run.problem.program.is_read.any()
    if choice == "projected" and reads_duals:
        message = "process=projected does not compute the multipliers that dual(...) reads; use process=primal-dual"
        raise GameError(message, file=run.problem.model.file)
    is_cheap = choice == "auto" and not reads_duals and is_cheap_to_project_on(run.problem)
    process = _Gradients(run, Projection(run.problem) if choice == "projected" or is_cheap else None)
    u = process.first(start_in_domain(run, process.projection.settled if process.projection else run.problem.project))
    yield process.as_iterate(u, is_step=False)
    yield from follow(process, u, Watch(run))


class _Gradients(Process):
    """(5.6) if there is a projection on the whole feasible set, and otherwise (5.5), which moves multipliers first."""

    def __init__(self, run: Run, projection: Projection | None) -> None:
        priced = ~run.problem.program.is_region & (projection is None)
        super().__init__(run, "dual" if priced.any() else "symmetric", priced)
        self.projection = projection
        self._known: deque[tuple[Floats, Block, Floats]] = deque(maxlen=6)

    def advance(self, u: Floats, assumed: Floats, block: Block) -> Floats:
        count, steps, moved = self.count, self.step * self.units.steps, assumed.copy()
        if block != "dual":
            x = u[:count] - steps[:count] * self._slopes(assumed, "primal")
            if not np.isfinite(x.sum()):
                return moved * np.nan
            project = self.projection
            moved[:count] = project(x, assumed[:count], steps[:count]) if project else self.problem.project(x)
        if block != "primal" and self.has_multipliers:
            duals = u[count:] - steps[count:] * self._slopes(assumed, "dual")
            moved[count:] = np.clip(duals, self.floors, self.ceilings)
        return moved

    def slopes(self, assumed: Floats, own: Floats, block: Block) -> Floats:
        if block == "dual":
            return np.concatenate([np.zeros(self.count), self._slopes(assumed, "dual")])
        return np.concatenate([self._slopes(assumed, "primal"), np.zeros(self.problem.rows)])

    def admits(self, u: Floats) -> bool:
        return super().admits(u) and bool(np.isfinite(self._slopes(u, "primal").sum()))

    def _slopes(self, u: Floats, block: Block) -> Floats:
        for point, known_block, slopes in reversed(self._known):
            if point is u and known_block == block:
                return slopes
        problem, x, duals = self.problem, u[: self.count], u[self.count :]
        if block == "dual":
            slopes = -problem.constraints(x, duals)
        else:
            self.run.evaluations["payoff"] += 1
            slopes = finite_slopes(
                problem, x, problem.stationarity(x, duals) if self.has_multipliers else problem.field(x)
            )
        self._known.append((u, block, slopes))
        return slopes
