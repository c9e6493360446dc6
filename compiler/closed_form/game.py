"""A game in scalars, with a typical member for each group: what the derivation works on."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from gamec.compiler.closed_form.atoms import Expr, Group, Key, Name
from gamec.dsl.labels import spell
from gamec.dsl.model import Assumption, Model

Relation = Literal[">", ">=", "!="]


class Label(NamedTuple):
    name: str
    key: Key
    letter: str = ""  # what it calls the typical member

    @property
    def group(self) -> Group | None:
        return next((part for part in self.key if isinstance(part, Group)), None)

    def __str__(self) -> str:
        subscripts = ",".join(self.letter if isinstance(part, Group) else spell(part) for part in self.key)
        return f"{self.name}[{subscripts}]" if subscripts else self.name


class Condition(NamedTuple):
    """The expression stands in this relation to 0, for every member that it speaks of."""

    expr: Expr
    relation: Relation
    reason: str = ""


@dataclass(eq=False)
class Player:
    label: Label
    kind: str
    objective: Expr
    maximize: bool
    weight: Expr


@dataclass(eq=False)
class Variable:
    label: Label
    name: Name
    given: Name  # the same inside fixed(...)
    stage: int
    player: Player = field(init=False)
    lower: Expr | None = None
    upper: Expr | None = None

    @property
    def is_frozen(self) -> bool:
        return self.lower is not None and self.lower == self.upper


@dataclass(eq=False)
class Row:
    """`expr <= 0` or `expr == 0`."""

    label: Label
    multiplier: Name
    stage: int
    is_equality: bool
    is_reported: bool
    expr: Expr = field(init=False)
    player: Player | None = None  # None if shared


@dataclass(eq=False)
class ScalarGame:
    model: Model
    players: list[Player] = field(default_factory=list)
    variables: list[Variable] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    values: list[tuple[Label, Expr]] = field(default_factory=list)
    groups: list[Group] = field(default_factory=list)
    params: list[Name] = field(default_factory=list)
    pinned: set[str] = field(default_factory=set)  # params that stand at their values
    domain: list[Condition] = field(default_factory=list)  # where its terms have values, and kinks take their branch
    assumed: list[tuple[Assumption, list[Condition]]] = field(default_factory=list)
    has_kinks: bool = False  # min, max or abs of variables
    skipped: list[str] = field(default_factory=list)  # lets that have no formula

    @property
    def sizes(self) -> dict[Expr, int]:
        """The params that count members, and so are whole numbers, with the least that leaves one."""
        counts = (group.size.as_coeff_Add() for group in self.groups)
        return {count: 1 - int(more) for more, count in counts if isinstance(count, Name) and more.is_Integer}


@dataclass(frozen=True)
class Regime:
    """Which bounds and rows bind. A variable at its lower bound has the side -1, and at its upper 1."""

    sides: frozenset[tuple[Variable, int]] = frozenset()
    binding: frozenset[Row] = frozenset()

    def side(self, variable: Variable) -> int:
        return -1 if variable.is_frozen else dict(self.sides).get(variable, 0)

    def binds(self, row: Row) -> bool:
        return row.is_equality or row in self.binding
