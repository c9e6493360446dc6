"""Solves a subproblem by local search, where CVXPY's rules do not cover it."""

from __future__ import annotations

import itertools
import warnings
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

from gamec.backends.mcp.complementarity import multiplier_floor
from gamec.backends.subproblems.refinement import refined
from gamec.backends.subproblems.slsqp import Smooth, slsqp
from gamec.compiler.cvx.piece import (
    InfeasibleSubproblem,
    Instance,
    Piece,
    Solution,
    SubproblemError,
    UnboundedSubproblem,
)
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import Function, Plan
from gamec.compiler.graph.gradient import gradient
from gamec.compiler.graph.jacobian import Jacobian
from gamec.compiler.graph.kernels import argument
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_DENSE = 250  # unknowns and rows, up to which SLSQP's dense matrices pay
_STEEP = 1e8  # stands for an infinite slope, which SciPy cannot take
_UNBOUNDED = 1e13  # times the start and the bounds: so far out, they are lost in rounding
_FEASIBLE = 1e-8  # a relative violation that a local search may leave


class _RanAway(Exception):
    pass


def _has_run_away(instance: Instance, z: Floats) -> bool:
    ends = np.r_[instance.start, instance.lower, instance.upper]
    return not np.abs(z).max() <= _UNBOUNDED * (1 + np.abs(ends[np.isfinite(ends)]).max())


class _Epigraph:
    """The piece in z = (w, levels), where each of `kinks` is replaced by a level that bounds its terms."""

    def __init__(self, piece: Piece, kinks: list[g.Kink]) -> None:
        self.kinks, self._piece = kinks, piece
        self._z = z = g.Input(piece.w.size + sum(kink.size for kink in kinks), "z")
        ends = np.cumsum([0, piece.w.size, *(kink.size for kink in kinks)])
        w, *levels = (z.whole.at(np.arange(start, stop)) for start, stop in zip(ends, ends[1:], strict=False))
        replacements: dict[g.Node, g.Operand] = {piece.w: w, **dict(zip(kinks, levels, strict=True))}
        bounds = [row for kink, level in zip(kinks, levels, strict=True) for row in _bounds(kink, level)]
        self._objective, self._rows = g.substituted([piece.objective, g.stacked([piece.rows, *bounds])], replacements)
        self.is_equality = np.concatenate([piece.is_equality, np.zeros(self._rows.size - piece.rows.size, dtype=bool)])
        self._plan = Plan([self._objective.node, self._rows.node])
        self._weights = g.Input(self._rows.size, "weights")
        self.has_derivatives = piece.has_derivatives
        if self.has_derivatives:
            terms = [(self._objective, g.filled(1.0, 1)), (self._rows, self._weights.whole)]
            self._gradient = Function(gradient(terms, z))
        self._jacobian: Jacobian | None = None

    def completed(self, instance: Instance, w: Floats) -> Floats:
        values = self._piece.plan.run(instance.binding, {**instance.inputs, self._piece.w: w})
        return np.concatenate([w, *(values[kink] for kink in self.kinks)])

    def evaluate(self, instance: Instance, z: Floats) -> tuple[float, Floats]:
        values = self._plan.run(instance.binding, {**instance.inputs, self._z: z})
        return float(self._objective.take(values[self._objective.node])[0]), self._rows.take(values[self._rows.node])

    def gradient(self, instance: Instance, z: Floats, weights: Floats) -> Floats:
        return self._gradient(instance.binding, {**instance.inputs, self._z: z, self._weights: weights})

    def jacobian(self, instance: Instance, z: Floats) -> Any:
        self._jacobian = self._jacobian or Jacobian([self._rows], [self._z])
        values = self._plan.run(instance.binding, {**instance.inputs, self._z: z})
        return self._jacobian.matrix(values, instance.binding).toarray()


def _bounds(kink: g.Kink, level: g.Operand) -> list[g.Operand]:
    term, bound = argument(0), argument(1)
    if kink.kind == "norm":
        return [g.mapped(term - bound, [g.Kink("norm", kink.size, kink.terms, kink.groups).whole, level], kink.size)]
    forms = {"max": [term - bound], "min": [bound - term], "abs": [term - bound, -term - bound]}[kink.kind]
    return [g.mapped(form, [kink.terms, level.at(kink.groups)], kink.terms.size) for form in forms]


