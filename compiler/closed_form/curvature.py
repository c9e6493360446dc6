"""Second-order conditions at the solution, and the proof that no distant move is better."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress

import sympy

from gamec.compiler.closed_form.algebra import Algebra
from gamec.compiler.closed_form.atoms import (
    ZERO,
    Expr,
    Group,
    Name,
    NoClosedForm,
    NotAFamily,
    Power,
    Total,
    atoms,
    groups,
    has_unknowns,
    is_log,
    leaves,
    names,
    new_name,
    order,
)
from gamec.compiler.closed_form.elimination import Solved
from gamec.compiler.closed_form.game import Condition, Relation, Variable
from gamec.compiler.closed_form.induction import Induction, Move, Stage
from gamec.compiler.closed_form.polynomials import factored, normal
from gamec.compiler.closed_form.signs import Prover

Matrix = list[list[Expr]]


def _pivots(matrix: Matrix) -> list[Expr] | None:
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


def _blocks(algebra: Algebra, slopes: dict[Variable, Expr], together: bool) -> list[Matrix]:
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


def _owns_members(move: Move) -> bool:
    return move.player.label.group is None


def _along(hessian: Matrix, normals: Matrix, algebra: Algebra) -> Matrix:
    """The Hessian on the moves that keep the binding rows, with one variable eliminated for each."""
    while normals:
        row, *normals = normals
        if (k := next((k for k, entry in enumerate(row) if entry != 0 and algebra.point.sign(entry)), None)) is None:
            continue

        def tangent(line: Sequence[Expr], row: list[Expr] = row, k: int = k) -> list[Expr]:
            return [normal(entry - line[k] * row[j] / row[k]) for j, entry in enumerate(line) if j != k]

        normals = [tangent(other) for other in normals]
        hessian = [tangent(column) for column in zip(*map(tangent, hessian), strict=True)]
    return hessian


def local_conditions(found: Induction) -> Iterator[Condition]:
    algebra = found.algebra
    for move in (move for stage in found.stages for move in stage.moves):
        free = {variable: slope for variable, slope in move.slopes.items() if not found.regime.side(variable)}
        blocks = [_put(algebra, block, found.path) for block in _blocks(algebra, free, _owns_members(move))]
        if len(blocks) == 1:
            normals = [[algebra.derivative(row, variable.name) for variable in free] for row in move.binding]
            blocks = [_along(blocks[0], _put(algebra, normals, found.path), algebra)]
        for pivots in map(_pivots, blocks):
            if pivots is None:
                raise NoClosedForm(f"the first-order conditions of {move.player.label} give a saddle, not an optimum")
            reason = f"the second-order condition of {move.player.label}"
            yield from (Condition(pivot, ">", reason) for pivot in pivots if pivot != 0)


def _put(algebra: Algebra, matrix: Matrix, values: Solved) -> Matrix:
    return [[algebra.put(entry, values) for entry in row] for row in matrix]


def _box(variable: Variable, name: Expr, relation: Relation) -> Iterator[Condition]:
    relation = ">=" if variable.is_frozen else relation
    if variable.lower is not None:
        yield Condition(name - variable.lower, relation)
    if variable.upper is not None:
        yield Condition(variable.upper - name, relation)


class _Unproved(Exception):
    pass


class Sufficiency:
    """Shows that the solution is an equilibrium against every move, and collects what that takes beyond `stated`.

    Each later stage must stay in its regime and have one equilibrium, whatever was played before. Then each first mover
    needs a concave Lagrangian, or a slope that changes sign only once.
    """

    def __init__(self, found: Induction, stated: Prover, assumed: Sequence[Condition]) -> None:
        self._found, self._algebra, self._stated, self._assumed = found, found.algebra, stated, assumed
        self._needs: dict[Condition, None] = {}

    def needs(self) -> list[Condition] | None:
        """More conditions on the params, under which it is proved. None if it is not."""
        found = self._found
        if found.game.has_kinks:
            return None
        try:
            for move in found.stages[0].moves:
                self._first_move(move)
            for stage in found.stages[1:]:
                self._later_stage(stage)
            everywhere = [c for v in found.game.variables for name in (v.name, v.given) for c in _box(v, name, ">")]
            for factor in filter(has_unknowns, list(self._algebra.oriented)):
                meant = {name: name.meaning for name in names(factor) if name.meaning is not None}
                self._show(Condition(self._algebra.put(factor, dict(meant.items())), ">"), everywhere, "a power's base")
        except (_Unproved, NoClosedForm):
            return None
        return list(self._needs)

    def _show(self, goal: Condition, box: Sequence[Condition], reason: str, *, may_state: bool = False) -> None:
        """Assumptions that it takes become conditions. With `may_state`, so does a goal in the params alone."""
        prover = self._stated.given([*box, *self._needs])
        if prover.shows(goal) is not None:
            return
        if may_state and not has_unknowns(goal.expr) and self._algebra.point.sign(goal.expr) == 1:
            self._needs[Condition(goal.expr, goal.relation, reason)] = None
            return
        if (used := prover.given(self._assumed).shows(goal)) is None:
            raise _Unproved
        self._needs |= dict.fromkeys(fact._replace(reason=reason) for fact in self._assumed if fact in used)

    def _definite(self, blocks: Sequence[Matrix], box: Sequence[Condition], relation: Relation, reason: str) -> None:
        for pivots in map(_pivots, blocks):
            if pivots is None:
                raise _Unproved
            for pivot in pivots:
                self._show(Condition(pivot, relation), box, reason, may_state=True)

    def _smooth(self, expr: Expr, own: Sequence[Name], box: Sequence[Condition], reason: str) -> None:
        """No pole or gap in its domain may lie between two of the player's moves."""
        for factor, count in factored(expr).factors:
            if count < 0 and not names(factor).isdisjoint(own):
                direction = self._algebra.point.sign(self._algebra.put(factor, self._found.path)) or 1
                self._show(Condition(direction * factor, ">"), box, reason)
        for atom in sorted(atoms(expr), key=order):
            base = atom.radix if isinstance(atom, Power) else atom.args[1] if is_log(atom) else ZERO
            slopes = [self._algebra.derivative(base, name) for name in own]
            if any(not names(slope).isdisjoint(own) for slope in slopes):
                self._show(Condition(base, ">"), box, reason)

    def _deviation(self, move: Move) -> tuple[Solved, dict[Variable, Name]]:
        """The path, with this player's moves set free. A member's deviation also changes its term of each sum."""
        path, algebra = self._found.path, self._algebra
        own = [variable for variable in move.variables if not variable.is_frozen]
        if _owns_members(move):
            free = {variable: variable.name for variable in own}
            return {name: value for name, value in path.items() if name not in free.values()}, free
        free = {v: new_name("helper", None, v.label.key, meaning=v.name) for v in own}
        moved = path | {variable.name: name for variable, name in free.items()}
        for total in (a for a in atoms(move.lagrangian) if isinstance(a, Total) and a.group is move.player.label.group):
            own_term = algebra.substitute(total.body, moved) - algebra.substitute(total.body, path)
            moved[total] = algebra.substitute(total, path) + own_term
        return moved, free

    def _first_move(self, move: Move) -> None:
        moved, free = self._deviation(move)
        box = [condition for variable, name in free.items() for condition in _box(variable, name, ">")]
        reason = f"a global optimum for {move.player.label}"
        self._smooth(self._algebra.put(move.lagrangian, moved), list(free.values()), box, reason)
        for argument in (self._concave, self._single_peak, self._log_concave):
            before = dict(self._needs)
            with suppress(_Unproved, NoClosedForm):
                return argument(move, moved, free, box, reason)
            self._needs = before
        raise _Unproved

    def _concave(
        self, move: Move, moved: Solved, free: dict[Variable, Name], box: list[Condition], reason: str
    ) -> None:
        blocks = _blocks(self._algebra, {variable: move.slopes[variable] for variable in free}, _owns_members(move))
        self._definite([_put(self._algebra, block, moved) for block in blocks], box, ">=", reason)

    def _single_peak(
        self, move: Move, moved: Solved, free: dict[Variable, Name], box: list[Condition], reason: str
    ) -> None:
        if len(free) != 1 or (_owns_members(move) and next(iter(free)).label.group):
            raise _Unproved
        ((variable, name),) = free.items()
        towards = (self._found.path[variable.name] - name) * self._algebra.substitute(move.slopes[variable], moved)
        self._show(Condition(normal(towards), ">="), box, reason)

    def _log_concave(
        self, move: Move, moved: Solved, free: dict[Variable, Name], box: list[Condition], reason: str
    ) -> None:
        """A positive payoff has the optima of its logarithm, which is enough if the binding rows are linear."""
        algebra, own = self._algebra, [variable.name for variable in free]
        if any(not names(algebra.derivative(row, name)).isdisjoint(own) for row in move.binding for name in own):
            raise _Unproved
        self._show(Condition(algebra.put(move.payoff, moved), ">"), box, reason)
        slopes = {variable: normal(algebra.derivative(move.payoff, variable.name) / move.payoff) for variable in free}
        blocks = _blocks(algebra, slopes, _owns_members(move))
        self._definite([_put(algebra, block, moved) for block in blocks], box, ">=", reason)

    def _later_stage(self, stage: Stage) -> None:
        found, algebra = self._found, self._algebra
        earlier = [c for v in found.game.variables if v.stage < stage.number for c in _box(v, v.name, ">=")]
        reason = f"the reactions of {found.game.model.stages.name(stage.number)} hold after any moves"
        for limit in stage.limits:
            self._show(limit.condition, earlier, reason)
        for reaction in stage.reactions.values():
            for factor, count in factored(reaction).factors:
                if has_unknowns(factor) and (count < 0 or not all(isinstance(a, Name | Total) for a in leaves(factor))):
                    raise _Unproved
        slopes = {v: slope for move in stage.moves for v, slope in move.slopes.items() if not v.is_frozen}
        box = [*earlier, *(condition for variable in slopes for condition in _box(variable, variable.name, ">"))]
        duals: Solved = {n: value for n, value in stage.reactions.items() if isinstance(n, Name) and n.role == "dual"}
        is_alone = len(stage.moves) == 1 and _owns_members(stage.moves[0])
        if stage.has_rows and not is_alone:
            raise _Unproved
        for move in stage.moves:
            if any(name.role == "given" for name in names(move.lagrangian)):
                raise _Unproved
            self._smooth(move.lagrangian, [variable.name for variable in move.variables], box, reason)
        # Strict monotonicity makes each payoff strictly concave, and the equilibrium unique.
        self._definite([_put(algebra, block, duals) for block in _blocks(algebra, slopes, True)], box, ">", reason)


def stability(found: Induction) -> Iterator[Condition]:
    """Each stage's game is monotone at the solution, as papers assume where they have no numbers."""
    for stage in found.stages:
        with suppress(NoClosedForm):
            slopes = {v: s for move in stage.moves for v, s in move.slopes.items() if not found.regime.side(v)}
            for block in _blocks(found.algebra, slopes, True):
                pivots = _pivots(_put(found.algebra, block, found.path)) or []
                yield from (Condition(pivot, ">") for pivot in pivots if pivot != 0)
