"""Evaluates constant expressions and conditions over frames, with NumPy."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import sympy

from gamec.dsl import terms as t
from gamec.dsl.array_types import Bools, Floats, Ints
from gamec.dsl.functions import FUNCTIONS, Apply
from gamec.dsl.joins import check_nested_size, expand
from gamec.dsl.labels import encode, entry_name, spell
from gamec.dsl.model import Frame, Signature, Table
from gamec.dsl.ordering import needs_first
from gamec.dsl.recursion import Recursion
from gamec.dsl.scope import located
from gamec.grammar.deadline import check_time
from gamec.grammar.errors import GameError, Place

_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
}  # fmt: skip
_FOLDS: dict[str, tuple[np.ufunc, float]] = {
    "prod": (np.multiply, 1.0), "min": (np.minimum, np.inf), "max": (np.maximum, -np.inf),
}  # fmt: skip


class Data:
    """The values of a model's params. A new Data gives the same model new numbers."""

    def __init__(self) -> None:
        self.sites: list[tuple[t.Entry, Place]] = []
        self._given: dict[Table, Floats] = {}
        self._values: dict[Table, Floats] = {}
        self._recursion: Recursion | None = None

    def replacing(self, given: Mapping[Table, Floats]) -> Data:
        data = Data()
        data.sites = self.sites
        data._given = {**self._given, **given}
        for table, values in self._values.items():  # each comes after those that it reads, cycles aside
            if all(other not in given and data._is_known(other) for other in table.mentions - {table}):
                data._values[table] = values
        return data

    def values(self, table: Table) -> Floats:
        """Every entry of a param or a constant let."""
        if table in self._given:
            return self._given[table]
        if table.data is not None:
            return table.data
        if table not in self._values:
            for needed in needs_first([table], self._unknown_inputs):
                self._values[needed] = self._define(needed)
        return self._values[table]

    def _is_known(self, table: Table | Signature) -> bool:
        return isinstance(table, Table) and (table.data is not None or table in self._given or table in self._values)

    def _unknown_inputs(self, table: Table) -> list[Table]:
        if table.body is None:
            raise GameError(f"'{table.name}' needs its own value to decide its sets or conditions", table.place)
        inputs = [other for other in table.mentions if isinstance(other, Table) and not self._is_known(other)]
        return sorted(inputs, key=lambda other: (other.place.line, other.place.column))

    def _define(self, table: Table) -> Floats:
        with located(table.place):
            check_nested_size(table.formula)
        if not self._unknown_inputs(table):
            return self.checked(table.formula, table.frame, table.place)
        self._recursion = Recursion(lambda part, rows: self.checked(part.formula, part.frame.take(rows), part.place))
        try:
            return self._recursion.settle(table)
        finally:
            self._recursion = None

    def checked(self, expr: t.Expr, frame: Frame, place: Place) -> Floats:
        """`evaluate`, with a failure reported at `place` unless it knows a better one."""
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise", under="ignore"):
                return self.evaluate(expr, frame)
        except FloatingPointError as error:
            raise GameError(self._explain(expr, frame, str(error)), place) from None
        except GameError as error:
            raise (error if error.line else GameError(error.message, place)) from None

    def _explain(self, expr: t.Expr, frame: Frame, failure: str) -> str:
        with np.errstate(all="ignore"):
            row = int(np.argmin(np.isfinite(self.evaluate(expr, frame))))
        where = _describe_row(frame.only(t.free_indices(expr)), row)
        if "invalid" in failure and (cause := self._infinite_input(expr, frame.take(np.array([row])))):
            return f"a constant here has no value{where}: {cause}, and inf - inf, 0 * inf and inf / inf are undefined"
        if "overflow" in failure:
            return f"a constant here overflows{where}: the largest number is about 1.8e308"
        return f"a constant here has no value{where}: it divides by zero, or takes a log, root or power out of range"

    def _infinite_input(self, expr: t.Expr, frame: Frame) -> str | None:
        """An infinite entry that the expression reads in these rows."""
        if isinstance(expr, t.Entry):
            if not self._is_known(expr.table):
                return None
            positions = self.locate(expr, frame)
            infinite = positions[np.isinf(self.values(expr.table)[positions])]
            return self.describe_infinite(expr.table, int(infinite[0])) if len(infinite) else None
        if isinstance(expr, t.Reduction):
            parts = [(expr.body, self.expand(frame, expr.clauses)[0])]
        elif isinstance(expr, t.Choice | t.Pick):
            parts = [(branch, frame.take(rows)) for branch, rows in self.branches(expr, frame)]
        else:
            parts = [(operand, frame) for operand in expr.args]
        return next(filter(None, (self._infinite_input(*part) for part in parts)), None)

    def describe_infinite(self, table: Table, position: int) -> str:
        cell = f" ({table.cells[position]})" if position in table.cells else ""
        return f"{table.layout.name_at(table.name, position)} is {self.values(table)[position]:g}{cell}"

    def evaluate(self, expr: t.Expr, frame: Frame) -> Floats:
        check_time()
        value: Floats = self._value(expr, frame) if frame.size else np.empty(0)
        return value if np.shape(value) == (frame.size,) else np.full(frame.size, value, dtype=np.float64)

    def _value(self, expr: t.Expr, frame: Frame) -> Any:
        if isinstance(expr, t.Index):
            return frame.columns[expr]
        if isinstance(expr, t.Entry):
            if self._recursion and not self._is_known(expr.table):
                return self._recursion.read(expr.table, self.locate(expr, frame))
            values = self.values(expr.table)
            return values[self.locate(expr, frame)] if expr.subscripts or not len(values) else values[0]
        if expr.is_Atom:
            return np.float64(encode(expr.name) if isinstance(expr, t.Text) else float(expr))
        if expr.is_Mul or (expr.is_Pow and expr.exp == -1):
            above, below = ([self._value(factor, frame) for factor in side] for side in t.split_quotient(expr))
            return reduce(np.divide, below, reduce(np.multiply, above))
        if isinstance(expr, Apply):
            function = np.floor if expr.name == "floor" else FUNCTIONS[expr.name].numpy
            return function(self._value(expr.argument, frame))
        if isinstance(expr, t.Reduction):
            return self._reduce(expr, frame)
        if isinstance(expr, t.Choice | t.Pick):
            values = np.empty(frame.size)
            for branch, rows in self.branches(expr, frame):
                values[rows] = self.evaluate(branch, frame.take(rows))
            return values
        if isinstance(expr, t.Flag):
            return 1.0 * self.test(t.Compare(*expr.args), frame)
        if isinstance(expr, t.Switch):  # in a recursive let that turned out to be constant
            return self._value(t.Choice(t.Compare(t.Text("!="), expr.args[0], sympy.S.Zero), *expr.args[1:]), frame)
        operands = [self._value(operand, frame) for operand in expr.args]
        if isinstance(expr, t.Abs | t.Fixed):
            return np.abs(operands[0]) if isinstance(expr, t.Abs) else operands[0]
        if isinstance(expr, t.Greatest | t.Least):
            return reduce(np.maximum if isinstance(expr, t.Greatest) else np.minimum, operands)
        return reduce(np.add if expr.is_Add else np.power, operands)

    def _reduce(self, expr: t.Reduction, frame: Frame) -> Floats:
        outer, back = frame.distinct(t.free_indices(expr))
        inner, parent = self.expand(outer, expr.clauses)
        values = self.evaluate(expr.body, inner)
        if expr.kind in _FOLDS:
            fold, neutral = _FOLDS[expr.kind]
            if expr.kind != "prod" and not np.bincount(parent, minlength=outer.size).all():
                row = int(np.argmin(np.bincount(parent, minlength=outer.size)))
                raise GameError(f"this takes the {expr.kind} of no terms{_describe_row(outer, row)}")
            totals = np.full(outer.size, neutral)
            fold.at(totals, parent, values)
        else:
            totals = np.zeros(outer.size)
            np.add.at(totals, parent, values if expr.kind == "sum" else values**2)
        return (np.sqrt(totals) if expr.kind == "norm" else totals)[back]

    def expand(self, frame: Frame, clauses: Sequence[t.Clause]) -> tuple[Frame, Ints]:
        """The rows that the clauses make of each row of the frame, and the row that each came from."""
        return expand(self, frame, clauses)

    def branches(self, expr: t.Choice | t.Pick, frame: Frame) -> list[tuple[t.Expr, Ints]]:
        """Each alternative that is taken, with the rows that take it."""
        if isinstance(expr, t.Choice):
            chosen = np.where(self.test(expr.args[0], frame), 1.0, 2.0)
        else:
            chosen = self.evaluate(expr.args[0], frame)
            wrong = (chosen < 1) | (chosen >= len(expr.args)) | (chosen != np.floor(chosen))
            if wrong.any():
                raise GameError(f"a list of {len(expr.args) - 1} items has no item {spell(chosen[wrong][0])}")
        return [(expr.args[int(k)], np.flatnonzero(chosen == k)) for k in np.unique(chosen)]

    def test(self, condition: t.Condition, frame: Frame) -> Bools:
        if isinstance(condition, t.Compare):
            left, right = (self.evaluate(side, frame) for side in condition.args[1:])
            if np.isnan(left).any() or np.isnan(right).any():
                raise GameError("a condition here has no value: it divides by zero, or a log or root is undefined")
            return np.asarray(_COMPARISONS[condition.operator](left, right))
        if isinstance(condition, t.Member):
            key = [self.evaluate(item, frame) for item in condition.args[1:]]
            return np.asarray(condition.args[0].target.locate(key) >= 0)
        if isinstance(condition, t.Not):
            return ~self.test(condition.args[0], frame)
        undecided_value = isinstance(condition, t.AllOf)
        holds = np.full(frame.size, undecided_value)
        for part in condition.args:
            rows = np.flatnonzero(holds == undecided_value)
            holds[rows] = self.test(part, frame.take(rows))
        return holds

    def locate(self, entry: t.Entry, frame: Frame) -> Ints:
        """The position in its table of the entry for each row."""
        key = [self.evaluate(subscript, frame) for subscript in entry.subscripts]
        positions: Ints = entry.table.layout.locate(key, frame.size)
        if frame.size and positions.min() < 0:
            raise self._outside(entry, frame, key, int(np.argmin(positions)))
        return positions

    def _outside(self, entry: t.Entry, frame: Frame, key: list[Floats], row: int) -> GameError:
        table = entry.table
        missing = entry_name(table.name, (column[row] for column in key))
        where = _describe_row(frame.only(t.free_indices(entry)), row)
        if not table.layout.axes:
            return GameError(f"there is no {missing}: its condition leaves it out")
        if table.is_slice:
            key_text = missing.removeprefix(table.name)
            return GameError(f"this slice has no entry {key_text}{where}: it keeps the labels of its set", table.place)
        sets = ", ".join(axis.describe() for axis in table.layout.axes)
        extent = f"has only some of the entries of [{sets}]" if table.layout.keys else f"is indexed by [{sets}]"
        if table.kind == "var" and any(axis.size == 1 and axis.is_range for axis in table.layout.axes):
            extent += f"; var {table.name}[4] declares one entry, var {table.name}[1..4] four"
        # A sum renames its indices, so that an entry inside one equals its site only as text.
        own = [(site, place) for site, place in self.sites if site.table is table]
        written = (place for same in (lambda e: e, str) for site, place in own if same(site) == same(entry))
        return GameError(f"there is no {missing}{where}: '{table.name}' {extent}", next(written, None))


def _describe_row(frame: Frame, row: int) -> str:
    values = [f"{index.name} = {spell(column[row])}" for index, column in frame.columns.items() if frame.size]
    return f" (at {', '.join(values)})" if values else ""
