"""Wrote the archives beside it, by running the release in their name. Never write them anew to make a test pass.

In a checkout of that commit: PYTHONPATH=. python /path/to/record.py COMMIT
"""

import json
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import soundfile

from benchmarks.deployment import Deployment, client
from tests.service.calls import KEY, encode, reach, submit


def record(release, backend, folder):
    example = [
        sys.executable,
        "-c",
        "from service.terminal.cli import main; main()",
        "example",
        "-o",
        folder / "mix.wav",
    ]
    subprocess.run(example, check=True)
    samples, rate = soundfile.read(folder / "mix.wav")
    audio = encode(samples[: len(samples) // 2 : 8], rate // 8, "FLAC")
    settings = {"workers": 1, "log_level": "debug", "api_keys": KEY, "job_ttl_seconds": 1e9}
    with Deployment(folder, backend, **settings) as deployment, client(deployment.api.url, KEY) as http:
        jobs = {"succeeded": submit(http, audio, headers={"Idempotency-Key": "kept"}), "failed": submit(http, b"text")}
        for status, job in jobs.items():
            reach(http, job, status)
        [runner] = deployment.runners
        with runner.frozen("jobs"):
            jobs |= {name: submit(http, audio) for name in ("running", "first", "cancelled")}
            jobs["second"] = submit(http, audio, task="linearize")
            reach(http, jobs["running"], "running")
            http.post(f"{jobs['cancelled']}/cancel")
            replies = {name: http.get(job).json() for name, job in jobs.items()}
            (folder / "result.json").write_bytes(http.get(f"{jobs['succeeded']}/result").content)
            runner.kill()
        deployment.api.kill()
    (folder / "replies.json").write_text(json.dumps(replies))
    (folder / "audio.flac").write_bytes(audio)
    stored = ["data/jobs.sqlite3*", "data/jobs", "data*/scratch/*.lock", "shared", "appendonlydir", "*.json", "*.flac"]
    with tarfile.open(Path(__file__).with_name(f"{release}-{backend}.tar.xz"), "w:xz") as archive:
        for path in (path for pattern in stored for path in folder.glob(pattern)):
            archive.add(path, path.relative_to(folder))


if __name__ == "__main__":
    for backend in ("sqlite", "redis"):
        with tempfile.TemporaryDirectory() as folder:
            record(sys.argv[1], backend, Path(folder))
