"""From a model and its numbers to formulas and their conditions: chooses the families to keep, and the regime."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gamec.compiler.closed_form.algebra import Algebra
from gamec.compiler.closed_form.atoms import Expr, Name, NoClosedForm, NotAFamily, groups, has_unknowns, new_name
from gamec.compiler.closed_form.conditions import domain_of, holds, signs_of_values, simplified, sizes_needed
from gamec.compiler.closed_form.curvature import local_conditions, stability
from gamec.compiler.closed_form.game import Condition, Label, Regime, Row, ScalarGame
from gamec.compiler.closed_form.induction import Induction, Step
from gamec.compiler.closed_form.points import Cloud, Values
from gamec.compiler.closed_form.polynomials import factored, is_zero
from gamec.compiler.closed_form.search import search
from gamec.compiler.closed_form.signs import Prover
from gamec.compiler.closed_form.sufficiency import Sufficiency
from gamec.compiler.closed_form.translation import translate, ways_to_keep
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats
from gamec.dsl.model import Table

_MOST_REGIMES = 10
_NO_REGIME = "no regime was found whose formulas meet its own bounds at these values"
_BORDER = "regimes.border"  # no name of a user's is like it
_TOUCHING = 1e-7  # of its terms: a bound or row that a numeric solution comes this close to is first taken to bind
_VANISHED = 1e-11  # of the largest variable, for a bound of 0
_MARGIN = 0.02  # of its terms, by which values of our own choosing meet each condition
Formulas = dict[str, list[tuple[Label, Expr]]]  # under "variables", "payoffs", "multipliers" and "values"


@dataclass
class ClosedForm:
    game: ScalarGame
    algebra: Algebra  # its point holds params that meet the conditions, and the formulas' values there
    path: dict[Expr, Expr]
    formulas: Formulas
    conditions: list[Condition]
    assumed: list[Condition]
    is_proved: bool
    steps: list[Step]
    cloud: Cloud


class Failure(Exception):
    """A NoClosedForm, with the game in whose names its equations stand."""

    def __init__(self, cause: NoClosedForm, game: ScalarGame | None, point: Values) -> None:
        super().__init__(cause.reason)
        self.reason, self.system, self.game, self.point = cause.reason, cause.system, game, point


def obstacle(problem: Problem) -> str | None:
    """What rules out first-order conditions, if anything does."""
    model = problem.model
    reasons = [
        *["a system has no payoffs, and so no first-order conditions"] * model.is_system,
        *(f"'{d.table.name}' takes only whole or listed values" for d in model.declarations if d.is_discrete),
        *["a payoff or constraint jumps at a condition on variables"] * problem.program.has_jumps,
        *(f"the constraint '{c.name}' has infinitely many rows" for c in model.constraints if c.semi_infinite),
        *["a payoff or constraint is a black box"] * problem.program.has_externs,
    ]
    return reasons[0] if reasons else None


def closed_form(problem: Problem, point: Values, numeric: Collection[str], unvalued: Collection[str]) -> ClosedForm:
    """`point` holds stand-ins for the `unvalued` params, and maybe a numeric solution. Raises Failure."""
    model, data = problem.model, problem.binding.data
    if reason := obstacle(problem):
        raise Failure(NoClosedForm(reason), None, point)
    infinite = {name for name, table in model.params.items() if np.isinf(data.values(table)).any()}
    texts = {name for name, table in model.params.items() if table.is_text}
    failures: list[tuple[NoClosedForm, ScalarGame | None]] = []
    for kept, has_sizes in ways_to_keep(model):
        game, pinned = None, {*numeric, *infinite, *texts, *(model.deciding if has_sizes else model.structural)}
        try:
            game, algebra = translate(problem, point, kept, pinned)
            if lacking := sorted(game.pinned.intersection(unvalued)):
                raise NotAFamily(f"'{lacking[0]}' then decides sets, subscripts or conditions, so it needs a value")
            return _in_some_regime(game, algebra, set(unvalued))
        except NoClosedForm as failure:
            failures.append((failure, game))
    plain = [pair for pair in failures if not isinstance(pair[0], NotAFamily)]
    cause, game = next((pair for pair in plain if pair[0].system), plain[0] if plain else failures[-1])
    if isinstance(first := failures[0][0], NotAFamily) and game is None or isinstance(cause, NotAFamily):
        cause = NoClosedForm("; ".join(dict.fromkeys([first.reason, cause.reason])), cause.system)
    raise Failure(cause, game, point)


def _regime_at(game: ScalarGame, point: Values) -> Regime:
    def touches(gap: Expr, what: Label, floor: float = 0.0) -> bool:
        is_near = (np.abs(point.relative(gap)) <= _TOUCHING) | (np.abs(point(gap)) <= floor)
        if is_near.any() != is_near.all():
            raise NotAFamily(f"only some of the members are held by the limit of {what}")
        return bool(is_near.all())

    floor = _VANISHED * max(float(np.abs(point(variable.name)).max()) for variable in game.variables)
    sides = {
        variable: side
        for variable in game.variables
        for side, bound in ((1, variable.upper), (-1, variable.lower))
        if bound is not None and touches(variable.name - bound, variable.label, floor)
    }
    binding = (row for row in game.rows if not row.is_equality and row.expr != 0 and touches(row.expr, row.label))
    return Regime(frozenset(sides.items()), frozenset(binding))


def _in_some_regime(game: ScalarGame, algebra: Algebra, unvalued: set[str]) -> ClosedForm:
    """If the formulas of a regime break one of its limits at the params' values, it tries the regime beyond."""
    point, oriented = algebra.point, algebra.oriented
    regime, tried = _regime_at(game, point) if point.is_solved else Regime(), dict[Regime, Induction | None]()
    largest = max((float(np.abs(point(row.multiplier)).max()) for row in game.rows), default=0.0)
    while regime not in tried and len(tried) < _MOST_REGIMES:
        tried[regime] = None
        algebra.oriented = dict(oriented)
        try:
            found = Induction(game, algebra, regime)
        except NoClosedForm:  # rows that merely touch may leave the multipliers undetermined
            priced = frozenset(row for row in regime.binding if (point(row.multiplier) > _TOUCHING * largest).all())
            if len(tried) > 1 or priced == regime.binding:
                raise
            regime = replace(regime, binding=priced)
            continue
        broken = [limit for limit in found.limits_on_path() if not holds(limit.condition, point)]
        if not broken or (unvalued and not point.is_solved):
            return _with_conditions(found, unvalued)
        if point.sign(broken[0].condition.expr) is None and broken[0].condition.expr.has(
            *(n for n in game.params if n.group)
        ):
            raise NotAFamily(f"{broken[0].condition.reason} binds for only some of the members")
        if (beyond := broken[0].beyond) in tried and (back := tried[beyond]):
            return _at_kink(algebra, found, back, unvalued)
        tried[regime], regime = found, beyond
    raise NoClosedForm(_NO_REGIME)


