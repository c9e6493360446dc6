"""Where a search may go: a box, simplices and balls, and constraints that are known by their values alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from gamec.backends.core.starts import long_moves
from gamec.backends.derivative_free.slopes import slopes
from gamec.backends.subproblems.quadratic import Rows, quadratic_step
from gamec.compiler.cvx.piece import SubproblemError
from gamec.compiler.graph.rounding import EPSILON
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.regions import Regions
from gamec.dsl.array_types import Bools, Floats, Ints

_FAR_BELOW = 1e-2  # of a unit: differences over such a unit no longer resolve the entry
_RESTORATIONS = 30
_ROW_ULPS = 16  # the rounding allowed in a row, beside its terms


@dataclass
class SimpleSet:
    """A box, with simplices and balls on some of its entries. No payoff is asked for outside it."""

    lower: Floats
    upper: Floats
    regions: list[Regions]  # each is one set
    least: Floats | float = 1.0  # of the units

    @classmethod
    def of(cls, problem: Problem, positions: Ints) -> SimpleSet:
        """The set of these variables, which ascend and belong to whole players."""
        own = []
        for regions in problem.regions:
            for group in np.unique(regions.groups[np.isin(regions.positions, positions)]):
                at = np.searchsorted(positions, regions.positions[regions.groups == group])
                own.append(Regions(regions.kind, at, np.zeros(len(at), dtype=np.intp), regions.extents[[group]]))
        return cls(problem.lower[positions], problem.upper[positions], own)

    def units(self, w: Floats) -> Floats:
        return long_moves(w, self.lower, self.upper, self.least)

    def in_own_units(self, w: Floats) -> SimpleSet:
        """This set, or if some entries of w are far below their units, one in which they are not."""
        is_small = (w != 0) & (np.abs(w) < _FAR_BELOW * self.units(w))
        for region in self.regions:
            is_small[region.positions] = False
        return replace(self, least=np.where(is_small, np.abs(w), self.least)) if is_small.any() else self

    def project(self, w: Floats) -> Floats:
        result = np.minimum(np.maximum(w, self.lower), self.upper)
        for region in self.regions:
            at, extent = region.positions, region.extents[0]
            if region.kind == "ball":
                shrunk = w[at] * min(1.0, extent / max(float(np.linalg.norm(w[at])), 1e-300))
                if ((self.lower[at] <= shrunk) & (shrunk <= self.upper[at])).all():
                    result[at] = shrunk
                    continue
            elif abs(result[at].sum() - extent) <= 2 * EPSILON * extent and (result[at] == w[at]).all():
                continue
            result[at] = region.project(w[at], self.lower[at], self.upper[at])
            if region.kind == "simplex":  # from far away, the first projection loses digits
                result[at] = region.project(result[at], self.lower[at], self.upper[at])
        return result

    def span(self, w: Floats, direction: Floats) -> tuple[float, float]:
        """The least and greatest t that keep w + t * direction in the set, for a direction along the simplices."""
        moving = direction != 0
        ends = (np.array([self.lower, self.upper])[:, moving] - w[moving]) / direction[moving]
        low, high = ends.min(axis=0).max(initial=-np.inf), ends.max(axis=0).min(initial=np.inf)
        for region in self.regions:
            point, way = w[region.positions], direction[region.positions]
            if region.kind == "ball" and way.any():
                middle = -(point @ way) / (way @ way)
                half = np.sqrt(max(middle**2 + (region.extents[0] ** 2 - point @ point) / (way @ way), 0.0))
                low, high = max(low, middle - half), min(high, middle + half)
        return min(float(low), 0.0), max(float(high), 0.0)

    def moved(self, w: Floats, direction: Floats, t: float) -> Floats:
        """For t within the span; at its end the point is on the bound exactly."""
        step = t * direction
        point, rounding = w + step, 4 * EPSILON * np.abs(step)
        return np.where(
            point <= self.lower + rounding, self.lower, np.where(point >= self.upper - rounding, self.upper, point)
        )

    def frame(self, w: Floats) -> Floats:
        """A basis of the moves from w, one in each row, about a unit long, each with room on at least one side."""
        units, is_free = self.units(w), self.lower < self.upper
        directions = np.diag(units)
        for region in self.regions:
            at = region.positions[is_free[region.positions]]
            if region.kind == "simplex" and len(at):
                pivot = at[np.argmax(np.minimum(w - self.lower, self.upper - w)[at])]
                directions[at, at] = np.minimum(units[at], units[pivot])
                directions[at, pivot] -= directions[at, at]
                is_free[pivot] = False
            elif len(at) > 1 and np.linalg.norm(w[region.positions]) > 0.99 * region.extents[0] and w[at].any():
                inwards = np.diag(np.where(w[at] > 0, -1.0, 1.0)) - w[at] / np.linalg.norm(w[at])
                directions[np.ix_(at, at)] = inwards * units[at].min() / 2
        return directions[is_free]

    def random_point(self, around: Floats, rng: np.random.Generator, spread: float = 1.0) -> Floats:
        """Uniform where the set is bounded; elsewhere within `spread` long moves of `around`."""
        far = spread * self.units(around)
        low = np.where(np.isfinite(self.lower), self.lower, around - far)
        w = low + rng.random(len(low)) * (np.where(np.isfinite(self.upper), self.upper, around + far) - low)
        for region in self.regions:
            count = len(region.positions)
            if region.kind == "simplex":
                w[region.positions] = region.extents[0] * rng.dirichlet(np.ones(count))
        return self.project(w)

    def tangents(self, w: Floats) -> Rows:
        matrix, values = np.zeros((len(self.regions), len(w))), np.zeros(len(self.regions))
        for row, region in enumerate(self.regions):
            at, extent = region.positions, region.extents[0]
            matrix[row, at] = 1.0 if region.kind == "simplex" else w[at]
            values[row] = w[at].sum() - extent if region.kind == "simplex" else (w[at] @ w[at] - extent**2) / 2
        return Rows(matrix, values, np.array([region.kind == "simplex" for region in self.regions], dtype=bool))


def model_step(
    curvature: Floats, slope: Floats, tangents: Rows, low: Floats, high: Floats
) -> tuple[Floats, Floats] | None:
    """The step, exactly on the bounds that it meets, and the multipliers. A tangent without slope is left out."""
    size, is_usable = np.abs(curvature).max(), np.linalg.norm(tangents.matrix, axis=1) > 0
    rows, multipliers = Rows(*(part[is_usable] for part in tangents)), np.zeros(len(is_usable))
    if not (0 < size < np.inf and np.isfinite(slope).all() and np.isfinite(rows.values).all()):
        return None
    try:
        move, at_bounds, multipliers[is_usable] = quadratic_step(curvature / size, slope / size, rows, low, high)
    except SubproblemError:
        return None
    step = np.where(at_bounds > 0, high, np.where(at_bounds < 0, low, move))
    return (step, size * multipliers) if np.isfinite(move).all() else None


@dataclass
class FeasibleSet:
    """A simple set, cut by rows that must be <= 0 or == 0."""

    simple: SimpleSet
    rows: Callable[[Floats], Floats]
    is_equality: Bools
    is_dear: bool = False  # the rows call externs
    _rounding: Floats | float = field(default=0.0, init=False)

    @property
    def has_rows(self) -> bool:
        return len(self.is_equality) > 0

    def holds(self, w: Floats) -> bool:
        if not self.has_rows:
            return True
        values = self.rows(w)
        return bool((np.where(self.is_equality, np.abs(values), values) <= self._rounding).all())

    def tangents(self, w: Floats) -> Rows:
        simple = self.simple.tangents(w)
        if not self.has_rows:
            return simple
        matrix = slopes(self.rows, self.simple, w).gradient.T
        self._rounding = np.nan_to_num(_ROW_ULPS * EPSILON * (np.abs(matrix) @ (np.abs(w) + self.simple.units(w))))
        cuts = Rows(matrix, self.rows(w), self.is_equality)
        return Rows(*(np.concatenate(pair) for pair in zip(simple, cuts, strict=True)))

    def restore(self, w: Floats, inside: Floats | None = None) -> Floats | None:
        """A point of the set near w: the nearest, for a polyhedron. None if it finds none."""
        *_, last = self.approach(w, inside)
        return last if self.holds(last) else None

    def approach(self, w: Floats, inside: Floats | None = None) -> Iterator[Floats]:
        """Projections on the tangents, until the rows hold. Where they are undefined it retreats towards `inside`."""
        yield (w := self.simple.project(w))
        for _ in range(_RESTORATIONS):
            if self.holds(w):
                return
            tangents = self.tangents(w)
            step = None if self.holds(w) else self._towards(tangents, w)
            if step is None and (inside is None or self.holds(w)):
                return
            yield (w := self.simple.project(w + step if step is not None else (w + np.asarray(inside)) / 2))

    def _towards(self, tangents: Rows, w: Floats) -> Floats | None:
        sizes = np.linalg.norm(tangents.matrix, axis=1)
        excess = np.where(tangents.is_equality, np.abs(tangents.values), tangents.values)
        length = float((excess[sizes > 0] / sizes[sizes > 0]).max(initial=0.0))
        if not (0 < length < np.inf and np.isfinite(sizes).all()):
            return None
        scaled = tangents._replace(values=tangents.values / length)
        low, high = (self.simple.lower - w) / length, (self.simple.upper - w) / length
        found = model_step(np.eye(len(w)), np.zeros(len(w)), scaled, low, high)
        return None if found is None else length * found[0]
