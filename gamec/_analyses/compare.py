"""Runs every method that applies to a game, and lays the outcomes side by side."""

from __future__ import annotations

import copy
import json
import math
import textwrap
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from gamec._rendering.terminal import printable
from gamec.backends.core.run import Iterate
from gamec.backends.core.settings import Settings
from gamec.backends.methods import registry
from gamec.backends.solve import certifier
from gamec.grammar.errors import GameError

if TYPE_CHECKING:
    from gamec._api.game import Game
    from gamec._api.result import Result

_MAX_HISTORY = 20_000
_SPACING = 1.3  # the least ratio between iterations that are certified for a plot
_FIELDS = ("status", "certificate", "gap", "violation", "iterations", "evaluations", "seconds", "message")


@dataclass
class Entry:
    """One method's run."""

    method: str
    result: Result
    history: list[tuple[int, float]]  # the gap at each iteration that has one

    def to_dict(self) -> dict[str, Any]:
        return {"method": self.method, **{name: getattr(self.result, name) for name in _FIELDS}, **self.result._extras}

    def cells(self) -> list[Any]:
        result = self.result
        counts = result.iterations, result.evaluations["gap"], result.evaluations["payoff"]
        return [self.method, result.status, result.certificate, result.gap, *counts, result.seconds]


@dataclass
class Comparison:
    entries: list[Entry] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)  # the reason, by method

    COLUMNS = (
        "method",
        "status",
        "certificate",
        "gap",
        "iterations",
        "gap_evaluations",
        "payoff_evaluations",
        "seconds",
    )

    def to_json(self) -> str:
        whole = {"methods": {entry.method: entry.to_dict() for entry in self.entries}, "skipped": self.skipped}
        return json.dumps(whole, indent=2, allow_nan=False)

    def to_csv(self) -> str:
        from gamec._rendering.csv import line

        return "".join(line(cells) for cells in (self.COLUMNS, *(entry.cells() for entry in self.entries)))

    def __str__(self) -> str:
        rows = [["method", "status", "certificate", "gap", "iterations", "gap evals", "payoff evals", "seconds"]]
        for method, status, certificate, gap, *counts, seconds in (entry.cells() for entry in self.entries):
            shown = "-" if gap is None else f"{gap:.1e}"
            rows.append([method, status, certificate or "-", shown, *(f"{n:,}" for n in counts), f"{seconds:.3f}"])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = [
            "  ".join(cell.ljust(widths[k]) if k < 3 else cell.rjust(widths[k]) for k, cell in enumerate(row))
            for row in rows
        ]
        failures = {e.method: e.result.message.split(". ")[0] for e in self.entries if e.result.certificate is None}
        return "\n".join([*lines, *_remarks("No answer", failures), *_remarks("Not run", self.skipped)])


def _remarks(heading: str, reasons: dict[str, str]) -> Iterator[str]:
    yield from ("", f"{heading}:") if reasons else ()
    for reason in dict.fromkeys(reasons.values()):
        names = ", ".join(name for name, own in reasons.items() if own == reason)
        yield from textwrap.wrap(printable(f"{names}: {reason}"), 110, initial_indent="  ", subsequent_indent="    ")


def compare(
    game: Game, settings: Settings, names: Sequence[str], comparison: Comparison, *, with_history: bool = False
) -> Iterator[str]:
    """Fills in the comparison, so that an interruption loses nothing, and gives each method's name before it runs."""
    for name in names:
        registry.load(name)
    game._runnable()  # an extern that is missing is the model's fault, not a method's
    # Loading these would otherwise be charged to the first method that needs them.
    for library in ("scipy.optimize", "scipy.sparse.linalg", *(() if game._problem.program.has_externs else ["cvxpy"])):
        import_module(library)
    for name in names:
        assessment = registry.assess(name, game._problem)
        if not assessment.applies:
            comparison.skipped[name] = assessment.reason
            continue
        yield name
        try:
            comparison.entries.append(_run(game, name, settings, with_history))
        except GameError as error:
            if error.line is not None and game._problem.program.has_externs:
                raise  # a faulty extern, which no other method would get past
            comparison.skipped[name] = error.message
        if comparison.entries and comparison.entries[-1].result._interrupted:
            raise KeyboardInterrupt


def _run(game: Game, name: str, settings: Settings, with_history: bool) -> Entry:
    """Where a method knows no gap of its own, some of its iterates are certified afterwards, outside its time."""
    gaps: dict[int, float] = {}
    kept: dict[int, Iterate] = {}

    def observe(iteration: int, iterate: Iterate) -> None:
        if iterate.gap is not None and len(gaps) < _MAX_HISTORY:
            gaps[iteration] = float(iterate.gap)
        elif iterate.gap is None and iteration >= _SPACING * next(reversed(kept), 0):
            kept[iteration] = copy.deepcopy(iterate)

    result = game._solve(name, settings, observer=observe if with_history else None)
    problem, began = game._problem, time.perf_counter()
    for iteration, iterate in () if problem.program.has_externs or result._interrupted else kept.items():
        if time.perf_counter() - began <= (settings.time_limit or math.inf):
            with np.errstate(all="ignore"):
                x = np.clip(iterate.x, problem.lower, problem.upper)
                gaps[iteration] = certifier(problem)(problem, x, iterate.duals, settings).gap
    if result.certificate and result.gap is not None:
        gaps[result.iterations] = result.gap
    return Entry(name, result, sorted(pair for pair in gaps.items() if math.isfinite(pair[1])))
