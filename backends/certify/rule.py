"""The one rule that accepts a feasible point. Each kind of model measures gains, and this decides."""

from __future__ import annotations

import numpy as np

from gamec.backends.certify.feasibility import Feasibility
from gamec.backends.core.settings import Settings
from gamec.backends.core.verdict import Certificate, Gains, describe_gain
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats

_SCIP = (
    "Some bounds come from SCIP's branch and bound in floating point: they rule out gains above a millionth of the "
    "player's scale, and first-order conditions rule out smaller ones nearby"
)


def decide(problem: Problem, found: Certificate, gains: Gains, settings: Settings) -> Certificate:
    """Fills in the verdict of a feasible point's certificate."""
    found.measured, found.deviation, found.proved = gains, gains.moves, bool(gains.is_proved.all())
    found.gains = np.maximum(gains.amounts, 0.0)
    found.gap = float(problem.weights @ found.gains + gains.slack_cost)
    found.fault = gains.multiplier_fault
    if (gaining := gains.exceed(settings.tol) & ~np.isnan(gains.amounts)).any():
        player = int(np.argmax(np.where(gaining, found.gains / np.maximum(gains.sizes, 1e-300), -1.0)))
        found.fault = describe_gain(problem, player, found.gains[player], found.x, gains.moves, found.duals)
        found.fault += _multipliers_paid(problem, found.duals, player)
    is_within_atol = settings.atol is not None and found.gap <= settings.atol and not gains.is_sign_wrong
    found.by_gap = is_within_atol and found.fault is not None
    if found.fault is None or is_within_atol:
        unknown = "a gain could not be computed" if np.isnan(found.gap) else None
        found.fault = gains.doubt or unknown
        found.is_undecided = found.fault is not None
    if found.accepted and gains.rests_on_scip:
        found.notes = list(dict.fromkeys([*found.notes, _SCIP]))
    return found


def no_gains(problem: Problem, x: Floats, *, is_proved: bool) -> Gains:
    """Those of a pure system, in which nobody wants anything."""
    nothing = np.zeros(problem.players)
    return Gains(nothing, x, nothing, nothing, np.full(problem.players, is_proved))


def add_multipliers(gains: Gains, state: Feasibility, priced: Bools) -> None:
    """A multiplier that players pay must not be negative, nor be paid on a constraint that is slack."""
    problem, duals, tol = state.problem, state.duals, state.tol
    gains.slack_cost = float(np.abs(duals * state.rows)[priced & (duals != 0)].sum())
    priced = priced & ~problem.program.is_equality
    if not priced.any():
        return
    if ((duals > 0) & (-state.rows > state.allowed))[priced].any():
        state.use_lengths()
    stakes = (problem.weights[problem.owner] * state.scales.variables)[state.scales.variables > 0]
    least = stakes.min() if len(stakes) else 0.0
    gains.is_sign_wrong = bool((duals < 0)[priced].any())
    wrong = priced & ((duals < 0) | ((-state.rows > state.allowed) & (-duals * state.rows > tol * least)))
    if wrong.any():
        row = int(np.argmax(np.where(wrong, np.abs(duals * state.rows), -1.0)))
        why = "negative" if duals[row] < 0 else f"not 0, though the constraint has a slack of {-state.rows[row]:.6g}"
        gains.multiplier_fault = f"the multiplier of {problem.row_name(row)}, {duals[row]:.6g}, is {why}"


def _multipliers_paid(problem: Problem, duals: Floats, player: int) -> str:
    program = problem.program
    if not duals[program.is_priced].any():
        return ""
    rows = program.responses.rows[program.responses.players == player]
    rows = rows[program.is_priced[rows] & (duals[rows] != 0)]
    listed = ", ".join(f"{problem.row_name(row)} at {duals[row]:.6g}" for row in rows[:3])
    return f", with the multiplier{'s' if len(rows) > 1 else ''} of {listed}" if len(rows) else ""
