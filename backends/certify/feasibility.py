"""Whether a point is feasible, and its payoffs are defined there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gamec.backends.core.scales import Rows, Scales, measure
from gamec.backends.core.verdict import Certificate
from gamec.compiler.graph.rounding import output_error
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_ULPS = 4  # rounding errors by which a row may miss
_TRUSTED_NOISE = 1e-6  # of a row's scale: a larger rounding error excuses nothing


@dataclass
class Feasibility:
    rows: Floats
    noise: Floats
    allowed: Floats
    scales: Scales
    violation: float
    fault: str | None

    def certificate(self, problem: Problem, x: Floats, duals: Floats) -> Certificate:
        """With no gains yet. It has a fault if the point is infeasible, or the payoff of a follower is undefined."""
        fault = self.fault
        if fault is None and (undefined := ~np.isfinite(problem.losses(x, duals)) & ~problem.program.is_leader).any():
            fault = f"the payoff of {problem.model.player_name(int(np.argmax(undefined)))} is undefined here"
        return Certificate.unmeasured(x, duals, self.scales, self.violation, fault)


def feasibility(problem: Problem, x: Floats, duals: Floats, tol: float, rows_at: Rows | None = None) -> Feasibility:
    """Bounds must hold exactly, and each row to `tol` times its scale or to the rounding error of computing it."""
    function, binding = problem.program.constraint_function, problem.binding
    values = function.plan.run(binding, problem.inputs(x, duals))
    rows = function.output.take(values[function.output.node])
    scales = measure(problem, np.clip(x, problem.lower, problem.upper), duals, rows, rows_at)
    noise = output_error(function, values, binding) if problem.rows else rows
    if (noise > _TRUSTED_NOISE * scales.rows).any():  # as next to a pole, where one ulp of x changes everything
        computing = output_error(function, values, binding, exact_inputs=True)
        noise = np.minimum(noise, np.maximum(computing, _TRUSTED_NOISE * scales.rows))
    allowed, violations = np.maximum(tol * scales.rows, _ULPS * noise), problem.violations(rows)
    outside = np.maximum(problem.lower - x, x - problem.upper)
    fault = None
    if not outside.max() <= 0:
        j = int(np.argmax(outside))
        bounds = f"[{problem.lower[j]:g}, {problem.upper[j]:g}]"
        fault = f"{problem.model.variable_name(j)} = {float(x[j])!r} is outside {bounds}"
    elif (violations > allowed).any():
        row = int(np.argmax(np.where(violations > allowed, violations / np.maximum(scales.rows, 1e-150), -1.0)))
        amount = f"violated by {violations[row]:.6g}" if np.isfinite(violations[row]) else "undefined here"
        fault = f"the constraint {problem.row_name(row)} is {amount}"
    return Feasibility(rows, noise, allowed, scales, float(max(violations.max(initial=0.0), outside.max())), fault)
