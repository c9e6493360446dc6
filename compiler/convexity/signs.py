"""Proves the sign of a formula on boxes: by the signs of its factors, by intervals, then by subdivision."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from functools import cached_property, reduce
from operator import add, mul
from typing import Any

import numpy as np

from gamec.compiler.convexity.algebra import Algebra, Atom, Monomial, Number, Polynomial
from gamec.compiler.convexity.expansion import TooHard
from gamec.compiler.intervals import arithmetic as iv
from gamec.compiler.intervals.arithmetic import Interval
from gamec.dsl.array_types import Bools
from gamec.grammar.deadline import check_time

_MAX_EXPANDED = 50  # terms: intervals overestimate more with each
_MAX_ROUNDS = 60
_MAX_BOXES = 20_000  # still open at once: the subdivision is not closing
_ROUND_COST = 400  # a round of array operations costs as much as this many boxes


class Allowance:
    """Work that is counted and not timed, so that verdicts do not depend on the machine."""

    def __init__(self, units: float) -> None:
        self.units = units

    def spend(self, units: float) -> bool:
        check_time()
        self.units -= units
        return self.units >= 0


def _number(value: Number) -> Interval:
    nearest = float(value) if -1e308 < value < 1e308 else math.inf if value > 0 else -math.inf
    if math.isfinite(nearest) and Fraction(nearest) == value:
        return Interval.point([nearest])
    return Interval(np.nextafter([nearest], -np.inf), np.nextafter([nearest], np.inf))


class Box:
    """Ranges of the leaves, with one entry for each box. `positive` atoms are so wherever the formula is defined."""

    def __init__(self, leaf: Callable[[Atom], Interval], params: frozenset[Atom], positive: frozenset[Atom]) -> None:
        self.leaf, self.params, self.positive = leaf, params, positive
        self._powers: dict[tuple[Atom, int], Interval] = {}

    def changed(self, leaf: Callable[[Atom], Interval]) -> Box:
        return Box(leaf, self.params, self.positive)

    def atom(self, atom: Atom, power: int = 1) -> Interval:
        if (atom, power) not in self._powers:
            if power != 1:
                found = iv.integer_power(self.atom(atom), power)
            elif atom.kind == "leaf":
                found = self.leaf(atom)
            else:
                operands = [self.value(operand) for operand in atom.operands]
                found = operands[0] if atom.kind == "group" else iv.ARITHMETIC[atom.kind](*operands)
            if power == 1 and atom in self.positive:
                found = found.each(lambda end: np.maximum(end, 0.0))
            self._powers[atom, power] = found
        return self._powers[atom, power]

    def value(self, polynomial: Polynomial) -> Interval:
        """Terms that differ only in their params are gathered first, and so cancel."""
        gathered: dict[Monomial, list[tuple[Monomial, Number]]] = {}
        for monomial, coefficient in polynomial.terms.items():
            varying = tuple(item for item in monomial if item[0] not in self.params)
            gathered.setdefault(varying, []).append((tuple(i for i in monomial if i[0] in self.params), coefficient))
        terms = []
        for varying, constant in gathered.items():
            if len(constant) == 1:
                terms.append(_product([*self._factors(varying), *self._factors(constant[0][0])], constant[0][1]))
            else:
                common, rest = Polynomial(constant).factored()
                total = reduce(add, (_product(self._factors(m), c) for m, c in rest.terms.items()))
                terms.append(_product([total, *self._factors(common), *self._factors(varying)], 1))
        return reduce(add, terms) if terms else _number(0)

    def _factors(self, monomial: Monomial) -> list[Interval]:
        left, factors = dict(monomial), []
        for atom, power in monomial:
            if atom.kind == "power" and (base := atom.operands[0].atom) in left and atom in left:
                exponent = self.value(atom.operands[1]).scaled(left.pop(atom)) + _number(left.pop(base))
                factors.append(iv.power(self.atom(base), exponent))
            elif atom.kind == "exp" and power > 0 and atom in left:
                factors.extend(self._damped(atom, left))
        return factors + [self.atom(atom, power) for atom, power in left.items()]

    def _damped(self, exponential: Atom, left: dict[Atom, int]) -> list[Interval]:
        """x^k exp(c x + d) with c < 0 is at most (k / (e |c|))^k exp(d), however large x is."""
        exponent = exponential.operands[0].opened() * Polynomial.of(left[exponential])
        for leaf, k in left.items():
            if leaf.kind == "leaf" and k > 0 and leaf in exponent.leaves:
                terms = exponent.terms.items()
                rate = Polynomial((tuple(i for i in m if i[0] is not leaf), c) for m, c in terms if (leaf, 1) in m)
                others = Polynomial((m, c) for m, c in terms if (leaf, 1) not in m)
                if leaf not in rate.leaves and leaf not in others.leaves:
                    decay, plain = -self.value(rate), self.atom(leaf, k) * self.atom(exponential, left[exponential])
                    peak = iv.integer_power(_number(k) / (decay * Interval.point([2.718])), k)
                    bound = (peak * iv.ARITHMETIC["exp"](self.value(others))).hi
                    hi = np.where((decay.lo > 0) & (self.atom(leaf).lo >= 0), np.minimum(plain.hi, bound), plain.hi)
                    del left[leaf], left[exponential]
                    return [Interval(*np.broadcast_arrays(plain.lo, hi))]
        return []

    def signs(self, monomial: Monomial) -> tuple[Any, Any]:
        """Where the product is surely not negative, and where surely not positive."""
        above: Any = np.True_
        below: Any = np.False_
        for atom, power in monomial:
            if power % 2 and atom.kind != "exp":
                found = self.atom(atom)
                up, down = found.lo >= 0, found.hi <= 0
                if power < 0:
                    up, down = up & ~down, down & ~up
                above, below = (above & up) | (below & down), (above & down) | (below & up)
        return above, below

    def solid(self, polynomial: Polynomial) -> Any:
        """Where the value is zero nowhere inside the box, though it may be on its faces."""
        found = self.value(polynomial)
        if (solid := found.excludes_zero).all():
            return solid
        terms = [(self.value(Polynomial([term])), term[0]) for term in polynomial.terms.items()]
        one_sign = _every(value.lo >= 0 for value, _ in terms) | _every(value.hi <= 0 for value, _ in terms)
        for _, monomial in terms:
            solid = solid | (one_sign & _every(self.solid_atom(atom) for atom, _ in monomial))
        varying = [[(a, k) for a, k in monomial if a not in self.params] for monomial in polynomial.terms]
        if all(atom.kind == "leaf" and power == 1 for monomial in varying for atom, power in monomial):
            # Linear in each leaf and of one sign: zero at one inner point would make it zero throughout.
            is_linear = all(k == 1 for monomial in polynomial.terms for _, k in monomial) or self._has_fixed_params(
                polynomial
            )
            solid = solid | (
                is_linear & ((found.lo >= 0) | (found.hi <= 0)) & self.centre().value(polynomial).excludes_zero
            )
        return solid

    def _has_fixed_params(self, polynomial: Polynomial) -> Any:
        return _every(self.leaf(atom).lo == self.leaf(atom).hi for atom in polynomial.atoms & self.params)

    def solid_atom(self, atom: Atom) -> Any:
        if atom.kind in ("group", "power"):
            return self.solid(atom.operands[0])
        found = self.atom(atom)
        if atom.kind == "leaf":
            return ((found.lo >= 0) | (found.hi <= 0)) & ~found.is_zero
        return found.excludes_zero | (atom.kind == "exp")

    def centre(self) -> Box:
        return self.changed(lambda atom: Interval.point(self.leaf(atom).middle()))


def _every(masks: Iterable[Any]) -> Any:
    return reduce(np.logical_and, masks, np.True_)


def _product(factors: list[Interval], coefficient: Number) -> Interval:
    if factors and abs(coefficient) == 1:
        return reduce(mul, factors).scaled(int(coefficient))
    return reduce(mul, factors, _number(coefficient))


class Claim:
    """That a formula is never negative."""

    def __init__(self, algebra: Algebra, formula: Polynomial) -> None:
        self.algebra, self.formula = algebra, formula.whole_numbered()

    @cached_property
    def forms(self) -> list[tuple[Monomial, Polynomial]]:
        return [(factor, rest.whole_numbered()) for factor, rest in self.formula.forms(_MAX_EXPANDED)]

    def holds(self, box: Box) -> Any:
        proved = np.False_
        for factor, rest in self.forms[::-1]:
            if (number := rest.number) == 0:
                return np.True_
            above, below = box.signs(factor)
            if number is not None:
                return above if number > 0 else below
            value = box.value(rest)
            if (proved := proved | (above & (value.lo >= 0)) | (below & (value.hi <= 0))).all():
                return proved
        return proved | (box.value(self.formula).lo >= 0)

    def holds_strictly(self, box: Box, moving: Atom) -> Any:
        """Given that it holds: that it is zero on no stretch of `moving`, whatever the other leaves are."""

        def nonzero(atom: Atom, power: int) -> Any:
            if power < 0 or atom.kind == "exp" or atom is moving:
                return np.True_
            if atom.kind == "power":
                return _every(nonzero(*item) for monomial in atom.operands[0].terms for item in monomial)
            return varies(atom.operands[0]) if atom.kind == "group" else box.atom(atom).excludes_zero

        def varies(value: Polynomial) -> Any:
            return box.value(value).excludes_zero | box.value(self.algebra.derivative(value, moving)).excludes_zero

        strict = box.value(self.formula).excludes_zero
        for factor, rest in self.forms:
            strict = strict | (varies(rest) & _every(nonzero(*item) for item in factor))
        return strict

    def holds_on_parts(self, box: Box, count: int, allowance: Allowance) -> Bools:
        """Splits each of the `count` boxes until the claim holds on every part, or fails at a point."""
        leaves = sorted(self.formula.leaves)
        if not leaves:
            return np.zeros(count, dtype=bool)
        lo, hi = (np.array([np.broadcast_to(getattr(box.leaf(a), end), count) for a in leaves]) for end in ("lo", "hi"))
        origin, failed, splits = np.arange(count), np.zeros(count, dtype=bool), np.zeros(lo.shape)
        evaluated = [self.formula, self.formula, *(rest for _, rest in self.forms), *self._slopes.values()]
        operations = 5 * len(leaves) + sum(len(monomial) + 1 for each in evaluated for monomial in each.terms)
        for _ in range(_MAX_ROUNDS):
            cost = (len(origin) + _ROUND_COST) * operations
            if not len(origin) or len(origin) > _MAX_BOXES or not allowance.spend(cost):
                break
            parts = box.changed({atom: Interval(lo[k], hi[k]) for k, atom in enumerate(leaves)}.__getitem__)
            failed[origin[np.broadcast_to(parts.centre().value(self.formula).hi < 0, len(origin))]] = True
            if failed[origin].all():
                break
            proved, wrong, spreads = self._by_slopes(parts, leaves)
            failed[origin[np.broadcast_to(wrong, len(origin))]] = True
            kept = ~(proved | self.holds(parts) | failed[origin])
            middle = Interval(lo, hi).middle()
            # The widest spread decides, but no leaf is left whole for long.
            score = np.where(np.isfinite(spreads).all(axis=0), np.log2(spreads + 1e-300), 0.0) - splits / 4
            cut = np.arange(len(leaves))[:, None] == np.where(lo < hi, score, -np.inf).argmax(axis=0)
            lo, hi = (
                np.hstack([a[:, kept], np.where(cut, middle, a)[:, kept]][::way]) for a, way in ((lo, 1), (hi, -1))
            )
            origin, splits = np.tile(origin[kept], 2), np.tile((splits + cut)[:, kept], 2)
        failed[origin] = True
        return ~failed

    @cached_property
    def _slopes(self) -> Mapping[Atom, Polynomial]:
        rest = self.forms[-1][1]
        try:
            return {leaf: self.algebra.derivative(rest, leaf) for leaf in rest.leaves}
        except TooHard:
            return {}

    def _by_slopes(self, box: Box, leaves: list[Atom]) -> tuple[Any, Any, Any]:
        """The mean value form, about the worst corner where slopes keep their signs: (proved, wrong, spreads)."""
        (factor, rest), spreads = self.forms[-1], np.zeros((len(leaves), len(box.leaf(leaves[0]).lo)))
        if not self._slopes or box.positive:
            return np.False_, np.False_, spreads
        above, below = box.signs(factor)
        points = {leaf: Interval.point(box.leaf(leaf).middle()) for leaf in leaves}
        change, regular = _number(0), box.value(rest).is_finite
        for k, leaf in enumerate(leaves):
            span = box.leaf(leaf)
            if leaf in self._slopes and (span.lo < span.hi).any():
                slope = box.value(self._slopes[leaf])
                slope, regular = iv.choose(above, slope, -slope), regular & slope.is_finite
                worst = np.where(slope.lo >= 0, span.lo, np.where(slope.hi <= 0, span.hi, np.nan))
                points[leaf] = Interval.point(np.where(np.isfinite(worst), worst, points[leaf].lo))
                step = slope * (span - points[leaf])
                change, spreads[k] = change + step, -step.lo
        value = box.changed(points.__getitem__).value(rest)
        value, usable = iv.choose(above, value, -value), (above | below) & (regular | rest.is_plain)
        return usable & ((value + change).lo >= 0), usable & (above != below) & (value.hi < 0), spreads
