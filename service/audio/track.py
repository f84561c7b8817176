"""What both decoders give for one file, or for one stream of it."""

from array import array
from collections.abc import Generator, Mapping
from dataclasses import dataclass, field

from pnlcore.hosting import Floats, Samples
from pnlcore.result import Notice
from service.audio.labels import Labels
from service.audio.mp4 import Edit
from service.data import Table


@dataclass
class Plain:
    """Where uncompressed samples lie in a file, so that others can be written over them."""

    subtype: str
    """By libsndfile's name."""
    endian: str
    extents: "array[int]" = field(default_factory=lambda: array("q"))
    """Three numbers for each stretch: its first byte, its first frame and its length in frames."""


@dataclass
class Coded:
    """How a stream lies in its container, so that another can take its place."""

    index: int
    """Among all of the container's streams."""
    start: float | None = None
    """The time of the first frame that is heard."""
    skip: int = 0
    """Frames that are decoded before that one, and thrown away."""
    first_packet: bytes = b""
    size: int = 0
    """Bytes in all packets."""
    packets: int = 0
    frames: int = 0
    """Decoded from those packets."""
    late: int = 0
    """Frames of silence that were put before it."""
    lags: list[tuple[int, float]] = field(default_factory=list)
    """From each of these frames on, the container's clock is ahead of the count of frames by these seconds."""
    frame_size: int = 0
    """Frames that its first packet gives."""
    packet_frames: int = 1
    """In the longest."""
    edits: list[Edit] = field(default_factory=list)
    """Those of an edit list that was followed."""
    links: list[int] = field(default_factory=list)
    """The frames of each stream in an Ogg file's chain."""
    stamps: "array[int]" = field(default_factory=lambda: array("q"))
    """In MPEG-TS, four numbers for each packet: its first frame, its frames, its place in the file and its time."""


@dataclass
class Track:
    """An opened file whose samples are not yet decoded. What tells of faults is final after `blocks`."""

    sample_rate: int
    channels: int
    frames: int
    """Exact where there is `direct` access, and otherwise an estimate."""
    blocks: Generator[Floats] = field(default_factory=lambda: (block for block in list[Floats]()))
    direct: Samples | None = None
    """The samples at any position, for a format that needs no decoding."""
    lossy_codec: str | None = None
    labels: Labels = field(default_factory=Labels)
    open_order: str | None = None
    """The codec, where the file leaves open whether its channels are in that codec's order."""
    stream: int = 0
    """Its place among the file's audio streams."""
    unread: Mapping[int, bool] = field(default_factory=dict)
    """The others, unless one was asked for, and whether each can be decoded."""
    unused_streams: str = ""
    """Names those."""
    gaps: list[tuple[int, int]] = field(default_factory=list)
    """The first frame and the length of each stretch of silence that was put in."""
    has_picture: bool = False
    early: int = 0
    """Frames of sound that come before the picture."""
    lead: list[Floats] = field(default_factory=list)
    """All that comes before it, where that was taken off the front."""
    other_rate: tuple[int, int] | None = None
    """The first frame that was resampled, and the rate that it had."""
    unread_bytes: int = 0
    cut: bool = False
    damaged: bool = False
    plain: Plain | None = None
    coded: Coded | None = None
    table: Table | None = None
    """For data that is not audio."""
    notices: list[Notice] = field(default_factory=list)
