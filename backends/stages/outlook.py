"""The payoffs and rows as those who move in one stage see them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gamec.backends.stages.order import Mover, Order
from gamec.compiler.convexity.expansion import Expansion
from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import Function, Plan, Values, kink_slopes, scatter
from gamec.compiler.graph.rounding import rounding_errors, usable
from gamec.compiler.graph.tangent import tangents
from gamec.compiler.intervals.arithmetic import Interval
from gamec.compiler.intervals.ranges import Ranges
from gamec.compiler.problem.program import SHARED
from gamec.dsl.array_types import Bools, Floats, Ints

LOOSELY = 1e3  # rounding errors by which a solution of Newton's method may miss a row
_ROW_ULPS = 4  # rounding errors by which a trial may miss a row, as the reported point may


class Outlook:
    """`outputs` holds the losses and then the rows, as functions of z. What is taken as given reads `anchor`."""

    def __init__(self, order: Order, foreseen: dict[g.Node, Bools]) -> None:
        program, size = order.problem.program, order.known
        self.z, self.anchor, self.direction = (g.Input(size, name) for name in ("z", "anchor", "direction"))
        self.has_given = not all(entries.all() for entries in foreseen.values())

        def reading(source: g.Input) -> dict[g.Node, g.Operand]:
            x, duals = np.arange(program.x.size), np.arange(program.x.size, size)
            return {program.x: source.whole.at(x), program.duals: source.whole.at(duals)}

        def seen(roots: list[g.Operand], marks: dict[g.Node, Bools]) -> list[g.Operand]:
            fixed = [node for node in g.reachable(root.node for root in roots) if isinstance(node, g.Fixed)]
            given = g.substituted([node.operands[0] for node in fixed], reading(self.anchor))
            replacements = reading(self.z)
            for node, held in zip(fixed, given, strict=True):
                if node in marks and marks[node].any():
                    moving = g.substituted([node.operands[0]], reading(self.z))[0]
                    held = g.stacked([held, moving]).at(np.arange(node.size) + node.size * marks[node])
                replacements[node] = held
            return g.substituted(roots, replacements)

        pairs = list(zip(program.model.families, program.family_losses, strict=True))
        *losses, rows = seen([*(loss for f, loss in pairs if f.kind != "clear"), program.constraints], foreseen)
        players, prices = iter(losses), iter(seen([loss for f, loss in pairs if f.kind == "clear"], {}))
        self.losses = g.stacked([next(prices if family.kind == "clear" else players) for family, _ in pairs])
        self.rows = rows
        self.outputs = g.stacked([self.losses, rows])

    @classmethod
    def of(cls, order: Order, stage: int) -> Outlook:
        cache = order.problem.program.cache
        if (key := f"outlook of stage {stage}") not in cache:
            foreseen = _foreseen(order, stage)
            alike = f"outlook {b''.join(entries.tobytes() for entries in foreseen.values()).hex()}"
            cache[key] = cache[alike] = cache.get(alike) or cls(order, foreseen)
        found: Outlook = cache[key]
        return found

    def without_anchor(self, operand: g.Operand) -> g.Operand:
        return g.substituted([operand], {self.anchor: self.z.whole})[0]

    @cached_property
    def slopes(self) -> Function:
        """Of the outputs at z, along `direction`."""
        return Function(self.without_anchor(tangents([self.outputs], {self.z: self.direction.whole})[0]))

    @cached_property
    def values(self) -> Function:
        return Function(self.without_anchor(self.outputs))

    @cached_property
    def row_values(self) -> Function:
        return Function(self.without_anchor(self.rows))

    @cached_property
    def expansion(self) -> Expansion:
        return Expansion([self.losses], self.z)

    @cached_property
    def plan(self) -> Plan:
        return Plan([self.expansion.outputs[0].node, self.rows.node])


def _foreseen(order: Order, stage: int) -> dict[g.Node, Bools]:
    """The entries of each fixed(...) that later stages can change. A leader foresees them all."""
    problem, program = order.problem, order.problem.program
    pairs = zip(problem.model.families, program.family_losses, strict=True)
    roots = [program.constraints.node, *(loss.node for family, loss in pairs if family.kind != "clear")]
    fixed = [node for node in g.reachable(roots) if isinstance(node, g.Fixed)]
    if stage == order.last or problem.model.stages.numbers[stage] is None or program.has_externs:
        return {node: np.full(node.size, stage < order.last) for node in fixed}
    # A direction of NaN reaches just the entries that depend on it.
    x, duals = order.split(np.where(order.stage_of > stage, np.nan, 0.0))
    directions: dict[g.Node, g.Operand] = {program.x: g.Literal(x).whole, program.duals: g.Literal(duals).whole}
    inputs = problem.inputs(problem.project(np.ones(problem.size)))
    moved = tangents([node.whole for node in fixed], directions, is_tracing=True)
    return {node: np.isnan(Function(t)(problem.binding, inputs)) for node, t in zip(fixed, moved, strict=True)}


def row_prices(order: Order, stage: int) -> Floats:
    """For each variable of the stage, what each of its rows' multipliers counts for in the owner's Lagrangian."""
    problem, program = order.problem, order.problem.program
    owners, row_owners = problem.owner[order.variables(stage), None], program.row_owner[order.rows(stage)]
    return np.where(row_owners == SHARED, ~program.is_price[owners], (row_owners == owners) * problem.weights[owners])


@dataclass
class Account:
    """One mover's loss at some paths, term by term, with the rounding errors. Arrays have a row for each path."""

    terms: Floats
    errors: Floats
    excess: Floats  # over each row that limits the mover
    row_errors: Floats
    regime: Floats  # a checksum of the later bounds that bind, of the case, and of the terms that attain each kink

    def __getitem__(self, paths: Ints) -> Account:
        return Account(*(array[paths] for array in vars(self).values()))

    def gain_over(self, base: Account) -> tuple[Floats, Floats]:
        """And its rounding error. A term that is the same in both adds to neither."""
        before = np.where(np.isfinite(base.terms), base.terms, 0.0)
        gain = (before - self.terms).sum(axis=-1)
        errors = np.where(before == self.terms, 0.0, self.errors + base.errors).sum(axis=-1)
        return np.where(np.isfinite(gain), gain, np.nan), errors

    def meets_rows(self, noise: float, excused: Floats | float = 0.0) -> Bools:
        """`noise` is the error of the later stages, in rounding errors."""
        return np.asarray((self.excess <= excused + max(_ROW_ULPS, noise) * self.row_errors).all(axis=-1))


