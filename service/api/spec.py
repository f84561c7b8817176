"""The parts of the OpenAPI spec that FastAPI cannot see, because the routes read and write their bodies as streams."""

from typing import Any, get_args

from pydantic.json_schema import models_json_schema

from pnlcore.params import MAX_DEVICES, MAX_TAKES, MAX_TRACKS
from service.api.errors import MEDIA_TYPE
from service.api.replies import (
    GAIN_HEADER,
    PEAK_HEADER,
    REMOVED_HEADER,
    RESTORED_HEADER,
    VERDICT_HEADER,
    WARNINGS_HEADER,
)
from service.api.schemas.alignment import Alignment
from service.api.schemas.comparison import Comparison
from service.api.schemas.health import Health
from service.api.schemas.inspection import Inspection
from service.api.schemas.job import Job, JobPage
from service.api.schemas.problem import Problem
from service.api.schemas.result import Identification
from service.jobs.webhooks import MAX_URL_LENGTH
from service.task import TaskName

Json = dict[str, Any]
Replies = dict[int | str, Json]

_REF = "#/components/schemas/{model}"
_FILE = {"type": "string", "format": "binary"}
_AUDIO_TYPES = ("audio/wav", "audio/flac", "audio/*", "video/*", "*/*")  # the last three are for the format `source`
_MEANINGS = {
    400: "The multipart body is malformed.",
    401: "The key is missing or wrong.",
    404: "There is no such job for this key.",
    408: "The upload stalled.",
    409: "The job has not finished, or was cancelled.",
    410: "The job's files are gone from the storage.",
    412: "`If-Match` names another version of the file.",
    413: "The upload, or the audio that it decodes to, is over the limit.",
    415: "The upload is not audio, or has a `Content-Type` that this route does not take.",
    416: "The range lies outside of the file.",
    422: "The request or its params are wrong, or the audio does not suit the task.",
    429: "The queue is full.",
    503: "The service cannot do this now.",
}
UPLOAD_ERRORS = (400, 401, 408, 413, 415, 422, 429, 503)


def _ref(model: str) -> Json:
    return {"$ref": _REF.format(model=model)}


def header(description: str, kind: str = "string") -> Json:
    return {"description": description, "schema": {"type": kind}}


def problems(*statuses: int) -> Replies:
    replies: Replies = {}
    for status in statuses:
        replies[status] = {"description": _MEANINGS[status], "content": {MEDIA_TYPE: {"schema": _ref("Problem")}}}
        if status in (409, 429, 503):
            replies[status]["headers"] = {"Retry-After": header("Seconds to wait before trying again.", "integer")}
    return replies


def result(description: str, *, audio: bool, json: str | None = None) -> Replies:
    """`json` names the model of a reply in JSON."""
    content: Json = {kind: {"schema": _FILE} for kind in _AUDIO_TYPES if audio}
    if json:
        content["application/json"] = {"schema": _ref(json)}
    headers = {WARNINGS_HEADER: header("The codes of the warnings, separated by commas. Absent where there are none.")}
    if audio or json == "Inspection":
        headers[VERDICT_HEADER] = header("Whether the upload was overloaded: `clean`, `damaged` or `unsure`.")
    if audio:
        headers[RESTORED_HEADER] = header("Share of the samples that were clipped and were restored.", "number")
        headers[PEAK_HEADER] = header("The largest magnitude in the audio before the gain. Full scale is 1.", "number")
        headers[GAIN_HEADER] = header("What all channels were multiplied by to fit 16 or 24 bits, or 1.", "number")
        headers[REMOVED_HEADER] = header("After separate: how far the bleed, or what sources share, is down.", "number")
    return {200: {"description": description, "content": content, "headers": headers}}


def file(description: str, media_type: str) -> Replies:
    return {200: {"description": description, "content": {media_type: {"schema": _FILE}}}}


def resumable(replies: Replies) -> Replies:
    whole = replies[200]
    headers = whole.get("headers", {}) | {"Content-Range": header("Which bytes these are, and of how many.")}
    part = {"description": "The bytes that `Range` asked for.", "content": whole["content"], "headers": headers}
    unchanged = {"description": "`If-None-Match` names the file's `ETag`."}
    return replies | {206: part, 304: unchanged} | problems(412, 416)


def upload(model: str, params: bool = True) -> Json:
    form = {"schema": _ref(model)} | ({"encoding": {"params": {"contentType": "application/json"}}} if params else {})
    return {"requestBody": {"required": True, "content": {"multipart/form-data": form}}}


def _forms() -> Json:
    identify: Json = {
        "audio": {
            "type": "array",
            "items": _FILE,
            "minItems": 1,
            "maxItems": MAX_TRACKS,
            "description": "One file, one for each channel in order, or with `align` one for each device.",
        },
        "params": _ref("Params"),
    }
    render = identify | {
        "calibration": _FILE
        | {"description": "For linearize and separate: the JSON of an earlier identify, to apply without estimating."}
    }
    task = {"type": "string", "enum": list(get_args(TaskName)), "description": "What to do. Default: `identify`."}
    also = {
        "type": "string",
        "example": "linearize,separate",
        "description": "Further tasks on the same upload, separated by commas: `inspect` with any task, and "
        "`linearize` and `separate` with `inspect` or `identify`. After `identify`, those two apply its result.",
    }
    webhook_url = {
        "type": "string",
        "maxLength": MAX_URL_LENGTH,
        "example": "",  # or the docs page would fill in a word
        "description": "Where the job's JSON is posted when it ends, signed as Standard Webhooks has it. "
        "Its host must be in the service's `PNLSCA_WEBHOOK_HOSTS`.",
    }
    takes = identify["audio"] | {"maxItems": MAX_TAKES, "description": "The takes, each a recording of its own."}
    either = takes | {"description": "One file, or one for each channel, for each device, or for each take."}
    units = takes | {"minItems": 2, "description": "The JSON of identify or of calibrate, for each unit."}
    devices = takes | {"minItems": 2, "maxItems": MAX_DEVICES, "description": "One for each device, of any format."}
    forms = {
        "IdentifyUpload": identify,
        "AudioUpload": render,
        "JobUpload": render | {"audio": either, "task": task, "also": also, "webhook_url": webhook_url},
        "CalibrateUpload": identify | {"audio": takes},
        "AlignUpload": identify | {"audio": devices},
        "CompareUpload": {"calibration": units},
    }
    return {
        name: {
            "title": name,
            "type": "object",
            "required": [*fields][:1],
            "additionalProperties": False,
            "properties": fields,
        }
        for name, fields in forms.items()
    }


def complete(spec: Json) -> Json:
    """Add the schemas that the routes name, and take out the 422 in FastAPI's own format, which is never sent."""
    models = [
        (model, "validation")
        for model in (Alignment, Comparison, Health, Identification, Inspection, Job, JobPage, Problem)
    ]
    schemas = models_json_schema(models, ref_template=_REF)[1]["$defs"] | _forms()  # type: ignore[arg-type]
    schemas["Params"]["example"] = {"method": "refined"}  # or the docs page would fill in every param
    spec["components"]["schemas"] = dict(sorted(schemas.items()))
    for operation in (operation for path in spec["paths"].values() for operation in path.values()):
        if "application/json" in operation["responses"].get("422", {}).get("content", {}):
            del operation["responses"]["422"]
        if "security" in operation:
            operation["security"].append({})  # a service without keys needs none
    return spec
