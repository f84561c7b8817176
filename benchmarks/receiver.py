"""A receiver of webhooks on loopback, for the benchmarks of the service and for its tests."""

import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from standardwebhooks import Webhook

SECRET = "whsec_dGhlIHNlY3JldCBvZiB0aGUgdGVzdHMgYWxvbmU="
HANG, BABBLE, ENDLESS = "hang", "babble", "endless"


@dataclass
class Call:
    path: str
    headers: dict[str, str]
    body: bytes

    @property
    def id(self) -> str:
        return self.headers["webhook-id"]

    def job(self, secret: str = SECRET) -> dict[str, Any]:
        """Raises unless the signature is right."""
        return Webhook(secret).verify(self.body, self.headers)


class Receiver(ThreadingHTTPServer):
    """It answers each call with `answer`: a status, or one of the ways to fail."""

    request_queue_size = 128

    def __init__(self, answer: int | str = 204) -> None:
        super().__init__(("127.0.0.1", 0), _Handler)
        self.answer, self.calls, self.closing = answer, [], threading.Event()
        self.retry_after = ""
        self.host = f"127.0.0.1:{self.server_port}"
        self.url = f"http://{self.host}/hook?token=1"
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def reset(self, answer: int | str) -> list[Call]:
        """Returns the calls so far."""
        calls, self.calls, self.answer, self.retry_after = self.calls, [], answer, ""
        return calls

    def server_close(self) -> None:
        self.closing.set()
        self.shutdown()
        super().server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        answer, body = self.server.answer, self.rfile.read(int(self.headers["content-length"]))
        self.server.calls.append(Call(self.path, dict(self.headers), body))
        if answer == BABBLE:
            self.wfile.write(b"private words\r\n\r\n")
        elif answer != HANG:
            self.send_response(200 if answer == ENDLESS else answer)
            self.send_header("Location", "/moved")
            self.send_header("Set-Cookie", "name=value")
            self.send_header("Retry-After", self.server.retry_after)
            self.end_headers()
        if answer in (HANG, ENDLESS):
            self.server.closing.wait()

    def log_message(self, *_: object) -> None:
        pass
