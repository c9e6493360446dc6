"""Splits the solutions of an affine system into polyhedra, one for each pattern of active bounds that can occur.

Every equilibrium of a linear-quadratic game lies in one of them, since affine constraints always have multipliers.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gamec.backends.exact.fractions import Coefficients, read_coefficients
from gamec.backends.exact.polyhedra import Effort, Exact, Polyhedron, whole_multiple
from gamec.backends.mcp.system import System
from gamec.dsl.array_types import Floats

MAX_UNKNOWNS = 160


class Pair(NamedTuple):
    """The rows of one complementarity: the distance from each bound, and the field."""

    low: int
    high: int | None
    field: int


class Choice(NamedTuple):
    """One way to meet a pair: the form `zero` is 0, and `sign` times the field is positive unless `sign` is 0."""

    zero: int
    field: int
    sign: int


@dataclass
class Piece:
    polyhedron: Polyhedron
    choices: tuple[Choice, ...] = ()

    def after(self, choice: Choice) -> Piece | None:
        """None if nothing is left, or only points that belong to another piece."""
        polyhedron, choices = self.polyhedron.copy(), (*self.choices, choice)
        if choice.sign < 0:
            polyhedron.negate(choice.field)
        if not (polyhedron.fix(choice.zero) and (not choice.sign or polyhedron.require([choice.field]))):
            return None
        is_own = all(polyhedron.can_be_positive(c.field) for c in reversed(choices) if c.sign)
        return Piece(polyhedron, choices) if is_own else None


# Gives the polyhedron at its most promising point, or None if it is not worth searching.
Guide = Callable[[Polyhedron], Polyhedron | None]


class Enumeration:
    def __init__(self, system: System, coefficients: Coefficients, effort: Effort) -> None:
        self.system, self.coefficients, self.effort = system, coefficients, effort
        self._moving = np.flatnonzero(coefficients.ways)
        self.dimension = len(self._moving)
        self.strategies = int((self._moving < system.problem.size).sum())  # they are the first coordinates
        self._forms: list[Exact] = list(np.eye(self.dimension + 1, dtype=object)[1:])
        self._signed: list[int] = []
        self._zero: list[int] = []
        self._pairs: list[Pair] = []
        for coordinate, entry in enumerate(self._moving.tolist()):
            self._add_unknown(coordinate, entry)
        for entry in np.flatnonzero(system.is_limit).tolist():
            (self._zero if system.is_equality[entry] else self._signed).append(self._add(coefficients.field[entry]))

    @classmethod
    def of(cls, system: System, allowance: float, check_time: Callable[[], None]) -> Enumeration | None:
        """None unless the system is small and affine."""
        if system.size > MAX_UNKNOWNS or not system.is_linear_quadratic:
            return None
        found = read_coefficients(system)
        return cls(system, found, Effort(allowance, found.is_rounded, check_time)) if found else None

    @property
    def is_trusted(self) -> bool:
        """False if the rounding of the model's numbers may have changed which pieces there are."""
        return not (self.effort.is_fragile or self.coefficients.has_debris)

    def _add(self, form: Exact) -> int:
        self._forms.append(whole_multiple(form))
        return len(self._forms) - 1

    def _add_unknown(self, low: int, entry: int) -> None:
        system, width, high = self.system, self.coefficients.widths[entry], None
        is_bounded = np.isfinite(system.lower[entry]) or np.isfinite(system.upper[entry])
        if is_bounded:
            self._signed.append(low)
        if width:
            high = self._add(np.array([width, *-self._forms[low][1:]], dtype=object))
            self._signed.append(high)
        if system.is_paired[entry]:
            field = self._add(self.coefficients.ways[entry] * self.coefficients.field[entry])
            if is_bounded:
                self._pairs.append(Pair(low, high, field))
            if not width:
                (self._signed if is_bounded else self._zero).append(field)

    def point(self, t: Exact) -> Floats:
        return self.coefficients.point(t[: self.dimension])

    def pieces(self, guide: Guide | None = None) -> Iterator[Piece]:
        """Closed polyhedra that cover the solutions and overlap only at their edges. Raises TooMuchWork."""
        table = np.array(self._forms, dtype=object).reshape(-1, self.dimension + 1)
        root = Polyhedron(table, self.effort)
        if all(root.fix(row) for row in self._zero) and root.require(self._signed):
            yield from self._split(Piece(root), self._pairs, guide)

    def _split(self, piece: Piece, pairs: list[Pair], guide: Guide | None) -> Iterator[Piece]:
        best = guide(piece.polyhedron) if guide else piece.polyhedron
        if best is None:
            return
        if not pairs:
            yield piece
            return
        values = best.table[:, 0]
        pair = next((pair for pair in pairs if not any(_holds(c, values) for c in _choices(pair))), pairs[0])
        others = [other for other in pairs if other is not pair]
        for choice in sorted(_choices(pair), key=lambda choice: not _holds(choice, values)):
            if part := piece.after(choice):
                yield from self._split(part, others, guide)


def _choices(pair: Pair) -> list[Choice]:
    sides = [(pair.field, 0), (pair.low, 1), (pair.high, -1)]
    return [Choice(zero, pair.field, sign) for zero, sign in sides if zero is not None]


def _holds(choice: Choice, values: Exact) -> bool:
    return not values[choice.zero] and choice.sign * values[choice.field] >= 0


def touch(first: Piece, second: Piece) -> bool:
    """Whether two pieces share a point. Where they differ, the field must be 0 and the entry on its bound."""
    common, own = first.polyhedron.copy(), {choice.field: choice for choice in first.choices}
    return all(common.fix(c.zero) and common.fix(c.field) for c in second.choices if c != own[c.field])
