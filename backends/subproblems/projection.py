"""The whole feasible set: quadratic programmes on it where it is a small polyhedron, and projection on it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gamec.backends.core.engines import Engines
from gamec.backends.subproblems.quadratic import Rows, quadratic_step
from gamec.compiler.graph.nodes import Extern, Kink
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.structure import has_moving_sets, has_rows
from gamec.dsl.array_types import Bools, Floats

_SMALL = 200  # variables, up to which dense quadratic programmes beat a call to CVXPY


class Polyhedron(NamedTuple):
    """lower <= x <= upper, and matrix @ x <= limits, with equality in the rows marked."""

    lower: Floats
    upper: Floats
    matrix: Floats
    limits: Floats
    is_equality: Bools

    @classmethod
    def of(cls, problem: Problem) -> Polyhedron:
        origin = np.zeros(problem.size)
        matrix = problem.constraint_matrix(origin).toarray() if problem.rows else np.zeros((0, problem.size))
        return cls(problem.lower, problem.upper, matrix, -problem.constraints(origin), problem.program.is_equality)

    def nearest(self, x: Floats, engines: Engines | None = None) -> Floats:
        return self.descend(x, np.zeros(len(x)), np.eye(len(x)), engines)[0]

    def descend(
        self, x: Floats, slopes: Floats, hessian: Floats, engines: Engines | None = None
    ) -> tuple[Floats, Floats, Floats]:
        """The point x + s that minimises slopes @ s + s @ hessian @ s / 2, and the multipliers of bounds and rows.

        A bound's multiplier is positive at the upper end and negative at the lower.
        """
        # DAQP's tolerances are absolute, so the Hessian's diagonal and the point are scaled to about 1.
        units = np.diag(hessian) ** -0.5
        size = float(np.abs(np.maximum(np.abs(x), np.minimum(self.upper - self.lower, 1.0)) / units).max()) or 1.0
        rows = Rows(self.matrix * units, (self.matrix @ x - self.limits) / size, self.is_equality)
        low, high = (self.lower - x) / units / size, (self.upper - x) / units / size
        solve, engines = quadratic_step, engines or Engines()
        if engines.insists_on_cvxpy:
            from gamec.backends.subproblems.by_cvxpy import cvxpy_step as solve
        engines.record("cvxpy" if engines.insists_on_cvxpy else "daqp")
        step = solve(hessian * units * units[:, None], slopes * units / size, rows, low, high)
        point = np.clip(x + size * units * step.move, self.lower, self.upper)
        return point, size * step.bound_multipliers / units, size * step.row_multipliers


def is_polyhedral(problem: Problem) -> bool:
    program = problem.program
    nodes = program.constraint_function.plan.nodes
    return not any(isinstance(node, Extern | Kink) for node in nodes) and program.constraint_jacobian.is_affine


def _is_small_polyhedron(problem: Problem) -> bool:
    return problem.size <= _SMALL and problem.rows <= 5 * _SMALL and is_polyhedral(problem)


def is_cheap_to_project_on(problem: Problem) -> bool:
    return not has_rows(problem) or (_is_small_polyhedron(problem) and not has_moving_sets(problem))


class Projection:
    """The nearest feasible point to `target`, in the norm that divides squares by `steps`. Rivals are held at x."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._is_simple = problem, not has_rows(problem)
        self._polyhedron = Polyhedron.of(problem) if has_rows(problem) and is_cheap_to_project_on(problem) else None
        if not (self._is_simple or self._polyhedron):
            from gamec.backends.subproblems.proximal import Subproblems

            self._subproblems = Subproblems(problem)

    def __call__(self, target: Floats, x: Floats | None = None, steps: Floats | None = None) -> Floats:
        if self._is_simple:
            return self._problem.project(target)
        x = target if x is None else x
        metric = np.ones(len(x)) if steps is None else np.median(steps) / steps
        if self._polyhedron:
            return self._polyhedron.descend(x, metric * (x - target), np.diag(metric))[0]
        return self._subproblems.proximal(x, target, 0.0, constraints="all", metric=metric)

    def settled(self, target: Floats) -> Floats:
        """The nearest feasible point, with the rivals moving too."""
        problem = self._problem
        if self._is_simple or self._polyhedron:
            return self(target)
        if _is_small_polyhedron(problem):
            return Polyhedron.of(problem).nearest(target)
        return self._subproblems.project(target)
