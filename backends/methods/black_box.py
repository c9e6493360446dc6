"""`auto` for models with externs: the stages are ordered by what they cost in calls."""

from __future__ import annotations

from collections.abc import Generator, Iterator
from itertools import islice

import numpy as np

from gamec.backends.core.run import Iterate, Run
from gamec.backends.core.starts import first_point, multistart, nearby_points, restart_point
from gamec.backends.derivative_free.descent import Memory
from gamec.backends.derivative_free.fields import Field, Gradients, Replies, Sample
from gamec.backends.derivative_free.goal import Goal, from_start
from gamec.backends.derivative_free.newton import QuasiNewton
from gamec.backends.derivative_free.oracle import Oracle
from gamec.backends.derivative_free.response import Response
from gamec.backends.methods import registry
from gamec.backends.methods.chernov.descent import Descents
from gamec.backends.methods.chernov.gap import Scanner
from gamec.backends.methods.chernov.scan import SelectiveScan
from gamec.dsl.array_types import Floats

_STARTS = 12
_ROUNDS = 3
_WIDE_STEP = 1e-2  # of differences, to see over a simulation's noise
_SCAN_STEPS = 60
Stage = Generator[Iterate, None, Sample]  # it ends with its last point


def iterate(run: Run) -> Iterator[Iterate]:
    starts = _STARTS if run.options.get("starts") is None else run.options["starts"]
    if run.problem.model.is_system:
        return from_start(run, _feasible_points(run, starts))
    return from_start(run, _Attempts(run).iterate(starts))


def _feasible_points(run: Run, starts: int) -> Iterator[Iterate]:
    oracle = Oracle(run.problem, run)
    feasible = oracle.joint_set()
    for attempt, x in enumerate(run.each_start(multistart(run.problem, run.rng, run.start, starts))):
        for point in feasible.approach(x, run.start if attempt else None):
            run.evaluations["payoff"] = max(oracle.ledger.calls.values(), default=0)
            yield Iterate(x := point)
        yield Iterate(x, check=True, is_step=False)


def _better(first: Sample | None, second: Sample | None) -> Sample | None:
    return min(filter(None, (second, first)), key=lambda sample: sample.gains.sum(), default=None)


