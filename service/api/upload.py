"""Reads an upload, a form or a bare file, straight into a task's folder, refusing as early as it can.

Starlette's form parser would spool the whole body first, copy it again, and cap text fields below a calibration.
"""

import asyncio
import difflib
from collections import Counter
from collections.abc import AsyncIterator, Callable
from pathlib import Path
from typing import Any, BinaryIO, cast, get_args

from fastapi import Request
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import MultipartParser, parse_options_header

from pnlcore.params import MAX_CHANNELS, MAX_TAKES, MAX_TRACKS, SPECS, resolve
from service.jobs.webhooks import checked_url
from service.operations.problems import ServiceError
from service.operations.settings import Settings
from service.task import TaskName
from service.task.jsontext import parse_json_object
from service.task.workspace import CALIBRATION, Order, audio_name, unit_name

_NAME_LETTERS = 120  # that are kept of a file's name
_FIELDS = "audio", "params", CALIBRATION
_MAX_TEXT_BYTES = 2 << 20  # for the most spans, however they are written
_STALL_SECONDS = 60
_BATCH_BYTES = 1 << 20  # more than this is written by a thread, so that a slow disk holds up no other request
_EXAMPLE = "curl -F audio=@mix.wav"
_BARE_TYPES = (b"audio/", b"video/", b"application/octet-stream", b"application/ogg", b"application/mxf")
_ALIKE = 0.8
_NEVER_IN_QUERY = {"task", "also", "calibration", "webhook_url", *SPECS}


async def read_upload(request: Request, folder: Path, max_bytes: int, task: TaskName | None) -> Order:
    """`task` is None where the form names it. Raises `ServiceError` or `InputError`."""
    kind, _ = parse_options_header(request.headers.get("content-type"))
    if task is not None and kind.lower().startswith(_BARE_TYPES):
        return await _read_bare(request, folder, max_bytes, task)
    fields = _FIELDS if task else (*_FIELDS, "task", "also")
    most = MAX_TAKES if task in (None, "calibrate") else MAX_TRACKS
    return (await _read_form(request, folder, max_bytes, fields, most)).order(task)


async def read_job(request: Request, folder: Path, settings: Settings) -> tuple[Order, str | None]:
    """The order of a job, and the URL of its webhook if it has one."""
    form = await _read_form(
        request, folder, settings.max_upload_bytes, (*_FIELDS, "task", "also", "webhook_url"), MAX_TAKES
    )
    url = form.text("webhook_url")
    return form.order(None), str(checked_url(url, settings)) if url else None


async def read_units(request: Request, folder: Path, max_bytes: int) -> list[str]:
    """The names of the results to compare."""
    form = await _read_form(request, folder, max_bytes, (CALIBRATION,), MAX_TAKES)
    if len(names := form.names("unit")) < 2:
        detail = "Send two or more results, as in: curl -F calibration=@a.json -F calibration=@b.json"
        raise ServiceError("missing_calibration", detail)
    return names


async def read_object(request: Request, max_bytes: int) -> dict[str, Any]:
    """A body of JSON."""
    body = bytearray()
    await _pour(request, body.extend, max_bytes)
    return parse_json_object(bytes(body), "params")


async def _read_form(request: Request, folder: Path, max_bytes: int, fields: tuple[str, ...], most: int) -> "_Form":
    """The first of the `fields` holds files, and may come `most` times."""
    kind, options = parse_options_header(request.headers.get("content-type"))
    if kind.lower() != b"multipart/form-data":
        bare = ", or as the body itself with the header 'Content-Type: application/octet-stream'" * (fields == _FIELDS)
        how = f"the recording as multipart/form-data ({_EXAMPLE})" if "audio" in fields else "multipart/form-data"
        raise ServiceError("not_multipart", f"Send {how}{bare}.")
    if not options.get(b"boundary"):
        raise _malformed("its Content-Type has no boundary; let your HTTP library set that header")
    form = _Form(folder, options[b"boundary"], fields, most)
    for name in sorted(request.query_params):  # one that is like none of ours may be a proxy's
        for meant in difflib.get_close_matches(name[:64], ["params", *sorted(_NEVER_IN_QUERY)], 1, _ALIKE):
            raise ServiceError("unknown_field", f"{name!r:.80} is not read from the URL. {form.advice(meant)}")
    try:
        await _pour(request, form.feed, max_bytes)
    finally:
        form.close_file()
    return form


