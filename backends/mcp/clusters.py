"""Sparse LU of a saddle-point matrix, in an order that needs no pivots off the diagonal."""

from __future__ import annotations

from typing import Any

import numpy as np

from gamec.backends.mcp.factorization import Solve, bordered_solver, dense_solver, sparse_solver, suits_dense
from gamec.dsl.array_types import Bools, Floats

_PIVOT_NOISE = 2e-15  # of the terms that a pivot is the sum of
_AMPLIFIED = 1e4  # in scaled terms: such entries come from small pivots, and must not meet another
_MOST_ENTRIES = 50  # in a row or column: an unknown with more would fill in, and is better left till last
_CLUSTER = 8  # unknowns: a larger group that all touch each other is left to sparse LU


def schur_complement(corner: Any, through: Any, diagonal: Floats | float = 0.0) -> Any:
    """A sparse Schur complement. Where large terms cancel, a pivot is shifted past their rounding noise."""
    from scipy.sparse import diags_array

    return corner + diags_array(diagonal - _PIVOT_NOISE * through.diagonal(), format="csr") - through


def clusters_first(matrix: Any, has_pivot: Bools) -> Solve:
    """Sparse LU, after inverting small clusters of variables, such as a few players' flows on one link.

    Left to itself it would start with their constraints, which have no pivots, and fill in.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    sizes = abs(matrix)
    largest = np.maximum(sizes.sum(axis=0), sizes.sum(axis=1))
    degrees = np.maximum(np.diff(matrix.indptr), np.bincount(matrix.indices, minlength=len(has_pivot)))
    is_safe = (largest <= _AMPLIFIED * np.maximum(sizes.diagonal(), 1.0)) & (degrees <= _MOST_ENTRIES)
    candidates = np.flatnonzero(has_pivot & is_safe)
    if has_pivot.all() or not len(candidates):
        return bordered_solver(matrix, sparse_solver)
    labels = connected_components(matrix[candidates][:, candidates], directed=False)[1]
    is_small = np.bincount(labels)[labels] <= _CLUSTER
    if not is_small.any():
        return bordered_solver(matrix, sparse_solver)
    order = np.argsort(labels[is_small], kind="stable")
    gone = candidates[is_small][order]
    _, cluster, counts = np.unique(labels[is_small][order], return_inverse=True, return_counts=True)
    kept, rank = (
        np.delete(np.arange(len(has_pivot)), gone),
        np.arange(len(gone)) - (counts.cumsum() - counts)[cluster],
    )
    upper, lower = matrix[gone], matrix[kept]
    own, right, below = upper[:, gone].tocoo(), upper[:, kept], lower[:, gone]
    is_used = np.arange(counts.max()) < counts[:, None]
    blocks = np.eye(counts.max()) * ~is_used[:, None]
    blocks[cluster[own.row], rank[own.row], rank[own.col]] = own.data
    try:
        balance = 1 / np.maximum(np.abs(blocks).max(axis=2), 1e-300)  # or a barrier's row would win every pivot
        blocks = np.linalg.inv(blocks * balance[:, :, None]) * balance[:, None]
    except np.linalg.LinAlgError:
        return bordered_solver(matrix, sparse_solver)
    which, row, column = np.nonzero(is_used[:, :, None] & is_used[:, None])
    first = (counts.cumsum() - counts)[which]
    inverse = csr_array((blocks[which, row, column], (first + row, first + column)), own.shape)
    schur = schur_complement(lower[:, kept], below @ inverse @ right)
    solve_kept = dense_solver(schur.toarray()) if suits_dense(schur) else bordered_solver(schur, sparse_solver)

    def solve(vector: Floats) -> Floats:
        solution = np.empty(len(vector))
        solution[kept] = rest = solve_kept(vector[kept] - below @ (inverse @ vector[gone]))
        solution[gone] = inverse @ (vector[gone] - right @ rest)
        return solution

    return solve
