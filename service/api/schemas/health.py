"""The reply of the probes."""

from service.api.schemas.base import Schema


class Health(Schema):
    """All is well."""

    status: str
    """Always `ok`."""
