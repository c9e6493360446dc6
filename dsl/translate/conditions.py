"""Translates conditions. Only those of `if ... then ... else` may compare variables."""

from __future__ import annotations

from pathlib import Path
from typing import TypeVar, cast

from gamec.dsl import arithmetic
from gamec.dsl import terms as t
from gamec.dsl.constants import Data
from gamec.dsl.model import Model, unknown_in
from gamec.dsl.scope import Scope
from gamec.dsl.translate.indexing import Indexing, require_countable
from gamec.grammar import syntax as s
from gamec.grammar.errors import GameError, Place

Part = TypeVar("Part")


class Conditions(Indexing):
    def __init__(self, model: Model, data: Data, folder: Path) -> None:
        super().__init__(model, data, folder)
        self.equalities: list[tuple[t.Expr, t.Expr, Place]] = []  # the sides of each == and !=, for the lint

    def condition(self, node: s.Expr, scope: Scope, *, may_vary: bool = False) -> t.Condition:
        if isinstance(node, s.Logic):
            parts = [self.condition(operand, scope, may_vary=may_vary) for operand in node.operands]
            return {"and": t.AllOf, "or": t.AnyOf, "not": t.Not}[node.word](*parts)
        if isinstance(node, s.Comparison):
            pairs = zip(node.operators, node.operands, node.operands[1:], strict=False)
            parts = [self._compare(operator, left, right, scope, may_vary) for operator, left, right in pairs]
            return parts[0] if len(parts) == 1 else t.AllOf(*parts)
        if isinstance(node, s.Membership):
            return self._membership(node, scope)
        raise GameError("expected a condition, such as i != j, flag == 1 or i in G", node.place)

    def _compare(self, operator: s.Operator, left: s.Expr, right: s.Expr, scope: Scope, may_vary: bool) -> t.Condition:
        is_equality = operator.symbol in ("==", "!=")
        if is_equality and (_is_tuple(left, scope) or _is_tuple(right, scope)):
            first, second = (self.key(side, scope, "a condition") for side in (left, right))
        else:
            sides = [self.single(side, scope, "a condition") for side in (left, right)]
            varies = may_vary and any(unknown_in(side.scalar) for side in sides)
            for side, written in zip(sides, (left, right), strict=True):
                if varies:
                    require_countable(side.scalar, "a condition", written.place)
                else:
                    self.make_structural(side.scalar, "a condition", written.place)
            if any(side.is_text for side in sides) and (varies or not is_equality):
                only = "other labels, not with variables" if varies else "== and !="
                raise GameError(f"text labels can only be compared with {only}", operator.place)
            first, second = ([side.scalar] for side in sides)
            if varies or not is_equality:
                return t.Compare(t.Text(operator.symbol), *first, *second)
        if len(first) != len(second):
            raise GameError("these tuples have different lengths", operator.place)
        self.equalities.extend((a, b, operator.place) for a, b in zip(first, second, strict=True))
        if len(first) == 1:
            return t.Compare(t.Text(operator.symbol), *first, *second)
        return _equal(first, second) if operator.symbol == "==" else t.Not(_equal(first, second))

    def _membership(self, node: s.Membership, scope: Scope) -> t.Condition:
        key, collection = self.key(node.item, scope, "a condition"), node.collection
        if isinstance(collection, s.Span) and len(key) == 1:
            first, last = self.range_ends(collection, scope)
            if t.free_indices(first) or t.free_indices(last) or last.is_infinite:
                inside = t.Compare(t.Text("<="), first, *key), t.Compare(t.Text("<="), *key, last)
                whole = [] if isinstance(key[0], t.Index) else [_equal(key, [arithmetic.floor(key[0])])]
                return t.AllOf(*inside, *whole)
        if isinstance(collection, s.Collection) and collection.bracket == "{":
            items = [] if any(isinstance(item, s.Span) for item in collection.items) else collection.items
            keys = [self.member(item, scope) for item in items]
            if any(t.free_indices(label) for member in keys for label in member):
                return t.AnyOf(*(_equal(key, _of_arity(member, len(key), node.place)) for member in keys))
        if clauses := self.filtered_set(collection, scope):
            indices = _of_arity([*t.bound_indices(clauses)], len(key), node.place)
            return t.AllOf(*map(_as_condition, clauses)).xreplace(dict(zip(indices, key, strict=True)))
        members = self.index_set(collection, scope)
        if not members.size:
            return t.AnyOf()
        _of_arity([*members.columns], len(key), node.place)
        return t.Member(t.handle_of(members), *key)


def _is_tuple(node: s.Expr, scope: Scope) -> bool:
    if isinstance(node, s.Name):
        return type(scope.find(node.name)) is tuple
    return isinstance(node, s.Collection) and node.bracket == "("


def _equal(first: list[t.Expr], second: list[t.Expr]) -> t.Condition:
    return t.AllOf(*(t.Compare(t.Text("=="), a, b) for a, b in zip(first, second, strict=True)))


def _of_arity(parts: list[Part], count: int, place: Place) -> list[Part]:
    if len(parts) != count:
        raise GameError(f"the members of this set have {len(parts)} part(s), not {count}", place)
    return parts


def _as_condition(clause: t.Clause) -> t.Condition:
    if isinstance(clause, t.Over):
        return t.Member(*clause.args)
    if isinstance(clause, t.Between):
        index, first, last = clause.args
        return t.AllOf(t.Compare(t.Text("<="), first, index), t.Compare(t.Text("<="), index, last))
    return cast(t.Condition, clause.args[0])
