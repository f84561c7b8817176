import json
import subprocess
from pathlib import Path

import numpy as np
import pytest

import pnlcore
from service.example.mixture import example_wav
from tests.service.terminal.running import COMMAND, RATE, decibels, pnlsca, truth

CLIPPED = np.round(np.clip(2 * truth(), -1, 1) * 32767).astype("<i2")


def samples(done):
    return np.frombuffer(done.stdout_bytes, "<f4")


def test_a_clipped_stream_is_repaired_in_step_and_its_regions_are_told():
    done = pnlsca("live", "--rate", str(RATE), input=CLIPPED.tobytes())
    assert decibels(samples(done), 2 * truth()) > decibels(CLIPPED / 32768, 2 * truth()) + 6
    assert done.exit_code == 0 and "channel 0: clipped\n" in done.stderr


def test_channels_encoding_and_a_calibration_reach_the_library():
    Path("mix.wav").write_bytes(example_wav())
    pnlsca("identify", "mix.wav", "-o", "rig.json")
    x = np.stack([0.5 * truth(), -0.3 * truth()], axis=1).astype("<f4")
    options = f"--rate {RATE} --channels 2 --encoding pcm_f32le --calibration rig.json"
    live = pnlcore.Live(RATE, 2, json.loads(Path("rig.json").read_bytes()))
    expected = np.concatenate([live.process(x), live.flush()])
    np.testing.assert_array_equal(samples(pnlsca("live", *options.split(), input=x.tobytes())), expected.ravel())
    assert not np.array_equal(expected, x)


@pytest.mark.parametrize(
    ("content", "frames", "code"), [(example_wav()[:4000], 0, "not_raw_samples"), (bytes(2001), 1000, "partial_frame")],
    ids=["a file", "half a sample"],
)  # fmt: skip
def test_a_fault_is_told_after_the_sound_before_it(content, frames, code):
    done = pnlsca("live", "--rate", "8000", input=content)
    assert (done.exit_code, len(samples(done))) == (1, frames)
    assert done.stderr.endswith(f"[{code}]\n")


@pytest.mark.slow
def test_sound_comes_out_while_the_input_is_open_and_a_reader_may_leave():
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*COMMAND, "live", "--rate", str(RATE)], **pipes) as process:
        process.stdin.write(CLIPPED[: RATE // 2].tobytes())
        process.stdin.flush()
        ready = np.frombuffer(process.stdout.read(4 * (RATE // 2 - RATE // 5)), "<f4")
        np.testing.assert_array_equal(ready, CLIPPED[: len(ready)] / 32768)
        process.stdout.close()
        process.stdin.close()
        assert b"Error" not in process.stderr.read()
    assert len(ready) == 0.3 * RATE
