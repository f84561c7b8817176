"""Where a webhook may go, how it is signed, and one attempt to deliver it."""

import asyncio
import base64
import hmac
import re
import ssl
import time
from contextlib import suppress
from dataclasses import dataclass
from email.utils import mktime_tz, parsedate_tz

import httpx

from service.operations.problems import ServiceError
from service.operations.settings import Settings

MAX_URL_LENGTH = 2048

_USUAL_PORTS = {"http": 80, "https": 443}


@dataclass(frozen=True)
class Answer:
    status: int | None
    """None where the receiver gave none."""
    error: str | None
    """Why this was no delivery. None where it was one."""
    retry_after: float = 0.0
    """The seconds that the receiver asked to be left alone for."""


def checked_url(text: str, settings: Settings) -> httpx.URL:
    """Read by the parser that will send it, so that the host which is checked is the one that is called."""
    if not settings.webhook_hosts:
        detail = "This service sends no webhooks, as PNLSCA_WEBHOOK_HOSTS lists no host. Leave out 'webhook_url'."
        raise ServiceError("webhook_not_allowed", detail)
    if len(text) > MAX_URL_LENGTH or not text.isprintable() or " " in text:
        raise _invalid(f"have at most {MAX_URL_LENGTH} characters, and no spaces")
    try:
        url = httpx.URL(text)
        host = url.raw_host.decode("ascii").lower()
        port = _USUAL_PORTS.get(url.scheme) if url.port is None else url.port
        if url.scheme not in _USUAL_PORTS or not url.host or not port or not 0 < port < 1 << 16:
            raise ValueError
    except (httpx.InvalidURL, ValueError):
        raise _invalid("be a whole address, such as https://example.com/hook") from None
    if url.userinfo:
        raise _invalid("hold no user name or password. The signature shows who is calling")
    if not {(host, None), (host, port)} & set(settings.webhook_hosts):
        detail = f"This service sends no webhooks to {host!r:.260}, port {port}. It must be in PNLSCA_WEBHOOK_HOSTS."
        raise ServiceError("webhook_not_allowed", detail)
    return url


def _invalid(rule: str) -> ServiceError:
    return ServiceError("invalid_webhook_url", f"'webhook_url' must {rule}.")


class Sender:
    def __init__(self, settings: Settings) -> None:
        self._settings, self._tls = settings, httpx.create_ssl_context()

    async def send(self, url: str, message_id: str, body: bytes) -> Answer:
        """A bare transport follows no redirect, keeps no cookie and uses no proxy. The reply's body is never read."""
        seconds = self._settings.webhook_timeout_seconds
        try:
            target, headers = checked_url(url, self._settings), self._headers(message_id, body)
            async with httpx.AsyncHTTPTransport(verify=self._tls) as transport, asyncio.timeout(seconds):
                reply = await transport.handle_async_request(
                    httpx.Request("POST", target, headers=headers, content=body)
                )
        except ServiceError as error:  # the list has changed since the job was submitted
            return Answer(None, error.detail)
        except TimeoutError:
            return Answer(None, f"The receiver did not answer within {seconds:g} s.")
        except (httpx.TransportError, OSError) as error:
            return Answer(None, _cause(error))
        if reply.is_success:
            return Answer(reply.status_code, None)
        hint = " Redirects are not followed." if reply.is_redirect else ""
        return Answer(
            reply.status_code,
            f"The receiver answered {reply.status_code}.{hint}",
            _seconds(reply.headers.get("retry-after", "")),
        )

    def _headers(self, message_id: str, body: bytes) -> dict[str, str]:
        """As https://www.standardwebhooks.com has them."""
        now = str(int(time.time()))
        signature = hmac.digest(self._settings.webhook_key, f"{message_id}.{now}.".encode() + body, "sha256")
        return {
            "Content-Type": "application/json",
            "User-Agent": "pnl-sca",
            "webhook-id": message_id,
            "webhook-timestamp": now,
            "webhook-signature": f"v1,{base64.b64encode(signature).decode()}",
        }


def _seconds(retry_after: str) -> float:
    """The header holds seconds, or a date."""
    if re.fullmatch(r"[0-9]{1,9}", retry_after):
        return float(retry_after)
    date = parsedate_tz(retry_after)
    with suppress(ValueError, OverflowError):
        return mktime_tz(date) - time.time() if date else 0.0
    return 0.0


def _cause(error: BaseException) -> str:
    """In our own words: the library's may quote what the receiver sent."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return f"The receiver's certificate was refused: {cause.verify_message}."
        cause = cause.__cause__ or cause.__context__
    if isinstance(error, httpx.ConnectError):
        return "No connection to the receiver could be made."
    return "The receiver hung up, or did not answer in HTTP."
