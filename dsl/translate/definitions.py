"""Translates `set` and `param` statements."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from gamec.dsl import arithmetic, arrays, given
from gamec.dsl import terms as t
from gamec.dsl.array_types import Floats
from gamec.dsl.arrays import Array
from gamec.dsl.labels import decode, is_text
from gamec.dsl.model import Table, reach
from gamec.dsl.scope import Deferred, Scope
from gamec.dsl.sets import IndexSet, Layout
from gamec.dsl.translate.expressions import Translator
from gamec.dsl.translate.indexing import Heading, require_constant
from gamec.grammar import syntax as s
from gamec.grammar.errors import GameError, Place
from gamec.grammar.hints import decimal_comma_hint


def fit(value: Array, options: Sequence[Sequence[t.Over]], place: Place) -> t.Expr:
    """The entry of `value` at the indices of the first option that has as many axes as it has."""
    if not value.axes:
        return value.scalar
    clauses = next((option for option in options if len(option) == len(value.axes)), options[-1])
    key = t.bound_indices(list(clauses))
    if not clauses or arrays.depends_on(value, key):
        raise GameError(f"expected one number for each entry, but this is {value.describe()}", place)
    return arrays.on_axes(value, [clause.set for clause in clauses], place).entry(key)


def set_clauses(clauses: Sequence[t.Clause]) -> list[t.Over]:
    return [clause for clause in clauses if isinstance(clause, t.Over)]


class Definitions:
    def __init__(self, translator: Translator, overrides: Mapping[str, object]) -> None:
        self._translator = translator
        self._overrides = overrides

    def set(self, statement: s.SetStatement, scope: Scope, _: Deferred) -> IndexSet:
        members = self._translator.index_set(statement.value, scope)
        named = IndexSet(statement.name, members.columns, is_range=members.is_range, within=members.within)
        named.ends = members.ends
        self._translator.sets[named] = statement.place
        return named

    def param(self, statement: s.Param, scope: Scope, deferred: Deferred) -> Array:
        translator, head, node = self._translator, statement.head, statement.value
        with translator.outside_calls():
            heading = translator.heading(head, scope)
            layout = translator.layout(heading.clauses)
            table = Table(head.name, "param", head.place, layout, heading.indices)
            translator.model.params[head.name] = table
            reads = isinstance(node, s.Call) and node.name.lower() == "read" and node.name not in scope
            if statement.default is not None and not reads:
                raise GameError(
                    "'default' follows read(...), for the entries that the file lacks", statement.default.place
                )
            if head.name in self._overrides:
                if reads and isinstance(node, s.Call):
                    with suppress(GameError):
                        translator.texts(node, scope)  # the file is still among the model's data
                self._override(table, statement, scope)
            elif node is None:
                raise GameError(
                    f"the param '{head.name}' has no value; give it by --set {head.name}=... or from Python"
                )
            elif reads and isinstance(node, s.Call):
                self._read(node, table, scope, self._defaults(statement.default, table, heading))
            else:
                deferred.provisional = partial(arrays.of_table, table)
                self._compute(table, heading, translator.value(node, heading.scope), node.place)
        self._override_entries(table)
        return arrays.of_table(table, declared=len(heading.subscripts))

    def _override(self, table: Table, statement: s.Param, scope: Scope) -> None:
        value = self._overrides[table.name]
        if not statement.head.subscripts:
            table.layout = given.layout_for(table.name, value, self._default_layout(statement.value, scope))
        table.data = given.entries_for(table.name, value, table.layout)
        if (texts := is_text(table.data)).any():
            label = decode(table.data[texts][0])
            table.is_text, table.why_text = True, f"the value given for it holds the text '{label}'"

    def _default_layout(self, node: s.Expr | None, scope: Scope) -> Layout:
        """A param with no subscripts has the shape of its value, and keeps it if the new value fits."""
        try:
            clauses = arrays.run_over(self._translator.value(node, scope))[1] if node else []
            return self._translator.layout(clauses)
        except GameError:
            return Layout([])

    def _override_entries(self, table: Table) -> None:
        """Values given for single entries, as in --set 'c[2]=5'."""
        labels = list(self._overrides)
        for label in labels[labels.index(table.name) if table.name in labels else 0 :]:  # the later of two wins
            if str(label).startswith(f"{table.name}["):
                row, number = given.entry_for(label, self._overrides[label], table)
                table.cells.pop(row, None)
                if table.data is not None:
                    table.data = np.where(np.arange(table.layout.size) == row, number, table.data)
                    continue
                key = zip(table.indices, table.layout.columns, strict=True)
                here = t.AllOf(*(t.Compare(t.Text("=="), index, _literal(column[row])) for index, column in key))
                table.body = t.Choice(here, _literal(number), table.formula)

    def _compute(self, table: Table, heading: Heading, value: Array, place: Place) -> None:
        sets, layout, shape = set_clauses(heading.clauses), table.layout, _sizes(value.axes)
        is_row = not heading.unnamed and arrays.depends_on(value, table.indices)
        if not value.axes:
            body = value.scalar
        elif not heading.clauses or is_row:
            if table in reach(value.entry(arrays.run_over(value)[0])):
                raise GameError(f"'{table.name}' reads itself, so declare all its subscripts, or make it a let", place)
            key, clauses = arrays.run_over(value)
            table.indices, table.layout = table.indices + key, self._translator.layout([*heading.clauses, *clauses])
            body = value.entry(key)
        elif len(sets) < len(heading.clauses) and shape == layout.shape and _are_lists(value, sets):
            body = arrays.on_axes(value, layout.axes, place).entry(table.indices)
        elif layout.keys and shape == (layout.size,) and value.axes[0].is_list:
            body = arrays.on_axes(value, [layout.keys], place).entry(table.indices)
        elif shape in (_sizes([c.set for c in heading.unnamed]), _sizes([c.set for c in sets])):
            body = fit(value, [heading.unnamed, sets], place)
        else:
            wanted = " x ".join(map(str, layout.shape))
            over = " x ".join(axis.name for axis in layout.axes)
            message = f"'{table.name}' needs {wanted} value(s), one for each of {over}, but this is {value.describe()}"
            raise GameError(message + decimal_comma_hint(place), place)
        require_constant(body, "a param", place)
        table.define(body, value.is_text)

    def _defaults(self, node: s.Expr | None, table: Table, heading: Heading) -> Floats | None:
        if node is None:
            return None
        value = self._translator.constant(node, heading.scope, "a default")
        table.is_text = value.is_text
        return self._translator.data.checked(value.scalar, table.frame, node.place)

    def _read(self, call: s.Call, table: Table, scope: Scope, defaults: Floats | None) -> None:
        from gamec.dsl.data.files import read_grid, read_keyed
        from gamec.dsl.data.numbers import CellInfinity, CellText

        file, *columns = self._translator.texts(call, scope)
        folder, layout = self._translator.folder, table.layout
        if not columns:
            grid = read_grid(folder, file, [axis.keys() for axis in layout.axes], is_sparse=defaults is not None)
            table.data = given.entries_for(table.name, np.where(is_absent := np.isnan(grid), 0.0, grid), layout)
            if defaults is not None:
                table.data = np.where(given.entries_for(table.name, 1.0 * is_absent, layout), defaults, table.data)
            table.cells = dict.fromkeys(np.flatnonzero(np.isinf(table.data)).tolist(), file)
            return
        if len(columns) != layout.arity + 1:
            wanted = f"{layout.arity} key column(s) and then the value column"
            raise GameError(f"for '{table.name}', read needs the file, {wanted}", call.place)
        keys = IndexSet(table.name, layout.columns).keys() if layout.axes else [()]
        labels = None if defaults is None else [*map(decode, defaults.tolist())]
        values = read_keyed(folder, file, columns[:-1], columns[-1], keys, labels)
        table.data = given.entries_for(table.name, values, Layout([IndexSet.range(1, len(keys))]))
        table.cells = {k: value.cell for k, value in enumerate(values) if isinstance(value, CellInfinity)}
        if texts := [value for value in values if isinstance(value, CellText)][:1]:
            table.is_text, table.why_text = True, str(texts[0].not_a_number())


def _sizes(axes: Sequence[IndexSet]) -> tuple[int, ...]:
    return tuple(axis.size for axis in axes)


def _are_lists(value: Array, sets: Sequence[t.Over]) -> bool:
    """Whether the value is for the entries that a filter keeps, rather than for all that it chooses from."""
    return _sizes(value.axes) != _sizes([clause.set for clause in sets]) or all(axis.is_list for axis in value.axes)


def _literal(code: float) -> t.Expr:
    label = decode(code)
    return t.Text(label) if isinstance(label, str) else arithmetic.number(label)
