"""A bad file is refused with its cause, or read with a warning."""

import re

import numpy as np
import pytest

from pnlcore import InputError
from service.audio import decoding
from tests.service.audio.files import RATE, by_ffmpeg, by_sndfile, chunk, read, tones, with_sizes

X = tones()
WAV = by_sndfile(X)
FLAC = by_sndfile(X, "FLAC")
CAF = by_sndfile(X, "CAF")


def refusal(folder, *contents, **options):
    with pytest.raises(InputError) as caught:
        read(folder, *contents, **options)
    return caught.value


@pytest.mark.parametrize(
    ("content", "code", "words"),
    [
        (b"", "empty_audio", "is empty"),
        (WAV[:44], "empty_audio", "no samples"),
        (by_sndfile(X[:0]) + chunk(b"LIST", b"INFO"), "empty_audio", "no samples"),
        (CAF[:44] + (1 << 24).to_bytes(4) + CAF[48:], "not_audio", "damaged"),  # the number of channels
        (b'{"n_sources": 3}', "not_audio", "text"),
        (np.random.default_rng(0).bytes(100_000), "not_audio", "known format"),
        (WAV[44:], "not_audio", "header"),
        (bytes(100_000), "not_audio", "known format"),
        (WAV[:30], "not_audio", "starts as WAV"),
        (by_ffmpeg(X, "ipod", "aac")[:5000], "not_audio", "starts as MP4"),
        (by_sndfile(tones(100, channels=9)), "too_many_channels", "9 channels"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(tmp_path, content, code, words):
    error = refusal(tmp_path, content)
    assert error.code == code
    assert words in error.detail


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (".ffconcat", "ffconcat version 1.0\nfile other.flac\n"),
        (".m3u8", "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:1.5,\n{folder}/other.flac\n#EXT-X-ENDLIST\n"),
    ],
)
def test_a_playlist_is_not_followed(tmp_path, monkeypatch, name, text):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "other.flac").write_bytes(FLAC)
    assert refusal(tmp_path, text.format(folder=tmp_path).encode(), name=name).code == "not_audio"


