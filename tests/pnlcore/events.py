"""A conversation of generated voices, as devices with clocks of their own record it."""

from functools import cache

import numpy as np
from scipy import signal

from benchmarks.devices import RATE, conversation, heard
from tests.pnlcore.voices import voice


@cache
def _images(devices, seconds, seed):
    rng = np.random.default_rng(seed)
    turns = [voice(100 * seed + k, 2.0) for k in range(seconds)]
    turns = [each + 0.05 * np.abs(signal.hilbert(each)) * rng.standard_normal(len(each)) for each in turns]  # breath
    return 0.3 * heard(conversation(turns, devices, seconds, rng), devices, rng, echo=0.15)


def recorded(clocks, seed=1):
    """Each device's file, and on the event's clock its own talker alone."""
    images = _images(len(clocks), int(max(clock.stop for clock in clocks)) + 1, seed)
    sounds = images.sum(axis=0) + 1e-4 * np.random.default_rng(seed).standard_normal(images.shape[1:])
    return [clock.record(x) for clock, x in zip(clocks, sounds, strict=True)], np.einsum("kkt->kt", images)


def likeness_db(track, truth, seconds=(3, 17)):
    """Signal to error at the best small delay, where all devices ran. Both are on the event's clock."""
    start, stop = (RATE * each for each in seconds)
    lags = signal.resample(signal.correlate(track[start - 400 : stop + 400], truth[start:stop], "valid"), 801 * 32)
    turn = np.exp(2j * np.pi * np.fft.rfftfreq(len(track)) * (lags.argmax() / 32 - 400))
    moved, truth = np.fft.irfft(np.fft.rfft(track) * turn, len(track))[start:stop], truth[start:stop]
    share = (moved @ truth) ** 2 / (moved @ moved) / (truth @ truth)
    return 10 * np.log10(share / (1 - share))
