"""Ordered sets of labels, and the layout of an array over several of them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from gamec.dsl.array_types import Floats, Ints
from gamec.dsl.labels import Label, decode, encode, entry_name, entry_names, is_text
from gamec.grammar.errors import GameError

MAX_ENTRIES = 50_000_000
MAX_SUBSCRIPTS = 16
Columns = tuple[Floats, ...]
T = TypeVar("T")


def check_size(count: float) -> None:
    if count > MAX_ENTRIES:
        shown = f"{count:,.0f}" if count < 1e18 else "over 10^18"
        raise GameError(f"this expands to {shown} entries; the limit is {MAX_ENTRIES:,}")


def spread(starts: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """Every position of the runs `starts[k] : starts[k] + counts[k]`, as (k, position)."""
    ends = np.cumsum(counts)
    total = int(ends[-1]) if len(ends) else 0
    check_size(total)
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(total) + np.repeat(starts - (ends - counts), counts)


def pack(columns: Sequence[Floats], size: int) -> Ints:
    """One integer for each row, equal exactly where the rows are."""
    codes, span = np.zeros(size, dtype=np.intp), 1
    for column in columns if size else ():
        low, high = column.min(), column.max()
        if high - low < 4 * size and max(-low, high) < 2**52 and np.array_equal(column, np.floor(column)):
            digits, base = (column - low).astype(np.intp), int(high - low) + 1
        else:
            distinct, digits = np.unique(column, return_inverse=True)
            base = len(distinct)
        if span * base >= 2**62:
            codes, span = np.unique(codes, return_inverse=True)[1], size
        codes, span = codes * base + digits, span * base
    return codes


def first_occurrences(columns: Sequence[Floats], size: int) -> Ints:
    codes = pack(columns, size)
    return np.arange(size) if (codes[1:] > codes[:-1]).all() else np.sort(np.unique(codes, return_index=True)[1])


def join(left: Sequence[Floats], right: Sequence[Floats]) -> tuple[Ints, Ints]:
    """The pairs of rows with equal keys, ordered by the left row and then the right."""
    count = len(left[0])
    codes = pack([np.concatenate(pair) for pair in zip(left, right, strict=True)], count + len(right[0]))
    order = np.argsort(codes[count:], kind="stable")
    ordered = codes[count:][order]
    starts = np.searchsorted(ordered, codes[:count], side="left")
    rows, positions = spread(starts, np.searchsorted(ordered, codes[:count], side="right") - starts)
    return rows, order[positions]


class IndexSet:
    """Distinct keys in order, one column for each place in a key."""

    def __init__(
        self,
        name: str,
        columns: Columns,
        *,
        is_range: bool = False,
        is_list: bool = False,
        is_slice: bool = False,
        within: IndexSet | None = None,
    ) -> None:
        self.ends: tuple[Any, ...] | None = None  # of a range, as written; () for a set that is listed in full
        self.is_slice = is_slice  # the axis of x[G], whose labels are fewer than those of x
        self.within = within  # the set that a filter chose it from
        self.name = name
        self.columns = columns
        self.is_range = is_range
        self.is_list = is_list
        self.size = len(columns[0])
        self.arity = len(columns)

    @classmethod
    def range(cls, first: int, last: int, name: str = "", *, is_list: bool = False) -> IndexSet:
        check_size(last - first + 1)
        if max(abs(first), abs(last)) >= 2**53:
            raise GameError("the ends of a range must be smaller than 2^53, beyond which integers are not exact")
        column = np.arange(first, max(last + 1, first), dtype=np.float64)
        return cls(name or f"{first}..{last}", (column,), is_range=True, is_list=is_list)

    @classmethod
    def of_keys(cls, name: str, keys: Sequence[Sequence[float | str]]) -> IndexSet:
        places = zip(*keys, strict=True) if keys else [()]
        return cls(name, tuple(np.array([encode(label) for label in place], dtype=np.float64) for place in places))

    @cached_property
    def has_text(self) -> tuple[bool, ...]:
        return tuple(not self.is_range and bool(is_text(column).any()) for column in self.columns)

    @cached_property
    def _sorted(self) -> tuple[Ints, Floats]:
        order = np.argsort(self.columns[0])
        return order, self.columns[0][order]

    def keys(self) -> list[tuple[Label, ...]]:
        places = zip(self.columns, self.has_text, strict=True)
        labels = (map(decode, c.tolist()) if has_text else c.astype(np.int64).tolist() for c, has_text in places)
        return list(zip(*labels, strict=True))

    def describe(self) -> str:
        """Its name, with its first and last labels."""
        if not self.size:
            return f"{self.name}, which is empty"
        keys = [entry_name("", (c[row] for c in self.columns))[1:-1] for row in (0, 1 % self.size, -1)]
        keys = [f"({key})" for key in keys] if self.arity > 1 else keys
        shown = keys[: self.size] if self.size <= 3 else [keys[0], keys[1], "...", keys[2]]
        members = f"{keys[0]}..{keys[2]}" if self.is_range else f"{{{', '.join(shown)}}}"
        return f"{self.name} = {members}" if self.name.isidentifier() else members

    def as_slice(self) -> IndexSet:
        return IndexSet(self.name, self.columns, is_range=self.is_range, is_slice=True)

    def subset(self, rows: Ints) -> IndexSet:
        if len(rows) == self.size:
            return self
        return IndexSet(f"part of {self.name}", tuple(column[rows] for column in self.columns))

    def locate(self, columns: Sequence[Floats]) -> Ints:
        """The position of each key, or -1."""
        if self.size and all(a is b for a, b in zip(columns, self.columns, strict=True)):
            return np.arange(self.size)
        if self.size and self.is_range:
            offsets = columns[0] - self.columns[0][0]
            if len(offsets) > 1000 and offsets.min() >= 0 and offsets.max() < self.size:
                whole: Ints = offsets.astype(np.intp)
                if np.array_equal(whole, offsets):
                    return whole
            inside = (offsets >= 0) & (offsets < self.size) & (offsets == np.floor(offsets))
            return (offsets if inside.all() else np.where(inside, offsets, -1)).astype(np.intp)
        if self.size and self.arity == 1:
            order, ordered = self._sorted
            at = np.minimum(np.searchsorted(ordered, columns[0]), self.size - 1)
            return np.where(ordered[at] == columns[0], order[at], -1)
        positions = np.full(len(columns[0]), -1)
        rows, found = join(columns, self.columns)
        positions[rows] = found
        return positions

    def same_labels(self, other: IndexSet) -> bool:
        if self is other:
            return True
        return (self.size, self.arity) == (other.size, other.arity) and bool((self.locate(other.columns) >= 0).all())


class Layout:
    """The entries of an array: every combination of its axes or, if it is ragged, just `keys`."""

    def __init__(self, axes: Sequence[IndexSet], keys: IndexSet | None = None) -> None:
        self.axes = tuple(axes)
        self.keys = keys
        self.shape = tuple(axis.size for axis in axes)
        self.size = keys.size if keys else math.prod(self.shape)
        self.arity = sum(axis.arity for axis in axes)
        check_size(self.size)
        if self.arity > MAX_SUBSCRIPTS:
            raise GameError(f"this array has {self.arity} subscripts; the limit is {MAX_SUBSCRIPTS}")

    @classmethod
    def covering(cls, axes: Sequence[IndexSet], columns: Columns, size: int) -> Layout:
        """The tightest layout that holds these distinct keys, in the order of the axes."""
        whole = math.prod(axis.size for axis in axes)
        if size == whole:
            return cls(axes)
        if not axes:
            return cls([], IndexSet("nothing", (np.empty(0),)))
        places = [axis.locate(part) for axis, part in zip(axes, split_by_axis(axes, columns), strict=True)]
        used = [axis.subset(np.unique(place)) for axis, place in zip(axes, places, strict=True)]
        if size == math.prod(axis.size for axis in used):
            return cls(used)
        order = np.lexsort(places[::-1])
        return cls(used, IndexSet("its entries", tuple(column[order] for column in columns)))

    @cached_property
    def columns(self) -> Columns:
        if self.keys:
            return self.keys.columns if self.axes else ()
        if len(self.axes) <= 1:
            return self.axes[0].columns if self.axes else ()
        if not self.size:
            return (np.empty(0),) * self.arity
        places = np.unravel_index(np.arange(self.size), self.shape)
        return tuple(column[place] for axis, place in zip(self.axes, places, strict=True) for column in axis.columns)

    def locate(self, columns: Sequence[Floats], count: int) -> Ints:
        """The position of each of `count` keys, or -1."""
        if not self.axes:
            return np.full(count, self.size - 1)
        if self.keys:
            return self.keys.locate(columns)
        places = [axis.locate(part) for axis, part in zip(self.axes, split_by_axis(self.axes, columns), strict=True)]
        positions = places[0]
        for axis, place in zip(self.axes[1:], places[1:], strict=True):
            positions = positions * axis.size + place
            if count and place.min() < 0:
                positions[place < 0] = -1
        return np.maximum(positions, -1)

    def grid_positions(self) -> Ints:
        """Where each entry lies in the flattened product of the axes."""
        return Layout(self.axes).locate(self.columns, self.size) if self.keys else np.arange(self.size)

    def name_at(self, name: str, position: int) -> str:
        return entry_name(name, (column[position] for column in self.columns))

    def names(self, name: str) -> list[str]:
        return entry_names(name, self.columns, self.size)


def split_by_axis(axes: Sequence[IndexSet], flat: Sequence[T]) -> list[tuple[T, ...]]:
    parts, start = [], 0
    for axis in axes:
        parts.append(tuple(flat[start : start + axis.arity]))
        start += axis.arity
    return parts


def terms_of(targets: Ints, entries: Ints, size: int) -> tuple[Ints, Ints]:
    """Every term whose target is one of `entries`, as (position in entries, term)."""
    counts = np.bincount(targets, minlength=size)
    copies, positions = spread((np.cumsum(counts) - counts)[entries], counts[entries])
    return copies, np.argsort(targets, kind="stable")[positions]
