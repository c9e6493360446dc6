"""The leader's global optimum in a small linear-quadratic game, piece by piece of the followers' solutions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from gamec.backends.exact.enumeration import MAX_UNKNOWNS, Enumeration
from gamec.backends.exact.fractions import read_objective
from gamec.backends.exact.polyhedra import Polyhedron, TooMuchWork
from gamec.backends.exact.quadratic import Endless, Quadratic
from gamec.backends.mcp.system import System
from gamec.dsl.array_types import Floats

_ALLOWANCE = 2e7  # table entries worked on: unlike time, the same on every machine
_SUSPECT = 1e11  # with rounded data, a point so far out may stand for a ray


@dataclass
class Enumerated:
    """With `is_exhaustive`, no point that meets the followers' KKT conditions is better than z, or there is none."""

    z: Floats | None = None
    ray: Floats | None = None  # from z, if the leader gains without limit
    is_exhaustive: bool = False
    doubt: str = "the game is not linear-quadratic"


def enumerate_optimum(system: System, check_time: Callable[[], None]) -> Enumerated:
    if system.size > MAX_UNKNOWNS:
        return Enumerated(doubt="the game is too large to enumerate")
    enumeration = Enumeration.of(system, _ALLOWANCE, check_time)
    objective = read_objective(system, enumeration.coefficients) if enumeration else None
    if enumeration is None or objective is None:
        return Enumerated()
    search = _BranchAndBound(enumeration, Quadratic(objective[0]))
    try:
        search.run()
    except TooMuchWork:
        return Enumerated(search.z, doubt="the followers have too many patterns of active constraints")
    except Endless as ray:
        start = enumeration.point(ray.start)
        step = ray.direction * Fraction(1, np.abs(ray.direction).max())
        return Enumerated(start, enumeration.point(step) - enumeration.point(0 * step), doubt="it may have no limit")
    is_rounded = objective[1] or enumeration.coefficients.is_rounded
    if not enumeration.is_trusted or (is_rounded and search.z is not None and np.abs(search.z).max() > _SUSPECT):
        return Enumerated(search.z, doubt="the game is degenerate to within the rounding of its numbers")
    return Enumerated(search.z, is_exhaustive=True)


class _BranchAndBound:
    def __init__(self, enumeration: Enumeration, objective: Quadratic) -> None:
        self._enumeration, self._objective = enumeration, objective
        self._least: Fraction | None = None
        self.z: Floats | None = None

    def run(self) -> None:
        for piece in self._enumeration.pieces(self._relaxed if self._objective.is_convex else None):
            best = self._objective.least(piece.polyhedron)
            if best and self._improves(best):
                self._least = self._objective.value(best)
                self.z = self._enumeration.point(best.point(self._enumeration.dimension))

    def _improves(self, polyhedron: Polyhedron) -> bool:
        return self._least is None or self._objective.value(polyhedron) < self._least

    def _relaxed(self, polyhedron: Polyhedron) -> Polyhedron | None:
        """Branch and bound: the least value with the open complementarities left out bounds every piece below."""
        try:
            best = self._objective.descend(polyhedron)
        except Endless:
            return polyhedron
        return best if self._improves(best) else None