async def _read_bare(request: Request, folder: Path, max_bytes: int, task: TaskName) -> Order:
    for name in sorted(request.query_params.keys() - {"params"}):
        meant = [*difflib.get_close_matches(name[:64], SPECS, 1), "NAME"][0]
        advice = f'A param goes in the JSON of params: ?params={{"{meant}": ...}}'
        advice = "It needs a form" if name in _NEVER_IN_QUERY - SPECS.keys() else advice
        raise ServiceError("unknown_field", f"{name!r:.80} is not read from the URL, where only 'params' is. {advice}.")
    text, *more = request.query_params.getlist("params") or [""]
    if more:
        raise ServiceError("repeated_field", "'params' came twice in the URL. Send one JSON object.")
    params = parse_json_object(text, "params") if text else {}
    resolve(params)
    with (folder / audio_name(0)).open("wb") as file:
        await _pour(request, file.write, max_bytes)
    return Order(task=task, params=params, audio_files=1, calibrated=False)


async def _pour(request: Request, write: Callable[[bytes], object], max_bytes: int) -> None:
    _check_size(int(request.headers.get("content-length", 0)), max_bytes)
    chunks, batch, total = request.stream(), bytearray(), 0
    while chunk := await _next_chunk(chunks):
        total += len(chunk)
        _check_size(total, max_bytes)
        batch += chunk
        if len(batch) >= _BATCH_BYTES:
            await asyncio.to_thread(write, bytes(batch))
            batch.clear()
    write(bytes(batch))


async def _next_chunk(chunks: AsyncIterator[bytes]) -> bytes:
    try:
        async with asyncio.timeout(_STALL_SECONDS):
            return await anext(chunks)
    except TimeoutError:
        raise ServiceError("upload_stalled", f"No data came for {_STALL_SECONDS} s. Send the upload again.") from None


def _check_size(size: int, max_bytes: int) -> None:
    if size > max_bytes:
        detail = f"The upload is over the limit of {max_bytes:,} bytes. Send it as FLAC, or send a shorter recording."
        raise ServiceError("upload_too_large", detail)


def _malformed(cause: str) -> ServiceError:
    return ServiceError("malformed_upload", f"The multipart upload cannot be read: {cause}.")


