"""The Prometheus metrics of this process."""

from collections.abc import Iterable
from itertools import product
from typing import get_args

from prometheus_client import Counter, Gauge, Histogram, disable_created_metrics

from pnlcore.result import Verdict
from service.task import Outcome, TaskName

disable_created_metrics()
_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 1200, 3600)

REQUESTS = Counter("pnlsca_requests", "HTTP requests answered.", ["method", "route", "status"])
REQUEST_SECONDS = Histogram("pnlsca_request_seconds", "Time to answer a request.", ["route"], buckets=_SECONDS)
QUEUE_DEPTH = Gauge("pnlsca_queue_depth", "Direct requests, or jobs, that wait for a worker.", ["lane"])
BUSY_WORKERS = Gauge("pnlsca_busy_workers", "Workers of this process that run a task.", ["lane"])
WORKER_RESTARTS = Counter("pnlsca_worker_restarts", "Workers replaced, by cause.", ["lane", "reason"])
STAGE_SECONDS = Histogram("pnlsca_stage_seconds", "Time in each stage of a task.", ["task", "stage"], buckets=_SECONDS)
JOBS_FINISHED = Counter("pnlsca_jobs_finished", "Jobs that this process brought to an end.", ["status"])
JOB_RETRIES = Counter("pnlsca_job_retries", "Jobs queued again because their worker or their place was lost.")
WEBHOOKS = Counter("pnlsca_webhook_attempts", "Attempts to deliver a webhook, by what came of them.", ["result"])
SOUND_SECONDS = Counter("pnlsca_sound_seconds", "Length of the sound that was worked on.", ["task"])
VERDICTS = Counter("pnlsca_verdicts", "Recordings, by whether they were overloaded.", ["task", "verdict"])
OPEN_STREAMS = Gauge("pnlsca_open_streams", "Live streams that are open.")
STREAMS_CLOSED = Counter("pnlsca_streams_closed", "Live streams that have closed, by cause.", ["reason"])


def start_at_zero(counter: Counter, *labels: Iterable[str]) -> None:
    """A series that first appears at 1 shows no increase, so an alert would miss its first event."""
    for values in product(*labels):
        counter.labels(*values)


def count_task(task: str, outcome: Outcome) -> None:
    for stage, seconds in outcome.stage_seconds.items():
        STAGE_SECONDS.labels(task, stage).observe(seconds)
    SOUND_SECONDS.labels(task).inc(outcome.seconds or 0)
    if outcome.verdict is not None:
        VERDICTS.labels(task, outcome.verdict).inc()
    for further, fields in outcome.also.items():
        count_task(further, Outcome(**fields))


start_at_zero(JOBS_FINISHED, ("succeeded", "failed", "cancelled"))
start_at_zero(WEBHOOKS, ("delivered", "retried", "failed"))
start_at_zero(SOUND_SECONDS, (*get_args(TaskName), "live"))
start_at_zero(VERDICTS, ("inspect", "linearize"), get_args(Verdict))
