"""One player's gain from values alone, with the size by which the move that earns it is judged."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gamec.backends.core.scales import SIZE, SMALL_MOVE, Neighbourhood
from gamec.backends.core.settings import Settings
from gamec.backends.derivative_free.descent import Memory
from gamec.backends.derivative_free.goal import share_of_tolerance
from gamec.backends.derivative_free.oracle import View
from gamec.backends.derivative_free.response import Response
from gamec.backends.derivative_free.scales import player_scales
from gamec.backends.derivative_free.slopes import noise_level
from gamec.dsl.array_types import Bools, Floats

ULPS = 4  # rounding errors of a payoff that a gain may be
_ENDLESS = 1e11  # small moves
_STENCIL = 1e-3  # of a variable's size, for the parabola that shows whether it is off its own peak
_RIVAL_SAMPLES = 3


@dataclass
class Move:
    gain: float
    w: Floats
    size: float  # what tol multiplies
    is_settled: bool = True  # the search came to an end


class Responder:
    """`size` is the player's scale, and `rounding` the error of its payoff."""

    def __init__(self, view: View, settings: Settings, size: float, rounding: float) -> None:
        self._view, self._settings, self._size, self._rounding = view, settings, size, rounding
        self._problem = view.oracle.problem
        self._enough = share_of_tolerance(self._problem, settings, view.player, settings.tol * size)
        view.excuse_violations()

    def exceeds(self, move: Move) -> bool:
        return move.gain > self._settings.tol * move.size + ULPS * self._rounding

    def best_move(self) -> Move:
        view = self._view
        found = self._search()
        if not self.exceeds(found) and (fine := view.space.in_own_units(view.own)) is not view.space:
            view.space = view.feasible.simple = fine
            found = max(self._search(), found, key=lambda move: move.gain)
        if self.exceeds(found):
            return replace(found, size=max(found.size, self._size_by_curvature(found)))
        return self._by_fewer_variables(found) or found

    def local_gain(self) -> Move:
        """A test of the first-order conditions."""
        response = self._response(self._view.cost, self._rounding).locally(Memory())
        return Move(max(response.gain, 0.0), response.w, self._size, response.is_settled)

    def _response(self, cost: Callable[[Floats], float], noise: float) -> Response:
        return Response(cost, self._view.feasible, self._view.own, self._enough / 20, share=1e-5, noise=noise)

    def _search(self) -> Move:
        view, rounding = self._view, self._rounding
        is_vector = len(view.space.frame(view.own)) > 1
        noise = max(rounding, noise_level(view.cost, view.space, view.own) if is_vector else 0.0)
        response = self._response(view.cost, noise).globally(Memory())
        flat = max(self._settings.tol * self._size, self._enough, ULPS * rounding)
        length, gain = self._open_length(response.w), response.gain
        at_half = response.at_own - view.cost((view.own + response.w) / 2) if length > 1 else 0.0
        if length > 1 and 0 < gain <= flat * length and abs(at_half - gain / 2) <= gain / 20:
            # Values fix a slope only to within the tolerance, so a straight one that is gentler counts as flat.
            response = self._response(lambda w: view.cost(w) + 2 * flat * max(self._open_length(w) - 1, 0.0), noise)
            response.globally(Memory())
        elif length > _ENDLESS and at_half < 0.999 * gain:
            return Move(np.inf, response.w, self._size)
        is_settled = response.is_settled and noise <= max(flat, 100 * rounding)
        return Move(max(response.gain, 0.0), response.w, self._size, is_settled)

    def _open_length(self, w: Floats) -> float:
        """How many small moves w lies away, in directions without a bound."""
        view, move = self._view, w - self._view.own
        is_open = np.isinf(np.where(move > 0, view.space.upper, view.space.lower))
        return float(np.abs(move / (SMALL_MOVE * np.where(view.own == 0, 1.0, view.own)))[is_open].max(initial=0.0))

    def _size_by_curvature(self, move: Move) -> float:
        """What such a move would gain after the rivals had moved a little: the size for a variable at or near 0."""
        view, step = self._view, move.w - self._view.own
        twice = view.own + 2 * step
        if (
            self._problem.players == 1
            or not np.isfinite(move.gain)
            or (np.abs(step) > view.space.units(view.own) / 1e3).any()
        ):
            return 0.0
        if (view.space.project(twice) != twice).any() or view.cost(twice) < view.cost(view.own) - move.gain / 2:
            return 0.0  # it is not curvature that ends the move
        near, changes = Neighbourhood(self._problem, view.x, view.duals), []
        for point, duals in zip(*near.sample(np.ones((_RIVAL_SAMPLES, 1)), np.random.default_rng(0)), strict=True):
            point = view.oracle.whole.project(point)
            point[view.positions] = view.own
            moved = view.oracle.view(view.player, point, duals)
            changes.append(abs(moved.cost(move.w) - moved.cost(view.own) + move.gain))
        return float(np.nan_to_num(SIZE * np.median(changes) ** 2 / move.gain, posinf=0.0))

    def _by_fewer_variables(self, found: Move) -> Move | None:
        """A move that gains too much for the variables that it changes, though not for the player's larger ones."""
        view, space = self._view, self._view.space
        is_alone = space.lower < space.upper
        if is_alone.sum() < 2:
            return None
        for region in space.regions:
            is_alone[region.positions] = False
        for j in np.flatnonzero(is_alone).tolist():
            is_moved = np.arange(len(view.own)) == j
            size = self._try_own_peak(j)
            trials = [np.where(is_moved, found.w, view.own), *view.moves_of(is_moved)]
            w = min((w for w in trials if view.feasible.holds(w)), key=view.cost, default=view.own)
            length = max(1.0, self._open_length(w))
            move = Move(view.cost(view.own) - view.cost(w), w, size * length)
            if self.exceeds(move):
                move.size = max(self._size_of(is_moved) * length, self._size_by_curvature(move))
            if self.exceeds(move):
                return move
        return None

    def _try_own_peak(self, j: int) -> float:
        """Evaluates the vertex of a parabola along one variable, and gives the size that its curvature makes."""
        view = self._view
        step = np.where(np.arange(len(view.own)) == j, _STENCIL * view.own, 0.0)
        sides = [view.own - step, view.own + step]
        if not step.any() or any((view.space.project(w) != w).any() or not view.feasible.holds(w) for w in sides):
            return 0.0
        below, above = (view.cost(w) - view.cost(view.own) for w in sides)
        if not 0 < below + above < np.inf:
            return 0.0
        view.cost(view.space.project(view.own + step * np.clip((below - above) / (2 * (below + above)), -100, 100)))
        return float((below + above) * (SMALL_MOVE / _STENCIL) ** 2)

    def _size_of(self, is_moved: Bools) -> float:
        view, moving = self._view, np.zeros(self._problem.size, dtype=bool)
        moving[view.positions[is_moved]] = True
        return float(player_scales(view.oracle, view.x, view.duals, moving=moving)[view.player])
