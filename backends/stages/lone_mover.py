"""A lone mover before the last stage has only an optimum to find. The certificate may show a better one.

The search takes the same steps under any time limit. Once a local search has ended with the followers certified, the
best such choice is the answer wherever the limit falls, so that more time cannot lose it.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from gamec.backends.core.run import Iterate, Stop
from gamec.backends.stages.certify.certificate import Judge
from gamec.backends.stages.mpec.levels import Levels
from gamec.backends.stages.mpec.optimum import Optimum, enumerated, moved_to, polished, searched
from gamec.backends.stages.order import Mover
from gamec.backends.stages.search import trials
from gamec.backends.stages.search.scan import Scan
from gamec.backends.stages.start import path_after
from gamec.backends.stages.subgames import ALLOWANCE, Subgames
from gamec.dsl.array_types import Floats
from gamec.grammar.deadline import OutOfTime, no_time_limit, seconds_left, time_limit, uncut

_SEEDS = 3
_REFUSALS = 8


def solve_alone(subgames: Subgames, judge: Judge, mover: Mover) -> None:
    """Hands its points to the driver itself, so as to outlive a certificate that runs out of time."""
    run = subgames.run
    z = subgames.order.path(run.start, np.zeros(run.problem.rows))
    subgames.measure_at(z)
    optimum = enumerated(Levels(subgames, mover, z), run)
    seeds = [] if optimum.is_over else _scanned(subgames, mover)
    for attempt in range(_REFUSALS):
        if not optimum.is_over:
            optimum = _searched(replace(optimum, levels=_levels_at(subgames, mover, seeds[-1])), seeds, attempt > 0)
        run.evaluations["payoff"] += optimum.count
        judge.optima[mover], judge.refutation = optimum, None
        if optimum.interrupted:
            run.take(_iterate(optimum, check=False))
            raise KeyboardInterrupt
        try:
            run.take(_iterate(optimum, check=True))
        except (Stop, OutOfTime) as stop:
            _offer_unscanned(judge, mover, replace(optimum, stopped=optimum.stopped or str(stop)))
            raise
        if run.certificate and run.certificate.accepted:
            return
        if optimum.failure or (found := judge.refutation) is None or found.path is None:
            break
        optimum, seeds = replace(moved_to(optimum, found.path), count=0), [found.path]
    if optimum.stopped:
        raise Stop(optimum.stopped)
    if not optimum.failure:
        run.notes.append("--fix on the leader's variables shows the followers' game alone")


def _levels_at(subgames: Subgames, mover: Mover, z: Floats) -> Levels:
    subgames.measure_at(z := subgames.order.without_dust(z))
    return Levels(subgames, mover, z)


def _iterate(optimum: Optimum, *, check: bool) -> Iterate:
    best = optimum.best or optimum.nearest
    x, duals = (best.x, best.duals) if best else (optimum.run.start, None)
    return Iterate(x, duals, is_step=False, check=check)


def _searched(known: Optimum, seeds: list[Floats], is_local: bool) -> Optimum:
    optimum = searched(known, seeds, is_local=is_local)
    if optimum.failure or optimum.interrupted or not seconds_left(with_grace=False):
        return optimum
    with suppress(OutOfTime), uncut():
        optimum = polished(optimum)
    return optimum


def _offer_unscanned(judge: Judge, mover: Mover, optimum: Optimum) -> None:
    """The followers' certificate is known, and with no time of its own the rest of the certificate is quick."""
    with no_time_limit():
        if judge.refutation and judge.refutation.path is not None:
            optimum = moved_to(optimum, judge.refutation.path)
        if optimum.is_searched and not optimum.failure:
            judge.optima[mover] = optimum
            with suppress(Stop), time_limit(0):
                optimum.run.take(_iterate(optimum, check=True))


def _scanned(subgames: Subgames, mover: Mover) -> list[Floats]:
    """The best value of each variable over every order of magnitude, which also shows the problem's units."""
    z = path_after(subgames, subgames.run.start, at_any_cost=not subgames.takes_batches)
    if subgames.order.is_opaque or not len(mover.own):
        return [z]
    subgames.allow(ALLOWANCE / 4)
    scan = Scan(subgames, mover, z[None], 0)
    tried = scan.along_variables(tiers=trials.TIERS - 1, is_rough=True)
    return list(tried.z[np.argsort(tried.surplus)[-_SEEDS:]])
