"""How much likelier each short frame of one channel becomes once a curve is undone.

A frame is taken to be Gaussian, with a variance of its own in each patch of bins. Undoing the right curve clears the
valleys between the harmonics, which gains more than its slopes cost. On sound that was not bent, it loses.
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.fft import irfft, rfft

from pnlcore.numerics.arrays import Floats
from pnlcore.numerics.hermitian import squared
from pnlcore.numerics.stft import frame_length, frames_of, sine_window
from pnlcore.numerics.tables import Table

_RATE = 16_000  # a curve has no memory, so every second or third sample shows it as well
_FRAME_SECONDS = 0.048
_FIRST_BIN = 2
_PATCH = 4  # bins
_INSIDE = 0.92  # share of the band that is clear of a filter's edge
_LOCAL = 0.4  # share of the slopes' cost that follows the unpredictable part of the sound, as a voice comes in pulses
_FLOOR = 1e-6  # of a frame's mean power, under which a valley tells nothing
_VALLEY_FLOOR = 3e-5  # the same where repairs are compared: any repair fills the valleys that a codec emptied
SHALLOW_FLOOR = 1e-3
"""The same where hiss or a codec's noise followed the sensor. The right repair fills the deeper valleys with it."""


class Weighed(NamedTuple):
    costs: Floats
    """Minus the log-likelihood of each frame, for each of its samples."""
    shares: Floats
    """Of each sample in its frame's cost."""


@dataclass(frozen=True)
class Framing:
    """Frames that overlap by half, of every `stride`-th sample."""

    stride: int
    length: int
    patches: int
    valley_floor: float = _VALLEY_FLOOR

    @classmethod
    def of(cls, sample_rate: int, band_hz: float, noisy: bool = False) -> "Framing":
        stride = max(round(sample_rate / _RATE), 1)
        length = frame_length(_FRAME_SECONDS, sample_rate // stride)
        bins = _INSIDE * length * min(band_hz * stride / sample_rate, 0.5)
        patches = max(int(bins - _FIRST_BIN) // _PATCH, 1)
        return cls(stride, length, patches, SHALLOW_FLOOR if noisy else _VALLEY_FLOOR)

    def unthinned(self) -> "Framing":
        """Of every sample, for damage that may lie in a single one."""
        return replace(self, stride=1, length=self.stride * self.length)

    @property
    def hop(self) -> int:
        """In the recording's own frames. Frame k is centred on sample k · hop."""
        return self.stride * self.length // 2

    def frames(self, x: Floats) -> Floats:
        thinned, half = x[:: self.stride], self.length // 2
        return frames_of(np.pad(thinned, (half, half + -len(thinned) % half)), self.length, half)

    def whole_frames(self, x: Floats) -> Floats:
        """Only those that lie within `x`, or one that is padded if none does."""
        thinned = x[:: self.stride]
        return frames_of(np.pad(thinned, (0, max(self.length - len(thinned), 0))), self.length, self.length // 2)

    def weigh(self, y: Floats) -> "Weighed":
        spectra, powers = self._patches(y)
        white = np.zeros_like(spectra)
        white[:, self._band] = spectra[:, self._band] / np.sqrt(powers).repeat(_PATCH, axis=1)
        residual, window = irfft(white) ** 2 + np.float32(1e-20), sine_window(self.length, 4)
        shares = residual * (_LOCAL / residual.sum(axis=1, keepdims=True)) + window * ((1 - _LOCAL) / window.sum())
        return Weighed(np.log(powers).mean(axis=1) / 2, shares)

    def fullness(self, y: Floats) -> Floats:
        """For each frame: half the mean log of its patches' powers, against their mean. Distortion raises it."""
        powers = self._patches(_at_unit_peak(y))[1]
        return np.log(powers / powers.mean(axis=1, keepdims=True) + self.valley_floor).mean(axis=1) / 2

    def incoherence(self, a: Floats, b: Floats) -> Floats:
        """For each frame of two channels, in the units of `fullness`: how much of them no gain and phase can cancel."""
        first, second = (self._spectra(_at_unit_peak(y))[:, self._band] for y in (a, b))
        powers = _by_patch(squared(first).astype(float)) * _by_patch(squared(second).astype(float)) + 1e-300
        shared = squared(_by_patch((first * second.conj()).astype(complex)))
        return np.log(np.maximum(1 - shared / powers, 0) + self.valley_floor).mean(axis=1) / 2

    def cost_and_gradient(self, y: Floats) -> tuple[Floats, Floats]:
        spectra, powers = self._patches(y)
        weights = 1 / powers
        weights += np.float32(_FLOOR) * weights.mean(axis=1, keepdims=True)
        pulls = np.zeros_like(spectra)
        pulls[:, self._band] = spectra[:, self._band] * weights.repeat(_PATCH, axis=1)
        window = sine_window(self.length, 2) / np.float32(2 * self.patches)
        return np.log(powers).mean(axis=1) / 2, irfft(pulls, norm="forward") * window

    def evidence(self, u: Floats, curve: Table, plain: Weighed | None = None) -> Floats:
        """For each frame: how much the cost falls when `curve` is applied. `plain` is `weigh(u)`, if at hand."""
        slopes = np.gradient(curve.values) * (len(curve.values) - 1) / (curve.high - curve.low)
        logs = Table(curve.low, curve.high, np.log(np.maximum(slopes, 1e-6)))(u.clip(curve.low, curve.high))
        unit = np.float32(1 if plain else np.abs(u).max(initial=0) or 1)  # keeps the powers within single precision
        before, after = plain or self.weigh(u / unit), self.weigh(curve(u) / unit)
        return before.costs - after.costs + np.einsum("kn,kn->k", logs, before.shares + after.shares) / 2

    @property
    def _band(self) -> slice:
        return slice(_FIRST_BIN, _FIRST_BIN + _PATCH * self.patches)

    def _spectra(self, y: Floats) -> np.ndarray:
        return rfft(y * sine_window(self.length, 2))

    def _patches(self, y: Floats) -> tuple[np.ndarray, Floats]:
        spectra = self._spectra(y)
        powers = _by_patch(squared(spectra[:, self._band]))
        return spectra, powers + np.float32(_FLOOR) * powers.mean(axis=1, keepdims=True) + np.float32(1e-25)


def _by_patch(bins: np.ndarray) -> np.ndarray:
    """The sum of each patch's bins. NumPy's own sum is slow along so short an axis."""
    return reduce(np.add, (bins[:, k::_PATCH] for k in range(_PATCH)))


def _at_unit_peak(frames: Floats) -> Floats:
    """So that their powers stay within single precision."""
    return frames / (np.abs(frames).max(axis=1, keepdims=True) + np.float32(1e-30))
