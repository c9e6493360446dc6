"""The loop that all methods share: limits, interruption, certificates, and the best point so far."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field

import numpy as np

from gamec.backends.certify.nearby import solution_within, without_vanished
from gamec.backends.core.memory import reuse_freed_memory
from gamec.backends.core.run import Finished, Iterate, Run, Stop
from gamec.backends.core.settings import Settings
from gamec.backends.core.status import Status
from gamec.backends.core.threads import THREADED, one_thread
from gamec.backends.core.verdict import Certificate
from gamec.backends.mcp.factorization import SMALL
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats
from gamec.grammar.deadline import ADVICE, OutOfTime, no_time_limit, seconds_left, uncut

_DIAGNOSES = 4
_FURTHER_STEPS = 300
Certifier = Callable[[Problem, Floats, Floats | None, Settings], Certificate]
Observer = Callable[[int, Iterate], None]


@dataclass
class Outcome:
    status: Status
    method: str | None
    certificate: Certificate
    message: str
    iterations: int = 0
    evaluations: dict[str, int] = field(default_factory=lambda: {"gap": 0, "payoff": 0})
    seconds: float = 0.0
    warnings: list[str] = field(default_factory=list)
    interrupted: bool = False


def drive(
    run: Run,
    name: str,
    iterates: Iterator[Iterate],
    max_iter: int,
    certify: Certifier,
    observer: Observer | None = None,
) -> Outcome:
    reuse_freed_memory(run.problem.size)
    loop = _Loop(run, certify, observer)
    with np.errstate(all="ignore"), one_thread() if _suits_one_thread(run.problem) else nullcontext():
        loop.follow(iterates, max_iter if run.settings.max_iter is None else run.settings.max_iter)
        try:
            best = loop.conclude()
        except OutOfTime as stop:
            best = loop.abandon(str(stop))
    status, message = _describe(run, best, loop)
    guesses = [] if loop.evidence and not best.accepted else run.notes  # at why a method failed
    message = " ".join(sentence(part) for part in dict.fromkeys([message, *best.notes, *guesses]) if part)
    seconds = time.perf_counter() - run.began
    return Outcome(
        status,
        name,
        best,
        message,
        loop.count,
        run.evaluations,
        seconds,
        run.warnings,
        loop.interrupted,
    )


def _suits_one_thread(problem: Problem) -> bool:
    """Not where threads never start, where they pay, or where a user's own function may want them."""
    if problem.size <= SMALL or problem.model.externs:
        return False
    return all(node.size < THREADED**2 for node in problem.program.constants)


def sentence(text: str) -> str:
    return text if text.endswith((".", "?")) else f"{text}."


class _Loop:
    def __init__(self, run: Run, certify: Certifier, observer: Observer | None) -> None:
        self._run, self._observer, self._certify = run, observer, certify
        self._best: Certificate | None = None
        self._unchecked: Iterate | None = None
        self._magnitudes = np.zeros(run.problem.size)  # the largest that each variable has had
        self._diagnoses = 0
        self._give_up_at = math.inf
        self.count, self._limit, self._has_begun = 0, 0, False
        self.stopped: str | None = None
        self.evidence: tuple[Status, str] | None = None
        self.interrupted = self.is_finished = False

    def follow(self, iterates: Iterator[Iterate], limit: int) -> None:
        self._limit, self._run.take = limit, self.take
        try:
            if self._run.problem.model.externs:
                from gamec.backends.core.externs import watching

                with watching(self._run):
                    self._take_all(iterates)
            else:
                self._take_all(iterates)
        except (Stop, OutOfTime) as stop:
            self.stopped, self.is_finished = str(stop), isinstance(stop, Finished)
        except KeyboardInterrupt:
            self.stopped, self.interrupted = "it was interrupted", True

    def _take_all(self, iterates: Iterator[Iterate]) -> None:
        for iterate in iterates:
            self.take(iterate)
            if self.count >= self._give_up_at:
                return

    def take(self, iterate: Iterate) -> None:
        if iterate.is_step and self.count >= self._limit:
            raise Stop(f"the limit of {self._limit} iteration{'' if self._limit == 1 else 's'} was reached")
        if not np.isfinite(iterate.x).all():
            raise Stop("the iterates left the range of numbers")
        self.count += iterate.is_step
        self._remember(iterate)
        np.maximum(self._magnitudes, np.abs(iterate.x), out=self._magnitudes)
        if self._observer and (iterate.is_step or not self._has_begun):
            iterate.attempt = max(1, len(self._run.tried)) + self._run.restarts
            self._observer(self.count, iterate)
        self._has_begun = True
        if iterate.check and not self._check(iterate).accepted:
            self._look_for_evidence()
        elif iterate.check:
            self._give_up_at = self.count
        if self.count < self._give_up_at:
            self._run.check_time()

    def _remember(self, iterate: Iterate) -> None:
        old = self._unchecked
        if old is None or old.gap is None or iterate.gap is None or iterate.gap <= old.gap:
            self._unchecked = iterate

    def _check(self, iterate: Iterate) -> Certificate:
        run = self._run
        x = run.problem.rounded(np.clip(iterate.x, run.problem.lower, run.problem.upper))
        with uncut():
            found = self._certify(run.problem, x, iterate.duals, run.settings)
            if not found.accepted and iterate.check:
                nearby = (self._certify(run.problem, *point, run.settings) for point in self._rounded_off(found))
                found = next((each for each in nearby if each.accepted), found)
        run.certificate = found
        if iterate.gains is not None and found.is_feasible and np.isnan(found.gains).any():
            found.gains = np.where(np.isnan(found.gains), iterate.gains, found.gains)
            found.gap = float(run.problem.weights @ found.gains)
            found.notes.append("The gap and the gains are the method's own estimates")
        if found.is_better_than(self._best):
            self._best = found
        if self._unchecked is iterate:
            self._unchecked = None
        return found

    def _rounded_off(self, refused: Certificate) -> Iterator[tuple[Floats, Floats]]:
        """A method only tends to an entry of 0, and to the exact tie that keeps an endless line level."""
        problem, x = self._run.problem, refused.x
        cleaned = problem.rounded(np.clip(without_vanished(x, self._magnitudes), problem.lower, problem.upper))
        if (cleaned != x).any() and not problem.program.is_staged:
            yield cleaned, refused.duals
        if problem.program.is_plain and np.isinf(refused.gains).any():
            exact, duals = solution_within(problem, x, refused.duals, self._run.settings.tol * np.abs(x))
            if (exact != x).any():
                yield exact, duals

    def _look_for_evidence(self) -> None:
        """Whether the last failure shows that no equilibrium exists."""
        from gamec.backends.certify.diagnosis import diagnose

        failed = self._run.certificate
        if failed is None or self.evidence or (failed.is_feasible and self._diagnoses >= _DIAGNOSES):
            return
        self._diagnoses += failed.is_feasible
        self.evidence = failed.evidence or diagnose(self._run.problem, failed)
        if self.evidence:
            # A ray is no proof: the rivals may have one position that closes it, so the method goes on a while.
            self._give_up_at = self.count + (_FURTHER_STEPS if self.evidence[0] == Status.UNBOUNDED else 0)

    def conclude(self) -> Certificate:
        is_open = self.evidence is None and not (self._best and self._best.accepted)
        if is_open and (self._unchecked or self._best is None):
            found = self._check(self._unchecked or Iterate(self._run.start))
            if not found.accepted and self.stopped is None:
                self._look_for_evidence()
        assert self._best is not None
        return self._best

    def abandon(self, reason: str) -> Certificate:
        """With no time left to certify anything: the best point that was certified, or else the best iterate."""
        self.stopped, problem = self.stopped or reason, self._run.problem
        if self._best is not None:
            return self._best
        with no_time_limit():
            last = self._unchecked or Iterate(self._run.start)
        return Certificate.unfinished(problem, np.clip(last.x, problem.lower, problem.upper), last.duals)


