"""Tells a maximum from a payoff that creeps towards a ceiling until doubles can no longer see it rise."""

from __future__ import annotations

import numpy as np

from gamec.backends.core.scales import Scales, reach
from gamec.backends.core.starts import central_point
from gamec.compiler.graph.rounding import output_error
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_INVISIBLE = 1e-280
_FURTHER = np.array([[3.0], [1e2], [1e5]])


def saturation_fault(problem: Problem, x: Floats, duals: Floats, scales: Scales) -> str | None:
    """As with -exp(-x) at x = 800: far out on an open side, with slopes lost to underflow or to cancellation."""
    if np.isfinite(problem.lower).all() and np.isfinite(problem.upper).all():
        return None
    centre = central_point(problem)
    scale = scales.players[problem.owner]
    is_out = np.isinf(np.where(x > centre, problem.upper, problem.lower))
    is_out &= (np.abs(x - centre) > 100 * reach(centre)) | (scale < _INVISIBLE)
    if not is_out.any():
        return None
    function, underflows = problem.program.field, []
    with np.errstate(under="call", call=lambda *_: underflows.append(True)):
        values = function.plan.run(problem.binding, problem.inputs(x, duals))
    noise = output_error(function, values, problem.binding) / problem.weights[problem.owner]
    is_lost = bool(underflows) or not problem.program.has_kinks  # only a kink makes a payoff truly flat in part
    is_out &= (is_lost & (scale < _INVISIBLE)) | (noise * reach(x) > 1e-3 * scale)
    if not is_out.any():
        return None
    # A player who is indifferent everywhere has no slopes either, and is where it should be.
    here, back = (problem.deviation_losses(x, w, duals) for w in (x, np.where(is_out, centre, x)))
    is_out &= (back - here > 1e-9 * (np.abs(here) + np.abs(back)))[problem.owner]
    # Nor is a plateau a ceiling if the payoff falls again beyond it.
    beyond = problem.deviation_losses(x, np.where(is_out, centre + _FURTHER * (x - centre), x), duals)
    is_out &= ~(beyond - here > 1e-6 * (back - here))[:, problem.owner].any(axis=0)
    if not is_out.any():
        return None
    j = int(np.argmax(is_out))
    player, name = problem.model.player_name(int(problem.owner[j])), problem.model.variable_name(j)
    return f"the payoff of {player} only levels off as {name} grows, to within rounding at {x[j]:.6g}; bound {name}"
