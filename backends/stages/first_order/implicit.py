"""The first-order conditions of each stage, with the later stages' reactions from the implicit function theorem.

The last stage's Jacobian is exact, and so are the conditions of the stage before it. The Jacobian of any earlier stage
comes from differences along the tangent of the later stages' solutions, with their regime held.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gamec.backends.stages.first_order import newton
from gamec.backends.stages.first_order.interior import approach
from gamec.backends.stages.first_order.newton import Linearisation, solve_linear
from gamec.backends.stages.order import NEGLIGIBLE, Order
from gamec.backends.stages.outlook import Outlook, row_prices
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import Function, Plan
from gamec.compiler.graph.tangent import tangents
from gamec.dsl.array_types import Bools, Floats
from gamec.grammar.deadline import seconds_left

_AIM = 1e-14  # a scaled residual where the conditions are exact
_PATIENCE = (8, 5)  # of Newton's method in the last stage, and in the dearer ones before it
_SPACING = 1.5e-3  # of a unit: fourth-order differences then err by about 1e-10, smoothly
_FOURTH_ORDER = np.array([-2.0, -1.0, 1.0, 2.0]), np.array([1.0, -8.0, 8.0, -1.0]) / 12
_ROUGH_SPACING = 1e-5  # of the forward differences that only steer Newton's method
# A black box's equilibrium is known to about 1e-4, and one with infinitely many rows to about 1e-8.
_BLACK_BOX_NOISE, _SEMI_INFINITE_NOISE = 1e9, 1e5
_ENTRIES = 2e6  # of the largest array in one run of the graph
_LONGEST = 1e6  # times a variable's usual size: the unit of a far path would excuse any error in a near one
_SWEEPS = 40
_STEP_OPERATIONS = 40  # on arrays, in one Newton step, beside those of the graph
_CALL = 8000  # the overhead of one operation on arrays, in entries


@dataclass
class Work:
    """Entries computed, with an overhead for each array: unlike time, the same on every machine."""

    done: float = 0.0
    cap: float = np.inf  # at which Newton's method gives up

    def add(self, plan: Plan, paths: int, times: int = 1) -> None:
        for step in plan.steps:  # a recursion is swept about once for each of its entries
            sweeps, nodes = (1, [step]) if isinstance(step, g.Node) else (min(step.size + 1, _SWEEPS), step.body)
            self.done += times * sweeps * sum(_CALL + paths * node.size for node in nodes)

    def is_over(self, limit: float) -> bool:
        return self.done > limit or not seconds_left(with_grace=False)


def noise_of(order: Order, stage: int) -> float:
    """How many times more than rounding the solution of this stage may err, as differences are nested."""
    if order.is_opaque:
        return _BLACK_BOX_NOISE if order.game.program.has_externs else _SEMI_INFINITE_NOISE
    if order.is_linear_quadratic:
        return 1.0
    return float(_SPACING ** -order.real_stages(stage + 1))


class Implicit:
    """Solves the first-order conditions of any subgame."""

    def __init__(self, order: Order, lengths: Floats, work: Work) -> None:
        self._stages: dict[int, _Stage] = {order.last: _Last(order, order.last, lengths, work)}
        for stage in reversed(range(order.last) if order.has_slopes else ()):
            later = self._stages[stage + 1]
            self._stages[stage] = (
                later if order.is_all_discrete(stage) else _Earlier(order, stage, lengths, work, later)
            )

    def solve(
        self, stage: int, z: Floats, frozen: Bools | None = None, *, from_afar: bool = False
    ) -> tuple[Floats, Bools]:
        """`frozen` marks entries of z in this stage that stay where they are."""
        equations = self._stages[stage]
        frozen = None if equations is self._stages.get(stage + 1) else frozen
        mask = np.broadcast_to(False if frozen is None else frozen, z.shape)[:, equations.unknowns]
        count, parts = max(1, int(_ENTRIES // (z.shape[1] * equations.breadth))), []
        for k in range(0, len(z), count):
            starts, held = z[k : k + count], mask[k : k + count]
            starts = approach(equations, starts, held, equations.spans) if from_afar else starts
            parts.append(newton.solve(equations, starts, held, is_first_guess=len(z) == 1))
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


class _Stage:
    def __init__(self, order: Order, stage: int, lengths: Floats, work: Work) -> None:
        self._order, self._work, self._binding = order, work, order.problem.binding
        self.unknowns = at = order.unknowns[stage]
        self._all_lengths, count = np.where(lengths > 0, lengths, 1.0), order.problem.size
        longest = np.where(order.usual_sizes > 0, _LONGEST * order.usual_sizes, np.inf)
        self._all_lengths[:count] = np.minimum(self._all_lengths[:count], longest)
        self.lower, self.upper, self.lengths = order.lower[at], order.upper[at], self._all_lengths[at]
        usual = np.pad(order.usual_sizes, (0, order.size - count))[at]
        self.spans = np.clip(usual, self.lengths, _LONGEST * self.lengths)  # a path's own values may be small by chance
        self.is_discrete, self.is_multiplier = order.is_discrete[at], (at >= count) & (at < order.known)
        self.aim, self.breadth = _AIM * noise_of(order, stage), len(at) + 1
        self.damping = 10 * _ROUGH_SPACING * (stage < order.last and len(at) > 1 and not len(order.rows(stage)))
        self.patience = _PATIENCE[stage < order.last]

    def may_go_on(self) -> bool:
        return not self._work.is_over(self._work.cap)

    def _axes(self, count: int) -> Floats:
        axes = np.zeros((count, len(self.unknowns), self._order.size))
        axes[:, np.arange(len(self.unknowns)), self.unknowns] = 1.0
        return axes

    def _along(self, function: Function, inputs: tuple[g.Input, g.Input], z: Floats, directions: Floats) -> Floats:
        """A function of a point and a direction, for each path and each of its directions."""
        size, (count, width) = inputs[0].size, directions.shape[:2]
        self._work.add(function.plan, count * width)
        chunk = max(1, int(_ENTRIES // (max(width, 1) * max(node.size for node in function.plan.nodes) + 1)))
        found = np.empty((count, width, function.output.size))
        for k in range(0, count if width else 0, chunk):
            given: dict[g.Node, Floats] = {
                inputs[1]: directions[k : k + chunk, :, :size],
                inputs[0]: z[k : k + chunk, None, :size],
            }
            found[k : k + chunk] = function.output.take(function.plan.run(self._binding, given)[function.output.node])
        return found

    def completed(self, z: Floats) -> tuple[Floats, Bools]:
        raise NotImplementedError

    def field(self, z: Floats) -> Floats:
        raise NotImplementedError

    def linearised(self, z: Floats) -> Linearisation:
        raise NotImplementedError

    def _slopes(self, z: Floats, directions: Floats) -> tuple[Floats, Floats]:
        """The directions with the later stages' reactions filled in, and the field's derivatives along them."""
        raise NotImplementedError

    def reaction(self, z: Floats, directions: Floats) -> Floats:
        """Fills in how this stage and the later ones move as earlier entries move along each direction."""
        count, at = len(self.unknowns), self.unknowns
        moves, slopes = self._slopes(z, np.concatenate([self._axes(len(z)), directions], axis=1))
        slopes, held = np.nan_to_num(slopes, posinf=0.0, neginf=0.0).transpose(0, 2, 1), self._order.held(z)[:, at]
        right = np.where(held[:, :, None], 0.0, -slopes[:, :, count:])
        own = solve_linear(slopes[:, :, :count], right, held, np.maximum(np.abs(z[:, at]), self.lengths))
        return moves[:, count:] + own.transpose(0, 2, 1) @ moves[:, :count]


class _LastGraphs:
    def __init__(self, order: Order) -> None:
        conditions = order.game.program.conditions
        self.z, self.direction = g.Input(order.size, "z"), g.Input(order.size, "direction")
        spans = zip(conditions.unknowns, conditions.spans, strict=True)
        parts: dict[g.Node, g.Operand] = {node: self.z.whole.at(np.arange(order.size)[span]) for node, span in spans}
        guards = [node.whole for node in conditions.plan.nodes if isinstance(node, g.Map) and node.kernel.hides_domain]
        field = g.stacked(conditions.outputs).at(order.unknowns[order.last])
        self.field, *self.guards = g.substituted([field, *guards], parts)
        self.plan = Plan(operand.node for operand in (self.field, *self.guards))
        self.slopes = Function(tangents([self.field], {self.z: self.direction.whole})[0])


class _Last(_Stage):
    @property
    def _graphs(self) -> _LastGraphs:
        cache = self._order.problem.program.cache
        if "last stage's graphs" not in cache:
            cache["last stage's graphs"] = _LastGraphs(self._order)
        graphs: _LastGraphs = cache["last stage's graphs"]
        return graphs

    def completed(self, z: Floats) -> tuple[Floats, Bools]:
        z[:, self.unknowns] = np.clip(z[:, self.unknowns], self.lower, self.upper)
        return z, np.isfinite(z.sum(axis=1))

    def field(self, z: Floats) -> Floats:
        graphs = self._graphs
        self._work.add(graphs.plan, len(z))
        values = graphs.plan.run(self._binding, {graphs.z: z})
        field = np.broadcast_to(graphs.field.take(values[graphs.field.node]), (len(z), len(self.unknowns)))
        for guard in graphs.guards:  # a logarithm's slope is finite where it is not
            field = np.where(np.isfinite(values[guard.node]).all(axis=-1, keepdims=True), field, np.nan)
        return field

    def _slopes(self, z: Floats, directions: Floats) -> tuple[Floats, Floats]:
        graphs = self._graphs
        return directions, self._along(graphs.slopes, (graphs.z, graphs.direction), z, directions)

    def linearised(self, z: Floats) -> Linearisation:
        axes, slopes = self._slopes(z, self._axes(len(z)))
        self._work.done += _STEP_OPERATIONS * (_CALL + len(z) * len(self.unknowns) ** 2)
        return Linearisation(self.field(z), np.nan_to_num(slopes, posinf=0.0, neginf=0.0).transpose(0, 2, 1), axes)


class _Earlier(_Stage):
    def __init__(self, order: Order, stage: int, lengths: Floats, work: Work, later: _Stage) -> None:
        super().__init__(order, stage, lengths, work)
        self._later, self._outlook = later, Outlook.of(order, stage)
        self._variables, self._rows = order.variables(stage), order.rows(stage)
        self._prices = row_prices(order, stage)
        self.breadth *= later.breadth + self.breadth

    def completed(self, z: Floats) -> tuple[Floats, Bools]:
        z[:, self.unknowns] = np.clip(z[:, self.unknowns], self.lower, self.upper)
        return newton.solve(self._later, z)

    def field(self, z: Floats) -> Floats:
        return self._field(z, self._later.reaction(z, self._axes(len(z))[:, : len(self._variables)]))

    def _field(self, z: Floats, moves: Floats) -> Floats:
        problem, outlook, rows = self._order.problem, self._outlook, self._rows
        slopes = self._along(outlook.slopes, (outlook.z, outlook.direction), z, moves)
        owners = problem.owner[self._variables]
        field: Floats = slopes[:, np.arange(len(owners)), owners] * problem.weights[owners]
        if not len(rows):
            return field
        prices = self._prices * z[:, None, problem.size + rows]
        field += np.where(prices == 0, 0.0, prices * slopes[:, :, problem.players + rows]).sum(axis=2)
        values = outlook.row_values(self._binding, {outlook.z: z[:, : self._order.known]})
        return np.concatenate([field, -values[:, rows]], axis=1)

    def _spacing(self, z: Floats, moves: Floats) -> Floats:
        """How far along each move some entry changes by its unit. A positive variable's unit keeps it positive."""
        order, lengths = self._order, self._all_lengths
        is_positive = (order.lower >= 0) & (z > 0) & (np.arange(order.size) < order.problem.size)
        units = np.maximum(np.abs(z), np.where(is_positive, NEGLIGIBLE, 1.0) * lengths)
        fastest = (np.abs(moves) / units[:, None, :]).max(axis=2, initial=0.0)
        return np.where(fastest > 0, 1 / fastest, 1.0)

    def _differences(self, z: Floats, moves: Floats, steps: Floats) -> Floats:
        """The field at z + step * move, for each path, move and step."""
        points = z[:, None, None, :] + steps[..., None] * moves[:, :, None, :]
        return self.field(points.reshape(-1, z.shape[1])).reshape(*steps.shape, len(self.unknowns))

    def _slopes(self, z: Floats, directions: Floats) -> tuple[Floats, Floats]:
        moves, (offsets, weights) = self._later.reaction(z, directions), _FOURTH_ORDER
        spacing = _SPACING * self._spacing(z, moves)[:, :, None]
        fields = self._differences(z, moves, spacing * offsets)
        # Pairs are subtracted first, so that a field which does not change has a slope of exactly 0.
        pairs = fields[:, :, 2:] - fields[:, :, 1::-1]
        return moves, np.einsum("bmkn,k->bmn", pairs, weights[2:]) / spacing

    def linearised(self, z: Floats) -> Linearisation:
        moves = self._later.reaction(z, self._axes(len(z)))
        field, spacing = self._field(z, moves[:, : len(self._variables)]), _ROUGH_SPACING * self._spacing(z, moves)
        steps = np.where(z[:, self.unknowns] + spacing > self.upper, -spacing, spacing)[:, :, None]
        slopes = (self._differences(z, moves, steps)[:, :, 0] - field[:, None, :]) / steps
        jacobian = np.nan_to_num(slopes, posinf=0.0, neginf=0.0).transpose(0, 2, 1)
        return Linearisation(field, jacobian, np.nan_to_num(moves, posinf=0.0, neginf=0.0))