@pytest.mark.parametrize("format", ["WAV", "WAVEX", "RF64", "W64", "AIFF", "CAF", "AU", "NIST", "FLAC"])
def test_a_cut_file_gives_what_it_holds_and_says_so(tmp_path, format):
    whole = by_sndfile(X, format, "PCM_24")
    got = read(tmp_path, whole[: len(whole) * 2 // 3 + 1])
    assert got.codes == ["truncated_audio"]
    assert len(X) / 2 <= len(got.x) < len(X)
    np.testing.assert_array_equal(got.x, X[: len(got.x)])


@pytest.mark.parametrize(
    ("format", "codec"), [("mp3", "libmp3lame"), ("ogg", "libopus"), ("webm", "libopus"), ("wv", "wavpack")]
)
def test_a_cut_compressed_file_says_so(tmp_path, format, codec):
    whole = by_ffmpeg(tones(4 * RATE), format, codec)
    assert "truncated_audio" in read(tmp_path, whole[: len(whole) * 2 // 3]).codes


def test_a_cut_flac_of_unknown_length_says_so(tmp_path):
    whole = by_ffmpeg(X, "flac", "flac", streaming=True)
    assert read(tmp_path, whole[: len(whole) * 2 // 3]).codes == ["truncated_audio"]


def test_damage_inside_a_flac_is_left_out(tmp_path):
    middle = len(FLAC) * 2 // 5
    got = read(tmp_path, FLAC[:middle] + b"\x55\x55" + FLAC[middle + 2 :])
    assert got.codes == ["damaged_audio"]
    np.testing.assert_array_equal(got.x[-7000:], X[-7000:])


@pytest.mark.parametrize("codec", ["vorbis", "libopus", "flac"])
def test_a_flipped_bit_in_ogg_leaves_a_silence_and_moves_nothing(tmp_path, codec):
    x = tones(7 * RATE, 1) * (np.arange(7 * RATE) % 1700 < 900)[:, None]  # onsets make Vorbis change its block size
    whole = by_sndfile(x, "OGG", "VORBIS") if codec == "vorbis" else by_ffmpeg(x, "ogg", codec)
    sound, pages = read(tmp_path, whole), [found.start() for found in re.finditer(b"OggS", whole)]
    assert "damaged_audio" not in sound.codes and len(pages) > 7
    for page in pages[2:-3]:
        content = bytearray(whole)
        content[page + 300] ^= 1
        got = read(tmp_path, content)
        assert (got.codes[0], got.x.shape) == ("damaged_audio", sound.x.shape)
        assert 0.02 < np.mean(np.abs(got.x - sound.x) > 0.01) < 0.2
        np.testing.assert_allclose(got.x[-4000:], sound.x[-4000:], atol=0.01)


def test_joined_mp3_files_are_not_damaged(tmp_path):
    one = by_ffmpeg(X, "mp3", "libmp3lame", options={"write_id3v1": "1"})
    got = read(tmp_path, one + b"TAG".ljust(128) + one)
    assert got.codes == ["lossy_audio"]
    assert len(got.x) == pytest.approx(2 * len(X), abs=2500)


def test_a_second_file_joined_on_is_named(tmp_path):
    assert read(tmp_path, WAV + WAV).codes == ["unread_data"]


def test_audio_beyond_a_stale_header_is_named(tmp_path):
    got = read(tmp_path, with_sizes(WAV, 4 * RATE))
    assert got.codes == ["unread_data"]
    np.testing.assert_array_equal(got.x, X[:RATE])


@pytest.mark.parametrize(("format", "codec"), [("adts", "aac"), ("mp3", "libmp3lame")])
def test_files_joined_at_two_rates_come_at_the_first(tmp_path, format, codec):
    got = read(tmp_path, b"".join(by_ffmpeg(X, format, codec, rate=rate) for rate in (16_000, 32_000)))
    assert (got.rate, got.codes) == (16_000, ["changing_format", "lossy_audio"])
    assert len(got.x) == pytest.approx(1.5 * len(X), abs=3000)
    pitches = [np.abs(np.fft.rfft(part[:, 0])).argmax() * 2 for part in (got.x[:8000], got.x[-9000:-1000])]
    assert pitches == [170, 340]


def test_files_joined_with_other_channels_are_not_mixed(tmp_path):
    joined = by_ffmpeg(X, "adts", "aac") + by_ffmpeg(X[:, :1], "adts", "aac")
    assert refusal(tmp_path, joined).code == "changing_format"


@pytest.mark.parametrize(
    ("second", "code", "words"),
    [
        (by_sndfile(X[:, 1], rate=44_100), "unequal_sample_rates", "channel 1 is at 44100 Hz"),
        (by_sndfile(X[:RATE, 1]), "unequal_lengths", "24000, 16000 frames"),
        (WAV, "channel_file_not_mono", "channel 1 has 2 channels"),
        (b"notes", "not_audio", "channel 1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_channel_files_that_do_not_go_together(tmp_path, second, code, words):
    error = refusal(tmp_path, by_sndfile(X[:, 0]), second)
    assert error.code == code
    assert words in error.detail


def test_channel_files_that_differ_by_a_few_frames(tmp_path):
    got = read(tmp_path, by_sndfile(X[:, 0]), by_sndfile(X[:-7, 1]))
    assert got.codes == ["unequal_lengths"]
    np.testing.assert_array_equal(got.x, X[:-7])


def test_a_channel_file_that_stopped_a_little_sooner_ends_in_silence(tmp_path):
    got = read(tmp_path, by_sndfile(X[:-3000, 0]), by_sndfile(X[:, 1]))
    assert got.codes == ["unequal_lengths"] and "starting together" in got.warnings[0].message
    np.testing.assert_array_equal(got.x, np.c_[np.r_[X[:-3000, 0], np.zeros(3000)], X[:, 1]])


@pytest.mark.parametrize("content", [WAV, FLAC], ids=["wav", "flac"])
def test_the_limit_is_exact(tmp_path, content):
    assert read(tmp_path, content, max_samples=X.size).x.shape == X.shape
    assert refusal(tmp_path, content, max_samples=X.size - 1).code == "audio_too_long"


@pytest.mark.parametrize("stated", [0, 1], ids=["unknown length", "false length"])
def test_a_small_file_that_decodes_past_the_limit_is_refused_undecoded(tmp_path, monkeypatch, stated):
    silence = bytearray(by_sndfile(np.zeros((1_000_000, 2)), "FLAC"))
    silence[22:26] = stated.to_bytes(4, "big")
    monkeypatch.setattr(decoding, "keep", lambda *_: pytest.fail("decoding began"))
    assert refusal(tmp_path, silence, max_samples=1_000_000).code == "audio_too_long"


def test_the_limit_holds_where_packets_do_not_tell_their_length(tmp_path, monkeypatch):
    monkeypatch.setattr("service.audio.ffmpeg._count_frames", lambda *_: [0])
    assert refusal(tmp_path, FLAC, max_samples=1000).code == "audio_too_long"


@pytest.mark.parametrize("format", ["WAV", "RF64", "W64", "AIFF", "CAF", "FLAC", "OGG"])
def test_a_corrupt_header_never_raises_anything_else(tmp_path, format):
    whole, rng = by_sndfile(X[:5000], format, "VORBIS" if format == "OGG" else "PCM_16"), np.random.default_rng(0)
    for _ in range(40):
        content = bytearray(whole)
        content[rng.integers(4, 100)] = rng.choice([0, 1, 127, 255])
        try:
            assert read(tmp_path, content).x.shape[1] >= 1
        except InputError as error:
            assert error.detail
