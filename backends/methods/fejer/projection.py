"""The nearest point of a strategy set that also meets some linear cuts, exact to rounding."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from gamec.backends.core.engines import Engines
from gamec.backends.methods.fejer.equations import Flat
from gamec.backends.subproblems.quadratic import Rows, shortest_move
from gamec.compiler.cvx.piece import SubproblemError
from gamec.compiler.graph.rounding import EPSILON
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats, Ints
from gamec.grammar.deadline import check_time

DENSE_LIMIT = 320  # variables, up to which bounds and equations are rows of one least-distance problem
_BOUND_ROUNDS = 4  # in a large space with equations, each turns the bounds that are broken into one more cut


class Empty(Exception):
    """The cuts have no common point."""


class Space:
    """The boxes, simplices and balls, followed by some `extra` coordinates that are free.

    Distances are measured in `units`, which are equal within each simplex and ball.
    """

    def __init__(self, problem: Problem, engines: Engines | None = None, extra: int = 0) -> None:
        self.problem, self.engines, self.size = problem, engines or Engines(), problem.size + extra
        self.lower = np.pad(problem.lower, (0, extra), constant_values=-np.inf)
        self.upper = np.pad(problem.upper, (0, extra), constant_values=np.inf)
        self.moving: Ints = np.flatnonzero(self.lower < self.upper)
        self.is_dense = len(self.moving) <= DENSE_LIMIT
        self.units = np.ones(self.size)
        self._simple = problem.with_bounds(self.lower[: problem.size], self.upper[: problem.size])  # views of them
        self._equations, self._levels = csr_array((0, self.size)), np.empty(0)
        for regions in problem.regions if self.is_dense or self.engines.insists_on_cvxpy else ():
            if regions.kind == "simplex":
                shape, used = (len(regions.extents), self.size), np.flatnonzero(regions.counts)
                sums = csr_array((np.ones(len(regions.groups)), (regions.groups, regions.positions)), shape=shape)
                self.require(sums[used], regions.extents[used])

    def require(self, normals: Any, levels: Floats) -> None:
        """Linear equations that `nearest` is to keep, as a CSR array over the first coordinates."""
        padded = csr_array((normals.data, normals.indices, normals.indptr), shape=(len(levels), self.size))
        self._equations = vstack([self._equations, padded], format="csr")
        self._levels = np.concatenate([self._levels, levels])
        # An equation in one variable fixes it exactly: rounding error beside a level of 0 would be a violation.
        alone = np.flatnonzero(np.diff(padded.indptr) == 1)
        at, values = padded.indices[padded.indptr[alone]], levels[alone] / padded.data[padded.indptr[alone]]
        fits = np.isfinite(values) & (self.lower[at] <= values) & (values <= self.upper[at])
        self.lower[at[fits]] = self.upper[at[fits]] = values[fits]
        self.moving = np.flatnonzero(self.lower < self.upper)
        self._forget_factors()

    @property
    def has_equations(self) -> bool:
        return len(self._levels) > 0

    def measure_in(self, units: Floats) -> None:
        self.units = units.copy()
        for regions in self.problem.regions:
            logs = regions.totals(np.log(units[regions.positions]))
            self.units[regions.positions] = np.exp(logs / regions.counts[regions.groups])
        self._forget_factors()

    def _forget_factors(self) -> None:
        for name in ("_flat", "_sparse_flat"):
            self.__dict__.pop(name, None)

    def length(self, move: Floats) -> float:
        return float(np.linalg.norm(move / self.units))

    def clip(self, z: Floats) -> Floats:
        """The nearest point of the simple sets alone."""
        count = self.problem.size
        return np.concatenate([self._simple.project(z[:count]), z[count:]])

    def project(self, z: Floats) -> Floats:
        """The same, by the run's engine."""
        clipped = self.clip(z)
        if self.engines.insists_on_cvxpy and (clipped != z).any():
            return self.clip(self.nearest(z, np.empty((0, self.size)), np.empty(0))[0])
        return clipped

    def nearest(self, z: Floats, normals: Floats, limits: Floats) -> tuple[Floats, Floats]:
        """The projection on normals @ p <= limits, and its multipliers. A dense space leaves balls to the cuts.

        With many variables and equations it is a Fejér step towards that projection, which may be all of it.
        """
        check_time()
        if self.engines.insists_on_cvxpy:
            return self._by_cvxpy(z, normals, limits)
        self.engines.record("least squares")
        if not self.is_dense:
            return (
                self._on_flat(z, normals, limits) if len(self._levels) else _DualAscent(self, z, normals, limits).run()
            )
        for looseness in (2.0, 2e2, 2e4):  # cuts that meet in one point may miss each other by their rounding
            if found := self._least_distance(z, normals, limits, looseness * EPSILON):
                return np.clip(found[0], self.lower, self.upper), found[1]
        raise Empty

    def _by_cvxpy(self, z: Floats, normals: Floats, limits: Floats) -> tuple[Floats, Floats]:
        from gamec.backends.subproblems.by_cvxpy import cvxpy_step

        matrix = vstack([csr_array(normals), self._equations], format="csr")
        values, is_equation = matrix @ z - np.r_[limits, self._levels], np.arange(matrix.shape[0]) >= len(limits)
        rounding = 4 * EPSILON * (abs(matrix) @ np.abs(z))
        values = np.where(is_equation, values * (np.abs(values) > rounding), values - rounding)
        if not np.where(is_equation, values, values > 0).any() and ((self.lower <= z) & (z <= self.upper)).all():
            return z, np.zeros(len(limits))
        rows = Rows(matrix, values, is_equation)
        try:
            step = cvxpy_step(diags_array(self.units**-2), 0 * z, rows, self.lower - z, self.upper - z)
        except SubproblemError:
            raise Empty from None
        self.engines.record("cvxpy")
        pressed = step.bound_multipliers
        point = np.where(pressed > 0, self.upper, np.where(pressed < 0, self.lower, z + step.move))
        return np.clip(point, self.lower, self.upper) if self.is_dense else self.clip(point), step.row_multipliers[
            : len(limits)
        ]

    @cached_property
    def _sparse_flat(self) -> Flat:
        return Flat(self._equations, self._levels, self.units * (self.lower < self.upper))

    def _on_flat(self, z: Floats, normals: Floats, limits: Floats) -> tuple[Floats, Floats]:
        flat, count = self._sparse_flat, len(limits)
        z = flat.nearest(np.where(self.lower < self.upper, z, self.lower))
        rows = flat.along(normals)
        excess = normals @ z - limits - 2 * EPSILON * (np.abs(normals) @ np.abs(z))
        clipped, weights = None, np.zeros(count)
        for _ in range(_BOUND_ROUNDS):
            sizes = np.linalg.norm(rows, axis=1)
            sizes[sizes == 0] = np.inf
            if (found := shortest_move(rows / sizes[:, None], excess / sizes)) is None:
                break
            point, weights = z + self.units * found[0], (found[1] / sizes)[:count]
            clipped = self.clip(point)
            if not (normal := (point - clipped) / self.units**2).any():
                break
            rows, excess = np.vstack([rows, flat.along(normal[None])]), np.append(excess, normal @ (z - clipped))
        if clipped is None:
            raise Empty
        return clipped, weights

    @cached_property
    def _flat(self) -> tuple[Floats, Floats]:
        """An orthonormal basis of the moves that keep the equations, and the map from their residual to its cure."""
        units = self.units[self.moving]
        if not len(self._levels) or not len(units):
            return np.eye(len(units)), np.zeros((len(units), len(self._levels)))
        scaled = self._equations.toarray()[:, self.moving] * units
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
            check_time()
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
