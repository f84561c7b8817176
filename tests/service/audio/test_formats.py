"""The same samples come out however they were saved."""

import struct

import numpy as np
import pytest

from service.audio import open_audio
from tests.service.audio.files import RATE, by_ffmpeg, by_sndfile, chunk, read, tones, with_sizes

X = tones()
WAV = by_sndfile(X)
ID3V1 = b"TAG" + b"Take 1".ljust(125, b"\0")
ID3V2 = b"ID3\3\0\0\0\0\x40\0" + b"TIT2\0\0\0\5\0\0\0Take".ljust(8192, b"\0")
INFO = chunk(b"LIST", b"INFO" + chunk(b"INAM", "запись\0".encode("cp1251")))


def assert_clean(got, x=X):
    assert (got.rate, got.codes, got.x.dtype) == (RATE, [], np.float32)
    np.testing.assert_array_equal(got.x, x)


@pytest.mark.parametrize(
    ("format", "subtype", "endian", "bits"),
    [
        ("WAV", "PCM_U8", None, 8),
        ("AIFF", "PCM_S8", None, 8),
        ("FLAC", "PCM_S8", None, 8),
        *[
            (format, "PCM_16", None, 16)
            for format in ("WAV", "WAVEX", "RF64", "W64", "AIFF", "CAF", "FLAC", "AU", "NIST")
        ],
        *[(format, "PCM_24", None, 24) for format in ("WAV", "WAVEX", "RF64", "W64", "AIFF", "CAF", "FLAC")],
        *[("WAV", subtype, endian, 24) for subtype in ("PCM_32", "FLOAT", "DOUBLE") for endian in ("LITTLE", "BIG")],
        ("AIFF", "PCM_16", "LITTLE", 16),
        ("CAF", "ALAC_16", None, 16),
        ("CAF", "ALAC_24", None, 24),
    ],
)
def test_files_from_libsndfile(tmp_path, format, subtype, endian, bits):
    x = tones(24_001, bits=bits)
    assert_clean(read(tmp_path, by_sndfile(x, format, subtype, endian)), x)


@pytest.mark.parametrize(
    ("format", "codec"),
    [("ipod", "alac"), ("caf", "alac"), ("flac", "flac"), ("ogg", "flac"), ("matroska", "flac"), ("mov", "pcm_s24be"),
     ("wv", "wavpack"), ("w64", "pcm_s24le"), ("tta", "tta")],
)  # fmt: skip
def test_files_from_ffmpeg(tmp_path, format, codec):
    assert_clean(read(tmp_path, by_ffmpeg(X, format, codec)))


@pytest.mark.parametrize(
    ("format", "codec"),
    [("wav", "pcm_s16le"), ("wav", "pcm_f32le"), ("w64", "pcm_s24le"), ("aiff", "pcm_s16be"), ("aiff", "pcm_s16le"),
     ("caf", "pcm_s16be"), ("caf", "pcm_s16le"), ("au", "pcm_s16be"), ("flac", "flac"), ("matroska", "flac")],
)  # fmt: skip
def test_files_of_unknown_length(tmp_path, format, codec):
    assert_clean(read(tmp_path, by_ffmpeg(X, format, codec, streaming=True)))


def test_rf64_of_unknown_length(tmp_path):
    assert_clean(read(tmp_path, by_ffmpeg(X, "wav", "pcm_s16le", streaming=True, options={"rf64": "always"})))


@pytest.mark.parametrize("size", [0, 0xFFFF_FFFF, 0x7FFF_F000, 0x8000_0000])
@pytest.mark.parametrize("tail", [b"", ID3V1, ID3V2, INFO, INFO + ID3V1], ids=["bare", "v1", "v2", "list", "both"])
def test_wav_from_a_streaming_recorder(tmp_path, size, tail):
    assert_clean(read(tmp_path, with_sizes(WAV, size) + tail))


def test_big_endian_wav_from_a_streaming_recorder(tmp_path):
    assert_clean(read(tmp_path, with_sizes(by_sndfile(X, endian="BIG"), 0)))


@pytest.mark.parametrize("format", ["WAV", "RF64", "W64", "AIFF", "CAF", "FLAC"])
@pytest.mark.parametrize(("head", "tail"), [(b"", ID3V1), (b"", ID3V2), (ID3V2, b"")], ids=["v1", "v2", "leading"])
def test_tags(tmp_path, format, head, tail):
    assert_clean(read(tmp_path, head + by_sndfile(X, format) + tail))


def test_extra_chunks(tmp_path):
    body = b"WAVE" + chunk(b"JUNK", b"odd") + WAV[12:36] + chunk(b"bext", bytes(602)) + WAV[36:]
    body += INFO + chunk(b"iXML", b"<BWFXML/>" * 1001)
    assert_clean(read(tmp_path, b"RIFF" + struct.pack("<I", len(body)) + body))


def test_floats_beyond_one_are_unchanged(tmp_path):
    assert_clean(read(tmp_path, by_sndfile(40_000 * X, subtype="FLOAT")), 40_000 * X)


