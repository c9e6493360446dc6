"""Powers, logarithms and sums in normal form, with substitution and derivatives that see through them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from fractions import Fraction

import sympy

from gamec.compiler.closed_form.atoms import (
    ONE,
    ZERO,
    Expr,
    Group,
    Name,
    NoClosedForm,
    NotAFamily,
    Power,
    Total,
    atoms,
    groups,
    is_log,
    leaves,
    names,
    order,
)
from gamec.compiler.closed_form.points import Values
from gamec.compiler.closed_form.polynomials import Poly, Ring, coefficients, factored, normal
from gamec.dsl import terms as t
from gamec.dsl.functions import FUNCTIONS, Apply, apply
from gamec.grammar.deadline import check_time

_FOLDING = 1e-15  # the relative error of a constant that was computed from a few others
_SIMPLE = 10**5  # the largest denominator that is guessed from digits
_SMALL_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23)


def _simple_fraction(value: float, largest: int) -> Expr | None:
    guess = Fraction(value).limit_denominator(largest)
    is_right = guess and abs(guess.numerator) < largest**2 and abs(guess - Fraction(value)) <= _FOLDING * abs(value)
    return sympy.Rational(guess.numerator, guess.denominator) if is_right else None


def _prime_factors(number: Expr) -> Iterator[tuple[Expr, int]]:
    """A large factor is left whole."""
    for whole, sign in ((abs(number.p), 1), (number.q, -1)):
        for prime in _SMALL_PRIMES:
            while whole % prime == 0:
                whole //= prime
                yield sympy.Integer(prime), sign
        if (root := math.isqrt(whole)) > 1:
            yield (sympy.Integer(root), 2 * sign) if root**2 == whole else (sympy.Integer(whole), sign)


class Algebra:
    """(u v)^p = u^p v^p needs u and v positive. Their signs are read at `point`, and kept in `oriented`."""

    def __init__(self, point: Values) -> None:
        self.point = point
        self.oriented: dict[Expr, None] = {}

    def number(self, value: float) -> Expr:
        """A decimal is the fraction that it spells. The model has already folded 1 / 3 * 0.5, sqrt(2) and pi."""
        if not math.isfinite(value):
            raise NoClosedForm("a constant is infinite")
        if float(digits := f"{value:.12g}") != value and not value.is_integer():
            if (fraction := _simple_fraction(value, _SIMPLE)) is not None:
                return fraction
            logs = [self.log(sympy.Integer(k)) for k in (2, 3, 10)]
            bells = [self.power(k * sympy.pi, -ONE / 2) for k in (1, 2)]
            for unit in (sympy.pi, self.power(sympy.E, ONE), *logs, *bells):
                if (fraction := _simple_fraction(value / self.point(unit).item(), 1000)) is not None:
                    return fraction * unit
            if abs(value) < _SIMPLE and (square := _simple_fraction(value**2, 1000)) is not None:
                return self.power(square, ONE / 2) * (1 if value > 0 else -1)
        exact = Fraction(digits if abs(float(digits) - value) <= _FOLDING * abs(value) else repr(value))
        return sympy.Rational(exact.numerator, exact.denominator)

    def positive_factors(self, expr: Expr) -> list[tuple[Expr, Expr]]:
        """Bases and exponents whose product is the expression, which must be positive."""
        number, factors = factored(expr)
        found: list[tuple[Expr, Expr]] = [(prime, sympy.Integer(k)) for prime, k in _prime_factors(number)]
        found += [(f.radix, k * f.exponent) for f, k in factors if isinstance(f, Power)]
        others = [(f, k) for f, k in factors if not isinstance(f, Power)]
        signs = [self.point.sign(f) or 1 for f, _ in others]
        odd = [j for j, (_, k) in enumerate(others) if k % 2]
        if (number < 0) != (math.prod(signs[j] for j in odd) < 0):
            if not odd:
                raise NoClosedForm("a root or logarithm of a negative number arises")
            signs[odd[-1]] *= -1
        for (factor, k), sign in zip(others, signs, strict=True):
            found.append((sign * factor, sympy.Integer(k)))
            if len(others) > 1 or not odd:
                self.oriented[sign * factor] = None
        return found

    def power(self, base: Expr, exponent: Expr) -> Expr:
        if (exponent := normal(exponent)).is_Integer and base is not sympy.E:
            return base**exponent
        if base is sympy.E:
            return self._exp(exponent)
        if normal(base) == 0:
            self.oriented[exponent] = None
            return ZERO
        shares: dict[Expr, Expr] = defaultdict(lambda: ZERO)
        for factor, k in self.positive_factors(base):
            shares[factor] += k
        return sympy.Mul(*(self._raised(factor, normal(k * exponent)) for factor, k in shares.items()))

    def _raised(self, base: Expr, exponent: Expr) -> Expr:
        if base is sympy.E:
            return self._exp(exponent)
        if exponent.is_Integer:
            return base**exponent
        return _power_atom(base, exponent)

    def _exp(self, exponent: Expr) -> Expr:
        for log in sorted(filter(is_log, leaves(exponent)), key=order):
            ring = Ring([exponent])
            (top, bottom), k = ring.fraction(exponent), ring.atoms.index(log)
            if top.degrees()[k] == 1 and bottom.degrees()[k] == 0:
                rest, share = (ring.quotient(part, bottom) for part in coefficients(top, k))
                return self._exp(rest) * self.power(log.args[1], share)
        return ONE if exponent == 0 else _power_atom(sympy.E, exponent)

    def log(self, argument: Expr) -> Expr:
        if normal(argument) == 0:
            raise NoClosedForm("the logarithm of zero arises")
        return sympy.Add(*(k * (ONE if f is sympy.E else apply("log", f)) for f, k in self.positive_factors(argument)))

    def function(self, name: str, argument: Expr) -> Expr:
        if name in ("exp", "sqrt"):
            return self.power(sympy.E, argument) if name == "exp" else self.power(argument, ONE / 2)
        if name == "log":
            return self.log(argument)
        if formula := FUNCTIONS[name].formula:
            return self._applied(formula(t.Text("u")), argument)
        return apply(name, normal(argument))

    def _applied(self, formula: Expr, argument: Expr) -> Expr:
        """A formula from the table of functions, at this argument."""
        if isinstance(formula, t.Text) or formula.is_Number:
            return argument if isinstance(formula, t.Text) else self.number(float(formula))
        if isinstance(formula, Apply):
            return self.function(formula.name, self._applied(formula.argument, argument))
        if not (formula.is_Add or formula.is_Mul or formula.is_Pow):
            raise NoClosedForm("a built-in function is beyond this algebra")
        parts = [self._applied(part, argument) for part in formula.args]
        return self.power(*parts) if formula.is_Pow else formula.func(*parts)

    def total(self, body: Expr, group: Group, renamed: Mapping[Expr, Expr] | None = None) -> Expr:
        """The sum over the members, as a combination of sums that cannot be split further."""
        number, factors = factored(body)
        outside = sympy.Mul(number, *(f**k for f, k in factors if group not in groups(f)))
        above = sympy.Mul(*(f**k for f, k in factors if group in groups(f) and k > 0))
        below = [f for f, k in factors if group in groups(f) for _ in range(-k)]
        own = frozenset(leaf for leaf in leaves(above).union(*map(leaves, below)) if group in groups(leaf))
        ring, terms = Ring([above, *below], first=own), []
        top, extra = ring.fraction(above)
        divisors = [(f, ring.fraction(f)[0]) for f in below if ring.fraction(f)[1].is_one()]
        rest = ring.expr(extra) * sympy.Mul(*(f for f in below if not ring.fraction(f)[1].is_one()))
        for poly, bottom in _proper_fractions(top, divisors):
            for term in sympy.Add.make_args(ring.expr(poly)):
                parts = sympy.Mul.make_args(term / (bottom * rest))
                inside = sympy.Mul(*(part for part in parts if group in groups(part)))
                if groups(inside) - {group}:
                    raise NotAFamily("the members do not meet through sums alone")
                inside = self.substitute(inside, renamed or {})
                whole = group.origin or group
                summed = whole.size if inside == 1 else Total(t.handle_of(whole), inside)
                terms.append(summed * sympy.Mul(*(part for part in parts if group not in groups(part))))
        return outside * sympy.Add(*terms)

    def substitute(self, expr: Expr, mapping: Mapping[Expr, Expr]) -> Expr:
        done = dict(mapping)

        def replaced(part: Expr) -> Expr:
            if part not in done:
                done[part] = part if atoms(part).isdisjoint(mapping) else rebuilt(part)
            return done[part]

        def rebuilt(part: Expr) -> Expr:
            check_time()
            if isinstance(part, Total):
                return self.total(replaced(part.body), part.group)
            if isinstance(part, Power):
                return self.power(replaced(part.radix), replaced(part.exponent))
            if isinstance(part, Apply):
                return self.function(part.name, replaced(part.argument))
            return part.func(*map(replaced, part.args))

        return replaced(expr)

    def put(self, expr: Expr, mapping: Mapping[Expr, Expr]) -> Expr:
        return normal(self.substitute(expr, mapping))

    def derivative(self, expr: Expr, by: Name, *, through_sums: bool = True) -> Expr:
        """By a member's name, it is that member alone who moves."""
        done: dict[Expr, Expr] = {by: ONE}

        def slope(part: Expr) -> Expr:
            if part not in done:
                is_moved = by in names(part) or (isinstance(part, Total) and by in names(part.group.size))
                done[part] = worked_out(part) if is_moved else ZERO
            return done[part]

        def worked_out(part: Expr) -> Expr:
            check_time()
            if part.is_Add:
                return sympy.Add(*map(slope, part.args))
            if part.is_Mul:
                factors = part.args
                return sympy.Add(*(sympy.Mul(slope(f), *factors[:k], *factors[k + 1 :]) for k, f in enumerate(factors)))
            if part.is_Pow:
                return part.exp * part.base ** (part.exp - 1) * slope(part.base)
            if isinstance(part, Power):
                log = ONE if part.radix is sympy.E else apply("log", part.radix)
                return part * (slope(part.exponent) * log + part.exponent * slope(part.radix) / part.radix)
            if isinstance(part, Apply):
                outer = self._applied(FUNCTIONS[part.name].derivative(t.Text("u")), part.argument)
                return outer * slope(part.argument)
            assert isinstance(part, Total)
            if by.group is None:
                return self.total(slope(part.body), part.group)
            if any(isinstance(inner, Total) and by in names(inner) for inner in atoms(part.body)):
                raise NotAFamily("one sum over the members lies inside another")
            return slope(part.body) if through_sums else ZERO

        return normal(slope(expr))


def _power_atom(base: Expr, exponent: Expr) -> Expr:
    return 1 / Power(base, normal(-exponent)) if factored(exponent).number < 0 else Power(base, exponent)


def _proper_fractions(top: Poly, divisors: list[tuple[Expr, Poly]]) -> Iterator[tuple[Poly, Expr]]:
    """Divides out what it can, so that sum(c / (b + c)) and sum(1 / (b + c)) are seen to be related."""
    for k, (_, divisor) in enumerate(divisors):
        top, left = divmod(top, divisor)
        yield left, sympy.Mul(*(factor for factor, _ in divisors[k:]))
    yield top, ONE
