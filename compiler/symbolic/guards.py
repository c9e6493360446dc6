"""Conditions on indices: deciding them, and using them to take sums apart.

A context is the clauses in force at some place in an expression. Whoever descends into a reduction first gives it
`fresh` indices, so that no substitution can capture one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import sympy

from gamec.dsl import arrays
from gamec.dsl import terms as t
from gamec.dsl.constants import Data
from gamec.dsl.joins import conjuncts
from gamec.dsl.model import Frame, Table
from gamec.dsl.sets import IndexSet, Layout, split_by_axis
from gamec.grammar.errors import GameError

Context = tuple[t.Clause, ...]
Guards = tuple[t.Condition, ...]
_MOST_ROWS = 300_000  # a condition is decided by listing its rows
_OPPOSITE = {"==": "!=", "!=": "==", "<": ">=", ">=": "<", ">": "<=", "<=": ">"}
ZERO, ONE = sympy.S.Zero, sympy.S.One


def compare(left: t.Expr, operator: str, right: t.Expr) -> t.Condition:
    return t.Compare(t.Text(operator), left, right)


def all_of(guards: Sequence[t.Condition]) -> t.Condition:
    return guards[0] if len(guards) == 1 else t.AllOf(*guards)


def negated(condition: t.Condition) -> t.Condition:
    if isinstance(condition, t.Compare):
        return compare(condition.args[1], _OPPOSITE[condition.operator], condition.args[2])
    return condition.args[0] if isinstance(condition, t.Not) else t.Not(condition)


def guarded(guards: Guards, value: t.Expr) -> t.Expr:
    if not guards or value is ZERO:
        return value
    sign = -1 if value.as_coeff_Mul()[0].is_negative else 1
    return sign * t.Choice(all_of(guards), sign * value, ZERO)


def renamed(clauses: Sequence[t.Clause]) -> dict[t.Index, t.Index]:
    return {index: t.Index(index.name) for index in t.bound_indices(list(clauses))}


def fresh(reduction: t.Reduction) -> t.Reduction:
    return reduction.xreplace(renamed(reduction.clauses))


def sets_of(layout: Layout) -> tuple[IndexSet, ...]:
    """Sets whose product is exactly the layout's entries."""
    return (layout.keys,) if layout.keys and layout.axes else layout.axes


def over(sets: Sequence[IndexSet], indices: Sequence[t.Index]) -> Context:
    return tuple(t.Over(t.handle_of(axis), *own) for axis, own in zip(sets, split_by_axis(sets, indices), strict=True))


def clauses_of(table: Table) -> Context:
    return over(sets_of(table.layout), table.indices)


def body_at(table: Table, subscripts: Sequence[t.Expr]) -> t.Expr:
    return table.formula.xreplace(dict(zip(table.indices, subscripts, strict=True)))


def _solution(condition: t.Condition, index: t.Index, bound: set[t.Index]) -> t.Expr | None:
    """The one value of the index for which the condition holds, in terms of indices that are not `bound`."""
    if not isinstance(condition, t.Compare) or condition.operator != "==":
        return None
    difference = condition.args[1] - condition.args[2]
    return next((v for v in (index - difference, index + difference) if t.free_indices(v).isdisjoint(bound)), None)


def eliminated(clauses: Sequence[t.Clause], body: t.Expr) -> tuple[list[t.Clause], t.Expr]:
    """The same rows with fewer indices: one that a filter pins to a value is replaced by that value."""
    for place, clause in enumerate(clauses):
        if not isinstance(clause, t.Over | t.Between):
            continue
        bound = set(t.bound_indices(list(clauses)))
        tests = [test for c in clauses[place:] if isinstance(c, t.Where) for test in conjuncts(c.args[0])]
        found = [[v for test in tests if (v := _solution(test, k, bound)) is not None] for k in clause.indices]
        if all(found):
            key = [values[0] for values in found]
            if isinstance(clause, t.Over):
                inside: list[t.Condition] = [t.Member(clause.args[0], *key)]
            else:
                inside = [compare(key[0], ">=", clause.args[1]), compare(key[0], "<=", clause.args[2])]
            values = dict(zip(clause.indices, key, strict=True))
            rest = [later.xreplace(values) for later in clauses[place + 1 :]]
            return eliminated([*clauses[:place], *map(t.Where, inside), *rest], body.xreplace(values))
    return list(clauses), body


def _by_form(condition: t.Condition, context: Context) -> bool | None:
    known = [test for clause in context if isinstance(clause, t.Where) for test in conjuncts(clause.args[0])]
    known += [t.Member(*clause.args) for clause in context if isinstance(clause, t.Over)]
    forms = [condition]
    if isinstance(condition, t.Compare):
        left, right = condition.args[1:]
        if left == right:
            return condition.operator in ("==", "<=", ">=")
        if condition.operator in ("==", "!="):
            if (left - right).is_Number:
                return bool((left - right).is_zero) == (condition.operator == "==")
            forms.append(compare(right, condition.operator, left))
    if any(form in known for form in forms):
        return True
    return False if any(negated(form) in known for form in forms) else None


