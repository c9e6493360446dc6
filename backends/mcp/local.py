"""Newton's methods in turn, from one point, with fresh scaling whenever the point has moved far."""

from __future__ import annotations

import numpy as np

from gamec.backends.mcp.active_set import active_set
from gamec.backends.mcp.complementarity import Complementarity, Point, Steps, finished
from gamec.backends.mcp.interior import interior_point

_ROUNDS, _FINE_ROUNDS = 6, 3
_SMALL = 1e-4  # of its unit: such a variable has lost four digits
_NOISE, _NEGLIGIBLE = 1e-14, 1e-25  # of a unit: what rounding may leave of a 0, and what is no scale in any case
_EXACT, _FINE = 1e-14, 1e-12  # scaled residuals that need no further step: in the model's units, and in finer ones
_LARGE = 2000  # unknowns, from which those last digits are not worth a second interior-point run
# With so many constraints and so large a residual, a guess at the active set is a wasted factorization.
_MANY_ROWS, _FAR = 250, 0.1


def local_solution(
    system: Complementarity, point: Point, *, semismooth_first: bool = True, rounds: int = _ROUNDS
) -> Steps:
    solved = False
    system.rescale(point)
    for _ in range(rounds):
        before, start = system.weights * system.units, point
        if solved or (semismooth_first and not _is_hard_to_guess(system, start)):
            point, solved = yield from active_set(system, start)
        if not solved:
            point, solved = yield from interior_point(system, start)
        if point is start:
            break
        # A residual that is small beside a steep start's slopes may still be large here.
        system.rescale(point)
        if solved and np.abs(system.residual(point)).max() <= _EXACT:
            break
        if np.abs(np.log10(system.weights * system.units / before)).max() < 1.5:
            break
    return (yield from _in_finer_units(system, point, solved))


def solution_from(system: Complementarity, start: Point | None) -> Point | None:
    """Where only the answer matters, and not the steps."""
    point, solved = finished(local_solution(system, start)) if start else (None, False)
    return point if solved else None


def solve_within(system: Complementarity, start: Point, steps: int, rounds: int = _ROUNDS) -> tuple[Point, bool]:
    """The last point, and whether it is a solution. The start itself, if so many steps do not end the work."""
    solving = local_solution(system, start, rounds=rounds)
    try:
        for _ in range(steps):
            next(solving)
    except StopIteration as end:
        return end.value  # type: ignore[no-any-return]
    return start, False


def _is_hard_to_guess(system: Complementarity, point: Point) -> bool:
    rows = system.conditions.spans[1]
    is_large_programme = rows.stop - rows.start > _MANY_ROWS and system.is_mostly_linear
    return is_large_programme and bool(np.abs(system.residual(point)).max() > _FAR)


def _in_finer_units(system: Complementarity, point: Point, solved: bool) -> Steps:
    """A variable that ends far below its unit is solved for again in its own size, unless it is only rounding."""
    count, units = system.strategies, system.least_units
    for _ in range(_FINE_ROUNDS):
        sizes = np.abs(point.z[:count])
        is_small = (sizes > _NEGLIGIBLE * system.least_units) & (sizes < _SMALL * units)
        is_noise = (sizes > 0) & (sizes < _NOISE * system.least_units)
        if not (is_small | is_noise).any():
            break
        units = np.where(is_small, sizes, units)
        system.rescale(point, units)
        if solved and is_noise.any():
            z = np.clip(np.where(np.pad(is_noise, (0, system.size - count)), 0.0, point.z), system.lower, system.upper)
            if (zeroed := system.at(z)) and np.abs(system.residual(zeroed)).max() <= _FINE:
                point = zeroed
        if np.abs(system.residual(point)).max() <= _FINE:
            break
        finer, is_finer = yield from active_set(system, point)
        if not is_finer and not (solved and system.size > _LARGE):
            finer, is_finer = yield from interior_point(system, point)
        if solved and not is_finer:
            system.rescale(point)
            break
        point, solved = finer, is_finer
    return point, solved
