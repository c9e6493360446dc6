"""What Chernov's three algorithms share: the gap from values, the scan of one direction, and the restarts."""

from __future__ import annotations

import math
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np

from gamec.backends.core.assessment import Assessment
from gamec.backends.core.run import Iterate, Run, Stop
from gamec.backends.core.settings import Option
from gamec.backends.core.starts import multistart, nearby_points
from gamec.backends.derivative_free.descent import Memory
from gamec.backends.derivative_free.goal import Goal, from_start
from gamec.backends.derivative_free.line import Line
from gamec.backends.derivative_free.oracle import Oracle
from gamec.backends.derivative_free.response import Response
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

SHARED_OPTIONS = {
    "total": Option(False, "minimise the gap along every direction, instead of sampling a few steps"),
    "restart": Option(0.9, "how far a restart moves towards the best responses", low=0.0, high=1.0),
    "pattern": Option(True, "after a slow step, also try going on along the last two"),
    "starts": Option(20, "random starts to try after the restarts have failed"),
}
AT_ONCE = 0.7  # a trial that leaves this share of the gap, or less, ends the iteration early
_MOST_VARIABLES = 200  # each step scans a basis, with every best response at each trial
_PATIENCE, _MOST_PATIENCE = 3, 30  # steps
_SLOW = 0.75  # the share of the gap that a slow descent leaves after so many
_BETTER = 0.97  # a restart must leave less than this share of the record to count as progress
_RESTARTS = 2


def assess(problem: Problem) -> Assessment:
    if problem.size > _MOST_VARIABLES:
        return Assessment(False, False, f"it takes at most {_MOST_VARIABLES} variables")
    return Assessment(True, False, "it descends to a local minimum of the gap, which need not be an equilibrium")


@dataclass
class Point:
    x: Floats
    replies: Floats  # y(x)
    gains: Floats
    costs: Floats
    gap: float
    merit: float  # what the method lowers: the gap, with any penalty

    @property
    def towards_replies(self) -> Floats:
        return self.replies - self.x


class Scanner:
    """Computes ψ. Each best response starts from the last, and is only as precise as the gap at hand needs."""

    def __init__(self, run: Run, penalty: float | None = None, share: float = 1e-3) -> None:
        self.run, self.oracle, self._penalty, self._share = run, Oracle(run.problem, run), penalty, share
        self.goal = Goal(run, self.oracle)
        self._memories = [Memory() for _ in range(run.problem.players)]
        self.looks_everywhere = False  # once a payoff has shown itself not to be concave

    def project(self, x: Floats) -> Floats | None:
        """Onto the strategy sets, by turns where a player's constraints hold its rivals' variables."""
        x = self.oracle.whole.project(x)
        bound = [player for player, pairs in enumerate(self.oracle.pairs) if len(pairs)]
        for _ in range(20):
            before = x
            for player in bound:
                view = self.oracle.view(player, x)
                if (w := view.feasible.restore(view.own)) is not None:
                    x = x.copy()
                    x[view.positions] = w
            if np.array_equal(x, before):
                break
        views = (self.oracle.view(player, x) for player in bound)
        return x if all(view.feasible.restore(view.own) is not None for view in views) else None

    def evaluate(self, x: Floats, near: Point | None = None, bar: float = math.inf) -> Point:
        """At x, projected unless there is a penalty. It gives up, with an infinite merit, on passing the bar."""
        problem, inside = self.run.problem, self.project(x)
        point = Point(x, x.copy(), np.zeros(problem.players), np.zeros(problem.players), math.inf, math.inf)
        if inside is None:
            return point
        charge = 0.0
        if self._penalty is None or np.abs(x - inside).max() <= 1e-14 * np.abs(x).max():
            point.x = inside
        elif (charge := self._penalty * float((x - inside) @ (x - inside))) >= bar:
            return point
        self.run.evaluations["gap"] += 1
        order = range(problem.players) if near is None else np.argsort(near.gains, kind="stable").tolist()
        for player in order:
            self._respond(player, point, near)
            if not problem.weights @ point.gains + charge < bar:
                return point
        point.gap = float(problem.weights @ point.gains)
        point.merit = point.gap + charge
        return point

    def _respond(self, player: int, point: Point, near: Point | None) -> None:
        view, memory = self.oracle.view(player, point.x), self._memories[player]
        if near is not None and math.isinf(view.cost(view.own)):
            point.gains[player] = math.inf
            return
        response = Response(view.cost, view.feasible, view.own, self.goal.precision(player), share=self._share)
        response.locally(memory, None if near is None else near.replies[view.positions])
        if self.looks_everywhere:
            response.globally(memory)
        # Outside its set a player may do better than by any reply, which must not count as progress.
        point.replies[view.positions], point.gains[player] = response.w, max(response.gain, 0.0)
        point.costs[player] = response.at_own

    def step(self, point: Point, direction: Floats, t: float, bar: float | None = None) -> Point:
        if not (t * direction).any():
            return point
        return self.evaluate(point.x + t * direction, point, point.merit if bar is None else bar)

    def line_search(self, point: Point, direction: Floats, first: float = 1.0, farthest: float = 1.0) -> Point:
        """The least merit on the segment from x to x + farthest * direction."""
        found = {0.0: point}

        def merit(t: float) -> float:
            if t not in found:
                found[t] = self.step(point, direction, t, math.inf)
            return found[t].merit

        def enough(value: float) -> float:
            return math.inf if len(found) > 24 else max(1e-3 * point.merit, 0.05 * min(value, point.merit - value))

        line = Line(merit, 0.0, farthest)
        for t in (0.0, first, first / 2):
            line.at(t)
        line.minimise(first, enough)
        return found[line.best]

    def own_directions(self, point: Point) -> list[Floats]:
        """Each player's move to its best response, the one who gains most first."""
        owner, whole = self.run.problem.owner, point.towards_replies
        moves = (np.where(owner == player, whole, 0.0) for player in np.argsort(-point.gains, kind="stable"))
        return [move for move in moves if move.any()]

    def basis(self, point: Point) -> Floats:
        """A basis of the moves from x, each about as long as the way to the best responses."""
        space = self.oracle.whole
        x = space.project(point.x)
        return space.frame(x) * float(np.linalg.norm(point.towards_replies / space.units(x)))


Step = Callable[[Point], Point]


def best_of(*points: Point) -> Point:
    return min(points, key=lambda point: point.merit)


class Descents:
    """Descends by one algorithm's step, restarts by the relaxation step, and then starts again at random."""

    def __init__(self, scanner: Scanner, new_step: Callable[[], Step], restart: float, pattern: bool) -> None:
        self._scanner, self._new_step, self._restart, self._pattern = scanner, new_step, restart, pattern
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
            failures = 0 if record is None or point.merit < _BETTER * record.merit else failures + 1
            if record is None or point.merit < record.merit:
                record, can_resume = point, is_slow
            if failures < _RESTARTS:
                point = self._defined_near(point.x + self._restart * point.towards_replies)
            elif can_resume and patience < _MOST_PATIENCE:
                point, can_resume, patience = record, False, 4 * patience
            else:
                return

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
    descents = Descents(scanner, new_step, run.options["restart"], run.options["pattern"])
    starts = run.options["starts"]
    yield from from_start(run, descents.iterates(run.start, starts))
    raise Stop(f"every descent, from {starts + 1} start{'s' if starts else ''}, ended short of an equilibrium")
