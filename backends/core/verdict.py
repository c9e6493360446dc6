"""What the certificate found at one point."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gamec.backends.core.scales import Scales, unknown_scales
from gamec.backends.core.status import Status
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats

_VANISHED = 1e-50  # a gap this small that still fails comes from a far tail, where payoffs are all but 0


@dataclass
class Gains:
    """All that a kind of model supplies to the rule that accepts a point. The arrays follow the players."""

    amounts: Floats  # an upper bound where `is_proved`, and otherwise what the best move that was found earns
    moves: Floats  # those moves, each player's in its own entries
    sizes: Floats  # what `tol` multiplies
    rounding: Floats  # the gain that rounding can fake
    is_proved: Bools
    upper: Floats | None = None  # bounds that are known, whether or not they are low enough for a proof
    rests_on_scip: bool = False
    doubt: str | None = None  # why some gain is not known well enough
    slack_cost: float = 0.0  # the multipliers times their rows' slacks
    multiplier_fault: str | None = None
    is_sign_wrong: bool = False  # of a multiplier

    def allowed(self, tol: float) -> Floats:
        return tol * self.sizes + self.rounding

    def exceed(self, tol: float) -> Bools:
        return ~(self.amounts <= self.allowed(tol))


@dataclass
class Certificate:
    x: Floats
    duals: Floats
    scales: Scales
    violation: float
    gains: Floats  # NaN where they were not measured, as at an infeasible point
    gap: float
    deviation: Floats  # each player's best move that was found
    fault: str | None  # why this is not an equilibrium, in the model's terms; None if it is one
    measured: Gains | None = None
    proved: bool = False
    is_feasible: bool = True
    is_undecided: bool = False  # it failed though nothing against it was found
    is_noisy: bool = False  # the gains that are left are a black box's own scatter
    by_gap: bool = False  # it passed only by atol
    evidence: tuple[Status, str] | None = None  # that the game has no equilibrium
    notes: list[str] = field(default_factory=list)  # sentences for the result's message
    extras: dict[str, Any] = field(default_factory=dict)  # further fields for the result's JSON

    @classmethod
    def unmeasured(cls, x: Floats, duals: Floats, scales: Scales, violation: float, fault: str | None) -> Certificate:
        """Before any gain is known. `fault` says why the point is not feasible."""
        gains = np.full(len(scales.players), np.nan)
        return cls(x, duals, scales, violation, gains, np.nan, x, fault, is_feasible=fault is None)

    @classmethod
    def unfinished(cls, problem: Problem, x: Floats, duals: Floats | None) -> Certificate:
        """Of a point about which nothing is known, as time ran out."""
        duals = np.full(problem.rows, np.nan) if duals is None else duals
        return cls.unmeasured(
            x, duals, unknown_scales(problem), np.nan, "the certificate could not be finished in time"
        )

    @property
    def accepted(self) -> bool:
        return self.fault is None

    def is_better_than(self, other: Certificate | None) -> bool:
        def rank(c: Certificate) -> tuple[bool, bool, bool, float]:
            size = c.gap if c.is_feasible else c.violation
            size = np.inf if c.is_feasible and not c.accepted and 0 < size < _VANISHED else size
            return not c.accepted, not c.is_feasible, c.measured is None, size if np.isfinite(size) else np.inf

        return other is None or rank(self) < rank(other)


def describe_gain(
    problem: Problem, player: int, gain: float, x: Floats, deviation: Floats, duals: Floats | None = None
) -> str:
    own = np.flatnonzero((problem.owner == player) & (deviation != x))
    own = own[np.argsort(-np.abs(deviation - x)[own] / np.maximum(np.abs(deviation), np.abs(x))[own], kind="stable")]
    moves = [f"{problem.model.variable_name(j)} from {_apart(x[j], deviation[j])}" for j in own[:3]]
    move = ", ".join(moves) + (f" and {len(own) - 3} more" if len(own) > 3 else "")
    name = problem.model.player_name(player)
    if problem.program.is_price[player]:
        (j,) = np.flatnonzero(problem.owner == player)
        slack = "" if problem.program.has_externs else f": its slack is {problem.field(x, duals)[j]:.6g}"
        return f"the market for {name.removeprefix('clear ')} does not clear at {x[j]:.6g}{slack}"
    is_lone_leader = problem.program.is_leader[player] and problem.program.is_leader.sum() == 1
    if is_lone_leader and np.allclose(deviation[own], x[own], rtol=1e-9, atol=0.0):
        return f"{name} gains {gain:.6g} at another equilibrium of the followers, who break ties in its favour"
    if np.isinf(gain):
        return f"{name} can gain without limit by moving {move} and beyond"
    return f"{name} can gain {gain:.6g}" + (f" by moving {move}" if move else "")


def _apart(first: float, second: float) -> str:
    digits = next((d for d in (6, 9, 12) if f"{first:.{d}g}" != f"{second:.{d}g}"), 17)
    return f"{first:.{digits}g} to {second:.{digits}g}"
