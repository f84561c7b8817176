import io

import numpy as np
import pytest
import soundfile
from scipy.io import wavfile

from pnlcore.result import AudioInfo
from service.audio.wav_writer import wav_header, write_wav
from tests.service.audio.files import tones


def written(x, blocks):
    buffer = io.BytesIO()
    write_wav(buffer, AudioInfo(48_000, x.shape[1], len(x)), np.array_split(x, blocks))
    return buffer.getvalue()


@pytest.mark.parametrize("channels", [1, 2, 12])
def test_other_readers_get_the_samples_back(channels):
    x = np.asfortranarray(3 * tones(1001, channels))
    content = written(x, 3)
    samples, rate = soundfile.read(io.BytesIO(content), dtype="float32", always_2d=True)
    assert rate == 48_000
    np.testing.assert_array_equal(samples, x)
    np.testing.assert_array_equal(wavfile.read(io.BytesIO(content))[1].reshape(x.shape), x)


def test_the_bytes_depend_on_the_samples_alone():
    x = tones(1001)
    assert written(x, 1) == written(x, 7) == wav_header(AudioInfo(48_000, 2, 1001)) + x.astype("<f4").tobytes()


@pytest.mark.parametrize(("frames", "format"), [(2**29 - 7, "WAV"), (2**29 - 6, "RF64"), (2**32 + 5, "RF64")])
def test_rf64_takes_over_at_4_gib(tmp_path, frames, format):
    path, header = tmp_path / "long.wav", wav_header(AudioInfo(48_000, 2, frames))
    with path.open("wb") as file:
        file.write(header)
        file.truncate(len(header) + 8 * frames)  # sparse, so it takes no room
    info = soundfile.info(path)
    assert (info.format, info.subtype, info.frames) == (format, "FLOAT", frames)


def test_missing_blocks_are_an_error():
    with pytest.raises(RuntimeError, match="promises 10"):
        write_wav(io.BytesIO(), AudioInfo(48_000, 2, 10), [tones(9)])
