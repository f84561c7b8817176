"""What a task is called, what it may use, and what is kept of it beside its file."""

from dataclasses import dataclass, field
from typing import Any, Literal

TaskName = Literal["identify", "inspect", "linearize", "separate", "calibrate", "align"]

REPORTS = ("identify", "inspect", "calibrate", "align")
"""The tasks that give JSON. The others give audio."""


@dataclass(frozen=True)
class Limits:
    max_samples: int = 400_000_000
    """Decoded frames times channels. An hour of 48 kHz stereo has 345,600,000."""


@dataclass(frozen=True)
class Outcome:
    media_type: str
    warnings: list[dict[str, str]]
    """Each has a `code` and a `message`."""
    restored_share: float | None
    """Share of the samples that were clipped and are restored. None for identify."""
    stage_seconds: dict[str, float]
    peak: float | None = None
    """The largest magnitude in the audio before `gain`, where full scale is 1. None for identify."""
    gain: float | None = None
    """What all channels were multiplied by to fit the format. None for identify."""
    also: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The fields of the outcome of each further task that ran on the same upload."""
    verdict: str | None = None
    """Whether the input was overloaded. None for identify, as is `summary`."""
    summary: str | None = None
    seconds: float | None = None
    """How long the input lasts."""
    extension: str = ""
    """Of the output's format, such as "mp4"."""
    limited_db: float = 0.0
    """The most that the limiter turned a peak down."""
    copied: bool = False
    """Whether the output is the upload itself, as there was nothing to change."""
    removed_db: float | None = None
    """After separate: by how much the bleed fell, or how far the sound that the sources share is down."""

    def __post_init__(self) -> None:
        if not self.extension:  # WAV, FLAC and JSON, also as earlier releases stored them
            object.__setattr__(self, "extension", self.media_type.partition("/")[2])
