"""Jobs while processes are killed at random: `python -m benchmarks.faults [sqlite] [redis] [s3]`.

Each job has audio of its own, and its result must equal the direct route's byte for byte. Two API processes take the
jobs in turn, and each result is fetched from the other. The service runs with its default lease and attempts. Workers,
API processes and Redis are killed at random, after every few jobs. Then all of them are killed at once, while
webhooks are owed to a receiver that this starts on loopback. Exits 1 if a job or a webhook is lost, or a job is doubled
or wrong.
"""

import argparse
import itertools
import random
import signal
import sys
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

import httpx

from benchmarks.deployment import Backend, Deployment, Process, client, send, until
from benchmarks.load import recording
from benchmarks.receiver import HANG, SECRET, Receiver

TASKS = ("identify", "linearize", "separate")
SUBMITTERS = 4
BACKLOG = 12  # jobs submitted and not finished
OWED = 20  # webhooks, at the kill


def upload(number: int, params: str) -> dict[str, Any]:
    """No two jobs have the same audio: each lacks another count of the last frames."""
    wav = recording()
    return {"files": {"audio": wav[: len(wav) - 4 * number]}, "data": {"params": params}}


class Storm:
    """Submits and kills, both paced by the jobs that finish, so that a slow machine meets the same storm."""

    def __init__(self, deployment: Deployment, apis: list[Process], params: str) -> None:
        self.kills = Counter[str]()
        self.stop = threading.Event()
        self._deployment, self._params = deployment, params
        self._finished = 0
        self.apis = apis

    def submit(self, number: int) -> str:
        """As a careful caller does: the same key until there is a 202."""
        request, key = upload(number, self._params), {"Idempotency-Key": str(number)}
        request["data"]["task"] = TASKS[number % 3]
        with client(self.apis[number % 2].url) as http:
            while not self.stop.wait(0.05):
                with suppress(httpx.TransportError):
                    if number < self._finished + BACKLOG:
                        reply = http.post("/v1/jobs", headers=key, **request)
                        if reply.status_code != 503:
                            return reply.raise_for_status().headers["location"]
        raise CancelledError

    def rage(self, http: httpx.Client, count: int, seed: int) -> None:
        """Returns when nearly all jobs have finished."""
        rng = random.Random(seed)
        deployment = self._deployment
        on_redis = deployment.api not in deployment.runners
        runners = deployment.runners if on_redis else self.apis
        # Shuffled rounds, so that every kind of kill comes several times whatever the seed.
        kinds = ["worker process"] * 4 + ["API"] + ["pnlsca worker", "Redis"] * on_redis
        rounds = (kind for _ in itertools.count() for kind in rng.sample(kinds, len(kinds)))
        while (due := self._finished + rng.randint(1, 7)) < count:
            until(lambda due=due: self._count_finished(http) >= due, "jobs to finish")
            time.sleep(rng.uniform(0, 0.1))
            if (kind := next(rounds)) == "worker process":
                send(rng.choice(until(lambda: rng.choice(runners).workers("jobs"), "a worker")), signal.SIGKILL)
            elif kind == "Redis":
                deployment.redis.kill()
                time.sleep(rng.uniform(0, 2))
                deployment.redis.start()
                deployment.api.wait_ready()
            else:
                process = rng.choice(self.apis if kind == "API" else runners)
                process.kill()
                process.start()
                process.wait_ready()
            self.kills[kind] += 1
        self._finished = count

    def _count_finished(self, http: httpx.Client) -> int:
        time.sleep(0.1)
        self._finished = sum("finished_at" in job for job in all_jobs(http))
        return self._finished


def all_jobs(http: httpx.Client) -> list[dict[str, Any]]:
    jobs, query = [], {"limit": 200}
    while True:
        page = http.get("/v1/jobs", params=query).raise_for_status().json()
        jobs += page["jobs"]
        if "next_cursor" not in page:
            return jobs
        query["cursor"] = page["next_cursor"]


