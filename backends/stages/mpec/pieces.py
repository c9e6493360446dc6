"""Local search for the leader over its own variables and the followers' together.

With one pattern of active bounds the followers' conditions are smooth constraints. An optimum on a kink is then an
ordinary constrained optimum, and ties among the followers fall to the leader.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress

import numpy as np

from gamec.backends.core.starts import long_moves
from gamec.backends.mcp.multipliers import balancing_multipliers
from gamec.backends.mcp.system import Evaluation, System
from gamec.backends.stages.mpec.cuts import ValueCuts
from gamec.backends.subproblems.slsqp import Box, Smooth, slsqp
from gamec.dsl.array_types import Bools, Floats, Ints

ACTIVE = 1e-7  # in units: so near a bound, a point that SLSQP found is on it
_SINGLE_FLIPS = 6  # kinks that are crossed one at a time; trying all their subsets would take exponential time
_UNDEFINED = 1e12  # stands for NaN, which SLSQP cannot back away from
_FARTHEST, _LARGEST_MULTIPLIER = 1e15, 1e4  # in units: multipliers explode on the way to a point that has none
_MARGIN = 1e-14  # or rounding breaks an inequality that the equations hold at 0, and SLSQP's subproblems fail


def finite_part(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


class Scaled:
    """The system near one point, in units that make its unknowns and each row's terms about 1."""

    def __init__(
        self, system: System, z: Floats, least: Floats, loss_scale: float, check_time: Callable[[], None]
    ) -> None:
        self.system, self.z, self._check_time = system, z, check_time
        self._at: tuple[bytes, Evaluation] | None = None
        self._slopes: tuple[bytes, tuple[Floats, Floats]] | None = None
        at = system.at(z)
        sizes = np.abs(finite_part(system.slopes(at)[0]))
        self.units = _units(system, z, least, sizes)
        terms = sizes @ self.units + np.abs(finite_part(at.field))
        self.weights = 1 / np.where(terms > 0, terms, 1.0)
        self._loss, self._loss_scale = at.loss, 10 * loss_scale or 1.0
        self.lower, self.upper = system.lower / self.units, system.upper / self.units

    def _evaluation(self, v: Floats) -> Evaluation:
        if self._at is None or self._at[0] != v.tobytes():
            self._check_time()
            self._at = v.tobytes(), self.system.at(self.unscaled(v))
        return self._at[1]

    def unscaled(self, v: Floats) -> Floats:
        system = self.system
        return np.where(v <= self.lower, system.lower, np.where(v >= self.upper, system.upper, v * self.units))

    def field(self, v: Floats) -> Floats:
        field = self.weights * self._evaluation(v).field
        if np.isfinite(field).all():
            return field
        return np.nan_to_num(field, nan=-_UNDEFINED, posinf=_UNDEFINED, neginf=-_UNDEFINED)

    def loss(self, v: Floats) -> float:
        loss = (self._evaluation(v).loss - self._loss) / self._loss_scale
        return loss if np.isfinite(loss) else _UNDEFINED

    def slopes(self, v: Floats) -> tuple[Floats, Floats]:
        if self._slopes is None or self._slopes[0] != v.tobytes():
            jacobian, gradient = (finite_part(part * self.units) for part in self.system.slopes(self._evaluation(v)))
            self._slopes = v.tobytes(), (self.weights[:, None] * jacobian, gradient / self._loss_scale)
        return self._slopes[1]

    def sides(self) -> Iterator[Floats]:
        """The pieces that meet here. A pair is 1 if held on its lower bound, -1 on its upper, 0 if F is 0."""
        v, is_paired = self.z / self.units, self.system.is_paired
        field = self.field(v)
        nearest = np.where(v - self.lower <= self.upper - v, 1.0, -1.0) * is_paired
        distance = np.minimum(v - self.lower, self.upper - v)
        first = np.where(distance < nearest * field, nearest, 0.0)
        on_kink = is_paired & (distance <= ACTIVE) & (np.abs(field) <= ACTIVE)
        kinks = np.flatnonzero(on_kink)
        if not len(kinks):
            yield first
            return
        bases = np.where(on_kink, 0.0, first), np.where(on_kink, nearest, first)
        yield from bases
        for base in bases[: min(len(kinks) - 1, 2)]:
            for kink in kinks[:: -(-len(kinks) // _SINGLE_FLIPS)]:
                yield np.where(np.arange(len(v)) == kink, nearest - base, base)

    def other_sides(self, rng: np.random.Generator, count: int) -> Floats:
        """This piece's, with about `count` pairs drawn anew."""
        system, sides = self.system, next(self.sides())
        pairs = np.flatnonzero(system.is_paired & (np.isfinite(self.lower) | np.isfinite(self.upper)))
        for pair in rng.permutation(pairs)[:count]:
            possible = [0.0, *np.array([1.0, -1.0])[np.isfinite([self.lower[pair], self.upper[pair]])]]
            sides[pair] = rng.choice([side for side in possible if side != sides[pair] or count > 2])
        return sides

    def best_on_piece(
        self, sides: Floats, steps: int, held: Ints | None = None, cuts: ValueCuts | None = None
    ) -> Floats:
        """The variables in `held` stay where they are."""
        system = self.system
        lower, upper = np.where(sides < 0, self.upper, self.lower), np.where(sides > 0, self.lower, self.upper)
        if held is not None:
            lower[held] = upper[held] = (self.z / self.units)[held]
        signs = np.where(system.is_limit, 1.0 * ~system.is_equality, sides)
        equations = (system.is_paired | system.is_limit) & (signs == 0)
        return self._minimize((lower, upper), equations, signs, steps, cuts=cuts)

    def best_when_relaxed(self, slack: float, steps: int) -> Floats:
        """Scholtes's relaxation: each complementary product may be up to `slack`, so the search can leave its piece."""
        system, has_lower, has_upper = self.system, np.isfinite(self.lower), np.isfinite(self.upper)
        signs = np.where(system.is_limit, 1.0 * ~system.is_equality, system.is_paired * (1.0 * has_lower - has_upper))
        equations = (system.is_paired & ~has_lower & ~has_upper) | (system.is_limit & system.is_equality)
        return self._minimize((self.lower, self.upper), equations, signs, steps, slack)

    def _cut_rows(self, cuts: ValueCuts | None) -> tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]:
        """Their values and slopes. The margin is turned round: past a tie the follower would answer otherwise."""
        if not cuts:
            return lambda _: np.empty(0), lambda v: np.empty((0, len(v)))
        terms = np.abs(finite_part(cuts.slopes(self.z))) @ self.units + np.abs(finite_part(cuts.values(self.z)))
        weights = 1 / np.where(terms > 0, terms, 1.0)
        return (
            lambda v: weights * finite_part(cuts.values(self.unscaled(v))) + 2 * _MARGIN,
            lambda v: weights[:, None] * finite_part(cuts.slopes(self.unscaled(v))) * self.units,
        )

    def _minimize(
        self, box: Box, equations: Bools, signs: Floats, steps: int, slack: float = 0.0, cuts: ValueCuts | None = None
    ) -> Floats:
        """Subject to F = 0 in the equations, signs * F >= 0, the cuts and, given a slack, (v - bound) * F <= slack."""
        start, free = np.clip(self.z / self.units, *box), np.flatnonzero(box[0] < box[1])
        if not len(free):
            return self.unscaled(start)
        lower, upper = box[0][free], box[1][free]
        kept = np.flatnonzero(equations)[_independent(self.slopes(start)[0][equations][:, free])]
        at = np.concatenate([kept, np.flatnonzero(signs)])
        factors = -np.where(equations, 1.0, signs)[at]
        ends = np.array(box)
        side, pairs = np.nonzero(np.isfinite(ends) & self.system.is_paired & (slack > 0))
        bounds, identity = ends[side, pairs], pairs[:, None] == np.arange(len(start))
        cut_values, cut_slopes = self._cut_rows(cuts)

        def whole(part: Floats) -> Floats:
            v = start.copy()
            v[free] = np.clip(part, lower, upper)
            return v

        def values(v: Floats) -> Floats:
            field = self.field(v)
            return np.concatenate([factors * field[at], (v[pairs] - bounds) * field[pairs] - slack, cut_values(v)])

        def slopes(v: Floats) -> Floats:
            jacobian = self.slopes(v)[0]
            products = (v[pairs] - bounds)[:, None] * jacobian[pairs] + self.field(v)[pairs, None] * identity
            return np.vstack([factors[:, None] * jacobian[at], products, cut_slopes(v)])

        is_equality = np.arange(len(at) + len(pairs) + len(cuts or ())) < len(kept)
        margins = _MARGIN * ~is_equality
        rows = Smooth(lambda u: values(whole(u)) - margins, lambda u: slopes(whole(u))[:, free])
        loss = Smooth(lambda u: self.loss(whole(u)), lambda u: self.slopes(whole(u))[1][free])
        limits = np.where(free < self.system.problem.size, _FARTHEST, _LARGEST_MULTIPLIER)
        progress, accuracy = _Progress(start[free], loss.value, limits), 1e-9 if slack else 1e-15
        with suppress(_Stalled):
            progress.last = slsqp(
                loss, rows, is_equality, (lower, upper), start[free],
                steps=steps, accuracy=accuracy, after_step=progress.after_step,
            ).x  # fmt: skip
        return self.unscaled(whole(progress.last) if np.isfinite(progress.last).all() else start)


class _Stalled(Exception):
    pass


class _Progress:
    """SLSQP does not notice when rounding is all that is left, nor when it is on its way to infinity."""

    def __init__(self, start: Floats, loss: Callable[[Floats], float], limits: Floats) -> None:
        self._limits = limits
        self.last, self._loss, self._value, self._idle = start, loss, np.inf, 0

    def after_step(self, point: Floats) -> None:
        value = self._loss(point)
        is_idle = abs(value - self._value) <= 1e-13 and np.abs(point - self.last).max() <= 1e-6
        self.last, self._value, self._idle = point.copy(), value, (self._idle + 1) * is_idle
        if self._idle >= 2 or (np.abs(point) > self._limits).any():
            raise _Stalled


def _units(system: System, z: Floats, least_units: Floats, sizes: Floats) -> Floats:
    """A multiplier's unit is the least that makes itself felt in some follower's gradient."""
    count, units = system.problem.size, long_moves(z, system.lower, system.upper)
    units[:count] = long_moves(z[:count], system.lower[:count], system.upper[:count], least_units)
    gradients = sizes[:count][system.is_paired[:count]]
    terms = gradients[:, :count] @ units[:count]
    felt = (gradients[terms > 0][:, system.duals] / terms[terms > 0, None]).max(axis=0, initial=0.0)
    least = np.divide(1.0, felt, out=np.ones(len(felt)), where=felt > 0)
    units[system.duals] = np.maximum(np.abs(z[system.duals]), least)
    return units


def _independent(matrix: Floats) -> Ints:
    """Rows that span the others: SLSQP stops at equations that repeat each other."""
    from scipy.linalg import qr

    if not matrix.size:
        return np.empty(0, dtype=np.intp)
    triangle, order = qr(matrix.T, mode="r", pivoting=True)
    return np.sort(order[: int((np.abs(np.diag(triangle)) > 1e-10).sum())])


def limit_multipliers(system: System, z: Floats, least_units: Floats) -> Floats:
    """The leader's gain for one unit of relaxation of each of its constraints, with the followers' pattern held."""
    scaled = Scaled(system, z, least_units, 0.1, lambda: None)
    v, identity = z / scaled.units, np.eye(system.size)
    (jacobian, gradient), is_tight = scaled.slopes(v), np.abs(scaled.field(v)) <= ACTIVE
    rows = np.flatnonzero(is_tight & (system.is_paired | system.is_limit))
    low, high = v - scaled.lower <= ACTIVE, scaled.upper - v <= ACTIVE
    normals = np.vstack([-jacobian[rows], -identity[low], identity[high]])
    is_free = np.concatenate(
        [(system.is_paired | system.is_equality)[rows], system.is_paired[low], system.is_paired[high]]
    )
    multipliers = np.zeros(system.size)
    multipliers[rows] = balancing_multipliers(gradient, normals, is_free)[: len(rows)] * scaled.weights[rows]
    return multipliers[system.duals]
