"""One method from many starts, side by side. The lowest-numbered start that succeeds wins, whoever finishes first."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from gamec._batch.executors import Executor
from gamec._batch.remote import RemoteGame
from gamec._loading.compiled import CompiledGame
from gamec._records.result import ResultRecord
from gamec.backends.core.run import Iterate
from gamec.backends.core.settings import Settings, read_options
from gamec.backends.core.starts import random_point
from gamec.backends.core.status import Status
from gamec.backends.driver import Observer, Outcome
from gamec.backends.methods import registry
from gamec.backends.solve import solve
from gamec.grammar.errors import GameError

_RANDOM_STARTS = 24


@dataclass
class _Attempt:
    outcome: Outcome
    iterates: list[tuple[int, Iterate]]

    @property
    def settles(self) -> bool:
        return self.outcome.status != Status.NOT_CONVERGED


@dataclass(frozen=True)
class _Job:
    remote: RemoteGame
    method: str
    settings: Settings
    keeps_iterates: bool
    deadline: float | None  # by the calendar, which all workers share

    def __call__(self, number: int) -> _Attempt:
        iterates: list[tuple[int, Iterate]] = []

        def keep(iteration: int, iterate: Iterate) -> None:
            iterates.append((iteration, Iterate(iterate.x.copy(), gap=iterate.gap)))

        with self.remote.opened() as game:
            settings = self._settings_for(game, number)
            outcome = solve(game.runnable(), self.method, settings, keep if self.keeps_iterates else None)
        return _Attempt(outcome, iterates)

    def _settings_for(self, game: CompiledGame, number: int) -> Settings:
        """Start 0 is the user's own."""
        settings = self.settings
        if self.deadline is not None:
            settings = replace(settings, time_limit=max(0.0, self.deadline - time.time()))
        if number == 0:
            return settings
        start = random_point(game.problem, np.random.default_rng([settings.seed, number]), 10.0 ** (number // 2 % 5))
        return replace(settings, start=start, start_duals=None, seed=settings.seed + number)


def solve_in_parallel(
    executor: Executor,
    game: CompiledGame,
    externs: str | None,
    method: str,
    settings: Settings,
    observer: Observer | None,
) -> ResultRecord:
    """The observer sees the iterates of the start that is reported, once it is known."""
    began, declared = time.perf_counter(), registry.load(method).OPTIONS
    read = read_options(method, declared, settings.options)
    count = 1 + (read["starts"] if "starts" in settings.options else _RANDOM_STARTS)
    if "starts" in declared:
        settings = replace(settings, options={**settings.options, "starts": max(0, declared["starts"].low)})
    deadline = None if settings.time_limit is None else time.time() + settings.time_limit
    job = _Job(RemoteGame(game, externs), method, settings, observer is not None, deadline)
    race = _Race(count, deadline)
    race.run(executor, job)
    chosen = race.chosen()
    if observer:
        for iteration, iterate in chosen.iterates:
            observer(iteration, iterate)
    return game.result(game.runnable(), replace(chosen.outcome, seconds=time.perf_counter() - began))


class _Race:
    def __init__(self, count: int, deadline: float | None) -> None:
        self._count, self._deadline = count, deadline
        self._attempts: dict[int, _Attempt | None] = {}
        self._winner: int | None = None
        self._interrupted = False

    def _numbers(self) -> Iterator[int]:
        for number in range(self._count):
            if self._winner is not None or (number and self._deadline is not None and time.time() >= self._deadline):
                return
            yield number

    def run(self, executor: Executor, job: _Job) -> None:
        try:
            with closing(executor.run(job, self._numbers())) as answers:
                for number, attempt in answers:
                    self._attempts[number] = attempt
                    if attempt and attempt.settles and (self._winner is None or number < self._winner):
                        self._winner = number
                    if self._winner is not None and all(k in self._attempts for k in range(self._winner)):
                        return
        except KeyboardInterrupt:
            if not any(self._attempts.values()):
                raise
            self._interrupted = True

    def chosen(self) -> _Attempt:
        """The winner, or else the best point of all, with the work of every start up to it."""
        last = self._count if self._winner is None else self._winner
        counted = [attempt for number, attempt in sorted(self._attempts.items()) if attempt and number <= last]
        if not counted:
            raise GameError("every worker died while solving; run without --jobs or --cluster to see why")
        best = counted[0]
        for attempt in counted[1:]:
            if attempt.settles or attempt.outcome.certificate.is_better_than(best.outcome.certificate):
                best = attempt
        if self._winner is None:
            note = f" This is the best of {len(counted)} starts."
        else:
            note = f" It came from random start {self._winner}." if self._winner else ""
        outcome = replace(
            best.outcome,
            message=best.outcome.message + note,
            iterations=sum(attempt.outcome.iterations for attempt in counted),
            evaluations={key: sum(a.outcome.evaluations[key] for a in counted) for key in best.outcome.evaluations},
            interrupted=self._interrupted,
        )
        return _Attempt(outcome, best.iterates)
