"""The time limit of a command, which any loop can check without being handed anything.

At the limit, methods stop between steps (`overdue`). Shortly after it, everything stops wherever it is (`check_time`).
The grace between the two lets the best point be certified.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

_GRACE = 0.5  # seconds
_SHORTEST = 1.5  # seconds before anything is cut off: loading SciPy or CVXPY alone can take one
ADVICE = "Raise --time-limit"


class OutOfTime(BaseException):
    """Like KeyboardInterrupt, it must pass through handlers that are meant for a solver's failures."""


@dataclass
class _Deadline:
    due: float
    end: float
    reason: str
    stops: int = 0  # how many loops it has ended


_current: ContextVar[_Deadline | None] = ContextVar("deadline", default=None)


@contextmanager
def time_limit(seconds: float | None) -> Iterator[None]:
    """Starts the clock, unless there is no limit or an earlier one is running."""
    deadline, now = _current.get(), time.perf_counter()
    if seconds is not None and (deadline is None or now + seconds < deadline.due):
        end = min(now + max(seconds + _GRACE, _SHORTEST), deadline.end if deadline else math.inf)
        deadline = _Deadline(now + seconds, end, f"the time limit of {seconds:g} s was reached")
    token = _current.set(deadline)
    try:
        yield
    finally:
        _current.reset(token)


@contextmanager
def no_time_limit() -> Iterator[None]:
    """For the little work that it takes to report a time-out."""
    token = _current.set(None)
    try:
        yield
    finally:
        _current.reset(token)


def check_time() -> None:
    """Raises OutOfTime once the limit and its grace have passed."""
    if (deadline := _current.get()) and time.perf_counter() >= deadline.end:
        raise OutOfTime(deadline.reason)


def seconds_left(*, with_grace: bool = True) -> float:
    """Until `check_time` raises, for a library that keeps its own clock. Infinite if there is no limit."""
    if (deadline := _current.get()) is None:
        return math.inf
    return max(0.0, (deadline.end if with_grace else deadline.due) - time.perf_counter())


def overdue() -> str | None:
    """The reason to stop, if the limit has passed. Whoever is given one must stop."""
    if (deadline := _current.get()) is None or time.perf_counter() < deadline.due:
        return None
    deadline.stops += 1
    return deadline.reason


@contextmanager
def uncut() -> Iterator[None]:
    """For work that counts only if it is whole: raises OutOfTime at its end if the limit ended any part of it."""
    deadline = _current.get()
    stops = deadline.stops if deadline else 0
    yield
    check_time()
    if deadline and deadline.stops != stops:
        raise OutOfTime(deadline.reason)
