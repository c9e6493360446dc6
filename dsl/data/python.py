"""Params given from Python as dicts or pandas objects, matched by label and never by position."""

from __future__ import annotations

import datetime
import decimal
import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gamec.dsl.data.cells import Key, Label, loose_key, show_key, show_some, to_label
from gamec.grammar.errors import GameError, did_you_mean


def _is_labelled(value: object) -> bool:
    return hasattr(value, "items")


def match_labels(name: str, value: object, axes: Sequence[Sequence[Key]]) -> NDArray[np.object_]:
    """An array over `axes` of floats and labels, with None where `value` has no entry.

    Labels outside the sets are passed over, as rows of a file are, unless an entry is missing too: then they
    are most likely misspelt, and are reported.
    """
    result = np.full([len(axis) for axis in axes], None, dtype=object)
    if not result.size:
        return result
    if not axes:
        raise GameError(f"param '{name}' is one number, but it was given a {type(value).__name__}")
    finders = [_Axis(axis) for axis in axes]
    strangers: list[tuple[Key, _Axis]] = []
    seen: set[tuple[int | None, ...]] = set()
    for key, entry in _entries(name, value, (), finders):
        parts = _split(key, finders)
        place = tuple(axis.find(part) for axis, part in zip(finders, parts, strict=True))
        if None in place:
            strangers.append((parts[place.index(None)], finders[place.index(None)]))
            continue
        if place in seen:
            raise GameError(f"param '{name}' was given two values for {show_key(key)}")
        seen.add(place)
        result[place] = _entry(name, key, entry)
    if strangers and len(seen) < result.size:
        key, axis = strangers[0]
        known = [str(other[0]) for other in axis.keys[:2000] if len(other) == 1 and isinstance(other[0], str)]
        hint = did_you_mean(str(key[0]), known) or f", which has {show_some(map(show_key, axis.keys), 5)}"
        raise GameError(f"param '{name}' is matched by label, and {show_key(key)} is not in its set{hint}")
    return result


class _Axis:
    def __init__(self, keys: Sequence[Key]) -> None:
        self.keys = keys
        self.arity = len(keys[0])
        self._exact = {key: k for k, key in enumerate(keys)}
        self._loose: dict[Key, int] | None = None

    def find(self, key: Key) -> int | None:
        if key in self._exact:
            return self._exact[key]
        if self._loose is None:
            loose = {loose_key(key): k for k, key in enumerate(self.keys)}
            self._loose = loose if len(loose) == len(self.keys) else {}
        return self._loose.get(loose_key(key))


def _split(key: Key, axes: Sequence[_Axis]) -> list[Key]:
    parts = []
    for axis in axes:
        parts.append(key[: axis.arity])
        key = key[axis.arity :]
    return parts


def _entries(name: str, value: Any, prefix: Key, axes: Sequence[_Axis]) -> Iterator[tuple[Key, object]]:
    """Every entry under its whole key, however that is spread over tuples and levels of nesting."""
    depth = sum(axis.arity for axis in axes)
    if len(prefix) == depth and not _is_labelled(value):
        yield prefix, value
    elif len(prefix) < depth and _is_labelled(value):
        for label, inner in _items(value, depth - len(prefix)):
            yield from _entries(name, inner, prefix + _key(name, label), axes)
    elif len(prefix) < depth and (isinstance(value, list | tuple) or np.ndim(value) > 0):
        axis = next((a for a, part in zip(axes, _split(prefix, axes), strict=True) if len(part) < a.arity), axes[-1])
        if len(value) != len(axis.keys):
            raise GameError(f"param '{name}' needs {len(axis.keys)} values for {show_key(prefix)}, not {len(value)}")
        for key, inner in zip(axis.keys, value, strict=True):
            yield from _entries(name, inner, prefix + key, axes)
    else:
        given = "more" if len(prefix) == depth else len(prefix)
        raise GameError(f"param '{name}' has {depth} subscript(s), but its entry at {show_key(prefix)} has {given}")


def _items(value: Any, remaining: int) -> Iterator[tuple[object, object]]:
    if not hasattr(value, "columns"):
        yield from value.items()
    elif len(value.columns) == 1 and value.index.nlevels == remaining:
        yield from value.iloc[:, 0].items()
    else:
        # A frame's own items() runs over its columns, but its rows are the first subscript.
        for column, series in value.items():
            for row, entry in series.items():
                yield (row, column), entry


def _key(name: str, label: object) -> Key:
    if isinstance(label, tuple) and label:
        return tuple(part for inner in label for part in _key(name, inner))
    return (_label(name, label),)


def _label(name: str, label: object) -> Label:
    if isinstance(label, str):
        return str(label)
    if isinstance(label, numbers.Integral) and abs(int(label)) < 10**18:
        return int(label)
    if isinstance(label, float | np.floating):
        return to_label(float(label))
    if isinstance(label, datetime.date):
        return str(label).removesuffix(" 00:00:00")
    raise GameError(f"param '{name}' has a key of type {type(label).__name__}; labels are integers or text")


def _entry(name: str, key: Key, entry: object) -> float | str | None:
    if isinstance(entry, np.ndarray) and entry.ndim == 0:
        entry = entry.item()
    if isinstance(entry, str):
        return str(entry)
    if entry is None or type(entry).__name__ in ("NAType", "NaTType"):
        return None
    if not isinstance(entry, numbers.Real | decimal.Decimal | np.bool_):
        raise GameError(f"param '{name}' at {show_key(key)} is a {type(entry).__name__}, not a number or a label")
    try:
        number = float(entry)
    except (OverflowError, ValueError):
        raise GameError(f"param '{name}' at {show_key(key)} does not fit a floating-point number") from None
    return None if math.isnan(number) else number
