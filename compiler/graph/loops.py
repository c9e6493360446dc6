"""Computes recursive lets. Their entries form a triangular system: one sparse solve if it is linear, else sweeps."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import Binding, Computed, Values, is_steep, run_steps
from gamec.compiler.graph.jacobian import Jacobian
from gamec.dsl.array_types import Floats

_SHORT = 40  # entries: so few sweeps cost less than a sparse factorisation


class Loop:
    """The states that are defined together with the given one, and the other nodes on their cycles."""

    def __init__(self, state: g.State) -> None:
        read = g.reachable([state])
        members = g.downstream(read, [state])
        self.nodes = nodes = [node for node in read if node in members]
        self.states = [node for node in nodes if isinstance(node, g.State)]
        self.body = [node for node in nodes if not isinstance(node, g.State)]
        self._is_steep = is_steep(self.body)
        self.size = sum(state.size for state in self.states)
        self.outside = list({o.node: None for node in nodes for o in node.operands if o.node not in members})

    @cached_property
    def jacobian(self) -> Jacobian:
        return Jacobian([state.operands[0] for state in self.states], self.states, within=self.nodes)

    def _sweep(self, flat: Floats, values: Computed, binding: Binding) -> Floats:
        start = 0
        for state in self.states:
            values[state], start = flat[..., start : start + state.size], start + state.size
        run_steps(self.body, values, binding, self._is_steep)
        results = [state.operands[0].take(values[state.operands[0].node]) for state in self.states]
        if values.wide:  # a state is a double, and one that overflows is unknown
            results = [np.where(np.isinf(result), np.nan, result) for result in results]
        return np.concatenate([np.broadcast_to(r, (*flat.shape[:-1], r.shape[-1])) for r in results], axis=-1)

    def run(self, values: Computed, binding: Binding) -> None:
        batch = np.broadcast_shapes(*(values[node].shape[:-1] for node in self.outside))
        # A black box is not called on NaN, so starting from it keeps guessed states away from the user's function.
        flat = np.full((*batch, self.size), np.nan if any(isinstance(node, g.Extern) for node in self.body) else 0.0)
        if self.size > _SHORT and self.jacobian.is_affine and (not batch or self.jacobian.is_steady):
            constant = self._sweep(flat, values, binding)
            solver = self._factorized(values, binding)
            if solver is not None and np.isfinite(constant).all():
                self._sweep(solver.solve(constant.reshape(-1, self.size).T).T.reshape(flat.shape), values, binding)
                return
        for _ in range(self.size + 1):
            flat, before = self._sweep(flat, values, binding), flat
            if np.array_equal(flat, before, equal_nan=True):
                return

    def _factorized(self, values: Values, binding: Binding) -> Any:
        from scipy.sparse import eye_array
        from scipy.sparse.linalg import splu

        if self not in binding.derived or not self.jacobian.is_steady:
            matrix = self.jacobian.matrix(values, binding)
            if not np.isfinite(matrix.data).all():
                return None
            # Diagonal pivots make the solve the same substitution as the recursion itself.
            binding.derived[self] = splu((eye_array(self.size) - matrix).tocsc(), diag_pivot_thresh=0.0)
        return binding.derived[self]

    def circular_entry(self) -> tuple[g.State, int] | None:
        """An entry that needs itself."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        rows, columns = self.jacobian.rows, self.jacobian.columns
        needs = csr_array((np.ones(len(rows)), (rows, columns)), shape=(self.size, self.size))
        component = connected_components(needs, connection="strong")[1]
        circular = np.flatnonzero((np.bincount(component)[component] > 1) | (needs.diagonal() > 0))
        entry = int(circular[0]) if len(circular) else self.size
        for state in self.states:
            if entry < state.size:
                return state, entry
            entry -= state.size
        return None


def with_loops(nodes: Sequence[g.Node]) -> list[g.Node | Loop]:
    """The nodes in an order for computing, with each set that is mutually dependent gathered in a Loop."""
    step_of: dict[g.Node, g.Node | Loop] = {node: node for node in nodes}
    for state in nodes:
        if isinstance(state, g.State) and step_of[state] is state:
            loop = Loop(state)
            step_of.update(dict.fromkeys(loop.nodes, loop))
    ordered: dict[g.Node | Loop, None] = {}
    waiting = list(dict.fromkeys(step_of.values()))
    while waiting:
        for step in waiting:
            needs = step.outside if isinstance(step, Loop) else [operand.node for operand in step.operands]
            if all(node not in step_of or step_of[node] in ordered for node in needs):
                ordered[step] = None
        waiting = [step for step in waiting if step not in ordered]
    return list(ordered)
