"""One method from many starts, side by side. The lowest-numbered start that succeeds wins, whoever finishes first."""

from __future__ import annotations

import time
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from gamec._batch.executors import Executor
from gamec._batch.remote import RemoteGame
from gamec._loading.compiled import CompiledGame
from gamec._records.result import ResultRecord
from gamec.backends.core.run import Iterate
from gamec.backends.core.settings import Settings, read_options
from gamec.backends.core.starts import restart_point
from gamec.backends.core.status import Status
from gamec.backends.driver import Observer, Outcome
from gamec.backends.methods import registry
from gamec.backends.solve import solve
from gamec.grammar.deadline import seconds_left
from gamec.grammar.errors import GameError

_RANDOM_STARTS = 24  # whatever the number of workers, so that the answer does not depend on it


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
            iterates.append((iteration, Iterate(iterate.x.copy(), gap=iterate.gap, attempt=iterate.attempt)))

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
        start = restart_point(game.problem, np.random.default_rng([settings.seed, number]), number // 2, decades=5)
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
    left = min(seconds_left(with_grace=False), settings.time_limit or 0.0)
    deadline = None if settings.time_limit is None else time.time() + left
    job = _Job(RemoteGame(game, externs), method, settings, observer is not None, deadline)
    chosen = _chosen(*_race(executor, job, count))
    if observer:
        for iteration, iterate in chosen.iterates:
            observer(iteration, iterate)
    return game.result(game.runnable(), replace(chosen.outcome, seconds=time.perf_counter() - began))


def _race(executor: Executor, job: _Job, count: int) -> tuple[dict[int, _Attempt | None], int | None, bool]:
    """The attempts by number, the winner's number, and whether the user interrupted."""
    attempts: dict[int, _Attempt | None] = {}
    winner = None

    def is_wanted(number: int) -> bool:
        return winner is None and not (number and job.deadline is not None and time.time() >= job.deadline)

    try:
        with closing(executor.run(job, takewhile(is_wanted, range(count)))) as answers:
            for number, attempt in answers:
                attempts[number] = attempt
                if attempt and attempt.settles and (winner is None or number < winner):
                    winner = number
                if winner is not None and all(k in attempts for k in range(winner)):
                    break
    except KeyboardInterrupt:
        if not any(attempts.values()):
            raise
        return attempts, winner, True
    return attempts, winner, False


def _chosen(attempts: dict[int, _Attempt | None], winner: int | None, interrupted: bool) -> _Attempt:
    """The winner, or else the best point of all, with the work of every start up to it."""
    last = max(attempts, default=0) if winner is None else winner
    counted = [attempt for number, attempt in sorted(attempts.items()) if attempt and number <= last]
    if not counted:
        raise GameError("every worker died while solving; run without --jobs or --cluster to see why")
    best = counted[0]
    for attempt in counted[1:]:
        if attempt.settles or attempt.outcome.certificate.is_better_than(best.outcome.certificate):
            best = attempt
    if winner is None:
        note = f" This is the best of {len(counted)} starts."
    else:
        note = f" It came from random start {winner}." if winner else ""
    outcome = replace(
        best.outcome,
        message=best.outcome.message + note,
        iterations=sum(attempt.outcome.iterations for attempt in counted),
        evaluations={key: sum(a.outcome.evaluations[key] for a in counted) for key in best.outcome.evaluations},
        interrupted=interrupted,
    )
    return _Attempt(outcome, best.iterates)
