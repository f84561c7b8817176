"""Several devices over HTTP and by the command."""

import io
import json
import subprocess

import numpy as np
import pytest
import soundfile

from benchmarks.devices import RATE, Clock
from service.api.schemas.alignment import Alignment
from tests.pnlcore.events import likeness_db, recorded
from tests.service.calls import encode, problem, reach
from tests.service.terminal.running import pnlsca

pytestmark = pytest.mark.slow

CLOCKS = [Clock(2, 18), Clock(0, 20, 22_050, 70)]


def uploads(*more):
    files = [encode(x, clock.rate) for x, clock in zip(recorded(CLOCKS)[0], CLOCKS, strict=True)]
    return [("audio", each) for each in [*zip(("camera.wav", "phone.wav"), files, strict=True), *more]]


def test_the_route_and_the_job_place_the_files_and_name_a_stranger(http):
    files = uploads(("<b>other</b>.wav", encode(recorded(CLOCKS, seed=2)[0][0], RATE)))
    reply = http.post("/v1/align", files=files).raise_for_status()
    found = reply.json()
    assert Alignment(**found).model_dump(exclude_unset=True) == found
    assert [each.get("start_seconds") for each in found["files"]] == [
        pytest.approx(2, abs=0.01), pytest.approx(0, abs=1e-4), None,
    ]  # fmt: skip
    assert reply.headers["pnlsca-warnings"] == "higher_rate,unmatched_file"
    reach(http, job := http.post("/v1/jobs", files=files, data={"task": "align"}).headers["location"])
    assert http.get(f"{job}/result").json() == found
    problem(http.get(f"{job}/figure"), 404, "not_found")
    aligned = {"params": '{"align": true}'}
    assert "<b>other</b>.wav" in problem(http.post("/v1/linearize", files=files, data=aligned), 422, "unmatched_file")
    problem(http.post("/v1/align", files=files[:1]), 422, "invalid_file_count")
    assert "a.txt" in problem(http.post("/v1/align", files=uploads(("a.txt", b"words"))), 415, "not_audio")
    assert "align" in problem(http.post("/v1/linearize", files=uploads()), 422, "unequal_sample_rates")


def test_a_job_with_align_measures_each_device_and_reports_what_it_took_out(http):
    form = {"params": '{"align": true, "remove_bleed": true}', "also": "inspect,separate"}
    reach(http, path := http.post("/v1/jobs", files=uploads(), data=form).headers["location"])
    found, tracks = http.get(f"{path}/result").json(), http.get(f"{path}/result?task=separate")
    assert (found["n_sources"], found["params"]["align"], len(found["inverse_nonlinearities"])) == (2, True, 2)
    assert float(tracks.headers["pnlsca-removed-db"]) > 12 and http.get(f"{path}/figure").is_success
    assert soundfile.info(io.BytesIO(tracks.content)).frames == found["audio"]["frames"]


def test_one_command_gives_tracks_that_fit_the_picture(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files, own = recorded(CLOCKS)
    soundfile.write(tmp_path / "sound.wav", files[0], RATE)
    soundfile.write(tmp_path / "phone.flac", np.outer(files[1], [1, 1]), CLOCKS[1].rate)
    picture = "-f lavfi -i color=size=32x32:rate=5:duration=16 -i sound.wav -c:v mpeg4 -c:a pcm_s16le camera.mov"
    subprocess.run(["ffmpeg", "-v", "error", *picture.split()], check=True)
    found = json.loads(pnlsca("align", "camera.mov", "phone.flac", "--format", "json").stdout)
    assert found["files"][1]["drift_ppm"] == pytest.approx(70, abs=1)
    done = pnlsca("align", "camera.mov", "phone.flac", "--remove-bleed", "-o", "tracks")
    assert "Removed the bleed" in done.stderr and "start and end with the picture" in done.stderr
    camera, phone = (soundfile.read(tmp_path / "tracks" / name)[0] for name in ("camera.wav", "phone.wav"))
    assert (camera.shape, phone.shape) == ((16 * RATE,), (16 * RATE, 2))
    assert likeness_db(phone[:, 0], own[1, 2 * RATE :], (1, 15)) > 20
    assert sorted(each.name for each in (tmp_path / "tracks").iterdir()) == ["camera.wav", "phone.wav"]


def test_files_that_are_heard_as_they_decode_are_placed_as_stored_ones_are(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, x, clock in zip("ab", recorded(CLOCKS)[0], CLOCKS, strict=True):
        soundfile.write(f"{name}.wav", np.outer(x, [1, 0.5]), clock.rate, "PCM_16")
        subprocess.run(f"ffmpeg -v error -i {name}.wav -c:a alac {name}.m4a".split(), check=True)
    stored, heard = (
        json.loads(pnlsca("align", f"a.{kind}", f"b.{kind}", "--format", "json").stdout) for kind in ("wav", "m4a")
    )
    assert heard["frames"] == stored["frames"]
    assert np.allclose(heard["files"][1]["map"], stored["files"][1]["map"], rtol=0, atol=1e-7)
