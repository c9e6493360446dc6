"""What several commands do: read the model and the settings, and deliver the output."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

from gamec._commands.assignments import assignments, literal
from gamec._loading.compiled import CompiledGame, load_file
from gamec._loading.points import read_point_file
from gamec._records.result import ResultRecord
from gamec._rendering.csv import result_csv
from gamec._rendering.files import check_writable, write_text
from gamec._rendering.terminal import result_text
from gamec.backends.core.settings import Settings
from gamec.grammar.errors import GameError

RESULT_FORMATS = (".json", ".csv", ".html")


def suffix(path: str | None) -> str:
    ending = Path(path or "").suffix.lower()
    return ".html" if ending == ".htm" else ending


def check_outputs(arguments: argparse.Namespace, formats: Sequence[str] = (), *inputs: str | None) -> None:
    """Refuses, before the work starts, a file that cannot be written. -o must end in one of `formats`, if any."""
    plot = getattr(arguments, "plot", None)
    for path in filter(None, (getattr(arguments, "trace", None), plot)):
        check_writable(path, arguments.model, arguments.externs)
    if arguments.output:
        check_writable(arguments.output, arguments.model, arguments.externs, *inputs)
        if formats and suffix(arguments.output) not in formats:
            listed = f"{', '.join(formats[:-1])} or {formats[-1]}"
            raise GameError(f"this output is written as {listed}; end the name in one of them", file=arguments.output)
    if plot:
        from gamec._plots.pictures import check_plot_path

        check_plot_path(plot)


def load_game(arguments: argparse.Namespace, /, **swept: object) -> CompiledGame:
    params, fixed = (
        {name: literal(flag, name, text) for name, text in assignments(flag, texts).items()}
        for flag, texts in (("--set", arguments.set), ("--fix", arguments.fix))
    )
    externs = {}
    if arguments.externs:
        from gamec._loading.externs import load_externs

        externs = load_externs(arguments.externs)
    game = load_file(arguments.model, params | swept, externs)
    warn(game.warnings)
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
