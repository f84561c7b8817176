"""Streams, timestamps and the order of channels, in what cameras and converters write."""

import io
import struct
from fractions import Fraction

import av
import numpy as np
import pytest
from av.stream import Disposition

from pnlcore import InputError
from service.audio import mp4, streams
from service.audio.window import Window
from tests.service.audio.files import by_ffmpeg, by_sndfile, read, tones

RATE, PACKET = 48_000, 1920
X = tones(15 * PACKET, 6)


def film(
    format, codec, parts, times=lambda start: start, picture="mpeg2video", default=None, options=None, first_picture=0
):
    """A stream for each part. `times` gives a packet's place, in frames, or None to drop it."""
    buffer = io.BytesIO()
    with av.open(buffer, "w", format, options=options) as container:
        video = container.add_stream(picture, 25, width=64, height=64) if picture else None
        layouts = [{1: "mono", 2: "stereo"}[part.shape[1]] for part in parts]
        streams = [container.add_stream(codec, RATE, layout=layout) for layout in layouts]
        for index, stream in enumerate(streams):
            stream.metadata["title"] = f"<take {index}>\n"
            stream.disposition = Disposition.default if index == default else Disposition(0)
        for start in range(0, len(X), PACKET):
            if video:
                frame = av.VideoFrame.from_ndarray(np.zeros((64, 64, 3), np.uint8))
                frame.pts = first_picture + start // PACKET
                container.mux(video.encode(frame))
            for stream, part, layout in zip(streams, parts, layouts, strict=True):
                if times(start) is not None and start < len(part):
                    block = (part[start : start + PACKET] * 2**15).astype(np.int16)
                    frame = av.AudioFrame.from_ndarray(block.reshape(1, -1), "s16", layout)
                    frame.sample_rate, frame.pts, frame.time_base = RATE, times(start), Fraction(1, RATE)
                    container.mux(stream.encode(frame))
        for stream in container.streams:
            container.mux(stream.encode(None))
    return buffer.getvalue()


M2TS = ("mpegts", "pcm_bluray")
BLU_RAY = {"mpegts_m2ts_mode": "1"}


@pytest.mark.parametrize("format", ["wav", "w64", "caf"])
@pytest.mark.parametrize("codec", ["u8", "s16le", "s24le", "s32le", "f32le", "f64le", "alaw", "mulaw"])
def test_each_sample_format_with_an_extensible_header(tmp_path, format, codec):
    codec = "s8" if (format, codec) == ("caf", "u8") else codec
    got = read(tmp_path, by_ffmpeg(X, format, f"pcm_{codec}"))
    np.testing.assert_allclose(got.x, X, atol=0.02 if codec in ("u8", "s8", "alaw", "mulaw") else 0, rtol=0)


@pytest.mark.parametrize(("format", "codec", "options"), [("mxf", "pcm_s24le", None), (*M2TS, BLU_RAY)])
def test_camera_files(tmp_path, format, codec, options):
    got = read(tmp_path, film(format, codec, [X[:, :2]], options=options))
    assert got.codes == []
    np.testing.assert_array_equal(got.x, X[:, :2])


@pytest.mark.parametrize("format", ["mov", "mxf", "matroska"])
def test_mono_streams_are_the_channels(tmp_path, format):
    content = film(format, "pcm_s16le", [X[:, [c]] for c in range(3)])
    assert read(tmp_path, content).codes == []
    np.testing.assert_array_equal(read(tmp_path, content).x, X[:, :3])
    np.testing.assert_array_equal(read(tmp_path, content, channels=[2, 0]).x, X[:, [2, 0]])
    np.testing.assert_array_equal(read(tmp_path, content, audio_stream=1).x, X[:, [1]])


def test_a_shorter_mono_stream_ends_in_silence(tmp_path):
    got = read(tmp_path, film("matroska", "pcm_s16le", [X[:PACKET, [0]], X[:, [1]]]))
    np.testing.assert_array_equal(got.x, np.c_[X[:, 0] * (np.arange(len(X)) < PACKET), X[:, 1]])


