"""Looks for the leader's best choice in any game: samples all over, then local searches from the promising ones."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gamec.backends.core.run import Iterate, Run, Stop
from gamec.backends.core.starts import restart_point
from gamec.backends.stages.mpec.descent import descend, poll
from gamec.backends.stages.mpec.levels import Levels
from gamec.backends.stages.mpec.responses import Care, Response, Responses
from gamec.backends.stages.mpec.samples import Samples
from gamec.backends.stages.mpec.walks import NEAR, Walks
from gamec.dsl.array_types import Floats
from gamec.grammar.deadline import seconds_left

FULL_SPACE = 200  # the most unknowns for which dense local searches pay
_RELAXED = 90  # unknowns, up to which the relaxed problem's extra rows are affordable
_WALKED_AT_ONCE = 24  # larger games have so many kinks that it pays to pass over them first
_LARGE = 5000  # unknowns, beyond which the followers are not solved from fresh starts
_STARTS = 8
_SPOT_CHECKS, _SEARCHED_SPOTS = 6, 16  # samples that are certified; and that are searched, which is far quicker
_EXACT = 1e-13  # of the leader's scale
_RESERVE = 0.25  # of a time limit, left to the certificate once there is an optimum for it
_LEAP_EVALUATIONS = 6000  # after which only the usual leaps are made
_HOPS = 6  # for each start
_FAILURES = 25  # after which leaps are a better use of the time than samples
_LESSONS = 2  # new starts for the search of the followers' moves, before every trial is certified instead


class _Misled(Exception):
    """Points that meet the followers' KKT conditions, or pass the search, have proved not to be their equilibria."""


