"""Units for the strategies and multipliers in which a step of about 1 is right, whatever the model's scales.

A method that steps in these units is the printed method after a change of variables, so its theorem still holds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gamec.backends.methods.stepping.common import sizes
from gamec.backends.methods.stepping.theory import is_affine_and_monotone
from gamec.compiler.classify.weights import likely_weights, monotone_weights
from gamec.compiler.graph.evaluation import Function
from gamec.compiler.graph.jacobian import Jacobian
from gamec.compiler.problem.problem import Problem
from gamec.compiler.problem.structure import has_moving_sets, has_rows, row_weights
from gamec.dsl.array_types import Floats

FIRST_REVIEW = 20  # steps, after which the units are measured again
PRINTED_STEPS = 160  # before these are done, the geometry stays plain and nothing is averaged
_PROBES = 16  # random vectors, which give a row's norm to about a fifth
_ROUNDS = 4
_ALIKE = 10.0  # natural steps within this ratio are not worth a change of geometry at first
_UNEVEN = 100.0  # payoffs whose scales differ by less keep their weights
_FLAT = 0.3


class Units(NamedTuple):
    """One entry for each strategy, then one for each row."""

    steps: Floats  # the move for a slope of 1
    lengths: Floats  # distance is the Euclidean norm of move / lengths

    @classmethod
    def plain(cls, count: int) -> Units:
        return cls(np.ones(count), np.ones(count))


def derivative(problem: Problem, function: Function, x: Floats, duals: Floats) -> Callable[[Floats], Floats]:
    """Multiplies by the function's Jacobian in x, which is never formed: shared sums would make it dense."""
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import splu

    cache = problem.program.cache
    if (key := f"step units {id(function)}") not in cache:
        cache[key] = Jacobian([function.output], [problem.program.x], lift=True)
    jacobian = cache[key]
    entries = jacobian.entries(function.plan.run(problem.binding, problem.inputs(x, duals)), problem.binding)
    height, width = jacobian.shape
    whole = csr_array(
        (np.where(np.isfinite(entries), entries, 0.0), (jacobian.rows, jacobian.columns)),
        shape=(height + jacobian.auxiliaries, jacobian.width),
    )
    if not jacobian.auxiliaries:
        return lambda moves: whole @ moves
    sums, reads, outputs = splu(whole[height:, width:].tocsc()), whole[height:, :width], whole[:height]
    return lambda moves: outputs @ np.concatenate([moves, -sums.solve(reads @ moves)])


def _typical(values: Floats, otherwise: float) -> float:
    usable = values[np.isfinite(values) & (values > 0)]
    return float(np.median(usable)) if len(usable) else otherwise


def _spans(problem: Problem, x: Floats) -> Floats:
    """How far each variable may have to go: as far as its kin are from 0, within its bounds."""
    spans = sizes(problem, x)
    for declaration in problem.model.declarations:
        if len(at := declaration.positions):
            spans[at] = np.maximum(spans[at], np.sqrt(np.mean(x[at] ** 2)))
    width = problem.upper - problem.lower
    return np.where(width > 0, np.minimum(spans, width), spans)


