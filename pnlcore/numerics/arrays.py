"""Names for the array types that the stages pass to each other."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Complexes = NDArray[np.complexfloating[Any, Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

BLOCK_SAMPLES = 1 << 20
"""Frames times channels in one block: 4 MiB, whatever the recording's length."""

Progress = Callable[[str, float], None]
"""Called with the name of a stage and the share of that stage that is done, from 0 to 1."""


class Samples(Protocol):
    """Audio of shape (frames, channels): an array, or anything that returns an array for a slice of frames."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, frames: slice, /) -> Any: ...


def no_progress(stage: str, done: float) -> None:
    """The progress callback of a caller that gave none."""
