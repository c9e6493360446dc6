"""A large model makes and drops arrays of a few megabytes by the hundred, and fresh pages cost more than the sums."""

from __future__ import annotations

import numpy as np

_LARGE = 10_000  # variables
_BYTES = 31 * 2**20  # just under the most that glibc adapts to


def reuse_freed_memory(variables: int) -> None:
    """Freeing one large block makes glibc keep smaller ones for reuse (see mallopt(3)). Elsewhere it does nothing."""
    if variables >= _LARGE:
        np.empty(_BYTES, dtype=np.uint8)
