"""Evidence that a game has no equilibrium: constraints that conflict, or a payoff that grows without limit."""

from __future__ import annotations

from typing import Any

import numpy as np

from gamec.backends.core.starts import central_point, random_point, reach
from gamec.backends.core.status import Status
from gamec.backends.core.verdict import Certificate
from gamec.compiler.convexity.players import convex_rows
from gamec.compiler.graph.nodes import downstream
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats, Ints
from gamec.grammar.deadline import check_time, seconds_left

_CUT_ROUNDS = 60
_CLEAR_MARGIN = 1e-8
_HIGHS = {"time_limit": 20, "primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
_CANCELLED = 1e-10  # of its terms: a sum as small as this is 0
_MAX_FILTERED = 60
_RAY = 10.0 ** np.arange(1, 14, 2)


def diagnose(problem: Problem, failed: Certificate) -> tuple[Status, str] | None:
    """A status and a message, or None."""
    if problem.program.has_externs or problem.program.is_staged:
        return None
    if problem.program.semi_infinite:
        from gamec.backends.certify.semi_infinite_diagnosis import diagnose_semi_infinite

        return diagnose_semi_infinite(problem, failed)
    if not failed.is_feasible:
        if "conflict" not in problem.cache:
            problem.cache["conflict"] = _conflict(problem, failed.x)
        return problem.cache["conflict"] and (Status.INFEASIBLE, problem.cache["conflict"])
    ray = _ray(problem, failed)
    return (Status.UNBOUNDED, ray) if ray else None


class _Cuts:
    """Tangents of the convex rows. Every feasible point meets them, so if they conflict the constraints do."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.rows = np.flatnonzero(convex_rows(problem))
        self._matrices: list[Any] = []
        self._limits: list[Floats] = []
        self.origins: Ints = np.empty(0, dtype=np.intp)

    def add(self, x: Floats, only_violated: bool) -> Ints:
        from scipy.sparse import diags_array

        problem = self._problem
        values, matrix = problem.constraints(x), problem.constraint_matrix(x)
        sizes = abs(matrix) @ np.ones(problem.size)
        usable = (np.isfinite(values + sizes) & ((sizes == 0) | (sizes > 1e-150)))[self.rows]
        sizes = np.where(sizes > 0, sizes, 1.0)
        rows: Ints = self.rows[
            usable & ((values / sizes)[self.rows] > (_CLEAR_MARGIN / 10 if only_violated else -np.inf))
        ]
        equalities = rows[:0] if only_violated else rows[problem.program.is_equality[rows]]
        for chosen, sign in ((rows, 1.0), (equalities, -1.0)):
            cuts = diags_array(sign / sizes[chosen], shape=(len(chosen),) * 2) @ matrix[chosen]
            self._matrices.append(cuts)
            self._limits.append(cuts @ x - sign * values[chosen] / sizes[chosen])
            self.origins = np.concatenate([self.origins, chosen])
        return rows

    def conflicting(self, rows: Ints, rounds: int) -> Ints:
        """Some of these rows that cannot hold together, or none, by Kelley's cutting planes."""
        problem, centre = self._problem, central_point(self._problem)
        for _ in range(rounds):
            found = self._least_violation(rows)
            if found is None:
                break
            x, blocking = found
            if len(blocking):
                return blocking
            x = np.clip(x + 1e-9 * (centre - x), problem.lower, problem.upper)
            if not np.isin(self.add(x, only_violated=True), rows).any():
                break
        return rows[:0]

    def _least_violation(self, rows: Ints) -> tuple[Floats, Ints] | None:
        """The point that comes nearest to meeting the cuts, and the rows that stop it, if they clearly do."""
        from scipy.optimize import linprog
        from scipy.sparse import hstack, vstack

        problem = self._problem
        kept = np.flatnonzero(np.isin(self.origins, rows))
        matrix, limits = vstack(self._matrices).tocsr()[kept], np.concatenate(self._limits)[kept]
        if not len(kept):
            return None
        bounds = np.column_stack([np.append(problem.lower, 0.0), np.append(problem.upper, np.inf)])
        cost = np.append(np.zeros(problem.size), 1.0)
        options = _HIGHS | {"time_limit": min(_HIGHS["time_limit"], seconds_left())}
        found = linprog(cost, hstack([matrix, -np.ones((len(kept), 1))]), limits, bounds=bounds, options=options)
        check_time()
        if found.status != 0:
            return None
        blocking = np.abs(found.ineqlin.marginals) > 1e-12
        is_clear = found.fun > _CLEAR_MARGIN * max(1.0, 1e-3 * np.abs(limits[blocking]).max(initial=0.0))
        is_clear = is_clear and _refutes(problem, matrix, limits, np.maximum(-found.ineqlin.marginals, 0.0) * blocking)
        return found.x[:-1], np.unique(self.origins[kept][blocking & is_clear])


def _refutes(problem: Problem, matrix: Any, limits: Floats, weights: Floats) -> bool:
    """Farkas's test, on the entries as they are: HiGHS drops small ones, and with them a way out."""
    combined, sizes = matrix.T @ weights, abs(matrix).T @ weights
    ends = np.where(combined > 0, problem.lower, problem.upper)
    terms = np.where(np.isinf(ends) & (np.abs(combined) <= _CANCELLED * sizes), 0.0, combined * ends)
    return bool(terms.sum() - weights @ limits > _CANCELLED * (np.abs(terms).sum() + weights @ np.abs(limits)))


def _conflict(problem: Problem, x: Floats) -> str | None:
    program = problem.program
    if not problem.rows or len(downstream(program.constraint_function.plan.nodes, [program.duals])) > 1:
        return None
    cuts = _Cuts(problem)
    cuts.add(central_point(problem), only_violated=False)
    cuts.add(x, only_violated=True)
    rows = cuts.conflicting(cuts.rows, _CUT_ROUNDS)
    for row in rows if len(rows) <= _MAX_FILTERED else ():
        fewer = cuts.conflicting(rows[rows != row], _CUT_ROUNDS // 4) if row in rows else rows
        rows = fewer if len(fewer) else rows
    return _describe_conflict(problem, rows) if len(rows) else None


def _describe_conflict(problem: Problem, rows: Ints) -> str:
    names = [problem.row_name(int(row)) for row in rows[:12]]
    listed = ", ".join(names) + (f" and {len(rows) - 12} more" if len(rows) > 12 else "")
    if len(rows) == 1:
        return f"No point is feasible: the constraint {listed} cannot hold within the variables' bounds"
    return f"No point is feasible: within the variables' bounds these constraints conflict: {listed}"


def _ray(problem: Problem, failed: Certificate) -> str | None:
    """A feasible direction in which one player gains without limit, here and wherever else the rivals were tried."""
    program, x = problem.program, failed.x
    is_open = np.isinf(problem.upper - problem.lower)
    gaining = np.flatnonzero((failed.gains > 0) & ~program.is_price & problem.owners_of(is_open))
    if program.is_read.any():
        return None
    for player in gaining[np.argsort(-failed.gains[gaining], kind="stable")][:5]:
        move = np.where(problem.owner == player, failed.deviation - x, 0.0)
        move[np.isfinite(np.where(move > 0, problem.upper, problem.lower))] = 0.0
        single = np.where(np.arange(problem.size) == np.argmax(np.abs(move)), move, 0.0)
        for direction in (single, move) if move.any() else ():
            direction = direction / np.abs(direction / reach(x)).max()
            if _is_endless(problem, int(player), x, direction):
                moved = np.flatnonzero(direction)
                steps = [
                    f"{'raising' if direction[j] > 0 else 'lowering'} {problem.model.variable_name(j)}"
                    for j in moved[:4]
                ]
                more = f" and moving {len(moved) - 4} more" if len(moved) > 4 else ""
                name = problem.model.player_name(int(player))
                where = ", at every position of its rivals that was tried" if problem.players > 1 else ""
                return f"{name} gains without limit by {' and '.join(steps)}{more}{where}; add a bound"
    return None


def _is_endless(problem: Problem, player: int, x: Floats, direction: Floats) -> bool:
    rng = np.random.default_rng(0)
    binds = np.isin(problem.program.row_owner, (player, -1))
    corners = [np.where(np.isfinite(side), side, x) for side in (problem.lower, problem.upper)]
    others = [
        random_point(problem, rng, 10.0 ** (k % 10)) for k in range(int(np.clip(100_000 // problem.size, 10, 60)))
    ]
    for point in (x, *corners, *others):
        ray = point + _RAY[:, None] * direction * (np.abs(point).max() + 1)
        gains = -np.diff(problem.deviation_losses(point, ray)[:, player])
        gains = gains[: np.argmax(np.isinf(gains)) + 1] if np.isposinf(gains).any() else gains
        if np.isnan(gains).all() and point is not x:
            continue
        # A logarithm gains the same with each factor of 100; a payoff with a ceiling gains ever less.
        if not ((gains > 0).all() and gains[-1] >= 0.5 * gains[max(len(gains) - 2, 0)]):
            return False
        allowed = problem.violations(problem.constraints(point)) + 1e-12 * np.abs(ray - point).max(axis=1)[:, None]
        if (problem.violations(problem.constraints(ray)) > allowed)[:, binds].any():
            return False
    return True
