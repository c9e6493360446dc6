"""Starting points for users who give none."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

OUTSIDE_DOMAIN = "no point was found where the payoffs and their slopes are defined; give a start or tighter bounds"
_WIDE = 1000.0  # times a variable's size: bounds further apart stand for none, and say nothing of its scale


def reach(x: Floats) -> Floats:
    """A method's first guess at a small move. The certificate assumes no such length."""
    return 0.1 * np.maximum(1.0, np.abs(x))


def central_point(problem: Problem) -> Floats:
    """The middle of a modest interval; otherwise a point near 0 and clear of the bounds."""
    lower, upper = problem.lower, problem.upper
    nearest = np.clip(0.0, lower, upper)
    margin = np.maximum(1.0, 0.1 * np.abs(nearest))
    with np.errstate(invalid="ignore"):
        x: Floats = np.where(
            upper - lower <= _WIDE * margin, (lower + upper) / 2, np.clip(0.0, lower + margin, upper - margin)
        )
    for regions in problem.regions:
        if regions.kind == "simplex":
            x[regions.positions] = (regions.extents / np.maximum(regions.counts, 1))[regions.groups]
    return x


def first_point(problem: Problem, given: Floats) -> Floats:
    return problem.project(np.where(np.isnan(given), central_point(problem), given))


def random_point(
    problem: Problem,
    rng: np.random.Generator,
    spread: float = 1.0,
    centre: Floats | None = None,
    units: Floats | float = 1.0,
) -> Floats:
    """Uniform in a modest interval; otherwise about `spread` times as far from the centre as that is from 0."""
    lower, upper, centre = problem.lower, problem.upper, central_point(problem) if centre is None else centre
    sizes = np.maximum(units, np.abs(centre))
    reach, modest = spread * sizes, upper - lower <= _WIDE * sizes
    low = np.where(modest, lower, np.maximum(lower, centre - reach))
    x = low + rng.uniform(0.001, 0.999, problem.size) * (
        np.where(modest, upper, np.minimum(upper, centre + reach)) - low
    )
    for regions in problem.regions:
        at, extents = regions.positions, regions.extents[regions.groups]
        if regions.kind == "simplex":
            shares = rng.exponential(size=len(at))
            x[at] = extents * shares / regions.totals(shares)
    return problem.project(x)


def restart_point(
    problem: Problem,
    rng: np.random.Generator,
    attempt: int,
    decades: int = 3,
    centre: Floats | None = None,
    units: Floats | float = 1.0,
) -> Floats:
    """A model's scale is unknown, so successive attempts spread 1, 10, 100, ... times as far, and begin again."""
    return random_point(problem, rng, 10.0 ** (attempt % decades), centre, units)


def multistart(
    problem: Problem, rng: np.random.Generator, first: Floats, restarts: int, decades: int = 3
) -> Iterator[Floats]:
    yield first
    for attempt in range(1, restarts + 1):
        yield restart_point(problem, rng, attempt, decades)


def latin_hypercube(rng: np.random.Generator, count: int, size: int) -> Floats:
    """Points of the unit cube, one in each stratum of each axis. Importing scipy.stats.qmc costs more than a solve."""
    strata = np.broadcast_to(np.arange(count)[:, None], (count, size))
    shares: Floats = rng.permuted(strata, axis=0) + rng.random(strata.shape)
    return shares / max(count, 1)


def long_moves(x: Floats, lower: Floats, upper: Floats, least: Floats | float = 1.0) -> Floats:
    """A unit for each entry: its own size, but at least 1 and at most its range."""
    width = upper - lower
    return np.minimum(np.maximum(least, np.abs(x)), np.where(width > 0, width, 1.0))


def nearby_points(
    problem: Problem, x: Floats, rng: np.random.Generator, centre: Floats | None = None, units: Floats | float = 1.0
) -> Iterator[Floats]:
    """Where to look for the payoffs' domain when x lies outside it: inwards, towards each corner, then anywhere."""
    lower, upper, centre = problem.lower, problem.upper, central_point(problem) if centre is None else centre
    for share in (1e-3, 0.1, 1.0):
        yield x + share * (centre - x)
    low, high = np.where(np.isfinite(lower), lower, centre), np.where(np.isfinite(upper), upper, centre)
    nudge = np.where(np.isinf(lower) | (centre == 0), np.minimum(units, (upper - centre) / 2), 0.0)
    for share in (1.0, 0.3, 0.1, 0.01, 1e-3, 1e-5, 1e-7):
        yield np.clip(low + share * (centre - low + nudge), lower, upper)
        yield np.clip(
            np.where(np.isfinite(upper), high + share * (centre - high), centre + units / share), lower, upper
        )
        yield np.clip(centre + share * nudge, lower, upper)
    for attempt in range(max(20, min(2000, 2_000_000 // problem.size))):
        yield restart_point(problem, rng, attempt, 7, centre, units)
