"""Builds the game in scalars, keeping as many sets whole as the model allows."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import sympy

from gamec.compiler.closed_form.algebra import Algebra
from gamec.compiler.closed_form.atoms import ZERO, Expr, Group, Key, NoClosedForm, NotAFamily
from gamec.compiler.closed_form.game import Condition, Label, Player, Relation, Row, ScalarGame, Variable
from gamec.compiler.closed_form.points import Values
from gamec.compiler.closed_form.polynomials import normal
from gamec.compiler.closed_form.terms import Bound, Terms, too_large
from gamec.compiler.problem.problem import Problem
from gamec.compiler.symbolic.guards import clauses_of
from gamec.compiler.symbolic.printing import index_names
from gamec.dsl import terms as t
from gamec.dsl.array_types import Floats, Ints
from gamec.dsl.model import Assumption, Declaration, Family, Model, Table, reach
from gamec.dsl.sets import IndexSet

_MOST_UNKNOWNS = 40  # variables, with a typical member counted once
_RELATIONS: dict[str, tuple[int, Relation]] = {">": (1, ">"), ">=": (1, ">="), "<": (-1, ">"), "<=": (-1, ">=")}
Kept = dict[IndexSet, str]  # with the name of its index


def ways_to_keep(model: Model) -> Iterator[tuple[Kept, bool]]:
    """The sets to keep whole and whether their sizes stay symbols, from the most general way to the least."""

    def sets(clauses: Sequence[t.Clause]) -> Kept:
        overs = [c for c in reversed(clauses) if isinstance(c, t.Over) and c.set.arity == 1 and c.set.size]
        return {c.set: c.indices[0].name for c in overs if not c.set.is_list}

    players = sets([clause for family in model.families for clause in family.clauses])
    moves = sets([clause for declaration in model.declarations for clause in declaration.clauses]) | players
    data = sets([clause for table in model.params.values() if table.indices for clause in clauses_of(table)]) | moves
    tried: list[Kept] = []
    for kept in (data, moves, players, *({members: index} for members, index in players.items())):
        if kept and kept not in tried:
            tried.append(kept)
            yield kept, True
            if any(reach(sympy.Tuple(*members.ends or ())) for members in kept):
                yield kept, False
    yield {}, False


def translate(problem: Problem, point: Values, kept: Kept, pinned: Collection[str]) -> tuple[ScalarGame, Algebra]:
    """A param that turns out to decide a set or a condition is pinned too, and the work starts again."""
    while True:
        translation = _Translation(problem, point, set(pinned))
        translation.run(kept)
        if (deciding := translation.terms.deciding & problem.model.params.keys()).issubset(pinned):
            return translation.game, translation.terms.algebra
        pinned = {*pinned, *deciding}


def _uniform(values: Floats | Ints, what: str) -> float:
    if (values != values[0]).any():
        raise NotAFamily(f"the members differ in {what}")
    return float(values[0])


class _Translation:
    def __init__(self, problem: Problem, point: Values, pinned: set[str]) -> None:
        self.problem, self.model, self.point = problem, problem.model, point
        self.game = ScalarGame(self.model, pinned=pinned)
        self.terms = Terms(self.game, problem.binding.data, Algebra(point))
        self._taken = {*self.model.params, *(table.name for table in (*self.model.variables, *self.model.values))}
        self._players: dict[tuple[Family, Key], Player] = {}

    def run(self, kept: Kept) -> None:
        model, game, terms = self.model, self.game, self.terms
        for table in model.params.values():
            if not table.layout.axes and not table.is_text and table.name not in game.pinned:
                terms.entry(table, ())
        for members in sorted(kept, key=lambda members: not members.name.isidentifier()):
            self._keep(members, kept[members])
        # Every unknown is named first, so that a term can tell one that exists from one that was singled out.
        variables = [
            (self._variable(d, bound), d, bound)
            for d in model.declarations
            for bound in terms.rows([*d.family.clauses, *d.clauses], {})
        ]
        rows = []
        for c in model.constraints:
            for bound in terms.rows([*(c.family.clauses if c.family else ()), *c.clauses], {}):
                label = self._label(c.name, c.dual.indices, bound)
                stage = int(_uniform(model.stages.of_row[self._positions(c.dual, label.key)], "their stages"))
                multiplier = terms.name("dual", c.dual, label.key)
                rows.append((Row(label, multiplier, stage, c.is_equality, c.region is None), c, bound))
        for family in model.families:
            for bound in terms.rows(family.clauses, {}):
                self._player(family, bound)
        for variable, declaration, bound in variables:
            self._complete(variable, declaration, bound)
        for row, constraint, bound in rows:
            row.expr = normal(terms(constraint.expr, bound))
            row.player = self._player(constraint.family, bound) if constraint.family else None
            game.rows.append(row)
        for table in model.values:
            self._value(table)
        game.assumed = [(assumption, self._facts(assumption)) for assumption in model.assumptions]

    def _keep(self, members: IndexSet, index: str) -> None:
        if not self.terms.group_of(members):
            ends = self.terms.ends(members)
            size = normal(ends[1] - ends[0] + 1) if ends else sympy.Integer(members.size)
            self.game.groups.append(Group(members, size, self._free(index), ends))
            self.terms.group_of(members)  # which notes what a set of fixed size rests on

    def _free(self, index: str) -> str:
        return next(name for name in index_names(index) if name not in self._taken)

    def _label(self, name: str, subscripts: Sequence[t.Expr], bound: Bound) -> Label:
        key = self.terms.key(subscripts, bound)
        typical = [k.name for k in subscripts if isinstance(k, t.Index) and isinstance(bound[k], Group)]
        if len(typical) != sum(isinstance(label, Group) for label in bound.values()):
            raise NotAFamily(f"the subscripts of '{name}' are not the members themselves")
        return Label(name, key, self._free(typical[0]) if typical else "")

    def _positions(self, table: Table, key: Key) -> Ints:
        return table.offset + self.point.positions(key, table.layout)

    def _variable(self, declaration: Declaration, bound: Bound) -> Variable:
        table = declaration.table
        label = self._label(table.name, declaration.subscripts, bound)
        stage = int(_uniform(self.model.stages.of_variable[self._positions(table, label.key)], "their stages"))
        name, given = self.terms.name("var", table, label.key), self.terms.name("given", table, label.key)
        self.game.variables.append(Variable(label, name, given, stage))
        if len(self.game.variables) > _MOST_UNKNOWNS:
            raise too_large()
        return self.game.variables[-1]

    def _player(self, family: Family, bound: Bound) -> Player:
        own = {index: bound[index] for index in family.indices}
        if (key := (family, tuple(own.values()))) not in self._players:
            objective, weight = (normal(self.terms(expr, own)) for expr in (family.objective, family.weight))
            self.terms.require(weight, ">", "a weight")
            label = self._label(family.name, family.indices, own)
            self._players[key] = Player(label, family.kind, objective, family.maximize, weight)
            self.game.players.append(self._players[key])
        return self._players[key]

    def _complete(self, variable: Variable, declaration: Declaration, bound: Bound) -> None:
        problem, at = self.problem, self._positions(declaration.table, variable.label.key)
        variable.player = self._player(declaration.family, bound)
        lower, upper = (side[at] for side in problem.declared_box)
        if (problem.lower[at] != lower).any() or (problem.upper[at] != upper).any():
            _uniform(problem.upper[at] - problem.lower[at], "whether they are fixed")
            variable.lower = variable.upper = self.terms.algebra.number(_uniform(problem.lower[at], "their values"))
            return
        least = declaration.lower
        if declaration.region == "simplex":
            least = ZERO if least is None else t.Greatest(least, ZERO)
        variable.lower, variable.upper = (self._bound(e, declaration, at, bound) for e in (least, declaration.upper))

    def _bound(self, expr: t.Expr | None, declaration: Declaration, at: Ints, bound: Bound) -> Expr | None:
        if expr is None:
            return None
        values = self.terms.data.evaluate(expr, declaration.frame)[np.isin(declaration.positions, at)]
        return None if _uniform(np.isinf(values) * 1, "having a bound") else normal(self.terms(expr, bound))

    def _value(self, table: Table) -> None:
        """A let that is only reported must not cost the others their formulas, nor narrow their conditions."""
        game, terms = self.game, self.terms
        before = len(game.domain), game.has_kinks, set(terms.deciding)
        try:
            game.values += [
                (label, normal(terms.entry(table, label.key)))
                for bound in (terms.rows(clauses_of(table), {}) if not table.is_text else ())
                for label in [self._label(table.name, table.indices, bound)]
            ]
        except NoClosedForm:
            game.skipped.append(table.name)
            del game.domain[before[0] :]
            terms.deciding = before[2]
        game.has_kinks = before[1]

    def _facts(self, assumption: Assumption) -> list[Condition]:
        """None where it is not an inequality in the names at hand: leaving a fact out only costs proofs."""
        condition, terms = assumption.condition, self.terms
        if not isinstance(condition, t.Compare) or condition.operator not in _RELATIONS:
            return []
        sign, relation = _RELATIONS[condition.operator]
        before, deciding = len(self.game.domain), set(terms.deciding)
        try:
            facts = [
                Condition(normal(sign * (terms(condition.args[1], row) - terms(condition.args[2], row))), relation)
                for row in terms.rows(assumption.clauses, {})
            ]
        except NoClosedForm:
            facts = []
        is_sound = terms.deciding <= deciding | self.game.pinned
        is_sound &= all(found.relation != ">=" for found in self.game.domain[before:])  # no branch was chosen
        del self.game.domain[before:]
        terms.deciding = deciding
        return facts if is_sound else []
