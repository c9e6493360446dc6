"""The sizes of a Jacobian's terms, through its auxiliaries: how large each equation is, and what moves it."""

from __future__ import annotations

import numpy as np

from gamec.compiler.graph.jacobian import Jacobian
from gamec.dsl.array_types import Floats

_DEPTH = 3  # sums within sums through which sizes are passed on


class Magnitudes:
    """`entries` are a square Jacobian's, usually without their signs. Results cover the auxiliaries too."""

    def __init__(self, jacobian: Jacobian, entries: Floats) -> None:
        self._jacobian, self._size, self._width = jacobian, jacobian.shape[1], jacobian.width
        self._depth = _DEPTH if jacobian.has_chains else min(jacobian.auxiliaries, 1)
        # The outputs' entries come first, then the auxiliaries' definitions, then the -1 of each.
        parts = slice(jacobian.output_entries), slice(jacobian.output_entries, len(entries) - jacobian.auxiliaries)
        self._outputs, self._definitions = ((jacobian.rows[p], jacobian.columns[p], entries[p]) for p in parts)

    def terms(self, sizes: Floats) -> Floats:
        """For each equation, the sum of the terms that unknowns of these sizes make."""
        known = np.zeros(self._width)
        known[: len(sizes)] = sizes
        rows, columns, entries = self._definitions
        for _ in range(self._depth):
            known[self._size :] = np.bincount(rows, entries * known[columns], self._width)[self._size :]
        rows, columns, entries = self._outputs
        known[: self._size] = np.bincount(rows, entries * known[columns], self._size)
        return known

    def shortest_moves(self, terms: Floats) -> Floats:
        """For each unknown, the least move that changes some equation by its share of `terms`; infinite if none does.

        An equation's terms are shared equally among its entries. Those whose `terms` are 0 or infinite do not count.
        """
        felt, moved = np.zeros(self._width), np.zeros(self._width)
        np.divide(self._jacobian.row_counts[: len(terms)], terms, out=felt[: len(terms)], where=terms > 0)
        rows, columns, entries = self._outputs
        np.maximum.at(moved, columns, felt[rows] * entries)
        rows, columns, entries = self._definitions
        for _ in range(self._depth):
            np.maximum.at(moved, columns, (moved * self._jacobian.row_counts)[rows] * entries)
        moves: Floats = np.divide(1.0, moved, out=np.full(self._width, np.inf), where=moved > 0)
        return moves[: self._size]
