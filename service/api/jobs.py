"""The routes of jobs."""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Annotated

from fastapi import APIRouter, Header, Path, Query, Request, Response
from fastapi.responses import StreamingResponse
from pydantic.json_schema import SkipJsonSchema

from service.api import spec
from service.api.access import Owner, Running
from service.api.replies import outcome_headers, resumable_reply
from service.api.runtime import Runtime
from service.api.schemas.job import Job, JobPage
from service.api.upload import read_job
from service.jobs.record import ID_PATTERN, Record, Status
from service.operations.problems import ServiceError
from service.task import Outcome, TaskName
from service.task.workspace import FIGURE, FIGURE_DATA, RESULT, result_name

router = APIRouter(prefix="/v1/jobs", tags=["jobs"], responses=spec.problems(401, 503))

JobId = Annotated[str, Path(alias="id", description="The job's `id`.")]
_POLL_SECONDS = 0.1
_KEEP_ALIVE_SECONDS = 15  # below the idle time-outs of proxies
_LAST_EVENT = "finished"
_RECONNECT_MILLISECONDS = 2000
_RESULTS = (
    "An `Identification` for identify and calibrate, an `Inspection` for inspect, an `Alignment` for align, "
    "and otherwise audio."
)
_FAILED_JOB = (404, 409, 410, 413, 415, 422)


@router.post(
    "",
    status_code=202,
    response_model_exclude_none=True,
    openapi_extra=spec.upload("JobUpload"),
    responses={
        202: {"description": "The job is stored.", "headers": {"Location": spec.header("The path of the job.")}},
        **spec.problems(*spec.UPLOAD_ERRORS),
    },
)
async def create_job(
    request: Request,
    response: Response,
    runtime: Running,
    owner: Owner,
    key: Annotated[
        str | SkipJsonSchema[None],
        Header(
            alias="Idempotency-Key",
            min_length=1,
            max_length=255,
            description="Makes a retry safe: the same key and upload return the same job, for as long as it is kept.",
        ),
    ] = None,
) -> Job:
    """Run a task in the background. Once accepted, the job survives the death of any worker or server."""
    ledger = runtime.ledger
    # A retry under a key must find its job even when the queue is full.
    await asyncio.to_thread(ledger.check_room if key is None else ledger.store.check)
    with request.app.state.submit_gate.admit():
        async with runtime.scratch.folder() as folder:
            order, webhook_url = await read_job(request, folder, runtime.settings)
            job = await asyncio.to_thread(ledger.submit, owner, order, folder, key, webhook_url)
    response.headers["Location"] = f"{runtime.settings.root_path}{router.prefix}/{job.id}"
    return Job.of(job)


@router.get("", response_model_exclude_none=True, response_description="A page.", responses=spec.problems(422))
async def list_jobs(
    runtime: Running,
    owner: Owner,
    limit: Annotated[int, Query(ge=1, le=200, description="Most jobs in the page.")] = 50,
    cursor: Annotated[
        str | SkipJsonSchema[None], Query(pattern=ID_PATTERN, description="The `next_cursor` of the page before.")
    ] = None,
    status: Annotated[Status | SkipJsonSchema[None], Query(description="Only the jobs that have this status.")] = None,
) -> JobPage:
    """List the jobs of this key, newest first."""
    jobs, next_cursor = await asyncio.to_thread(runtime.ledger.page, owner, cursor, limit, status)
    return JobPage(jobs=[Job.of(job) for job in jobs], next_cursor=next_cursor)


@router.get("/{id}", response_model_exclude_none=True, response_description="The job.", responses=spec.problems(404))
async def get_job(job_id: JobId, runtime: Running, owner: Owner) -> Job:
    """Tell a job's status and progress."""
    return Job.of(await _find(runtime, owner, job_id))


@router.delete("/{id}", status_code=204, response_description="It is gone.", responses=spec.problems(404))
async def delete_job(job_id: JobId, runtime: Running, owner: Owner) -> None:
    """Erase a job with its audio and result. A running one is stopped."""
    await _find(runtime, owner, job_id)
    await asyncio.to_thread(runtime.ledger.erase, job_id)


@router.post(
    "/{id}/cancel", response_model_exclude_none=True, response_description="The job.", responses=spec.problems(404)
)
async def cancel_job(job_id: JobId, runtime: Running, owner: Owner) -> Job:
    """Stop a queued or running job. A finished one is left as it is."""
    await _find(runtime, owner, job_id)
    await asyncio.to_thread(runtime.ledger.cancel, job_id)
    return Job.of(await _find(runtime, owner, job_id))


