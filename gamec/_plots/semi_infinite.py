"""Continuum and countable constraints in pictures: as finitely many rows, and as curves over their index."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gamec._plots.moves import duals_for
from gamec._plots.style import COLOURS, FAILED, plain
from gamec._records.result import ResultRecord
from gamec.backends.semi_infinite.family import Family, Indices, Position, families_of, ranks
from gamec.backends.semi_infinite.sampled import sampled
from gamec.backends.semi_infinite.search import grid, peaks
from gamec.compiler.problem.problem import Problem
from gamec.dsl import terms as t
from gamec.dsl.array_types import Floats

Panel = Callable[[Any], None]  # draws on the axes that it is given

_FIRST_SAMPLE = 32  # indices of each row; every one is evaluated over the whole picture
_ROUNDS, _PROBES = 6, 24  # searches for the worst index, which cost milliseconds each
_PANELS = 3
_LINEAR_SPAN = 1e3  # an index without end that runs further gets a logarithmic axis
_CURVE_POINTS, _MEMBERS_SHOWN = 401, 100


def with_finite_rows(problem: Problem, result: ResultRecord, points: Floats) -> Problem:
    """The game at a sample of indices, which grows by the worst ones at those points that it lets pass."""
    families, duals = families_of(problem), duals_for(problem, result)
    samples = [_first_sample(family) for family in families]
    untried = np.ones(len(points), dtype=bool)
    for _ in range(_ROUNDS):
        finite = sampled(problem, families, samples)
        if problem.program.has_externs:  # a search would cost thousands of calls
            return finite
        worst = finite.constraints(points, duals_for(finite, result))[:, problem.rows :].max(axis=1, initial=-np.inf)
        passing = np.flatnonzero((worst <= 0) & untried)
        spread = np.random.default_rng(0).permutation(passing)[: _PROBES // 2]
        probes = np.union1d(passing[np.argsort(-worst[passing], kind="stable")[: _PROBES // 2]], spread)
        untried[probes], count = False, sum(map(len, samples))
        for k, family in enumerate(families):
            for x in points[probes]:
                found = peaks(family, Position(x, duals), is_quick=True)[:1]
                samples[k] = (samples[k] + found[found.values > 0].indices).distinct()
        if sum(map(len, samples)) == count:
            return finite
    return sampled(problem, families, samples)


def _first_sample(family: Family) -> Indices:
    side = max(3, round(_FIRST_SAMPLE ** (1 / family.dimension))) if family.dimension else 1
    indices = family.for_all(grid(family.dimension, side))
    return indices[(ranks(family.rows) < (side if family.dimension else _FIRST_SAMPLE))[indices.members]]


def constraint_panels(problem: Problem, result: ResultRecord) -> list[Panel]:
    """For the first few constraints, the excess at the result along a line of indices through the worst one."""
    if not problem.program.semi_infinite:
        return []
    at = Position(result.point.x, duals_for(problem, result))
    tops = [(family, peaks(family, at, is_quick=True)[:1].indices) for family in families_of(problem)[:_PANELS]]
    return [partial(_draw_excess, family, at, worst) for family, worst in tops if len(worst)]


def _draw_excess(family: Family, at: Position, worst: Indices, axes: Any) -> None:
    row = int(family.rows[worst.members[0]])
    if family.dimension:
        shares = np.union1d(np.linspace(0, 1, _CURVE_POINTS), worst.u[:, 0])
        line = worst[np.zeros(len(shares), dtype=np.intp)]
        line.u[:, 0], index = shares, family.clauses[0].args[0]
    else:
        index, columns = _countable_index(family), family.members.frame.columns
        is_on_line = family.rows == row
        for other in columns.keys() - {index}:
            is_on_line &= columns[other] == columns[other][worst.members[0]]
        members = np.flatnonzero(is_on_line)
        members = members[np.argsort(columns[index][members], kind="stable")][:_MEMBERS_SHOWN]
        line = Indices(members, np.empty((len(members), 0)))
    name, style = plain(family.problem.row_name(row), 36), {} if family.dimension else {"marker": ".", "linestyle": ""}
    places = family.columns(line)[index]
    axes.plot(places, family.values(at, line), color=COLOURS[2], label=name, **style)
    axes.axhline(0, color=FAILED, linewidth=0.8)
    axes.set(title=f"{name} at the result", xlabel=plain(index.name), ylabel="excess (it holds up to 0)")
    if np.ptp(places) > _LINEAR_SPAN and (index in family.endless or not family.dimension):
        axes.set_xscale("symlog")
        axes.set_xlim(places.min(), places.max())
        axes.xaxis.get_major_locator().set_params(numticks=6)


def _countable_index(family: Family) -> t.Index:
    return next(clause.indices[0] for clause in family.constraint.semi_infinite if isinstance(clause, t.Countable))
