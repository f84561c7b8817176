"""A low cut or a change of the bass after the overload. It tilts the flat tops of clipped crests."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from pnlcore.chain.stage import Signal, Stage
from pnlcore.numerics.arrays import Complexes, Floats
from pnlcore.numerics.tables import Table

_LEAK_HZ = 20.0  # of the integrals. Under it a low cut has left only noise
_SHELF_HZ = 200.0
_RINGING_SECONDS = 0.1
_LEAST_GAIN = 0.6  # of the inverse. Where a fit gives less, the filter would ring


@dataclass(frozen=True, eq=False)
class Equaliser(Stage):
    """Its inverse is x + `weights` · `terms(x)`."""

    weights: Floats

    @staticmethod
    def terms(x: Floats, sample_rate: int) -> Floats:
        """(3, frames): the first and the second integral of `x`, and its bass."""
        length, responses = _responses(len(x), sample_rate)
        return irfft(responses * rfft(x, length), length)[:, : len(x)]

    def undone(self, after: Signal, curve: Table, rest: float) -> Signal:
        def read(start: int, stop: int) -> Floats:
            first = max(start - round(_RINGING_SECONDS * after.sample_rate), 0)
            x = after.read(first, stop)
            return (x + self.weights.astype(np.float32) @ self.terms(x, after.sample_rate))[start - first :]

        return replace(after, read=read)

    def applied(self, change: Floats, sample_rate: int) -> Floats:
        length, responses = _responses(len(change), sample_rate)
        inverse = 1 + self.weights.astype(np.float32) @ responses
        response = inverse.conj() / np.maximum(np.abs(inverse), _LEAST_GAIN) ** 2
        return irfft(response * rfft(change, length), length)[: len(change)]


def _responses(frames: int, sample_rate: int) -> tuple[int, Complexes]:
    length = next_fast_len(frames + round(_RINGING_SECONDS * sample_rate), real=True)
    s = (1j * rfftfreq(length, 1 / sample_rate)).astype(np.complex64)
    once = 100 / (s + _LEAK_HZ)
    return length, np.array([once, once * once, _SHELF_HZ / (s + _SHELF_HZ)])
