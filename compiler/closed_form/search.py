"""A seeded random search for values of params that meet some conditions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from gamec.dsl.array_types import Floats
from gamec.grammar.deadline import check_time

K = TypeVar("K")
_STEPS = 900  # in the last third of which values may change sign
_SPREADS = (0.2, 1.0, 3.0)  # of the logarithm of a step
_DIGITS = 3


def rounded(values: Floats) -> Floats:
    """To a few digits, since messages quote them."""
    return np.array([float(f"{value:.{_DIGITS}g}") for value in values.tolist()])


def search(
    start: Mapping[K, Floats], violation: Callable[[dict[K, Floats]], float], seed: int
) -> dict[K, Floats] | None:
    """Moves one table at a time, as a whole or entry by entry, until the violation is 0."""
    random, best, keys = np.random.default_rng(seed), dict(start), list(start)
    least = violation(best)
    for step in range(_STEPS if keys else 0):
        if least == 0:
            break
        check_time()
        key = keys[random.integers(len(keys))]
        factors = np.exp(random.choice(_SPREADS) * random.standard_normal(len(best[key]) if step % 2 else 1))
        sign = random.choice((-1, 1)) if 3 * step > 2 * _STEPS else 1
        trial = best | {key: rounded(sign * factors * best[key])}
        if (found := violation(trial)) < least or (found == least and step % 3 == 0 and abs(np.log(factors)).max() < 1):
            best, least = trial, found
    return best if least == 0 else None
