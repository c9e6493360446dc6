"""The graph as the prover reads it: each kernel split into single operations, and each entry's degree."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cache, reduce

import numpy as np
import sympy
from numpy.typing import NDArray

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.kernels import Argument, Joined, Kernel, Monomial, argument, kernel_of
from gamec.compiler.graph.nodes import Operand, Part
from gamec.dsl.array_types import Bools, Ints
from gamec.dsl.functions import FUNCTIONS, Apply, apply
from gamec.dsl.sets import spread
from gamec.dsl.terms import Expr

Degrees = NDArray[np.int8]
BEYOND = 3  # the degree of whatever is not a polynomial of degree 2 or less


class TooHard(Exception):
    """An analysis met something that it does not handle, or ran out of its allowance of work."""


@cache
def _kernel(operation: str) -> Kernel:
    a, b = argument(0), argument(1)
    if operation in ("product", "power"):
        return kernel_of(a * b if operation == "product" else sympy.Pow(a, b, evaluate=False), 2)
    return kernel_of(apply(operation, a), 1)


class Step(g.Map):
    """One operation: product, power, or the name of a function."""

    def __init__(self, operation: str, operands: Sequence[Operand]) -> None:
        super().__init__(_kernel(operation), operands)
        self.operation = operation
        self.function = FUNCTIONS.get(operation)


class Piecewise(g.Map):
    """A function in pieces that meet. It equals its last operand, which writes it with kinks."""

    def __init__(self, joined: Joined, operands: Sequence[Operand]) -> None:
        super().__init__(joined, operands)
        self.joined = joined


def literal_of(operand: Operand) -> float | None:
    """The one written number that all the entries are."""
    if isinstance(operand.node, g.Literal) and operand.size:
        values = operand.pick(operand.node.values)
        if (values == values[0]).all() and np.isfinite(values[0]):
            return float(values[0])
    return None


class Expansion:
    """`outputs` equal the roots. An entry's degree is in the input `by`: 0 if it does not move with it.

    `fixed(e)` is e here. It never reads w, and as a function of x it is e.
    """

    def __init__(self, roots: Sequence[Operand], by: g.Input) -> None:
        self.by = by
        nodes = g.reachable(root.node for root in roots)
        self._moving = g.downstream(nodes, [by])
        self._new: dict[g.Node, Operand] = {}
        for node in nodes:
            self._new[node] = self._copy(node)
        for node in nodes:
            if isinstance(state := self._new[node].node, g.State) and isinstance(node, g.State):
                state.define(self._changed(node.operands[0]))
        self.outputs = [self._changed(root) for root in roots]
        self.written = {operand.node for operand in self._new.values()}  # where one kernel ends and another begins
        self.nodes = g.reachable(output.node for output in self.outputs)
        self.has_density = any(isinstance(node, Step) and node.operation == "normpdf" for node in self.nodes)
        self._degrees: dict[g.Node, Degrees] = {}
        self._orders: dict[Part, tuple[Ints | None, Ints]] = {}
        self.cache: dict[object, object] = {}
        self.adopted: set[g.Node] = set()
        self._settle_degrees()

    def copied(self, marks: Mapping[g.Node, Bools]) -> dict[g.Node, Bools]:
        """Marks on entries of the original nodes, moved to the nodes that stand for them here."""
        return {new.node: mark for old, mark in marks.items() if (new := self._new.get(old)) and new.index is None}

    def _changed(self, operand: Operand) -> Operand:
        new = self._new[operand.node]
        return operand if new.node is operand.node else new.at(operand.index)

    def _copy(self, node: g.Node) -> Operand:
        if node.is_constant or isinstance(node, g.Input):
            return node.whole
        if isinstance(node, g.Fixed):
            return self._changed(node.operands[0])
        if isinstance(node, g.Map) and isinstance(node.kernel, Joined):
            copy = Piecewise(node.kernel, [*map(self._changed, node.operands)]).whole
        elif isinstance(node, g.Map):
            moving = {argument(k) for k, operand in enumerate(node.operands) if operand.node in self._moving}
            known = {argument(k): self._changed(operand) for k, operand in enumerate(node.operands)}
            copy = _split(node.kernel.expr, known, moving, node.size)
        elif isinstance(node, g.State):
            copy = g.State(node.size).whole
        elif isinstance(node, g.Remainder) and not isinstance(node.parts[0].source.node, g.Linear):
            copy = g.Linear(node.size, [Part(self._changed(p.source), scale=p.scale) for p in node.parts]).whole
        elif isinstance(node, g.Linear | g.Kink | g.Extern | g.KinkSlope | g.Comparison | g.Select):
            copy = node.rebuilt(self._changed).whole
        else:
            raise g.UnknownNode(node)
        if copy.node.serial > node.serial:
            copy.node.name = copy.node.name or node.name
        return copy

    def degrees(self, operand: Operand) -> Degrees:
        found = self._degrees.get(operand.node)
        if found is None:
            return np.zeros(operand.size, dtype=np.int8)
        return found if operand.index is None else found[operand.index]

    def highest(self, node: g.Node) -> int:
        return int(self._degrees[node].max(initial=0)) if node in self._degrees else 0

    def adopt(self, node: g.Node) -> None:
        """A new node that reads those of the expansion."""
        self._degrees[node] = self._degree(node)
        self.adopted.add(node)

    def _settle_degrees(self) -> None:
        """All the entries of a state get the highest degree of any, so that a long horizon takes few rounds."""
        moving = g.downstream(self.nodes, [self.by])
        levels: dict[g.Node, int] = {node: 1 for node in self.nodes if isinstance(node, g.State) and node in moving}
        while True:
            self._degrees = {node: np.full(node.size, level, np.int8) for node, level in {**levels, self.by: 1}.items()}
            for node in self.nodes:
                if node in moving and node not in self._degrees:
                    self._degrees[node] = self._degree(node)
            before, levels = levels, {s: int(self.degrees(s.operands[0]).max(initial=levels[s])) for s in levels}
            if before == levels:
                return

    def _degree(self, node: g.Node) -> Degrees:
        found = np.zeros(node.size, dtype=np.int8)
        if isinstance(node, g.Linear):
            parts = [(part, self.degrees(part.source)) for part in node.parts if part.source.node in self._degrees]
            for degree in range(1, BEYOND + 1):
                for part, degrees in parts:
                    if (reached := degrees == degree).any():
                        found[part.targets[reached]] = degree
        elif isinstance(node, g.Kink | g.Extern):
            found[node.groups[self.degrees(node.terms) > 0]] = BEYOND
        elif isinstance(node, g.KinkSlope):
            found = self.degrees(node.operands[0].at(node.kink.groups))
        elif isinstance(node, g.Comparison | g.Select | Piecewise):
            found[reduce(np.maximum, map(self.degrees, node.operands)) > 0] = BEYOND
        elif not isinstance(node, Step):
            raise g.UnknownNode(node)
        else:
            total = reduce(np.add, map(self.degrees, node.operands))
            is_square = node.operation == "power" and literal_of(node.operands[1]) == 2
            found = np.minimum(
                total * np.int8(1 if node.operation == "product" else 2 if is_square else BEYOND), BEYOND
            )
        return found

    def terms_of(self, part: Part, size: int, entries: Ints) -> tuple[Ints, Ints]:
        """Each term of the part that adds to one of `entries`, as (position in entries, term)."""
        if part.target is None and part.source.size == size:
            return np.arange(len(entries)), entries
        if part not in self._orders:
            targets = part.targets
            order = None if (targets[1:] >= targets[:-1]).all() else np.argsort(targets, kind="stable")
            self._orders[part] = order, np.concatenate([[0], np.cumsum(np.bincount(targets, minlength=size))])
        order, starts = self._orders[part]
        rows, terms = spread(starts[entries], starts[entries + 1] - starts[entries])
        return rows, terms if order is None else order[terms]


def _split(expr: Expr, known: dict[Expr, Operand], moving: set[Expr], size: int) -> Operand:
    def inner(operand: Expr) -> Operand:
        if operand not in known:
            known[operand] = _split(operand, known, moving, size)
        return known[operand]

    def product(factors: Sequence[Operand]) -> Operand:
        return reduce(lambda left, right: Step("product", [left, right]).whole, factors)

    def term(operand: Expr) -> Part:
        if not operand.is_Mul:
            return Part(inner(operand))
        factors = [factor for factor in operand.args if not factor.is_Number]
        still = [inner(factor) for factor in factors if moving.isdisjoint(factor.atoms(Argument))]
        others = [inner(factor) for factor in factors if not moving.isdisjoint(factor.atoms(Argument))]
        scale = float(sympy.Mul(*(factor for factor in operand.args if factor.is_Number)))
        return Part(product([product(group) for group in (still, others) if group]), scale=scale)

    if isinstance(expr, Argument):
        return known[expr]
    if expr.is_Number:
        return g.filled(float(expr), size)
    if expr.is_Add or expr.is_Mul:
        parts = [term(operand) for operand in sympy.Add.make_args(expr)]
        return parts[0].source if len(parts) == 1 and parts[0].scale == 1 else g.Linear(size, parts).whole
    if isinstance(expr, Monomial):
        factor, base, exponent = map(inner, expr.args)
        return product([factor, Step("power", [base, exponent]).whole])
    if isinstance(expr, Apply) and expr.name == "sqrt":
        return Step("power", [inner(expr.argument), g.filled(0.5, size)]).whole
    if isinstance(expr, Apply):
        return Step(expr.name, [inner(expr.argument)]).whole
    return Step("power", [inner(expr.base), inner(expr.exp)]).whole
