"""What formulas are made of. Everything but SymPy's sums, products and whole powers is an atom of ours."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, cast

import sympy

from gamec.dsl import terms as t
from gamec.dsl.functions import Apply
from gamec.dsl.model import Table
from gamec.dsl.sets import IndexSet

Expr = sympy.Expr
ZERO, ONE = sympy.S.Zero, sympy.S.One
CACHED = 20_000  # expressions, in each cache that outlives a derivation


class NoClosedForm(Exception):
    """Carries the reason and, if elimination got stuck, the expressions that must still vanish."""

    def __init__(self, reason: str, system: tuple[Expr, ...] = ()) -> None:
        super().__init__(reason)
        self.reason, self.system = reason, system


class NotAFamily(NoClosedForm):
    """One typical member cannot stand for all, though the members one by one may have formulas."""


@dataclass(eq=False)
class Group:
    """A set that is not written out: one typical member stands for all, and the others count through sums."""

    members: IndexSet
    size: Expr
    index: str
    ends: tuple[Expr, ...] = ()  # of a range
    origin: Group | None = None  # set on the copy that a sum runs over, whose member is another

    @property
    def name(self) -> str:
        return self.members.name


Key = tuple[float | Group, ...]
# A "given" is a variable inside fixed(...). A "helper" is an unknown of our own making.
Role = Literal["param", "index", "var", "given", "dual", "helper"]
_serial = itertools.count()


class Name(sympy.Dummy):
    """One entry of a table. With a group in its key it is the typical member's."""

    role: Role
    table: Table | None
    key: Key
    group: Group | None
    meaning: Expr | None  # of a helper
    order: tuple[int, ...]


def new_name(role: Role, table: Table | None, key: Key = (), meaning: Expr | None = None) -> Name:
    name = Name(table.name if table else role)
    name.role, name.table, name.key, name.meaning = role, table, key, meaning
    groups = [part for part in key if isinstance(part, Group)]
    if len(groups) > 1:
        raise NotAFamily(f"'{name.name}' has two subscripts that run over families")
    name.group = groups[0] if groups else None
    place = (table.place.line, table.place.column) if table else (0, 0)
    name.order = (("param", "index", "dual", "var", "given", "helper").index(role), *place, next(_serial))
    return name


class Total(t.Term):
    """Total(group, body): the sum over the members. It binds the group's names in its body."""

    @property
    def group(self) -> Group:
        return cast(Group, self.args[0].target)

    @property
    def body(self) -> Expr:
        return cast(Expr, self.args[1])


class Power(t.Term):
    """Power(base, exponent): the base is positive and irreducible, or e, and the exponent is not whole."""

    @property
    def radix(self) -> Expr:
        return cast(Expr, self.args[0])

    @property
    def exponent(self) -> Expr:
        return cast(Expr, self.args[1])


def is_log(expr: Expr) -> bool:
    return isinstance(expr, Apply) and expr.name == "log"


def is_arithmetic(expr: Expr) -> bool:
    return expr.is_Add or expr.is_Mul or expr.is_Pow


def operands(expr: Expr) -> tuple[Expr, ...]:
    return expr.args[1:] if isinstance(expr, Total | Apply) else expr.args


@lru_cache(CACHED)
def leaves(expr: Expr) -> frozenset[Expr]:
    """The atoms of which the expression is a rational function."""
    if is_arithmetic(expr):
        return frozenset().union(*map(leaves, expr.args))
    return frozenset() if expr.is_Number else frozenset([expr])


@lru_cache(CACHED)
def atoms(expr: Expr) -> frozenset[Expr]:
    """Those, and all that are inside them."""
    return leaves(expr).union(*(atoms(part) for leaf in leaves(expr) for part in operands(leaf)))


def names(expr: Expr) -> frozenset[Name]:
    return frozenset(atom for atom in atoms(expr) if isinstance(atom, Name))


def has_unknowns(expr: Expr) -> bool:
    return any(name.role not in ("param", "index") for name in names(expr))


@lru_cache(CACHED)
def groups(expr: Expr) -> frozenset[Group]:
    """Those whose typical member the expression speaks of."""
    if isinstance(expr, Name):
        return frozenset([expr.group] if expr.group else [])
    if isinstance(expr, Total):
        return frozenset()
    return frozenset().union(*map(groups, leaves(expr) if is_arithmetic(expr) else operands(expr)))


@lru_cache(CACHED)
def size(expr: Expr) -> int:
    """How many names and numbers it takes to write."""
    return sum(map(size, operands(expr))) or 1


def order(atom: Expr) -> tuple[tuple[int, ...], int, str]:
    """As the model declares them, whatever the hashes."""
    if isinstance(atom, Name):
        return atom.order, 0, ""
    return max((name.order for name in names(atom)), default=()), size(atom), str(atom)
