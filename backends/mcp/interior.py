"""A primal-dual interior-point method with Mehrotra's corrector. It never touches a bound until the very end."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gamec.backends.mcp.active_set import active_set
from gamec.backends.mcp.complementarity import Complementarity, Point, Steps
from gamec.backends.mcp.linear import Factors, Singular
from gamec.dsl.array_types import Floats

_MAX_STEPS = 200
_PATIENCE = 15  # steps that do not cut the merit by a tenth
_CORRECTORS = 4
_FIRST_PRODUCT = 0.3  # of each slack and its multiplier, in units: well inside, so that steps are long
_FINISH_FROM = 1e-6  # the merit from which the active set is worth a guess


class _Bounds:
    """The finite bounds, as one list: bound k holds z[at[k]] from below if sign[k] is 1, from above if it is -1."""

    def __init__(self, system: Complementarity) -> None:
        low, high = (np.flatnonzero(np.isfinite(b) & ~system.is_frozen) for b in (system.lower, system.upper))
        self.at, self.sign = np.concatenate([low, high]), np.repeat([1.0, -1.0], [len(low), len(high)])
        self.values, self.size = np.concatenate([system.lower[low], system.upper[high]]), system.size

    def spread(self, values: Floats) -> Floats:
        return np.bincount(self.at, values, self.size).astype(np.float64, copy=False)


@dataclass
class _State:
    point: Point
    slacks: Floats  # scaled distance to each bound
    duals: Floats  # each bound's multiplier
    field: Floats
    imbalance: float
    mean: float  # of slack * multiplier

    @property
    def merit(self) -> float:
        return self.imbalance + self.mean


class _Direction(NamedTuple):
    z: Floats
    slacks: Floats
    duals: Floats


def _state(system: Complementarity, bounds: _Bounds, point: Point, slacks: Floats, duals: Floats) -> _State:
    field = system.weights * point.field
    unbalanced = field - bounds.spread(bounds.sign * duals)
    if not system.is_affine:
        # A close bound's multiplier takes up what curvature left over, which would otherwise shorten the step.
        taken = np.clip(duals + bounds.sign * unbalanced[bounds.at], duals / 4, duals * 4)
        duals = np.where(slacks < 0.1 * np.minimum(duals, 1.0), taken, duals)
        unbalanced = field - bounds.spread(bounds.sign * duals)
    imbalance = np.linalg.norm(unbalanced) / np.sqrt(system.size)
    return _State(point, slacks, duals, field, float(imbalance), float(slacks @ duals) / max(len(slacks), 1))


def _inside(system: Complementarity, point: Point) -> Point | None:
    """The point moved off its bounds: the strategies a little, the multipliers by a whole unit."""
    room = np.minimum(system.units, system.upper - system.lower)
    for share in (1.0, 1e-2, 1e-5, 1e-9):
        margin = room * np.where(np.arange(system.size) < system.strategies, 0.01 * share, 0.5 * share)
        z = np.clip(point.z, system.lower + margin, system.upper - margin)
        if found := point if np.array_equal(z, point.z) else system.at(z):
            return found
    return None


def interior_point(system: Complementarity, start: Point) -> Steps:
    point = _inside(system, start)
    if point is None:
        return start, False
    bounds = _Bounds(system)
    slacks = np.maximum(bounds.sign * (point.z[bounds.at] - bounds.values) / system.units[bounds.at], 1e-16)
    pressing = np.maximum(bounds.sign * (system.weights * point.field)[bounds.at], 0.0)
    state = _state(
        system, bounds, point, slacks, np.minimum(pressing, 10 / slacks) + _FIRST_PRODUCT / np.maximum(slacks, 0.1)
    )
    merits, finish_at, idle = [state.merit], _FINISH_FROM, 0
    for _ in range(_MAX_STEPS):
        try:
            advanced = _advance(system, bounds, state, max(merits[-4:]))
        except Singular:
            advanced = None
        is_settled = not advanced or np.array_equal(advanced.slacks < advanced.duals, state.slacks < state.duals)
        if advanced:
            state = advanced
            yield state.point
            idle = 0 if state.merit < 0.9 * min(merits) else idle + 1
            merits.append(state.merit)
        is_over = not advanced or idle >= _PATIENCE or state.merit < 1e-15
        if (is_settled and state.merit <= finish_at) or is_over:
            point, solved = yield from active_set(system, state.point, patience=2)
            if solved:
                return point, True
            finish_at = state.merit / 100
        if is_over:
            break
    return state.point, bool(np.abs(system.residual(state.point)).max() < 1e-9)


def _longest(values: Floats, changes: Floats) -> float:
    """The longest step that keeps the values positive, if that is below 2."""
    return float(1 / max(-(changes / values).min(initial=0.0), 0.5))


def _direction(bounds: _Bounds, state: _State, factors: Factors, aim: Floats) -> _Direction:
    """The Newton step towards balance with slack * multiplier = aim."""
    wanted = aim / state.slacks
    step = factors.solve(bounds.spread(bounds.sign * wanted) - state.field, refinements=2 if state.merit < 1e-4 else 0)
    slack_step = bounds.sign * step[bounds.at]
    return _Direction(step, slack_step, wanted - state.duals * (1 + slack_step / state.slacks))


def _reach(state: _State, direction: _Direction) -> float:
    return min(_longest(state.slacks, direction.slacks), _longest(state.duals, direction.duals))


def _centred(bounds: _Bounds, state: _State, factors: Factors, aim: float, target: Floats) -> _Direction:
    """Gondzio's correctors: while the step is short, pull the products that a longer one would strand towards `aim`."""
    direction = _direction(bounds, state, factors, target)
    for _ in range(_CORRECTORS):
        length = _reach(state, direction)
        if length > 0.8:
            break
        hoped = min(1.0, 1.5 * length + 0.2)
        products = (state.slacks + hoped * direction.slacks) * (state.duals + hoped * direction.duals)
        target = target + np.maximum(np.clip(products, 0.1 * aim, 10 * aim) - products, -10 * aim) / hoped
        better = _direction(bounds, state, factors, target)
        if _reach(state, better) < 1.03 * length:
            break
        direction = better
    return direction


