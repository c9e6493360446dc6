"""Proves that a polynomial is not negative where some others are not.

A variable is written as its bound plus a surplus, or as a mean of two bounds (Bernstein's form). If the coefficients
are not negative, neither is the whole, and they have one variable fewer. Sample points cut off goals that are false.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import flint

from gamec.compiler.closed_form.atoms import NoClosedForm
from gamec.compiler.closed_form.game import Condition
from gamec.compiler.closed_form.points import ROUNDING
from gamec.compiler.closed_form.polynomials import Poly, Samples, coefficients, present, times
from gamec.grammar.deadline import check_time

_BUDGET = 6000  # terms in the subgoals of one goal: counted, not timed, so that results repeat
_PATIENCE = 30_000  # the same for all goals together, after which each gets only a brief try
_BRIEF = 150
_SHORT = 6  # terms
_SUBGOAL = 8  # what one costs beyond its terms
_ELEVATIONS = 4  # of the degree of a Bernstein form, each of which brings its coefficients nearer to the values
_MOST_DERIVED = 12  # facts that follow from a lower and an upper bound
MOST_TERMS = 250


class Proof(NamedTuple):
    is_strict: bool
    used: frozenset[Condition] = frozenset()


def _joined(is_strict: bool, proofs: Sequence[Proof]) -> Proof:
    return Proof(is_strict, frozenset().union(*(proof.used for proof in proofs)))


class _Bound(NamedTuple):
    """lead * x + rest is a fact, and `lead` has the sign `side`."""

    side: int
    lead: Poly
    rest: Poly
    proof: Proof


Spent = frozenset[int]  # the generators that are eliminated, and ~k for each fact k that was divided by


class Positivity:
    def __init__(self, facts: Sequence[tuple[Poly, Proof]], samples: Samples, roots: dict[int, Poly]) -> None:
        """The samples meet the facts. `roots` has the square of each square root."""
        self._samples, self._roots = samples, roots
        self._facts: list[tuple[Poly, Proof]] = []
        self._signs: dict[int, tuple[int, Proof]] = {}
        self._proved: dict[str, Proof] = {}
        self._tried: dict[tuple[str, Spent], Proof | None] = {}
        self._known_bounds: dict[int, list[tuple[_Bound, list[int]]]] = {}
        self._budget, self._patience = 0, _PATIENCE
        for poly, proof in sorted(facts, key=lambda fact: len(fact[0])):
            self._learn(poly, proof)
        self._learn_from_bounds()
        self._known_bounds.clear()
        self._tried.clear()

    def _learn(self, poly: Poly, proof: Proof) -> None:
        if poly.is_constant():
            return
        kept = poly
        for factor, count in poly.factor()[1]:
            if (known := self._by_terms(factor)) and known.is_strict and len(poly) > 1:
                kept, proof = kept / factor**count, _joined(proof.is_strict, [proof, known])
        kept = kept / abs(kept.leading_coefficient())
        if kept.is_constant() or any(kept == other and old.is_strict >= proof.is_strict for other, old in self._facts):
            return
        self._facts.append((kept, proof))
        if len(kept) == 1 and kept.total_degree() == 1:
            self._signs[present(kept)[0]] = (1 if kept.leading_coefficient() > 0 else -1, proof)

    def _learn_from_bounds(self) -> None:
        """One round of Fourier-Motzkin: each lower bound lies below each upper."""
        derived = []
        for k in range(self._samples.width):
            if sum(fact.degrees()[k] == 1 and len(fact) <= _SHORT for fact, _ in self._facts) < 2:
                continue
            short = [bound for bound in self._bounds(k, frozenset()) if len(bound.lead) + len(bound.rest) <= _SHORT]
            for lower, upper in self._pairs(short):
                is_strict = lower.proof.is_strict or upper.proof.is_strict
                gap = lower.lead * upper.rest - upper.lead * lower.rest
                if not self._by_terms(gap):
                    derived.append((gap, _joined(is_strict, [lower.proof, upper.proof])))
        for poly, proof in sorted(derived, key=lambda fact: len(fact[0]))[:_MOST_DERIVED]:
            self._learn(poly, proof)

    def signed(self, poly: Poly) -> tuple[int, Proof] | None:
        allowed = self._budget = _BUDGET if self._patience > 0 else _BRIEF
        self._tried.clear()
        try:
            return self._signed(poly, frozenset())
        except NoClosedForm:  # too long
            return None
        finally:
            self._patience -= allowed - self._budget

    def _seen(self, poly: Poly) -> int | None:
        """Its sign at the samples."""
        if poly.is_constant():
            return 0 if poly.is_zero() else 1 if poly.leading_coefficient() > 0 else -1
        shares = self._samples.relative(poly)
        return 1 if shares.min() >= -ROUNDING else -1 if shares.max() <= ROUNDING else None

    def _signed(self, poly: Poly, spent: Spent) -> tuple[int, Proof] | None:
        if len(poly) > MOST_TERMS or (sign := self._seen(poly)) is None:
            return None
        proof = self._proof(poly * (sign or 1), spent)
        return (sign, proof) if proof else None

    def _all(self, polys: Sequence[Poly], spent: Spent) -> list[Proof] | None:
        if any(len(poly) > MOST_TERMS or self._seen(poly) not in (0, 1) for poly in polys):
            return None
        proofs = []
        for poly in polys:
            if not (proof := self._proof(poly, spent)):
                return None
            proofs.append(proof)
        return proofs

    def _proof(self, poly: Poly, spent: Spent) -> Proof | None:
        """A strict one if it finds one."""
        if poly.is_constant():
            return None if poly.leading_coefficient() < 0 else Proof(not poly.is_zero())
        poly = poly / abs(poly.leading_coefficient())
        if (key := str(poly)) in self._proved:
            return self._proved[key]
        if (key, spent) not in self._tried:
            check_time()
            self._budget -= len(poly) + _SUBGOAL
            best = self._tried[key, spent] = None
            for proof in filter(None, self._attempts(poly, spent)):
                best = self._tried[key, spent] = best or proof
                if proof.is_strict:
                    self._proved[key] = proof
                    return proof
        return self._tried[key, spent]

    def _attempts(self, poly: Poly, spent: Spent) -> Iterator[Proof | None]:
        yield from (proof for fact, proof in self._facts if fact == poly)
        yield self._by_terms(poly)
        number, factors = poly.factor()
        if len(factors) > 1 or factors[0][1] > 1:
            yield self._by_factors(1 if number > 0 else -1, factors, spent)
        variables = sorted(present(poly), key=lambda k: (poly.degrees()[k], -k))
        rules = self._by_roots, self._by_squaring, self._by_one_bound, self._by_two_bounds, self._by_division
        for rule, k in product((*rules, self._by_discriminant), variables):
            if self._budget > 0 and k not in spent:
                yield from rule(poly, k, spent)

    def _by_terms(self, poly: Poly) -> Proof | None:
        is_strict, used = False, []
        for powers, number in poly.terms():
            sign, is_nonzero = (1 if number > 0 else -1), True
            for k in (k for k, power in enumerate(powers) if power):
                if k not in self._signs and powers[k] % 2:
                    return None
                own, proof = self._signs.get(k, (1, Proof(False)))
                sign, is_nonzero = sign * own ** int(powers[k]), is_nonzero and proof.is_strict
                used += [proof] if powers[k] % 2 or not is_strict else []
            if sign < 0:
                return None
            is_strict |= is_nonzero
        return _joined(is_strict, used)

    def _by_factors(self, sign: int, factors: Sequence[tuple[Poly, int]], spent: Spent) -> Proof | None:
        proofs = []
        for factor, count in factors:
            found = self._signed(factor, spent)
            if not found and count % 2:
                return None
            own, proof = found or (1, Proof(False))
            sign *= own**count
            proofs.append(proof)
        return _joined(all(proof.is_strict for proof in proofs), proofs) if sign > 0 else None

    def _bounds(self, k: int, spent: Spent) -> list[_Bound]:
        if k not in self._known_bounds:
            bounds = self._known_bounds[k] = []
            for fact, proof in (pair for pair in self._facts if pair[0].degrees()[k] == 1):
                rest, lead = coefficients(fact, k)
                before, self._budget = self._budget, _BRIEF * (len(lead) <= _SHORT)
                found, self._budget = self._signed(lead, frozenset([k])), before
                if found and found[1].is_strict:
                    bound = _Bound(found[0], lead, rest, _joined(proof.is_strict, [proof, found[1]]))
                    bounds.append((bound, present(fact)))
        return [bound for bound, held in self._known_bounds[k] if spent.isdisjoint(held)]

    @staticmethod
    def _pairs(bounds: Sequence[_Bound]) -> list[tuple[_Bound, _Bound]]:
        return [(lower, upper) for lower, upper in product(bounds, bounds) if lower.side > 0 > upper.side]

    def _affords(self, poly: Poly, k: int, *parts: Poly) -> bool:
        """A substitution is charged by the terms that it makes, whether or not it leads anywhere."""
        terms = len(poly) * max(map(len, parts)) ** min(int(poly.degrees()[k]), 2)
        self._budget -= min(terms, MOST_TERMS) // 4
        return self._budget > 0 and terms <= 4 * MOST_TERMS

    def _by_one_bound(self, poly: Poly, k: int, spent: Spent) -> Iterator[Proof]:
        for side, lead, rest, fact in self._bounds(k, spent):
            if not self._affords(poly, k, lead, rest):
                continue
            form = _homogeneous(poly, k, side * (poly.context().gen(k) - rest), side * lead)
            if proofs := self._all(coefficients(form, k), spent | {k}):
                is_strict = proofs[0].is_strict or (fact.is_strict and any(proof.is_strict for proof in proofs))
                yield _joined(is_strict, [fact, *proofs])

    def _by_two_bounds(self, poly: Poly, k: int, spent: Spent) -> Iterator[Proof]:
        ratio = poly.context().gen(k)  # of the surplus over the lower bound to that under the upper
        for lower, upper in self._pairs(self._bounds(k, spent)):
            if not self._affords(poly, k, lower.lead, lower.rest, upper.lead, upper.rest):
                continue
            below = lower.lead - upper.lead * ratio
            form, degree = _homogeneous(poly, k, upper.rest * ratio - lower.rest, below), int(poly.degrees()[k])
            for last in range(degree, degree + 1 + _ELEVATIONS * (degree > 1)):
                if proofs := self._all(coefficients(form, k), spent | {k}):
                    strict = {j for j, proof in enumerate(proofs) if proof.is_strict}
                    inner = ((j == 0 or lower.proof.is_strict) and (j == last or upper.proof.is_strict) for j in strict)
                    yield _joined({0, last} <= strict or any(inner), [lower.proof, upper.proof, *proofs])
                    break
                form = times(form, below)

    def _by_division(self, poly: Poly, k: int, spent: Spent) -> Iterator[Proof]:
        """poly = quotient * fact + remainder, for a fact that is no simple bound."""
        for j, (fact, proof) in enumerate(self._facts):
            if ~j in spent or not 1 < (degree := fact.degrees()[k]) <= poly.degrees()[k]:
                continue
            if not self._affords(poly, k, fact):
                continue
            lead = coefficients(fact, k)[-1]
            if not (found := self._signed(lead, spent | {k})) or not found[1].is_strict:
                continue
            quotient, left, lead = poly * 0, poly, lead * found[0]
            while left.degrees()[k] >= degree:
                top = found[0] * coefficients(left, k)[-1] * poly.context().gen(k) ** int(left.degrees()[k] - degree)
                quotient, left = times(quotient, lead) + top, times(left, lead) - times(top, fact)
            if parts := self._all([quotient, left], spent | {~j}):
                yield _joined(parts[1].is_strict or (parts[0].is_strict and proof.is_strict), [proof, found[1], *parts])

    def _by_discriminant(self, poly: Poly, k: int, spent: Spent) -> Iterator[Proof]:
        if poly.degrees()[k] == 2:
            c, b, a = coefficients(poly, k)
            if (proofs := self._all([a, 4 * times(a, c) - times(b, b)], spent | {k})) and proofs[0].is_strict:
                yield _joined(proofs[1].is_strict, proofs)

    def _by_squaring(self, poly: Poly, k: int, spent: Spent) -> Iterator[Proof]:
        """Of a + b sqrt(r), the larger term is not negative."""
        if k in self._roots and poly.degrees()[k] == 1:
            a, b = coefficients(poly, k)
            excess = times(a, a) - times(times(b, b), self._roots[k])
            for goals in ([a, excess], [b, -excess]):
                if proofs := self._all(goals, spent | {k}):
                    yield _joined(proofs[1].is_strict, proofs)

    def _by_roots(self, poly: Poly, k: int, spent: Spent) -> Iterator[Proof]:
        """In one variable, it keeps its sign if no root lies between the bounds. FLINT encloses the roots."""
        if present(poly) != [k] or poly.degrees()[k] < 2:
            return
        line: Any = flint.fmpq_poly([part.leading_coefficient() for part in coefficients(poly, k)])
        roots = [root.real for root, _ in line.complex_roots() if root.imag.contains(0)]
        ends = [
            (bound.side, -bound.rest.leading_coefficient() / bound.lead.leading_coefficient(), bound.proof)
            for bound in self._bounds(k, frozenset())
            if bound.rest.is_constant() and bound.lead.is_constant()
        ]
        cuts = [next((end for end in ends if (root < end[1] if end[0] > 0 else root > end[1])), None) for root in roots]
        used = [end for end in cuts if end]
        lowers, uppers = ([end[1] for end in used if end[0] == side] for side in (1, -1))
        inside = max(lowers) if lowers else min(uppers) if uppers else 0
        if len(used) == len(roots) and line(inside) > 0:
            yield _joined(True, [end[2] for end in used])


def _homogeneous(poly: Poly, k: int, top: Poly, bottom: Poly) -> Poly:
    """The polynomial with top / bottom for the k-th generator, times bottom to its degree."""
    *lower, form = coefficients(poly, k)
    scale = bottom
    for part in reversed(lower):
        form, scale = times(form, top) + times(part, scale), times(scale, bottom)
    return form
