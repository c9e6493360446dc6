"""Polyhedra in exact integer arithmetic, so that no tolerance decides what is empty, flat or singular."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Exact: TypeAlias = NDArray[Any]  # of Python integers or Fractions

_CANCELLED_BITS = 36  # of 53: a difference that loses so many may be the rounding of the data
_OVERHEAD = 150  # of one array operation, in entries


class TooMuchWork(Exception):
    pass


class Effort:
    """Counts arithmetic, so that a search ends at the same place on every machine.

    Where the data were rounded, a result that nearly cancels may have been meant as 0: that sets `is_fragile`.
    """

    def __init__(self, allowance: float, is_rounded: bool, check_time: Callable[[], None]) -> None:
        self._left, self._check_time = allowance, check_time
        self.is_rounded, self.is_fragile = is_rounded, False

    def spend(self, entries: int, typical: int) -> None:
        self._left -= _OVERHEAD + entries * (1 + (typical.bit_length() / 200) ** 1.7)
        if self._left < 0:
            raise TooMuchWork
        self._check_time()

    def watch(self, term: Exact, difference: Exact) -> None:
        if self.is_rounded and not self.is_fragile:
            left = difference.astype(bool)
            self.is_fragile = bool((np.abs(difference[left]) < np.abs(term[left]) >> _CANCELLED_BITS).any())


def whole_multiple(numbers: Iterable[Fraction | int]) -> Exact:
    """The least positive multiple that is all integers."""
    fractions = list(numbers)
    common = math.lcm(*(number.denominator for number in fractions))
    integers = [number.numerator * (common // number.denominator) for number in fractions]
    factor = math.gcd(*integers) or 1
    return np.array([integer // factor for integer in integers], dtype=object)


def rank(matrix: Exact) -> int:
    found = 0
    while len(nonzero := np.argwhere(matrix.astype(bool))):
        row, column = nonzero[0]
        matrix = matrix * matrix[row, column] - np.outer(matrix[:, column], matrix[row])
        matrix //= math.gcd(*matrix.ravel()) or 1
        found += 1
    return found


class Polyhedron:
    """Where some affine forms, the `signed` ones, are not negative. It is always held at one of its points.

    Form r is (table[r, 0] + sum of table[r, c] * form basis[c]) / divisor, and the point is where the basis is 0.
    Pivots are fraction-free (Bareiss), and chosen by least index (Bland), which cannot cycle.
    """

    def __init__(self, table: Exact, effort: Effort) -> None:
        """The first forms must be the coordinates. None is signed yet."""
        self.table, self.divisor, self.effort = table, 1, effort
        self.basis = list(range(-1, table.shape[1] - 1))
        self.signed = np.zeros(len(table), dtype=bool)

    @property
    def columns(self) -> range:
        return range(1, len(self.basis))

    def copy(self) -> Polyhedron:
        other = copy.copy(self)  # tables are replaced, never changed
        other.basis, other.signed = self.basis.copy(), self.signed.copy()
        return other

    def point(self, count: int) -> Exact:
        return np.array([Fraction(value, self.divisor) for value in self.table[:count, 0]], dtype=object)

    def pivot(self, row: int, column: int) -> None:
        table, pivot = self.table, self.table[row, column]
        self.effort.spend(table.size, pivot)
        sign = 1 if pivot > 0 else -1
        scaled = table * abs(pivot)
        difference = scaled - np.outer(table[:, column], sign * table[row])
        self.effort.watch(scaled, difference)
        self.table = difference // self.divisor
        self.table[:, column] = sign * table[:, column]
        self.divisor, self.basis[column] = abs(pivot), row

    def add_form(self, form: Exact) -> int:
        """`form` must be an integer combination of the table's rows and the divisor."""
        self.table, self.signed = np.vstack([self.table, form]), np.append(self.signed, False)
        return len(self.table) - 1

    def rising_column(self, slopes: Exact) -> int | None:
        """An edge along which a form with these slopes rises; those that are open both ways come first."""
        signed, basis = self.signed, self.basis
        rising = [c for c in self.columns if slopes[c] > 0 or (slopes[c] and not signed[basis[c]])]
        return min(rising, key=lambda c: (signed[basis[c]], basis[c]), default=None)

    def blocking_row(self, column: int, way: int) -> int | None:
        """The signed form that reaches 0 first along an edge."""
        values, slopes = self.table[:, 0], way * self.table[:, column]
        first = None
        for row in np.flatnonzero(self.signed & (slopes < 0)).tolist():
            if first is None or values[row] * slopes[first] > values[first] * slopes[row]:
                first = row
        return first

    def _restore(self) -> bool:
        while len(violated := np.flatnonzero(self.signed & (self.table[:, 0] < 0))):
            column = self.rising_column(self.table[violated[0]])
            if column is None:
                return False
            self.pivot(int(violated[0]), column)
        return True

    def require(self, rows: Sequence[int]) -> bool:
        """Keep the part where these forms are not negative. False if there is none."""
        self.signed[list(rows)] = True
        return self._restore()

    def negate(self, row: int) -> None:
        """Of a form that is not signed, and so not in the basis unless it is a coordinate."""
        self.table = self.table.copy()
        self.table[row] = -self.table[row]

    def fix(self, row: int) -> bool:
        """Keep the part where this form is 0. False if there is none."""
        slopes = self.table[row]
        moving = [c for c in self.columns if slopes[c]]
        if not moving:
            return not slopes[0]
        # A column that moves the form towards 0 is the likeliest to leave the point inside.
        column = min(moving, key=lambda c: (self.signed[self.basis[c]], (slopes[c] > 0) == (slopes[0] > 0)))
        if self.basis[column] != row:
            self.pivot(row, column)
        self.table = np.delete(self.table, column, axis=1)
        del self.basis[column]
        return self._restore()

    def climb(self, row: int, sign: int = 1, *, until_positive: bool = False) -> Exact | None:
        """Move to where sign times the form is greatest. If it has no limit, gives each form's slope along a ray."""
        while not (until_positive and sign * self.table[row, 0] > 0):
            slopes = sign * self.table[row]
            column = self.rising_column(slopes)
            if column is None:
                break
            way = 1 if slopes[column] > 0 else -1
            blocking = self.blocking_row(column, way)
            if blocking is None:
                return way * self.table[:, column]
            self.pivot(blocking, column)
        return None

    def can_be_positive(self, row: int) -> bool:
        return self.climb(row, until_positive=True) is not None or bool(self.table[row, 0] > 0)

    def tighten(self) -> None:
        """Fix each signed form that is 0 throughout, so that the columns span the polyhedron itself."""
        doubtful = self.signed.copy()
        while len(rows := np.flatnonzero(doubtful := doubtful & (self.table[:, 0] == 0))) and self.columns:
            doubtful[rows[0]] = False
            if not self.can_be_positive(int(rows[0])):
                self.fix(int(rows[0]))
