"""The graph of one subproblem in w, and the same with numbers: what every engine is given."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.deviation import Deviation
from gamec.compiler.graph.evaluation import Binding, Plan, Values
from gamec.compiler.graph.gradient import gradient, product
from gamec.compiler.graph.kernels import argument
from gamec.compiler.graph.nodes import Operand, Part
from gamec.compiler.problem.conditions import Conditions
from gamec.compiler.problem.program import SHARED, Program
from gamec.dsl.array_types import Bools, Floats, Ints


class SubproblemError(Exception):
    """A subproblem has no solution, or none was found."""


class UnboundedSubproblem(SubproblemError):
    pass


class InfeasibleSubproblem(SubproblemError):
    pass


class Solution(NamedTuple):
    w: Floats
    multipliers: Floats


class Piece:
    """Minimise scales @ losses + prices @ priced rows + metric @ (w - centre)^2 / 2, subject to the rows `kept`.

    Only the `players` marked move. A piece may lack the losses, and the distance.
    With `is_joint` every row sees all of w, and not only its owner's part.
    """

    def __init__(
        self, program: Program, players: Bools, kept: Bools, priced: Bools, losses: bool, distance: bool, is_joint: bool
    ) -> None:
        self.program, self.w, self.has_distance = program, program.w, distance
        self.is_joint = is_joint
        self.moves: Bools = players[program.owner]
        self.scales, self.prices = g.Input(program.players, "scales"), g.Input(program.duals.size, "prices")
        self.centre, self.metric = g.Input(self.w.size, "centre"), g.Input(self.w.size, "metric")
        is_present = (program.row_owner == SHARED) | players[program.row_owner]
        self.row_numbers = np.flatnonzero(kept & is_present)
        self.is_equality: Bools = program.is_equality[self.row_numbers]
        self.rows = self._rows_at_w(self.row_numbers)
        terms = []
        if losses:
            listed = np.flatnonzero(players)
            terms.append(product(self._after_own_move(program.losses.at(listed), listed), self.scales.whole.at(listed)))
        if len(rows := np.flatnonzero(priced & is_present)):
            terms.append(product(self._rows_at_w(rows), self.prices.whole.at(rows)))
        if distance:
            operands = [self.w.whole, self.centre.whole, self.metric.whole]
            terms.append(g.mapped(argument(2) * (argument(0) - argument(1)) ** 2 / 2, operands, self.w.size))
        self.objective = g.summed(1, [Part(term, np.zeros(term.size, dtype=np.intp)) for term in terms])
        self.plan = Plan([self.objective.node, self.rows.node])
        varying = g.downstream(self.plan.nodes, [self.w], stop=g.Fixed)
        self.has_derivatives = not any(isinstance(node, g.Extern) for node in varying)
        self.kinks = [node for node in self.plan.nodes if isinstance(node, g.Kink) and node in varying]

    def _after_own_move(self, values: Operand, players: Ints) -> Operand:
        program = self.program
        return Deviation(program.x, program.w, program.owner, program.players, [(values, players)]).outputs[0]

    def _rows_at_w(self, rows: Ints) -> Operand:
        program = self.program
        is_shared = (program.row_owner[rows] == SHARED) | self.is_joint
        parts = []
        if len(at := np.flatnonzero(~is_shared)):
            parts.append(Part(self._after_own_move(program.constraints.at(rows[at]), program.row_owner[rows[at]]), at))
        if len(at := np.flatnonzero(is_shared)):
            # All those whom shared rows bind move together, as player 0. Prices and leaders are data to these rows.
            stays = ~self.moves | ((program.is_price | program.is_leader)[program.owner] & (not self.is_joint))
            roots = [(program.constraints.at(rows[at]), np.zeros(len(at), dtype=np.intp))]
            parts.append(Part(Deviation(program.x, program.w, stays.astype(np.intp), 2, roots).outputs[0], at))
        return g.summed(len(rows), parts)

    @cached_property
    def conditions(self) -> Conditions:
        multipliers = g.Input(self.rows.size, "multipliers")
        slopes = gradient([(self.objective, g.filled(1.0, 1)), (self.rows, multipliers.whole)], self.w)
        return Conditions(self.w, multipliers, self.objective, slopes, self.rows)


@dataclass
class Instance:
    """`start` lies within the bounds, which are equal for the variables that do not move."""

    piece: Piece
    binding: Binding
    inputs: Values
    lower: Floats
    upper: Floats
    start: Floats

    @property
    def is_proximal(self) -> bool:
        return self.piece.has_distance

    def evaluate(self, w: Floats) -> tuple[float, Floats]:
        """The objective and the rows."""
        piece = self.piece
        values = piece.plan.run(self.binding, {**self.inputs, piece.w: w})
        return float(piece.objective.take(values[piece.objective.node])[0]), piece.rows.take(values[piece.rows.node])

    def excess(self, rows: Floats) -> Floats:
        return np.where(self.piece.is_equality, np.abs(rows), np.maximum(rows, 0.0))

    def violation(self, rows: Floats) -> float:
        worst = float(self.excess(rows).max(initial=0.0))
        return np.inf if np.isnan(worst) else worst
