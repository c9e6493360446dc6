"""Multipliers for a black-box point that comes without them: those that best balance the players' slopes."""

from __future__ import annotations

import numpy as np

from gamec.backends.derivative_free.oracle import Oracle, View
from gamec.backends.derivative_free.slopes import slopes
from gamec.dsl.array_types import Bools, Floats, Ints

_AT_BOUND = 1e-6  # in units
_KINK = 1e-2  # a jump of slope within one step, beside the slope itself, that no smooth payoff shows


def fit_multipliers(oracle: Oracle, x: Floats, duals: Floats, sought: Bools) -> Floats:
    """`duals`, with new values for the sought rows, which should be those that are tight at x."""
    from scipy.linalg import block_diag
    from scipy.optimize import lsq_linear

    problem = oracle.problem
    rows, duals = np.flatnonzero(sought), np.where(sought, 0.0, duals)
    views = [oracle.view(player, x, duals) for player in range(problem.players)]
    blocks = [_balance(view, rows) for view in views if sought[view.row_numbers].any()]
    blocks = [block for block in blocks if all(np.isfinite(part).all() for part in block[:3])]
    if not blocks:
        return duals
    targets, common, own, limits = zip(*blocks, strict=True)
    matrix = np.hstack([np.vstack(common), block_diag(*own)])
    signs = np.column_stack([np.where(problem.program.is_equality[rows], -np.inf, 0.0), np.full(len(rows), np.inf)])
    sizes = np.linalg.norm(matrix, axis=0)
    used, found = sizes > 0, np.zeros(len(sizes))
    if used.any():
        bounds = (np.vstack([signs, *limits])[used] * sizes[used, None]).T
        fit = lsq_linear(matrix[:, used] / sizes[used], np.concatenate(targets), tuple(bounds), "bvls", tol=1e-14)
        found[used] = fit.x / sizes[used]
    duals[rows] = found[: len(rows)]
    return duals


def _balance(view: View, rows: Ints) -> tuple[Floats, Floats, Floats, Floats]:
    """One player's equations along its frame: the target, the rows' columns, its own columns, and their limits.

    Its own columns are the bounds and balls that it touches, and the range of slopes at a kink.
    """
    space, w = view.space, view.own
    cost, tangents, units = slopes(view.cost, space, w), space.tangents(w), space.units(w)
    common = np.zeros((len(cost.frame), len(rows)))
    is_sought = np.isin(view.row_numbers, rows)
    along = slopes(view.rows, space, w).along * view.price_factors
    common[:, np.searchsorted(rows, view.row_numbers[is_sought])] = along[:, is_sought]
    is_tight = ~tangents.is_equality & (tangents.values >= -_AT_BOUND * (tangents.matrix**2).sum(axis=1))
    walls = [
        cost.frame[:, space.upper - w <= _AT_BOUND * units],
        -cost.frame[:, w - space.lower <= _AT_BOUND * units],
        cost.frame @ tangents.matrix[is_tight].T,
    ]
    jumps = np.abs(cost.bends * cost.steps) / 2
    kinks = np.diag(jumps)[:, jumps > _KINK * np.maximum(np.abs(cost.along), 1e-300)]
    limits = [[0.0, np.inf]] * sum(wall.shape[1] for wall in walls) + [[-1.0, 1.0]] * kinks.shape[1]
    size = max(np.abs(cost.along).max(initial=0.0), np.abs(cost.bends).max(initial=0.0) * 1e-3, 1e-300)
    size = size if size > 1e-300 else 1.0
    return -cost.along / size, common / size, np.hstack([*walls, kinks]) / size, np.reshape(limits, (-1, 2))
