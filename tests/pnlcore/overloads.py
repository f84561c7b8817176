"""Generated takes that were overloaded and then coded, filtered or edited, each with its truth."""

from functools import cache

import numpy as np
from scipy import signal

from benchmarks.clipping import clip_to
from benchmarks.training.aftermath import coded
from tests.pnlcore.voices import RATE, voice


def talker(seed=0, seconds=2.0):
    """A generated voice whose crests lean, as those of a glottis do."""
    z = signal.lfilter([1], [1, -0.8], voice(seed, seconds))
    return (z / np.abs(z).max()).astype(np.float32)


def fader(x):
    return x * 10 ** (np.interp(np.arange(len(x)), np.linspace(0, len(x), 4), [-10, 0, -12, -4]) / 20)


def low_cut(x):
    return signal.lfilter(*signal.butter(1, 90, "high", fs=RATE), x)


def between_louder_talkers(x):
    return np.concatenate([0.9 * talker(1), x, 0.9 * talker(2)])


def saturated(z):
    return np.tanh(3 * z) / 3


def wrapped(z):
    return (z + 1) % 2 - 1


EDITS = {"plain": np.asarray, "fader": fader, "low cut": low_cut, "insert": between_louder_talkers}


@cache
def take(overload, after):
    """The file and its truth, as float32. `after` is an edit or a codec."""
    z = talker()
    x = {"clipped": clip_to(z, 10), "saturated": saturated(z), "clean": z}[overload]
    if after == "adpcm at full scale":  # its noise leaves only some of a flat top's samples on the rail
        x, z, after = x / np.abs(x).max(), z / np.abs(x).max(), "adpcm_ima_wav"
    x, z = (EDITS[after](x), EDITS[after](z)) if after in EDITS else (coded(x, after, 48, RATE), z)
    return x.astype(np.float32), z.astype(np.float32)


def error_db(y, truth):
    return 10 * np.log10(
        np.sum(np.square(truth, dtype=float)) / (np.sum(np.square(y.ravel() - truth, dtype=float)) + 1e-30)
    )


def outside(regions, frames, channel=0):
    mask = np.ones(frames, dtype=bool)
    for region in regions:
        mask[region.start : region.stop] &= region.channel != channel
    return mask
