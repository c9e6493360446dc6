"""Expands `for` clauses into rows. A filter that equates or looks up indices is a join, not a cross product."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from gamec.dsl import terms as t
from gamec.dsl.array_types import Bools, Floats, Ints
from gamec.dsl.model import Frame
from gamec.dsl.recursion import Unsettled
from gamec.dsl.sets import check_size, join, spread
from gamec.grammar.deadline import check_time
from gamec.grammar.errors import GameError


class Evaluator(Protocol):
    def evaluate(self, expr: t.Expr, frame: Frame) -> Floats: ...

    def test(self, condition: t.Condition, frame: Frame) -> Bools: ...


def conjuncts(condition: t.Condition) -> list[t.Condition]:
    if isinstance(condition, t.AllOf):
        return [part for operand in condition.args for part in conjuncts(operand)]
    return [condition]


def check_nested_size(expr: t.Expr, enclosing: tuple[t.Over, ...] = ()) -> None:
    """Refuse nested sums that are sure to pass the size limit, before the outer ones have been expanded."""
    if isinstance(expr, t.Choice | t.Pick):
        enclosing = ()  # a branch may be taken for a few rows only
    elif isinstance(expr, t.Reduction):
        own = tuple(clause for clause in expr.clauses if isinstance(clause, t.Over))
        if len(own) < len(expr.clauses):
            enclosing = own = ()
        if enclosing:
            # A factor without the sum's own indices moves out of it, and does not multiply its size.
            factors = map(t.free_indices, expr.body.args if expr.body.is_Mul else [expr.body])
            inside = set().union(*(free for free in factors if not free.isdisjoint(t.bound_indices(own))))
            enclosing = tuple(clause for clause in enclosing if inside.issuperset(clause.indices))
            check_size(math.prod(clause.set.size for clause in (*enclosing, *own)))
        enclosing = (*enclosing, *own)
    for operand in expr.args:
        check_nested_size(operand, enclosing)


def expand(data: Evaluator, frame: Frame, clauses: Sequence[t.Clause]) -> tuple[Frame, Ints]:
    check_time()
    if (sets := t.plain_sets(clauses)) is not None:
        check_size(frame.size * math.prod(members.size for members in sets))
    origin = np.arange(frame.size)
    for position, clause in enumerate(clauses):
        if isinstance(clause, t.Where):
            rows = np.flatnonzero(data.test(clause.args[0], frame))
            frame = frame.take(rows) if len(rows) < frame.size else frame
        elif isinstance(clause, t.Between):
            rows, values = _between(data, frame, clause)
            frame = frame.take(rows)
            frame.columns[clause.args[0]] = values
        else:
            assert isinstance(clause, t.Over)
            later = [part for c in clauses[position + 1 :] if isinstance(c, t.Where) for part in conjuncts(c.args[0])]
            frame, rows = _over(data, frame, clause, later)
        origin = origin[rows]
    return frame, origin


def _between(data: Evaluator, frame: Frame, clause: t.Between) -> tuple[Ints, Floats]:
    first, last = (data.evaluate(end, frame) for end in clause.args[1:])
    if not (np.maximum(np.abs(first), np.abs(last)) < 2**53).all():
        raise GameError("the ends of this range must be finite, and smaller than 2^53")
    counts = np.maximum(last - first + 1, 0)
    check_size(counts.sum())
    if (first != np.floor(first)).any() or (last != np.floor(last)).any():
        raise GameError("the ends of a range must be whole numbers")
    rows, values = spread(first.astype(np.intp), counts.astype(np.intp))
    return rows, values.astype(np.float64)


def _over(data: Evaluator, frame: Frame, clause: t.Over, filters: list[t.Condition]) -> tuple[Frame, Ints]:
    members = Frame(clause.set.size, dict(zip(clause.indices, clause.set.columns, strict=True)))
    pairs = None
    if frame.size > 1 and members.size > 1:
        try:
            pairs = _equality_join(data, frame, members, filters) or _membership_join(data, frame, clause, filters)
        except (GameError, FloatingPointError, Unsettled):
            pairs = None  # an earlier filter guards this one, so it cannot be computed ahead
    if pairs is None:
        check_size(frame.size * members.size)
        rows = np.repeat(np.arange(frame.size), members.size)
        if frame.size > 1:
            members = Frame(len(rows), {index: np.tile(c, frame.size) for index, c in members.columns.items()})
        elif frame.size == 0:
            members = members.take(rows)
    else:
        rows, members = pairs[0], members.take(pairs[1])
    return Frame(len(rows), frame.take(rows).columns | members.columns), rows


def _is_within(expr: t.Expr, frame: Frame) -> bool:
    return t.free_indices(expr).issubset(frame.columns)


def _equality_join(
    data: Evaluator, frame: Frame, members: Frame, filters: list[t.Condition]
) -> tuple[Ints, Ints] | None:
    outer, inner = [], []
    for condition in filters:
        if isinstance(condition, t.Compare) and condition.operator == "==":
            for known, new in (condition.args[1:], condition.args[:0:-1]):
                if _is_within(known, frame) and t.free_indices(new) and _is_within(new, members):
                    outer.append(data.evaluate(known, frame))
                    inner.append(data.evaluate(new, members))
    return join(outer, inner) if outer else None


def _membership_join(
    data: Evaluator, frame: Frame, clause: t.Over, filters: list[t.Condition]
) -> tuple[Ints, Ints] | None:
    for condition in filters:
        if isinstance(condition, t.Member):
            key, columns = list(condition.args[1:]), condition.args[0].target.columns
            known = [k for k, item in enumerate(key) if _is_within(item, frame)]
            if known and all(index in key for index in clause.indices):
                rows, matches = join([data.evaluate(key[k], frame) for k in known], [columns[k] for k in known])
                positions = clause.set.locate([columns[key.index(index)][matches] for index in clause.indices])
                pairs = np.unique((rows * clause.set.size + positions)[positions >= 0])
                return pairs // clause.set.size, pairs % clause.set.size
    return None
