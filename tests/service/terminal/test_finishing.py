"""What an editor asks of linearize, and what it says back."""

import shlex
from pathlib import Path

import av
import numpy as np
import pytest
import soundfile

from pnlcore.result import AudioInfo, Inspection, Region, Stream
from service.task import Outcome
from service.terminal.options import read_params
from service.terminal.summaries import describe_audio, worth_telling
from tests.service.audio.files import by_ffmpeg
from tests.service.terminal.running import RATE, ROOT, decibels, files, pnlsca, truth, write_take


def write_video(name, peak):
    x = np.clip(peak * truth(), -1, 1 - 2**-15)[:, None]
    Path(name).write_bytes(by_ffmpeg(x, "mov", "pcm_s16le", video=True))


def packets(name, kind):
    with av.open(name) as container:
        return [bytes(packet) for packet in container.demux(**{kind: 0}) if packet.size]


@pytest.mark.slow
def test_the_manual_s_commands_work_in_their_order(without_processes):
    write_take("takes/a.wav", 2)
    write_video("clip.mov", 2)
    pages = "".join((ROOT / f"docs/{name}.md").read_text(encoding="utf-8") for name in ("cli", "paper"))
    blocks = pages.split("```sh\n")[1:]
    lines = [line for block in blocks for line in block.partition("```")[0].splitlines() if line.startswith("pnlsca")]
    assert len(lines) > 12
    for line in lines:
        arguments = shlex.split(line, comments=True)[1:]
        done = pnlsca(*arguments)
        assert done.exit_code == 0, f"{line}: {done.stderr}"
        if line == "pnlsca inspect take.wav":
            assert done.stdout.splitlines()[0] in blocks[0] and done.stdout.splitlines()[1].startswith("damaged")


def test_a_clipped_take_is_repaired_and_told_of_with_no_warning():
    before = write_take("take.wav", 2)
    done = pnlsca("linearize", "take.wav", "-o", "out.wav")
    after = soundfile.read("out.wav")[0]
    assert decibels(after, 2 * truth()) > decibels(before, 2 * truth()) + 10
    _, repaired, peaks, wrote = done.stderr.splitlines()
    assert repaired.startswith("  Repaired ") and wrote == "Wrote out.wav"
    assert f"The peaks reach {20 * np.log10(np.abs(after).max()):+.1f} dBFS" in peaks


def test_only_the_spans_change_and_the_changes_can_be_heard_alone():
    before = write_take("take.wav", 3)
    spans = ["--span", "1.1-1.3", "--span", "0:01.6-0:01.8"]
    assert "Repaired 0.4 s, in 2 places.\n  Left 0." in pnlsca("linearize", "take.wav", *spans, "-o", "out.wav").stderr
    pnlsca("linearize", "take.wav", *spans, "--changes-only", "-o", "changes.wav")
    added = soundfile.read("out.wav")[0] - before
    assert {*(np.flatnonzero(added) * 10 // RATE)} == {11, 12, 16, 17}
    np.testing.assert_allclose(soundfile.read("changes.wav")[0], added, atol=1e-6)


@pytest.mark.parametrize(
    ("text", "span"), [("62-90.5", [62, 90.5]), ("1:02 - 1:30.5", [62, 90.5]), ("59:59–1:00:01", [3599, 3601])]
)
def test_a_span_is_seconds_or_a_clock(text, span):
    assert read_params(None, {"spans": [text]}, None)[0] == {"spans": [span]}


def test_flac_is_lowered_as_a_whole_unless_the_peaks_are_limited():
    before, quiet = write_take("take.wav", 3), slice(RATE // 2)
    lowered = pnlsca("linearize", "take.wav", "-o", "lowered.flac").stderr
    limited = pnlsca("linearize", "take.wav", "-o", "limited.flac", "--fit-peaks", "limit").stderr
    loss = 20 * np.log10(before[quiet].std() / soundfile.read("lowered.flac")[0][quiet].std())
    assert loss > 6 and f"turned down by {loss:.1f} dB" in lowered
    x = soundfile.read("limited.flac")[0]
    np.testing.assert_array_equal(x[quiet], before[quiet])
    assert np.abs(x).max() < 10 ** (-1 / 20) and "they were limited" in limited


def test_an_output_with_the_input_s_extension_is_the_video_with_new_sound():
    write_video("clip.mov", 3)
    assert pnlsca("linearize", "clip.mov", "-o", "fixed.MOV").exit_code == 0
    assert packets("fixed.MOV", "video") == packets("clip.mov", "video")
    before, after = (np.frombuffer(b"".join(packets(name, "audio")), "<i2") for name in ("clip.mov", "fixed.MOV"))
    assert len(after) == len(before) and np.abs(after.astype(int)).max() < 0.9 * 32767 == 0.9 * before.max()


def test_each_says_what_became_of_each_take_and_copies_a_clean_one(without_processes):
    write_take("takes/loud.flac", 3)
    write_video("takes/fine.mov", 0.8)
    done = pnlsca("linearize", "--each", "takes", "--format", "source", "-o", "out")
    assert files("out") == ["fine.mov", "loud.flac"]
    assert Path("out/fine.mov").read_bytes() == Path("takes/fine.mov").read_bytes()
    assert "  Nothing needed repair.\n  The file was copied as it is.\n" in done.stderr
    assert done.stderr.endswith("2 of 2 files done: 1 repaired, 1 clean.\n")


def told(verdict, regions=(), **params):
    audio = AudioInfo(1000, 2, 10_000)
    made = Stream(iter(()), audio, 0.0, (), None, Inspection(audio, verdict, "Found.", tuple(regions), ()))
    return [each.strip() for each in describe_audio("linearize", params, False, made, Outcome("", [], 0, {}, 0.5))[1:]]


def test_it_says_what_it_left_and_why():
    clipped, lost = Region(0, 1000, 3000, "clipping", -9, True), Region(1, 5000, 5500, "saturation", -9, False)
    assert told("damaged", [clipped, lost]) == ["Repaired 2.0 s, in 1 place.", "Left 0.5 s that cannot be repaired."]
    assert told("damaged", [clipped], spans=[[7, 8]]) == [
        "Nothing was repaired.",
        "Left 2.0 s of overload outside the spans.",
    ]
    assert told("damaged", [clipped], restore_clipping=False) == [
        "Nothing was repaired.",
        "Left the clipping, as restore_clipping is off.",
    ]
    assert told("unsure") == ["Nothing was repaired. To repair it all the same, add --repair-unsure."]


def test_a_warning_names_the_flag_and_does_not_repeat_the_summary():
    doubt = {"code": "distortion_remains", "message": "If you hear it, set repair_unsure."}
    warnings = [{"code": "clipped_samples", "message": "Clipped."}, doubt]
    assert worth_telling(warnings, "damaged") == [doubt | {"message": "If you hear it, set --repair-unsure."}]
    assert len(worth_telling(warnings, None)) == 2
