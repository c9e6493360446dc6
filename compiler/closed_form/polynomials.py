"""Rational functions of atoms, through FLINT. Sizes are capped, so that no single call outlasts a time limit."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import lru_cache, reduce
from typing import Any, NamedTuple, TypeAlias

import flint
import numpy as np
import sympy

from gamec.compiler.closed_form.atoms import CACHED, ONE, Expr, Name, NoClosedForm, Power, leaves, order
from gamec.dsl.array_types import Floats
from gamec.grammar.deadline import check_time

Poly: TypeAlias = Any  # flint.fmpq_mpoly, whose stubs lack half of its methods
_MOST_TERMS = 20_000  # of an intermediate result; factoring one takes about a second
_MOST_PAIRS = 5_000_000  # of terms, in one multiplication
_MOST_DEGREE = 300
_READABLE_TERMS = 1500  # of one factor of a formula


def too_long() -> NoClosedForm:
    return NoClosedForm("the formulas grow too long to be of use; give some params their values with --numeric")


def times(first: Poly, second: Poly) -> Poly:
    check_time()
    if len(first) * len(second) > _MOST_PAIRS or first.total_degree() + second.total_degree() > _MOST_DEGREE:
        raise too_long()
    if len(product := first * second) > _MOST_TERMS:
        raise too_long()
    return product


def raised(poly: Poly, exponent: int) -> Poly:
    if exponent > _MOST_DEGREE:
        raise too_long()
    return poly**exponent if len(poly) == 1 else reduce(times, [poly] * exponent, poly**0)


def coefficients(poly: Poly, k: int) -> list[Poly]:
    """By rising powers of the k-th generator."""
    parts: list[dict[tuple[int, ...], Any]] = [{} for _ in range(max(int(poly.degrees()[k]), 0) + 1)]
    for powers, number in poly.terms():
        parts[powers[k]][(*powers[:k], 0, *powers[k + 1 :])] = number
    return [poly.context().from_dict(part) for part in parts]


def present(poly: Poly) -> list[int]:
    """The generators that it holds."""
    return [k for k, degree in enumerate(poly.degrees()) if degree > 0]


def remainder(poly: Poly, divisor: Poly, k: int) -> Poly:
    """The pseudo-remainder in the k-th generator."""
    lead, degree = coefficients(divisor, k)[-1], divisor.degrees()[k]
    while poly.degrees()[k] >= degree:
        top = coefficients(poly, k)[-1] * poly.context().gen(k) ** int(poly.degrees()[k] - degree)
        poly = times(poly, lead) - times(top, divisor)
    return poly


def rational(number: Any) -> Expr:
    return sympy.Rational(int(number.p), int(number.q))


class Samples:
    """Values of the generators, with a row for each point."""

    def __init__(self, values: Floats) -> None:
        self.width = values.shape[1]
        self._negative = (values < 0).astype(float)
        self._logs = np.log(np.maximum(np.abs(np.nan_to_num(values)), np.finfo(float).tiny))

    def relative(self, poly: Poly) -> Floats:
        """Its value as a share of its terms' magnitudes. Logarithms keep high powers from overflowing."""
        powers = np.array([list(map(int, monomial)) for monomial in poly.monoms()], dtype=float).T
        largest = max(map(abs, numbers := poly.coeffs()))
        with np.errstate(all="ignore"):
            logs = self._logs @ powers
            terms = np.array([float(number / largest) for number in numbers]) * np.exp(logs - logs.max(axis=1)[:, None])
            shares = (terms * (1 - 2 * (self._negative @ powers % 2))).sum(axis=1) / np.abs(terms).sum(axis=1)
        return np.asarray(np.where(np.isnan(shares), 0.0, shares))


