"""Solves with many sparse blocks that meet only in a border, as players do who share the links of a network.

| core    beside |     The core is block diagonal, and each block gets its own LU. The border's Schur complement
| below   corner |     is dense, so it is formed from a working set only, and preconditions a Krylov method.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from gamec.backends.core.progress import checkpoint
from gamec.backends.mcp.factorization import MAX_DENSE, Solve, dense_solver, sparse_solver
from gamec.dsl.array_types import Floats, Ints

_GROUP = 300  # rows, up to which small blocks are factorized together
_COLUMNS = 64  # of the border, solved for at once: they stay in the cache
_ACCURACY = 1e-4  # of the border's residual, beside its solution; refinement goes on from there
_ROUNDING = 1e-14  # of the right-hand side
_KRYLOV_STEPS = 60  # a preconditioner that needs more has left out too much


class Core:
    """The factors of a block-diagonal CSR matrix."""

    def __init__(self, matrix: Any) -> None:
        self.order, ends = _groups(matrix)
        if (self.order[1:] < self.order[:-1]).any():
            matrix = matrix[self.order][:, self.order]
        self._blocks: list[tuple[slice, Solve]] = []
        for rows in map(slice, [0, *ends], ends):
            checkpoint(f"factorizing block {len(self._blocks) + 1} of {len(ends)}")
            starts, entries = _span(matrix, rows)
            block = csr_array(
                (matrix.data[entries], matrix.indices[entries] - rows.start, starts), (len(starts) - 1,) * 2
            )
            self._blocks.append((rows, sparse_solver(block)))

    def solve(self, right: Floats) -> Floats:
        right, solution = right[self.order], np.empty(right.shape)
        solution[self.order] = np.concatenate([solve(right[rows]) for rows, solve in self._blocks])
        return solution

    def border_solver(self, matrix: Any) -> Solve | None:
        """For the Schur complement on this matrix's border, unless that is too large. Its own core is not read."""
        count = len(self.order)
        lower = matrix[count:]
        corner, beside, above = lower[:, count:], matrix[:, count:][self.order], lower.T.tocsr()[self.order]
        # Most of the border may have no ties at all, and stays out of the dense matrix.
        diagonal, ties = corner.diagonal(), corner.tocoo()
        is_tied, off = diagonal == 0, ties.row != ties.col
        is_tied[np.concatenate([beside.indices, above.indices, ties.row[off], ties.col[off]])] = True
        tied, place = np.flatnonzero(is_tied), np.cumsum(is_tied) - 1
        if len(tied) > MAX_DENSE:
            return None
        complement = corner[tied][:, tied].toarray()
        for number, (rows, solve) in enumerate(self._blocks, 1):
            checkpoint(f"eliminating block {number} of {len(self._blocks)}")
            (columns, right), (touched, left) = _compact(beside, rows), _compact(above, rows)
            if len(columns) and len(touched):
                right, starts = right.toarray(order="F"), range(0, len(columns), _COLUMNS)
                product = np.hstack([left.T @ solve(right[:, start : start + _COLUMNS]) for start in starts])
                complement[np.ix_(place[touched], place[columns])] -= product
        solve_tied, inverse = dense_solver(complement), 1 / np.where(is_tied, 1.0, diagonal)

        def solve_border(right: Floats) -> Floats:
            solution = right * inverse
            solution[tied] = solve_tied(right[tied])
            return solution

        return solve_border


class Arrow:
    """Where `precondition` proves too rough for the border, the whole Schur complement is formed after all."""

    def __init__(self, matrix: Any, core: Core, precondition: Solve) -> None:
        self._matrix, self._core, self._count = matrix, core, len(core.order)
        lower = matrix[self._count :]
        self._beside = matrix[: self._count, self._count :]
        self._below, self._corner = lower[:, : self._count], lower[:, self._count :]
        self._krylov = _Krylov(precondition, lower.shape[0])
        self._exact: Solve | None = None

    def _times(self, border: Floats) -> Floats:
        product: Floats = self._corner @ border - self._below @ self._core.solve(self._beside @ border)
        return product

    def solve(self, right: Floats) -> Floats:
        own = right[: self._count]
        reduced = right[self._count :] - self._below @ self._core.solve(own)
        border = None if self._exact else self._krylov.solve(self._times, reduced)
        if border is None:
            self._exact = self._exact or self._core.border_solver(self._matrix) or self._by_sparse_factors()
            border = self._exact(reduced)
        return np.concatenate([self._core.solve(own - self._beside @ border), border])

    def _by_sparse_factors(self) -> Solve:
        solve, count = sparse_solver(self._matrix), self._count
        return lambda reduced: solve(np.pad(reduced, (count, 0)))[count:]


class _Krylov:
    """Generalised conjugate residuals. Its directions serve later right-hand sides too, as SciPy's GMRES's do not."""

    def __init__(self, precondition: Solve, size: int) -> None:
        self._precondition = precondition
        self._directions, self._images = np.zeros((0, size)), np.zeros((0, size))

    def solve(self, times: Solve, right: Floats) -> Floats | None:
        shares, size = self._images @ right, np.linalg.norm(right)
        solution, residual = shares @ self._directions, right - shares @ self._images
        for _ in range(_KRYLOV_STEPS):
            if np.linalg.norm(residual) <= max(_ACCURACY * min(np.linalg.norm(solution), size), _ROUNDING * size):
                return solution
            checkpoint("solving for the shared unknowns")
            direction = self._precondition(residual)
            image = times(direction)
            for _ in range(2):  # Gram-Schmidt twice keeps them orthogonal
                shares = self._images @ image
                direction, image = direction - shares @ self._directions, image - shares @ self._images
            if not (length := np.linalg.norm(image)) > 0:
                break
            direction, image = direction / length, image / length
            self._directions, self._images = np.vstack([self._directions, direction]), np.vstack([self._images, image])
            share = image @ residual
            solution, residual = solution + share * direction, residual - share * image
        return None


def _span(matrix: Any, rows: slice) -> tuple[Ints, slice]:
    """Where each of these rows of a CSR matrix starts among their entries, and where those are."""
    starts = matrix.indptr[rows.start : rows.stop + 1]
    return starts - starts[0], slice(starts[0], starts[-1])


def _compact(matrix: Any, rows: slice) -> tuple[Ints, Any]:
    """The columns in which these rows have entries, and the matrix of just those."""
    starts, entries = _span(matrix, rows)
    columns, indices = np.unique(matrix.indices[entries], return_inverse=True)
    shape = len(starts) - 1, len(columns)
    return columns, csr_array((matrix.data[entries], indices, starts), shape) if len(columns) else None


def _groups(matrix: Any) -> tuple[Ints, list[int]]:
    """An order in which the blocks follow one another, and where each group of them ends."""
    labels = connected_components(matrix, directed=False)[1]
    ends: list[int] = []
    start = 0
    for end in np.cumsum(np.bincount(labels)).tolist():
        if ends and end - start <= _GROUP:
            ends[-1] = end
        else:
            start = ends[-1] if ends else 0
            ends.append(end)
    return np.argsort(labels, kind="stable"), ends
