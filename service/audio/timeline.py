"""Keep audio at the times that its container gives it, so that it stays in sync with the picture."""

from dataclasses import dataclass, field

# Timestamps jitter, those of a browser's recorder most. Beside a picture, one lost AAC frame of 21 ms counts.
LEAST_GAP_SECONDS, LEAST_GAP_WITH_PICTURE = 0.1, 0.015
ROUNDING_SECONDS = 0.0015  # Matroska rounds times to the millisecond
_CLOCK_RESET_SECONDS = 10.0  # where a broadcast stream's clock jumps further, takes were joined; FFmpeg's own rule


@dataclass
class Timeline:
    """Follows the frames of one stream."""

    origin: float
    """The time of the recording's first frame, in seconds."""
    sample_rate: int
    least_gap: float
    may_reset: bool = False
    lags: list[tuple[int, float]] = field(default_factory=list)
    """Each frame at which the clock has moved against the count of frames, and how far it is then ahead."""
    _frames: int = 0
    _expected: float | None = None
    _lag: float = 0.0

    def silence_before(self, time: float | None, frames: int) -> int:
        """The frames that are missing before these. A clock that only drifts leaves none missing."""
        silence = 0
        if time is not None:
            behind = time - self.origin - self._frames / self.sample_rate
            jump = behind if self._expected is None else time - self._expected
            if self.may_reset and abs(jump) > _CLOCK_RESET_SECONDS:
                self.origin += jump
                behind -= jump
            elif min(jump, behind) > (ROUNDING_SECONDS if self._expected is None else self.least_gap):
                silence, behind = round(behind * self.sample_rate), 0.0
            if abs(behind - self._lag) > ROUNDING_SECONDS:
                self.lags.append((self._frames + silence, behind))
                self._lag = behind
            self._expected = time + frames / self.sample_rate
        elif self._expected is not None:
            self._expected += frames / self.sample_rate
        self._frames += silence + frames
        return silence
