"""The sign of a formula, where some conditions hold: proved, or not given."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy

from gamec.compiler.closed_form.atoms import (
    Expr,
    Name,
    NoClosedForm,
    Power,
    Total,
    atoms,
    is_log,
    leaves,
    names,
    order,
)
from gamec.compiler.closed_form.game import Condition
from gamec.compiler.closed_form.points import ROUNDING, Cloud, Point
from gamec.compiler.closed_form.polynomials import Poly, Ring, Samples, factored
from gamec.compiler.closed_form.positivity import MOST_TERMS, Positivity, Proof
from gamec.dsl.array_types import Floats, Ints

_GENERATIONS, _PARENTS = 4, 12  # in the search for a counterexample
_SAMPLES = 96  # of the cloud's points, for each search


class Sign(NamedTuple):
    direction: int
    is_strict: bool
    used: frozenset[Condition] = frozenset()


def _is_algebraic(expr: Expr) -> bool:
    return all(isinstance(atom, Name | Total) for atom in atoms(expr))


def exponentiated(expr: Expr) -> Expr | None:
    """exp of a sum of logarithms."""
    terms = [term.as_coeff_Mul() for term in sympy.Add.make_args(expr)]
    are_logs = all(is_log(term) and number.is_Integer for number, term in terms)
    return sympy.Mul(*(term.args[1] ** number for number, term in terms)) if are_logs else None


class Prover:
    """Powers are taken to have positive bases, and sizes to be whole numbers from 1."""

    def __init__(self, facts: Iterable[Condition], cloud: Cloud) -> None:
        self.facts, self._cloud = list(dict.fromkeys(facts)), cloud
        self._signs: dict[Expr, Sign | None] = {}
        self._searches: dict[frozenset[Expr], tuple[Ring, Positivity]] = {}

    def given(self, more: Iterable[Condition]) -> Prover:
        return Prover([*self.facts, *more], self._cloud)

    @cached_property
    def _inside(self) -> Ints:
        """The points that meet the facts. With none, the facts may contradict each other, and nothing is proved."""
        return self._meeting(self._cloud)

    def _is_refuted(self, factor: Expr) -> bool:
        """Whether points that meet the facts give it both signs. They are bred from those that come nearest."""
        points: Point = self._cloud
        inside, direction = self._inside, 0.0
        for generation in range(1, _GENERATIONS + 1):
            shares = np.nan_to_num(points.relative(factor))[:, 0].take(inside, mode="wrap")
            direction = direction or float(np.sign(shares.sum()))
            if (direction * shares < -ROUNDING).any():
                return True
            if len(factor.args) <= 2 or not len(inside):  # a search for so short a proof is cheaper
                break
            points = self._cloud.offspring(points, inside[np.argsort(direction * shares)[:_PARENTS]], generation)
            inside = self._meeting(points)
        return False

    def _meeting(self, points: Point) -> Ints:
        inside = np.ones(self._cloud.count, dtype=bool)
        for expr, relation, _ in self.facts:
            signs = points.signs(expr) if points is self._cloud else points(expr)
            inside &= (signs > 0 if relation == ">" else signs >= 0 if relation == ">=" else signs != 0).all(axis=1)
        return np.flatnonzero(inside)

    def shows(self, goal: Condition) -> frozenset[Condition] | None:
        """The facts that prove it."""
        if goal.relation == "!=":
            parts = [self._nonzero(factor) for factor, _ in factored(goal.expr).factors]
            is_proved = None not in parts and factored(goal.expr).number != 0
            return frozenset().union(*(part for part in parts if part)) if is_proved else None
        found = self.sign(goal.expr)
        is_enough = found and (
            found.direction >= 0 if goal.relation == ">=" else found.direction > 0 and found.is_strict
        )
        return found.used if found and is_enough else None

    def _nonzero(self, factor: Expr) -> frozenset[Condition] | None:
        if (found := self._factor_sign(factor)) and found.is_strict:
            return found.used
        stated = (f for f in self.facts if f.relation != ">=" and factor in dict(factored(f.expr).factors))
        return next((frozenset([fact]) for fact in stated), None)

    def sign(self, expr: Expr) -> Sign | None:
        number, factors = factored(expr)
        if number == 0:
            return Sign(0, True)
        direction, is_strict, used = (1 if number > 0 else -1), True, frozenset[Condition]()
        for factor, count in factors:
            if count % 2:
                if not (found := self._factor_sign(factor)):
                    return None
                direction, used = direction * found.direction, used | found.used
            nonzero = self._nonzero(factor)
            is_strict, used = is_strict and nonzero is not None, used | (nonzero or frozenset())
        return Sign(direction, is_strict, used)

    def _factor_sign(self, factor: Expr) -> Sign | None:
        if factor not in self._signs:
            self._signs[factor] = None
            try:
                self._signs[factor] = self._searched(factor) if len(self._inside) else None
            except NoClosedForm:
                return None
        return self._signs[factor]

    def _searched(self, factor: Expr) -> Sign | None:
        if isinstance(factor, Power) or factor is sympy.pi:
            return Sign(1, True)
        if not names(factor):
            return Sign(sign, True) if (sign := self._cloud.sign(factor)) else None
        for fact in self.facts:
            if fact.relation == ">" and fact.expr in (factor, -factor):
                return Sign(1 if fact.expr == factor else -1, True, frozenset([fact]))
        if len(factor.args) > MOST_TERMS or self._is_refuted(factor):
            return None
        if (product := exponentiated(factor)) is not None and (found := self.sign(product - 1)):
            return found
        if isinstance(factor, Total) and (found := self.sign(factor.body)):
            return found
        ring, search = self._search(factor)
        top, bottom = ring.fraction(factor)
        proved = search.signed(top * bottom)
        return Sign(proved[0], *proved[1]) if proved else None

    def _at_samples(self, values: Floats) -> Floats:
        """For the first member."""
        return values[:, 0].take(self._inside[:_SAMPLES], mode="wrap")

    def _search(self, goal: Expr) -> tuple[Ring, Positivity]:
        """Facts with roots in them hold only where those are real, so they must not go to prove that they are."""
        facts = [f for f in self.facts if f.relation != "!=" and (_is_algebraic(f.expr) or not _is_algebraic(goal))]
        key = leaves(goal).union(*(leaves(fact.expr) for fact in facts))
        if key not in self._searches:
            known = [(fact.expr, Proof(fact.relation == ">", frozenset([fact]))) for fact in facts]
            known += [(fact.expr - 1, Proof(False, frozenset([fact]))) for fact in facts if self._is_whole(fact)]
            for atom in sorted(Ring(key).atoms, key=order):
                known += self._known_of(atom, facts)
            ring = Ring([*key, *(expr for expr, _ in known)])
            polys: list[tuple[Poly, Proof]] = [
                (ring.generator(k), Proof(True)) for k, atom in enumerate(ring.atoms) if isinstance(atom, Power)
            ]
            polys += [(top * bottom, proof) for expr, proof in known for top, bottom in [ring.fraction(expr)]]
            squares = {
                ring.atoms.index(root): top
                for root, degree in ring.roots.items()
                for top, bottom in [ring.fraction(root.radix)]
                if degree == 2 and bottom.is_one() and not isinstance(root.radix, Name)
            }
            samples = np.column_stack([self._at_samples(self._cloud(atom)) for atom in ring.atoms])
            self._searches[key] = ring, Positivity(polys, Samples(samples), squares)
        return self._searches[key]

    def _is_whole(self, fact: Condition) -> bool:
        """For a size, n > 1 is n >= 2."""
        number, rest = fact.expr.as_coeff_Add()
        return fact.relation == ">" and number.is_Integer and rest in self._cloud.sizes

    def _known_of(self, atom: Expr, facts: list[Condition]) -> list[tuple[Expr, Proof]]:
        if atom in self._cloud.sizes:
            least = self._cloud.sizes[atom]
            return [(atom - least, Proof(False)), *([(atom, Proof(True))] if least > 0 else [])]
        if atom is sympy.pi:
            return [(atom - 3, Proof(True))]
        if (
            isinstance(atom, Name)
            and atom.role == "index"
            and atom.group
            and not names(sympy.Add(*atom.group.ends[:1]))
        ):
            least = int(atom.group.members.columns[0].min())
            return [(atom - least, Proof(False)), *([(atom, Proof(True))] if least > 0 else [])]
        if not (isinstance(atom, Total) or is_log(atom)):
            return []
        simpler = Prover([fact for fact in facts if atom not in atoms(fact.expr)], self._cloud)
        found = simpler.sign(atom.body if isinstance(atom, Total) else atom.args[1] - 1)
        if not found:
            return []
        known = [(found.direction * atom, Proof(found.is_strict, found.used))]
        if isinstance(atom, Total):  # and it is at least one's own term
            known.append((found.direction * (atom - atom.body), Proof(False, found.used)))
        return known
