"""Arranges a formula as a paper would: factored, with positive factors, and long sums collected in brackets."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
import sympy

from gamec.compiler.closed_form.atoms import ONE, ZERO, Expr, Name, Power, Total, has_unknowns, order, size
from gamec.compiler.closed_form.points import ROUNDING, Values
from gamec.compiler.closed_form.polynomials import Poly, Ring, Samples, coefficients, present, rational
from gamec.grammar.deadline import check_time

# What each costs a reader.
_NAME, _SUM, _BRACKET, _NUMBER, _EXPONENT, _TERM = 1.35, 2.0, 0.5, 0.45, 0.25, 0.3
_ECHO = 1.5  # for a name both before a bracket and in it, as in q * (1 + q^2)
_LINEAR = 1.25  # a linear form is taken even if it costs so many times more
_CHOICES = ((6, 5), (12, 3), (24, 2))  # up to so many terms, so many variables are tried as the one to collect by
_GIVEN = 1  # the last role, in a name's order, that is no unknown
_SHARED_NAMES = 16  # params that every ring holds, so that formulas share their arranged factors
_HURRIED = 100  # terms: a longer polynomial is collected in one way only, all the way down


@dataclass(frozen=True, eq=False)
class Sum:
    terms: tuple[Product, ...]
    poly: Poly

    @cached_property
    def cost(self) -> float:
        return sum(term.cost + _TERM for term in self.terms)

    @cached_property
    def places(self) -> set[tuple[int, ...]]:
        return {place for term in self.terms for place in rank(term)}

    def __neg__(self) -> Sum:
        return Sum(tuple(term.times(-ONE) for term in self.terms), -self.poly)


Factor = Sum | Expr


def _cost(factor: Factor) -> float:
    if isinstance(factor, Sum):
        return factor.cost + _BRACKET
    return _NAME * math.sqrt(size(factor)) + _SUM * isinstance(factor, Total)


@dataclass(frozen=True, eq=False)
class Product:
    number: Expr
    factors: tuple[tuple[Factor, int], ...]

    @cached_property
    def cost(self) -> float:
        has_number = abs(self.number.p) != 1 or self.number.q != 1 or not self.factors
        own = [rank(factor)[0] for factor, _ in self.factors if isinstance(factor, Name)]
        echoes = sum(place in factor.places for factor, _ in self.factors if isinstance(factor, Sum) for place in own)
        factors = sum(_cost(factor) + _EXPONENT * (count != 1) for factor, count in self.factors)
        return factors + _NUMBER * has_number + _ECHO * echoes

    def times(self, number: Expr) -> Product:
        return replace(self, number=self.number * number)

    @property
    def as_sum(self) -> Sum | None:
        """If it is no more than a number times one."""
        (only, count), *more = self.factors or [(ONE, 1)]
        return only if isinstance(only, Sum) and count == 1 and not more else None


class Nesting:
    """For the formulas of one ring, in all of which a factor looks the same. `point` chooses a - c or c - a."""

    def __init__(self, ring: Ring, point: Values) -> None:
        self.ring = ring
        self._samples = Samples(np.array([[point(atom)[0, 0] for atom in ring.atoms] or [1.0]]))
        self._sums: dict[str, Sum] = {}
        self._is_hurried = False

    def quotient(self, top: Poly, bottom: Poly) -> Product:
        above, below = self._product(top) if len(top) else Product(ZERO, ()), self._product(bottom)
        return Product(above.number / below.number, (*above.factors, *((f, -count) for f, count in below.factors)))

    def poly(self, product: Product) -> Poly:
        poly = self.ring.fraction(product.number)[0]
        for factor, count in product.factors:
            poly *= (
                factor.poly if isinstance(factor, Sum) else self.ring.generator(self.ring.atoms.index(factor))
            ) ** count
        return poly

    def _product(self, poly: Poly) -> Product:
        lead, irreducible = poly.factor()
        number, parts = rational(lead), [(factor, int(count)) for factor, count in irreducible]
        while pair := next(_conjugates(parts), None):
            parts = [(pair[0][0] * pair[1][0], pair[0][1]), *(part for part in parts if part not in pair)]
        factors: list[tuple[Factor, int]] = []
        for factor, count in parts:
            if len(factor) == 1:
                factors.append((self.ring.atoms[present(factor)[0]], count))
            else:
                factors.append((arranged := self._sum(factor), count))
                number = -number if count % 2 and arranged.poly != factor else number
        return Product(number, tuple(factors))

    def _sum(self, poly: Poly) -> Sum:
        if (key := str(poly)) not in self._sums:
            check_time()
            was_hurried, self._is_hurried = self._is_hurried, self._is_hurried or len(poly) > _HURRIED
            try:
                self._sums[key] = self._upright(self._shortest(poly))
            finally:
                self._is_hurried = was_hurried
        return self._sums[key]

    def _shortest(self, poly: Poly) -> Sum:
        count = next((tries for most, tries in _CHOICES if len(poly) <= most and not self._is_hurried), 1)
        variables = sorted(present(poly), key=lambda k: (poly.degrees()[k], k))
        options = [self._collected(poly, k) for k in variables[:count]]
        if len(by_unknowns := self._by_unknowns(poly)) > 1:
            return self._of_parts(by_unknowns, poly, may_join=False)
        if len(poly) <= _CHOICES[0][0]:
            options.insert(0, [poly.context().from_dict({powers: number}) for powers, number in poly.terms()])
        linear = self._linear_form(poly)
        found = self._of_parts(linear, poly) if 1 < len(linear) < len(poly) else None
        if found and count == 1:
            return found
        best = min((self._of_parts(parts, poly) for parts in options), key=lambda option: option.cost)
        return found if found and found.cost <= _LINEAR * best.cost else best

    def _linear_form(self, poly: Poly) -> list[Poly]:
        """Collected by as many names as no term has two of, such as an intercept and costs."""
        linear = [k for k in present(poly) if poly.degrees()[k] == 1]
        choices: list[list[int]] = [[]]
        for first in linear:
            choices.append(chosen := [first])
            for k in linear:
                chosen += [k] * all(k != j and poly.derivative(k).derivative(j).is_zero() for j in chosen)
        parts = [poly.derivative(k) * self.ring.generator(k) for k in max(choices, key=len)]
        return [part for part in (*parts, poly - sum(parts)) if len(part)]

    def _by_unknowns(self, poly: Poly) -> list[Poly]:
        """A first-order condition or a reaction that is linear shows each unknown once."""
        unknowns = [k for k in present(poly) if has_unknowns(self.ring.atoms[k])]
        parts = [poly.derivative(k) * self.ring.generator(k) for k in unknowns]
        is_linear = all(sum(powers[k] for k in unknowns) <= 1 for powers in poly.monoms())
        return [part for part in (*parts, poly - sum(parts)) if len(part)] if is_linear else []

    def _collected(self, poly: Poly, k: int) -> list[Poly]:
        return [part * self.ring.generator(k) ** j for j, part in enumerate(coefficients(poly, k)) if len(part)]

    def _of_parts(self, parts: Sequence[Poly], whole: Poly, *, may_join: bool = True) -> Sum:
        """Terms that share a factor are joined, where that is shorter."""
        terms = [term for part in parts for term in _opened(self._product(part))]
        while may_join and len(terms) > 2:
            sharing: dict[Factor, list[Product]] = {}
            for term in terms:
                for factor, _ in term.factors:
                    sharing.setdefault(factor, []).append(term)
            joins = [(own, self._joined(own)) for own in sharing.values() if 1 < len(own) < len(terms)]
            savings = [sum(term.cost + _TERM for term in own) - joined.cost - _TERM for own, joined in joins]
            if max(savings, default=0) <= 0:
                break
            own, joined = joins[savings.index(max(savings))]
            terms = [*(term for term in terms if term not in own), joined]
        return Sum(tuple(terms), whole)

    def _joined(self, terms: Sequence[Product]) -> Product:
        counts = [dict(term.factors) for term in terms]
        common = {f: least for f in counts[0] if (least := min(own.get(f, 0) for own in counts))}
        number = sympy.Integer(math.gcd(*(term.number.p for term in terms)))
        rests = [
            Product(
                term.number / number, tuple((f, k - common.get(f, 0)) for f, k in term.factors if k > common.get(f, 0))
            )
            for term in terms
        ]
        inner = Sum(tuple(part for rest in rests for part in _opened(rest)), sum(map(self.poly, rests)))
        upright = self._upright(inner)
        return Product(number if upright is inner else -number, (*common.items(), (upright, 1)))

    def _upright(self, found: Sum) -> Sum:
        signs = {term.number.p > 0 for term in found.terms}
        if len(signs) > 1:
            share = self._samples.relative(found.poly).item()
            signs = {share > 0 if abs(share) > ROUNDING else min(found.terms, key=rank).number.p > 0}
        return found if signs.pop() else -found


class Arrangements:
    def __init__(self, params: Sequence[Expr], point: Values) -> None:
        self._params, self._point = list(params)[:_SHARED_NAMES], point
        self._nestings: dict[tuple[Expr, ...], Nesting] = {}
        self._known: dict[Expr, tuple[Product, Ring]] = {}

    def __call__(self, expr: Expr) -> tuple[Product, Ring]:
        if expr not in self._known:
            ring = Ring([expr, *self._params])
            if (key := tuple(ring.atoms)) not in self._nestings:
                self._nestings[key] = Nesting(ring, self._point)
            self._known[expr] = self._nestings[key].quotient(*ring.fraction(expr)), ring
        return self._known[expr]

    def terms(self, expr: Expr) -> list[Expr]:
        """Its one bracket multiplied out, if a power stands before it or unknowns below it."""
        product, ring = self(expr)
        sums = [f for f, k in product.factors if isinstance(f, Sum) and k == 1 and has_unknowns(ring.expr(f.poly))]
        (top, bottom), nesting = ring.fraction(expr), self._nestings[tuple(ring.atoms)]
        if len(sums) != 1 or not (
            has_unknowns(ring.expr(bottom)) or any(isinstance(f, Power) for f, _ in product.factors)
        ):
            return [expr]
        return [ring.quotient(top / sums[0].poly * nesting.poly(term), bottom) for term in sums[0].terms]


def _opened(product: Product) -> Sequence[Product]:
    if (inner := product.as_sum) is None:
        return [product]
    terms = [term.times(product.number) for term in inner.terms]
    return terms if sum(term.cost + _TERM for term in terms) <= product.cost + _TERM else [product]


def _conjugates(parts: Sequence[tuple[Poly, int]]) -> Iterator[tuple[tuple[Poly, int], tuple[Poly, int]]]:
    """2 - d and 2 + d, which are shorter as 4 - d^2."""
    for first, second in combinations(parts, 2):
        if first[1] == second[1] and len(first[0]) == len(second[0]) == 2 and len(first[0] * second[0]) == 2:
            yield first, second


def has_moves(part: Product | Factor) -> bool:
    return any(place[0] > _GIVEN for place in rank(part)[:1])


def rank(part: Product | Factor) -> list[tuple[int, ...]]:
    """The place in the model of each name in it, with the unknowns first."""
    if isinstance(part, Product | Sum):
        places = sorted(part.places if isinstance(part, Sum) else {p for f, _ in part.factors for p in rank(f)})
        return [
            *(place for place in reversed(places) if place[0] > _GIVEN),
            *(place for place in places if place[0] <= _GIVEN),
        ]
    if isinstance(part, Name) and part.meaning is not None:
        return rank(part.meaning)
    return [(*(order(part)[0] or (0,)), isinstance(part, Total))]
