"""The result of inspect, described. Workers write that JSON themselves; a test holds the two together."""

from pydantic import Field

from pnlcore.result import Verdict
from service.api.schemas.base import Schema
from service.api.schemas.problem import Notice
from service.api.schemas.result import AudioInfo


class Region(Schema):
    """An overloaded part of one channel. Overloads close together make one region."""

    channel: int
    """The channel, counted from 0."""
    start: int = Field(examples=[199000])
    """The first frame."""
    stop: int = Field(examples=[348000])
    """The frame after the last."""
    kind: str = Field(examples=["clipping"])
    """`clipping`, `saturation` or `wrap_around`. Later releases may add kinds."""
    distortion_db: float = Field(examples=[-9.5])
    """An estimate of the distortion against the sound there. -10 is bad, and -40 is hard to hear."""
    repairable: bool
    """Whether linearize can repair it."""
    stream: int | None = None
    """With `audio_stream: all`, the audio stream that it is in. Its frames still count at the rate of `audio`."""


class Inspection(Schema):
    """Whether a recording is overloaded, and where."""

    audio: AudioInfo
    verdict: Verdict
    """`clean`: no overload was found. `damaged`: there are regions. `unsure`: there are signs, too weak to act on."""
    summary: str = Field(examples=["Clipped for 3.1 s of 12.0 s, badly. It can be repaired."])
    """The verdict in a sentence or two, for people."""
    regions: list[Region]
    """In order of time."""
    warnings: list[Notice]
    """What else you should know of the file, such as that it was cut short."""
    distortion_db: float | None = Field(None, examples=[-14.2])
    """An estimate of the distortion against the sound of the whole recording. Absent where it is clean."""
