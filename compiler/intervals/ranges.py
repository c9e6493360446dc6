"""The range of each node of the graph while its inputs vary in boxes, computed on demand."""

from __future__ import annotations

from collections.abc import Mapping, Set
from functools import partial
from typing import Any

import numpy as np

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import COMPARISONS, Binding, add_part, scatter
from gamec.compiler.graph.kernels import Tape
from gamec.compiler.graph.loops import Loop
from gamec.compiler.intervals import arithmetic as iv
from gamec.compiler.intervals.arithmetic import Interval
from gamec.dsl.array_types import Bools
from gamec.grammar.deadline import check_time

_MAX_SWEEPS = 60  # stopping early only leaves a state's range wider
_MAX_DEPTH = 30


class Ranges:
    """Boxes may have leading axes. An input that is not given, and an extern, may take any value.

    `positive` marks entries of nodes that are known to be so at every point that matters.
    """

    def __init__(
        self, binding: Binding, boxes: Mapping[g.Node, Interval], positive: Mapping[g.Node, Bools] | None = None
    ) -> None:
        self.binding, self.boxes, self.positive = binding, boxes, positive or {}
        self._known = dict(boxes)
        self._depth = 0

    def moved(self, boxes: Mapping[g.Node, Interval], affected: Set[g.Node]) -> Ranges:
        """With some boxes changed. The ranges of the nodes that are not `affected` are kept."""
        ranges = Ranges(self.binding, {**self.boxes, **boxes})
        ranges._known = {**{node: known for node, known in self._known.items() if node not in affected}, **ranges.boxes}
        return ranges

    def pick(self, operand: g.Operand) -> Interval:
        """One repeated entry is left to broadcast."""
        return self.of(operand.node).each(operand.pick)

    def take(self, operand: g.Operand) -> Interval:
        return self.of(operand.node).each(operand.take)

    def of(self, node: g.Node) -> Interval:
        if node not in self._known:
            self._depth += 1
            if self._depth == _MAX_DEPTH:  # a long chain of lets must not exhaust the stack
                for older in g.reachable([node]):
                    if older.serial < node.serial:
                        self.of(older)
            self._known[node] = self._compute(node).each(lambda end: g.widen(end, node.size))
            if node in self.positive:
                floor = np.where(self.positive[node], 0.0, -np.inf)
                self._known[node] = self._known[node].each(partial(np.maximum, floor))
            self._depth -= 1
        return self._known[node]

    def run(self, tape: Tape, operands: list[g.Operand]) -> Interval:
        """The tape's first output. Operands that it does not read cost nothing."""
        read = {register for _, registers in tape.steps for register in registers} | {tape.outputs[0]}
        arguments = [self.pick(operand) if k in read else None for k, operand in enumerate(operands)]
        found: Interval = tape.run(arguments, iv.ARITHMETIC)[0]
        return found.each(lambda end: g.widen(end, operands[0].size))

    def factors(self, part: g.Part) -> Interval:
        """What each term is multiplied by."""
        if part.coefficient is None:
            return Interval.point(np.array([part.scale]))
        return self.pick(part.coefficient).scaled(part.scale)

    def terms(self, part: g.Part) -> Interval:
        source = self.pick(part.source)
        terms = source.scaled(part.scale) if part.coefficient is None else source * self.factors(part)
        return terms.each(lambda end: g.widen(end, part.source.size))

    def _compute(self, node: g.Node) -> Interval:
        check_time()
        if node.is_constant:
            return Interval.point(self.binding.constant(node))
        if isinstance(node, g.Map):
            return self.run(node.kernel.tape, list(node.operands))
        if isinstance(node, g.Remainder):
            return self._sum(node).meet(self._remainder(node))
        if isinstance(node, g.Linear):
            return self._sum(node)
        if isinstance(node, g.Kink):
            return _kink(node, self.take(node.terms))
        if isinstance(node, g.KinkSlope):
            return _kink_slopes(node.kink, self.of(node.kink), self.take(node.kink.terms))
        if isinstance(node, g.State):
            return self._state(node)
        if isinstance(node, g.Fixed):
            return self.take(node.operands[0])
        if isinstance(node, g.Comparison):
            return _comparison(node.operator, *map(self.take, node.operands))
        if isinstance(node, g.Select):
            return _select(*map(self.take, node.operands))
        if isinstance(node, g.Input | g.Extern):
            return iv.whole(node.size)
        raise g.UnknownNode(node)

    def _sum(self, node: g.Linear) -> Interval:
        total = None
        for part in node.parts:
            terms = self.terms(part)
            if part.distinct_target is None:
                terms = iv.added(terms, part.targets, node.size)
            else:
                terms = terms.each(partial(add_part, part, size=node.size))
            total = terms if total is None else total + terms
        return total or Interval.point(np.zeros(node.size))

    def _listed(self, node: g.Linear) -> tuple[Interval, Any]:
        return iv.joined([self.terms(part) for part in node.parts]), np.concatenate([p.targets for p in node.parts])

    def _remainder(self, node: g.Remainder) -> Interval:
        total, some = (part.source for part in node.parts)
        if not isinstance(total.node, g.Linear) or not total.node.parts:
            return iv.whole(node.size)
        terms, targets = self._listed(total.node)
        optional = Interval(np.minimum(terms.lo, 0.0), np.maximum(terms.hi, 0.0))
        any_subset = iv.added(optional, targets, total.node.size).each(total.take)
        # Bounds may be subtracted only if they are the very bounds that went into the total.
        sources = {part.source.node for part in total.node.parts}
        if some.node in sources:
            inner = self.take(some)
        elif (
            isinstance(some.node, g.Linear)
            and some.node.parts
            and all(p.source.node in sources for p in some.node.parts)
        ):
            own, at = self._listed(some.node)
            inner = Interval(iv.sum_up(own.lo, at, some.node.size), -iv.sum_up(-own.hi, at, some.node.size)).each(
                some.take
            )
        else:
            return any_subset
        outer = iv.added(terms, targets, total.node.size).each(total.take)
        lo, hi = -iv.add_up(-outer.lo, inner.lo), iv.add_up(outer.hi, -inner.hi)
        return Interval(np.fmax(lo, any_subset.lo), np.fmin(hi, any_subset.hi))

    def _state(self, state: g.State) -> Interval:
        """Each sweep keeps true bounds true. A sign that a sweep preserves holds by induction on the entries."""
        loop = Loop(state)
        states, body = loop.states, loop.body

        def sweep(values: list[Interval]) -> list[Interval]:
            self._known.update(zip(states, values, strict=True))
            found = [self.take(each.operands[0]) for each in states]
            for node in (*states, *body):
                self._known.pop(node, None)
            return found

        values = sweep([Interval(np.zeros(each.size), np.full(each.size, np.inf)) for each in states])
        if not all((value.lo >= 0).all() for value in values):
            values = [iv.whole(each.size) for each in states]
        for _ in range(min(sum(each.size for each in states), _MAX_SWEEPS)):
            values, before = sweep(values), values
            if all((a.lo == b.lo).all() and (a.hi == b.hi).all() for a, b in zip(values, before, strict=True)):
                break
        self._known.update(zip(states, values, strict=True))
        return self._known[state]


