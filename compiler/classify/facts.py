"""What the tests of a game's class have in common: its field as intervals and as exact formulas, and seeded points."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from gamec.compiler.convexity.algebra import Polynomial, simplest
from gamec.compiler.convexity.exact import Exact
from gamec.compiler.convexity.expansion import Expansion, TooHard
from gamec.compiler.convexity.interval_derivatives import Derivatives
from gamec.compiler.convexity.interval_matrices import Sparse
from gamec.compiler.convexity.players import expansion_of, ranges_of
from gamec.compiler.convexity.signs import Allowance
from gamec.compiler.convexity.witnesses import sample
from gamec.compiler.graph import nodes as g
from gamec.compiler.intervals.arithmetic import Interval
from gamec.compiler.intervals.ranges import Ranges
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

Verdict = Literal["proved", "refuted", "unknown"]
_MATRIX_WORK = 4_000_000  # nonzeros visited before a proof is given up
_EXACT_WORK = 30_000  # terms of exact algebra, which runs in Python
_MAX_EXACT_SIZE = 40  # variables: an exact Jacobian has their square of formulas
_SAMPLE_WORK = 1_000_000  # entries evaluated, so that a large model gets fewer samples
_MAX_SAMPLED = 20_000  # in a larger game, confirming a counterexample takes longer than solving
MAX_DENSE = 400  # variables: beyond this a dense Jacobian is too dear
MARGIN = 1e-9  # a sample lies on its simplex only to within rounding


@dataclass(frozen=True)
class Finding:
    """True only if proved."""

    verdict: Verdict = "unknown"
    reason: str = ""

    def __bool__(self) -> bool:
        return self.verdict == "proved"


def _nonzeros(expansion: Expansion) -> float:
    """About how many the Jacobian has, which is far quicker to tell than to find by trying."""
    counts: dict[g.Node, Floats] = {expansion.by: np.ones(expansion.by.size)}
    for node in expansion.nodes:
        edges = [(o, np.arange(o.size) if rows is None else rows) for o, rows in g.edges(node) if o.node in counts]
        if isinstance(node, g.Linear | g.Map) and edges:
            counts[node] = np.minimum(
                sum(np.bincount(rows, o.take(counts[o.node]), node.size) for o, rows in edges), expansion.by.size
            )
    return max(float(count.sum()) for count in counts.values())


class Facts:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.program = problem, problem.program
        self.is_free = problem.lower < problem.upper
        self.nodes = g.reachable([self.program.losses.node])
        self.has_fixed = any(isinstance(node, g.Fixed) for node in self.nodes)
        self._cost = problem.size + sum(o.size for node in self.nodes if not node.is_constant for o in node.operands)
        self.is_sampled = problem.size <= _MAX_SAMPLED
        self.has_kinks = any(isinstance(node, g.Kink) for node in self.nodes)

    def undecided(self, lack: str) -> Finding:
        """Unknown, for want of a proof as `lack` says, and of a counterexample."""
        search = "no counterexample was found" if self.is_sampled else "the game is too large to seek a counterexample"
        return Finding(reason=f"{lack}{' (a payoff has a kink)' * self.has_kinks}, and {search}")

    @cached_property
    def obstacle(self) -> str | None:
        """Why the losses are not formulas in the strategies alone, played all at once."""
        if self.problem.model.is_system:
            return "a system has no payoffs"
        if self.program.is_staged:
            return "a leader moves first" if self.program.is_leader.any() else "the players move in stages"
        if self.discontinuity:
            return self.discontinuity
        if self.program.has_externs:
            return "the model calls a black box"
        return "the model reads multipliers through dual(...)" if self.program.is_read.any() else None

    @property
    def discontinuity(self) -> str | None:
        if self.problem.is_discrete.any():
            return "some variables are discrete"
        return "a condition on variables may jump" if self.program.has_jumps else None

    @property
    def field(self) -> Expansion:
        return expansion_of(self.program, "field", lambda: [self.program.field.output], self.program.x)

    @property
    def losses(self) -> Expansion:
        return expansion_of(self.program, "losses", lambda: [self.program.losses], self.program.x)

    def ranges_at(self, x: Floats, w: Floats | None = None) -> Ranges:
        inputs = self.problem.inputs(x, None, w)
        return Ranges(self.problem.binding, {node: Interval.point(value) for node, value in inputs.items()})

    def slopes(self, expansion: Expansion, ranges: Ranges) -> Sparse | None:
        """The Jacobian of a field, among the variables that are not frozen."""
        if _nonzeros(expansion) > _MATRIX_WORK:
            return None
        try:
            found = Derivatives(expansion, ranges, Allowance(_MATRIX_WORK)).jacobian(expansion.outputs[0])
        except (TooHard, RecursionError):
            return None
        return found.where(self.is_free[found.rows] & self.is_free[found.columns])

    @cached_property
    def jacobian(self) -> Sparse | None:
        """Of F, over the box."""
        return self.slopes(self.field, ranges_of(self.problem))

    @cached_property
    def interactions(self) -> Sparse | None:
        """The mixed second derivatives of Φ(v, w) over the box: F's Jacobian less each player's own Hessian."""
        program = self.program
        expansion = expansion_of(program, "deviation field", lambda: [program.deviation_field.output], program.x)
        return self.slopes(expansion, ranges_of(self.problem))

    def dense(self, matrix: Sparse) -> Interval:
        def filled(end: Any) -> Any:
            array = np.zeros((*end.shape[:-1], self.problem.size, self.problem.size))
            array[..., matrix.rows, matrix.columns] = end
            return array

        return matrix.values.each(filled)

    def samples(self, most: int, seed: int) -> Floats:
        return sample(self.problem, np.random.default_rng(seed), int(np.clip(_SAMPLE_WORK // self._cost, 2, most)))

    @cached_property
    def sampled_jacobians(self) -> list[tuple[Floats, Interval]]:
        """Of F, at a few points where it is finite."""
        if self.problem.size > MAX_DENSE:
            return []
        points = self.samples(6 if self.problem.size < MAX_DENSE / 4 else 2, seed=1)
        if (matrix := self.slopes(self.field, self.ranges_at(points))) is None:
            return []
        dense, shape = self.dense(matrix), (len(points), self.problem.size, self.problem.size)
        matrices = map(Interval, np.broadcast_to(dense.lo, shape), np.broadcast_to(dense.hi, shape))
        return [(x, each) for x, each in zip(points, matrices, strict=True) if each.is_finite.all()]

    @cached_property
    def _simplices(self) -> list[tuple[list[int], float]]:
        return [
            (regions.positions[regions.groups == k].tolist(), extent)
            for regions in self.problem.regions
            for k, extent in enumerate(regions.extents if regions.kind == "simplex" else ())
        ]

    def _last_free(self, members: list[int]) -> int | None:
        return next((j for j in reversed(members) if self.is_free[j]), None)

    @cached_property
    def _lasts(self) -> dict[int, int | None]:
        return {j: self._last_free(members) for members, _ in self._simplices for j in members}

    @cached_property
    def directions(self) -> list[int]:
        """The variables that number the rows and columns of `exact_jacobian`."""
        return [j for j in np.flatnonzero(self.is_free).tolist() if self._lasts.get(j) != j]

    def exact(self, expansion: Expansion) -> Exact:
        """With frozen variables as numbers, and the last variable of each simplex as what the others leave."""
        if self.problem.size > _MAX_EXACT_SIZE:
            raise TooHard
        exact, x = Exact(expansion, self.problem.binding, Allowance(_EXACT_WORK)), self.program.x.whole
        for j in np.flatnonzero(~self.is_free):
            exact.define(int(j), Polynomial.of(simplest(self.problem.lower[j])))
        for members, extent in self._simplices:
            if (last := self._last_free(members)) is not None:
                exact.define(
                    last, sum((-exact.entry(x, j) for j in members if j != last), Polynomial.of(simplest(extent)))
                )
        return exact

    @cached_property
    def exact_jacobian(self) -> tuple[Exact, list[list[Polynomial]]] | None:
        """Of F, in the directions that stay on the simplices."""
        if self.has_kinks:
            return None
        try:
            exact, field = self.exact(self.field), self.field.outputs[0]
            lasts, free = self._lasts, self.directions
            leaves = [exact.entry(self.program.x.whole, j).atom for j in free]
            rows = [
                exact.entry(field, j) - (Polynomial() if (k := lasts.get(j)) is None else exact.entry(field, k))
                for j in free
            ]
            return exact, [[exact.derivative(row, leaf) for leaf in leaves if leaf] for row in rows]
        except (TooHard, RecursionError):
            return None

    def point_text(self, x: Floats) -> str:
        names = [f"{self.problem.model.variable_name(j)} = {x[j]:.6g}" for j in range(min(len(x), 6))]
        return f"({', '.join(names)}{', ...' if len(x) > 6 else ''})"
