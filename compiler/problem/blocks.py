"""Splits each player's own problem into additive terms, and those into blocks that share no variable.

A term that holds none of the player's variables is left out, so that it cannot drown a gain in rounding.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import sympy

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.evaluation import Plan
from gamec.compiler.graph.gradient import product
from gamec.compiler.graph.kernels import Argument, arguments_of
from gamec.compiler.graph.nodes import Operand
from gamec.compiler.problem.program import Program
from gamec.dsl.array_types import Ints
from gamec.dsl.sets import terms_of
from gamec.dsl.terms import Expr

_MOST_SPLITS = 200  # lets that read each other twice would otherwise double the terms at each level
_MOST_GROWTH = 4  # times a sum's own terms: one that many entries read stays whole


class Blocks:
    """A player's loss is, but for a constant, the sum of `terms` over its blocks.

    `owner` gives the block of each variable, `of_terms` of each term, and `of_pairs` of each pair of `Responses`.
    `flags` are the comparisons that a move can switch, between `sides`, and `of_flags` gives their blocks.
    """

    def __init__(self, program: Program) -> None:
        responses, count = program.responses, program.players
        found = _Terms(responses.losses, program.w)
        terms, term_players = g.stacked(found.values), np.concatenate([np.empty(0, dtype=np.intp), *found.players])
        moving = g.downstream(g.reachable([terms.node, responses.constraints.node]), [program.w])
        tests = sorted((node for node in moving if isinstance(node, g.Comparison)), key=lambda node: node.serial)
        flags = g.stacked([node.whole for node in tests])
        of_variables, of_terms, of_pairs, of_flags = _components(program.w, [terms, responses.constraints, flags])
        keys, self.owner = np.unique(of_variables * count + program.owner, return_inverse=True)
        self.count, self.player = len(keys), keys % count

        def block_of(components: Ints, players: Ints) -> Ints:
            places = np.minimum(np.searchsorted(keys, components * count + players), len(keys) - 1)
            return np.where(keys[places] == components * count + players, places, -1)

        blocks = block_of(of_terms, term_players)
        self.terms, self.of_terms = terms.at(np.flatnonzero(blocks >= 0)), blocks[blocks >= 0]
        any_block = np.zeros(count, dtype=np.intp)  # for a row that no move of its player changes
        any_block[self.player] = np.arange(self.count)
        blocks = block_of(of_pairs, responses.players)
        self.of_pairs: Ints = np.where(blocks >= 0, blocks, any_block[responses.players])
        places = np.minimum(np.searchsorted(keys // count, of_flags), len(keys) - 1)
        kept = np.flatnonzero(keys[places] // count == of_flags)
        self.flags, self.of_flags = flags.at(kept), places[kept]
        self.sides = [g.stacked([node.operands[k] for node in tests]).at(kept) for k in (0, 1)]
        self.operators = np.array([node.operator for node in tests for _ in range(node.size)], dtype=str)[kept]
        self.plan = Plan(o.node for o in (self.terms, responses.constraints, self.flags, *self.sides))
        self.work = sum(node.size for node in self.plan.nodes)  # entries that one evaluation computes


def blocks_of(program: Program) -> Blocks:
    if "blocks" not in program.cache:
        program.cache["blocks"] = Blocks(program)
    found: Blocks = program.cache["blocks"]
    return found


class _Terms:
    """Goes down through sums, and through products with factors that w does not change."""

    def __init__(self, losses: Operand, w: g.Input) -> None:
        self.values: list[Operand] = []
        self.players: list[Ints] = []
        self._moving = g.downstream(g.reachable([losses.node]), [w])
        self._splits = 0
        self._add(losses, np.arange(losses.size), None)

    def _add(self, value: Operand, players: Ints, factor: Operand | None) -> None:
        node = value.node
        if node not in self._moving or not value.size:
            return
        self._splits += 1
        if isinstance(node, g.Map) and self._splits < _MOST_SPLITS:
            self._add_formula(node.kernel.expr, [o.at(value.positions) for o in node.operands], players, factor)
        elif isinstance(node, g.Linear) and self._splits < _MOST_SPLITS and _is_read_sparingly(node, value):
            for part in node.parts:
                if part.source.node in self._moving:
                    self._add_part(part, *terms_of(part.targets, value.positions, node.size), players, factor)
        else:
            self._keep(value, players, factor)

    def _add_part(self, part: g.Part, rows: Ints, terms: Ints, players: Ints, factor: Operand | None) -> None:
        if len(terms):
            factor = _times(factor and factor.at(rows), part.coefficient and part.coefficient.at(terms))
            factor = _times(factor, None if part.scale == 1 else g.filled(part.scale, len(terms)))
            self._add(part.source.at(terms), players[rows], factor)

    def _add_formula(self, expr: Expr, operands: Sequence[Operand], players: Ints, factor: Operand | None) -> None:
        def moves(part: Expr) -> bool:
            return any(operands[k].node in self._moving for k in arguments_of(part))

        for term in filter(moves, sympy.Add.make_args(expr)):
            first, *others = filter(moves, sympy.Mul.make_args(term))
            if others or not (first.is_Add or isinstance(first, Argument)):
                self._keep(g.mapped(term, operands, len(players)), players, factor)
                continue
            still = sympy.Mul(*(each for each in sympy.Mul.make_args(term) if each != first))
            inner = _times(factor, None if still == 1 else g.mapped(still, operands, len(players)))
            if isinstance(first, Argument):
                self._add(operands[first.position], players, inner)
            else:
                self._add_formula(first, operands, players, inner)

    def _keep(self, value: Operand, players: Ints, factor: Operand | None) -> None:
        self.values.append(value if factor is None else product(factor, value))
        self.players.append(players)


def _times(left: Operand | None, right: Operand | None) -> Operand | None:
    return product(left, right) if left and right else left or right


def _is_read_sparingly(node: g.Linear, value: Operand) -> bool:
    counts = sum((np.bincount(part.targets, minlength=node.size) for part in node.parts), np.zeros(node.size))
    return bool(counts[value.positions].sum() <= _MOST_GROWTH * (counts.sum() + value.size))


def _components(w: g.Input, roots: Sequence[Operand]) -> list[Ints]:
    """Labels for the entries of w and of each root, equal where entries that move with w link them; otherwise -1."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    moving = sorted(g.downstream(g.reachable(root.node for root in roots), [w]), key=lambda node: node.serial)
    *starts, size = np.cumsum([0, *(node.size for node in moving)]).tolist()
    first = dict(zip(moving, starts, strict=True))
    readers, read = [np.empty(0, dtype=np.intp)], [np.empty(0, dtype=np.intp)]
    for node in moving:
        for operand, entries in g.edges(node):
            if operand.node in first:
                readers.append(first[node] + (np.arange(operand.size) if entries is None else entries))
                read.append(first[operand.node] + operand.positions)
    ends = np.concatenate(readers), np.concatenate(read)
    links = coo_array((np.ones(len(ends[0]), dtype=bool), ends), shape=(size, size))
    labels = connected_components(links, directed=False)[1].astype(np.intp)
    return [labels[first[o.node] + o.positions] if o.node in first else np.full(o.size, -1) for o in (w.whole, *roots)]
