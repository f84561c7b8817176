"""Excerpts for the marker, clean or overloaded, as they arrive after filters, gains, resampling and codecs."""

from dataclasses import dataclass

import numpy as np
from scipy import signal
from scipy.ndimage import uniform_filter1d

from benchmarks.training import aftermath
from benchmarks.training.aftermath import Generator, between, filtered
from benchmarks.training.corpus import Sound
from benchmarks.training.synthesizers import synthetic
from pnlcore.damage.marker_input import RATE, STRIDE

_FRAMES = 216 * STRIDE
SHARES = {"common_voice": 0.5, "librispeech": 0.14, "fluid_r3": 0.25, "sonic_pi": 0.11}
_SYNTHETIC, _CLIPPED, _SATURATED = 0.08, 0.55, 0.11
_MIXED_DOWN = 0.1  # share of the clipped lessons
_CODECS = [("aac", (48, 64, 64, 96, 128, 128)), ("libopus", (24, 32, 48, 48, 96)), ("libmp3lame", (48, 64, 96, 128))]
_PLAIN_CLIPPING, _PLAIN_SATURATION, _NONE = 10**-3.5, 10**-2.0, 10**-4.6  # distortion of 80 ms, against the sound


@dataclass(frozen=True)
class Lesson:
    heard: np.ndarray
    lost: np.ndarray
    excess: np.ndarray
    """What a repair should add."""
    damaged: np.ndarray
    """For each of the network's steps: 1, 0, or -1 where the distortion is too slight for either."""
    soft: bool
    down: int
    """The file held every `down`-th sample."""


def draw_lesson(corpus: dict[str, list[Sound]], rng: Generator, only_clipped: bool = False) -> Lesson:
    kind, lost = _CLIPPED / 2 if only_clipped else rng.random() - _SYNTHETIC, np.zeros(_FRAMES, dtype=bool)
    soft = _CLIPPED < kind < _CLIPPED + _SATURATED
    z = x = _synthetic(corpus, rng) if kind < 0 else _natural(corpus, rng)
    if 0 < kind < _CLIPPED + _SATURATED:
        z, x, lost = _overloaded(z, soft, rng)
    elif rng.random() < 0.4 * (kind > 0):
        z = x = aftermath.limited(z, rng)
    pair = _edited(np.array([x, z]), lost, corpus, rng)
    heard, (edited, truth), down = _delivered(pair, rng)
    spoilt, power = (
        uniform_filter1d(np.square(v).reshape(-1, STRIDE).sum(axis=1), 21) for v in (truth - edited, truth)
    )
    share = spoilt / (power + 1e-4 * power.max())
    damaged = np.where(share > (_PLAIN_SATURATION if soft else _PLAIN_CLIPPING), 1, np.where(share < _NONE, 0, -1))
    excess = truth - np.where(lost, heard, edited)
    heard, excess = (heard * 16_000).clip(-32_000, 32_000).round(), (excess * 16_000).clip(-6e4, 6e4)
    return Lesson(heard.astype(np.int16), lost, excess.astype(np.float16), damaged.astype(np.int8), soft, down)


