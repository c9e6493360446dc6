"""The predictor-corrector scheme of the extragradient and extraproximal methods, and the choice of its step.

The unknowns u are the strategies, then one multiplier for each row. They fall into a primal and a dual block.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np

from gamec.backends.core.run import Iterate, Run, Stop
from gamec.backends.methods.stepping.common import HALVINGS, LONGEST_STEP, ROUNDING, Watch, is_defined, sizes
from gamec.backends.methods.stepping.units import FIRST_REVIEW, PRINTED_STEPS, Units, measure_units
from gamec.dsl.array_types import Bools, Floats

Block = Literal["primal", "dual", "both"]

_SAFE = 0.8  # the distance to a solution falls while the strain is below 1
_AIM = 0.5  # the strain that the step is tuned to, clear of the limit
_AVERAGE_EVERY = 40


class Trial(NamedTuple):
    predictor: Floats
    corrector: Floats
    strain: float  # the share of the step's progress that the predictor's error may undo; infinite outside the domain
    length: float  # of the move to the predictor, in the units


class Process(ABC):
    """A subclass says how one block moves; this class predicts, corrects and backtracks."""

    is_coupled = True  # the primal block's move depends on the point assumed for that block itself

    def __init__(self, run: Run, variant: str, priced: Bools) -> None:
        self.run, self.problem, self.variant = run, run.problem, variant
        self.count, self.has_multipliers = run.problem.size, bool(priced.any())
        self.floors = np.where(priced & run.problem.program.is_equality, -np.inf, 0.0)
        self.ceilings = np.where(priced, np.inf, 0.0)
        self.is_primal = np.arange(self.count + len(priced)) < self.count
        self.is_free = np.concatenate([np.ones(self.count, dtype=bool), priced])  # the other multipliers stay 0
        self.is_fixed = run.options["step"] is not None
        self.step: float = run.options["step"] or 0.5
        self.units = Units.plain(len(self.is_primal))
        self.weights: Floats | None = None  # of the players; None balances them
        # Across a kink the strain does not fall with the step, so there the step shrinks only as 1 / iterations.
        self._shortest = 0.1 / np.sqrt(self.count) if run.problem.program.has_kinks else 0.0

    @abstractmethod
    def advance(self, u: Floats, assumed: Floats, block: Block) -> Floats:
        """`assumed`, but with the block moved from u in answer to it."""

    @abstractmethod
    def slopes(self, assumed: Floats, own: Floats, block: Block) -> Floats:
        """The block's slopes at `own` when it answers `assumed`. Other entries do not matter."""

    def first(self, x: Floats) -> Floats:
        given = self.run.settings.start_duals
        u = self.clipped(np.concatenate([x, np.zeros(self.problem.rows) if given is None else given]))
        self.review(u, rough=True)
        return u

    def clipped(self, u: Floats) -> Floats:
        x, duals = u[: self.count], u[self.count :]
        return np.concatenate([self.problem.project(x), np.clip(duals, self.floors, self.ceilings)])

    def review(self, u: Floats, *, rough: bool = False) -> None:
        if not self.is_fixed:
            x, duals = u[: self.count], u[self.count :]
            self.units = measure_units(self.problem, x, duals, rough=rough, weights=self.weights)

    def as_iterate(self, u: Floats, *, is_step: bool = True) -> Iterate:
        return Iterate(u[: self.count], u[self.count :] if self.has_multipliers else None, is_step=is_step)

    def admits(self, u: Floats) -> bool:
        return bool(np.isfinite(u.sum())) and is_defined(self.problem, u[: self.count], u[self.count :])

    def attempt(self, u: Floats) -> Trial:
        """One iteration at the current step. `guesses` holds what each predicted block had assumed."""
        guesses: dict[Block, Floats]
        if self.variant == "symmetric":
            guesses, predictor = {"both": u}, self.advance(u, u, "both")
        elif self.variant == "primal":
            guesses, predictor = {"primal": u}, self.advance(u, self.advance(u, u, "primal"), "dual")
        else:
            predicted = self.advance(u, u, "dual")
            guesses, predictor = {"dual": u}, self.advance(u, predicted, "primal")
            guesses |= {"primal": predicted} if self.is_coupled else {}
        if not self.admits(predictor):
            return Trial(predictor, predictor, np.inf, np.inf)
        corrector = self.advance(u, predictor, "both" if len(guesses) > 1 else next(iter(guesses)))
        length = float(np.linalg.norm((predictor - u) / self.units.lengths))
        strain = self._strain(guesses, predictor, corrector, length) if self.admits(corrector) else np.inf
        return Trial(predictor, corrector, strain, length)

    def _strain(self, guesses: dict[Block, Floats], predictor: Floats, corrector: Floats, length: float) -> float:
        steps, lengths = self.units
        miss, middle, undone = (corrector - predictor) / lengths, (corrector + predictor) / 2, 0.0
        for block, guess in guesses.items():
            change = (self.slopes(guess, middle, block) - self.slopes(predictor, middle, block)) * steps / lengths
            moved = miss != 0 if block == "both" else (miss != 0) & (self.is_primal == (block == "primal"))
            undone += self.step * float(change[moved] @ miss[moved])
        return 2 * undone / (length**2 + float(miss @ miss)) if undone else 0.0

    def backtrack(self, u: Floats) -> Trial:
        """The iteration from u, with the step halved until the distance to a solution must fall."""
        self._shortest /= 1 + self._shortest / 10
        for _ in range(HALVINGS):
            trial = self.attempt(u)
            is_final = self.is_fixed or self.step <= self._shortest
            if trial.strain <= _SAFE or (trial.strain < np.inf and (is_final or self.move(u, trial) <= ROUNDING)):
                return trial
            if self.is_fixed:
                raise Stop("the given step leads out of the payoffs' domain")
            self.run.check_time()
            self.step /= 2
        raise Stop("no step stays where the payoffs and their slopes are defined")

    def adapt(self, trial: Trial) -> None:
        """Sets the step for the next iteration."""
        if not self.is_fixed:
            growth = np.clip((_AIM / max(trial.strain, 1e-9)) ** 0.25, 0.9, 1.5)
            self.step = min(max(self.step * float(growth), min(self.step, self._shortest)), LONGEST_STEP)

    def sizes(self, u: Floats) -> Floats:
        own, lengths = sizes(self.problem, u[: self.count]), self.units.lengths
        least = lengths[self.count :] * (own / lengths[: self.count]).mean()
        return np.concatenate([own, np.maximum(np.abs(u[self.count :]), least)])

    def move(self, u: Floats, trial: Trial) -> float:
        return float((np.maximum(np.abs(trial.predictor - u), np.abs(trial.corrector - u)) / self.sizes(u)).max())

    def residual(self, u: Floats, trial: Trial) -> float:
        """The relative move that a step of 1 would make; 0 if the move made is lost in rounding."""
        move = self.move(u, trial)
        return 0.0 if move <= ROUNDING else move / (1.0 if self.is_fixed else min(self.step, 1.0))


