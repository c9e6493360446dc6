"""A start for games in positive quantities that no choice of units affects.

Each KKT equation is read as (its positive terms) = (its negative terms), with every row binding. In the logarithms of
both sides and of the unknowns, products of powers are linear, so Gauss-Newton steps cross many orders of magnitude.
"""

from __future__ import annotations

import numpy as np

from gamec.backends.core.starts import central_point
from gamec.compiler.convexity.expansion import Expansion, Step
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import Binding, Plan, Values
from gamec.compiler.graph.jacobian import Jacobian
from gamec.compiler.graph.kernels import argument
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_MAX_UNKNOWNS = 300  # the steps are dense
_MAX_STEPS = 60
_LONGEST_STEP = 10.0  # in logarithms
_LEAST_DAMPING, _MOST_DAMPING = 1e-12, 1e6
_BALANCED = 1e-11  # the norm of the logarithms of the ratios; Newton's method does the rest
_REGULAR = 1e-7  # a smaller singular value marks a balance that is only approached, as prices grow without end
_SPREADS = (0.0, 10.0, 10.0, 20.0, 20.0, 20.0)  # of the starts: where one term rules a sum, the others have no pull
Sides = tuple[g.Operand, g.Operand]


def balanced_point(problem: Problem) -> tuple[Floats, Floats] | None:
    """Strategies and multipliers at which every row binds and no bound does, for Newton's method to start from.

    None if none is found, and unless the game is small and smooth and no variable can be negative.
    """
    program = problem.program
    if not program.is_plain or program.has_kinks or problem.size + problem.rows > _MAX_UNKNOWNS:
        return None
    if (problem.lower < 0).any() or (problem.upper <= 0).any():
        return None
    balance, random = _Balance(problem), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        centre = np.concatenate([np.log(central_point(problem)), np.zeros(problem.rows)])
        for spread in _SPREADS:
            if (logs := balance.solved(centre + spread * random.normal(size=len(centre)))) is not None:
                x, duals = np.split(np.exp(logs), [problem.size])
                return problem.project(x), duals
    return None


class _Balance:
    def __init__(self, problem: Problem) -> None:
        self._problem, program = problem, problem.program
        expansion = Expansion([g.stacked([program.stationarity.output, program.constraints])], program.x)
        (equations,), sides = expansion.outputs, dict[g.Node, Sides]()
        for node in expansion.nodes:
            sides[node] = _sides(node, sides, problem.binding)
        self._sides = [side.at(equations.index) for side in sides[equations.node]]
        self._plan = Plan(side.node for side in self._sides)
        self._jacobian = Jacobian(self._sides, [program.x, program.duals])

    def _at(self, logs: Floats) -> tuple[Floats, Values]:
        problem = self._problem
        values = self._plan.run(problem.binding, problem.inputs(*np.split(np.exp(logs), [problem.size])))
        return np.array([side.take(values[side.node]) for side in self._sides]), values

    def solved(self, logs: Floats) -> Floats | None:
        """By Levenberg and Marquardt's method, on the equations that have both sides."""
        sides, values = self._at(logs)
        if not (has_both := ((sides > 0) & (sides < np.inf)).all(axis=0)).any():
            return None
        misfit, damping = np.subtract(*np.log(sides[:, has_both])), 1e-3
        for _ in range(_MAX_STEPS):
            slopes = self._jacobian.matrix(values, self._problem.binding).toarray().reshape(2, -1, len(logs))
            matrix = np.subtract(*(slopes * np.exp(logs) / sides[..., None])[:, has_both])
            if not np.isfinite(matrix).all():
                break
            left, sizes, right = np.linalg.svd(matrix, full_matrices=False)
            if (before := np.linalg.norm(misfit)) < _BALANCED:
                return logs if sizes.min() > _REGULAR else None
            while damping < _MOST_DAMPING:
                step = -right.T @ (sizes / (sizes**2 + damping) * (left.T @ misfit))
                trial = logs + step / max(1.0, np.abs(step).max() / _LONGEST_STEP)
                sides, values = self._at(trial)
                if np.linalg.norm(found := np.subtract(*np.log(sides[:, has_both]))) < before:
                    logs, misfit, damping = trial, found, max(damping / 10, _LEAST_DAMPING)
                    break
                damping *= 10
            else:
                break
        return None


def _sides(node: g.Node, known: dict[g.Node, Sides], binding: Binding) -> Sides:
    """The node as its positive terms less its negative ones. A function's value counts as positive."""
    if node.is_constant:
        value = binding.constant(node)
        return g.Literal(np.maximum(value, 0.0)).whole, g.Literal(np.maximum(-value, 0.0)).whole
    if isinstance(node, g.Linear):
        parts: tuple[list[g.Part], list[g.Part]] = [], []
        for part in node.parts:
            factors = g.widen(binding.factors(part), part.source.size)
            for is_negative, rows in enumerate((np.flatnonzero(factors > 0), np.flatnonzero(factors < 0))):
                sizes = g.Literal(np.abs(factors[rows])).whole
                for k, side in enumerate(known[part.source.node]):
                    parts[k ^ is_negative].append(
                        g.Part(side.at(part.source.positions[rows]), part.targets[rows], sizes)
                    )
        return g.summed(node.size, parts[0]), g.summed(node.size, parts[1])
    if isinstance(node, Step) and node.operation == "product":
        operands = [side.at(operand.index) for operand in node.operands for side in known[operand.node]]
        a, b, c, d = map(argument, range(4))
        return g.mapped(a * c + b * d, operands, node.size), g.mapped(a * d + b * c, operands, node.size)
    return node.whole, g.filled(0.0, node.size)
