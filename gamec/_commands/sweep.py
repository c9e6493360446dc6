"""gamec sweep"""

from __future__ import annotations

import argparse
import json
import sys
from collections.abc import Generator, Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace

from gamec._batch.executors import check_choice, open_executor
from gamec._batch.remote import RemoteGame, fingerprint
from gamec._batch.sweep import progress, rows_elsewhere, rows_here
from gamec._batch.sweep_rows import Row, RowMaker, as_json, columns_for, reshaping_labels, shapes, whole_params
from gamec._batch.sweep_store import Store, open_store
from gamec._commands import common
from gamec._commands.assignments import assignments
from gamec._commands.over import check_axes, read_grid
from gamec._loading.compiled import CompiledGame
from gamec._loading.points import read_point_file
from gamec._records.sweep import Grid
from gamec._rendering.files import write_text
from gamec.backends.core.settings import read_options
from gamec.backends.methods import registry
from gamec.grammar.errors import GameError

_MAX_WARNINGS = 5  # each row may word its own, and flood the terminal
_LOAD_ATTEMPTS = 5  # points, spread over the grid, as each costs a compilation


def run(arguments: argparse.Namespace) -> int:
    check_choice(arguments.jobs, arguments.cluster)
    common.check_outputs(arguments, (".csv", ".json"))
    saved_in = arguments.output if common.suffix(arguments.output) == ".csv" else None
    if arguments.resume and not saved_in:
        raise GameError("--resume needs the file that the rows were saved in: add -o FILE.csv")
    grid = read_grid(arguments.over)
    game = _load(arguments, grid)
    check_axes(game, grid)
    maker = _row_maker(game, grid, arguments)
    prints_rows = not (arguments.output or arguments.json)
    with ExitStack() as stack:
        is_parallel = arguments.cluster or (arguments.jobs or 1) > 1
        executor = stack.enter_context(open_executor(arguments.jobs, arguments.cluster)) if is_parallel else None
        store = stack.enter_context(open_store(saved_in, maker.columns, echo=prints_rows))
        if arguments.resume:
            store.resume(grid, maker.fingerprint)
        else:
            store.begin()
        try:
            if executor is None:
                rows = rows_here(game, maker, grid, store)
            else:
                rows = rows_elsewhere(executor, RemoteGame(game, arguments.externs), maker, grid, store)
            _fill(store, rows, grid.size, game.warnings, prints_rows=prints_rows)
        except (KeyboardInterrupt, GameError):
            if saved_in and len(store):
                print(f"{len(store):,} of {grid.size:,} rows are saved; add --resume to go on", file=sys.stderr)
            raise
        return _finish(store, game, maker, grid, arguments)


def _load(arguments: argparse.Namespace, grid: Grid) -> CompiledGame:
    """The game at a point of the grid, as a swept param may have no other value, and some points may be invalid."""
    if both := set(grid.labels).intersection(assignments("--set", arguments.set)):
        raise GameError(f"{min(both)} is given by both --set and --over")
    numbers = sorted({(grid.size - 1) * k // (_LOAD_ATTEMPTS - 1) for k in range(_LOAD_ATTEMPTS)})
    errors = []
    for point in [*(whole_params(grid.point(number)) for number in numbers), {}]:
        try:
            return common.load_game(arguments, **point)
        except GameError as error:
            errors.append(error)
        if not point:
            break
    raise errors[0]


def _row_maker(game: CompiledGame, grid: Grid, arguments: argparse.Namespace) -> RowMaker:
    reshaping = reshaping_labels(game, grid)
    settings = common.read_settings(game, arguments, with_start=not reshaping)
    read_options(arguments.method, registry.load(arguments.method).OPTIONS, settings.options)
    if not (assessment := registry.assess(arguments.method, game.runnable())).applies:
        raise GameError(f"{arguments.method} cannot take this model: {assessment.reason}", file=arguments.model)
    return RowMaker(
        columns_for(_protected(arguments, shapes(game, grid)), grid),
        arguments.method,
        replace(settings, start=None, start_duals=None),
        read_point_file(arguments.start) if arguments.start else None,
        reshaping,
        fingerprint(game, arguments.externs, settings.tol, settings.atol, ignoring=grid.labels),
    )


def _protected(arguments: argparse.Namespace, games: Iterable[CompiledGame]) -> Iterator[CompiledGame]:
    """A swept param may choose the data file."""
    for game in games:
        common.protect_data(arguments, game)
        yield game


def _fill(store: Store, rows: Generator[Row], total: int, known: list[str], *, prints_rows: bool) -> None:
    warnings: dict[str, int] = {}
    rows_show_progress = prints_rows and sys.stdout.isatty()
    with closing(rows), progress(store, total, may_draw=not rows_show_progress) as update:
        for row in rows:
            store.add(row)
            update()
            for warning in row.warnings:
                if len(warnings) < _MAX_WARNINGS and warning not in known:
                    warnings.setdefault(warning, row.number + 1)
    common.warn(f"row {number}: {warning}" for warning, number in warnings.items())


def _finish(store: Store, game: CompiledGame, maker: RowMaker, grid: Grid, arguments: argparse.Namespace) -> int:
    store.put_in_order()
    writes_json = common.suffix(arguments.output) == ".json"
    if arguments.json or writes_json:
        rows = ",\n".join(json.dumps(as_json(maker.columns, cells), allow_nan=False) for cells in store.rows())
        text = f'{{"rows": [\n{rows}\n]}}\n'
        sys.stdout.write(text if arguments.json else "")
        if writes_json:
            try:
                write_text(arguments.output, text)
            except GameError:
                sys.stdout.write("" if arguments.json else text)  # the rows exist nowhere else
                raise
    if arguments.plot:
        from gamec._plots import pictures, series

        pictures.save(arguments.plot, series.draw_sweep, game.problem.model.title, grid, maker.columns, store.rows())
    if store.failures or arguments.output:
        failed = f"; the status and message columns explain the other {store.failures:,}" if store.failures else ""
        print(f"{grid.size - store.failures:,} of {grid.size:,} points certified{failed}", file=sys.stderr)
    return 1 if store.failures else 0
