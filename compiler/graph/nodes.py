"""The array graph. Each node is a flat vector with one entry for each member of a family.

There are few kinds of node, so that each pass over the graph (values, derivatives, deviations, curvature) is short.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from gamec.compiler.graph.kernels import Argument, Kernel, compacted, kernel_of
from gamec.dsl.array_types import Floats, Ints
from gamec.dsl.model import Frame, Signature, Table, reach
from gamec.dsl.terms import Expr
from gamec.grammar.deadline import check_time
from gamec.grammar.errors import Place

_serials = itertools.count()


def is_increasing(positions: Ints) -> bool:
    return bool((positions[1:] > positions[:-1]).all())


def as_slice(positions: Ints) -> slice | None:
    if len(positions) and positions[-1] - positions[0] == len(positions) - 1 and is_increasing(positions):
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return None


class UnknownNode(TypeError):
    """A pass met a kind of node that it has no rule for. Any guess could give a wrong answer in silence."""

    def __init__(self, node: Node) -> None:
        super().__init__(f"this pass over the graph has no rule for {type(node).__name__}")


class Node:
    """Operands are always older than their node, except the definition of a State."""

    def __init__(self, size: int, operands: Sequence[Operand] = ()) -> None:
        check_time()
        self.size = size
        self.operands = tuple(operands)
        self.serial = next(_serials)
        self.is_constant: bool = all(operand.node.is_constant for operand in operands)
        self.name: str | None = None  # the user's, if this is a let

    @property
    def whole(self) -> Operand:
        return Operand(self)

    def rebuilt(self, change: Callable[[Operand], Operand]) -> Node:
        """A node like this one, on other operands."""
        raise UnknownNode(self)


class Operand:
    """Some entries of a node, in any order and with any repeats; all of them if `index` is None."""

    def __init__(self, node: Node, index: Ints | None = None) -> None:
        self.node = node
        self.size = node.size if index is None else len(index)
        self.picker: slice | Ints = slice(None) if index is None else as_slice(index) or index
        self.index = None if isinstance(self.picker, slice) and self.size == node.size else index
        if index is not None and self.size > 1 and index[0] == index[-1] and (index == index[0]).all():
            self.picker = slice(int(index[0]), int(index[0]) + 1)

    @property
    def positions(self) -> Ints:
        return np.arange(self.size) if self.index is None else self.index

    def at(self, rows: Ints | None) -> Operand:
        return self if rows is None else Operand(self.node, rows if self.index is None else self.index[rows])

    def pick(self, values: Floats) -> Floats:
        """Its entries of the node's values, along the last axis. One repeated entry is left for NumPy to broadcast."""
        return values if self.index is None else values[..., self.picker]

    def take(self, values: Floats) -> Floats:
        return widen(self.pick(values), self.size)


def widen(values: Any, size: int) -> Floats:
    shape = getattr(values, "shape", ())
    return values if shape[-1:] == (size,) else np.broadcast_to(values, (*shape[:-1], size))


class Input(Node):
    def __init__(self, size: int, name: str) -> None:
        super().__init__(size)
        self.is_constant = False
        self.name = name


class Literal(Node):
    def __init__(self, values: Floats) -> None:
        super().__init__(len(values))
        self.values = values


class Constant(Node):
    """An expression in params, computed once for each set of their values."""

    def __init__(self, expr: Expr, frame: Frame, place: Place) -> None:
        super().__init__(frame.size)
        self.expr = expr
        self.frame = frame
        self.place = place

    @cached_property
    def params(self) -> set[Table | Signature]:
        return reach(self.expr)


class Map(Node):
    """A smooth kernel, entry by entry."""

    def __init__(self, kernel: Kernel, operands: Sequence[Operand]) -> None:
        super().__init__(operands[0].size, operands)
        self.kernel = kernel

    def rebuilt(self, change: Callable[[Operand], Operand]) -> Node:
        return Map(self.kernel, [change(operand) for operand in self.operands])


@dataclass(eq=False)
class Part:
    """Adds scale * coefficient[k] * source[k] to the entry target[k]; to entry k if `target` is None."""

    source: Operand
    target: Ints | None = None
    coefficient: Operand | None = None  # constant
    scale: float = 1.0

    @property
    def targets(self) -> Ints:
        return np.arange(self.source.size) if self.target is None else self.target

    @cached_property
    def distinct_target(self) -> slice | Ints | None:
        """An index for the targets, if no two are the same."""
        if self.target is None:
            return slice(None)
        return as_slice(self.target) or (self.target if is_increasing(self.target) else None)

    def terms(self, rows: Ints, target: Ints, source: Operand | None = None) -> Part:
        """Some of the terms, sent elsewhere."""
        coefficient = self.coefficient.at(rows) if self.coefficient else None
        return Part(source or self.source.at(rows), target, coefficient, self.scale)


