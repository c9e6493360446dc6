"""The moves that a mover tries. Whatever limits the values of a variable belongs here and nowhere else."""

from __future__ import annotations

import numpy as np

from gamec.backends.best_response.enumeration import combinations, value_counts
from gamec.backends.core.starts import latin_hypercube
from gamec.backends.stages.order import Mover, Order, magnitudes
from gamec.backends.stages.search.affine import onto_rows
from gamec.dsl.array_types import Bools, Floats

TIERS = 3
_NEAR = 1e-7  # of a unit: so short a move shows the slope, and loses nothing to curvature
# A unit may be mere dust if it is so far below the variable's usual size, or so many decades from 1.
_FOREIGN, _DECADES = 1e-9, 12
_SMALL, _USUAL = 0.03, np.array([0.3, 1.0, 3.0])  # of that size: a smaller unit, and the distances that it then adds
_REACHES = np.array([2.0, 2.0, 6.0, 20.0])  # in units
_RELUCTANT = 1e-20
_BETWEEN, _MOST_BETWEEN = 7, 63  # values put into a promising interval
_BATCH = 1000  # entries of paths: so many are solved in about the time that one path takes


def _powers(lowest: float, highest: float, per_decade: int) -> Floats:
    return 10.0 ** (np.arange(lowest * per_decade, highest * per_decade + 1) / per_decade)


# In units, for each tier: steps from the present value, and distances from 0 or the nearest bound.
_STEPS = (np.array([_NEAR, 0.02, 0.15, 0.5, 1.0, 3.0]), _powers(-4, 1, 2), _powers(-2, 1, 8))
_DISTANCES = (
    np.array([0.0, 0.1, 10.0, 100.0, 1e4]),
    np.concatenate([_powers(-6, 9, 1), _powers(-1, 2, 3)]),
    np.concatenate([_powers(-12, 12, 3), _powers(-3, 3, 10)]),
)
_WITHOUT_UNIT = _powers(-24, 24, 4)
_ACROSS = (9, 25, 97)  # evenly spaced between two bounds


def ladder(order: Order, mover: Mover, x: Floats, lengths: Floats, tier: int) -> Floats:
    """Values over every order of magnitude, for each point and each of the mover's variables. Later tiers fill in."""
    lower, upper = order.lower[mover.own, None], order.upper[mover.own, None]
    values, units = x[:, mover.own, None], magnitudes(x[:, mover.own], lengths[mover.own])[:, :, None]
    is_foreign = units[:, :, 0] < _FOREIGN * order.usual_sizes[mover.own]
    is_foreign |= ~(np.abs(np.log10(units[:, :, 0])) <= _DECADES)
    units, anchor = np.where(units > 0, units, 1.0), np.clip(0.0, lower, upper)
    distances = units * _DISTANCES[tier]
    if not tier and (is_small := _SMALL * (usual := order.usual_sizes[mover.own, None]) > units).any():
        distances = np.concatenate([distances, is_small * usual * _USUAL], axis=2)
    if tier and is_foreign.any():
        absolute = _WITHOUT_UNIT[tier - 1 :: 2]
        distances = np.concatenate([distances, np.broadcast_to(absolute, (*is_foreign.shape, len(absolute)))], axis=2)
    across = lower + np.linspace(0.0, 1.0, _ACROSS[tier]) * (upper - lower)
    parts = [
        *(values + sign * units * _STEPS[tier] for sign in (1, -1)),
        *(anchor + sign * distances for sign in (1, -1)),
        np.where(np.isfinite(across), across, values),
    ]
    found: Floats = np.clip(np.concatenate(parts, axis=2), lower, upper)
    return found


