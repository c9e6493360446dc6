"""Array values. An array is its axes and a rule for its entries, so its size costs SymPy nothing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import TypeVar

import sympy

from gamec.dsl import arithmetic
from gamec.dsl import terms as t
from gamec.dsl.model import Table
from gamec.dsl.sets import IndexSet, Layout, split_by_axis
from gamec.grammar.errors import GameError, Place

Part = TypeVar("Part", bound=t.Tree)
Key = tuple[t.Expr, ...]
Mask = Callable[[Key], list[t.Condition]]


def _everywhere(_: Key) -> list[t.Condition]:
    return []


@dataclass(frozen=True)
class Array:
    axes: tuple[IndexSet, ...]
    entry: Callable[[Key], t.Expr]
    mask: Mask = _everywhere  # the conditions under which a ragged array has an entry
    is_text: bool = False
    table: Table | None = None  # set where this is a table's bare name
    declared: int = 0  # how many subscripts its declaration has

    @property
    def scalar(self) -> t.Expr:
        return self.entry(())

    @property
    def arity(self) -> int:
        return sum(axis.arity for axis in self.axes)

    def describe(self) -> str:
        return describe_axes(self.axes)


def describe_axes(axes: Sequence[IndexSet]) -> str:
    if len(axes) == 1 and axes[0].is_list:
        return f"a list of {axes[0].size}"
    sizes = " x ".join(str(axis.size) for axis in axes)
    return f"an array over [{', '.join(axis.name for axis in axes)}] ({sizes})" if axes else "a number"


def scalar(expr: t.Expr, is_text: bool = False) -> Array:
    return Array((), lambda _: expr, is_text=is_text)


def of_table(table: Table, prefix: Key = (), declared: int | None = None) -> Array:
    """A table as a value, with its first subscripts given by `prefix`."""
    layout, axes, skipped = table.layout, list(table.layout.axes), 0
    while skipped < len(prefix):
        skipped += axes.pop(0).arity

    def mask(key: Key) -> list[t.Condition]:
        return [t.Member(t.handle_of(layout.keys), *prefix, *key)] if layout.keys and key else []

    declared = layout.arity - len(prefix) if declared is None else declared
    return Array(tuple(axes), lambda key: table.at(*prefix, *key), mask, table.is_text, table, declared)


def new_indices(axis: IndexSet, names: Sequence[str] = ()) -> tuple[t.Index, ...]:
    letter = axis.name[0].lower() if axis.name.isidentifier() else "k"
    indices = tuple(t.Index(names[k] if names else letter) for k in range(axis.arity))
    for index, has_text, column in zip(indices, axis.has_text, axis.columns, strict=True):
        index.is_text, index.labels = has_text, column
    return indices


def run_over(array: Array) -> tuple[tuple[t.Index, ...], list[t.Clause]]:
    """Fresh indices, and the clauses that take them through every entry of the array."""
    clauses = [t.Over(t.handle_of(axis), *new_indices(axis)) for axis in array.axes]
    key = t.bound_indices(clauses)
    return key, [*clauses, *map(t.Where, array.mask(key))]


def depends_on(array: Array, indices: Key) -> bool:
    return not t.free_indices(array.entry(run_over(array)[0])).isdisjoint(indices)


def common_axis(first: IndexSet, second: IndexSet) -> IndexSet:
    """The axis on which two axes meet."""
    if first.size == second.size:
        if first.is_list or second.is_list:
            return second if first.is_list else first
        if (first.is_range and second.is_range) or first.same_labels(second):
            return first
        raise GameError(f"the labels differ, so entries cannot be paired: {first.describe()} meets {second.describe()}")
    raise GameError(f"shapes do not match: {describe_axes([first])} meets {describe_axes([second])}")


def convert(key: Key, source: IndexSet, target: IndexSet, place: Place) -> Key:
    """The key on `target` of the entry that is paired with `key` on `source`."""
    if source is target or not source.size:
        return (key * target.arity)[: target.arity]
    if source.is_range and target.is_range:
        return (key[0] + int(target.columns[0][0] - source.columns[0][0]),)
    if target.is_list or source.is_list:
        name = "position" if target.is_list else "label"
        return tuple(Table(name, "param", place, Layout([source]), data=column).at(*key) for column in target.columns)
    return key


def on_axes(array: Array, axes: Sequence[IndexSet], place: Place) -> Array:
    """The same values indexed by `axes`; a number is repeated."""
    if not array.axes:
        value = array.scalar
        return Array(tuple(axes), lambda _: value, is_text=array.is_text)
    if len(array.axes) != len(axes):
        raise GameError(f"shapes do not match: {describe_axes(axes)} meets {array.describe()}")
    for axis, own in zip(axes, array.axes, strict=True):
        common_axis(axis, own)

    @cache
    def own_key(key: Key) -> Key:
        parts = zip(split_by_axis(axes, key), axes, array.axes, strict=True)
        return tuple(item for part, axis, own in parts for item in convert(part, axis, own, place))

    return Array(tuple(axes), lambda k: array.entry(own_key(k)), lambda k: array.mask(own_key(k)), array.is_text)


def align(arrays: Sequence[Array], place: Place) -> list[Array]:
    axes: tuple[IndexSet, ...] = ()
    for array in arrays:
        if axes and array.axes and len(axes) != len(array.axes):
            raise GameError(f"shapes do not match: {describe_axes(axes)} meets {array.describe()}")
        axes = tuple(map(common_axis, axes, array.axes)) if axes and array.axes else axes or array.axes
    return [on_axes(array, axes, place) for array in arrays]


def either(masks: Sequence[list[t.Condition]]) -> list[t.Condition]:
    """Ragged arrays meet wherever any has an entry, so that one which lacks it is an error, not a silent zero."""
    distinct = list(dict.fromkeys(tuple(mask) for mask in masks if mask))
    return [t.AnyOf(*(t.AllOf(*mask) for mask in distinct))] if len(distinct) > 1 else list(*distinct)


def entrywise(rule: Callable[..., t.Expr], arrays: Sequence[Array], place: Place) -> Array:
    if not any(array.axes for array in arrays):
        return scalar(rule(*(array.scalar for array in arrays)))
    aligned = align(arrays, place)
    return Array(
        aligned[0].axes,
        cache(lambda key: rule(*(array.entry(key) for array in aligned))),
        lambda key: either([array.mask(key) for array in aligned]),
    )


@cache
def _canonical_index(name: str, height: int, position: int) -> t.Index:
    return t.Index(name)


def _height(expr: t.Expr) -> int:
    return int(max(map(_height, expr.args), default=0) + isinstance(expr, t.Reduction))


def reduction(kind: type[t.Reduction], body: t.Expr, clauses: Sequence[t.Clause]) -> t.Expr:
    """Bound indices are named by depth, so that two copies of `sum(q)` are equal and computed once."""
    if kind is t.SumOver and (body is sympy.S.Zero or not clauses):
        return body
    expr = kind(body, *clauses)
    height = _height(expr)
    bound = t.bound_indices(list(clauses))
    return expr.xreplace({index: _canonical_index(index.name, height, k) for k, index in enumerate(bound)})


def reduce_all(kind: type[t.Reduction], array: Array, clauses: Sequence[t.Clause] = ()) -> t.Expr:
    key, own = run_over(array)
    return reduction(kind, array.entry(key), [*clauses, *own])


def matrix_product(left: Array, right: Array, place: Place) -> Array:
    if not left.axes or not right.axes:
        raise GameError("'@' needs an array on each side; multiply by a number with '*'")
    inner = common_axis(left.axes[-1], right.axes[0])
    split = left.arity - left.axes[-1].arity

    @cache
    def entry(key: Key) -> t.Expr:
        shared = new_indices(inner)
        left_key = (*key[:split], *convert(shared, inner, left.axes[-1], place))
        right_key = (*convert(shared, inner, right.axes[0], place), *key[split:])
        masks = [left.mask(left_key), right.mask(right_key)]
        # A ragged matrix is a sparse one: its missing entries are zeros.
        present = masks[0] + masks[1] if key else either(masks)
        product = arithmetic.multiply([left.entry(left_key), right.entry(right_key)])
        return reduction(t.SumOver, product, [t.Over(t.handle_of(inner), *shared), *map(t.Where, present)])

    return Array(left.axes[:-1] + right.axes[1:], entry)


def transpose(array: Array) -> Array:
    axes = array.axes[::-1]

    def flipped(key: Key) -> Key:
        return tuple(item for part in split_by_axis(axes, key)[::-1] for item in part)

    return Array(axes, lambda key: array.entry(flipped(key)), lambda key: array.mask(flipped(key)), array.is_text)


def stack(items: Sequence[Array], place: Place) -> Array:
    """A list whose items are expressions."""
    if len({len(item.axes) for item in items}) > 1:
        raise GameError("the items of a list must have one shape: " + " meets ".join(i.describe() for i in items[:4]))
    aligned = align(items, place)

    def entry(key: Key) -> t.Expr:
        if not aligned:
            return sympy.S.Zero
        if key[0].is_Integer and 1 <= key[0] <= len(aligned):
            return aligned[key[0] - 1].entry(key[1:])
        return t.Pick(key[0], *(item.entry(key[1:]) for item in aligned))

    axes = (IndexSet.range(1, len(items), is_list=True), *(aligned[0].axes if aligned else ()))
    Layout(axes)  # refuses a list that has grown too large, before its entries are written out
    is_text = any(item.is_text for item in items)
    return Array(axes, cache(entry), lambda key: either([item.mask(key[1:]) for item in aligned]), is_text)


def comprehension(body: Array, layout: Layout, indices: Key) -> Array:
    """[body for ...]: the body at each entry of the layout, whose subscripts are `indices`."""

    def at(part: Part, key: Key) -> Part:
        return part.xreplace(dict(zip(indices, key, strict=False)))

    def mask(key: Key) -> list[t.Condition]:
        own = [t.Member(t.handle_of(layout.keys), *key[: len(indices)])] if layout.keys else []
        return [*own, *(at(condition, key) for condition in body.mask(key[len(indices) :]))]

    # A slice's subscripts are checked, and this array has no table to check them either.
    axes = (*(axis.as_slice() for axis in layout.axes), *body.axes)
    return Array(axes, lambda key: at(body.entry(key[len(indices) :]), key), mask, body.is_text)
