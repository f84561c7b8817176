import json
import os
import subprocess
import sys

import numpy as np
import pytest
import soundfile

import pnlcore
from pnlcore.numerics.threads import using_threads
from pnlcore.pipeline import analysis
from service import figure
from service.audio import decoding
from service.example.mixture import example_wav
from service.task import Limits, run_task
from service.task.progress import Tracker
from service.task.workspace import EARLIER_NOTES, NOTES, Order, run_order
from tests.pnlcore.voices import RATE, voice

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def mix(tmp_path_factory):
    path = tmp_path_factory.mktemp("task") / "mix"
    path.write_bytes(example_wav())
    return path


@pytest.fixture(scope="module")
def calibration(mix):
    run_task("identify", [mix], {}, mix.with_name("calibration"))
    return mix.with_name("calibration")


def test_identify_writes_what_the_library_returns(mix, calibration):
    assert json.loads(calibration.read_bytes()) == pnlcore.identify(*soundfile.read(mix)).to_dict()


@pytest.mark.parametrize("task", ["linearize", "separate"])
def test_the_audio_is_what_the_library_returns(mix, calibration, tmp_path, task):
    outcome = run_task(task, [mix], {}, tmp_path / "direct")
    assert (outcome.media_type, outcome.warnings, outcome.restored_share) == ("audio/wav", [], 0.0)
    expected = getattr(pnlcore, task)(*soundfile.read(mix)).samples
    np.testing.assert_array_equal(soundfile.read(tmp_path / "direct", dtype="float32")[0], expected)
    run_task(task, [mix], {}, tmp_path / "applied", calibration=calibration)
    assert (tmp_path / "applied").read_bytes() == (tmp_path / "direct").read_bytes()


@pytest.mark.parametrize("params", [{}, {"method": "paper"}, {"zone_details": True}], ids=str)
def test_asking_for_the_figure_does_not_change_the_result(mix, tmp_path, params):
    run_task("identify", [mix], params, tmp_path / "plain")
    run_task("identify", [mix], params, tmp_path / "drawn", figure=tmp_path / "figure")
    assert (tmp_path / "plain").read_bytes() == (tmp_path / "drawn").read_bytes()


def test_channel_files_read_from_disk_give_the_same_result(mix, calibration, tmp_path, monkeypatch):
    x, rate = soundfile.read(mix, dtype="int16")
    files = [tmp_path / "left.flac", tmp_path / "right.aiff"]
    for file, channel in zip(files, x.T, strict=True):
        soundfile.write(file, channel, rate)
    monkeypatch.setattr(decoding, "MEMORY_SAMPLES", 1000)
    run_task("identify", files, {}, tmp_path / "out", scratch=tmp_path)
    assert (tmp_path / "out").read_bytes() == calibration.read_bytes()
    assert set(tmp_path.iterdir()) == {*files, tmp_path / "out"}


@pytest.mark.parametrize("task", ["linearize", "separate"])
def test_threads_change_no_byte(mix, tmp_path, monkeypatch, task):
    monkeypatch.setattr(decoding, "MEMORY_SAMPLES", 1000)
    monkeypatch.setattr("pnlcore.recording.recording.BLOCK_SAMPLES", 1 << 15)
    monkeypatch.setattr("pnlcore.recording.checks.BLOCK_SAMPLES", 1 << 15)
    run_task(task, [mix], {}, tmp_path / "one")
    with using_threads(3):
        run_task(task, [mix], {}, tmp_path / "three")
    assert (tmp_path / "one").read_bytes() == (tmp_path / "three").read_bytes()


def test_an_order_that_also_linearises_does_without_sources(tmp_path):
    soundfile.write(tmp_path / "audio-0", np.tanh(3 * np.c_[voice(0, 2.0), voice(1, 2.0)]) / 3, RATE, format="WAV")
    order = Order(task="identify", params={}, audio_files=1, calibrated=False, also=("linearize", "separate"))
    outcome = run_order(order, tmp_path, Limits(), figure=True)
    assert (list(outcome.also), json.loads((tmp_path / "result").read_bytes())["n_sources"]) == (["linearize"], 0)
    assert "sources_not_found" in [warning["code"] for warning in outcome.warnings]
    figure.draw(tmp_path / "figure-data", tmp_path / "figure.png")


def test_further_tasks_and_the_jobs_of_the_page_share_one_diagnosis(tmp_path, monkeypatch):
    fits, fitted = [], analysis.fitted
    monkeypatch.setattr(analysis, "fitted", lambda *args, **more: fits.append(more) or fitted(*args, **more))
    (tmp_path / "audio-0").write_bytes(example_wav())
    every = Order(
        task="identify", params={}, audio_files=1, calibrated=False, also=("inspect", "linearize", "separate")
    )
    assert (len(run_order(every, tmp_path, Limits(), figure=True).also), len(fits)) == (3, 1)
    run_order(
        every.model_copy(update={"task": "inspect", "also": (), "for_page": True}), tmp_path, Limits(), figure=False
    )
    (tmp_path / NOTES).rename(tmp_path / EARLIER_NOTES)
    repair = Order(task="linearize", params={}, audio_files=1, calibrated=False, noted=True)
    assert (run_order(repair, tmp_path, Limits(), figure=False).verdict, len(fits)) == ("damaged", 2)
    assert (tmp_path / "result").read_bytes() == (tmp_path / "result-linearize").read_bytes()


