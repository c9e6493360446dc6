"""The players' scales, from differences of values where there is no gradient to take them from."""

from __future__ import annotations

import numpy as np

from gamec.backends.core.scales import SIZE, Neighbourhood, typical_change
from gamec.backends.derivative_free.oracle import Oracle
from gamec.dsl.array_types import Bools, Floats

_FAR, _NEAR = 4, 1  # samples, each of which costs two calls


def player_scales(
    oracle: Oracle, x: Floats, duals: Floats, units: Floats | None = None, moving: Bools | None = None
) -> Floats:
    """The typical change that each player's own small move makes, while everything ranges near x."""
    problem, space, near = oracle.problem, oracle.whole, Neighbourhood(oracle.problem, x, duals, units)
    unpriced = np.zeros(problem.rows, dtype=bool)

    def change(radius: Floats, rng: np.random.Generator) -> Floats:
        (point,), (multipliers,) = near.sample(radius[None], rng)
        point = space.project(point)
        move = rng.choice([-1.0, 1.0], len(x)) * rng.uniform(0.25, 0.5, len(x)) * radius * near.width
        move = move if moving is None else np.where(moving, move, 0.0)
        for region in space.regions:
            if (
                region.kind == "simplex" and moving is None
            ):  # a move that shifts every entry alike would be no move at all
                at = region.positions
                move[at] = np.abs(move[at]) * rng.permutation(np.resize([-1.0, 1.0], len(at)))
        # The move is centred on the point, as the formulas' scales take the slope there.
        ends = space.project(point - move / 2), space.project(point + move / 2)
        views = [oracle.view(player, point, multipliers, unpriced) for player in range(problem.players)]
        changes = np.array([view.cost(ends[1][view.positions]) - view.cost(ends[0][view.positions]) for view in views])
        return np.where(np.isfinite(changes), np.abs(changes), np.nan)

    def changes(radii: Floats, rng: np.random.Generator) -> Floats:
        return np.array([change(radius, rng) for radius in radii])

    return SIZE * typical_change(changes, _FAR, _NEAR)
