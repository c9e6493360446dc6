"""Writes entries of the graph as one scalar formula in a few leaves. Entries of the same shape share the formula."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple, TypeVar

import numpy as np

from gamec.compiler.convexity.algebra import Algebra, Atom, Polynomial, simplest
from gamec.compiler.convexity.expansion import Expansion, Step, TooHard, literal_of
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.nodes import Operand, Part
from gamec.dsl.array_types import Ints
from gamec.dsl.functions import REALS
from gamec.dsl.terms import Expr, Index

T = TypeVar("T")
MAX_MOVING = 3  # a Hessian of n leaves has 2^n principal minors
_MAX_SHAPES = 12  # each shape is a formula to prove
_MAX_VISITS = 120  # a longer formula's second derivative would be too large to use
_MAX_NESTING = 4  # each function inside another multiplies the size of a second derivative


class Depth(NamedTuple):
    """How far to look into a node. What is not looked into is a leaf, and free to vary over its whole range."""

    reach: str  # step, kernel or all
    listed: int  # the most moving terms of one sum that are written out
    rivals: bool  # whether what does not move is written out too


DEEP, RIVALS, LUMPED = Depth("all", MAX_MOVING, False), Depth("all", MAX_MOVING, True), Depth("all", 1, False)
STEP, KERNEL = Depth("step", 1, False), Depth("kernel", 1, False)


class Uneven(Exception):
    """The entries differ in shape, as their labels do."""

    def __init__(self, labels: Ints) -> None:
        self.labels = labels


@dataclass
class Singularity:
    """Where `base` is zero the formula is not smooth. `exponent` is None where it is undefined below zero."""

    base: Polynomial
    exponent: Polynomial | None
    pole: Operand | None = None  # the base, if it is that of a power or a logarithm


def _identity(operand: Operand) -> object:
    """Equal for operands that are equal entry by entry, as c[i] and c[j] are where i is j."""
    node = operand.node
    if not isinstance(node, g.Constant):
        return node, operand.positions.tobytes()

    def spelled(expr: Expr) -> object:
        if isinstance(expr, Index) and expr in node.frame.columns:
            return operand.take(node.frame.columns[expr]).tobytes()
        return (type(expr), *map(spelled, expr.args)) if expr.args else expr

    return operand.size, spelled(node.expr)


class Inlining:
    """`value` is the node at `entries`. Each leaf has one entry for each of those."""

    def __init__(self, expansion: Expansion, node: g.Node, entries: Ints, depth: Depth) -> None:
        self.algebra = Algebra()
        self.entries = entries
        self.leaves: dict[Atom, Operand] = {}
        self.moving: dict[Atom, int] = {}  # with its highest degree
        self.singularities: list[Singularity] = []
        self._expansion, self._top, self._depth = expansion, node, depth
        self._seen: dict[object, Polynomial] = {}
        self._visits = 0
        self.value = self._visit(Operand(node, entries))
        self._seen.clear()
        if (
            max((atom.nesting for atom in self.value.atoms if not atom.leaves.isdisjoint(self.moving)), default=0)
            > _MAX_NESTING
        ):
            raise TooHard

    def _leaf(self, operand: Operand, key: object) -> Polynomial:
        atom = self.algebra.leaf(key)
        self.leaves.setdefault(atom, operand)
        return Polynomial.of(atom)

    def _moving_leaf(self, operand: Operand, key: object, degree: int) -> Polynomial:
        self.moving[self.algebra.leaf(key)] = degree
        if len(self.moving) > MAX_MOVING:
            raise TooHard
        return self._leaf(operand, key)

    def _visit(self, operand: Operand) -> Polynomial:
        key = _identity(operand)
        if key not in self._seen:
            self._visits += 1
            if self._visits > _MAX_VISITS:
                raise TooHard
            self._seen[key] = self._written(operand, key)
        return self._seen[key]

    def _written(self, operand: Operand, key: object) -> Polynomial:
        node, depth = operand.node, self._depth
        if (number := literal_of(operand)) is not None:
            return Polynomial.of(simplest(number))
        if isinstance(node, g.Constant) and self._expansion.has_density and (product := self._factored(node, operand)):
            return product
        degrees = self._expansion.degrees(operand)
        if (moves := bool(degrees.any())) and not degrees.all():
            raise Uneven((degrees > 0).astype(np.intp))
        is_open = (
            node is self._top
            or depth.reach == "all"
            or (depth.reach == "kernel" and node not in self._expansion.written)
        )
        if is_open and not node.is_constant:
            if isinstance(node, Step) and (moves or depth.rivals):
                return self._step(node, operand, moves)
            if isinstance(node, g.Linear) and (moves or (depth.rivals and not isinstance(node, g.Remainder))):
                return self._sum(node, operand.positions)
        return self._moving_leaf(operand, key, int(degrees.max())) if moves else self._leaf(operand, key)

    def _factored(self, node: g.Constant, operand: Operand) -> Polynomial | None:
        """A product of params, factor by factor: a normal loss function's terms cancel only if s and 1 / s do."""
        expr = node.expr
        if not (expr.is_Mul or (expr.is_Pow and expr.exp.is_Integer)):
            return None
        parts = (
            Polynomial.of(simplest(float(part)))
            if part.is_Number
            else self._visit(g.Constant(part, node.frame, node.place).whole.at(operand.index))
            for part in expr.args
        )
        return reduce(self.algebra.product if expr.is_Mul else self.algebra.power, parts)

    def _step(self, node: Step, operand: Operand, moves: bool) -> Polynomial:
        algebra, values = self.algebra, [self._visit(inner.at(operand.index)) for inner in node.operands]
        if node.operation == "product":
            return algebra.product(*values)
        if node.function is None:
            number = values[1].number
            if moves and (number is None or number < 0 or number.denominator != 1):
                self.singularities.append(Singularity(values[0], values[1], node.operands[0].at(operand.index)))
            return algebra.power(*values)
        if moves and node.function.domain is None:
            raise TooHard
        ends = zip(node.function.domain or REALS, (values[0], -values[0]), (-1, 1), strict=True)
        margins = [side + Polynomial.of(simplest(sign * end)) for end, side, sign in ends if math.isfinite(end)]
        if moves:
            pole = node.operands[0].at(operand.index) if node.function.is_logarithm else None
            self.singularities += [Singularity(margin, None, pole) for margin in margins]
        if moves and node.function.poles:
            self.singularities.append(Singularity(algebra.call(node.function.poles, values[0]), Polynomial.of(-1)))
        return algebra.call(node.operation, algebra.grouped(values[0]) if margins else values[0])

    def _sum(self, node: g.Linear, entries: Ints) -> Polynomial:
        total, count = Polynomial(), len(entries)
        for part in node.parts:
            rows, terms = self._expansion.terms_of(part, node.size, entries)
            degrees = self._expansion.degrees(part.source.at(terms))
            moves = degrees > 0
            moving, still = np.bincount(rows[moves], minlength=count), np.bincount(rows[~moves], minlength=count)
            shapes = np.minimum(moving, self._depth.listed + 1) * 3 + np.minimum(still, 2)
            if (shapes != shapes[0]).any():
                raise Uneven(shapes)
            for chosen, many, most in ((moves, moving[0], self._depth.listed), (~moves, still[0], 1)):
                if many > most:
                    total = total + self._lump(part, rows[chosen], terms[chosen], count, int(degrees[chosen].max()))
                elif many:
                    for column in terms[chosen].reshape(count, many).T:
                        total = total + self._term(part, column)
        return total

    def _term(self, part: Part, terms: Ints) -> Polynomial:
        value = self._visit(part.source.at(terms)) * Polynomial.of(simplest(part.scale))
        return (
            value if part.coefficient is None else self.algebra.product(self._visit(part.coefficient.at(terms)), value)
        )

    def _lump(self, part: Part, rows: Ints, terms: Ints, count: int, degree: int) -> Polynomial:
        """Many terms as one leaf, which is the same leaf wherever the same terms are added."""
        some = part.terms(terms, rows)
        some.scale = 1.0
        key = (*(_identity(o) for o in (some.source, some.coefficient) if o), rows.tobytes())
        lump = g.Linear(count, [some]).whole
        self._expansion.adopt(lump.node)
        leaf = self._moving_leaf(lump, key, degree) if degree else self._leaf(lump, key)
        return leaf * Polynomial.of(simplest(part.scale))


def inlinings(expansion: Expansion, node: g.Node, entries: Ints, depth: Depth) -> list[Inlining]:
    return by_shape(entries, lambda some: Inlining(expansion, node, some, depth))


def by_shape(entries: Ints, read: Callable[[Ints], T]) -> list[T]:
    """One reading for each shape among the entries. Entries that are too hard are left out."""
    found, pending = [], [entries]
    for _ in range(2 * _MAX_SHAPES):
        if not pending:
            break
        entries = pending.pop()
        try:
            found.append(read(entries))
        except Uneven as uneven:
            pending.extend(entries[uneven.labels == label] for label in np.flatnonzero(np.bincount(uneven.labels)))
        except (TooHard, RecursionError):
            pass
    return found
