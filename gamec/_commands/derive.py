"""gamec derive"""

from __future__ import annotations

import argparse

from gamec._commands import common
from gamec._commands.flags import DERIVE_SECONDS
from gamec._derive.derive import derive
from gamec._records.derivation import DerivationRecord
from gamec._rendering.derivation import derivation_latex, derivation_text
from gamec.backends.core.settings import Settings
from gamec.grammar.deadline import ADVICE, OutOfTime, time_limit


def run(arguments: argparse.Namespace) -> int:
    common.check_outputs(arguments, (".json", ".tex", ".html", ".txt"))
    numeric = [name.strip() for text in arguments.numeric for name in text.split(",")]
    try:
        with time_limit(Settings(time_limit=arguments.time_limit).time_limit or DERIVE_SECONDS):
            game = common.open_game(arguments)
            record = derive(game, numeric)
    except OutOfTime as stop:
        record = DerivationRecord(None, f"No closed form: {stop} while the model was compiled. {ADVICE}.")
        common.warn(f"{path} was not written" for path in filter(None, [arguments.output]))
        print(record.to_json() if arguments.json else record.message)
        return 1

    def page() -> str:
        from gamec._rendering.html_page import derivation_page

        return derivation_page(game.recipe, record)

    latex = arguments.latex
    shown = record.to_json(latex) if arguments.json else derivation_latex(record) if latex else derivation_text(record)
    writers = {
        ".tex": lambda: derivation_latex(record) + "\n",
        ".txt": lambda: derivation_text(record) + "\n",
        ".html": page,
    }
    common.deliver(arguments, shown, lambda: record.to_json(latex), writers)
    return 0 if record.certificate else 1
