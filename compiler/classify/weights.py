"""Rosen's weights: a factor for each player's loss that makes F monotone. Without priced rows they are free."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from gamec.compiler.classify.classification import classify
from gamec.compiler.classify.facts import MAX_DENSE, Facts
from gamec.compiler.classify.identities import sums_to_constant
from gamec.compiler.classify.monotone import is_monotone_with
from gamec.compiler.convexity.interval_matrices import Sparse
from gamec.compiler.problem.problem import Problem
from gamec.dsl.array_types import Floats

_DIGITS = 10  # of a weight: rounded, it can cancel a factor in the model exactly, as a zero-sum game needs
_MOST_PLAYERS = 4 * MAX_DENSE  # the weights solve a dense system with one row for each


def monotone_weights(problem: Problem) -> Floats | None:
    """All 1 if F is proved monotone as it is. None if no weights were found that prove it."""
    if "monotone weights" not in problem.cache:
        with np.errstate(all="ignore"):
            problem.cache["monotone weights"] = _search(problem)
    found: Floats | None = problem.cache["monotone weights"]
    return found


def likely_weights(problem: Problem) -> Floats | None:
    """Where none are proved: the first guess, which does not depend on the variables' units."""
    found = classify(problem)
    if found.facts.obstacle or problem.players > _MOST_PLAYERS:
        return None
    with np.errstate(all="ignore"):
        return next(_guesses(found.facts, found.slopes), None)


def _search(problem: Problem) -> Floats | None:
    found = classify(problem)
    if found.monotone:
        return np.ones(problem.players)
    if found.facts.obstacle or problem.program.is_priced.any() or not 1 < problem.players <= _MOST_PLAYERS:
        return None
    if problem.players == 2 and found.concave:  # a multiple of one loss may cancel the other
        changes = np.abs(np.diff(problem.losses(found.facts.samples(2, seed=2)), axis=0)[0])
        if (weights := _rounded(changes[::-1])) is not None and sums_to_constant(found.facts, weights):
            return weights / problem.weights
    for guess in _guesses(found.facts, found.slopes):
        if (weights := _rounded(guess)) is not None and is_monotone_with(found.facts, found.slopes, weights):
            return weights
    return None


def _rounded(guess: Floats) -> Floats | None:
    if not (np.isfinite(guess) & (guess > 0)).all():
        return None
    return np.array([float(f"{weight:.{_DIGITS}g}") for weight in guess / guess.min()])


def _guesses(facts: Facts, enclosure: Sparse | None) -> Iterator[Floats]:
    """From F's Jacobian: its enclosure if that is finite, or else its value at a point."""
    if enclosure is not None and enclosure.values.is_finite.all():
        rows, columns, values = enclosure.rows, enclosure.columns, np.abs(enclosure.values.middle())
    elif facts.sampled_jacobians:
        matrix = np.abs(facts.sampled_jacobians[0][1].middle())
        rows, columns = np.nonzero(matrix)
        values = matrix[rows, columns]
    else:
        return
    kept = values > 0
    for guess in (_reciprocal, _dominant):
        with suppress(np.linalg.LinAlgError):
            yield guess(facts.problem, rows[kept], columns[kept], values[kept])


def _by_players(problem: Problem, rows: np.ndarray, columns: np.ndarray, values: Floats) -> Floats:
    """The sum over each block between two different players."""
    count = problem.players
    sums = np.bincount(problem.owner[rows] * count + problem.owner[columns], values, count**2).reshape(count, count)
    return np.asarray(sums * (1 - np.eye(count)))


def _reciprocal(problem: Problem, rows: np.ndarray, columns: np.ndarray, values: Floats) -> Floats:
    """Makes each two players' effects on each other alike in size, by least squares on their logarithms."""
    _, here, there = np.intersect1d(rows * problem.size + columns, columns * problem.size + rows, return_indices=True)
    rows, columns = rows[here], columns[here]
    links = _by_players(problem, rows, columns, np.ones(len(rows)))
    wanted = _by_players(problem, rows, columns, np.log(values[there] / values[here])).sum(axis=1)
    return np.asarray(np.exp(np.linalg.lstsq(np.diag(links.sum(axis=1)) - links, wanted)[0]))


def _dominant(problem: Problem, rows: np.ndarray, columns: np.ndarray, values: Floats) -> Floats:
    """Where own curvature outweighs the rivals' effects, as in an M-matrix, the ratio of two positive vectors does."""
    own = np.bincount(rows, values * (rows == columns), problem.size)
    effects = np.sqrt(_by_players(problem, rows, columns, values**2 / (own[rows] * own[columns])))
    if not np.isfinite(effects).all():
        raise np.linalg.LinAlgError
    comparison, ones = np.eye(problem.players) - effects, np.ones(problem.players)
    return np.asarray(np.linalg.solve(comparison.T, ones) / np.linalg.solve(comparison, ones))
