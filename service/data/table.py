"""What the readers of data give, and how a column of times is told from the channels."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pnlcore.errors import InputError
from pnlcore.hosting import Floats
from pnlcore.params import MAX_DATA_RATE, MIN_DATA_RATE
from pnlcore.result import Notice

FEWEST_ROWS = 16
"""With fewer numbers in a row or a column, a file is not taken for data."""

_TIME_NAME = re.compile(
    r"(?i)^\W*(t|ts|time\w*|zeit\w*|temps|tiempo|tempo|date\w*|elapsed\w*|sec|seconds|[mµμun]s|millis|micros)(\b|_)"
)
_COUNTER_NAME = re.compile(r"(?i)^\W*(|n|i|no|nr|index|idx|row|scan|samples?|count(er)?|unnamed: 0)\W*$")
_UNITS = {
    r"ms|msec|millis\w*": 1e-3, r"[µμu]s|usec|micros\w*": 1e-6, r"ns|nanos\w*": 1e-9, r"min|minutes": 60.0,
}  # fmt: skip
_RATE_NAME = r"(?:fs|sr|sampl(?:e|ing)[ _]?(?:rate|freq(?:uency)?)|rate|abtastrate)"
_OFF_THE_LINE = 0.02  # of their span: how far unnamed times may lie from even steps
_GAP = 3.0  # usual steps
_SAME_RATE = 0.01


@dataclass(frozen=True)
class Times:
    """A column that counts the rows or dates them."""

    column: int
    seconds: Floats | None
    """None for one that only counts."""


@dataclass(frozen=True)
class Table:
    values: Floats
    """float64, (frames, channels)."""
    extension: str
    write: Callable[[Path, Floats, bool], None]
    """Writes values in this format. If the flag is set they are these channels, and all else in the file is kept."""
    stated_rate: float | None = None
    seconds: Floats | None = None

    def rate(self, given: float | None, name: str) -> tuple[int, list[Notice]]:
        """The caller's word counts first, then the file's, then its times."""
        own = self.stated_rate
        if own is None and self.seconds is not None:
            own = 1 / _usual_step(self.seconds)
        if given is None and own is None:
            raise InputError(
                "missing_sample_rate",
                f"{name} states no sample rate, and has no column of times in seconds. Give the param "
                "sample_rate, or --rate.",
            )
        rate, notices = given or own or 0.0, list(self._gaps(name))
        if not MIN_DATA_RATE * (1 - _SAME_RATE) <= rate <= MAX_DATA_RATE:
            raise InputError(
                "invalid_sample_rate",
                f"{name} has {rate:.4g} rows a second, and {MIN_DATA_RATE} to a billion can be used. If its times "
                "are not in seconds, name the unit in their heading, as in 'time (ms)', or give sample_rate.",
            )
        if own and abs(own / rate - 1) > _SAME_RATE:
            notices.append(
                Notice("other_sample_rate", f"{name} says {own:.6g} Hz, but {rate:.6g} was given and is used.")
            )
        return round(rate), notices

    def _gaps(self, name: str) -> Iterator[Notice]:
        if self.seconds is not None:
            steps = np.diff(self.seconds)
            usual = max(_usual_step(self.seconds), float(np.median(steps[steps > 0])))
            if len(gaps := np.flatnonzero((steps > _GAP * usual) | (steps < 0))):
                yield Notice(
                    "uneven_times",
                    f"{name} has {len(gaps)} jumps in its times, the first after row {gaps[0] + 1:,} of the data. "
                    "The rows are taken as evenly spaced.",
                )


def find_times(columns: Sequence[Floats], names: Sequence[str]) -> list[Times]:
    """Those that rise evenly, or that rise and are named as times. One column at least is left for a channel."""
    found = []
    for c, (column, name) in enumerate(zip(columns, names, strict=True)):
        steps, span, named = np.diff(column), column[-1] - column[0], bool(_TIME_NAME.match(name))
        if not span > 0 or np.mean(steps < 0) > (0.01 if named else 0):
            continue
        if named or np.abs(column - np.linspace(column[0], column[-1], len(column))).max() < _OFF_THE_LINE * span:
            unit = next(
                (size for words, size in _UNITS.items() if re.search(rf"(?i)(?<![a-zµμ])({words})(?![a-z])", name)), 1
            )
            counts = not named and (bool((steps == 1).all()) or bool(name and _COUNTER_NAME.match(name)))
            found.append(Times(c, None if counts else (column - column[0]) * unit))
    return found[: len(columns) - 1]


def seconds_of(times: Sequence[Times]) -> Floats | None:
    """The finest of them: a logger may write the date beside the milliseconds."""
    dated = [each.seconds for each in times if each.seconds is not None]
    return max(dated, key=lambda seconds: np.count_nonzero(np.diff(seconds)), default=None)


def is_rate_name(name: str) -> bool:
    return bool(re.fullmatch(_RATE_NAME + "(_?hz)?", name, re.IGNORECASE))


def rate_in(text: str) -> float | None:
    """From a title such as "Sample rate: 2 kHz"."""
    found = re.search(
        rf"(?i)\b{_RATE_NAME}\W{{0,3}}(k?)(?:hz)?[^\w\n]{{0,6}}(\d+(?:[.,]\d\d?)?)(?![.,]?\d|e)[ \t,;]*([kM]?)", text
    )
    if not found:
        return None
    return float(found[2].replace(",", ".")) * {"": 1, "k": 1e3, "m": 1e6}[(found[1] or found[3]).lower()]


def _usual_step(seconds: Floats) -> float:
    """The mean of those that are no gap. Rounded times have steps of several sizes, 0 among them."""
    steps = np.diff(seconds)
    usual = (steps >= 0) & (steps <= _GAP * np.median(steps[steps > 0]))
    return float(steps[usual].mean())