def survive(deployment: Deployment, apis: list[Process], count: int, seed: int, params: str) -> bool:
    storm, began = Storm(deployment, apis, params), time.monotonic()
    with ThreadPoolExecutor(SUBMITTERS) as threads, client(deployment.api.url) as http:
        try:
            submits = threads.map(storm.submit, range(count))
            storm.rage(http, count, seed)
            paths = list(submits)
        finally:
            storm.stop.set()
        with suppress(TimeoutError):
            until(lambda: time.sleep(0.5) or all("finished_at" in job for job in all_jobs(http)), "the last jobs")
        seconds, jobs = time.monotonic() - began, all_jobs(http)
        with client(apis[1].url) as second:
            results = [(second, http)[number % 2].get(f"{path}/result") for number, path in enumerate(paths)]
        lost = sum(not result.is_success for result in results)
        wrong = sum(
            result.content != http.post(f"/v1/{TASKS[number % 3]}", **upload(number, params)).content
            for number, result in enumerate(results)
            if result.is_success
        )
    attempts = [job["attempts"] for job in jobs]
    print(f"  {count} jobs in {seconds:.0f} s; killed: {', '.join(f'{n} x {name}' for name, n in storm.kills.items())}")
    print(f"  {sum(n > 1 for n in attempts)} jobs were interrupted; the most attempts were {max(attempts)}")
    print(f"  lost {lost}, doubled {max(len(jobs) - count, 0)}, wrong {wrong}", flush=True)
    return lost == wrong == 0 and len(jobs) == count


def call_back(deployment: Deployment, receiver: Receiver, apis: list[Process]) -> bool:
    """The receiver answers nothing before the kill, which comes as soon as the last job has ended."""
    receiver.reset(HANG)
    with client(deployment.api.url) as http:
        forms = (upload(number, '{"method": "paper"}') for number in range(OWED))
        replies = (
            http.post("/v1/jobs", files=f["files"], data=f["data"] | {"webhook_url": receiver.url}) for f in forms
        )
        owed = {reply.raise_for_status().json()["id"] for reply in replies}
        until(lambda: all("finished_at" in job for job in all_jobs(http)), "the jobs")
    doomed = [*([] if deployment.api in deployment.runners else [deployment.redis]), *{*apis, *deployment.runners}]
    for process in reversed(doomed):
        process.kill()
    cut_off, began = len({call.id for call in receiver.reset(204)}), time.monotonic()
    for process in doomed:
        process.start()
    with suppress(TimeoutError):
        until(lambda: len({call.id for call in receiver.calls}) >= OWED, "the webhooks")
    lost = owed - {call.job()["id"] for call in receiver.calls}
    print(f"  {OWED} webhooks were owed at a kill, {cut_off} of them under way; lost {len(lost)}", end="")
    print(f"; the last came {time.monotonic() - began:.0f} s after the kill", flush=True)
    for process in apis:
        process.wait_ready()
    return not lost


def take_over(deployment: Deployment) -> bool:
    """How long a job takes to finish on another worker when its own is killed and stays dead."""
    doomed: Process = deployment.runners[0]
    for other in deployment.runners[1:]:
        other.kill()
    with client(deployment.api.url) as http:
        with doomed.frozen("jobs"):
            job = http.post("/v1/jobs", headers={"X-Request-ID": "orphan"}, **upload(0, "{}")).headers["location"]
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
    parser.add_argument("--jobs", type=int, default=200, help="in the random kills; 0 leaves those out")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--params", default="{}", help="JSON sent with every job")
    args = parser.parse_args()
    if unknown := set(args.backends) - set(get_args(Backend)):
        parser.error(f"no such back end: {', '.join(sorted(unknown))}")
    passed = True
    for backend in args.backends or ("sqlite", "redis"):
        print(backend, flush=True)
        with tempfile.TemporaryDirectory() as folder, Receiver() as receiver:
            hooks = {"webhook_hosts": receiver.host, "webhook_secret": SECRET}
            with Deployment(Path(folder), backend, runners=2, workers=1, log_level="debug", **hooks) as deployment:
                apis = [deployment.api, deployment.add("serve")]
                apis[1].wait_ready()
                passed &= not args.jobs or survive(deployment, apis, args.jobs, args.seed, args.params)
                passed &= call_back(deployment, receiver, apis)
                passed &= backend == "sqlite" or take_over(deployment)
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
