"""Convex quadratic programmes through CVXPY, for the runs that ask for that engine."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array, diags_array

from gamec.backends.subproblems.quadratic import Rows, Step
from gamec.compiler.cvx.piece import InfeasibleSubproblem, SubproblemError
from gamec.compiler.cvx.problem import solved
from gamec.dsl.array_types import Floats

_FAR = 1e4  # times the scale of the step: a limit so far off spoils the accuracy, and is left out until it is broken
_ROUNDS = 6


def cvxpy_step(hessian: Any, slopes: Floats, rows: Rows, low: Floats, high: Floats) -> Step:
    """As `quadratic_step`, but the matrices may be sparse. The error is in proportion to the step's own length."""
    units = hessian.diagonal() ** -0.5
    hessian = diags_array(units) @ csr_array(hessian) @ diags_array(units)
    matrix = csr_array(rows.matrix) @ diags_array(units)
    norms = np.sqrt(matrix.power(2).sum(axis=1))
    norms[norms == 0] = 1.0
    matrix, values = diags_array(1 / norms) @ matrix, rows.values / norms
    slopes, low, high = slopes * units, low / units, high / units
    broken = np.where(rows.is_equality, np.abs(values), values).max(initial=0.0)
    scale = max(np.abs(np.clip(-slopes, low, high)).max(initial=0.0), broken) or 1.0
    # A variable that is pressed hard on its bound would set the scale of the objective.
    pressed = ((low == 0) & (slopes > _FAR * scale)) | ((high == 0) & (slopes < -_FAR * scale))
    for _ in range(_ROUNDS):
        is_near = rows.is_equality | (values > -_FAR * scale)
        near = Rows(matrix[is_near], values[is_near] / scale, rows.is_equality[is_near])
        ends = (np.where(pressed, 0.0, end / scale) for end in (low, high))
        step, multipliers = _solve(hessian, np.where(pressed, 0.0, slopes / scale), near, *ends), 0 * values
        move, multipliers[is_near] = scale * step.move, scale * step.row_multipliers
        bounds = np.where(pressed, -(slopes + hessian @ move + multipliers @ matrix), scale * step.bound_multipliers)
        if (released := pressed & (bounds * slopes > 0)).any():
            pressed &= ~released
        elif (length := float(np.linalg.norm(move))) > _FAR * scale:
            scale = length
        else:
            return Step(units * np.clip(move, low, high), bounds / units, multipliers / norms)
    raise SubproblemError("CVXPY found no scale on which to solve a quadratic subproblem")


def _solve(hessian: Any, slopes: Floats, rows: Rows, low: Floats, high: Floats) -> Step:
    s, is_pinned = cp.Variable(len(slopes)), low == high
    sides = [(is_pinned, 0, low), (~is_pinned & (low > -_FAR), -1, low), (~is_pinned & (high < _FAR), 1, high)]
    bounds = [
        (at, sign or 1, sign * (s[at] - end[at]) <= 0 if sign else s[at] - end[at] == 0)
        for chosen, sign, end in sides
        if len(at := np.flatnonzero(chosen))
    ]
    limits = [
        (at, rows.matrix[at] @ s + rows.values[at] == 0 if kind else rows.matrix[at] @ s + rows.values[at] <= 0)
        for kind in (True, False)
        if len(at := np.flatnonzero(rows.is_equality == kind))
    ]
    objective = cp.Minimize(cp.quad_form(s, cp.psd_wrap((hessian + hessian.T) / 2)) / 2 + slopes @ s)
    status = solved(cp.Problem(objective, [each[-1] for each in (*bounds, *limits)]))
    if status == cp.INFEASIBLE:
        raise InfeasibleSubproblem("no point was found that meets the constraints")
    if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE) or s.value is None:
        raise SubproblemError("a quadratic subproblem is too ill-conditioned for CVXPY to solve")
    step = Step(s.value, np.zeros(len(slopes)), np.zeros(len(rows.values)))
    # An interior point leaves both a slack and its multiplier above 0; the smaller of the two is the true 0.
    for at, sign, bound in bounds:
        is_held = is_pinned[at] | (bound.dual_value > -bound.expr.value)
        step.bound_multipliers[at] += sign * bound.dual_value * is_held
    for at, limit in limits:
        step.row_multipliers[at] = limit.dual_value * (rows.is_equality[at] | (limit.dual_value > -limit.expr.value))
    return step
