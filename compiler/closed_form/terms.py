"""Translates the model's terms into scalars. A kept set gives a typical member, and any other is written out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import sympy

from gamec.compiler.closed_form.algebra import Algebra
from gamec.compiler.closed_form.atoms import (
    ONE,
    Expr,
    Group,
    Key,
    Name,
    NoClosedForm,
    NotAFamily,
    Role,
    groups,
    has_unknowns,
    names,
    new_name,
)
from gamec.compiler.closed_form.game import Condition, Relation, ScalarGame
from gamec.compiler.closed_form.polynomials import normal
from gamec.dsl import terms as t
from gamec.dsl.constants import Data
from gamec.dsl.functions import FUNCTIONS, POSITIVE, REALS, Apply
from gamec.dsl.model import Frame, Table, reach
from gamec.dsl.sets import IndexSet
from gamec.grammar.deadline import check_time

Bound: TypeAlias = dict[t.Index, float | Group]
_MOST_ROWS = 3000  # written out, over all the sums and families
_ON_KINK = 1e-6  # of the branches: a numeric solution cannot tell closer ones apart


def too_large() -> NoClosedForm:
    return NoClosedForm("the model is too large to be written entry by entry")


class Terms:
    def __init__(self, game: ScalarGame, data: Data, algebra: Algebra) -> None:
        self.game, self.data, self.algebra = game, data, algebra
        self.deciding: set[str] = set()  # the params whose values shaped the translation
        self._names: dict[tuple[Role, Table | None, Key], Name] = {}
        self._entries: dict[tuple[Table, Key, bool], Expr] = {}
        self._compared: dict[Group, Group] = {}  # a sum's member, and the outer one from which it was taken to differ
        self._is_given = False
        self._rows = 0

    def name(self, role: Role, table: Table | None, key: Key) -> Name:
        if (role, table, key) not in self._names:
            name = self._names[role, table, key] = new_name(role, table, key)
            if role == "param" and not (name.group and name.group.origin):
                self.game.params.append(name)
        return self._names[role, table, key]

    def group_of(self, members: IndexSet) -> Group | None:
        if members.arity > 1 or not self.game.groups:
            return None
        ends = self.ends(members)
        for group in self.game.groups:
            is_symbolic = any(map(names, (*ends, *group.ends)))
            if ends == group.ends if is_symbolic else members.same_labels(group.members):
                if not is_symbolic:
                    self._rests_on(members)
                return group
        return None

    def ends(self, members: IndexSet) -> tuple[Expr, ...]:
        return tuple(normal(self(end, {})) for end in members.ends or ())

    def _rests_on(self, members: IndexSet) -> None:
        """Its members are taken as they are now."""
        if members.ends is not None:
            self._decided_by(sympy.Tuple(*members.ends))
        elif not members.is_list and not all(members.has_text):
            self.deciding |= self.game.model.structural

    def _decided_by(self, expr: t.Tree) -> None:
        self.deciding.update(table.name for table in reach(expr))
        for node in t.walk(expr):
            if isinstance(node, t.Over | t.Member):
                self._rests_on(node.args[0].target)

    def _frame(self, expr: t.Tree, bound: Bound) -> Frame:
        """One row, or one for each member of a group of fixed size."""
        self._decided_by(expr)
        labels = {index: bound[index] for index in t.free_indices(expr)}
        typical = {label for label in labels.values() if isinstance(label, Group)}
        if len(typical) > 1 or any(names(group.size) for group in typical):
            raise NotAFamily("a subscript or condition tells the members apart")
        count = next((group.members.size for group in typical), 1)
        columns = {i: k.members.columns[0] if isinstance(k, Group) else np.full(count, k) for i, k in labels.items()}
        return Frame(count, columns)

    def constant(self, expr: t.Expr, bound: Bound) -> float:
        values = self.data.evaluate(expr, self._frame(expr, bound))
        if (values != values[0]).any():
            raise NotAFamily("a subscript tells the members apart")
        return float(values[0])

    def holds(self, condition: t.Condition, bound: Bound) -> bool:
        if isinstance(condition, t.Not):
            return not self.holds(condition.args[0], bound)
        if isinstance(condition, t.AllOf | t.AnyOf):
            return (all if isinstance(condition, t.AllOf) else any)(self.holds(part, bound) for part in condition.args)
        if isinstance(condition, t.Compare) and condition.operator in ("==", "!="):
            first, second = (bound.get(side) for side in condition.args[1:])
            if isinstance(first, Group) and isinstance(second, Group):
                return self._are_one(first, second) == (condition.operator == "==")
        holds = self.data.test(condition, self._frame(condition, bound))
        if holds.any() != holds.all():
            raise NotAFamily("a condition tells the members apart")
        return bool(holds[0])

    def _are_one(self, first: Group, second: Group) -> bool:
        """A sum's member is taken to be another, and `_sum` makes up for the one term where it is not."""
        if first is second:
            return True
        running = [group for group in self._compared if group in (first, second)]
        if not running or (first.origin or first) is not (second.origin or second):
            raise NotAFamily("a condition compares the members of two sets")
        inner = running[-1]
        outer = first if inner is second else second
        if self._compared[inner] not in (inner, outer):
            raise NotAFamily("a condition compares three members")
        self._compared[inner] = outer
        return False

    def rows(self, clauses: Sequence[t.Clause], bound: Bound) -> Iterator[Bound]:
        """For a declaration, a constraint or an assumption, which may have one typical member."""
        if not clauses:
            yield bound
        elif isinstance(clauses[0], t.Over) and (group := self.group_of(clauses[0].set)):
            if any(isinstance(label, Group) for label in bound.values()):
                raise NotAFamily("two subscripts run over families")
            yield from self.rows(clauses[1:], bound | {clauses[0].indices[0]: group})
        else:
            for row in self._written_out(clauses[0], bound):
                yield from self.rows(clauses[1:], row)

    def _written_out(self, clause: t.Clause, bound: Bound) -> Iterator[Bound]:
        if isinstance(clause, t.Where):
            yield from [bound] if self.holds(clause.args[0], bound) else []
            return
        if isinstance(clause, t.Over):
            self._rests_on(clause.set)
            columns = clause.set.columns
        elif isinstance(clause, t.Between):
            first, last = (self.constant(end, bound) for end in clause.args[1:])
            columns = (np.arange(np.ceil(first), np.floor(last) + 1),)
        else:
            raise NoClosedForm("a constraint has infinitely many rows")
        self._rows += len(columns[0])
        if self._rows > _MOST_ROWS:
            raise too_large()
        for key in zip(*(column.tolist() for column in columns), strict=True):
            yield bound | dict(zip(clause.indices, key, strict=True))

    def _items(self, body: t.Expr, clauses: Sequence[t.Clause], bound: Bound) -> Iterator[Expr]:
        if not clauses:
            yield self(body, bound)
        elif isinstance(clauses[0], t.Over) and self.group_of(clauses[0].set):
            raise NotAFamily("a product, norm, least or greatest runs over the members")
        else:
            for row in self._written_out(clauses[0], bound):
                yield from self._items(body, clauses[1:], row)

    def _sum(self, body: t.Expr, clauses: Sequence[t.Clause], bound: Bound) -> Expr:
        if not clauses:
            return self(body, bound)
        if not (isinstance(clauses[0], t.Over) and (group := self.group_of(clauses[0].set))):
            return sympy.Add(*(self._sum(body, clauses[1:], row) for row in self._written_out(clauses[0], bound)))
        index, inner = clauses[0].indices[0], replace(group, origin=group)
        self._compared[inner] = inner
        term = self._sum(body, clauses[1:], bound | {index: inner})
        total, outer = self._total(term, inner), self._compared.pop(inner)
        if outer is inner:
            return total
        as_if_another = self.algebra.substitute(term, self._renamed(term, inner, outer))
        return total - as_if_another + self._sum(body, clauses[1:], bound | {index: outer})

    def _total(self, term: Expr, inner: Group) -> Expr:
        assert inner.origin
        return self.algebra.total(term, inner, self._renamed(term, inner, inner.origin))

    def _renamed(self, expr: Expr, old: Group, new: Group) -> dict[Expr, Expr]:
        own = sorted((name for name in names(expr) if name.group is old), key=lambda name: name.order)
        return {n: self.name(n.role, n.table, tuple(new if k is old else k for k in n.key)) for n in own}

    def key(self, subscripts: Sequence[t.Expr], bound: Bound) -> Key:
        return tuple(bound[k] if isinstance(k, t.Index) else self.constant(k, bound) for k in subscripts)

    def _entry(self, entry: t.Entry, bound: Bound) -> Expr:
        for place, subscript in enumerate(entry.subscripts):
            if not isinstance(subscript, t.Index) and (pair := self._swapped(subscript, bound)):
                index, inner = t.Index("j"), replace(pair, origin=pair.origin or pair)
                other = entry.table.at(*entry.subscripts[:place], index, *entry.subscripts[place + 1 :])
                return self._total(self(other, bound | {index: inner}), inner) - self(other, bound | {index: pair})
        key = entry.table, self.key(entry.subscripts, bound), self._is_given
        if key not in self._entries:
            self._entries[key] = self.entry(entry.table, key[1])
        return self._entries[key]

    def _swapped(self, subscript: t.Expr, bound: Bound) -> Group | None:
        """The group of two whose other member this is, as 3 - i is. Its entry is the sum less one's own."""
        for group in (bound[index] for index in t.free_indices(subscript)):
            if isinstance(group, Group) and group.size == 2:
                labels = self.data.evaluate(subscript, self._frame(subscript, bound))
                return group if np.array_equal(labels, group.members.columns[0][::-1]) else None
        return None

    def entry(self, table: Table, key: Key) -> Expr:
        params = self.game.model.params
        if table.kind in ("var", "dual"):
            typical = tuple(k.origin or k if isinstance(k, Group) else k for k in key)
            if (table.kind, table, typical) not in self._names:
                raise NotAFamily(f"an entry of '{table.name}' is told apart from the others")
            return self.name("given" if self._is_given and table.kind == "var" else table.kind, table, key)
        is_named = params.get(table.name) is table
        if table.kind == "let" or (
            table.body is not None
            and table.name not in self.game.pinned
            and any(other is not table and params.get(other.name) is other for other in reach(table.formula))
        ):
            return self(table.formula, dict(zip(table.indices, key, strict=True)))
        if is_named and table.name not in self.game.pinned:
            return self.name("param", table, key)
        indices = [t.Index("k") for _ in key]
        deciding, bound = set(self.deciding), dict(zip(indices, key, strict=True))
        if is_named and len(values := self.data.values(table)) and (values == values[0]).all():
            return self.algebra.number(float(values[0]))
        value = self.constant(table.at(*indices), bound)
        self.deciding = deciding
        return self.algebra.number(value)

    def require(self, expr: Expr, relation: Relation, reason: str) -> None:
        if len(typical := groups(expr)) > 1:
            raise NotAFamily("the members do not meet through sums alone")
        for group in typical:
            expr = self.algebra.substitute(expr, self._renamed(expr, group, group.origin or group))
        if not expr.is_Number:
            self.game.domain.append(Condition(expr, relation, reason))

    def _greatest(self, items: Sequence[Expr], sign: int) -> Expr:
        """The branch that the numbers take, with the condition that it stays so."""
        point, is_kink = self.algebra.point, any(map(has_unknowns, items))
        if is_kink and not point.is_solved:
            raise NoClosedForm("it takes a numeric solution to choose the branch of a min, max or abs")
        self.game.has_kinks |= is_kink
        best = max(items, key=lambda item: sign * point(item).mean())
        for item in items:
            if (lead := normal(sign * (best - item))) != 0:
                if point.sign(lead) is None:
                    raise NotAFamily("the members take different branches of a min, max or abs")
                if is_kink and np.abs(point.relative(best - item)).min() < _ON_KINK:
                    raise NoClosedForm("the equilibrium lies on the kink of a min, max or abs")
                self.require(lead, ">" if is_kink else ">=", "the branch of a min, max or abs")
        return best

    def _power(self, base: Expr, exponent: Expr) -> Expr:
        if not (exponent := normal(exponent)).is_Integer:
            self.require(base, ">", "the base of a power")
        elif exponent < 0:
            self.require(base, "!=", "a denominator")
        return self.algebra.power(base, exponent)

    def _function(self, expr: Apply, bound: Bound) -> Expr:
        if expr.name == "floor":
            return self.algebra.number(self.constant(expr, bound))
        argument, function = self(expr.argument, bound), FUNCTIONS[expr.name]
        if function.domain == POSITIVE:
            self.require(argument, ">", f"the argument of {expr.name}")
        elif function.domain != REALS or function.poles:
            raise NoClosedForm(f"{expr.name} is beyond this algebra")
        return self.algebra.function(expr.name, argument)

    def _fixed(self, body: t.Expr, bound: Bound) -> Expr:
        before, self._is_given = self._is_given, True
        try:
            return self(body, bound)
        finally:
            self._is_given = before

    def __call__(self, expr: t.Expr, bound: Bound) -> Expr:
        check_time()
        if expr.is_Number:
            return expr if expr.is_Rational else self.algebra.number(float(expr))
        if expr.is_Add or expr.is_Mul:
            return (sympy.Add if expr.is_Add else sympy.Mul)(*(self(part, bound) for part in expr.args))
        if expr.is_Pow:
            return self._power(self(expr.base, bound), self(expr.exp, bound))
        match expr:
            case t.Index():
                label = bound[expr]
                return self.name("index", None, (label,)) if isinstance(label, Group) else self.algebra.number(label)
            case t.Entry():
                return self._entry(expr, bound)
            case Apply():
                return self._function(expr, bound)
            case t.Fixed():
                return self._fixed(expr.args[0], bound)
            case t.Choice():
                return self(expr.args[1 if self.holds(expr.args[0], bound) else 2], bound)
            case t.Pick():
                return self(expr.args[int(self.constant(expr.args[0], bound))], bound)
            case t.Abs():
                return self._greatest([inner := self(expr.args[0], bound), -inner], 1)
            case t.Greatest() | t.Least():
                items = [self(item, bound) for item in expr.args]
                return self._greatest(items, 1 if isinstance(expr, t.Greatest) else -1)
            case t.SumOver():
                return self._sum(expr.body, expr.clauses, bound)
            case t.ProdOver():
                return sympy.Mul(*self._items(expr.body, expr.clauses, bound))
            case t.NormOver():
                return self._power(self._sum(expr.body**2, expr.clauses, bound), ONE / 2)
            case t.MinOver() | t.MaxOver():
                items = list(self._items(expr.body, expr.clauses, bound))
                return self._greatest(items, 1 if isinstance(expr, t.MaxOver) else -1)
        raise NoClosedForm("the model holds a kind of term that has no formula here")
