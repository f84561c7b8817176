"""The container's health check: exits 0 where the API, or else the worker, in this container is ready."""

import http.client
import os
import sys


def is_ready(port: str) -> bool:
    connection = http.client.HTTPConnection("127.0.0.1", int(port), timeout=2)
    try:
        connection.request("GET", "/readyz")
        return connection.getresponse().status == 200
    except OSError:
        return False


ports = {os.environ.get(name) or "8000" for name in ("PNLSCA_PORT", "PNLSCA_WORKER_PORT")}
sys.exit(0 if any(map(is_ready, ports)) else 1)
