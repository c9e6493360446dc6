"""Divides out the unknowns that do not touch each other, and factorizes the Schur complement on the rest."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from gamec.backends.mcp.clusters import clusters_first, schur_complement
from gamec.backends.mcp.factorization import DENSE, MAX_DENSE, BandSolver, Singular, Solve, dense_solver, suits_dense
from gamec.compiler.graph.nodes import as_slice
from gamec.dsl.array_types import Bools, Floats, Ints

_HEAVY = 2500  # products in one unknown's elimination, from which it may be part of a dense block
_HEAVY_SHARE = 0.1  # how full that block must be: BLAS is over ten times faster than a sparse product
_SYMMETRIC_FROM = 100  # rows, below which the test for symmetry costs more than it saves
_CORE_TO_BORDER = 3  # with a smaller core, sparse LU of the whole fills in little
_WEAK = 0.05  # of the border's diagonal: a smaller term is left to the Krylov method
_PROBES = 4  # enough for an order of magnitude
_PINNED_PIVOT = 1e-30  # an unknown that is held on its bound adds nothing to the complement


class _Block:
    """Some entries of the matrix, as a dense array or a CSR one with a fixed structure."""

    def __init__(self, taken: Ints, rows: Ints, columns: Ints, shape: tuple[int, int], is_dense: bool) -> None:
        self._shape, self._is_dense = shape, is_dense
        self._taken, self._keys = as_slice(taken) or taken, rows * shape[1] + columns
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
    """The plan for one pattern. The first unknowns are the `variables`, and `is_linking` marks a possible border."""

    def __init__(
        self, size: int, rows: Ints, columns: Ints, has_pivot: Bools, variables: int, is_linking: Callable[[], Bools]
    ) -> None:
        self.size = size
        on_diagonal = rows == columns
        self.on_diagonal, off = np.flatnonzero(on_diagonal), np.flatnonzero(~on_diagonal)
        self.diagonal_rows = rows[self.on_diagonal]
        rows, columns = rows[off], columns[off]
        is_gone = _independent_set(size, rows, columns, has_pivot)
        gone, kept = np.flatnonzero(is_gone), np.flatnonzero(~is_gone)
        self.core = 0  # if the complement is an arrow, how many of the kept unknowns come before its border
        self.is_dense = len(kept) <= MAX_DENSE and len(kept) * len(gone) <= 3 * len(off)
        self.is_dense &= len(kept) <= DENSE or len(kept) ** 2 <= 2 * len(off)
        if len(kept) > DENSE and not self.is_dense:
            is_border = is_linking()[kept]
            if 0 < is_border.sum() <= len(kept) / _CORE_TO_BORDER:
                kept, self.core = kept[np.argsort(is_border, kind="stable")], int((~is_border).sum())
        self.gone, self.kept = as_slice(gone) or gone, as_slice(kept) or kept
        self.has_pivot = has_pivot[kept] & (kept < variables)
        place = np.empty(size, dtype=np.intp)
        place[gone], place[kept] = np.arange(len(gone)), np.arange(len(kept))
        self.heavy = gone[:0] if self.is_dense else _heavy(size, rows, columns, gone)
        from_gone, to_gone = is_gone[rows], is_gone[columns]

        def block(mask: Bools, height: int, width: int) -> _Block:
            chosen = np.flatnonzero(mask)
            return _Block(off[chosen], place[rows[chosen]], place[columns[chosen]], (height, width), self.is_dense)

        self.blocks = (
            block(from_gone, len(gone), len(kept)),
            block(to_gone, len(kept), len(gone)),
            block(~(from_gone | to_gone), len(kept), len(kept)),
        )
        self.band_solver = BandSolver()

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
            schur[np.diag_indices(len(diagonal))] += diagonal
            return dense_solver(schur)
        schur, plan = self._sparse_complement(inverse, diagonal), self._plan
        if suits_dense(schur):
            return dense_solver(schur.toarray())
        return (
            plan.band_solver.factorize(schur)
            or (self._arrow(schur, inverse, diagonal) if plan.core else None)
            or clusters_first(schur, plan.has_pivot)
        )

    def _arrow(self, schur: Any, inverse: Floats, diagonal: Floats) -> Solve | None:
        from gamec.backends.mcp.arrow import Arrow, Core

        core = Core(schur[: self._plan.core, : self._plan.core])
        is_working = self._compliance(inverse, core.solve) * self._border_stiffness(diagonal) > _WEAK
        precondition = core.border_solver(self._sparse_complement(inverse * is_working, diagonal))
        return Arrow(schur, core, precondition).solve if precondition else None

    def _sparse_complement(self, inverse: Floats, diagonal: Floats) -> Any:
        heavy, below = self._plan.heavy, self._below.copy()
        light = inverse.copy()
        light[heavy] = 0.0
        below.data *= light[below.indices]
        below.eliminate_zeros()
        through = below @ self._right
        return schur_complement(
            self._corner, through + self._through_heavy(inverse) if len(heavy) else through, diagonal
        )

    @cached_property
    def _heavy_blocks(self) -> tuple[Ints, Floats, Ints, Floats]:
        below, right = self._below[:, self._plan.heavy], self._right[self._plan.heavy]
        rows, columns = np.flatnonzero(np.diff(below.indptr)), np.unique(right.indices)
        return rows, below[rows].toarray(), columns, right[:, columns].toarray()

    def _through_heavy(self, inverse: Floats) -> Any:
        """A dense matrix of data in a sparse model goes through BLAS."""
        from scipy.sparse import csr_array

        rows, below, columns, right = self._heavy_blocks
        inverse, counts = inverse[self._plan.heavy], np.zeros(self._corner.shape[0] + 1, dtype=np.int32)
        felt, counts[rows + 1] = np.abs(inverse) > _PINNED_PIVOT, len(columns)
        product = (below[:, felt] * inverse[felt]) @ right[felt]
        return csr_array(
            (product.ravel(), np.tile(columns, len(rows)), counts.cumsum(dtype=np.int32)), self._corner.shape
        )

    def _compliance(self, inverse: Floats, solve_core: Solve) -> Floats:
        """How far each unknown that is gone yields to a push while the border stands still, estimated by probes.

        It is small for a variable that is near a bound, or that its player's equations determine. The others are the
        working set. With H the inverse without the border, H D H = H, so diag(H) is the variance of H sqrt(D) noise.
        """
        core, noise = self._plan.core, np.random.default_rng(0).random((len(inverse), _PROBES)) - 0.5
        own = noise * np.sqrt(12 / _PROBES * np.abs(inverse))[:, None]
        own += inverse[:, None] * (self._right[:, :core] @ solve_core(self._below[:core] @ own))
        return np.einsum("ij,ij->i", own, own)  # type: ignore[no-any-return]

    def _border_stiffness(self, diagonal: Floats) -> Floats:
        """What each unknown that is gone would add to the border, beside the diagonal there, if it yielded by 1."""
        core = self._plan.core
        right, below = abs(self._right[:, core:]), abs(self._below[core:])
        corner, ones = abs(self._corner), np.ones(len(diagonal))
        # In the border's own units a row and its column may differ in size, though only their product counts.
        down, across = right.sum(axis=0) + (ones @ corner)[core:], below.sum(axis=1) + (corner @ ones)[core:]
        balance = np.sqrt(np.maximum(down, 1e-100) / np.maximum(across, 1e-100))
        root = np.sqrt(np.maximum(np.abs(diagonal[core:]), 1e-100))
        felt: Floats = np.maximum(right @ (1 / (balance * root)), (balance / root) @ below) ** 2
        return felt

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


def _heavy(size: int, rows: Ints, columns: Ints, gone: Ints) -> Ints:
    """Which of the unknowns that are gone have long rows and columns, if together those make dense blocks."""
    across, down = np.bincount(rows, minlength=size)[gone], np.bincount(columns, minlength=size)[gone]
    heavy = np.flatnonzero(across * down >= _HEAVY)
    if not len(heavy):
        return heavy
    is_heavy = np.zeros(size, dtype=bool)
    is_heavy[gone[heavy]] = True
    width, height = (np.count_nonzero(np.bincount(b[is_heavy[a]])) for a, b in ((rows, columns), (columns, rows)))
    return heavy if _HEAVY_SHARE * width * height <= np.mean(across[heavy] * down[heavy]) else heavy[:0]


def _independent_set(size: int, rows: Ints, columns: Ints, candidates: Bools) -> Bools:
    """Unknowns with no entry between them, those of low degree first, and none whose elimination would fill much."""
    across, down = np.bincount(rows, minlength=size), np.bincount(columns, minlength=size)
    rank = np.empty(size, dtype=np.int32)
    rank[np.argsort(across + down, kind="stable")] = np.arange(size)
    chosen, undecided = np.zeros(size, dtype=bool), candidates & (np.maximum(across, down) <= MAX_DENSE)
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
