"""Every variable climbs its owner's payoff by the sign of its slope alone (Riedmiller and Braun's Rprop).

Where a payoff is not concave, Newton's method heads for wherever the slopes vanish, such as a price that nobody pays.
Signs point to a peak however small the slopes are, and end near enough to it for Newton's method to finish.
"""

from __future__ import annotations

import numpy as np

from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_ROUNDS = 150
_FIRST_STEP, _LAST_STEP = 0.25, 2e-3  # of a variable's size
_LONGER, _SHORTER = 1.4, 0.5  # their product is below 1, so that a variable that swings settles


def climbed(problem: Problem, x: Floats, units: Floats) -> Floats | None:
    """None if the variables do not settle. Constraints other than the strategy sets are not seen."""
    slopes, last = problem.field(x), np.zeros(len(x))
    steps = _FIRST_STEP * np.maximum(np.abs(x), units)
    for _ in range(_ROUNDS):
        signs = np.sign(np.nan_to_num(slopes))
        is_stopped = (signs == 0) | (x == np.where(signs > 0, problem.lower, problem.upper))
        if (is_stopped | (steps <= _LAST_STEP * np.maximum(np.abs(x), units))).all():
            return x
        agreement = np.where(is_stopped, 0.0, signs * last)
        steps *= np.where(agreement > 0, _LONGER, np.where(agreement < 0, _SHORTER, 1.0))
        trial = problem.project(x - signs * steps)
        if np.isnan(found := problem.field(trial)).any():
            steps, last = steps * _SHORTER, np.zeros(len(x))
        else:
            x, slopes, last = trial, found, np.where(agreement < 0, 0.0, signs)
    return None
