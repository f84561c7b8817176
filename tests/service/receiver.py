"""A receiver of webhooks on loopback."""

import threading
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from standardwebhooks import Webhook

SECRET = "whsec_dGhlIHNlY3JldCBvZiB0aGUgdGVzdHMgYWxvbmU="
HANG, BABBLE, ENDLESS = "hang", "babble", "endless"


@dataclass
class Call:
    path: str
    headers: dict
    body: bytes

    @property
    def id(self):
        return self.headers["webhook-id"]

    def job(self, secret=SECRET):
        """Raises unless the signature is right."""
        return Webhook(secret).verify(self.body, self.headers)


class Receiver(ThreadingHTTPServer):
    """It answers each call with `answer`: a status, or one of the ways to fail."""

    def __init__(self, answer=204):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.answer, self.calls, self.closing = answer, [], threading.Event()
        self.host = f"127.0.0.1:{self.server_port}"
        self.url = f"http://{self.host}/hook?token=1"
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def reset(self, answer):
        """Returns the calls so far."""
        calls, self.calls, self.answer = self.calls, [], answer
        return calls

    def server_close(self):
        self.closing.set()
        self.shutdown()
        super().server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        answer, body = self.server.answer, self.rfile.read(int(self.headers["content-length"]))
        self.server.calls.append(Call(self.path, dict(self.headers), body))
        if answer == BABBLE:
            self.wfile.write(b"private words\r\n\r\n")
        elif answer != HANG:
            self.send_response(200 if answer == ENDLESS else answer)
            self.send_header("Location", "/moved")
            self.send_header("Set-Cookie", "name=value")
            self.end_headers()
        if answer in (HANG, ENDLESS):
            self.server.closing.wait()

    def log_message(self, *_):
        pass
