"""What a method says of a model before it runs."""

from typing import NamedTuple


class Assessment(NamedTuple):
    applies: bool  # it can run on this model
    guaranteed: bool  # its convergence theorem covers this model
    reason: str
