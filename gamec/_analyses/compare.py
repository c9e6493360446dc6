"""Runs every method that applies to a game, and lays the outcomes side by side."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Iterator, Sequence
from importlib import import_module

import numpy as np

from gamec._loading.compiled import CompiledGame
from gamec._records.comparison import Comparison, Entry
from gamec.backends.core.run import Iterate
from gamec.backends.core.settings import Settings
from gamec.backends.methods import registry
from gamec.backends.solve import certifier
from gamec.grammar.errors import GameError

_MAX_HISTORY = 20_000  # gaps kept of one run: more than a plot can show
_SPACING = 1.3  # the least ratio between iterations that are certified for a plot


def compare(
    game: CompiledGame, settings: Settings, names: Sequence[str], comparison: Comparison, *, with_history: bool = False
) -> Iterator[str]:
    """Fills in the comparison, so that an interruption loses nothing, and gives each method's name before it runs."""
    for name in names:
        registry.load(name)
    game.runnable()  # an extern that is missing is the model's fault, not a method's
    # Loading these would otherwise be charged to the first method that needs them.
    for library in ("scipy.optimize", "scipy.sparse.linalg", *(() if game.problem.program.has_externs else ["cvxpy"])):
        import_module(library)
    for name in names:
        assessment = registry.assess(name, game.problem)
        if not assessment.applies:
            comparison.skipped[name] = assessment.reason
            continue
        yield name
        try:
            comparison.entries.append(_run(game, name, settings, with_history))
        except GameError as error:
            if error.line is not None and game.problem.program.has_externs:
                raise  # a faulty extern, which no other method would get past
            comparison.skipped[name] = error.message
        if comparison.entries and comparison.entries[-1].result.interrupted:
            raise KeyboardInterrupt


def _run(game: CompiledGame, name: str, settings: Settings, with_history: bool) -> Entry:
    """Where a method knows no gap of its own, some of its iterates are certified afterwards, outside its time."""
    gaps: dict[int, float] = {}
    kept: dict[int, Iterate] = {}

    def observe(iteration: int, iterate: Iterate) -> None:
        if iterate.gap is not None and len(gaps) < _MAX_HISTORY:
            gaps[iteration] = float(iterate.gap)
        elif iterate.gap is None and iteration >= _SPACING * next(reversed(kept), 0):
            kept[iteration] = copy.deepcopy(iterate)

    result = game.solve(name, settings, observer=observe if with_history else None)
    problem, began = game.problem, time.perf_counter()
    for iteration, iterate in () if problem.program.has_externs or result.interrupted else kept.items():
        if time.perf_counter() - began <= (settings.time_limit or math.inf):
            with np.errstate(all="ignore"):
                x = np.clip(iterate.x, problem.lower, problem.upper)
                gaps[iteration] = certifier(problem)(problem, x, iterate.duals, settings).gap
    if result.certificate and result.gap is not None:
        gaps[result.iterations] = result.gap
    return Entry(name, result, sorted(pair for pair in gaps.items() if math.isfinite(pair[1])))
