"""Newton's method on a field that is dear to evaluate: a Jacobian by differences, kept up by Broyden's update."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gamec.backends.derivative_free.affine import solve_affine
from gamec.backends.derivative_free.fields import Field, Sample
from gamec.backends.derivative_free.slopes import dual_frame
from gamec.backends.mcp.complementarity import multiplier_floor
from gamec.dsl.array_types import Floats

_MAX_STEPS = 60
_FEW = 6  # with more variables, a diagonal is tried before the dearer Jacobian
_FARTHEST = 10.0  # units in one step
_WEAK_STEPS = 4  # that gain little on a fresh Jacobian, after which it has stalled


class QuasiNewton:
    """Each step solves the linearised game, with its bounds, at no cost in calls."""

    def __init__(self, field: Field, start: Sample) -> None:
        self._field, self.sample = field, start
        self._problem, self._space = field.oracle.problem, field.oracle.whole
        self._size, self._rows = self._problem.size, field.rows
        self._floor = multiplier_floor(self._problem.program.is_equality[self._rows])
        self._is_fresh = False
        self._last_step: Floats | None = None
        self._alike = 0
        self.jacobian = np.diag(np.concatenate([start.diagonal, np.zeros(len(self._rows))]))
        self._row_sizes = self._units = np.ones(len(self.jacobian))

    def steps(self) -> Iterator[Sample]:
        """Ends when it stalls."""
        is_curved = (
            self.sample.diagonal > 1e-3 * np.abs(self.sample.field[: self._size] / self._space.units(self.sample.x))
        ).all()
        if len(self._rows) or (self._field.is_gradient and (self._size <= _FEW or not is_curved)):
            self._measure_jacobian()
        weak = 0
        for _ in range(_MAX_STEPS + self._size):
            self._rescale()
            before, was_fresh = self.misfit(self.sample), self._is_fresh
            moved = self._search(before) if before > 0 else None
            if moved is None and (was_fresh or before == 0):
                return
            ratio = 1.0 if moved is None else self.misfit(moved) / before
            weak = 0 if ratio < 0.5 else weak + (was_fresh and ratio > 0.8)
            if moved is not None:
                weak += _WEAK_STEPS * self._is_crawling((moved.x - self.sample.x) / self._units[: self._size])
                self._learn(moved)
                self.sample, self._is_fresh = moved, False
                yield moved
            if weak >= _WEAK_STEPS:
                return
            if ratio > (0.7 if self._size <= _FEW else 0.95):
                self._measure_jacobian()

    def _z(self, sample: Sample) -> Floats:
        return np.concatenate([sample.x, sample.duals[self._rows]])

    def _at(self, z: Floats) -> Sample:
        duals = self.sample.duals.copy()
        duals[self._rows] = np.maximum(z[self._size :], self._floor)
        return self._field(self._space.project(z[: self._size]), duals)

    def _measure_jacobian(self) -> None:
        here, z, frame = self.sample, self._z(self.sample), self._space.frame(self.sample.x)
        along, step = np.zeros((len(z), len(frame))), self._field.difference_step
        for k, direction in enumerate(frame):
            low, high = self._space.span(here.x, direction)
            clearance = min(high, -low)
            length = step if clearance < 1e-12 else min(step, max(clearance / 10, step / 100))
            for t in sorted((min(length, high), max(-length, low)), key=abs, reverse=True):
                if t and (there := self._field(self._space.moved(here.x, direction, t), here.duals)).is_defined:
                    along[:, k] = (there.field - here.field) / t
                    break
        self.jacobian[:, : self._size] = along @ dual_frame(self._space, frame).T
        for k in range(self._size, len(z)):
            self.jacobian[:, k] = self._multiplier_column(k, z)
        if self._field.is_gradient:
            self._turn_downhill()
        self._is_fresh = True

    def _multiplier_column(self, k: int, z: Floats) -> Floats:
        """A multiplier's size is unknown, so the step comes from the payoffs' slopes over its row's."""
        units, here = self._space.units(self.sample.x), self.sample
        row = np.abs(self.jacobian[k, : self._size] * units).max()
        slope = self._field.typical_slope(here)
        guess = max(abs(z[k]), slope / row if row > 0 and slope > 0 else 1.0)
        for t in (guess * self._field.difference_step * 10, guess * 1e-5):
            if (there := self._at(z + t * (np.arange(len(z)) == k))).is_defined:
                return (there.field - here.field) / t
        return np.zeros(len(z))

    def _turn_downhill(self) -> None:
        """Where a loss curves downwards, Newton's step would lead to the player's worst choice."""
        units = self._space.units(self.sample.x)
        for at in self._field.oracle.positions:
            block = self.jacobian[np.ix_(at, at)] * units[at] * units[at, None]
            size = np.abs(block).max(initial=0.0)
            # With fixed(...) the block need not be a Hessian, and its signs then mean nothing.
            is_hessian = (self.sample.diagonal[at] > 1e-300).any() and np.abs(block - block.T).max() <= 0.05 * size
            if is_hessian and (least := np.linalg.eigvalsh((block + block.T) / 2)[0]) < -0.05 * size:
                self.jacobian[at, at] -= 2 * least / units[at] ** 2

    def _learn(self, moved: Sample) -> None:
        """The multipliers' columns are left alone where they are exact, as they are for gradients."""
        step = self._z(moved) - self._z(self.sample)
        weights = step / self._units**2
        if self._field.is_gradient:
            weights[self._size :] *= self._problem.program.is_read[self._rows]
        if (length := weights @ step) > 1e-6 * (step / self._units) @ (step / self._units):
            self.jacobian += np.outer(moved.field - self.sample.field - self.jacobian @ step, weights / length)

    def _rescale(self) -> None:
        """Units for the unknowns and sizes for the equations, in which the Jacobian's entries are near 1."""
        size, entries, field = self._size, np.abs(self.jacobian), np.abs(self.sample.field)
        units = self._space.units(self.sample.x)
        rows = np.maximum((entries[:, :size] * units).max(axis=1), 0.1 * field)
        for region in self._space.regions:
            at = region.positions
            units[at], rows[at] = units[at].max(), rows[at].max()
        known = rows > 0
        effects = (entries[known, size:] / rows[known, None]).max(axis=0, initial=0.0)
        dual_units = np.maximum(np.abs(self.sample.duals[self._rows]), 1 / np.where(effects > 0, effects, 1.0))
        self._units = np.concatenate([units, dual_units])
        rows = np.maximum(rows, (entries[:, size:] * dual_units).max(axis=1, initial=0.0))
        for region in self._space.regions:
            rows[region.positions] = rows[region.positions].max()
        self._row_sizes = np.where(rows > 0, rows, 1.0)

    def misfit(self, sample: Sample) -> float:
        """The length, in units, of a projected step against the field."""
        if not sample.is_defined:
            return np.inf
        z = self._z(sample)
        target = z - self._units * sample.field / self._row_sizes
        target = np.concatenate(
            [self._space.project(target[: self._size]), np.maximum(target[self._size :], self._floor)]
        )
        return float(np.linalg.norm((target - z) / self._units))

    def _search(self, misfit: float) -> Sample | None:
        step = self._model_step()
        if step is None:
            return None
        for t in (1.0, 0.4, 0.1, 0.02) if self._is_fresh else (1.0, 0.4):
            if np.abs(t * step / self._units).max() < 1e-15:
                break
            z = self._z(self.sample) + t * step
            z[: self._size] = self._space.moved(self.sample.x, step[: self._size], t)
            if self.misfit(trial := self._at(z)) <= (1 - 0.02 * t) * misfit:
                return trial
        return None

    def _is_crawling(self, step: Floats) -> bool:
        """Down an exponential, Newton's steps are short and all alike. Best responses do better there."""
        last, self._last_step = self._last_step, step
        is_alike = last is not None and np.linalg.norm(step - last) < 0.3 * np.linalg.norm(last)
        self._alike = self._alike + 1 if is_alike and np.abs(step).max() < 0.02 else 0
        return self._alike >= 3

    def _model_step(self) -> Floats | None:
        """Simplices and balls join the model as rows with multipliers of their own."""
        size, here, space = self._size, self.sample, self._space
        matrix = self.jacobian * self._units / self._row_sizes[:, None]
        tangents = space.tangents(here.x)
        normals = np.pad(tangents.matrix, [(0, 0), (0, len(self._rows))]) * self._units
        lengths = np.maximum(np.linalg.norm(normals, axis=1), 1e-9 * self._units[:size].max())
        normals, offset = normals / lengths[:, None], here.field / self._row_sizes
        for region, normal in zip(space.regions, normals, strict=True):
            if region.kind == "ball":  # its curvature, times the multiplier that holds the player on it
                at, radius = region.positions, max(float(region.extents[0]), 1e-300)
                matrix[at, at] += max(-normal @ offset, 0.0) * self._units[at] * np.linalg.norm(here.x[at]) / radius**2
        matrix = np.block([[matrix, normals.T], [-normals, np.zeros((len(normals),) * 2)]])
        z, count = self._z(here), len(self._units)
        floors = np.concatenate([space.lower, self._floor])
        low = np.concatenate([(floors - z) / self._units, multiplier_floor(tangents.is_equality)])
        high = np.concatenate([(space.upper - here.x) / self._units[:size], np.full(len(matrix) - size, np.inf)])
        farthest = np.where(np.arange(len(matrix)) < size, _FARTHEST, 100 * _FARTHEST)
        offset = np.concatenate([offset, -tangents.values / lengths])
        found = solve_affine(matrix, offset, np.maximum(low, -farthest), np.minimum(high, farthest), size, count)
        return None if found is None else found[:count] * self._units

    def scales(self) -> tuple[Floats, Floats]:
        """The players' and the rows' scales as the model sees them, on the low side."""
        size, here = self._size, self.sample
        moves = np.minimum(0.1 * np.maximum(1.0, np.abs(here.x)), self._space.upper - self._space.lower)
        changes = 0.1 * np.abs(self.jacobian[:, :size] * moves).max(axis=1)
        return self._problem.by_player(0.3 * moves * (changes[:size] + np.abs(here.field[:size]))), changes[size:]
