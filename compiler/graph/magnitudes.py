"""The sizes of a Jacobian's terms, through its auxiliaries: how large each equation is, and what moves it."""

from __future__ import annotations

import numpy as np

from gamec.compiler.graph.jacobian import Jacobian
from gamec.compiler.graph.segments import Places
from gamec.dsl.array_types import Floats

_DEPTH = 3  # sums within sums through which sizes are passed on


class Magnitudes:
    """`entries` are a square Jacobian's, usually without their signs. Results cover the auxiliaries too."""

    def __init__(self, jacobian: Jacobian, entries: Floats) -> None:
        self._jacobian, self._size, self._width = jacobian, jacobian.shape[1], jacobian.width
        self._depth = _DEPTH if jacobian.has_chains else min(jacobian.auxiliaries, 1)
        runs = [(s.defines_auxiliaries, (s.rows, s.columns, entries[s.span])) for s in jacobian.segments]
        self._outputs, self._definitions = ([run for is_own, run in runs if is_own == own] for own in (False, True))

    def terms(self, sizes: Floats) -> Floats:
        """For each equation, the sum of the terms that unknowns of these sizes make."""
        known = np.zeros(self._width)
        known[: len(sizes)] = sizes
        for _ in range(self._depth):
            known[self._size :] = self._sums(self._definitions, known)[self._size :]
        totals = self._sums(self._outputs, known)
        totals[self._size :] = known[self._size :]
        return totals

    def _sums(self, runs: list[tuple[Places, Places, Floats]], known: Floats) -> Floats:
        totals = np.zeros(self._width)
        for rows, columns, entries in runs:
            rows.add(totals, entries * columns.take(known))
        return totals

    def shortest_moves(self, terms: Floats) -> Floats:
        """For each unknown, the least move that changes some equation by its share of `terms`; infinite if none does.

        An equation's terms are shared equally among its entries. Those whose `terms` are 0 or infinite do not count.
        """
        felt, moved = np.zeros(self._width), np.zeros(self._width)
        np.divide(self._jacobian.row_counts[: len(terms)], terms, out=felt[: len(terms)], where=terms > 0)
        for runs in (self._outputs, *[self._definitions] * self._depth):
            for rows, columns, entries in runs:
                columns.raise_to(moved, rows.take(felt) * entries)
            felt[self._size :] = moved[self._size :] * self._jacobian.row_counts[self._size :]
        moves: Floats = np.divide(1.0, moved, out=np.full(self._width, np.inf), where=moved > 0)
        return moves[: self._size]