class _ScaledSearch:
    """One local search in y = z / units, on an objective scaled to a gradient of about 1.

    With `is_relative` each unknown is measured against its own size, and each row against its slope.
    """

    def __init__(self, form: _Epigraph, instance: Instance, w: Floats, is_relative: bool) -> None:
        self._form, self._instance = form, instance
        z = form.completed(instance, w)
        self._units, self._none = np.ones(len(z)), np.zeros(len(form.is_equality))
        if is_relative:
            self._units = np.maximum(np.abs(z), 0.01 * (np.abs(w).max() or 1.0))
            self._units[len(w) :] = np.maximum(np.abs(z[len(w) :]), 1.0)
        self._start, free = z / self._units, np.full(len(z) - len(w), np.inf)
        self._bounds = Bounds(np.r_[instance.lower, -free] / self._units, np.r_[instance.upper, free] / self._units)
        self._offset, self._scale, self._row_scales = form.evaluate(instance, z)[0], 1.0, self._none + 1
        if is_relative or not instance.is_proximal:
            self._scale = self._slope() or 1.0
        if is_relative and form.has_derivatives and self._is_small:
            slopes = np.abs(self._jacobian(self._start)).max(axis=1)
            self._row_scales = np.where(slopes > 0, slopes, 1.0)

    @property
    def _is_small(self) -> bool:
        return len(self._start) + len(self._none) <= _DENSE

    def _slope(self) -> float:
        if self._form.has_derivatives:
            return float(np.abs(self._gradient(self._start)).max(initial=0.0))
        step = 1e-3 * (1 + np.abs(self._start)) * np.cos(np.arange(len(self._start)))
        near = (np.clip(self._start + sign * step, self._bounds.lb, self._bounds.ub) for sign in (1, -1))
        changes = [abs(self._form.evaluate(self._instance, y * self._units)[0] - self._offset) for y in near]
        return float(max(np.nan_to_num(changes, posinf=0.0)) / np.abs(step).max())

    def _evaluate(self, y: Floats) -> tuple[float, Floats]:
        value, rows = self._form.evaluate(self._instance, y * self._units)
        value, rows = (value - self._offset) / self._scale, rows / self._row_scales
        return 1e10 if np.isnan(value) or value == np.inf else value, np.nan_to_num(rows, nan=1e10, posinf=1e10)

    def _gradient(self, y: Floats, multipliers: Floats | None = None) -> Floats:
        weights = self._none if multipliers is None else multipliers * self._scale / self._row_scales
        slopes = self._form.gradient(self._instance, y * self._units, weights) * self._units / self._scale
        return np.nan_to_num(slopes, posinf=_STEEP, neginf=-_STEEP)

    def _jacobian(self, y: Floats) -> Floats:
        slopes = self._form.jacobian(self._instance, y * self._units) * self._units / self._row_scales[:, None]
        return np.asarray(np.nan_to_num(slopes, posinf=_STEEP, neginf=-_STEEP))

    def _watch(self, y: Floats) -> None:
        if _has_run_away(self._instance, y * self._units):
            raise _RanAway(y)

    def run(self) -> Solution:
        try:
            y, multipliers = self._dense() if self._is_small else self._augmented()
        except _RanAway as stop:
            y, multipliers = stop.args[0], self._none
        instance = self._instance
        w = np.clip((y * self._units)[: len(instance.start)], instance.lower, instance.upper)
        return Solution(w, (self._scale * multipliers / self._row_scales)[: instance.piece.rows.size])

    def _dense(self) -> tuple[Floats, Floats]:
        form, box = self._form, (self._bounds.lb, self._bounds.ub)
        objective = Smooth(lambda y: self._evaluate(y)[0], self._gradient if form.has_derivatives else None)
        rows = Smooth(lambda y: self._evaluate(y)[1], self._jacobian if form.has_derivatives else None)
        found = slsqp(objective, rows, form.is_equality, box, self._start, steps=300, after_step=self._watch)
        return self._augmented() if found.broke_down else (found.x, found.multipliers)

    def _augmented(self) -> tuple[Floats, Floats]:
        """The method of multipliers around L-BFGS-B, which never forms a matrix."""
        floors = multiplier_floor(self._form.is_equality)
        z, multipliers, penalty, before = self._start, self._none, 10.0, np.inf

        def merit(z: Floats) -> Any:
            value, rows = self._evaluate(z)
            shifted = np.maximum(multipliers + penalty * rows, floors)
            value += float((shifted - multipliers) @ (shifted + multipliers)) / (2 * penalty)
            return (value, self._gradient(z, shifted)) if self._form.has_derivatives else value

        for _ in range(30):
            options = {"ftol": 1e-16, "gtol": 1e-11, "maxiter": 1000, "maxls": 60}
            jac = self._form.has_derivatives or "3-point"
            z = minimize(
                merit, z, jac=jac, bounds=self._bounds, method="L-BFGS-B", options=options, callback=self._watch
            ).x
            shifted = np.maximum(multipliers + penalty * self._evaluate(z)[1], floors)
            error, multipliers = np.abs(shifted - multipliers).max(initial=0.0) / penalty, shifted
            if not error > 1e-10:
                break
            penalty, before = min(penalty * (10 if error > before / 4 else 1), 1e10), error
        return z, multipliers


