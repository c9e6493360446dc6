"""Tells by numerical evidence whether a solution lies on a continuum, and whether two lie on the same one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gamec.backends.mcp.active_set import active_set
from gamec.backends.mcp.complementarity import Complementarity, Point, finished
from gamec.backends.mcp.deflation import distances
from gamec.backends.mcp.system import dense_matrix
from gamec.dsl.array_types import Floats

_DENSE = 300  # unknowns, up to which steps of least length are found by a dense SVD
_SOLVED = 1e-12  # a scaled residual near rounding: a flat valley must not pass for a continuum
_PROBE = 0.02  # in units: how far off a second solution is sought
_STRIDE = 0.15  # the longest relative step along a continuum
_STRIDES = 60


class Continua:
    def __init__(self, system: Complementarity, is_equilibrium: Callable[[Point], bool]) -> None:
        self._system, self._problem, self._is_equilibrium = system, system.problem, is_equilibrium
        self._rng = np.random.default_rng(0)

    def distance(self, first: Point, second: Point) -> float:
        count = self._problem.size
        return float(distances(self._problem, first.z[:count], second.z[:count]))

    def _matrix(self, point: Point) -> Floats:
        """The Jacobian of the natural residual."""
        system = self._system
        held = system.held(point, system.residual(point)) | system.is_frozen
        matrix = np.nan_to_num(
            dense_matrix(system.conditions.jacobian, point.values, self._problem.binding), posinf=0, neginf=0
        )
        return np.where(held[:, None], np.eye(system.size), system.weights[:, None] * matrix * system.units)

    def nearest_solution(self, z: Floats) -> Point | None:
        """By steps of least length, which do not drift along a continuum."""
        system = self._system
        point = system.at(np.clip(z, system.lower, system.upper))
        if point is None:
            return None
        system.rescale(point)
        for _ in range(12 if system.size <= _DENSE else 0):
            if np.abs(residual := system.residual(point)).max() <= _SOLVED:
                break
            step = np.linalg.lstsq(self._matrix(point), -residual, rcond=1e-9)[0]
            point = system.at(np.clip(point.z + system.units * step, system.lower, system.upper))
            if point is None:
                return None
        point, _ = finished(active_set(system, point, steps=10))
        system.rescale(point)
        return point if np.abs(system.residual(point)).max() <= _SOLVED else None

    def neighbour(self, point: Point) -> Point | None:
        """An equilibrium nearby, with more of them half, a quarter and an eighth of the way there."""
        system, count = self._system, self._problem.size
        system.rescale(point)
        if system.size <= _DENSE and self._is_regular(point):
            return None
        moves = _PROBE * system.units[:count] * self._rng.normal(size=(2, count))
        for move in (*moves, *-moves):
            other = self.nearest_solution(point.z + np.pad(move, (0, system.size - count)))
            if other and self.distance(point, other) > _PROBE / 100 and self._is_filled(point, other):
                return other
        return None

    def _is_regular(self, point: Point) -> bool:
        """Then the solution is isolated, by the inverse function theorem."""
        system, z = self._system, point.z
        room = np.minimum(z - system.lower, system.upper - z) / system.units
        is_degenerate = (room <= 1e-6) & (np.abs(system.weights * point.field) <= 1e-6) & ~system.is_frozen
        return not is_degenerate.any() and bool(np.linalg.svd(self._matrix(point), compute_uv=False)[-1] > 1e-5)

    def _is_filled(self, point: Point, other: Point) -> bool:
        between = [other]
        for _ in range(3):
            middle = self.nearest_solution((point.z + between[-1].z) / 2)
            if not (middle and 0.25 < self.distance(point, middle) / self.distance(point, between[-1]) < 0.75):
                return False
            between.append(middle)
        return self._is_equilibrium(other) and self._is_equilibrium(between[-1])

    def are_joined(self, point: Point, goal: Point) -> bool:
        """Whether short strides over solutions lead from one to the other."""
        stride = _STRIDE
        for _ in range(_STRIDES):
            left = self.distance(point, goal)
            if left <= 1e-6:
                return True
            length = min(stride, left)
            moved = self.nearest_solution(point.z + (goal.z - point.z) * (length / left))
            aim = np.linalg.norm(point.z - goal.z) * (1 - 0.05 * length / left)
            if moved and np.linalg.norm(moved.z - goal.z) < aim and self._has_middle(point, moved):
                point, stride = moved, min(2 * stride, _STRIDE)
            elif (stride := length / 3) < 1e-3:
                break
        return False

    def _has_middle(self, first: Point, second: Point) -> bool:
        middle = self.nearest_solution((first.z + second.z) / 2)
        return bool(
            middle
            and max(self.distance(first, middle), self.distance(middle, second)) < 0.8 * self.distance(first, second)
        )