def _at_kink(algebra: Algebra, one: Induction, other: Induction, unvalued: set[str]) -> ClosedForm:
    """Each regime sends a lone first mover into the other, so it stops on their border, as in limit pricing.

    The border is then a constraint of that mover's, which must bind from both sides.
    """
    sides = []
    for found, beyond in ((one, other.regime), (other, one.regime)):
        first, second, *_ = *found.stages, None
        border = next((limit.condition for limit in second.limits if limit.beyond == beyond), None) if second else None
        if border is None or len(first.moves) > 1 or groups(border.expr) or first.moves[0].player.label.group:
            raise NoClosedForm(_NO_REGIME)
        multiplier = new_name("dual", Table(_BORDER, "dual", found.game.model.families[0].place))
        row = Row(
            Label("the border between two regimes", ()), multiplier, first.number, False, False, first.moves[0].player
        )
        row.expr = -border.expr
        game = replace(found.game, rows=[*found.game.rows, row], has_kinks=True)
        sides.append(Induction(game, algebra, replace(found.regime, binding=found.regime.binding | {row})))
    shown, hidden = sorted(sides, key=lambda side: len(side.regime.sides) + len(side.regime.binding))
    if any(not is_zero(shown.path[variable.name] - hidden.path[variable.name]) for variable in one.game.variables):
        raise NoClosedForm(_NO_REGIME)
    more = [*local_conditions(hidden), *(limit.condition for limit in hidden.limits_on_path())]
    return _with_conditions(shown, unvalued, more)


