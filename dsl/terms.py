"""The SymPy classes of the model. Indices stay symbolic: one expression describes a whole family.

Sums, products and powers are SymPy's own. Everything else is a class of ours, which SymPy leaves unevaluated.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, TypeAlias, cast

import sympy

Expr: TypeAlias = sympy.Expr
Tree: TypeAlias = sympy.Basic  # an expression, a clause or a condition


class Index(sympy.Dummy):
    """A running subscript."""

    is_text = False
    is_continuous = False
    labels: Any = None  # the values that it runs over, where they are a column of a set


class Text(sympy.Symbol):
    """A quoted label."""


class Handle(sympy.Dummy):
    """Stands for a Table, an IndexSet or a Signature inside an expression."""

    target: Any


def handle_of(target: Any) -> Handle:
    if not hasattr(target, "handle"):
        target.handle = Handle(target.name)
        target.handle.target = target
    handle: Handle = target.handle
    return handle


class Term(sympy.Expr):
    is_commutative = True
    is_number = False


class Entry(Term):
    """Entry(table, *subscripts): one entry of a param, let, variable or multiplier."""

    @property
    def table(self) -> Any:
        return self.args[0].target

    @property
    def subscripts(self) -> tuple[Expr, ...]:
        return tuple(self.args[1:])


class Fixed(Term):
    """Fixed(e): the value of e at the equilibrium."""


class Choice(Term):
    """Choice(condition, then, otherwise)."""


class Flag(Term):
    """Flag(Text(operator), left, right): 1 where <, <= or == holds between sides that hold variables, else 0."""

    @property
    def operator(self) -> str:
        return str(self.args[0].name)


class Switch(Term):
    """Switch(flag, then, otherwise): a choice that variables decide. The branch not taken may be undefined."""


class Pick(Term):
    """Pick(k, *items): the k-th item of a list, from 1."""


class Abs(Term):
    """Abs(e)."""


class Greatest(Term):
    """Greatest(*items)."""


class Least(Term):
    """Least(*items)."""


class ExternCall(Term):
    """ExternCall(signature, *arguments), each argument a Packed."""


class Reduction(Term):
    """Reduction(body, *clauses): the body over every row that the clauses produce."""

    kind: ClassVar[str]

    @property
    def body(self) -> Expr:
        return cast(Expr, self.args[0])

    @property
    def clauses(self) -> tuple[Clause, ...]:
        return tuple(self.args[1:])


class SumOver(Reduction):
    kind = "sum"


class ProdOver(Reduction):
    kind = "prod"


class MinOver(Reduction):
    kind = "min"


class MaxOver(Reduction):
    kind = "max"


class NormOver(Reduction):
    kind = "norm"


class Packed(Reduction):
    kind = "array"


class Clause(sympy.Basic):
    @property
    def indices(self) -> tuple[Index, ...]:
        return (self.args[0],)


class Over(Clause):
    """Over(set, *indices)."""

    @property
    def set(self) -> Any:
        return self.args[0].target

    @property
    def indices(self) -> tuple[Index, ...]:
        return tuple(self.args[1:])


class Between(Clause):
    """Between(index, first, last): integers, with ends that depend on other indices."""


class Continuum(Clause):
    """Continuum(index, low, high): every real number of an interval."""


class Countable(Clause):
    """Countable(index, first): the integers from first on."""


class Where(Clause):
    """Where(condition)."""

    @property
    def indices(self) -> tuple[Index, ...]:
        return ()


class Condition(sympy.Basic):
    pass


class Compare(Condition):
    """Compare(Text(operator), left, right)."""

    @property
    def operator(self) -> str:
        return str(self.args[0].name)


class Member(Condition):
    """Member(set, *key)."""


class AllOf(Condition):
    """AllOf(*conditions), tested in order: an earlier one guards a later one."""


class AnyOf(Condition):
    """AnyOf(*conditions), tested in order."""


class Not(Condition):
    """Not(condition)."""


def bound_indices(clauses: Sequence[Clause]) -> tuple[Index, ...]:
    return tuple(index for clause in clauses for index in clause.indices)


def plain_sets(clauses: Sequence[Clause]) -> list[Any] | None:
    """The sets, if the clauses are no more than their product."""
    sets = [clause.set for clause in clauses if isinstance(clause, Over)]
    return sets if len(sets) == len(clauses) else None


def free_indices(expr: Tree) -> frozenset[Index]:
    if isinstance(expr, Index):
        return frozenset((expr,))
    found: frozenset[Index] = frozenset().union(*map(free_indices, expr.args))
    return found.difference(bound_indices(expr.clauses)) if isinstance(expr, Reduction) else found


def walk(expr: Tree) -> Iterator[Tree]:
    pending = [expr]
    while pending:
        node = pending.pop()
        yield node
        pending.extend(node.args)


def split_quotient(product: Expr) -> tuple[list[Expr], list[Expr]]:
    """The factors above and below the line, so that 49 / 49 is computed as a division and is exactly 1."""
    above, below = [], []
    for factor in sympy.Mul.make_args(product):
        if factor.is_Rational and factor.q != 1:
            above.extend([sympy.Integer(factor.p)] if factor.p != 1 else [])
            below.append(sympy.Integer(factor.q))
        elif factor.is_Pow and factor.exp is sympy.S.NegativeOne:
            below.append(factor.base)
        else:
            above.append(factor)
    return above or [sympy.S.One], below
