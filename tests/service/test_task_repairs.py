"""From a file to a finished file: what is clean or not selected stays as it was, and anything can be inspected."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import soundfile

from pnlcore.result import AudioInfo, Stream
from service.task import run_task
from tests.service.audio.files import FORMATS, by_ffmpeg, by_sndfile, chunk, read, tones
from tests.service.terminal.running import RATE, ROOT, decibels, pnlsca, truth


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(task, content, **params):
    Path("in").write_bytes(content)
    return run_task(task, [Path("in")], params, Path("out"))


def take(peak):
    return np.clip(peak * truth(), -1, 1 - 2**-15)[:, None]


@pytest.mark.parametrize(("kind", "bits"), FORMATS[::3])
@pytest.mark.parametrize("fit_peaks", ["lower", "limit"])
def test_a_clean_take_comes_back_bit_for_bit(kind, bits, fit_peaks):
    content = by_sndfile(take(0.99), subtype=f"PCM_{bits}")
    outcome = run("linearize", content, output_format=kind, output_bits=bits, fit_peaks=fit_peaks)
    assert (outcome.verdict, outcome.gain, outcome.limited_db) == ("clean", 1, 0)
    np.testing.assert_array_equal(soundfile.read("out")[0], soundfile.read("in")[0])


def test_a_clean_lossy_take_is_copied_with_no_word_of_its_coding():
    content = by_ffmpeg(take(0.8), "ipod", "aac")
    outcome = run("linearize", content, output_format="source")
    assert (outcome.media_type, outcome.extension, Path("out").read_bytes() == content) == ("audio/mp4", "m4a", True)
    assert {each["code"] for each in outcome.warnings} <= {"no_distortion"}


@pytest.mark.parametrize(("kind", "bits"), [*FORMATS[::3], ("source", 16), ("source", 24)])
def test_all_outside_the_spans_comes_back_bit_for_bit(kind, bits):
    params = {"output_format": kind, "spans": [[1.2, 1.6]]} | ({} if kind == "source" else {"output_bits": bits})
    run("linearize", by_sndfile(take(3), subtype=f"PCM_{bits}"), **params)
    before, after, span = soundfile.read("in")[0], soundfile.read("out")[0], slice(RATE * 12 // 10, RATE * 16 // 10)
    np.testing.assert_array_equal(np.delete(after, span), np.delete(before, span))
    flat_before, flat_after = (np.mean(np.diff(x[span]) == 0) for x in (before, after))
    assert flat_after < flat_before / 10 and np.abs(after[span]).max() < 0.9


@pytest.mark.parametrize(
    "x",
    [np.zeros((RATE, 2)), tones(1, 1), tones(50, 3), np.zeros((10, 64))],
    ids=["silent", "one frame", "short", "wide"],
)
def test_anything_can_be_inspected(x):
    outcome = run("inspect", by_sndfile(x))
    report = json.loads(Path("out").read_bytes())
    assert report["audio"] == {"sample_rate": 16_000, "channels": x.shape[1], "frames": len(x)}
    assert (outcome.verdict, report["verdict"], report["regions"], outcome.warnings) == ("clean", "clean", [], [])


def test_one_clipped_channel_is_found_among_64():
    x = np.zeros((RATE // 2, 64))
    x[:, 41:42] = take(3)[-len(x) :]
    run("inspect", by_sndfile(x))
    assert {region["channel"] for region in json.loads(Path("out").read_bytes())["regions"]} == {41}


def test_linearize_seeks_the_sources_only_for_a_figure(monkeypatch):
    monkeypatch.setattr("pnlcore.pipeline.tasks.identified", lambda *_, **__: 1 / 0)
    assert run("linearize", by_sndfile(take(2))).verdict == "damaged"
    with pytest.raises(ZeroDivisionError):
        run_task("linearize", [Path("in")], {}, Path("out"), figure=Path("figure"))


@pytest.mark.parametrize("remove_bleed", [True, False])
def test_tracks_without_bleed_keep_their_names_and_sources_do_not(monkeypatch, remove_bleed):
    x, names = tones(1000), b"<TRACK_LIST><TRACK><NAME>Host</NAME></TRACK></TRACK_LIST>"
    made = Stream(iter([x / 2]), AudioInfo(16_000, 2, 1000), 0.0, (), None)
    monkeypatch.setattr("pnlcore.hosting.lazy_stream", lambda *_, **__: made)
    run("separate", by_sndfile(x) + chunk(b"iXML", b"<BWFXML>%s</BWFXML>" % names), remove_bleed=remove_bleed)
    assert (names in read(Path(), Path("out").read_bytes()).labels.ixml) == remove_bleed


@pytest.mark.slow
def test_the_manual_s_commands():
    Path("clip.mov").write_bytes(by_ffmpeg(take(2), "mov", "pcm_s16le", video=True))
    for line in re.findall(r"^pnlsca (.*)", (ROOT / "docs/audio.md").read_text(encoding="utf-8"), re.MULTILINE):
        assert pnlsca(*shlex.split(line, comments=True)).exit_code == 0
    video, sound = read(Path(), Path("fixed.mov").read_bytes()).x[:, 0], soundfile.read("sound.flac")[0]
    assert decibels(video, sound) > 60
    assert decibels(sound, 2 * truth()) > decibels(take(2), 2 * truth())