def test_the_default_stream_is_read_and_another_can_be_chosen(tmp_path):
    content = film("matroska", "pcm_s16le", [X[:, :2], X[:, 2:4], X[:, [4]]], default=1)
    got = read(tmp_path, content)
    np.testing.assert_array_equal(got.x, X[:, 2:4])
    assert r"Stream 1 was used, and not 0 (2 channels, 48000 Hz, '<take 0>\n'), 2 (1 channel" in got.warnings[0].message
    chosen = read(tmp_path, content, audio_stream=0)
    assert chosen.codes == []
    np.testing.assert_array_equal(chosen.x, X[:, :2])
    for file in (content, by_sndfile(X)):
        with pytest.raises(InputError, match="'audio_stream' is 3"):
            read(tmp_path, file, audio_stream=3)


@pytest.mark.parametrize(
    ("format", "codec", "options"), [("mov", "alac", None), ("matroska", "pcm_s16le", None), (*M2TS, BLU_RAY)]
)
def test_audio_that_starts_late_stays_in_sync(tmp_path, format, codec, options):
    got = read(tmp_path, film(format, codec, [X[:, :2]], lambda start: start + 9600, options=options))
    assert got.codes == ["audio_gap"]
    np.testing.assert_array_equal(got.x, np.r_[np.zeros((9600, 2)), X[:, :2]])


@pytest.mark.parametrize(("format", "codec"), [("mov", "alac"), ("matroska", "pcm_s16le")])
def test_audio_that_starts_early_is_cut_to_the_picture(tmp_path, format, codec):
    got = read(tmp_path, film(format, codec, [X[:, :2]], first_picture=5))
    assert got.codes == ["early_audio"] and "0.200 s before the picture" in got.warnings[0].message
    np.testing.assert_array_equal(got.x, X[5 * PACKET :, :2])


