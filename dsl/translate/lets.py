"""Translates `let` statements, whose entries may read each other."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import sympy

from gamec.dsl import arrays
from gamec.dsl import terms as t
from gamec.dsl.arrays import Array
from gamec.dsl.model import Family, Table
from gamec.dsl.scope import Deferred, Scope
from gamec.dsl.translate.definitions import fit, set_clauses
from gamec.dsl.translate.expressions import Translator
from gamec.dsl.translate.indexing import Heading
from gamec.grammar import syntax as s
from gamec.grammar.errors import GameError


class Lets:
    """An entry may be an array, and a let that reads itself must know that shape before its value is translated.

    The first guess is a number. If it is wrong, the shape is taken from the value, or from a part of the value that
    can be translated without it, and all that was built on the wrong guess is forgotten.
    """

    def __init__(self, translator: Translator) -> None:
        self._translator = translator
        self._shapes: dict[Deferred, Array] = {}

    def let(self, statement: s.Let, scope: Scope, family: Family | None, deferred: Deferred) -> Array:
        translator = self._translator
        with translator.outside_calls():
            repeated = _repeated_indices(statement.head, family)
            head = statement.head._replace(subscripts=statement.head.subscripts[repeated:])
            heading = translator.heading(head, scope)
            mark = len(translator.tentative)
            try:
                while True:
                    draft = _Draft(translator, statement.head, heading, family, self._shapes.get(deferred))
                    deferred.provisional = draft.provisional
                    if (array := self._try(statement, draft, deferred)) is not None:
                        return array
                    while len(translator.tentative) > mark:
                        translator.tentative.pop().forget()
            finally:
                translator.tentative.append(deferred)

    def _try(self, statement: s.Let, draft: _Draft, deferred: Deferred) -> Array | None:
        """The let, or None after learning its shape, which happens at most once."""
        may_guess = deferred not in self._shapes and not draft.heading.unnamed
        try:
            value = self._translator.value(statement.value, draft.heading.scope)
        except GameError:
            parts = self._array_parts(statement.value, draft.heading.scope) if draft.is_read and may_guess else ()
            self._shapes.setdefault(deferred, next(iter(parts), arrays.scalar(sympy.S.Zero)))
            if may_guess and self._shapes[deferred].axes:
                return None
            raise
        if draft.is_read and may_guess and value.axes:
            self._shapes[deferred] = value
            return None
        return draft.finish(value)

    def _array_parts(self, node: s.Expr, scope: Scope) -> Iterator[Array]:
        """The branches and terms of the value that translate to arrays."""
        is_sum = isinstance(node, s.Chain) and node.operators[0].symbol in "+-"
        terms = node.operands if isinstance(node, s.Chain) and is_sum else []
        for part in [node.then, node.otherwise] if isinstance(node, s.IfElse) else terms:
            try:
                value = self._translator.value(part, scope)
            except GameError:
                yield from self._array_parts(part, scope)
            else:
                yield from [value] if value.axes else []


def _repeated_indices(head: s.Head, family: Family | None) -> int:
    """How many subscripts of a local let just name its player, as in `let profit[i]` beside `var q[i]`."""
    own = [index.name for index in family.indices] if family else []
    written = [item.name if isinstance(item, s.Name) else None for item in head.subscripts[: len(own)]]
    return len(own) if written == own else 0


class _Draft:
    """The table of a let: the player's indices, its own, then those of its value if that is an array."""

    def __init__(
        self, translator: Translator, head: s.Head, heading: Heading, family: Family | None, shape: Array | None
    ) -> None:
        self.heading = heading
        self.is_read = False
        self._translator = translator
        self._outer = family.clauses if family else ()
        self._repeated = _repeated_indices(head, family)
        self._shape = shape or arrays.scalar(sympy.S.Zero)
        self._table = Table(head.name, "let", head.place)

    def provisional(self) -> Array:
        if not self.is_read:
            self.is_read = True
            self._lay_out()
        return self._as_array()

    def finish(self, value: Array) -> Array:
        table, heading = self._table, self.heading
        if not self.is_read:
            self._shape = value
            self._lay_out()
        if heading.unnamed:
            body = fit(value, [heading.unnamed, set_clauses(heading.clauses)], table.place)
        else:
            key = table.indices[len(table.indices) - self._shape.arity :]
            body = arrays.on_axes(value, self._shape.axes, table.place).entry(key)
        table.define(body, value.is_text)
        return self._as_array()

    def _lay_out(self) -> None:
        extra = [] if self.heading.unnamed else arrays.run_over(self._shape)[1]
        clauses = [*self._outer, *self.heading.clauses, *extra]
        self._table.indices = t.bound_indices(clauses)
        self._table.layout = self._translator.layout(clauses)

    def _as_array(self) -> Array:
        array = arrays.of_table(self._table, t.bound_indices(self._outer)[self._repeated :])
        return replace(array, declared=self._repeated + len(self.heading.subscripts))
