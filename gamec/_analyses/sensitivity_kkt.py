"""The KKT system, linearised at an equilibrium: how its solution answers a small change of the problem."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gamec._analyses.slopes import one_sided_slope
from gamec.backends.core.lengths import units_at
from gamec.backends.mcp.complementarity import Complementarity, Point, finished
from gamec.backends.mcp.linear import Factors, Singular
from gamec.backends.mcp.local import local_solution
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats

Nearby = Callable[[float], Problem]  # the problem after a change of one param

_TIE = 1e-9  # in the solver's scaled units, where typical values are 1
_FREE_TO_DRIFT = 1e-4  # of a probe of size 1: well above what a regular solve loses
_CONSISTENT = 1e-8  # a larger relative residual means that the linear system has no solution
_TRUSTED = 1e-6  # the relative error allowed in a partial slope
_ROUNDING = 1e-15  # a few ulps of the largest move, reported as 0
_POLISH_REACH = 1e-2  # a solution further away is another equilibrium
_PIVOTS = 40  # then the derivative is left to nearby equilibria
_BLOCK_PIVOTS = 8  # before single pivots take over


def polished(problem: Problem, x: Floats, duals: Floats) -> tuple[Complementarity, Point] | None:
    """The solution of the KKT system next to x, to full precision, whatever method gave x."""
    system = Complementarity.of_game(problem)
    system.least_units = units = units_at(problem, x, np.nan_to_num(duals))
    start = system.start_at(x, np.nan_to_num(duals))
    if start is None:
        return None
    point, solved = finished(local_solution(system, start))
    system.rescale(point)
    is_near = np.abs(point.z[: len(x)] - x) <= _POLISH_REACH * units
    return (system, point) if solved and is_near.all() else None


def _product(system: Complementarity, point: Point) -> Callable[[Floats], Floats]:
    """Multiplies by the scaled Jacobian, whose auxiliary unknowns first take the values that their equations give."""
    jacobian, size = system.conditions.jacobian, system.size
    rows, columns = jacobian.rows, jacobian.columns
    entries = np.nan_to_num(jacobian.entries(point.values, system.problem.binding), posinf=0.0, neginf=0.0)
    if count := jacobian.auxiliaries:
        from scipy.sparse import csc_array
        from scipy.sparse.linalg import splu

        inner = (rows >= size) & (columns >= size)
        definitions = splu(csc_array((entries[inner], (rows[inner] - size, columns[inner] - size)), (count, count)))

    def times(vector: Floats) -> Floats:
        whole = np.concatenate([system.units * vector, np.zeros(count)])
        if count:
            whole[size:] = -definitions.solve(np.bincount(rows, entries * whole[columns], len(whole))[size:])
        return system.weights * np.bincount(rows, entries * whole[columns], len(whole))[:size]

    return times


class Linearised:
    """Each unknown is held on a bound, free, or tied: on a bound whose multiplier is 0 (weakly active)."""

    def __init__(self, system: Complementarity, point: Point) -> None:
        self._system, self._point, self._count = system, point, system.strategies
        self.x, self.duals = (point.z[span] for span in system.conditions.spans[:2])
        self._field = system.conditions.residual(point.values)  # the point's own is 0 for frozen unknowns
        multipliers = system.weights * self._field
        on_lower, on_upper = (np.abs(point.z - bound) <= _TIE * system.units for bound in (system.lower, system.upper))
        self._is_upper = np.where(system.is_frozen, multipliers < 0, on_upper)
        self._is_slack = np.abs(multipliers) <= _TIE
        self._is_tied = (on_lower | on_upper) & self._is_slack & ~system.is_frozen
        self._is_held = (on_lower | on_upper) & ~self._is_tied
        self._times = _product(system, point)
        self._factors: dict[bytes, Factors] = {}
        drifts = self._drifting(self._is_held) | self._drifting(self._is_held | self._is_tied)
        self.is_undetermined, self._is_dual_undetermined = (drifts[span] for span in system.conditions.spans[:2])

    def _factorized(self, held: Bools) -> Factors:
        if (key := held.tobytes()) not in self._factors:
            if len(self._factors) > 4:
                self._factors.popitem()
            self._factors[key] = self._system.factorize(self._point, np.zeros(len(held)), held=held)
        return self._factors[key]

    def _drifting(self, held: Bools) -> Bools:
        """The unknowns that move along the matrix's null space: what is lost of a vector on the way there and back."""
        probe = np.random.default_rng(0).uniform(1, 2, len(held)) * ~held
        try:
            lost = probe - self._factorized(held).solve(self._times(probe) * ~held, refinements=2)
        except Singular:
            return ~held
        return (np.abs(lost) > _FREE_TO_DRIFT) & ~held

    def determined(self) -> tuple[Floats, Floats]:
        """The variables and the multipliers, NaN where the equations leave them free."""
        return np.where(self.is_undetermined, np.nan, self.x), np.where(self._is_dual_undetermined, np.nan, self.duals)

    def tie(self) -> str | None:
        """One bound or constraint that is reached with a multiplier of 0, in the model's terms."""
        problem = self._system.problem
        if not self._is_tied.any():
            return None
        first = int(np.argmax(self._is_tied))
        if first < problem.size:
            return f"{problem.model.variable_name(first)} is on a bound that does not hold it back"
        if first < problem.size + problem.rows:
            return f"{problem.row_name(first - problem.size)} is tight with a multiplier of 0"
        return "a min, max or abs is about to switch"

    def derivative(self, nearby: Nearby, step: float) -> tuple[Floats, Floats] | None:
        """Of the variables and of the multipliers, on the side of `step`. None if the linear system cannot tell."""
        system, sign = self._system, np.sign(step)
        slopes = sign * self._partial_slopes(nearby, step)
        field, lower, upper = slopes[: system.size], *np.zeros((2, system.size))
        lower[: self._count], upper[: self._count] = slopes[system.size :].reshape(2, -1)
        field = np.where(self._is_held, 0.0, field)
        bound = np.where(self._is_held | self._is_tied, np.where(self._is_upper, upper, lower), 0.0)
        opens = system.is_frozen & self._is_slack & (lower != upper)
        if opens.any() or not np.isfinite(field + bound).all():
            return None
        try:
            move = self._move(system.weights * field, bound / system.units)
        except Singular:
            return None
        if move is None:
            return None
        is_rounding = np.abs(move) <= _ROUNDING * np.abs(move).max() * np.minimum(
            1.0, np.abs(self._point.z) / system.units
        )
        rates = np.where(is_rounding, 0.0, sign * move * system.units)
        x, duals = (rates[span] for span in system.conditions.spans[:2])
        return np.where(self.is_undetermined, np.nan, x), np.where(self._is_dual_undetermined, np.nan, duals)

    def _partial_slopes(self, nearby: Nearby, step: float) -> Floats:
        """Of the equations and of the bounds, with the unknowns standing still."""
        conditions, problem = self._system.conditions, self._system.problem
        inputs = conditions.inputs(self._point.z, {})

        def terms(change: float) -> Floats:
            other = nearby(change)
            field = conditions.residual(conditions.plan.run(other.binding, inputs))
            return np.concatenate([np.where(self._is_held, 0.0, field), other.lower, other.upper])

        here = np.concatenate([np.where(self._is_held, 0.0, self._field), problem.lower, problem.upper])
        noise = np.where(self._is_held, 0.0, conditions.rounding(self._point.values, problem.binding))
        return one_sided_slope(terms, here, step, noise=np.pad(noise, (0, 2 * problem.size)), trusted=_TRUSTED)

    def _move(self, field: Floats, bound: Floats) -> Floats | None:
        """Solves the linear complementarity problem that decides which tied unknowns leave their bounds."""
        inwards, held = np.where(self._is_upper, -1.0, 1.0), self._is_held | self._is_tied
        for pivot in range(_PIVOTS):
            right = np.where(held, bound, -field)
            move = np.where(held, bound, self._factorized(held).solve(right, refinements=8))
            multipliers, scale = self._times(move) + field, np.abs(right).max()
            room = inwards * np.where(held, multipliers, move - bound)
            wrong = np.flatnonzero(self._is_tied & (room < -_TIE * scale))
            if not len(wrong):
                return move if np.abs(multipliers[~held]).max(initial=0.0) <= _CONSISTENT * scale else None
            # Switching all at once is quick but may cycle; switching the first alone is Murty's rule.
            held = held.copy()
            held[wrong if pivot < _BLOCK_PIVOTS else wrong[0]] ^= True
        return None
