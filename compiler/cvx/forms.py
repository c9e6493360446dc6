"""Vectors that are at most quadratic in some unknowns. Their coefficients are graph operands that hold no unknown."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.gradient import product
from gamec.compiler.graph.nodes import Operand, Part
from gamec.dsl.array_types import Ints
from gamec.dsl.sets import terms_of

MOST_TERMS = 2_000_000  # more would exhaust memory in CVXPY


class OutsideRules(Exception):
    """The piece is not one that CVXPY's rules can show to be convex."""


@dataclass(frozen=True)
class Terms:
    """Adds coefficient[k] times the product of the unknowns columns[:, k] to the entry rows[k]."""

    rows: Ints
    columns: Ints
    coefficient: Operand

    @property
    def degree(self) -> int:
        return len(self.columns)

    def counts(self, size: int) -> Ints:
        return np.bincount(self.rows, minlength=size)

    def matching(self, index: Ints, size: int) -> tuple[Ints, Ints]:
        """Every term whose row is in `index`, as (position in index, term)."""
        if self.counts(size)[index].sum() > MOST_TERMS:
            raise OutsideRules("too many terms")
        return terms_of(self.rows, index, size)


@dataclass(frozen=True)
class Form:
    constant: Operand
    terms: tuple[Terms, ...] = ()

    @classmethod
    def of_unknowns(cls, columns: Ints) -> Form:
        size = len(columns)
        return cls(g.filled(0.0, size), (Terms(np.arange(size), columns[None], g.filled(1.0, size)),))

    @property
    def size(self) -> int:
        return self.constant.size

    @property
    def counts(self) -> Ints:
        return sum((terms.counts(self.size) for terms in self.terms), np.zeros(self.size, dtype=np.intp))

    def of_degree(self, degree: int) -> Terms:
        """All the linear or all the quadratic terms."""
        chosen = [terms for terms in self.terms if terms.degree == degree]
        return Terms(
            np.concatenate([np.empty(0, dtype=np.intp), *(terms.rows for terms in chosen)]),
            np.concatenate([np.empty((degree, 0), dtype=np.intp), *(terms.columns for terms in chosen)], axis=1),
            g.stacked([terms.coefficient for terms in chosen]),
        )

    def at(self, index: Ints | None) -> Form:
        if index is None:
            return self
        found = [(terms, *terms.matching(index, self.size)) for terms in self.terms]
        picked = (Terms(rows, t.columns[:, kept], t.coefficient.at(kept)) for t, rows, kept in found if len(rows))
        return Form(self.constant.at(index), tuple(picked))

    def scaled(self, factor: Operand) -> Form:
        terms = (Terms(t.rows, t.columns, product(t.coefficient, factor.at(t.rows))) for t in self.terms)
        return Form(product(self.constant, factor), tuple(terms))

    def sent(self, target: Ints, size: int) -> Form:
        """Entry k is added to the entry target[k] of a new form."""
        terms = (Terms(target[t.rows], t.columns, t.coefficient) for t in self.terms)
        return Form(g.summed(size, [Part(self.constant, target)]), tuple(terms))

    def times(self, other: Form) -> Form:
        """The product of two affine forms."""
        left, right = self.of_degree(1), other.of_degree(1)
        ours, theirs = right.matching(left.rows, self.size)
        columns = np.sort([left.columns[0, ours], right.columns[0, theirs]], axis=0)
        pairs = Terms(left.rows[ours], columns, product(left.coefficient.at(ours), right.coefficient.at(theirs)))
        scaled = self.scaled(other.constant)
        return Form(scaled.constant, (*scaled.terms, *other.scaled(self.constant).terms, pairs))


def added(forms: list[Form], size: int) -> Form:
    total = Form(g.summed(size, [Part(form.constant) for form in forms]), tuple(t for f in forms for t in f.terms))
    if len(total.terms) <= 4:
        return total
    return Form(total.constant, tuple(terms for terms in map(total.of_degree, (1, 2)) if len(terms.rows)))
