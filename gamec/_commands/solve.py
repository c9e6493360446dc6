"""gamec solve"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from contextlib import ExitStack

from gamec._commands import common
from gamec._commands.observers import Observers
from gamec._loading.compiled import CompiledGame
from gamec._records.equilibria import EquilibriaRecord
from gamec._records.result import ResultRecord
from gamec._rendering.csv import equilibria_csv
from gamec._rendering.terminal import equilibria_text
from gamec.backends.core.settings import Settings
from gamec.grammar.errors import GameError


def run(arguments: argparse.Namespace) -> int:
    _check_flags(arguments)
    common.check_outputs(arguments, (".json", ".csv") if arguments.all else common.RESULT_FORMATS)
    return common.within_time_limit(_find_all if arguments.all else _find_one, arguments)


def _check_flags(arguments: argparse.Namespace) -> None:
    if arguments.max_solutions is not None and not arguments.all:
        raise GameError("--max-solutions goes with --all")
    if arguments.all and (arguments.method != "auto" or arguments.option):
        raise GameError("--all chooses its own methods, so it takes neither --method nor --option")
    for name in ("trace", "jobs", "cluster"):
        if arguments.all and getattr(arguments, name) is not None:
            raise GameError(f"--{name} goes with one equilibrium, not with --all; pick one with --start")


def _find_one(game: CompiledGame, settings: Settings, arguments: argparse.Namespace) -> Callable[[], int]:
    _check_params(game, arguments)
    with ExitStack() as stack:
        observer = Observers(game.problem, stack, arguments.trace, keep_path=bool(arguments.plot or arguments.output))
        if arguments.jobs is None and arguments.cluster is None:
            result = game.solve(arguments.method, settings, observer)
        else:
            from gamec._batch.executors import open_executor
            from gamec._batch.multistart import solve_in_parallel

            executor = stack.enter_context(open_executor(arguments.jobs, arguments.cluster))
            recorder = observer if observer.keeps_iterates else None
            result = solve_in_parallel(executor, game, arguments.externs, arguments.method, settings, recorder)
    result.paths = list(observer.paths.values())
    _add_sensitivity(game, [result], arguments)
    return lambda: _deliver_one(game, result, arguments)


def _deliver_one(game: CompiledGame, result: ResultRecord, arguments: argparse.Namespace) -> int:
    status = common.deliver_result(game, result, arguments)
    if arguments.plot:
        from gamec._plots import pictures

        pictures.save(arguments.plot, pictures.draw_result, game.runnable(), result)
    return status


def _find_all(game: CompiledGame, settings: Settings, arguments: argparse.Namespace) -> Callable[[], int]:
    from gamec._analyses.equilibria import solve_all

    _check_params(game, arguments)
    found = solve_all(game, settings, arguments.max_solutions)
    _add_sensitivity(game, found.results, arguments)
    return lambda: _deliver_all(game, found, arguments)


def _deliver_all(game: CompiledGame, found: EquilibriaRecord, arguments: argparse.Namespace) -> int:
    common.warn(dict.fromkeys(w for result in found.results for w in result.warnings if w not in game.warnings))
    shown = found.to_json() if arguments.json else equilibria_text(found)
    common.deliver(arguments, shown, found.to_json, {".csv": lambda: equilibria_csv(found)})
    if arguments.plot and found.results:
        from gamec._plots import pictures

        pictures.save(arguments.plot, pictures.draw_equilibria, game.runnable(), found)
    elif arguments.plot:
        common.warn([f"{arguments.plot} was not written, as there is nothing to draw"])
    return common.exit_status(found.results, found.interrupted)


def _check_params(game: CompiledGame, arguments: argparse.Namespace) -> None:
    """A wrong name must not cost a run."""
    if arguments.by:
        from gamec._analyses.sensitivity_params import named_entries

        named_entries(game, arguments.by)


def _add_sensitivity(game: CompiledGame, results: list[ResultRecord], arguments: argparse.Namespace) -> None:
    if arguments.sensitivity or arguments.by:
        from gamec._analyses.sensitivity import attach_sensitivity

        for result in results:
            attach_sensitivity(game, result, arguments.by)
