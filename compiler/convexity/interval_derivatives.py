"""Enclosures of Jacobians and Hessians over a box, as sparse matrices. Only the entries that matter are visited."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import sympy

from gamec.compiler.convexity.expansion import Expansion, Piecewise, Step, TooHard
from gamec.compiler.convexity.interval_matrices import Sparse
from gamec.compiler.convexity.piecewise import Stretches
from gamec.compiler.convexity.signs import Allowance
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.deviation import distinct
from gamec.compiler.graph.kernels import Kernel, Tape, argument, partials
from gamec.compiler.graph.loops import Loop
from gamec.compiler.intervals import arithmetic as iv
from gamec.compiler.intervals.arithmetic import Interval
from gamec.compiler.intervals.ranges import Ranges
from gamec.dsl.array_types import Bools, Ints
from gamec.dsl.sets import spread

_CALL_COST = 2000  # a call's overhead, counted in nonzeros
# For terms of a sum and their weights: which need not be looked into, and the diagonal entries that stand for them.
Shortcut = Callable[[g.Operand, Interval], tuple[Bools, Sparse]]


@cache
def _second_slope(kernel: Kernel, first: int, second: int) -> Tape | None:
    expr = partials(kernel.slopes[first]).get(argument(second), sympy.S.Zero)
    return None if expr == 0 else Tape([expr], kernel.arity)


class Derivatives:
    """By the expansion's input. Where a function may not be smooth inside the box, its slopes are unbounded."""

    def __init__(self, expansion: Expansion, ranges: Ranges, allowance: Allowance) -> None:
        self._expansion, self._ranges, self._allowance = expansion, ranges, allowance
        self._known: dict[object, Sparse] = {}
        self._states: dict[g.Node, Sparse] = {}
        self._boxes = max(np.size(box.lo[..., :1]) for box in ranges.boxes.values()) or 1

    def _spend(self, terms: Any) -> None:
        if not self._allowance.spend(int(terms) * self._boxes + _CALL_COST):
            raise TooHard

    def jacobian(self, operand: g.Operand) -> Sparse:
        """One row for each entry of the operand."""
        node, positions = operand.node, operand.positions
        if node is self._expansion.by:
            return Sparse(np.arange(operand.size), positions, Interval.point(np.ones(operand.size)))
        entries = distinct(positions[self._expansion.degrees(operand) > 0])
        if not len(entries):
            return Sparse.of([])
        if isinstance(node, g.State):
            found = self._state(node)
        elif (key := (node, entries.tobytes())) in self._known:
            found = self._known[key]
        else:
            found = self._known[key] = Sparse.of([self._scaled(*edge, entries) for edge in self._edges(node, entries)])
        self._spend(found.runs(positions)[1].sum())
        return found.take_rows(positions)

    def _scaled(self, rows: Ints, source: g.Operand, factor: Interval | None, entries: Ints) -> Sparse:
        inner = self.jacobian(source)
        values = inner.values if factor is None else inner.values * factor.at(inner.rows)
        return Sparse(entries[rows[inner.rows]], inner.columns, values)

    def _edges(self, node: g.Node, entries: Ints, least: int = 1) -> list[tuple[Ints, g.Operand, Interval | None]]:
        """(position in entries, what it reads, the slope by that or None for 1), for sources of degree `least` up."""
        edges: list[tuple[Ints, g.Operand, Interval | None]] = []
        if isinstance(node, g.Linear):
            for part in node.parts:
                if self._expansion.highest(part.source.node) >= least:
                    rows, terms = self._expansion.terms_of(part, node.size, entries)
                    kept = self._expansion.degrees(part.source.at(terms)) >= least
                    some = part.terms(terms[kept], rows[kept])
                    factors = None
                    if some.coefficient or some.scale != 1:
                        factors = self._ranges.factors(some).each(lambda end, n=some.source.size: g.widen(end, n))  # type: ignore[misc]
                    edges.append((rows[kept], some.source, factors))
        elif isinstance(node, Step):
            for k, operand in enumerate(node.operands):
                if len(rows := np.flatnonzero(self._expansion.degrees(operand.at(entries)) >= least)):
                    slope = self._slope(node, node.kernel.slope_tape((k,)), entries[rows])
                    edges.append((rows, operand.at(entries[rows]), slope))
        elif isinstance(node, Piecewise):
            raise TooHard
        else:
            raise (
                TooHard
                if isinstance(node, g.Kink | g.Extern | g.KinkSlope | g.Comparison | g.Select)
                else g.UnknownNode(node)
            )
        return edges

    def _slope(self, node: Step, tape: Tape, entries: Ints) -> Interval:
        operands = [operand.at(entries) for operand in node.operands]
        slope = self._ranges.run(tape, operands)
        smooth = self._is_smooth(node, operands)
        return slope if smooth.all() else iv.choose(smooth, slope, iv.whole(len(entries)))

    def _is_smooth(self, node: Step, operands: list[g.Operand]) -> Any:
        if node.operation == "product" or (node.function and node.function.is_entire):
            return np.True_
        # An affine argument that keeps to the domain can reach its end only on a face of the box.
        is_affine = self._expansion.degrees(operands[0]) == 1
        if node.function:
            return iv.is_smooth(node.function, self._ranges.pick(operands[0]), may_touch=is_affine)
        exponent, is_still = self._ranges.pick(operands[1]), self._expansion.degrees(operands[1]) == 0
        if (smooth := is_still & exponent.is_integer & (exponent.lo >= 0)).all():
            return smooth
        base = self._ranges.pick(operands[0])
        on_face = (base.lo >= 0) & is_affine
        return smooth | (base.lo > 0) | (is_still & (on_face | (exponent.is_integer & (base.hi < 0))))

    def _state(self, state: g.State) -> Sparse:
        """The entries of a recursive let form a triangle, so that sweeps from zero end at its Jacobian."""
        if state not in self._states:
            loop = Loop(state)
            states, body = loop.states, loop.body
            self._states.update({each: Sparse.of([]) for each in states})
            for _ in range(sum(each.size for each in states) + 1):
                found: dict[g.Node, Sparse] = {each: self.jacobian(each.operands[0]) for each in states}
                self._known = {key: value for key, value in self._known.items() if key[0] not in body}  # type: ignore[index]
                settled = all(_same(found[each], self._states[each]) for each in states)
                self._states.update(found)
                if settled:
                    break
        return self._states[state]

    def hessians(self, roots: g.Operand, sign: int, shortcut: Shortcut) -> tuple[Sparse, Bools]:
        """Row r * n + j is row j of sign times root r's Hessian; and which roots that accounts for in full.

        A term of a root's sum that the shortcut settles counts only as what that gives: the rest of it is convex.
        """
        width, complete, pieces = self._expansion.by.size, np.ones(roots.size, dtype=bool), []
        # A weight's row is an entry, and its column 2 * root, plus 1 once it is inside a nonlinear function.
        first = Sparse(roots.positions, 2 * np.arange(roots.size), Interval.point(np.full(roots.size, float(sign))))
        pending = {roots.node: [first]}
        while pending:
            node = max(pending, key=lambda each: each.serial)
            weights = Sparse.of(pending.pop(node))
            self._spend(len(weights.rows))
            weights = weights.where(~weights.values.is_zero | (weights.columns % 2 == 1))
            outer = np.flatnonzero(weights.columns % 2 == 0)
            kept = np.ones(len(weights.rows), dtype=bool)
            settled, diagonal = shortcut(g.Operand(node, weights.rows[outer]), weights.values.at(outer))
            diagonal.rows = weights.columns[outer[diagonal.rows]] // 2 * width + diagonal.columns
            pieces.append(diagonal)
            kept[outer] = ~settled
            weights = weights.where(kept)
            if isinstance(node, Piecewise) and len(weights.rows):
                weights = self._least_curvature(node, weights, pieces)
            if not isinstance(node, g.Linear | Step):
                complete[weights.columns // 2] = False
                continue
            is_nonlinear = np.zeros(len(weights.rows), dtype=bool)
            if isinstance(node, Step):
                moving = [self._expansion.degrees(operand.at(weights.rows)) > 0 for operand in node.operands]
                is_nonlinear = moving[0] & moving[1] if node.operation == "product" else ~is_nonlinear
                pieces += self._outer_products(node, weights, moving)
            for rows, source, factor in self._edges(node, weights.rows, least=2):
                values = weights.values.at(rows) if factor is None else weights.values.at(rows) * factor
                passed = Sparse(source.positions, weights.columns[rows] | is_nonlinear[rows], values)
                pending.setdefault(source.node, []).append(passed)
        return Sparse.of(pieces), complete

    def _outer_products(self, node: Step, weights: Sparse, moving: list[Bools]) -> list[Sparse]:
        pieces = []
        for k, m in ((0, 0), (0, 1), (1, 1))[: 2 * len(moving) - 1]:
            tape, some = _second_slope(node.kernel, k, m), weights.where(moving[k] & moving[m])
            if tape is None or not len(some.rows):
                continue
            pieces += self._outer_product(node, (k, m), some, some.values * self._slope(node, tape, some.rows))
        return pieces

    def _outer_product(self, node: g.Map, pair: tuple[int, int], weights: Sparse, curvature: Interval) -> list[Sparse]:
        left, right = (self.jacobian(node.operands[n].at(weights.rows)) for n in pair)
        starts, counts = right.runs(left.rows)
        self._spend(4 * counts.sum())
        a, b = spread(starts, counts)
        products = left.values.at(a) * right.values.at(b)
        if is_square := pair[0] == pair[1]:
            products = iv.choose(a == b, abs(products), products)
        values = products * curvature.at(left.rows[a])
        base = weights.columns[left.rows[a]] // 2 * self._expansion.by.size
        upper = Sparse(base + left.columns[a], right.columns[b], values)
        return [upper] if is_square else [upper, Sparse(base + right.columns[b], left.columns[a], values)]

    def _least_curvature(self, node: Piecewise, weights: Sparse, pieces: list[Sparse]) -> Sparse:
        """Adds to `pieces` the terms whose breakpoints only add to their curvature, and returns the others."""
        stretches = Stretches(node, weights.rows, self._expansion, self._ranges)
        is_outer = (weights.columns % 2 == 0) & (self._expansion.degrees(stretches.argument) == 1)
        if len(rows := np.flatnonzero(usable := is_outer & stretches.bends_up(weights.values))):
            least = (weights.values * stretches.derivative(2)).lo[rows]
            curvature = Interval(least, np.maximum(least, -np.finfo(np.float64).max))
            pieces += self._outer_product(node, (0, 0), weights.where(usable), curvature)
        return weights.where(~usable)


def diagonal(expansion: Expansion, ranges: Ranges, order: int) -> Interval:
    """The first or second derivative of an output whose entry k reads only the input's entry k."""
    derivatives, size = Derivatives(expansion, ranges, Allowance(np.inf)), expansion.by.size
    if order == 1:
        found = derivatives.jacobian(expansion.outputs[0])
    else:
        found, complete = derivatives.hessians(
            expansion.outputs[0], 1, lambda terms, _: (expansion.degrees(terms) <= 1, Sparse.of([]))
        )
        if not complete.all():
            raise TooHard
    return iv.added(found.values, found.columns, size)


def _same(a: Sparse, b: Sparse) -> bool:
    pairs = ((a.rows, b.rows), (a.columns, b.columns), (a.values.lo, b.values.lo), (a.values.hi, b.values.hi))
    return all(np.array_equal(*pair) for pair in pairs)
