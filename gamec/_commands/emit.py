"""gamec emit"""

from __future__ import annotations

import argparse
import json
import sys

from gamec._commands import common
from gamec._rendering.files import write_text
from gamec.compiler.emit.module import emit


def run(arguments: argparse.Namespace) -> int:
    common.check_outputs(arguments)
    problem = common.load_game(arguments).problem
    source = emit(problem, arguments.target)
    if arguments.target == "cvxpy":
        reason = "has infinitely many rows, and the emitted subproblems do not impose it"
        common.warn(f"{c.place}: '{c.name}' {reason}" for c in problem.program.semi_infinite)
    if problem.model.stages.is_written:
        common.warn(["the emitted module has no stages: in it, all moves are made at once"])
    if arguments.output:
        write_text(arguments.output, source)
    if arguments.json:
        print(json.dumps({"target": arguments.target, "source": source}))
    elif not arguments.output:
        sys.stdout.write(source)
    return 0
