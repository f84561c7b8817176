"""Every track of a video, the gain that rides, loudness, and the library that takes files."""

import io
import json
import re
import subprocess

import numpy as np
import pytest
import soundfile

import pnlcore
import pnlsca
from service.audio.loudness import integrated_lufs
from service.audio.peaks import RIDE, Limited
from service.example.take import take_wav, unclipped_take
from service.task import run_task
from tests.service.calls import clipped_take, encode, screen_recording

RATE = 16_000


def run(task, source, **params):
    outcome = run_task(task, [source], params, output := source.with_name(f"out{source.suffix}"))
    return outcome, output


def codes(outcome):
    return [each["code"] for each in outcome.warnings]


def ffmpeg(*words):
    return subprocess.run(["ffmpeg", "-nostats", *map(str, words), "-"], capture_output=True, check=True)


def track(file, stream):
    return np.frombuffer(ffmpeg("-i", file, "-map", f"0:a:{stream}", "-f", "f32le").stdout, np.float32)


def metered(file):
    """FFmpeg's integrated loudness and true peak."""
    summary = (
        ffmpeg("-i", file, "-vn", "-af", "ebur128=peak=true", "-f", "null").stderr.decode().rpartition("Summary")[2]
    )
    return [float(re.search(rf"{name}: +(\S+)", summary)[1]) for name in ("I", "Peak")]


@pytest.mark.parametrize(("codec", "name"), [("aac", "a.mkv"), ("aac", "a.mp4"), ("pcm_s16le", "a.mov")])
def test_every_track_is_inspected_and_goes_back_repaired(tmp_path, codec, name):
    video = screen_recording(tmp_path, codec, name)
    report = json.loads(run("inspect", video, audio_stream="all")[1].read_bytes())
    assert report["verdict"] == "damaged" and {region["stream"] for region in report["regions"]} == {1, 2}
    assert max(region["stop"] for region in report["regions"]) <= report["audio"]["frames"] + 1024
    assert report["summary"].startswith("Audio stream 1: Clipped")
    assert [run("inspect", video, **own)[0].verdict for own in ({}, {"audio_stream": 0})] == ["unsure", "clean"]
    assert "audio stream 1 and 2" in run("linearize", video)[0].summary
    outcome, repaired = run("linearize", video, output_format="source")
    assert outcome.verdict == "damaged" and not {"extra_audio_streams", "no_distortion", "not_copied"} & {
        *codes(outcome)
    }
    np.testing.assert_array_equal(track(repaired, 0), track(video, 0))
    for stream in (1, 2):
        before, after = track(video, stream), track(repaired, stream)
        assert len(before) == len(after) and after.max() / after.std() > 1.2 * before.max() / before.std()
    with pytest.raises(pnlcore.InputError, match="number of one"):
        run("linearize", video, audio_stream="all")


def test_a_track_that_cannot_be_written_is_named_and_the_others_are_repaired(tmp_path):
    video, mixed = screen_recording(tmp_path, "flac"), tmp_path / "mixed.mkv"
    subprocess.run(
        ["ffmpeg", "-v", "error", "-i", video, *["-map", "0", "-c", "copy", "-c:a:1", "wavpack"], mixed], check=True
    )
    outcome, repaired = run("linearize", mixed, output_format="source")
    assert any(each["message"].startswith("Audio stream 1: It is overloaded, but") for each in outcome.warnings)
    assert [np.array_equal(track(repaired, k), track(mixed, k)) for k in range(3)] == [True, True, False]


def test_the_whole_file_s_figure_is_near_the_truth_and_a_threshold_on_it_holds():
    x = unclipped_take() / np.abs(unclipped_take()).max()
    for rail in (0.25, 0.5):
        clipped = x.clip(-rail, rail)
        level = pnlcore.inspect(clipped, RATE).distortion_db
        assert level == pytest.approx(20 * np.log10(np.std(x - clipped) / clipped.std()), abs=3)
    left = pnlcore.linearize(clipped, RATE, min_distortion_db=level + 1)
    np.testing.assert_array_equal(left.samples[:, 0], np.float32(clipped))
    assert "little_distortion" in [each.code for each in left.warnings] and not left.restored_share
    assert pnlcore.linearize(clipped, RATE, min_distortion_db=level - 1).samples.max() > 0.7
    assert "distortion_db" not in pnlcore.inspect(x, RATE).to_dict()