class _Average:
    """Where the iterates circle a solution, as in a bilinear game, their mean is much nearer to it than they are."""

    def __init__(self, process: Process) -> None:
        self._process, self._record = process, np.inf
        self._sum: Floats | float = 0.0
        self._weight, self._count = 0.0, 0

    def add(self, predictor: Floats) -> None:
        self._sum = self._sum + self._process.step * predictor
        self._weight += self._process.step
        self._count += 1

    def restart(self, u: Floats, total: int) -> Floats:
        """u, or the mean if it is time for a new one and the old is the better point."""
        process = self._process
        if self._count % _AVERAGE_EVERY:
            return u
        mean = process.clipped(np.asarray(self._sum / self._weight))
        here, there = process.attempt(u).length, process.attempt(mean).length if process.admits(mean) else np.inf
        best = min(here, there) / process.step
        if best > 0.2 * self._record and self._count < 0.36 * total:
            return u
        self._record, self._sum, self._weight, self._count = best, 0.0, 0.0, 0
        return mean if there < here else u


Stepper = Callable[[Floats], tuple[Floats, Trial]]  # the next point, and the trial that was made at this one


def follow(process: Process, u: Floats, watch: Watch, stepper: Stepper | None = None) -> Iterator[Iterate]:
    """Iterates until the driver or the watch stops it. A stepper replaces the plain corrector step."""
    average, review, total = _Average(process), FIRST_REVIEW, 0
    while True:
        after, trial = stepper(u) if stepper else ((trial := process.backtrack(u)).corrector, trial)
        residual, u, total = process.residual(u, trial), after, total + 1
        if total >= PRINTED_STEPS and not (process.is_fixed or stepper):
            average.add(trial.predictor)
            u = average.restart(u, total)
        yield from watch.offer(process.as_iterate(u), residual)
        if not stepper:
            process.adapt(trial)
        if total == review:
            process.review(u, rough=total < PRINTED_STEPS)
            review = total + min(total, max(PRINTED_STEPS, total // 3))
