"""The routes that only the page calls. They are no part of the API, and change with the page.

They make ordinary jobs. A take is uploaded once, to an inspection that keeps it, and later jobs start from that copy,
and from what the inspection found.
"""

import asyncio
import re
import shutil
import time
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import JSONResponse
from pydantic import StringConstraints

from pnlcore.params import MAX_CHANNELS, MAX_SOURCES, MAX_TRACKS, resolve
from service.api.access import Owner, Running
from service.api.jobs import stored_reply
from service.api.replies import file_reply
from service.api.schemas.job import Job
from service.api.upload import read_object, read_upload
from service.jobs.ledger import Ledger
from service.jobs.record import Record, is_id
from service.operations.problems import ServiceError
from service.task.jsontext import parse_json_object
from service.task.workspace import EARLIER_NOTES, NOTES, RESULT, Order, audio_name, kept_name, link_or_copy

router = APIRouter(prefix="/page", include_in_schema=False, default_response_class=JSONResponse)

_STEM = r"^[^/\\:\x00-\x1f]{1,200}$"  # it names no folder
_Stem = Annotated[str, StringConstraints(pattern=_STEM)]
_MOST_NAMES_BYTES = 1 << 20
_Name = Annotated[str, StringConstraints(max_length=200)]


@router.post("/takes", status_code=202, response_model_exclude_none=True)
async def add_take(request: Request, runtime: Running, owner: Owner) -> Job:
    """Inspect an upload, and keep it for as long as the job."""
    await asyncio.to_thread(runtime.ledger.check_room)
    with request.app.state.submit_gate.admit():
        async with runtime.scratch.folder() as folder:
            order = await read_upload(request, folder, runtime.settings.max_upload_bytes, "inspect")
            order = order.model_copy(update={"for_page": True})
            return Job.of(await asyncio.to_thread(runtime.ledger.submit, owner, order, folder, None))


@router.post("/jobs", status_code=202, response_model_exclude_none=True)
async def treat_take(
    request: Request,
    runtime: Running,
    owner: Owner,
    take: Annotated[list[str], Query(min_length=1, max_length=MAX_CHANNELS)],
    task: Literal["identify", "inspect", "linearize", "separate", "align"],
    params: str = "{}",
    listen: bool = False,
    stream: Annotated[int | None, Query(ge=0, lt=MAX_TRACKS)] = None,
    name: Annotated[tuple[_Name, ...], Query(max_length=MAX_CHANNELS)] = (),
    zip_as: Annotated[tuple[_Stem, ...], Query(max_length=MAX_SOURCES)] = (),
) -> Job:
    """Run a task on the upload that the job `take` kept. Several takes are one recording, and each has a `name`."""
    ledger, given = runtime.ledger, parse_json_object(params, "params")
    resolve(given)
    if (zip_as and task not in ("linearize", "separate")) or (listen and task in ("identify", "align")):
        raise ServiceError("conflicting_params", "Only audio can be a ZIP, or be listened to.")
    await asyncio.to_thread(ledger.check_room)
    takes = [await asyncio.to_thread(ledger.find, owner, job_id) for job_id in take]
    files = sum(each.order.audio_files for each in takes)
    if files > MAX_CHANNELS:
        raise ServiceError("too_many_channels", f"A recording can be made of at most {MAX_CHANNELS} files.")
    names = name if len(name) == files else ()
    order = Order(
        task=task, params=given, audio_files=files, calibrated=False, for_page=listen, zip_as=zip_as, names=names
    )
    with request.app.state.submit_gate.admit():
        async with runtime.scratch.folder() as folder:
            await asyncio.to_thread(_gather, ledger, takes, folder)
            noted = len(takes) == 1 and await asyncio.to_thread(_gather_notes, ledger, takes[0], folder)
            order = order.model_copy(update={"noted": noted, "heard_stream": stream})
            return Job.of(await asyncio.to_thread(ledger.submit, owner, order, folder, None))


@router.post("/zip")
async def zip_results(request: Request, runtime: Running, owner: Owner) -> Response:
    """The results of jobs in one file. The body is JSON, with a file's name for each job's id."""
    names = await read_object(request, _MOST_NAMES_BYTES)
    if not all(is_id(job_id) and re.fullmatch(_STEM, str(name)) for job_id, name in names.items()):
        raise ServiceError("invalid_request", "Give the id of each job, and a name without a folder.")
    for job_id in names:
        await asyncio.to_thread(runtime.ledger.find, owner, job_id)
    with request.app.state.direct_gate.admit():
        async with runtime.scratch.folder() as folder:
            await asyncio.to_thread(_zip, runtime.ledger, names, archive := folder / RESULT)
            return file_reply(archive.open("rb"), archive.stat().st_size, "application/zip", {})


@router.get("/jobs/{job_id}/{name}")
async def get_listening_file(
    job_id: str, name: Literal["samples", "overview"], request: Request, runtime: Running, owner: Owner
) -> Response:
    """One of the files that `service.task.listening` describes."""
    job = await asyncio.to_thread(runtime.ledger.find, owner, job_id)
    with suppress(FileNotFoundError):
        return await stored_reply(request, runtime, job, name, "application/octet-stream", {})
    raise _not_kept()


def _zip(ledger: Ledger, names: dict[str, str], path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for job_id, name in names.items():
            try:
                result = ledger.files.open(job_id, RESULT)[0]
            except FileNotFoundError:
                raise _not_kept() from None
            with result, archive.open(zipfile.ZipInfo(str(name), time.localtime()[:6]), "w", force_zip64=True) as entry:
                shutil.copyfileobj(result, entry)


def _gather(ledger: Ledger, takes: list[Record], folder: Path) -> None:
    kept = [(take.id, kept_name(index)) for take in takes for index in range(take.order.audio_files)]
    for index, (job_id, name) in enumerate(kept):
        try:
            _fetch(ledger, job_id, name, folder / audio_name(index))
        except FileNotFoundError:
            raise _not_kept() from None


def _gather_notes(ledger: Ledger, take: Record, folder: Path) -> bool:
    """False for a take that an earlier release inspected. It is then diagnosed again."""
    try:
        _fetch(ledger, take.id, NOTES, folder / EARLIER_NOTES)
    except FileNotFoundError:
        return False
    return True


def _fetch(ledger: Ledger, job_id: str, name: str, target: Path) -> None:
    ledger.files.fetch(job_id, [name], target.parent)
    link_or_copy(target.with_name(name), target)  # what was fetched may be only a symbolic link
    target.with_name(name).unlink()


def _not_kept() -> ServiceError:
    return ServiceError("files_missing", "The service does not have this take's sound. Add the file again.")
