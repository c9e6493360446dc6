"""Stands between a run and the user's black boxes: caches, counts and limits the calls, and catches what they raise."""

from __future__ import annotations

import copy
import hashlib
import inspect
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from gamec.backends.core.run import Run, Stop
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import Binding, Externs
from gamec.compiler.problem.problem import Problem
from gamec.grammar.deadline import OutOfTime, check_time
from gamec.grammar.errors import GameError, did_you_mean

_MAX_CACHED = 400_000
_LONGEST_KEY = 128


class Ledger(Mapping[str, Callable[..., float]]):
    """The externs of one run. During a search a call that cannot be made raises Stop; at other times it gives NaN."""

    def __init__(self, problem: Problem, functions: Externs) -> None:
        self._functions, self._places = functions, problem.model.externs
        self._cache: dict[tuple[object, ...], float] = {}
        self._reserve: Counter[str] = Counter()  # calls kept back, to report the payoffs at the last point
        for node in _extern_nodes(problem) if functions else ():
            self._reserve[node.signature.name] += node.size
        self.calls = dict.fromkeys(functions, 0)
        self.total = 0
        self.by_player = np.zeros(problem.players, dtype=int)  # evaluations of each payoff that cost a call
        self.limit: int | None = None
        self.check_time: Callable[[], None] | None = None
        self.halted: str | None = None  # why no search may make another call
        self.reported: str | None = None  # the reason that the run has given for its end
        self.has_failed = False
        self.is_searching = False
        self.is_muted = False  # the point to report is outside the strategy sets
        self._is_silent = False

    def __getitem__(self, name: str) -> Callable[..., float]:
        if name not in self._functions:
            raise KeyError(name)
        return partial(self._call, name)

    def __iter__(self) -> Iterator[str]:
        return iter(self._functions)

    def __len__(self) -> int:
        return len(self._functions)

    def _call(self, name: str, *arguments: Any) -> float:
        key = name, *map(_fingerprint, arguments)
        if key not in self._cache:
            if any(map(_has_nan, arguments)) or not self._may_call(name):
                return math.nan
            if len(self._cache) >= _MAX_CACHED:
                self._cache = dict(islice(self._cache.items(), _MAX_CACHED // 2, None))
            self._cache[key] = self._value(name, arguments)
        return self._cache[key]

    def _may_call(self, name: str) -> bool:
        left = math.inf if self.limit is None else self.limit - self.calls[name]
        if self._is_silent:
            return False
        if not self.is_searching:
            return left > 0 and not (self.has_failed or self.is_muted)
        if self.halted is None and left <= self._reserve[name]:
            self.halted = f"the limit of {self.limit} calls of {name} was reached"
        if self.halted:
            raise Stop(self.halted)
        if self.check_time:
            self.check_time()
        check_time()
        return True

    def _value(self, name: str, arguments: tuple[Any, ...]) -> float:
        self.calls[name] += 1
        self.total += 1
        try:
            # The function gets copies, so that a report shows what it was given and not what it left.
            answer = self._functions[name](*map(copy.copy, arguments))
        except KeyboardInterrupt:
            self.halted = "it was interrupted"
            raise
        except (Exception, SystemExit) as error:
            detail = f": {error}" if str(error) else ""
            return self._fail(f"{_show_call(name, arguments)} raised {type(error).__name__}{detail}")
        value = _number(answer)
        if value is not None:
            return value
        fault = f"{_show_call(name, arguments)} returned {repr(answer)[:80]}, but an extern must return one number"
        if self.calls[name] == 1:
            raise GameError(fault, self._places[name])
        return self._fail(fault)

    def _fail(self, reason: str) -> float:
        self.halted, self.has_failed = reason, True
        if self.is_searching:
            raise Stop(reason)
        return math.nan

    @contextmanager
    def searching(self) -> Iterator[None]:
        before, self.is_searching = self.is_searching, True
        try:
            yield
        finally:
            self.is_searching = before

    @contextmanager
    def muted(self, is_muted: bool) -> Iterator[None]:
        """Whatever is not in the cache is NaN."""
        before, self._is_silent = self._is_silent, self._is_silent or is_muted
        try:
            yield
        finally:
            self._is_silent = before


def _has_nan(argument: Any) -> bool:
    return math.isnan(argument) if isinstance(argument, float) else bool(np.isnan(argument).any())


def _fingerprint(argument: Any) -> object:
    if isinstance(argument, float):
        return argument
    whole = (argument + 0.0).tobytes()
    return argument.shape, whole if len(whole) <= _LONGEST_KEY else hashlib.blake2b(whole, digest_size=20).digest()


def _number(answer: Any) -> float | None:
    """NaN for a bad point: an infinity of either sign, or a complex number such as (-1) ** 0.5."""
    if isinstance(answer, str | bytes):
        return None
    try:
        value = complex(np.asarray(answer).item())
    except OverflowError:
        return math.nan
    except (TypeError, ValueError):
        return None
    return value.real if value.imag == 0 and math.isfinite(value.real) else math.nan


def _show_call(name: str, arguments: tuple[Any, ...]) -> str:
    def show(argument: Any) -> str:
        if np.size(argument) <= 20:
            return repr(np.asarray(argument).tolist())
        return " ".join(np.array2string(argument, separator=", ", threshold=20).split())

    return f"{name}({', '.join(map(show, arguments))})"


def _extern_nodes(problem: Problem) -> list[g.Extern]:
    program = problem.program
    roots = [program.losses.node, program.constraints.node, *(value.node for value in program.values)]
    return [node for node in g.reachable(roots) if isinstance(node, g.Extern)]


def _check_arguments(node: g.Extern, function: Callable[..., float]) -> None:
    name, count = node.signature.name, len(node.signature.shapes)
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return  # some compiled functions do not tell
    try:
        signature.bind(*range(count))
    except TypeError:
        given = f"{count} argument{'' if count == 1 else 's'}"
        raise GameError(
            f"{name} gets {given} here, but it is defined as {name}{signature}", node.signature.place
        ) from None


def with_externs(problem: Problem) -> Problem:
    """The problem with a new Ledger between it and its externs, all of which must have been supplied."""
    supplied = problem.binding.externs
    if isinstance(supplied, Ledger):
        supplied = supplied._functions
    for name, place in problem.model.externs.items():
        if name not in supplied:
            hint = (
                did_you_mean(name, map(str, supplied)) or "; give it with --externs FILE.py, or externs={...} in Python"
            )
            raise GameError(f"the extern '{name}' was not supplied{hint}", place)
        if not callable(supplied[name]):
            raise GameError(f"the extern '{name}' must be a function, not {type(supplied[name]).__name__}", place)
    for node in _extern_nodes(problem):
        _check_arguments(node, supplied[node.signature.name])
    wrapped = problem.with_bounds(problem.lower, problem.upper)
    functions = {name: supplied[name] for name in problem.model.externs}
    wrapped.binding = Binding(problem.binding.data, Ledger(problem, functions))
    wrapped.binding.constants.update(problem.binding.constants)
    return wrapped


def ledger_of(problem: Problem) -> Ledger:
    """The problem's ledger; a new, empty one if its externs are not wrapped."""
    externs = problem.binding.externs
    return externs if isinstance(externs, Ledger) else Ledger(problem, {})


@contextmanager
def watching(run: Run) -> Iterator[None]:
    """Holds a method to the run's limits. After an interruption even the closing certificate makes no more calls."""
    ledger = ledger_of(run.problem)
    ledger.limit, ledger.check_time = run.settings.max_evals, run.check_time
    try:
        with ledger.searching():
            yield
    except (Stop, OutOfTime) as stop:
        ledger.reported = str(stop)
        raise
    except KeyboardInterrupt:
        ledger.halted = ledger.reported = "it was interrupted"
        raise