@pytest.mark.parametrize(
    ("channels", "format", "codec"),
    [(6, "flac", "flac"), (8, "flac", "flac"), (8, "wv", "wavpack"), (8, "wav", "pcm_s16le")],
)
def test_channels_keep_their_order(tmp_path, channels, format, codec):
    x = tones(channels=channels)
    assert_clean(read(tmp_path, by_ffmpeg(x, format, codec)), x)


def test_one_file_for_each_channel_in_any_format(tmp_path):
    x = tones(channels=3)
    files = [by_sndfile(x[:, c], format) for c, format in enumerate(("WAV", "FLAC", "AIFF"))]
    assert_clean(read(tmp_path, *files), x)


@pytest.mark.parametrize("name", ["録音 №1 🎤.mp3", "take.raw", "a.m3u8", "x.vox"])
@pytest.mark.parametrize("format", ["WAV", "FLAC"])
def test_the_name_does_not_matter(tmp_path, name, format):
    assert_clean(read(tmp_path, by_sndfile(X, format), name=name))


@pytest.mark.parametrize(
    "save",
    [
        lambda: by_ffmpeg(X, "mp3", "libmp3lame"),
        lambda: by_ffmpeg(X, "mp3", "libmp3lame", streaming=True) + ID3V1,
        lambda: by_ffmpeg(X, "ipod", "aac"),
        lambda: by_ffmpeg(X, "adts", "aac"),
        lambda: by_ffmpeg(X, "webm", "libopus"),
        lambda: by_ffmpeg(X, "webm", "libopus", streaming=True),
        lambda: by_ffmpeg(X, "ogg", "libopus"),
        lambda: by_sndfile(X, "OGG", "VORBIS"),
        lambda: by_sndfile(X, "WAV", "IMA_ADPCM"),
    ],
    ids=["mp3", "bare mp3", "m4a", "aac", "webm", "live webm", "opus", "vorbis", "adpcm"],
)
def test_lossy_files_decode_with_a_warning(tmp_path, save):
    got = read(tmp_path, save())
    assert got.codes == ["lossy_audio"]
    assert len(got.x) / got.rate == pytest.approx(len(X) / RATE, abs=0.15)
    pitches = np.abs(np.fft.rfft(got.x, axis=0)).argmax(axis=0) * got.rate / len(got.x)
    assert pitches == pytest.approx([170, 340], abs=1)


@pytest.mark.parametrize("frames", [100, 4000, 8000, 11_111])
def test_a_short_vorbis_file_has_its_length(tmp_path, frames):
    assert read(tmp_path, by_sndfile(X[:frames], "OGG", "VORBIS"), max_samples=50_000).x.shape == (frames, 2)


def test_telephone_recordings(tmp_path):
    gsm = read(tmp_path, by_sndfile(tones(16_000, 1), "RAW", "GSM610", rate=8000))
    rng = np.random.default_rng(0)
    amr = read(tmp_path, b"#!AMR\n" + b"".join(b"\x3c" + rng.bytes(31) for _ in range(100)))  # any bits decode
    for got in (gsm, amr):
        assert (got.rate, got.codes, got.x.shape, got.x.any()) == (8000, ["lossy_audio"], (16_000, 1), True)
    assert np.abs(np.fft.rfft(gsm.x[:, 0])).argmax() == 170


@pytest.mark.parametrize(("format", "codec"), [("mp4", "alac"), ("mov", "pcm_s16le"), ("matroska", "flac")])
def test_the_sound_of_a_video(tmp_path, format, codec):
    assert_clean(read(tmp_path, by_ffmpeg(X, format, codec, video=True)))


def test_a_second_stream_is_named(tmp_path):
    got = read(tmp_path, by_ffmpeg(X, "matroska", "flac", streams=2))
    assert got.codes == ["extra_audio_streams"]
    np.testing.assert_array_equal(got.x, X)


@pytest.mark.parametrize(
    ("name", "rate", "shape"),
    [
        ("22 - 12 bit per sample.flac", 44_100, (218_666, 2)),
        ("38 - 3 channels (3.0).flac", 44_100, (168_210, 3)),
        ("41 - 6 channels (5.1).flac", 44_100, (357_223, 6)),
        ("RF64-16bit-8kHz-stereo-reaper.wav", 8_000, (77_499, 2)),
        ("sine_440hz_stereo.caf", 44_100, (44_100, 2)),
        ("sine_440hz_stereo.ogg", 44_100, (44_100, 2)),
        ("test-44100Hz-2ch-32bit-float-be.wav", 44_100, (441, 2)),
        ("test-48000Hz-2ch-64bit-float-le-wavex.wav", 48_000, (480, 2)),
        ("test-8000Hz-le-2ch-1byteu.wav", 8_000, (800, 2)),
    ],
)
def test_public_format_files(formats_folder, name, rate, shape):
    with open_audio([formats_folder / name], 10**8) as audio:
        assert (audio.sample_rate, audio.samples.shape) == (rate, shape)
        assert 0.01 < np.abs(audio.samples[:]).max() < 1.1
        assert [notice.code for notice in audio.warnings] == ["lossy_audio"] * name.endswith(".ogg")
