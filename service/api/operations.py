"""The routes that probes and scrapers call. They need no key."""

import asyncio
import math

from fastapi import APIRouter, Response
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from service.api import spec
from service.api.access import Running
from service.api.schemas.health import Health
from service.operations import metrics
from service.operations.problems import ServiceError

router = APIRouter(tags=["operations"])


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz", response_description="The process is alive.")
async def get_health() -> Health:
    """Tell that the process is alive. It answers while every worker is busy."""
    return Health(status="ok")


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz", response_description="It is ready for work.", responses=spec.problems(503))
async def get_readiness(runtime: Running) -> Health:
    """Tell whether the workers are warm and the job store and file storage within reach."""
    await runtime.check()
    return Health(status="ok")


@router.get(
    "/metrics",
    response_class=Response,
    responses={200: {"description": "The text format.", "content": {"text/plain": {"schema": {"type": "string"}}}}},
)
async def get_metrics(runtime: Running) -> Response:
    """Return this process's Prometheus metrics."""
    try:
        queued: float = await asyncio.to_thread(runtime.ledger.store.count_queued)
    except ServiceError:
        queued = math.nan
    metrics.QUEUE_DEPTH.labels("jobs").set(queued)
    metrics.QUEUE_DEPTH.labels("direct").set(runtime.direct.waiting)
    return Response(generate_latest(), media_type=CONTENT_TYPE_LATEST)
