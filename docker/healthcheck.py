"""The container's health check: exits 0 where the API, or else the worker, in this container is ready."""

import http.client
import os
import sys


def is_ready(host: str, port: str) -> bool:
    connection = http.client.HTTPConnection(host, int(port), timeout=2)
    try:
        connection.request("GET", "/readyz")
        return connection.getresponse().status == 200
    except OSError:
        return False


host = os.environ.get("PNLSCA_HOST", "")
host = host if host.strip(":.0") else "127.0.0.1"  # a wildcard of either family takes IPv4
given = [os.environ.get(name, "") for name in ("PNLSCA_PORT", "PNLSCA_WORKER_PORT")]
ports = {port if port.isdigit() else "8000" for port in given}  # tcp://... is Kubernetes' value, and no setting
sys.exit(0 if any(is_ready(host, port) for port in ports) else 1)
