"""Strictly convex quadratic programmes on a polyhedron. The callers scale them so that the answer is about 1.

DAQP takes any Hessian. For the shortest move alone, non-negative least squares tell far narrower angles apart, and
Clarabel takes rows that are too many to hold densely.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gamec.backends.core.engines import Engines
from gamec.compiler.cvx.piece import InfeasibleSubproblem, SubproblemError
from gamec.dsl.array_types import Bools, Floats
from gamec.grammar.deadline import check_time, seconds_left

_EQUALITY, _INFEASIBLE = 5, -1  # DAQP's codes
_INFINITE = 1e30  # as DAQP writes it
# The violation allowed, and the code for equations. Dependent ones pass only as pairs of inequalities.
_ATTEMPTS = ((1e-13, _EQUALITY), (1e-10, 0), (1e-7, 0))
_WEDGE = 1e4  # a move so many times the guessed scale has lost its digits, and is found again on a larger one


class Rows(NamedTuple):
    """Constraints on a step: values + matrix @ step <= 0, or == 0."""

    matrix: Floats
    values: Floats
    is_equality: Bools


class Step(NamedTuple):
    move: Floats
    bound_multipliers: Floats  # positive at the upper end and negative at the lower
    row_multipliers: Floats


def quadratic_step(hessian: Floats, slopes: Floats, rows: Rows, low: Floats, high: Floats) -> Step:
    """The s between low and high that minimises slopes @ s + s @ hessian @ s / 2, or else a SubproblemError."""
    import daqp

    check_time()
    norms = np.sqrt((rows.matrix**2).sum(axis=1))
    norms[norms == 0] = 1.0
    room = -rows.values / norms
    above = np.minimum(np.concatenate([high, room]), _INFINITE)
    below = np.maximum(np.concatenate([low, np.where(rows.is_equality, room, -np.inf)]), -_INFINITE)
    problem = hessian, slopes, np.ascontiguousarray(rows.matrix / norms[:, None])
    for slack, equality in _ATTEMPTS:
        sense = np.where(above == below, equality, 0).astype(np.intc)
        move, _, status, report = daqp.solve(*problem, above, below, sense, primal_tol=slack, dual_tol=1e-15)
        if status > 0:
            multipliers = np.asarray(report["lam"])
            return Step(move, multipliers[: len(move)], multipliers[len(move) :] / norms)
    if status == _INFEASIBLE:
        raise InfeasibleSubproblem("no point was found that meets the constraints")
    raise SubproblemError("a quadratic subproblem is too ill-conditioned to solve")


def shortest_move(rows: Floats, excess: Floats) -> tuple[Floats, Floats] | None:
    """The least d with excess + rows @ d <= 0, and its multipliers. Far rows are left out until they matter."""
    move, weights = np.zeros(rows.shape[1]), np.zeros(len(excess))
    radius, near = excess.max(initial=0.0), np.zeros(len(excess), dtype=bool)
    while ((excess + rows @ move > 0) & ~near).any():
        check_time()
        near = excess > -3 * radius
        found = _lawson_hanson(rows[near], excess[near], radius)
        if found is None:
            return None
        move, weights[near] = found
        radius = max(radius, float(np.linalg.norm(move)))
    return move, weights


def _lawson_hanson(rows: Floats, excess: Floats, scale: float) -> tuple[Floats, Floats] | None:
    """Least distance as non-negative least squares. It never forms rows @ rows.T, so it tells narrow angles apart."""
    from scipy.optimize import nnls

    target = np.append(np.zeros(rows.shape[1]), 1.0)
    for _ in range(3):
        matrix = np.vstack([-rows.T, excess / scale])
        try:
            weights, residual = nnls(matrix, target, maxiter=20 * len(excess) + 100)
        except RuntimeError:
            return None
        if residual > 1 / _WEDGE:
            break
        scale *= _WEDGE
    else:
        return None
    active = weights > 0
    move = np.linalg.lstsq(rows[active], -excess[active], rcond=1e-15)[0]
    if (excess + rows @ move).max() > 1e-3 * excess.max() + 1e-13 * np.linalg.norm(move):
        return None
    return move, weights * scale / residual**2


def sparse_shortest_move(rows: Any, slacks: Floats, equations: int, engines: Engines) -> Floats | None:
    """The least d with rows @ d <= slacks, and with equality in the first rows."""
    import clarabel
    from scipy.sparse import csc_matrix, identity

    settings, size = clarabel.DefaultSettings(), rows.shape[1]
    engines.record("cvxpy" if engines.insists_on_cvxpy else "clarabel")
    if engines.insists_on_cvxpy:
        from gamec.backends.subproblems.by_cvxpy import cvxpy_step

        limits, free = Rows(rows, -slacks, np.arange(len(slacks)) < equations), np.full(size, np.inf)
        try:
            return cvxpy_step(identity(size), np.zeros(size), limits, -free, free).move
        except SubproblemError:
            return None
    settings.verbose, settings.time_limit = False, seconds_left()
    cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(len(slacks) - equations)]
    settings.time_limit = seconds_left()
    found = clarabel.DefaultSolver(
        identity(size, format="csc"), np.zeros(size), csc_matrix(rows), slacks, cones, settings
    ).solve()
    check_time()
    move = np.array(found.x)
    if "Infeasible" in str(found.status) or not (rows @ move - slacks).max() < 0.5:
        return None
    return move
