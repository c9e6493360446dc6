"""What one early mover can gain, by the first means that settles it: concavity, its regimes, or search."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from gamec.backends.core.status import Status
from gamec.backends.stages.certify.shallow import are_reactions_sound
from gamec.backends.stages.certify.sizes import Sizes
from gamec.backends.stages.last_stage import SOLVED
from gamec.backends.stages.linear_quadratic.parametric import Pivoting
from gamec.backends.stages.linear_quadratic.regimes import Regime
from gamec.backends.stages.mpec.levels import has_joint_form
from gamec.backends.stages.mpec.optimum import ENUMERATED, Optimum, enumerated_at, searched
from gamec.backends.stages.order import DISTINCT, Mover
from gamec.backends.stages.search import trials
from gamec.backends.stages.search.lines import GAIN_ULPS, Tried
from gamec.backends.stages.search.ridges import climb
from gamec.backends.stages.search.scan import Scan
from gamec.backends.stages.subgames import ALLOWANCE, Subgames
from gamec.compiler.graph.rounding import EPSILON
from gamec.dsl.array_types import Floats
from gamec.grammar.deadline import overdue, seconds_left

_SCATTERED = 24  # moves for each variable, of a mover who has several
_LOCAL_SEARCHES = 8
_FINALISTS = 4
_SECOND_TRY = 4  # times the work
_CLEAR = 1e-4  # of a mover's size
_SECOND_OPINION = 0.4  # of the usual work, for a scan that follows the joint search
_RESTARTS = 12  # of the later stages, in search of other equilibria
_OTHER_BRANCHES = 2
_MOST_CASES, _MOST_CERTIFIED = 1024, 32  # choices of a mover's discrete variables; and where each costs a certificate
_INDUCED = "backward induction went through every regime of the later stages"
_TOO_DEEP = ": too many later movers would have to be searched after each of its moves"
_EXHAUSTED = "every move was tried, with the last stage solved after each"


@dataclass
class Finding:
    mover: Mover
    gain: float = 0.0  # a bound where there is a proof
    size: float = 0.0
    rounding: float = 0.0
    path: Floats | None = None  # after the move that earns the gain
    proof: str | None = None
    why_unproved: str = "the game is not linear-quadratic"
    doubt: str | None = None  # why the gain is not known well enough to pass
    is_unlimited: bool = False
    has_rival_equilibria: bool = False
    unsolved: list[Floats] = field(default_factory=list)  # trials after which the later stages were not solved
    is_shallow: bool = False  # some later movers were not searched after each trial

    def excess(self, tol: float) -> float:
        """The gain as a multiple of what is allowed."""
        return self.gain / max(tol * self.size + self.rounding, 1e-300)


class Examination:
    """The movers of one stage, along a path on which the later stages are solved.

    In haste, a clear gain ends a search before its size is known well: a solver needs only a better move.
    """

    def __init__(
        self, subgames: Subgames, stage: int, z: Floats, optima: dict[Mover, Optimum], *, in_haste: bool
    ) -> None:
        self._in_haste = in_haste and subgames.run.settings.atol is None
        self._subgames, self._order, self._z, self._optima = subgames, subgames.order, z, optima
        self._stage, self._tol, self._rng = stage, subgames.run.settings.tol, np.random.default_rng(0)
        self._regime = subgames.elimination and Regime(self._order, subgames.elimination, stage, z)
        self._allowance = self._usual_allowance = ALLOWANCE / subgames.early_movers
        self._is_starved = False  # so that the second try needs more work, and no more depth
        self._pivoting: Pivoting | None = None
        self._others: Floats | None = None
        self._cases: dict[Mover, Tried] = {}
        self._most_cases = _MOST_CERTIFIED if self._order.is_opaque else _MOST_CASES
        self._vouched = np.empty(0)  # the joint problem's best path, whose last stage is certified already

    def of(self, mover: Mover) -> Finding:
        regime, known = self._regime, self._optima.get(mover)
        if regime and (bound := regime.bound(mover, self._tol)):
            proof = "the payoff is concave, and no move changes which later bounds bind"
            return Finding(mover, bound.gain, bound.size, proof=proof)
        self._allowance, self._is_starved = self._usual_allowance, False
        self._subgames.allow(self._allowance)
        depth = self._subgames.depth_for_trials(self._stage)
        if found := self._by_induction(mover):
            return found
        if regime and not known and (found := self._by_pivoting(regime, mover)):
            return found
        joint = known or self._enumerated(mover)
        if regime and known and not known.is_global and (found := self._by_pivoting(regime, mover)):
            return found
        if found := self._by_search(mover, depth, joint):
            return found
        self._in_haste, self._allowance = False, _SECOND_TRY * self._usual_allowance
        return self._by_search(mover, depth + (not self._is_starved), joint) or self._unknown(mover)

    def _unknown(self, mover: Mover, why: str = "") -> Finding:
        overdue()  # if time is what it lacked, the certificate is unfinished and no refusal
        doubt = (
            f"the later stages are in equilibrium, but it is not known whether {self._order.name(mover)} can do better"
        )
        return Finding(mover, np.nan, doubt=doubt + why)

    def _scan(self, mover: Mover, depth: int) -> Scan:
        return Scan(self._subgames, mover, self._z[None], depth, is_valid=np.ones(1, dtype=bool))

    def _by_induction(self, mover: Mover) -> Finding | None:
        if (induction := self._subgames.induction) is None or self._stage < induction.first:
            return None
        scan, moves = self._scan(mover, 0), np.concatenate(induction.sides(self._stage, self._z[None]))
        tried = scan.judge_solved(moves)
        found = self._best(mover, tried, Sizes(self._order, mover, scan, self._subgames.lengths))
        return found and replace(found, proof=_INDUCED) if np.isfinite(tried.gain).all() else None

    def _by_pivoting(self, regime: Regime, mover: Mover) -> Finding | None:
        if not Pivoting.applies(regime, mover):
            return None
        self._pivoting = self._pivoting or Pivoting(regime)
        if (moves := self._pivoting.best_moves(mover, self._subgames.ledger(mover))) is None:
            return None
        scan = self._scan(mover, 0)
        tried = scan.judge_solved(moves)
        if (tried.surplus <= 0).all() and np.isfinite(tried.gain).all():
            return Finding(mover, 0.0, float(regime.sizes(mover).sum()), proof=ENUMERATED)
        tried = scan.attempt(moves, np.zeros(len(moves), dtype=np.intp))
        found = self._best(mover, tried, Sizes(self._order, mover, scan, self._subgames.lengths))
        return found and replace(found, proof=ENUMERATED) if tried.is_solved.all() else None

    def _enumerated(self, mover: Mover) -> Optimum | None:
        if not has_joint_form(self._order, mover):
            return None
        return enumerated_at(self._subgames, mover, self._z)

    def _by_search(self, mover: Mover, depth: int, joint: Optimum | None) -> Finding | None:
        """None if the search is no evidence: it ran out of time or work, or hasty solves misled it."""
        order, scan, is_lone = self._order, self._scan(mover, depth), self._order.is_lone(mover)
        self._subgames.allow(self._allowance)
        sizes = Sizes(order, mover, scan, self._subgames.lengths)
        if joint and not joint.failure and (room := joint.levels.room(self._z)) <= sizes.least_allowed(self._tol):
            return Finding(mover, max(room, 0.0), sizes.whole, proof="its objective cannot be better anywhere")
        known = np.vstack([scan.paths, sizes.gaining])
        tried = scan.judge_solved(known)
        is_settled = bool(joint and is_lone and (joint.is_global or joint.failure))
        # One free variable is searched through by the scan, though not all of a leader's followers' equilibria.
        is_narrow = order.problem.program.is_equality[mover.rows].any() or (is_lone and len(mover.rows) > 0)
        is_needed = bool(joint and ((is_lone and order.last == 1) or len(mover.own) > 1 or is_narrow))
        if joint and joint.is_searched and mover in self._optima:
            self._subgames.allow(self._allowance * _SECOND_OPINION)
        if not is_settled and seconds_left(with_grace=False):
            tried += self._tried(mover, scan, sizes, has_joint=is_needed, has_cliffs=bool(joint and joint.has_cliffs))
        if joint and is_needed and not (joint.is_over or (tried.surplus > self._tol * sizes.whole).any()):
            joint = searched(joint, [self._z])
            if joint.has_cliffs and not joint.stopped:
                tried += self._along_ridges(scan)
        if joint and joint.interrupted and mover not in self._optima:
            raise KeyboardInterrupt
        hoped, is_searched = self._judged(scan, joint), bool(joint and joint.is_searched)
        if hoped is not None:  # among several movers, none gets to choose the equilibrium that follows
            guess = np.where(order.stage_of > self._stage, self._z, hoped.z)
            tried += hoped if is_lone else scan.attempt(guess, np.zeros(1, dtype=np.intp))
            if is_settled and len(mover.own) > 1 and hoped.surplus[0] > 0:
                # A gain that a large variable excuses may be earned by a small one alone.
                tried += self._tried(mover, scan, sizes, has_joint=True)
        found = self._best(mover, tried, sizes)
        if found is None and is_searched and hoped is not None and is_lone:
            # The joint search stands in for a scan that was misled, as it is where the followers have no multipliers.
            found = self._best(mover, hoped, sizes)
        if found is None:
            return None
        if len(unsolved := np.array(scan.unsolved)) and not is_settled:
            is_open = ~self._subgames.dead_ends(self._stage + 1, unsolved) & ~sizes.are_unfelt(unsolved)
            found.unsolved = list(unsolved[is_open])
        found.is_shallow = depth < self._subgames.depth_needed(self._stage + 1)
        if order.is_discrete[order.stage_of > self._stage + depth].any() and not order.is_opaque:
            return found if found.excess(self._tol) > 1 else None  # whole numbers that never reacted are no evidence
        if not order.problem.program.is_continuous:
            found.why_unproved = "the game has whole numbers or jumps"
            found.proof = _EXHAUSTED if not found.unsolved and self._is_exhausted(mover) else None
        if self._regime:
            found.why_unproved = "a large move may change which later bounds bind"
        if joint:
            self._weigh(found, joint, hoped, sizes)
        if sizes.is_on_pole and not found.proof and found.excess(self._tol) <= 1:
            found.doubt = f"the payoff of {order.name(mover)} is lost in rounding here, as it is beside a pole"
        if found.proof or found.doubt or found.excess(self._tol) > 1:
            return found
        if not (seconds_left(with_grace=False) or is_searched):
            return None
        if is_lone and is_needed and not is_searched:
            return self._unknown(mover)
        self._is_starved = scan.is_starved
        if scan.is_starved and not is_searched:
            return None
        if found.unsolved and sizes.is_blind and not is_searched:
            return self._unknown(mover)
        rests_on_conditions = found.is_shallow and not is_searched
        if rests_on_conditions and not are_reactions_sound(self._subgames, scan, depth, sizes.whole, found.unsolved):
            is_within_reach = depth + 1 == self._subgames.depth_needed(self._stage + 1)
            return None if is_within_reach else self._unknown(mover, _TOO_DEEP)
        if (variable := sizes.levelling_off()) is not None:
            way = f"{'raising' if self._z[variable] > 0 else 'lowering'} {order.problem.model.variable_name(variable)}"
            found.doubt = f"{order.name(mover)} keeps gaining by {way}, though ever less; add a bound"
        return found

    def _judged(self, scan: Scan, joint: Optimum | None) -> Tried | None:
        if joint is None or joint.best is None or joint.best.excess:
            return None
        z = self._order.path(joint.best.x, joint.best.duals)[None]
        tried = scan.judge_solved(z, with_rows=False)
        if not (joint.is_global or self._order.is_opaque):
            tried.noise *= SOLVED / (GAIN_ULPS * EPSILON)
        self._vouched = tried.z[0]
        return tried

    def _weigh(self, found: Finding, joint: Optimum, hoped: Tried | None, sizes: Sizes) -> None:
        """Adds what the joint problem shows: a bound on the gain, or that the mover has no best move."""
        doubt = f"the search ended early, as {joint.stopped}" if joint.stopped else joint.doubt
        found.why_unproved = doubt or "the last stage could not be solved after every move"
        is_lone = self._order.is_lone(found.mover)
        if joint.failure and joint.failure[0] != Status.INFEASIBLE and (is_lone or found.excess(self._tol) > 1):
            found.is_unlimited = joint.failure[0] == Status.UNBOUNDED
            found.doubt, found.gain = joint.failure[1], np.nan
        elif hoped is not None and hoped.surplus[0] > self._tol * sizes.of_moves(hoped.z)[0]:
            found.has_rival_equilibria = not is_lone and found.excess(self._tol) <= 1
            found.why_unproved = "another equilibrium of the last stage would reward a move"
        elif joint.is_global and hoped is not None and np.isfinite(hoped.gain[0]):
            found.proof = None if found.unsolved else ENUMERATED

    def _tried(self, mover: Mover, scan: Scan, sizes: Sizes, *, has_joint: bool, has_cliffs: bool = False) -> Tried:
        subgames, count = self._subgames, len(mover.own)

        def allowed(z: Floats) -> Floats:
            return self._tol * sizes.of_moves(z)

        def is_enough(tried: Tried) -> bool:
            return self._in_haste and bool((tried.surplus > _CLEAR * sizes.whole + allowed(tried.z)).any())

        along = partial(scan.along_variables, tiers=trials.TIERS, allowed=allowed, is_enough=is_enough)
        is_listed = trials.has_few_moves(self._order, mover, self._most_cases)
        tried = along() if count and not is_listed else self._as_trials(scan, scan.paths)
        if self._order.is_discrete[mover.own].any():
            tried += self._in_each_case(mover, scan)
        if is_enough(tried):
            return tried
        if not is_listed and (count > 1 or (count and len(mover.rows))):
            tried += scan.rely_on(scan.scattered(_SCATTERED * min(count, _LOCAL_SEARCHES), self._rng))
            if count > 1 and not (has_joint and self._order.is_lone(mover)) and not self._order.is_opaque:
                tried += scan.rely_on(scan.all_over(self._rng))
            if not has_joint or has_cliffs:
                tried += self._along_ridges(scan)
            if not subgames.work.is_over(subgames.limit):
                tried += self._local_optima(mover, scan, tried)
        if self._order.is_lone(mover) and not has_joint and len(others := self._other_equilibria()):
            if self._order.is_discrete.any():  # many choices off the path make no difference
                judged = scan.judge_solved(others)
                others = others[np.abs(judged.gain) > judged.noise]
            for number, other in enumerate(self._confirmed_others(others)):
                tried += scan.judge_solved(other[None])
                if number < _OTHER_BRANCHES:
                    tried += along(hints=other[None])
        return tried

    def _along_ridges(self, scan: Scan) -> Tried:
        self._subgames.allow(self._allowance)
        return self._as_trials(scan, climb(scan))

    def _in_each_case(self, mover: Mover, scan: Scan) -> Tried:
        """Newton's method may stop short of a kink, so the best cases are searched along their real variables too."""
        order, subgames = self._order, self._subgames
        subgames.allow(self._allowance)
        self._cases[mover] = tried = scan.rely_on(subgames.turns.in_each_case(mover, scan, self._most_cases))
        scan.archive.append(tried)
        if not len(real := mover.own[~order.is_discrete[mover.own]]):
            return tried
        starts = tried.z[np.argsort(-tried.surplus, kind="stable")[:_LOCAL_SEARCHES]]
        lines = scan.from_paths(starts, replace(mover, own=real))
        best = lines.along_variables(tiers=2)
        scan.take_over(lines)
        return tried + scan.rely_on(self._as_trials(scan, best.z))

    def _is_exhausted(self, mover: Mover) -> bool:
        """Whether every move was tried, each with a proved equilibrium after it. A lone mover could pick another."""
        order, last_stage, tried = self._order, self._subgames.last_stage, self._cases.get(mover)
        if tried is None or order.is_lone(mover) or self._stage < order.last - 1:
            return False
        if not trials.has_few_moves(self._order, mover, self._most_cases):
            return False
        paths = tried.z[tried.is_solved]
        return order.is_last_concave or (
            len(paths) <= _MOST_CERTIFIED
            and all((c := last_stage.certify(*order.split(z), last_stage.strict)).accepted and c.proved for z in paths)
        )

    def _local_optima(self, mover: Mover, scan: Scan, tried: Tried) -> Tried:
        """Newton's method for this mover alone, which follows ridges and rows that no single variable can.

        It starts from the path and the best trials; and from each value of one variable, which is held there.
        """
        order, subgames, own = self._order, self._subgames, mover.own[:_LOCAL_SEARCHES]
        is_frozen = np.ones(order.size, dtype=bool)
        is_frozen[mover.own] = is_frozen[order.problem.size + mover.rows] = False
        values = trials.ladder(order, replace(mover, own=own), self._z[None], subgames.lengths, 0)[0]
        is_pinned = np.repeat(own, values.shape[1])[:, None] == np.arange(order.size)
        pinned = np.where(is_pinned, values.reshape(-1, 1), self._z)
        pinned, is_met = subgames.stationary(self._stage, pinned, is_frozen | is_pinned)
        profile = self._as_trials(scan, pinned[is_met]) + tried
        best = profile.z[np.argsort(-profile.surplus)[:_LOCAL_SEARCHES]]
        found, is_met = subgames.stationary(self._stage, np.vstack([self._z, best]), is_frozen)
        return profile + self._as_trials(scan, found[is_met])

    def _as_trials(self, scan: Scan, z: Floats) -> Tried:
        rows = self._order.problem.size + self._order.rows(self._stage)
        z = np.vstack([self._z, z])
        z[:, rows] = self._z[rows]  # a mover takes the multipliers of its own stage as given
        return scan.attempt(z, np.zeros(len(z), dtype=np.intp))

    def _best(self, mover: Mover, tried: Tried, sizes: Sizes) -> Finding | None:
        """A move that gains too much counts only once the later stages after it are confirmed."""
        if not self._order.is_lone(mover):  # with no move of its own, it has no say in which equilibrium follows
            tried = tried[(tried.z != self._z)[:, mover.own].any(axis=1) | ~(tried.surplus > 0)]
        allowed = sizes.of_moves(tried.z)
        gaining = np.flatnonzero(tried.surplus > self._tol * allowed)
        for k in gaining[np.argsort(-tried.gain[gaining])][:_FINALISTS]:
            final = tried[k[None]] if np.array_equal(tried.z[k], self._vouched) else self._confirmed(mover, tried.z[k])
            if final is not None and final.surplus[0] > self._tol * allowed[k]:
                return Finding(mover, float(final.gain[0]), float(allowed[k]), float(final.noise[0]), final.z[0])
        if len(gaining):
            return None
        k = int(np.argmax(np.where(tried.surplus > 0, tried.gain, -1.0)))
        gain = float(tried.gain[k]) if tried.surplus[k] > 0 else 0.0
        return Finding(mover, gain, max(sizes.whole, float(allowed[k])), float(tried.noise[k]) if gain else 0.0)

    def _confirmed(self, mover: Mover, z: Floats) -> Tried | None:
        if (found := self._subgames.confirmed(self._stage + 1, z)) is None:
            return None
        return self._scan(mover, 0).judge_solved(found[None])

    def has_other_equilibria(self) -> bool:
        return next(self._confirmed_others(self._other_equilibria()), None) is not None

    def _confirmed_others(self, others: Floats) -> Iterator[Floats]:
        for z in others:
            found = self._subgames.confirmed(self._stage + 1, z)
            if found is not None and self._subgames.differ(found, self._z, DISTINCT):
                yield found

    def _other_equilibria(self) -> Floats:
        """Of the later stages, after the path's own moves."""
        if self._others is None:
            self._others = np.empty((0, self._order.size))
            if not (self._order.is_opaque or (self._regime and self._regime.is_only_one)):
                self._subgames.allow(ALLOWANCE / (4 * self._order.last))
                self._others = self._subgames.other_equilibria(self._stage + 1, self._z, _RESTARTS)
        return self._others
