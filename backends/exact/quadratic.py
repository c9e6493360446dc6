"""The exact least value of a quadratic, convex or not, on a polyhedron."""

from __future__ import annotations

import math
from fractions import Fraction

import numpy as np

from gamec.backends.exact.polyhedra import Exact, Polyhedron, whole_multiple


class Endless(Exception):
    """The quadratic falls without limit along a ray of the polyhedron."""

    def __init__(self, start: Exact, direction: Exact) -> None:
        super().__init__()
        self.start, self.direction = start, direction


def falling_direction(curvature: Exact) -> Exact | None:
    """An integer direction in which a symmetric matrix is negative, or None if it is positive semidefinite."""
    matrix, axes = curvature * Fraction(1), np.eye(len(curvature), dtype=object)
    for k in range(len(matrix)):
        pivot, others = matrix[k, k], k + 1 + np.flatnonzero(matrix[k, k + 1 :])
        if pivot < 0:
            return whole_multiple(axes[k])
        if not pivot and len(others):
            j = others[0]
            return whole_multiple(axes[j] - axes[k] * ((matrix[j, j] + 1) / (2 * matrix[k, j])))
        for j in others:
            factor = matrix[k, j] / pivot
            axes[j], matrix[j] = axes[j] - factor * axes[k], matrix[j] - factor * matrix[k]
    return None


class Quadratic:
    """(1, t) @ form @ (1, t), where t is a polyhedron's coordinates."""

    def __init__(self, form: Exact) -> None:
        self._count = len(form) - 1
        self._read = np.flatnonzero(form[1:].astype(bool).any(axis=1))
        kept = np.append(0, self._read + 1)
        self._form = form[np.ix_(kept, kept)]

    @property
    def is_convex(self) -> bool:
        return falling_direction(self._form[1:, 1:]) is None

    def _frame(self, polyhedron: Polyhedron) -> Exact:
        """(1, t) in terms of the polyhedron's columns, times its divisor."""
        one = np.array([polyhedron.divisor, *(0 for _ in polyhedron.columns)], dtype=object)
        frame = np.vstack([one, polyhedron.table[self._read]])
        polyhedron.effort.spend(self._form.size + frame.size, polyhedron.divisor)
        return frame

    def value(self, polyhedron: Polyhedron) -> Fraction:
        point = self._frame(polyhedron)[:, 0]
        return Fraction(point @ self._form @ point, polyhedron.divisor**2)

    def _endless(self, polyhedron: Polyhedron, slopes: Exact) -> Endless:
        return Endless(polyhedron.point(self._count), slopes[: self._count])

    def descend(self, polyhedron: Polyhedron) -> Polyhedron:
        """A copy at its least point, where the quadratic is convex on it, by Beale's method. Raises Endless."""
        polyhedron = polyhedron.copy()
        while True:
            frame = self._frame(polyhedron)
            gradient = frame[:, 0] @ self._form @ frame
            column = polyhedron.rising_column(-gradient)
            if column is None:
                return polyhedron
            way = -1 if gradient[column] > 0 else 1
            row = polyhedron.blocking_row(column, way)
            # The slope along this edge is itself an affine form: where it reaches 0 first, it joins the basis.
            slope = (frame[:, column] // math.gcd(*frame[:, column])) @ self._form @ frame
            blocking = None if row is None else polyhedron.table[row]
            if slope[column] > 0 and (
                blocking is None or abs(slope[0] * blocking[column]) < blocking[0] * slope[column]
            ):
                row = polyhedron.add_form(slope)
            if row is None:
                raise self._endless(polyhedron, way * polyhedron.table[:, column])
            polyhedron.pivot(row, column)

    def least(self, polyhedron: Polyhedron, searched: tuple[int, ...] = ()) -> Polyhedron | None:
        """A copy at its least point. None if it lies in the faces where one of the forms `searched` is 0."""
        if not all(polyhedron.can_be_positive(row) for row in searched):
            return None
        polyhedron.tighten()
        edges = self._frame(polyhedron)[:, 1:]
        polyhedron.effort.spend(edges.shape[1] * (self._form.size + 4 * edges.size), polyhedron.divisor)
        direction = falling_direction(edges.T @ self._form @ edges)
        if direction is None:
            return self.descend(polyhedron)
        # Along this direction the quadratic is concave, so from any point it is no greater at one of the ends.
        slopes = polyhedron.table[:, 1:] @ direction
        for way in (1, -1):
            if (way * slopes[polyhedron.signed] >= 0).all():
                raise self._endless(polyhedron, way * slopes)
        candidates = [polyhedron.copy()]
        for row in np.flatnonzero(polyhedron.signed & slopes.astype(bool)).tolist():
            face = polyhedron.copy()
            if row not in searched and face.fix(row):
                candidates += filter(None, [self.least(face, searched)])
                searched = (*searched, row)
        return min(candidates, key=self.value)
