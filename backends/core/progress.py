"""Lets one long step say what it is doing, and be stopped, without being handed anything."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Generic, TypeVar
from weakref import finalize

from gamec.grammar.deadline import check_time

_POLL_SECONDS = 0.05
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)
T = TypeVar("T")


@contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def checkpoint(doing: str) -> None:
    check_time()
    if listener := _listener.get():
        listener(doing)


class Awaited(Generic[T]):
    """The result of a long call into compiled code, made in a thread so that Ctrl-C and the time limit are heard.

    A call that is given up runs on to its end. The thread holds the result for as long as this object lives, because
    SuperLU frees memory only in the thread that took it.
    """

    def __init__(self, doing: str, call: Callable[[], T]) -> None:
        results: list[T] = []
        errors: list[Exception] = []
        is_done, is_dropped = threading.Event(), threading.Event()

        def work() -> None:
            try:
                results.append(call())
            except Exception as error:
                errors.append(error)
            is_done.set()
            is_dropped.wait()
            results.clear()

        self._results = results
        finalize(self, is_dropped.set).atexit = False
        threading.Thread(target=work, daemon=True).start()
        while not is_done.wait(_POLL_SECONDS):
            checkpoint(doing)
        if errors:
            raise errors.pop()

    @property
    def result(self) -> T:
        return self._results[0]
