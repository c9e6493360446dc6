"""Points so near a refused one that only its digits tell them apart. Each must pass the certificate itself."""

from __future__ import annotations

import numpy as np

from gamec.backends.mcp.active_set import active_set
from gamec.backends.mcp.complementarity import Complementarity, finished
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_FEWEST_DIGITS, _MOST_DIGITS = 6, 15  # 4.5 stands for 4.50000; beyond 15 a double's digits are noise
_VANISHED = 1e-5  # of a known magnitude: about how near to 0 a method without exact slopes comes
_STEPS = 8  # Newton's method needs no more from so near


def printed_precision(x: Floats) -> Floats:
    """Half a unit in the last digit that each value shows."""
    exponents = np.floor(np.log10(np.where(x == 0, 1.0, np.abs(x))))
    precision = np.zeros(len(x))
    for digits in range(_MOST_DIGITS, _FEWEST_DIGITS - 1, -1):
        last = 10.0 ** (exponents + 1 - digits)
        is_shown = np.abs(x / last - np.round(x / last)) <= 2 * 10.0 ** (digits - _MOST_DIGITS - 1)
        precision = np.where(is_shown, last / 2, precision)
    return np.where(x == 0, 0.0, precision)


def without_vanished(values: Floats, magnitudes: Floats) -> Floats:
    """An entry that only tends to 0 has no size of its own to be judged by, so 0 itself is tried."""
    return np.where(np.abs(values) <= _VANISHED * magnitudes, 0.0, values)


def solution_within(problem: Problem, x: Floats, duals: Floats, radius: Floats) -> tuple[Floats, Floats]:
    """Where Newton's method goes from x, cut back to the radius, and its multipliers there."""
    system = Complementarity.of_game(problem.holding(problem.rounded(x)))
    system.least_units = np.where(x == 0, 1.0, np.abs(x))
    if start := system.start_at(x, np.nan_to_num(duals)):
        system.rescale(start)
        found, duals = system.split(finished(active_set(system, start, steps=_STEPS))[0])
        x = np.clip(found, x - radius, x + radius)
    return np.clip(x, problem.lower, problem.upper), duals
