"""The WebSocket of live sound. What can be refused at once is refused in HTTP, as on the other routes."""

from collections import Counter
from collections.abc import Collection

from fastapi import APIRouter, WebSocket, WebSocketDisconnect
from pydantic import ValidationError

from service.api.access import check_key
from service.api.runtime import Runtime
from service.live.conversation import HUNG_UP, Conversation
from service.live.streams import Format
from service.operations import metrics
from service.operations.logs import log
from service.operations.problems import ServiceError

PATH = "/v1/live"
router = APIRouter()

_EXAMPLE = f"{PATH}?sample_rate=16000&channels=1&encoding=pcm_s16le"


@router.websocket(PATH)
async def live(socket: WebSocket) -> None:
    runtime: Runtime = socket.app.state.runtime
    await check_key(socket)
    if not runtime.settings.api_keys:
        _check_origin(socket, runtime.settings.live_origins)
    form, conversation = _format(socket), Conversation(socket, runtime.settings.live_idle_seconds)
    try:
        async with runtime.streams.open(form) as stream:
            await socket.accept()
            problem = await conversation.relay(stream)
    except (WebSocketDisconnect, OSError):
        reason = HUNG_UP
    else:  # its place is free by now, so a client that has heard the last word can open the next
        reason = "end" if problem is None else problem.code
        await conversation.close(problem)
    metrics.STREAMS_CLOSED.labels(reason).inc()
    log("stream closed", reason=reason, seconds=round(conversation.frames / form.sample_rate, 2))


@router.get(PATH, include_in_schema=False)
async def live_without_upgrade() -> None:
    detail = f"This is a WebSocket: connect to ws://HOST{_EXAMPLE}. A proxy in between must pass on 'Upgrade'."
    raise ServiceError("not_websocket", detail)


def _check_origin(socket: WebSocket, allowed: Collection[str]) -> None:
    """A browser lets any site open a WebSocket, and says which site it is. Other clients need not."""
    origin = socket.headers.get("origin", "").lower()
    own = [socket.headers.get(name, "").partition(",")[0].strip().lower() for name in ("host", "x-forwarded-host")]
    if origin and origin.partition("://")[2] not in filter(None, own) and not {origin, "*"} & set(allowed):
        detail = f"A page from {origin!r:.80} may not open a stream. It must be listed in PNLSCA_LIVE_ORIGINS."
        raise ServiceError("origin_not_allowed", detail)


def _format(socket: WebSocket) -> Format:
    query = socket.query_params
    for name, count in Counter(name for name, _ in query.multi_items()).items():
        if name not in Format.model_fields:
            detail = f"{name!r:.80} is not read from the URL, which is like {_EXAMPLE}. A key goes in 'Authorization'."
            raise ServiceError("unknown_field", detail)
        if count > 1:
            raise ServiceError("repeated_field", f"'{name}' came twice in the URL.")
    try:
        return Format.model_validate(dict(query))
    except ValidationError as error:
        causes = " ".join(f"'{each['loc'][0]}': {each['msg']}." for each in error.errors())
        raise ServiceError("invalid_request", f"{causes} The URL is like {_EXAMPLE}") from None
