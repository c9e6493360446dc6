"""Builds the graph of Φ(v, w): what each player gets by playing its part of w while its rivals keep to v.

An entry is copied only for the players who both read it and can change it. A sum that all read is the rivals'
remainder plus the player's own terms, so the graph grows with the model and not with its square.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gamec.compiler.graph import nodes as g
from gamec.compiler.graph.nodes import Operand, Part
from gamec.dsl.array_types import Bools, Ints
from gamec.dsl.sets import spread, terms_of
from gamec.grammar.deadline import check_time

_FEW_MOVERS = 16  # an entry that more players can change counts as everyone's, to bound the table
_SMALL_SUM = 10_000  # so few terms are listed for each player, which is exact
_MAX_ROUNDS = 200  # after these a state counts as everyone's, which is always safe


def distinct(keys: Ints) -> Ints:
    if g.is_increasing(keys):
        return keys
    if keys.max() < 32 * len(keys):
        is_used = np.zeros(keys.max() + 1, dtype=bool)
        is_used[keys] = True
        return np.flatnonzero(is_used)
    keys = np.sort(keys)
    return np.compress(np.concatenate([[True], keys[1:] != keys[:-1]]), keys)


@dataclass
class _Movers:
    """For each entry, the few players who can change it, padded with -1, or the mark that any of them may."""

    few: Ints
    anyone: Bools

    def include(self, entries: Ints, players: Ints) -> Bools:
        return self.anyone[entries] | (self.few[entries] == players[:, None]).any(axis=1)  # type: ignore[no-any-return]


class Deviation:
    """`origin` maps each copy back to the entries that it equals when w = v, and `players` says whose each is."""

    def __init__(self, x: g.Input, w: g.Input, owner: Ints, count: int, roots: Sequence[tuple[Operand, Ints]]) -> None:
        self._x, self._count = x, count
        self._nodes = g.reachable(operand.node for operand, _ in roots)
        self._movable = g.downstream(self._nodes, [x], stop=g.Fixed)
        self._movers: dict[g.Node, _Movers] = {x: _Movers(owner[:, None], np.zeros(x.size, dtype=bool))}
        self._wanted: dict[g.Node, list[Ints]] = {}
        self._keys: dict[g.Node, Ints] = {}  # entry * count + player, ascending
        self._terms: dict[Part, tuple[Ints, Ints]] = {}
        self._copies: dict[g.Node, Operand] = {}
        self._w = w
        self.origin: dict[g.Node, Operand] = {w: x.whole}
        self.players: dict[g.Node, Ints] = {w: owner}
        self._settle_movers_of_states()
        for operand, players in roots:
            self._want(operand, players, known=True)
        while self._spread_wants():
            pass
        self._build()
        self.outputs = [self._moved(operand, players, known=True) for operand, players in roots]

    def _settle_movers_of_states(self) -> None:
        states = [node for node in self._nodes if isinstance(node, g.State) and node in self._movable]
        current = {state: _Movers(np.full((state.size, 1), -1), np.zeros(state.size, dtype=bool)) for state in states}
        for _ in range(_MAX_ROUNDS if states else 0):
            self._movers = {self._x: self._movers[self._x], **current}  # type: ignore[dict-item]
            before, current = current, {state: self._united(state) for state in states}
            if all(
                np.array_equal(before[s].few, m.few) and (before[s].anyone == m.anyone).all()
                for s, m in current.items()
            ):
                return
        anyone = {state: _Movers(np.full((state.size, 1), -1), np.ones(state.size, dtype=bool)) for state in states}
        self._movers = {self._x: self._movers[self._x], **anyone}  # type: ignore[dict-item]

    def _movers_of(self, node: g.Node) -> _Movers:
        if node not in self._movers:
            for needed in g.reachable([node]):
                if needed in self._movable and needed not in self._movers:
                    self._movers[needed] = self._united(needed)
        return self._movers[node]

    def _united(self, node: g.Node) -> _Movers:
        check_time()
        anyone, found = np.zeros(node.size, dtype=bool), []
        for operand, target in g.edges(node):
            if operand.node in self._movable:
                rows = np.arange(operand.size) if target is None else target
                movers = self._movers_of(operand.node)
                few = movers.few[operand.positions]
                anyone[rows[movers.anyone[operand.positions]]] = True
                found.append((rows[:, None] * self._count + few)[few >= 0])
        rows, players = np.divmod(distinct(np.concatenate(found)), self._count)
        counts = np.bincount(rows, minlength=node.size)
        anyone |= counts > _FEW_MOVERS
        kept = np.flatnonzero(~anyone[rows])
        rank = kept - (np.cumsum(counts) - counts)[rows[kept]]
        few = np.full((node.size, rank.max(initial=0) + 1), -1)
        few[rows[kept], rank] = players[kept]
        return _Movers(few, anyone)

    def _can_move(self, operand: Operand, players: Ints, known: bool) -> Bools:
        """`known` skips the test where a needless copy costs less than it: saying yes is always safe."""
        if operand.node not in self._movable or (known and isinstance(operand.node, g.Map | g.Linear)):
            return np.full(operand.size, operand.node in self._movable)
        return self._movers_of(operand.node).include(operand.positions, players)

    def _want(self, operand: Operand, players: Ints, known: bool = False) -> None:
        check_time()
        if operand.node in self._movable and operand.node is not self._x:
            keys = (operand.positions * self._count + players)[self._can_move(operand, players, known)]
            self._wanted.setdefault(operand.node, []).append(keys)

    def _spread_wants(self) -> bool:
        """Pass each node's wanted copies on to its operands. A State can ask for another round."""
        for node in reversed(self._nodes):
            if node in self._wanted:
                old = self._keys.get(node, np.empty(0, dtype=np.intp))
                keys = distinct(np.concatenate([old, *self._wanted.pop(node)]))
                if len(keys) > len(old):
                    self._keys[node] = keys
                    self._want_operands(node, keys)
        return bool(self._wanted)

    def _want_operands(self, node: g.Node, keys: Ints) -> None:
        entries, players = np.divmod(keys, self._count)
        if isinstance(node, g.Linear):
            for part in node.parts:
                copies, terms = self._terms[part] = self._own_terms(part, keys, node.size)
                self._want(part.source.at(terms), players[copies], known=True)
        elif isinstance(node, g.Kink | g.Extern):
            copies, terms = spread(node.starts[entries], np.diff(node.starts)[entries])
            self._want(node.terms.at(terms), players[copies])
        elif isinstance(node, g.Map | g.Comparison | g.Select | g.State):
            for operand in node.operands:
                if operand.node in self._movable:
                    self._want(operand.at(entries), players, self._has_one_mover(node))
        else:
            raise g.UnknownNode(node)

    def _has_one_mover(self, node: g.Node) -> bool:
        """Then whoever can change the node can change that operand."""
        return sum(operand.node in self._movable for operand in node.operands) == 1

    def _own_terms(self, part: Part, keys: Ints, size: int) -> tuple[Ints, Ints]:
        """The terms of a sum that each copy's player can change, as (copy, term)."""
        if part.source.node not in self._movable:
            return np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp)
        movers, targets = self._movers_of(part.source.node), part.targets
        few = movers.few[part.source.positions]
        terms, rank = np.nonzero(few >= 0)
        sought = targets[terms] * self._count + few[terms, rank]
        copies = np.minimum(_places(keys, sought), len(keys) - 1)
        found = keys[copies] == sought
        common = np.flatnonzero(movers.anyone[part.source.positions])
        more_copies, more = terms_of(targets[common], keys // self._count, size)
        return np.concatenate([copies[found], more_copies]), np.concatenate([terms[found], common[more]])

    def _moved(self, operand: Operand, players: Ints, known: bool = False) -> Operand:
        """Each entry of the operand as it is after the move of the corresponding player."""
        can_move = self._can_move(operand, players, known)
        if not can_move.any():
            return operand
        rows = np.flatnonzero(can_move)
        entries = operand.positions[rows]
        if operand.node is self._x:
            copy = Operand(self._w, entries)
        else:
            keys = entries * self._count + players[rows]
            copy = self._copies[operand.node].at(_places(self._keys[operand.node], keys))
        if len(rows) == operand.size:
            return copy
        others = np.flatnonzero(~can_move)
        mixed = g.Linear(operand.size, [Part(copy, rows), Part(operand.at(others), others)])
        self.origin[mixed], self.players[mixed] = operand, players
        return mixed.whole

    def _build(self) -> None:
        states = []
        for node in self._nodes:
            if node in self._keys:
                entries, players = np.divmod(self._keys[node], self._count)
                copy = self._copy(node, entries, players)
                copy.name = node.name
                self._copies[node], self.origin[copy], self.players[copy] = copy.whole, Operand(node, entries), players
                if isinstance(copy, g.State):
                    states.append((copy, node.operands[0].at(entries), players))
        for state, definition, players in states:
            state.define(self._moved(definition, players))

    def _copy(self, node: g.Node, entries: Ints, players: Ints) -> g.Node:
        if isinstance(node, g.State):
            return g.State(len(entries))
        if isinstance(node, g.Linear):
            return self._copy_sum(node, entries, players)
        if isinstance(node, g.Grouped):
            copies, terms = spread(node.starts[entries], np.diff(node.starts)[entries])
            return node.regrouped(len(entries), self._moved(node.terms.at(terms), players[copies]), copies, terms)
        return node.rebuilt(lambda operand: self._moved(operand.at(entries), players, self._has_one_mover(node)))

    def _copy_sum(self, node: g.Linear, entries: Ints, players: Ints) -> g.Node:
        own = [(part, *self._terms[part]) for part in node.parts if len(self._terms[part][0])]
        moved = [p.terms(terms, at, self._moved(p.source.at(terms), players[at], known=True)) for p, at, terms in own]
        listed = sum(np.bincount(part.targets, minlength=node.size)[entries].sum() for part in node.parts)
        if listed == sum(len(terms) for _, _, terms in own):
            return g.Linear(len(entries), moved)
        if listed > 3 * sum(part.source.size for part in node.parts) + _SMALL_SUM:
            before = g.summed(len(entries), [part.terms(terms, at) for part, at, terms in own])
            rest = g.Remainder.of(Operand(node, entries), before).whole
        else:
            # Listing the rivals' terms is exact, where total less own would cancel.
            rest = g.summed(len(entries), [self._rivals(part, entries, players, node.size) for part in node.parts])
        return g.Linear(len(entries), [*moved, Part(rest)])

    def _rivals(self, part: Part, entries: Ints, players: Ints, size: int) -> Part:
        copies, terms = terms_of(part.targets, entries, size)
        rivals = ~self._can_move(part.source.at(terms), players[copies], known=False)
        return part.terms(terms[rivals], copies[rivals])


def _places(keys: Ints, sought: Ints) -> Ints:
    """`searchsorted`, without the search where the keys are consecutive or are just those that are sought."""
    if keys[-1] - keys[0] == len(keys) - 1:
        return np.clip(sought - int(keys[0]), 0, len(keys))
    return np.arange(len(keys)) if np.array_equal(keys, sought) else np.searchsorted(keys, sought)
