"""The values that discrete variables may take: all the integers, or those of a list."""

from __future__ import annotations

import numpy as np

from gamec.dsl.array_types import Bools, Floats, Ints
from gamec.dsl.constants import Data
from gamec.dsl.model import Declaration, Model
from gamec.grammar.errors import GameError

_NEARLY_WHOLE = 8 * np.finfo(np.float64).eps  # relative: a bound of 0.3 / 0.1 admits 3


class Allowed:
    """The list of variable j is `values[starts[j] : stops[j]]`, ascending. Points may have leading axes."""

    def __init__(self, model: Model, data: Data) -> None:
        self.is_integer: Bools = np.zeros(model.size, dtype=bool)
        self._starts, self._stops = np.zeros(model.size, dtype=np.intp), np.zeros(model.size, dtype=np.intp)
        self._values: Floats = np.empty(0)
        for declaration in model.declarations:
            if declaration.listed is None:
                self.is_integer[declaration.positions] = declaration.is_integer
            else:
                self._add(declaration, model, data)
        self._listed: Ints = np.flatnonzero(self._stops > self._starts)

    def _add(self, declaration: Declaration, model: Model, data: Data) -> None:
        frame, back = declaration.frame.distinct(declaration.list_indices)
        rows, values = np.empty(0, dtype=np.intp), np.empty(0)
        for item in declaration.listed or ():
            inner, parent = data.expand(frame, item.clauses)
            rows = np.concatenate([rows, parent])
            values = np.concatenate([values, data.checked(item.body, inner, declaration.place) + 0.0])
        if not np.isfinite(values).all():
            raise GameError(f"the listed values of '{declaration.table.name}' must be finite", declaration.place)
        is_kept = (values == np.floor(values)) | (not declaration.is_integer)
        rows, values = np.unique(np.array([rows, values])[:, is_kept], axis=1)
        edges = len(self._values) + np.searchsorted(rows, np.arange(frame.size + 1))
        at, self._values = declaration.positions, np.concatenate([self._values, values])
        self._starts[at], self._stops[at] = edges[back], edges[back + 1]
        if (empty := self._starts[at] == self._stops[at]).any():
            name = model.variable_name(int(at[np.argmax(empty)]))
            raise GameError(
                f"the list of {name} holds no {'integer' if len(is_kept) > is_kept.sum() else 'value'}",
                declaration.place,
            )

    def list_of(self, position: int) -> Floats | None:
        start, stop = self._starts[position], self._stops[position]
        return self._values[start:stop] if stop > start else None

    def at_most(self, x: Floats) -> Floats:
        """The greatest allowed value up to each entry, or -inf."""
        return self._nearest(np.floor(x), x, up=False)

    def at_least(self, x: Floats) -> Floats:
        """The least allowed value from each entry on, or inf."""
        return self._nearest(np.ceil(x), x, up=True)

    def tightened(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest allowed values within bounds that may be off by their rounding."""
        is_discrete = self.is_integer | (self._stops > self._starts)
        ends = []
        for bound, inward, outward in ((lower, self.at_least, self.at_most), (upper, self.at_most, self.at_least)):
            inside, outside = inward(bound), outward(bound)
            with np.errstate(invalid="ignore"):
                is_near = is_discrete & np.isfinite(bound) & (np.abs(outside - bound) <= _NEARLY_WHOLE * np.abs(bound))
            ends.append(np.where(is_near, outside, inside))
        return ends[0], ends[1]

    def _nearest(self, whole: Floats, x: Floats, *, up: bool) -> Floats:
        result = np.where(self.is_integer, whole + 0.0, x)
        if len(at := self._listed):
            sought, starts, stops = x[..., at], self._starts[at], self._stops[at]
            low, high = np.broadcast_to(starts, sought.shape), np.broadcast_to(stops, sought.shape)
            while (is_open := low < high).any():  # one bisection in every list at once
                middle = (low + high) // 2
                value = self._values.take(middle, mode="clip")
                is_below = is_open & (value < sought if up else value <= sought)
                low, high = np.where(is_below, middle + 1, low), np.where(is_below, high, middle)
            found = low if up else low - 1
            beyond = np.where(np.isnan(sought), np.nan, np.inf if up else -np.inf)
            is_found = (found >= starts) & (found < stops) & ~np.isnan(sought)
            result[..., at] = np.where(is_found, self._values.take(found, mode="clip"), beyond)
        return result
