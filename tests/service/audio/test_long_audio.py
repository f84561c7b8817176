"""Long audio stays on disk, and reads as an array does."""

import tracemalloc

import numpy as np
import pytest

from service.audio import decoding, open_audio
from tests.service.audio.files import by_sndfile, tones, with_sizes

X = tones(400_000)
SAVED = {
    "wav": lambda: [by_sndfile(X)],
    "streamed wav": lambda: [with_sizes(by_sndfile(X), 0)],
    "flac": lambda: [by_sndfile(X, "FLAC")],
    "channel files": lambda: [by_sndfile(X[:, 0]), by_sndfile(X[:, 1], "FLAC")],
}


@pytest.fixture(params=SAVED)
def paths(request, tmp_path, monkeypatch):
    monkeypatch.setattr(decoding, "MEMORY_SAMPLES", 10_000)
    contents = SAVED[request.param]()
    return [path for c, content in enumerate(contents) if (path := tmp_path / str(c)).write_bytes(content)]


def test_any_slice_can_be_read_and_no_file_is_left(paths, tmp_path):
    with open_audio(paths, 10**8, tmp_path) as audio:
        assert audio.samples.shape == X.shape
        for frames in (slice(399_000, 500_000), slice(0, 1), slice(70_001, 140_003), slice(5, 5), slice(None)):
            np.testing.assert_array_equal(audio.samples[frames], X[frames])
    assert sorted(tmp_path.iterdir()) == paths


def test_it_is_never_all_in_memory(paths):
    import service.audio.ffmpeg  # noqa: F401  (an import is not what is measured)

    tracemalloc.start()
    try:
        with open_audio(paths, 10**8) as audio:
            audio.samples[200_000:201_000]
            assert tracemalloc.get_traced_memory()[1] < X.nbytes * 0.75
    finally:
        tracemalloc.stop()


def test_a_wav_past_4_gib_whose_size_wrapped_around(tmp_path):
    path, frames = tmp_path / "long.wav", 2**30 + 1000
    with path.open("wb") as file:  # sparse, so it takes no room
        file.write(with_sizes(by_sndfile(X[:5000]), 4 * frames % 2**32))
        file.seek(44 + 4 * (frames - 10))
        file.write(by_sndfile(X[:10])[44:])
    with open_audio([path], 2**32) as audio:
        assert (audio.samples.shape, audio.warnings) == ((frames, 2), ())
        np.testing.assert_array_equal(audio.samples[frames - 10 :], X[:10])
