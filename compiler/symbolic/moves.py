"""Rewrites an expression as it is after one player's move to trial values, with its rivals where they were."""

from __future__ import annotations

import sympy

from gamec.compiler.symbolic import guards as s
from gamec.compiler.symbolic.guards import Context, Logic
from gamec.compiler.symbolic.tables import Derived, Reads, derived, is_recursive, own_places, tables_in
from gamec.dsl import terms as t
from gamec.dsl.joins import conjuncts
from gamec.dsl.model import Declaration, Family, Model, Table


class _Switch(t.Choice):
    """The trial value of an entry if it is the player's own, and else its present value."""


def trial_tables(model: Model) -> dict[Table, Derived]:
    return {v: Derived(v.name, "var", v.place, v.layout, offset=v.offset, origin=v) for v in model.variables}


def unfixed(expr: t.Expr) -> t.Expr:
    return expr.replace(lambda node: isinstance(node, t.Fixed), lambda node: node.args[0])


class Move:
    """The move of a player of `family`. With no family, all who are bound by shared constraints move together."""

    def __init__(self, model: Model, logic: Logic, trials: dict[Table, Derived], family: Family | None) -> None:
        self._logic, self._trials, self._family, self._reads = logic, trials, family, Reads()
        self._own: dict[Table, list[Declaration]] = {}
        for declaration in model.declarations:
            if declaration.family is family or (not family and declaration.family.kind in ("player", "system")):
                self._own.setdefault(declaration.table, []).append(declaration)
        self._lets: dict[tuple[Table, tuple[int | None, ...]], Derived] = {}
        self._unmoved: set[Derived] = set()
        self._undefined: list[tuple[Derived, t.Expr]] = []

    def __call__(self, expr: t.Expr, context: Context) -> t.Expr:
        result = self._moved(expr, context)
        while self._undefined:
            table, body = self._undefined.pop()
            table.body = self._moved(body, s.clauses_of(table))
        return result

    def _moved(self, expr: t.Expr, context: Context) -> t.Expr:
        if self._reads(expr).isdisjoint(self._own):
            return unfixed(expr)
        if isinstance(expr, t.Entry):
            return self._let(expr) if expr.table.kind == "let" else self._variable(expr, context)
        if isinstance(expr, t.SumOver):
            return self._sum(s.fresh(expr), context)
        return self._logic.descend(expr, context, self._moved)

    def _let(self, entry: t.Entry) -> t.Expr:
        own = own_places(entry.table, entry.subscripts, self._family)
        if (entry.table, own) not in self._lets:
            table, key = derived("moved", entry.table, self._family, own)
            self._lets[entry.table, own] = table
            body = s.body_at(entry.table, key)
            if is_recursive(entry.table):
                self._undefined.append((table, body))
            else:
                table.body = self._moved(body, s.clauses_of(table))
                if not any(isinstance(read, Derived) for read in tables_in([table.body])):
                    self._unmoved.add(table)
        if self._lets[entry.table, own] in self._unmoved:
            return entry
        others = [item for item, place in zip(entry.subscripts, own, strict=True) if place is None]
        return self._lets[entry.table, own].at(*(self._family.indices if self._family else ()), *others)

    def _variable(self, entry: t.Entry, context: Context) -> t.Expr:
        trial, declarations = self._trials[entry.table].at(*entry.subscripts), self._own[entry.table]
        has_rivals = self._family is not None and self._family.layout.size > 1
        if not has_rivals and sum(declaration.frame.size for declaration in declarations) == entry.table.layout.size:
            return trial
        found = [self._logic.pruned(self._ownership(d, entry), context) for d in declarations]
        ways = [guards for guards in found if guards is not None]
        if not ways or not all(ways):
            return trial if ways else entry
        return _Switch(s.all_of(ways[0]) if len(ways) == 1 else t.AnyOf(*map(s.all_of, ways)), trial, entry)

    def _ownership(self, declaration: Declaration, entry: t.Entry) -> list[t.Condition]:
        """The conditions under which this declaration gives the entry to the player."""
        clauses = [*(() if self._family else declaration.family.clauses), *declaration.clauses]
        names = s.renamed(clauses)
        pairs = zip(entry.subscripts, declaration.subscripts, strict=True)
        same = [t.Where(s.compare(ours, "==", theirs.xreplace(names))) for ours, theirs in pairs]
        left, _ = s.eliminated([*(clause.xreplace(names) for clause in clauses), *same], s.ONE)
        if t.bound_indices(left):
            return [s.compare(t.SumOver(s.ONE, *left), ">", s.ZERO)]
        return [clause.args[0] for clause in left]

    def _sum(self, expr: t.Reduction, context: Context) -> t.Expr:
        """The player's own terms plus its rivals', where one test tells them apart."""
        inner, bound = (*context, *expr.clauses), set(t.bound_indices(expr.clauses))
        body, visible = self._moved(expr.body, inner), set(t.bound_indices(inner))
        switches = [node for node in t.walk(body) if isinstance(node, _Switch)]
        tests = {w.args[0] for w in switches if (free := t.free_indices(w.args[0])) & bound and free <= visible}
        if len(tests) != 1:
            return s.guarded(*self._logic.summed(body, expr.clauses, context))
        (test,) = tests
        parts = []
        for side, filters in ((1, conjuncts(test)), (2, [s.negated(test)])):
            chosen = body.xreplace({switch: switch.args[side] for switch in switches if switch.args[0] == test})
            parts.append(s.guarded(*self._logic.summed(chosen, [*expr.clauses, *map(t.Where, filters)], context)))
        return sympy.Add(*parts)
