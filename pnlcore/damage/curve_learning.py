"""Learn a stream's saturating curve from its last seconds, as one would from a file that held them."""

import numpy as np

from pnlcore.chain.chain import Chain
from pnlcore.damage.diagnosis import Examination
from pnlcore.damage.signs import QUIET
from pnlcore.estimation.fitting import fit_sensors
from pnlcore.numerics.arrays import Floats, no_progress
from pnlcore.recording.checks import open_recording

_MEMORY_SECONDS = 6.0
_FIRST_WAIT = 1.0  # seconds of sound between two fits
_LONGEST_WAIT = 4.0
_SOONEST = 0.3  # where the sound goes beyond the curve
_SIGNS = 3  # hops that must seem saturated before a curve is sought
_BEYOND = 0.1  # of the curve's range. Sound that passes it by more has not come through that sensor


class CurveLearner:
    def __init__(self, sample_rate: int, hop: int) -> None:
        self._rate, self._hop = sample_rate, hop
        self._heard: Floats = np.zeros(0, np.float32)
        self._chain: Chain | None = None
        self._range = 0.0, 0.0
        self._peak, self._signs, self._since, self._wait = 0.0, 0, 0.0, _FIRST_WAIT

    def note_sign(self) -> None:
        """The last hop seemed saturated."""
        self._signs += 1

    def chain_for(self, coming: Floats) -> Chain | None:
        """It is fitted anew now and then, and when the sound goes beyond it. Pauses do not count."""
        low, high = float(coming.min()), float(coming.max())
        self._peak = max(self._peak, high - low)
        if high - low <= QUIET * self._peak:
            return self._chain
        self._since += self._hop / self._rate
        beyond = max(self._range[0] - low, high - self._range[1]) / np.ptp(self._range) if self._chain else 0.0
        due = self._since >= self._wait and (self._chain or self._signs >= _SIGNS)
        if due or (beyond > 0 and self._since >= _SOONEST):
            self._fit(np.append(self._heard, coming))
        elif beyond > _BEYOND:
            self._chain = None
        self._heard = np.append(self._heard, coming[: self._hop])[-round(_MEMORY_SECONDS * self._rate) :]
        return self._chain

    def _fit(self, x: Floats) -> None:
        recording = open_recording(x, self._rate, to_identify=False)
        fit, sensor_output = fit_sensors(recording, no_progress)
        [chain] = fit.sensors
        self._chain = chain if chain.bent and Examination(recording, sensor_output, [chain], fit).winners else None
        self._range, self._peak = (float(x.min()), float(x.max())), float(np.ptp(x))
        self._signs, self._since = 0, 0.0
        self._wait = min(max(len(x) / self._rate / 2, _FIRST_WAIT), _LONGEST_WAIT)
