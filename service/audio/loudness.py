"""Loudness as ITU-R BS.1770 measures it."""

from collections.abc import Iterable

import numpy as np

from pnlcore.hosting import Floats
from service.audio.labels import SPEAKERS

_SHELF = 1681.974450955533, 3.999843853973347, 0.7071752369554196  # Hz, dB and Q, which give the standard's filter
_LOW_CUT = 38.13547087602444, 0.5003270373238773  # Hz and Q
_OFFSET_DB, _ABSOLUTE_GATE, _RELATIVE_GATE = -0.691, -70.0, -10.0
_STEP_SECONDS, _STEPS = 0.1, 4  # that make a block
_WEIGHTS = {"LFE": 0.0, "BL": 1.41, "BR": 1.41, "BC": 1.41, "SL": 1.41, "SR": 1.41}


class KWeighting:
    """Filters consecutive blocks of (frames, channels) into (channels, frames)."""

    def __init__(self, sample_rate: int) -> None:
        k, high = np.tan(np.pi * min(_SHELF[0] / sample_rate, 0.45)), 10 ** (_SHELF[1] / 20)
        middle, damping = np.sqrt(high) * k / _SHELF[2], k / _SHELF[2]
        shelf = np.array([high + middle + k * k, 2 * (k * k - high), high - middle + k * k, *_poles(k, damping)])
        k = np.tan(np.pi * min(_LOW_CUT[0] / sample_rate, 0.45))
        low_cut = _poles(k, k / _LOW_CUT[1])
        self._sections = np.array([shelf / shelf[3], [1, -2, 1, *low_cut / low_cut[0]]])
        self._state: Floats | None = None

    def __call__(self, block: Floats) -> Floats:
        from scipy.signal import sosfilt  # slow to import

        state = np.zeros((2, block.shape[1], 2)) if self._state is None else self._state
        weighted, self._state = sosfilt(self._sections, block.T, zi=state)
        return weighted


def integrated_lufs(blocks: Iterable[Floats], sample_rate: int, mask: int = 0) -> float:
    """`mask` names the channels' speakers. Silence gives minus infinity, and a short sound counts as one block."""
    weighting, step = KWeighting(sample_rate), max(round(_STEP_SECONDS * sample_rate), 1)
    speakers = [name for bit, name in enumerate(SPEAKERS) if mask >> bit & 1]
    steps, left = [], np.empty(0)
    for block in blocks:
        named = len(speakers) == block.shape[1] > 2
        weights = [_WEIGHTS.get(name, 1.0) for name in speakers] if named else np.ones(block.shape[1])
        power = np.concatenate([left, weights @ weighting(block) ** 2])
        whole, left = np.split(power, [len(power) // step * step])
        steps.append(whole.reshape(-1, step).mean(axis=1))
    powers = np.concatenate(steps) if sum(map(len, steps)) else left.mean(keepdims=True)
    powers = np.convolve(powers, np.ones(span := min(_STEPS, len(powers))) / span, "valid")
    powers = powers[powers > 10 ** ((_ABSOLUTE_GATE - _OFFSET_DB) / 10)]
    if not len(powers):
        return -np.inf
    return _OFFSET_DB + 10 * float(np.log10(powers[powers > powers.mean() * 10 ** (_RELATIVE_GATE / 10)].mean()))


def _poles(k: float, damping: float) -> Floats:
    return np.array([1 + damping + k * k, 2 * (k * k - 1), 1 - damping + k * k])
