"""The leader's choices that have been tried, and those to try next."""

from __future__ import annotations

import numpy as np

from gamec.backends.core.starts import latin_hypercube, random_point
from gamec.backends.stages.mpec.levels import Levels
from gamec.backends.stages.mpec.responses import Response
from gamec.backends.stages.search.affine import onto_rows
from gamec.dsl.array_types import Floats

_KEPT_ENTRIES = 2e7  # of all the stored responses: 160 MB
_LEAST_KEPT = 40
_APART = 1e-3  # units


class Samples:
    def __init__(self, levels: Levels, rng: np.random.Generator) -> None:
        self._levels, self._problem, self._rng = levels, levels.problem, rng
        self.found: list[Response] = []

    def add(self, response: Response) -> None:
        self.found.append(response)
        if len(self.found) * len(response.z) > _KEPT_ENTRIES and len(self.found) > _LEAST_KEPT:
            half = len(self.found) // 2
            self.found = [each for k, each in enumerate(self.ranked) if k < half or each.is_certified]

    @property
    def ranked(self) -> list[Response]:
        return sorted(self.found, key=lambda response: response.rank)

    @property
    def best(self) -> Response | None:
        return min(self.found, key=lambda response: response.rank, default=None)

    def spread(self, count: int) -> Floats:
        """A Latin hypercube on the box. Its open sides, and the box itself for some points, shrink by powers of ten."""
        problem, own, rng = self._problem, self._levels.own, self._rng
        lower, upper = problem.lower[own], problem.upper[own]
        shares = latin_hypercube(rng, count, len(own))
        anchor, is_open = np.clip(0.0, lower, upper), np.isinf(upper - lower)
        powers = (rng.permutation(count)[:, None] + 0.5) / max(count, 1)
        units = self._levels.units[own]
        widest = np.log10(np.where(is_open, 1.0, (upper - lower) / units))
        reach = np.where(is_open, np.maximum(units, np.abs(anchor)) * 10 ** (7 * powers - 1), np.inf)
        is_zoomed = ~is_open & (widest > 2) & (np.arange(count)[:, None] % 2 == 1)
        reach = np.where(is_zoomed, units * 10 ** (widest * powers), reach)
        low, high = np.maximum(lower, anchor - reach), np.minimum(upper, anchor + reach)
        choices = [*(low + shares * (high - low)), *(np.where(np.isfinite(b), b, anchor) for b in (lower, upper))]
        points = np.array([random_point(problem, rng) for _ in choices])
        points[:, own] = choices
        levels = self._levels
        return problem.project(
            onto_rows(levels.order, levels.mover, problem.project(points), levels.units**2, levels.rows)
        )

    def _distances(self, x: Floats) -> Floats:
        """From each response, along the leader's variables."""
        own = self._levels.own
        choices = np.array([response.x[own] for response in self.found]).reshape(len(self.found), len(own))
        sizes = self._levels.units[own] + np.abs(choices) + np.abs(x[own])
        units = np.minimum(sizes, (self._problem.upper - self._problem.lower)[own])
        return np.linalg.norm((choices - x[own]) / units, axis=1)  # type: ignore[no-any-return]

    def nearest(self, x: Floats) -> Response | None:
        return self.found[int(np.argmin(self._distances(x)))] if self.found else None

    def _pattern(self, response: Response) -> bytes:
        """Which of the followers' bounds and constraints are active."""
        x, problem = response.x, self._problem
        sides = 1 * (x == problem.upper) - (x == problem.lower)
        sides[self._levels.own] = 0
        return np.concatenate([sides, response.z[problem.size :] == 0]).astype(np.int8).tobytes()

    def between(self) -> tuple[Floats, Response] | None:
        """A choice next to a good one, and that one. By preference across a kink, where a narrow peak may hide."""
        ranked = self.ranked
        first = ranked[int(len(ranked) * self._rng.random() ** 2)]
        distances = self._distances(first.x)
        near = [k for k in np.argsort(distances) if distances[k] > _APART][: 2 + 2 * len(self._levels.own)]
        if not near:
            return None
        across = [k for k in near if self._pattern(self.found[k]) != self._pattern(first)]
        second = self.found[self._rng.choice(across or near)]
        return first.x + self._rng.uniform(0.3, 0.7) * (second.x - first.x), first

    def promising(self, count: int) -> list[Response]:
        """The samples that beat their neighbours, in turn with the best of each pattern. A plateau counts once."""
        ranked = sorted({response.rank: response for response in self.found}.values(), key=lambda r: r.rank)
        neighbours = 2 * len(self._levels.own) + 1

        def is_peak(response: Response) -> bool:
            return all(
                response.rank <= self.found[k].rank for k in np.argsort(self._distances(response.x))[:neighbours]
            )

        peaks = [response for response in ranked if is_peak(response)][: -(-count // 2)]
        by_pattern = {self._pattern(response): response for response in reversed(ranked)}
        chosen = dict.fromkeys([*ranked[:1], *peaks, *sorted(by_pattern.values(), key=lambda r: r.rank)])
        return list(chosen)[:count]
