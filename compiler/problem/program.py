"""The compiled structure of a model. It holds no param's value, so one Program serves a whole sweep."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.deviation import Deviation, distinct
from gamec.compiler.graph.evaluation import Function, Plan
from gamec.compiler.graph.gradient import gradient, product
from gamec.compiler.graph.jacobian import Jacobian
from gamec.compiler.graph.lowering import Lowering
from gamec.compiler.graph.nodes import Operand, Part
from gamec.compiler.problem.conditions import Conditions
from gamec.dsl.array_types import Bools, Ints
from gamec.dsl.constants import Data
from gamec.dsl.model import Constraint, Family, Model, Signature, Table, reach
from gamec.dsl.switches import has_flags
from gamec.grammar.errors import GameError

SHARED = -1


class Program:
    """Players, variables and constraint rows are numbered as in the Model.

    A loss is a payoff to be minimised, less its constant terms. A constraint row is g(x) <= 0 or g(x) == 0.
    Continuum and countable rows stand here as -1 <= 0 or 0 == 0; `semi_infinite` lists them for separate care.
    """

    def __init__(self, model: Model, data: Data) -> None:
        self.model = model
        self.lowering = lowering = Lowering(model, data)
        self.x, self.duals, self.w = lowering.x, lowering.duals, g.Input(model.size, "w")
        self.players = model.players
        self.owner: Ints = np.empty(model.size, dtype=np.intp)
        self.is_discrete: Bools = np.zeros(model.size, dtype=bool)
        for declaration in model.declarations:
            self.owner[declaration.positions] = declaration.family.members(declaration.frame)
            self.is_discrete[declaration.positions] = declaration.is_discrete
        self.semi_infinite = [constraint for constraint in model.constraints if constraint.semi_infinite]
        self.is_leader, self.is_price = self._players_of("leader"), self._players_of("clear")
        self.is_staged = bool(model.stages.count > 1 or self.is_leader.any())
        self.row_owner: Ints = self._by_row([self._row_owners(c) for c in model.constraints], np.intp)
        self.is_equality: Bools = self._by_row([c.is_equality for c in model.constraints], bool)
        self.is_region: Bools = self._by_row([c.region is not None for c in model.constraints], bool)
        self.is_read: Bools = self._by_row([c.is_read for c in model.constraints], bool)
        self.is_priced: Bools = self.is_read | (self.row_owner == SHARED)
        for table in model.lets:  # each after those that it reads, which keeps the recursion shallow
            lowering.table(table)
        split = [self._split_objective(family) for family in model.families]
        self.family_losses = [loss for loss, _ in split]
        self.losses = g.stacked(self.family_losses)
        self.payoff_offsets = g.stacked([offset for _, offset in split])
        self.weights = g.stacked([lowering.statement(f.weight, f.frame, f.place) for f in model.families])
        self.constraint_rows = [
            lowering.statement(sympy.Integer(c.is_equality - 1) if c.semi_infinite else c.expr, c.frame, c.place)
            for c in model.constraints
        ]
        self.constraints = g.stacked(self.constraint_rows)
        self.values = [lowering.table(table) for table in model.values]
        self._reject_circular_lets()
        nodes = g.reachable([self.losses.node, self.constraints.node])
        shown = g.reachable(
            operand.node for operand in (self.losses, self.constraints, self.payoff_offsets, *self.values)
        )
        self.constants = [node for node in shown if isinstance(node, g.Constant)]
        self.has_externs = any(isinstance(node, g.Extern) for node in nodes)
        self.has_jumps = any(isinstance(node, g.Comparison) and not node.is_constant for node in nodes) or any(
            has_flags(constraint.expr) for constraint in self.semi_infinite
        )
        self.is_continuous = not (self.has_jumps or self.is_discrete.any())
        self.is_explicit = not (self.has_externs or self.semi_infinite or self.is_staged)  # formulas in one stage
        self.is_plain = self.is_continuous and self.is_explicit  # the KKT conditions describe the whole game
        self.has_kinks = any(isinstance(node, g.Kink) for node in nodes)
        self.cache: dict[str, Any] = {}  # for analyses of the structure alone

    def with_losses(self, losses: Operand) -> Program:
        program = copy.copy(self)
        for name in vars(self):
            if isinstance(getattr(Program, name, None), cached_property):
                delattr(program, name)
        program.losses, program.cache = losses, {}
        program.family_losses = [losses.at(np.arange(self.players)[family.span]) for family in self.model.families]
        return program

    def _players_of(self, kind: str) -> Bools:
        return np.concatenate([np.full(family.layout.size, family.kind == kind) for family in self.model.families])

    def _by_row(self, values: list[Any], kind: type) -> Any:
        rows: Any = np.empty(self.duals.size, dtype=kind)
        for constraint, value in zip(self.model.constraints, values, strict=True):
            rows[constraint.dual.span] = value
        return rows

    def _row_owners(self, constraint: Constraint) -> Ints | int:
        # In a pure system any variable may move to meet any constraint.
        if constraint.family is None or (self.model.is_system and constraint.region is None):
            return SHARED
        return constraint.family.members(constraint.frame)

    def _split_objective(self, family: Family) -> tuple[Operand, Operand]:
        """Constant terms are kept out of the loss, where they would only drown gains in rounding."""
        terms = sympy.Add.make_args(family.objective)
        constant = sympy.Add(*(term for term in terms if self.lowering.is_constant(term)))
        varying = sympy.Add(*(term for term in terms if not self.lowering.is_constant(term)))
        loss = -varying if family.maximize else varying
        return self.lowering.statement(loss, family.frame, family.place), self.lowering.statement(
            constant, family.frame, family.place
        )

    def _reject_circular_lets(self) -> None:
        tables = {state: table for table, state in self.lowering.states.items()}
        for step in Plan(tables).steps:
            if not isinstance(step, g.Node) and (found := step.circular_entry()):
                table = tables[found[0]]
                raise GameError(f"{table.layout.name_at(table.name, found[1])} needs its own value", table.place)

    @cached_property
    def box_params(self) -> set[Table | Signature]:
        """What the strategy sets, the starts and the weights depend on."""
        exprs = [e for d in self.model.declarations for e in (d.lower, d.upper, d.start, d.extent) if e is not None]
        exprs += [item for declaration in self.model.declarations for item in declaration.listed or ()]
        return set().union(*map(reach, [*exprs, *(family.weight for family in self.model.families)]))

    def rows_of(self, shared: bool) -> tuple[Operand, Ints]:
        """The shared or the private constraint rows, and their numbers."""
        pairs = zip(self.model.constraints, self.constraint_rows, strict=True)
        chosen = [rows for c, rows in pairs if rows.size and (self.row_owner[c.dual.offset] == SHARED) == shared]
        return g.stacked(chosen), np.flatnonzero((self.row_owner == SHARED) == shared)

    @cached_property
    def deviation(self) -> Deviation:
        """Outputs: each player's loss, and each private row, after that player's own move from x to w."""
        private, rows = self.rows_of(shared=False)
        roots = [(self.losses, np.arange(self.players)), (private, self.row_owner[rows])]
        return Deviation(self.x, self.w, self.owner, self.players, roots)

    def _own_gradient(self, weights: Operand, constrained: bool, at_x: bool) -> Operand:
        losses, private = self.deviation.outputs
        terms = [(losses, weights)]
        if constrained:
            rows = np.flatnonzero(self.row_owner != SHARED)
            terms.append((private, product(self.duals.whole.at(rows), weights.at(self.row_owner[rows]))))
        return gradient(terms, self.w, self.deviation.origin if at_x else None)

    @cached_property
    def field(self) -> Function:
        """F(x): the gradient of each player's weighted loss by its own variables."""
        return Function(self._own_gradient(self.weights, constrained=False, at_x=True))

    @cached_property
    def deviation_field(self) -> Function:
        """The gradient of Φ(x, w) by w."""
        return Function(self._own_gradient(self.weights, constrained=False, at_x=False))

    @cached_property
    def stationarity(self) -> Function:
        """F(x) plus each multiplier times its constraint's gradient, as the players whom it binds see it."""
        shared, rows = self.rows_of(shared=True)
        shared_slopes = gradient([(shared, self.duals.whole.at(rows))], self.x)
        bound = np.flatnonzero(~(self.is_price | self.is_leader)[self.owner])
        has_private = (self.row_owner != SHARED).any()
        own = self._own_gradient(self.weights, constrained=True, at_x=True) if has_private else self.field.output
        return Function(g.summed(self.x.size, [Part(own), Part(shared_slopes.at(bound), bound)]) if len(rows) else own)

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions(self.x, self.duals, self.losses, self.stationarity.output, self.constraints, unroll=True)

    @cached_property
    def loss_function(self) -> Function:
        return Function(self.losses)

    @cached_property
    def deviation_function(self) -> Function:
        return Function(self.deviation.outputs[0])

    @cached_property
    def constraint_function(self) -> Function:
        return Function(self.constraints)

    @cached_property
    def value_plan(self) -> Plan:
        return Plan(value.node for value in self.values)

    @cached_property
    def constraint_jacobian(self) -> Jacobian:
        return Jacobian([self.constraints], [self.x])

    @cached_property
    def responses(self) -> Responses:
        return Responses(self)


