"""Data may have any rate. A curve has no memory, so such data is analysed as if it were sound, at a rate that suits."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from pnlcore.errors import InputError
from pnlcore.params import MAX_DATA_RATE, MIN_DATA_RATE, Params
from pnlcore.recording.checks import MAX_RATE, MIN_RATE, MIN_SECONDS
from pnlcore.result import AudioInfo, Identification

_USUAL_RATE = 16_000
_LEAST_OWN_RATE = 8_000  # under it, the frames of the analysis would hold too few samples
_SECONDS = 0.5  # that short data is made to last


@dataclass(frozen=True)
class Timebase:
    recorded: float
    analysed: float
    params: Params
    """With the stimulus that the rate implies, and with their times on the analysis's clock."""

    @classmethod
    def of(cls, x: Any, sample_rate: Any, params: Params) -> "Timebase":
        if not isinstance(sample_rate, Real) or params.stimulus == "sound":
            return cls(sample_rate, sample_rate, params)
        rate = float(sample_rate)
        if params.stimulus is None and rate >= MIN_RATE:
            return cls(rate, rate, params)
        if not MIN_DATA_RATE <= rate <= MAX_DATA_RATE:
            detail = f"The sample rate must be from {MIN_DATA_RATE} Hz to 1 GHz, not {sample_rate!r:.40}."
            raise InputError("invalid_sample_rate", detail)
        shape = getattr(x, "shape", None) or (len(x) if hasattr(x, "__len__") else 0,)
        frames, analysed = max(shape), rate
        if 0 < frames < (fewest := round(MIN_SECONDS * MIN_RATE)):
            raise InputError(
                "too_short", f"The data has {frames} rows. It takes {fewest}, and thousands do far better."
            )
        if not _LEAST_OWN_RATE <= rate <= min(MAX_RATE, frames / _SECONDS):
            analysed = max(min(_USUAL_RATE, round(frames / _SECONDS)), MIN_RATE)
        spans = params.spans and [(start * rate / analysed, stop * rate / analysed) for start, stop in params.spans]
        return cls(rate, analysed, replace(params, stimulus=params.stimulus or "data", spans=spans))

    def audio(self, info: AudioInfo) -> AudioInfo:
        return replace(info, sample_rate=round(self.recorded))

    def identification(self, found: Identification) -> Identification:
        if self.analysed == self.recorded:
            return found
        clusters = tuple(
            replace(each, delays=each.delays and tuple(t * self.analysed / self.recorded for t in each.delays))
            for each in found.clusters
        )
        return replace(found, audio=self.audio(found.audio), clusters=clusters)
