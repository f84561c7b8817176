"""Every way in which the service refuses or fails, each with a stable code and its HTTP status."""

import errno

from pnlcore.errors import InputError

STATUS = {
    "malformed_upload": 400,
    "unauthorized": 401,
    "origin_not_allowed": 403,
    "not_found": 404,
    "job_not_found": 404,
    "method_not_allowed": 405,
    "upload_stalled": 408,
    "job_not_ready": 409,
    "job_cancelled": 409,
    "files_missing": 410,
    "precondition_failed": 412,
    "upload_too_large": 413,
    "audio_too_long": 413,
    "not_audio": 415,
    "not_multipart": 415,
    "range_not_satisfiable": 416,
    "not_websocket": 426,
    "queue_full": 429,
    "too_many_streams": 429,
    "internal_error": 500,
    "not_ready": 503,
    "shutting_down": 503,
    "busy": 503,
    "worker_crashed": 503,
    "storage_full": 503,
    "store_unavailable": 503,
}
"""Any other code says that the input cannot be used: 422."""

_NO_SPACE = {errno.ENOSPC, errno.EDQUOT, errno.EFBIG}


class ServiceError(Exception):
    """`detail` names the cause and what to try. `retry_after` is in seconds, where the same call may later succeed."""

    def __init__(self, code: str, detail: str, retry_after: int | None = None) -> None:
        super().__init__(detail)
        self.code = code
        self.detail = detail
        self.status = STATUS.get(code, 422)
        self.retry_after = retry_after or (5 if self.status in (429, 503) else None)


def storage_full() -> ServiceError:
    detail = "The service's disk is full. Erase finished jobs or wait, and then send the upload again."
    return ServiceError("storage_full", detail, 30)


def store_unavailable(what: str) -> ServiceError:
    return ServiceError("store_unavailable", f"{what} cannot be reached or refuses to work. Try again shortly.")


def explain(error: BaseException) -> ServiceError:
    """What to tell the caller of an exception. One that nothing foresaw is a bug: `internal_error`."""
    if isinstance(error, ServiceError):
        return error
    if isinstance(error, InputError):
        return ServiceError(error.code, error.detail)
    if isinstance(error, OSError) and error.errno in _NO_SPACE:
        return storage_full()
    return ServiceError("internal_error", "The service failed through a fault of its own. Its log has the cause.")
