"""The page, its files and its example. They need no key."""

import asyncio
from functools import cache
from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, Query, Response
from fastapi.responses import FileResponse
from pydantic.json_schema import SkipJsonSchema

from service.api import page_jobs, spec
from service.operations.problems import ServiceError

router = APIRouter(tags=["direct"], default_response_class=Response)
router.include_router(page_jobs.router)

_FOLDER = Path(__file__).parent.parent / "page"
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "img-src 'self' blob: data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-cache",
}


@router.api_route("/", methods=["GET", "HEAD"], include_in_schema=False)
async def get_page() -> Response:
    return await get_page_file("index.html")


@router.get("/static/{name}", include_in_schema=False)
async def get_page_file(name: str) -> Response:
    if name not in {path.name for path in _FOLDER.iterdir() if path.is_file()}:
        raise ServiceError("not_found", "The page has no such file.")
    return FileResponse(_FOLDER / name, headers=_HEADERS)


@router.get("/v1/example", responses=spec.file("Sources in two saturated channels.", "audio/wav") | spec.problems(422))
async def get_example(
    room: Annotated[
        bool | SkipJsonSchema[None], Query(description="Two voices in a room, with spaced microphones.")
    ] = None,
) -> Response:
    """Return a generated mixture to try."""
    headers = {"Content-Disposition": 'attachment; filename="example.wav"', "Cache-Control": "max-age=3600"}
    return Response(await asyncio.to_thread(_example, bool(room)), media_type="audio/wav", headers=headers)


@router.get("/page/example", include_in_schema=False)
async def get_clipped_example() -> Response:
    return Response(await asyncio.to_thread(_clipped_example), media_type="audio/wav")


def _clipped_example() -> bytes:
    from service.example.take import take_wav

    return take_wav()


@cache
def _example(room: bool) -> bytes:
    from service.example.mixture import example_wav  # most servers never need its imports
    from service.example.room import room_wav

    return room_wav() if room else example_wav()
