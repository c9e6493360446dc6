"""Equilibria on a tie, as in undercutting, which best responses approach only by the last digit.

The tied variables move together. Above such an equilibrium someone gains by going lower, and below it by going
higher, so it is a root of the signed gain.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gamec.backends.core.run import Iterate, Run
from gamec.backends.core.verdict import Certificate
from gamec.backends.methods.discrete.cases import at_thresholds
from gamec.dsl.array_types import Bools, Floats

_SAME = 1e-9  # relative
_ROUND = 1e-7  # relative: so near to a number of four digits, that number is the likelier answer
_STEPS = 24
_FIRST_STEP, _GROWTH = 0.25, 8.0  # of the tied value; and the most that a step outgrows the one before it


def along_tie(run: Run, refused: Certificate) -> Iterator[Iterate]:
    return _along(run, *_tie(run, refused), refused)


def _along(run: Run, x: Floats, is_tied: Bools, refused: Certificate) -> Iterator[Iterate]:
    problem = run.problem
    if len(np.unique(problem.owner[is_tied])) < 2:
        return
    run.tried.append("a search along a tie")
    low, high = (problem.lower - x)[is_tied].max(), (problem.upper - x)[is_tied].min()
    unit = np.abs(x[is_tied]).max() or refused.scales.units[is_tied].max() or 1.0
    shift, known = 0.0, list[tuple[float, float]]()
    for _ in range(_STEPS):
        moved = x + shift * is_tied
        plain = np.where(is_tied, [float(f"{value:.4g}") for value in moved], x)
        if (plain != moved).any() and np.allclose(plain, moved, _ROUND, 0.0):
            yield Iterate(plain, refused.duals, check=True)
        yield Iterate(moved, refused.duals, check=True)
        if (found := run.certificate) is None or not found.is_feasible:
            return
        pulls = np.where(is_tied, np.nan_to_num(found.gains[problem.owner] * np.sign(found.deviation - found.x)), 0.0)
        if (pulls > 0).any() and (pulls < 0).any():  # the smaller side leaves, as a dearer firm does in a price war
            leaves = pulls * (np.sign(pulls).sum() or -1.0) < 0
            yield from _along(run, np.where(leaves, found.deviation, found.x), is_tied & ~leaves, found)
            return
        if not (pull := float(pulls[np.argmax(np.abs(pulls))])):
            return
        known.append((shift, pull))
        shift = float(np.clip(_next_shift(known, unit), low, high))
        if any(shift == old for old, _ in known):
            return


def _tie(run: Run, refused: Certificate) -> tuple[Floats, Bools]:
    """The point after the move that gains most, and the variables that it ties. Those all but equal are made so."""
    problem, moves = run.problem, refused.deviation
    x = np.where(problem.owner == np.argmax(np.nan_to_num(refused.gains)), moves, refused.x)
    if not (is_tied := at_thresholds(problem, x, refused.duals)).any():
        return x, is_tied
    value = x[np.argmax(is_tied)]
    is_equal = np.isclose(x, value, _SAME, 0.0) & is_tied
    is_equal |= np.isclose(moves, value, _SAME, 0.0) & (moves != refused.x) & ~problem.is_discrete
    return np.where(is_equal, value, x), is_tied | is_equal


def _next_shift(known: list[tuple[float, float]], unit: float) -> float:
    """By the secant method, kept between the nearest pulls of either sign."""
    here, pull = known[-1]
    if len(known) == 1:
        return float(here + np.sign(pull) * _FIRST_STEP * unit)
    before, earlier = known[-2]
    secant = here - pull * (here - before) / (pull - earlier) if pull != earlier else np.nan
    opposed = [shift for shift, other in known if other * pull < 0 and (shift - here) * pull > 0]
    if opposed:
        end = min(opposed, key=lambda shift: abs(shift - here))
        return secant if min(here, end) < secant < max(here, end) else (here + end) / 2
    farthest = here + np.sign(pull) * _GROWTH * abs(here - before)
    return float(secant if min(here, farthest) < secant < max(here, farthest) else farthest)