def noise_lesson(rng: Generator) -> Lesson:
    """Hiss, static or wind, as clean sound. Cut off at a low rate, its crests look like a filtered rail's."""
    down = rng.choice([1, 2, 3, 3, 4, 6, 6])
    z = rng.standard_normal(_FRAMES // down) if rng.random() < 0.7 else rng.uniform(-1, 1, _FRAMES // down)
    z = signal.resample_poly(z, down, 1, window=("kaiser", 7))
    if rng.random() < 0.4:
        z = filtered(z, rng.choice([1, 2, 4]), between(rng, 100, 4000), rng.choice(["low", "low", "high"]))
    z = z * aftermath.fader(_FRAMES, rng) if rng.random() < 0.4 else z
    heard, _, down = _delivered(np.array([z, z]), rng)
    nothing, steps = np.zeros(_FRAMES, np.float16), np.zeros(_FRAMES // STRIDE, np.int8)
    return Lesson((heard * 16_000).round().astype(np.int16), nothing > 0, nothing, steps, False, down)


def _overloaded(z: np.ndarray, soft: bool, rng: Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The truth, the overloaded sound and its lost samples. Some devices overload at a low sample rate."""
    down = rng.choice([1] * 16 + [2, 3, 3, 3, 6])
    z = signal.resample_poly(z, 1, down, window=("kaiser", 8))
    if not soft and rng.random() < _MIXED_DOWN:
        z, x, lost = aftermath.mixed_down(z, RATE // down, rng)
    else:
        x, lost = (aftermath.saturated if soft else aftermath.clipped)(z, rng)
    z, x = signal.resample_poly([z, x], down, 1, axis=1, window=("kaiser", 7))
    return z, x, np.roll(lost.repeat(down), -(down // 2))


def _excerpt(corpus: dict[str, list[Sound]], rng: Generator, name: str | None = None) -> np.ndarray:
    """At another pitch and tone, with a peak of 1."""
    sounds = corpus[name or rng.choice(list(SHARES), p=list(SHARES.values()))]
    sound = sounds[rng.integers(len(sounds))]
    up = round(20 * RATE / sound.rate * between(rng, 0.72, 1.25))
    size, power = _FRAMES * 20 // up + 1, np.cumsum(np.square(sound.samples[::16], dtype=float))
    start = max(16 * int(np.searchsorted(power, rng.random() * power[-1])) - rng.integers(size), 0)
    start = min(start, max(len(sound.samples) - size, 0))
    z = signal.resample_poly(sound.samples[start : start + size], up, 20)[:_FRAMES]
    z = np.roll(np.pad(z, (0, _FRAMES - len(z))), rng.integers(_FRAMES - len(z) + 1))
    z = aftermath.equalised(z, rng, 9) + 1e-9 * rng.standard_normal(_FRAMES)
    return z / np.abs(z).max()


def _natural(corpus: dict[str, list[Sound]], rng: Generator) -> np.ndarray:
    z = _excerpt(corpus, rng)
    if rng.random() < 0.12:
        z = z + between(rng, 0.2, 1) * _excerpt(corpus, rng)
    if rng.random() < 0.15:
        z = aftermath.reverberant(z, rng)
    if rng.random() < 0.3:  # a phase of its own, and with it another shape of crest
        pole = np.exp(-2 * np.pi * between(rng, 60, 1500) / RATE)
        z = signal.lfilter([-pole, 1], [1, -pole], z)
    z = z + z.std() * between(rng, 1e-4, 3e-2) * rng.standard_normal(_FRAMES)
    if rng.random() < 0.2:
        rumble = filtered(rng.standard_normal(_FRAMES), 2, between(rng, 15, 300), "low")
        z = z + rumble * z.std() / rumble.std() * between(rng, 0.01, 0.3)
    return z


def _synthetic(corpus: dict[str, list[Sound]], rng: Generator) -> np.ndarray:
    z = synthetic(_FRAMES, rng) + 1e-9 * rng.standard_normal(_FRAMES)
    if rng.random() < 0.3:
        other, cut = _excerpt(corpus, rng) * between(rng, 0.1, 1.5), np.arange(_FRAMES) < rng.integers(_FRAMES)
        return np.where(cut ^ (rng.random() < 0.5), z, other) if rng.random() < 0.6 else z + 0.3 * other
    return z


def _edited(pair: np.ndarray, lost: np.ndarray, corpus: dict[str, list[Sound]], rng: Generator) -> np.ndarray:
    """The same linear steps for the overloaded sound and its truth. A cut to other sound also clears `lost`."""
    if (u := rng.random()) < 0.25:
        pair = filtered(pair, 1, between(rng, 8, 160), "high")
    elif u < 0.43:
        pair = filtered(aftermath.equalised(pair, rng, 5), rng.choice([1, 2, 2]), between(rng, 30, 130), "high")
    if (u := rng.random()) < 0.4:
        pair = pair * (aftermath.automatic_gain(pair[0], rng) if u < 0.22 else aftermath.fader(_FRAMES, rng))
    if rng.random() < 0.12:
        bed = _excerpt(corpus, rng, rng.choice(["fluid_r3", "fluid_r3", "sonic_pi"]))
        pair = pair + bed * pair[0].std() / bed.std() * between(rng, 0.03, 0.25)
    if rng.random() < 0.05:
        other = (np.arange(_FRAMES) < rng.integers(_FRAMES)) ^ (rng.random() < 0.5)
        pair[:, other], lost[other] = (
            (_excerpt(corpus, rng) * np.abs(pair[0]).max() * between(rng, 0.5, 3))[other],
            False,
        )
    return pair


def _delivered(pair: np.ndarray, rng: Generator) -> tuple[np.ndarray, np.ndarray, int]:
    """What the file holds, and the pair at its rate without its codec, both back at the marker's rate."""
    u = rng.random()
    telephone, down = u < 0.11, 6 if u < 0.13 else 3 if u < 0.25 else 2 if u < 0.28 else 1
    if telephone:
        pair = filtered(pair, rng.choice([1, 2, 2, 2]), (between(rng, 120, 330), rng.uniform(3200, 3700)), "band")
    pair = signal.resample_poly(pair, 1, down, axis=1, window=("kaiser", rng.uniform(5, 10)))
    pair *= rng.uniform(0.4, 0.9) / np.abs(pair[0]).max()
    heard, rate, u = pair[0], RATE // down, rng.random()
    if rng.random() < 0.05:  # 8 bits, or a very quiet passage
        step = between(rng, 0.003, 0.2 if np.array_equal(*pair) else 0.02)
        heard = np.round(heard / step) * step
    if down > 1 and u < (0.7 if telephone else 0.15):
        heard = aftermath.coded(heard, rng.choice(["pcm_mulaw", "pcm_mulaw", "adpcm_ima_wav"]), 64, rate)
    elif u < (0.62 if down == 1 else 0.45 if down < 6 else 0):
        codec, rates = _CODECS[rng.choice(len(_CODECS), p=[0.42, 0.26, 0.32])]
        if down == 1 and rng.random() < 0.12:  # a browser's recording, saved again
            heard = aftermath.coded(heard, "libopus", int(rng.choice([32, 64, 96])))
        heard = aftermath.coded(
            heard, codec, int(rng.choice(rates)) if down == 1 else int(rng.choice([24, 32, 48])), rate
        )
    heard, *pair = signal.resample_poly(np.vstack([heard, pair]), down, 1, axis=1)
    return heard, np.array(pair), down