def describe_success(problem: Problem, certificate: Certificate) -> tuple[Status, str]:
    if problem.model.is_system:
        return Status.FEASIBLE, "Every constraint holds"
    if certificate.by_gap:
        return Status.EQUILIBRIUM, f"The gap, {certificate.gap:.3g}, is within atol"
    if problem.program.is_staged:
        return Status.EQUILIBRIUM, ""  # the certificate's notes tell of each level
    if certificate.proved:
        return Status.EQUILIBRIUM, "No player can gain by deviating: each gain is bounded from above"
    return Status.EQUILIBRIUM, f"Not proved: a search found no move that gains{_known_bound(problem, certificate)}"


def _known_bound(problem: Problem, certificate: Certificate) -> str:
    gains = certificate.measured
    if gains is None or gains.upper is None or not np.isfinite(gains.upper).all() or gains.is_proved.all():
        return ""
    payoffs = np.abs(problem.payoffs(certificate.x, certificate.duals))
    shares = np.where(gains.is_proved, -1.0, gains.upper / np.maximum(payoffs, 1e-300))
    worst = int(np.argmax(shares))
    if shares[worst] > 1:
        return f", and none gains more than {gains.upper.max():.2g}"
    return f", and none gains more than {100 * shares[worst]:.2g}% of its player's payoff"


def _describe(run: Run, best: Certificate, loop: _Loop) -> tuple[Status, str]:
    tried = list(dict.fromkeys(run.tried))
    if best.accepted:
        status, message = describe_success(run.problem, best)
        if tried:
            failed = ", ".join(label for label in tried if label != run.tried[-1])
            message += f". Found by {run.tried[-1]}" + (f", having tried {failed}" if failed else "")
        return status, message
    if evidence := loop.evidence or run.evidence:
        return evidence
    if loop.is_finished:
        return Status.NOT_CONVERGED, f"{loop.stopped}. In the game as it is given, {best.fault}"
    slow = "the method is too slow on this game, and " if run.is_slow and not loop.interrupted else ""
    sought = "feasible point" if run.problem.model.is_system else "equilibrium"
    parts = [
        f"No {sought} was found" + (f": {slow}{loop.stopped}" if loop.stopped else ""),
        f"At the best point {best.fault}",
    ]
    parts += [f"Tried {', '.join(tried)}"] if tried else []
    others = "--start" if run.problem.program.is_staged else "--start or --method"
    advice = f"Try another {others}, or tighter bounds; `gamec check` tells whether the game is well posed"
    parts.append(ADVICE if loop.stopped and not loop.interrupted and not seconds_left(with_grace=False) else advice)
    return Status.NOT_CONVERGED, ". ".join(parts)
