"""Refines a nearly optimal point to rounding error. An interior-point solver alone gives about half the digits."""

from __future__ import annotations

import numpy as np

from gamec.backends.mcp.active_set import active_set
from gamec.backends.mcp.complementarity import Complementarity, Point, Steps, finished
from gamec.backends.mcp.interior import interior_point
from gamec.backends.mcp.local import local_solution
from gamec.compiler.cvx.piece import Instance, Solution
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_STEPS = 10  # from a nearly right point Newton's method needs two or three
_FAR_STEPS = 100
_EXACT = 1e-14  # of the scaled residual: what a linear solve leaves
_NEAR = 1e-5  # steps that stall at so small a residual are among degenerate bounds, which interior points avoid
_LOCAL = 0.01  # in units: a move over which the scaling still holds
_TIE = 1e-7  # the accuracy of the point that is given


def refined(problem: Problem, instance: Instance, guess: Solution, *, is_near: bool = True) -> Solution | None:
    """Semismooth Newton steps on the optimality conditions. None unless they come to hold to rounding error.

    From a guess that is not near, interior-point steps come in where those fail.
    """
    piece = instance.piece
    if not piece.has_derivatives:
        return None
    box = instance.lower, instance.upper
    system = Complementarity.of_rows(problem, piece.conditions, box, piece.is_equality, instance.inputs)
    with np.errstate(all="ignore"):
        z = np.concatenate([*guess, *_kink_unknowns(instance, guess.w)])
        if (point := system.at(np.clip(z, system.lower, system.upper))) is None:
            return None
        _rescale(system, point)
        point, solved = finished(active_set(system, point, steps=_STEPS) if is_near else _from_afar(system, point))
        if not solved and np.abs(system.residual(point)).max() <= _NEAR:
            point, _ = finished(interior_point(system, point))
        if np.abs((point.z - z) / system.units).max() > _LOCAL:
            _rescale(system, point)
        error = np.abs(system.residual(point)) - _EXACT
        if error.max() > 0:
            error -= 16 * system.weights * piece.conditions.rounding(point.values, problem.binding)
    return Solution(*system.split(point)) if error.max() <= 0 else None


def _from_afar(system: Complementarity, point: Point) -> Steps:
    steps = local_solution(system, point, rounds=3)
    for _ in range(_FAR_STEPS):
        try:
            yield (point := next(steps))
        except StopIteration as end:
            point, solved = end.value
            _rescale(system, point)
            return point, solved
    return point, False


def _rescale(system: Complementarity, point: Point) -> None:
    """Strategies that are all far below 1 are measured beside the largest of them."""
    largest = np.abs(system.split(point)[0]).max(initial=0.0)
    system.rescale(point, np.full(system.strategies, min(largest, 1.0) or 1.0))


def _kink_unknowns(instance: Instance, w: Floats) -> list[Floats]:
    """Each kink's value and subgradient. Terms that nearly tie are taken to tie, as the point is only nearly right."""
    piece, found = instance.piece, []
    values = piece.plan.run(instance.binding, {**instance.inputs, piece.w: w}) if piece.kinks else {}
    for lifted in piece.conditions.kinks:
        value, terms = values[lifted.kink], lifted.kink.terms.take(values[lifted.kink.terms.node])
        found.append(lifted.exact(value, terms, None, _TIE * (1 + np.abs(value))))
    return found
