"""What happens around every request: its id, its log line, its metrics, and a reply whatever goes wrong."""

import asyncio
import logging
import re
import secrets
import time

from starlette.datastructures import Headers, MutableHeaders
from starlette.requests import ClientDisconnect, HTTPConnection
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from service.api import live
from service.api.errors import problem_reply
from service.operations import metrics
from service.operations.logs import log, request_id
from service.operations.problems import ServiceError

_CALLERS_ID = re.compile(r"[A-Za-z0-9._:=/+-]{1,128}")
_METHODS = {"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"}
_PROBES = {"/healthz", "/readyz", "/metrics"}
_STARTS = {"http.response.start", "websocket.http.response.start", "websocket.accept"}
_SWITCHED = 101
_HUNG_UP = 499  # nginx's status for a caller that left before the reply


class Envelope:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        began = time.perf_counter()
        given = Headers(scope=scope).get("x-request-id", "")
        name = given if _CALLERS_ID.fullmatch(given) else secrets.token_hex(8)
        request_id.set(name)
        status: int | None = None

        async def stamped(message: Message) -> None:
            nonlocal status
            if message["type"] in _STARTS:
                status = message.get("status", _SWITCHED)
                MutableHeaders(scope=message).update({"X-Request-ID": name, "X-Content-Type-Options": "nosniff"})
            await send(message)

        try:
            if scope["type"] == "websocket" and scope["path"] != scope["root_path"] + live.PATH:
                raise ServiceError("not_found", f"The only WebSocket is {live.PATH}.")
            await self._app(scope, receive, stamped)
        except ClientDisconnect:
            pass
        except asyncio.CancelledError:
            if status is None:
                late = ServiceError("not_ready", "The service shut down before this was done. Send it again.", 1)
                await (await problem_reply(HTTPConnection(scope), late))(scope, receive, stamped)
        except Exception as error:
            if status is not None:
                raise  # too late for a reply: the server cuts the connection, so that half a file is not taken for one
            await (await problem_reply(HTTPConnection(scope), error))(scope, receive, stamped)
        finally:
            _account(scope, status or _HUNG_UP, time.perf_counter() - began)


def _account(scope: Scope, status: int, seconds: float) -> None:
    # Labels come from closed sets, never from the caller.
    route, method = getattr(scope.get("route"), "path", "other"), scope.get("method", "GET")
    metrics.REQUESTS.labels(method if method in _METHODS else "other", route, status).inc()
    if status != _SWITCHED:  # a stream's length is no time to answer
        metrics.REQUEST_SECONDS.labels(route).observe(seconds)
    log(
        "request",
        logging.DEBUG if route in _PROBES else logging.INFO,
        method=method,
        path=scope["path"][:200],
        status=status,
        code=scope.get("state", {}).get("problem"),
        ms=round(seconds * 1000, 1),
    )
