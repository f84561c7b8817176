"""Turns the progress of single stages into that of a whole task, and times the stages."""

import time
from collections import defaultdict
from collections.abc import Callable

_DECODED, _ALIGNED = 0.05, 0.15
_RENDERED, _RENDERED_FOR_ENCODING = 0.98, 0.7
# The share of an identification that is done when each stage ends. A method runs some of them, in this order.
_IDENTIFIED = {
    "sensors": 0.3, "damage": 0.5, "sources": 0.6, "zones": 0.85, "clustering": 0.9, "curves": 0.95, "inversion": 1.0,
}  # fmt: skip
_INSPECTED = {"sensors": 0.2, "damage": 1.0}


class Tracker:
    """A progress callback for the stages. It calls `report` with the stage and an overall share that never falls."""

    def __init__(
        self, report: Callable[[str, float], None], task: str, rewrites: bool = False, aligns: bool = False
    ) -> None:
        opened = _RENDERED if task == "align" else _ALIGNED if aligns else _DECODED
        span = 0.35 if task in ("linearize", "separate") else _RENDERED - opened
        shares = _INSPECTED if task == "inspect" else _IDENTIFIED
        self._ends = {stage: opened + span * share for stage, share in shares.items()}
        self._ends |= {"decoding": opened / 2 if aligns else opened, "aligning": opened}
        self._ends |= {"audio": _RENDERED_FOR_ENCODING if rewrites else _RENDERED, "writing": 1.0}
        self._report = report
        self._stage, self._start, self._share = "decoding", 0.0, 0.0
        self._since = time.perf_counter()
        self.seconds: dict[str, float] = defaultdict(float)

    def __call__(self, stage: str, done: float) -> None:
        now = time.perf_counter()
        self.seconds[self._stage] += now - self._since
        self._since = now
        if stage != self._stage:
            self._stage, self._start = stage, self._share
        end = self._ends.get(stage, self._start)
        self._share = max(self._share, end - (end - self._start) * (1 - min(float(done), 1.0)))
        self._report(stage, self._share)
