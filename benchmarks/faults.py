"""Jobs while processes are killed at random: `python -m benchmarks.faults [sqlite] [redis] [s3]`.

Each job has audio of its own, and its result must equal the direct route's byte for byte. The service runs with its
default lease and attempts. Kills come at random, on average one for every four jobs on any machine. Exits 1 if a job
is lost, doubled or wrong.
"""

import argparse
import random
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

import httpx

from benchmarks.deployment import Backend, Deployment, Process, client, send, until
from benchmarks.load import recording

TASKS = ("identify", "linearize", "separate")
SUBMITTERS = 4


def upload(number: int) -> dict[str, Any]:
    """No two jobs have the same audio: each lacks another count of the last frames."""
    wav = recording()
    return {"files": {"audio": wav[: len(wav) - 4 * number]}, "data": {}}


def submit(url: str, number: int, pause: float) -> str:
    """As a careful caller does: the same key until there is a 202."""
    request = upload(number)
    request["data"]["task"] = TASKS[number % 3]

    def attempt() -> str | None:
        time.sleep(pause)
        with suppress(httpx.TransportError), client(url) as http:
            return http.post("/v1/jobs", headers={"Idempotency-Key": str(number)}, **request).headers.get("location")
        return None

    return until(attempt, "a 202")


def job_seconds(http: httpx.Client) -> float:
    """The mean time of the three tasks."""
    replies = [http.post(f"/v1/{task}", **upload(0)).raise_for_status() for task in TASKS]
    return sum(reply.elapsed.total_seconds() for reply in replies) / len(replies)


def kill_at_random(deployment: Deployment, seed: int, gap: float, stop: threading.Event, kills: Counter[str]) -> None:
    rng = random.Random(seed)
    processes = list(dict.fromkeys([deployment.api, *deployment.runners]))
    while not stop.wait(rng.expovariate(1 / gap)):
        if rng.random() < 0.25:
            process = rng.choice(processes)
            process.kill()
            kills["API" if process is deployment.api else "pnlsca worker"] += 1
            process.start()
            process.wait_ready()
        elif workers := rng.choice(deployment.runners).workers("jobs"):
            send(rng.choice(workers), signal.SIGKILL)
            kills["worker process"] += 1


def all_jobs(http: httpx.Client) -> list[dict[str, Any]]:
    jobs, query = [], {"limit": 200}
    while True:
        page = http.get("/v1/jobs", params=query).raise_for_status().json()
        jobs += page["jobs"]
        if "next_cursor" not in page:
            return jobs
        query["cursor"] = page["next_cursor"]


def survive(deployment: Deployment, count: int, seed: int) -> bool:
    url, stop, kills, began = deployment.api.url, threading.Event(), Counter[str](), time.monotonic()
    with ThreadPoolExecutor(SUBMITTERS + 1) as threads, client(url) as http:

        def none_queued() -> bool:
            time.sleep(0.5)
            with suppress(httpx.TransportError):
                return all(job["status"] != "queued" for job in all_jobs(http))
            return False

        gap = 2 * job_seconds(http)  # two workers finish four jobs in it, and four more are submitted
        killer = threads.submit(kill_at_random, deployment, seed, gap, stop, kills)
        try:
            paths = list(threads.map(lambda number: submit(url, number, gap), range(count)))
            until(none_queued, "the queue to empty", 3600)
        finally:
            stop.set()
        killer.result()
        with suppress(TimeoutError):
            until(lambda: time.sleep(0.5) or all("finished_at" in job for job in all_jobs(http)), "the last jobs")
        seconds, jobs = time.monotonic() - began, all_jobs(http)
        results = [http.get(f"{path}/result") for path in paths]
        lost = sum(not result.is_success for result in results)
        wrong = sum(
            result.is_success and result.content != http.post(f"/v1/{TASKS[number % 3]}", **upload(number)).content
            for number, result in enumerate(results)
        )
    attempts = [job["attempts"] for job in jobs]
    print(f"  {count} jobs in {seconds:.0f} s; killed: {', '.join(f'{n} x {name}' for name, n in kills.items())}")
    print(f"  {sum(n > 1 for n in attempts)} jobs were interrupted; the most attempts were {max(attempts)}")
    print(f"  lost {lost}, doubled {max(len(jobs) - count, 0)}, wrong {wrong}", flush=True)
    return lost == wrong == 0 and len(jobs) == count


def take_over(deployment: Deployment) -> bool:
    """How long a job takes to finish on another worker when its own is killed and stays dead."""
    doomed: Process = deployment.runners[0]
    for other in deployment.runners[1:]:
        other.kill()
    with client(deployment.api.url) as http:
        with doomed.frozen("jobs"):
            job = http.post("/v1/jobs", headers={"X-Request-ID": "orphan"}, **upload(0)).headers["location"]
            doomed.worker_of("orphan")
            deployment.add("worker").wait_ready()
            doomed.kill()
        began = time.monotonic()
        until(lambda: time.sleep(0.2) or http.get(job).json()["status"] == "succeeded", "the job")
    print(f"  a dead worker's job finished on another after {(seconds := time.monotonic() - began):.0f} s")
    return seconds <= 90


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("backends", nargs="*", metavar="BACKEND", help="sqlite, redis or s3 (default: the first two)")
    parser.add_argument("--jobs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if unknown := set(args.backends) - set(get_args(Backend)):
        parser.error(f"no such back end: {', '.join(sorted(unknown))}")
    passed = True
    for backend in args.backends or ("sqlite", "redis"):
        print(backend, flush=True)
        settings = {"runners": 2, "workers": 2 if backend == "sqlite" else 1, "log_level": "debug"}
        with tempfile.TemporaryDirectory() as folder, Deployment(Path(folder), backend, **settings) as deployment:
            passed &= survive(deployment, args.jobs, args.seed)
            passed &= backend == "sqlite" or take_over(deployment)
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
