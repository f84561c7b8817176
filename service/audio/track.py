"""What both decoders give for one file."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from pnlcore.numerics.arrays import Floats, Samples


@dataclass
class Track:
    """An opened file whose samples are not yet decoded. `cut` and `damaged` are final once `blocks` has been read."""

    sample_rate: int
    channels: int
    frames: int
    """Exact where there is `direct` access, and otherwise an estimate."""
    blocks: Iterator[Floats] = field(default_factory=lambda: iter(()))
    direct: Samples | None = None
    """The samples at any position, for a format that needs no decoding."""
    lossy_codec: str | None = None
    audio_streams: int = 1
    unread_bytes: int = 0
    cut: bool = False
    damaged: bool = False
