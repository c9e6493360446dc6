"""Every regime that the last stage of a linear-quadratic game passes through as one earlier variable moves.

This is parametric principal pivoting (Cottle, Pang and Stone, The Linear Complementarity Problem, section 4.5).
Between two pivots the mover's payoff is a parabola, so its best move is found exactly.
"""

from __future__ import annotations

import numpy as np

from gamec.backends.stages.linear_quadratic.regimes import REGULAR, Regime, is_regular
from gamec.backends.stages.order import Mover, magnitudes
from gamec.backends.stages.outlook import Ledger
from gamec.dsl.array_types import Floats
from gamec.grammar.deadline import check_time

_MOST_WORK = 4e9  # movers times the cube of the last stage's unknowns
_NOISE = 1e-11  # beside the largest rate, or the terms of a payoff
_PIVOTS = 4  # for each unknown; more means cycling
_CANDIDATES = 3


class Pivoting:
    """A basic value is an unknown if it is free, and its equation's value if it is held. All are scaled."""

    def __init__(self, regime: Regime) -> None:
        order, self._regime = regime.order, regime
        at = order.unknowns[-1]
        self._at = at = at[order.lower[at] < order.upper[at]]
        units = np.maximum(np.abs(regime.z[at]), regime.lengths[at])
        self._units = units = np.where(units > 0, units, 1.0)
        matrix = regime.eliminated.matrix[np.ix_(at, at)] * units
        self._weights = 1 / np.maximum(np.abs(matrix).max(axis=1, initial=0.0), 1e-300)
        matrix, is_free = matrix * self._weights[:, None], ~regime.held[at]
        # basis @ basic values = others @ the rest, which gives the tableau
        basis, others = np.where(is_free, -matrix, np.eye(len(at))), np.where(is_free, -np.eye(len(at)), matrix)
        self._inverse = np.linalg.inv(basis) if is_regular(basis, np.ones(len(at))) else None
        self._tableau = others if self._inverse is None else self._inverse @ others

    @staticmethod
    def applies(regime: Regime, mover: Mover) -> bool:
        order = regime.order
        is_small = len(order.movers(mover.stage)) * len(order.unknowns[-1]) ** 3 <= _MOST_WORK
        is_line = len(mover.own) == 1 and not len(mover.rows) and mover.stage == order.last - 1
        return is_small and is_line and order.is_last_concave and (regime.is_only_one or not order.is_lone(mover))

    def best_moves(self, mover: Mover, ledger: Ledger) -> Floats | None:
        """Paths among which the mover's best one is. None if pivoting breaks down, or the gain has no limit."""
        found, z = [], self._regime.z
        for sign in (1.0, -1.0):
            if (walk := self._walk(int(mover.own[0]), sign)) is None:
                return None
            corners, is_endless = walk
            points = np.concatenate([corners, (corners[1:] + corners[:-1]) / 2])
            terms = ledger.terms(points, z[None])
            gains = (terms[0] - terms).sum(axis=1)
            start, end, middle = gains[: len(corners) - 1], gains[1 : len(corners)], gains[len(corners) :]
            slope, curvature = 4 * middle - 3 * start - end, 2 * (start + end) - 4 * middle
            shares = np.clip(np.where(curvature < 0, -slope / (2 * curvature), 1.0), 0.0, 1.0)
            if is_endless:
                last = terms[len(corners) - 2 : len(corners)]
                noise = _NOISE * np.abs(last[:, last[0] != last[1]]).sum()
                if not (curvature[-1] < -noise or (curvature[-1] <= noise and slope[-1] <= noise)):
                    return None
                shares[-1] = max(0.0, -slope[-1] / (2 * curvature[-1])) if curvature[-1] < -noise else 0.0
            shares = np.where(slope * shares + curvature * shares**2 > 0, shares, 0.0)
            best = np.argsort(-(start + slope * shares + curvature * shares**2))[:_CANDIDATES]
            found.append(corners[best] + shares[best, None] * (corners[best + 1] - corners[best]))
        moves: Floats = np.clip(np.concatenate(found), self._regime.order.lower, self._regime.order.upper)
        return moves

    def _walk(self, variable: int, sign: float) -> tuple[Floats, bool] | None:
        """The path at each pivot and at the variable's bound, and whether there is no such bound."""
        if self._inverse is None:
            return None
        regime, order, at, z = self._regime, self._regime.order, self._at, self._regime.z
        lower, upper, place = (array[at] / self._units for array in (order.lower, order.upper, z))
        is_held, room = regime.held[at], abs((order.upper if sign > 0 else order.lower)[variable] - z[variable])
        rates = self._inverse @ (sign * self._weights * regime.eliminated.matrix[at, variable])
        values = np.where(is_held, regime.field[at] * self._weights, place)
        low = np.where(is_held, np.where(place == lower, 0.0, -np.inf), lower)
        high = np.where(is_held, np.where(place == lower, np.inf, 0.0), upper)
        columns, rows = np.empty((2, _PIVOTS * len(at) + 1, len(at)))  # each pivot changes the tableau by their product
        distances, places, noise = [0.0], [place], _NOISE * np.abs(rates).max(initial=0.0)
        for count in range(len(rows)):
            check_time()
            rates[np.abs(rates) <= noise] = 0.0
            steps = np.where(rates == 0, np.inf, (np.where(rates > 0, high, low) - values) / rates)
            step, left = max(steps.min(initial=np.inf), 0.0), room - distances[-1]
            if is_over := step >= left * (1 - _NOISE):
                unit = float(magnitudes(z[variable], regime.lengths[variable])) or 1.0
                step = left if np.isfinite(left) else max(distances[-1], unit)
            values = values + step * rates
            place = np.where(is_held, place, values)
            distances.append(distances[-1] + step)
            places.append(place)
            if is_over:
                corners = np.tile(z, (len(places), 1))
                corners[:, at] += (np.array(places) - places[0]) * self._units
                corners[:, variable] += sign * np.array(distances)
                return corners, bool(np.isinf(room))
            p = int(np.argmin(steps))
            column = self._tableau[:, p] - rows[:count, p] @ columns[:count]
            row = self._tableau[p] - columns[:count, p] @ rows[:count]
            if not (pivot := column[p]) > REGULAR:
                return None
            if is_held[p]:
                values[p], low[p], high[p] = place[p], lower[p], upper[p]
            else:
                place[p], values[p] = (upper if rates[p] > 0 else lower)[p], 0.0
                low[p], high[p] = (-np.inf, 0.0) if rates[p] > 0 else (0.0, np.inf)
            is_held[p], column[p], row[p] = not is_held[p], pivot + 1, pivot - 1
            columns[count], rows[count] = column / pivot, row
            rates = rates - columns[count] * rates[p]
        return None
