"""Subscripts and slices of array values."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gamec.dsl import terms as t
from gamec.dsl.arrays import Array, Key, scalar
from gamec.dsl.model import SLICE, Table
from gamec.dsl.sets import IndexSet, Layout, split_by_axis
from gamec.grammar.errors import GameError, Place


def select(array: Array, items: Sequence[t.Expr | IndexSet | None], place: Place) -> Array:
    """Subscripts the array. An item is one subscript, a set of them, or None for ':'."""
    pending, spare = list(items), array.arity - sum(i.arity if isinstance(i, IndexSet) else 1 for i in items)
    if spare < 0:
        raise _wrong_count(array, len(items))
    slots: list[t.Expr | IndexSet] = []
    cut: list[tuple[IndexSet, int]] = []  # tuple sets of which only some places are sliced
    start = 0
    for axis in array.axes:
        if not pending and start < array.declared:
            raise _wrong_count(array, len(items))
        if not pending or pending[: axis.arity] == [None] * axis.arity:
            slots.append(axis)
            del pending[: axis.arity]
        elif pending[0] is None and spare >= axis.arity - 1:
            slots.append(axis)
            spare -= axis.arity - 1
            del pending[0]
        elif isinstance(pending[0], IndexSet) and pending[0].arity == axis.arity:
            slots.append(_part(array, axis, pending[0], place))
            del pending[0]
        else:
            own, pending = pending[: axis.arity], pending[axis.arity :]
            if len(own) < axis.arity or any(isinstance(item, IndexSet) and item.arity > 1 for item in own):
                raise _wrong_count(array, len(items))
            slots.extend(_projection(axis, k) if item is None else item for k, item in enumerate(own))
            labels = [item for item in own if item is not None and not isinstance(item, IndexSet)]
            if len(labels) < len(own):
                cut.append((axis, start))
            elif axis.is_slice and not array.table:
                slots[-axis.arity :] = _within(axis, labels, place)
        start += axis.arity
    return _sliced(array, slots, cut)


def _part(array: Array, axis: IndexSet, chosen: IndexSet, place: Place) -> IndexSet:
    if axis.is_slice and not array.table and (axis.locate(chosen.columns) < 0).any():
        raise GameError(f"{chosen.describe()} is not within this slice, whose labels are {axis.describe()}", place)
    return chosen if chosen is axis else chosen.as_slice()


def _within(axis: IndexSet, key: Sequence[t.Expr], place: Place) -> list[t.Expr]:
    """The same key, through a lookup that fails outside the axis: x[2..3][1] must not read x[1]."""
    return [Table(SLICE, "param", place, Layout([axis]), data=column).at(*key) for column in axis.columns]


def _sliced(array: Array, slots: list[t.Expr | IndexSet], cut: list[tuple[IndexSet, int]]) -> Array:
    axes = tuple(slot for slot in slots if isinstance(slot, IndexSet))

    def whole(key: Key) -> Key:
        parts = iter(split_by_axis(axes, key))
        return tuple(item for slot in slots for item in (next(parts) if isinstance(slot, IndexSet) else (slot,)))

    def mask(key: Key) -> list[t.Condition]:
        full = whole(key)
        return array.mask(full) + [t.Member(t.handle_of(axis), *full[k : k + axis.arity]) for axis, k in cut]

    if not axes:
        return scalar(array.entry(whole(())), array.is_text)
    return Array(axes, lambda key: array.entry(whole(key)), mask, array.is_text)


def _projection(axis: IndexSet, place: int) -> IndexSet:
    """The labels at one place of a set of tuples."""
    values, first = np.unique(axis.columns[place], return_index=True)
    return IndexSet(
        f"place {place + 1} of {axis.name}", (values[np.argsort(first)] if axis.has_text[place] else values,)
    )


def _wrong_count(array: Array, given: int) -> GameError:
    name = f"'{array.table.name}'" if array.table else "this"
    if not array.axes:
        return GameError(f"{name} is a single number and takes no subscript")
    hint = "; write ':' for a whole row or column" if given < array.arity else ""
    return GameError(f"{name} is {array.describe()} and takes {array.arity} subscript(s), not {given}{hint}")
