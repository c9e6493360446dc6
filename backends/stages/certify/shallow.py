"""Whether a scan is evidence although, after its trials, some later movers only met their first-order conditions.

Those conditions mislead where a kink or a second peak is within a mover's reach.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from gamec.backends.stages.order import DISTINCT, magnitudes
from gamec.backends.stages.search.scan import Scan
from gamec.backends.stages.subgames import ALLOWANCE, Subgames
from gamec.dsl.array_types import Floats

_HOPELESS = 5  # times the mover's size: on a parabola, the loss from a move of 70%
_TRIALS, _HISTORIES = 6, 18


def are_reactions_sound(subgames: Subgames, scan: Scan, depth: int, size: float, unsolved: list[Floats]) -> bool:
    """After the moves that lose little, and after histories that the searched movers might bring about."""
    order, stage = subgames.order, scan.mover.stage
    tried = reduce(add, scan.archive, scan.judge_solved(scan.paths))
    least = -_HOPELESS * size if size else -np.inf  # discrete moves have no size
    near, hopeless = tried[tried.gain >= least], tried.z[tried.gain < least]
    is_smooth = (near.regime == scan.base.regime[0]).all() and all(_is_beyond(scan, z, hopeless) for z in unsolved)
    if stage + 1 + depth < order.last and not is_smooth:
        return False
    trials = near.z[np.unique(np.linspace(0, len(near.z) - 1, _TRIALS).astype(np.intp))]
    subgames.allow(ALLOWANCE / subgames.early_movers)
    for later in range(stage + 1 + depth, stage + 1 + subgames.depth_needed(stage + 1)):
        paths, is_solved = subgames.stationary(later, _histories(scan, later))
        if order.is_linear_quadratic and not (is_solved | subgames.dead_ends(later, paths)).all():
            return False
        if _may_switch(subgames, scan, later, paths[is_solved]):
            return False
        paths = np.vstack([trials, paths[is_solved]])
        if subgames.differ(subgames.turns.respond(later, paths, 1, 1)[0], paths, DISTINCT).any():
            return False
        if subgames.work.is_over(subgames.limit):
            break
    return True


def _may_switch(subgames: Subgames, scan: Scan, stage: int, paths: Floats) -> bool:
    """Whether a bound after this stage binds on some paths only. Samples may miss the second peak that it makes."""
    paths = np.vstack([scan.paths, paths])
    regimes = subgames.ledger(replace(scan.mover, stage=stage)).at(paths, paths).regime
    return bool((regimes != regimes[0]).any())


def _is_beyond(scan: Scan, z: Floats, hopeless: Floats) -> bool:
    """Whether one of these trials lies on the way to z."""
    move, moves = ((paths - scan.paths[0])[..., scan.mover.own] for paths in (z, hopeless))
    return bool(((moves * move >= 0) & (np.abs(moves) <= np.abs(move))).all(axis=1).any())


def _histories(scan: Scan, end: int) -> Floats:
    """The moves from the scan's stage up to `end`, each off by as much as its own size. Half lean one way together."""
    order, z = scan.order, np.repeat(scan.paths, _HISTORIES, axis=0)
    at = np.concatenate([order.variables(stage) for stage in range(scan.mover.stage, end)])
    shares = np.random.default_rng(end).uniform(-1, 1, (_HISTORIES, len(at)))
    shares[::2] = np.linspace(-1, 1, _HISTORIES // 2)[:, None]
    z[:, at] = np.clip(z[:, at] + shares * magnitudes(z[0, at], scan.lengths[at]), order.lower[at], order.upper[at])
    return order.rounded(z)
