"""Deflation: Newton's method that avoids the solutions already known (Farrell, Croci and Surowiec, 2020)."""

from __future__ import annotations

import numpy as np

from gamec.backends.mcp.complementarity import Complementarity, Point
from gamec.backends.mcp.linear import Singular
from gamec.backends.mcp.local import solution_from
from gamec.backends.mcp.units import model_units
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_STEPS = 20
_NEAREST = 12  # known points that are deflated: the far ones hardly change the step
_CLOSE = 1e-5  # a residual from which plain Newton steps finish


def offsets(problem: Problem, x: Floats, others: Floats) -> Floats:
    """From other points to x, relative to the sizes of the variables or to their ranges if those are smaller."""
    width = problem.upper - problem.lower
    least = 1.0 if problem.program.has_externs else model_units(problem)
    sizes = np.maximum(least, np.maximum(np.abs(x), np.abs(others)))
    return (x - others) / np.minimum(sizes, np.where(width > 0, width, 1.0))


def distances(problem: Problem, x: Floats, others: Floats) -> Floats:
    return np.abs(offsets(problem, x, others)).max(axis=-1)  # type: ignore[no-any-return]


def deflated_solution(system: Complementarity, point: Point, known: Floats) -> Point | None:
    """The residual is multiplied by 1 + 1 / distance^2 for each known point, which only rescales Newton's step."""
    problem, count = system.problem, system.strategies
    for _ in range(_STEPS):
        system.rescale(point)
        residual = system.residual(point)
        if np.abs(residual).max() <= _CLOSE:
            return solution_from(system, point)
        try:
            step = system.linearized(point, system.held(point, residual)).solve(-residual)
        except Singular:
            return None
        away = offsets(problem, point.z[:count], known)
        squares = np.maximum((away**2).sum(axis=1), 1e-30)
        near = np.argsort(squares)[:_NEAREST]
        growth = (-2 * (away[near] @ step[:count]) / (squares[near] * (1 + squares[near]))).sum()
        step = step / (1 - growth)
        moved = _moved(system, point, step / max(1.0, np.abs(step[:count]).max()))
        if moved is None:
            return None
        point = moved
    return None


def _moved(system: Complementarity, point: Point, step: Floats) -> Point | None:
    for length in (1.0, 0.3, 0.03):
        z = np.clip(point.z + length * system.units * step, system.lower, system.upper)
        if (z != point.z).any() and (moved := system.at(z)):
            return moved
    return None
