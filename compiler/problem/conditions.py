"""Karush-Kuhn-Tucker conditions as one mixed complementarity problem in z = (strategies, multipliers, kinks)."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.branches import Liveness
from gamec.compiler.graph.evaluation import Binding, Plan, Values
from gamec.compiler.graph.jacobian import Jacobian
from gamec.compiler.graph.kernels import argument
from gamec.compiler.graph.rounding import rounding_errors, usable
from gamec.compiler.problem.kinks import lift
from gamec.dsl.array_types import Floats, Ints

Inputs = Mapping[g.Node, Floats]
_LONG_RECURSION = 20  # entries: a shorter one is cheap to simulate at every step
_TIE_ROUNDINGS = 64  # Newton's method leaves tied terms several roundings apart
_TIE_AT_ZERO = 1e-14  # terms near zero have no rounding of their own to go by


def _nonlinear_states(rows: list[g.Operand], unknowns: list[g.Input]) -> list[g.State]:
    plan = Plan(row.node for row in rows)
    varying = g.downstream(plan.nodes, unknowns)
    loops = [step for step in plan.steps if not isinstance(step, g.Node) and step.size > _LONG_RECURSION]
    return [state for loop in loops if not loop.jacobian.is_affine for state in loop.states if state in varying]


class Conditions:
    """F(z) = (gradient of the Lagrangian, -constraints, further equations), each row paired with its unknown.

    Kinks add unknowns. With `unroll`, so does a long nonlinear recursion, which is then not simulated at each step.
    """

    def __init__(
        self,
        strategies: g.Input,
        multipliers: g.Input,
        losses: g.Operand,
        gradient: g.Operand,
        constraints: g.Operand,
        *,
        unroll: bool = False,
    ) -> None:
        slacks = g.mapped(-argument(0), [constraints], constraints.size)
        live, maps = Liveness([losses]), (node for node in g.reachable([losses.node]) if isinstance(node, g.Map))
        guards = [live.guard(node, node.whole) for node in maps if node.kernel.hides_domain]
        rows = [*guards, gradient, slacks]
        self._states = _nonlinear_states(rows, [strategies, multipliers]) if unroll else []
        levels = [g.Input(state.size, "state") for state in self._states]
        rows += [g.mapped(argument(0) - argument(1), [s.whole, s.operands[0]], s.size) for s in self._states]
        if levels:
            rows = g.substituted(rows, {s: level.whole for s, level in zip(self._states, levels, strict=True)})
        lifted, self.kinks = lift(rows, [strategies, multipliers, *levels])
        first, last = len(guards), len(rows)
        self._guards = lifted[:first]
        self.outputs = [*lifted[first : first + 2], *lifted[last:], *lifted[first + 2 : last]]
        # The lower bounds of the unknowns after the multipliers, which have no upper ones.
        self.inner_lower: Floats = np.concatenate(
            [*(kink.lower for kink in self.kinks), np.full(sum(level.size for level in levels), -np.inf)]
        )
        self.unknowns = [strategies, multipliers, *(node for k in self.kinks for node in (k.level, k.shares)), *levels]
        ends = np.cumsum([0, *(unknown.size for unknown in self.unknowns)]).tolist()
        self.spans = [slice(start, stop) for start, stop in zip(ends, ends[1:], strict=False)]
        self.size: int = ends[-1]
        self.plan = Plan(output.node for output in lifted)
        self._kink_plan = Plan(lifted.kink for lifted in self.kinks)
        self._state_plan = Plan(self._states)
        self.solver_cache: dict[str, object] = {}

    @cached_property
    def jacobian(self) -> Jacobian:
        return Jacobian(self.outputs, self.unknowns, lift=True)

    @cached_property
    def levels(self) -> tuple[Ints, Ints]:
        """Pairs of a kink's level or a state, and a row that is in the same unit because it compares the two."""
        unknowns, rows = [np.zeros(0, dtype=np.intp)], [np.zeros(0, dtype=np.intp)]
        for kink, level, shares in zip(self.kinks, self.spans[2::2], self.spans[3::2], strict=False):
            unknowns.append(level.start + kink.groups)
            rows.append(np.arange(shares.start, shares.stop))
        states = np.arange(self.spans[1 + 2 * len(self.kinks)].stop, self.size)
        return np.concatenate([*unknowns, states]), np.concatenate([*rows, states])

    def inputs(self, z: Floats, given: Inputs) -> dict[g.Node, Floats]:
        return {**given, **{unknown: z[span] for unknown, span in zip(self.unknowns, self.spans, strict=True)}}

    def residual(self, values: Values) -> Floats:
        return np.concatenate([output.take(values[output.node]) for output in self.outputs])

    def is_defined(self, values: Values) -> bool:
        """False outside the domain of a function such as log, where the gradient alone would not tell."""
        return all(np.isfinite(values[guard.node]).all() for guard in self._guards)

    def rounding(self, values: Values, binding: Binding) -> Floats:
        return usable(self.residual(rounding_errors(self.plan, values, binding)))

    def completed(self, z: Floats, given: Inputs, binding: Binding) -> Floats:
        """z with exact states and kinks, and true subgradients: those that it has, as far as they are true."""
        known = self.spans[1].stop
        if self.size == known:
            return z
        inputs = self.inputs(z, given)
        simulated = self._state_plan.run(binding, inputs)
        states = [simulated[state] for state in self._states]
        inputs.update(zip(self.unknowns[len(self.unknowns) - len(states) :], states, strict=True))
        values = self._kink_plan.run(binding, inputs)
        errors = rounding_errors(self._kink_plan, values, binding)
        parts = [z[:known]]
        with np.errstate(all="ignore"):
            for lifted, span in zip(self.kinks, self.spans[3::2], strict=False):
                kink = lifted.kink
                terms, noise = (kink.terms.take(found[kink.terms.node]) for found in (values, errors))
                rounding = np.minimum.reduceat(usable(noise), kink.starts[:-1]) + usable(errors[kink])
                closeness = _TIE_ROUNDINGS * rounding + _TIE_AT_ZERO
                parts.append(lifted.exact(values[kink], terms, z[span] if len(z) > known else None, closeness))
        return np.concatenate([*parts, *states])
