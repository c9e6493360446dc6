"""Second-order conditions at the solution."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress

import sympy

from gamec.compiler.closed_form.algebra import Algebra
from gamec.compiler.closed_form.atoms import (
    Expr,
    Group,
    NoClosedForm,
    NotAFamily,
    Total,
    atoms,
    groups,
    names,
)
from gamec.compiler.closed_form.elimination import Solved
from gamec.compiler.closed_form.game import Condition, Variable
from gamec.compiler.closed_form.induction import Induction, Move
from gamec.compiler.closed_form.polynomials import normal

Matrix = list[list[Expr]]


def pivots_of(matrix: Matrix) -> list[Expr] | None:
    """Of its symmetric part, negated: all positive where that is negative definite. None if it is always indefinite."""
    count = range(len(matrix))
    rows, pivots = [[normal(-(matrix[i][j] + matrix[j][i]) / 2) for j in count] for i in count], []
    while rows:
        (pivot, *first), *rest = rows
        if pivot == 0 and any(entry != 0 for entry in first):
            return None
        pivots.append(pivot)
        rows = [
            [normal(e - row[0] * f / pivot) if f != 0 else e for e, f in zip(row[1:], first, strict=True)]
            for row in rest
        ]
    return pivots


def blocks_of(algebra: Algebra, slopes: dict[Variable, Expr], together: bool) -> list[Matrix]:
    """The Jacobian. If all the members move `together`, it is split into moves that add up to 0 and equal moves."""
    whole = [[algebra.derivative(slope, by.name) for by in slopes] for slope in slopes.values()]
    typical = {variable.label.group for variable in slopes} - {None}
    if not together or not typical:
        return [whole]
    variables, own = list(slopes), [k for k, variable in enumerate(slopes) if variable.label.group]
    alone = [[algebra.derivative(slope, by.name, through_sums=False) for by in slopes] for slope in slopes.values()]
    blocks, rest = [], [k for k in range(len(slopes)) if k not in own]
    for group in dict.fromkeys(variables[k].label.group for k in own):
        members = [k for k in own if variables[k].label.group is group]
        blocks.append([[alone[i][j] for j in members] for i in members])
    crossing = {(i, j): whole[i][j] for i in own for j in rest} | {(j, i): whole[j][i] for i in own for j in rest}
    sums = {a for slope in slopes.values() for a in atoms(slope) if isinstance(a, Total)}
    sums = {total for total in sums if any(variable.name in names(total) for variable in variables)}
    if not sums and all(entry == 0 for entry in crossing.values()):
        return [*blocks, [[whole[i][j] for j in rest] for i in rest]]
    if any(groups(entry) for row in (*whole, *alone) for entry in row) or any(
        total.body not in [variable.name for variable in variables] for total in sums
    ):
        raise NotAFamily("the second-order conditions differ from member to member")
    counts = [_count(variable.label.group) for variable in variables]
    equal = [
        [counts[i] * (alone[i][j] + counts[j] * (whole[i][j] - alone[i][j])) for j in range(len(slopes))]
        for i in range(len(slopes))
    ]
    return [*blocks, equal]


def _count(group: Group | None) -> Expr:
    return group.size if group else sympy.S.One


def owns_members(move: Move) -> bool:
    return move.player.label.group is None


def _along(hessian: Matrix, normals: Matrix, algebra: Algebra) -> Matrix:
    """The Hessian on the moves that keep the binding rows, with one variable eliminated for each."""
    while normals:
        row, *normals = normals
        if not (usable := [k for k, entry in enumerate(row) if entry != 0 and algebra.point.sign(entry)]):
            continue
        k = min(usable, key=[len(names(entry)) for entry in row].__getitem__)  # each name may vanish somewhere

        def tangent(line: Sequence[Expr], row: list[Expr] = row, k: int = k) -> list[Expr]:
            return [normal(entry - line[k] * row[j] / row[k]) for j, entry in enumerate(line) if j != k]

        normals = [tangent(other) for other in normals]
        hessian = [tangent(column) for column in zip(*map(tangent, hessian), strict=True)]
    return hessian


def local_conditions(found: Induction) -> Iterator[Condition]:
    algebra = found.algebra
    for move in (move for stage in found.stages for move in stage.moves):
        free = {variable: slope for variable, slope in move.slopes.items() if not found.regime.side(variable)}
        blocks = [put_all(algebra, block, found.path) for block in blocks_of(algebra, free, owns_members(move))]
        if len(blocks) == 1:
            normals = [[algebra.derivative(row, variable.name) for variable in free] for row in move.binding]
            blocks = [_along(blocks[0], put_all(algebra, normals, found.path), algebra)]
        for pivots in map(pivots_of, blocks):
            if pivots is None:
                raise NoClosedForm(f"the first-order conditions of {move.player.label} give a saddle, not an optimum")
            reason = f"the second-order condition of {move.player.label}"
            yield from (Condition(pivot, ">", reason) for pivot in pivots if pivot != 0)


def put_all(algebra: Algebra, matrix: Matrix, values: Solved) -> Matrix:
    return [[algebra.put(entry, values) for entry in row] for row in matrix]


def stability(found: Induction) -> Iterator[Condition]:
    """Each stage's game is monotone at the solution, as papers assume where they have no numbers."""
    for stage in found.stages:
        with suppress(NoClosedForm):
            slopes = {v: s for move in stage.moves for v, s in move.slopes.items() if not found.regime.side(v)}
            for block in blocks_of(found.algebra, slopes, True):
                pivots = pivots_of(put_all(found.algebra, block, found.path)) or []
                yield from (Condition(pivot, ">") for pivot in pivots if pivot != 0)