class LocalSearch:
    def __init__(self, problem: Problem, piece: Piece) -> None:
        self._problem = problem
        self._forms = [_Epigraph(piece, piece.kinks), *([_Epigraph(piece, [])] if piece.kinks else [])]

    def solve(self, instance: Instance) -> Solution:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            found = self._search(instance, _defined_start(instance))
            value, rows = instance.evaluate(found.w)
        if value == -np.inf or _has_run_away(instance, found.w):
            raise UnboundedSubproblem("a player's gain kept growing as its strategy did: no best response was found")
        if instance.violation(rows) > 100 * _FEASIBLE * (1 + np.abs(found.w).max(initial=0.0)):
            raise InfeasibleSubproblem("a local search found no strategies that meet the subproblem's constraints")
        return found

    def _search(self, instance: Instance, start: Floats) -> Solution:
        """Levels relax the kinks, and are exact only where the curvature allows: so the kinks as they are come last."""
        best = Solution(start, np.zeros(instance.piece.rows.size))
        for form, is_relative in itertools.product(self._forms, (False, True)):
            found = _ScaledSearch(form, instance, best.w, is_relative).run()
            exact = refined(self._problem, instance, found)
            best = _better(instance, best, _better(instance, found, exact))
            if best is exact or _has_run_away(instance, best.w):
                break
        return best


def _better(instance: Instance, old: Solution, new: Solution | None) -> Solution:
    """The new point, unless it is plainly worse."""
    if new is None:
        return old
    (before, old_rows), (after, new_rows) = instance.evaluate(old.w), instance.evaluate(new.w)
    was_off, is_off = instance.violation(old_rows), instance.violation(new_rows)
    if max(was_off, is_off) > _FEASIBLE * (np.abs(old.w).max() + np.abs(new.w).max()):
        return new if is_off <= was_off and not np.isnan(after) else old
    allowance = 1e-12 * abs(before) + 2 * np.abs(new.multipliers) @ instance.excess(old_rows)
    return new if after <= before + allowance else old


def _defined_start(instance: Instance) -> Floats:
    start, lower, upper = instance.start, instance.lower, instance.upper
    inside = np.clip(start, lower + np.minimum(upper - lower, 2) / 2, upper - np.minimum(upper - lower, 2) / 2)
    here = np.clip(instance.inputs[instance.piece.program.x], lower, upper)
    for w in (start, here, start + 1e-3 * (inside - start), inside, np.clip(np.abs(start) + 1, lower, upper)):
        value, rows = instance.evaluate(w)
        if np.isfinite(value) and np.isfinite(rows).all():
            return w
    raise SubproblemError("a payoff or a constraint has no value near the subproblem's starting point")
