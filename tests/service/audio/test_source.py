"""The upload comes back with new sound and all else as it was. The system's FFmpeg makes the files and judges them."""

import base64
import errno
import io
import json
import shutil
import subprocess
import tracemalloc

import av
import numpy as np
import pytest
import soundfile
from scipy.signal import correlate, lfilter, resample_poly

import pnlcore
from service.audio import decoding, levels, open_audio
from service.audio.flac_metadata import picture_block
from service.audio.levels import Fit
from service.audio.source import SourceWriter
from service.task import run_task
from tests.service.audio.files import by_ffmpeg, by_sndfile, chunk, read, tones

pytestmark = pytest.mark.slow

RATE = 48_000
TAGS = ";FFMETADATA1\ntitle=Дубль <7>\n[CHAPTER]\nTIMEBASE=1/10\nSTART=0\nEND=5\ntitle=One\n"
INPUTS = """-f lavfi -i testsrc=d=1:s=32x32:r=30000/1001 -i sound.wav -i tags.txt -i words.srt
    -f lavfi -i color=d=0.04:s=16x16 -itsoffset 0.2 -i sound.wav -itsoffset 0.2 -f lavfi -i testsrc=d=0.8:s=32x32"""
FILM = "-map 0 -map 1 -map 1 -map 3 -metadata:s:a:0 language=deu"
QUICKTIME = f"{FILM} -c:s mov_text -timecode 01:00:00:00"
COVERED = "-map 1 -map 4 -c:v png -disposition:v attached_pic"
FILES = {
    "aac.mp4": f"{QUICKTIME} -movflags +faststart",
    "pcm.mov": f"{QUICKTIME} -c:a pcm_s24le",
    "fragments.mp4": "-map 0 -map 1 -map_chapters -1 -movflags frag_keyframe+delay_moov",
    "late.mp4": "-map 0 -map 5",
    "early.mov": "-map 6 -map 1 -vsync passthrough",
    "ac3.mkv": f"{FILM} -c:a ac3 -attach words.srt -metadata:s:t mimetype=text/plain",
    "opus.webm": "-map 0 -map 1 -c:v libvpx -c:a libopus",
    "cover.m4a": COVERED,
    "cover.mp3": f"{COVERED} -q:a 2",
    "cover.opus": "-map 1 -metadata METADATA_BLOCK_PICTURE={picture}",
    "vorbis.ogg": "-map 1",
}
SAME = "stream=codec_name,codec_tag,channels,sample_rate,width,sample_aspect_ratio:stream_tags=language,timecode,"
SAME += "filename:stream_disposition=default,attached_pic:format=format_name:format_tags=title:chapter:chapter_tags"


def repair(upload, output, fit=Fit(), change=lambda x: 3 * x, **params):  # noqa: B008
    with open_audio([upload], 10**8, to_rewrite=True, **params) as audio:
        writer = SourceWriter(audio)
        blocks = (change(audio.samples[at : at + 20_000]) for at in range(0, audio.samples.shape[0], 20_000))
        return writer, writer.write(output, [blocks], fit)


