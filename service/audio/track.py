"""What both decoders give for one file, or for one stream of it."""

from collections.abc import Generator
from dataclasses import dataclass, field

from pnlcore.hosting import Floats, Samples
from service.audio.labels import Labels


@dataclass
class Track:
    """An opened file whose samples are not yet decoded. `cut`, `damaged` and `gaps` are final after `blocks`."""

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
    unused_streams: str = ""
    """Names the container's other audio streams."""
    gaps: list[tuple[int, int]] = field(default_factory=list)
    """The first frame and the length of each stretch of silence that was put in."""
    unread_bytes: int = 0
    cut: bool = False
    damaged: bool = False
