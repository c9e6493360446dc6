"""Rosen's projected pseudo-gradient method, as in Minarchenko, "Local search in quadratic two-person game" (2016)."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count

import numpy as np

from gamec.backends.core.assessment import Assessment
from gamec.backends.core.run import Iterate, Run, Stop
from gamec.backends.core.settings import Option
from gamec.backends.methods.stepping.common import (
    HALVINGS,
    LONGEST_STEP,
    ROUNDING,
    Watch,
    finite_slopes,
    is_defined,
    relative_move,
    start_in_domain,
)
from gamec.backends.methods.stepping.conditioning import plain_rate, with_slowness
from gamec.backends.methods.stepping.theory import covered, doubt, doubt_about_sets
from gamec.backends.methods.stepping.units import FIRST_REVIEW, PRINTED_STEPS, Units, measure_units
from gamec.backends.subproblems.projection import Projection, is_cheap_to_project_on
from gamec.compiler.classify.classification import classify
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

SUMMARY = "Rosen's projected gradient steps, for smooth strictly monotone games"
OPTIONS = {
    "step": Option(None, "a constant step in the model's own units, in place of backtracking", float, is_open=True)
}
MAX_ITER = 40_000
_BEND = 0.5  # (4.2) with δ = 1/2
_SQUARE = 1e-3  # unless F is strictly monotone, a cosine below this is a right angle, at which no step contracts


def assess(problem: Problem) -> Assessment:
    if problem.program.has_kinks:
        return Assessment(True, False, "the model has kinks, where its slopes jump")
    if reason := doubt_about_sets(problem):
        return Assessment(True, False, reason)
    if not (finding := classify(problem).strictly_monotone):
        return Assessment(True, False, doubt(finding, "F", "strictly monotone"))
    return with_slowness(covered(problem, "the game is smooth and strictly monotone"), problem, plain_rate, MAX_ITER)


def iterate(run: Run) -> Iterator[Iterate]:
    problem, descent = run.problem, _Descent(run)
    watch = Watch(run, patience=1000 if is_cheap_to_project_on(problem) else 150)
    x = start_in_domain(run, descent.project.settled)
    slopes, review = descent.slopes(x), 0
    yield Iterate(x, is_step=False)
    for total in count():
        if total == review and not descent.is_fixed:
            descent.units = measure_units(problem, x, rough=total < PRINTED_STEPS)
            review = max(FIRST_REVIEW, 2 * total)
        before, (x, slopes, step) = x, descent.backtrack(x, slopes)
        move = relative_move(problem, before, x)
        yield from watch.offer(Iterate(x), move if move <= ROUNDING or descent.is_fixed else move / min(step, 1.0))


class _Descent:
    def __init__(self, run: Run) -> None:
        self._run, self._problem = run, run.problem
        self.project, self.units = Projection(run.problem), Units.plain(run.problem.size)
        self.is_fixed = run.options["step"] is not None
        self._square = 0.0 if classify(run.problem).strictly_monotone else _SQUARE
        self._step: float = run.options["step"] or 0.5

    def slopes(self, x: Floats) -> Floats:
        self._run.evaluations["payoff"] += 1
        return finite_slopes(self._problem, x, self._problem.field(x))

    def backtrack(self, x: Floats, slopes: Floats) -> tuple[Floats, Floats, float]:
        """The next point, its slopes, and the step that led there."""
        steps = self.units.steps[: len(x)]
        for _ in range(HALVINGS):
            step = self._step
            moved = self.project(x - step * steps * slopes, x, steps)
            new = self.slopes(moved)
            if np.isfinite(new.sum()) and is_defined(self._problem, moved):
                if self.is_fixed or relative_move(self._problem, x, moved) <= ROUNDING:
                    return moved, new, step
                if step <= (longest := self._longest(moved - x, new - slopes)):
                    self._step = min(1.5 * step, 0.95 * longest, LONGEST_STEP)
                    return moved, new, step
            elif self.is_fixed:
                raise Stop("the given step leads out of the payoffs' domain")
            self._step /= 2
        raise Stop("no step stays where the payoffs and their slopes are defined")

    def _longest(self, move: Floats, change: Floats) -> float:
        """The step that (4.2) allows; or less, where F turns so much that such a step would spiral outwards."""
        steps, lengths = (part[: len(move)] for part in self.units)
        move, change = move / lengths, np.where(move != 0, change * steps / lengths, 0.0)
        length, bend = float(np.linalg.norm(move)), float(np.linalg.norm(change))
        if bend == 0:
            return np.inf
        cosine = float(move @ change) / (length * bend)
        return length / bend * (min(_BEND, cosine) if cosine > self._square else _BEND)
