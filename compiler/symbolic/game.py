"""The game's derived expressions, once for each family: what the formulas print and the emitted modules compute."""

from __future__ import annotations

import sympy

from gamec.compiler.problem.problem import Problem
from gamec.compiler.symbolic.guards import Logic
from gamec.compiler.symbolic.moves import Move, trial_tables
from gamec.compiler.symbolic.slopes import Gradient
from gamec.compiler.symbolic.tables import Reads
from gamec.dsl import arrays
from gamec.dsl import terms as t
from gamec.dsl.model import Constraint, Declaration, Family


def sign_of(family: Family) -> int:
    """Turns the objective into a loss."""
    return -1 if family.maximize else 1


def summed(body: t.Expr, clauses: tuple[t.Clause, ...]) -> t.Expr:
    if not clauses:
        return body
    number, rest = body.as_coeff_Mul()
    return number * arrays.reduction(t.SumOver, rest, clauses)


def multiplier(constraint: Constraint) -> t.Expr:
    return constraint.dual.at(*constraint.dual.indices, *t.bound_indices(constraint.semi_infinite))


class SymbolicGame:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.model = problem, problem.model
        self.logic = Logic(problem.binding.data)
        self.families = [family for family in self.model.families if family.layout.size]
        self.constraints = [constraint for constraint in self.model.constraints if constraint.dual.layout.size]
        self.trials = trial_tables(self.model)
        self._moves: dict[Family | None, Move] = {}
        self._reads = Reads()

    def declarations(self, family: Family) -> list[Declaration]:
        return [d for d in self.model.declarations if d.family is family and d.frame.size]

    def is_shared(self, constraint: Constraint) -> bool:
        return constraint.family is None or (self.model.is_system and constraint.region is None)

    def moved(self, expr: t.Expr, family: Family | None, clauses: tuple[t.Clause, ...] = ()) -> t.Expr:
        if family not in self._moves:
            self._moves[family] = Move(self.model, self.logic, self.trials, family)
        return self._moves[family](expr, (*(family.clauses if family else ()), *clauses))

    def lagrangian(self, family: Family, semi_infinite: bool = True) -> t.Expr:
        """In the sense of the objective: a maximiser's is its payoff less each constraint times its multiplier."""
        own, terms = {declaration.table for declaration in self.declarations(family)}, []
        for constraint in self.constraints:
            if constraint.semi_infinite and not semi_infinite:
                continue
            term, clauses = multiplier(constraint) * constraint.expr, (*constraint.clauses, *constraint.semi_infinite)
            if not self.is_shared(constraint):
                terms += [summed(term, clauses)] if constraint.family is family else []
            elif family.kind in ("player", "system") and own & self._reads(constraint.expr):
                outer = constraint.family.clauses if constraint.family else ()
                terms.append(summed(term, (*outer, *clauses)) / family.weight)
        return family.objective + sign_of(family) * sympy.Add(*terms)

    def gradient(self, expr: t.Expr, family: Family) -> list[tuple[Declaration, t.Expr]]:
        declarations = self.declarations(family)
        gradient = Gradient(self.logic, expr, family, declarations)
        return [(declaration, gradient.by(declaration)) for declaration in declarations]
