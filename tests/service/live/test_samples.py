"""Raw samples decode as libsndfile decodes them, wherever the stream is cut."""

import io

import numpy as np
import pytest
import soundfile

from pnlcore import InputError
from service.live.samples import SampleDecoder, encode_samples

RAW = {
    "pcm_s16le": ("PCM_16", np.arange(-32768, 32768, 257).astype("<i2").tobytes()),
    "pcm_f32le": ("FLOAT", np.linspace(-3, 3, 256).astype("<f4").tobytes()),
    "pcm_mulaw": ("ULAW", bytes(range(256))),
}


@pytest.mark.parametrize("size", [1, 7, 4096])
@pytest.mark.parametrize("encoding", RAW)
def test_pieces_decode_as_the_whole_does(encoding, size):
    subtype, raw = RAW[encoding]
    truth, _ = soundfile.read(
        io.BytesIO(raw), dtype="float32", samplerate=8000, channels=2, format="RAW", subtype=subtype, endian="LITTLE"
    )
    decoder = SampleDecoder(encoding, 2)
    blocks = [decoder.decode(raw[start : start + size]) for start in range(0, len(raw), size)]
    decoder.check_end()
    assert {block.dtype for block in blocks} == {np.dtype("float32")}
    assert b"".join(map(encode_samples, blocks)) == truth.astype("<f4").tobytes()


def test_a_sample_that_is_no_number_is_named():
    decoder = SampleDecoder("pcm_f32le", 2)
    decoder.decode(bytes(80))
    with pytest.raises(InputError, match="Frame 11 of channel 1 is NaN"):
        decoder.decode(np.array([0, 0, 0, np.nan], "<f4").tobytes())


def test_a_stream_that_stops_inside_a_frame_says_so():
    decoder = SampleDecoder("pcm_s16le", 2)
    assert len(decoder.decode(bytes(7))) == 1
    with pytest.raises(InputError, match="3 of 4 bytes"):
        decoder.check_end()


@pytest.mark.parametrize("kind", ["WAV", "FLAC", "OGG"])
def test_a_file_is_not_taken_for_samples(kind):
    soundfile.write(file := io.BytesIO(), np.zeros(800), 8000, format=kind)
    with pytest.raises(InputError, match=f"(?i)starts as {kind} files do"):
        SampleDecoder("pcm_s16le", 1).decode(file.getvalue())
