"""The loop that all methods share: limits, interruption, certificates, and the best point so far."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, field

import numpy as np

from gamec.backends.certify.doubts import doubt
from gamec.backends.core.run import Iterate, Run, Stop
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
EXACT_METHODS = ("auto", "newton")  # these end at rounding error; the others stop as soon as they pass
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
    loop = _Loop(run, certify, observer, is_wary=name in EXACT_METHODS)
    with np.errstate(all="ignore"), one_thread() if _suits_one_thread(run.problem) else nullcontext():
        loop.follow(iterates, max_iter if run.settings.max_iter is None else run.settings.max_iter)
        try:
            best = loop.conclude()
        except OutOfTime as stop:
            best = loop.abandon(str(stop))
    status, message = _describe(run, best, loop)
    message = " ".join(sentence(part) for part in dict.fromkeys([message, *best.notes, *run.notes]) if part)
    seconds = time.perf_counter() - run.began
    return Outcome(
        status,
        name,
        best,
        message,
        loop.count,
        run.evaluations,
        seconds,
        ([loop.doubt] if loop.doubt else []) + run.warnings,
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
    def __init__(self, run: Run, certify: Certifier, observer: Observer | None, *, is_wary: bool) -> None:
        self._run, self._observer, self._is_wary = run, observer, is_wary
        self._certify = certify
        self.doubt: str | None = None
        self._best: Certificate | None = None
        self._unchecked: Iterate | None = None
        self._diagnoses = 0
        self._give_up_at = math.inf
        self.count, self._limit, self._has_begun = 0, 0, False
        self.stopped: str | None = None
        self.evidence: tuple[Status, str] | None = None
        self.interrupted = False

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
            self.stopped = str(stop)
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
        if self._observer and (iterate.is_step or not self._has_begun):
            iterate.attempt = max(1, len(self._run.tried)) + self._run.restarts
            self._observer(self.count, iterate)
        self._has_begun = True
        if iterate.check and not self._check(iterate).accepted:
            self._look_for_evidence()
        elif iterate.check:
            # After a doubtful pass the method goes on a while, for a point that needs no excuse.
            self._give_up_at = min(self._give_up_at, self.count + (_FURTHER_STEPS if self.doubt else 0))
        if self.count < self._give_up_at:
            self._run.check_time()

    def _remember(self, iterate: Iterate) -> None:
        old = self._unchecked
        if old is None or old.gap is None or iterate.gap is None or iterate.gap <= old.gap:
            self._unchecked = iterate

    def _check(self, iterate: Iterate) -> Certificate:
        run = self._run
        x = np.clip(iterate.x, run.problem.lower, run.problem.upper)
        with uncut():
            run.certificate = found = self._certify(run.problem, x, iterate.duals, run.settings)
        if iterate.gains is not None and found.is_feasible and np.isnan(found.gains).any():
            found.gains = np.where(np.isnan(found.gains), iterate.gains, found.gains)
            found.gap = float(run.problem.weights @ found.gains)
            found.notes.append("The gap and the gains are the method's own estimates")
        is_doubted = self._is_wary and found.accepted and run.settings.atol is None
        warning = doubt(run.problem, found) if is_doubted else None
        if (found.accepted and not warning) or found.is_better_than(self._best):
            self._best, self.doubt = found, warning
        if self._unchecked is iterate:
            self._unchecked = None
        return found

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
    if problem.program.is_leader.any():
        return Status.EQUILIBRIUM, ""  # the certificate's notes tell of each level
    if certificate.proved:
        return Status.EQUILIBRIUM, "No player can gain by deviating: each gain is bounded from above"
    return Status.EQUILIBRIUM, "A search found no move that gains, though this is not a proof"


def _describe(run: Run, best: Certificate, loop: _Loop) -> tuple[Status, str]:
    tried = list(dict.fromkeys(run.tried))
    if best.accepted:
        status, message = describe_success(run.problem, best)
        if tried:
            failed = ", ".join(label for label in tried if label != run.tried[-1])
            message += f". Found by {run.tried[-1]}" + (f", having tried {failed}" if failed else "")
        return status, message
    if loop.evidence:
        return loop.evidence
    sought = "feasible point" if run.problem.model.is_system else "equilibrium"
    parts = [
        f"No {sought} was found" + (f": {loop.stopped}" if loop.stopped else ""),
        f"At the best point {best.fault}",
    ]
    parts += [f"Tried {', '.join(tried)}"] if tried else []
    advice = "Try another --start or --method, or tighter bounds; `gamec check` tells whether the game is well posed"
    parts.append(ADVICE if loop.stopped and not loop.interrupted and not seconds_left(with_grace=False) else advice)
    return Status.NOT_CONVERGED, ". ".join(parts)
