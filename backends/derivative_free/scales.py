"""The players' scales, from differences of values where there is no gradient to take them from."""

from __future__ import annotations

import numpy as np

from gamec.backends.core.scales import low_quantile, reach
from gamec.backends.derivative_free.oracle import Oracle
from gamec.dsl.array_types import Floats, Ints

_RADII = (1.0, 1.0, 1.0, 1.0, 1e-2)
_STEEPEST = 1e4


def player_scales(oracle: Oracle, x: Floats, duals: Floats) -> Floats:
    """The typical change that each player's own small move makes, while everything ranges near x."""
    rng = np.random.default_rng(0)  # the certificate must not depend on the method's seed
    scales = np.full(oracle.problem.players, np.nan)
    for shrink in (1.0, 1e-1, 1e-3, 1e-6):  # if the payoffs' domain is narrow
        players = np.flatnonzero(np.isnan(scales))
        if len(players):
            changes = np.array([_changes(oracle, players, x, duals, shrink * radius, rng) for radius in _RADII])
            # Where a payoff explodes within the range, what it does close by is the better guide.
            scales[players] = np.fmin(low_quantile(changes[:-1]), _STEEPEST * changes[-1] / _RADII[-1])
    return np.where(np.isnan(scales), 0.0, scales)


def _changes(
    oracle: Oracle, players: Ints, x: Floats, duals: Floats, radius: float, rng: np.random.Generator
) -> Floats:
    problem, space = oracle.problem, oracle.whole
    below, above = (radius * np.minimum(reach(x), room) for room in (x - space.lower, space.upper - x))
    point = space.project(x - below + rng.random(len(x)) * (below + above))
    prices = duals + radius * reach(duals) * rng.uniform(-1, 1, len(duals))
    move = rng.choice([-1.0, 1.0], len(x)) * rng.uniform(0.25, 0.5, len(x)) * (below + above)
    for region in space.regions:
        if region.kind == "simplex":  # a move that shifts every entry alike would be no move at all
            at = region.positions
            move[at] = np.abs(move[at]) * rng.permutation(np.resize([-1.0, 1.0], len(at)))
    # The move is centred on the point, as the formulas' scales take the slope there.
    ends = space.project(point - move / 2), space.project(point + move / 2)
    unpriced = np.zeros(problem.rows, dtype=bool)
    views = [oracle.view(int(player), point, prices, unpriced) for player in players]
    changes = np.array([view.cost(ends[1][view.positions]) - view.cost(ends[0][view.positions]) for view in views])
    return np.where(np.isfinite(changes), np.abs(changes), np.nan)
