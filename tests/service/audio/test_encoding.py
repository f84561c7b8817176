"""The output fits its format, and says what the input said."""

import struct

import av
import numpy as np
import pytest
import soundfile

from pnlcore import InputError
from service.audio.flac_metadata import flac_header, picture_block
from service.audio.labels import Labels
from service.example.mixture import example_wav
from service.task import run_task
from tests.service.audio.files import FORMATS, RATE, by_ffmpeg, by_sndfile, chunk, read, tones, write

TITLE = '<b>"Дубль" 7</b>\n=%s; 録音'
TRACKS = b"".join(
    b"<TRACK><INTERLEAVE_INDEX>%d</INTERLEAVE_INDEX><NAME>Mic %d</NAME></TRACK>" % (n, n) for n in (1, 2, 3)
)
IXML = b"<BWFXML><SCENE>12A &amp; B</SCENE><TRACK_LIST><TRACK_COUNT>3</TRACK_COUNT>%s</TRACK_LIST></BWFXML>" % TRACKS
BEXT = b"Scene 12A".ljust(338, b"\0") + struct.pack("<QH", 2**32 + 5, 1).ljust(264, b"\0") + b"A=PCM\r\n"
CUE = struct.pack("<III4sIII", 1, 1, 800, b"data", 0, 0, 800)


def broadcast(wav, title=TITLE.encode()):  # noqa: B008
    """The chunks come after the samples, where some recorders put them."""
    body = wav[8:] + chunk(b"bext", BEXT) + chunk(b"iXML", IXML) + chunk(b"cue ", CUE)
    body += chunk(b"LIST", b"INFO" + chunk(b"INAM", title + b"\0") + chunk(b"ISFT", b"Recorder\0"))
    return b"RIFF" + struct.pack("<I", len(body)) + body


def by_ffprobe(path):
    with av.open(str(path)) as container:
        return {name.lower(): text for name, text in container.metadata.items()}, container.streams.audio[
            0
        ].codec_context.layout


@pytest.mark.parametrize(("kind", "bits"), FORMATS)
def test_one_gain_makes_all_channels_fit(tmp_path, kind, bits):
    x = tones(70_001, 3, 24) * [4.3, 0.1, 1]
    level = write(tmp_path / "out", x, kind, bits)
    assert (level.peak, level.peak * level.gain) == (pytest.approx(np.abs(x).max()), pytest.approx(1, abs=1e-4))
    assert (soundfile.info(tmp_path / "out").format, soundfile.info(tmp_path / "out").subtype) == (
        kind.upper(),
        f"PCM_{bits}",
    )
    error = (soundfile.read(tmp_path / "out")[0] - level.gain * np.float32(x).astype(float)) * 2 ** (bits - 1)
    assert np.abs(error).max() <= (1.5 if bits == 16 else 0.5)
    write(tmp_path / "again", x, kind, bits)
    assert (tmp_path / "again").read_bytes() == (tmp_path / "out").read_bytes()
    assert write(tmp_path / "stem", x, kind, bits, split=True) == level
    np.testing.assert_array_equal(soundfile.read(tmp_path / "stem-1")[0], soundfile.read(tmp_path / "out")[0][:, 1])


@pytest.mark.parametrize(("kind", "bits"), FORMATS)
def test_samples_that_the_bits_hold_are_unchanged(tmp_path, kind, bits):
    x = np.r_[tones(bits=bits), [[-1, 1 - 2.0 ** (1 - bits)]]]
    assert write(tmp_path / "out", x, kind, bits).gain == 1
    np.testing.assert_array_equal(soundfile.read(tmp_path / "out")[0], x)


