"""Each player's own problem, known only by its values: one player's question costs no call of another's payoff."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from gamec.backends.core.externs import ledger_of
from gamec.backends.core.run import Run, Stop
from gamec.backends.derivative_free.sets import FeasibleSet, SimpleSet
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.deviation import Deviation
from gamec.compiler.graph.evaluation import Computed, Plan, run_steps
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.program import Program
from gamec.dsl.array_types import Bools, Floats, Ints


class _Moves:
    """One operand of the graph of deviations. What no move changes is computed once for each View."""

    def __init__(self, output: g.Operand, w: g.Input) -> None:
        self._output, self._w, self._plan = output, w, Plan([output.node])
        moving = g.downstream(self._plan.nodes, [w])
        self._steps = [step for step in self._plan.steps if not isinstance(step, g.Node) or step in moving]

    def __call__(self, problem: Problem, view: View, moves: Floats) -> Floats:
        values = view.graph_values.get(self)
        if values is None:
            inputs = problem.inputs(view.x, view.duals, moves)
            values = view.graph_values[self] = self._plan.run(problem.binding, inputs)
        else:
            values[self._w] = moves
            run_steps(self._steps, values, problem.binding, self._plan.is_steep)
        return self._output.take(values[self._output.node])


def _family_losses(program: Program) -> list[tuple[_Moves, int]]:
    """For each player, its family's losses and its place among them."""
    if "losses by family" not in program.cache:
        program.cache["losses by family"] = found = []
        for family, loss in zip(program.model.families, program.family_losses, strict=True):
            members = np.arange(program.players)[family.span]
            deviation = Deviation(program.x, program.w, program.owner, program.players, [(loss, members)])
            moves = _Moves(deviation.outputs[0], program.w)
            found += [(moves, place) for place in range(len(members))]
    return program.cache["losses by family"]  # type: ignore[no-any-return]


class Oracle:
    """Given a run, it keeps to the run's limits and counts the payoff evaluations there."""

    def __init__(self, problem: Problem, run: Run | None = None) -> None:
        self.problem, self._run, self.ledger = problem, run, ledger_of(problem)
        if run is not None:
            self.ledger.limit, self.ledger.check_time = run.settings.max_evals, run.check_time
        program = problem.program
        self.responses = responses = program.responses
        self._losses, self._rows = _family_losses(program), _Moves(responses.constraints, program.w)
        self.has_dear_rows = any(isinstance(node, g.Extern) for node in g.reachable([program.constraints.node]))
        self.positions = _grouped(problem.owner, problem.players)
        # Pairs of a row and a player whom it binds. Simplices and balls are part of the simple sets instead.
        is_general = ~program.is_region[responses.rows]
        self.pairs = [pairs[is_general[pairs]] for pairs in _grouped(responses.players, problem.players)]
        self.spaces = [SimpleSet.of(problem, positions) for positions in self.positions]
        self.whole = SimpleSet.of(problem, np.arange(problem.size))

    def adopt_units(self, x: Floats) -> None:
        """For variables whose sizes, as in x, are far below the units assumed so far."""
        self.whole = self.whole.in_own_units(x)
        self.spaces = [space.in_own_units(x[at]) for space, at in zip(self.spaces, self.positions, strict=True)]

    def view(self, player: int, x: Floats, duals: Floats | None = None, priced: Bools | None = None) -> View:
        """By default the player pays for the shared rows and those that dual(...) reads, and must keep to the rest."""
        duals = np.zeros(self.problem.rows) if duals is None else duals
        return View(self, player, x, duals, self.problem.program.is_priced if priced is None else priced)

    def constraints(self, x: Floats, duals: Floats | None = None) -> Floats:
        with self.ledger.searching():
            return self.problem.constraints(x, duals)

    def joint_set(self, duals: Floats | None = None) -> FeasibleSet:
        """The points that meet every player's constraints."""
        program = self.problem.program
        rows = ~program.is_region
        return FeasibleSet(self.whole, lambda x: self.constraints(x, duals)[rows], program.is_equality[rows])

    def loss(self, view: View, w: Floats) -> float:
        ledger, player, has_externs = self.ledger, view.player, self.problem.program.has_externs
        if self._run is not None and not has_externs:
            self._run.check_time()
            if ledger.limit is not None and ledger.by_player[player] >= ledger.limit:
                raise Stop(f"the limit of {ledger.limit} payoff evaluations was reached")
        (losses, place), before = self._losses[player], ledger.total
        try:
            return float(self._evaluate(losses, view, w)[place])
        finally:
            ledger.by_player[player] += ledger.total > before or not has_externs
            if self._run is not None:
                counts = self._run.evaluations
                counts["payoff"] = max(counts["payoff"], int(ledger.by_player[player]))

    def rows(self, view: View, w: Floats) -> Floats:
        pairs = self.pairs[view.player]
        return self._evaluate(self._rows, view, w)[pairs] if len(pairs) else np.empty(0)

    def _evaluate(self, function: _Moves, view: View, w: Floats) -> Floats:
        # The rivals' moves are NaN, and no extern is called with a NaN.
        moves = np.full(self.problem.size, np.nan) if self.problem.program.has_externs else view.x.copy()
        moves[view.positions] = w
        with self.ledger.searching():
            return function(self.problem, view, moves)


