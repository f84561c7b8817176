"""The result of identify, described. Workers write that JSON themselves; a test holds the two together."""

from pydantic import Field

from service.api.schemas.base import Schema
from service.api.schemas.params import Params
from service.api.schemas.problem import Notice


class AudioInfo(Schema):
    """The recording as it was decoded."""

    sample_rate: int = Field(examples=[16000])
    """Frames a second."""
    channels: int = Field(examples=[2])
    """Number of channels."""
    frames: int = Field(examples=[80000])
    """Samples in each channel."""


class Spline(Schema):
    """The arguments of `scipy.interpolate.BSpline`."""

    knots: list[float]
    """The full knot vector, in the recording's amplitude units."""
    coefficients: list[float]
    """One for each basis function."""
    degree: int = Field(examples=[3])
    """Polynomial degree."""


class SampledSpline(Schema):
    channel: int
    """The channel, counted from 0."""
    domain: list[float] = Field(min_length=2, max_length=2, examples=[[-1.4, 1.6]])
    """The lowest and highest amplitude at which the spline holds."""
    spline: Spline
    x: list[float]
    """Amplitudes across the domain."""
    y: list[float]
    """The spline at `x`."""


class Curve(SampledSpline):
    """φ: one channel as a function of the reference channel, where one source is alone."""

    slope_at_zero: float
    """φ'(0)."""
    support: list[float] | None = Field(None, min_length=2, max_length=2)
    """The part of the domain that the cluster's zones reach. Absent for a source with no zones."""
    residual: float | None = None
    """Root mean square distance of the zones' samples from the curve, as an amplitude. Absent with no zones."""


class HighPass(Schema):
    """A filter after the overload. `scipy.signal.bilinear(numerator, denominator, sample_rate)` makes it digital."""

    corner_hz: float = Field(examples=[20.0])
    """Where it is 3 dB down."""
    numerator: list[float] = Field(examples=[[1.0, 0.0]])
    """A polynomial in s, in radians a second, with the highest power first."""
    denominator: list[float] = Field(examples=[[1.0, 125.7]])
    """A polynomial like `numerator`."""
    floor_hz: float = Field(examples=[0.3])
    """The filter is undone down to here. The original sound is taken to hold nothing lower."""


class InverseCurve(SampledSpline):
    """g: the increasing function that undoes a channel's saturation. It is 0, with slope 1, at the resting level."""

    distortion: float
    """Root mean square of what a straight line leaves of g(x), as a share of that of g(x). 0 means no saturation."""
    clipped_share: float
    """Share of the channel's samples that are clipped."""
    lower_rail: float | None = None
    """Samples at or below this are clipped. Absent where the channel does not clip on this side."""
    upper_rail: float | None = None
    """Samples at or above this are clipped. Absent where the channel does not clip on this side."""
    high_pass: HighPass | None = None
    """Absent where none was found. The curve and the clipping levels describe the sound before this filter."""
    low_pass_hz: float | None = None
    """Where an anti-alias filter or a resampler cut off the distortion's overtones. Absent where they are whole."""


class Zone(Schema):
    """A stretch of the recording in which one source is alone."""

    start: int = Field(examples=[900])
    """The first frame."""
    stop: int = Field(examples=[1000])
    """The frame after the last."""
    confidence: float = Field(examples=[0.997])
    """Up to 1, which is certainly one source."""
    cluster: int = Field(examples=[1])
    """The `id` of its cluster."""
    features: list[float] | None = None
    """With `zone_details`: the slopes or spline coefficients by which the zone was clustered."""


class Cluster(Schema):
    """One source."""

    id: int
    """Its column in the mixing matrix, and its channel in the reply of separate."""
    curves: list[Curve]
    """One for each channel but the reference. Empty in a room, which has no φ."""
    zone_count: int
    """Its accepted zones, those left out of the result included."""
    delays: list[float] | None = None
    """In a room: the seconds by which each channel hears the source later than the reference channel does."""
    moved: bool | None = None
    """True where the source changed place during the recording."""


class ZoneConfidences(Schema):
    """The confidence of every zone. Beyond `max_zones`, a value is the highest of a run of zones."""

    length: int
    """Frames that one value covers."""
    hop: int
    """Frames from one value to the next."""
    values: list[float]
    """Value i is that of frames i * hop to i * hop + length."""


class Diagnostics(Schema):
    """How far to trust the result."""

    iterations: int
    """Rounds of the fit, or of K-medians."""
    converged: bool
    """Whether those rounds ended of their own accord."""
    misfit: float
    """Typical share of the energy that lies off the source's curve or direction, where one source dominates.

    0 is a perfect fit. Noise and the other sources raise it too, so compare it between like recordings.
    """
    zones_examined: int
    """Zones whose confidence was measured."""
    zones_accepted: int
    """Zones found to hold one source."""


class Identification(Schema):
    """What identify found. Amplitudes are in the file's own units: integer PCM in [-1, 1], floats unchanged."""

    schema_version: int = Field(examples=[1])
    """The version of this format. Later releases accept it as a calibration."""
    audio: AudioInfo
    params: Params  # type: ignore[valid-type]
    """The values that had an effect. Sent again, they give the same result."""
    n_sources: int = Field(examples=[3])
    """Number of sources, as given or as estimated. 0 for mono."""
    zones: list[Zone]
    """The accepted single-source zones in time order, at most `max_zones`."""
    clusters: list[Cluster]
    """One for each source."""
    mixing_matrix: list[list[float]] | None
    """Channels by sources, with unit columns in cluster order. Null where it was not estimated."""
    inverse_nonlinearities: list[InverseCurve] | None
    """One for each channel. Null where they were not estimated."""
    diagnostics: Diagnostics
    warnings: list[Notice]
    """What limits how far to trust the result."""
    zone_confidences: ZoneConfidences | None = None
    """With `zone_details`."""
    left_out_channels: list[int] | None = None
    """The channels that are silent, or a copy or a mix of others. They keep their place but were not fitted."""