def test_dither_keeps_a_tone_under_the_last_bit_and_spares_a_silent_channel(tmp_path):
    tone = 0.3 * np.sin(np.arange(50_000))
    write(tmp_path / "out", np.c_[tone, tone, 0 * tone] / 2**15, bits=16)
    steps = soundfile.read(tmp_path / "out", dtype="int16")[0]
    errors = steps[:, :2].T - tone
    assert steps[:, 0] @ tone / (tone @ tone) == pytest.approx(1, abs=0.04)
    assert errors.std() == pytest.approx(0.5, abs=0.01)
    assert abs(np.corrcoef(errors)[0, 1]) < 0.02
    assert not steps[:, 2].any()


@pytest.mark.parametrize("rate", [1001, 88_201, 768_000])
def test_flac_at_any_rate(tmp_path, rate):
    write(tmp_path / "out", tones(9, 1), "flac", rate=rate)
    assert (soundfile.info(tmp_path / "out").samplerate, soundfile.info(tmp_path / "out").frames) == (rate, 9)


@pytest.mark.parametrize(("kind", "count"), [*(("wav", n) for n in range(3, 13)), *(("flac", n) for n in range(3, 9))])
def test_a_down_mix_keeps_every_source(tmp_path, kind, count):
    write(tmp_path / "out", np.eye(count).repeat(20, axis=0) / 2, kind, labels=Labels().of_others(count))
    with av.open(str(tmp_path / "out")) as container:
        [frame] = container.decode(audio=0)
        assert all(channel.name not in ("LFE", "NONE") for channel in frame.layout.channels)
        [mixed] = av.AudioResampler("fltp", "stereo").resample(frame)
    assert (mixed.to_ndarray().sum(axis=0)[10::20] > 0.01).all()


def test_flac_refuses_more_sources_than_it_holds(tmp_path):
    with pytest.raises(InputError, match="at most 8 channels"):
        write(tmp_path / "out", tones(100, 9), "flac")


@pytest.mark.parametrize("kind", ["wav", "flac"])
@pytest.mark.parametrize(("format", "codec"), [("wav", "pcm_s16le"), ("flac", "flac"), ("caf", "pcm_s16be")])
def test_the_layout_is_carried_over(tmp_path, kind, format, codec):
    content = by_ffmpeg(tones(1000, 6), format, codec)
    for channels, layout in (
        (None, "5.1"),
        ([0, 1, 4, 5], "quad"),
        ([3, 1, 0], "3.0"),
        ([2, 3], ("stereo", "2 channels")),
    ):
        got = read(tmp_path, content, channels=channels)
        write(tmp_path / "out", got.x, kind, labels=got.labels)
        assert by_ffprobe(tmp_path / "out")[1].name.startswith(layout)


@pytest.mark.parametrize("task", ["linearize", "separate"])
def test_a_broadcast_wav_keeps_its_time_and_its_notes(tmp_path, task):
    (tmp_path / "in").write_bytes(broadcast(example_wav()))
    run_task(task, [tmp_path / "in"], {}, tmp_path / "out")
    content, (tags, layout) = (tmp_path / "out").read_bytes(), by_ffprobe(tmp_path / "out")
    assert (tags["time_reference"], tags["title"], "encoder" in tags) == (str(2**32 + 5), TITLE, False)
    assert chunk(b"bext", BEXT) in content and chunk(b"cue ", CUE) in content
    assert chunk(b"iXML", IXML if task == "linearize" else b"<BWFXML><SCENE>12A &amp; B</SCENE></BWFXML>") in content
    assert task == "linearize" or layout.name == "3.0"


def test_labels_survive_flac_and_back(tmp_path):
    write(tmp_path / "flac", tones(), "flac", labels=read(tmp_path, broadcast(by_sndfile(tones()))).labels)
    assert by_ffprobe(tmp_path / "flac")[0].items() >= {"title": TITLE, "time_reference": str(2**32 + 5)}.items()
    labels = read(tmp_path, (tmp_path / "flac").read_bytes()).labels
    assert (labels.tags, labels.ixml, labels.bext[:346]) == ({"title": TITLE.encode()}, IXML, BEXT[:346])


