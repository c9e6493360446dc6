"""Φ, the Nikaido-Isoda function, a potential, the Lagrangians and the KKT conditions, in the user's names."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import sympy

from gamec.compiler.problem.problem import Problem
from gamec.compiler.symbolic.game import SymbolicGame, multiplier, sign_of, summed
from gamec.compiler.symbolic.guards import clauses_of
from gamec.compiler.symbolic.latex import LatexPrinter
from gamec.compiler.symbolic.moves import unfixed
from gamec.compiler.symbolic.potential import potential
from gamec.compiler.symbolic.printing import SUM, Printer
from gamec.compiler.symbolic.tables import lets_in
from gamec.dsl import terms as t
from gamec.dsl.model import Constraint, Declaration, Family, Table

MOST_LISTED_PLAYERS = 50


@dataclass(frozen=True)
class Formula:
    """`text` and `latex` hold the whole: one statement, then the lets that it uses.

    `lines` holds each of those alone, for a page on which they should stand one under another.
    """

    text: str
    latex: str
    parts: tuple[Formula, ...] = ()

    @property
    def lines(self) -> tuple[Formula, ...]:
        return self.parts or (self,)


class Formulas:
    """Each is worked out when it is first read.

    q' is a trial value of q. price'{firm[i]} is the let `price` after firm[i] alone moves to its trial values.
    d(a, b) is the derivative of a by b, and L{firm[i]} is that player's Lagrangian.
    """

    def __init__(self, problem: Problem) -> None:
        self._game, self._model = SymbolicGame(problem), problem.model
        self._printers = Printer(problem.model), LatexPrinter(problem.model)
        self._definitions: dict[Table, Formula] = {}

    def _line(self, write: Callable[[Printer], str], clauses: Sequence[t.Clause] = ()) -> Formula:
        texts = []
        for printer in self._printers:
            with printer.binding(clauses):
                texts.append(printer.quantified(write(printer), clauses))
        return Formula(texts[0], texts[1])

    def _definition(self, table: Table) -> Formula:
        if table not in self._definitions:
            line = self._line(lambda p: f"{p(table.at(*table.indices))} = {p(table.formula)}", clauses_of(table))
            self._definitions[table] = line
        return self._definitions[table]

    def _equation(self, head: Callable[[Printer], str], expr: t.Expr, clauses: Sequence[t.Clause] = ()) -> Formula:
        return self._with_lets(self._line(lambda p: f"{head(p)} = {p(expr)}", clauses), lets_in([expr]))

    def _with_lets(self, line: Formula, tables: Sequence[Table]) -> Formula:
        if not (lets := [self._definition(table) for table in tables]):
            return line
        text = f"{line.text}\n  where " + "\n        ".join(let.text for let in lets)
        latex = line.latex + r" \qquad \mathrm{where} \quad " + r"; \quad ".join(let.latex for let in lets)
        return Formula(text, latex, (line, *lets))

    def _arguments(self, printer: Printer, with_trials: bool = True) -> str:
        names = [table.name for table in self._model.variables]
        groups = [[printer.name(name) for name in names], [printer.trial(name, (), "") for name in names]]
        shown = [", ".join(group if len(group) <= 4 else [group[0], "...", group[-1]]) for group in groups]
        return printer.bracket("; ".join(shown) if with_trials else shown[0])

    def _over_players(self, objective: Callable[[Family], t.Expr]) -> t.Expr:
        families = self._game.families
        return sympy.Add(*(sign_of(f) * summed(f.weight * objective(f), f.clauses) for f in families))

    @cached_property
    def phi(self) -> Formula:
        """The weighted sum of the players' losses, each after its own move."""
        expr = self._over_players(lambda family: self._game.moved(family.objective, family))
        return self._equation(lambda p: p.symbol("Phi") + self._arguments(p), expr)

    @cached_property
    def nikaido_isoda(self) -> Formula:
        """The weighted sum of the players' gains from their own moves."""
        terms = []
        for family in self._game.families:
            gain = sign_of(family) * (unfixed(family.objective) - self._game.moved(family.objective, family))
            terms.append(summed(family.weight * gain, family.clauses))
        return self._equation(lambda p: p.symbol("Psi") + self._arguments(p), sympy.Add(*terms))

    @cached_property
    def potential(self) -> Formula | None:
        """Rises with each payoff if every player maximises; otherwise it rises with each loss."""
        expr = potential(self._game)
        return None if expr is None else self._equation(lambda p: "P" + self._arguments(p, with_trials=False), expr)

    @cached_property
    def lagrangians(self) -> dict[str, Formula]:
        found = {}
        for family in self._game.families:
            expr, head = self._game.lagrangian(family), partial(_lagrangian_of, family)
            if family.layout.size > MOST_LISTED_PLAYERS:
                found[family.name] = self._equation(head, expr, family.clauses)
                continue
            lets = lets_in([expr])
            for member, name in enumerate(family.layout.names(family.name)):
                found[name] = self._with_lets(self._line(partial(_member_line, family, member, expr)), lets)
        return found

    @cached_property
    def family_lagrangians(self) -> list[Formula]:
        """One for each family, where `lagrangians` would repeat it for every member."""
        game = self._game
        return [self._equation(partial(_lagrangian_of, f), game.lagrangian(f), f.clauses) for f in game.families]

    @cached_property
    def kkt(self) -> list[Formula]:
        """Stationarity for each `var`, complementarity for each constraint, then the lets that they use."""
        if not self._game.problem.program.is_continuous:  # an equilibrium need not meet them
            return []
        game, lines, used = self._game, [], [constraint.expr for constraint in self._game.constraints]
        stages = self._model.stages
        early = {d for d in self._model.declarations if (stages.of_variable[d.positions] < stages.count - 1).any()}
        for family in game.families:
            if family.kind == "leader" or (family.kind == "player" and any(d.family is family for d in early)):
                lines.append(self._line(partial(_leader_line, family), family.clauses))
                used.append(family.objective)
            if family.kind != "leader" and not self._model.is_system:
                for declaration, slope in game.gradient(game.lagrangian(family), family):
                    if declaration in early and family.kind != "clear":  # its slope would leave out the reactions
                        continue
                    write = partial(_stationarity_line, declaration, unfixed(slope))
                    lines.append(self._line(write, (*family.clauses, *declaration.clauses)))
                    used.append(slope)
        for c in game.constraints:
            has_multiplier = not self._model.is_system and not (c.family and c.family.kind == "leader")
            clauses = (*(c.family.clauses if c.family else ()), *c.clauses, *c.semi_infinite)
            lines.append(self._line(partial(_constraint_line, c, has_multiplier), clauses))
        return lines + [self._definition(table) for table in lets_in(used)]


