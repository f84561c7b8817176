"""What a route is given before any of the body is read: the running service, and who is calling."""

import hashlib
import hmac
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, cast

from fastapi import Depends, Request
from fastapi.requests import HTTPConnection
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from service.api.runtime import Runtime
from service.operations.problems import ServiceError

_bearer = HTTPBearer(auto_error=False, scheme_name="key", description="Needed where the service was given API keys.")


async def _runtime(request: Request) -> Runtime:
    return request.app.state.runtime


Running = Annotated[Runtime, Depends(_runtime)]


async def owner(
    request: HTTPConnection, given: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]
) -> str:
    """The name under which the caller's jobs are kept: a hash of its key."""
    if not (keys := request.app.state.runtime.settings.api_keys):
        return "anyone"
    if given is None:
        raise ServiceError("unauthorized", "This service needs a key. Send the header 'Authorization: Bearer KEY'.")
    # Hashes have one length, and every key is compared, so the time taken tells nothing of the keys.
    digest = _hash(given.credentials)
    if not sum(hmac.compare_digest(digest, _hash(key.get_secret_value())) for key in keys):
        raise ServiceError("unauthorized", "The key is not one of this service's.")
    return digest


Owner = Annotated[str, Depends(owner)]


async def check_key(socket: HTTPConnection) -> None:
    """For a WebSocket, to which FastAPI does not apply `HTTPBearer`."""
    await owner(socket, await _bearer(cast(Request, socket)))


def _hash(key: str) -> str:
    return hashlib.sha256(b"pnlsca key:" + key.encode()).hexdigest()


class Gate:
    """Bounds the requests in progress, and with them the uploads on disk."""

    def __init__(self, room: int) -> None:
        self._room, self._inside = room, 0

    @contextmanager
    def admit(self) -> Iterator[None]:
        if self._inside >= self._room:
            raise ServiceError("queue_full", f"{self._room} such requests are in progress already. Try again soon.", 1)
        self._inside += 1
        try:
            yield
        finally:
            self._inside -= 1
