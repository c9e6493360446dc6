"""The proximal point of a whole game: its equilibrium when each player also pays for moving away from a centre."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gamec.backends.core.engines import Engines
from gamec.backends.mcp.complementarity import Complementarity, Point, Steps
from gamec.backends.mcp.local import local_solution
from gamec.backends.subproblems.quadratic import Rows
from gamec.compiler.classify.classification import classify
from gamec.compiler.cvx.piece import SubproblemError
from gamec.compiler.graph.jacobian import Jacobian
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.structure import has_moving_sets, row_weights
from gamec.dsl.array_types import Floats, Ints

_MODELS = 30  # quadratic programmes for one point: near it they converge as Newton's steps do
_EXACT = 1e-12  # of the scaled residual
_CLOSE = 1e-9  # counts as solved, if no further programme improves on it
_LARGEST_DENSE = 2000  # variables: CVXPY is given the plain Hessian, which a shared sum fills


class Resolvent:
    """With a convex potential this is a convex programme, which CVXPY can solve as a series of quadratic ones."""

    def __init__(self, problem: Problem, engines: Engines) -> None:
        self._problem, self._engines = problem, engines
        self.system = Complementarity.of_game(problem)

    def hold(self, rows: Ints, multipliers: Floats) -> None:
        """From now on these rows are paid for at these multipliers, and need not hold."""
        self.system = Complementarity.of_game(self._problem).freezing(self._problem.size + rows, multipliers)

    def steps(self, centre: Floats, strength: Floats, x: Floats, duals: Floats) -> Steps | None:
        """Towards the zero of F + strength (y - centre), from x. None if x is outside the payoffs' domain."""
        self.system.pull_towards(centre, strength)
        start = self.system.start_at(x, duals)
        return None if start is None else self._from(start, strength)

    def _from(self, start: Point, strength: Floats) -> Steps:
        if self._engines.insists_on_cvxpy and self._is_programme:
            point, is_solved = self._by_programmes(start, strength)
            if is_solved:
                self._engines.record("cvxpy")
                return point, True
        self._engines.record("newton")
        return (yield from local_solution(self.system, start))

    @cached_property
    def _hessian(self) -> Jacobian:
        program = self._problem.program
        return Jacobian([program.stationarity.output], [program.x], lift=True)

    @cached_property
    def _is_programme(self) -> bool:
        problem, found = self._problem, classify(self._problem)
        if problem.program.has_kinks or has_moving_sets(problem) or not (found.potential and found.monotone):
            return False
        return problem.size <= _LARGEST_DENSE or not self._hessian.auxiliaries

    def _by_programmes(self, point: Point, strength: Floats) -> tuple[Point, bool]:
        """Sequential quadratic programming, with a line search on the residual of the optimality conditions."""
        system = self.system
        system.rescale(point)
        for _ in range(_MODELS):
            try:
                here, target = np.concatenate(system.split(point)), self._model_minimum(point, strength)
            except SubproblemError:
                break
            size = np.linalg.norm(system.residual(point))
            for share in 0.5 ** np.arange(20):
                trial = system.start_at(*np.split(target + (1 - share) * (here - target), [system.strategies]))
                if trial and np.linalg.norm(system.residual(trial)) <= max((1 - share / 1e4) * size, _EXACT):
                    break
            else:
                break
            system.rescale(point := trial)
            if np.abs(system.residual(point)).max() <= _EXACT:
                break
        return point, bool(np.abs(system.residual(point)).max() <= _CLOSE)

    def _model_minimum(self, point: Point, strength: Floats) -> Floats:
        from scipy.sparse import csr_array, diags_array

        from gamec.backends.subproblems.by_cvxpy import cvxpy_step

        problem, system, size = self._problem, self.system, self._problem.size
        (x, duals), weights = system.split(point), row_weights(problem)
        values = problem.program.stationarity.plan.run(problem.binding, problem.inputs(x, duals))
        hessian = self._hessian.matrix(values, problem.binding) + diags_array(strength)
        if not np.isfinite(hessian.data).all():
            raise SubproblemError("a second derivative is infinite")
        kept = np.flatnonzero(~system.is_frozen[size : size + problem.rows])
        matrix = problem.constraint_matrix(x)[kept] if len(kept) else csr_array((0, size))
        rows = Rows(matrix, -point.field[size + kept], problem.program.is_equality[kept])
        # An equation's multiplier stays in the slopes, which are then small near the answer.
        paid = np.where(rows.is_equality, 0.0, (duals * weights)[kept])
        step = cvxpy_step(hessian, point.field[:size] - paid @ matrix, rows, problem.lower - x, problem.upper - x)
        duals = duals.copy()
        duals[kept] += (step.row_multipliers - paid) / weights[kept]
        held = np.where(step.bound_multipliers > 0, problem.upper, problem.lower)
        return np.concatenate([np.where(step.bound_multipliers != 0, held, x + step.move), duals])
