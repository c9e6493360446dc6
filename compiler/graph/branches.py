"""Which entries of a node count: one that is read only by branches that are not taken may be undefined."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.nodes import Operand, Part
from gamec.dsl.array_types import Ints


def under_branches(nodes: Sequence[g.Node]) -> set[g.Node]:
    """What the branches of the Selects among these nodes read."""
    branches = (operand.node for node in nodes if isinstance(node, g.Select) for operand in node.operands[1:])
    return {node for node in g.reachable(branches) if not node.is_constant and not isinstance(node, g.Input)}


class Liveness:
    """`read` gives the operand that stands for a flag."""

    def __init__(self, roots: Sequence[Operand], read: Callable[[Operand], Operand] = lambda flag: flag) -> None:
        nodes = g.reachable(root.node for root in roots)
        self._guarded = under_branches(nodes)
        self._readers: dict[g.Node, list[Part]] = {}
        self._live: dict[g.Node, Operand] = {}  # positive where the entry counts, else 0
        if not self._guarded:
            return
        for root in roots:
            self._note(root, g.filled(1.0, root.size))
        states = {node: g.State(node.size) for node in nodes if isinstance(node, g.State) and node in self._guarded}
        for state, live in states.items():
            self._note(state.operands[0], live.whole)
        for node in reversed(nodes):
            if node in self._guarded:
                self._live[node] = g.summed(node.size, self._readers.pop(node, []))
            if node in states:
                states[node].define(masked(self._live[node], g.filled(1.0, node.size)))
            elif any(operand.node in self._guarded for operand in node.operands):
                self._pass_on(node, read)

    def _note(self, operand: Operand, live: Operand) -> None:
        if operand.node in self._guarded:
            self._readers.setdefault(operand.node, []).append(Part(live, operand.index))

    def _pass_on(self, node: g.Node, read: Callable[[Operand], Operand]) -> None:
        live, zeros = self._live.get(node) or g.filled(1.0, node.size), g.filled(0.0, node.size)
        if isinstance(node, g.Select):
            flag, then, otherwise = node.operands
            self._note(flag, live)
            self._note(then, masked(live, g.Select(read(flag), live, zeros).whole))
            self._note(otherwise, masked(live, g.Select(read(flag), zeros, live).whole))
        else:
            for operand, entries in g.edges(node):
                self._note(operand, live.at(entries))

    def guard(self, node: g.Node, values: Operand, entries: Ints | None = None) -> Operand:
        """The values, each of which belongs to one of the node's `entries`, with 0 where that does not count."""
        return masked(self._live[node].at(entries), values) if node in self._live else values

    def defined(self, kink: g.Kink) -> g.Kink:
        """The kink, with numbers that neither tie nor vanish for the terms of the entries that do not count."""
        if kink not in self._live:
            return kink
        numbers = g.Literal(1.0 + np.arange(kink.terms.size) - kink.starts[kink.groups]).whole
        terms = g.Select(self._live[kink].at(kink.groups), kink.terms, numbers).whole
        return g.Kink(kink.kind, kink.size, terms, kink.groups)


def masked(flag: Operand, values: Operand) -> Operand:
    if isinstance(flag.node, g.Literal) and flag.node.values.all():
        return values
    return g.Select(flag, values, g.filled(0.0, values.size)).whole
