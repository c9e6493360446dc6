"""The named arrays of formulas: the user's lets, and those that differentiation and deviation add."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from gamec.compiler.symbolic.guards import Context, over, sets_of
from gamec.dsl import terms as t
from gamec.dsl.model import Family, Table, reach
from gamec.dsl.sets import IndexSet, split_by_axis


class Share(t.Term):
    """Share(whole, part): the slope of an abs, min, max, norm or extern by one of its terms."""


class _Product:
    """Stands in for the Layout of a derived table, which may be far too large to exist."""

    keys = None

    def __init__(self, axes: Sequence[IndexSet]) -> None:
        self.axes = tuple(axes)


@dataclass(eq=False)
class Derived(Table):
    """A variable's trial value, a let after one player's move, or the slope of one player's Lagrangian by a let.

    Its subscripts are the player's, then those of `origin` that are not the player's own.
    `places` says which of them stands at each place of the origin's.
    """

    role: Literal["trial", "moved", "costate"] = "trial"
    origin: Table | None = None
    family: Family | None = None
    places: tuple[int, ...] = ()


def family_clauses(family: Family) -> Context:
    return over(sets_of(family.layout), family.indices)


def own_places(table: Table, subscripts: Sequence[t.Expr], family: Family | None) -> tuple[int | None, ...]:
    """For each subscript, which index of the family it is; None unless its whole axis is the family's."""
    indices, found = family.indices if family else (), []
    for part in split_by_axis(sets_of(table.layout), subscripts):
        is_own = all(item in indices for item in part)
        found += [indices.index(item) if is_own else None for item in part]
    return tuple(found)


def derived(
    role: Literal["moved", "costate"], table: Table, family: Family | None, own: Sequence[int | None]
) -> tuple[Derived, tuple[t.Expr, ...]]:
    """A table without its body, and the subscripts of `table` that its indices stand for."""
    sets = sets_of(table.layout)
    axes = [axis for axis, part in zip(sets, split_by_axis(sets, own), strict=True) if part[0] is None]
    indices, places = list(family.indices if family else ()), []
    for index, place in zip(table.indices, own, strict=True):
        places.append(len(indices) if place is None else place)
        indices += [t.Index(index.name)] if place is None else []
    layout = _Product([*(sets_of(family.layout) if family else ()), *axes])
    new = Derived(table.name, "let", table.place, layout, tuple(indices), role=role, origin=table)  # type: ignore[arg-type]
    new.family, new.places = family, tuple(places)
    return new, tuple(indices[place] for place in places)


def tables_in(exprs: Iterable[t.Tree]) -> list[Table]:
    found = (node.table for expr in exprs for node in t.walk(expr) if isinstance(node, t.Entry))
    return sorted(dict.fromkeys(found), key=lambda table: (table.place.line, table.place.column))


def lets_in(exprs: Iterable[t.Tree]) -> list[Table]:
    """Every let that the expressions need, each after those that it needs unless they are recursive."""
    ordered: list[Table] = []
    seen: set[Table] = set()
    pending = [(table, False) for table in reversed(tables_in(exprs))]
    while pending:
        table, is_ready = pending.pop()
        if is_ready:
            ordered.append(table)
        elif table.kind == "let" and table not in seen:
            seen.add(table)
            pending += [(table, True), *((other, False) for other in reversed(tables_in([table.formula])))]
    return ordered


def is_recursive(table: Table) -> bool:
    return table.body is not None and table in reach(table.body)


class Reads:
    """The variables and lets through which a move can change an expression: not those inside fixed(...)."""

    def __init__(self) -> None:
        self._direct: dict[t.Expr, frozenset[Table]] = {}
        self._through: dict[Table, frozenset[Table]] = {}

    def directly(self, expr: t.Expr) -> frozenset[Table]:
        if expr not in self._direct:
            if isinstance(expr, t.Entry):
                self._direct[expr] = frozenset([expr.table] if expr.table.kind in ("var", "let") else [])
            else:
                operands = () if isinstance(expr, t.Fixed) else expr.args
                self._direct[expr] = frozenset().union(*map(self.directly, operands))
        return self._direct[expr]

    def __call__(self, expr: t.Expr) -> frozenset[Table]:
        return frozenset().union(*map(self._from, self.directly(expr)))

    def _from(self, table: Table) -> frozenset[Table]:
        if table not in self._through:
            found, pending = {table}, [table]
            while pending:
                if (body := pending.pop().body) is not None:
                    pending += self.directly(body) - found
                    found |= self.directly(body)
            self._through[table] = frozenset(found)
        return self._through[table]
