"""The rows that are affine in all the variables, and moves that keep to them."""

from __future__ import annotations

import numpy as np

from gamec.backends.stages.order import Mover, Order
from gamec.backends.stages.outlook import Outlook
from gamec.compiler.convexity.expansion import Expansion
from gamec.dsl.array_types import Floats, Ints

_LARGEST = 400  # variables and rows, up to which the slopes are kept as a dense matrix
_SWEEPS = 6


def affine_rows(order: Order) -> tuple[Ints, Floats, Floats]:
    """Their numbers, their slopes and their offsets. A large game is given none."""
    problem, key = order.problem, (order.problem.program, "affine rows")
    if key not in problem.binding.derived:
        problem.binding.derived[key] = _measured(order)
    found: tuple[Ints, Floats, Floats] = problem.binding.derived[key]
    return found


def _measured(order: Order) -> tuple[Ints, Floats, Floats]:
    problem, outlook, zero = order.problem, Outlook.of(order, order.last), np.zeros(order.known)
    if (
        order.known > _LARGEST
        or not (order.has_slopes and problem.rows)
        or problem.program.has_jumps
        or outlook.has_given
    ):
        return np.empty(0, dtype=np.intp), np.empty((0, problem.size)), np.empty(0)
    expansion, axes = Expansion([outlook.rows], outlook.z), np.eye(problem.size, order.known)
    rows = np.flatnonzero((expansion.degrees(expansion.outputs[0]) <= 1) & ~problem.program.is_read.any())
    slopes = outlook.slopes(problem.binding, {outlook.direction: axes, outlook.z: zero})[:, problem.players + rows]
    return rows, slopes.T, outlook.row_values(problem.binding, {outlook.z: zero})[rows]


def onto_rows(order: Order, mover: Mover, x: Floats, ease: Floats, rows: Ints) -> Floats:
    """Or nearly, by projections in turn, for those of these rows that no reaction enters, such as a budget.

    `ease` says how readily each variable gives way.
    """
    problem, (numbers, slopes, offsets) = order.problem, affine_rows(order)
    own_slopes = slopes * np.isin(np.arange(problem.size), mover.own) * ~problem.is_discrete
    is_usable = np.isin(numbers, rows) & own_slopes.any(axis=1) & ~problem.program.is_region[numbers]
    is_usable &= ~slopes[:, problem.model.stages.of_variable > mover.stage].any(axis=1)
    for k in np.tile(np.flatnonzero(is_usable), _SWEEPS):
        excess = (x @ slopes[k] + offsets[k])[:, None]
        excess = excess if problem.program.is_equality[numbers[k]] else np.maximum(excess, 0.0)
        is_blocked = x == np.where(excess * own_slopes[k] > 0, problem.lower, problem.upper)
        normal = np.where(is_blocked, 0.0, own_slopes[k] * ease)
        lengths = np.nan_to_num(excess / (normal @ slopes[k])[:, None], posinf=0.0, neginf=0.0)
        x = np.clip(x - lengths * normal, problem.lower, problem.upper)
    return x
