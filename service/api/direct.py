"""The routes that answer with the result itself."""

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import JSONResponse

from service.api import spec
from service.api.access import owner
from service.api.replies import file_reply, outcome_headers, warning_headers, while_connected
from service.api.runtime import Runtime
from service.api.upload import read_units, read_upload
from service.task import TaskName
from service.task.workspace import RESULT

router = APIRouter(
    prefix="/v1",
    tags=["direct"],
    dependencies=[Depends(owner)],
    responses=spec.problems(*spec.UPLOAD_ERRORS),
    default_response_class=Response,
)


@router.post(
    "/inspect",
    openapi_extra=spec.upload("IdentifyUpload"),
    responses=spec.result("The verdict, and where the damage is.", audio=False, json="Inspection"),
)
async def inspect(request: Request) -> Response:
    """Say whether the recording is overloaded, and where. It takes any audio, silence and unrelated channels too."""
    return await _run("inspect", request)


@router.post(
    "/identify",
    openapi_extra=spec.upload("IdentifyUpload"),
    responses=spec.result("What was found.", audio=False, json="Identification"),
)
async def identify(request: Request) -> Response:
    """Count the sources, and measure how they were mixed and distorted. The result can be reused as a calibration."""
    return await _run("identify", request)


@router.post(
    "/linearize",
    openapi_extra=spec.upload("AudioUpload"),
    responses=spec.result("Audio with the input's channels, rate and length.", audio=True),
)
async def linearize(request: Request) -> Response:
    """Repair overloads. Clean audio comes back as it was. Restored peaks of a float WAV may pass ±1."""
    return await _run("linearize", request)


@router.post(
    "/separate",
    openapi_extra=spec.upload("AudioUpload"),
    responses=spec.result("Audio with a channel for each source, in the order of identify.", audio=True),
)
async def separate(request: Request) -> Response:
    """Repair the recording and separate its sources. The reply has the input's rate and length."""
    return await _run("separate", request)


@router.post(
    "/calibrate",
    openapi_extra=spec.upload("CalibrateUpload"),
    responses=spec.result("The pooled sensors, and what became of each take.", audio=False, json="Identification"),
)
async def calibrate(request: Request) -> Response:
    """Pool takes through one device at one gain. The result serves as a calibration, and can be compared."""
    return await _run("calibrate", request)


@router.post(
    "/align",
    openapi_extra=spec.upload("AlignUpload"),
    responses=spec.result("Where each file lies on the first one's clock.", audio=False, json="Alignment"),
)
async def align(request: Request) -> Response:
    """Line up the files of one event from several devices. To get them as tracks, set `align` on another route."""
    return await _run("align", request)


@router.post(
    "/compare",
    openapi_extra=spec.upload("CompareUpload", params=False),
    responses=spec.result("Whether the units differ, and by how much.", audio=False, json="Comparison"),
)
async def compare(request: Request) -> Response:
    """Say whether results of identify or calibrate differ, and among three or more which stand apart."""
    runtime: Runtime = request.app.state.runtime
    with request.app.state.direct_gate.admit():
        async with runtime.scratch.folder() as folder:
            names = await read_units(request, folder, runtime.settings.max_upload_bytes)
            found = await while_connected(request, runtime.direct.compare(folder, names))
            return JSONResponse(found, headers=warning_headers(found["warnings"]))


async def _run(task: TaskName, request: Request) -> Response:
    runtime: Runtime = request.app.state.runtime
    with request.app.state.direct_gate.admit():
        async with runtime.scratch.folder() as folder:
            order = await read_upload(request, folder, runtime.settings.max_upload_bytes, task)
            outcome = await while_connected(request, runtime.direct.run(order, folder))
            result, headers = folder / RESULT, outcome_headers(task, outcome)
            return file_reply(result.open("rb"), result.stat().st_size, outcome.media_type, headers)
