"""Random overloads, and what happens to a take after one. Sound is at 48 kHz, with time on the last axis."""

import io
from collections.abc import Callable

import av
import numpy as np
from scipy import signal
from scipy.ndimage import minimum_filter1d, uniform_filter1d

RATE = 48_000
Generator = np.random.Generator

_CONTAINERS = {"aac": "adts", "libopus": "ogg", "libmp3lame": "mp3", "pcm_mulaw": "wav", "adpcm_ima_wav": "wav"}
_BENDS: list[Callable[[np.ndarray], np.ndarray]] = [
    np.tanh,
    np.arctan,
    lambda t: t / (1 + np.abs(t)),
    lambda t: t / np.sqrt(1 + t * t),
    lambda t: t / (1 + t**4) ** 0.25,
    lambda t: np.sign(t) * -np.expm1(-np.abs(t)),
    lambda t: np.sin(t.clip(-np.pi / 2, np.pi / 2)),
    np.arcsinh,
]


def between(rng: Generator, low: float, high: float) -> float:
    """Evenly on a log scale."""
    return float(low * (high / low) ** rng.random())


def level_for(z: np.ndarray, decibels: float) -> float:
    """The level at which clipping leaves a distortion that far down."""
    sizes = np.abs(z[::4])
    levels = sizes.max() * np.geomspace(0.01, 0.97, 40)
    lost = np.square((sizes - levels[:, None]).clip(0)).sum(axis=1) / (sizes @ sizes)
    return float(np.interp(decibels, -10 * np.log10(lost + 1e-12), levels))


def clipped(z: np.ndarray, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """The clipped sound, and its lost samples. Some rails are unequal, and some have a small knee."""
    level = level_for(z, rng.uniform(5, 14) if rng.random() < 0.55 else rng.uniform(1, 33))
    limit = np.where(z > 0, level * (1 if rng.random() < 0.75 else between(rng, 0.8, 2.5)), level)
    if rng.random() < 0.85:
        return z.clip(-limit, limit), np.abs(z) > limit
    knee = between(rng, 6, 20)
    return z / (1 + np.abs(z / limit) ** knee) ** (1 / knee), np.abs(z) > limit


def mixed_down(z: np.ndarray, rate: int, rng: Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Two microphones hear the sound, clip, and are summed: the true sum, the clipped one, and its lost samples."""
    other = between(rng, 0.4, 1.1) * np.roll(z, round(rng.random() ** 2 * 0.0015 * rate))
    if rng.random() < 0.4:
        other = reverberant(other, rng)
    level, pair = level_for(z, rng.uniform(4, 16)), np.array([z, other])
    return pair.sum(axis=0), pair.clip(-level, level).sum(axis=0), (np.abs(pair) > level).any(axis=0)


def saturated(z: np.ndarray, rng: Generator) -> tuple[np.ndarray, np.ndarray]:
    """The sound through a soft curve with slope 1 at rest, and the samples where that curve is nearly flat."""
    bend, bias = _BENDS[rng.integers(len(_BENDS))], rng.uniform(-0.4, 0.4) * (rng.random() < 0.35)
    scale = np.abs(z).max() / between(rng, 1.5, 7 if rng.random() < 0.8 else 30)

    def curve(v: np.ndarray) -> np.ndarray:
        return (bend(v / scale + bias) - bend(np.array(bias))) * scale

    step = 1e-4 * scale
    gain, x = 2 * step / np.diff(curve(np.array([-step, step])))[0], curve(z)
    return gain * x, gain * (curve(z + step) - x) < 0.1 * step


def limited(z: np.ndarray, rng: Generator) -> np.ndarray:
    """Through a limiter that looks ahead, and so flattens no crest."""
    size, ceiling = round(between(rng, 0.002, 0.02) * RATE) | 1, np.abs(z).max() * between(rng, 0.15, 0.7)
    needed = minimum_filter1d(ceiling / np.maximum(np.abs(z), ceiling), size)
    return z * uniform_filter1d(uniform_filter1d(needed, size // 2), size // 2)


def filtered(x: np.ndarray, order: int, hertz: float | tuple[float, float], kind: str) -> np.ndarray:
    return signal.sosfilt(signal.butter(order, hertz, kind, fs=RATE, output="sos"), x)


def equalised(x: np.ndarray, rng: Generator, decibels: float) -> np.ndarray:
    """A bass shelf and a peak, each by up to so many decibels."""
    (bass, peak), middle = 10 ** (rng.uniform(-decibels, decibels, 2) / 20) - 1, between(rng, 600, 7000)
    low, band = filtered(x, 1, between(rng, 120, 400), "low"), filtered(x, 1, (middle / 1.5, middle * 1.5), "band")
    return x + bass * low + peak * band


def fader(frames: int, rng: Generator) -> np.ndarray:
    turns = np.linspace(0, frames, 2 + int(frames / (between(rng, 0.25, 1.5) * RATE)))
    return np.interp(np.arange(frames), turns, 10 ** (rng.uniform(-13, 0, len(turns)) / 20))


def automatic_gain(x: np.ndarray, rng: Generator) -> np.ndarray:
    """The gain that a compressor gives to `x`."""
    peaks = np.abs(x[: len(x) // 48 * 48]).reshape(-1, 48).max(axis=1)
    attack, release, level, held = between(rng, 4, 40), between(rng, 80, 800), [], peaks.max() * rng.random() ** 2
    for peak in peaks.tolist():
        held += (peak - held) / (attack if peak > held else release)
        level.append(held)
    gain = np.maximum(np.array(level) / (peaks.max() * between(rng, 0.12, 0.6)), 1) ** -rng.uniform(0.3, 0.8)
    return np.interp(np.arange(len(x)), 48 * np.arange(len(gain)), gain)


def reverberant(z: np.ndarray, rng: Generator) -> np.ndarray:
    tail = rng.standard_normal(round(between(rng, 0.05, 0.3) * RATE))
    tail = filtered(tail * np.geomspace(1, 0.02, len(tail)), 1, between(rng, 1500, 8000), "low")
    return z + signal.fftconvolve(z, tail * between(rng, 0.1, 1) / np.linalg.norm(tail))[: len(z)]


def coded(x: np.ndarray, codec: str, kbits: int, rate: int = RATE) -> np.ndarray:
    """Encoded and decoded, and in step with `x`, whose peak is under 1."""
    file = io.BytesIO()
    with av.open(file, "w", format=_CONTAINERS[codec]) as container:
        stream = container.add_stream(codec, rate=rate, layout="mono", bit_rate=1000 * kbits)
        frame = av.AudioFrame.from_ndarray(x[None].astype(np.float32), format="flt", layout="mono")
        frame.sample_rate = rate
        container.mux([*stream.encode(frame), *stream.encode()])
    file.seek(0)
    with av.open(file) as container:
        convert = av.AudioResampler("flt", "mono", rate)
        y = np.hstack([part.to_ndarray()[0] for frame in container.decode() for part in convert.resample(frame)])
    y = np.pad(y, (0, len(x) + 4096))[: len(x) + 4096]
    late = int(signal.fftconvolve(y, x[::-1].astype(np.float32), "valid").argmax())
    return y[late : late + len(x)].astype(float)
