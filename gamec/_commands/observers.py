"""Watches a run from the command line: a progress line, the trace file, and the path for a plot."""

from __future__ import annotations

import csv
import sys
import time
from contextlib import ExitStack
from typing import Any

from gamec._rendering.files import replacing
from gamec.backends.core.progress import listening
from gamec.backends.core.run import Iterate
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_QUIET_SECONDS = 2.0  # a quicker run needs no progress line
_REDRAW_SECONDS, _LOG_SECONDS = 0.2, 10.0  # a terminal's line is replaced, but a log keeps every one
_MAX_PATH = 5000  # iterates: more would blot the plot


def show_status(text: str) -> None:
    """Replaces the last line of a terminal."""
    if sys.stderr.isatty():
        print(f"\r{text}\x1b[K", end="", file=sys.stderr, flush=True)


class Observers:
    def __init__(self, problem: Problem, stack: ExitStack, trace: str | None, *, keep_path: bool) -> None:
        self.paths: dict[int, list[Floats]] = {}  # by attempt
        self._keeps_path = keep_path and problem.size == 2
        self.keeps_iterates = self._keeps_path or bool(trace)
        self._is_terminal = sys.stderr.isatty()
        self._began = time.perf_counter()
        self._due = self._began + _QUIET_SECONDS
        self._trace: Any = None
        if trace:
            self._trace = csv.writer(stack.enter_context(replacing(trace)), lineterminator="\n")
            self._trace.writerow(["iteration", "gap", *problem.model.variable_names()])
        self._reached: tuple[int, float | None] = 0, None
        stack.callback(show_status, "")
        stack.enter_context(listening(self._show))

    def __call__(self, iteration: int, iterate: Iterate) -> None:
        if self._trace:
            self._trace.writerow([iteration, "" if iterate.gap is None else float(iterate.gap), *iterate.x.tolist()])
        if self._keeps_path and iteration < _MAX_PATH:
            self.paths.setdefault(iterate.attempt, []).append(iterate.x.copy())
        self._reached = iteration, iterate.gap
        self._show()

    def _show(self, doing: str = "") -> None:
        if (now := time.perf_counter()) >= self._due:
            self._due = now + (_REDRAW_SECONDS if self._is_terminal else _LOG_SECONDS)
            iteration, gap = self._reached
            parts = f"iteration {iteration}", "" if gap is None else f"gap {gap:.2e}", doing
            line = f"{', '.join(filter(None, parts))}, {now - self._began:.0f} s (Ctrl-C gives the best point so far)"
            if self._is_terminal:
                show_status(line)
            else:
                print(line, file=sys.stderr, flush=True)
