"""What a file that is written back must keep. FFmpeg's and sox's own programs make the inputs and read the outputs."""

import io
import json
import os
import resource
import struct
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import soundfile
from scipy.signal import butter, correlate, sosfilt

from pnlcore import InputError
from service.audio import mp4, ogg, open_audio
from service.audio.levels import Fit
from service.audio.source import SourceWriter, measured_tags
from service.audio.window import Window
from tests.service.terminal.running import COMMAND, write_take

RATE = 48_000
FILM = "-f lavfi -i color=size=48x32:rate=10:duration=2 -i in.wav -c:v libx264"
GAINS = "-metadata REPLAYGAIN_TRACK_GAIN=-9dB -metadata R128_TRACK_GAIN=-512 -metadata title=Kept"


@pytest.fixture(autouse=True)
def in_a_folder_with_sound(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    noise = sosfilt(butter(4, 0.1, output="sos"), np.random.default_rng(0).standard_normal((6, 2 * RATE))).T / 4
    for name, channels in {"in.wav": 2, "four.wav": 4, "six.wav": 6}.items():
        soundfile.write(name, noise[:, :channels], RATE)


def run(command):
    return subprocess.run(command.split(), capture_output=True, check=True).stdout


def ffmpeg(words):
    return run(f"ffmpeg -v error -y {words}")


def probe(name, entries):
    return json.loads(run(f"ffprobe -v error -show_entries {entries} -of json {name}"))


def sound(name, channels=2):
    return np.frombuffer(ffmpeg(f"-i {name} -map 0:a:0 -f f32le -"), np.float32).reshape(-1, channels)


def window(raw):
    return Window(io.BytesIO(raw), 0, len(raw))


def written_back(name):
    """At half its level, as out.NAME. Gives the warnings' messages by their codes."""
    with open_audio([Path(name)], 10**8, to_rewrite=True) as audio:
        writer = SourceWriter(audio)
        writer.write(Path(f"out.{name}"), [[audio.samples[:] / 2]], Fit())
    return {each.code: each.message for each in writer.warnings}


def assert_halved_in_time(name, channels=2):
    before, after = sound(name, channels), sound(f"out.{name}", channels)
    assert len(after) == pytest.approx(len(before), abs=1024)
    for start in (4000, len(before) - 12_000):
        for old, new in zip(before[start : start + 6000].T, after[start - 2000 : start + 8000].T, strict=True):
            likeness = correlate(new, old, "valid") / (old @ old)
            assert likeness.argmax() == 2000 and likeness.max() == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize(("name", "how"), [("a.mkv", ""), ("a.mp4", "-movflags frag_keyframe+empty_moov")])
def test_a_shape_that_only_the_container_states_is_kept(name, how):
    ffmpeg(f"{FILM} square.mp4")
    ffmpeg(f"-i square.mp4 -c copy -aspect 16:9 -metadata:s:v title=Wide {how} {name}")
    assert written_back(name) == {}
    wanted = "stream=display_aspect_ratio:stream_tags=title"
    assert probe(f"out.{name}", wanted) == probe(name, wanted)
    assert probe(name, wanted)["streams"][0]["display_aspect_ratio"] == "16:9"


def packets_of(name, pid):
    raw = Path(name).read_bytes()
    return [
        raw[at : at + 188] for at in range(0, len(raw), 188) if int.from_bytes(raw[at + 1 : at + 3]) & 0x1FFF != pid
    ]


@pytest.mark.parametrize("codec", ["aac", "mp2", "ac3"])
def test_a_transport_stream_keeps_its_programs_and_a_clock_that_starts_again(codec):
    ffmpeg(f"{FILM} -map 0 -map 1 -map 1 -c:a {codec} -program title=One:st=0:st=1 -program title=Two:st=2 half.ts")
    Path("a.ts").write_bytes(2 * Path("half.ts").read_bytes())
    assert written_back("a.ts") == {}
    assert packets_of("out.a.ts", 0x101) == packets_of("a.ts", 0x101)
    before, after = (probe(f"-select_streams a:0 {name}", "packet=pts")["packets"] for name in ("a.ts", "out.a.ts"))
    assert [each["pts"] for each in after] == pytest.approx([each["pts"] for each in before], abs=2)
    assert_halved_in_time("a.ts")


@pytest.mark.parametrize("error", [-1, 3, 1000])
def test_one_wrong_time_stamp_puts_no_silence_in(error):
    ffmpeg("-i in.wav -c:a mp2 right.ts")
    raw = bytearray(Path("right.ts").read_bytes())
    at = raw.index(b"\0\0\1\xc0", len(raw) // 3) + 10
    raw[at : at + 2] = (int.from_bytes(raw[at : at + 2]) + 6 * error).to_bytes(2)  # in steps of a third of a second
    Path("a.ts").write_bytes(raw)
    with open_audio([Path("a.ts")], 10**8) as audio:
        assert audio.samples.shape == sound("right.ts").shape
    assert written_back("a.ts") == {}
    assert_halved_in_time("a.ts")


def test_ogg_with_a_skeleton_comes_back_whole_and_says_that_it_lost_that():
    ffmpeg("-i in.wav -c:a libvorbis plain.ogg")
    first, *rest = ogg.pages(window(Path("plain.ogg").read_bytes()))
    head = ogg.Page(0, ogg.FIRST, 0, 7, 0, b"\x40", b"fishead\0\3\0\0\0".ljust(64, b"\0"))
    end = replace(head, flags=ogg.LAST, number=1, lacing=b"\0", body=b"")
    Path("a.ogg").write_bytes(b"".join(map(bytes, [head, first, rest[0], end, *rest[1:]])))
    assert "Skeleton" in written_back("a.ogg")["not_copied"]
    assert len(run("sox out.a.ogg -t f32 -")) == 8 * 2 * RATE
    assert_halved_in_time("a.ogg")


@pytest.mark.parametrize("codec", ["libvorbis", "libopus"])
def test_chained_ogg_keeps_its_links_with_their_lengths_and_tags(codec):
    links = [ffmpeg(f"-i in.wav -t {t} -c:a {codec} -metadata title=Part{t} -f ogg -") for t in (0.51, 1.3)]
    Path("a.ogg").write_bytes(b"".join(links))
    assert written_back("a.ogg") == {}
    raw = Path("out.a.ogg").read_bytes()
    cut = raw.index(b"OggS\0\2", 1)
    for old, new, seconds in zip(links, (raw[:cut], raw[cut:]), (0.51, 1.3), strict=True):
        before, after = (soundfile.read(io.BytesIO(each))[0] for each in (old, new))
        assert len(after) == len(before) and np.std(after - before / 2) < before.std() / 8
        assert f"Part{seconds}".encode() in new


def with_movie(name, change):
    raw = Path(name).read_bytes()
    movie = mp4.read_movie(window(raw))
    change(movie.all("trak")[-1])
    Path(name).write_bytes(raw[: raw.rindex(b"moov") - 4] + bytes(movie))


@pytest.mark.parametrize("codec", ["aac", "alac"])
def test_both_halves_of_a_movie_with_two_edits_stay_in_time(codec):
    def edit(track):
        track["edts/elst"].body = struct.pack(">4xI6i", 2, 600, 9000, 1 << 16, 800, 50_111, 1 << 16)

    ffmpeg(f"{FILM} -c:a {codec} a.mov")
    with_movie("a.mov", edit)
    assert written_back("a.mov") == {}
    assert_halved_in_time("a.mov")


@pytest.mark.parametrize(
    ("name", "how"), [("a.mp4", "-af channelmap=channel_layout=5.1(side)"), ("a.opus", "-mapping_family 255")]
)
def test_six_channels_come_back_in_order_and_none_is_taken_for_the_bass(name, how):
    ffmpeg(f"-i six.wav {how} {name}")
    written_back(name)
    assert_halved_in_time(name, 6)
    assert name != "a.opus" or Path("out.a.opus").read_bytes().partition(b"OpusHead")[2][10] == 255


def test_the_ambisonics_box_is_kept_or_its_loss_is_told():
    box = struct.pack(">I4s", 36, b"SA3D") + struct.pack(">BBIBB5I", 0, 0, 1, 0, 0, 4, 0, 1, 2, 3)

    def add(track):
        description = track["mdia/minf/stbl/stsd"]
        entry = description.body[8:] + box
        description.body = description.body[:8] + len(entry).to_bytes(4) + entry[4:]

    ffmpeg("-i four.wav a.mp4")
    with_movie("a.mp4", add)
    assert written_back("a.mp4") == {} and box in Path("out.a.mp4").read_bytes()
    ffmpeg("-i four.wav -movflags frag_keyframe+empty_moov b.mp4")
    Path("b.mp4").write_bytes(Path("b.mp4").read_bytes().replace(b"btrt", b"spat"))
    assert "'spat' of audio stream 0" in written_back("b.mp4")["not_copied"]


def test_apple_s_tags_outlive_fragments():
    ffmpeg(f"{FILM} -metadata com.apple.quicktime.make=Acme -movflags frag_keyframe+empty_moov+use_metadata_tags a.mp4")
    assert written_back("a.mp4") == {}
    assert probe("out.a.mp4", "format_tags")["format"]["tags"]["com.apple.quicktime.make"] == "Acme"


@pytest.mark.parametrize("codec", ["ac3", "eac3"])
def test_dolby_s_kind_of_service_and_level_of_dialogue_are_kept(codec):
    ffmpeg(f"-i in.wav -audio_service_type vi -dialnorm -20 a.{codec}")
    written_back(f"a.{codec}")
    assert Path(f"out.a.{codec}").read_bytes()[5:7] == Path(f"a.{codec}").read_bytes()[5:7]
    ffmpeg(f"-i in.wav -dialnorm -20 main.{codec}")
    assert Path(f"main.{codec}").read_bytes()[5:7] != Path(f"a.{codec}").read_bytes()[5:7]


@pytest.mark.parametrize(
    ("name", "how"),
    [
        ("a.mp3", ""), ("b.mp3", "-id3v2_version 3"), ("a.ogg", ""), ("a.opus", ""), ("a.flac", ""),
        ("a.mka", "-c:a flac"), ("a.aiff", "-write_id3v2 1"),
        ("a.m4a", "-movflags use_metadata_tags"), ("a.mov", "-c:a pcm_s16le -movflags use_metadata_tags"),
    ],
)  # fmt: skip
def test_tags_of_the_old_loudness_go_and_the_others_stay(name, how):
    ffmpeg(f"-i in.wav {GAINS} {how} {name}")
    assert written_back(name) == {}
    before, after = (str(probe(each, "format_tags:stream_tags")).upper() for each in (name, f"out.{name}"))
    assert "REPLAYGAIN" in before and "KEPT" in after and "REPLAYGAIN" not in after and "R128" not in after


def test_an_ape_tag_loses_only_its_loudness():
    ffmpeg(f"-i in.wav {GAINS} a.wv")
    raw = Path("a.wv").read_bytes()
    Path("b.wv").write_bytes(raw[: (at := raw.index(b"APETAGEX"))] + measured_tags.in_ape(raw[at:]))
    assert set(probe("b.wv", "format_tags")["format"]["tags"]) == {"title", "encoder"}


@pytest.mark.parametrize("kind", ["wav", "aiff", "w64"])
def test_the_sizes_that_a_crashed_recorder_left_out_are_mended(kind):
    Path(f"a.{kind}").write_bytes(ffmpeg(f"-i in.wav -f {kind} -"))
    ffmpeg(f"-i in.wav whole.{kind}")
    assert list(written_back(f"a.{kind}")) == ["mended_header"] and written_back(f"whole.{kind}") == {}
    assert Path(f"out.a.{kind}").read_bytes() == Path(f"out.whole.{kind}").read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.m4a", "a.mkv", "a.ogg"])
def test_a_limit_on_a_file_s_size_is_told_in_one_line(name):
    write_take("take.wav", 3)
    ffmpeg(f"-i take.wav {name}")
    done = subprocess.run(
        [*COMMAND, "linearize", name, "-o", f"out.{name}"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000)),
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},  # Python would leave cut-off bytecode behind
        capture_output=True,
        text=True,
    )
    told = [line for line in done.stderr.splitlines() if not line.startswith("Compiling")]
    assert (done.returncode, told) == (1, [f"error: out.{name}: File too large. [file_error]"])


def test_the_pauses_of_a_call_in_amr_keep_their_place():
    speech, noise, nothing = b"\x3c" + bytes(range(31)), b"\x44" + bytes(5), b"\x7c"
    Path("a.amr").write_bytes(b"#!AMR\n" + speech * 20 + (noise + nothing * 7) * 5 + speech * 20)
    with open_audio([Path("a.amr")], 10**8) as audio:
        sounds = audio.samples[:].reshape(-1, 160).any(axis=1)
        assert [each.code for each in audio.warnings] == ["lossy_audio"]
    assert sounds.tolist() == [True] * 20 + [False] * 40 + [True] * 20


def test_a_video_with_no_sound_is_told_so():
    ffmpeg(f"{FILM} -an a.mp4")
    with pytest.raises(InputError, match="is a video with no sound"):
        written_back("a.mp4")
