"""The result of compare, described. Workers write that JSON themselves; a test holds the two together."""

from pydantic import Field

from service.api.schemas.base import Schema
from service.api.schemas.problem import Notice


class Unit(Schema):
    """One of the results that were compared."""

    unit: int
    """Its place in the upload, from 0."""
    name: str
    """That of its file."""
    apart: bool
    """Among three or more: whether it stands apart from the rest in any channel."""


class ChannelComparison(Schema):
    """One channel of all the units."""

    channel: int
    """The channel, counted from 0."""
    differs: bool
    """Whether the units differ in their second or third harmonic at any level, or in where they clip."""
    level_dbfs: int = Field(examples=[-9])
    """Where the difference is plainest, or where one would have been."""
    difference_db: float
    """In THD at that level: the second unit's against the first's, or the oddest unit's against the others' median."""
    margin_db: float
    """Half the width of that difference's 95% interval."""
    thd_db: list[float]
    """Of each unit at that level."""
    apart: list[int]
    """Among three or more, the units that stand apart from the rest."""


class Comparison(Schema):
    """What compare found."""

    differs: bool
    """Whether the units differ by more than their measurements leave open."""
    summary: str
    """The finding in a few sentences, for people."""
    units: list[Unit]
    """In the order of the upload."""
    channels: list[ChannelComparison]
    """Those that were measured in every unit."""
    warnings: list[Notice]
    """What limits how far to trust the comparison."""
