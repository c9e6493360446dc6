"""Half-spaces that hold every solution: the memory of them, and the tangents of broken constraints."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from gamec.backends.core.run import Run, Stop
from gamec.backends.core.starts import central_point, nearby_points
from gamec.backends.methods.fejer.projection import Space
from gamec.backends.methods.stepping.common import Watch
from gamec.compiler.convexity.players import affine_rows
from gamec.compiler.graph.rounding import EPSILON
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Bools, Floats, Ints

PRINTED_PATIENCE = 20_000  # steps without a halving: the paper's maps, with no memory, converge sublinearly
_ACCURACY = 1e-3  # times the tolerance: the residual at which a point is worth a certificate
_ROUNDS_INSIDE = 60
_FEW_EQUATIONS = 4  # in a large space, so few are cheaper as cuts
_TINY = 1e-12  # a point that is all smaller than this is taken for 0, which has no size to go by
_LARGE_MEMORY = 1_000_000  # entries
_UNDERFLOW = 1e-280  # a violation this small gives no usable cut
Enough = Callable[[Floats, float], bool]


class Cuts:
    """normals @ z <= limits. A cut is forgotten once no projection has pressed on it for `memory` steps."""

    def __init__(self, space: Space, memory: int) -> None:
        self.space, self.memory = space, memory
        self.clear()

    def clear(self) -> None:
        self.normals, self.limits, self._idle = np.empty((0, self.space.size)), np.empty(0), np.empty(0)
        self._doubts: list[tuple[int, float]] = []

    def __len__(self) -> int:
        return len(self.limits)

    def add(
        self,
        normals: Floats,
        point: Floats,
        values: Floats | float = 0.0,
        is_lasting: Bools | bool = True,
        doubt: float = 0.0,
    ) -> None:
        """The cuts values + normals @ (z - point) <= 0, in the first coordinates. After this step, <= doubt."""
        self._doubts += [(len(self), doubt)] if doubt else []
        normals = np.atleast_2d(normals)
        padded = np.zeros((len(normals), self.space.size))
        padded[:, : normals.shape[1]] = normals
        self.normals = np.vstack([self.normals, padded])
        self.limits = np.concatenate([self.limits, normals @ point[: normals.shape[1]] - values])
        self._idle = np.concatenate([self._idle, np.where(is_lasting, 0.0, np.inf) + np.zeros(len(normals))])

    def nearest(self, z: Floats, others: Cuts | None = None) -> Floats:
        """The projection on these cuts and on the others."""
        normals, limits = self.normals, self.limits
        if others is not None and len(others):
            normals, limits = np.vstack([normals, others.normals]), np.concatenate([limits, others.limits])
        point, weights = self.space.nearest(z, normals, limits)
        for cuts, pressed in ((self, weights[: len(self)]), (others, weights[len(self) :])):
            if cuts is not None:
                cuts._idle[(pressed > 0) & np.isfinite(cuts._idle)] = 0.0
        return point

    def _capacity(self) -> int:
        if self.space.is_dense:
            return 6 * self.space.size + 4 * self.memory
        return max(self.memory, min(_LARGE_MEMORY // self.space.size, 400))

    def age(self) -> None:
        for position, doubt in self._doubts:
            self.limits[position] += doubt
        self._idle, self._doubts = self._idle + 1, []
        kept = np.flatnonzero(self._idle <= self.memory)
        most = self._capacity()
        if len(kept) > most:
            kept = np.sort(kept[::-1][np.argsort(self._idle[kept[::-1]], kind="stable")[:most]])
        if len(kept) < len(self):
            self.normals, self.limits, self._idle = self.normals[kept], self.limits[kept], self._idle[kept]


@dataclass
class Tangents:
    """values + normals @ (p - x) <= 0 holds for every feasible p, where x is the point that was asked about."""

    values: Floats
    normals: Any  # a SciPy CSR array
    rows: Ints

    @classmethod
    def stacked(cls, parts: list[Tangents], size: int) -> Tangents:
        from scipy.sparse import csr_array, vstack

        if not parts:
            return cls(np.empty(0), csr_array((0, size)), np.empty(0, dtype=np.intp))
        normals = vstack([part.normals for part in parts], format="csr")
        return cls(np.concatenate([p.values for p in parts]), normals, np.concatenate([p.rows for p in parts]))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, chosen: Ints) -> Tangents:
        if len(chosen) == len(self) and (chosen == np.arange(len(self))).all():
            return self
        return Tangents(self.values[chosen], self.normals[chosen], self.rows[chosen])

    def _by_row(self, entries: Floats, fold: np.ufunc) -> Floats:
        result = np.zeros(len(self))
        filled = np.flatnonzero(np.diff(self.normals.indptr))
        result[filled] = fold.reduceat(entries, self.normals.indptr[filled]) if len(filled) else 0.0
        return result

    def sizes(self, units: Floats) -> Floats:
        return self._by_row(np.abs(self.normals.data) * units[self.normals.indices], np.hypot)

    def magnitudes(self, x: Floats) -> Floats:
        return self._by_row(np.abs(self.normals.data * x[self.normals.indices]), np.add)

    def depth(self, x: Floats) -> float:
        """The largest violation, as a share of the change that doubling the variables would make."""
        sizes = np.maximum(np.abs(x), np.clip(np.abs(x).max(), _TINY, 1.0))
        return float((self.values / np.maximum(self.magnitudes(sizes), 1e-300)).max(initial=0.0))


class Constraints:
    """The chosen finite rows, and every infinite constraint at its worst indices."""

    def __init__(self, problem: Problem, chosen: Bools) -> None:
        self.problem, self.chosen = problem, chosen.copy()
        self.families = []
        if problem.program.semi_infinite:
            from gamec.backends.semi_infinite.family import families_of

            self.families = families_of(problem)
            for constraint in problem.program.semi_infinite:
                self.chosen[constraint.dual.span] = False
        self.depth: int | None = None  # the prefix of the countable families that is looked at
        self.inside: Floats | None = None  # the latest point where all was defined
        self.evaluations = 0
        self._horizon = -1.0
        is_equality = problem.program.is_equality & ~problem.program.is_region
        self.is_curved_equation = is_equality & ~affine_rows(problem) if is_equality.any() else is_equality

    def hand_equations_to(self, space: Space) -> None:
        """The space keeps linear equations by a factorization, which two opposite cuts would only blur."""
        problem, x = self.problem, central_point(self.problem)
        rows = np.flatnonzero(self.chosen & problem.program.is_equality & ~self.is_curved_equation)
        if 0 < len(rows) <= 4 * space.size if space.is_dense else len(rows) > _FEW_EQUATIONS:
            normals, levels = problem.constraint_matrix(x)[rows], -problem.constraints(0 * x)[rows]
            if np.isfinite(normals.data).all() and np.isfinite(levels).all():
                space.require(normals, levels)
                self.chosen[rows] = not space.is_dense  # there the bounds come last, and may undo them

    def __bool__(self) -> bool:
        return bool(self.families) or bool(self.chosen.any())

    def _tangents(self, x: Floats, only: Bools | None = None, floor: float = 0.0) -> tuple[Tangents, Bools]:
        """Those of the rows whose values are above `floor`, and which rows are undefined."""
        problem, parts = self.problem, []
        self.evaluations += 1
        only = np.ones(problem.rows, dtype=bool) if only is None else only
        if (chosen := self.chosen & only).any():
            values = problem.constraints(x)
            signs = np.where(problem.program.is_equality & (values < 0), -1.0, 1.0)
            if len(rows := np.flatnonzero(chosen & ~(signs * values <= floor))):
                normals = problem.constraint_matrix(x)[rows]
                normals.data = normals.data * np.repeat(signs[rows], np.diff(normals.indptr))
                parts.append(Tangents((signs * values)[rows], normals, rows))
        for family in self.families:
            from gamec.backends.semi_infinite.family import Position
            from gamec.backends.semi_infinite.search import peaks

            top = peaks(family, Position(x), self.depth, is_quick=True)
            top = top[(top.values > floor) & only[family.rows[top.indices.members]]]
            if len(top.values) and family.dimension:
                top = top[~(top.values <= family.noise(Position(x), top.indices)) | (floor < 0)]
            if len(top.values):
                parts.append(
                    Tangents(top.values, family.tangents(Position(x), top.indices), family.rows[top.indices.members])
                )
        found = parts[0] if len(parts) == 1 else Tangents.stacked(parts, problem.size)
        undefined = np.zeros(problem.rows, dtype=bool)
        undefined[found.rows[~np.isfinite(found.values + found.magnitudes(np.ones(len(x))))]] = True
        return found, undefined

    def broken(self, x: Floats, only: Bools | None = None) -> Tangents | None:
        """The tangents that cut x off. None if x is outside the constraints' domain, and no tangent does."""
        if self.families and np.abs(x).max() > self._horizon:
            self._look_closely(x)
        found, undefined = self._tangents(x, only)
        if undefined.any():
            return self._from_inside(x, undefined)
        self.inside = x if only is None else self.inside
        return found[np.flatnonzero(found.values > 8 * EPSILON * found.magnitudes(x) + _UNDERFLOW)]

    def _look_closely(self, x: Floats) -> None:
        """A point that runs away may have slipped past a row that is too narrow for the quick search."""
        from gamec.backends.semi_infinite.family import Position
        from gamec.backends.semi_infinite.search import survey

        for family in self.families if self._horizon > 0 else ():
            if family.dimension:
                survey(family, Position(x), 1e-8)
        self._horizon = 100 * (1 + np.abs(x).max())

    @property
    def narrow_rows(self) -> int:
        """How many the global search has met. Until then, points that broke them passed for feasible."""
        return sum(len(family.seeds) for family in self.families if family.dimension)

    def _from_inside(self, x: Floats, undefined: Bools) -> Tangents | None:
        """A convex function lies above its tangent at any point, so one from near the edge of its domain will do."""
        if self.inside is None:
            tried = nearby_points(self.problem, x, np.random.default_rng(0))
            self.inside = next((p for p in islice(tried, 200) if not self._tangents(p)[1].any()), None)
        if self.inside is None:
            raise Stop("no point was found where the constraints and their slopes are defined; give a start")
        outside = x
        for _ in range(60):
            middle = (self.inside + outside) / 2
            found, failed = self._tangents(middle, undefined, -np.inf)
            if failed.any():
                outside = middle
                continue
            self.inside, found.values = middle, found.values + found.normals @ (x - middle)
            if len(rows := np.flatnonzero(found.values > 0.05 * found.magnitudes(x - middle))):
                return found[rows]
        return None

    def cut(self, cuts: Cuts, found: Tangents, x: Floats) -> None:
        """Remembers the deepest tangents, and in place of the rest one weighted sum of them all."""
        space = cuts.space
        sizes = np.maximum(found.sizes(space.units), 1e-300)
        depths, most = found.values / sizes, max(20, 2 * space.size) if space.is_dense else 4
        deepest = np.argsort(-depths, kind="stable")[:most] if len(found) > most else np.arange(len(found))
        is_lasting = ~self.is_curved_equation[found.rows]
        cuts.add(found[deepest].normals.toarray() / sizes[deepest, None], x, depths[deepest], is_lasting[deepest])
        if len(found) > most:
            weights = depths / depths.max() / sizes
            cuts.add(weights @ found.normals, x, float(weights @ found.values), bool(is_lasting.all()))

    def nearest(self, z: Floats, tangents: Cuts, is_enough: Enough | None = None) -> Floats | None:
        """The projection on the constraints: on their tangents, with more of them until none is broken.

        On a curved set this is slow to finish, so `is_enough` may accept a point that is a given distance outside.
        """
        depth = np.inf
        for _ in range(_ROUNDS_INSIDE):
            point = tangents.nearest(z)
            before, (found, depth) = depth, self._cut_off(point, tangents, np.inf)
            if found is None:
                return None if depth else point
            if (0.9 * before < depth < 1.1 * before and depth < 1e-6) or depth < 2e-14 or before / 2 < depth < 1e-10:
                break  # what is left is the rounding of a long move, which a short one cures
            if is_enough and is_enough(point, float((found.values / found.sizes(tangents.space.units)).max())):
                return point
        return self.feasible(point, tangents)

    def feasible(self, z: Floats, tangents: Cuts, others: Cuts | None = None) -> Floats | None:
        """A feasible point by Fejér steps from z, that also meets the `others`."""
        depth = np.inf
        for _ in range(_ROUNDS_INSIDE):
            z = tangents.nearest(z) if others is None else others.nearest(z, tangents)
            found, depth = self._cut_off(z, tangents, depth)
            if found is None:
                return None if depth else z
        return None

    def _cut_off(self, point: Floats, tangents: Cuts, before: float) -> tuple[Tangents | None, float]:
        """The new cuts and their depth. With none, the depth is 0 if the point is feasible, else infinite."""
        x = point[: self.problem.size]
        if not self or (found := self.broken(x)) is None:
            return None, np.inf if self else 0.0
        depth = found.depth(x)
        if depth <= 16 * EPSILON or before / 2 < depth <= 1e-12:
            return None, 0.0
        if len(tangents) > min(2 * tangents.space.size, 30 if not tangents.space.is_dense else np.inf):
            tangents.age()
        self.cut(tangents, found, x)
        return found, depth


def outside_space(problem: Problem, space: Space) -> Bools:
    """The rows that `Space.nearest` does not keep by itself."""
    program = problem.program
    rows: Bools = ~program.is_region | (~program.is_equality & space.is_dense)
    return rows


def watch_of(run: Run, floor: float = 0.0, share: float = 1.0) -> Watch:
    """`floor` is a residual that rounding may keep the process above, and `share` narrows the tolerance."""
    return Watch(run, accuracy=share * _ACCURACY, floor=max(floor, share * run.settings.tol), is_eager=True)
