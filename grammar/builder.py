"""Lark's callbacks: one for each rule of game.lark, each returning a node of the syntax tree."""

from __future__ import annotations

import builtins
import math
import re
from contextvars import ContextVar
from typing import Any

from lark import Token, Transformer, v_args

from gamec.grammar import syntax as s
from gamec.grammar.errors import GameError, Place, Source
from gamec.grammar.tokens import place_of

current_source: ContextVar[Source] = ContextVar("source")
Exprs = list[s.Expr]
Clauses = list[s.Clause]


def _at(token: Token) -> Place:
    return place_of(token, current_source.get())


def _operators(parts: tuple[Any, ...]) -> list[s.Operator]:
    return [s.Operator(_at(token), "==" if token == "=" else str(token)) for token in parts[1::2]]


def _unquote(token: Token) -> str:
    return re.sub(r'\\(["\\])', r"\1", token[1:-1])


def _clauses_of(subscript: s.Expr) -> Clauses:
    """What a subscript of a constraint's name adds. A bare index adds nothing: it is in the label anyway."""
    if isinstance(subscript, s.Filtered):
        return [*_clauses_of(subscript.item), s.Filter(subscript.condition.place, subscript.condition)]
    if isinstance(subscript, s.Membership):
        return [s.Binding(subscript.place, subscript.item, subscript.collection)]
    if not isinstance(subscript, s.Name):
        raise GameError("a constraint's name takes only indices, as in cap[k in K]", subscript.place)
    return []


def _number(text: str, place: Place) -> s.Number:
    value = float(text.replace("−", "-"))
    if math.isinf(value):
        raise GameError("this number overflows: the largest is about 1.8e308", place)
    return s.Number(place, value)


def _gather(_: object, *children: Any) -> list[Any]:
    return list(children)


