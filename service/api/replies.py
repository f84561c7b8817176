"""Sends a task's file, and drops a task whose caller has left."""

import asyncio
from collections.abc import AsyncIterator, Awaitable
from typing import BinaryIO, TypeVar

from fastapi import Request, Response
from fastapi.responses import StreamingResponse
from starlette.requests import ClientDisconnect

from service.task import Outcome, TaskName

T = TypeVar("T")

WARNINGS_HEADER = "Pnlsca-Warnings"
RESTORED_HEADER = "Pnlsca-Restored-Share"
_CHUNK_BYTES = 1 << 20
_FILE_NAMES = {"linearize": "linearized.wav", "separate": "separated.wav"}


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


def outcome_headers(task: TaskName, outcome: Outcome) -> dict[str, str]:
    headers = {}
    if outcome.warnings:
        headers[WARNINGS_HEADER] = ",".join(dict.fromkeys(warning["code"] for warning in outcome.warnings))
    if outcome.restored_share is not None:
        headers[RESTORED_HEADER] = f"{outcome.restored_share:.6g}"
    if task in _FILE_NAMES:
        headers["Content-Disposition"] = f'attachment; filename="{_FILE_NAMES[task]}"'
    return headers


def file_reply(file: BinaryIO, size: int, media_type: str, headers: dict[str, str]) -> Response:
    """Send an open file and close it. It may be unlinked meanwhile. Blocks to read a small one."""
    if size <= _CHUNK_BYTES:
        with file:
            return Response(file.read(), media_type=media_type, headers=headers)
    return StreamingResponse(_chunks(file), media_type=media_type, headers=headers | {"Content-Length": str(size)})


async def _chunks(file: BinaryIO) -> AsyncIterator[bytes]:
    with file:
        while chunk := await asyncio.to_thread(file.read, _CHUNK_BYTES):
            yield chunk
