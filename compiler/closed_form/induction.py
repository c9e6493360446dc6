"""Backward induction in one regime: each stage's first-order conditions, the reactions, and the path that they give."""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from gamec.compiler.closed_form.algebra import Algebra
from gamec.compiler.closed_form.atoms import (
    ZERO,
    Expr,
    Group,
    Name,
    NoClosedForm,
    NotAFamily,
    Total,
    atoms,
    groups,
    leaves,
    names,
    new_name,
    order,
)
from gamec.compiler.closed_form.elimination import Solved, eliminate
from gamec.compiler.closed_form.game import Condition, Label, Player, Regime, Row, ScalarGame, Variable
from gamec.compiler.closed_form.polynomials import Ring, coefficients, is_zero, normal, present


class Equation(NamedTuple):
    left: Expr | Label
    right: Expr


class Step(NamedTuple):
    stage: int | None  # None for the path, after the last
    says: str
    equations: list[Equation]


class Limit(NamedTuple):
    """What keeps a stage in its regime, in terms of earlier moves, and the regime that lies beyond."""

    condition: Condition
    beyond: Regime


@dataclass
class Move:
    """One player's problem in one stage, with the later reactions put in. It maximises, whatever the model says."""

    player: Player
    variables: list[Variable]
    payoff: Expr
    binding: list[Expr]  # the rows that hold it
    lagrangian: Expr
    slopes: dict[Variable, Expr]


@dataclass
class Stage:
    number: int
    moves: list[Move] = field(default_factory=list)
    has_rows: bool = False
    equations: list[Expr] = field(default_factory=list)
    reactions: Solved = field(default_factory=dict)  # of its unknowns, to the earlier moves
    limits: list[Limit] = field(default_factory=list)


