"""Keep audio at the times that its container gives it, so that it stays in sync with the picture."""

from dataclasses import dataclass

# Timestamps jitter, those of a browser's recorder most. Beside a picture, one lost AAC frame of 21 ms counts.
_LEAST_GAP_SECONDS, _LEAST_GAP_WITH_PICTURE = 0.1, 0.015
_LEAST_LEAD_SECONDS = 0.0015  # Matroska rounds times to the millisecond
_CLOCK_RESET_SECONDS = 10.0  # where a broadcast stream's clock jumps further, takes were joined; FFmpeg's own rule


@dataclass
class Timeline:
    """Follows the frames of one stream."""

    origin: float
    """The time of the recording's first frame, in seconds."""
    sample_rate: int
    has_picture: bool
    may_reset: bool
    _frames: int = 0
    _expected: float | None = None

    def silence_before(self, time: float | None, frames: int) -> int:
        """The frames that are missing before these. A clock that only drifts leaves none missing."""
        missing = 0.0
        if time is not None:
            behind = time - self.origin - self._frames / self.sample_rate
            jump = behind if self._expected is None else time - self._expected
            least = _LEAST_GAP_WITH_PICTURE if self.has_picture else _LEAST_GAP_SECONDS
            if self.may_reset and abs(jump) > _CLOCK_RESET_SECONDS:
                self.origin += jump
            elif min(jump, behind) > (_LEAST_LEAD_SECONDS if self._expected is None else least):
                missing = behind
            self._expected = time + frames / self.sample_rate
        silence = round(missing * self.sample_rate)
        self._frames += silence + frames
        return silence