def _comparison(operator: str, left: Interval, right: Interval) -> Interval:
    if operator == "==":
        must, may = (left.lo >= right.hi) & (left.hi <= right.lo), (left.lo <= right.hi) & (left.hi >= right.lo)
    else:
        must, may = COMPARISONS[operator](left.hi, right.lo), COMPARISONS[operator](left.lo, right.hi)
    return Interval(1.0 * must, 1.0 * may)


def _select(flag: Interval, then: Interval, otherwise: Interval) -> Interval:
    either = Interval(np.minimum(then.lo, otherwise.lo), np.maximum(then.hi, otherwise.hi))
    return iv.choose(flag.excludes_zero, then, iv.choose(flag.is_zero, otherwise, either))


def _kink(node: g.Kink, terms: Interval) -> Interval:
    if node.kind == "abs" or not node.size:
        return abs(terms)
    if node.kind == "norm":
        return iv.ARITHMETIC["sqrt"](iv.added(iv.integer_power(terms, 2), node.groups, node.size))
    fold = np.maximum if node.kind == "max" else np.minimum
    return terms.each(lambda end: fold.reduceat(end, node.starts[:-1], axis=-1))


def _kink_slopes(kink: g.Kink, value: Interval, terms: Interval) -> Interval:
    if kink.kind == "abs":
        return Interval(np.where(terms.lo > 0, 1.0, -1.0), np.where(terms.hi < 0, -1.0, 1.0))
    value = value.at(kink.groups)
    if kink.kind == "norm":
        return iv.choose(value.lo > 0, terms / value, Interval(-1.0, 1.0)).meet(Interval(-1.0, 1.0))
    may_win = terms.hi >= value.lo if kink.kind == "max" else terms.lo <= value.hi
    is_alone = scatter(may_win * 1.0, kink.groups, kink.size)[..., kink.groups] == 1
    return Interval((may_win & is_alone) * 1.0, may_win * 1.0)
