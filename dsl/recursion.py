"""Computes constant tables whose entries read each other, in as few array operations as their order allows."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gamec.dsl.array_types import Floats, Ints
from gamec.dsl.model import Table
from gamec.dsl.sets import IndexSet
from gamec.grammar.errors import GameError

MAX_STEPS = 100_000
_UNKNOWN, _WAITING, _KNOWN = 0, 1, 2

Split = Callable[[Table, Ints], list[Ints]]


class Unsettled(Exception):
    """These entries must be computed first."""

    def __init__(self, table: Table, rows: Ints) -> None:
        self.table, self.rows = table, rows


class Recursion:
    """Computes batches of entries on demand. A batch that turns out to need itself was too coarse: the whole
    table is tried first, then slices along each axis, then single entries, for which that is an error."""

    def __init__(self, compute: Callable[[Table, Ints], Floats]) -> None:
        self._compute = compute
        self._values: dict[Table, Floats] = {}
        self._states: dict[Table, Ints] = {}
        self._steps = 0

    def read(self, table: Table, rows: Ints) -> Floats:
        missing = rows[self._state(table)[rows] != _KNOWN]
        if len(missing):
            raise Unsettled(table, np.unique(missing))
        return self._values[table][rows]

    def settle(self, table: Table) -> Floats:
        axes = sorted(table.layout.axes, key=lambda axis: axis.size) if len(table.layout.axes) > 1 else []
        for split in (_whole, *map(_along, axes), _singly):
            circular = self._attempt(table, split)
            if circular is None:
                return self._values[table]
            for state in self._states.values():
                state[state == _WAITING] = _UNKNOWN
        assert circular is not None
        name = circular.table.layout.name_at(circular.table.name, int(circular.rows[0]))
        raise GameError(f"{name} needs its own value", circular.table.place)

    def _state(self, table: Table) -> Ints:
        if table not in self._states:
            self._states[table] = np.full(table.layout.size, _UNKNOWN)
            self._values[table] = np.empty(table.layout.size)
        return self._states[table]

    def _attempt(self, root: Table, split: Split) -> Unsettled | None:
        """Settles the table, or returns the entries that wait for themselves."""
        stack = self._batches(root, np.flatnonzero(self._state(root) != _KNOWN), split)
        while stack:
            table, rows = stack[-1]
            state = self._state(table)
            rows = rows[state[rows] != _KNOWN]
            try:
                self._values[table][rows] = self._compute(table, rows)
            except Unsettled as needed:
                state[rows] = _WAITING
                waiting = needed.rows[self._state(needed.table)[needed.rows] == _WAITING]
                if len(waiting):
                    return Unsettled(needed.table, waiting)
                stack.extend(self._batches(needed.table, needed.rows, split))
            else:
                state[rows] = _KNOWN
                stack.pop()
        return None

    def _batches(self, table: Table, rows: Ints, split: Split) -> list[tuple[Table, Ints]]:
        is_too_long = split is _singly and len(rows) > MAX_STEPS
        batches = [] if is_too_long else split(table, rows)
        self._steps += len(batches)
        if is_too_long or self._steps > 3 * MAX_STEPS:
            raise GameError(f"this recursion takes more than the limit of {MAX_STEPS:,} steps", table.place)
        return [(table, batch) for batch in reversed(batches)]


def _whole(_: Table, rows: Ints) -> list[Ints]:
    return [rows]


def _singly(_: Table, rows: Ints) -> list[Ints]:
    return list(rows[:, None])


def _along(axis: IndexSet) -> Split:
    def split(table: Table, rows: Ints) -> list[Ints]:
        axes = table.layout.axes
        if axis not in axes:
            return [rows]
        labels = table.layout.columns[sum(before.arity for before in axes[: axes.index(axis)])][rows]
        order = np.argsort(labels, kind="stable")
        return np.split(rows[order], np.flatnonzero(np.diff(labels[order])) + 1)

    return split
