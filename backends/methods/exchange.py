"""`auto` for continuum and countable constraints: solve at finitely many indices, add the worst ones, and repeat."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from dataclasses import replace

import numpy as np

from gamec.backends.certify.certificate import certify
from gamec.backends.certify.diagnosis import diagnose
from gamec.backends.certify.semi_infinite import coarse_sample, surveys_at
from gamec.backends.core.run import Iterate, Run, Stop
from gamec.backends.core.status import Status
from gamec.backends.core.verdict import Certificate
from gamec.backends.driver import Outcome, drive
from gamec.backends.mcp.complementarity import Complementarity
from gamec.backends.mcp.local import solution_from
from gamec.backends.semi_infinite.family import Family, Indices, Position, families_of
from gamec.backends.semi_infinite.sampled import by_family, moving_start, sampled
from gamec.backends.semi_infinite.search import allowance, climb, peaks
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_ROUNDS = 80
_INNER_STEPS = 20_000
_FINE = 1e-4  # times the tolerance: a point is only as accurate as the square root of its violation


def iterate(run: Run) -> Iterator[Iterate]:
    from gamec.backends.methods import auto
    from gamec.backends.methods.fejer import method as fejer

    yield Iterate(run.start, is_step=False)
    can_cut = not run.problem.model.externs
    if can_cut and run.problem.model.is_system:
        yield from fejer.as_fallback(run, steps=150)
    run.tried.append("exchange of the worst indices")
    can_polish = can_cut and not run.problem.model.is_system
    yield from Exchange(run, auto.iterate, can_polish, is_lean=False).iterate()
    if can_polish:
        yield from fejer.as_fallback(run, steps=300)


class Exchange:
    """A growing chain of finite index sets. `method` solves the game on each."""

    def __init__(self, run: Run, method: Callable[[Run], Iterator[Iterate]], polish: bool, is_lean: bool) -> None:
        self._run, self._problem, self._method, self._may_polish = run, run.problem, method, polish
        self._families = families_of(run.problem)
        self._is_lean, side = is_lean, 3 if is_lean else 9 + min(2 * run.problem.size, 24)
        self._samples = [_defined(f, run.start, coarse_sample(f, side)) for f in self._families]
        self._x, self._duals = run.given_start, run.settings.start_duals

    def iterate(self) -> Iterator[Iterate]:
        problem, failures = self._problem, 0
        for _ in range(_ROUNDS):
            finite = sampled(problem, self._families, self._samples)
            outcome = self._solve(finite)
            found, duals = outcome.certificate, outcome.certificate.duals[: problem.rows]
            if outcome.status == Status.INFEASIBLE:
                problem.cache["conflict"] = outcome.message.rstrip(".")
                yield Iterate(found.x, duals, check=True)
                return
            new = self._broken(found) if found.accepted else self._blocking(found)
            if found.accepted and self._may_polish and any(map(len, new)):
                yield from self._polished(found)
            yield Iterate(found.x, duals, check=not any(map(len, new)) or not found.accepted)
            if (
                outcome.status == Status.UNBOUNDED
                and self._run.certificate
                and diagnose(problem, self._run.certificate)
            ):
                raise Stop("a player seems to gain without limit")
            failures += not found.accepted
            if not any(map(len, new)) or failures > 6:
                return
            self._extend(found, new)
        yield Iterate(found.x, duals, check=True, is_step=False)

    def _solve(self, finite: Problem) -> Outcome:
        run = self._run
        duals = None if self._duals is None else np.pad(self._duals, (0, finite.rows - len(self._duals)))
        settings = replace(run.settings, start=self._x, start_duals=duals, max_iter=None, atol=None)
        inner = Run(finite, settings, {**run.options, "starts": 2}, engines=run.engines, began=run.began)
        outcome = drive(inner, "auto", self._method(inner), _INNER_STEPS, certify)
        for name, count in inner.evaluations.items():
            run.evaluations[name] += count
        if outcome.interrupted:
            raise KeyboardInterrupt
        return outcome

    def _broken(self, found: Certificate) -> list[Indices]:
        """The peaks that are worth a row: by the quick search, or if that finds none, by the global one."""
        tol, at, new = self._run.settings.tol, Position(found.x, found.duals[: self._problem.rows]), []
        for family, old in zip(self._families, self._samples, strict=True):
            top = peaks(family, at)
            above = top.values > allowance(family, at, top, tol * _FINE)[1]
            new.append(_unseen(_defined(family, self._run.start, top.indices[above]), old))
        if not any(map(len, new)):
            surveys = surveys_at(self._problem, at.x, at.duals, tol)
            new = [
                _unseen(_defined(family, self._run.start, each.peaks.indices[each.broken]), old)
                for family, each, old in zip(self._families, surveys, self._samples, strict=True)
            ]
        return new

    def _blocking(self, found: Certificate) -> list[Indices]:
        """The sampled game had no answer, perhaps for want of the rows that stop a runaway move."""
        new = self._broken(found)
        move = found.deviation - found.x
        if move.any() and np.isfinite(move).all():
            far = found.x + move * max(1.0, 1e6 * (1 + np.abs(found.x).max()) / np.abs(move).max())
            more = self._broken(replace(found, x=np.clip(far, self._problem.lower, self._problem.upper)))
            new = [(a + b).distinct() for a, b in zip(new, more, strict=True)]
        return new

    def _extend(self, found: Certificate, new: list[Indices]) -> None:
        multipliers = by_family(self._problem, found.duals, self._samples)
        if found.accepted and self._is_lean:
            # Rows that are nearly alike slow a first-order method down, so those without a multiplier go.
            kept = [multiplier > 1e-7 * multiplier.max(initial=0.0) for multiplier in multipliers]
            self._samples = [old[mask] for old, mask in zip(self._samples, kept, strict=True)]
            multipliers = [multiplier[mask] for multiplier, mask in zip(multipliers, kept, strict=True)]
        self._samples = [old + added for old, added in zip(self._samples, new, strict=True)]
        if found.accepted:
            padded = [np.pad(old, (0, len(added))) for old, added in zip(multipliers, new, strict=True)]
            for indices, shares, added in zip(self._samples, padded, new, strict=True) if self._is_lean else ():
                _hand_over(indices, shares, len(indices) - len(added))
            self._x, self._duals = found.x, np.concatenate([found.duals[: self._problem.rows], *padded])
        else:
            self._duals = None

    def _polished(self, found: Certificate) -> Generator[Iterate, None, None]:
        """Newton's method with the binding indices as unknowns, which gives them and the point to full accuracy."""
        problem, families = self._problem, self._families
        if not any(family.dimension for family in families):
            return
        at, multipliers = Position(found.x, found.duals[: problem.rows]), by_family(problem, found.duals, self._samples)
        merged = [_on_peaks(f, at, s, p) for f, s, p in zip(families, self._samples, multipliers, strict=True)]
        samples = [indices for indices, _ in merged]
        system = Complementarity.of_game(sampled(problem, families, samples, moving=True))
        duals = np.concatenate([found.duals[: problem.rows], *(shares for _, shares in merged)])
        if point := solution_from(system, system.start_at(moving_start(found.x, families, samples), duals)):
            x, duals = point.z[: problem.size], system.split(point)[1][: problem.rows]
            if not any(s.broken.any() for s in surveys_at(problem, x, duals, self._run.settings.tol)):
                yield Iterate(x, duals, check=True)
        self._run.evaluations["payoff"] += system.evaluations


