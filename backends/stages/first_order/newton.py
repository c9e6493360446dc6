"""Semismooth Newton's method on many small complementarity problems at once, one for each path."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from gamec.dsl.array_types import Bools, Floats, Ints

_LENGTHS = (1.0, 0.3, 0.03, 1e-3)  # of the line search
_REGULARIZATION = 1e-14  # beside a row's terms
_SLACK = 1e4  # times the aim: a residual that will not fall further still counts as 0
_FROM_AFAR = 5  # times the patience: a start that is off by magnitudes closes in by one factor a step
_PROGRESS = 0.7  # of the residual: at a quartic's optimum Newton's method leaves two thirds in each step
_SHORT = 0.1  # of a unit: after a longer step the scaling is out of date
_DWARFING = 10.0
_HUGE = 1e150


class Linearisation(NamedTuple):
    field: Floats
    jacobian: Floats
    tangents: Floats  # for each unknown, how the whole path moves with it


class Equations(Protocol):
    """Arrays have a row for each path z. The unknowns are some of its entries; others follow from them."""

    unknowns: Ints
    lower: Floats
    upper: Floats
    lengths: Floats
    is_discrete: Bools
    is_multiplier: Bools
    aim: float  # the scaled residual that rounding leaves
    patience: int  # steps that hardly cut the residual, scaled anew: along a tail it falls only with its terms

    damping: float  # singular values below it count as 0: an inexact Jacobian would turn them into huge steps

    def may_go_on(self) -> bool: ...

    def completed(self, z: Floats) -> tuple[Floats, Bools]:
        """With what follows from the unknowns, and where that could be found."""

    def field(self, z: Floats) -> Floats: ...

    def linearised(self, z: Floats) -> Linearisation: ...


def solve_linear(matrices: Floats, right: Floats, held: Bools, units: Floats, *, refine: bool = False) -> Floats:
    """Each column of `right` is one system. A held unknown equals its entry of it, and the others meet their rows."""
    scaled = np.where(held[:, :, None], 0.0, matrices * units[:, None, :])
    sizes = np.where(held, units, np.abs(scaled).sum(axis=2))
    sizes = np.where(sizes > 0, sizes, np.abs(right).max(axis=2, initial=0.0) + 1e-300)[:, :, None]
    scaled /= sizes
    diagonal = np.arange(scaled.shape[1])
    scaled[:, diagonal, diagonal] += np.where(held, 1.0, _REGULARIZATION)
    try:
        found = np.linalg.solve(scaled, right / sizes)
        if refine:  # which takes the regularisation out again
            found += np.linalg.solve(scaled, np.where(held[:, :, None], 0.0, _REGULARIZATION * found))
    except np.linalg.LinAlgError:
        found = np.linalg.pinv(np.nan_to_num(scaled)) @ (right / sizes)
    return np.where(held[:, :, None], right, found * units[:, :, None])


class _Scaled(NamedTuple):
    """The bounds, units and weights of some paths."""

    lower: Floats
    upper: Floats
    units: Floats
    weights: Floats

    def rows(self, chosen: Ints) -> _Scaled:
        return _Scaled(*(array[chosen] for array in self))

    def residual(self, v: Floats, field: Floats) -> tuple[Floats, Bools]:
        """The natural residual, and where it is the distance to a bound."""
        pressure = np.where(self.lower == self.upper, 0.0, np.clip(field, -_HUGE, _HUGE) * self.weights)
        above, below = (v - self.lower) / self.units, (v - self.upper) / self.units
        return np.clip(pressure, below, above), (pressure >= above) | (pressure <= below)


def _norms(residuals: Floats) -> Floats:
    norms: Floats = np.sqrt((residuals**2).sum(axis=1))
    return np.where(np.isnan(norms), np.inf, norms)


def units_at(equations: Equations, v: Floats, found: Linearisation, lengths: Floats) -> Floats:
    """A multiplier's length may come from a path on which it explodes. Here it must not dwarf every slope it enters."""
    units, is_multiplier = np.maximum(np.abs(v), lengths), equations.is_multiplier
    if is_multiplier.any():
        slopes = np.abs(found.jacobian[:, ~is_multiplier])
        terms = slopes @ np.where(is_multiplier, np.abs(v), units)[:, :, None]
        terms += np.abs(found.field[:, ~is_multiplier, None])
        felt = np.fmax.reduce(np.where(slopes > 0, terms / slopes, 0.0), axis=1, initial=0.0)
        units = np.where(
            is_multiplier & (felt > 0), np.maximum(np.abs(v), np.minimum(lengths, _DWARFING * felt)), units
        )
    return units


