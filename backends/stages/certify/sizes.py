"""What an early mover's gain is held against: the change that small moves of the same variables make."""

from __future__ import annotations

import numpy as np

from gamec.backends.core.scales import SIZE, SMALL_MOVE
from gamec.backends.stages.last_stage import SOLVED
from gamec.backends.stages.order import NEGLIGIBLE, Mover, Order
from gamec.backends.stages.search.lines import Tried
from gamec.backends.stages.search.scan import Scan
from gamec.dsl.array_types import Bools, Floats, Ints

_IN_SIGHT = 1e-3  # of a variable's length: the model's unit excuses no longer move
_MOVED = 1e-6  # of the move's longest part, in units: a variable that moves less does not earn the gain
_UNFELT = 1e-9  # units
_ILL = 1e-7  # a rounding error, beside the terms and beside their change
_NEAR, _STEEPEST = 1e-2, 1e5  # where a payoff grows ten times faster than a parabola, a nearer change is the guide
_RESIDUE = 1e-22  # of the sizes: what the later stages' error leaves of a sum of squares that is 0
_INWARDS = np.array([0.9, 0.7, 0.5, 0.3, *10.0 ** -np.arange(1, 31)])
_OUTWARDS = np.array([2.0, 10.0, 1e3])


class Sizes:
    """For one path, with the later stages' reactions counted. No other variable's terms, however large, count.

    `is_blind` says that the later stages could not be solved after any small move of some variable.
    """

    def __init__(self, order: Order, mover: Mover, scan: Scan, lengths: Floats) -> None:
        self._order, self._mover, self._scan, own = order, mover, scan, mover.own
        self._x, width = scan.paths[0, own], (order.upper - order.lower)[own]
        resolution = _UNFELT if order.problem.program.is_continuous else SOLVED
        self._resolution = resolution * np.maximum(np.abs(self._x), lengths[own])
        self._lengths = np.where(np.abs(self._x) <= NEGLIGIBLE * lengths[own], lengths[own], 0.0)
        value = np.minimum(np.abs(self._x), width)
        units = np.stack([value, self._lengths, _NEAR * value]) * ~order.is_discrete[own]
        self._units = units.max(axis=0)
        values = self._x + SMALL_MOVE * np.stack([units, -units])
        values = np.clip(values, order.lower[own], order.upper[own])
        is_move, changes = values != self._x, np.full(values.shape, np.nan)
        self.gaining = scan.paths[
            :0
        ]  # the paths after those of these moves that gain, whether or not they meet the rows
        self.is_on_pole = False  # so near one that rounding drowns every gain
        if is_move.any():
            tried = self._moved(np.nonzero(is_move)[2], values[is_move], with_rows=False)
            errors, terms = scan.errors_of(tried), np.abs(scan.base.terms).sum()
            self.is_on_pole = bool(((errors > _ILL * np.abs(tried.gain)) & (errors > _ILL * terms)).all())
            self.gaining = tried.z[tried.surplus > 0]
            changes[is_move] = np.where(np.abs(tried.gain) <= tried.noise, 0.0, np.abs(tried.gain))
        self.is_blind = bool((np.isnan(changes).all(axis=(0, 1)) & is_move.any(axis=(0, 1))).any())
        self._is_level = (changes[:, 0] == 0).any(axis=0)
        # The gentler side counts, as the other may hold a jump or an explosion.
        by_value, self._by_length, _ = SIZE * np.nan_to_num(np.fmin(*changes))
        self._by_steeper_side = float(SIZE * np.nan_to_num(np.fmax(*changes[:, 0]), posinf=0.0).sum())
        self._by_value = np.fmin(by_value, SIZE * _STEEPEST * np.fmax(*changes[:, 2]))

    def _moved(self, which: Ints, values: Floats, *, with_rows: bool = True) -> Tried:
        z = np.repeat(self._scan.paths, len(values), axis=0)
        z[np.arange(len(z)), self._mover.own[which]] = values
        return self._scan.attempt(z, np.zeros(len(z), dtype=np.intp), with_rows=with_rows)

    @property
    def whole(self) -> float:
        return float(np.maximum(self._by_value, self._by_length).sum())

    def least_allowed(self, tol: float) -> float:
        """A gain that would pass whichever move earned it."""
        return max(tol * float(self._by_value.min()), _RESIDUE * self.whole) if len(self._by_value) else 0.0

    def of_moves(self, z: Floats) -> Floats:
        moves = np.abs(z[:, self._mover.own] - self._x)
        is_in_sight = moves <= _IN_SIGHT * self._lengths
        sizes = np.where(is_in_sight, np.maximum(self._by_value, self._by_length), self._by_value)
        relative = np.where(moves > 0, moves / np.maximum(self._units, moves), 0.0)
        shares = np.minimum(
            1.0, relative / np.maximum(_MOVED * relative.max(axis=1, keepdims=True, initial=0.0), 1e-300)
        )
        found = (sizes * shares).sum(axis=1)
        return np.where(self.are_unfelt(z), max(self.whole, self._by_steeper_side), found)

    def are_unfelt(self, z: Floats) -> Bools:
        """Moves so short that the later stages' tolerance may excuse them from reacting."""
        return np.asarray((np.abs(z[:, self._mover.own] - self._x) <= self._resolution).all(axis=1))

    def levelling_off(self) -> int | None:
        """A variable along whose open side the payoff creeps up to a limit, with no kink at which it gets there."""
        order, own = self._order, self._mover.own
        is_open = np.isinf(np.where(self._x > 0, order.upper[own], order.lower[own]))
        for k in np.flatnonzero(self._is_level & is_open & (self._x != 0)).tolist():
            values = np.clip(
                self._x[k] * np.concatenate([_OUTWARDS, _INWARDS]), order.lower[own[k]], order.upper[own[k]]
            )
            tried = self._moved(np.full(len(values), k), values)
            is_worse = tried.gain < -tried.noise
            is_level = np.isfinite(tried.gain[0]) and not is_worse[: len(_OUTWARDS)].any()
            if is_level and is_worse.any() and tried.regime[np.argmax(is_worse)] == tried.regime[0]:
                return int(own[k])
        return None