class _Form:
    """The parts as they arrive: audio and calibration go to files, params and task stay in memory."""

    def __init__(self, folder: Path, boundary: bytes, fields: tuple[str, ...], most: int) -> None:
        self._folder, self._fields, self._most = folder, fields, most
        self._file_names: list[str] = []  # of the field that is repeated
        self._complete = False
        self._texts: dict[str, bytearray] = {}
        self._unnamed: set[str] = set()  # the parts that came as text fields, not as files
        self._header, self._value, self._disposition = bytearray(), bytearray(), b""
        self._name = ""
        self._file: BinaryIO | None = None
        try:
            self._parser = MultipartParser(
                boundary,
                {
                    "on_header_field": lambda data, start, end: self._header.extend(data[start:end]),
                    "on_header_value": lambda data, start, end: self._value.extend(data[start:end]),
                    "on_header_end": self._end_header,
                    "on_headers_finished": self._begin_part,
                    "on_part_data": self._take,
                    "on_part_end": self.close_file,
                    "on_end": self._end,
                },
            )
        except FormParserError as error:
            raise _malformed(str(error)) from error

    def feed(self, data: bytes) -> None:
        try:
            self._parser.write(data)
        except FormParserError as error:
            raise _malformed(f"{error!s:.200}") from error

    def close_file(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            file.close()

    def names(self, noun: str) -> list[str]:
        """Of the repeated files. Those that have none, or share one, are told apart by their place."""
        if not self._complete:
            raise _malformed("it ends before its closing boundary")
        uses = Counter(self._file_names)
        return [
            name if name and uses[name] == 1 else f"{name} ({noun} {k})" if name else f"{noun} {k}"
            for k, name in enumerate(self._file_names)
        ]

    def order(self, task: TaskName | None) -> Order:
        names = self.names("take" if (task or self.text("task")) == "calibrate" else "file")
        text = bytes(self._texts.get("params", b""))
        params = parse_json_object(text, "params") if self._given("params", len(text)) else {}
        resolve(params)
        task = task or self._task()
        if not names:
            raise ServiceError("missing_audio", f"The upload has no 'audio' field. Send it as in: {_EXAMPLE}")
        each_its_own = task in ("calibrate", "align") or params.get("align")
        if not each_its_own and len(names) > (MAX_TRACKS if params.get("channels") else MAX_CHANNELS):
            detail = f"Send at most {MAX_CHANNELS} files, one for each channel, or pick from more with 'channels'."
            raise ServiceError("too_many_channels", detail)
        if audio_name(0) in self._unnamed and _looks_like_a_name(self._folder / audio_name(0)):
            raise ServiceError("not_audio", f"'audio' holds text, not a file. With curl, put @ first: {_EXAMPLE}")
        calibration = self._folder / CALIBRATION
        calibrated = calibration.exists() and self._given(CALIBRATION, calibration.stat().st_size)
        order = Order(task=task, params=params, audio_files=len(names), calibrated=calibrated, also=self._also(task))
        return order.model_copy(update={"names": tuple(names)}) if each_its_own else order

    def text(self, name: str) -> str:
        return self._texts.get(name, b"").decode("utf-8-sig", "replace").strip()

    def advice(self, name: str) -> str:
        if name in SPECS:
            return f"""It goes in the JSON of the form field 'params': -F 'params={{"{name}": ...}}'."""
        return f"This route takes the form fields {', '.join(self._fields)}."

    def _given(self, name: str, size: int) -> bool:
        """Forms send a field that was left blank as empty text. An empty file, though, is a mistake to report."""
        return name in self._texts and (size > 0 or name not in self._unnamed)

    def _task(self) -> TaskName:
        name = self.text("task") or "identify"
        if name not in get_args(TaskName):
            detail = f"'task' must be one of {', '.join(get_args(TaskName))}, not {name!r:.80}."
            raise ServiceError("invalid_task", detail)
        return cast(TaskName, name)

    def _also(self, task: TaskName) -> tuple[TaskName, ...]:
        names = self.text("also").replace(",", " ").split()
        allowed = [name for name in ("inspect", "linearize", "separate") if name != task]
        allowed = allowed if task in ("identify", "inspect") else ["inspect"]
        if names and task in ("calibrate", "align"):
            raise ServiceError("invalid_task", f"The task {task} takes no 'also'.")
        if not set(names) <= set(allowed):
            detail = f"With the task {task}, 'also' may name only these, with commas between: {', '.join(allowed)}."
            raise ServiceError("invalid_task", detail)
        return tuple(name for name in get_args(TaskName) if name in names)

    def _end_header(self) -> None:
        if self._header.lower() == b"content-disposition":
            self._disposition = bytes(self._value)
        self._header.clear()
        self._value.clear()

    def _begin_part(self) -> None:
        _, options = parse_options_header(self._disposition)
        self._disposition = b""
        if b"name" not in options:
            raise _malformed("a part has no name in its Content-Disposition")
        name = options[b"name"].decode(errors="replace")
        if name not in self._fields:
            raise ServiceError("unknown_field", f"There is no field {name!r:.80}. {self.advice(name)}")
        if name in self._texts:
            raise ServiceError("repeated_field", f"The field '{name}' came twice. Only 'audio' may be repeated.")
        if name != self._fields[0]:
            self._name, self._texts[name] = name, bytearray()
        elif len(self._file_names) < self._most:
            self._name = (audio_name if name == "audio" else unit_name)(len(self._file_names))
            self._file_names.append(options.get(b"filename", b"").decode(errors="replace")[-_NAME_LETTERS:])
        elif self._most == MAX_TRACKS:
            raise ServiceError("too_many_channels", f"Send at most {MAX_TRACKS} files, one for each channel.")
        else:
            raise ServiceError("too_many_takes", f"Send at most {self._most:,} files.")
        if not options.get(b"filename"):
            self._unnamed.add(self._name)
        if name in ("audio", "calibration"):
            self._file = (self._folder / self._name).open("wb")

    def _take(self, data: bytes, start: int, end: int) -> None:
        if self._file is not None:
            self._file.write(memoryview(data)[start:end])
            return
        self._texts[self._name] += data[start:end]
        if len(self._texts[self._name]) > _MAX_TEXT_BYTES:
            detail = f"'{self._name}' is over {_MAX_TEXT_BYTES:,} bytes. An earlier result goes in 'calibration'."
            raise ServiceError("upload_too_large", detail)

    def _end(self) -> None:
        self._complete = True


def _looks_like_a_name(path: Path) -> bool:
    return 0 < path.stat().st_size < 1024 and path.read_text("utf-8", "replace").isprintable()