def between(order: Order, left: Floats, right: Floats, cost: float) -> Floats:
    """Values inside each interval: in equal ratios if it spans magnitudes, and otherwise evenly."""
    count = (
        _BETWEEN
        if order.is_opaque
        else int(np.clip(_BATCH // (len(left) * order.size * cost), _BETWEEN, _MOST_BETWEEN))
    )
    shares, left, right = np.arange(1, count + 1) / (count + 1), left[:, None], right[:, None]
    is_wide = (left * right > 0) & (np.abs(np.log10(np.abs(right / left))) > 1)
    return np.where(is_wide, left * np.abs(right / left) ** shares, left + shares * (right - left))


def scattered(order: Order, mover: Mover, x: Floats, lengths: Floats, count: int, rng: np.random.Generator) -> Floats:
    """For each point, `count` moves of all the mover's variables at once: each to a value from its ladder."""
    values = np.concatenate([ladder(order, mover, x, lengths, tier) for tier in range(2)], axis=2)
    picks = rng.integers(values.shape[2], size=(1, len(mover.own), count))
    # In some the variables take the same rung, as when all of a firm's activities start or stop together.
    picks[:, :, ::3] = picks[:, :1, ::3]
    return np.take_along_axis(values, picks, axis=2).transpose(0, 2, 1)


def spread(order: Order, mover: Mover, x: Floats, lengths: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Moves of all the mover's variables, evenly over its box. An open side ends at some multiple of its unit."""
    own, shares = mover.own, latin_hypercube(rng, count, len(mover.own))
    lower, upper, anchor = order.lower[own], order.upper[own], np.clip(0.0, order.lower[own], order.upper[own])
    units = np.maximum(np.abs(x[own] - anchor), np.maximum(lengths[own], order.usual_sizes[own]))
    reach = np.where(units > 0, units, 1.0) * rng.choice(_REACHES, (count, 1))
    low, high = np.where(np.isinf(lower), anchor - reach, lower), np.where(np.isinf(upper), anchor + reach, upper)
    moves: Floats = low + shares * (high - low)
    return moves


def on_equations(order: Order, mover: Mover, z: Floats, base: Floats, lengths: Floats) -> Floats:
    """No variable alone can keep to an equation, so those that have not moved from the base give way."""
    size, equations = order.problem.size, mover.rows[order.problem.program.is_equality[mover.rows]]
    if len(mover.own) < 2 or not len(equations):
        return z
    ease = np.where(z == base, 1.0, _RELUCTANT) * np.where(lengths > 0, lengths, 1.0) ** 2
    return np.hstack([onto_rows(order, mover, z[:, :size], ease[:, :size], equations), z[:, size:]])


def allowed(order: Order, mover: Mover, z: Floats) -> Floats:
    """The paths, with the mover's variables on their simplices, in their balls and at allowed values."""
    if order.problem.regions:
        z[:, mover.own] = order.problem.project(z[:, : order.problem.size])[:, mover.own]
    return order.rounded(z)


def choice_count(order: Order, mover: Mover) -> float:
    """Of the values that the mover's discrete variables can take together."""
    return float(np.prod(value_counts(order.problem, _chosen(order, mover))))


def has_few_moves(order: Order, mover: Mover, most: int) -> bool:
    is_discrete = order.is_discrete[mover.own]
    return bool(len(is_discrete) and is_discrete.all() and choice_count(order, mover) <= most)


def _chosen(order: Order, mover: Mover) -> Bools:
    return order.problem.is_discrete & np.isin(np.arange(order.problem.size), mover.own)


def choices(order: Order, mover: Mover, z: Floats, most: int) -> Floats:
    """Each path with every choice of the discrete variables; if they are too many, with those a step or two away."""
    problem, x, at = order.problem, order.split(z)[0], np.flatnonzero(_chosen(order, mover))
    if choice_count(order, mover) <= most:
        values = next(combinations(problem, x[0], np.zeros(problem.size, np.intp), _chosen(order, mover), most))[:, at]
    else:
        single = np.vstack([np.eye(len(at)), -np.eye(len(at))])
        pairs = np.random.default_rng(0).integers(len(single), size=(2, most))
        steps = np.unique(np.vstack([single, np.sign(single[pairs].sum(axis=0))]), axis=0)
        down, here, up = (v[:, None, at] for v in (problem.neighbour(x, -1), x, problem.neighbour(x, 1)))
        values = np.where(steps > 0, up, np.where(steps < 0, down, here))
    found = np.repeat(z[:, None], values.shape[-2], axis=1)
    found[:, :, at] = np.where(np.isfinite(values), values, found[:, :, at])
    return found