class Linear(Node):
    """A sparse or dense constant matrix times other nodes: sums, stacks and choices."""

    def __init__(self, size: int, parts: Sequence[Part]) -> None:
        super().__init__(size, [o for part in parts for o in (part.source, part.coefficient) if o is not None])
        self.parts = tuple(parts)

    def rebuilt(self, change: Callable[[Operand], Operand]) -> Node:
        return type(self)(self.size, [replace(part, source=change(part.source)) for part in self.parts])


class Remainder(Linear):
    """The first part, a sum, less the second, which is some of that sum's own terms.

    Its range is that of the other terms, which is narrower than subtraction of intervals would say.
    """

    @classmethod
    def of(cls, total: Operand, some: Operand) -> Remainder:
        return cls(total.size, [Part(total), Part(some, scale=-1.0)])


class Grouped(Node):
    """Entry e is a function of the terms k with groups[k] == e. Groups ascend."""

    def __init__(self, size: int, terms: Operand, groups: Ints) -> None:
        super().__init__(size, [terms])
        self.terms = terms
        self.groups = groups
        self.starts = np.searchsorted(groups, np.arange(size + 1))

    def regrouped(self, size: int, terms: Operand, groups: Ints, rows: Ints) -> Grouped:
        """The same function of other terms, which stand for this node's terms at `rows`."""
        raise UnknownNode(self)

    def rebuilt(self, change: Callable[[Operand], Operand]) -> Node:
        return self.regrouped(self.size, change(self.terms), self.groups, np.arange(self.terms.size))


class Kink(Grouped):
    """`kind` is max, min, norm, or abs (one term a group). No group is empty."""

    def __init__(self, kind: str, size: int, terms: Operand, groups: Ints) -> None:
        super().__init__(size, terms, groups)
        self.kind = kind

    def regrouped(self, size: int, terms: Operand, groups: Ints, rows: Ints) -> Grouped:
        return Kink(self.kind, size, terms, groups)


class Extern(Grouped):
    """A black box. Term k belongs to the argument slots[k]."""

    def __init__(self, signature: Signature, size: int, terms: Operand, groups: Ints, slots: Ints) -> None:
        super().__init__(size, terms, groups)
        self.signature = signature
        self.slots = slots
        self.is_constant = False

    def regrouped(self, size: int, terms: Operand, groups: Ints, rows: Ints) -> Grouped:
        return Extern(self.signature, size, terms, groups, self.slots[rows])


class KinkSlope(Node):
    """A subgradient of a Kink by each of its terms. Ties share equally."""

    def __init__(self, kink: Kink) -> None:
        super().__init__(kink.terms.size, [kink.whole, kink.terms])
        self.kink = kink

    def rebuilt(self, change: Callable[[Operand], Operand]) -> Node:
        kink = change(self.operands[0]).node
        assert isinstance(kink, Kink)
        return KinkSlope(kink)


class Comparison(Node):
    """1 where `<`, `<=` or `==` holds between the two sides, else 0; NaN if a side is. Its slope is 0."""

    def __init__(self, operator: str, left: Operand, right: Operand) -> None:
        super().__init__(left.size, [left, right])
        self.operator = operator

    def rebuilt(self, change: Callable[[Operand], Operand]) -> Node:
        return Comparison(self.operator, *map(change, self.operands))


class Select(Node):
    """`otherwise` where the flag is 0, NaN where it is NaN, else `then`. The branch not taken may be undefined."""

    def __init__(self, flag: Operand, then: Operand, otherwise: Operand) -> None:
        super().__init__(flag.size, [flag, then, otherwise])

    def rebuilt(self, change: Callable[[Operand], Operand]) -> Node:
        return Select(*map(change, self.operands))


class Fixed(Node):
    """Its operand, which no player's move changes."""

    def __init__(self, operand: Operand) -> None:
        super().__init__(operand.size, [operand])

    def rebuilt(self, change: Callable[[Operand], Operand]) -> Node:
        return Fixed(change(self.operands[0]))


