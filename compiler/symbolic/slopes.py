"""Derivatives by one entry of a variable, with indices kept symbolic.

A short let is differentiated in place. A long or recursive one gets a costate, the slope of the whole by that let,
so that the chain rule is written once and the formula grows no faster than the model.
"""

from __future__ import annotations

from collections.abc import Iterable

import sympy

from gamec.compiler.graph.kernels import slope
from gamec.compiler.symbolic import guards as s
from gamec.compiler.symbolic.guards import Context, Guards, Logic
from gamec.compiler.symbolic.tables import Reads, Share, derived, is_recursive, lets_in, own_places
from gamec.dsl import arrays
from gamec.dsl import terms as t
from gamec.dsl.functions import Apply, apply
from gamec.dsl.model import Declaration, Family, Table

Slopes = dict[Guards, t.Expr]
_LONG_LET = 100  # nodes: a longer let keeps its name, so that derivatives stay readable


class Gradient:
    """Of an expression in the indices of `family`, by the variables of one of its players."""

    def __init__(self, logic: Logic, expr: t.Expr, family: Family, declarations: Iterable[Declaration]) -> None:
        self._logic, self._family, self._reads = logic, family, Reads()
        own = {declaration.table for declaration in declarations}
        read = self._reads(expr)
        self._named = self._long_lets([v for v in lets_in([expr]) if v in read and self._reads(v.formula) & own])
        costates = []
        for table in self._named:
            is_local = table.indices[: len(family.indices)] == family.indices
            costate, key = derived(
                "costate", table, family, own_places(table, table.indices, family if is_local else None)
            )
            costates.append((costate, table.at(*key)))
            clauses = s.clauses_of(costate)[len(s.sets_of(family.layout)) :]
            term = costate.at(*costate.indices) * s.body_at(table, key)
            expr += arrays.reduction(t.SumOver, term, clauses) if clauses else term
        self._expr, self._costates = expr, {costate for costate, _ in costates}
        for costate, entry in costates:
            costate.body = self._by(entry, s.clauses_of(costate))

    def _long_lets(self, lets: list[Table]) -> list[Table]:
        sizes: dict[Table, int] = {}
        for table in lets:
            size = sum(sizes.get(node.table, 1) if isinstance(node, t.Entry) else 1 for node in t.walk(table.formula))
            if size <= _LONG_LET and not is_recursive(table):
                sizes[table] = size
        return [table for table in lets if table not in sizes]

    def by(self, declaration: Declaration) -> t.Expr:
        return self._by(declaration.table.at(*declaration.subscripts), (*self._family.clauses, *declaration.clauses))

    def _by(self, target: t.Entry, context: Context) -> t.Expr:
        self._target = target
        slopes = self._slopes(self._expr, context)
        parts = [s.guarded(on, self._logic.settled(e, (*context, *map(t.Where, on)))) for on, e in slopes.items()]
        return sympy.Add(*parts)

    def _slopes(self, expr: t.Expr, context: Context) -> Slopes:
        """The derivative is the sum of the values, each taken where its guards hold."""
        if isinstance(expr, t.Entry):
            return self._of_entry(expr, context)
        if not any(table is self._target.table or table.kind == "let" for table in self._reads.directly(expr)):
            return {}
        if isinstance(expr, t.Choice | t.Pick):
            return self._of_choice(expr, context)
        if isinstance(expr, t.Flag):
            return {}
        if isinstance(expr, t.Switch):
            then, otherwise = (self._slopes(branch, context) for branch in expr.args[1:])
            pairs = {guards: (then.get(guards, s.ZERO), otherwise.get(guards, s.ZERO)) for guards in then | otherwise}
            return {guards: a if a == b else t.Switch(expr.args[0], a, b) for guards, (a, b) in pairs.items()}
        if isinstance(expr, t.ExternCall):
            return _merged(self._of_terms(expr, packed, context) for packed in expr.args[1:])
        if isinstance(expr, t.Reduction):
            return self._of_terms(expr, expr, context)
        found = [(place, self._slopes(operand, context)) for place, operand in enumerate(expr.args)]
        return _merged(_times(slopes, _outer_slope(expr, place)) for place, slopes in found if slopes)

    def _of_entry(self, entry: t.Entry, context: Context) -> Slopes:
        table, target = entry.table, self._target
        if table is target.table:
            same = [s.compare(a, "==", b) for a, b in zip(entry.subscripts, target.subscripts, strict=True)]
            guards = self._logic.pruned(same, context)
            return {} if guards is None else {guards: s.ONE}
        if table.kind != "let" or table in self._named or table in self._costates:
            return {}
        return self._slopes(s.body_at(table, entry.subscripts), context) if target.table in self._reads(entry) else {}

    def _of_choice(self, expr: t.Expr, context: Context) -> Slopes:
        chooser, *items = expr.args
        if isinstance(expr, t.Choice):
            tests = [chooser, s.negated(chooser)]
        else:
            tests = [s.compare(chooser, "==", sympy.Integer(k + 1)) for k in range(len(items))]
        found = []
        for test, item in zip(tests, items, strict=True):
            if (guards := self._logic.pruned([test], context)) is not None:
                inner = self._slopes(item, (*context, *map(t.Where, guards)))
                found.append({(*guards, *more): value for more, value in inner.items()})
        return _merged(found)

    def _of_terms(self, whole: t.Expr, terms: t.Reduction, context: Context) -> Slopes:
        terms, found = s.fresh(terms), []
        for guards, value in self._slopes(terms.body, (*context, *terms.clauses)).items():
            if isinstance(whole, t.ProdOver):
                others = s.fresh(terms)
                pairs = zip(t.bound_indices(others.clauses), t.bound_indices(terms.clauses), strict=True)
                is_other = t.Where(s.negated(s.all_of([s.compare(a, "==", b) for a, b in pairs])))
                value *= arrays.reduction(t.ProdOver, others.body, [*others.clauses, is_other])
            elif not isinstance(whole, t.SumOver):
                value *= Share(whole, terms.body)
            found.append(dict([self._logic.summed(value, [*terms.clauses, *map(t.Where, guards)], context)]))
        return _merged(found)


def _outer_slope(expr: t.Expr, place: int) -> t.Expr:
    if expr.is_Add or expr.is_Mul or isinstance(expr, Apply):
        return slope(expr, place)
    if not expr.is_Pow:
        return Share(expr, expr.args[place])
    if place == 1:
        return expr * apply("log", expr.base)
    lowered = expr.exp - 1
    return expr.exp * sympy.Pow(expr.base, lowered, evaluate=bool(lowered.is_Integer))


def _times(slopes: Slopes, factor: t.Expr) -> Slopes:
    return {guards: factor * value for guards, value in slopes.items()}


def _merged(many: Iterable[Slopes]) -> Slopes:
    parts: dict[Guards, list[t.Expr]] = {}
    for slopes in many:
        for guards, value in slopes.items():
            parts.setdefault(guards, []).append(value)
    totals = {guards: sympy.Add(*values) for guards, values in parts.items()}
    return {guards: total for guards, total in totals.items() if total is not s.ZERO}
