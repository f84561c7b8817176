"""The speech, and the paper's ways of mixing it."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from benchmarks.scenes import PAPER_MATRIX, PAPER_SENSORS, Scene, load_speech
from pnlcore.numerics.arrays import Floats

RATE = 20_000
CONDITIONS = ("as recorded", "gated")
WEIGHTS = (0.1, 0.5, 0.9)

_DRAWS = 28
_GATE_FRAME = RATE // 50  # 20 ms
_GATE_BELOW_PEAK = 1e-3  # a frame 30 dB under the loudest is a pause
_GATE_ABOVE_FLOOR = 4.0  # and so is one within 6 dB of the quietest twentieth, for a noisy recording


@dataclass(frozen=True, eq=False)
class Material:
    speech: dict[str, list[Floats]]
    """The same talkers under each of `CONDITIONS`."""
    quick: bool
    """One draw of talkers, and one set of sensors for each λ."""

    @classmethod
    def load(cls, folder: Path, quick: bool) -> "Material":
        speech = load_speech(folder, RATE, 3)[: 3 if quick else None]
        return cls(dict(zip(CONDITIONS, (speech, [gated(s) for s in speech]), strict=True)), quick)

    def pairs(self, condition: str, weight: float) -> Iterator[Scene]:
        """Section VI-A: Eq. 30 with each of the three sets of sensors."""
        sets = [PAPER_SENSORS[WEIGHTS.index(weight)]] if self.quick else PAPER_SENSORS
        for sources, sensors in itertools.product(self._groups(condition, 2), sets):
            yield Scene(sources, np.array([[1, weight], [-weight, 1]]), sensors, RATE)

    def triples(self, condition: str) -> Iterator[Scene]:
        """The example of Eqs. 25 and 26."""
        return (Scene(sources, PAPER_MATRIX, PAPER_SENSORS[0], RATE) for sources in self._groups(condition, 3))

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
