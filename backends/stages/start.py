"""The first path of a search."""

from __future__ import annotations

import numpy as np

from gamec.backends.stages.subgames import ALLOWANCE, Subgames
from gamec.dsl.array_types import Floats


def path_after(subgames: Subgames, x: Floats, *, at_any_cost: bool = True) -> Floats:
    """With the last stage solved if it can be, and the units measured there."""
    order, given = subgames.order, subgames.run.settings.start_duals
    z = order.path(x, np.zeros(order.problem.rows) if given is None else given)
    z = order.rounded(subgames.in_domain(0, z[None]).ravel() if order.has_slopes else z)
    subgames.allow(ALLOWANCE)
    subgames.measure_at(z)
    found, (is_solved,) = subgames.settle(order.last, z[None], 1)
    is_worth_care = at_any_cost and not is_solved and not subgames.dead_ends(order.last, z[None])[0]
    confirmed = subgames.confirmed(order.last, z) if is_worth_care else None
    z = found.ravel() if confirmed is None else confirmed
    subgames.measure_at(order.without_dust(z))
    return z
