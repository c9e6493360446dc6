"""Values for params that come from Python or the command line."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from gamec.dsl.array_types import Floats
from gamec.dsl.arrays import describe_axes
from gamec.dsl.labels import encode
from gamec.dsl.model import Table
from gamec.dsl.sets import IndexSet, Layout
from gamec.grammar.errors import GameError

_SUBSCRIPT = re.compile(r'\s*("(?:[^"\\]|\\.)*+"\s*|[^,]*+)(?:,|$)')


def _is_labelled(value: object) -> bool:
    """A dict or a pandas object, which is recognised without importing pandas."""
    return isinstance(value, Mapping) or (hasattr(value, "items") and hasattr(value, "index"))


def layout_for(name: str, value: object, default: Layout) -> Layout:
    """The layout of a param declared without subscripts: that of its own value, if the given one fits it."""
    if _is_labelled(value):
        if not default.axes:
            raise GameError(f"'{name}' has no sets to match labels with; declare it as param {name}[F]")
        return default
    shape = _as_array(name, value).shape
    if shape in ((), default.shape):
        return default
    return Layout([IndexSet.range(1, size, is_list=True) for size in shape])


def entries_for(name: str, value: object, layout: Layout) -> Floats:
    """One float for each entry of the layout."""
    if _is_labelled(value):
        from gamec.dsl.data.python import match_labels

        picked = match_labels(name, value, [axis.keys() for axis in layout.axes]).ravel()[layout.grid_positions()]
        for position, entry in enumerate(picked):
            if entry is None:
                raise GameError(f"the value given for '{name}' has no entry for {layout.name_at(name, position)}")
        return _defined(name, _as_array(name, picked), layout)
    array = _as_array(name, value)
    if array.shape == layout.shape:
        array = array.ravel()[layout.grid_positions()] if layout.keys else array.ravel()
    elif not array.ndim:
        array = np.full(layout.size, array)
    elif array.shape != (layout.size,) or not layout.keys:
        shape = " x ".join(map(str, array.shape))
        raise GameError(f"'{name}' is {describe_axes(layout.axes)}, but the value given has {shape} entries")
    return _defined(name, array, layout)


def split_label(label: str) -> tuple[str, list[float]] | None:
    """The name and the key of an entry's label, as in x[north, 2] or x["New York",2]."""
    name, _, rest = label.strip().partition("[")
    if not rest.endswith("]"):
        return None
    words = [match[1].strip() for match in _SUBSCRIPT.finditer(rest[:-1]) if match[0]]
    try:
        return name.strip(), [encode(_subscript(word)) for word in words]
    except (ValueError, OverflowError):
        return None


def _subscript(word: str) -> float | str:
    if word.startswith('"'):
        return str(json.loads(word, strict=False))
    return int(word) if re.fullmatch(r"[-+]?[0-9]+", word) else word


def row_of(table: Table, key: list[float]) -> int:
    """The position of the entry, or -1."""
    fits = len(key) == table.layout.arity and key
    return int(table.layout.locate([np.array([part]) for part in key], 1)[0]) if fits else -1


def entry_for(label: str, value: object, table: Table) -> tuple[int, float]:
    """The position of the one entry that the label names, and its value."""
    parts = split_label(label)
    row = row_of(table, parts[1]) if parts else -1
    if row < 0:
        raise GameError(f"there is no {label} to set: '{table.name}' is {describe_axes(table.layout.axes)}")
    if isinstance(value, str) and not table.is_text:
        raise GameError(f"the value given for {label} is the text '{value}', not a number")
    return row, float(entries_for(label, value, Layout([]))[0])


def _defined(name: str, array: Floats, layout: Layout) -> Floats:
    if np.isnan(array).any():
        raise GameError(f"the value given for {layout.name_at(name, int(np.argmax(np.isnan(array))))} is not a number")
    return array


def _as_array(name: str, value: Any) -> Floats:
    try:
        if hasattr(value, "toarray"):  # a SciPy sparse matrix
            value = value.toarray()
        if hasattr(value, "mask") and hasattr(value, "filled"):  # a masked array hides its missing entries
            value = value.astype(np.float64).filled(np.nan)
        plain = np.asarray(value)
        if plain.dtype.kind in "biuf":
            return np.array(plain, dtype=np.float64)
        if plain.dtype.kind not in "OU":
            raise TypeError
        items = np.array(value, dtype=object)
        return np.array([encode(item) for item in items.ravel()], dtype=np.float64).reshape(items.shape)
    except (TypeError, ValueError, OverflowError):
        raise GameError(f"the value given for '{name}' is not a number, a label or a rectangular array") from None
