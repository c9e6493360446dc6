"""The leader's local searches, over the pieces on which the followers' answer is smooth."""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice

import numpy as np

from gamec.backends.core.starts import central_point, restart_point
from gamec.backends.stages.mpec.cuts import ValueCuts
from gamec.backends.stages.mpec.pieces import Scaled
from gamec.backends.stages.mpec.responses import Response, Responses
from gamec.backends.stages.mpec.samples import Samples
from gamec.dsl.array_types import Floats

NEAR, _PROGRESS = 1e-6, 1e-12  # of the leader's scale
_PIECES_WALKED = 25
_STEPS, _CUT_STEPS = 100, 25  # of SLSQP; a cut makes each far dearer
_CUTS = 5  # for one piece


class Walks:
    """What they find reaches the samples through the responses."""

    def __init__(
        self, responses: Responses, samples: Samples, rng: np.random.Generator, check_time: Callable[[], None]
    ) -> None:
        self._responses, self._samples, self._rng, self._check_time = responses, samples, rng, check_time
        self._levels, self._problem = responses.levels, responses.levels.problem
        self._walked: set[bytes] = set()
        self._refuted: set[bytes] = set()  # optima of pieces
        self.evaluations = 0  # of the joint problem
        self.has_cliffs = False  # the followers' answer jumps where no cut says so, and only polling finds the edge

    def forget(self) -> None:
        self._walked, self._refuted, self.has_cliffs = set(), set(), False

    def _scaled(self, z: Floats) -> Scaled:
        system = self._levels.system
        scale = self._levels.scale(z[: self._problem.size], z[system.duals])
        return Scaled(system, z, self._levels.units, scale, self._on_evaluation)

    def _on_evaluation(self) -> None:
        self.evaluations += 1
        self._check_time()

    def _key(self, x: Floats) -> bytes:
        return (np.round(x / self._levels.units, 6) + 0.0).tobytes()

    def _best_on_piece(self, scaled: Scaled, sides: Floats, rival: Response | None) -> Response | None:
        """Where care makes each response dear, a point that seems no better than the rival is left untried."""
        levels, responses, cuts, best = self._levels, self._responses, ValueCuts(self._levels), None
        for _ in range(_CUTS):
            z = levels.to_followers(scaled.best_on_piece(sides, _CUT_STEPS if cuts else _STEPS, cuts=cuts))
            if not responses.is_careful:
                return responses.near(z)
            hoped = responses.described(z)
            margin = NEAR * levels.scale(rival.x, rival.duals) if rival and len(cuts) > 1 else 0.0
            if hoped is None or (rival and not hoped.rank < (rival.excess, rival.loss - margin)):
                break
            if not cuts and (key := self._key(hoped.x) + sides.tobytes()) in self._refuted:
                break
            found = responses.near(z)
            best = found if best is None or (found and found.rank < best.rank) else best
            if found and not levels.subgames.differ(found.x, hoped.x):
                return best
            self._refuted.add(key)
            if not (found and cuts.applies):
                self.has_cliffs = True
                break
            cuts.add(responses.whole(found.z))
            levels.subgames.turns.remember(found.x)
        else:
            self.has_cliffs = True
        return best

    def walk(self, here: Response) -> None:
        """From piece to piece, for as long as one that touches the last optimum is better."""
        walked: list[bytes] = []
        for _ in range(_PIECES_WALKED):
            if (key := self._key(here.x)) in self._walked:
                return
            self._walked.add(key)
            scaled = self._scaled(self._levels.from_followers(here.z))
            least = here.loss - _PROGRESS * self._levels.scale(here.x, here.duals)
            for sides in scaled.sides():
                found = self._best_on_piece(scaled, sides, here)
                if found and found.rank < (here.excess * (1 - 1e-3), least):
                    here = found
                    walked.append(sides.tobytes())
                    break
            else:
                return
            # SLSQP only creeps towards a point where the followers have no multipliers.
            if walked.count(walked[-1]) > 1 and self._samples.best is not here:
                return

    def leap(self, attempt: int) -> None:
        """Through points that are not equilibria, to pieces that no sample was on."""
        best, problem = self._samples.best, self._problem
        x = central_point(problem) if attempt == 0 else restart_point(problem, self._rng, attempt)
        z = best.z if best and attempt == 1 else np.concatenate([x, np.zeros(problem.rows)])
        z = self._levels.from_followers(z)
        for slack in (1.0, 1e-2, 1e-4, 1e-6):
            z = self._scaled(z).best_when_relaxed(slack, 40)
        scaled = self._scaled(z)
        if found := self._best_on_piece(scaled, next(scaled.sides()), best):
            self.walk(found)

    def hop(self, changes: int) -> None:
        """To a piece that need not touch the best one: the followers' equilibria may lie on separate branches."""
        if best := self._samples.best:
            scaled = self._scaled(self._levels.from_followers(best.z))
            z = self._levels.to_followers(scaled.best_on_piece(scaled.other_sides(self._rng, changes), 25))
            hoped = self._responses.described(z)
            if hoped and hoped.rank < best.rank and (found := self._responses.near(z)) and found.rank < best.rank:
                self.walk(found)

    def break_ties(self) -> None:
        """With the leader held. Where one choice alone leaves a follower indifferent, a joint step slides off it."""
        levels, best = self._levels, self._samples.best
        if best is None:
            return
        scaled = self._scaled(levels.from_followers(best.z))
        least = best.excess, best.loss - NEAR * levels.scale(best.x, best.duals)
        for sides in islice(scaled.sides(), 2):
            z = levels.to_followers(scaled.best_on_piece(sides, 25, held=levels.own))
            hoped = self._responses.described(z)
            if hoped and hoped.rank < least and (found := self._responses.near(z)) and found.rank < least:
                self.walk(found)
                return
