"""The syntax tree. Every node knows where it starts."""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

from gamec.grammar.errors import Place


class Number(NamedTuple):
    place: Place
    value: float


class Text(NamedTuple):
    place: Place
    value: str


class Name(NamedTuple):
    place: Place
    name: str


class Colon(NamedTuple):
    place: Place


class Collection(NamedTuple):
    place: Place
    bracket: str
    items: list[Expr]


class Span(NamedTuple):
    place: Place
    first: Expr
    last: Expr


class Subscript(NamedTuple):
    place: Place
    base: Expr
    items: list[Expr]


class Call(NamedTuple):
    place: Place
    name: str
    arguments: list[Expr]


class Comprehension(NamedTuple):
    """`sum(body for ...)`; an array when `name` is "[", and a set builder when it is None."""

    place: Place
    name: str | None
    body: Expr
    clauses: list[Clause]


class Operator(NamedTuple):
    place: Place
    symbol: str


class Chain(NamedTuple):
    """Arithmetic of one precedence, kept flat so that a long sum is not a deep tree."""

    place: Place
    operands: list[Expr]
    operators: list[Operator]


class Negated(NamedTuple):
    place: Place
    operand: Expr


class Comparison(NamedTuple):
    place: Place
    operands: list[Expr]
    operators: list[Operator]


class Membership(NamedTuple):
    place: Place
    item: Expr
    collection: Expr


class Logic(NamedTuple):
    place: Place
    word: str
    operands: list[Expr]


class IfElse(NamedTuple):
    place: Place
    condition: Expr
    then: Expr
    otherwise: Expr


class Filtered(NamedTuple):
    """A declared subscript with a condition: `p in P if owner[p] == i`."""

    place: Place
    item: Expr
    condition: Expr


Expr: TypeAlias = (
    Number | Text | Name | Colon | Collection | Span | Subscript | Call | Comprehension | Chain | Negated
    | Comparison | Membership | Logic | IfElse | Filtered
)  # fmt: skip


class Binding(NamedTuple):
    place: Place
    pattern: Expr
    collection: Expr


class Filter(NamedTuple):
    place: Place
    condition: Expr


Clause: TypeAlias = Binding | Filter


class Head(NamedTuple):
    place: Place
    name: str
    subscripts: list[Expr]


class Title(NamedTuple):
    place: Place
    text: str


class SetStatement(NamedTuple):
    place: Place
    name: str
    value: Expr


class Param(NamedTuple):
    head: Head
    value: Expr | None
    default: Expr | None = None  # for the entries that a file lacks


class Let(NamedTuple):
    head: Head
    value: Expr


class Function(NamedTuple):
    place: Place
    name: str
    parameters: list[Name]
    body: Expr


class Extern(NamedTuple):
    names: list[Name]


class Var(NamedTuple):
    heads: list[Head]
    modifiers: list[tuple[Operator, Expr]]


class Objective(NamedTuple):
    place: Place
    maximize: bool
    value: Expr


class Weight(NamedTuple):
    place: Place
    value: Expr


class Constraint(NamedTuple):
    place: Place
    name: str | None
    relation: Expr
    clauses: list[Clause]


Member: TypeAlias = Var | Objective | Weight | Constraint | Let | Function


class Block(NamedTuple):
    kind: str
    head: Head
    members: list[Member]


class Clear(NamedTuple):
    head: Head
    modifiers: list[tuple[Operator, Expr]]
    relation: Expr


class Assume(NamedTuple):
    place: Place
    condition: Expr
    clauses: list[Clause]


Statement: TypeAlias = Title | SetStatement | Param | Let | Function | Extern | Block | Constraint | Clear | Assume