def run(folder, command):
    return subprocess.run(command.split(), cwd=folder, capture_output=True, check=True).stdout


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Holds each file, its repair as new-NAME, and the sound of both at the times that a player gives it."""
    if not shutil.which("ffmpeg"):
        pytest.skip("install FFmpeg to run this test")
    folder = tmp_path_factory.mktemp("source")
    x = lfilter([1], [1, -1.6, 0.7], np.random.default_rng(0).standard_normal((2, RATE))).T * np.hanning(RATE)[:, None]
    soundfile.write(folder / "sound.wav", 0.6 * x / np.abs(x).max(), RATE)
    (folder / "tags.txt").write_text(TAGS, "utf-8")
    (folder / "words.srt").write_text("1\n00:00:00,200 --> 00:00:00,700\nHello\n")
    picture = base64.b64encode(picture_block("image/png", b"\x89PNG\r\n\x1a\n" + bytes(99))[1]).decode()
    outputs = " ".join(f"-map_metadata 2 {options.format(picture=picture)} {name}" for name, options in FILES.items())
    run(folder, f"ffmpeg {INPUTS} {outputs}")
    for name in FILES:
        writer, level = repair(folder / name, folder / f"new-{name}")
        assert (writer.extension, writer.warnings, level.gain) == (name.partition(".")[2], [], 1)
    names = [*FILES, *(f"new-{name}" for name in FILES)]
    timed = "-af aresample=async=1:first_pts=0:min_comp=0.00001:min_hard_comp=0.002"  # FFmpeg misdates short Vorbis
    outputs = " ".join(
        f"-map {n}:a:0 {timed * ('ogg' not in name)} -f f32le {name}.raw" for n, name in enumerate(names)
    )
    run(folder, f"ffmpeg -copyts {' '.join(f'-i {name}' for name in names)} {outputs}")
    return folder


def probe(folder, name):
    """What must stay the same, and the bytes of the repaired stream."""
    packets = "packet=stream_index,pts_time,flags,size,data_hash:stream=codec_type"
    found = json.loads(run(folder, f"ffprobe -of json -show_data_hash crc32 -show_entries {SAME}:{packets} {name}"))
    streams = [[] for _ in found["streams"]]
    for packet in found.pop("packets"):
        streams[packet["stream_index"]].append(packet)
    sound = streams.pop([stream["codec_type"] for stream in found["streams"]].index("audio"))
    return found | {"packets": streams}, sum(int(packet["size"]) for packet in sound)


@pytest.mark.parametrize("name", FILES)
def test_the_sound_is_in_sync_and_all_else_is_copied(folder, name):
    (before, old_size), (after, new_size) = probe(folder, name), probe(folder, f"new-{name}")
    assert after == before
    assert any(before["packets"]) or name == "vorbis.ogg"
    assert old_size <= new_size < 1.6 * old_size
    old, new = (np.fromfile(folder / f"{each}.raw", "<f4").reshape(-1, 2) for each in (name, f"new-{name}"))
    assert correlate(new[:, 0], old[:, 0]).argmax() == len(old) - 1
    assert len(new) == pytest.approx(len(old), abs=1024)
    assert np.abs(resample_poly(new, 4, 1)).max() < 10 ** (-1 / 20)
    assert 1.25 * old.std() < new.std() and np.corrcoef(new[: RATE - 1024, 1], old[: RATE - 1024, 1])[0, 1] > 0.9


@pytest.mark.parametrize("name", ["aac.mp4", "ac3.mkv", "cover.mp3"])
def test_a_file_with_nothing_to_change_is_copied(folder, tmp_path, name):
    assert repair(folder / name, tmp_path / "out", change=lambda x: x)[1].copied
    assert (tmp_path / "out").read_bytes() == (folder / name).read_bytes()


@pytest.mark.parametrize(
    ("format", "subtype"), [("WAV", "PCM_24"), ("AIFF", "PCM_16"), ("CAF", "FLOAT"), ("FLAC", "PCM_16")]
)
def test_only_the_picked_channel_of_a_lossless_file_changes(tmp_path, format, subtype):
    x, notes = tones(9000, 3), chunk(b"note", b"of the recorder") * (format == "WAV")
    (tmp_path / "in").write_bytes(by_sndfile(x, format, subtype) + notes)
    repair(tmp_path / "in", tmp_path / "out", change=lambda x: -x, channels=[1])
    np.testing.assert_array_equal(soundfile.read(tmp_path / "out")[0], x * [1, -1, 1])
    assert soundfile.info(tmp_path / "out").subtype == subtype and (tmp_path / "out").read_bytes().endswith(notes)


@pytest.mark.parametrize(("format", "codec"), [("ogg", "flac"), ("ipod", "alac"), ("matroska", "alac")])
def test_damage_at_the_start_moves_nothing(tmp_path, format, codec):
    x = tones(40_000, 1)
    content = bytearray(by_ffmpeg(x, format, codec))
    with av.open(io.BytesIO(content)) as container:
        first = content.index(bytes(next(container.demux())))
    content[first : first + 8] = b"\xaa" * 8
    (tmp_path / "in").write_bytes(content)
    repair(tmp_path / "in", tmp_path / "out", change=lambda x: -x)
    got = read(tmp_path, (tmp_path / "out").read_bytes()).x
    assert not got[:4000].any()
    np.testing.assert_array_equal(got[20_000:], -x[20_000:])


def test_a_peak_outside_the_spans_does_not_deepen_the_limiter(tmp_path):
    x = tones(18_500, 1) * np.where(np.arange(18_500) < 2000, 1.45, 1)[:, None]
    (tmp_path / "in").write_bytes(by_ffmpeg(np.clip(x, -0.97, 0.97), "mp3", "libmp3lame"))
    louder = np.interp(np.arange(18_500), (9000, 10_000, 14_000, 15_000), (1, 2, 2, 1))[:, None]
    writer, level = repair(tmp_path / "in", tmp_path / "out", Fit(None, [(8000, 16_000)]), lambda x: x * louder)
    assert level.limited_db == pytest.approx(20 * np.log10(level.peak) + 1.75, abs=0.3)
    assert ["outside the spans" in notice.message for notice in writer.warnings] == [True]


@pytest.mark.parametrize(("format", "codec"), [("mov", "pcm_s16le"), ("mp4", "alac"), ("matroska", "flac")])
def test_memory_does_not_grow_with_the_length(tmp_path, monkeypatch, format, codec):
    for module in (decoding, levels):
        monkeypatch.setattr(module, "MEMORY_SAMPLES", 10_000)
    peaks = []
    for frames in (1000, 270_000, 540_000):  # the first pays for the imports
        (tmp_path / "in").write_bytes(by_ffmpeg(tones(frames, 1), format, codec, video=True))
        tracemalloc.start()
        try:
            repair(tmp_path / "in", tmp_path / "out", change=lambda x: x / 2)
            peaks.append(tracemalloc.get_traced_memory()[1])
        finally:
            tracemalloc.stop()
    assert peaks[2] - peaks[1] < 270_000 * 4 / 2


@pytest.mark.parametrize(
    ("content", "params", "code", "words"),
    [
        (lambda: by_ffmpeg(tones(), "avi", "libmp3lame", video=True), {}, "unwritable_format", "MP3 in AVI"),
        (lambda: by_sndfile(tones(), "WAV", "IMA_ADPCM"), {}, "unwritable_format", "IMA ADPCM in WAV"),
        (bytes, {"output_bits": 16}, "conflicting_params", "output_bits"),
        (bytes, {"changes_only": True}, "conflicting_params", "changes_only"),
    ],
)
def test_what_cannot_be_written_is_refused_before_the_repair(tmp_path, monkeypatch, content, params, code, words):
    monkeypatch.setattr("pnlcore.hosting.lazy_stream", lambda *_, **__: pytest.fail("the repair began"))
    (tmp_path / "in").write_bytes(content())
    with pytest.raises(pnlcore.InputError, match=f"{words}.*WAV or FLAC") as caught:
        run_task("linearize", [tmp_path / "in"], {"output_format": "source", **params}, tmp_path / "out")
    assert (caught.value.code, (tmp_path / "out").exists()) == (code, False)


@pytest.mark.parametrize(
    ("format", "codec"), [("mov", "pcm_s16le"), ("mp4", "aac"), ("matroska", "flac"), ("ogg", "libopus")]
)
def test_a_full_disk_is_reported_as_such(tmp_path, format, codec):
    resource = pytest.importorskip("resource")
    (tmp_path / "in").write_bytes(by_ffmpeg(tones(9000), format, codec, video=format != "ogg"))
    repair(tmp_path / "in", tmp_path / "out")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for room in (1000, (tmp_path / "out").stat().st_size - 10):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            with pytest.raises(OSError) as caught:
                repair(tmp_path / "in", tmp_path / "out")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert caught.value.errno == errno.EFBIG
