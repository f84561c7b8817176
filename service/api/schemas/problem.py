"""Errors and warnings."""

from http import HTTPStatus

from pydantic import Field

from service.api.schemas.base import Schema
from service.operations.problems import ServiceError


class Notice(Schema):
    """A warning: the work was done, but something limits how far to trust it."""

    code: str = Field(examples=["clipped_samples"])
    """Stable. Later releases may add codes."""
    message: str
    """What was seen and what to try, for people."""


class Problem(Schema):
    """An error, as RFC 9457 describes."""

    type: str = Field(examples=["about:blank"])
    """Always `about:blank`: `code` tells the problems apart."""
    title: str = Field(examples=["Unprocessable Entity"])
    """The name of the HTTP status."""
    status: int = Field(examples=[422])
    """The HTTP status."""
    code: str = Field(examples=["unknown_param"])
    """Stable. Later releases may add codes."""
    detail: str = Field(examples=["There is no param 'sources'. Did you mean 'n_sources'?"])
    """The cause and what to try, for people."""
    request_id: str | None = None
    """Finds the request in the service's log."""

    @classmethod
    def of(cls, error: ServiceError, request_id: str | None) -> "Problem":
        # A caller's text may hold a lone surrogate, which has no UTF-8.
        detail = error.detail.encode(errors="backslashreplace").decode()
        title = HTTPStatus(error.status).phrase
        return cls(
            type="about:blank", title=title, status=error.status, code=error.code, detail=detail, request_id=request_id
        )
