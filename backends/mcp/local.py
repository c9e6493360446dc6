"""Newton's methods in turn, from one point, with fresh scaling whenever the point has moved far."""

from __future__ import annotations

import numpy as np

from gamec.backends.mcp.active_set import active_set
from gamec.backends.mcp.complementarity import Complementarity, Point, Steps, finished
from gamec.backends.mcp.interior import interior_point
from gamec.dsl.array_types import Floats

_FINE_ROUNDS = 3
_SMALL = 1e-4  # in a unit of 1, such a variable would lose four digits
_NEGLIGIBLE = 1e-25  # what rounding leaves of a 0, which is no scale


def local_solution(system: Complementarity, point: Point, *, semismooth_first: bool = True, rounds: int = 6) -> Steps:
    solved = False
    for _ in range(rounds):
        system.rescale(point)
        before, start = system.weights * system.units, point
        if semismooth_first or solved:
            point, solved = yield from active_set(system, start)
        if not solved:
            point, solved = yield from interior_point(system, start)
        if point is start or (solved and _is_scaled_well(system, point)):
            break
        # A residual that is small beside a steep start's slopes may still be large here.
        system.rescale(point)
        if solved and np.abs(system.residual(point)).max() <= 1e-14:
            break
        if np.abs(np.log10(system.weights * system.units / before)).max() < 1.5:
            break
    for _ in range(_FINE_ROUNDS):
        least = _small_units(system, point) if system.least_units is None else None
        if least is None:
            break
        system.rescale(point, least)
        if np.abs(system.residual(point)).max() <= 1e-12:
            break
        finer, is_finer = yield from active_set(system, point)
        if not is_finer:
            finer, is_finer = yield from interior_point(system, point)
        if solved and not is_finer:
            system.rescale(point)
            break
        point, solved = finer, is_finer
    return point, solved


def solution_from(system: Complementarity, start: Point | None) -> Point | None:
    """Where only the answer matters, and not the steps."""
    point, solved = finished(local_solution(system, start)) if start else (None, False)
    return point if solved else None


def _is_scaled_well(system: Complementarity, point: Point) -> bool:
    """With constant slopes, the scaling holds as long as the units do."""
    count = system.strategies
    return system.is_affine and bool((system.units[:count] <= 100 * np.maximum(1.0, np.abs(point.z[:count]))).all())


def _small_units(system: Complementarity, point: Point) -> Floats | None:
    """Units of their own size for variables whose entries are all far below 1, as powers in watts may be."""
    least = None
    for table in system.problem.model.variables:
        size = np.abs(point.z[table.span]).max(initial=0.0)
        if _NEGLIGIBLE < size < _SMALL:
            least = np.ones(system.strategies) if least is None else least
            least[table.span] = size
    return least
