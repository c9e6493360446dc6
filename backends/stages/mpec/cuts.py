"""Value-function cuts: a lone follower must do no worse than on any other peak of its payoff that has been seen.

Its KKT conditions alone let the leader keep it on a peak that is no longer the highest. The cuts stop a local search
where two peaks tie, and let it follow that ridge, as the optimum of a max-min problem requires.
"""

from __future__ import annotations

import numpy as np

from gamec.backends.mcp.multipliers import find_multipliers
from gamec.backends.stages.mpec.levels import Levels
from gamec.backends.stages.order import DISTINCT, Mover
from gamec.backends.stages.outlook import LOOSELY, Outlook, row_prices
from gamec.backends.stages.subgames import ALLOWANCE
from gamec.dsl.array_types import Floats


class ValueCuts:
    """Newton's method follows each peak as the leader moves. By the envelope theorem its Lagrangian has the slopes."""

    def __init__(self, levels: Levels) -> None:
        self._order = order = levels.order
        self._levels, self._outlook, movers = levels, Outlook.of(order, order.last), order.movers(order.last)
        self.applies = len(movers) == 1 and not (order.has_prices(order.last) or self._outlook.has_given)
        self._mover = movers[0] if movers else Mover(order.last, 0, levels.own[:0], levels.rows[:0])
        self._follower = self._mover.player
        self._peaks = np.empty((0, order.size))
        self._followed: tuple[bytes, Floats] | None = None

    def __len__(self) -> int:
        return len(self._peaks)

    def add(self, peak: Floats) -> None:
        """A search by values leaves a peak on a row without its multiplier."""
        x, duals = self._order.split(peak)
        peak = self._order.path(x, find_multipliers(self._levels.subgames.last_stage.after(x), x, duals))
        self._peaks, self._followed = np.vstack([self._peaks, peak]), None

    def _points(self, z: Floats) -> Floats:
        """z, and then each peak after its leader's choice. One that is lost stays where it was seen."""
        order, subgames, own = self._order, self._levels.subgames, self._levels.own
        if self._followed is None or self._followed[0] != z.tobytes():
            peaks = self._peaks.copy()
            peaks[:, own] = z[own]
            subgames.allow(ALLOWANCE)
            found, is_solved = subgames.stationary(order.last, peaks)
            account = subgames.ledger(self._mover).at(both := np.vstack([found, peaks]), both)
            new, old = np.where(account.meets_rows(LOOSELY), account.terms.sum(axis=1), np.inf).reshape(2, -1)
            # Newton's method may as well end in a valley, or on the peak that z is on.
            is_followed = is_solved & (new <= old) & subgames.differ(found, z, DISTINCT)
            peaks = np.where(is_followed[:, None], found, peaks)
            self._followed = z.tobytes(), np.vstack([z[: order.known], peaks[:, : order.known]])
        return self._followed[1]

    def _weights(self, peaks: Floats) -> Floats:
        """Of the losses and the rows, in the follower's Lagrangian at each peak."""
        order, problem, rows = self._order, self._order.problem, self._order.rows(self._order.last)
        prices = row_prices(order, order.last)[np.argmax(problem.owner[order.variables(order.last)] == self._follower)]
        weights = np.zeros((len(peaks), problem.players + problem.rows))
        weights[:, self._follower] = 1.0
        weights[:, problem.players + rows] = prices * peaks[:, problem.size + rows] / problem.weights[self._follower]
        return weights

    def values(self, z: Floats) -> Floats:
        """What the follower would gain on each peak."""
        points = self._points(z)
        outputs = self._outlook.values(self._order.problem.binding, {self._outlook.z: points})
        gains: Floats = outputs[0, self._follower] - np.nansum(self._weights(points[1:]) * outputs[1:], axis=1)
        return gains

    def slopes(self, z: Floats) -> Floats:
        order, outlook, points, own = self._order, self._outlook, self._points(z), self._levels.own
        size = order.problem.size
        axes = np.broadcast_to(np.eye(size, order.known), (len(points), size, order.known))
        outputs = outlook.slopes(order.problem.binding, {outlook.direction: axes, outlook.z: points[:, None]})
        slopes = np.zeros((len(self), len(z)))
        slopes[:, :size] = outputs[0, :, self._follower]
        slopes[:, own] -= np.nansum(self._weights(points[1:])[:, None] * outputs[1:, own], axis=2)
        return slopes
