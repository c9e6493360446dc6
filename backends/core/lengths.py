"""The unit that the model gives a variable, for where its own value is 0 or all but 0.

A variable's length is the shortest move that changes some slope or constraint by as much as that equation's terms, and
at most the width of its bounds. An equation is void if all its terms vanish with the negligible variables.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gamec.backends.core.scales import SMALL_MOVE, Scales, measure
from gamec.compiler.graph.evaluation import Values
from gamec.compiler.graph.magnitudes import Magnitudes
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats

_NEGLIGIBLE = 1e-4  # of a variable's length: about how near to 0 a first-order method comes
_CHANGED = 1e-2  # of an equation's terms
_STATIONARY = 1e-3  # of a slope's typical size
_DECADES = 256  # by which a length may have to shrink
_LASTING = 10.0  # a factor by which a second derivative may change over a small move
_ROUNDS = 8
_DEPTH = 3  # of auxiliary unknowns that are defined by others, and of void equations that pass a length on


def with_lengths(problem: Problem, x: Floats, duals: Floats, scales: Scales, tol: float) -> Scales:
    """Scales that are no smaller, in which a negligible entry is measured by the model and not by itself."""
    equations, size = _Equations(problem, x, duals), problem.size
    is_negligible = ~problem.is_discrete | (x == 0)
    for turn in range(_ROUNDS + 1):
        is_negligible &= (turn < _ROUNDS) | (x == 0)
        lengths, void_terms, is_felt = equations.lengths(is_negligible)
        if not is_felt.any():
            break
        is_negligible &= ~is_felt
    lengths = equations.steadied(lengths)
    is_negligible &= np.abs(x) <= _NEGLIGIBLE * lengths
    lengths = np.where(is_negligible, lengths, np.minimum(lengths, np.abs(x) / _NEGLIGIBLE))
    units, weights = np.maximum(scales.units, lengths), problem.weights[problem.owner]
    slopes = np.maximum(scales.slopes, SMALL_MOVE * void_terms[:size] / weights)
    rows = np.maximum(scales.rows, void_terms[size : size + problem.rows])
    # The model's unit excuses only the way to 0, and a slope that all but vanishes: no gain that lies further off.
    residual = equations.field[:size] / weights
    room = np.minimum(np.where(residual > 0, x - problem.lower, problem.upper - x), units)
    room = np.where(np.abs(residual) <= _STATIONARY * slopes, room, 0.0)
    in_sight = np.nan_to_num(np.fmax(np.abs(residual) * room, scales.slopes * np.abs(x)), posinf=0.0)
    sizes = np.minimum(slopes * units, 2 * in_sight / max(tol, 1e-300))
    # Nor may a steep variable that is all but 0 cost much beside the terms that do count.
    others = problem.by_player(np.where(is_negligible, 0.0, scales.variables))[problem.owner]
    sizes = np.where(is_negligible & (others > 0), np.minimum(sizes, others), sizes)
    sizes = np.where(problem.lower < problem.upper, np.maximum(sizes, scales.variables), 0.0)
    return replace(scales, players=problem.by_player(sizes), rows=rows, variables=sizes, slopes=slopes, units=units)


def scales_at(problem: Problem, x: Floats, duals: Floats) -> Scales:
    """With the model's lengths, at the nearest point of the box."""
    inside = np.clip(x, problem.lower, problem.upper)
    return with_lengths(
        problem, inside, duals, measure(problem, inside, duals, problem.constraints(inside, duals)), 1.0
    )


def units_at(problem: Problem, x: Floats, duals: Floats) -> Floats:
    """A long move for each variable: 1 only where neither the point nor the model gives one."""
    with np.errstate(all="ignore"):
        units = scales_at(problem, x, duals).units
    return np.where(units > 0, units, 1.0)


