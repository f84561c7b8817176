"""The one way in which two models of a recording are compared."""

import logging
from dataclasses import dataclass

_log = logging.getLogger("pnlcore")


@dataclass(frozen=True)
class Decision:
    """True if the richer model explains the recording better than the simpler one, by more than was required.

    A richer model always gains a little by chance, so `required` is what it gains on sound that the simpler one made.
    """

    simpler: str
    richer: str
    gain: float
    required: float

    def __bool__(self) -> bool:
        return bool(self.gain > self.required)

    def __str__(self) -> str:
        chosen, other = (self.richer, self.simpler) if self else (self.simpler, self.richer)
        return f"chose {chosen}, not {other}: the gain is {self.gain:.3g}, and {self.required:.3g} is required"


def decide(simpler: str, richer: str, gain: float, required: float) -> Decision:
    """The logger `pnlcore` shows every decision at the level DEBUG."""
    decision = Decision(simpler, richer, float(gain), float(required))
    _log.debug("%s", decision)
    return decision