def _advance(system: Complementarity, bounds: _Bounds, state: _State, ceiling: float) -> _State | None:
    slacks, duals = state.slacks, state.duals
    factors = system.factorize(state.point, bounds.spread(duals / slacks))
    affine = _direction(bounds, state, factors, np.zeros(len(slacks)))
    length = min(1.0, _reach(state, affine))
    hoped = float((slacks + length * affine.slacks) @ (duals + length * affine.duals)) / max(len(slacks), 1)
    # Mehrotra's centring, kept above a share of the infeasibility: products that vanish first would jam the steps.
    aim = max(min(hoped / max(state.mean, 1e-100), 0.9) ** 2 * hoped, min(0.5 * state.mean, 0.01 * state.imbalance))
    direction = _centred(bounds, state, factors, aim, aim - affine.slacks * affine.duals)
    if trial := _line_search(system, bounds, state, direction, ceiling, tries=3):
        return trial
    direction = _direction(
        bounds, state, factors, np.full(len(slacks), max(min(aim, 0.9 * state.mean), 0.3 * state.mean))
    )
    return _line_search(system, bounds, state, direction, ceiling, tries=25)


def _line_search(
    system: Complementarity, bounds: _Bounds, state: _State, direction: _Direction, ceiling: float, tries: int
) -> _State | None:
    length = min(1.0, (1 - min(0.01, max(state.merit, 1e-4))) * _reach(state, direction))
    for _ in range(tries):
        point = system.at(np.clip(state.point.z + (length * system.units) * direction.z, system.lower, system.upper))
        if point is not None:
            slacks, duals = state.slacks + length * direction.slacks, state.duals + length * direction.duals
            trial = _state(system, bounds, point, slacks, duals)
            if trial.merit <= (1 - 1e-4 * length) * ceiling:
                return trial
        length *= 0.5 if length > 1e-3 else 0.1
    return None
