"""Which players can move an expression. What is inside fixed(...) is taken as given, so it does not count."""

from __future__ import annotations

from typing import Any

import numpy as np

from gamec.dsl import terms as t
from gamec.dsl.constants import Data
from gamec.dsl.model import Family, Frame, Model, Table
from gamec.grammar.errors import GameError

_MOST_PLAYERS = 63  # one bit of an int64 for each
_MOST_ROWS = 20_000  # lint must not slow the loading of a large model


class _TooLarge(Exception):
    pass


class Usage:
    """Small models are examined entry by entry, with one bit for each player; others by whole variables."""

    def __init__(self, model: Model, data: Data) -> None:
        self._model, self._data = model, data
        self._bits: dict[Table, Any] = {}
        self._tables: dict[t.Expr, set[Table]] = {}
        self._owners: dict[Table, dict[Family, None]] = {}
        for declaration in model.declarations:
            self._owners.setdefault(declaration.table, {})[declaration.family] = None

    def owners(self, table: Table) -> list[Family]:
        return list(self._owners[table])

    def tables(self, expr: t.Expr) -> set[Table]:
        """The variables in the expression and in the lets that it reads."""
        if expr not in self._tables:
            seen: set[Table] = set()
            pending = [expr]
            while pending:
                node = pending.pop()
                if isinstance(node, t.Entry):
                    if node.table not in seen and node.table.kind == "let":
                        pending.append(node.table.body)
                    seen.add(node.table)
                elif not isinstance(node, t.Fixed):
                    pending.extend(node.args)
            self._tables[expr] = {table for table in seen if table.kind == "var"}
        return self._tables[expr]

    def moves(self, family: Family, expr: t.Expr) -> bool:
        return any(family in self._owners[table] for table in self.tables(expr))

    def first_foreign_row(self, expr: t.Expr, frame: Frame, family: Family, *, may_be_constant: bool) -> int | None:
        """The first row that the member of the family to which it belongs cannot move."""
        if not frame.size:
            return None
        if not self.moves(family, expr):
            return 0
        if self._model.players > _MOST_PLAYERS or self._model.size > _MOST_ROWS:
            return None
        try:
            with np.errstate(all="ignore"):
                movers = self._movers(expr, frame)
        except (_TooLarge, GameError, RecursionError):  # A fault in the model is reported when it is compiled.
            return None
        foreign = (movers >> family.members(frame)) & 1 == 0
        rows = np.flatnonzero(foreign & (movers != 0) if may_be_constant else foreign)
        return int(rows[0]) if len(rows) else None

    def _movers(self, expr: t.Expr, frame: Frame) -> Any:
        bits = np.zeros(frame.size, dtype=np.int64)
        if not frame.size or expr.is_Atom or isinstance(expr, t.Fixed):
            return bits
        if isinstance(expr, t.Entry):
            is_moved = expr.table.kind == "var" or (expr.table.kind == "let" and not expr.table.is_constant)
            return self._table_bits(expr.table)[self._data.locate(expr, frame)] if is_moved else bits
        if isinstance(expr, t.Reduction):
            outer, back = frame.distinct(t.free_indices(expr))
            if outer.size * np.prod([float(c.set.size) for c in expr.clauses if isinstance(c, t.Over)]) > _MOST_ROWS:
                raise _TooLarge
            inner, parent = self._data.expand(outer, expr.clauses)
            np.bitwise_or.at(bits, parent, self._movers(expr.body, inner))
            return bits[back]
        if isinstance(expr, t.Choice | t.Pick):
            for branch, rows in self._data.branches(expr, frame):
                bits[rows] = self._movers(branch, frame.take(rows))
            return bits
        if len(expr.args) > _MOST_PLAYERS:
            raise _TooLarge
        for operand in expr.args:
            bits |= self._movers(operand, frame)
        return bits

    def _table_bits(self, table: Table) -> Any:
        if table.layout.size > _MOST_ROWS:
            raise _TooLarge
        if table not in self._bits:
            # While a recursive let is being examined, its own entries count as moved by everyone.
            self._bits[table] = np.full(table.layout.size, -1, dtype=np.int64)
            if table.kind == "let":
                self._bits[table] = self._movers(table.formula, table.frame)
            for declaration in self._model.declarations if table.kind == "var" else ():
                if declaration.table is table:
                    self._bits[table][declaration.entries] = 1 << declaration.family.members(declaration.frame)
        return self._bits[table]