class State(Node):
    """A recursive let: equal to its one operand, which reads other entries of this same node."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.is_constant = False

    def define(self, definition: Operand) -> None:
        self.operands = (definition,)


def filled(value: float, size: int) -> Operand:
    return Operand(Literal(np.array([value])), np.zeros(size, dtype=np.intp))


def mapped(expr: Expr, operands: Sequence[Operand], size: int) -> Operand:
    """The expression in Arguments, applied to the operands that it uses."""
    if isinstance(expr, Argument):
        return operands[expr.position]
    expr, used = compacted(expr)
    if not used:
        return filled(float(kernel_of(expr, 0).tape.run([])[0]), size)
    return Map(kernel_of(expr, len(used)), [operands[k] for k in used]).whole


def summed(size: int, parts: Sequence[Part]) -> Operand:
    parts = [part for part in parts if part.source.size]
    if len(parts) == 1:
        (only,) = parts
        in_place = only.source.size == size and isinstance(only.distinct_target, slice)
        if in_place and only.coefficient is None and only.scale == 1:
            return only.source
    return Linear(size, _merged(parts) if len(parts) > 8 else parts).whole


def _merged(parts: Sequence[Part]) -> list[Part]:
    """Joins the parts that read one node, or literals, so that a long written sum is one array operation."""
    alike: dict[object, list[Part]] = {}
    for part in parts:
        node = part.source.node
        alike.setdefault(part if part.coefficient else Literal if isinstance(node, Literal) else node, []).append(part)
    merged = []
    for group in alike.values():
        if len(group) == 1:
            merged.extend(group)
            continue
        literals = [p.source.take(n.values) for p in group if isinstance(n := p.source.node, Literal)]
        index = np.concatenate([part.source.positions for part in group])
        source = Literal(np.concatenate(literals)).whole if literals else Operand(group[0].source.node, index)
        scales = np.concatenate([np.full(part.source.size, part.scale) for part in group])
        target = np.concatenate([part.targets for part in group])
        merged.append(Part(source, target, None if (scales == 1).all() else Literal(scales).whole))
    return merged


def stacked(operands: Sequence[Operand]) -> Operand:
    ends = np.cumsum([0, *(operand.size for operand in operands)])
    if operands and all(operand.node is operands[0].node for operand in operands):
        return Operand(operands[0].node, np.concatenate([operand.positions for operand in operands]))
    return summed(int(ends[-1]), [Part(o, np.arange(a, a + o.size)) for o, a in zip(operands, ends, strict=False)])


def edges(node: Node) -> list[tuple[Operand, Ints | None]]:
    """What the node reads, but for coefficients, each with the entries that read it; None if entry k reads entry k."""
    if isinstance(node, Linear):
        return [(part.source, part.target) for part in node.parts]
    if isinstance(node, Kink | Extern):
        return [(node.terms, node.groups)]
    if isinstance(node, KinkSlope):
        return [(node.kink.whole.at(node.kink.groups), None), (node.kink.terms, None)]
    if isinstance(node, Map | Comparison | Select | Fixed | State | Input | Literal | Constant):
        return [(operand, None) for operand in node.operands]
    raise UnknownNode(node)


def reachable(roots: Iterable[Node]) -> list[Node]:
    """The roots and all that they read, oldest first."""
    found = set(roots)
    pending = list(found)
    while pending:
        for operand in pending.pop().operands:
            if operand.node not in found:
                found.add(operand.node)
                pending.append(operand.node)
    return sorted(found, key=lambda node: node.serial)


def downstream(nodes: Sequence[Node], sources: Iterable[Node], stop: type | tuple[type, ...] = ()) -> set[Node]:
    """The sources, and those of `nodes` that read them, though not through a node of the kinds `stop`."""
    found = set(sources)
    has_loops = any(isinstance(node, State) for node in nodes)
    while True:
        before = len(found)
        for node in nodes:
            if not isinstance(node, stop) and any(operand.node in found for operand in node.operands):
                found.add(node)
        if not has_loops or len(found) == before:
            return found


def substituted(roots: Sequence[Operand], replacements: dict[Node, Operand]) -> list[Operand]:
    """The roots, with some nodes replaced throughout."""
    nodes = reachable(root.node for root in roots)
    affected = downstream(nodes, replacements)
    new = dict(replacements)

    def change(operand: Operand) -> Operand:
        return new[operand.node].at(operand.index) if operand.node in new else operand

    states = {}
    for node in nodes:
        if node in affected and node not in new:
            if isinstance(node, State):
                states[node] = State(node.size)
            new[node] = (states[node] if isinstance(node, State) else node.rebuilt(change)).whole
    for old, state in states.items():
        state.define(change(old.operands[0]))
    return [change(root) for root in roots]
