"""Writes a model as a Python module that runs without gamec."""

from __future__ import annotations

import ast

from gamec.compiler.emit.data import Params, layout_lines
from gamec.compiler.emit.functions import Functions
from gamec.compiler.emit.helpers import Helpers, imports_for, names_in
from gamec.compiler.emit.printing import PythonPrinter
from gamec.compiler.emit.source import Identifiers, wrapped
from gamec.compiler.problem.problem import Problem
from gamec.compiler.symbolic.game import SymbolicGame
from gamec.dsl.switches import has_flags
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

_SHORT_DATA = 20  # lines of sets and params that may stand before the formulas


def _section(title: str, text: str) -> str:
    return f"# ---- {title} ".ljust(100, "-") + f"\n\n{text}" if text else ""


def emit(problem: Problem, target: str) -> str:
    if target not in TARGETS:
        raise GameError(f"unknown target '{target}'; choose from {', '.join(TARGETS)}")
    _refuse_what_would_be_lost(problem, target)
    try:
        return _module(problem, target == "cvxpy")
    except RecursionError:
        raise GameError("definitions or operators nest too deeply to be written out", file=problem.model.file) from None


def _refuse_what_would_be_lost(problem: Problem, target: str) -> None:
    model = problem.model
    for declaration in model.declarations:
        if declaration.is_discrete and declaration.frame.size:
            message = f"an emitted module has only real variables, and '{declaration.table.name}' is discrete"
            raise GameError(message, declaration.place)
    formulas = [*((f.objective, f.place) for f in model.families), *((c.expr, c.place) for c in model.constraints)]
    for expr, place in formulas if target == "cvxpy" else ():
        if has_flags(expr):
            message = "CVXPY cannot take a condition on variables; write it with min, max or abs, or use --target numpy"
            raise GameError(message, place)


def _module(problem: Problem, is_convex: bool) -> str:
    model, game = problem.model, SymbolicGame(problem)
    arrays, convex = Helpers("runtime_arrays.py"), Helpers("runtime_convex.py")
    identifiers = Identifiers([*_OWN_NAMES.split(), *arrays.names, *convex.names])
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
    rows = sum(c.dual.layout.size for c in game.constraints if not c.semi_infinite)
    code = "\n\n\n".join([f"NO_DUALS = np.zeros({rows})", *formulas])
    defined = [node.name for node in ast.parse(code).body if isinstance(node, ast.FunctionDef)]
    wrapping = "\n".join(f"{name} = formula({name})" for name in defined)
    subproblems, labelled = _SUBPROBLEMS if is_convex else "", "\n".join(params.labelled.lines)
    used = names_in("\n".join([code, subproblems, labelled, *layout, wrapping]))
    array_helpers, convex_helpers = arrays.needed_for(used), convex.needed_for(used)
    imports = imports_for(used | names_in(f"{array_helpers}\n{convex_helpers}"), printer.modules)
    numbers = _section("Sets and params", "\n".join(data))
    game_sections = [_section("The game", code), _section("Subproblems", subproblems)]
    sections = [
        f"{_SUMMARY.format(contents=contents)}\n\n{imports}",
        *([numbers, *game_sections] if numbers.count("\n") <= _SHORT_DATA else [*game_sections, numbers]),
        _section("Helpers: arrays with labels", array_helpers),
        _section("Helpers: from the formulas to CVXPY", convex_helpers),
        _section("Params by label, and those that are computed", labelled),
        _section("Names and bounds", "\n".join(layout)),
        _section("The game's functions take lists too", wrapping),
    ]
    return "\n\n\n".join(filter(None, sections)) + "\n"
