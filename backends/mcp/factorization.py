"""LU factors of a dense or a sparse matrix."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gamec.backends.core.progress import Awaited
from gamec.backends.core.threads import THREADED, one_thread
from gamec.dsl.array_types import Floats, Ints

Solve = Callable[[Floats], Floats]
SMALL = 120  # up to here NumPy alone is quicker than importing SciPy
DENSE = 400  # rows, up to which dense LU beats sparse
_FULL = 0.08  # the share of nonzeros from which it does at any size
MAX_DENSE = 6000  # rows: a dense matrix of this order takes about 300 MB
_LONG_SPARSE = 3000  # rows, from which a sparse LU that fills in can take seconds
_PIVOT_THRESHOLD = 1e-6  # of its row: a pivot off the diagonal spoils the ordering, so it is a last resort
_MAX_BAND = 100  # the half-width up to which a band is factorized as one
_MAX_BORDER_ENTRIES = 5e7  # of the dense border: 400 MB


class Singular(Exception):
    pass


def _lapack(name: str, size: int, *arguments: Any, **options: Any) -> Any:
    from scipy.linalg import lapack

    call = partial(getattr(lapack, name), *arguments, **options)
    if size >= THREADED:
        return Awaited(f"factorizing {size:,} dense equations", call).result
    with one_thread():
        return call()


def dense_solver(matrix: Floats) -> Solve:
    """Overwrites the matrix."""
    # Rows are balanced first, or a barrier term of 1e16 would win every pivot.
    balance = 1 / np.maximum(np.abs(matrix).max(axis=1, initial=0.0), 1e-300)
    matrix *= balance[:, None]
    if len(matrix) > SMALL:
        factors, pivots, failed = _lapack("dgetrf", len(matrix), matrix.T, overwrite_a=True)
        if failed:
            raise Singular
        return lambda right: _lapack("dgetrs", 1, factors, pivots, (right.T * balance).T, trans=1)[0]

    def solve(right: Floats) -> Floats:
        try:
            return np.linalg.solve(matrix, (right.T * balance).T)
        except np.linalg.LinAlgError:
            raise Singular from None

    return solve


def suits_dense(matrix: Any) -> bool:
    return bool(matrix.shape[0] <= DENSE or matrix.nnz > _FULL * matrix.shape[0] ** 2)


def sparse_solver(matrix: Any) -> Solve:
    from scipy.sparse.linalg import splu

    size = matrix.shape[0]
    # Panels and relaxed supernodes only pay where the factors have dense parts.
    tuning = {} if size > _LONG_SPARSE else {"relax": 1, "panel_size": 1}
    call = partial(splu, matrix.T, "MMD_AT_PLUS_A", _PIVOT_THRESHOLD, options={"SymmetricMode": True}, **tuning)
    try:
        if size <= _LONG_SPARSE:
            return partial(call().solve, trans="T")
        factors = Awaited(f"factorizing {size:,} sparse equations", call)
    except RuntimeError:
        raise Singular from None
    return lambda right: factors.result.solve(right, trans="T")


def bordered_solver(matrix: Any, factorize: Callable[[Any], Solve]) -> Solve:
    """Rows of a CSR matrix that touch most others are kept as a dense border, and `factorize` gets the rest."""
    size = matrix.shape[0]
    degree = np.maximum(np.diff(matrix.indptr), np.bincount(matrix.indices, minlength=size))
    is_border = degree > 50 + 5 * np.sqrt(size)
    if not 0 < is_border.sum() * size <= _MAX_BORDER_ENTRIES or is_border.all():
        return factorize(matrix)
    border, core = np.flatnonzero(is_border), np.flatnonzero(~is_border)
    upper, lower = matrix[core], matrix[border]
    solve_core = factorize(upper[:, core])
    below, beside = lower[:, core], solve_core(upper[:, border].toarray())
    solve_corner = dense_solver(lower[:, border].toarray() - below @ beside)

    def solve(right: Floats) -> Floats:
        solution, first = np.empty(size), solve_core(right[core])
        solution[border] = solve_corner(right[border] - below @ first)
        solution[core] = first - beside @ solution[border]
        return solution

    return solve


class _TooWide(Exception):
    pass


class BandSolver:
    """For a series of CSR matrices of about one pattern, as long as they reorder to a narrow band."""

    def __init__(self) -> None:
        self._order: Ints | None = None
        self._is_banded = True

    def factorize(self, matrix: Any) -> Solve | None:
        try:
            return bordered_solver(matrix, self._banded) if self._is_banded else None
        except _TooWide:
            self._is_banded = False
            return None

    def _banded(self, matrix: Any) -> Solve:
        """Chains in time or space reorder to a narrow band, where LAPACK is several times faster than SuperLU."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        size = matrix.shape[0]
        rows = np.repeat(np.arange(size), np.diff(matrix.indptr))
        for is_fresh in (False, True):
            if is_fresh or self._order is None or len(self._order) != size:
                self._order = reverse_cuthill_mckee(matrix).astype(np.intp)
            order, place = self._order, np.empty(size, dtype=np.intp)
            place[order] = np.arange(size)
            columns = place[matrix.indices]
            offsets = place[rows] - columns
            width = int(np.abs(offsets).max(initial=0))
            if width <= _MAX_BAND and width * size <= 10 * matrix.nnz:
                break
        else:
            raise _TooWide
        balance = 1 / np.maximum(np.bincount(rows, np.abs(matrix.data), size), 1e-300)
        band = np.zeros((size, 3 * width + 1))
        band[columns, 2 * width + offsets] = matrix.data * balance[rows]
        factors, pivots, failed = _lapack("dgbtrf", width, band.T, width, width, overwrite_ab=True)
        if failed:
            raise Singular
        return lambda right: _lapack("dgbtrs", 1, factors, width, width, (right.T * balance).T[order], pivots)[0][place]