def solve(
    equations: Equations, z: Floats, frozen: Bools | None = None, *, is_first_guess: bool = False
) -> tuple[Floats, Bools]:
    """The last point of each path, and whether it is a solution. `frozen` marks unknowns that stay where they are."""
    at = equations.unknowns
    z, is_live = equations.completed(z.copy())
    if not len(at):
        return z, is_live
    frozen = (np.zeros((len(z), len(at)), dtype=bool) if frozen is None else frozen) | equations.is_discrete
    lower, upper = np.where(frozen, z[:, at], equations.lower), np.where(frozen, z[:, at], equations.upper)
    errors, idle, live = np.full(len(z), np.inf), np.zeros(len(z)), np.flatnonzero(is_live)
    least, patience = errors.copy(), equations.patience * (_FROM_AFAR if is_first_guess else 1)
    while len(live) and equations.may_go_on():
        v, found = z[live][:, at], equations.linearised(z[live])
        units = units_at(equations, v, found, equations.lengths)
        sizes = (np.abs(found.jacobian) * units[:, None, :]).sum(axis=2) + np.minimum(np.abs(found.field), _HUGE)
        scaled = _Scaled(lower[live], upper[live], units, 1 / np.maximum(sizes, 1e-300))
        residual, held = scaled.residual(v, found.field)
        errors[live] = before = _norms(residual)
        has_fallen = before < _PROGRESS * least[live]
        idle[live] += ~has_fallen
        least[live] = np.where(has_fallen, before, least[live])
        is_off = (before > equations.aim) | (held & (residual != 0)).any(axis=1)
        going = np.flatnonzero(np.isfinite(before) & is_off & (idle[live] <= patience))
        live, scaled, found = live[going], scaled.rows(going), Linearisation(*(array[going] for array in found))
        z[live], after, is_short = _step(equations, z[live], found, scaled, before[going])
        errors[live] = np.where(is_short, np.minimum(after, errors[live]), errors[live])
        is_slow = ~(after < 0.5 * before[going])
        is_done = is_short & ((after <= equations.aim) | (is_slow & (after <= _SLACK * equations.aim)))
        live = live[np.isfinite(after) & ~is_done]
    return z, errors <= _SLACK * equations.aim


def _damped(jacobian: Floats, step: Floats, held: Bools, units: Floats, least: Floats) -> Floats:
    """The step without its parts along which no equation changes, as in Levenberg and Marquardt's method."""
    scaled = np.where(held[:, :, None], 0.0, jacobian * units[:, None, :])
    sizes = np.abs(scaled).sum(axis=2, keepdims=True)
    scaled = np.where(sizes > 0, scaled / sizes, np.eye(step.shape[1]))
    _, values, directions = np.linalg.svd(np.nan_to_num(scaled))
    parts = np.einsum("bij,bj->bi", directions, step / units) * (values < least[:, None])
    return np.where(held, step, step - np.einsum("bij,bi->bj", directions, parts) * units)


def _step(
    equations: Equations, z: Floats, found: Linearisation, scaled: _Scaled, before: Floats
) -> tuple[Floats, Floats, Bools]:
    """The new paths, their residuals (infinite where no step helped), and where the scaling still holds."""
    at, after = equations.unknowns, np.full(len(z), np.inf)
    v = z[:, at]
    residual, held = scaled.residual(v, found.field)
    bound = np.where(residual == 0, v, np.where(residual > 0, scaled.lower, scaled.upper))
    right = np.where(held, bound - v, -np.clip(found.field, -_HUGE, _HUGE))
    is_degenerate = bool(equations.is_discrete.any())  # as q <= 9 * on is beside q >= 0, when on is 0
    step = solve_linear(found.jacobian, right[:, :, None], held, scaled.units, refine=is_degenerate)
    step = np.nan_to_num(step[:, :, 0])
    if equations.damping:
        step = _damped(found.jacobian, step, held, scaled.units, np.minimum(equations.damping, before))
    waiting = np.arange(len(z))
    for length in _LENGTHS:
        if not len(waiting):
            break
        box = scaled.rows(waiting)
        new = np.clip(v[waiting] + length * step[waiting], box.lower, box.upper)
        new = np.where(held[waiting] & (length == 1), bound[waiting], new)
        trial = z[waiting] + np.einsum("bj,bjs->bs", new - v[waiting], found.tangents[waiting])
        trial[:, at] = new
        trial, is_whole = equations.completed(trial)
        size = np.where(is_whole, _norms(box.residual(new, equations.field(trial))[0]), np.inf)
        # A full step may raise the residual: it often does so just before it finds the right bounds.
        has_new_bounds = (length == 1) & ((new == box.lower) | (new == box.upper)).any(axis=1)
        allowed = np.where(has_new_bounds & (new != v[waiting]).any(axis=1), 3.0, 1 - 1e-4 * length) * before[waiting]
        is_taken = (size < allowed) | (size <= equations.aim)
        z[waiting[is_taken]], after[waiting[is_taken]] = trial[is_taken], size[is_taken]
        waiting = waiting[~is_taken & (before[waiting] > _SLACK * equations.aim)]
    return z, after, np.max(np.abs(z[:, at] - v) / scaled.units, axis=1) <= _SHORT
