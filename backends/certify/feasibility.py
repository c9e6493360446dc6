"""Whether a point is feasible, and its payoffs are defined there."""

from __future__ import annotations

import numpy as np

from gamec.backends.core.scales import Rows, measure
from gamec.backends.core.verdict import Certificate
from gamec.compiler.graph.rounding import output_error
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_ULPS = 4  # rounding errors by which a row may miss
_TRUSTED_NOISE = 1e-6  # of a row's scale: a larger rounding error excuses nothing


class Feasibility:
    """Bounds must hold exactly, and each row to `tol` times its scale or to the rounding error of computing it."""

    def __init__(self, problem: Problem, x: Floats, duals: Floats, tol: float, rows_at: Rows | None = None) -> None:
        self.problem, self.x, self.duals, self.tol = problem, x, duals, tol
        function, binding = problem.program.constraint_function, problem.binding
        values = function.plan.run(binding, problem.inputs(x, duals))
        self.rows = function.output.take(values[function.output.node])
        self.scales = measure(problem, np.clip(x, problem.lower, problem.upper), duals, self.rows, rows_at)
        self.noise = output_error(function, values, binding) if problem.rows else self.rows
        if (self.noise > _TRUSTED_NOISE * self.scales.rows).any():  # as at a pole, where one ulp of x changes all
            computing = output_error(function, values, binding, exact_inputs=True)
            self.noise = np.minimum(self.noise, np.maximum(computing, _TRUSTED_NOISE * self.scales.rows))
        self._violations, self._outside = (
            problem.violations(self.rows),
            np.maximum(problem.lower - x, x - problem.upper),
        )
        self.violation = float(max(self._violations.max(initial=0.0), self._outside.max()))
        self._may_use_lengths = not problem.program.has_externs and self._outside.max() <= 0
        if (self._violations > self.allowed).any():
            self.use_lengths()

    def use_lengths(self) -> bool:
        """Lets the model give units to negligible entries, which needs the Jacobian. Whether the scales are new."""
        if not self._may_use_lengths:
            return False
        from gamec.backends.core.lengths import with_lengths

        self._may_use_lengths, self.scales = (
            False,
            with_lengths(self.problem, self.x, self.duals, self.scales, self.tol),
        )
        return True

    @property
    def allowed(self) -> Floats:
        return np.maximum(self.tol * self.scales.rows, _ULPS * self.noise)

    @property
    def fault(self) -> str | None:
        """It names what `violation` measures, if anything fails."""
        problem, outside = self.problem, self._outside.max()
        broken = np.where(self._violations > self.allowed, self._violations, 0.0)
        if not outside <= 0 and not outside < broken[np.isfinite(broken)].max(initial=0.0):
            j, named = int(np.argmax(self._outside)), outside
            bounds = f"[{problem.lower[j]:g}, {problem.upper[j]:g}]"
            fault = f"{problem.model.variable_name(j)} = {float(self.x[j])!r} is outside {bounds} by {outside:.6g}"
        elif (named := broken.max(initial=0.0)) > 0:
            amount = f"violated by {named:.6g}" if np.isfinite(named) else "undefined here"
            fault = f"the constraint {problem.row_name(int(np.argmax(broken)))} is {amount}"
        elif problem.is_discrete.any() and (is_off := problem.rounded(self.x) != self.x).any():
            j = int(np.argmax(is_off))
            kind = "a whole number" if problem.values_of(j) is None else "one of its listed values"
            return f"{problem.model.variable_name(j)} = {float(self.x[j])!r} is not {kind}"
        else:
            return None
        if named < self.violation < np.inf:
            largest = problem.row_name(int(np.argmax(self._violations)))
            fault += f" ({largest} is violated by {self.violation:.6g}, which is within its tolerance)"
        return fault

    def certificate(self) -> Certificate:
        """With no gains yet. It has a fault if the point is infeasible, or a payoff is undefined."""
        problem, fault = self.problem, self.fault
        if fault is None:
            undefined = ~np.isfinite(problem.losses(self.x, self.duals))
            name = problem.model.player_name(int(np.argmax(undefined)))
            fault = f"the payoff of {name} is undefined here" if undefined.any() else None
        return Certificate.unmeasured(self.x, self.duals, self.scales, self.violation, fault)
