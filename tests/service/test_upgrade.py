"""The stores that earlier releases left when they were killed open whole, and their waiting jobs run."""

import json
import shutil
import sqlite3
import tarfile
import time
from contextlib import ExitStack, closing
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest

from benchmarks.deployment import Deployment, RedisServer, client
from service.api.schemas.job import Job
from service.figure.data import FigureData
from service.jobs import redis_store, sqlite_store
from service.task.workspace import FIGURE_DATA
from tests.service.calls import KEY, backends, post, problem, reach, submit
from tests.service.ledgers import SETTINGS, bench_for


def unpack(release, backend, folder):
    """Returns the jobs as that release showed them."""
    with tarfile.open(Path(__file__).parent / f"released/{release}-{backend}.tar.xz") as archive:
        archive.extractall(folder)
    return json.loads((folder / "replies.json").read_text())


@pytest.mark.parametrize("backend", backends("sqlite", "redis"))
@pytest.mark.parametrize("release", ["c772246", "c37120a", "3719feb"])
def test_a_store_takes_the_present_format_and_keeps_its_jobs_and_their_order(release, backend, tmp_path, monkeypatch):
    then = unpack(release, backend, tmp_path)
    with ExitStack() as stack:
        if server := backend == "redis" and RedisServer(tmp_path):
            stack.callback(server.kill)
        (folder := tmp_path / "data").mkdir(exist_ok=True)
        bench = stack.enter_context(bench_for(server and server.url, folder, monkeypatch))
        store, ids = bench.ledger.store, {name: job["id"] for name, job in then.items()}
        store.check()
        if server:
            assert int(server.client().get("pnlsca:version")) == redis_store.FORMAT
        else:
            database = stack.enter_context(closing(sqlite3.connect(folder / "jobs.sqlite3")))
            assert database.execute("PRAGMA user_version").fetchone() == (sqlite_store.FORMAT,)
        for name in ("succeeded", "failed", "cancelled"):
            [job] = store.page(store.get(ids[name]).owner, None, 9, name)
            assert Job.of(job).model_dump(mode="json", exclude_none=True).items() >= then[name].items()
        bench.advance(max(0, datetime.fromisoformat(then["second"]["created_at"]).timestamp() - time.time()) + 60)
        bench.keep_order_for(2 * SETTINGS.job_lease_seconds)  # after an outage, a running job gets one more lease
        slot = bench.slot()
        for name, attempts in {"running": 2, "first": 1, "second": 1}.items():
            attempt = slot.take()
            assert (attempt.id, attempt.attempts) == (ids[name], attempts) and slot.end(attempt, bench.success)
        kept = store.get(ids["succeeded"])
        [figure] = tmp_path.glob(f"**/{kept.id}/{FIGURE_DATA}")
        result = json.loads((tmp_path / "result.json").read_text())
        assert FigureData.load(figure).matrix == pytest.approx(np.array(result["mixing_matrix"]), abs=1e-6)
        shutil.copy(tmp_path / "audio.flac", folder / "audio-0")
        assert bench.ledger.submit(kept.owner, kept.order, folder, "kept") == kept
        for job_id in ids.values():
            bench.ledger.erase(job_id)
        assert not server or set(server.client().keys("pnlsca:*")) == {b"pnlsca:version", b"pnlsca:upkeep"}
        new = bench.run(webhook_url="http://127.0.0.1/never-sent")
        assert store.webhooks_due(time.time(), 9) == [new]


@pytest.mark.slow
def test_the_jobs_of_the_first_release_open_and_run(tmp_path):
    then, audio = unpack("c772246", "sqlite", tmp_path), (tmp_path / "audio.flac").read_bytes()
    jobs = {name: f"/v1/jobs/{job['id']}" for name, job in then.items()}
    with Deployment(tmp_path, workers=1, api_keys=KEY) as deployment, client(deployment.api.url, KEY) as http:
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
