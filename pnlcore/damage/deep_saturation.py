"""The samples that are so deep in soft saturation that undoing the curve blows up more noise than sound."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from pnlcore.chain.chain import Chain
from pnlcore.chain.high_pass import Coupling
from pnlcore.numerics.arrays import Bools, Floats
from pnlcore.numerics.stft import sine_window
from pnlcore.recording.passages import draw_runs
from pnlcore.recording.recording import Recording

_STEEP = 10.0  # times the slope at rest: under it, inverting beats any estimate
_DOUBTFUL = 0.1  # error of a sample, as a share of the channel's deviation, that restoration can lower
_WORTHWHILE = 5e-4  # share of the channel's power that those errors must reach
_WORTHWHILE_AT_TIP = 2.5e-3  # the same for the format's steps, whose errors are overstated below
_FILTER_ERROR = 5e-4  # of the range: about what undoing a high-pass leaves, which a steep curve blows up like noise
_STEPS = 2.0  # of the format. So few are left at the curve's tip that its shape there is known no better
_COARSEST = 3e-4  # of the range. A larger step is the waveform's own, or shows as noise
_GRID = 257  # levels at which the curve is looked at
_QUIET_SLICES = 12  # in which the noise is measured
_BANDS = 8
_DRAWS = 32  # loud runs
_DEEPEST = 64  # samples whose roughness is measured
_ROUGHER = 5.0  # times the others in their passages. The crests of a voice are a little rougher by nature
_DIFFERENCE = np.array([1.0, -4.0, 6.0, -4.0, 1.0])


@dataclass(frozen=True, eq=False)
class DeepSaturation:
    limits: tuple[float, float]
    """Those samples lie at or beyond these levels, which are infinite for a side that has none."""
    noise: float
    """The deviation of the noise that followed the sensor."""
    trusted: bool
    """False where only the format's steps hide the curve's tip. Its samples then give no more than a bound."""

    def trust(self, chain: Chain, u: Floats) -> Floats:
        """One over the variance of that noise at the levels `u`, once the curve is undone."""
        grid = chain.grid(_GRID)
        return self.trusted / (self.noise * np.interp(u, grid, chain.spline.to_scipy()(grid, 1)).clip(1)) ** 2


def deep_saturation(recording: Recording, channel: int, sensor: Chain) -> DeepSaturation | None:
    """None where undoing the curve is all that it takes. `recording` is the sensor's output."""
    if not sensor.bent:
        return None
    low, high = np.clip(recording.rails[channel], *recording.usual[channel])
    grid, curve, rest = sensor.grid(_GRID, low, high), sensor.spline.to_scipy(), recording.rest[channel]
    slopes = curve(np.clip(grid, *sensor.domain), 1)
    steep = slopes > _STEEP * np.interp(rest, grid, slopes)
    if not steep.any():
        return None
    runs, weights = draw_runs(recording, _DRAWS, recording.slice_frames)
    x = runs[:, :, channel]
    deviation = np.sqrt(recording.slice_power[:, channel].mean())
    level = np.ptp(curve(np.clip([rest - deviation, rest + deviation], *sensor.domain))) / 2 + 1e-300
    steps = _STEPS * min(_format_step(x), _COARSEST * (high - low))
    least = _FILTER_ERROR * (high - low) if sensor.stage(Coupling) else steps
    noise = max(_noise_floor(recording, channel), least)
    if noise * slopes.max() < _DOUBTFUL * level:
        return None
    if noise > least:
        deep = _noise_when_deep(curve(np.clip(x, low, high)), np.interp(x, grid, slopes), (x > low) & (x < high))
        noise = max(min(noise, deep), least)
    doubtful = steep & (noise * slopes > _DOUBTFUL * level)
    power = np.interp(x, grid, doubtful * (noise * slopes / level) ** 2, left=0, right=0)
    trusted = bool(noise > steps)
    if weights @ power.mean(axis=1) < (_WORTHWHILE if trusted else _WORTHWHILE_AT_TIP):
        return None
    limits = grid[doubtful & (grid < rest)].max(initial=-np.inf), grid[doubtful & (grid > rest)].min(initial=np.inf)
    return DeepSaturation((float(limits[0]), float(limits[1])), float(noise), trusted)


def _format_step(x: Floats) -> float:
    """The least difference between two samples. It is next to 0 for floats."""
    return float(np.diff(np.unique(x)).min(initial=np.ptp(x)))


def _noise_floor(recording: Recording, channel: int) -> float:
    """The deviation of the loudest white noise that fits under the quietest passages."""
    power, size = recording.slice_power[:, channel], recording.slice_frames
    quiet = np.argsort(np.where(power > 0, power, np.inf), kind="stable")[:_QUIET_SLICES]
    x = np.array([recording.read_padded(start, start + size)[:, channel] for start in (quiet * size).tolist()], float)
    window = sine_window(size, 2)
    spectrum = (np.abs(scipy.fft.rfft(x * window)) ** 2).mean(axis=0) / (window @ window)
    return float(np.sqrt(np.quantile([band.mean() for band in np.array_split(spectrum, _BANDS)], 0.2)))


def _along_runs(runs: Floats, taps: Floats) -> Floats:
    return np.convolve(runs.ravel(), taps)[: runs.size].reshape(runs.shape)[:, len(taps) - 1 :]


def _noise_when_deep(y: Floats, slopes: Floats, clear: Bools) -> float:
    """The white noise that would make the deepest samples of the linear runs `y` as rough as they are.

    It is 0 unless they are rougher than the others: noise from before the sensor is not blown up.
    """
    rough = np.abs(_along_runs(y, _DIFFERENCE))
    gains = np.sqrt(_along_runs(slopes**2, _DIFFERENCE**2)) * (_along_runs(1.0 - clear, _DIFFERENCE**2) == 0)
    deepest = np.unravel_index(np.argpartition(-gains, min(_DEEPEST, gains.size - 1), None)[:_DEEPEST], gains.shape)
    if not gains[deepest].all() or np.median(rough[deepest]) < _ROUGHER * np.median(rough[deepest[0]]):
        return 0.0
    return float(np.median(rough[deepest] / gains[deepest])) / 0.6745