def test_a_ride_holds_the_peaks_with_a_slow_gain_however_it_is_read():
    t = np.arange(8 * RATE) / RATE
    x = np.float32(np.sin(2 * np.pi * 211 * t + 1) * (0.3 + 3 * (abs(t - 4) < 0.05)))[:, None] * np.float32([1, 0.1])
    ridden = Limited(x, RATE, 0.8, pace=RIDE, linked=True)
    y = ridden[:]
    gain = 20 * np.log10(y / x)
    assert np.abs(y).max() <= 0.8 + 1e-6 and np.abs(gain[160:] - gain[:-160]).max() < 1  # in 10 ms
    np.testing.assert_allclose(gain[:, 0], gain[:, 1], atol=1e-4)
    np.testing.assert_array_equal(y[abs(t - 4) > 1.7], x[abs(t - 4) > 1.7])
    np.testing.assert_allclose(np.concatenate([ridden[k : k + 7001] for k in range(0, len(x), 7001)]), y, atol=1e-6)


def test_the_meter_gives_the_standard_s_own_examples():
    tone = np.sin(2 * np.pi * 997 * np.arange(96_000) / 48_000)[:, None]
    assert integrated_lufs([tone], 48_000) == pytest.approx(-3.01, abs=0.02)
    assert integrated_lufs(np.split(np.r_[np.tile(tone, (9, 1)), tone / 99], 8), 48_000) == pytest.approx(
        -3.05, abs=0.05
    )
    assert integrated_lufs([tone * [0, 0, 0, 1, 1, 0]], 48_000, 0x3F) == pytest.approx(-1.52, abs=0.02)


@pytest.mark.parametrize(
    ("target", "params"), [(-23, {}), (-11, {"output_bits": 16}), (-14, {"output_format": "source"})]
)
def test_the_loudness_is_met_by_ffmpeg_s_meter(tmp_path, target, params):
    (source := tmp_path / "take.wav").write_bytes(take_wav())
    if "output_format" in params:
        subprocess.run(
            ["ffmpeg", "-v", "error", "-i", source, "-ar", "48000", source := tmp_path / "a.m4a"], check=True
        )
    outcome, made = run("linearize", source, loudness_lufs=target, **params)
    loudness, peak = metered(made)
    assert loudness == pytest.approx(target, abs=0.5) and peak <= -1 and "loudness_not_reached" not in codes(outcome)


def test_what_a_level_or_a_span_cannot_do_is_told(tmp_path):
    (source := tmp_path / "take.wav").write_bytes(take_wav())
    assert "loudness_not_reached" in codes(run("linearize", source, loudness_lufs=-6, fit_peaks="lower")[0])
    assert "changed_outside_spans" in codes(run("linearize", source, spans=[[4, 5]], fit_peaks="lower")[0])
    assert "span_past_end" in codes(run("linearize", source, spans=[[4, 5], [62, 90]])[0])
    outcome, made = run("linearize", source, spans=[[4, 5]], output_format="source")
    changed = np.flatnonzero(soundfile.read(made)[0] != soundfile.read(source)[0]) / RATE
    assert 4 <= changed[0] < changed[-1] <= 5 and codes(outcome) == ["clipped_samples"]


def test_the_library_takes_a_path_bytes_an_open_file_or_a_dataset_s_audio(tmp_path):
    (path := tmp_path / "take.wav").write_bytes(raw := clipped_take())
    wanted = pnlcore.linearize(*soundfile.read(path, dtype="float32"))
    for source in (path, str(path), raw, io.BytesIO(raw), {"bytes": raw, "path": "a"}, {"bytes": None, "path": path}):
        np.testing.assert_array_equal(pnlsca.linearize(source).samples, wanted.samples)
    assert pnlsca.inspect(raw) == pnlcore.inspect(*soundfile.read(path, dtype="float32"))
    assert pnlsca.linearize(raw).identification.inverse_nonlinearities[0].clipped_share > 0
    assert {region.stream for region in pnlsca.inspect(screen_recording(tmp_path)).regions} == {1, 2}
    for x in (np.zeros(RATE), np.arange(9) / 16):
        np.testing.assert_array_equal(pnlsca.linearize(encode(x, RATE)).samples, x[:, None])
    with pytest.raises(pnlsca.InputError, match="Samples go to pnlcore"):
        pnlsca.inspect(np.zeros(RATE))