def formulas(problem: Problem) -> Formulas:
    return Formulas(problem)


def _lagrangian_of(family: Family, p: Printer) -> str:
    return p.lagrangian(p.player(family, family.indices))


def _member_line(family: Family, member: int, expr: t.Expr, p: Printer) -> str:
    for index, column in zip(family.indices, family.layout.columns, strict=True):
        label = p.value(column[member])
        p.indices[index] = p.bracket(label) if label.startswith("-") else label
    return f"{_lagrangian_of(family, p)} = {p(expr)}"


def _leader_line(family: Family, p: Printer) -> str:
    verb = p.prose(" maximizes " if family.maximize else " minimizes ")
    return p.player(family, family.indices) + verb + p(family.objective) + p.prose(" subject to the other conditions")


def _stationarity_line(declaration: Declaration, slope: t.Expr, p: Printer) -> str:
    family, entry = declaration.family, p(declaration.table.at(*declaration.subscripts))
    lower = declaration.lower
    if declaration.region == "simplex":
        lower = sympy.S.Zero if lower is None else t.Greatest(lower, sympy.S.Zero)
    signs = ("<=", ">=") if family.maximize else (">=", "<=")
    cases = [
        p.relation("", sign, "0").strip() + p.prose(" at ") + f"{entry} = {p(bound)}"
        for sign, bound in zip(signs, (lower, declaration.upper), strict=True)
        if bound is not None and bound not in (sympy.oo, -sympy.oo)
    ]
    line = f"{p.derivative(_lagrangian_of(family, p), entry)} = {p(slope, SUM)} = 0"
    return line + p.prose(", or ") + p.prose(", or ").join(cases) if cases else line


def _constraint_line(constraint: Constraint, has_multiplier: bool, p: Printer) -> str:
    excess = p(constraint.expr, SUM)
    if constraint.is_equality:
        return f"{excess} = 0"
    if not has_multiplier:
        return p.relation(excess, "<=", "0")
    dual = p(multiplier(constraint))
    holds = [p.relation(excess, "<=", "0"), p.relation(dual, ">=", "0")]
    return p.prose(" and ").join(holds) + p.prose(", one of them with equality")
