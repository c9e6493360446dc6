"""The first path of a search."""

from __future__ import annotations

import numpy as np

from gamec.backends.stages.subgames import ALLOWANCE, RESCALINGS, Subgames
from gamec.dsl.array_types import Floats

_UNEVEN = 24  # starts in which each early variable is rescaled on its own


def path_after(subgames: Subgames, x: Floats, *, at_any_cost: bool = True) -> Floats:
    """With the later stages solved as far as they can be, and the units measured there."""
    order, given = subgames.order, subgames.run.settings.start_duals
    z = order.path(x, np.zeros(order.problem.rows) if given is None else given)
    if order.has_slopes:
        z = _within_early_rows(subgames, subgames.in_domain(0, z[None]).ravel())
    z = order.rounded(z)
    subgames.allow(ALLOWANCE)
    subgames.measure_at(z)
    found, (is_solved,) = subgames.settle(order.last, z[None], 1)
    is_worth_care = at_any_cost and not is_solved and not subgames.dead_ends(order.last, z[None])[0]
    confirmed = subgames.confirmed(order.last, z) if is_worth_care else None
    found = found.ravel() if confirmed is None else confirmed
    z = z if order.has_run_away(found) else found
    subgames.measure_at(order.without_dust(z))
    # Newton's method in one stage has little patience with the next, whose start may be off by magnitudes.
    for stage in () if subgames.elimination else range(order.last - 1, 0, -1):
        found, (is_solved,) = subgames.stationary(stage, z[None])
        if not is_solved:
            break
        subgames.measure_at(order.without_dust(z := found.ravel()))
    return z


def _within_early_rows(subgames: Subgames, z: Floats) -> Floats:
    """Where z breaks one, or is on a pole, as equal qualities are, the first rescaling that does neither."""
    order, problem = subgames.order, subgames.order.problem
    x, duals = order.split(z)
    draws = np.random.default_rng(0).uniform(-1.0, 0.5, (_UNEVEN, len(x)))
    shares = np.vstack([np.outer([1.0, *RESCALINGS], np.ones(len(x))), 10.0**draws])
    anchor, rows = np.clip(0.0, problem.lower, problem.upper), order.is_early_row & ~problem.program.is_equality
    lengths = np.where(x != anchor, x - anchor, np.where(anchor < problem.upper, 1.0, -1.0) * order.usual_sizes)
    for share in shares:
        trial = np.where(order.is_early & (share != 1), problem.project(anchor + share * lengths), x)
        if np.isfinite(problem.losses(trial, duals)).all() and (problem.constraints(trial, duals)[rows] <= 0).all():
            return order.path(trial, duals) if (trial != x).any() else z
    return z