def test_a_wav_with_many_markers_opens_in_libsndfile(tmp_path):
    cues = struct.pack("<I", 1500) + b"".join(struct.pack("<II4s8xI", n, n, b"data", n) for n in range(1500))
    names = b"adtl" + b"".join(chunk(b"labl", struct.pack("<I", n) + b"Marker number %d\0" % n) for n in range(1500))
    markers = ((b"cue ", cues), (b"LIST", names))
    write(tmp_path / "out", tones(), bits=16, labels=Labels(markers=markers))
    np.testing.assert_array_equal(soundfile.read(tmp_path / "out")[0], tones())
    assert read(tmp_path, (tmp_path / "out").read_bytes()).labels.markers == markers


def test_flac_keeps_its_cover_and_unknown_tags_but_not_its_loudness(tmp_path):
    plain, picture = by_sndfile(tones(), "FLAC"), b"\x89PNG\r\n\x1a\n" + bytes(range(200))
    kept = [b"MOOD=calm", b"ARTIST=One", b"ARTIST=Two"]
    header = flac_header(plain[8:42], [*kept, b"REPLAYGAIN_TRACK_GAIN=-3 dB"], [picture_block("image/png", picture)])
    got = read(tmp_path, header + plain[plain.index(b"\xff\xf8", 42) :])
    write(tmp_path / "out", got.x / 2, "flac", labels=got.labels)
    assert by_ffprobe(tmp_path / "out")[0] == {"mood": "calm", "artist": "One;Two"}
    with av.open(str(tmp_path / "out")) as container:
        assert bytes(next(container.demux(video=0))) == picture


def test_what_was_true_only_of_the_original_is_not_copied(tmp_path):
    stale = b"<FILE_UID>AB12</FILE_UID><LOUDNESS><LOUDNESS_VALUE>-9</LOUDNESS_VALUE></LOUDNESS>"
    ixml = b"<BWFXML>%s<FAMILY_UID>CD34</FAMILY_UID><AUDIO_BIT_DEPTH>%d</AUDIO_BIT_DEPTH></BWFXML>"
    bext = bytes(288) + b"UNIQUE".ljust(50, b"\0") + struct.pack("<QH", 5, 2) + b"UMID" * 16 + b"LU" * 5 + bytes(180)
    got = read(tmp_path, by_sndfile(tones()) + chunk(b"bext", bext) + chunk(b"iXML", ixml % (stale, 16)))
    write(tmp_path / "out", got.x, bits=24, labels=got.labels)
    content = (tmp_path / "out").read_bytes()
    assert chunk(b"iXML", ixml % (b"", 24)) in content
    assert chunk(b"bext", bytes(338) + struct.pack("<QH64x5h180x", 5, 2, *[0x7FFF] * 5)) in content


def test_a_title_in_a_code_page_keeps_its_bytes(tmp_path):
    labels = read(tmp_path, broadcast(by_sndfile(tones()), "Café".encode("cp1252"))).labels
    assert (labels.tags["title"], labels.as_comments(24)[0]) == (b"Caf\xe9", "title=Café".encode())


@pytest.mark.parametrize("format", ["AIFF", "CAF", "FLAC", "OGG", "RF64"])
def test_a_title_is_read_from_any_format(tmp_path, format):
    with soundfile.SoundFile(tmp_path / "in", "w", RATE, 2, format=format) as file:
        file.title = "Take 7"
        file.write(tones())
    assert read(tmp_path, (tmp_path / "in").read_bytes()).labels.tags["title"] == b"Take 7"


def test_the_track_list_follows_the_channels_that_were_picked(tmp_path):
    ixml = read(tmp_path, broadcast(by_sndfile(tones(100, 3))), channels=[2]).labels.ixml
    assert (
        b"<TRACK_COUNT>1</TRACK_COUNT><TRACK><INTERLEAVE_INDEX>1</INTERLEAVE_INDEX><NAME>Mic 3</NAME></TRACK></T"
        in ixml
    )
