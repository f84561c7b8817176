"""The speech, and the paper's ways of mixing it."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile as sf
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.signal import resample_poly

from pnlcore.arrays import Floats

RATE, SECONDS = 20_000, 5
CONDITIONS = ("as recorded", "gated")
WEIGHTS = (0.1, 0.5, 0.9)

Sensor = Callable[[Floats], Floats]
EQ_25 = np.array([[1, 1, 0.9], [-0.9, 0.5, 1]])
EQ_26: tuple[Sensor, ...] = (lambda t: np.tanh(t) + t, lambda t: np.tanh(10 * t))
EQ_31: tuple[Sensor, ...] = (lambda t: np.tanh(t) + 0.1 * t, lambda t: t)
EQ_32: tuple[Sensor, ...] = (np.tanh, np.tanh)

_SUFFIXES = {".aif", ".aiff", ".flac", ".ogg", ".wav"}
_DRAWS = 28
_MAX_FILES = 64  # 28 pairs cannot use many more
_GATE_FRAME = RATE // 50  # 20 ms
_GATE_BELOW_PEAK = 1e-3  # a frame 30 dB under the loudest is a pause
_GATE_ABOVE_FLOOR = 4.0  # and so is one within 6 dB of the quietest twentieth, for a noisy recording


@dataclass(frozen=True, eq=False)
class Mixture:
    sources: Floats  # (sources, frames)
    matrix: Floats  # (channels, sources)
    sensors: Sequence[Sensor]

    def linear(self) -> Floats:
        return (self.matrix @ self.sources).T

    def observed(self) -> Floats:
        return np.stack([f(z) for f, z in zip(self.sensors, self.linear().T, strict=True)], axis=1)

    def true_curves(self) -> list[Floats]:
        """For each source, (2, 200): where 200 even steps from its 0.1 to its 99.9 percentile amplitude fall."""
        curves = []
        for source, column in zip(self.sources, self.matrix.T, strict=True):
            amplitudes = np.linspace(np.percentile(source, 0.1), np.percentile(source, 99.9), 200)
            curves.append(np.stack([f(a * amplitudes) for f, a in zip(self.sensors, column, strict=True)]))
        return curves


@dataclass(frozen=True, eq=False)
class Material:
    speech: dict[str, list[Floats]]
    """The same talkers under each of `CONDITIONS`."""
    quick: bool
    """One draw of talkers, and one set of sensors for each λ."""

    @classmethod
    def load(cls, folder: Path, quick: bool) -> "Material":
        paths = sorted(path for path in folder.rglob("*") if path.suffix.lower() in _SUFFIXES)
        shuffled = (paths[i] for i in np.random.default_rng(0).permutation(len(paths)))
        speech = list(itertools.islice((s for s in map(_read, shuffled) if s is not None), 3 if quick else _MAX_FILES))
        if len(speech) < 3:
            raise ValueError(f"{folder} holds {len(speech)} sound files of at least {SECONDS} s; 3 are needed.")
        return cls(dict(zip(CONDITIONS, (speech, [gated(s) for s in speech]), strict=True)), quick)

    def pairs(self, condition: str, weight: float) -> Iterator[Mixture]:
        """Section VI-A: Eq. 30 with each of the three sets of sensors."""
        sets = [EQ_26, EQ_31, EQ_32]
        sets = [sets[WEIGHTS.index(weight)]] if self.quick else sets
        for sources, sensors in itertools.product(self._groups(condition, 2), sets):
            yield Mixture(sources, np.array([[1, weight], [-weight, 1]]), sensors)

    def triples(self, condition: str) -> Iterator[Mixture]:
        """The example of Eqs. 25 and 26."""
        return (Mixture(sources, EQ_25, EQ_26) for sources in self._groups(condition, 3))

    def _groups(self, condition: str, size: int) -> Iterator[Floats]:
        speech, rng = self.speech[condition], np.random.default_rng(size)
        groups = list(itertools.combinations(range(len(speech)), size))
        for chosen in rng.permutation(len(groups))[: 1 if self.quick else _DRAWS]:
            yield np.stack([speech[i] for i in rng.permutation(groups[chosen])])


def gated(speech: Floats) -> Floats:
    """Pauses set to exact silence, with 5 ms fades."""
    power = uniform_filter1d(speech**2, _GATE_FRAME)
    threshold = max(_GATE_BELOW_PEAK * power.max(), _GATE_ABOVE_FLOOR * np.percentile(power, 5))
    fade = _GATE_FRAME // 4
    sounding = maximum_filter1d((power > threshold).astype(float), fade)
    return speech * np.convolve(sounding, np.full(fade, 1 / fade), "same")


def _read(path: Path) -> Floats | None:
    """The first five seconds of the first channel at 20 kHz, centred, with a peak of 1."""
    try:
        rate = sf.info(path).samplerate
        speech = sf.read(path, frames=SECONDS * rate, always_2d=True)[0][:, 0]
    except sf.LibsndfileError:
        return None
    if len(speech) < SECONDS * rate or not np.ptp(speech) > 0:
        return None
    common = math.gcd(RATE, rate)
    speech = resample_poly(speech - speech.mean(), RATE // common, rate // common)
    return speech / np.abs(speech).max()
