"""The result of align, described. Workers write that JSON themselves; a test holds the two together."""

from pydantic import Field

from service.api.schemas.base import Schema
from service.api.schemas.problem import Notice


class AlignedFile(Schema):
    """Where one file lies on the timeline. One that is not `matched` has none of the fields after `name`."""

    file: int
    """Its place in the upload, from 0."""
    matched: bool
    """False if it is of another event, or fits in several places. A warning says which."""
    name: str | None = None
    """That of the uploaded file."""
    start_seconds: float | None = Field(None, examples=[3.2])
    """Where it starts on the timeline."""
    drift_ppm: float | None = Field(None, examples=[41.7])
    """By how much a second of the file is longer on the timeline, on average."""
    map: list[list[float]] | None = None
    """Pairs of a second in the file and that second on the timeline, with straight lines between them."""
    gaps: list[list[float]] | None = None
    """Where the device lost sound: the start and the stop on the timeline, in seconds."""


class Alignment(Schema):
    """The timeline has the first file's clock and rate. It starts with the earliest file, and ends with the last."""

    sample_rate: int = Field(examples=[48000])
    """Frames a second."""
    frames: int = Field(examples=[2950000])
    """The timeline's length."""
    files: list[AlignedFile]
    """In the order of the upload."""
    warnings: list[Notice]
    """What could not be placed, and what lining up will cost."""
