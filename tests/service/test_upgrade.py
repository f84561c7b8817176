"""The stores that release c772246 left when it was killed open whole, and their waiting jobs run."""

import json
import tarfile
from datetime import datetime
from pathlib import Path

import pytest

from benchmarks.deployment import Deployment, client
from tests.service.calls import KEY, backends, post, problem, reach, submit


@pytest.mark.parametrize("backend", backends("sqlite", "redis"))
def test_the_jobs_of_the_first_release_open_and_run(backend, tmp_path):
    with tarfile.open(Path(__file__).parent / f"released/{backend}.tar.xz") as archive:
        archive.extractall(tmp_path)
    then, audio = json.loads((tmp_path / "replies.json").read_text()), (tmp_path / "audio.flac").read_bytes()
    jobs = {name: f"/v1/jobs/{job['id']}" for name, job in then.items()}
    with Deployment(tmp_path, backend, workers=1, api_keys=KEY) as deployment, client(deployment.api.url, KEY) as http:
        for name in ("succeeded", "failed", "cancelled"):
            assert http.get(jobs[name]).json().items() >= then[name].items()
        assert http.get(f"{jobs['succeeded']}/result").content == (tmp_path / "result.json").read_bytes()
        assert http.get(f"{jobs['succeeded']}/figure").content[:4] == b"\x89PNG"
        problem(http.get(f"{jobs['failed']}/result"), 415, "not_audio")
        assert submit(http, audio, headers={"Idempotency-Key": "kept"}) == jobs["succeeded"]

        done = {name: reach(http, jobs[name]) for name in ("running", "first", "second")}
        assert [job["attempts"] for job in done.values()] == [2, 1, 1]
        assert sorted(done, key=lambda name: datetime.fromisoformat(done[name]["started_at"])) == list(done)
        for name, job in done.items():
            assert http.get(f"{jobs[name]}/result").content == post(http, job["task"], audio).content

        listed = [job["id"] for job in http.get("/v1/jobs").json()["jobs"]]
        assert listed == sorted((job["id"] for job in then.values()), reverse=True)
        assert [http.delete(job).status_code for job in jobs.values()] == [204] * len(jobs)
        if backend == "redis":
            assert deployment.redis.client().keys("pnlsca:*") == [b"pnlsca:version"]
