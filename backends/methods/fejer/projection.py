"""The nearest point of a strategy set that also meets some linear cuts, exact to rounding."""

from __future__ import annotations

import copy
from functools import cached_property

import numpy as np

from gamec.backends.subproblems.quadratic import shortest_move
from gamec.compiler.graph.rounding import EPSILON
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats, Ints

DENSE_LIMIT = 320  # variables, up to which bounds and equations are rows of one least-distance problem


class Empty(Exception):
    """The cuts have no common point."""


class Space:
    """The boxes, simplices and balls, followed by further coordinates with lower bounds `floors`.

    Distances are measured in `units`, which are equal within each simplex and ball.
    """

    def __init__(self, problem: Problem, floors: Floats | None = None) -> None:
        floors = np.empty(0) if floors is None else floors
        self.problem, self.size = problem, problem.size + len(floors)
        self.lower = np.concatenate([problem.lower, floors])
        self.upper = np.concatenate([problem.upper, np.full(len(floors), np.inf)])
        self.moving: Ints = np.flatnonzero(self.lower < self.upper)
        self.is_dense = len(self.moving) <= DENSE_LIMIT
        self.units = np.ones(self.size)
        self._equations, self._levels = np.empty((0, self.size)), np.empty(0)
        for regions in problem.regions if self.is_dense else ():
            if regions.kind == "simplex":
                sums = np.zeros((len(regions.extents), self.size))
                sums[regions.groups, regions.positions] = 1.0
                self.require(sums[regions.counts > 0], regions.extents[regions.counts > 0])

    def require(self, normals: Floats, levels: Floats) -> None:
        """Linear equations that `nearest` is to keep. Only a dense space takes them."""
        self._equations = np.vstack([self._equations, np.pad(normals, ((0, 0), (0, self.size - normals.shape[1])))])
        self._levels = np.concatenate([self._levels, levels])
        self.__dict__.pop("_flat", None)

    def measure_in(self, units: Floats) -> None:
        self.units = units.copy()
        for regions in self.problem.regions:
            logs = regions.totals(np.log(units[regions.positions]))
            self.units[regions.positions] = np.exp(logs / regions.counts[regions.groups])
        self.__dict__.pop("_flat", None)

    def measured_in(self, units: Floats) -> Space:
        space = copy.copy(self)
        space.measure_in(units)
        return space

    @property
    def basis(self) -> Floats:
        """Orthonormal moves, in units and of the moving coordinates, that keep the equations."""
        return self._flat[0]

    def shaped(self, basis: Floats) -> Space:
        """The dense space with the distance in which these moves are orthonormal instead."""
        space = copy.copy(self)
        space.__dict__["_flat"] = basis, self._flat[1]
        return space

    def length(self, move: Floats) -> float:
        return float(np.linalg.norm(move / self.units))

    def clip(self, z: Floats) -> Floats:
        """The nearest point of the simple sets alone."""
        count = self.problem.size
        return np.concatenate([self.problem.project(z[:count]), np.maximum(z[count:], self.lower[count:])])

    def nearest(self, z: Floats, normals: Floats, limits: Floats) -> tuple[Floats, Floats]:
        """The projection on normals @ p <= limits, and its multipliers. A dense space leaves balls to the cuts."""
        if not self.is_dense:
            return _DualAscent(self, z, normals, limits).run()
        for looseness in (2.0, 2e2, 2e4):  # cuts that meet in one point may miss each other by their rounding
            if found := self._least_distance(z, normals, limits, looseness * EPSILON):
                return np.clip(found[0], self.lower, self.upper), found[1]
        raise Empty

    @cached_property
    def _flat(self) -> tuple[Floats, Floats]:
        """An orthonormal basis of the moves that keep the equations, and the map from their residual to its cure."""
        units = self.units[self.moving]
        if not len(self._levels) or not len(units):
            return np.eye(len(units)), np.zeros((len(units), len(self._levels)))
        scaled = self._equations[:, self.moving] * units
        sizes = np.maximum(np.linalg.norm(scaled, axis=1), 1e-300)
        left, values, right = np.linalg.svd(scaled / sizes[:, None])
        rank = int((values > 1e-13 * values[0]).sum())
        return right[rank:].T, (right[:rank].T / values[:rank]) @ (left[:, :rank].T / sizes)

    def _least_distance(self, z: Floats, normals: Floats, limits: Floats, slop: float) -> tuple[Floats, Floats] | None:
        (basis, cure), moving, units = self._flat, self.moving, self.units[self.moving]
        z = np.where(self.lower < self.upper, z, self.lower)
        for _ in range(2 if len(self._levels) else 0):
            z[moving] -= units * (cure @ (self._equations @ z - self._levels))
        own, scaled = z[moving], normals[:, moving] * units
        rows = np.vstack([scaled @ basis, basis, -basis])
        excess = normals @ z - limits - slop * (np.abs(normals) @ np.abs(z))
        bounds = [
            (side - (slop - 2 * EPSILON) * np.abs(own).max(initial=0.0)) / units
            for side in (own - self.upper[moving], self.lower[moving] - own)
        ]
        excess = np.concatenate([excess, *bounds])
        sizes = np.linalg.norm(rows, axis=1)
        whole = np.concatenate([np.linalg.norm(scaled, axis=1), np.ones(2 * len(own))])
        is_void = sizes <= 1e-14 * whole * np.abs(basis).max(initial=0.0)
        if (excess[is_void] > 1e-9 * whole[is_void] * (1 + self.length(z))).any():
            return None
        sizes[is_void], excess[is_void] = 1.0, -np.inf
        found = shortest_move(rows / sizes[:, None], excess / sizes)
        if found is None:
            return None
        z[moving] += units * (basis @ found[0])
        pressed = found[1][len(limits) :].reshape(2, -1) > 0
        z[moving] = np.where(pressed[0], self.upper[moving], np.where(pressed[1], self.lower[moving], z[moving]))
        return z, (found[1] / sizes)[: len(limits)]


