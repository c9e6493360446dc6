"""What Chernov's three algorithms share: the gap from values, the scan of one direction, and the restarts."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from itertools import chain, islice

import numpy as np

from gamec.backends.core.assessment import Assessment
from gamec.backends.core.run import Iterate, Stop
from gamec.backends.core.settings import Option
from gamec.backends.core.starts import multistart, nearby_points
from gamec.backends.derivative_free.goal import from_start
from gamec.backends.methods.chernov.gap import Point, Scanner
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

SHARED_OPTIONS = {
    "total": Option(False, "minimise the gap along every direction, instead of sampling a few steps"),
    "restart": Option(0.9, "how far a restart moves towards the best responses", low=0.0, high=1.0),
    "pattern": Option(True, "after a slow step, also try going on along the last two"),
    "starts": Option(20, "random starts to try after the restarts have failed"),
    "regularise": Option(True, "where a payoff is not strictly concave, give it a square that shrinks with the gap"),
    "printed": Option(False, "run the paper's algorithm as it stands, for one bounded variable a player"),
}
AT_ONCE = 0.7  # a trial that leaves this share of the gap, or less, ends the iteration early
_MOST_VARIABLES = 200  # each step scans a basis, with every best response at each trial
_PATIENCE, _MOST_PATIENCE = 3, 30  # steps
_SLOW = 0.75  # the share of the gap that a slow descent leaves after so many
_BETTER = 0.97  # a restart must leave less than this share of the record to count as progress
_RESTARTS = 2
_STAGE_FALL = 1e-2  # of the regularised gap, which is about the square of the true one, before the square is renewed
_STAGE_STEPS = 60
_STAGE_FAILURES = 4


def assess(problem: Problem) -> Assessment:
    if problem.size > _MOST_VARIABLES:
        return Assessment(False, False, f"it takes at most {_MOST_VARIABLES} variables")
    return Assessment(True, False, "it descends to a local minimum of the gap, which need not be an equilibrium")


Step = Callable[[Point], Point]


def best_of(*points: Point) -> Point:
    return min(points, key=lambda point: point.merit)


class Descents:
    """Descends by one algorithm's step, restarts by the relaxation step, and then starts again at random."""

    def __init__(
        self, scanner: Scanner, new_step: Callable[[], Step], restart: float, pattern: bool, regularise: bool = False
    ) -> None:
        self._scanner, self._new_step, self._restart, self._pattern = scanner, new_step, restart, pattern
        self._regularise = regularise
        self._visited: set[bytes] = set()

    def iterates(self, start: Floats, starts: int) -> Iterator[Iterate]:
        run = self._scanner.run
        for x in run.each_start(multistart(run.problem, run.rng, start, starts)):
            yield from self._with_restarts(self._defined_near(x))

    def _with_restarts(self, point: Point | None) -> Iterator[Iterate]:
        """Restarts go on while they lead to lower gaps. After that, a descent that was only slow gets more time."""
        record, can_resume, failures, patience = None, False, 0, _PATIENCE
        while point is not None:
            point, is_slow = yield from self._to_local_minimum(point, patience)
            if self._regularise and self._scanner.is_flat_for_someone(point):
                point = yield from self._regularised(point)
            failures = 0 if record is None or point.merit < _BETTER * record.merit else failures + 1
            if record is None or point.merit < record.merit:
                record, can_resume = point, is_slow
            if failures < _RESTARTS:
                point = self._defined_near(point.x + self._restart * point.towards_replies)
            elif can_resume and patience < _MOST_PATIENCE:
                point, can_resume, patience = record, False, 4 * patience
            else:
                return

    def _regularised(self, point: Point) -> Generator[Iterate, None, Point]:
        """Descends in a series of regularised games, each centred where the last one ended. Returns the best point."""
        scanner, goal, best, failures = self._scanner, self._scanner.goal, point, 0
        scanner.run.notes.append("A payoff is not strictly concave, so the payoffs were regularised")
        while failures < _STAGE_FAILURES and 0 < point.merit < math.inf:
            scanner.pull_towards(point)
            x = yield from self._stage(scanner.evaluate(point.x))
            scanner.pull = None
            goal.locate(x)
            point = scanner.evaluate(x)
            is_close = goal.is_met(point.gains, point.costs)
            yield replace(goal.iterate(point.x, None, point.gains, check=is_close), is_step=False)
            if is_close:
                goal.tighten()
            failures = 0 if point.merit < _SLOW * best.merit else failures + 1
            best = best_of(best, point)
        return best

    def _stage(self, point: Point) -> Generator[Iterate, None, Floats]:
        step, aim, earlier = self._new_step(), _STAGE_FALL * point.merit, point
        for _ in range(_STAGE_STEPS):
            if not aim < point.merit < math.inf or not (moved := step(point)).merit < point.merit:
                break
            is_zigzag = self._pattern and earlier is not point and moved.merit > point.merit / 2
            earlier, point = point, self._along_valley(earlier, moved) if is_zigzag else moved
            yield Iterate(point.x)
        return point.x

    def _defined_near(self, x: Floats) -> Point | None:
        """From a bad point, the first good one towards the best responses, or further off."""
        scanner, run = self._scanner, self._scanner.run
        inside = scanner.project(x)
        x = scanner.oracle.whole.project(x) if inside is None else inside
        scanner.goal.locate(x)
        point = scanner.evaluate(x)
        others = chain([x + t * point.towards_replies for t in (1.0, 0.5)], nearby_points(run.problem, x, run.rng))
        for other in islice(others, 40) if math.isinf(point.merit) else ():
            inside = scanner.project(other)
            if inside is not None and math.isfinite((point := scanner.evaluate(inside)).merit):
                break
        return point if math.isfinite(point.merit) else None

    def _to_local_minimum(self, point: Point, patience: int) -> Generator[Iterate, None, tuple[Point, bool]]:
        """The last point, and whether the descent was given up as slow."""
        scanner, goal, step = self._scanner, self._scanner.goal, self._new_step()
        path: list[Point] = []
        while True:
            if goal.locate(scanner.oracle.whole.project(point.x)):
                point = self._again(point)
            is_close = goal.is_met(point.gains + (point.merit - point.gap), point.costs)
            yield goal.iterate(point.x, None, point.gains, check=is_close)
            if is_close:  # the certificate found more to gain: aim lower, or look everywhere if that was far off
                scanner.looks_everywhere |= goal.tighten()
                point = self._again(point)
            if path and point.x.tobytes() in self._visited:
                return point, False
            self._visited.add(point.x.tobytes())
            path = [*path[-patience - 1 :], point]
            if len(path) > patience and point.merit > _SLOW * path[-1 - patience].merit:
                return point, True
            moved = step(point)
            if not moved.merit < point.merit:
                return point, False
            is_zigzag = self._pattern and len(path) > 1 and moved.merit > point.merit / 2
            point = self._along_valley(path[-2], moved) if is_zigzag else moved

    def _along_valley(self, earlier: Point, point: Point) -> Point:
        """Hooke and Jeeves's pattern move: on along the last two steps, ever further while the gap falls."""
        direction = point.x - earlier.x
        for t in 2.0 ** np.arange(12):
            further = self._scanner.step(point, direction, t)
            if not further.merit < point.merit:
                break
            point = further
        return point

    def _again(self, point: Point) -> Point:
        """The same point, after the precision has changed."""
        again = self._scanner.evaluate(point.x, point)
        return again if math.isfinite(again.merit) else point


def run_scan(scanner: Scanner, new_step: Callable[[], Step]) -> Iterator[Iterate]:
    run = scanner.run
    descents = Descents(scanner, new_step, run.options["restart"], run.options["pattern"], run.options["regularise"])
    starts = run.options["starts"]
    yield from from_start(run, descents.iterates(run.start, starts))
    raise Stop(f"every descent, from {starts + 1} start{'s' if starts else ''}, ended short of an equilibrium")