class _Gauge:
    """Estimates the norms of a Jacobian's rows from its products with random vectors."""

    def __init__(self, problem: Problem, x: Floats, duals: Floats) -> None:
        self._problem = problem
        self._probes = np.random.default_rng(0).standard_normal((problem.size, _PROBES))
        self._probes /= np.sqrt(np.mean(self._probes**2, axis=1, keepdims=True))
        self._probes[problem.lower == problem.upper] = 0.0
        self.spans = _spans(problem, x)
        field = problem.field(x, duals)
        self.slopes = self._magnitudes(field)
        self.terms = np.maximum(self.slopes, self._magnitudes(problem.stationarity(x, duals) - field))
        self._curvature = derivative(problem, problem.program.stationarity, x, duals)
        self._rows = derivative(problem, problem.program.constraint_function, x, duals) if has_rows(problem) else None

    def _along_sets(self, values: Floats) -> Floats:
        """A simplex neither allows nor feels a change that is common to its entries."""
        values = values.copy()
        for regions in self._problem.regions:
            if regions.kind == "simplex":
                at = regions.positions
                values[..., at] -= regions.totals(values[..., at]) / regions.counts[regions.groups]
        return values

    def _magnitudes(self, slopes: Floats) -> Floats:
        return np.abs(self._along_sets(np.nan_to_num(slopes, posinf=0.0, neginf=0.0)))

    def _moves(self, lengths: Floats) -> Floats:
        return self._along_sets(self._probes.T * lengths).T

    def bends(self, lengths: Floats) -> Floats:
        """How much each slope changes when all variables move by about their lengths."""
        return np.asarray(np.sqrt(np.mean(self._along_sets(self._curvature(self._moves(lengths)).T) ** 2, axis=0)))

    def row_changes(self, lengths: Floats) -> Floats:
        if self._rows is None:
            return np.zeros(self._problem.rows)
        return np.asarray(np.sqrt(np.mean(self._rows(self._moves(lengths)) ** 2, axis=1)))

    def balance(self) -> Floats:
        """Weights that even out payoffs of very different scales."""
        problem = self._problem
        stakes = problem.by_player((self.bends(self.spans) + self.slopes) * self.spans)
        stakes = np.where(stakes > 0, stakes / np.maximum(problem.by_player(np.ones(problem.size)), 1), np.nan)
        stakes = np.where(np.isfinite(stakes), stakes, _typical(stakes, 1.0))
        if stakes.max() <= _UNEVEN * stakes.min():
            return np.ones(problem.players)
        return np.asarray(np.median(stakes) / stakes)


def balance(problem: Problem, x: Floats) -> Floats:
    """A factor for each player's loss, which changes no equilibrium: one that proves the game monotone, if any does."""
    if problem.program.is_priced.any() or (has_moving_sets(problem) and is_affine_and_monotone(problem)):
        return np.ones(problem.players)
    if (proved := monotone_weights(problem)) is not None:
        return proved
    if "likely weights" not in problem.cache:
        problem.cache["likely weights"] = likely_weights(problem)
    likely: Floats | None = problem.cache["likely weights"]
    if likely is not None and np.isfinite(likely).all() and likely.max() > _UNEVEN * likely.min():
        return likely
    return _Gauge(problem, x, np.zeros(problem.rows)).balance()


def measure_units(
    problem: Problem, x: Floats, duals: Floats | None = None, *, rough: bool = False, weights: Floats | None = None
) -> Units:
    """Equilibrates the Jacobian at this point. With `rough`, strategies that are alike share one unit.

    `weights` multiply the players' losses, and by default balance them.
    """
    gauge = _Gauge(problem, x, np.zeros(problem.rows) if duals is None else duals)
    players = balance(problem, x) if weights is None else weights
    weights, spans = players[problem.owner], gauge.spans
    curved = _typical(weights * gauge.bends(spans) * spans, 0.0)
    sloped = _typical(weights * gauge.slopes * spans, 0.0)
    lengths = spans / np.sqrt(max(curved, sloped) or 1.0)
    # With little curvature or none, a variable's own slope or a typical one should carry it across its span.
    stakes = np.where(gauge.bends(spans) > 0, _FLAT * weights * gauge.terms * spans, max(sloped, 1e-3 * curved) or 1.0)
    longest = spans / np.sqrt(stakes)
    for _ in range(_ROUNDS):
        lengths = np.minimum(longest, lengths / np.sqrt(lengths * weights * gauge.bends(lengths)))
        lengths = _even_on_regions(problem, np.where(np.isfinite(lengths) & (lengths > 0), lengths, spans))
    if rough and (lengths.max() / lengths.min()) ** 2 <= _ALIKE:
        lengths[:] = np.exp(np.mean(np.log(lengths)))
    owners = problem.program.row_owner
    row_factors = row_weights(problem) * np.where(owners < 0, 1.0, players[owners])
    changes = row_factors * gauge.row_changes(lengths)
    row_lengths = 1 / np.where(np.isfinite(changes) & (changes > 0), changes, _typical(changes, 1.0))
    lengths = np.concatenate([lengths, row_lengths])
    return Units(lengths**2 * np.concatenate([weights, row_factors]), lengths)


def _even_on_regions(problem: Problem, lengths: Floats) -> Floats:
    """Projection on a simplex or a ball has a closed form only if its entries share a unit."""
    for regions in problem.regions:
        at = regions.positions
        lengths[at] = (regions.totals(lengths[at] ** -2) / regions.counts[regions.groups]) ** -0.5
    return lengths