class _DualAscent:
    """For many variables and few cuts: Newton's method on the cuts' multipliers, with the simple sets in closed form.

    Any multipliers with a positive dual value give a point that is nearer than z to all that meets the cuts.
    """

    def __init__(self, space: Space, z: Floats, normals: Floats, limits: Floats) -> None:
        scaled = normals * space.units
        self._sizes = np.maximum(np.sqrt(np.einsum("ij,ij->i", scaled, scaled)), 1e-300)
        self._space, self._z, self._rows = space, z, scaled / self._sizes[:, None]
        self._excess = (normals @ z - limits - 2 * EPSILON * (np.abs(normals) @ np.abs(z))) / self._sizes

    def _at(self, shift: Floats) -> tuple[Floats, Floats, Floats]:
        """The point before and after the simple sets, and the move to it in units."""
        free = self._z - self._space.units * shift
        point = self._space.clip(free)
        return free, point, (point - self._z) / self._space.units

    def run(self) -> tuple[Floats, Floats]:
        weights, shift = np.zeros(len(self._excess)), np.zeros(len(self._z))
        free, point, move = self._at(shift)
        goal = 1e-9 * (self._excess + self._rows @ move).max(initial=0.0) + EPSILON * self._space.length(point) / 8
        errors: list[float] = []
        for _ in range(40):
            excess = self._excess + self._rows @ move
            errors.append(np.where(weights > 0, np.abs(excess), excess).max(initial=0.0))
            if errors[-1] <= goal or (len(errors) > 2 and errors[-2] / 2 < errors[-1] < 1e-3 * errors[0]):
                break
            change = self._newton(free, point, weights, excess) - weights
            if not change @ excess > 0:
                break
            share = self._line_search(shift, change, float(change @ excess))
            weights = weights + share * change
            shift = weights @ self._rows
            free, point, move = self._at(shift)
            if np.linalg.norm(shift) > 1e13 * (1 + self._space.length(self._z)):
                raise Empty
        return point, weights / self._sizes

    def _newton(self, free: Floats, point: Floats, weights: Floats, excess: Floats) -> Floats:
        from scipy.linalg import solve_triangular
        from scipy.optimize import nnls

        space = self._space
        is_inside = (space.lower < space.upper) & ((point == free) | ((space.lower < point) & (point < space.upper)))
        rows = self._rows * is_inside
        for regions in space.problem.regions:
            at = regions.positions
            is_held = regions.totals(np.abs(free - point)[at]) > 0 if regions.kind == "ball" else True
            normal = (point[at] if regions.kind == "ball" else 1.0) * is_inside[at] * is_held
            rows[:, at] -= normal * regions.totals(rows[:, at] * normal) / np.maximum(regions.totals(normal**2), 1e-300)
            if regions.kind == "ball":
                rows[:, at] *= (
                    np.maximum(regions.totals(point[at] ** 2), 1e-300)
                    / np.maximum(regions.totals(free[at] ** 2), 1e-300)
                ) ** 0.25
        curvature = rows @ rows.T
        curvature += np.diag(1e-11 * np.diag(curvature) + 1e-15)
        factor = np.linalg.cholesky(curvature)
        target = factor.T @ weights + solve_triangular(factor, excess, lower=True, check_finite=False)
        try:
            found: Floats = nnls(factor.T, target, maxiter=20 * len(excess) + 100)[0]
        except RuntimeError:
            return weights
        return found

    def _line_search(self, shift: Floats, change: Floats, first_slope: float) -> float:
        """Where the concave dual function nearly stops rising, along the change."""
        direction, constant = change @ self._rows, change @ self._excess
        low, high, slope_low, slope_high, share = 0.0, 1.0, first_slope, 0.0, 1.0
        for attempt in range(40):
            slope = float(constant + direction @ self._at(shift + share * direction)[2])
            if slope >= -1e-6 * first_slope and (share == 1 or slope <= 0.3 * first_slope):
                return share
            if slope > 0:
                low, slope_low = share, slope
            else:
                high, slope_high = share, slope
            secant = low + (high - low) * slope_low / (slope_low - slope_high)
            share = secant if attempt % 2 == 0 else float(np.sqrt(max(low, 1e-3 * high) * high))
        return low