def _defined(family: Family, x: Floats, indices: Indices) -> Indices:
    """Without those outside the index set. A row that is undefined at x may be defined elsewhere, and stays."""
    return indices[family.values(Position(x), indices) > -np.inf]


def _unseen(new: Indices, old: Indices) -> Indices:
    known = old.distinct()
    return (known + new).distinct()[len(known) :]


def _hand_over(indices: Indices, multipliers: Floats, first_new: int) -> None:
    """A new row next to an old one most likely takes its place, and its multiplier."""
    for old in range(first_new if first_new < len(indices) and indices.u.size else 0):
        distances = np.abs(indices.u[first_new:] - indices.u[old]).max(axis=1)
        distances[indices.members[first_new:] != indices.members[old]] = np.inf
        if distances.min() < 0.1:
            multipliers[first_new + distances.argmin()] += multipliers[old]
            multipliers[old] = 0.0


def _on_peaks(family: Family, at: Position, samples: Indices, multipliers: Floats) -> tuple[Indices, Floats]:
    """Moves each multiplier to the nearest peak of its member."""
    priced = multipliers > 1e-10 * multipliers.max(initial=0.0)
    samples, multipliers = samples[priced], multipliers[priced]
    if not family.dimension or not len(samples):
        return samples, multipliers
    tops = climb(family, at, samples, np.full(len(samples), 1e-4)).indices
    is_same = (tops.members[:, None] == tops.members) & (np.abs(tops.u[:, None] - tops.u).max(axis=2) < 1e-4)
    firsts, groups = np.unique(is_same.argmax(axis=1), return_inverse=True)
    return tops[firsts], np.bincount(groups, multipliers).astype(np.float64)
