"""Solves equations one unknown at a time. Among factors and roots it follows the numeric solution."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np
import sympy

from gamec.compiler.closed_form.algebra import Algebra
from gamec.compiler.closed_form.atoms import ONE, Expr, Name, NoClosedForm, Power, atoms, is_log, names, size
from gamec.compiler.closed_form.polynomials import (
    Poly,
    Ring,
    coefficients,
    factored,
    normal,
    present,
    remainder,
    times,
)

_MOST_REWRITES = 40  # that solve for no unknown
_VANISHING = 1e-6  # of its terms, at a numeric solution
Solved = dict[Expr, Expr]


def eliminate(equations: Sequence[Expr], unknowns: Sequence[Name], algebra: Algebra) -> Solved:
    """Each equation is an expression that must vanish."""
    system = _System(algebra, list(unknowns))
    smallest: tuple[Expr, ...] = ()
    solved: Solved = {}
    least = 0, 0
    for _ in range(_MOST_REWRITES + len(unknowns)):
        system.load(equations)
        if not system.unknowns:
            return solved
        if not smallest or system.extent < least:
            smallest, least = tuple(system.equations), system.extent
        try:
            found = system.all_linear() or system.one_linear()
            rewritten = None if found else system.rewritten()
        except NoClosedForm as stop:
            raise NoClosedForm(stop.reason, smallest) from None
        if found:
            solved = {name: algebra.put(value, found) for name, value in solved.items()} | found
            system.unknowns = [name for name in system.unknowns if name not in found]
            equations = [algebra.substitute(equation, found) for equation in system.equations]
        elif rewritten is not None:
            equations = rewritten
        else:
            break
    is_polynomial = all(isinstance(atom, Name) or not system.holds(atom) for atom in Ring(smallest).atoms)
    kind = "are polynomials of degree above two" if is_polynomial else "mix unknowns with their powers or exponentials"
    raise NoClosedForm(f"the equations that are left {kind}", smallest)


def _not_unique(unknowns: Sequence[Name]) -> NoClosedForm:
    listed = ", ".join(dict.fromkeys(f"'{name.name}'" for name in unknowns if name.role != "helper")) or "every unknown"
    return NoClosedForm(f"the first-order conditions do not determine {listed}: the equilibrium is not isolated")


class _System:
    def __init__(self, algebra: Algebra, unknowns: list[Name]) -> None:
        self.algebra, self.point, self.unknowns = algebra, algebra.point, unknowns

    def load(self, equations: Sequence[Expr]) -> None:
        self.equations = list(dict.fromkeys(self._vanishing(e) for e in equations if factored(e).number != 0))
        self.ring = Ring(self.equations)
        self.polys = [self.ring.fraction(equation)[0] for equation in self.equations]
        self.moving = [k for k, atom in enumerate(self.ring.atoms) if self.holds(atom)]

    @property
    def extent(self) -> tuple[int, int]:
        """How hard it is to read: by its functions of unknowns, and then by its length."""
        inside = frozenset().union(*map(atoms, self.equations))
        functions = sum(not isinstance(atom, Name) and self.holds(atom) for atom in inside)
        return functions, len(self.equations) ** 2 * sum(map(size, self.equations))

    def holds(self, expr: Expr) -> bool:
        return not names(expr).isdisjoint(self.unknowns)

    def _vanishing(self, equation: Expr) -> Expr:
        """The factor that makes it zero."""
        factors = [f for f, k in factored(equation).factors if k > 0 and self.holds(f) and not isinstance(f, Power)]
        if not factors:
            raise NoClosedForm("the first-order conditions cannot all hold, whatever the moves", (normal(equation),))
        if not self.point.is_solved:
            factors = [factor for factor in factors if not isinstance(factor, Name)] or factors
        return self._nearest_zero(factors)

    def _nearest_zero(self, exprs: Sequence[Expr]) -> Expr:
        if len(exprs) > 1 and not self.point.is_solved:
            raise NoClosedForm("it takes a numeric solution to choose among the roots", tuple(exprs))
        return min(exprs, key=lambda expr: (max(self._residual(expr), _VANISHING), size(expr)))

    def _residual(self, expr: Expr) -> float:
        return float(np.nan_to_num(np.abs(self.point.relative(expr)), nan=1.0).max())

    def _is_bare(self, poly: Poly, k: int) -> bool:
        """Whether the k-th atom is an unknown that is inside no other atom of this polynomial."""
        generators = self.ring.atoms
        return generators[k] in self.unknowns and all(
            j == k or generators[k] not in names(generators[j]) for j in present(poly)
        )

    def all_linear(self) -> Solved:
        """Gauss-Jordan elimination on polynomials, with each row kept free of common factors."""
        ring, columns = self.ring, self.moving
        is_linear = all(sum(powers[k] for k in columns) <= 1 for poly in self.polys for powers in poly.monoms())
        if not is_linear or not all(isinstance(ring.atoms[k], Name) for k in columns):
            return {}
        zeros = dict.fromkeys(columns, 0)
        free = [[*(poly.derivative(k) for k in columns), -poly.subs(zeros)] for poly in self.polys]
        done: dict[int, list[Poly]] = {}
        while pivots := [(len(row[c]), r, c) for r, row in enumerate(free) for c in range(len(columns)) if len(row[c])]:
            _, r, c = min(pivots)
            pivot = free.pop(r)
            free = [_cleared(row, pivot, c) for row in free]
            done = {other: _cleared(row, pivot, c) for other, row in done.items()} | {c: pivot}
        if any(len(row[-1]) for row in free):
            raise NoClosedForm("the first-order conditions contradict each other")
        if len(done) < len(self.unknowns):
            settled = [ring.atoms[columns[c]] for c, row in done.items() if sum(map(bool, map(len, row[:-1]))) == 1]
            raise _not_unique([name for name in self.unknowns if name not in settled])
        return {ring.atoms[columns[c]]: ring.quotient(row[-1], row[c]) for c, row in done.items()}

    def one_linear(self) -> Solved:
        options = []
        for poly in self.polys:
            for k in (k for k in self.moving if poly.degrees()[k] == 1 and self._is_bare(poly, k)):
                rest, lead = coefficients(poly, k)
                is_plain = set(present(lead)).isdisjoint(self.moving)
                if is_plain or not self.point.is_solved or self._residual(self.ring.expr(lead)) > _VANISHING:
                    is_inside = not all(self._is_bare(other, k) for other in self.polys)
                    options.append(((is_inside, not is_plain, len(poly), k), self.ring.atoms[k], -rest, lead))
        if not options:
            return {}
        _, name, top, bottom = min(options, key=lambda option: option[0])
        return {name: self.ring.quotient(top, bottom)}

    def rewritten(self) -> list[Expr] | None:
        """The equations, with one of them in a simpler form."""
        for rule in (self._without_powers, self._without_logs, self._reduced, self._quadratic):
            for position, equation in rule():
                return [*self.equations[:position], equation, *self.equations[position + 1 :]]
        return None

    def _without_powers(self) -> Iterator[tuple[int, Expr]]:
        """Of two terms, as in a x^p = b y^p or a x^3 = b, take a root. Of exponentials, take the logarithm."""
        generators = self.ring.atoms
        for targets in (self.unknowns, *([name] for name in self.unknowns)):
            held = [k for k in self.moving if not names(generators[k]).isdisjoint(targets)]
            for position, poly in enumerate(self.polys):
                own = [k for k in present(poly) if k in held]
                powers = [k for k in own if isinstance(generators[k], Power)]
                if not powers and len(targets) > 1 and len(self.equations) > 1:
                    continue
                sides = _grouped(poly, powers or own) if powers or len(self.equations) == 1 else []
                if len(sides) == 2:
                    ratio = self.ring.quotient(-sides[0], sides[1])
                    if (equation := self._root_of(ratio, targets)) is not None:
                        yield position, equation

    def _root_of(self, ratio: Expr, targets: Sequence[Name]) -> Expr | None:
        """ratio = 1, with only whole powers of the targets."""
        factors: dict[Expr, Expr] = {}
        for base, exponent in self.algebra.positive_factors(ratio):
            factors[base] = normal(factors.get(base, sympy.S.Zero) + exponent)
        moving = {base: e for base, e in factors.items() if not names(base).isdisjoint(targets) and e != 0}
        if any(not names(exponent).isdisjoint(targets) for exponent in factors.values()):
            return None if moving else self.algebra.log(ratio)
        if not moving:
            return None
        unit = next(iter(moving.values()))
        shares = {base: normal(exponent / unit) for base, exponent in moving.items()}
        if not all(share.is_Rational for share in shares.values()):
            return None
        scale = math.lcm(*(share.q for share in shares.values()))
        if (unit := normal(unit / scale)) in (1, -1):
            return None
        rest = (self.algebra.power(base, -e / unit) for base, e in factors.items() if base not in moving)
        return sympy.Mul(*(base ** (share * scale) for base, share in shares.items())) - sympy.Mul(*rest)

    def _without_logs(self) -> Iterator[tuple[int, Expr]]:
        for position, poly in enumerate(self.polys):
            own = [k for k in present(poly) if k in self.moving]
            if all(is_log(self.ring.atoms[k]) for k in own) and all(sum(m[k] for k in own) <= 1 for m in poly.monoms()):
                yield position, self.algebra.power(sympy.E, self.ring.quotient(poly, poly.derivative(own[0]))) - ONE

    def _reduced(self) -> Iterator[tuple[int, Expr]]:
        """Euclid's step between two equations, as in Wu's method. Powers are eliminated before unknowns."""
        for k in sorted(self.moving, key=lambda k: isinstance(self.ring.atoms[k], Name)):
            holders = sorted((p.degrees()[k], len(p), j) for j, p in enumerate(self.polys) if p.degrees()[k] > 0)
            if len(holders) > 1:
                position, divisor = holders[1][2], self.polys[holders[0][2]]
                yield position, self.ring.quotient(remainder(self.polys[position], divisor, k), self.ring.one)
            if holders and not isinstance(self.ring.atoms[k], Name) and len(self.equations) == 1:
                return

    def _quadratic(self) -> Iterator[tuple[int, Expr]]:
        """In an unknown, or in a power of it."""
        for position, poly in sorted(enumerate(self.polys), key=lambda item: len(present(item[1]))):
            own = [k for k in present(poly) if k in self.moving]
            for k in (k for k in own if len(own) == 1 or self._is_bare(poly, k)):
                parts = coefficients(poly, k)
                step = (len(parts) - 1) // 2
                if step and len(parts) % 2 and not any(len(part) for j, part in enumerate(parts) if j % step):
                    c, b, a = (self.ring.expr(part) for part in parts[::step])
                    root = self.algebra.power(b**2 - 4 * a * c, ONE / 2)
                    unknown = self.ring.expr(self.ring.generator(k) ** step)
                    yield position, self._nearest_zero([2 * a * unknown + b - root, 2 * a * unknown + b + root])


def _cleared(row: list[Poly], pivot: list[Poly], column: int) -> list[Poly]:
    if row[column].is_zero():
        return row
    common = row[column].gcd(pivot[column])
    mine, its = row[column] / common, pivot[column] / common
    row = [times(entry, its) - times(other, mine) for entry, other in zip(row, pivot, strict=True)]
    content = reduce(lambda a, b: a.gcd(b), sorted(row, key=len))
    return row if content.is_zero() else [entry / content for entry in row]


def _grouped(poly: Poly, generators: Sequence[int]) -> list[Poly]:
    """Its terms, added up where they agree in these generators."""
    parts: dict[tuple[int, ...], dict[tuple[int, ...], object]] = {}
    for powers, number in poly.terms():
        parts.setdefault(tuple(powers[k] for k in generators), {})[powers] = number
    return [poly.context().from_dict(part) for part in parts.values()]
