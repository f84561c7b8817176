"""Filter a straight channel until it follows the sensor under test.

A loopback comes early, and a measurement microphone stands elsewhere in the room. The fit compares channels in short
frames, where either hides a slight distortion. A channel that is known to be straight stays so under any filter.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_toeplitz
from scipy.signal import correlate, fftconvolve

from pnlcore.chain.chain import Chain
from pnlcore.numerics.arrays import Floats
from pnlcore.recording.checks import open_recording
from pnlcore.recording.recording import Recording

_SECONDS = 20.0  # of the loudest passage, on which the filter is found
_LENGTHS = 0.004, 0.016, 0.064, 0.256  # of the filters that are tried, in seconds
_EARLY = 4  # one part in so many of a filter comes before its peak
_SAMPLES_PER_TAP = 12  # at least
_REFINEMENTS = 6
_BETTER = 0.5  # of what the last choice leaves unexplained: what a longer filter must reach
_ONE_SOURCE = 0.1  # of the sensor's power. If more is left, one path does not lead from the one channel to the other


@dataclass(frozen=True)
class _Filtered:
    recording: Recording
    channel: int
    taps: Floats
    first_lag: int

    @property
    def shape(self) -> tuple[int, int]:
        return self.recording.info.frames, self.recording.info.channels

    def __getitem__(self, frames: slice, /) -> Floats:
        start, stop, _ = frames.indices(self.shape[0])
        block, first = self.recording.read(start, stop).copy(), start - self.first_lag - len(self.taps) + 1
        if len(block):
            heard = self.recording.read_padded(first, stop - self.first_lag)[:, self.channel]
            block[:, self.channel] = fftconvolve(heard - self.recording.rest[self.channel], self.taps, "valid")
        return block


def following(recording: Recording, straight: int, tested: int, sensor_output: Recording, sensor: Chain) -> Recording:
    """With the channel `straight` filtered, or the recording itself where that gains nothing.

    It follows what `sensor` makes of its output in the channel `tested`, which is the best guess so far at the sound.
    """
    rate, size = recording.info.sample_rate, recording.slice_frames
    count = min(round(_SECONDS * rate / size), len(recording.loudness))
    start = int(np.convolve(recording.loudness, np.ones(count), "valid").argmax()) * size
    x = recording.read(start, start + count * size)[:, straight].astype(float) - recording.rest[straight]
    y = sensor.spline.to_scipy()(sensor_output.read(start, start + count * size)[:, tested].clip(*sensor.domain))
    delay = int(np.abs(correlate(y, x)).argmax()) - len(x) + 1
    best, least = None, 1 - (x @ y) ** 2 / (x @ x * (y @ y) + 1e-300)
    for length in (round(seconds * rate) for seconds in _LENGTHS):
        if _SAMPLES_PER_TAP * length < len(x) - abs(delay):
            first_lag = delay - length // _EARLY
            taps, left = _path(x, y, first_lag, length)
            if left < min(_BETTER * least, _ONE_SOURCE):
                best, least = _Filtered(recording, straight, taps, first_lag), left
    return recording if best is None else open_recording(best, rate, to_identify=False)


def _path(x: Floats, y: Floats, first_lag: int, length: int) -> tuple[Floats, float]:
    """The filter from `x` to `y` by least squares, and the share of `y` that it leaves.

    Its normal equations are Toeplitz but for the passage's ends, so conjugate gradients need only a few steps.
    """
    start, stop = max(first_lag + length - 1, 0), min(len(y) + first_lag, len(y))
    x, y = x[start - first_lag - length + 1 : stop - first_lag], y[start:stop]
    column = correlate(x, x)[len(x) - 1 :][:length]
    column[0] *= 1 + 1e-7
    taps, left, direction, earlier = np.zeros(length), y, np.zeros(length), np.inf
    for _ in range(_REFINEMENTS):
        pull = correlate(x, left, "valid")[::-1]
        step = solve_toeplitz(column + 1e-300, pull)
        direction, earlier = step + direction * (step @ pull) / earlier, step @ pull + 1e-300
        made = fftconvolve(x, direction, "valid")
        share = made @ left / (made @ made + 1e-300)
        taps, left = taps + share * direction, left - share * made
    return taps, float(left @ left / (y @ y + 1e-300))
