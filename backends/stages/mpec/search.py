"""Looks for the leader's best choice in any game: samples all over, then local searches from the promising ones."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import islice

import numpy as np

from gamec.backends.core.run import Iterate, Run, Stop
from gamec.backends.core.starts import central_point, latin_hypercube, random_point, restart_point
from gamec.backends.stages.mpec.descent import descend, poll
from gamec.backends.stages.mpec.levels import Levels
from gamec.backends.stages.mpec.pieces import Scaled
from gamec.backends.stages.mpec.responses import Care, Response, Responses
from gamec.dsl.array_types import Floats
from gamec.grammar.deadline import seconds_left

FULL_SPACE = 200  # the most unknowns for which dense local searches pay
_RELAXED = 90  # unknowns, up to which the relaxed problem's extra rows are affordable
_WALKED_AT_ONCE = 24  # larger games have so many kinks that it pays to pass over them first
_LARGE = 5000  # unknowns, beyond which the followers are not solved from fresh starts
_STARTS = 8
_SPOT_CHECKS = 6
_NEAR = 1e-6  # of the leader's scale
_RESERVE = 0.25  # of a time limit, left to the certificate once there is an optimum for it
_LEAP_EVALUATIONS = 15_000  # after which only the usual leaps are made
_HOPS = 48
_FAILURES = 25  # after which leaps are a better use of the time than samples
_PIECES_WALKED = 25
_KEPT_ENTRIES = 2e7  # of all the stored responses: 160 MB


class LeaderSearch:
    """`found` holds the responses that were seen, and `has_optimum` says that some local search ran to its end."""

    def __init__(self, levels: Levels, run: Run) -> None:
        self._levels, self._problem, self._run = levels, levels.problem, run
        self._rng = run.rng
        self.responses = Responses(levels, run, self._record)
        self.found: list[Response] = []
        self._evaluations = 0  # of the joint problem
        self._walked: set[bytes] = set()
        self.count, self.has_optimum, self._has_rivals = 0, False, False
        self._unknowns = levels.system.size if levels.has_slopes else self._problem.size

    def accept(self, response: Response | None) -> None:
        self.count += 1
        if response:
            self.found.append(response)
            self._run.take(Iterate(response.x, response.duals))
            if len(self.found) * len(response.z) > _KEPT_ENTRIES and len(self.found) > 40:
                self.found = sorted(self.found, key=lambda r: r.rank)[: len(self.found) // 2]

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
        return min(self.found, key=lambda response: response.rank, default=None)

    def best_certified(self, tries: int = 8) -> Response | None:
        possible = [r for r in self.found if r.certificate is None or r.certificate.accepted]
        ranked = sorted(possible, key=lambda response: response.rank)
        known = (response for response in ranked if response.certificate)
        return next((r for r in ranked[:tries] if self.responses.passes(r)), None) or next(known, None)

    def explore(self, seeds: Sequence[Floats]) -> None:
        """`seeds` are points of z to look at first."""
        self._explore(seeds)
        while self.responses.care < Care.CERTIFICATE and not self._is_reliable():
            self.responses.care = Care(self.responses.care + 1)
            trusted = [response for response in self.found if response.certificate and response.certificate.accepted]
            best, self.found, self._walked = self.best, trusted, set()
            self._explore([*seeds, *([best.z] if best else [])])

    def _is_reliable(self) -> bool:
        """Whether the points that meet the followers' KKT conditions seem to be their equilibria."""
        best = self._mended_best()
        if best is None or not self.responses.passes(best):
            return False
        assert best.certificate is not None
        if best.certificate.proved and self._levels.order.is_last_concave:
            return True
        checked = self._rng.permutation(len(self.found))[:_SPOT_CHECKS]
        return all(self._agrees(self.found[k]) for k in checked)

    def _mended_best(self) -> Response | None:
        """Where the followers have no multipliers, Newton's method only tends to their equilibrium."""
        best = self.best
        if best and not self.responses.passes(best) and (mended := self._mended(best)):
            self.found = [other for other in self.found if other.rank > mended.rank] + [mended]
        return self.best

    def _mended(self, response: Response) -> Response | None:
        """A certified response that is all but the same to the leader."""
        mended = self.responses.mended(response)
        near = _NEAR * self._levels.scale(response.x, response.duals)
        return mended if mended and not mended.excess and abs(mended.loss - response.loss) <= near else None

    def _agrees(self, response: Response) -> bool:
        self.check_limits()
        return self.responses.passes(response) or self._mended(response) is not None

    def _explore(self, seeds: Sequence[Floats]) -> None:
        for z in seeds:
            self.responses.near(z)
        self.responses.to(self._run.start)
        self._sample()
        given = self._run.options.get("starts")
        usual = 3 if self.responses.is_careful or self._unknowns > _LARGE else _STARTS
        for start in self._promising(usual if given is None else max(given, 1)):
            self._improve(start)
            self.has_optimum |= self._is_by_pieces
            if self._is_unbeatable():
                return
        if self._levels.has_slopes and self._unknowns <= _RELAXED:
            is_rough = self._is_rough()
            leaps = 2 * usual if is_rough else usual // 2
            for attempt in range(leaps if given is None else given):
                if given is None and attempt >= usual // 2 and self._evaluations > _LEAP_EVALUATIONS:
                    break
                self._leap(attempt)
            for attempt in range(_HOPS if is_rough and not self.responses.is_careful else 0):
                self._hop(2 ** (attempt % 4))
        self._finish()
        self._break_ties()
        self.has_optimum = True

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
        size = len(self._levels.own)
        count = int(min(40 + 24 * size, 200, max(16, 2e6 / self._unknowns))) if size else 0
        count = min(count, 24) if self.responses.is_careful else count
        for number, x in enumerate(self._spread(count)):
            if self.responses.failures > (_FAILURES if self._unknowns <= _RELAXED else count) or (
                number >= 8 and not self.found and self.responses.is_careful
            ):
                break
            if not self._levels.subgames.may_be_feasible(self._levels.order.last, x[None])[0]:
                self.responses.last_stage.failures += 1  # the solvers would be slow to find that out
                continue
            # A fresh start for the followers may lead to another of their equilibria.
            self.responses.to(x, None if number % 4 == 3 and self._unknowns <= _LARGE else self._nearest(x))
        failures = self.responses.failures
        for _ in range(count // 2 if self.found else 0):
            if self.responses.failures < failures + _FAILURES // 2:
                self._sample_between()
        for _ in range(0 if self.responses.is_careful or self._unknowns > _LARGE else 8):
            self._sample_followers()

    def _spread(self, count: int) -> list[Floats]:
        """A Latin hypercube on the box. Its open sides, and the box itself for some points, shrink by powers of ten."""
        problem, own, rng = self._problem, self._levels.own, self._rng
        lower, upper = problem.lower[own], problem.upper[own]
        shares = latin_hypercube(rng, count, len(own))
        anchor, is_open = np.clip(0.0, lower, upper), np.isinf(upper - lower)
        powers = (rng.permutation(count)[:, None] + 0.5) / max(count, 1)
        units = self._levels.units[own]
        widest = np.log10(np.where(is_open, 1.0, (upper - lower) / units))
        reach = np.where(is_open, np.maximum(units, np.abs(anchor)) * 10 ** (7 * powers - 1), np.inf)
        is_zoomed = ~is_open & (widest > 2) & (np.arange(count)[:, None] % 2 == 1)
        reach = np.where(is_zoomed, units * 10 ** (widest * powers), reach)
        low, high = np.maximum(lower, anchor - reach), np.minimum(upper, anchor + reach)
        choices = [*(low + shares * (high - low)), *(np.where(np.isfinite(b), b, anchor) for b in (lower, upper))]
        points = np.array([random_point(problem, rng) for _ in choices])
        points[:, own] = choices
        return list(problem.project(points))

    def _distances(self, x: Floats) -> Floats:
        """From each response, along the leader's variables."""
        own = self._levels.own
        choices = np.array([response.x[own] for response in self.found]).reshape(len(self.found), len(own))
        sizes = self._levels.units[own] + np.abs(choices) + np.abs(x[own])
        units = np.minimum(sizes, (self._problem.upper - self._problem.lower)[own])
        return np.linalg.norm((choices - x[own]) / units, axis=1)  # type: ignore[no-any-return]

    def _nearest(self, x: Floats) -> Response | None:
        return self.found[int(np.argmin(self._distances(x)))] if self.found else None

    def _pattern(self, response: Response) -> bytes:
        """Which of the followers' bounds and constraints are active."""
        x, problem = response.x, self._problem
        sides = 1 * (x == problem.upper) - (x == problem.lower)
        sides[self._levels.own] = 0
        return np.concatenate([sides, response.z[problem.size :] == 0]).astype(np.int8).tobytes()

    def _sample_between(self) -> None:
        """Next to a good point, and by preference across a kink, where a narrow peak may hide."""
        ranked = sorted(self.found, key=lambda response: response.rank)
        first = ranked[int(len(ranked) * self._rng.random() ** 2)]
        distances = self._distances(first.x)
        near = [k for k in np.argsort(distances) if distances[k] > 1e-3][: 2 + 2 * len(self._levels.own)]
        across = [k for k in near if self._pattern(self.found[k]) != self._pattern(first)]
        if near:
            second = self.found[self._rng.choice(across or near)]
            self.responses.to(first.x + self._rng.uniform(0.3, 0.7) * (second.x - first.x), first)

    def _sample_followers(self) -> None:
        x, own = restart_point(self._problem, self._rng, int(self._rng.integers(3))), self._levels.own
        if best := self.best:
            x[own] = best.x[own]
        if (other := self.responses.to(x)) and best:
            self._has_rivals |= not np.allclose(other.x, best.x, rtol=1e-6, atol=1e-6 * self._levels.units)

    def _promising(self, count: int) -> list[Response]:
        """The samples that beat their neighbours, in turn with the best of each pattern. A plateau counts once."""
        ranked = sorted({response.rank: response for response in self.found}.values(), key=lambda r: r.rank)
        neighbours = 2 * len(self._levels.own) + 1

        def is_peak(response: Response) -> bool:
            return all(
                response.rank <= self.found[k].rank for k in np.argsort(self._distances(response.x))[:neighbours]
            )

        peaks = [response for response in ranked if is_peak(response)][: -(-count // 2)]
        by_pattern = {self._pattern(response): response for response in reversed(ranked)}
        chosen = dict.fromkeys([*ranked[:1], *peaks, *sorted(by_pattern.values(), key=lambda r: r.rank)])
        return list(chosen)[:count]

    @property
    def _is_by_pieces(self) -> bool:
        return self._levels.has_slopes and self._unknowns <= FULL_SPACE and not self.responses.is_careful

    def _is_unbeatable(self) -> bool:
        best, levels = self.best, self._levels
        return bool(best and not best.excess and best.loss - levels.floor <= 1e-15 * levels.scale(best.x, best.duals))

    def _improve(self, start: Response) -> None:
        size, seen, is_careful = len(self._levels.own), len(self.found), self.responses.is_careful

        def best() -> Response:
            return min([start, *self.found[seen:]], key=lambda response: response.rank)

        if size and (self._unknowns > _WALKED_AT_ONCE or not self._levels.has_slopes):
            descend(self.responses, start, 20 if is_careful else 40 + 10 * min(size, 30))
        if self._levels.has_slopes and self._unknowns <= FULL_SPACE:
            self._walk(best())
        if size and is_careful:
            poll(self.responses, best(), self._rng, 0.05, 8 + 4 * size)

    def _scaled(self, z: Floats) -> Scaled:
        system = self._levels.system
        scale = self._levels.scale(z[: self._problem.size], z[system.duals])
        return Scaled(system, z, self._levels.units, scale, self._on_evaluation)

    def _on_evaluation(self) -> None:
        self._evaluations += 1
        self._check_time()

    def _best_on_piece(self, scaled: Scaled, sides: Floats) -> Response | None:
        return self.responses.near(self._levels.to_followers(scaled.best_on_piece(sides, 100)))

    def _walk(self, here: Response) -> None:
        """From piece to piece, for as long as one that touches the last optimum is better."""
        walked: list[bytes] = []
        for _ in range(_PIECES_WALKED):
            if (key := np.round(here.x / self._levels.units, 6).tobytes()) in self._walked:
                return
            self._walked.add(key)
            scaled = self._scaled(self._levels.from_followers(here.z))
            least = here.loss - 1e-12 * self._levels.scale(here.x, here.duals)
            for sides in scaled.sides():
                found = self._best_on_piece(scaled, sides)
                if found and found.rank < (here.excess * (1 - 1e-3), least):
                    here = found
                    walked.append(sides.tobytes())
                    break
            else:
                return
            # SLSQP only creeps towards a point where the followers have no multipliers.
            if walked.count(walked[-1]) > 1 and self.best is not here:
                return

    def _leap(self, attempt: int) -> None:
        """Through points that are not equilibria, to pieces that no sample was on."""
        best, problem = self.best, self._problem
        x = central_point(problem) if attempt == 0 else restart_point(problem, self._rng, attempt)
        z = best.z if best and attempt == 1 else np.concatenate([x, np.zeros(problem.rows)])
        z = self._levels.from_followers(z)
        for slack in (1.0, 1e-2, 1e-4, 1e-6):
            z = self._scaled(z).best_when_relaxed(slack, 40)
        scaled = self._scaled(z)
        if found := self._best_on_piece(scaled, next(scaled.sides())):
            self._walk(found)

    def _hop(self, changes: int) -> None:
        """To a piece that need not touch the best one: the followers' equilibria may lie on separate branches."""
        if best := self.best:
            scaled = self._scaled(self._levels.from_followers(best.z))
            z = self._levels.to_followers(scaled.best_on_piece(scaled.other_sides(self._rng, changes), 25))
            hoped = self.responses.described(z)
            if hoped and hoped.rank < best.rank and (found := self.responses.near(z)) and found.rank < best.rank:
                self._walk(found)

    def _finish(self) -> None:
        size, best = len(self._levels.own), self.best
        if best is None or not size:
            return
        if self._is_by_pieces:
            poll(self.responses, best, self._rng, 0.1, 8 + 4 * min(size, 10))
        else:
            poll(self.responses, best, self._rng, 0.01, 60 + 60 * min(size, 4))
        if (polled := self.best) and polled.rank < best.rank and not self.responses.is_careful:
            self._improve(polled)

    def _break_ties(self) -> None:
        """With the leader held. Where one choice alone leaves a follower indifferent, a joint step slides off it."""
        levels, best = self._levels, self.best
        if best is None or not levels.has_slopes or self._unknowns > FULL_SPACE:
            return
        scaled = self._scaled(levels.from_followers(best.z))
        least = best.excess, best.loss - _NEAR * levels.scale(best.x, best.duals)
        for sides in islice(scaled.sides(), 2):
            z = levels.to_followers(scaled.best_on_piece(sides, 25, held=levels.own))
            hoped = self.responses.described(z)
            if hoped and hoped.rank < least and (found := self.responses.near(z)) and found.rank < least:
                self._walk(found)
                return