class Logic:
    """What is decided here rests on sets and on structural params, which a compiled model never changes."""

    def __init__(self, data: Data) -> None:
        self._data = data

    def decide(self, condition: t.Condition, context: Context) -> bool | None:
        """True or False if the condition is so in every row of the context."""
        if (verdict := _by_form(condition, context)) is not None:
            return verdict
        needed = set(t.free_indices(condition))
        for clause in reversed(context):
            if not needed.isdisjoint(clause.indices):
                needed |= t.free_indices(clause)
        clauses = [clause for clause in context if t.free_indices(clause) <= needed]
        sizes = [c.set.size if isinstance(c, t.Over) else 100 for c in clauses if c.indices]
        is_finite = not any(isinstance(clause, t.Continuum | t.Countable) for clause in clauses)
        if math.prod(sizes) > _MOST_ROWS or not is_finite or needed != set(t.bound_indices(clauses)):
            return None
        try:
            with np.errstate(all="ignore"):
                holds = self._data.test(condition, self._data.expand(Frame(), clauses)[0])
        except GameError:
            return None
        return False if not holds.any() else True if holds.all() else None

    def pruned(self, guards: Sequence[t.Condition], context: Context) -> Guards | None:
        """The guards that still matter, or None if they never hold."""
        kept: list[t.Condition] = []
        for guard in (part for whole in guards for part in conjuncts(whole)):
            verdict = self.decide(guard, (*context, *map(t.Where, kept)))
            if verdict is False:
                return None
            kept += [] if verdict else [guard]
        return tuple(kept)

    def summed(self, body: t.Expr, clauses: Sequence[t.Clause], context: Context) -> tuple[Guards, t.Expr]:
        """The sum in its simplest form, and the guards outside which it is 0."""
        clauses, body = eliminated(clauses, body)
        bound, outside, inside = set(t.bound_indices(clauses)), [], []
        for clause in clauses:
            if not isinstance(clause, t.Where):
                inside.append(clause)
                continue
            for test in conjuncts(clause.args[0]):
                is_filtered = any(isinstance(earlier, t.Where) for earlier in inside)
                # A test that looks something up may rely on the filter before it.
                if t.free_indices(test).isdisjoint(bound) and not (is_filtered and test.has(t.Entry)):
                    outside.append(test)
                elif not self.decide(test, (*context, *inside)):
                    inside.append(t.Where(test))
        guards = self.pruned(outside, context)
        if guards is None:
            return (), ZERO
        body = self.settled(body, (*context, *map(t.Where, guards), *inside))
        if not inside:
            return guards, body
        is_plain = all(isinstance(clause, t.Over) and clause.set.size for clause in inside)
        factors = sympy.Mul.make_args(body)
        steady = [f for f in factors if (t.free_indices(f).isdisjoint(bound) if is_plain else f.is_Number)]
        rest = sympy.Mul(*(factor for factor in factors if factor not in steady))
        return guards, sympy.Mul(*steady, arrays.reduction(t.SumOver, rest, inside))

    def descend(self, expr: t.Expr, context: Context, visit: Callable[[t.Expr, Context], t.Expr]) -> t.Expr:
        """The expression with `visit` applied to its operands, and without the choices that the context decides."""
        if expr.is_Atom or isinstance(expr, t.Entry):
            return expr
        if isinstance(expr, t.Choice):
            condition, then, otherwise = expr.args
            if (verdict := self.decide(condition, context)) is not None:
                return visit(then if verdict else otherwise, context)
            sides = [(then, condition), (otherwise, negated(condition))]
            return type(expr)(condition, *(visit(side, (*context, t.Where(test))) for side, test in sides))
        if isinstance(expr, t.Pick) and expr.args[0].is_Integer and 0 < expr.args[0] < len(expr.args):
            return visit(expr.args[expr.args[0]], context)
        if isinstance(expr, t.Reduction):
            inner = fresh(expr)
            return arrays.reduction(type(expr), visit(inner.body, (*context, *inner.clauses)), inner.clauses)
        operands = [visit(operand, context) for operand in expr.args]
        if operands == list(expr.args):
            return expr
        return sympy.Pow(*operands, evaluate=bool(operands[1].is_Integer)) if expr.is_Pow else expr.func(*operands)

    def settled(self, expr: t.Expr, context: Context) -> t.Expr:
        return self.descend(expr, context, self.settled) if expr.has(t.Choice, t.Pick) else expr
