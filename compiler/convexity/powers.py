"""Power convexity, which covers Cobb-Douglas, CES, p-norms, log-sum-exp and quadratic over linear in a few rules.

A function f >= 0 has the convex index a if f^a / a is convex (log f for a = 0), and the concave index -b if f^b / b
is concave. A smaller index says more: up to 1 is convex, and up to -1 concave. inf says nothing, not even f >= 0.
Sums follow from Minkowski's inequality and products from Hölder's.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from gamec.compiler.convexity.expansion import Step
from gamec.compiler.graph import nodes as g
from gamec.compiler.intervals.arithmetic import EPS
from gamec.dsl.array_types import Bools, Floats

if TYPE_CHECKING:
    from gamec.compiler.convexity.prover import Prover

# Exponents such as 0.1 and 0.9, or r and 1 / r, meet at 1 only to within their rounding.
_SLACK = 8 * EPS


def _snapped(index: Any) -> Any:
    return np.where(np.isnan(index), np.inf, np.where(np.abs(np.abs(index) - 1) <= _SLACK, np.sign(index), index))


class Powers:
    def __init__(self, prover: Prover) -> None:
        self._prover, self._ranges, self._degrees = prover, prover.ranges, prover.expansion.degrees
        self._known: dict[tuple[g.Node, int], Floats] = {}

    def proves(self, node: Step, sign: int) -> Bools:
        """Which entries of sign * node are convex."""
        if not (node.function and node.function.is_logarithm):
            return self._by_form(node, sign) <= sign
        return self._of_base(node.operands[0], sign, np.True_) <= 0

    def _index(self, operand: g.Operand, sign: int) -> Floats:
        node = operand.node
        if not (degrees := self._degrees(operand)).any():
            return np.where(self._ranges.take(operand).lo >= 0, -np.inf, np.inf)
        index = operand.take(self._by_form(node, sign))
        if (open_rows := (index > sign) | (degrees == 0)).any():
            signed = open_rows & (self._ranges.take(operand).lo >= 0)
            index = np.where(
                signed & self._prover.curved(operand, sign, signed), np.where(degrees > 0, sign, -np.inf), index
            )
        return index

    def _of_base(self, base: g.Operand, sign: int, restricts: Any) -> Floats:
        """Where a function is undefined for a negative base, a concave base leaves it a convex domain."""
        index = self._index(base, sign)
        if sign < 0:
            need = (index > -1) & restricts
            index = np.where(need & self._prover.curved(base, -1, need), -1.0, index)
        return index

    def _by_form(self, node: g.Node, sign: int) -> Floats:
        if (node, sign) not in self._known:
            self._known[node, sign] = index = np.full(node.size, np.inf)
            if isinstance(node, g.Linear):
                index = self._sum(node, sign)
            elif isinstance(node, Step) and node.operation == "product":
                index = _product(*(self._index(operand, sign) for operand in node.operands))
            elif isinstance(node, Step) and node.operation == "power":
                index = self._power(node.operands[0], node.operands[1], sign)
            elif isinstance(node, Step) and node.operation == "exp":
                index = np.where(
                    self._prover.curved(node.operands[0], sign, np.ones(node.size, dtype=bool)), 0.0, np.inf
                )
            elif isinstance(node, g.Kink) and node.kind == ("max" if sign > 0 else "min") and node.size:
                index = np.maximum.reduceat(self._index(node.terms, sign), node.starts[:-1])
            self._known[node, sign] = _snapped(index)
        return self._known[node, sign]

    def _sum(self, node: g.Linear, sign: int) -> Floats:
        index, counts = np.full(node.size, -np.inf), np.zeros(node.size, dtype=np.intp)
        for part in node.parts:
            positive = self._ranges.factors(part).lo >= 0
            np.maximum.at(
                index,
                part.targets,
                np.where(positive, self._index(part.source, sign), np.inf) if positive.any() else np.inf,
            )
            counts += np.bincount(part.targets, minlength=node.size)
        index = np.where((index <= sign) | (counts == 1), index, np.inf)
        if sign > 0 and (need := (index > 0.5) & (self._degrees(node.whole) == 2)).any():
            index = np.where(self._prover.is_sum_of_squares(node, need), 0.5, index)
        return index

    def _power(self, base: g.Operand, exponent: g.Operand, sign: int) -> Floats:
        power, value = self._ranges.take(exponent), self._ranges.take(base)
        is_still = self._degrees(exponent) == 0
        index = np.full(base.size, np.inf)
        for direction, chosen in ((1, is_still & (power.lo > 0)), (-1, is_still & (power.hi < 0))):
            if chosen.any():
                inner = self._of_base(base, sign * direction, ~power.holds_integer)
                if direction < 0 and sign < 0:
                    inner = np.where((value.lo > 0) | (inner <= 0), inner, np.inf)  # a pole could lie in mid-segment
                if direction > 0 and sign > 0:
                    is_even = power.is_integer & (power.lo % 2 == 0) & (self._degrees(base) == 1)
                    inner = np.where(is_even, np.minimum(inner, 1.0), inner)
                index = np.where(chosen, np.maximum(inner / np.abs(power.lo), inner / np.abs(power.hi)), index)
        if (moves := ~is_still & (self._degrees(base) == 0) & (value.lo > 0)).any():
            for direction, chosen in ((1, moves & (value.lo >= 1)), (-1, moves & (value.hi <= 1))):
                index = np.where(chosen & self._prover.curved(exponent, sign * direction, chosen), 0.0, index)
        return index


def _product(a: Floats, b: Floats) -> Any:
    harmonic = np.where((a == 0) | (b == 0), 0.0, 1 / (1 / a + 1 / b))
    found = np.where((a + b < 0) | ((a == 0) & (b == 0)), harmonic, np.inf)
    return np.where(a == -np.inf, b, np.where(b == -np.inf, a, found))
