"""FLAC, through PyAV's encoder: libsndfile can write neither a channel layout nor tags of our choosing."""

from collections.abc import Iterable
from typing import Any, BinaryIO

import av
import numpy as np
from numpy.typing import NDArray

from pnlcore.result import AudioInfo
from service.audio.flac_metadata import flac_header
from service.audio.labels import SPEAKERS, Labels, full_range_mask

_IMPLIED_MASKS = (0, 0x4, 0x3, 0x7, 0x33, 0x607, 0x60F, 0x70F, 0x63F)


def write_flac(file: BinaryIO, info: AudioInfo, blocks: Iterable[NDArray[Any]], bits: int, labels: Labels) -> None:
    """Write consecutive (frames, channels) blocks of whole numbers of 16 or 24 bits."""
    mask = labels.mask or full_range_mask(info.channels)  # a FLAC file always has a layout
    layout = (
        "+".join(name for bit, name in enumerate(SPEAKERS) if mask >> bit & 1) or ("mono", "stereo")[info.channels - 1]
    )
    kind, dtype, shift = ("s16", np.int16, 0) if bits == 16 else ("s32", np.int32, 8)
    encoder = av.CodecContext.create("flac", "w")
    encoder.sample_rate, encoder.layout, encoder.format = info.sample_rate, layout, kind
    encoder.open()
    comments = labels.as_comments(bits) + [b"WAVEFORMATEXTENSIBLE_CHANNEL_MASK=0x%x" % mask] * (
        mask not in _IMPLIED_MASKS
    )
    file.write(flac_header(encoder.extradata or b"", comments, labels.flac_blocks))
    position = 0
    for block in blocks:
        samples = np.ascontiguousarray(block << shift, dtype).reshape(1, -1)
        frame = av.AudioFrame.from_ndarray(samples, kind, layout)  # type: ignore[arg-type]
        frame.sample_rate, frame.pts = info.sample_rate, position
        file.writelines(map(bytes, encoder.encode(frame)))
        position += len(block)
    last = encoder.encode(None)
    file.writelines(map(bytes, last))
    file.seek(8)
    file.write(bytes(last[-1].get_sidedata("new_extradata")))  # now with the length and the checksum