@router.head("/{id}/result", include_in_schema=False)
@router.get(
    "/{id}/result",
    response_class=Response,
    responses=spec.resumable(spec.result(_RESULTS, audio=True, json="Identification")) | spec.problems(*_FAILED_JOB),
)
async def get_job_result(
    job_id: JobId,
    request: Request,
    runtime: Running,
    owner: Owner,
    task: Annotated[
        TaskName | SkipJsonSchema[None], Query(description="One of the job's `also`, for that task's result.")
    ] = None,
) -> Response:
    """Return what the direct route would have, its error included. `Range` resumes a download."""
    job = await _find(runtime, owner, job_id)
    outcome, name = _outcome(job), RESULT
    if task and task != job.order.task:
        if task not in outcome.also:
            raise ServiceError("not_found", f"The job has no result of {task}. Its `also` lists those that it has.")
        outcome, name = Outcome(**outcome.also[task]), result_name(task)
    with suppress(FileNotFoundError):
        headers = outcome_headers(task or job.order.task, outcome)
        return await stored_reply(request, runtime, job, name, outcome.media_type, headers)
    raise ServiceError("files_missing", "The result is no longer in the storage. Submit the job again.")


@router.head("/{id}/figure", include_in_schema=False)
@router.get(
    "/{id}/figure",
    response_class=Response,
    responses=spec.resumable(spec.file("The figure.", "image/png")) | spec.problems(*_FAILED_JOB, 429),
)
async def get_job_figure(job_id: JobId, request: Request, runtime: Running, owner: Owner) -> Response:
    """Draw the recording, its overloads and its sources. The first call takes a second or two."""
    job = await _find(runtime, owner, job_id)
    _outcome(job)
    if job.order.task in ("inspect", "align"):
        raise ServiceError("not_found", f"The task {job.order.task} has no figure. Submit the task identify for one.")
    with suppress(FileNotFoundError):
        return await stored_reply(request, runtime, job, FIGURE, "image/png", {})
    with suppress(FileNotFoundError), request.app.state.direct_gate.admit():
        async with runtime.scratch.folder() as folder:
            await asyncio.to_thread(runtime.ledger.files.fetch, job.id, [FIGURE_DATA], folder)
            try:
                await runtime.direct.draw(folder)
                await asyncio.to_thread(runtime.ledger.files.keep, job.id, [folder / FIGURE])
            finally:  # the job may have been erased meanwhile
                await asyncio.to_thread(runtime.ledger.tidy, job.id)
                await _find(runtime, owner, job_id)
        return await stored_reply(request, runtime, job, FIGURE, "image/png", {})
    raise ServiceError("files_missing", "The figure's data is no longer in the storage. Submit the job again.")


@router.get(
    "/{id}/events",
    response_class=StreamingResponse,
    responses={
        200: {
            "description": "Each event's `data` is the job, as JSON. The stream ends when the job has finished.",
            "content": {"text/event-stream": {"schema": {"description": "Events, each of which holds a Job."}}},
        },
        204: {"description": "`Last-Event-ID` is that of the job's last event. This makes an EventSource stop."},
        **spec.problems(404),
    },
)
async def watch_job(job_id: JobId, runtime: Running, owner: Owner, request: Request) -> Response:
    """Follow a job as server-sent events. If the stream ends early, as in a restart, call again."""
    headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
    try:
        job = await _find(runtime, owner, job_id)
    except ServiceError as error:
        # An EventSource, which sends this Accept, gives up for good at an error, but comes back after an empty stream.
        if error.status != 503 or request.headers.get("accept") != "text/event-stream":
            raise
        return Response(f"retry: {_RECONNECT_MILLISECONDS}\n\n", media_type="text/event-stream", headers=headers)
    if job.finished and request.headers.get("last-event-id") == _LAST_EVENT:
        return Response(status_code=204, headers=headers)
    return StreamingResponse(_events(runtime, job), media_type="text/event-stream", headers=headers)


async def _events(runtime: Runtime, job: Record) -> AsyncIterator[str]:
    sent, sent_at = "", 0.0
    with suppress(ServiceError):  # the job was erased, or the store is down: the caller's next call tells which
        while True:
            if (text := Job.of(job).model_dump_json(exclude_none=True)) != sent:
                sent, sent_at = text, time.monotonic()
                yield f"data: {text}\nid: {_LAST_EVENT}\n\n" if job.finished else f"data: {text}\n\n"
            elif time.monotonic() - sent_at > _KEEP_ALIVE_SECONDS:
                sent_at = time.monotonic()
                yield ": waiting\n\n"
            if job.finished or runtime.draining:
                return
            # The longer nothing changes, the less often the store is asked.
            await asyncio.sleep(min(_POLL_SECONDS + (time.monotonic() - sent_at) / 10, 1.0))
            job = await _find(runtime, job.owner, job.id)


async def _find(runtime: Runtime, owner: str, job_id: str) -> Record:
    return await asyncio.to_thread(runtime.ledger.find, owner, job_id)


def _outcome(job: Record) -> Outcome:
    if job.outcome is not None:
        return job.outcome
    if job.failure is not None:
        raise job.failure.error()
    if job.status == "cancelled":
        raise ServiceError("job_cancelled", "The job was cancelled, so it has no result. Submit it again.")
    raise ServiceError("job_not_ready", f"The job is {job.status}. Ask again when it has succeeded.", 1)


async def stored_reply(
    request: Request, runtime: Runtime, job: Record, name: str, media_type: str, headers: dict[str, str]
) -> Response:
    def reply() -> Response:
        file, size = runtime.ledger.files.open(job.id, name)
        return resumable_reply(request, file, size, media_type, headers, f"{job.id}-{name}")

    return await asyncio.to_thread(reply)
