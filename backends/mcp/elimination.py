"""Divides out the unknowns that do not touch each other, and factorizes the Schur complement on the rest."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from gamec.backends.mcp.factorization import Singular, Solve, SparseSolver, dense_solver
from gamec.compiler.graph.nodes import as_slice
from gamec.dsl.array_types import Bools, Floats, Ints

_DENSE = 400  # rows of a complement, up to which dense LU beats sparse
_MAX_DENSE = 6000  # rows: a dense matrix of this order takes about 300 MB
_SYMMETRIC_FROM = 100  # rows, below which the test for symmetry costs more than it saves
_PINNED_PIVOT = 1e-30  # an unknown that is held on its bound adds nothing to the complement


class _Block:
    """Some entries of the matrix, as a dense array or a CSR one with a fixed structure."""

    def __init__(self, taken: Ints, rows: Ints, columns: Ints, shape: tuple[int, int], is_dense: bool) -> None:
        self._shape, self._is_dense = shape, is_dense
        self._taken, self._keys = taken, rows * shape[1] + columns
        if not is_dense:
            order = np.argsort(self._keys, kind="stable")
            self._taken, self._columns = taken[order], columns[order].astype(np.int32)
            self._starts = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=shape[0]))]).astype(np.int32)

    def matrix(self, entries: Floats) -> Any:
        if self._is_dense:
            dense = np.zeros(self._shape)
            dense.ravel()[self._keys] = entries[self._taken]
            return dense
        from scipy.sparse import csr_array

        return csr_array((entries[self._taken], self._columns, self._starts), shape=self._shape)


class Elimination:
    def __init__(self, size: int, rows: Ints, columns: Ints, has_pivot: Bools) -> None:
        self.size = size
        on_diagonal = rows == columns
        self.on_diagonal, off = np.flatnonzero(on_diagonal), np.flatnonzero(~on_diagonal)
        self.diagonal_rows = rows[self.on_diagonal]
        rows, columns = rows[off], columns[off]
        is_gone = _independent_set(size, rows, columns, has_pivot)
        gone, kept = np.flatnonzero(is_gone), np.flatnonzero(~is_gone)
        self.gone, self.kept = as_slice(gone) or gone, as_slice(kept) or kept
        place = np.empty(size, dtype=np.intp)
        place[gone], place[kept] = np.arange(len(gone)), np.arange(len(kept))
        self.is_dense = len(kept) <= _MAX_DENSE and len(kept) * len(gone) <= 3 * len(off)
        from_gone, to_gone = is_gone[rows], is_gone[columns]

        def block(mask: Bools, height: int, width: int) -> _Block:
            chosen = np.flatnonzero(mask)
            return _Block(off[chosen], place[rows[chosen]], place[columns[chosen]], (height, width), self.is_dense)

        self.blocks = (
            block(from_gone, len(gone), len(kept)),
            block(to_gone, len(kept), len(gone)),
            block(~(from_gone | to_gone), len(kept), len(kept)),
        )
        self.sparse_solver = SparseSolver()

    def matrix(self, entries: Floats) -> BlockMatrix:
        return BlockMatrix(self, entries)


class BlockMatrix:
    def __init__(self, plan: Elimination, entries: Floats) -> None:
        self._plan = plan
        self._diagonal = np.zeros(plan.size)
        self._diagonal[plan.diagonal_rows] = entries[plan.on_diagonal]
        self._right, self._below, self._corner = (block.matrix(entries) for block in plan.blocks)
        self.row_sizes = np.abs(self._diagonal)
        for rows, block in ((plan.gone, self._right), (plan.kept, self._below), (plan.kept, self._corner)):
            self.row_sizes[rows] += abs(block) @ np.ones(block.shape[1])

    def times(self, vector: Floats) -> Floats:
        gone, kept = self._plan.gone, self._plan.kept
        product = self._diagonal * vector
        product[gone] += self._right @ vector[kept]
        product[kept] += self._below @ vector[gone] + self._corner @ vector[kept]
        return product

    @cached_property
    def _mirror(self) -> tuple[Floats, Floats] | None:
        """(a, b) if below = a[:, None] * right.T * b, as with a constraint's gradient and its multiplier's column."""
        ratios = self._below[:, :1] / self._right[:1].T, self._below[:1] / self._right[:, :1].T
        across, down = ratios[0].ravel() / ratios[0][0, 0], ratios[1].ravel()
        is_mirror = np.allclose(self._below, across[:, None] * self._right.T * down, rtol=1e-13, atol=0)
        return (across, down) if is_mirror and ((down > 0).all() or (down < 0).all()) else None

    def _through_gone(self, inverse: Floats) -> Any:
        """below @ diag(inverse) @ right, for dense blocks."""
        if min(self._right.shape) < _SYMMETRIC_FROM:
            return (self._below * inverse) @ self._right
        felt = np.flatnonzero(np.abs(inverse) > _PINNED_PIVOT)
        if self._mirror is None or (inverse < 0).any():
            return (self._below[:, felt] * inverse[felt]) @ self._right[felt]
        across, down = self._mirror
        root = self._right[felt]
        root *= np.sqrt(np.abs(down * inverse))[felt, None]
        product = root.T @ root  # BLAS does half the work for a matrix times its own transpose
        product *= (np.sign(down[0]) * across)[:, None]
        return product

    def _complement(self, inverse: Floats, diagonal: Floats) -> Solve:
        if self._plan.is_dense:
            schur = self._corner - self._through_gone(inverse)
        else:
            from scipy.sparse import diags_array

            below = self._below.copy()
            below.data *= inverse[below.indices]
            schur = self._corner - below @ self._right
            if len(diagonal) > _DENSE and schur.nnz <= 0.08 * len(diagonal) ** 2:
                return self._plan.sparse_solver.factorize((schur + diags_array(diagonal)).tocsr())
            schur = schur.toarray()
        schur[np.diag_indices(len(diagonal))] += diagonal
        return dense_solver(schur)

    def factorize(self, diagonal: Floats) -> Solve:
        gone, kept = self._plan.gone, self._plan.kept
        diagonal = diagonal + self._diagonal
        inverse = 1 / diagonal[gone]
        if not np.isfinite(inverse.sum()):
            raise Singular
        solve_kept = self._complement(inverse, diagonal[kept])

        def solve(vector: Floats) -> Floats:
            solution, own = np.empty(len(vector)), vector[gone] * inverse
            solution[kept] = rest = solve_kept(vector[kept] - self._below @ own)
            solution[gone] = own - inverse * (self._right @ rest)
            return solution

        return solve


def _independent_set(size: int, rows: Ints, columns: Ints, candidates: Bools) -> Bools:
    """Unknowns with no entry between them, those of low degree first, and none whose elimination would fill much."""
    across, down = np.bincount(rows, minlength=size), np.bincount(columns, minlength=size)
    rank = np.empty(size, dtype=np.int32)
    rank[np.argsort(across + down, kind="stable")] = np.arange(size)
    chosen, undecided = np.zeros(size, dtype=bool), candidates & (np.maximum(across, down) <= _MAX_DENSE)
    for _ in range(4):
        if not undecided.all():
            live = np.flatnonzero(undecided[rows] & undecided[columns])
            rows, columns = rows[live], columns[live]
        winners = undecided.copy()
        winners[np.where(rank[rows] > rank[columns], rows, columns)] = False
        chosen |= winners
        undecided &= ~winners
        undecided[rows[winners[columns]]] = undecided[columns[winners[rows]]] = False
        if not undecided.any():
            break
    return chosen
