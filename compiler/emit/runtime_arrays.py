"""Each definition is copied into the emitted modules that use it. It must need nothing of gamec."""

from __future__ import annotations

import functools
import itertools
import json
import re
from collections.abc import Callable
from typing import Any

import numpy as np


def each(members: Any, axis: int) -> Any:
    """An index: the labels of a set along one axis, so that formulas broadcast. A set of tuples gives several."""
    if len(members) and isinstance(members[0], tuple):
        return [each(column, axis) for column in zip(*members, strict=True)]
    has_text = not isinstance(members, range) and any(isinstance(label, str) for label in members)
    return np.array(members, dtype=object if has_text else float).reshape(-1, *[1] * (-axis - 1))


def between(first: Any, last: Any, axis: int) -> Any:
    """An index that covers first..last, whatever values they take."""
    low, high = np.nanmin(first), np.nanmax(last)
    return each(range(int(low), int(max(low, high)) + 1), axis)


@functools.cache
def _finder(members: Any, arity: int) -> Any:
    places = {key if isinstance(key, tuple) else (key,): place for place, key in enumerate(members)}
    return np.frompyfunc(lambda *key: places.get(key, -1), arity, 1)


def position(members: Any, *key: Any) -> Any:
    """Where each key lies in the set, or -1."""
    if isinstance(members, range) and np.asarray(key[0]).dtype.kind in "fi":
        offset = key[0] - members.start
        return np.where((offset >= 0) & (offset < len(members)) & (offset % 1 == 0), offset, -1).astype(int)
    return np.asarray(_finder(members, len(key))(*key), dtype=int)


class Table:
    """An array that is subscripted by labels. An entry that it lacks reads as NaN."""

    def __init__(self, values: Any, *sets: Any) -> None:
        self.values, self.sets = np.ravel(values), sets

    def locate(self, *key: Any) -> Any:
        flat: Any = 0
        for members in self.sets:
            arity = len(members[0]) if isinstance(members[0], tuple) else 1
            place, key = position(members, *key[:arity]), key[arity:]
            flat = np.where((flat < 0) | (place < 0), -1, flat * len(members) + place)
        return np.asarray(flat)

    def __getitem__(self, key: Any) -> Any:
        if not all(self.sets):
            return np.float64(np.nan)
        flat = self.locate(*key) if isinstance(key, tuple) else self.locate(key)
        return np.where(flat < 0, np.nan, self.values[flat]) if (flat < 0).any() else self.values[flat]

    def put(self, key: Any, value: Any, where: Any = True) -> None:
        flat, value, where = np.broadcast_arrays(self.locate(*key), value, where)
        self.values[flat[where]] = value[where]


def entries(value: Any, *sets: Any) -> Any:
    """A formula's value for each combination of the sets' members, as a vector."""
    return np.ravel(np.broadcast_to(value, tuple(map(len, sets))))


def tabulate(value: Any, *sets: Any) -> Table:
    return Table(entries(value, *sets), *sets)


def join(*vectors: Any) -> Any:
    return np.concatenate([np.empty(0), *vectors])


def _terms(value: Any, indices: Any, where: Any, neutral: float) -> Any:
    """The terms of a reduction along the first axis. Its indices hold the leading axes."""
    shape = np.broadcast_shapes(np.shape(value), np.shape(where), *map(np.shape, indices))
    terms = np.broadcast_to(value if where is True else np.where(where, value, neutral), shape)
    return np.reshape(terms, (-1, *shape[len(indices) :]))


def sum_over(value: Any, *indices: Any, where: Any = True) -> Any:
    return np.sum(_terms(value, indices, where, 0.0), axis=0)


def prod_over(value: Any, *indices: Any, where: Any = True) -> Any:
    return np.prod(_terms(value, indices, where, 1.0), axis=0)


def min_over(value: Any, *indices: Any, where: Any = True) -> Any:
    return np.min(_terms(value, indices, where, np.inf), axis=0)


def max_over(value: Any, *indices: Any, where: Any = True) -> Any:
    return np.max(_terms(value, indices, where, -np.inf), axis=0)


def norm_over(value: Any, *indices: Any, where: Any = True) -> Any:
    return np.linalg.norm(_terms(value, indices, where, 0.0), axis=0)


def pick(which: Any, *items: Any) -> Any:
    """The item of a list, counted from 1."""
    value = items[0]
    for number, item in enumerate(items[1:], 2):
        value = np.where(which == number, item, value)
    return value


def attains(term: Any, extreme: Any) -> Any:
    """1 for a term that decides a min or a max, and else 0."""
    return 1.0 * np.isclose(term, extreme, rtol=1e-11, atol=0.0)


def recursion(step: Callable[..., Any], *domains: Any) -> Any:
    """Tables that are defined by their own entries. Each sweep settles those whose inputs are no longer NaN."""
    tables, unknown = [tabulate(np.nan, *sets) for sets in domains], -1
    while True:
        tables, before = step(*tables), unknown
        unknown = sum(int(np.isnan(table.values).sum()) for table in tables)
        if unknown in (0, before):
            return tables


def packed(value: Any, *indices: Any, where: Any = True, shape: Any = ()) -> Any:
    """One argument of an extern."""
    value, where, *_ = np.broadcast_arrays(value, where, *indices)
    return *(array.reshape(-1, *array.shape[len(indices) :]) for array in (value, where)), shape


def call(function: Callable[..., float], *arguments: Any) -> Any:
    """Calls an extern once for each value of the indices around it."""
    result = np.full(np.broadcast_shapes(*(value.shape[1:] for value, _, _ in arguments)), np.nan)
    for entry in np.ndindex(result.shape):
        given = []
        for *arrays, shape in arguments:
            value, kept = (np.broadcast_to(np.moveaxis(a, 0, -1), (*result.shape, len(a)))[entry] for a in arrays)
            given.append(value[kept].astype(float).reshape(shape) if shape else float(value[0]))
        if not any(np.isnan(argument).any() for argument in given):
            result[entry] = function(*given)
    return result


def labels(name: str, *sets: Any) -> list[str]:
    """The names that gamec's results give to the entries."""

    def spelled(label: Any) -> str:
        if isinstance(label, tuple):
            return ",".join(map(spelled, label))
        needs_quotes = isinstance(label, str) and re.search(r'[,\[\]"]|^\s*[-+]?\d+\s*$|^$', label)
        return json.dumps(label, ensure_ascii=False) if needs_quotes else str(label)

    return [f"{name}[{spelled(key)}]" if key else name for key in itertools.product(*sets)]


def formula(function: Callable[..., Any]) -> Any:
    """Accepts lists for arrays. What is undefined is NaN, with no warning: a branch that is not taken often is."""

    def array(value: Any) -> Any:
        return np.asarray(value, dtype=float) if isinstance(value, list | tuple | np.ndarray | int | float) else value

    @functools.wraps(function)
    def wrapped(*arguments: Any, **named: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*map(array, arguments), **{name: array(value) for name, value in named.items()})

    return wrapped
