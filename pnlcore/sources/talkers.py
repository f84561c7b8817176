"""Tell when each microphone's own talker speaks, where every talker has a microphone.

A microphone has a talker if it is at times louder than the other tracks' bleed can explain. How much of one track
bleeds into another is measured, so the gains do not matter.
"""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy.ndimage import minimum_filter1d, uniform_filter1d

from pnlcore.chain.curve import Linearizer
from pnlcore.numerics.arrays import Floats, Ints, Progress
from pnlcore.numerics.hermitian import squared
from pnlcore.numerics.stft import analyze, frame_length, sine_window
from pnlcore.numerics.threads import in_order
from pnlcore.recording.recording import Recording
from pnlcore.sources.directions import channel_scales
from pnlcore.sources.room.finding import scaled_reader
from pnlcore.sources.room.sampling import Passages, Reader, passages_with

_STEP_SECONDS = 0.032
_VOICE = (150.0, 6000.0)  # Hz
_SYLLABLE = 5  # steps over which levels are taken: one step alone may lie in a notch of the room
_DECAY = 0.55  # of the echoes' power in one step, for an RT60 of 0.75 s
_HELD = 16  # steps after which they are gone
_NOISE_QUANTILE, _FAINTEST = 0.02, 1e-6
_ABSENT = 1e-3  # what a step counts for, for each device that does not run in it
_OWN = 5.0  # times what bleed and noise explain, from which a track holds sound of its own
_ALONE_QUANTILE = 0.3  # of another track's level while a talker speaks: above it, that track's talker may speak too
_DB_PER_SECOND, _FARTHEST = 15_000.0, 0.002  # what arriving first counts for against arriving louder, and up to when


@dataclass(frozen=True, eq=False)
class Talkers:
    """Of the linearised channels divided by `scales`."""

    scales: Floats
    passages: Passages
    """In which every talker is heard."""
    microphones: Ints
    """The channel of each talker."""
    gains: Floats
    """For each of those: with these, any two talkers bleed into each other's tracks equally."""
    delays: Floats
    """(talkers, channels): seconds, against the talker's own channel."""
    step: int
    power: Floats
    """(talkers, steps): what bleed and noise do not explain. Step t is centred on frame t * step."""


def find_talkers(recording: Recording, linearize: Linearizer, progress: Progress) -> Talkers:
    scales, rate = channel_scales(recording, linearize), recording.info.sample_rate
    read, step = scaled_reader(recording, linearize, scales), frame_length(_STEP_SECONDS, rate)
    levels = _Levels(_voice_power(recording, read, step, progress))
    used = np.flatnonzero(levels.power.max(axis=1) > _OWN * levels.noise[:, 0]).tolist()
    while True:
        excess, bleed = levels.excess(used)
        moments = (levels.power[used] * excess * levels.weights(used)).argmax(axis=1) * step
        heard = [_arrivals(read, at, c, step, rate) for at, c in zip(moments.tolist(), used, strict=True)]
        delays, sizes = np.reshape(heard, (len(used), 2, len(scales))).swapaxes(0, 1)
        explained = np.flatnonzero(excess.max(axis=1) < _OWN).tolist()
        if len(used) < 2 or not explained:
            break
        # Two tracks with the same talker explain each other. The one that hears them later and fainter goes.
        ranks = _DB_PER_SECOND * delays.clip(-_FARTHEST, _FARTHEST) - 20 * np.log10(sizes * scales + 1e-300)
        del used[min(explained, key=lambda k: np.delete(ranks[k] - ranks[k, used[k]], used[k]).min())]
    gains = np.exp(np.log(bleed.T / bleed).sum(axis=1) / (4 * max(len(used), 1)))
    power = levels.power[used] * (1 - 1 / excess).clip(0) * gains[:, None] ** 2
    passages = passages_with(recording, np.log(excess.clip(1)) * levels.weights(used), step)
    return Talkers(scales, passages, np.array(used, dtype=int), gains, delays, step, power)


class _Levels:
    """Each is (channels, steps)."""

    def __init__(self, power: Floats) -> None:
        sounded = np.maximum.accumulate(power > 0, axis=1) & np.maximum.accumulate(power[:, ::-1] > 0, axis=1)[:, ::-1]
        inside = minimum_filter1d(sounded, 2 * _SYLLABLE + 1)
        self.ran = inside | ~inside.any(axis=1, keepdims=True)
        """False before a device starts and after it stops. That silence tells nothing of what it hears."""
        quiet = [np.quantile(own[ran], _NOISE_QUANTILE) for own, ran in zip(power, self.ran, strict=True)]
        self.noise = np.array(quiet)[:, None] + _FAINTEST * power.mean() + 1e-20
        held = power.copy()
        for lag in range(1, _HELD):
            np.maximum(held[:, lag:], _DECAY**lag * power[:, :-lag], out=held[:, lag:])
        self.power, self.ringing = (uniform_filter1d(each, _SYLLABLE).clip(self.noise) for each in (power, held))

    def weights(self, used: list[int]) -> Floats:
        """Of each step. While a device does not run, its talker seems to belong to the others."""
        return _ABSENT ** (~self.ran[used]).sum(axis=0)

    def excess(self, used: list[int]) -> tuple[Floats, Floats]:
        """Of these channels: each one's power over what the rest explain, and the share of column j that row i hears.

        The least share ever seen is too low after a bump on a microphone. It serves to find when each talker speaks.
        """
        power, ringing, noise, others = self.power[used], self.ringing[used], self.noise[used], 1 - np.eye(len(used))
        ran, counts = self.ran[used], self.weights(used)
        bleed = np.array([(own / power)[:, each].min(axis=1) for own, each in zip(power, ran, strict=True)])
        bleed = bleed.reshape(others.shape)
        for j, own in enumerate(power / ((bleed * others) @ ringing + noise)):
            speaks = own >= min(_OWN, own.max())
            shares, weights = power[:, speaks] / power[j, speaks], (counts * np.sqrt(power[j]))[speaks]
            bleed[:, j] = np.quantile(shares, _ALONE_QUANTILE, axis=1, weights=weights, method="inverted_cdf")
        return power / ((bleed * others) @ ringing + noise), bleed


def _voice_power(recording: Recording, read: Reader, step: int, progress: Progress) -> Floats:
    info = recording.info
    low, high = (round(2 * hertz * step / info.sample_rate) for hertz in _VOICE)

    def measure(start: int, stop: int) -> Floats:
        y = read(start - step, stop + -stop % step)
        return squared(analyze(y, sine_window(2 * step), step)[:, :, min(low, step // 8) : high]).sum(
            axis=2, dtype=float
        )

    parts = []
    for (start, _), part in zip(recording.spans(step), in_order(measure, recording.spans(step)), strict=True):
        progress("sources", start / info.frames)
        parts.append(part)
    return np.concatenate(parts, axis=1)


def _arrivals(read: Reader, moment: int, channel: int, step: int, rate: int) -> tuple[Floats, Floats]:
    """In the second around a frame: the seconds by which each channel is later than this one, and its deviation."""
    y = read(moment - _HELD * step, moment + _HELD * step)
    spectra = analyze(y, sine_window(4 * step), step)
    cross = spectra * spectra[channel].conj()
    lags = np.abs(scipy.fft.irfft((cross / (np.abs(cross) + 1e-20) ** 0.8).sum(axis=1))).argmax(axis=1)
    return ((lags + 2 * step) % (4 * step) - 2 * step) / rate, y.std(axis=1)
