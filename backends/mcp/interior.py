"""A primal-dual interior-point method with Mehrotra's corrector. It never touches a bound until the very end."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gamec.backends.mcp.active_set import active_set
from gamec.backends.mcp.complementarity import Complementarity, Point, Steps
from gamec.backends.mcp.linear import Factors, Singular
from gamec.dsl.array_types import Bools, Floats

_MAX_STEPS = 200
_PATIENCE = 15  # steps that do not cut the merit by a tenth
_CORRECTORS = 4
_FIRST_PRODUCT = 0.3  # of each slack and its multiplier, in units: well inside, so that steps are long
_SHALLOW, _DEEP = 0.01, 0.3  # units inside the bounds: from a start that may be good, and from one that is not
_STEEP = 10.0  # a scaled residual that shows a start to be too deep for the curvature
_RETREATS, _RETREAT = 7, 3.0  # from there, or from outside the domain
_BLOCKED = 0.05  # a first step that is cut to less than this shows that the units are too small
_ENLARGEMENTS = 3
_GROWN = 3.0  # a growth of the strategies that leaves the multipliers' step meaningless
_MOST_GROWTH, _MOST_DUAL_GROWTH = 1e4, 10.0  # a step from an infeasible point overstates the multipliers
_EARLY, _FAR = 3, 10.0  # only within so many steps, and for a step of so many units, is it worth starting again
_FINISHED = 1e-11  # a larger residual after the active set's steps shows a wrong guess
_STALLED, _LAST_PATIENCE = 1e-8, 4  # from this merit on, it is rounding that holds the steps up
_UNSETTLED = 1e-3  # the share of bounds that may still change sides, where active-set steps can put them right
_CLOSING = 0.3  # below a half, so that a bound whose slack and multiplier both vanish counts as holding
_ROUNDING = 1e-14  # an imbalance that no step can remove
_LEAST_MERIT = 1e-22  # slacks and multipliers of 1e-11 have come apart by then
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
    imbalance = max(np.linalg.norm(unbalanced) / np.sqrt(system.size) - _ROUNDING, 0.0)
    return _State(point, slacks, duals, field, float(imbalance), float(slacks @ duals) / max(len(slacks), 1))


def _inside(system: Complementarity, point: Point, depth: float) -> Point | None:
    """The point moved off its bounds: the strategies by up to `depth` units, the multipliers by half a unit."""
    is_strategy = np.arange(system.size) < system.strategies
    margins = np.minimum(system.units, system.upper - system.lower) * np.where(is_strategy, depth, 0.5)
    found = None
    for _ in range(_RETREATS):
        z = np.clip(point.z, system.lower + margins, system.upper - margins)
        if not (found := point if np.array_equal(z, point.z) else system.at(z)):
            margins /= _RETREAT**3
            continue
        is_steep = is_strategy & (z != point.z) & (np.abs(system.weights * found.field) > _STEEP)
        if depth <= _SHALLOW or not is_steep.any():
            break
        margins[is_steep] /= _RETREAT
    return found


def _first_state(system: Complementarity, bounds: _Bounds, start: Point, depth: float) -> _State | None:
    point = _inside(system, start, depth)
    if point is None:
        return None
    slacks = np.maximum(bounds.sign * (point.z[bounds.at] - bounds.values) / system.units[bounds.at], 1e-16)
    pressing = np.maximum(bounds.sign * (system.weights * point.field)[bounds.at], 0.0)
    # Near a bound, a start that may be good keeps a small product, so that the first steps do not leave it.
    nearest = _SHALLOW * (10 if depth <= _SHALLOW else 1)
    duals = np.minimum(pressing, 10 / slacks) + _FIRST_PRODUCT / np.maximum(slacks, nearest)
    return _state(system, bounds, point, slacks, duals)


def _enlarge(system: Complementarity, start: Point, step: Floats, is_first: bool) -> None:
    """As in Mehrotra's start, an early step that the bounds cut very short shows the size of the answer.

    The strategies' units grow first: while those are too small, the multipliers' step is far too long.
    """
    count, rows = system.strategies, system.conditions.spans[1]
    growth = np.clip(np.abs(step[: rows.stop]), 1.0, _MOST_GROWTH)
    primal, dual = (np.sqrt(np.mean(part**2)) if len(part) else 1.0 for part in (growth[:count], growth[rows]))
    growth[:count], growth[rows] = (
        np.maximum(growth[:count], primal),
        1.0 if is_first and primal > _GROWN else min(dual, _MOST_DUAL_GROWTH),
    )
    system.rescale(start, system.units[: rows.stop] * growth, evenly=True)


class _Progress:
    """The merits so far, and what they say about going on."""

    def __init__(self, merit: float) -> None:
        self.merits, self._idle = [merit], 0

    def add(self, merit: float) -> None:
        self._idle = 0 if merit < 0.9 * min(self.merits) else self._idle + 1
        self.merits.append(merit)

    @property
    def is_over(self) -> bool:
        patience = _LAST_PATIENCE if min(self.merits) < _STALLED else _PATIENCE
        return self._idle >= patience or self.merits[-1] < _LEAST_MERIT


def interior_point(system: Complementarity, start: Point) -> Steps:
    bounds = _Bounds(system)
    system.rescale(start, system.units[: system.strategies], evenly=True)
    if not (state := _first_state(system, bounds, start, _SHALLOW)):
        return start, False
    progress, enlargements, finish_at, fallback = _Progress(state.merit), 0, _FINISH_FROM, None
    is_closing: Bools = state.slacks < state.duals
    most_changes = 0.0 if system.is_mostly_linear else _UNSETTLED * len(is_closing)
    for _ in range(_MAX_STEPS):
        factors, affine = _predictor(system, bounds, state) or (None, None)
        is_early = len(progress.merits) <= _EARLY and enlargements < _ENLARGEMENTS
        if affine and is_early and _reach(state, affine) < _BLOCKED and np.abs(affine.z).max() > _FAR:
            _enlarge(system, start, affine.z, is_first=not enlargements)
            if not (state := _first_state(system, bounds, start, _DEEP)):
                return start, False
            progress, enlargements = _Progress(state.merit), enlargements + 1
            continue
        # Tapia's indicator, which no scaling misleads: a bound holds if the predictor takes away much of its slack.
        was_closing = is_closing
        is_closing = affine.slacks < -_CLOSING * state.slacks if affine else state.slacks < state.duals
        advanced = None
        if factors and affine:
            with suppress(Singular):
                advanced = _advance(system, bounds, state, factors, affine, max(progress.merits[-4:]))
        del factors  # or two sets of them would be held at once
        if advanced:
            state = advanced
            yield state.point
            progress.add(state.merit)
        is_over = not advanced or progress.is_over
        if is_over or (state.merit <= finish_at and np.count_nonzero(is_closing != was_closing) <= most_changes):
            sides = bounds.spread(bounds.sign * is_closing) if state.merit <= _FINISH_FROM else None
            is_hasty = system.is_mostly_linear and not is_over
            point, solved = yield from active_set(system, state.point, patience=1 if is_hasty else 2, sides=sides)
            if solved and (is_over or np.abs(system.residual(point)).max() < _FINISHED):
                return point, True
            finish_at, fallback = state.merit / 100, point if solved else fallback
        if is_over:
            break
    return (fallback, True) if fallback else (state.point, bool(np.abs(system.residual(state.point)).max() < 1e-9))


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


def _predictor(system: Complementarity, bounds: _Bounds, state: _State) -> tuple[Factors, _Direction] | None:
    """The step that aims at no slack times multiplier at all. None if the matrix is singular."""
    try:
        factors = system.factorize(state.point, bounds.spread(state.duals / state.slacks))
        return factors, _direction(bounds, state, factors, np.zeros(len(state.slacks)))
    except Singular:
        return None


def _advance(
    system: Complementarity, bounds: _Bounds, state: _State, factors: Factors, affine: _Direction, ceiling: float
) -> _State | None:
    slacks, duals = state.slacks, state.duals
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