class _Attempts:
    def __init__(self, run: Run) -> None:
        self._run, self._problem, self._oracle = run, run.problem, Oracle(run.problem, run)
        self._goal, self._gradients = Goal(run, self._oracle), Gradients(self._oracle)
        self._checked: set[bytes] = set()
        self._is_near = False  # slopes have led as near as they can: the trouble is a kink, or noise

    def iterate(self, starts: int) -> Iterator[Iterate]:
        run, problem, given = self._run, self._problem, self._run.settings.start_duals
        centre = first_point(problem, np.full(problem.size, np.nan))
        best = yield from self._from(run.start, given)
        if not self._is_near and (centre != run.start).any():
            best = _better(best, (yield from self._from(centre)))
        if best is not None:
            best = _better(best, (yield from self._by_replies(best)))
        if best is not None:
            wide = Gradients(self._oracle, _WIDE_STEP)
            yield from self._newton(wide, wide(best.x, best.duals), "quasi-Newton steps with wide differences")
        for attempt in range(starts + 1):
            if attempt == min(starts, 4) and registry.assess("scan", problem).applies:
                run.tried.append("scan")
                yield from self._scan(run.start if best is None else best.x)
            if attempt < starts:
                last = yield from self._from(restart_point(problem, run.rng, attempt))
                if last is not None and (self._is_near or attempt % 4 == 3):
                    yield from self._by_replies(last)

    def _from(self, x: Floats, duals: Floats | None = None) -> Generator[Iterate, None, Sample | None]:
        sample = self._defined_near(x, np.zeros(self._problem.rows) if duals is None else duals)
        self._is_near = False
        return sample and (yield from self._by_gradients(sample))

    def _defined_near(self, x: Floats, duals: Floats) -> Sample | None:
        others = islice(nearby_points(self._problem, x, self._run.rng), 1, 60)
        for point in (x, *others):
            if (sample := self._gradients(self._oracle.whole.project(point), duals)).is_defined:
                return sample
        return None

    def _by_gradients(self, sample: Sample) -> Stage:
        """Between runs of Newton's method, the players take turns to make their best moves."""
        for turn in range(_ROUNDS):
            before = self._run.certificate
            sample = yield from self._newton(self._gradients, sample, "quasi-Newton steps")
            refused = self._run.certificate
            if refused is not None and refused is not before and np.isfinite(refused.gap):
                self._is_near = not self._goal.tighten()
                if self._is_near:
                    break
                movers = refused.gains == refused.gains.max() if turn % 2 == 0 else refused.gains > 0
                x, duals = np.where(movers[self._problem.owner], refused.deviation, refused.x), sample.duals
            elif turn + 1 < _ROUNDS:
                x, duals = self._take_turns(sample)
            else:
                break
            if np.array_equal(x, sample.x) or not (moved := self._gradients(x, duals)).is_defined:
                break
            sample = moved
        return sample

    def _take_turns(self, sample: Sample) -> tuple[Floats, Floats]:
        """Rough best responses within the shared constraints, from a feasible point if one is near."""
        problem, x, duals = self._problem, sample.x.copy(), sample.duals
        feasible = self._oracle.joint_set(duals)
        if not feasible.holds(x) and (inside := feasible.restore(x)) is not None:
            if np.abs((inside - x) / feasible.simple.units(x)).max() > 1e-3:
                duals = 0 * duals  # they have grown without limit against a conflict
            x = inside
        for player in np.flatnonzero(~problem.program.is_price).tolist():
            view = self._oracle.view(player, x.copy(), duals, problem.program.is_read)
            response = Response(view.cost, view.feasible, view.own, 0.0, share=1e-3).locally(Memory(), limit=20)
            x[view.positions] = view.own if response.has_run_off else response.w
        return x, duals

    def _by_replies(self, sample: Sample) -> Stage:
        program = self._problem.program
        is_coupled = program.is_priced.any() or program.is_price.any()
        for pull in (10.0, 100.0) if is_coupled else (0.0, 10.0):
            # Where a player has no feasible move it has no reply either.
            *_, x = self._oracle.joint_set(sample.duals).approach(sample.x)
            self._goal.locate(x, sample.duals)
            replies = Replies(self._oracle, self._goal, pull)
            if (start := replies(x, np.where(program.is_priced, sample.duals, 0.0))).is_defined:
                sample = yield from self._newton(replies, start, "quasi-Newton steps on the best responses")
        return sample

    def _scan(self, x: Floats) -> Iterator[Iterate]:
        scanner = Scanner(self._run)
        descents = Descents(scanner, lambda: SelectiveScan(scanner), restart=0.9, pattern=True)
        return islice(descents.iterates(x, starts=0), _SCAN_STEPS)

    def _newton(self, field: Field, start: Sample, label: str) -> Stage:
        if not start.is_defined:
            return start
        self._run.tried.append(label)
        newton = QuasiNewton(field, start)
        is_still = not start.gains.any() and not len(field.rows)
        yield self._iterate(start, check=is_still)
        if is_still:
            return start
        for sample in newton.steps():
            is_close = self._is_close(field, newton)
            yield self._iterate(sample, check=is_close)
            if is_close and (field.is_gradient or self._goal.tighten()):
                return sample
        last = newton.sample
        if last.x.tobytes() not in self._checked and newton.misfit(last) < max(1e-3, self._run.settings.tol**0.5):
            yield self._iterate(last, check=True, is_step=False)
        return last

    def _iterate(self, sample: Sample, *, check: bool, is_step: bool = True) -> Iterate:
        problem = self._problem
        if check:
            self._checked.add(sample.x.tobytes())
        rows = self._oracle.constraints(sample.x, sample.duals) if problem.rows else np.empty(0)
        found = self._goal.iterate(
            sample.x, sample.duals, sample.gains, check=check, paid=np.abs(sample.duals * rows).sum()
        )
        is_feasible = (problem.violations(rows) <= 1e-6 * np.maximum(1.0, np.abs(sample.x).max())).all()
        found.gap, found.is_step = found.gap if is_feasible else None, is_step
        return found

    def _is_close(self, field: Field, newton: QuasiNewton) -> bool:
        """A step costs far fewer calls than a certificate, so with gradients it aims well inside the tolerance."""
        sample, problem, settings = newton.sample, self._problem, self._run.settings
        scales, row_scales = newton.scales()
        slack, duals = sample.field[problem.size :], sample.duals[field.rows]
        excess = np.where(problem.program.is_equality[field.rows], np.abs(slack), -slack)
        if (excess > 0.3 * max(settings.tol, 1e-14) * row_scales).any():
            return False
        gains = sample.gains + np.abs(duals * slack).sum() / problem.weights
        if not field.is_gradient:
            self._goal.locate(sample.x, sample.duals)
            return self._goal.is_met(10 * gains, sample.costs)
        if settings.atol is not None and problem.weights @ gains <= settings.atol / 10:
            return True
        scales *= 1.0 if settings.atol is None else 1e-3
        misfit = newton.misfit(sample)
        return misfit < 1e-13 or bool((gains <= 0.1 * settings.tol * scales).all() and misfit <= 30 * settings.tol)
