"""Sparse matrices of intervals, and proofs that every symmetric matrix within one is positive semidefinite."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np

from gamec.compiler.convexity.algebra import simplest
from gamec.compiler.graph import nodes as g
from gamec.compiler.intervals import arithmetic as iv
from gamec.compiler.intervals.arithmetic import EPS, Interval
from gamec.dsl.array_types import Bools, Floats, Ints
from gamec.dsl.sets import spread

_MAX_DENSE = 1500  # rows: the eigendecomposition costs their cube
_MAX_EXACT = 40  # rows: fractions grow during elimination
_MAX_EXACT_WORK = 300_000
_SPLIT_ABOVE = 12
_LARGEST = 1e100  # products of entries below this cannot overflow
_UNDERFLOW = 1e-150  # covers products too small for a relative bound on their rounding
_BORDERLINE = 1e-9  # an eigenvalue this near to zero may be zero, which only exact arithmetic can tell
_CLEAR = 2.0**-40  # a singular matrix whose data were rounded must not pass as definite


@dataclass
class Sparse:
    """Entries that share a row and a column add up. Values may have leading axes."""

    rows: Ints
    columns: Ints
    values: Interval

    @classmethod
    def of(cls, pieces: Sequence[Sparse]) -> Sparse:
        """The sum of the pieces, in the order of rows, with one entry for each place."""
        pieces = [piece for piece in pieces if len(piece.rows)]
        if not pieces:
            return cls(np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp), Interval.point(np.empty(0)))
        rows, columns = np.concatenate([p.rows for p in pieces]), np.concatenate([p.columns for p in pieces])
        values = iv.joined([p.values.each(lambda end, p=p: g.widen(end, len(p.rows))) for p in pieces])  # type: ignore[misc]
        keys = rows * (columns.max() + 1) + columns
        if g.is_increasing(keys):
            return cls(rows, columns, values)
        _, first, slots = np.unique(keys, return_index=True, return_inverse=True)
        return cls(
            rows[first],
            columns[first],
            values.at(first) if len(first) == len(keys) else iv.added(values, slots, len(first)),
        )

    def where(self, chosen: Any) -> Sparse:
        return Sparse(self.rows[chosen], self.columns[chosen], self.values.at(chosen))

    def runs(self, rows: Ints) -> tuple[Ints, Ints]:
        starts = np.searchsorted(self.rows, rows)
        return starts, np.searchsorted(self.rows, rows, side="right") - starts

    def take_rows(self, rows: Ints) -> Sparse:
        new_rows, at = spread(*self.runs(rows))
        return Sparse(new_rows, self.columns[at], self.values.at(at))

    def transposed(self) -> Sparse:
        return Sparse(self.columns, self.rows, self.values)


def definiteness(matrix: Sparse, blocks: Ints, count: int) -> tuple[Bools, Bools]:
    """For each of `count` diagonal blocks: whether it is proved positive semidefinite, and positive definite.

    `blocks` gives each row's block, and ascends. The matrix comes from `Sparse.of`, and its pattern is symmetric.
    """
    size, on_diagonal = len(blocks), matrix.rows == matrix.columns
    excess = np.where(on_diagonal, -matrix.values.lo, abs(matrix.values).hi)
    margin = -iv.sum_up(excess, matrix.rows, size) if len(excess) else np.zeros(size)
    diagonal = np.zeros(size)
    diagonal[matrix.rows[on_diagonal]] = matrix.values.lo[on_diagonal]
    weak, strict = margin >= 0, margin > _CLEAR * np.abs(diagonal)
    hopeless = np.bincount(blocks, diagonal < 0, count) > 0
    undecided = (np.bincount(blocks, ~strict, count) > 0) & ~hopeless
    if (coupled := undecided[blocks[matrix.rows]] & ~on_diagonal & ~matrix.values.is_zero).any():
        rows = np.flatnonzero(
            np.bincount(matrix.rows[coupled], minlength=size) + np.bincount(matrix.columns[coupled], minlength=size)
        )
        parts = (
            blocks[rows]
            if np.bincount(blocks[rows]).max() <= _SPLIT_ABOVE
            else _components(matrix.where(coupled), size)[rows]
        )
        for members, lo, hi in _dense_parts(matrix.where(coupled), diagonal, rows, parts):
            dominant = weak[members].all(axis=1)
            semidefinite, definite = dense_definiteness(lo, hi, exactly=~dominant)
            weak[members] |= semidefinite[:, None]
            strict[members] |= definite[:, None]
    return np.bincount(blocks, ~weak, count) == 0, np.bincount(blocks, ~strict, count) == 0


def _components(matrix: Sparse, size: int) -> Ints:
    labels = np.arange(size)
    while True:
        lowest = labels.copy()
        np.minimum.at(lowest, labels[matrix.rows], labels[matrix.columns])
        np.minimum.at(lowest, labels[matrix.columns], labels[matrix.rows])
        while ((jumped := lowest[lowest]) != lowest).any():
            lowest = jumped
        if (lowest == labels).all():
            return labels
        labels = lowest


def _dense_parts(off_diagonal: Sparse, diagonal: Floats, rows: Ints, parts: Ints) -> list[tuple[Ints, Floats, Floats]]:
    """Parts of equal size, stacked: their rows, and the ends of their entries."""
    order = np.argsort(parts, kind="stable")
    rows, sizes, found = rows[order], np.bincount(parts)[parts[order]], []
    for size in np.flatnonzero(np.bincount(sizes)):
        members = rows[sizes == size].reshape(-1, size)
        if size > _MAX_DENSE or members.size * size > 4 * _MAX_DENSE**2:
            continue
        place = np.full(len(diagonal), -1)
        place[members.ravel()] = np.arange(members.size)
        entries = off_diagonal.where(place[off_diagonal.rows] >= 0)
        ends = np.zeros((2, members.size, size))
        ends[:, place[entries.rows], place[entries.columns] % size] = entries.values.lo, entries.values.hi
        ends[:, np.arange(members.size), np.arange(members.size) % size] = diagonal[members.ravel()]
        found.append((members, *ends.reshape(2, -1, size, size)))
    return found


def dense_definiteness(lo: Floats, hi: Floats, exactly: Any = True) -> tuple[Bools, Bools]:
    """For a stack of matrices. LAPACK only suggests L: the proof is that A - L L' is diagonally dominant."""
    size = lo.shape[-1]
    eye = np.eye(size, dtype=bool)
    lo, hi = np.maximum(lo, lo.mT), np.minimum(hi, hi.mT)
    hi = np.where(eye, lo, hi)  # more on the diagonal does no harm
    scale = np.ldexp(1.0, -np.clip(np.frexp(lo[:, eye])[1] // 2, -200, 200))
    scale = scale[:, :, None] * scale[:, None, :]
    middle, radius = (lo / 2 + hi / 2) * scale, np.abs(hi - lo) / 2 * scale
    usable = (np.abs(middle) + radius < _LARGEST).all(axis=(1, 2))
    middle = np.where(usable[:, None, None], middle, 0.0)
    values, vectors = np.linalg.eigh(middle)
    factor = vectors * np.sqrt(values - values[:, :1])[:, None, :]
    left = middle - factor @ factor.mT
    rounding = (
        2 * (size + 4) * EPS * (np.abs(factor) @ np.abs(factor).mT + np.abs(middle) + np.abs(left) + radius)
        + _UNDERFLOW
    )
    margin = (left[:, eye] - (np.where(eye, 0.0, np.abs(left)) + radius + rounding).sum(axis=2)).min(axis=1)
    semidefinite, definite = usable & (margin > 0), usable & (margin > _CLEAR)
    if size <= _MAX_EXACT:
        borderline = np.flatnonzero(
            usable & ~semidefinite & exactly & (values[:, 0] > -_BORDERLINE) & (lo == hi).all(axis=(1, 2))
        )
        verdicts: dict[bytes, bool] = {}
        for k in borderline:
            if (key := lo[k].tobytes()) not in verdicts and len(verdicts) * size**3 < _MAX_EXACT_WORK:
                verdicts[key] = _is_exactly_semidefinite(key, size)
            semidefinite[k] = verdicts.get(key, False)
    return semidefinite, definite


@lru_cache(maxsize=64)
def _is_exactly_semidefinite(data: bytes, size: int) -> bool:
    """As the doubles stand, or as the decimals that were written for them."""
    rows = np.frombuffer(data).reshape(size, size).tolist()
    return any(eliminates([[Fraction(read(value)) for value in row] for row in rows]) for read in (float, simplest))


def eliminates(rows: list[list[Fraction]], strictly: bool = False) -> bool:
    """Whether a symmetric matrix is positive semidefinite, or `strictly` definite, by exact elimination."""
    if strictly:
        rows = [[a * (1 - Fraction(_CLEAR) * (i == j)) for j, a in enumerate(row)] for i, row in enumerate(rows)]
    while rows:
        (pivot, *first), *rest = rows
        if pivot < 0 or (pivot == 0 and (strictly or any(first))):
            return False
        ratios = [row[0] / pivot if pivot else 0 for row in rest]
        rows = [
            [a - r * b for a, b in zip(row[1:], first, strict=True)] if r else row[1:]
            for row, r in zip(rest, ratios, strict=True)
        ]
    return True
