"""Sends a task's file, and drops a task whose caller has left."""

import asyncio
import re
from collections.abc import AsyncIterator, Awaitable
from contextlib import ExitStack
from typing import BinaryIO, TypeVar

from fastapi import Request, Response
from fastapi.responses import StreamingResponse
from starlette.requests import ClientDisconnect

from service.api.errors import problem_response
from service.operations.problems import ServiceError
from service.task import Outcome, TaskName

T = TypeVar("T")

WARNINGS_HEADER = "Pnlsca-Warnings"
VERDICT_HEADER = "Pnlsca-Verdict"
RESTORED_HEADER = "Pnlsca-Restored-Share"
PEAK_HEADER = "Pnlsca-Peak"
GAIN_HEADER = "Pnlsca-Gain"
REMOVED_HEADER = "Pnlsca-Removed-Db"
_RANGE = re.compile(r"bytes=([0-9]{0,30})-([0-9]{0,30})", re.IGNORECASE)
_CHUNK_BYTES = 1 << 20
_FILE_NAMES = {"linearize": "linearized", "separate": "separated"}


async def while_connected(request: Request, work: Awaitable[T]) -> T:
    """Await `work`, and cancel it if the caller hangs up first."""

    async def hang_up() -> None:
        while (await request.receive())["type"] != "http.disconnect":
            pass

    working, leaving = asyncio.ensure_future(work), asyncio.create_task(hang_up())
    try:
        await asyncio.wait([working, leaving], return_when=asyncio.FIRST_COMPLETED)
    finally:
        leaving.cancel()
        if working.cancel():
            await asyncio.wait([working])
    if working.cancelled():
        raise ClientDisconnect
    return working.result()


def warning_headers(warnings: list[dict[str, str]]) -> dict[str, str]:
    return {WARNINGS_HEADER: ",".join(dict.fromkeys(warning["code"] for warning in warnings))} if warnings else {}


def outcome_headers(task: TaskName, outcome: Outcome) -> dict[str, str]:
    headers = warning_headers(outcome.warnings)
    if outcome.verdict is not None:
        headers[VERDICT_HEADER] = outcome.verdict
    if outcome.restored_share is not None:
        headers[RESTORED_HEADER] = f"{outcome.restored_share:.6g}"
    if outcome.peak is not None:
        headers |= {PEAK_HEADER: f"{outcome.peak:.9g}", GAIN_HEADER: f"{outcome.gain:.9g}"}
    if outcome.removed_db is not None:
        headers[REMOVED_HEADER] = f"{outcome.removed_db:g}"
    if task in _FILE_NAMES:
        headers["Content-Disposition"] = f'attachment; filename="{_FILE_NAMES[task]}.{outcome.extension}"'
    return headers


def file_reply(file: BinaryIO, size: int, media_type: str, headers: dict[str, str], status: int = 200) -> Response:
    """Send `size` bytes from an open file's position, and close it. It may be unlinked meanwhile.

    Blocks to read the first of them, so that a store that is down gives an error and not a reply that breaks off.
    """
    with ExitStack() as stack:
        first = stack.enter_context(file).read(min(size, _CHUNK_BYTES))
        if size <= _CHUNK_BYTES:
            return Response(first, status, headers, media_type)
        stack.pop_all()
    return StreamingResponse(_chunks(file, first, size), status, headers | {"Content-Length": str(size)}, media_type)


def resumable_reply(
    request: Request, file: BinaryIO, size: int, media_type: str, headers: dict[str, str], version: str
) -> Response:
    """As `file_reply`, with HEAD, conditions and `Range`. The file must never change under one `version`."""
    tag = f'"{version}"'
    headers = headers | {"Accept-Ranges": "bytes", "ETag": tag}
    if (early := _without_body(request, size, media_type, headers)) is not None:
        file.close()
        return early
    unchanged = request.headers.get("if-range", tag) == tag
    span = _span(request.headers.get("range", ""), size) if unchanged else None
    if span is None:
        return file_reply(file, size, media_type, headers)
    if not span:
        file.close()
        problem = ServiceError("range_not_satisfiable", f"The range lies outside of the file's {size:,} bytes.")
        return problem_response(problem, {"Content-Range": f"bytes */{size}"})
    file.seek(span.start)
    headers["Content-Range"] = f"bytes {span.start}-{span.stop - 1}/{size}"
    return file_reply(file, len(span), media_type, headers, 206)


def _without_body(request: Request, size: int, media_type: str, headers: dict[str, str]) -> Response | None:
    """The reply where none of the file is to be sent. The order of the conditions is that of RFC 9110."""

    def tags(name: str) -> set[str]:
        return {tag.strip() for line in request.headers.getlist(name) for tag in line.split(",")}

    tag = headers["ETag"]
    if tags("if-match") and not tags("if-match") & {"*", tag}:
        problem = ServiceError("precondition_failed", f"If-Match names another file. This one's ETag is {tag}.")
        return problem_response(problem, {"ETag": tag})
    if tags("if-none-match") & {"*", tag, f"W/{tag}"}:
        return Response(status_code=304, headers={"ETag": tag})
    if request.method == "HEAD":
        return Response(headers=headers | {"Content-Length": str(size)}, media_type=media_type)
    return None


def _span(asked: str, size: int) -> range | None:
    """None for a header that is to be ignored, as RFC 9110 allows: one that is malformed, or asks for several parts."""
    found = _RANGE.fullmatch(asked.strip())
    if not found or not any(found.groups()):
        return None
    first, last = (int(number) if number else None for number in found.groups())
    if first is None:
        return range(max(size - (last or 0), 0), size)
    if last is not None and last < first:
        return None
    return range(first, size if last is None else min(last + 1, size))


async def _chunks(file: BinaryIO, first: bytes, size: int) -> AsyncIterator[bytes]:
    with file:
        chunk = first
        while chunk:
            yield chunk
            size -= len(chunk)
            chunk = await asyncio.to_thread(file.read, min(size, _CHUNK_BYTES))