class _Equations:
    """The KKT conditions, by the absolute values of their Jacobian's entries."""

    def __init__(self, problem: Problem, x: Floats, duals: Floats) -> None:
        self._problem, self._conditions, self._duals = problem, problem.program.conditions, duals
        self._jacobian = jacobian = self._conditions.jacobian
        self._z = self._conditions.completed(np.concatenate([x, duals]), {}, problem.binding)
        values = self._conditions.plan.run(problem.binding, self._conditions.inputs(self._z, {}))
        self.field = self._conditions.residual(values)
        self._magnitudes = self._magnitudes_at(values)
        self._rounds = 1 + (_DEPTH if jacobian.has_chains else min(jacobian.auxiliaries, 1))
        self._all_terms = np.abs(self.field) + self._terms(np.abs(self._z))

    def _magnitudes_at(self, values: Values) -> Magnitudes:
        entries = np.abs(self._jacobian.entries(values, self._problem.binding))
        return Magnitudes(self._jacobian, np.nan_to_num(entries, posinf=0.0))

    def _terms(self, sizes: Floats) -> Floats:
        return self._magnitudes.terms(sizes)[: len(self._z)]

    def _shortest_moves(self, terms: Floats, magnitudes: Magnitudes | None = None) -> Floats:
        return (magnitudes or self._magnitudes).shortest_moves(terms)[: self._problem.size]

    def lengths(self, is_negligible: Bools) -> tuple[Floats, Floats, Bools]:
        """Each variable's length, or 0; the terms that those make in each void equation; and who is not negligible."""
        problem, conditions, size = self._problem, self._conditions, self._problem.size
        z = np.concatenate([np.where(is_negligible, 0.0, self._z[:size]), self._z[size:]])
        rest = conditions.residual(conditions.plan.run(problem.binding, conditions.inputs(z, {})))
        terms = np.nan_to_num(np.fmin(np.abs(rest), self._all_terms) + self._terms(np.abs(z)), posinf=0.0)
        lower, upper = problem.declared_box
        lengths, is_void = np.minimum(self._shortest_moves(terms), upper - lower), terms == 0
        self._last_terms = terms
        lengths[problem.is_discrete] = 0.0  # a step is never negligible
        for _ in range(_DEPTH + 1):
            void_terms = np.where(is_void, self._terms(np.nan_to_num(lengths, posinf=0.0)), 0.0)
            if np.isfinite(lengths).all() or not void_terms.any():
                break
            lengths = np.where(np.isfinite(lengths), lengths, self._shortest_moves(void_terms))
        lengths, is_dropped = np.nan_to_num(lengths, posinf=0.0), z[:size] != self._z[:size]
        if (is_felt := is_dropped & (np.abs(self._z[:size]) > _NEGLIGIBLE * lengths)).any():
            return lengths, void_terms, is_felt
        # Slopes say nothing of what happens on the way to 0, as where a payoff has levelled off.
        is_changed = (
            ~(np.abs(rest - self.field) <= _CHANGED * terms) & ~(is_void & (rest == 0)) & np.isfinite(self.field)
        )
        is_felt = is_dropped & self._appear_in(is_changed)
        return lengths, void_terms, is_felt if is_felt.any() or not is_changed.any() else is_dropped

    def steadied(self, lengths: Floats) -> Floats:
        """No longer than the slopes that gave them last. In the tail of an exponential they promise a vast length."""
        problem, x = self._problem, self._z[: self._problem.size]
        promised = self._shortest_moves(self._last_terms)
        is_open = (lengths == promised) & (lengths > _LASTING * np.abs(x))
        if self._jacobian.is_affine or not is_open.any():
            return lengths
        steps = np.where(problem.upper - x >= x - problem.lower, 1.0, -1.0) * np.where(
            is_open, SMALL_MOVE * lengths, 0.0
        )

        def lasts(decades: Floats) -> Bools:
            z = np.concatenate([x + steps * 10.0**-decades, self._z[len(x) :]])
            values = self._conditions.plan.run(problem.binding, self._conditions.inputs(z, {}))
            moves = self._shortest_moves(self._last_terms, self._magnitudes_at(values))
            drift: Floats = np.abs(np.log(moves / promised))
            is_kept: Bools = ~is_open | (drift <= np.log(_LASTING))
            return is_kept

        least = np.zeros(len(x))
        most = np.where(lasts(least), 0.0, _DECADES)
        while (most - least > 1).any():
            middle = (least + most) / 2
            is_lasting = lasts(middle)
            least, most = np.where(is_lasting, least, middle), np.where(is_lasting, middle, most)
        return lengths * 10.0**-most

    def _appear_in(self, equations: Bools) -> Bools:
        jacobian, size = self._jacobian, len(self._z)
        is_reached = np.pad(equations, (0, jacobian.width - size))
        for _ in range(self._rounds):
            found = np.bincount(jacobian.columns[is_reached[jacobian.rows]], minlength=jacobian.width) > 0
            is_reached[size:] = found[size:]
        return found[: self._problem.size]
