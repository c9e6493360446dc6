"""A small exact algebra for second derivatives: rational multiples of products of atoms to integer powers.

SymPy would take tens of milliseconds to expand and factor what this does in a fraction of one.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from fractions import Fraction
from functools import cache, cached_property, reduce

from gamec.compiler.convexity.expansion import TooHard
from gamec.compiler.graph.kernels import Argument, argument, partials
from gamec.dsl.functions import FUNCTIONS, Apply
from gamec.dsl.terms import Expr

_MAX_TERMS = 400  # multiplying out grows exponentially, so it must stop somewhere
Number = int | Fraction


def simplest(value: float) -> Number:
    """The number that was written for this double: 0.1 is a tenth, and 1 / 3 a third."""
    if not math.isfinite(value):
        raise TooHard
    if value == int(value):
        return int(value)
    ratio = Fraction(value).limit_denominator(1000)
    return ratio if float(ratio) == value else Fraction(repr(float(value)))


class Atom:
    """`kind` is leaf, group (a sum kept whole), power (base, exponent), or the name of a function."""

    def __init__(self, serial: int, kind: str, operands: tuple[Polynomial, ...] = ()) -> None:
        self.serial, self.kind, self.operands = serial, kind, operands
        below = [operand.leaves for operand in operands]
        self.leaves: frozenset[Atom] = frozenset([self]) if kind == "leaf" else frozenset().union(*below)

    @cached_property
    def nesting(self) -> int:
        """How many functions lie one inside another here."""
        inner = max((atom.nesting for operand in self.operands for atom in operand.atoms), default=0)
        return inner + (self.kind not in ("leaf", "group"))

    def __lt__(self, other: Atom) -> bool:
        return self.serial < other.serial

    def __hash__(self) -> int:
        return self.serial


Monomial = tuple[tuple[Atom, int], ...]


def times(left: Monomial, right: Monomial, exponent: int = 1) -> Monomial:
    """left * right^exponent."""
    powers = dict(left)
    for atom, power in right:
        powers[atom] = powers.get(atom, 0) + power * exponent
    return tuple(sorted(item for item in powers.items() if item[1]))


class Polynomial:
    def __init__(self, terms: Iterable[tuple[Monomial, Number]] = ()) -> None:
        total: dict[Monomial, Number] = {}
        for monomial, coefficient in terms:
            total[monomial] = total[monomial] + coefficient if monomial in total else coefficient
        self.terms = {monomial: coefficient for monomial, coefficient in total.items() if coefficient}
        if len(self.terms) > _MAX_TERMS:
            raise TooHard

    @classmethod
    def of(cls, item: Atom | Number, power: int = 1) -> Polynomial:
        return cls([(((item, power),) if power else (), 1) if isinstance(item, Atom) else ((), item)])

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __add__(self, other: Polynomial) -> Polynomial:
        return Polynomial([*self.terms.items(), *other.terms.items()])

    def __neg__(self) -> Polynomial:
        return Polynomial((monomial, -coefficient) for monomial, coefficient in self.terms.items())

    def __sub__(self, other: Polynomial) -> Polynomial:
        return self + -other

    def __mul__(self, other: Polynomial) -> Polynomial:
        if len(self.terms) * len(other.terms) > 8 * _MAX_TERMS:
            raise TooHard
        return Polynomial((times(m, n), a * b) for m, a in self.terms.items() for n, b in other.terms.items())

    @property
    def key(self) -> frozenset[tuple[Monomial, Number]]:
        return frozenset(self.terms.items())

    @property
    def atoms(self) -> set[Atom]:
        return {atom for monomial in self.terms for atom, _ in monomial}

    @property
    def leaves(self) -> frozenset[Atom]:
        return frozenset().union(*(atom.leaves for atom in self.atoms))

    @property
    def number(self) -> Number | None:
        return None if any(self.terms) else self.terms.get((), 0)

    @property
    def atom(self) -> Atom | None:
        """The atom that this is, if it is no more."""
        atom = min(self.atoms, default=None)
        return atom if atom and self.terms == {((atom, 1),): 1} else None

    @property
    def is_plain(self) -> bool:
        """An ordinary polynomial in the leaves."""
        return all(
            power > 0 and (atom.kind == "leaf" or (atom.kind == "group" and atom.operands[0].is_plain))
            for monomial in self.terms
            for atom, power in monomial
        )

    def factored(self) -> tuple[Monomial, Polynomial]:
        """The common factor, and what is left, which has no negative powers."""
        powers = [dict(monomial) for monomial in self.terms]
        lowest = ((atom, min(each.get(atom, 0) for each in powers)) for atom in sorted(self.atoms))
        common = tuple(item for item in lowest if item[1])
        return common, Polynomial((times(monomial, common, -1), c) for monomial, c in self.terms.items())

    def whole_numbered(self) -> Polynomial:
        """A positive multiple whose coefficients are exact as doubles, if a modest one is."""
        scale = math.lcm(*(c.denominator for c in self.terms.values()))
        return self * Polynomial.of(scale) if 1 < scale < 10**9 else self

    def opened(self) -> Polynomial:
        """With its groups multiplied out, one level deep."""
        terms: list[tuple[Monomial, Number]] = []
        for monomial, coefficient in self.terms.items():
            groups = [(atom, power) for atom, power in monomial if atom.kind == "group" and power > 0]
            term = Polynomial([(tuple(item for item in monomial if item not in groups), coefficient)])
            for atom, power in groups:
                for _ in range(power):
                    term = term * atom.operands[0]
            terms.extend(term.terms.items())
        return Polynomial(terms)

    def forms(self, most: int = _MAX_TERMS) -> list[tuple[Monomial, Polynomial]]:
        """Equal products (factor, rest), each more expanded than the last, down to a numerator of `most` terms."""
        found = [self.factored()]
        try:
            while any(atom.kind == "group" for atom in found[-1][1].atoms):
                common, rest = found[-1][1].opened().factored()
                if len(rest.terms) > most:
                    break
                found.append((times(found[-1][0], common), rest))
        except TooHard:
            pass
        return found


def determinant(rows: list[list[Polynomial]]) -> Polynomial:
    total = Polynomial() if rows else Polynomial.of(1)
    for k, entry in enumerate(rows[0] if rows else ()):
        term = entry * determinant([row[:k] + row[k + 1 :] for row in rows[1:]])
        total = total - term if k % 2 else total + term
    return total


class Algebra:
    """Makes atoms, so that equal ones are the same object."""

    def __init__(self) -> None:
        self._atoms: dict[object, Atom] = {}
        self._slopes: dict[tuple[Atom, Atom], Polynomial] = {}

    def leaf(self, key: object) -> Atom:
        return self._atoms.setdefault(key, Atom(len(self._atoms), "leaf"))

    def call(self, kind: str, *operands: Polynomial) -> Polynomial:
        key = (kind, *(operand.key for operand in operands))
        if key not in self._atoms:
            self._atoms[key] = Atom(len(self._atoms), kind, operands)
        return Polynomial.of(self._atoms[key])

    def grouped(self, value: Polynomial) -> Polynomial:
        """As one term."""
        return self.call("group", value) if len(value.terms) > 1 else value

    def product(self, left: Polynomial, right: Polynomial) -> Polynomial:
        if left.number is not None or right.number is not None:
            return left * right
        return self.grouped(left) * self.grouped(right)

    def integer_power(self, base: Polynomial, exponent: int) -> Polynomial:
        if not base:
            if exponent <= 0:
                raise TooHard
            return base
        ((monomial, coefficient),) = self.grouped(base).terms.items()
        return Polynomial([(times((), monomial, exponent), Fraction(coefficient) ** exponent)])

    def power(self, base: Polynomial, exponent: Polynomial) -> Polynomial:
        number = exponent.number
        if number is not None and number.denominator == 1 and -64 <= number <= 64:
            return self.integer_power(base, int(number))
        return self.call("power", self.grouped(base), exponent)

    def derivative(self, value: Polynomial, leaf: Atom) -> Polynomial:
        terms: list[tuple[Monomial, Number]] = []
        for monomial, coefficient in value.terms.items():
            for atom, power in monomial:
                if leaf in atom.leaves:
                    if (atom, leaf) not in self._slopes:
                        self._slopes[atom, leaf] = self._slope(atom, leaf)
                    lowered = times(monomial, ((atom, 1),), -1)
                    slope = self._slopes[atom, leaf].terms.items()
                    terms.extend((times(lowered, inner), coefficient * power * c) for inner, c in slope)
        return Polynomial(terms)

    def _slope(self, atom: Atom, leaf: Atom) -> Polynomial:
        if atom.kind == "leaf":
            return Polynomial.of(1)
        inner, slope = atom.operands[0], self.derivative(atom.operands[0], leaf)
        if atom.kind == "group":
            return slope
        if atom.kind != "power":
            return self._at(_exact_derivative(atom.kind), inner) * slope
        exponent = atom.operands[1]
        rate = exponent * slope * self.integer_power(inner, -1) if slope else slope
        return Polynomial.of(atom) * (rate + self.call("log", inner) * self.derivative(exponent, leaf))

    def _at(self, expr: Expr, u: Polynomial) -> Polynomial:
        """A formula of the table of functions, with u for its argument."""
        if isinstance(expr, Argument):
            return u
        if expr.is_Number:
            return Polynomial.of(Fraction(expr.p, expr.q) if expr.is_Rational else simplest(float(expr)))
        if isinstance(expr, Apply):
            inner = self._at(expr.argument, u)
            return (
                self.power(inner, Polynomial.of(Fraction(1, 2))) if expr.name == "sqrt" else self.call(expr.name, inner)
            )
        return reduce(
            Polynomial.__add__ if expr.is_Add else self.product if expr.is_Mul else self.power,
            (self._at(part, u) for part in expr.args),
        )


@cache
def _exact_derivative(name: str) -> Expr:
    """A logarithm's own derivative holds the logarithm of its base as a rounded number; its formula's does not."""
    function, u = FUNCTIONS[name], argument(0)
    return partials(function.formula(u))[u] if function.is_logarithm and function.formula else function.derivative(u)
