"""Structured logs on standard error, one line an event."""

import json
import logging
import sys
from contextvars import ContextVar
from datetime import UTC, datetime
from typing import Any

request_id: ContextVar[str | None] = ContextVar("request_id", default=None)
"""The request being served. A job's events carry the id of the request that submitted it."""

_logger = logging.getLogger("pnlsca")


def log(event: str, level: int = logging.INFO, *, error: BaseException | None = None, **fields: Any) -> None:
    _logger.log(level, event, exc_info=error, extra={"fields": fields})


def warn(event: str, **fields: Any) -> None:
    log(event, logging.WARNING, **fields)


def configure(level: str, style: str) -> None:
    """`style` is "json", "text", or "auto" for text on a terminal and JSON elsewhere."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Text() if style == "text" or (style == "auto" and sys.stderr.isatty()) else _Json())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    logging.getLogger("python_multipart").setLevel(logging.CRITICAL)  # the caller is told; it is no fault of ours
    logging.getLogger("rq.worker").setLevel(logging.CRITICAL)  # it repeats our events, and an outage every second
    _logger.setLevel(level.upper())


def _fields(record: logging.LogRecord) -> dict[str, Any]:
    fields = {"request_id": request_id.get(), **getattr(record, "fields", {})}
    return {name: value for name, value in fields.items() if value is not None}


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        line = {"time": time, "level": record.levelname.lower(), "event": record.getMessage(), **_fields(record)}
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        # Values are quoted as in JSON, so that a caller's text cannot start a line or steer the terminal.
        pairs = (f"{name}={json.dumps(value, default=str)}" for name, value in _fields(record).items())
        line = " ".join([self.formatTime(record, "%H:%M:%S"), f"{record.levelname:7}", record.getMessage(), *pairs])
        return f"{line}\n{self.formatException(record.exc_info)}" if record.exc_info else line
