"""Runs the points of a sweep that are not saved yet, here or on an executor."""

from __future__ import annotations

import itertools
import sys
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager, redirect_stdout, suppress
from dataclasses import dataclass

from gamec._batch.executors import Executor
from gamec._batch.remote import RemoteGame
from gamec._batch.sweep_rows import CERTIFIED, Row, RowMaker, Stop, saved_point
from gamec._batch.sweep_store import Store
from gamec._loading.compiled import CompiledGame
from gamec._loading.points import PointLike
from gamec._records.sweep import Grid

_BATCHES = 64  # enough to keep many workers evenly busy
_LARGEST_BATCH = 32  # the most rows that a kill loses per worker
_LOG_SECONDS = 10.0  # between lines, since a log keeps them all


def _missing(grid: Grid, store: Store) -> Iterator[Stop]:
    return (Stop(k, grid.point(k), grid.starts_line(k)) for k in range(grid.size) if k not in store)


def rows_here(game: CompiledGame, maker: RowMaker, grid: Grid, store: Store) -> Generator[Row]:
    """One chain of warm starts, which a resumed run picks up from its last saved answer."""
    rows = maker.rows(game, _missing(grid, store), _last_answer(maker, grid, store))
    while True:
        with redirect_stdout(sys.stderr):  # what a black box prints must not land among the rows
            row = next(rows, None)
        if row is None:
            return
        yield row


def _last_answer(maker: RowMaker, grid: Grid, store: Store) -> PointLike | None:
    first_missing = next((k for k in range(grid.size) if k not in store), 0)
    for number in reversed(range(first_missing)):
        if (cells := store.cells(number))[maker.columns.status] in CERTIFIED:
            with suppress(ValueError):
                return saved_point(maker.columns, cells)
    return None


@dataclass(frozen=True)
class _Job:
    remote: RemoteGame
    maker: RowMaker

    def __call__(self, stops: list[Stop]) -> list[Row]:
        with self.remote.opened() as game:
            return list(self.maker.rows(game, stops))


def rows_elsewhere(executor: Executor, remote: RemoteGame, maker: RowMaker, grid: Grid, store: Store) -> Generator[Row]:
    """Batches of neighbours, each a chain of its own. Their size follows from the grid alone, and so do the rows."""
    size = min(max(grid.size // _BATCHES, 1), _LARGEST_BATCH)
    groups = itertools.groupby(_missing(grid, store), key=lambda stop: stop.number // size)
    batches: Iterable[list[Stop]] = (list(stops) for _, stops in groups)
    while batches:
        suspects: list[list[Stop]] = []
        with closing(executor.run(_Job(remote, maker), batches)) as answers:
            for stops, rows in answers:
                if rows is not None:
                    yield from rows
                elif len(stops) == 1:
                    yield maker.failure(stops[0], "each worker that took this point died")
                else:
                    suspects += [[stop] for stop in stops]
        batches = suspects


@contextmanager
def progress(store: Store, total: int, *, may_draw: bool) -> Iterator[Callable[[], None]]:
    """A bar on a terminal; in a log, a line now and then. The function that it gives is called after each row."""
    if may_draw and sys.stderr.isatty():
        with _bar(store, total) as update:
            yield update
        return
    due = time.monotonic() + _LOG_SECONDS

    def log() -> None:
        nonlocal due
        if may_draw and (now := time.monotonic()) >= due:
            due = now + _LOG_SECONDS
            print(f"{len(store):,} of {total:,} points, {store.failures:,} failed", file=sys.stderr, flush=True)

    yield log


@contextmanager
def _bar(store: Store, total: int) -> Iterator[Callable[[], None]]:
    from rich import progress as bars
    from rich.console import Console

    columns = bars.BarColumn(), bars.MofNCompleteColumn(), bars.TimeRemainingColumn(), "{task.description}"
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=total, completed=len(store))
        yield lambda: bar.update(task, completed=len(store), description=f"{store.failures:,} failed")
