"""A function in pieces is convex where each piece is, and its slope does not fall at any breakpoint."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from typing import TYPE_CHECKING

import numpy as np

from gamec.compiler.convexity.expansion import Expansion, Piecewise, TooHard
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.kernels import arguments_of, kernel_of
from gamec.compiler.intervals import arithmetic as iv
from gamec.compiler.intervals.arithmetic import Interval
from gamec.compiler.intervals.ranges import Ranges
from gamec.dsl.array_types import Bools, Ints
from gamec.dsl.terms import Expr

if TYPE_CHECKING:
    from gamec.compiler.convexity.prover import Prover


class Stretches:
    """The pieces of some entries of a node, each as a function of an input of its own that stands for u."""

    def __init__(self, node: Piecewise, entries: Ints, expansion: Expansion, ranges: Ranges) -> None:
        self._joined, self._ranges, self._size = node.joined, ranges, len(entries)
        self._operands = [operand.at(entries) for operand in node.operands[:-1]]
        self.argument = self._operands[0]
        self._span = ranges.take(self.argument)
        self._points = [self._range(point) for point in node.joined.breakpoints]
        others = {k for formula in node.joined.formulas for k in arguments_of(formula)} - {0}
        self.is_single: Bools = np.ones(len(entries), dtype=bool)  # whether nothing but u moves
        for k in others:
            self.is_single &= expansion.degrees(self._operands[k]) == 0

    def _range(self, formula: Expr) -> Interval:
        return self._ranges.run(kernel_of(formula, len(self._operands)).tape, self._operands)

    def bends_up(self, weights: Interval) -> Bools:
        """Whether the slope, times any of the weights, does not fall at a breakpoint that u can reach."""
        holds: Bools = self.is_single.copy()
        for point, step in zip(self._points, self._joined.steps, strict=True):
            is_reached = (point.hi >= self._span.lo) & (point.lo <= self._span.hi)
            holds &= ~is_reached | ((self._range(step) * weights).lo >= 0)
        return holds

    def __iter__(self) -> Iterator[tuple[Expansion, Ranges, Bools]]:
        """Each piece, its ranges, and the entries whose u can reach it."""
        u, span = g.Input(self._size, "u"), self._span
        others = [
            operand if operand.node.is_constant else g.Input(self._size, "given").whole
            for operand in self._operands[1:]
        ]
        given = {
            new.node: self._ranges.take(old)
            for old, new in zip(self._operands[1:], others, strict=True)
            if new is not old
        }
        ends = [iv.whole(self._size), *self._points, iv.whole(self._size)]
        for formula, first, last in zip(self._joined.formulas, ends, ends[1:], strict=False):
            box = Interval(np.clip(span.lo, first.lo, last.hi), np.clip(span.hi, first.lo, last.hi))
            piece = Expansion([g.mapped(formula, [u.whole, *others], self._size)], u)
            yield piece, Ranges(self._ranges.binding, {u: box, **given}), (span.hi >= first.lo) & (span.lo <= last.hi)

    def derivative(self, order: int) -> Interval:
        """Encloses the first or the second derivative by u within every piece."""
        from gamec.compiler.convexity.interval_derivatives import diagonal

        hulls = []
        for piece, ranges, is_reached in self:
            try:
                found = diagonal(piece, ranges, order)
            except TooHard:
                found = iv.whole(self._size)
            hulls.append(iv.choose(is_reached, found, Interval(np.inf, -np.inf)))
        return reduce(lambda a, b: Interval(np.minimum(a.lo, b.lo), np.maximum(a.hi, b.hi)), hulls)


def convex_pieces(prover: Prover, node: Piecewise, sign: int, need: Bools, effort: float) -> Bools:
    entries = np.flatnonzero(need)
    stretches = Stretches(node, entries, prover.expansion, prover.ranges)
    proved = stretches.bends_up(Interval.point([float(sign)]))
    for piece, ranges, is_reached in stretches:
        if (wanted := proved & is_reached).any():
            proved &= ~is_reached | type(prover)(piece, ranges, effort).convex(piece.outputs[0], wanted, sign)
    if (curved := proved & (prover.expansion.degrees(stretches.argument) > 1)).any():
        # u must be convex where the function rises with it, and concave where it falls.
        slopes = stretches.derivative(1).scaled(sign)
        proved &= ~curved | prover.weighted(stretches.argument, slopes, curved)
    found = np.zeros(node.size, dtype=bool)
    found[entries] = proved
    return found