class Induction:
    """`path` has a formula in the params for every unknown. `stages` are in the order of play."""

    def __init__(self, game: ScalarGame, algebra: Algebra, regime: Regime, since: int = 0) -> None:
        """With `since` it solves only the stages from that one on, and the earlier moves stay in the path."""
        self.game, self.algebra, self.regime = game, algebra, regime
        self.unfixed: Solved = {variable.given: variable.name for variable in game.variables}
        self.stages: list[Stage] = []
        self.steps: list[Step] = []
        self.path: Solved = {}
        self._later: Solved = {}
        oriented = dict(algebra.oriented)
        for number in sorted({variable.stage for variable in game.variables if variable.stage >= since}, reverse=True):
            self._solve_stage(stage := Stage(number))
            self.stages.insert(0, stage)
        algebra.oriented = oriented  # the checks below note again those signs that the formulas need
        for stage in self.stages:
            if not all(is_zero(algebra.substitute(equation, stage.reactions)) for equation in stage.equations):
                raise NoClosedForm("a solution was found, but it could not be shown to meet the first-order conditions")
            self.path |= {name: algebra.put(value, self.path) for name, value in stage.reactions.items()}
        for stage in self.stages[1:]:
            self._say(None, "Along the path, each reaction meets the earlier moves", stage, self.path)

    def limits_on_path(self) -> list[Limit]:
        """The last stage's first."""
        return [
            Limit(condition._replace(expr=self.algebra.put(condition.expr, self.path)), beyond)
            for stage in reversed(self.stages)
            for condition, beyond in stage.limits
        ]

    def _say(self, number: int | None, says: str, stage: Stage, values: Solved) -> None:
        shown = [name for name in stage.reactions if name not in self.unfixed]
        idle = {row.multiplier for row in self.game.rows if not self.regime.binds(row)}
        equations = [Equation(name, values[name]) for name in shown if name not in idle]
        if self.steps and self.steps[-1][:2] == (number, says):
            equations = self.steps.pop().equations + equations
        self.steps.append(Step(number, says, equations))

    def _solve_stage(self, stage: Stage) -> None:
        algebra, regime = self.algebra, self.regime
        variables = [variable for variable in self.game.variables if variable.stage == stage.number]
        rows = {row: algebra.put(row.expr, self._later) for row in self.game.rows if row.stage == stage.number}
        stage.has_rows = bool(rows)
        for player in dict.fromkeys(variable.player for variable in variables):
            stage.moves.append(self._move(player, [v for v in variables if v.player is player], rows))
        slopes = {v: algebra.put(slope, self.unfixed) for move in stage.moves for v, slope in move.slopes.items()}
        rows = {row: algebra.put(expr, self.unfixed) for row, expr in rows.items()}
        held: Solved = {v.name: bound for v in variables if (bound := _bound(v, regime.side(v))) is not None}
        known: Solved = {**held, **{row.multiplier: ZERO for row in rows if not regime.binds(row)}}
        free = [variable for variable in variables if variable.name not in held]
        binding = [row for row in rows if regime.binds(row)]
        stage.equations = [*(slopes[variable] for variable in free), *(rows[row] for row in binding)]
        self._state_conditions(stage, {v: slopes[v] for v in free}, [rows[row] for row in binding], held)
        unknowns = [*(variable.name for variable in free), *(row.multiplier for row in binding)]
        owners = [*(variable.label.group for variable in free), *(row.label.group for row in binding)]
        equations = [(owner, algebra.put(e, known)) for owner, e in zip(owners, stage.equations, strict=True)]
        solved = known | self._solve(stage.number, equations, unknowns)
        stage.reactions = {name: solved[name] for name in (*(v.name for v in variables), *(r.multiplier for r in rows))}
        stage.reactions |= {variable.given: solved[variable.name] for variable in variables}
        is_first = all(variable.stage >= stage.number for variable in self.game.variables)
        says = "The solution" if is_first else "The reactions to the earlier moves"
        self._say(stage.number, says, stage, stage.reactions)
        self._note_limits(stage, slopes, rows)
        self._later = {name: algebra.put(e, stage.reactions) for name, e in self._later.items()} | stage.reactions

    def _foreseen(self, player: Player) -> Solved:
        """A leader takes nothing as given."""
        return (self.unfixed if player.kind == "leader" else {}) | self._later

    def payoff(self, player: Player) -> Expr:
        """With the reactions of the stages that are solved so far."""
        return self.algebra.put(player.objective if player.maximize else -player.objective, self._foreseen(player))

    def _move(self, player: Player, variables: list[Variable], rows: dict[Row, Expr]) -> Move:
        algebra, foreseen, payoff = self.algebra, self._foreseen(player), self.payoff(player)
        lagrangian, binding = payoff, []
        for row, expr in rows.items():
            is_shared = row.player is None and player.kind != "clear"
            if self.regime.binds(row) and (is_shared or row.player is player):
                expr = algebra.put(expr, foreseen)
                term, group = row.multiplier * expr, row.label.group
                if group and (is_shared or group is not player.label.group):
                    term = algebra.total(term, group)
                lagrangian -= term / player.weight if is_shared else term
                binding.append(expr)
        slopes = {variable: algebra.derivative(lagrangian, variable.name) for variable in variables}
        return Move(player, variables, payoff, binding, normal(lagrangian), slopes)

    def _state_conditions(self, stage: Stage, slopes: dict[Variable, Expr], rows: list[Expr], held: Solved) -> None:
        def say(says: str, equations: list[Equation]) -> None:
            self.steps += [Step(stage.number, says, equations)] if equations else []

        movers = [move for move in stage.moves if self._later and move.player.kind != "clear"]
        objectives = [Equation(m.player.label, m.payoff if m.player.maximize else -m.payoff) for m in movers]
        say("The objectives, with the later reactions put in", objectives)
        say("At a bound", [Equation(name, bound) for name, bound in held.items()])
        for move in stage.moves:
            own, sign = [v for v in move.variables if v in slopes], 1 if move.player.maximize else -1
            says = f"The first-order condition{'s' * (len(own) > 1)} of {move.player.label}"
            says = f"{says}, in {', '.join(str(variable.label) for variable in own)}"
            says = f"The market of {own[0].label} clears" if own and move.player.kind == "clear" else says
            say(says, [Equation(sign * slopes[variable], ZERO) for variable in own])
        say("The constraints that bind", [Equation(row, ZERO) for row in rows])
        if len(stage.moves) > 1 and not rows and all(len(move.variables) == 1 for move in stage.moves):
            responses = [_isolated(slope, variable.name) for variable, slope in slopes.items()]
            if len(responses) > 1 and all(responses):
                say("The best responses", [response for response in responses if response])

    def _solve(self, number: int, equations: list[tuple[Group | None, Expr]], unknowns: list[Name]) -> Solved:
        """Members whom nothing tells apart move alike. Others are solved for in terms of sums, and then added up."""
        algebra, alike = self.algebra, dict[Expr, Name]()
        for group in dict.fromkeys(name.group for name in unknowns if name.group):
            own = [name for name in unknowns if name.group is group]
            others: Solved = dict.fromkeys(own, new_name("helper", None, meaning=own[0]))
            if not any(groups(algebra.substitute(e, others)) for owner, e in equations if owner is group):
                alike |= {name: new_name("helper", None, meaning=name) for name in own}
                equations = [(None if owner is group else owner, e) for owner, e in equations]
        if alike:
            before, equations = equations, [(owner, algebra.put(e, alike)) for owner, e in equations]
            if changed := [e for (_, old), (_, e) in zip(before, equations, strict=True) if _sums(old, alike)]:
                self.steps.append(
                    Step(number, "By symmetry all members move alike", [Equation(e, ZERO) for e in changed])
                )
        solved = self._solve_through_sums(number, equations, [alike.get(name, name) for name in unknowns])
        return {name: solved[alike.get(name, name)] for name in unknowns}

    def _solve_through_sums(
        self, number: int, equations: list[tuple[Group | None, Expr]], unknowns: list[Name]
    ) -> Solved:
        algebra, typical = self.algebra, [name for name in unknowns if name.group]
        totals = sorted({total for _, equation in equations for total in _sums(equation, typical)}, key=order)
        helpers = {total: new_name("helper", None, meaning=total) for total in totals}
        hidden: Solved = dict(helpers.items())
        members: Solved = {}
        for group in dict.fromkeys(name.group for name in typical):
            own = [algebra.substitute(equation, hidden) for owner, equation in equations if owner is group]
            members |= eliminate(own, [name for name in typical if name.group is group], algebra)
        added = {
            helper: normal(algebra.total(algebra.substitute(total.body, hidden | members), total.group))
            for total, helper in helpers.items()
        }
        rest = [algebra.substitute(equation, hidden | members) for owner, equation in equations if owner is None]
        rest += [helper - total for helper, total in added.items()]
        if any(map(groups, rest)):
            raise NotAFamily("the members do not meet through sums alone")
        solved = eliminate(rest, [*(name for name in unknowns if not name.group), *helpers.values()], algebra)
        if added:
            for says, found in (("Each member's move, given the sums", members), ("Adding up over the members", added)):
                self.steps.append(Step(number, says, [Equation(*pair) for pair in found.items()]))
            self.steps.append(Step(number, "That gives the sums", [Equation(name, solved[name]) for name in added]))
        return solved | {name: algebra.put(value, solved) for name, value in members.items()}

    def _note_limits(self, stage: Stage, slopes: dict[Variable, Expr], rows: dict[Row, Expr]) -> None:
        regime = self.regime

        def note(expr: Expr, reason: str, beyond: Regime) -> None:
            stage.limits.append(Limit(Condition(self.algebra.put(expr, stage.reactions), ">=", reason), beyond))

        for variable, slope in ((v, slope) for v, slope in slopes.items() if not v.is_frozen):
            sides = regime.sides - {(variable, regime.side(variable))}
            for side, word in ((-1, "lower"), (1, "upper")):
                if side == regime.side(variable):
                    note(side * slope, f"{variable.label} stays at its {word} bound", replace(regime, sides=sides))
                elif (bound := _bound(variable, side)) is not None:
                    beyond = replace(regime, sides=sides | {(variable, side)})
                    note(side * (bound - variable.name), f"the {word} bound of {variable.label}", beyond)
        for row, expr in ((row, expr) for row, expr in rows.items() if not row.is_equality):
            beyond = replace(regime, binding=regime.binding ^ {row})
            if regime.binds(row):
                note(row.multiplier, f"the multiplier of {row.label}", beyond)
            else:
                note(-expr, f"the constraint {row.label}", beyond)


def _bound(variable: Variable, side: int) -> Expr | None:
    return None if not side else variable.lower if side < 0 else variable.upper


def _sums(expr: Expr, moving: Collection[Expr]) -> list[Total]:
    return [atom for atom in atoms(expr) if isinstance(atom, Total) and not names(atom).isdisjoint(moving)]


def _isolated(slope: Expr, name: Name) -> Equation | None:
    with suppress(NoClosedForm):
        ring = Ring([slope])
        top, _ = ring.fraction(slope)
        holders = [k for k in present(top) if name in names(ring.atoms[k])]
        if name in leaves(slope) and [ring.atoms[k] for k in holders] == [name] and top.degrees()[holders[0]] == 1:
            rest, lead = coefficients(top, holders[0])
            return Equation(name, ring.quotient(-rest, lead))
    return None
