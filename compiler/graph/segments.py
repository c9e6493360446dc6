"""Runs of a sparse matrix's entries. A diagonal, a full row or a full column then costs no gather or scatter."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gamec.compiler.graph.nodes import as_slice
from gamec.dsl.array_types import Floats, Ints

_LONG = 1000  # entries: a shorter run is not worth looking at


class Places:
    """The rows, or the columns, of a run."""

    def __init__(self, positions: Ints) -> None:
        self._positions, self._slice, self._is_one = positions, None, False
        if len(positions) > _LONG:
            first = int(positions[0])
            self._is_one = first == positions[-1] and bool((positions == first).all())
            self._slice = slice(first, first + 1) if self._is_one else as_slice(positions)

    def take(self, array: Floats) -> Floats:
        """One value for each entry, or one for them all."""
        return array[self._slice or self._positions]

    def add(self, totals: Floats, values: Floats) -> None:
        if self._slice:
            totals[self._slice] += values.sum() if self._is_one else values
        else:
            totals += np.bincount(self._positions, values, len(totals))

    def raise_to(self, largest: Floats, values: Floats) -> None:
        if self._slice:
            np.maximum(largest[self._slice], values.max() if self._is_one else values, out=largest[self._slice])
        else:
            np.maximum.at(largest, self._positions, values)


class Segment(NamedTuple):
    span: slice
    rows: Places
    columns: Places
    defines_auxiliaries: bool
