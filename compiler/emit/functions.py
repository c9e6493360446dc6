"""The functions of an emitted module that come from the model's formulas."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from gamec.compiler.emit.blocks import Block
from gamec.compiler.emit.printing import PythonPrinter
from gamec.compiler.emit.source import Identifiers
from gamec.compiler.symbolic import guards as s
from gamec.compiler.symbolic.game import SymbolicGame, sign_of
from gamec.compiler.symbolic.slopes import Gradient
from gamec.compiler.symbolic.tables import family_clauses
from gamec.dsl import terms as t
from gamec.dsl.model import Constraint, Family
from gamec.dsl.sets import Layout

Vector = tuple[t.Expr, Layout, Sequence[t.Index]]
AT_POINT, AT_TRIAL = "point, duals=NO_DUALS", "point, trial, duals=NO_DUALS"

_PHI = '''def phi(point, trial, duals=NO_DUALS):
    """The normalized function Phi(point, trial): the weighted sum of `deviation_losses`."""
    return np.sum(WEIGHTS * deviation_losses(point, trial, duals), axis=0)


def nikaido_isoda(point, trial, duals=NO_DUALS):
    """The weighted sum of the players' gains from moving alone to their parts of `trial`."""
    return phi(point, point, duals) - phi(point, trial, duals)'''

_DIFFERENCES = '''def phi_gradient(point, trial, duals=NO_DUALS):
    """The gradient of Phi by `trial`, by differences within the bounds, since the model has black boxes."""
    slopes = np.zeros(len(VARIABLES))
    for k in np.flatnonzero(LOWER < UPPER):
        up, down, step = trial.copy(), trial.copy(), 1e-6 * max(1.0, abs(trial[k]))
        up[k], down[k] = min(trial[k] + step, UPPER[k]), max(trial[k] - step, LOWER[k])
        slopes[k] = (phi(point, up, duals) - phi(point, down, duals)) / (up[k] - down[k])
    return slopes


