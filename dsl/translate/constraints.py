"""Translates constraints, names them, and resolves `dual(...)`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import sympy

from gamec.dsl import arithmetic, arrays
from gamec.dsl import terms as t
from gamec.dsl.arrays import Array
from gamec.dsl.constants import Data
from gamec.dsl.model import Constraint, Family, Model, Table, reach, unknown_in
from gamec.dsl.scope import Deferred, Scope
from gamec.dsl.translate.expressions import Translator
from gamec.grammar import syntax as s
from gamec.grammar.errors import GameError, Place, did_you_mean

Owner = Callable[[], tuple[Family | None, Scope]]


def relations(node: s.Expr) -> list[tuple[str, s.Expr, s.Operator, s.Expr]]:
    """The one or two relations of a constraint, each with the suffix of its name."""
    if not isinstance(node, s.Comparison):
        hint = "; write one constraint for each part" if isinstance(node, s.Logic) else ""
        hint = "; for an interval write low <= x <= high" if isinstance(node, s.Membership) else hint
        raise GameError(f"a constraint needs <=, >= or =={hint}", node.place)
    symbols = [operator.symbol for operator in node.operators]
    for operator in node.operators:
        if operator.symbol in ("<", ">", "!="):
            hint = "" if operator.symbol == "!=" else f"; write {operator.symbol}="
            raise GameError(
                f"a constraint cannot use '{operator.symbol}', as its set must be closed{hint}", operator.place
            )
    if len(symbols) > 1 and symbols not in (["<=", "<="], [">=", ">="]):
        raise GameError("a chain is a <= b <= c or a >= b >= c; write the others separately", node.operators[1].place)
    suffixes = [""] if len(symbols) == 1 else [".lower", ".upper"] if symbols[0] == "<=" else [".upper", ".lower"]
    return list(zip(suffixes, node.operands, node.operators, node.operands[1:], strict=False))


def excess(translator: Translator, left: s.Expr, operator: s.Operator, right: s.Expr, scope: Scope) -> Array:
    """The side that must be smaller, less the other."""
    return _difference(translator.all_numbers([left, right], scope), operator)


def _difference(sides: list[Array], operator: s.Operator) -> Array:
    sign = -1 if operator.symbol == ">=" else 1
    return arrays.entrywise(lambda a, b: arithmetic.add([sign * a, -sign * b]), sides, operator.place)


@dataclass
class _Registered:
    name: str
    block: str | None
    deferred: Deferred
    is_read: bool = False

    @property
    def qualified(self) -> str:
        return f"{self.block or 'shared'}.{self.name}"


class Constraints:
    translator: Translator

    def __init__(self) -> None:
        self._registered: list[_Registered] = []
        self._places: dict[tuple[str, str | None], Place] = {}
        self._unnamed: Counter[str | None] = Counter()

    def register(self, statement: s.Constraint, block: str | None, owner: Owner) -> None:
        name = statement.name
        if name is None:
            self._unnamed[block] += 1
            name = f"{block or 'shared'}.{self._unnamed[block]}"
        first = self._places.setdefault((name, block), statement.place)
        if first is not statement.place:
            raise GameError(f"there is already a constraint named '{name}' at line {first.line}", statement.place)
        for suffix, left, operator, right in relations(statement.relation):
            translate = partial(self._translate, name + suffix, statement, (left, operator, right), owner)
            self._registered.append(_Registered(name + suffix, block, Deferred(name, statement.place, translate)))

    def _translate(
        self,
        name: str,
        statement: s.Constraint,
        relation: tuple[s.Expr, s.Operator, s.Expr],
        owner: Owner,
        own: Deferred,
    ) -> Constraint:
        translator = self.translator
        family, scope = owner()
        written, scope = translator.clauses(statement.clauses, scope, semi_infinite=True)
        finite, semi_infinite = _split_semi_infinite(written)
        outer = family.clauses if family else ()
        is_equality = relation[1].symbol == "=="
        constraint = Constraint(
            Table(name, "dual", statement.place), family, (), sympy.S.Zero, is_equality, tuple(semi_infinite)
        )

        def lay_out(clauses: list[t.Clause]) -> Constraint:
            constraint.clauses = tuple(clauses)
            constraint.dual.indices = t.bound_indices([*outer, *clauses])
            constraint.dual.layout = translator.layout([*outer, *clauses])
            return constraint

        def provisional() -> Constraint:
            return constraint if constraint.dual.layout is not unset else lay_out(finite)

        unset, own.provisional = constraint.dual.layout, provisional
        try:
            with translator.outside_calls():
                sides = translator.all_numbers([relation[0], relation[2]], scope)
        finally:
            translator.tentative.append(own)
        value = _difference(sides, relation[1])
        key, entries = arrays.run_over(value)
        if entries and constraint.dual.layout is not unset:
            raise GameError(f"'{name}' is an array and reads its own multiplier; write it with a 'for' clause")
        constraint.expr, constraint.defines = value.entry(key), _alone(sides)
        if isinstance(statement.relation, s.Comparison) and (joint := _joined_lines(statement.relation)):
            message = "this line continues the constraint above it; if it is a new one, give it its own keyword"
            translator.warn(message, joint)
        if is_equality and any(isinstance(clause, t.Continuum) for clause in semi_infinite):
            message = "this equality must hold for every real number of the interval; for a set write {1, 2}"
            translator.warn(message, statement.place)
        return lay_out(finite + entries)

    def dual(self, node: s.Name, scope: Scope) -> Array:
        found = [r for r in self._registered if node.name in (r.name, r.qualified)]
        found = [r for r in found if r.block == scope.block] or found
        if not found:
            names = [r.name for r in self._registered]
            chain = (
                f"; a chain has two: {node.name}.lower and {node.name}.upper" if f"{node.name}.lower" in names else ""
            )
            raise GameError(
                f"no constraint is named '{node.name}'{chain or did_you_mean(node.name, names)}", node.place
            )
        if len(found) > 1:
            choices = " or ".join(r.qualified for r in found)
            raise GameError(f"several constraints are named '{node.name}'; write {choices}", node.place)
        found[0].is_read = True
        constraint: Constraint = found[0].deferred.get()
        if constraint.semi_infinite:
            raise GameError(f"'{node.name}' has infinitely many rows, so it has no one multiplier", node.place)
        return arrays.of_table(constraint.dual)

    def pending(self) -> list[Deferred]:
        return [registered.deferred for registered in self._registered]

    def finish(self) -> list[Constraint]:
        """All the constraints, renamed after their players where labels would collide."""
        by_name: dict[str, list[_Registered]] = {}
        for registered in self._registered:
            registered.deferred.get().is_read = registered.is_read
            by_name.setdefault(registered.name, []).append(registered)
        for group in by_name.values():
            labels = [label for r in group for label in r.deferred.get().dual.names()] if len(group) > 1 else []
            if len(set(labels)) < len(labels):
                for registered in group:
                    registered.deferred.get().dual.name = registered.qualified if registered.block else registered.name
        return [registered.deferred.get() for registered in self._registered]


def _alone(sides: list[Array]) -> Table | None:
    entries = [side.entry(arrays.run_over(side)[0]) for side in sides]
    tables = [entry.table for entry in entries if isinstance(entry, t.Entry) and entry.table.kind == "var"]
    return tables[0] if len(tables) == 1 else None


def _joined_lines(relation: s.Comparison) -> Place | None:
    """Two constraints under one keyword read as a chain if the second starts with a sign."""
    middle = relation.operands[1]
    if len(relation.operators) == 2 and isinstance(middle, s.Chain):
        for sign in middle.operators:
            place, first, second = sign.place, *(operator.place for operator in relation.operators)
            if first.line < place.line == second.line and not place.line_text()[: place.column - 1].strip():
                return place
    return None


def relax_infinite_limits(constraint: Constraint, model: Model, data: Data) -> None:
    """A row such as x <= inf always holds. It becomes -1 <= 0, and so keeps its label and a multiplier of 0."""
    limit = sympy.Add(*(term for term in sympy.Add.make_args(constraint.expr) if unknown_in(term) is None))
    tables = [table for table in reach(limit) if isinstance(table, Table)]
    if not limit.has(sympy.oo, -sympy.oo) and not any(np.isinf(data.values(table)).any() for table in tables):
        return
    if not t.free_indices(limit).issubset(constraint.dual.indices):
        return
    model.structural.update(table.name for table in tables)
    limits = data.checked(limit, constraint.frame, constraint.place)
    if (never := np.isinf(limits) if constraint.is_equality else limits == np.inf).any():
        name = constraint.dual.layout.name_at(constraint.name, int(np.argmax(never)))
        raise GameError(f"the constraint '{name}' can never hold: one of its sides is infinite", constraint.place)
    if np.isinf(limits).all():
        constraint.expr = sympy.S.NegativeOne
    elif np.isinf(limits).any():
        constraint.expr = t.Choice(t.Compare(t.Text(">"), limit, -sympy.oo), constraint.expr, sympy.S.NegativeOne)


def _split_semi_infinite(clauses: list[t.Clause]) -> tuple[list[t.Clause], list[t.Clause]]:
    finite: list[t.Clause] = []
    semi_infinite: list[t.Clause] = []
    for clause in clauses:
        depends = not t.free_indices(clause).isdisjoint(t.bound_indices(semi_infinite))
        (semi_infinite if depends or isinstance(clause, t.Continuum | t.Countable) else finite).append(clause)
    return finite, semi_infinite