class Responses:
    """Every player's own problem, given the others at x: unknowns w, and one multiplier for each (row, player).

    A private row has one such pair. A shared row has one for each player who can change it.
    """

    def __init__(self, program: Program) -> None:
        shared, shared_rows = program.rows_of(shared=True)
        private_rows = np.flatnonzero(program.row_owner != SHARED)
        entries, players = _bound_players(program, shared)
        self.rows: Ints = np.concatenate([private_rows, shared_rows[entries]])
        self.players: Ints = np.concatenate([program.row_owner[private_rows], players])
        self.shared_deviation = Deviation(
            program.x, program.w, program.owner, program.players, [(shared.at(entries), players)]
        )
        self.losses = program.deviation.outputs[0]
        self.constraints = g.stacked([program.deviation.outputs[1], self.shared_deviation.outputs[0]])
        self.multipliers = g.Input(len(self.rows), "multipliers")
        self.plan = Plan([self.losses.node, self.constraints.node])
        self._program = program

    @cached_property
    def gradient(self) -> Function:
        """Of each player's own Lagrangian, unweighted, by w."""
        terms = [(self.losses, g.filled(1.0, self.losses.size)), (self.constraints, self.multipliers.whole)]
        return Function(gradient(terms, self._program.w))

    @cached_property
    def conditions(self) -> Conditions:
        return Conditions(
            self._program.w, self.multipliers, self.losses, self.gradient.output, self.constraints, unroll=True
        )

    @cached_property
    def constraint_jacobian(self) -> Jacobian:
        return Jacobian([self.constraints], [self._program.w])


def _bound_players(program: Program, shared: Operand) -> tuple[Ints, Ints]:
    """Each shared row with each player whose variables are in it, or with every player if that cannot be told."""
    nodes = g.reachable([shared.node])
    if any(isinstance(node, g.Extern | g.State) for node in nodes):
        keys = np.arange(shared.size * program.players)
    else:
        pattern = Jacobian([shared], [program.x])
        keys = distinct(pattern.rows * program.players + program.owner[pattern.columns])
    entries, players = np.divmod(keys, program.players)
    bound = ~(program.is_price | program.is_leader)[players]
    return entries[bound], players[bound]
