"""Refines a nearly optimal point to rounding error. An interior-point solver alone gives about half the digits."""

from __future__ import annotations

from typing import Any

import numpy as np

from gamec.compiler.cvx.piece import Instance, Solution
from gamec.compiler.graph.evaluation import Values, scatter
from gamec.dsl.array_types import Bools, Floats

_STEPS = 10
_DENSE = 150
_NEAR = 1e-6
_TIE = 1e-7


def refined(instance: Instance, guess: Solution) -> Solution | None:
    """Semismooth Newton steps on the optimality conditions. None unless they come to hold to rounding error."""
    if not instance.piece.has_derivatives:
        return None
    conditions, binding = instance.piece.conditions, instance.binding
    floors = np.where(instance.piece.is_equality, -np.inf, 0.0)
    lower = np.concatenate([instance.lower, floors, *(kink.lower for kink in conditions.kinks)])
    upper = np.concatenate([instance.upper, np.full(conditions.size - len(instance.upper), np.inf)])
    with np.errstate(all="ignore"):
        z = np.concatenate([*guess, *_kink_unknowns(instance, guess.w)])
        matrix, errors = None, []
        for _ in range(_STEPS):
            values = conditions.plan.run(binding, conditions.inputs(z, instance.inputs))
            residual = conditions.residual(values)
            is_first, matrix = matrix is None, _matrix(instance, values) if matrix is None else matrix
            # Dividing by the row's slopes gives a distance, which can be compared with that to a bound.
            slopes = (abs(matrix) @ np.ones(matrix.shape[1]))[: len(z)]
            trial = z - residual / np.where(np.isfinite(slopes) & (slopes > 0), slopes, 1.0)
            is_free, target = (trial > lower) & (trial < upper), np.clip(trial, lower, upper)
            error = np.where(is_free, residual, z - target)
            errors.append(np.abs(z - target).max())
            if not (np.isfinite(error).all() and conditions.is_defined(values)):
                return None
            if not is_first and errors[-1] <= _NEAR * (1 + np.abs(z).max()):
                noise = _solving_error(matrix, z, conditions.spans) + 16 * conditions.rounding(values, binding)
                if (np.abs(error) <= is_free * noise).all():
                    w = np.clip(z[conditions.spans[0]], instance.lower, instance.upper)
                    return Solution(w, np.maximum(z[conditions.spans[1]], floors))
            if len(errors) > 3 and min(errors[-3:]) >= errors[-4] > 0:
                return None
            matrix = matrix if is_first else _matrix(instance, values)
            if (step := _step(matrix, error, is_free)) is None:
                return None
            z = np.where(is_free, z + step, target)
    return None


def _matrix(instance: Instance, values: Values) -> Any:
    """The Jacobian with its auxiliary unknowns, which keep it sparse. A small one is a plain array."""
    jacobian = instance.piece.conditions.jacobian
    entries, size = jacobian.entries(values, instance.binding), jacobian.width
    if size <= _DENSE:
        return scatter(entries, jacobian.rows * size + jacobian.columns, size * size).reshape(size, size)
    from scipy.sparse import csr_array

    return csr_array((entries, (jacobian.rows, jacobian.columns)), shape=(size, size))


def _solving_error(matrix: Any, z: Floats, spans: list[slice]) -> Floats:
    """What each row may be off by after a linear solve, which is accurate only beside the largest unknown of a kind."""
    sizes = np.zeros(matrix.shape[1])
    for span in spans:
        sizes[span] = np.abs(z[span]).max(initial=0.0)
    return np.asarray(np.nan_to_num(4e-15 * (abs(matrix) @ sizes)[: len(z)], posinf=0.0))


def _kink_unknowns(instance: Instance, w: Floats) -> list[Floats]:
    """Each kink's value and subgradient. Terms that nearly tie are taken to tie, as the point is only nearly right."""
    piece, found = instance.piece, []
    values = piece.plan.run(instance.binding, {**instance.inputs, piece.w: w}) if piece.kinks else {}
    for lifted in piece.conditions.kinks:
        value, terms = values[lifted.kink], lifted.kink.terms.take(values[lifted.kink.terms.node])
        found.append(lifted.exact(value, terms, None, _TIE * (1 + np.abs(value))))
    return found


def _step(matrix: Any, error: Floats, is_free: Bools) -> Floats | None:
    """Rows and columns of the matrix beyond those of z are auxiliary unknowns, whose equations hold already."""
    extra = matrix.shape[0] - len(error)
    is_free, error = np.concatenate([is_free, np.ones(extra, dtype=bool)]), np.concatenate([error, np.zeros(extra)])
    step, free = np.where(is_free, 0.0, -error), np.flatnonzero(is_free)
    moved = np.flatnonzero(step)
    if not len(free):
        return step[: len(step) - extra]
    if len(error) <= _DENSE:
        rows = matrix[free]
        block, right = rows[:, free], -error[free] - rows[:, moved] @ step[moved]
        if not (np.isfinite(block).all() and np.isfinite(right).all()):
            return None
        by_row = np.abs(block).max(axis=1, keepdims=True)
        block = block / (by_row := np.where(by_row > 0, by_row, 1.0))
        by_column = np.abs(block).max(axis=0)
        block = block / (by_column := np.where(by_column > 0, by_column, 1.0))
        step[free] = np.linalg.lstsq(block, right / by_row[:, 0], rcond=1e-14)[0] / by_column
    else:
        from scipy.sparse import eye_array
        from scipy.sparse.linalg import splu

        rows = matrix[free]
        try:
            factors = splu((rows[:, free] + 1e-12 * eye_array(len(free))).tocsc())
        except RuntimeError:
            return None
        step[free] = factors.solve(-error[free] - rows[:, moved] @ step[moved])
    return step[: len(step) - extra]
