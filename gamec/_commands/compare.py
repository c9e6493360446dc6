"""gamec compare"""

from __future__ import annotations

import argparse
from dataclasses import replace

from gamec._analyses.compare import compare
from gamec._commands import common
from gamec._commands.flags import COMPARE_SECONDS
from gamec._commands.observers import show_status
from gamec._records.comparison import Comparison
from gamec._rendering.comparison_text import comparison_text
from gamec._rendering.csv import comparison_csv
from gamec.backends.methods.registry import METHODS
from gamec.grammar.errors import GameError


def run(arguments: argparse.Namespace) -> int:
    common.check_outputs(arguments, (".json", ".csv"))
    game = common.load_game(arguments)
    settings = common.read_settings(game, arguments)
    settings = settings if settings.time_limit is not None else replace(settings, time_limit=COMPARE_SECONDS)
    names = [name.strip() for text in arguments.method or METHODS for name in text.split(",")]
    comparison, is_interrupted = Comparison(), False
    try:
        for name in compare(game, settings, list(dict.fromkeys(names)), comparison, with_history=bool(arguments.plot)):
            show_status(f"running {name}")
    except KeyboardInterrupt:
        is_interrupted = True
    finally:
        show_status("")
    if not comparison.entries and not is_interrupted:
        reasons = "; ".join(f"{name}: {reason}" for name, reason in comparison.skipped.items())
        raise GameError(f"none of these methods can take this model. {reasons}", file=arguments.model)
    shown = comparison.to_json() if arguments.json else comparison_text(comparison)
    common.deliver(arguments, shown, comparison.to_json, {".csv": lambda: comparison_csv(comparison)})
    if arguments.plot:
        from gamec._plots import pictures, series

        pictures.save(arguments.plot, series.draw_convergence, {e.method: e.history for e in comparison.entries})
    return common.exit_status((entry.result for entry in comparison.entries), is_interrupted)
