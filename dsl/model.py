"""The model: what a .game file says, with names resolved, arrays spelled out by index, and sets known."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
import sympy

from gamec.dsl.array_types import Floats, Ints
from gamec.dsl.sets import Layout, pack
from gamec.dsl.terms import (
    Clause,
    Condition,
    Entry,
    Expr,
    ExternCall,
    Handle,
    Index,
    Packed,
    Tree,
    free_indices,
    handle_of,
    walk,
)
from gamec.grammar.errors import Place

SLICE = "in.slice"  # No user's name has a dot.


@dataclass(eq=False)
class Frame:
    """The values that some indices take together: one row for each member of a family."""

    size: int = 1
    columns: dict[Index, Floats] = field(default_factory=dict)

    @classmethod
    def of(cls, layout: Layout, indices: tuple[Index, ...]) -> Frame:
        return cls(layout.size, dict(zip(indices, layout.columns, strict=True)))

    def take(self, rows: Ints) -> Frame:
        return Frame(len(rows), {index: column[rows] for index, column in self.columns.items()})

    def only(self, indices: frozenset[Index]) -> Frame:
        return Frame(self.size, {index: column for index, column in self.columns.items() if index in indices})

    def distinct(self, indices: frozenset[Index]) -> tuple[Frame, Ints]:
        """The distinct values of these indices, and where each row went."""
        part = self.only(indices)
        if not part.columns:
            return Frame(min(self.size, 1)), np.zeros(self.size, dtype=np.intp)
        codes = pack(list(part.columns.values()), self.size)
        if (codes[1:] > codes[:-1]).all():
            return part, np.arange(self.size)
        _, rows, back = np.unique(codes, return_index=True, return_inverse=True)
        # Keep the order of first appearance: the codes of text labels depend on what was loaded before.
        order = np.argsort(rows)
        return part.take(rows[order]), np.argsort(order)[back]


class _Numbered:
    """One member for each row of a layout, numbered from `offset` among all of their kind."""

    layout: Layout
    indices: tuple[Index, ...]
    offset: int

    @property
    def frame(self) -> Frame:
        return Frame.of(self.layout, self.indices)

    @property
    def span(self) -> slice:
        return slice(self.offset, self.offset + self.layout.size)


@dataclass(eq=False)
class Table(_Numbered):
    """A named array. A param or let has `data`, or a `body` in terms of `indices`."""

    name: str
    kind: Literal["param", "let", "var", "dual"]
    place: Place
    layout: Layout = field(default_factory=lambda: Layout([]))
    indices: tuple[Index, ...] = ()
    body: Expr | None = None
    data: Floats | None = None
    is_text: bool = False
    offset: int = 0  # of a variable in x, or of a multiplier among all multipliers
    why_text: str = ""  # where its text came from, for the message if it is used as a number
    cells: dict[int, str] = field(default_factory=dict)  # where in a file each infinite entry stands
    # What is already certain about the body, which spares `unknown_in` a walk down a long chain of lets.
    is_constant: bool = False
    unknown: str | None = None

    def define(self, body: Expr, is_text: bool) -> None:
        self.body, self.is_text = body, is_text
        self.unknown = min(filter(None, map(_known_unknown, self.mentions)), default=None)
        self.is_constant = self.kind == "param" or all(other is self or _is_constant(other) for other in self.mentions)

    @property
    def formula(self) -> Expr:
        """The body of a table that is known to have one."""
        assert self.body is not None
        return self.body

    @property
    def is_slice(self) -> bool:
        """Whether this is the lookup that keeps a subscript within a slice."""
        return self.name == SLICE

    def at(self, *subscripts: Expr) -> Entry:
        return Entry(handle_of(self), *subscripts)

    def names(self) -> list[str]:
        return self.layout.names(self.name)

    @cached_property
    def mentions(self) -> frozenset[Table | Signature]:
        return _mentioned(self.formula)


@dataclass(eq=False)
class Signature:
    """An extern, with the shape of each argument: () for a number, (-1,) for a ragged array."""

    name: str
    shapes: tuple[tuple[int, ...], ...]
    place: Place


def _mentioned(expr: Tree) -> frozenset[Table | Signature]:
    handles = (node.args[0] for node in walk(expr) if isinstance(node, Entry | ExternCall))
    return frozenset(handle.target for handle in handles if isinstance(handle, Handle))


def reach(expr: Tree) -> set[Table | Signature]:
    """Every table and extern that the expression reads, directly or through others."""
    found = set(_mentioned(expr))
    pending = list(found)
    while pending:
        table = pending.pop()
        if isinstance(table, Table) and table.body is not None:
            pending.extend(table.mentions - found)
            found.update(table.mentions)
    return found


def _is_constant(table: Table | Signature) -> bool:
    return isinstance(table, Table) and (table.kind == "param" or table.is_constant)


def _known_unknown(table: Table | Signature) -> str | None:
    return table.name if isinstance(table, Signature) or table.kind in ("var", "dual") else table.unknown


def unknown_in(expr: Tree) -> str | None:
    """The name of something in the expression that has no value until the game is played."""
    doubtful = [table for table in _mentioned(expr) if not _is_constant(table)]
    if not doubtful:
        return None
    return min(filter(None, map(_known_unknown, doubtful)), default=None) or min(
        (
            table.name
            for table in reach(expr)
            if isinstance(table, Signature) or (table.kind != "param" and table.body is None)
        ),
        default=None,
    )


@dataclass(eq=False)
class Family(_Numbered):
    """The players of one block. A `clear` is a family of price setters; a `system` has no objective."""

    name: str
    kind: Literal["player", "leader", "system", "clear"]
    place: Place
    clauses: tuple[Clause, ...]
    indices: tuple[Index, ...]
    layout: Layout
    objective: Expr = sympy.S.Zero
    maximize: bool = False
    weight: Expr = sympy.S.One
    offset: int = 0  # the number of its first player

    def members(self, frame: Frame) -> Ints:
        """The player number for each row of a frame that holds this family's indices."""
        return self.offset + self.layout.locate([frame.columns[index] for index in self.indices], frame.size)