class LeaderSearch:
    """`has_optimum` says that the local searches from the samples have ended, with the followers certified."""

    def __init__(self, levels: Levels, run: Run, care: Care = Care.NEWTON) -> None:
        self._levels, self._problem, self._run = levels, levels.problem, run
        self._rng = run.rng
        self.responses = Responses(levels, run, self._record, care)
        self.samples = Samples(levels, run.rng)
        self._walks = Walks(self.responses, self.samples, run.rng, self._check_time)
        self.count, self.has_optimum, self._has_rivals = 0, False, False
        self._unknowns = levels.system.size if levels.has_slopes else self._problem.size

    def accept(self, response: Response | None) -> None:
        self.count += 1
        if response:
            self.samples.add(response)
            self._run.take(Iterate(response.x, response.duals))

    def _record(self, response: Response | None) -> None:
        self.accept(response)
        self.check_limits()

    def _check_time(self) -> None:
        self._run.check_time()
        limit = self._run.settings.time_limit
        if limit is not None and self.has_optimum and seconds_left(with_grace=False) < _RESERVE * limit:
            raise Stop(f"the time limit of {limit:g} s was near")

    def check_limits(self) -> None:
        self._check_time()
        if (limit := self._run.settings.max_evals) is not None and self.count >= limit:
            raise Stop(f"the limit of {limit} evaluations was reached")

    @property
    def best(self) -> Response | None:
        return self.samples.best

    def best_certified(self, tries: int) -> Response | None:
        """Of the best so many that have not been refused, or else of those that have passed already."""
        ranked = [r for r in self.samples.ranked if r.certificate is None or r.is_certified]
        known = (response for response in ranked if response.is_certified)
        return next((r for r in ranked[:tries] if self.responses.passes(r)), None) or next(known, None)

    def explore(self, seeds: Sequence[Floats], *, is_local: bool = False) -> None:
        """`seeds` are points of z to look at first, and all that a local search looks at."""
        responses, lessons, last = self.responses, 0, list[Floats]()
        while True:
            try:
                self._explore([*seeds, *last], is_local)
                return
            except _Misled:
                self._walks.forget()
            lessons += responses.care == Care.SEARCH
            if not (responses.is_batched and 0 < lessons <= _LESSONS):
                responses.care = Care(responses.care + 1)
            last = [best.z] if (best := self.best) else []
            self.samples.found = [response for response in self.samples.found if response.is_certified]

    def _explore(self, seeds: Sequence[Floats], is_local: bool) -> None:
        for z in seeds:
            self.responses.near(z)
        if not (self.best and (is_local or self._is_unbeatable())):
            self._sample()
        given = self._run.options.get("starts")
        is_dear = self._unknowns > _LARGE or (self.responses.is_careful and not self.responses.is_batched)
        usual = 3 if is_dear else _STARTS
        for number, start in enumerate(self.samples.promising(usual if given is None else max(given, 1))):
            if not self._is_unbeatable():
                self._improve(start)
            if not (number or self._levels.order.is_last_concave or self._is_unbeatable()):
                self._search_some_followers()  # if they need more care, the other starts would be wasted
        self.has_optimum |= self._is_by_pieces and self._certify_best()
        if not self._is_unbeatable():
            if self._levels.has_slopes and self._unknowns <= _RELAXED and not is_local:
                self._leave_the_samples(usual, given)
            self._finish()
            if self._is_by_pieces:
                self._walks.break_ties()
        if not self._certify_best(or_mislead=True):
            return
        self.has_optimum = True
        self._certify_some_followers()

    def _leave_the_samples(self, usual: int, given: int | None) -> None:
        is_rough = self._is_rough()
        leaps = usual // 2 if not is_rough else usual if self.responses.is_careful else 2 * usual
        for attempt in range(leaps if given is None else given):
            if given is None and attempt >= usual // 2 and self._walks.evaluations > _LEAP_EVALUATIONS:
                break
            self._walks.leap(attempt)
        hops = _HOPS * (usual if given is None else given) if is_rough and not self.responses.is_careful else 0
        for attempt in range(hops):
            self._walks.hop(2 ** (attempt % 4))

    def _mislead(self) -> None:
        if self.responses.care < Care.CERTIFICATE:
            raise _Misled

    def _certify_best(self, *, or_mislead: bool = False) -> bool:
        """Whether the best response passes, or one like it does. A search that is cut short later falls back on it."""
        best = self.best
        if best is None or (best.excess and not or_mislead):
            if or_mislead:
                self._mislead()
            return False
        if self.responses.passes(best):
            return True
        # Where the followers have no multipliers, Newton's method only tends to their equilibrium.
        if mended := self._mended(best):
            self.samples.found = [other for other in self.samples.found if other.rank > mended.rank] + [mended]
        else:
            self._mislead()
        return mended is not None

    def _mended(self, response: Response) -> Response | None:
        """A certified response that is all but the same to the leader."""
        near = NEAR * self._levels.scale(response.x, response.duals)
        for mended in self.responses.mended(response):
            if not mended.excess and abs(mended.loss - response.loss) <= near:
                return mended
        return None

    def _spots(self, count: int) -> list[Response]:
        return [self.samples.found[k] for k in self._rng.permutation(len(self.samples.found))[:count]]

    def _search_some_followers(self) -> None:
        responses = self.responses
        if responses.is_careful or not responses.can_search:
            return
        if not responses.stay(self.samples.ranked[: _SEARCHED_SPOTS // 4] + self._spots(_SEARCHED_SPOTS)):
            self._mislead()

    def _certify_some_followers(self) -> None:
        """For followers who are too many to be searched one by one."""
        responses = self.responses
        is_sure = self._levels.order.is_last_concave or responses.care == Care.CERTIFICATE or self._is_unbeatable()
        if not (responses.can_search or is_sure):
            for response in self._spots(_SPOT_CHECKS):
                self.check_limits()
                if not (responses.passes(response) or self._mended(response)):
                    self._mislead()

    def _is_rough(self) -> bool:
        """Samples say less where the followers' game often has no solution, or may have several."""
        system, best = self._levels.system, self.best
        if best is None or self.responses.failures > 4 or self._has_rivals:
            return True
        theirs = np.flatnonzero(system.is_paired[: self._problem.size])
        jacobian = system.slopes(system.at(self._levels.from_followers(best.z)))[0][np.ix_(theirs, theirs)]
        if not np.isfinite(jacobian).all():
            return True
        return bool((np.linalg.eigvalsh(jacobian + jacobian.T) < -1e-9 * np.abs(jacobian).max(initial=0.0)).any())

    def _sample(self) -> None:
        responses, samples, size = self.responses, self.samples, len(self._levels.own)
        count = int(min(40 + 24 * size, 200, max(16, 2e6 / self._unknowns))) if size else 0
        count = min(count, 64 if responses.is_batched else 24) if responses.is_careful else count
        self._sample_all_over(count)
        if responses.is_batched and not samples.found:  # the solvers that take one choice at a time are more patient
            responses.give_up_batches()
            self._sample_all_over(min(count, 24))
        failures, batch = responses.failures, max(1, count // 4 * responses.is_batched)
        for _ in range(count // 2 // batch if samples.found else 0):
            if responses.is_batched or responses.failures < failures + _FAILURES // 2:
                responses.to_each([pair for _ in range(batch) if (pair := samples.between())])
        if not responses.is_careful and self._unknowns <= _LARGE:
            self._sample_followers()

    def _sample_all_over(self, count: int) -> None:
        responses, samples = self.responses, self.samples
        points = np.vstack([self._run.start, samples.spread(count)])
        is_possible = ~self._levels.subgames.dead_ends(self._levels.order.last, points)
        responses.failures += int((~is_possible).sum())  # the solvers would be slow to find that out
        most = responses.failures + (_FAILURES if self._unknowns <= _RELAXED else count)
        for numbers in responses.batches(np.flatnonzero(is_possible).tolist()):
            if responses.failures > most or (numbers[0] > 8 and not samples.found and responses.is_careful):
                break
            # A fresh start for the followers may lead to another of their equilibria.
            fresh = [k for k in numbers if not k or (k % 4 == 0 and self._unknowns <= _LARGE)]
            responses.to_each([(points[k], None if k in fresh else samples.nearest(points[k])) for k in numbers])

    def _sample_followers(self) -> None:
        own, best = self._levels.own, self.best
        points = np.array([restart_point(self._problem, self._rng, int(self._rng.integers(3))) for _ in range(8)])
        if best:
            points[:, own] = best.x[own]
        for other in self.responses.to_each([(x, None) for x in points]):
            if other and best:
                self._has_rivals |= not np.allclose(other.x, best.x, rtol=1e-6, atol=1e-6 * self._levels.units)

    @property
    def _is_by_pieces(self) -> bool:
        return self._levels.has_slopes and self._unknowns <= FULL_SPACE

    @property
    def needs_polls(self) -> bool:
        return self._walks.has_cliffs or not self._is_by_pieces

    def _is_unbeatable(self) -> bool:
        best, levels = self.best, self._levels
        return bool(best and not best.excess and best.loss - levels.floor <= _EXACT * levels.scale(best.x, best.duals))

    def _improve(self, start: Response) -> None:
        size, seen, is_careful = len(self._levels.own), len(self.samples.found), self.responses.is_careful

        def best() -> Response:
            return min([start, *self.samples.found[seen:]], key=lambda response: response.rank)

        if size and (self._unknowns > _WALKED_AT_ONCE or not self._levels.has_slopes):
            descend(self.responses, start, 20 if is_careful else 40 + 10 * min(size, 30))
        if self._is_by_pieces:
            self._walks.walk(best())
        if size and is_careful and self.needs_polls:
            poll(self.responses, best(), self._rng, 0.05, 8 + 4 * size)

    def _finish(self) -> None:
        size, best = len(self._levels.own), self.best
        if best is None or not size:
            return
        if self._is_by_pieces and not self.responses.is_careful:  # a walk can break down, and look like an optimum
            descend(self.responses, best, 8 + size)
        if not self.needs_polls:
            poll(self.responses, self.best or best, self._rng, 0.1, 8 + 4 * min(size, 10))
        else:
            poll(self.responses, self.best or best, self._rng, 0.01, 60 + 60 * min(size, 4))
        if (polled := self.best) and polled.rank < best.rank and (self._is_by_pieces or not self.responses.is_careful):
            self._improve(polled)
