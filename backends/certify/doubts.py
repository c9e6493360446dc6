"""Points that pass only because a scale is generous: one steep variable sets it, or the variables are far below 1."""

from __future__ import annotations

import numpy as np

from gamec.backends.core.verdict import Certificate, describe_gain
from gamec.compiler.graph.rounding import EPSILON, output_error
from gamec.compiler.problem.problem import Problem

_NOTICEABLE = 1e-3


def doubt(problem: Problem, accepted: Certificate) -> str | None:
    """A warning, where a gain or a violation is within tolerance and yet not small beside the numbers themselves."""
    program, x, w = problem.program, accepted.x, accepted.deviation
    if not program.is_plain:
        return None
    advice = "is within the tolerance; give the variables bounds or units of their own size, or lower --tol"
    is_far = np.abs(w - x) > 10 * _NOTICEABLE * np.maximum(np.abs(w), np.abs(x)) + 1e-20
    if is_far.any():
        losses = problem.losses(x, accepted.duals)
        gains = np.minimum(accepted.gains, losses - problem.deviation_losses(x, w, accepted.duals))
        stands_out = problem.owners_of(is_far) & (gains > _NOTICEABLE * np.abs(losses)) & (gains > 1e-25)
        if stands_out.any():
            player = int(np.argmax(stands_out))
            return f"{describe_gain(problem, player, gains[player], x, w)}, which {advice}"
    if accepted.violation > 1e-13:
        function = program.constraint_function
        values = function.plan.run(problem.binding, problem.inputs(x, accepted.duals))
        rows = function.output.take(values[function.output.node])
        noise = output_error(function, values, problem.binding)
        stands_out = problem.violations(rows) > np.maximum(_NOTICEABLE * noise / EPSILON, 1e-13)
        if stands_out.any():
            row = int(np.argmax(stands_out))
            return f"the constraint {problem.row_name(row)} is violated by {abs(rows[row]):.3g}, which {advice}"
    return None