@pytest.mark.parametrize("codec", ["alac", "aac", "pcm_s16le"])
def test_edits_are_followed_to_the_sample(tmp_path, codec):
    whole, edits = film("mov", codec, [X[:, :2]], picture=None), [(4801, 4800), (15_007, 9600)]
    movie = mp4.read_movie(Window(io.BytesIO(whole), 0, len(whole)))
    [(_, lead_in, speed)] = mp4.edit_rows(movie["trak"])
    rows = [
        struct.pack(">3I", length * movie["mvhd"].after_dates() // RATE, lead_in + start, speed)
        for start, length in edits
    ]
    movie["trak/edts/elst"].body = struct.pack(">II", 0, 2) + b"".join(rows)
    got, played = read(tmp_path, whole[: whole.rindex(b"moov") - 4] + bytes(movie)), read(tmp_path, whole).x
    expected = np.concatenate([played[start : start + length] for start, length in edits])
    np.testing.assert_allclose(got.x, expected, atol=0.1 * (codec == "aac"))  # its decoder makes noise anew
    slope = np.gradient(expected, axis=0)
    assert abs(np.vdot(got.x - expected, slope) / np.vdot(slope, slope)) < 0.1  # the delay, in frames


def test_ac3_is_decoded_without_its_night_mode(tmp_path):
    content = by_ffmpeg(X[:, :2], "ac3", "ac3", rate=RATE)
    with av.open(io.BytesIO(content)) as container:
        frames = [bytes(packet) for packet in container.demux() if packet.size]
    quiet = b"".join(map(with_night_gain, frames))
    with av.open(io.BytesIO(quiet)) as container:
        by_default = np.concatenate([frame.to_ndarray().T for frame in container.decode()])
    assert by_default.std() == pytest.approx(X[:, :2].std() / 2, rel=0.05)
    assert read(tmp_path, quiet).x.std() == pytest.approx(X[:, :2].std(), rel=0.05)


def with_night_gain(frame):
    """Puts a gain of a half into the first block of a stereo frame, with a checksum that is right again."""
    bits, at = f"{int.from_bytes(frame):0{8 * len(frame)}b}", 71
    body, check = int(bits[:at] + "1" + "11100000" + bits[at + 1 : -24], 2).to_bytes(len(frame) - 2), 0
    for byte in body[2:]:
        check ^= byte << 8
        for _ in range(8):
            check = check << 1 ^ 0x18005 * (check >> 15)
    return body + check.to_bytes(2)


@pytest.mark.parametrize(("format", "codec", "options"), [("matroska", "pcm_s16le", None), (*M2TS, BLU_RAY)])
def test_a_gap_is_filled_with_silence(tmp_path, format, codec, options):
    lost = range(5 * PACKET, 7 * PACKET)
    got = read(tmp_path, film(format, codec, [X[:, :2]], lambda at: None if at in lost else at, options=options))
    assert got.codes == ["audio_gap"]
    np.testing.assert_array_equal(got.x, X[:, :2] * ~np.isin(np.arange(len(X)), lost)[:, None])


@pytest.mark.parametrize(
    ("times", "picture"),
    [
        (lambda at: round(1.05 * at), "mpeg2video"),
        (lambda at: at + at // PACKET % 2 * 1500, False),
        (lambda at: at + 9600, False),
    ],
    ids=["drift", "jitter", "late with no picture"],
)
def test_a_poor_clock_puts_no_silence_in(tmp_path, times, picture):
    got = read(tmp_path, film("matroska", "pcm_s16le", [X[:, :2]], times, picture))
    np.testing.assert_array_equal(got.x, X[:, :2])


def test_late_audio_beside_pictures_that_come_out_of_order(tmp_path):
    got = read(tmp_path, film("matroska", "pcm_s16le", [X[:, :2]], lambda start: start + 9600, "libx264"))
    np.testing.assert_array_equal(got.x, np.r_[np.zeros((9600, 2)), X[:, :2]])


def test_a_gap_counts_toward_the_limit(tmp_path):
    content = film("matroska", "pcm_s16le", [X[:, :2]], lambda at: at + (at > PACKET) * 10**10, picture=False)
    with pytest.raises(InputError, match="longer than the limit"):
        read(tmp_path, content)


@pytest.mark.parametrize(("format", "codec"), [("caf", "alac"), ("ipod", "alac"), ("ogg", "libopus"), ("ipod", "aac")])
def test_speakers_come_in_the_order_of_wav(tmp_path, format, codec):
    low = tones(16_000, 6) * np.float32([1, 1, 1, 0, 1, 1])  # lossy codecs keep little of an LFE channel
    got = read(tmp_path, by_ffmpeg(low, format, codec))
    pitches = np.abs(np.fft.rfft(got.x, axis=0)).argmax(axis=0) * got.rate / len(got.x)
    assert np.delete(pitches, 3) == pytest.approx([170, 340, 510, 850, 1020], abs=2)
    assert "channel_order" not in got.codes or codec == "libopus"  # PyAV leaves out the encoder's name


@pytest.mark.parametrize(("format", "subtype"), [("CAF", "ALAC_16"), ("OGG", "VORBIS")])
def test_an_order_that_the_file_leaves_open_is_warned_of(tmp_path, format, subtype):
    assert "channel_order" in read(tmp_path, by_sndfile(X, format, subtype)).codes
    assert "channel_order" not in read(tmp_path, by_sndfile(X[:, :2], format, subtype)).codes


@pytest.mark.parametrize("channels", range(3, 9))
def test_alac_has_one_order_in_any_container(tmp_path, channels):
    caf, m4a = by_sndfile(tones(9000, channels), "CAF", "ALAC_16"), io.BytesIO()
    with av.open(io.BytesIO(caf)) as source, av.open(m4a, "w", "ipod") as target:
        stream = target.add_stream_from_template(source.streams.audio[0])
        for packet in filter(lambda packet: packet.size, source.demux()):
            packet.stream = stream
            target.mux(packet)
    first, second = read(tmp_path, caf), read(tmp_path, m4a.getvalue())
    assert first.codes == second.codes == ["channel_order"]
    np.testing.assert_array_equal(first.x, second.x[:9000])


def test_hybrid_wavpack_is_lossy(tmp_path):
    content = bytearray(by_ffmpeg(X[:, :2], "wv", "wavpack"))
    with av.open(io.BytesIO(content)) as container:
        stream = container.streams.audio[0]
        assert streams.lossy_codec(stream, content) is None
        content[24] |= 0x08  # FFmpeg cannot encode it, so only the mark is set
        assert streams.lossy_codec(stream, content) == "hybrid WavPack"


@pytest.mark.parametrize("count", [10, 64])
def test_channels_picks_from_many(tmp_path, count):
    x = tones(2000, count)
    for files in ([by_sndfile(x)], [by_sndfile(x, "CAF")], [by_sndfile(column) for column in x.T]):
        np.testing.assert_array_equal(read(tmp_path, *files, channels=[count - 1, 1]).x, x[:, [-1, 1]])
        with pytest.raises(InputError, match="with the param 'channels'"):
            read(tmp_path, *files)
    np.testing.assert_array_equal(read(tmp_path, by_sndfile(X, "FLAC"), channels=[5, 1]).x, X[:, [5, 1]])
