"""What several commands do: read the model and the settings, and deliver the output."""

from __future__ import annotations

import argparse
import json
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import combinations, product
from pathlib import Path

from gamec._commands.assignments import assignments, literal
from gamec._loading import unvalued
from gamec._loading.compiled import CompiledGame, read_recipe
from gamec._loading.points import read_point_file
from gamec._loading.unvalued import UnvaluedGame
from gamec._records.equilibria import EquilibriaRecord
from gamec._records.result import ResultRecord, empty_fields
from gamec._rendering.csv import result_csv
from gamec._rendering.files import check_writable, is_same_file, write_text
from gamec._rendering.terminal import result_text
from gamec.backends.core.settings import Settings
from gamec.grammar.deadline import ADVICE, OutOfTime, time_limit
from gamec.grammar.errors import GameError

RESULT_FORMATS = (".json", ".csv", ".html")
# The arguments that name files, in any command. Those that are switches in one are passed over.
_INPUTS = {"model": "the model", "externs": "the externs", "start": "the starting point", "point": "the point"}
_OUTPUTS = {"output": "-o", "trace": "--trace", "plot": "--plot", "latex": "--latex"}
Work = Callable[[CompiledGame, Settings, argparse.Namespace], Callable[[], int]]  # gives what delivers its result


def suffix(path: str | None) -> str:
    ending = Path(path or "").suffix.lower()
    return ".html" if ending == ".htm" else ending


def _files(arguments: argparse.Namespace, kinds: Mapping[str, str]) -> dict[str, str]:
    return {kind: path for name, kind in kinds.items() if isinstance(path := getattr(arguments, name, None), str)}


def check_outputs(arguments: argparse.Namespace, formats: Sequence[str] = ()) -> None:
    """Refuses, before the work starts, a file that cannot or must not be written. -o must end in one of `formats`."""
    outputs = _files(arguments, _OUTPUTS)
    for kind, path in _files(arguments, _INPUTS).items():
        _protect(arguments, [path], kind)
    for (flag, path), (other, rival) in combinations(outputs.items(), 2):
        if is_same_file(path, rival):
            raise GameError(f"{flag} and {other} name the same file; give each its own", file=path)
    for flag, path in outputs.items():
        if not path:
            raise GameError(f"{flag} needs the name of a file")
        check_writable(path)
    if arguments.output and formats and suffix(arguments.output) not in formats:
        listed = f"{', '.join(formats[:-1])} or {formats[-1]}"
        raise GameError(f"this output is written as {listed}; end the name in one of them", file=arguments.output)
    if "--plot" in outputs:
        from gamec._plots.pictures import check_plot_path

        check_plot_path(outputs["--plot"])


def _protect(arguments: argparse.Namespace, inputs: Iterable[str | Path], kind: str) -> None:
    for source, (flag, path) in product(inputs, _files(arguments, _OUTPUTS).items()):
        if is_same_file(path, source):
            raise GameError(f"{flag} would overwrite an input, {kind}; choose another name", file=path)


def protect_data(arguments: argparse.Namespace, game: CompiledGame) -> None:
    """Which files a model reads is known only once it is built."""
    _protect(arguments, game.problem.model.data_files, "the model's data")


def within_time_limit(work: Work, arguments: argparse.Namespace) -> int:
    """The limit covers compiling and the work. What was found by then is delivered, however long that takes."""
    began = time.perf_counter()
    try:
        with time_limit(Settings(time_limit=arguments.time_limit).time_limit):
            game = load_game(arguments)
            deliver_found = work(game, read_settings(game, arguments), arguments)
    except OutOfTime as stop:
        return _deliver_nothing(arguments, f"No answer: {stop} while the model was compiled. {ADVICE}.", began)
    return deliver_found()


def _deliver_nothing(arguments: argparse.Namespace, message: str, began: float) -> int:
    """No file is written: the data that it might replace are not known yet."""
    seconds = time.perf_counter() - began
    if getattr(arguments, "all", False):
        fields = EquilibriaRecord([], False, [], message, seconds).to_dict()
    else:
        fields = empty_fields(getattr(arguments, "method", None), message, seconds)
    print(json.dumps(fields, indent=2) if arguments.json else message)
    warn(f"{path} was not written" for path in _files(arguments, _OUTPUTS).values())
    return 1


def load_game(arguments: argparse.Namespace, /, **swept: object) -> CompiledGame:
    if isinstance(game := open_game(arguments, **swept), UnvaluedGame):
        raise game.refusal()
    return game


def open_game(arguments: argparse.Namespace, /, **swept: object) -> CompiledGame | UnvaluedGame:
    params, fixed = (
        {name: literal(flag, name, text) for name, text in assignments(flag, texts).items()}
        for flag, texts in (("--set", arguments.set), ("--fix", arguments.fix))
    )
    externs = {}
    if arguments.externs:
        from gamec._loading.externs import load_externs

        externs = load_externs(arguments.externs)
        sources = (getattr(module, "__dict__", {}).get("__file__") for module in list(sys.modules.values()))
        _protect(arguments, filter(None, sources), "a module that the externs import")
    game = unvalued.open_game(read_recipe(arguments.model, params | swept, externs))
    example = game.example if isinstance(game, UnvaluedGame) else game
    protect_data(arguments, example)
    warn(example.warnings)
    return game.fix(fixed) if fixed else game


def read_settings(game: CompiledGame, arguments: argparse.Namespace, *, with_start: bool = True) -> Settings:
    names = ("tol", "atol", "seed", "time_limit", "max_iter", "max_evals")
    start = read_point_file(arguments.start) if with_start and getattr(arguments, "start", None) else None
    options = assignments("--option", getattr(arguments, "option", []))
    return game.settings(start, options=options, **{name: getattr(arguments, name, None) for name in names})


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def deliver(
    arguments: argparse.Namespace, shown: str, to_json: Callable[[], str], others: Mapping[str, Callable[[], str]]
) -> None:
    """Writes the -o file in the format of its suffix, or else as shown. `shown` is printed even if that fails."""
    try:
        if arguments.output:
            writers = {".json": lambda: to_json() + "\n", **others}
            write_text(arguments.output, writers.get(suffix(arguments.output), lambda: shown + "\n")())
    finally:
        print(shown)


def deliver_result(game: CompiledGame, result: ResultRecord, arguments: argparse.Namespace) -> int:
    warn(warning for warning in result.warnings if warning not in game.warnings)
    formats = {".csv": lambda: result_csv(result), ".html": lambda: _page(game, result)}
    deliver(arguments, result.to_json() if arguments.json else result_text(result), result.to_json, formats)
    return exit_status([result], result.interrupted)


def exit_status(results: Iterable[ResultRecord], interrupted: bool) -> int:
    return 130 if interrupted else 0 if any(result.certificate for result in results) else 1


def _page(game: CompiledGame, result: ResultRecord) -> str:
    from gamec._analyses.check import check
    from gamec._plots.pictures import page_picture
    from gamec._rendering.html_page import result_page

    return result_page(game.recipe, result, check(game.problem), page_picture(game.problem, result))
