"""Mixtures of real speech with known truth, and how results are scored against it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile as sf
from scipy.optimize import linear_sum_assignment
from scipy.signal import resample_poly

from pnlcore.numerics.arrays import Floats

SECONDS = 5
CEILING_DB = 80.0
Sensor = Callable[[Floats], Floats]

PAPER_SENSORS: tuple[tuple[Sensor, Sensor], ...] = (
    (lambda t: np.tanh(t) + t, lambda t: np.tanh(10 * t)),  # Eq. 26
    (lambda t: np.tanh(t) + 0.1 * t, lambda t: t),  # Eq. 31
    (np.tanh, np.tanh),  # Eq. 32
)
PAPER_MATRIX = np.array([[1, 1, 0.9], [-0.9, 0.5, 1]])  # Eq. 25

_SUFFIXES = {".aif", ".aiff", ".flac", ".ogg", ".wav"}
_MAX_FILES = 64


@dataclass(frozen=True, eq=False)
class Scene:
    sources: Floats  # (sources, frames)
    matrix: Floats  # (channels, sources)
    sensors: Sequence[Sensor]
    rate: int = 16_000
    bits: int | None = None
    noise_db: float | None = None
    """White noise after the sensors, this far below each channel."""
    after: Callable[[Floats], Floats] = np.asarray
    """A filter of (frames, channels) after the sensors. The truth passes through it too."""

    def linear(self) -> Floats:
        return self.after((self.matrix @ self.sources).T)

    def separated(self) -> Floats:
        return self.after(self.sources.T).T

    def observed(self) -> Floats:
        x = self.after(bend((self.matrix @ self.sources).T, self.sensors))
        if self.noise_db is not None:
            x += x.std(axis=0) * 10 ** (-self.noise_db / 20) * np.random.default_rng(0).standard_normal(x.shape)
        return x if self.bits is None else np.round(x * 2 ** (self.bits - 1)) / 2 ** (self.bits - 1)

    def true_curves(self) -> list[Floats]:
        """For each source, (channels, 200): where even steps from its 0.1 to its 99.9 percentile amplitude fall."""
        steps = np.linspace(*np.percentile(self.sources, [0.1, 99.9], axis=1), 200).T
        return [bend(np.outer(s, column), self.sensors).T for s, column in zip(steps, self.matrix.T, strict=True)]


def bend(linear: Floats, sensors: Sequence[Sensor]) -> Floats:
    return np.stack([f(z) for f, z in zip(sensors, linear.T, strict=True)], axis=1)


def load_speech(folder: Path, rate: int, fewest: int) -> list[Floats]:
    """The first five seconds of the first channel of up to 64 files, centred, with a peak of 1."""
    paths = sorted(path for path in folder.rglob("*") if path.suffix.lower() in _SUFFIXES)
    speech = []
    for i in np.random.default_rng(0).permutation(len(paths)):
        if len(speech) < _MAX_FILES and (talker := _read(paths[i], rate)) is not None:
            speech.append(talker)
    if len(speech) < fewest:
        raise SystemExit(f"{folder} holds {len(speech)} sound files of at least {SECONDS} s; {fewest} are needed.")
    return speech


def _read(path: Path, rate: int) -> Floats | None:
    try:
        own = sf.info(path).samplerate
        speech = sf.read(path, frames=SECONDS * own, always_2d=True)[0][:, 0]
    except sf.LibsndfileError:
        return None
    if len(speech) < SECONDS * own or not np.ptp(speech) > 0:
        return None
    common = math.gcd(rate, own)
    speech = resample_poly(speech - speech.mean(), rate // common, own // common)
    return speech / np.abs(speech).max()


class Stage:
    """Draws talkers, matrices and sensors."""

    def __init__(self, speech: list[Floats], seed: int) -> None:
        self.speech, self.rng = speech, np.random.default_rng(seed)

    def talkers(self, count: int) -> Floats:
        return np.stack([self.speech[i] for i in self.rng.choice(len(self.speech), count, replace=False)])

    def matrix(self, channels: int, sources: int) -> Floats:
        """Unit columns with gains of either sign, 18 degrees apart, and 5 with the signs dropped."""
        while True:
            matrix = self.rng.uniform(0.25, 1, (channels, sources)) * self.rng.choice([-1, 1], (channels, sources))
            matrix /= np.linalg.norm(matrix, axis=0)
            cosines = (np.abs(np.triu(m.T @ m, 1)).max() for m in (matrix, np.abs(matrix)))
            if all(cosine < np.cos(np.radians(least)) for cosine, least in zip(cosines, (18, 5), strict=True)):
                return matrix

    def sensor(self) -> Sensor:
        """A soft saturator of random shape, drive and bias, within ±1."""
        shapes: list[Sensor] = [np.tanh, np.arctan, lambda t: t / np.sqrt(1 + t * t), lambda t: t / (1 + np.abs(t))]
        kind, drive = self.rng.integers(len(shapes)), self.rng.uniform(2, 5)
        bias = np.array(self.rng.uniform(-0.3, 0.3) * self.rng.integers(2) * (kind < 3))
        return lambda t: 0.5 * (shapes[kind](drive * t + bias) - shapes[kind](bias))

    def scene(self, channels: int, sources: int) -> Scene:
        """Soft saturation, stored in 16 bits."""
        sensors = [self.sensor() for _ in range(channels)]
        return Scene(self.talkers(sources), self.matrix(channels, sources), sensors, bits=16)

    def paper(self, weight: float) -> Scene:
        """Eq. 30, with one of the paper's three pairs of sensors."""
        sensors = PAPER_SENSORS[self.rng.integers(len(PAPER_SENSORS))]
        return Scene(self.talkers(2), np.array([[1, weight], [-weight, 1]]), sensors)


def decibels(estimate: Floats, truth: Floats) -> float:
    """Scale-invariant signal-to-distortion ratio."""
    estimate, truth = estimate.astype(float), truth.astype(float)
    kept = (estimate @ truth) ** 2 / (truth @ truth)
    lost = max(float(estimate @ estimate - kept), 1e-300)
    return float(np.clip(10 * np.log10(kept / lost + 1e-300), -CEILING_DB, CEILING_DB))


def worst_channel_db(estimate: Floats, truth: Floats) -> float:
    return min(map(decibels, estimate.T, truth.T))


def separation_db(estimates: Floats, sources: Floats) -> float:
    """The mean over the sources, best paired with (frames, estimates). A source left over counts as 0 dB."""
    table = np.array([[decibels(estimate, source) for estimate in estimates.T] for source in sources])
    return float(table[linear_sum_assignment(table, maximize=True)].sum() / len(sources))


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_head(*titles: str) -> None:
    print()
    print_row(*titles)
    print_row(*["---"] * len(titles))