@v_args(inline=True)
class TreeBuilder(Transformer[Token, Any]):
    start = bounded = clauses = items = subscripts = _gather

    def body(self, stage: tuple[s.Operator, s.Expr] | None, *members: Any) -> builtins.list[s.Member]:
        """The block's stage goes to each of its variables that has none of its own."""
        flat = [one for member in members for one in (member if isinstance(member, builtins.list) else [member])]
        for member in flat:
            if stage and isinstance(member, s.Var) and all(word.symbol != "stage" for word, _ in member.modifiers):
                member.modifiers.append(stage)
        return flat

    def title(self, text: Token) -> s.Title:
        return s.Title(_at(text), _unquote(text))

    def set_statement(self, name: Token, value: s.Expr) -> s.SetStatement:
        return s.SetStatement(_at(name), str(name), value)

    def param(self, head: s.Head, value: s.Expr | None, default: s.Expr | None) -> s.Param:
        return s.Param(head, value, default)

    def let(self, head: s.Head, value: s.Expr) -> s.Let:
        return s.Let(head, value)

    def function(self, name: Token, parameters: Exprs | None, body: s.Expr) -> s.Function:
        names: builtins.list[s.Name] = []
        for parameter in parameters or []:
            if not isinstance(parameter, s.Name):
                raise GameError("a function's parameters are plain names, as in let f(s, t) = ...", parameter.place)
            if any(parameter.name == other.name for other in names):
                raise GameError(f"the function already has a parameter '{parameter.name}'", parameter.place)
            names.append(parameter)
        return s.Function(_at(name), str(name), names, body)

    def extern(self, *names: Token) -> s.Extern:
        return s.Extern([self.name(name) for name in names])

    def block(self, kind: Token, head: s.Head | None, members: builtins.list[s.Member]) -> s.Block:
        return s.Block(kind.lower(), head or s.Head(_at(kind), "system", []), members)

    def clear(self, bounded: builtins.list[Any], relation: s.Expr) -> s.Clear:
        return s.Clear(bounded[0], bounded[1:], relation)

    def assume(self, word: Token, condition: s.Expr, clauses: Clauses | None) -> s.Assume:
        return s.Assume(_at(word), condition, clauses or [])

    def head(self, name: Token, subscripts: Exprs | None) -> s.Head:
        return s.Head(_at(name), str(name), subscripts or [])

    def var(self, *bounded: builtins.list[Any]) -> builtins.list[s.Var]:
        """In `var x, y in [0, 1], z >= 0`, bounds reach back to the names that have none."""
        statements, heads = [], []
        for head, *modifiers in bounded:
            heads.append(head)
            if modifiers:
                statements.append(s.Var(heads, modifiers))
                heads = []
        return [*statements, s.Var(heads, [])] if heads else statements

    def modifier(self, word: Token, value: s.Expr) -> tuple[s.Operator, s.Expr]:
        return s.Operator(_at(word), word.lower()), value

    stage = modifier

    def kind(self, word: Token) -> tuple[s.Operator, s.Expr]:
        return self.modifier(word, self.name(word))

    def objective(self, word: Token, value: s.Expr) -> s.Objective:
        return s.Objective(_at(word), word.type == "MAXIMIZE", value)

    def weight(self, value: s.Expr) -> s.Weight:
        return s.Weight(value.place, value)

    def constraint_statement(self, _: Token, constraint: s.Constraint) -> s.Constraint:
        return constraint

    def unnamed(self, relation: s.Expr, clauses: Clauses | None) -> s.Constraint:
        return s.Constraint(relation.place, None, relation, clauses or [])

    def named(self, label: s.Expr, relation: s.Expr, clauses: Clauses | None) -> s.Constraint:
        name = label.base if isinstance(label, s.Subscript) else label
        if not isinstance(name, s.Name) or "." in name.name:
            raise GameError("before ':' write the constraint's name, as in: subject to budget: x <= 1", label.place)
        own = [c for item in label.items for c in _clauses_of(item)] if isinstance(label, s.Subscript) else []
        return s.Constraint(name.place, name.name, relation, own + (clauses or []))

    def binding(self, pattern: s.Expr, _: Token, collection: s.Expr) -> s.Binding:
        return s.Binding(pattern.place, pattern, collection)

    def filter(self, condition: s.Expr) -> s.Filter:
        return s.Filter(condition.place, condition)

    def logic(self, *parts: Any) -> Any:
        return parts[0] if len(parts) == 1 else s.Logic(parts[0].place, parts[1].lower(), [*parts[::2]])

    def negation(self, word: Token, operand: s.Expr) -> s.Logic:
        return s.Logic(_at(word), "not", [operand])

    def comparison(self, *parts: Any) -> Any:
        return parts[0] if len(parts) == 1 else s.Comparison(parts[0].place, [*parts[::2]], _operators(parts))

    def membership(self, item: s.Expr, negated: Token | None, _: Token, collection: s.Expr) -> s.Expr:
        test = s.Membership(item.place, item, collection)
        return s.Logic(item.place, "not", [test]) if negated else test

    def span(self, first: s.Expr, last: s.Expr) -> s.Span:
        return s.Span(first.place, first, last)

    def chain(self, *parts: Any) -> Any:
        return parts[0] if len(parts) == 1 else s.Chain(parts[0].place, [*parts[::2]], _operators(parts))

    def signed(self, sign: Token, operand: s.Expr) -> s.Expr:
        if sign == "+":
            return operand
        if isinstance(operand, s.Number):
            return s.Number(_at(sign), -operand.value)
        return s.Negated(_at(sign), operand)

    def power(self, base: s.Expr, exponent: s.Expr) -> s.Chain:
        return s.Chain(base.place, [base, exponent], [s.Operator(base.place, "^")])

    def if_else(self, condition: s.Expr, then: s.Expr, otherwise: s.Expr) -> s.IfElse:
        return s.IfElse(condition.place, condition, then, otherwise)

    def call(self, name: Token, _: Token, arguments: Exprs | None) -> s.Call:
        return s.Call(_at(name), str(name), arguments or [])

    def reduction(self, name: Token, _: Token, body: s.Expr, clauses: Clauses) -> s.Comprehension:
        return s.Comprehension(_at(name), str(name), body, clauses)

    def subscript(self, base: s.Expr, items: Exprs) -> s.Subscript:
        return s.Subscript(base.place, base, items)

    def number(self, token: Token) -> s.Number:
        return _number(token, _at(token))

    def numbers(self, token: Token) -> s.Collection:
        place = _at(token)
        return s.Collection(place, "[", [_number(text, place) for text in token[1:-1].replace(",", " ").split()])

    def text(self, token: Token) -> s.Text:
        return s.Text(_at(token), _unquote(token))

    def name(self, token: Token) -> s.Name:
        return s.Name(_at(token), str(token))

    def group(self, bracket: Token, items: Exprs) -> s.Expr:
        return items[0] if len(items) == 1 else s.Collection(_at(bracket), "(", items)

    def list(self, bracket: Token, items: Exprs | None) -> s.Collection:
        return s.Collection(_at(bracket), str(bracket), items or [])

    set_literal = list

    def comprehension(self, bracket: Token, body: s.Expr, clauses: Clauses) -> s.Comprehension:
        return s.Comprehension(_at(bracket), "[" if bracket == "[" else None, body, clauses)

    def filtered(self, item: s.Expr, condition: s.Expr) -> s.Filtered:
        return s.Filtered(item.place, item, condition)

    def colon(self, token: Token) -> s.Colon:
        return s.Colon(_at(token))
