"""Single entries of a small model as exact formulas, for identities that no rounded arithmetic can prove."""

from __future__ import annotations

from fractions import Fraction

import numpy as np

from gamec.compiler.convexity.algebra import Algebra, Atom, Polynomial, simplest
from gamec.compiler.convexity.expansion import Expansion, Piecewise, Step, TooHard
from gamec.compiler.convexity.interval_matrices import eliminates
from gamec.compiler.convexity.signs import Allowance
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import Binding


class Exact:
    """Params are the numbers that were written for them. A kink is an atom that has no derivative."""

    def __init__(self, expansion: Expansion, binding: Binding, allowance: Allowance, rivals: bool = True) -> None:
        self.algebra = Algebra()
        self.variables: dict[Atom, int] = {}  # with their positions in the expansion's input
        self.is_smooth = True
        self._expansion, self._binding, self._allowance, self._rivals = expansion, binding, allowance, rivals
        self._known: dict[tuple[g.Node, int], Polynomial] = {}

    def define(self, position: int, value: Polynomial) -> None:
        """Replaces a variable, before any entry is asked for."""
        self._known[self._expansion.by, position] = value

    def entry(self, operand: g.Operand, row: int) -> Polynomial:
        key = (operand.node, int(row if operand.index is None else operand.index[row]))
        if key not in self._known:
            if not self._allowance.spend(1):
                raise TooHard
            self._known[key] = self._value(*key)
        return self._known[key]

    def _value(self, node: g.Node, row: int) -> Polynomial:
        algebra = self.algebra
        if node.is_constant:
            return Polynomial.of(simplest(self._binding.constant(node)[row]))
        if isinstance(node, g.Input) or not (self._rivals or self._expansion.degrees(node.whole)[row]):
            leaf = algebra.leaf((node, row))
            if node is self._expansion.by:
                self.variables[leaf] = row
            return Polynomial.of(leaf)
        if isinstance(node, g.State | Piecewise):
            return self.entry(node.operands[-1], row)
        if isinstance(node, g.Linear):
            return Polynomial([term for part in node.parts for term in self._terms(part, node.size, row)])
        if isinstance(node, g.Kink):
            self.is_smooth = False
            return algebra.call(node.kind, *(self.entry(node.terms, k) for k in range(*node.starts[row : row + 2])))
        if not isinstance(node, Step):
            raise TooHard if isinstance(node, g.Extern | g.KinkSlope | g.Comparison | g.Select) else g.UnknownNode(node)
        values = [self.entry(operand, row) for operand in node.operands]
        if node.operation in ("product", "power"):
            return algebra.product(*values) if node.operation == "product" else algebra.power(*values)
        return algebra.call(node.operation, *values)

    def _terms(self, part: g.Part, size: int, row: int) -> list[tuple[tuple[tuple[Atom, int], ...], int | Fraction]]:
        terms = self._expansion.terms_of(part, size, np.array([row]))[1]
        if not self._allowance.spend(len(terms)):
            raise TooHard
        found = []
        for term in terms:
            factor = simplest(part.scale) * (self.entry(part.coefficient, term).number or 0 if part.coefficient else 1)
            found += (
                [(monomial, c * factor) for monomial, c in self.entry(part.source, term).terms.items()]
                if factor
                else []
            )
        return found

    def derivative(self, value: Polynomial, leaf: Atom) -> Polynomial:
        if not self.is_smooth or not self._allowance.spend(len(value.terms) / 4):
            raise TooHard
        return self.algebra.derivative(value, leaf)

    def is_zero(self, value: Polynomial) -> bool:
        """Multiplied out over a common denominator, an identity leaves no terms."""
        if not value or not self._allowance.spend(10 * len(value.terms)):
            return not value
        rest = value.forms()[-1][1]
        self._allowance.spend(10 * len(rest.terms))
        return not rest

    def is_constant(self, value: Polynomial) -> bool:
        factor, rest = value.forms()[-1]
        expanded = rest * Polynomial([(tuple(item for item in factor if item[1] > 0), 1)])
        below = Polynomial([(tuple((atom, -power) for atom, power in factor if power < 0), 1)])
        while any(atom.kind == "group" for atom in expanded.atoms | below.atoms):
            before, expanded, below = (expanded.key, below.key), expanded.opened(), below.opened()
            if before == (expanded.key, below.key):
                break
        monomial = next(iter(below.terms), None)
        if monomial is None:
            return False
        return not expanded - below * Polynomial.of(Fraction(expanded.terms.get(monomial, 0)) / below.terms[monomial])


def is_exactly_convex(
    expansion: Expansion, binding: Binding, quadratic: g.Operand, sign: int, allowance: Allowance
) -> bool:
    """For one entry whose Hessian is a matrix of numbers, which may be singular."""
    exact = Exact(expansion, binding, allowance, rivals=False)
    try:
        value = exact.entry(quadratic, 0)
        if not allowance.spend(len(exact.variables) ** 3 / 8):
            return False
        slopes = [exact.derivative(value, leaf) for leaf in exact.variables]
        rows = [[exact.derivative(slope, leaf).number for leaf in exact.variables] for slope in slopes]
    except (TooHard, RecursionError):
        return False
    numbers = [[Fraction(sign * number) for number in row if number is not None] for row in rows]
    return all(len(row) == len(rows) for row in numbers) and eliminates(numbers)