class Ledger:
    """Keeps the terms of a mover's loss apart, so that a large one which a move leaves alone hides no gain."""

    def __init__(self, order: Order, mover: Mover) -> None:
        self._order, self._mover, self._outlook = order, mover, Outlook.of(order, mover.stage)
        self.plan = self._outlook.plan
        root, binding = self._outlook.expansion.outputs[0], order.problem.binding
        shares = {root.node: np.bincount(root.positions[[mover.player]], minlength=root.node.size).astype(np.float64)}
        self._terms: list[tuple[g.Node, Ints, Floats]] = []
        for node in reversed(self._outlook.plan.nodes):
            if (share := shares.pop(node, None)) is None or node.is_constant or not share.any():
                continue
            if not isinstance(node, g.Linear):
                self._terms.append((node, np.flatnonzero(share), share[share != 0]))
            for part in node.parts if isinstance(node, g.Linear) else ():
                source, passed = part.source.node, share[part.targets]
                passed = np.where(passed == 0, 0.0, passed * binding.factors(part))
                shares[source] = shares.get(source, 0.0) + scatter(passed, part.source.positions, source.size)

    def _run(self, z: Floats, anchor: Floats) -> Values:
        outlook, known = self._outlook, self._order.known
        return outlook.plan.run(
            self._order.problem.binding, {outlook.z: z[:, :known], outlook.anchor: anchor[:, :known]}
        )

    def _gathered(self, values: Values, count: int) -> Floats:
        parts = [np.broadcast_to(values[node][..., at] * share, (count, len(at))) for node, at, share in self._terms]
        return np.concatenate([np.empty((count, 0)), *parts], axis=1)

    def terms(self, z: Floats, anchor: Floats) -> Floats:
        return self._gathered(self._run(z, anchor), len(z))

    def at(self, z: Floats, anchor: Floats) -> Account:
        order, rows, count = self._order, self._outlook.rows.at(self._mover.rows), len(z)
        values = self._run(z, anchor)
        errors = rounding_errors(self._outlook.plan, values, order.problem.binding)
        found, row_errors = (np.broadcast_to(rows.take(v[rows.node]), (count, rows.size)) for v in (values, errors))
        excess = np.where(order.problem.program.is_equality[self._mover.rows], np.abs(found), np.maximum(found, 0.0))
        terms, term_errors = self._gathered(values, count), np.abs(self._gathered(errors, count))
        return Account(terms, usable(term_errors), excess, usable(row_errors), self._regime(z, values))

    def is_unbounded(self, low: Floats, high: Floats, anchor: Floats) -> Bools:
        """Whether intervals leave the loss no floor on each of these boxes."""
        outlook, known = self._outlook, self._order.known
        boxes: dict[g.Node, Interval] = {
            outlook.z: Interval(low[:, :known], high[:, :known]),
            outlook.anchor: Interval.point(anchor[:known]),
        }
        floors = Ranges(self._order.problem.binding, boxes).take(outlook.losses).lo[..., self._mover.player]
        return np.broadcast_to(floors == -np.inf, len(low))

    def _regime(self, z: Floats, values: Values) -> Floats:
        later = self._order.stage_of > self._mover.stage
        flags = [(1.0 * (z == self._order.lower) - (z == self._order.upper))[:, later]]
        flags.append(z[:, later & self._order.is_discrete])
        for node in self._outlook.plan.nodes:
            if isinstance(node, g.Comparison) and not node.is_constant:
                left, right = (side.take(values[side.node]) for side in node.operands)
                is_beyond = (node.operator == "==") & (left > right)  # so that passing over a tie shows
                flags.append(np.broadcast_to(np.nan_to_num(values[node]) + 2.0 * is_beyond, (len(z), node.size)))
            if isinstance(node, g.Kink) and not node.is_constant and node.kind != "norm":
                slopes = kink_slopes(node, values[node], node.terms.take(values[node.terms.node]))
                flags.append(np.broadcast_to(np.nan_to_num(slopes), (len(z), node.terms.size)))
        pattern = np.concatenate(flags, axis=1)
        checksum: Floats = (pattern * np.sqrt(np.arange(pattern.shape[1]) + np.pi)).sum(axis=1)
        return checksum
