"""Count the sources of a room: split the points between one source more, until a cluster is no source of its own.

A small perceptron weighs the signs of that. `python -m benchmarks.training counting` makes its weights.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from pnlcore.numerics.arrays import Floats, Progress
from pnlcore.sources.room.signs import signs_of
from pnlcore.sources.room.spectra import Points
from pnlcore.sources.room.splitting import split

WEIGHTS = Path(__file__).with_name("counting.npz")

_MOST = 6  # sources that are counted; more must be asked for
_SURPLUS = 0.8  # log-odds against more sources than channels, which people record less often than the training did
_DOUBTFUL = 1.0  # log-odds within which the count is uncertain


@dataclass(frozen=True)
class Count:
    shown: int
    """The number of sources that the data show. Where a number was asked for: that, or one fewer if they deny it."""
    doubtful: bool


def count_sources(points: Points, asked: int | None, progress: Progress) -> tuple[Count, Floats]:
    """The count, and the shares of that many sources or of as many as were asked for."""
    if asked is not None:
        shares = split(points, asked)
        denied = asked > 1 and log_odds(_trained(), signs_of(points, shares), None) < -2 * _DOUBTFUL
        return Count(asked - denied, False), shares
    shares, odds, signs = split(points, 1), [np.inf], None
    while len(shares) < _MOST:
        progress("sources", 0.5 + 0.5 * len(shares) / _MOST)
        more = split(points, len(shares) + 1)
        before, signs = signs, signs_of(points, more)
        odds.append(log_odds(_trained(), signs, before, surplus=len(more) > len(points.white)))
        if odds[-1] < 0:
            break
        shares = more
    return Count(len(shares), bool(odds[-2] < _DOUBTFUL or odds[-1] > -_DOUBTFUL)), shares


def log_odds(weights: Mapping[str, Floats], signs: Floats, before: Floats | None, surplus: bool = False) -> float:
    """That every cluster is a source. `before` are the signs with one cluster fewer, where they are known.

    `surplus` says that nobody gave this count, and that it exceeds the channels.
    """
    pair = (np.array([signs, weights["usual"] if before is None else before]) - weights["usual"]) / weights["spread"]
    hidden = np.tanh(weights["hidden.weight"] @ pair.ravel() + weights["hidden.bias"])
    members = (hidden.reshape(weights["out_weights"].shape) * weights["out_weights"]).sum(axis=1)
    return float(np.mean(members + weights["out_biases"])) - _SURPLUS * surplus


@cache
def _trained() -> dict[str, Floats]:
    with np.load(WEIGHTS) as saved:
        return {name: saved[name].astype(float) for name in saved.files}
