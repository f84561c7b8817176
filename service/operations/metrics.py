"""The Prometheus metrics of this process."""

from prometheus_client import Counter, Gauge, Histogram, disable_created_metrics

disable_created_metrics()
_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 1200, 3600)

REQUESTS = Counter("pnlsca_requests", "HTTP requests answered.", ["method", "route", "status"])
REQUEST_SECONDS = Histogram("pnlsca_request_seconds", "Time to answer a request.", ["route"], buckets=_SECONDS)
QUEUE_DEPTH = Gauge("pnlsca_queue_depth", "Direct requests, or jobs, that wait for a worker.", ["lane"])
BUSY_WORKERS = Gauge("pnlsca_busy_workers", "Workers of this process that run a task.", ["lane"])
WORKER_RESTARTS = Counter("pnlsca_worker_restarts", "Workers replaced, by cause.", ["lane", "reason"])
STAGE_SECONDS = Histogram("pnlsca_stage_seconds", "Time in each stage of a task.", ["task", "stage"], buckets=_SECONDS)
JOBS_FINISHED = Counter("pnlsca_jobs_finished", "Jobs that this process brought to an end.", ["status"])
JOB_RETRIES = Counter("pnlsca_job_retries", "Jobs queued again because their worker or its server ended.")
