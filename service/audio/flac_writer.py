"""FLAC, through PyAV: libsndfile can write neither a channel layout nor tags of our choosing."""

from collections.abc import Iterable
from typing import Any, BinaryIO

import av
import numpy as np
from numpy.typing import NDArray

from pnlcore.result import AudioInfo
from service.audio.labels import SPEAKERS, Labels, full_range_mask


def write_flac(file: BinaryIO, info: AudioInfo, blocks: Iterable[NDArray[Any]], bits: int, labels: Labels) -> None:
    """Write consecutive (frames, channels) blocks of whole numbers of 16 or 24 bits."""
    mask = labels.mask or full_range_mask(info.channels)  # a FLAC file always has a layout
    layout = (
        "+".join(name for bit, name in enumerate(SPEAKERS) if mask >> bit & 1) or ("mono", "stereo")[info.channels - 1]
    )
    kind, dtype, shift = ("s16", np.int16, 0) if bits == 16 else ("s32", np.int32, 8)
    with av.open(file, "w", "flac", container_options={"fflags": "+bitexact"}) as container:
        container.metadata.update(labels.as_tags())
        stream = container.add_stream("flac", info.sample_rate, {"flags": "+bitexact"}, layout=layout, format=kind)
        assert isinstance(stream, av.AudioStream)
        position = 0
        for block in blocks:
            samples = np.ascontiguousarray(block << shift, dtype).reshape(1, -1)
            frame = av.AudioFrame.from_ndarray(samples, kind, layout)  # type: ignore[arg-type]
            frame.sample_rate, frame.pts = info.sample_rate, position
            container.mux(stream.encode(frame))
            position += len(block)
        container.mux(stream.encode(None))
