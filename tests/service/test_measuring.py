"""calibrate and compare over HTTP, as jobs on both stores, and by the manual's commands."""

import io
import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from benchmarks.deployment import PATIENCE, Deployment, clean_environment, client, is_alive, until
from service.api.schemas.comparison import Comparison
from service.api.schemas.result import Identification
from service.task import measuring
from tests.pnlcore.voices import RATE, voice
from tests.service.calls import backends, encode, problem, reach
from tests.service.terminal.running import ROOT

pytestmark = pytest.mark.slow


def take(drive, seed):
    return encode(np.tanh(drive * 0.8 * voice(seed, 2.0)) / drive, RATE)


def uploads(drive, seeds=range(3)):
    return [("audio", (f"take-{seed}.wav", take(drive, seed))) for seed in seeds]


MIXED = [*uploads(2, range(4)), ("audio", ("<b>odd</b>.wav", take(4, 5))), ("audio", ("notes.txt", b"two\nlines"))]


def test_takes_are_pooled_and_units_compared_as_the_spec_says(http):
    pooled = http.post("/v1/calibrate", files=MIXED).raise_for_status()
    assert Identification(**pooled.json()).model_dump(exclude_unset=True) == pooled.json()
    assert [(each["name"], each["agrees"]) for each in pooled.json()["takes"][3:]] == [
        ("take-3.wav", True), ("<b>odd</b>.wav", False), ("notes.txt", False),
    ]  # fmt: skip
    assert pooled.headers["pnlsca-warnings"] == "take_not_measured,take_disagrees"
    aged = http.post("/v1/calibrate", files=uploads(2.3)).content
    units = [("a.json", pooled.content), ("a.json", pooled.content), ("ü.json", aged)]
    found = http.post("/v1/compare", files=[("calibration", unit) for unit in units]).raise_for_status().json()
    assert Comparison(**found).model_dump() == found and found["summary"].startswith("ü.json stands apart")
    assert [unit["name"] for unit in found["units"]] == ["a.json (unit 0)", "a.json (unit 1)", "ü.json"]


def test_bad_uploads_are_refused_with_their_cause(http):
    one = [("calibration", ("a.json", b"{}"))]
    problem(http.post("/v1/compare", files=one), 422, "missing_calibration")
    assert "b.json" in problem(
        http.post("/v1/compare", files=[("calibration", ("b.json", b"[1")), *one]), 422, "invalid_calibration"
    )
    problem(http.post("/v1/compare", files=uploads(2)), 422, "unknown_field")
    problem(http.post("/v1/calibrate", files=MIXED[-1:]), 415, "not_audio")
    problem(http.post("/v1/calibrate", files=MIXED[-1:] * 1001), 422, "too_many_takes")
    problem(http.post("/v1/jobs", files=MIXED[-1:] * 65), 422, "too_many_channels")
    problem(http.post("/v1/jobs", files=MIXED, data={"task": "calibrate", "also": "inspect"}), 422, "invalid_task")


@pytest.mark.parametrize("backend", backends("sqlite", "redis"))
def test_a_job_pools_more_takes_than_a_recording_has_channels(backend, tmp_path):
    with Deployment(tmp_path, backend, workers=1) as deployment, client(deployment.api.url) as http:
        files = MIXED + MIXED[-1:] * 70
        job = http.post("/v1/jobs", files=files, data={"task": "calibrate"}).headers["location"]
        assert reach(http, job)["task"] == "calibrate"
        assert http.get(f"{job}/result").content == http.post("/v1/calibrate", files=files).content
        assert imread(io.BytesIO(http.get(f"{job}/figure").content)).shape[:2] == (440, 1210)


def dies_of_the_third(path):
    return os._exit(1) if path == 2 else path


def test_a_take_that_kills_its_process_does_not_stop_the_others(monkeypatch):
    monkeypatch.setattr(measuring, "usable_cpus", lambda: 2)
    readings = list(measuring._on_all_cores(dies_of_the_third, range(6)))
    assert readings[:2] + readings[3:] == [0, 1, 3, 4, 5] and readings[2].code == "worker_crashed"


WAITING = """
import os, time
from service.task import measuring
def wait(k):
    if k:
        os.write(1, f"{os.getpid()}\\n".encode())
        time.sleep(600)
measuring.usable_cpus = lambda: 2
list(measuring._on_all_cores(wait, range(3)))
"""


def test_the_processes_end_when_their_worker_is_killed():
    with subprocess.Popen([sys.executable, "-c", WAITING], stdout=subprocess.PIPE, cwd=ROOT) as worker:
        helpers = [int(worker.stdout.readline()) for _ in range(2)]
        worker.send_signal(signal.SIGKILL)
    until(lambda: not any(map(is_alive, helpers)), "the helpers to end")


def test_the_manual_leads_from_folders_of_takes_to_the_unit_that_changed(tmp_path):
    drives = {"march/unit-17": 2.0, "june/unit-15": 2.0, "june/unit-16": 2.0, "june/unit-17": 2.4}
    for k, (folder, drive) in enumerate(drives.items()):
        (tmp_path / folder).mkdir(parents=True)
        for n in range(3):
            (tmp_path / folder / f"take-{n}.wav").write_bytes(take(drive, 3 * k + n))
    page = (ROOT / "docs/measuring.md").read_text(encoding="utf-8").partition("## What a result says")[0]
    environment = clean_environment() | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    script = "".join(re.findall(r"```sh\n(.*?)```", page, re.S))
    done = subprocess.run(["bash", "-ec", script], cwd=tmp_path, env=environment, capture_output=True, timeout=PATIENCE)
    assert done.returncode == 0 and b"unit-17.json differs from unit-17-march.json." in done.stderr, done.stderr
    odd = json.loads((tmp_path / "odd.json").read_text())
    assert [unit["name"] for unit in odd["units"] if unit["apart"]] == ["unit-17.json"]
    assert all(imread(tmp_path / name).std() > 0.02 for name in ("one.png", "units.png"))
