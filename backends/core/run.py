"""What the driver and a method share during one run."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from gamec.backends.core.engines import Engines
from gamec.backends.core.settings import Settings
from gamec.backends.core.starts import first_point
from gamec.backends.core.status import Status
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats
from gamec.grammar.deadline import overdue

if TYPE_CHECKING:
    from gamec.backends.core.verdict import Certificate


@dataclass
class Iterate:
    """One step of a method. The driver certifies those marked `check`, and stops at the first that passes."""

    x: Floats
    duals: Floats | None = None  # for every row, as in Problem.stationarity; None leaves them to the certificate
    gap: float | None = None  # the method's own value of ψ, if it has one
    check: bool = False
    is_step: bool = True  # False for a point that is offered again, or that cost no step
    gains: Floats | None = None  # the method's own estimates, to report if no certificate can be finished
    attempt: int = 0  # set by the driver: it changes where the method starts afresh


class Stop(Exception):
    """Ends a run from anywhere inside a method. The best point so far is reported, with this as the reason."""


class Finished(Stop):
    """The method ends where it is meant to, though that may be no equilibrium. The reason is a whole sentence."""


@dataclass
class Run:
    problem: Problem
    settings: Settings
    options: dict[str, Any] = field(default_factory=dict)
    evaluations: dict[str, int] = field(default_factory=lambda: {"gap": 0, "payoff": 0})
    notes: list[str] = field(default_factory=list)  # sentences for the result's message
    warnings: list[str] = field(default_factory=list)
    evidence: tuple[Status, str] | None = None  # that a complete method found no answer because there is none
    tried: list[str] = field(default_factory=list)
    certificate: Certificate | None = None  # of the last iterate that was checked
    # The driver's own: a method that works through callbacks hands its steps to this rather than yielding them.
    take: Callable[[Iterate], None] = lambda _: None
    restarts: int = 0  # beyond those that `tried` lists
    engines: Engines = field(default_factory=Engines)
    is_slow: bool = False  # the theorem covers the model, but its conditioning holds the method back
    began: float = field(default_factory=time.perf_counter)

    @cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.settings.seed)

    @cached_property
    def given_start(self) -> Floats:
        """The user's start, from the command line or else the model; NaN where there is none."""
        start = self.settings.start
        return self.problem.start if start is None else np.where(np.isnan(start), self.problem.start, start)

    @cached_property
    def start(self) -> Floats:
        """A point of the strategy sets: the user's start, filled in with central values."""
        return first_point(self.problem, self.given_start)

    def each_start(self, starts: Iterable[Floats]) -> Iterator[Floats]:
        """Counts them, so that a plot does not join one attempt's last point to the next one's first."""
        for x in starts:
            yield x
            self.restarts += 1

    def check_time(self) -> None:
        if self.settings.time_limit is not None and (reason := overdue()):
            raise Stop(reason)
