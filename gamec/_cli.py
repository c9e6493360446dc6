"""The command line: dispatch, exit status, and errors without tracebacks."""

from __future__ import annotations

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from gamec import __version__
from gamec._commands.flags import COMMANDS
from gamec.grammar.errors import GameError

_STATUS = "exit status: 0 a certified answer, 1 none found, 2 bad input, 130 interrupted"
_EXAMPLE = """example: save this as duopoly.game, and run `gamec solve duopoly.game`
  param a = 12
  player firm[i in 1..2] { var q[i] >= 0  maximize (a - sum(q)) * q[i] }

`gamec COMMAND --help` lists a command's flags."""


def _parser(arguments: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "gamec",
        description="Equilibria of games with continuous or whole-number strategies.",
        epilog=f"{_EXAMPLE}\n\n{_STATUS}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"gamec {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (summary, add_flags, *example) in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=f"example:\n  {' '.join(['gamec', name, *example]).rstrip()}\n\n{_STATUS}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # or a new flag could break a script that shortens an old one
        )
        if name in arguments[:1]:
            add_flags(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    os.environ.setdefault("SYMPY_GROUND_TYPES", "python")  # or SymPy loads FLINT, which only derive needs
    words = sys.argv[1:] if argv is None else list(argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = _parser(words).parse_args(words)
        status: int = import_module(f"gamec._commands.{arguments.command}").run(arguments)
        sys.stdout.flush()
        return status
    except GameError as error:
        print(error, file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except RecursionError:
        print("the model's expressions nest too deeply; name some of their parts with let", file=sys.stderr)
        return 2
    except MemoryError:
        print("out of memory: the model is too large for this machine", file=sys.stderr)
        return 2
    except Exception as error:
        if os.environ.get("GAMEC_DEBUG"):
            raise
        kind = "" if isinstance(error, OSError) else "internal error (set GAMEC_DEBUG=1 for the details to report): "
        print(f"gamec: {kind}{type(error).__name__}: {error}", file=sys.stderr)
        return 2
