"""gamec check"""

from __future__ import annotations

import argparse

from gamec._analyses.check import check
from gamec._commands import common
from gamec._loading.infinities import reject_harmful_infinities
from gamec._loading.unvalued import UnvaluedGame
from gamec._rendering.report_text import latex_document, report_text


def run(arguments: argparse.Namespace) -> int:
    common.check_outputs(arguments)
    game, latex = common.open_game(arguments), arguments.latex
    if isinstance(game, UnvaluedGame):
        from gamec._analyses.check_unvalued import check_unvalued

        report = check_unvalued(game)
    else:
        reject_harmful_infinities(game.problem)
        report = check(game.problem)
    shown = report.to_json(latex) if arguments.json else latex_document(report) if latex else report_text(report)
    common.deliver(arguments, shown, lambda: report.to_json(latex), {".tex": lambda: latex_document(report) + "\n"})
    return 0