def test_the_decoder_s_warnings_reach_the_result(tmp_path):
    (tmp_path / "cut").write_bytes(example_wav()[:-4000])
    outcome = run_task("identify", [tmp_path / "cut"], {}, tmp_path / "out")
    assert [warning["code"] for warning in outcome.warnings] == ["truncated_audio"]
    assert json.loads((tmp_path / "out").read_bytes())["warnings"] == outcome.warnings


@pytest.mark.parametrize("method", ["refined", "paper"])
@pytest.mark.parametrize("task", ["identify", "separate"])
def test_progress_rises_from_zero_to_one(mix, tmp_path, task, method):
    seen = []
    outcome = run_task(task, [mix], {"method": method}, tmp_path / "out", progress=lambda *step: seen.append(step))
    shares = [share for _, share in seen]
    assert (shares[0], shares[-1], shares) == (0, 1, sorted(shares))
    assert {stage for stage, _ in seen} == outcome.stage_seconds.keys() >= {"decoding", "zones", "writing"}


def test_the_search_for_damage_is_most_of_an_inspection():
    seen = []
    tracker = Tracker(lambda _, share: seen.append(share), "inspect")
    for step in (("sensors", 1.0), ("damage", 0.5), ("damage", 1.0)):
        tracker(*step)
    assert seen[0] < 0.3 < seen[1] < 0.7 < seen[2] < 1


def test_an_unknown_stage_holds_the_progress_still():
    seen = []
    tracker = Tracker(lambda _, share: seen.append(share), "identify")
    for step in (("zones", 0.5), ("polishing", 0.9), ("decoding", 1.0), ("curves", 7.0)):
        tracker(*step)
    assert seen[0] == seen[1] == seen[2] < seen[3] < 1


@pytest.mark.parametrize("name", ["x", "progress", "calibration", "task", "sources"])
@pytest.mark.parametrize("task", ["identify", "separate"])
def test_params_are_checked_before_the_audio_is_opened(tmp_path, task, name):
    with pytest.raises(pnlcore.InputError, match=name) as caught:
        run_task(task, [tmp_path / "absent"], {name: 1}, tmp_path / "out")
    assert caught.value.code == "unknown_param"


@pytest.mark.parametrize(
    ("task", "text", "code"),
    [
        ("identify", "{}", "conflicting_params"),
        ("linearize", "{}", "invalid_calibration"),
        ("separate", "RIFF", "invalid_calibration"),
    ],
)
def test_a_calibration_is_checked_before_the_audio_is_opened(tmp_path, task, text, code):
    (tmp_path / "saved").write_text(text)
    with pytest.raises(pnlcore.InputError) as caught:
        run_task(task, [tmp_path / "absent"], {}, tmp_path / "out", calibration=tmp_path / "saved")
    assert caught.value.code == code


def test_the_sample_limit(mix, tmp_path):
    assert Limits().max_samples > 3600 * 48_000 * 2
    with pytest.raises(pnlcore.InputError) as caught:
        run_task("identify", [mix], {}, tmp_path / "out", limits=Limits(max_samples=1000))
    assert caught.value.code == "audio_too_long"


def test_an_interrupted_task_leaves_nothing(mix, tmp_path):
    def interrupt(stage, _):
        if stage == "writing":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_task("linearize", [mix], {}, tmp_path / "out", scratch=tmp_path, progress=interrupt)
    assert not list(tmp_path.iterdir())


def run_python(code, *arguments):
    as_a_worker = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True, env=as_a_worker)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_importing_it_loads_no_heavy_library():
    heavy = "{'numba', 'scipy', 'av', 'soundfile', 'matplotlib'}"
    assert run_python(f"import sys, service.task, service.figure; print({heavy} & sys.modules.keys())") == "set()"


AFTER_WARM_UP = """
import gc, itertools, sys
from pathlib import Path
import numba, numpy as np, soundfile
from pnlcore.params import SPECS
from service.example.mixture import example_sources
from service.task import run_task, warm_up

def signatures():
    kernels = [each for each in gc.get_objects() if type(each) is numba.core.registry.CPUDispatcher]
    return {(each.py_func.__qualname__, str(types)) for each in kernels for types in each.signatures}

warm_up()
warm = signatures()
assert warm
mix, out, figure = (Path(sys.argv[1], name) for name in ("mix.wav", "out", "figure"))
matrix = np.array([[0.9, 0.5, 0.7], [0.3, 0.9, -0.6], [-0.5, 0.6, 0.4], [0.6, -0.3, 0.8]])
for channels, sources, rail in ((2, 2, 0.5), (3, 3, 1), (4, 2, 0.5), (2, 3, 0.6), (2, 3, 1)):
    x = np.tanh(example_sources()[:64_000, -sources:] @ matrix[:channels, :sources].T)
    soundfile.write(mix, np.clip(x, -rail, rail), 16_000)
    for task, method in (("separate", "refined"), ("linearize", "paper")):
        run_task(task, [mix], {"method": method}, out, figure=figure)
for measure, clustering in itertools.product(SPECS["measure"].choices, SPECS["clustering"].choices):
    params = {"method": "paper", "measure": measure, "clustering": clustering, "zone_spline_fit": "penalize"}
    run_task("identify", [mix], params | {"n_sources": 3}, out)
for params in ({"mixture": "general"}, {"mixture": "general", "method": "paper"}, {"n_sources": 2}):
    run_task("identify", [mix], params, out)
print(signatures() - warm)
"""


def test_no_kernel_is_compiled_after_the_warm_up(tmp_path):
    assert run_python(AFTER_WARM_UP, tmp_path) == "set()"
