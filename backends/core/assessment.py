"""What a method says of a model before it runs."""

from typing import NamedTuple


class Assessment(NamedTuple):
    applies: bool  # it can run on this model
    guaranteed: bool  # its convergence theorem covers this model
    reason: str
    assumes: str = ""  # what the theorem needs that is not proved
    slowness: str = ""  # why it may converge too slowly to be of use

    def __str__(self) -> str:
        text = f"{self.reason}; assumes {self.assumes}" if self.assumes else self.reason
        return f"{text}; but it may be too slow: {self.slowness}" if self.slowness else text
