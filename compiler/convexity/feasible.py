"""Ranges that hold for a player's feasible moves: bounds and signs of denominators implied by its affine rows.

Affine rows leave a convex set, so whatever the prover shows with these ranges holds on that set.
"""

from __future__ import annotations

from contextlib import suppress
from fractions import Fraction

import numpy as np

from gamec.compiler.convexity.algebra import Polynomial
from gamec.compiler.convexity.exact import Exact
from gamec.compiler.convexity.expansion import Expansion, Step, TooHard
from gamec.compiler.convexity.interval_derivatives import Derivatives
from gamec.compiler.convexity.signs import Allowance
from gamec.compiler.graph import nodes as g
from gamec.compiler.intervals import arithmetic as iv
from gamec.compiler.intervals.arithmetic import Interval
from gamec.compiler.intervals.ranges import Ranges
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.program import SHARED
from gamec.dsl.array_types import Bools, Floats, Ints

_SLOPE_WORK = 2_000_000  # nonzeros of the rows
_EXACT_WORK = 20_000  # terms of exact algebra, which runs in Python
_ROUNDS = 2  # a bound from one row can give another row's


def within_rows(problem: Problem, expansion: Expansion, ranges: Ranges, shared: bool, at: Floats | None) -> Ranges:
    """`ranges` itself if the rows add nothing. The expansion is that of the players' responses.

    A private row counts unless its multiplier is a price. The ranges still hold `at`, which may break a row by a hair.
    """
    program, rows = problem.program, expansion.outputs[1]
    numbers = program.responses.rows
    is_usable = ~program.is_priced[numbers] | (shared & (program.row_owner[numbers] == SHARED))
    pairs = np.flatnonzero(is_usable & (expansion.degrees(rows) == 1))
    if not len(pairs):
        return ranges
    is_equality, before = program.is_equality[numbers[pairs]], ranges.boxes[program.w]
    with np.errstate(all="ignore"):
        box = _implied_box(expansion, ranges, rows.at(pairs), is_equality)
        if at is not None:
            box = Interval(np.minimum(box.lo, at), np.maximum(box.hi, at))
        box = iv.choose(box.lo <= box.hi, box, before)
        bounded = Ranges(ranges.binding, {**ranges.boxes, program.w: box})
        positive = _denominators(problem, expansion, bounded, pairs)
        if at is not None:
            here = Ranges(ranges.binding, {**ranges.boxes, program.w: Interval.point(at)})
            positive = {node: entries & (here.of(node).lo > 0) for node, entries in positive.items()}
    if not positive and (box.lo <= before.lo).all() and (box.hi >= before.hi).all():
        return ranges
    return Ranges(ranges.binding, bounded.boxes, positive)


def _implied_box(expansion: Expansion, ranges: Ranges, rows: g.Operand, is_equality: Bools) -> Interval:
    by = expansion.by
    lower, upper = ranges.boxes[by].lo.copy(), ranges.boxes[by].hi.copy()
    origin = Ranges(ranges.binding, {**ranges.boxes, by: Interval.point(np.zeros(by.size))})
    try:
        slopes = Derivatives(expansion, origin, Allowance(_SLOPE_WORK)).jacobian(rows)
    except (TooHard, RecursionError):
        return Interval(lower, upper)
    for way, holds in [(1.0, np.ones(rows.size, dtype=bool)), (-1.0, is_equality)] * _ROUNDS:
        some = slopes.where(holds[slopes.rows])
        slope, offset = some.values.scaled(way), origin.take(rows).scaled(way).lo[some.rows]
        others = _sum_of_others((slope * Interval(lower, upper).at(some.columns)).lo, some.rows, rows.size)
        room = iv.add_up(-offset, -others)  # slope * variable is at most this
        limit, is_known = Interval.point(room) / slope, np.isfinite(room)
        np.minimum.at(upper, some.columns, np.where(is_known & (slope.lo > 0), limit.hi, np.inf))
        np.maximum.at(lower, some.columns, np.where(is_known & (slope.hi < 0), limit.lo, -np.inf))
    return Interval(lower, upper)


def _sum_of_others(lowest: Floats, rows: Ints, size: int) -> Floats:
    """For each term, a lower bound on the sum of the other terms of its row."""
    is_endless = ~np.isfinite(lowest)
    finite = np.where(is_endless, 0.0, lowest)
    others = -iv.add_up(iv.sum_up(-finite, rows, size)[rows], finite)
    return np.where(np.bincount(rows, is_endless, size)[rows] > is_endless, -np.inf, others)


def _denominators(problem: Problem, expansion: Expansion, ranges: Ranges, pairs: Ints) -> dict[g.Node, Bools]:
    """The affine denominators, and arguments of logarithms, that are a multiple of a row's slack plus a constant."""
    exact = Exact(expansion, ranges.binding, allowance := Allowance(_EXACT_WORK))
    found: dict[g.Node, Bools] = {}
    rows, players = expansion.outputs[1], problem.program.responses.players[pairs]
    with suppress(TooHard, RecursionError):
        for node in expansion.nodes:
            if not isinstance(node, Step) or not (is_pole := _is_pole(node, expansion, ranges)).any():
                continue
            base = node.operands[0]
            for k in np.flatnonzero(is_pole & (ranges.take(base).lo < 0)).tolist():
                value = _multiplied_out(exact.entry(base, k))
                own = [exact.variables[leaf] for leaf in value.leaves if leaf in exact.variables]
                for pair in pairs[players == problem.owner[own[0]]] if own else ():
                    if not allowance.spend(len(value.terms)):
                        raise TooHard
                    if _is_slack(value, _multiplied_out(exact.entry(rows, pair))):
                        found.setdefault(base.node, np.zeros(base.node.size, dtype=bool))[base.positions[k]] = True
                        break
    return found


def _is_pole(node: Step, expansion: Expansion, ranges: Ranges) -> Bools:
    """Where the step is undefined at the zero of its affine operand."""
    is_affine: Bools = expansion.degrees(node.operands[0]) == 1
    if node.operation == "power" and is_affine.any():
        return is_affine & (ranges.take(node.operands[1]).hi < 0)  # type: ignore[no-any-return]
    return is_affine & bool(node.function and node.function.is_logarithm)


def _multiplied_out(value: Polynomial) -> Polynomial:
    return value.opened().opened()


def _is_slack(value: Polynomial, row: Polynomial) -> bool:
    """Whether value is c - k * row, for numbers c >= 0 and k > 0."""
    monomial = next((monomial for monomial in row.terms if monomial), None)
    if monomial is None:
        return False
    k = -Fraction(value.terms.get(monomial, 0)) / row.terms[monomial]
    constant = (value + row * Polynomial.of(k)).number
    return k > 0 and constant is not None and constant >= 0
