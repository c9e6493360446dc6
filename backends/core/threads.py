"""NumPy and SciPy each bring a pool of BLAS threads. On matrices of modest size they only get in each other's way."""

from __future__ import annotations

import sys
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

THREADED = 2500  # the order of matrix from which threads pay


@cache
def _pools(_has_scipy: bool) -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    limited: AbstractContextManager[object] = _pools("scipy.linalg" in sys.modules).limit(limits=1)
    return limited
