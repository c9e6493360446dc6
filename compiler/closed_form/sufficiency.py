"""The proof that no distant move is better than the solution of the first-order conditions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product

from gamec.compiler.closed_form.atoms import (
    ZERO,
    Expr,
    Name,
    NoClosedForm,
    Power,
    Total,
    atoms,
    groups,
    has_unknowns,
    is_log,
    names,
    new_name,
    order,
)
from gamec.compiler.closed_form.conditions import domain_of
from gamec.compiler.closed_form.curvature import Matrix, blocks_of, owns_members, pivots_of, put_all
from gamec.compiler.closed_form.elimination import Solved
from gamec.compiler.closed_form.game import Condition, Relation, Variable
from gamec.compiler.closed_form.induction import Induction, Move, Stage
from gamec.compiler.closed_form.polynomials import factored, normal
from gamec.compiler.closed_form.signs import Prover

_MOST_REGIMES = 16  # of the second stage, in each of which the first movers are examined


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

    Each later stage must have one equilibrium, whatever was played before. It must stay in its regime or, of two
    stages, leave it only to the first movers' loss. Then each of those needs a concave Lagrangian or the like.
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
                self._is_unique(stage)
                self._either(partial(self._keeps_regime, stage), self._other_regimes_pay_less)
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
        for pivots in map(pivots_of, blocks):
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

    def _deviation(self, move: Move, *more: Expr) -> tuple[Solved, dict[Variable, Name]]:
        """The path, with this player's moves set free. A member's deviation also changes its term of each sum."""
        path, algebra = self._found.path, self._algebra
        own = [variable for variable in move.variables if not variable.is_frozen]
        if owns_members(move):
            free = {variable: variable.name for variable in own}
            return {name: value for name, value in path.items() if name not in free.values()}, free
        free = {v: new_name("helper", None, v.label.key, meaning=v.name) for v in own}
        moved = path | {variable.name: name for variable, name in free.items()}
        inside = atoms(move.lagrangian).union(*map(atoms, (move.payoff, *move.slopes.values(), *more)))
        for total in (atom for atom in inside if isinstance(atom, Total) and atom.group is move.player.label.group):
            own_term = algebra.substitute(total.body, moved) - algebra.substitute(total.body, path)
            moved[total] = algebra.substitute(total, path) + own_term
        return moved, free

    def _first_move(self, move: Move) -> None:
        moved, free = self._deviation(move)
        box = [condition for variable, name in free.items() for condition in _box(variable, name, ">")]
        reason = f"a global optimum for {move.player.label}"
        self._smooth(self._algebra.put(move.lagrangian, moved), list(free.values()), box, reason)
        arguments = self._concave, self._single_peak, self._log_concave
        self._either(*(partial(argument, move, moved, free, box, reason) for argument in arguments))

    def _either(self, *arguments: Callable[[], None]) -> None:
        for argument in arguments:
            before = dict(self._needs)
            with suppress(_Unproved, NoClosedForm):
                return argument()
            self._needs = before
        raise _Unproved

    def _concave(
        self, move: Move, moved: Solved, free: dict[Variable, Name], box: list[Condition], reason: str
    ) -> None:
        blocks = blocks_of(self._algebra, {variable: move.slopes[variable] for variable in free}, owns_members(move))
        self._definite([put_all(self._algebra, block, moved) for block in blocks], box, ">=", reason)

    def _single_peak(
        self, move: Move, moved: Solved, free: dict[Variable, Name], box: list[Condition], reason: str
    ) -> None:
        if len(free) != 1 or (owns_members(move) and next(iter(free)).label.group):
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
        blocks = blocks_of(algebra, slopes, owns_members(move))
        self._definite([put_all(algebra, block, moved) for block in blocks], box, ">=", reason)

    def _history(self, stage: Stage) -> tuple[list[Condition], str]:
        game = self._found.game
        earlier = [c for v in game.variables if v.stage < stage.number for c in _box(v, v.name, ">=")]
        return earlier, f"the reactions of {game.model.stages.name(stage.number)} hold after any moves"

    def _keeps_regime(self, stage: Stage) -> None:
        self._is_defined(stage)
        for limit in stage.limits:
            self._show(limit.condition, *self._history(stage))

    def _is_defined(self, stage: Stage) -> None:
        for reaction in stage.reactions.values():
            for condition in domain_of(reaction):
                self._show(condition, *self._history(stage))

    def _other_regimes_pay_less(self) -> None:
        """Where a deviation drives a follower to a bound, it earns no more than the formulas, continued, would."""
        found = self._found
        first, last = found.stages[0], found.stages[-1]
        variables = [variable for move in last.moves for variable in move.variables if not variable.is_frozen]
        choices = [
            [0, *(side for side, bound in ((-1, v.lower), (1, v.upper)) if bound is not None)] for v in variables
        ]
        rows = [row.expr for row in found.game.rows]
        if len(found.stages) > 2 or last.has_rows or math.prod(map(len, choices)) > _MOST_REGIMES:
            raise _Unproved
        if any(not names(row).isdisjoint(last.reactions) for row in rows):
            raise _Unproved
        for sides in product(*choices):
            held = frozenset((variable, side) for variable, side in zip(variables, sides, strict=True) if side)
            other = Induction(found.game, self._algebra, replace(found.regime, sides=held), since=last.number)
            limits = [limit.condition for limit in other.stages[0].limits]
            if any(map(groups, (*other.path.values(), *(limit.expr for limit in limits)))):
                raise _Unproved  # members who differ may be in different regimes
            self._is_defined(other.stages[0])
            for move in first.moves:
                self._pays_less(move, other.payoff(move.player), limits)

    def _pays_less(self, move: Move, payoff: Expr, limits: list[Condition]) -> None:
        moved, free = self._deviation(move, payoff, *(limit.expr for limit in limits))
        box = [condition for variable, name in free.items() for condition in _box(variable, name, ">=")]
        region = [Condition(self._algebra.put(limit.expr, moved), ">=") for limit in limits]
        reason, put = f"a global optimum for {move.player.label}", self._algebra.put
        self._either(
            *(
                partial(self._show, Condition(put(ceiling - payoff, moved), ">="), [*box, *region], reason)
                for ceiling in (move.payoff, put(move.payoff, self._found.path))
            ),
            *(  # no deviation leads there
                partial(self._show, Condition(-limit.expr, ">"), [*box, *region[:k], *region[k + 1 :]], reason)
                for k, limit in enumerate(region)
            ),
            *(partial(self._show, Condition(-limit.expr, ">"), box, reason) for limit in region),
        )

    def _is_unique(self, stage: Stage) -> None:
        algebra, (earlier, reason) = self._algebra, self._history(stage)
        slopes = {v: slope for move in stage.moves for v, slope in move.slopes.items() if not v.is_frozen}
        box = [*earlier, *(condition for variable in slopes for condition in _box(variable, variable.name, ">"))]
        duals: Solved = {n: value for n, value in stage.reactions.items() if isinstance(n, Name) and n.role == "dual"}
        is_alone = len(stage.moves) == 1 and owns_members(stage.moves[0])
        if stage.has_rows and not is_alone:
            raise _Unproved
        for move in stage.moves:
            if any(name.role == "given" for name in names(move.lagrangian)):
                raise _Unproved
            self._smooth(move.lagrangian, [variable.name for variable in move.variables], box, reason)
        # Strict monotonicity makes each payoff strictly concave, and the equilibrium unique.
        self._definite([put_all(algebra, block, duals) for block in blocks_of(algebra, slopes, True)], box, ">", reason)
