"""The proximal steps of the extraproximal method, on Tikhonov's function L + α (|x|² - |λ|²) / 2."""

from __future__ import annotations

from typing import Literal

import numpy as np

from gamec.backends.core.run import Run
from gamec.backends.mcp.complementarity import finished
from gamec.backends.methods.stepping.common import finite_slopes
from gamec.backends.methods.stepping.predictor_corrector import Block, Process
from gamec.backends.subproblems.proximal import Subproblems
from gamec.backends.subproblems.resolvent import Resolvent
from gamec.compiler.classify.classification import classify
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.structure import has_moving_sets, is_separable, row_weights
from gamec.dsl.array_types import Floats

Form = Literal["separable", "zero-sum", "potential", "general"]


def form_of(problem: Problem) -> Form:
    """Which function the steps are taken on: the Lagrangian (5), a payoff, a potential, or else Φ(x̄, ·)."""
    program, found = problem.program, classify(problem)
    if is_separable(problem):
        return "separable"
    if program.is_read.any() or has_moving_sets(problem):
        return "general"
    is_duel = problem.players == 2 and problem.weights[0] == problem.weights[1] and not program.is_priced.any()
    if is_duel and (found.zero_sum or found.constant_sum):
        return "zero-sum"
    return "potential" if found.potential and found.monotone else "general"


class Proximal(Process):
    """`pull` is α for each unknown."""

    def __init__(self, run: Run) -> None:
        problem, program = run.problem, run.problem.program
        super().__init__(run, run.options["variant"], ~program.is_region)
        self.form = form_of(problem)
        if self.form == "potential" and run.engines.insists_on_cvxpy and program.has_kinks:
            self.form = "general"  # CVXPY is given a potential by its second derivatives, and a kink has none
        self._resolvent = Resolvent(problem, run.engines)
        self.is_coupled = self.form == "general" or has_moving_sets(problem)
        self.pull = np.zeros(len(self.is_primal))
        self._subproblems, self._row_weights = Subproblems(problem, run.engines), row_weights(problem)
        self._is_minimiser = np.ones(problem.players, dtype=bool)
        if self.form == "zero-sum":
            # The maximiser joins the multipliers; those of its own constraints oppose it, so they join x.
            self._is_minimiser[1 if problem.signs[0] >= problem.signs[1] else 0] = False
            self.is_primal = np.concatenate([self._is_minimiser[problem.owner], ~self._is_minimiser[program.row_owner]])
        self._last: tuple[bytes, Floats] | None = None

    def advance(self, u: Floats, assumed: Floats, block: Block) -> Floats:
        count, moved = self.count, assumed.copy()
        if not np.isfinite(assumed.sum()):
            return moved
        steps = self.step * self.units.steps
        shrink = 1 / (1 + steps * self.pull)  # Tikhonov's square and the proximal one add up to one square
        centre, steps = u * shrink, steps * shrink
        chosen = np.ones(len(u), dtype=bool) if block == "both" else self.is_primal == (block == "primal")
        if chosen[:count].any():
            moved[:count] = self._strategies(centre[:count], steps[:count], assumed, block)
        if self.has_multipliers and chosen[count:].any():
            duals = centre[count:] + steps[count:] * self.problem.constraints(assumed[:count], assumed[count:])
            moved[count:] = np.where(chosen[count:], np.clip(duals, self.floors, self.ceilings), assumed[count:])
        return moved

    def _strategies(self, centre: Floats, steps: Floats, assumed: Floats, block: Block) -> Floats:
        x, duals = assumed[: self.count], assumed[self.count :]
        key = b"".join(part.tobytes() for part in (centre, steps, duals))
        if self._last and self._last[0] == key and not (self.is_coupled or self.form == "zero-sum"):
            return self._last[1]  # the predictor changed nothing that this step depends on
        self.run.check_time()
        self.run.evaluations["payoff"] += 1
        if self.form == "potential":
            found = self._on_potential(centre, steps, x, duals)
        else:
            step, players = float(np.median(steps)), self._is_minimiser == (block == "primal")
            found = self._subproblems.proximal(
                x,
                centre,
                step,
                duals,
                multipliers=duals * self._row_weights if self.has_multipliers else None,
                players=None if block == "both" else players,
                metric=step / steps,
            )
        self._last = key, found
        return found

    def _on_potential(self, centre: Floats, steps: Floats, x: Floats, duals: Floats) -> Floats:
        """The potential's gradient is F, so the step is found from its optimality conditions. NaN if that fails."""
        priced = np.flatnonzero(self.ceilings > 0)
        self._resolvent.hold(priced, duals[priced])
        steps_taken = self._resolvent.steps(centre, 1 / steps, x, duals)
        point, is_solved = finished(steps_taken) if steps_taken else (None, False)
        return self.problem.project(point.z[: self.count]) if point and is_solved else np.full(self.count, np.nan)

    def slopes(self, assumed: Floats, own: Floats, block: Block) -> Floats:
        problem, (x, duals), w = self.problem, np.split(assumed, [self.count]), own[: self.count]
        slopes = np.zeros(self.count) if self.form == "potential" else problem.deviation_field(x, w, duals)
        if not self.has_multipliers:
            return np.concatenate([finite_slopes(problem, w, slopes), np.zeros(problem.rows)])
        slopes = slopes + problem.stationarity(w, duals) - problem.field(w, duals)
        return np.concatenate([np.nan_to_num(slopes, posinf=0.0, neginf=0.0), -problem.constraints(x, duals)])
