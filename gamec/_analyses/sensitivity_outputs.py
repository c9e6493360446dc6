"""How the payoffs and the lets move with a param, once it is known how the equilibrium does."""

from __future__ import annotations

import numpy as np

from gamec._analyses.sensitivity_kkt import Nearby
from gamec._analyses.slopes import FIRST_STEP, one_sided_slope
from gamec._records.result import reported
from gamec.compiler.graph.rounding import output_error, rounding_errors, usable
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_TRUSTED = 1e-5  # the relative error allowed in a slope
_MARGIN = 1e3  # times the rounding error of the first difference quotient, below which a slope is reported as 0


class Outputs:
    """The payoffs, and then the lets that hold numbers, as one vector."""

    def __init__(self, problem: Problem) -> None:
        self._problem, items = problem, reported(problem.model)
        self._families = items["payoffs"]
        self._lets = [k for k, table in enumerate(items["values"]) if not table.is_text]
        self.labels = {
            "payoffs": [name for family in self._families for name in family.layout.names(family.name)],
            "values": [name for k in self._lets for name in items["values"][k].names()],
        }

    def _joined(self, payoffs: Floats, lets: list[Floats]) -> Floats:
        return np.concatenate([np.empty(0), *(payoffs[f.span] for f in self._families), *(lets[k] for k in self._lets)])

    def at(self, problem: Problem, x: Floats, duals: Floats) -> Floats:
        return self._joined(problem.payoffs(x, duals), problem.values(x, duals))

    def rounding(self, x: Floats, duals: Floats) -> Floats:
        program, binding, inputs = self._problem.program, self._problem.binding, self._problem.inputs(x, duals)
        losses = output_error(program.loss_function, program.loss_function.plan.run(binding, inputs), binding)
        errors = rounding_errors(program.value_plan, program.value_plan.run(binding, inputs), binding)
        lets = [usable(value.take(errors[value.node])) for value in program.values]
        return self._joined(losses, lets) + usable(np.spacing(np.abs(self.at(self._problem, x, duals))))

    def slopes(
        self, nearby: Nearby, point: tuple[Floats, Floats], move: tuple[Floats, Floats], step: float, noise: Floats
    ) -> Floats:
        """Total derivatives, along the tangent of the equilibrium's path. What reads a NaN of `move` gets none."""

        def along(change: float) -> Floats:
            return self.at(nearby(change), *(here + change * rate for here, rate in zip(point, move, strict=True)))

        here = self.at(self._problem, *point)
        # An entry that is NaN at every step would keep the extrapolation going to its last level.
        is_known = np.isfinite(self.at(self._problem, *(a + 0 * b for a, b in zip(point, move, strict=True))))
        slopes = np.full(len(here), np.nan)
        slopes[is_known] = one_sided_slope(
            lambda change: along(change)[is_known], here[is_known], step, noise=noise[is_known], trusted=_TRUSTED
        )
        return np.where(np.abs(slopes) * max(abs(step), FIRST_STEP) <= _MARGIN * noise, 0.0, slopes)
