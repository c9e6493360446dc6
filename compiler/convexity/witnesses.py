"""Seeded searches for two points whose midpoint breaks convexity. Interval arithmetic confirms each one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import Function
from gamec.compiler.intervals.arithmetic import Interval
from gamec.compiler.intervals.ranges import Ranges
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.program import SHARED
from gamec.dsl.array_types import Bools, Floats, Ints

_WORK = 3_000_000  # entries of nodes evaluated in one search
_MARGIN = 1e-9  # a smaller breach of convexity could be rounding
_LINE_POINTS = 1025


@dataclass
class Witness:
    """Two whole points. The value at their midpoint is `excess` above the mean of theirs, and should not be."""

    a: Floats
    b: Floats
    duals: Floats
    excess: float


def reads_extern(operand: g.Operand) -> bool:
    return any(isinstance(node, g.Extern) for node in g.reachable([operand.node]))


def sample(problem: Problem, random: np.random.Generator, count: int) -> Floats:
    """Points of the boxes, simplices and balls: some on faces, and at many scales where there is no bound."""
    lower, upper, shape = problem.lower, problem.upper, (count, problem.size)
    share = random.uniform(size=shape)
    on_faces = random.uniform(size=shape) < random.choice([0.0, 0.0, 0.3, 0.9], size=(count, 1))
    share = np.where(on_faces, np.round(share), share)
    reach = 10 ** random.uniform(-1, 3, size=(count, 1)) * random.uniform(size=shape)
    with np.errstate(all="ignore"):
        endless = np.where(
            np.isfinite(lower), lower + reach, np.where(np.isfinite(upper), upper - reach, reach * (2 * share - 1))
        )
        points = np.where(np.isfinite(upper - lower), lower + share * (upper - lower), endless)
        for regions in problem.regions:
            values = points[:, regions.positions]
            size = regions.totals(values) if regions.kind == "simplex" else np.sqrt(regions.totals(values**2))
            ratio = np.nan_to_num(regions.extents[regions.groups] / size, posinf=0.0)
            points[:, regions.positions] = values * (ratio if regions.kind == "simplex" else np.minimum(ratio, 1.0))
        return problem.project(points)


def sample_duals(problem: Problem, random: np.random.Generator, count: int) -> Floats:
    if not problem.program.is_read.any():
        return np.zeros((count, problem.rows))
    sizes = 10 ** random.uniform(-2, 2, size=(count, problem.rows))
    return np.where(problem.program.is_equality, sizes * random.choice([-1.0, 1.0], size=sizes.shape), sizes)


class WitnessSearch:
    """Looks along segments of the input `by` for all the entries of `roots` at once.

    `players` says whose each entry is, if `by` is w. `keeps` says which entries' points are admissible.
    """

    def __init__(self, problem: Problem, roots: g.Operand, by: g.Input, players: Ints | None = None) -> None:
        self._problem, self._roots, self._by, self._players = problem, roots, by, players
        self._function = Function(roots)
        self._cost = (
            sum(o.size for node in self._function.plan.nodes if not node.is_constant for o in node.operands)
            + problem.size
        )
        self._random = np.random.default_rng(0)
        self._best = np.zeros(roots.size)
        self._where = np.zeros(roots.size, dtype=np.intp)
        self._segments: list[tuple[Floats, Floats, Floats, Floats]] = []
        self.keeps: Callable[[Floats, Floats, Floats], Any] | None = None
        self.pinned: dict[g.Node, Floats] = {}
        self.both_ways: Bools = np.zeros(roots.size, dtype=bool)  # equalities, which must not bend either way

    def _inputs(self, x: Any, point: Any, duals: Any) -> dict[g.Node, Any]:
        program = self._problem.program
        return {program.x: x, program.duals: duals, program.w: point, **self.pinned, self._by: point}

    def run(self, effort: float) -> Bools:
        """Which entries seem to be broken."""
        count = int(np.clip(_WORK * effort / (3 * self._cost), 2, 1500 * effort))
        x, a, b = (sample(self._problem, self._random, count) for _ in range(3))
        duals = sample_duals(self._problem, self._random, count)
        # Short segments and single variables see a bend that the rest of a long segment would outweigh.
        single = np.where(
            self._random.uniform(size=a.shape) < self._random.choice([2.0, 0.5, 0.1], size=(count, 1)), b, a
        )
        b = a + (self._problem.project(single) - a) * self._random.choice([1.0, 1.0, 0.3, 0.03, 0.003], size=(count, 1))
        self._try(x, a, np.clip(b, self._problem.lower, self._problem.upper), duals)
        for k in range(min(int(_WORK * effort / (_LINE_POINTS * self._cost)), int(6 * effort), count)):
            self._try_line(x[k], a[k], duals[k])
        return self._best > _MARGIN

    def _try_line(self, x: Floats, through: Floats, duals: Floats) -> None:
        """A fine grid from face to face finds narrow bumps."""
        problem, up = self._problem, self._random.uniform(size=len(x)) < 0.5
        lower, upper = (
            np.where(np.isfinite(end), end, through + way * 10)
            for end, way in ((problem.lower, -1), (problem.upper, 1))
        )
        start, stop = problem.project(np.where(up, lower, upper)), problem.project(np.where(up, upper, lower))
        line = np.clip(start + np.linspace(0, 1, _LINE_POINTS)[:, None] * (stop - start), problem.lower, problem.upper)
        self._try(
            np.broadcast_to(x, line[2:].shape),
            line[:-2],
            line[2:],
            np.broadcast_to(duals, (_LINE_POINTS - 2, len(duals))),
        )

    def _try(self, x: Floats, a: Floats, b: Floats, duals: Floats) -> None:
        points = (a, (a + b) / 2, b)
        left, middle, right = (self._function(self._problem.binding, self._inputs(x, p, duals)) for p in points)
        with np.errstate(all="ignore"):
            excess = (middle - (left / 2 + right / 2)) / (np.abs(left) + np.abs(middle) + np.abs(right))
        excess = np.nan_to_num(np.where(self.both_ways, np.abs(excess), excess), posinf=0.0, neginf=0.0)
        for point in points if self.keeps else ():
            excess = np.where(self.keeps(x, point, duals), excess, 0.0)  # type: ignore[misc]
        better = (best := excess.max(axis=0)) > self._best
        used, slots = np.unique(excess.argmax(axis=0)[better], return_inverse=True)
        self._best[better], self._where[better] = best[better], len(self._segments) + slots
        self._segments += [(x[k], a[k], b[k], duals[k]) for k in used]

    def witness(self, entry: int) -> Witness | None:
        if self._best[entry] <= _MARGIN:
            return None
        x, a, b, duals = self._segments[self._where[entry]]
        if self._players is not None:
            own = self._problem.owner == self._players[entry]
            a, b = np.where(own, a, x), np.where(own, b, x)
        with np.errstate(all="ignore"):
            ends = Interval.point(a), Interval.point(b)
            points = (ends[0], (ends[0] + ends[1]).scaled(0.5), ends[1])
            boxes = (self._inputs(ends[0], point, Interval.point(duals)) for point in points)
            left, middle, right = (Ranges(self._problem.binding, box).take(self._roots).at(entry) for box in boxes)
            excess = middle - (left + right).scaled(0.5)
        least = abs(excess).lo if self.both_ways[entry] else excess.lo
        return Witness(a, b, duals, float(least)) if least > 0 and excess.is_finite else None


def loss_search(problem: Problem, players: Ints, constrained: bool = True) -> WitnessSearch | None:
    """If `constrained`, a segment must meet its player's private inequalities. None if a loss calls an extern."""
    program = problem.program
    if program.has_externs:
        return None
    losses, private = program.deviation.outputs
    search = WitnessSearch(problem, losses.at(players), program.w, players)
    rows = np.flatnonzero(program.row_owner != SHARED)
    if constrained and len(chosen := np.flatnonzero(~program.is_equality[rows] & ~program.is_priced[rows])):
        function, owners = Function(private.at(chosen)), program.row_owner[rows[chosen]]

        def keeps(x: Floats, w: Floats, duals: Floats) -> Any:
            at, broken = np.nonzero(~(function(problem.binding, problem.inputs(x, duals, w)) <= 0))
            kept = np.ones((len(w), problem.players), dtype=bool)
            kept[at, owners[broken]] = False
            return kept[:, players]

        search.keeps = keeps
    return search
