"""The equilibria that `--all` has found so far: isolated ones, and continua with some of their points."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from gamec.backends.core.run import Stop
from gamec.backends.core.verdict import Certificate
from gamec.backends.mcp.deflation import distances
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

SHOWN_OF_A_CONTINUUM = 4
_USUAL_LIMIT = 50  # of a search; an enumeration has none


@dataclass(eq=False)
class Group:
    points: list[Certificate]
    is_continuum: bool = False
    dimension: int | None = None  # of a continuum, where it is proved


@dataclass
class Collection:
    limit: int | None
    groups: list[Group] = field(default_factory=list)

    def add(self, group: Group) -> None:
        self.groups.append(group)
        if self.limit is None and len(self.groups) >= _USUAL_LIMIT:
            raise Stop(f"it stops at {_USUAL_LIMIT} solutions unless --max-solutions says otherwise")
        if self.limit is not None and len(self.groups) >= self.limit:
            raise Stop(f"the limit of {self.limit} solution{'s' * (self.limit != 1)} was reached")

    def extend(self, group: Group, found: Certificate) -> None:
        group.points.append(found)
        group.is_continuum = True

    def merge(self, kept: Group, dropped: Group) -> None:
        kept.points += dropped.points
        self.groups.remove(dropped)


def far_apart(problem: Problem, points: list[Floats]) -> list[int]:
    """A few of the points: each next one is the farthest from those already taken."""
    stack = np.array(points)[:, : problem.size]
    taken = [int(np.argmax(distances(problem, stack.mean(axis=0), stack)))]
    gaps = distances(problem, stack[taken[0]], stack)
    while len(taken) < SHOWN_OF_A_CONTINUUM and gaps.max() > 0:
        taken.append(int(np.argmax(gaps)))
        gaps = np.minimum(gaps, distances(problem, stack[taken[-1]], stack))
    return taken
