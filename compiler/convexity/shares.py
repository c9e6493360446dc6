"""A proportional share of a cost or a return: y * h(T) / T, where the total T is y plus the others' part.

With A = h(T) / T and s = y / T, its second derivative is s h'' + 2 (1 - s) A'. If h is convex from 0 on and h(0) <= 0,
then A rises, so the share is convex for s in [0, 1]. Intervals cannot see this, as A is 0 / 0 at the origin.
"""

from __future__ import annotations

from itertools import permutations
from typing import TYPE_CHECKING

import numpy as np

from gamec.compiler.convexity.expansion import Expansion, Step, TooHard, literal_of
from gamec.compiler.convexity.interval_derivatives import Derivatives
from gamec.compiler.convexity.products import product_of
from gamec.compiler.convexity.signs import Allowance
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import Plan
from gamec.compiler.graph.jacobian import Jacobian
from gamec.compiler.intervals.arithmetic import Interval
from gamec.compiler.intervals.ranges import Ranges
from gamec.dsl.array_types import Bools

if TYPE_CHECKING:
    from gamec.compiler.convexity.prover import Prover

_MAX_FACTORS = 6  # every pair of them is tried
_SLOPE_WORK = 1_000_000
_EFFORT = 0.1


def convex_shares(prover: Prover, node: g.Node, sign: int, need: Bools) -> Bools:
    """Which of the needed entries of sign * node are such shares, and convex."""
    proved, rows, degrees = np.zeros(node.size, dtype=bool), np.flatnonzero(need), prover.expansion.degrees
    factors = _factors(g.Operand(node, rows), _MAX_FACTORS)
    for own, inverse in permutations(factors, 2) if 2 < len(factors) <= _MAX_FACTORS else ():
        step = inverse.node
        if isinstance(step, Step) and step.operation == "power" and literal_of(step.operands[1]) == -1:
            total = step.operands[0].at(inverse.index)
            if (degrees(own) == 1).all() and (degrees(total) == 1).all():
                whole = product_of([f for f in factors if f is not own and f is not inverse], len(rows))
                if (is_part := _is_part(prover, own, total)).any():
                    proved[rows] |= is_part & _is_convex_from_zero(prover, whole, total, sign)
    return proved


def _factors(operand: g.Operand, depth: int) -> list[g.Operand]:
    node = operand.node
    if depth and isinstance(node, Step) and node.operation == "product":
        return [factor for inner in node.operands for factor in _factors(inner.at(operand.index), depth - 1)]
    return [operand]


def _is_part(prover: Prover, own: g.Operand, total: g.Operand) -> Bools:
    """Where total - own does not move, and neither it nor own is negative."""
    expansion, ranges = prover.expansion, prover.ranges
    origin = Ranges(ranges.binding, {**ranges.boxes, expansion.by: Interval.point(np.zeros(expansion.by.size))})
    others = g.Linear(own.size, [g.Part(total), g.Part(own, scale=-1.0)])
    expansion.adopt(others)
    found: Bools = (ranges.take(own).lo >= 0) & (origin.of(others).lo >= 0)
    try:
        slopes = Derivatives(expansion, origin, Allowance(_SLOPE_WORK)).jacobian(others.whole)
    except TooHard:
        return found & False
    found[slopes.rows[~slopes.values.is_zero]] = False
    return found


def _is_convex_from_zero(prover: Prover, whole: g.Operand, total: g.Operand, sign: int) -> Bools:
    """Where sign * whole is a function of the total alone, convex from 0 up, and not positive at 0."""
    level, binding = g.Input(total.node.size, "total"), prover.ranges.binding
    found: Bools = np.zeros(whole.size, dtype=bool)
    (function,) = g.substituted([whole], {total.node: level.whole})
    plan = Plan([function.node])
    if any(isinstance(node, g.Input | g.State | g.Extern) and node is not level for node in plan.nodes):
        return found
    zero, reach = np.zeros(level.size), np.maximum(prover.ranges.of(total.node).hi, 0.0)
    if not all(np.isfinite(value).all() for value in plan.run(binding, {level: zero}).values()):
        return found
    found[Ranges(binding, {level: Interval.point(zero)}).take(function).scaled(sign).hi <= 0] = True
    pattern = Jacobian([function], [level])
    found[pattern.rows[pattern.columns != total.positions[pattern.rows]]] = False
    expansion = Expansion([function], level)
    inner = type(prover)(expansion, Ranges(binding, {level: Interval(zero, reach)}), _EFFORT)
    return found & inner.convex(expansion.outputs[0], found, sign)