class Ring:
    """Holds some expressions. Powers of one base become monomials in generators whose exponents are independent."""

    def __init__(self, exprs: Iterable[Expr], first: frozenset[Expr] = frozenset()) -> None:
        found, pending = set[Expr](), [leaf for expr in exprs for leaf in leaves(expr)]
        while pending:
            found.add(atom := pending.pop())
            pending += leaves(atom.radix) - found - {sympy.E} if isinstance(atom, Power) else ()
        self._monomials: dict[Expr, list[tuple[Expr, int]]] = {}
        self.roots: dict[Power, int] = {}  # each generator that is a root of its base, with its degree
        powers = sorted((atom for atom in found if isinstance(atom, Power)), key=order)
        for base in dict.fromkeys(power.radix for power in powers):
            self._choose_generators(base, [power for power in powers if power.radix == base])
        # A name is a power of its root, so that sqrt(a) + a has factors. Other bases need `_reduced`.
        self._monomials |= {root.radix: [(root, n)] for root, n in self.roots.items() if isinstance(root.radix, Name)}
        made = {part for monomial in self._monomials.values() for part, _ in monomial if isinstance(part, Power)}
        self.atoms = sorted((found - set(self._monomials)) | made, key=lambda atom: (atom not in first, order(atom)))
        self._context: Any = flint.fmpq_mpoly_ctx.get(("x", max(len(self.atoms), 1)), "lex")
        self.one: Poly = self._context.constant(1)
        self._fractions = {atom: (self._context.gen(k), self.one) for k, atom in enumerate(self.atoms)}

    def _choose_generators(self, base: Expr, powers: list[Power]) -> None:
        basis, rows = _rational_basis([ONE, *(power.exponent for power in powers)])
        scales = [math.lcm(*(row[k].denominator for row in rows)) for k in range(len(basis))]
        generators: list[Expr] = [Power(base, exponent / scale) for exponent, scale in zip(basis, scales, strict=True)]
        if base is not sympy.E and scales[0] == 1:
            generators[0] = base
        elif base is not sympy.E:
            self.roots[Power(base, ONE / scales[0])] = scales[0]
        for power, row in zip(powers, rows[1:], strict=True):
            parts = zip(generators, row, scales, strict=True)
            self._monomials[power] = [(part, int(share * scale)) for part, share, scale in parts if share]

    def generator(self, k: int) -> Poly:
        return self._context.gen(k)

    def fraction(self, expr: Expr) -> tuple[Poly, Poly]:
        """In lowest terms."""
        top, bottom = self._fraction(expr)
        for root, degree in sorted(self.roots.items(), key=lambda item: order(item[0]), reverse=True):
            if not isinstance(root.radix, Name):
                top, bottom = (self._reduced(poly, root, degree) for poly in (top, bottom))
        return _lowest(top, bottom) if self.roots else (top, bottom)

    def _reduced(self, poly: Poly, root: Power, degree: int) -> Poly:
        k, (base, below) = self.atoms.index(root), self._fraction(root.radix)
        return remainder(poly, self.generator(k) ** degree - base, k) if below.is_one() else poly

    def _fraction(self, expr: Expr) -> tuple[Poly, Poly]:
        if expr not in self._fractions:
            self._fractions[expr] = self._converted(expr)
        return self._fractions[expr]

    def _converted(self, expr: Expr) -> tuple[Poly, Poly]:
        if expr.is_Rational:
            return self._context.constant(flint.fmpq(expr.p, expr.q)), self.one
        if expr.is_Add:
            top, bottom = self._fraction(expr.args[0])
            for above, below in map(self._fraction, expr.args[1:]):
                if below == bottom:
                    top = top + above
                else:
                    common = bottom.gcd(below)
                    top, bottom = (
                        times(top, below / common) + times(above, bottom / common),
                        times(bottom, below / common),
                    )
            return _lowest(top, bottom)
        if expr.is_Mul or expr.is_Pow:
            factors = [(f.base, int(f.exp)) if f.is_Pow else (f, 1) for f in sympy.Mul.make_args(expr)]
        elif expr in self._monomials:
            factors = self._monomials[expr]
        else:
            raise NoClosedForm("a term is infinite or undefined at the solution")
        top = bottom = self.one
        for factor, exponent in factors:
            above, below = (raised(poly, abs(exponent)) for poly in self._fraction(factor))
            top, bottom = (times(top, above), times(bottom, below)) if exponent > 0 else (
                times(top, below), times(bottom, above))  # fmt: skip
        return _lowest(top, bottom)

    def expr(self, poly: Poly) -> Expr:
        if len(poly) > _READABLE_TERMS:
            raise too_long()
        check_time()
        terms = []
        for powers, number in poly.terms():
            factors = (self._raised(self.atoms[k], int(power)) for k, power in enumerate(powers) if power)
            terms.append(sympy.Mul(rational(number), *factors))
        return sympy.Add(*terms)

    def _raised(self, atom: Expr, exponent: int) -> Expr:
        if isinstance(atom, Power) and atom in self.roots and isinstance(atom.radix, Name):
            return atom.radix ** (exponent // self.roots[atom]) * atom ** (exponent % self.roots[atom])
        return atom**exponent

    def quotient(self, top: Poly, bottom: Poly) -> Expr:
        return self.factored(*_lowest(top, bottom)).expr

    def factored(self, top: Poly, bottom: Poly) -> Factored:
        if top.is_zero():
            return Factored(sympy.S.Zero, ())
        (above, upper), (below, lower) = top.factor(), bottom.factor()
        factors = [(self.expr(f), int(k) * sign) for side, sign in ((upper, 1), (lower, -1)) for f, k in side]
        return Factored(rational(above / below), tuple(factors))


def _lowest(top: Poly, bottom: Poly) -> tuple[Poly, Poly]:
    if bottom.is_zero():
        raise NoClosedForm("a term divides by zero at the solution")
    if bottom.is_one():
        return top, bottom
    common = top.gcd(bottom)
    top, bottom = top / common, bottom / common
    return top / bottom.leading_coefficient(), bottom / bottom.leading_coefficient()


def _rational_basis(exprs: Sequence[Expr]) -> tuple[list[Expr], list[list[Fraction]]]:
    """The first of them that are independent over the rationals, and each as a combination of those."""
    ring = Ring(exprs)
    fractions = [ring.fraction(expr) for expr in exprs]
    common = reduce(lambda a, b: times(a, b / a.gcd(b)), (bottom for _, bottom in fractions))
    vectors = [times(top, common / bottom).to_dict() for top, bottom in fractions]
    monomials = sorted({monomial for vector in vectors for monomial in vector})
    echelon, rank = flint.fmpq_mat([[vector.get(m, 0) for vector in vectors] for m in monomials]).rref()
    rows = [[Fraction(int(x.p), int(x.q)) for x in row] for row in echelon.tolist()[:rank]]
    pivots = [next(k for k, x in enumerate(row) if x) for row in rows]
    return [exprs[k] for k in pivots], [list(column) for column in zip(*rows, strict=True)]


class Factored(NamedTuple):
    """A rational number, times whole powers of irreducible polynomials in atoms."""

    number: Expr
    factors: tuple[tuple[Expr, int], ...]

    @property
    def expr(self) -> Expr:
        return sympy.Mul(self.number, *(factor**exponent for factor, exponent in self.factors))


@lru_cache(CACHED)
def factored(expr: Expr) -> Factored:
    ring = Ring([expr])
    return ring.factored(*ring.fraction(expr))


def normal(expr: Expr) -> Expr:
    return expr if expr.is_Rational else factored(expr).expr


def is_zero(expr: Expr) -> bool:
    return bool(Ring([expr]).fraction(expr)[0].is_zero())
