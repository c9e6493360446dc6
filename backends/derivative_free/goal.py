"""When a point is worth a certificate, for methods that pay for every value."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gamec.backends.core.run import Iterate, Run, Stop
from gamec.backends.core.scales import SIZE, SMALL_MOVE
from gamec.backends.core.settings import Settings
from gamec.backends.derivative_free.oracle import Oracle
from gamec.backends.derivative_free.scales import player_scales
from gamec.compiler.graph.rounding import EPSILON
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_BELOW_TOL = 1e-3


def share_of_tolerance(problem: Problem, settings: Settings, player: int, wanted: float) -> float:
    """The least gain that matters for this player, whose scale times tol is `wanted`."""
    if settings.atol is None:
        return wanted
    return max(float(settings.atol / (problem.players * problem.weights[player])), _BELOW_TOL * wanted)


class Goal:
    """The gains that the certificate will allow, by scales that are measured again when the point has moved far."""

    def __init__(self, run: Run, oracle: Oracle) -> None:
        self.run, self._oracle = run, oracle
        self._measured_at: Floats | None = None
        self.scales = np.zeros(run.problem.players)
        self._margin = 0.5

    def locate(self, x: Floats, duals: Floats | None = None) -> bool:
        """Whether the scales fell so far that gains which were measured before are now too rough."""
        if self._measured_at is not None and (np.abs(x - self._measured_at) <= 2 * self._reach(x)).all():
            return False
        before, duals = self.scales, np.zeros(self.run.problem.rows) if duals is None else duals
        self.scales, self._measured_at = player_scales(self._oracle, x, duals, self._oracle.whole.units(x)) / SIZE, x
        return bool((self.scales < before / 10).any())

    def _reach(self, x: Floats) -> Floats:
        return SMALL_MOVE * self._oracle.whole.units(x)

    def precision(self, player: int) -> float:
        """How exactly the player's gain must be known."""
        run = self.run
        wanted = run.settings.tol * self.scales[player]
        return 0.02 * self._margin * share_of_tolerance(run.problem, run.settings, player, wanted)

    def is_met(self, gains: Floats, costs: Floats) -> bool:
        """Whoever gives an atol is taken to want it met, unless it is far below what tol allows."""
        problem, settings = self.run.problem, self.run.settings
        allowed = settings.tol * self.scales * (1.0 if settings.atol is None else _BELOW_TOL)
        if settings.atol is not None and problem.weights @ gains <= 1.8 * self._margin * settings.atol:
            return True
        return bool((gains <= self._margin * np.maximum(allowed, 8 * EPSILON * np.abs(costs))).all())

    def tighten(self) -> bool:
        """After a refusal. Whether the certificate found a gain far away, which no local search would."""
        refused = self.run.certificate
        assert refused is not None
        if refused.is_noisy:
            raise Stop("the gains that are left are as small as the noise in the payoffs")
        if refused.is_feasible and np.isfinite(refused.scales.players).all():
            self._measured_at, self.scales = refused.x, refused.scales.players / SIZE
            self._oracle.adopt_units(np.where(refused.deviation == 0, refused.x, refused.deviation))
        # A linear payoff makes a long move of a slight slope, which is no sign of another peak.
        is_clear = (refused.gains > 1e-4 * self.scales)[self.run.problem.owner]
        is_far = bool((is_clear & (np.abs(refused.deviation - refused.x) > 0.1 * self._reach(refused.x))).any())
        self._margin *= 1.0 if is_far else 0.1
        return is_far

    def iterate(
        self, x: Floats, duals: Floats | None, gains: Floats, *, check: bool = False, paid: float = 0.0
    ) -> Iterate:
        return Iterate(x, duals, float(self.run.problem.weights @ gains + paid), check, gains=gains)


def from_start(run: Run, iterates: Iterator[Iterate]) -> Iterator[Iterate]:
    """Puts the start first, with its gap if the first iterate is there."""
    first = next(iterates, None)
    if first is not None and np.array_equal(first.x, run.start):
        yield replace(first, is_step=False)
    else:
        yield Iterate(run.start, is_step=False)
        yield from [first] if first else []
    yield from iterates
