"""Least violation of a system's constraints, by SciPy's trust-region method: slower than Newton's, and surer."""

from __future__ import annotations

from typing import Any

import numpy as np

from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_DENSE = 300  # variables, up to which the trust-region step is solved exactly
_EVALUATIONS = 300


def least_violation(problem: Problem, start: Floats) -> Floats:
    from scipy.optimize import least_squares
    from scipy.sparse import diags_array

    free, is_equality = np.flatnonzero(problem.lower < problem.upper), problem.program.is_equality

    def whole(part: Floats) -> Floats:
        x = start.copy()
        x[free] = part
        return x

    def excess(part: Floats) -> Floats:
        rows = problem.constraints(whole(part))
        return np.where(is_equality, rows, np.maximum(rows, 0.0))

    def slopes(part: Floats) -> Any:
        counted = diags_array(1.0 * (is_equality | (excess(part) > 0)))
        matrix = (counted @ problem.constraint_matrix(whole(part)))[:, free]
        matrix.data[~np.isfinite(matrix.data)] = 0.0
        return matrix.toarray() if len(free) <= _DENSE else matrix

    try:
        bounds = (problem.lower[free], problem.upper[free])
        found = least_squares(excess, start[free], slopes, bounds, x_scale="jac", gtol=None, max_nfev=_EVALUATIONS)
    except (ValueError, np.linalg.LinAlgError):  # undefined at the start, or overflowing on the way
        return start
    return whole(found.x) if np.isfinite(found.x).all() else start