def gradient(point, duals=NO_DUALS):
    """F(point): the gradient of each player's weighted loss by its own variables."""
    return phi_gradient(point, point, duals)'''


def _definition(name: str, arguments: str, summary: str, block: Block) -> str:
    return "\n".join([f"def {name}({arguments}):", f'    """{summary}"""', *block.lines])


class Functions:
    def __init__(self, game: SymbolicGame, printer: PythonPrinter, identifiers: Identifiers) -> None:
        self._game, self._printer, self._identifiers = game, printer, identifiers
        self._rows = [constraint for constraint in game.constraints if not constraint.semi_infinite]

    def _vector(self, name: str, arguments: str, summary: str, parts: Sequence[Vector]) -> str:
        block = Block(self._printer)
        block.prepare([expr for expr, _, _ in parts])
        if len(parts) > 1:
            block.write("parts = []")
        for expr, layout, indices in parts:
            value = block.entries(expr, s.sets_of(layout), indices)
            block.write(f"parts.append({value})" if len(parts) > 1 else f"return join({value})")
        if len(parts) != 1:
            block.write("return join(*parts)" if parts else "return join()")
        return _definition(name, arguments, summary, block)

    def _by_player(self, expr: Callable[[Family], t.Expr]) -> list[Vector]:
        return [(expr(family), family.layout, family.indices) for family in self._game.families]

    def _by_row(self, expr: Callable[[Constraint], t.Expr]) -> list[Vector]:
        return [(expr(constraint), constraint.dual.layout, constraint.dual.indices) for constraint in self._rows]

    def _moved_loss(self, family: Family) -> t.Expr:
        return sign_of(family) * self._game.moved(family.objective, family)

    def _moved_row(self, c: Constraint) -> t.Expr:
        if self._game.is_shared(c):
            return self._game.moved(c.expr, None, (*(c.family.clauses if c.family else ()), *c.clauses))
        return self._game.moved(c.expr, c.family, c.clauses)

    def values(self) -> list[str]:
        """Payoffs, Φ and constraints."""
        semi_infinite = [constraint for constraint in self._game.constraints if constraint.semi_infinite]
        return [
            self._vector(
                "payoffs",
                AT_POINT,
                "Each player's objective, as it is written.",
                self._by_player(lambda f: f.objective),
            ),
            self._vector(
                "deviation_losses",
                AT_TRIAL,
                "Each player's loss (a maximizer's payoff negated) if it alone moves to its part of `trial`.",
                self._by_player(self._moved_loss),
            ),
            _PHI,
            self._vector(
                "constraints",
                AT_POINT,
                "One number for each of CONSTRAINTS, which must be <= 0, or 0 where IS_EQUALITY.",
                self._by_row(lambda c: c.expr),
            ),
            *map(self._semi_infinite, semi_infinite),
            self._lets(),
        ]

    def moved_constraints(self) -> str:
        summary = "A private row after its owner's move alone, and a shared row after all the players' moves."
        return self._vector("deviation_constraints", AT_TRIAL, summary, self._by_row(self._moved_row))

    def _semi_infinite(self, c: Constraint) -> str:
        name = self._identifiers.of(c, f"constraint_{c.name}")
        indices = ", ".join(self._printer.argument(index) for index in t.bound_indices(c.semi_infinite))
        expr = c.expr
        for clause in reversed(c.semi_infinite):
            if isinstance(clause, t.Where):
                expr = t.Choice(clause.args[0], expr, s.ZERO)
            elif isinstance(clause, t.Between | t.Over):
                expr = t.Choice(_inside(clause), expr, s.ZERO)
        summary = (
            f"Must be {'0' if c.is_equality else '<= 0'} for every {indices}: the constraint at line {c.place.line}."
        )
        return self._vector(name, f"point, {indices}, duals=NO_DUALS", summary, [(expr, c.dual.layout, c.dual.indices)])

    def _lets(self) -> str:
        block, tables = Block(self._printer), [table for table in self._game.model.values if table.layout.size]
        block.prepare([table.at(*table.indices) for table in tables])
        names = [(ascii(table.name), self._printer.identifier(table), table.indices) for table in tables]
        block.write(
            f"return {{{', '.join(f'{key}: {name}' + '.values' * bool(indices) for key, name, indices in names)}}}"
        )
        return _definition(
            "named_values", AT_POINT, "Each let at the top of the model: a number, or a flat array.", block
        )

    def gradients(self) -> list[str]:
        if self._game.problem.program.has_externs:
            return [_DIFFERENCES]
        return [
            self._gradient(
                "gradient",
                "F(point): the gradient of each player's weighted loss by its own variables.",
                lambda f: sign_of(f) * f.objective,
            ),
            self._gradient("phi_gradient", "The gradient of Phi by `trial`.", self._moved_loss, by_trial=True),
            self._gradient(
                "stationarity",
                "The gradient of each player's weighted Lagrangian by its own variables.",
                lambda f: sign_of(f) * self._game.lagrangian(f, semi_infinite=False),
            ),
        ]

    def _gradient(self, name: str, summary: str, loss: Callable[[Family], t.Expr], by_trial: bool = False) -> str:
        game, block, found = self._game, Block(self._printer), []
        for family in game.families:
            own = [replace(d, table=game.trials[d.table]) if by_trial else d for d in game.declarations(family)]
            gradient = Gradient(game.logic, loss(family), family, own)
            found += [(declaration, family.weight * gradient.by(declaration)) for declaration in own]
        block.prepare([expr for _, expr in found])
        block.write("slopes = np.zeros(len(VARIABLES))")
        for declaration, expr in found:
            block.put("slopes", declaration, expr, family_clauses(declaration.family))
        block.write("return slopes")
        return _definition(name, AT_TRIAL if by_trial else AT_POINT, summary, block)


def _inside(clause: t.Clause) -> t.Condition:
    if isinstance(clause, t.Over):
        return t.Member(*clause.args)
    index, first, last = clause.args
    return t.AllOf(s.compare(index, ">=", first), s.compare(index, "<=", last))