def _formulas(found: Induction) -> Formulas:
    game, path, put = found.game, found.path, found.algebra.put
    return {
        "variables": [(variable.label, path[variable.name]) for variable in game.variables],
        "payoffs": [(player.label, put(player.objective, path)) for player in game.players if player.kind != "clear"],
        "multipliers": [(row.label, path[row.multiplier]) for row in game.rows if row.is_reported],
        "values": [(label, put(expr, path)) for label, expr in game.values],
    }


def _with_conditions(found: Induction, unvalued: set[str], more: Sequence[Condition] = ()) -> ClosedForm:
    game, algebra, path = found.game, found.algebra, found.path
    formulas = _formulas(found)
    raw = [*local_conditions(found), *(limit.condition for limit in found.limits_on_path()), *more]
    reactions = [reaction for stage in found.stages[1:] for reaction in stage.reactions.values()]
    printed = [*path.values(), *(expr for section in formulas.values() for _, expr in section)]
    for condition in (*game.domain, *(c for expr in (*reactions, *printed) for c in domain_of(expr))):
        expr = algebra.put(condition.expr, path)
        if condition.relation != ">" or not is_zero(expr):  # a power of a variable that rests at 0
            raw += [condition._replace(expr=expr), *domain_of(expr)]
    raw += _orientations(algebra, path)
    facts = [fact for _, own in game.assumed for fact in own]
    if unvalued and not algebra.point.is_solved:
        algebra.point = _meeting(algebra.point, unvalued - {str(n.name) for n in game.params if n in game.sizes},
                                 [*raw, *facts], list(stability(found)))  # fmt: skip
    if failed := next((condition for condition in raw if not holds(condition, algebra.point)), None):
        raise NoClosedForm(f"the first-order conditions have a solution, but at these values it fails {failed.reason}")
    path = {name: value for name, value in path.items() if isinstance(name, Name) and name.name != _BORDER}
    unknowns = {name: algebra.point(value) for name, value in path.items() if isinstance(name, Name)}
    algebra.point = algebra.point.with_entries(unknowns)
    cloud = Cloud(algebra.point, game.sizes)
    assumed = [*facts, *signs_of_values(game, facts, cloud, unvalued)]
    conditions, oriented = simplified(raw, cloud), dict(algebra.oriented)
    needs = Sufficiency(found, Prover(conditions, cloud), assumed).needs()
    if needs is not None:
        needs += [
            Condition(factor, ">", "the base of a power") for factor in algebra.oriented if factor not in oriented
        ]
        needs = [need for need in needs if not has_unknowns(need.expr)]
        if needs and all(holds(need, algebra.point) for need in needs):
            conditions, needs = simplified([*conditions, *needs], cloud), []
    conditions += sizes_needed(game, conditions)
    return ClosedForm(game, algebra, path, formulas, conditions, assumed, needs == [], found.steps, cloud)


def _orientations(algebra: Algebra, path: dict[Expr, Expr]) -> list[Condition]:
    """Putting the path into one factor may split more powers."""
    found: dict[Expr, Condition] = {}
    while pending := [factor for factor in algebra.oriented if factor not in found]:
        found |= {factor: Condition(algebra.put(factor, path), ">", "the base of a power") for factor in pending}
    return list(found.values())


def _meeting(point: Values, free: set[str], conditions: Sequence[Condition], preferred: Sequence[Condition]) -> Values:
    """Other stand-ins, which lie well inside the conditions."""

    def at(entries: dict[tuple[str, str], Floats]) -> Values:
        return Values({**point.tables, **{key: (point.tables[key][0], values) for key, values in entries.items()}})

    def shortfall(condition: Condition, trial: Values) -> float:
        """By the factor that is nearest to changing sign, which leads the search to where the product does."""
        shares = [np.abs(trial.relative(factor)).min() for factor, _ in factored(condition.expr).factors]
        nearest = float(np.nan_to_num(min(shares, default=1.0)))
        return max(_MARGIN - nearest, 0.0) if holds(condition, trial) else _MARGIN + nearest

    start = {("param", name): point.tables["param", name][1] for name in sorted(free)}
    for wanted in ([*conditions, *preferred], conditions):

        def violation(entries: dict[tuple[str, str], Floats], goals: Sequence[Condition] = wanted) -> float:
            trial = at(entries)
            return sum(shortfall(goal, trial) for goal in goals)

        if (found := search(start, violation, seed=0)) is not None:
            return at(found)
    raise NoClosedForm("no values of the params were found at which the interior solution is an equilibrium")
