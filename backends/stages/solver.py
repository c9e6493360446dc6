"""Finds the path of a subgame-perfect equilibrium: by first-order conditions, then by best responses in turn."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce

import numpy as np

from gamec.backends.core.run import Iterate, Run
from gamec.backends.core.starts import multistart
from gamec.backends.driver import Observer, Outcome, drive
from gamec.backends.methods.auto import MAX_ITER
from gamec.backends.stages.certify.certificate import Judge
from gamec.backends.stages.lone_mover import solve_alone
from gamec.backends.stages.mpec.levels import has_joint_form
from gamec.backends.stages.mpec.optimum import enumerated_at, searched
from gamec.backends.stages.order import BLURRED, Mover, Order
from gamec.backends.stages.search import trials
from gamec.backends.stages.search.scan import Scan
from gamec.backends.stages.start import path_after
from gamec.backends.stages.subgames import ALLOWANCE, Subgames
from gamec.dsl.array_types import Floats

_RESTARTS = 3
_ROUNDS = 60  # of best responses from one start: on a kink they converge only linearly
_DEEPEST = 12  # stages, beyond which best responses in the first cannot mend the later ones
_REFUSALS = 5  # by the certificate, from one start
_PATIENCE = 8  # rounds in which the moves do not get shorter
_STILL = 1e-11  # in units
_MAGNITUDES = np.array([3.0, 0.3, 10.0, 0.1, 30.0, 100.0, 0.01, 1e3])  # of further starts, in units
_RUNAWAY = 1e20  # times the variable's size at the start
_SEARCHES = 6  # allowances of work, after which no new start is made


def solve_stages(run: Run, observer: Observer | None = None) -> Outcome:
    solver = _Solver(run)
    outcome = drive(run, "auto", solver.iterate(), MAX_ITER, solver.judge.certify, observer)
    outcome.warnings += solver.judge.warnings if outcome.certificate.accepted else []
    return outcome


class _Solver:
    def __init__(self, run: Run) -> None:
        self._run, self._order = run, Order(run.problem)
        self._subgames = Subgames(self._order, run)
        self.judge = Judge(self._subgames, in_haste=True)
        self._refused: list[Floats] = []

    def iterate(self) -> Iterator[Iterate]:
        run, order, movers = self._run, self._order, self._order.movers(0)
        yield Iterate(run.start, is_step=False)
        if order.last == 1 and len(movers) == 1 and has_joint_form(order, movers[0]):
            solve_alone(self._subgames, self.judge, movers[0])
            return
        restarts = run.options.get("starts")
        starts = multistart(run.problem, run.rng, run.start, _RESTARTS if restarts is None else restarts)
        for attempt, z in enumerate(path_after(self._subgames, x) for x in starts):
            found, (is_solved,) = self._subgames.stationary(0, z[None])
            if is_solved:
                yield from self._offer(found[0])
            refuted = self._after_refusal(found[0]) if is_solved else z
            if not attempt and restarts != 0:
                yield from self._other_stationary_paths(z)
            if self._subgames.depth_needed(0) <= _DEEPEST:
                yield from self._in_turn(refuted)
            if self._subgames.work.done > _SEARCHES * ALLOWANCE:
                break
        if not self._refused:
            run.notes.append(
                "No path was found that meets every stage's first-order conditions, as on a kink none does"
            )
        run.notes.append("A game in stages may have no equilibrium in pure strategies, even if every payoff is concave")

    def _iterate(self, z: Floats, *, check: bool = False) -> Iterate:
        return Iterate(*self._order.split(z), check=check)

    def _is_new(self, z: Floats, by: float) -> bool:
        return all(self._subgames.differ(z, old, by) for old in self._refused)

    def _offer(self, z: Floats) -> Iterator[Iterate]:
        """The driver stops at the first point that passes, so the caller goes on only after a refusal."""
        if self._is_new(z, _STILL):
            yield self._iterate(z, check=True)
            self._refused.append(z)
            if self.judge.refutation is None and (clean := self._order.without_dust(z)) is not z:
                yield self._iterate(clean, check=True)  # a variable that only tends to 0 gains by getting there

    def _other_stationary_paths(self, z: Floats) -> Iterator[Iterate]:
        """From starts of other magnitudes. Best responses would not find an equilibrium that repels them."""
        order, subgames, first = self._order, self._subgames, self._order.variables(0)
        starts, anchor = np.tile(z, (len(_MAGNITUDES), 1)), np.clip(0.0, order.lower, order.upper)[first]
        starts[:, first] = anchor + _MAGNITUDES[:, None] * np.maximum(np.abs(z), subgames.lengths)[first]
        subgames.allow(ALLOWANCE)
        found, is_solved = subgames.stationary(0, np.clip(starts, order.lower, order.upper))
        for path in found[is_solved]:
            if len(self._refused) < _REFUSALS and self._is_new(path, BLURRED):
                yield from self._offer(path)

    def _in_turn(self, z: Floats) -> Iterator[Iterate]:
        """The first stage's best responses, each round followed by Newton's method."""
        order, subgames, first = self._order, self._subgames, self._order.variables(0)
        depth = subgames.depth_for_trials(0) + 1
        joint = [mover for mover in order.movers(0) if len(mover.own) > 1 and has_joint_form(order, mover)]
        farthest = _RUNAWAY * np.maximum(np.abs(z), subgames.lengths)[first]
        shortest, idle, most_refused = np.inf, 0, len(self._refused) + _REFUSALS
        for _ in range(_ROUNDS):
            subgames.measure_at(z)
            subgames.allow(ALLOWANCE / 2)
            before, z = z, subgames.turns.respond(0, z[None], depth, trials.TIERS - 1)[0].ravel()
            z = reduce(self._jointly, joint, z)
            step = float(subgames.distance(z, before))
            shortest, idle = min(shortest, step), 0 if step < 0.9 * shortest else idle + 1
            if len(gone := np.flatnonzero((np.abs(z[first]) > farthest) & (farthest > 0))):
                name = order.problem.model.variable_name(int(first[gone[0]]))
                self._run.notes.append(f"Best responses send {name} ever further; add a bound")
                break
            subgames.allow(ALLOWANCE / 2)
            (polished,), (is_stationary,) = subgames.turns.polish(0, z[None], self._refused, depth, exact=joint)
            is_alone = subgames.turns.is_one_line(0)
            z = z if is_alone and subgames.differ(polished, z, BLURRED) else polished
            if not (is_stationary or is_alone or step <= _STILL):
                yield self._iterate(z)
            elif self._is_new(z, _STILL) and len(self._refused) < most_refused:
                yield from self._offer(z)
                z = self._after_refusal(z)
            else:
                return
            if idle >= _PATIENCE or subgames.work.done > 2 * _SEARCHES * ALLOWANCE:
                break
        yield from self._offer(z)

    def _jointly(self, z: Floats, mover: Mover) -> Floats:
        """The best response of a mover with several variables, over them and the last stage's together."""
        order, subgames = self._order, self._subgames
        optimum = enumerated_at(subgames, mover, z)
        optimum = optimum if optimum.is_over else searched(optimum, [z], is_local=True)
        if optimum.interrupted:
            raise KeyboardInterrupt
        if optimum.best is None or optimum.best.excess:
            return z
        subgames.allow(ALLOWANCE / 2)
        scan = Scan(subgames, mover, z[None], subgames.depth_for_trials(0))
        tried = scan.attempt(order.path(optimum.best.x, optimum.best.duals)[None], np.zeros(1, dtype=np.intp))
        return tried.z.ravel() if tried.surplus[0] > (0.0 if scan.is_valid[0] else -np.inf) else z

    def _after_refusal(self, z: Floats) -> Floats:
        """The path after the move that the certificate found."""
        found, certificate = self.judge.refutation, self._run.certificate
        if certificate is None or not np.array_equal(certificate.x, self._order.split(z)[0]):
            return z
        if found and found.path is not None:
            return found.path
        if found is None and certificate.is_feasible:
            again = self._subgames.confirmed(
                self._order.last, self._order.path(certificate.deviation, certificate.duals)
            )
            return z if again is None else again
        return z
