"""Solves Newton's systems (J + D) d = r, by the structure of J: small, diagonal with a border, or sparse."""

from __future__ import annotations

from functools import cached_property
from typing import Protocol

import numpy as np

from gamec.backends.mcp.elimination import Elimination
from gamec.backends.mcp.factorization import SMALL, Singular, Solve, dense_solver
from gamec.dsl.array_types import Bools, Floats, Ints

__all__ = ["Factors", "Matrix", "Pattern", "Singular"]

_REGULARIZATION = 1e-10  # beside a row's size: above rounding, yet small enough to be refined away
_ACCURATE = 1e-13  # a relative residual that refinement cannot improve
_PINNED = 1e40  # a diagonal that drowns the rest of its row, so that the pattern need not change


class Matrix(Protocol):
    row_sizes: Floats

    def times(self, vector: Floats) -> Floats: ...

    def factorize(self, diagonal: Floats) -> Solve: ...


class Pattern:
    """Where a family of matrices has nonzeros. `has_pivot` marks the diagonal entries that can be divided by.

    `owner` gives the player of each of the first unknowns, and the last `auxiliaries` stand for sums.
    """

    def __init__(
        self, size: int, rows: Ints, columns: Ints, has_pivot: Bools, owner: Ints | None = None, auxiliaries: int = 0
    ) -> None:
        self.size, self.rows, self.columns = size, rows, columns
        self._has_pivot, self._auxiliaries = has_pivot, auxiliaries
        self._owner = np.zeros(size - auxiliaries, dtype=np.intp) if owner is None else owner

    @cached_property
    def _elimination(self) -> Elimination:
        return Elimination(self.size, self.rows, self.columns, self._has_pivot, len(self._owner), self._is_linking)

    def _is_linking(self) -> Bools:
        """The sums, and whatever else is tied to the variables of several other players: shared rows and prices."""
        player = np.full(self.size, -1)
        player[: len(self._owner)] = self._owner
        is_linking = np.arange(self.size) >= self.size - self._auxiliaries
        for ends, others in ((self.rows, self.columns), (self.columns, self.rows)):
            theirs = player[others]
            foreign = np.flatnonzero((theirs >= 0) & (theirs != player[ends]))
            ends, theirs, some = ends[foreign], theirs[foreign], np.empty(self.size, dtype=np.intp)
            some[ends] = theirs
            is_linking[ends[some[ends] != theirs]] = True
        return is_linking

    def matrix(self, entries: Floats) -> Matrix:
        if self.size > SMALL:
            return self._elimination.matrix(entries)
        dense = np.zeros((self.size, self.size))
        dense[self.rows, self.columns] = entries
        return _Small(dense)


class _Small:
    def __init__(self, dense: Floats) -> None:
        self._dense = dense
        self.row_sizes: Floats = np.abs(dense).sum(axis=1)

    def times(self, vector: Floats) -> Floats:
        return self._dense @ vector

    def factorize(self, diagonal: Floats) -> Solve:
        whole = self._dense.copy()
        whole.ravel()[:: len(whole) + 1] += diagonal
        return dense_solver(whole)


class Factors:
    """Of share * J + diagonal, with the identity's rows where `held`. Rows past `diagonal` are auxiliary: just J.

    The others get a small extra diagonal, so that a singular system has a solution; refinement takes it out again.
    """

    def __init__(self, matrix: Matrix, diagonal: Floats, share: float, held: Bools) -> None:
        self._matrix, self._count = matrix, len(diagonal)
        self._boost = np.where(held, _PINNED, 1 / share)
        self._diagonal = np.zeros(len(matrix.row_sizes))
        self._diagonal[: self._count] = np.where(held, _PINNED, diagonal / share)
        sizes, shifted = matrix.row_sizes[: self._count], self._diagonal.copy()
        shifted[: self._count] += _REGULARIZATION * np.where(sizes > 0, sizes, diagonal == 0)
        self._solve = matrix.factorize(shifted)

    def solve(self, right: Floats, refinements: int = 0) -> Floats:
        count, whole = self._count, np.zeros(len(self._diagonal))
        np.multiply(right, self._boost, out=whole[:count])
        solution, previous = self._solve(whole), np.inf
        for _ in range(refinements):
            residual = whole - self._matrix.times(solution)
            residual -= self._diagonal * solution
            size = max(np.abs(residual[:count] / self._boost).max(), np.abs(residual[count:]).max(initial=0.0))
            if size <= _ACCURATE * np.abs(right).max() or not size < 0.5 * previous:
                break
            solution, previous = solution + self._solve(residual), size
        if not np.isfinite(solution.sum()):
            raise Singular
        return solution[:count]