def _grouped(owners: Ints, count: int) -> list[Ints]:
    return np.split(np.argsort(owners, kind="stable"), np.cumsum(np.bincount(owners, minlength=count))[:-1])


class View:
    """One player's choice of w, with everything else at x. It remembers what it has been told."""

    def __init__(self, oracle: Oracle, player: int, x: Floats, duals: Floats, priced: Bools) -> None:
        self.oracle, self.player, self.x, self.duals = oracle, player, x, duals
        self.positions, self.space = oracle.positions[player], oracle.spaces[player]
        self.own = x[self.positions]
        problem = oracle.problem
        self.row_numbers = rows = oracle.responses.rows[oracle.pairs[player]]
        self.is_priced = priced[rows]
        self.price_factors = np.where(problem.program.row_owner[rows] < 0, 1 / problem.weights[player], 1.0)
        self._prices = np.where(self.is_priced, duals[rows] * self.price_factors, 0.0)
        self.allowance: Floats | float = 0.0  # taken off the rows that bind the player
        self.graph_values: dict[_Moves, Computed] = {}
        self._losses: dict[bytes, float] = {}
        self._rows: dict[bytes, Floats] = {}

    def loss(self, w: Floats) -> float:
        if (key := w.tobytes()) not in self._losses:
            self._losses[key] = self.oracle.loss(self, w)
        return self._losses[key]

    def rows(self, w: Floats) -> Floats:
        if (key := w.tobytes()) not in self._rows:
            self._rows[key] = self.oracle.rows(self, w)
        return self._rows[key]

    def cost(self, w: Floats) -> float:
        """The loss and what is paid for priced rows; infinite at a bad point."""
        value = self.loss(w)
        if len(self._prices) and (paid := self._prices != 0).any():
            value += float(self._prices[paid] @ self.rows(w)[paid])
        return value if math.isfinite(value) else math.inf

    def moves_of(self, is_moved: Bools) -> list[Floats]:
        """The points already evaluated that differ from `own` in no other variables."""
        known = (np.frombuffer(key) for key in self._losses)
        return [w for w in known if (w == self.own)[~is_moved].all()]

    @cached_property
    def feasible(self) -> FeasibleSet:
        binding = ~self.is_priced
        is_equality = self.oracle.problem.program.is_equality[self.row_numbers[binding]]
        return FeasibleSet(
            self.space, lambda w: self.rows(w)[binding] - self.allowance, is_equality, self.oracle.has_dear_rows
        )

    def excuse_violations(self) -> None:
        """Moves may miss the player's constraints by as much as x does."""
        if self.feasible.has_rows:
            rows = self.rows(self.own)[~self.is_priced]
            self.allowance = np.where(self.feasible.is_equality, rows, np.maximum(rows, 0.0))
