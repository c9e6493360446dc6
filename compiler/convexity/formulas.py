"""Proves a scalar formula convex: its Hessian's principal minors keep their sign, and it is smooth inside its box.

Convexity inside the box extends to the faces by continuity, wherever the formula is defined there.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from gamec.compiler.convexity.algebra import Atom, Polynomial, determinant
from gamec.compiler.convexity.expansion import TooHard
from gamec.compiler.convexity.inlining import Inlining, Singularity
from gamec.compiler.convexity.signs import Allowance, Box, Claim
from gamec.compiler.graph import nodes as g
from gamec.compiler.intervals.arithmetic import Interval, choose, whole
from gamec.compiler.intervals.ranges import Ranges
from gamec.dsl.array_types import Bools, Ints

Curved = Callable[[g.Operand, int, Bools], Bools]


class Formula:
    """The claim that sign * value is convex in the moving leaves. It holds no param's value."""

    def __init__(self, inlining: Inlining, sign: int) -> None:
        self.inlining, self.sign, self.entries = inlining, sign, inlining.entries
        self.algebra, self.moving = inlining.algebra, sorted(inlining.moving)
        value = inlining.value if sign > 0 else -inlining.value
        self.slopes = {leaf: self.algebra.derivative(value, leaf) for leaf in self.moving}
        self.params = frozenset(atom for atom, leaf in inlining.leaves.items() if leaf.node.is_constant)
        self._claims: dict[object, Claim] = {}

    def _claim(self, formula: Polynomial) -> Claim:
        return self._claims.setdefault(formula.key, Claim(self.algebra, formula))

    @cached_property
    def hessian(self) -> dict[tuple[Atom, Atom], Polynomial]:
        return {(a, b): self.algebra.derivative(self.slopes[a], b) for a in self.moving for b in self.moving}

    @cached_property
    def size(self) -> int:
        return sum(len(monomial) for slope in self.slopes.values() for monomial in slope.terms)

    def _minors(self) -> Iterator[Claim]:
        """Leaves that are coupled to no other need only their own second derivative."""
        coupled = [a for a in self.moving if any(self.hessian[a, b] for b in self.moving if b is not a)]
        for size in range(1, len(self.moving) + 1):
            for chosen in combinations(self.moving if size == 1 else coupled, size):
                if chosen not in self._claims:
                    self._claims[chosen] = self._claim(
                        determinant([[self.hessian[a, b] for b in chosen] for a in chosen])
                    )
                yield self._claims[chosen]

    def _box(self, ranges: Ranges, rows: Ints | None, as_one: bool) -> Box:
        known: dict[Atom, Interval] = {}

        def leaf(atom: Atom) -> Interval:
            if atom not in known:
                found = ranges.pick(self.inlining.leaves[atom].at(rows))
                known[atom] = found.hull() if as_one and found.lo.size > 1 else found
            return known[atom]

        return Box(leaf, self.params, frozenset())

    def proves(self, ranges: Ranges, rows: Ints | None, curved: Curved, allowance: Allowance | None) -> Bools:
        """For the given rows of `entries`. Boxes are subdivided if there is an allowance for it."""
        count, fenced = len(self.entries if rows is None else rows), self._fenced(ranges, rows)
        try:
            # One box around a whole family often serves all its members.
            for as_one in (True, False) if count > 1 else (True,):
                box = self._box(ranges, rows, as_one)
                box.positive = fenced
                proved = self._proves(box, rows, 1 if as_one else count, curved, allowance)
                if proved.all():
                    break
        except TooHard:
            return np.zeros(count, dtype=bool)
        return np.broadcast_to(proved, count)

    def _proves(self, box: Box, rows: Ints | None, count: int, curved: Curved, allowance: Allowance | None) -> Any:
        def holds(claim: Claim) -> Any:
            found = claim.holds(box)
            if allowance and len(open_rows := np.flatnonzero(np.broadcast_to(proved & ~found, count))):
                found = np.broadcast_to(found, count).copy()
                some = box.changed(lambda atom: box.leaf(atom).each(lambda end: g.widen(end, count)[open_rows]))
                found[open_rows] = claim.holds_on_parts(some, len(open_rows), allowance)
            return found

        fenced, box.positive = box.positive, box.positive | self._restricted(box)
        proved: Any = np.True_
        for claim in self._minors():
            if not (proved := proved & holds(claim)).any():
                return proved
        for singularity in self.inlining.singularities:
            is_fenced = self.algebra.grouped(singularity.base).atom in fenced
            if not (is_fenced or (proved := proved & self._is_regular(singularity, box)).any()):
                return proved
        composed = proved
        for leaf in self.moving:
            if self.inlining.moving[leaf] > 1:
                # A curved leaf must be convex where the formula rises with it, and concave where it falls.
                operand = self.inlining.leaves[leaf].at(rows)
                rises, falls = (np.broadcast_to(composed & holds(self._claim(slope)), operand.size)
                                for slope in (self.slopes[leaf], -self.slopes[leaf]))  # fmt: skip
                convex = rises & curved(operand, 1, rises)
                composed = convex | (falls & curved(operand, -1, falls & ~convex))
        return composed

    def _fenced(self, ranges: Ranges, rows: Ints | None) -> frozenset[Atom]:
        """Affine bases that constraints keep positive, which leaves a convex part of the box."""
        found = set()
        for singularity in (
            self.inlining.singularities
            if ranges.positive and max(self.inlining.moving.values(), default=0) == 1
            else ()
        ):
            pole, atom = singularity.pole, self.algebra.grouped(singularity.base).atom
            if (
                atom
                and pole
                and pole.node in ranges.positive
                and ranges.positive[pole.node][pole.at(rows).positions].all()
            ):
                found.add(atom)
        return frozenset(found)

    def _restricted(self, box: Box) -> frozenset[Atom]:
        """Bases that keep the one moving leaf to a half-line, outside which the formula is undefined."""
        found = set()
        if list(self.inlining.moving.values()) == [1]:
            for singularity in self.inlining.singularities:
                exponent = singularity.exponent
                if exponent is None or not box.value(exponent).holds_integer.any():
                    slope = self.algebra.derivative(singularity.base, self.moving[0])
                    atom = self.algebra.grouped(singularity.base).atom
                    is_line = atom and self.moving[0] not in slope.leaves and box.value(slope).excludes_zero.all()
                    if atom and is_line and (box.value(singularity.base).lo < 0).any():
                        found.add(atom)
        return frozenset(found)

    def _is_regular(self, singularity: Singularity, box: Box) -> Any:
        base, exponent = singularity.base, singularity.exponent
        if self.algebra.grouped(base).atom in box.positive and (
            exponent is None or exponent.leaves.isdisjoint(self.moving)
        ):
            return np.True_ if exponent is None or not box.value(exponent).holds_integer.any() else np.False_
        if exponent is not None and exponent.number is not None and exponent.number.denominator == 1:
            return box.solid(base)
        value = box.value(base)
        if (regular := value.lo > 0).all() or (exponent is not None and not exponent.leaves.isdisjoint(self.moving)):
            return regular
        solid = box.solid(base)
        if exponent is None:
            return solid & (value.lo >= 0)
        power = box.value(exponent)
        is_polynomial = power.is_integer & (power.lo >= 0) & base.is_plain & box.centre().value(base).excludes_zero
        return (solid & ((value.lo >= 0) | power.is_integer)) | is_polynomial

    @property
    def variable(self) -> g.Operand | None:
        """The one input entry that each row is a function of, if that is so."""
        leaf = self.inlining.leaves[self.moving[0]] if len(self.moving) == 1 else None
        return leaf if leaf and isinstance(leaf.node, g.Input) else None

    def second_derivative(self, ranges: Ranges, rows: Ints) -> Interval:
        """By the one moving leaf. Unbounded where the formula may not be smooth."""
        box, regular = self._box(ranges, rows, as_one=False), np.ones(len(rows), dtype=bool)
        try:
            for singularity in self.inlining.singularities:
                regular &= self._is_regular(singularity, box)
            return choose(regular, box.value(self.hessian[self.moving[0], self.moving[0]]), whole(len(rows)))
        except TooHard:
            return whole(len(rows))

    def is_strict(self, ranges: Ranges, rows: Ints) -> Any:
        """For rows that are proved, and have one moving leaf."""
        strict: Any = np.False_
        with suppress(TooHard):
            for as_one in (True, False):
                box = self._box(ranges, rows, as_one)
                box.positive = self._restricted(box)
                if (strict := next(self._minors()).holds_strictly(box, self.moving[0])).all():
                    break
        return strict
