"""gamec sweep"""

from __future__ import annotations

import argparse
import copy
import json
import sys
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from gamec._commands import common
from gamec._commands.assignments import assignments
from gamec.grammar.errors import GameError

if TYPE_CHECKING:
    from gamec._api.game import Game
    from gamec._batch.executors import Executor
    from gamec._batch.sweep_grid import Grid
    from gamec._batch.sweep_rows import RowMaker
    from gamec._batch.sweep_store import Store

_MAX_WARNINGS = 5
_LOAD_ATTEMPTS = 5


def configure(parser: argparse.ArgumentParser) -> None:
    common.add_model(parser)
    over = "a param or one entry: a=100:200:21 (21 points) or b=1,2,4; repeat it for a grid"
    parser.add_argument("--over", action="append", required=True, metavar="NAME=VALUES", help=over)
    common.add_solving(parser)
    common.add_output(parser, "the rows to a .csv file as they finish, or to a .json file at the end")
    parser.add_argument("--resume", action="store_true", help="keep the rows in the -o file, and solve the others")
    parser.add_argument("--plot", metavar="FILE.png|svg", help="draw how the equilibrium moves")
    parser.add_argument("--jobs", type=int, metavar="N", help="solve on N local processes")
    parser.add_argument("--cluster", metavar="ADDRESS", help="solve on a Dask cluster")


def run(arguments: argparse.Namespace) -> int:
    from gamec._batch.sweep_grid import Grid, check_axes
    from gamec._batch.sweep_store import open_store

    saved_in = _check_flags(arguments)
    grid = Grid(arguments.over)
    game = _load(arguments, grid)
    check_axes(game, grid)
    maker = _row_maker(game, grid, arguments)
    prints_rows = not (arguments.output or arguments.json)
    with ExitStack() as stack:
        executor = None
        if arguments.cluster or (arguments.jobs or 1) > 1:
            from gamec._batch.executors import open_executor

            executor = stack.enter_context(open_executor(arguments.jobs, arguments.cluster))
        store = stack.enter_context(open_store(saved_in, maker.columns, echo=prints_rows))
        if arguments.resume:
            store.resume(grid, maker.fingerprint)
        else:
            store.begin()
        try:
            _fill(store, game, maker, grid, executor, arguments)
        except (KeyboardInterrupt, GameError):
            if saved_in and len(store):
                print(f"{len(store):,} of {grid.size:,} rows are saved; add --resume to go on", file=sys.stderr)
            raise
        return _finish(store, game, maker, grid, arguments)


def _check_flags(arguments: argparse.Namespace) -> str | None:
    """The CSV file in which rows are saved, if there is one."""
    from gamec._batch.executors import check_choice
    from gamec._rendering.files import check_writable

    check_choice(arguments.jobs, arguments.cluster)
    suffix = Path(arguments.output or "").suffix.lower()
    if arguments.output:
        check_writable(arguments.output, arguments.model, arguments.externs, arguments.start)
        if suffix not in (".csv", ".json"):
            raise GameError("cannot tell what to write: end the name in .csv or .json", file=arguments.output)
    if arguments.resume and suffix != ".csv":
        raise GameError("--resume needs the file that the rows were saved in: add -o FILE.csv")
    if arguments.plot:
        from gamec._plots.pictures import check_plot_path

        check_writable(arguments.plot, arguments.model, arguments.externs)
        check_plot_path(arguments.plot)
    return arguments.output if suffix == ".csv" else None


def _load(arguments: argparse.Namespace, grid: Grid) -> Game:
    """The game at a point of the grid, as a swept param may have no other value, and some points may be invalid."""
    from gamec._batch.sweep_grid import whole_params

    if both := set(grid.labels).intersection(assignments("--set", arguments.set)):
        raise GameError(f"{min(both)} is given by both --set and --over")
    numbers = sorted({(grid.size - 1) * k // (_LOAD_ATTEMPTS - 1) for k in range(_LOAD_ATTEMPTS)})
    errors = []
    for point in [*(whole_params(grid.point(number)) for number in numbers), {}]:
        trial = copy.copy(arguments)
        texts = {name: json.dumps(value, ensure_ascii=False) for name, value in point.items()}
        trial.set = [*arguments.set, *(f"{name}={text.replace('Infinity', 'inf')}" for name, text in texts.items())]
        try:
            return common.load_game(trial)
        except GameError as error:
            errors.append(error)
        if not point:
            break
    raise errors[0]


def _row_maker(game: Game, grid: Grid, arguments: argparse.Namespace) -> RowMaker:
    from gamec._api.points import read_point_file
    from gamec._batch.remote import fingerprint
    from gamec._batch.sweep_grid import reshaping_labels
    from gamec._batch.sweep_rows import Columns, RowMaker
    from gamec.backends.core.settings import read_options
    from gamec.backends.methods import registry

    reshaping, without_start = reshaping_labels(game, grid), copy.copy(arguments)
    without_start.start = None
    settings = common.read_settings(game, without_start if reshaping else arguments)
    read_options(arguments.method, registry.load(arguments.method).OPTIONS, settings.options)
    if not (assessment := registry.assess(arguments.method, game._runnable())).applies:
        raise GameError(f"{arguments.method} cannot take this model: {assessment.reason}", file=arguments.model)
    return RowMaker(
        Columns.covering(game, grid),
        arguments.method,
        replace(settings, start=None, start_duals=None),
        read_point_file(arguments.start) if arguments.start else None,
        reshaping,
        fingerprint(game, arguments.externs, settings.tol, settings.atol, ignoring=grid.labels),
    )


def _fill(
    store: Store, game: Game, maker: RowMaker, grid: Grid, executor: Executor | None, arguments: argparse.Namespace
) -> None:
    from gamec._batch.remote import RemoteGame
    from gamec._batch.sweep import progress, rows_elsewhere, rows_here

    if executor is None:
        rows = rows_here(game, maker, grid, store)
    else:
        rows = rows_elsewhere(executor, RemoteGame(game, arguments.externs), maker, grid, store)
    warnings: dict[str, int] = {}
    rows_show_progress = sys.stdout.isatty() and not (arguments.output or arguments.json)
    with closing(rows), progress(store, grid.size, may_draw=not rows_show_progress) as update:
        for row in rows:
            store.add(row)
            update()
            for warning in row.warnings:
                if len(warnings) < _MAX_WARNINGS and warning not in game.warnings:
                    warnings.setdefault(warning, row.number + 1)
    common.warn(f"row {number}: {warning}" for warning, number in warnings.items())


def _finish(store: Store, game: Game, maker: RowMaker, grid: Grid, arguments: argparse.Namespace) -> int:
    from gamec._rendering.files import write_text

    store.put_in_order()
    writes_json = Path(arguments.output or "").suffix.lower() == ".json"
    if arguments.json or writes_json:
        rows = ",\n".join(json.dumps(maker.columns.as_json(cells), allow_nan=False) for cells in store.rows())
        text = f'{{"rows": [\n{rows}\n]}}\n'
        sys.stdout.write(text if arguments.json else "")
        if writes_json:
            write_text(arguments.output, text)
    if arguments.plot:
        from gamec._plots.pictures import plot_sweep

        plot_sweep(game.title, grid, maker.columns, store.rows(), arguments.plot)
    if store.failures or arguments.output:
        failed = f"; the status and message columns explain the other {store.failures:,}" if store.failures else ""
        print(f"{grid.size - store.failures:,} of {grid.size:,} points certified{failed}", file=sys.stderr)
    return 1 if store.failures else 0
