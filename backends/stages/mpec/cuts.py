"""Value-function cuts, after Blankenship and Falk: a lone follower does no worse than with any answer seen before.

Its KKT conditions alone let the leader keep it on a peak that is no longer the highest. The cuts stop a local search
where two peaks tie, and let it follow that ridge, as the optimum of a max-min problem requires.
"""

from __future__ import annotations

import numpy as np

from gamec.backends.stages.mpec.levels import Levels
from gamec.backends.stages.outlook import Outlook, row_prices
from gamec.dsl.array_types import Floats


class ValueCuts:
    """Each answer enters by its Lagrangian, which by the envelope theorem follows its peak to first order."""

    def __init__(self, levels: Levels) -> None:
        order, problem = levels.order, levels.problem
        self._levels, self._outlook, movers = levels, Outlook.of(order, order.last), order.movers(order.last)
        self.applies = len(movers) == 1 and not (order.has_prices(order.last) or self._outlook.has_given)
        self._follower = movers[0].player if movers else 0
        self._answers, self._weights = np.empty((0, order.known)), np.empty((0, problem.players + problem.rows))

    def __len__(self) -> int:
        return len(self._answers)

    def add(self, answer: Floats) -> None:
        order, problem, rows = (
            self._levels.order,
            self._levels.problem,
            self._levels.order.rows(self._levels.order.last),
        )
        weights = 1.0 * (np.arange(problem.players + problem.rows) == self._follower)
        prices = row_prices(order, order.last)[np.argmax(problem.owner[order.variables(order.last)] == self._follower)]
        weights[problem.players + rows] = prices * answer[problem.size + rows] / problem.weights[self._follower]
        self._answers = np.vstack([self._answers, answer[: order.known]])
        self._weights = np.vstack([self._weights, weights])

    def _points(self, z: Floats) -> Floats:
        points, own = np.vstack([z[: self._levels.order.known], self._answers]), self._levels.own
        points[:, own] = z[own]
        return points

    def values(self, z: Floats) -> Floats:
        """What the follower would gain by each answer."""
        outputs = self._outlook.values(self._levels.problem.binding, {self._outlook.z: self._points(z)})
        gains: Floats = outputs[0, self._follower] - np.nansum(self._weights * outputs[1:], axis=1)
        return gains

    def slopes(self, z: Floats) -> Floats:
        levels, outlook, points = self._levels, self._outlook, self._points(z)
        size, own = levels.problem.size, levels.own
        axes = np.broadcast_to(np.eye(size, levels.order.known), (len(points), size, levels.order.known))
        outputs = outlook.slopes(levels.problem.binding, {outlook.direction: axes, outlook.z: points[:, None]})
        slopes = np.zeros((len(self), len(z)))
        slopes[:, :size] = outputs[0, :, self._follower]
        slopes[:, own] -= np.nansum(self._weights[:, None] * outputs[1:, own], axis=2)
        return slopes
