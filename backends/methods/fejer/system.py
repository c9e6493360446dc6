"""Fejér processes for systems of convex inequalities: sections 1 to 7 of Eremin and Patsko."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gamec.backends.core.run import Iterate, Run, Stop
from gamec.backends.core.starts import random_point
from gamec.backends.methods.fejer.cuts import PRINTED_PATIENCE, Constraints, Cuts, Tangents, outside_space, watch_of
from gamec.backends.methods.fejer.projection import Empty, Space
from gamec.backends.methods.fejer.sparse import SparseCuts
from gamec.compiler.convexity.players import convex_rows
from gamec.dsl.array_types import Bools, Floats, Ints

_PATIENCE = 150  # steps without a halving of the residual
_RESTARTS = 12
_SLOW = 12  # steps without a halving of the residual, after which a large system keeps all its cuts
_LINKING = -1  # the block of a row that holds variables of several


class System:
    def __init__(self, run: Run) -> None:
        self._run, self._problem = run, run.problem
        self._memory, self._factor = run.options["memory"], run.options["lambda"]
        self._relaxation = run.options["relaxation"] or ("all" if self._memory else "extremal")
        self._space = Space(run.problem, run.engines)
        self._cuts = Cuts(self._space, self._memory)
        is_printed = not self._memory and self._relaxation != "all"
        chosen = ~run.problem.program.is_region if is_printed else outside_space(run.problem, self._space)
        self._constraints = Constraints(run.problem, chosen)
        self._step = self._printed if is_printed else self._on_memory
        self._turn = run.problem.rows
        self._sparse: SparseCuts | None = None
        if self._relaxation == "all":
            self._constraints.hand_equations_to(self._space)
        self._longest = max((int(f.members.depths.max()) for f in self._constraints.families), default=0)
        self._constraints.depth = 1 if is_printed and self._longest else None

    def iterate(self) -> Iterator[Iterate]:
        run, x, restarts = self._run, self._run.start, 0
        watch = watch_of(run)
        found, is_new, last_move = self._broken(x), True, 0 * x
        while True:
            try:
                before, x = x, self._step(x, found) if found is not None else self._back_inside()
                found, is_stuck = self._broken(x), False
            except Empty:
                before, is_stuck = x, True
            depth = np.inf if found is None else found.depth(x)
            is_still = bool((x == before).all()) or (depth == 0 and watch.idle > _SLOW)
            yield Iterate(x, check=is_still or watch.is_due(depth) or depth == 0, is_step=not is_still)
            if is_still or depth == 0:
                found = self._broken(x)  # the certificate may have met a narrow violation
            is_slow = (watch.count if self._space.has_equations else watch.idle) >= _SLOW
            if is_slow and self._relaxation == "all" and self._memory and not self._space.is_dense:
                self._sparse = self._sparse or SparseCuts(self._problem, self._memory, run.engines)
            if is_still and is_new and depth == 0 and last_move.any():
                # The tangents are met to rounding and the certificate is not content: go a little farther.
                x = self._space.clip(x + last_move * (1e-14 * np.abs(x).max() / np.abs(last_move).max()))
                yield Iterate(x, check=True)
            last_move = last_move if is_still else x - before
            is_stuck |= is_still and not is_new
            is_new = not is_still
            if is_stuck or watch.idle > (_PATIENCE + 2 * min(len(x), 500) if self._memory else PRINTED_PATIENCE):
                restarts += 1
                x = self._recover(x, restarts)
                found, is_new = self._broken(x), True
                watch.restart()

    def _broken(self, x: Floats) -> Tangents | None:
        """Section 4: the prefix of a countable family grows with each step, and leaps over steps that would idle."""
        constraints = self._constraints
        while True:
            found = constraints.broken(x)
            self._run.evaluations["payoff"] = constraints.evaluations
            depth = constraints.depth
            if depth is None or depth >= self._longest or found is None or found.depth(x) > 1e-12:
                return found
            constraints.depth = 2 * depth

    def _back_inside(self) -> Floats:
        assert self._constraints.inside is not None
        return self._constraints.inside

    def _recover(self, x: Floats, attempt: int) -> Floats:
        """Tangents of constraints that are not convex may cut off every solution."""
        is_convex = convex_rows(self._problem).all()
        if attempt > (2 if is_convex else _RESTARTS) or not self._memory:
            raise Stop("the cuts stopped making progress")
        self._cuts.clear()
        self._sparse = None
        if is_convex:
            self._cuts.memory *= 4
            self._equilibrate(x)
        if is_convex or attempt % 3:
            return x
        return random_point(self._problem, self._run.rng, 3.0 ** (attempt // 3))

    def _equilibrate(self, x: Floats) -> None:
        matrix, units = self._problem.constraint_matrix(x).power(2), np.ones(len(x))
        for _ in range(10):
            felt = (1 / np.maximum(matrix @ units**2, 1e-300)) @ matrix * units**2
            units /= np.where(np.isfinite(felt) & (felt > 0), felt, 1.0) ** 0.5
        self._space.measure_in(units)
        self._run.notes.append("Progress was slow, so the later steps measured distance in rescaled variables")

    def _on_memory(self, x: Floats, found: Tangents) -> Floats:
        """Projects on the remembered cuts and those that the relaxation picks, all at once."""
        if self._sparse:
            return self._space.clip(x + self._factor * (self._sparse.nearest(x, found) - x))
        if len(found) and self._relaxation == "weighted":
            weights = found.values / np.maximum(found.sizes(self._space.units) ** 2, 1e-300)
            self._cuts.add(weights @ found.normals, x, float(weights @ found.values))
        elif len(found):
            self._constraints.cut(self._cuts, found[self._picked(found)], x)
        nearest = self._cuts.nearest(x)
        self._cuts.age()
        return nearest if self._factor == 1 else self._space.clip(x + self._factor * (nearest - x))

    def _picked(self, found: Tangents) -> Ints:
        if self._relaxation == "extremal":
            return np.array([np.argmax(found.values)])
        if self._relaxation == "blocks":
            return _worst_of_each(found, self._blocks[found.rows])
        if self._relaxation == "sequential":
            self._turn = found.rows[found.rows < self._turn].max(initial=-1)
            self._turn = found.rows.max() if self._turn < 0 else self._turn
            return np.flatnonzero(found.rows == self._turn)
        return np.arange(len(found))

    def _printed(self, x: Floats, found: Tangents) -> Floats:
        """(1.3), (1.4), (1.5) or (7.5), then the simple sets. An infinite constraint is one subsystem of (6.1)."""
        problem, constraints = self._problem, self._constraints
        if self._relaxation == "weighted":
            x = x + self._move(found[_worst_of_each(found, found.rows)]) / max((~problem.program.is_region).sum(), 1)
        elif self._relaxation == "blocks":
            own = found[np.flatnonzero(self._blocks[found.rows] != _LINKING)]
            x = self._extremal(
                x + self._move(own[_worst_of_each(own, self._blocks[own.rows])]), self._blocks == _LINKING
            )
        elif self._relaxation == "sequential":
            x = self._sweep(x, found)
        elif len(found):
            x = x + self._move(found[np.argmax(found.values, keepdims=True)])
        if constraints.depth is not None:
            constraints.depth += 1
        return self._space.project(x)

    def _sweep(self, x: Floats, found: Tangents | None) -> Floats:
        """(1.3) applies the last row's map first; that of a row which holds leaves the point alone."""
        while found is not None and len(found):
            last = found.rows.max()
            own = np.flatnonzero(found.rows == last)
            x = x + self._move(found[own[np.argmax(found.values[own], keepdims=True)]])
            found = self._constraints.broken(x, np.arange(self._problem.rows) < last)
        return x

    def _extremal(self, x: Floats, rows: Bools) -> Floats:
        found = self._constraints.broken(x, rows)
        return x + self._move(found[np.argmax(found.values, keepdims=True)]) if found else x

    def _move(self, found: Tangents) -> Floats:
        """The sum of the steps -λ f⁺ h / |h|² of (1.2)."""
        sizes = found.sizes(self._space.units)
        if not sizes.all():
            raise Empty  # a convex function that is positive at its minimum
        move: Floats = -self._factor * (found.values / sizes / sizes) @ found.normals
        return move

    @cached_property
    def _blocks(self) -> Ints:
        """For each row, the block that holds all its variables: a system if there are several, else a name."""
        problem = self._problem
        tables = problem.model.variables
        block = (
            problem.owner if problem.players > 1 else np.repeat(np.arange(len(tables)), [t.layout.size for t in tables])
        )
        rows, columns = problem.constraint_matrix(self._run.start).tocoo().coords
        for family in self._constraints.families:
            members, held = family.pattern()
            rows, columns = np.concatenate([rows, family.rows[members]]), np.concatenate([columns, held])
        first, last = np.full(problem.rows, problem.size), np.full(problem.rows, _LINKING)
        np.minimum.at(first, rows, block[columns])
        np.maximum.at(last, rows, block[columns])
        return np.where(first == last, first, _LINKING)


def _worst_of_each(found: Tangents, groups: Ints) -> Ints:
    order = np.argsort(-found.values, kind="stable")
    return order[np.unique(groups[order], return_index=True)[1]]