@dataclass(eq=False)
class Declaration:
    """One `var`: the entries of `table` at `subscripts`, for each row of `frame`."""

    table: Table
    family: Family
    place: Place
    clauses: tuple[Clause, ...]  # after the family's
    subscripts: tuple[Expr, ...]
    frame: Frame
    entries: Ints = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    lower: Expr | None = None
    upper: Expr | None = None
    start: Expr | None = None
    stage: Expr | None = None
    region: Literal["box", "simplex", "ball"] = "box"
    extent: Expr = sympy.S.One  # the simplex's total or the ball's radius, in the family's indices
    is_integer: bool = False
    listed: tuple[Packed, ...] | None = None  # the values that it may take, if they are listed

    @property
    def is_discrete(self) -> bool:
        return self.is_integer or self.listed is not None

    @property
    def list_indices(self) -> frozenset[Index]:
        return frozenset().union(*map(free_indices, self.listed or ()))

    @property
    def positions(self) -> Ints:
        """Where the rows of `frame` lie in x."""
        return self.table.offset + self.entries


@dataclass(eq=False)
class Constraint:
    """`expr <= 0` or `expr == 0`, for each entry of `dual`, which is its multiplier and carries its name."""

    dual: Table
    family: Family | None  # None if shared
    clauses: tuple[Clause, ...]  # after the family's
    expr: Expr
    is_equality: bool
    semi_infinite: tuple[Clause, ...] = ()  # Continuum and Countable clauses, and the filters on their indices
    region: Declaration | None = None  # set where this is the equation of a simplex or a ball
    is_read: bool = False  # by dual(...)
    defines: Table | None = None  # the variable that stands alone on one side, if just one does

    @property
    def name(self) -> str:
        return self.dual.name

    @property
    def place(self) -> Place:
        return self.dual.place

    @property
    def frame(self) -> Frame:
        return self.dual.frame


@dataclass(eq=False)
class Assumption:
    """A condition on params, which holds for each row of the clauses."""

    condition: Condition
    clauses: tuple[Clause, ...]
    place: Place


@dataclass(eq=False)
class Stages:
    """The order of play, counted from 0. A game in which all move at once has one stage."""

    numbers: list[int | None]  # of each stage, as the model writes it; None for that of the leaders
    of_variable: Ints  # by position in x; prices too
    of_row: Ints
    is_written: bool  # whether the model uses `stage`

    @classmethod
    def single(cls, variables: int, rows: int) -> Stages:
        return cls([1], np.zeros(variables, dtype=np.intp), np.zeros(rows, dtype=np.intp), is_written=False)

    @property
    def count(self) -> int:
        return len(self.numbers)

    def name(self, stage: int) -> str:
        number = self.numbers[stage]
        if number is None:
            return "the leaders' stage"
        return f"stage {number}" if self.is_written else "the followers' stage"


@dataclass(eq=False)
class Model:
    file: str
    title: str | None = None
    params: dict[str, Table] = field(default_factory=dict)
    values: list[Table] = field(default_factory=list)  # the lets that are reported
    lets: list[Table] = field(default_factory=list)  # every let that is read, after those that it reads
    variables: list[Table] = field(default_factory=list)
    declarations: list[Declaration] = field(default_factory=list)
    families: list[Family] = field(default_factory=list)
    constraints: list[Constraint] = field(default_factory=list)
    assumptions: list[Assumption] = field(default_factory=list)
    externs: dict[str, Place] = field(default_factory=dict)
    structural: set[str] = field(default_factory=set)  # params that decide sets, subscripts or conditions
    deciding: set[str] = field(default_factory=set)  # those of them that do more than end a range
    warnings: list[str] = field(default_factory=list)
    data_files: set[Path] = field(default_factory=set)  # that it reads, or would if no param were overridden
    stages: Stages = field(default_factory=lambda: Stages.single(0, 0))

    @property
    def size(self) -> int:
        return sum(table.layout.size for table in self.variables)

    @property
    def players(self) -> int:
        return sum(family.layout.size for family in self.families)

    @property
    def is_system(self) -> bool:
        return all(family.kind == "system" for family in self.families)

    def family_of(self, player: int) -> Family:
        return next(family for family in self.families if player < family.span.stop)

    def player_name(self, player: int) -> str:
        family = self.family_of(player)
        return family.layout.name_at(family.name, player - family.offset)

    def variable_name(self, position: int) -> str:
        table = next(table for table in self.variables if position < table.span.stop)
        return table.layout.name_at(table.name, position - table.offset)

    def variable_names(self) -> list[str]:
        return [name for table in self.variables for name in table.names()]

    def player_names(self) -> list[str]:
        return [name for family in self.families for name in family.layout.names(family.name)]
