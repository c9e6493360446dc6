"""Writes a model as a Python module that runs without gamec."""

from __future__ import annotations

import ast
import re
from importlib import resources

from gamec.compiler.emit.data import Params, layout_lines
from gamec.compiler.emit.functions import Functions
from gamec.compiler.emit.printing import PythonPrinter
from gamec.compiler.emit.source import Identifiers, wrapped
from gamec.compiler.problem.problem import Problem
from gamec.compiler.symbolic.game import SymbolicGame
from gamec.grammar.errors import GameError

TARGETS = ("numpy", "cvxpy")
_OWN_NAMES = """
    np cp scipy functools itertools json re optimize sparse annotations Any Callable NamedTuple
    TITLE EXTERNS VARIABLES PLAYERS CONSTRAINTS IS_EQUALITY IS_SHARED NO_DUALS LOWER UPPER OWNER ROW_OWNER WEIGHTS
    point trial duals parts slopes sweep payoffs deviation_losses phi nikaido_isoda constraints named_values
    gradient phi_gradient stationarity deviation_constraints subproblem best_response proximal
"""

_SUMMARY = '''"""A game's {contents}, written by `gamec emit`.

A point is a vector in the order of VARIABLES, and `duals` one of multipliers in the order of CONSTRAINTS.
In the formulas each index is an array of labels along an axis of its own, so NumPy takes a whole family at once.
"""'''

_SUBPROBLEMS = '''def subproblem(point, duals=NO_DUALS, *, centre=None, step=1.0, players=None, shared=False):
    """The arguments of `convex_problem`: step * Phi(point, w), plus |w - centre|^2 / 2 if there is a centre.

    Each player keeps to its own constraints, and with `shared` w keeps to the shared ones too. `players` lists the
    names of those who move, by default all. Continuum and countable constraints are NOT imposed.
    """
    point = np.asarray(point, dtype=float)
    listed = np.isin(PLAYERS, PLAYERS if players is None else players)
    if players is not None and listed.sum() != len(set(players)):
        raise ValueError(f"not among PLAYERS: {sorted(set(players) - set(PLAYERS))}")
    moves = listed[OWNER]
    kept = np.where(IS_SHARED, shared, listed[ROW_OWNER])

    def objective(w):
        w = np.where(moves, w, point)
        loss = np.sum((WEIGHTS * deviation_losses(point, w, duals))[listed], axis=0)
        return loss if centre is None else step * loss + np.sum((w - np.asarray(centre)) ** 2, axis=0) / 2

    def rows(w):
        return deviation_constraints(point, np.where(moves, w, point), duals)[kept]

    return objective, rows, IS_EQUALITY[kept], np.where(moves, LOWER, point), np.where(moves, UPPER, point)


def best_response(point, duals=NO_DUALS, *, players=None, shared=False):
    """The argmin over w of Phi(point, w)."""
    return argmin(*subproblem(point, duals, players=players, shared=shared), start=point)


def proximal(point, centre, step, duals=NO_DUALS, *, players=None, shared=False):
    """The argmin over w of step * Phi(point, w) + |w - centre|^2 / 2."""
    return argmin(*subproblem(point, duals, centre=centre, step=step, players=players, shared=shared), start=centre)'''

_IMPORTS = """from __future__ import annotations

import functools
import itertools
import json
import re
from collections.abc import Callable
"""
_NUMPY_IMPORTS = "from typing import Any\n\nimport numpy as np"
_CVXPY_IMPORTS = """from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import optimize, sparse"""


def _runtime(name: str) -> tuple[str, list[str]]:
    """The source of a helper module below its imports, and the names that it defines."""
    source = resources.files("gamec.compiler.emit").joinpath(name).read_text(encoding="utf-8")
    definitions = [node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef | ast.ClassDef)]
    body = "\n".join(source.splitlines()[definitions[0].lineno - 1 :])
    return re.sub(r"  # (type: ignore|fmt: skip).*", "", body), [node.name for node in definitions]


def _section(title: str, text: str) -> str:
    return f"# ---- {title} ".ljust(100, "-") + f"\n\n{text}" if text else ""


def emit(problem: Problem, target: str) -> str:
    if target not in TARGETS:
        raise GameError(f"unknown target '{target}'; choose from {', '.join(TARGETS)}")
    try:
        return _module(problem, target == "cvxpy")
    except RecursionError:
        raise GameError("definitions or operators nest too deeply to be written out", file=problem.model.file) from None


def _module(problem: Problem, is_convex: bool) -> str:
    model, game = problem.model, SymbolicGame(problem)
    (arrays, array_names), (convex, convex_names) = _runtime("runtime_arrays.py"), _runtime("runtime_convex.py")
    identifiers = Identifiers([*_OWN_NAMES.split(), *array_names, *convex_names])
    printer = PythonPrinter(game, identifiers, is_convex)
    printer.name_the_users_tables()
    params, functions = Params(problem, printer), Functions(game, printer, identifiers)
    layout = layout_lines(game, printer)
    formulas = functions.values() + ([functions.moved_constraints()] if is_convex else functions.gradients())
    params.add(list(printer.tables))
    data = [f"TITLE = {ascii(model.title)}", ""]
    data += [wrapped(f"{name} = {printer.members(members)}") for name, members in printer.sets.items()] + params.numbers
    if model.externs:
        data.append(f"EXTERNS = {{}}  # give a function for each of {ascii(list(model.externs))}")
    contents = "best-response and proximal subproblems" if is_convex else "payoffs, constraints and gradients"
    imports = "".join(f"\nimport {module}" for module in printer.modules if module != "np")
    sections = [
        f"{_SUMMARY.format(contents=contents)}\n\n{_IMPORTS}{_CVXPY_IMPORTS if is_convex else _NUMPY_IMPORTS}{imports}",
        _section("Sets and params", "\n".join(data)),
        _section("Helpers: arrays with labels", arrays),
        _section("Params by label, and those that are computed", "\n".join(params.labelled.lines)),
        _section("Names and bounds", "\n".join(layout)),
        _section("The game", "\n\n\n".join(formulas)),
        _section("Subproblems", _SUBPROBLEMS if is_convex else ""),
        _section("Helpers: from the formulas to CVXPY", convex if is_convex else ""),
    ]
    return "\n\n\n".join(filter(None, sections)) + "\n"
