"""The runs of true values in a mask."""

from collections.abc import Iterable

import numpy as np

from pnlcore.numerics.arrays import Bools, Ints


def runs_of(mask: Bools) -> Ints:
    """(runs, 2): the start and the stop of each."""
    edged = np.zeros(len(mask) + 2, dtype=bool)
    edged[1:-1] = mask
    return (edged[1:] != edged[:-1]).nonzero()[0].reshape(-1, 2)


def grown(mask: Bools, reach: int) -> Bools:
    """True within `reach` of a true value."""
    return np.convolve(mask, np.ones(2 * reach + 1))[reach : reach + len(mask)] > 0


def merged(spans: Iterable[tuple[int, int]]) -> list[tuple[int, int]]:
    """In order, with those that touch made one, and without empty ones."""
    joined: list[tuple[int, int]] = []
    for start, stop in sorted(span for span in spans if span[0] < span[1]):
        if joined and start <= joined[-1][1]:
            start, stop = joined[-1][0], max(joined.pop()[1], stop)
        joined.append((start, stop))
    return joined


def members(runs: Ints) -> Ints:
    """Every place within these (start, stop) runs, in order."""
    lengths = runs[:, 1] - runs[:, 0]
    return np.arange(lengths.sum()) + np.repeat(runs[:, 1] - np.cumsum(lengths), lengths)
