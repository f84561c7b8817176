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


class Band(Schema):
    """Bounds on a curve at its `x`. Each point holds the truth 95 times in 100."""

    low: list[float]
    """The lowest that `y` may be."""
    high: list[float]
    """The highest that `y` may be."""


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
    band: Band | None = None
    """Absent with the paper's method, for a general mixture, and for the sensor of a silent channel or of a mix."""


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


class Harmonics(Schema):
    """What a sensor does to a sine of one level, in decibels against the fundamental. Intervals are of 95%."""

    level_dbfs: int = Field(examples=[-9])
    """Of the sine as a perfect sensor would have recorded it: -9 peaks at 0.355."""
    thd_db: float = Field(examples=[-34.2])
    """The best estimate of the total harmonic distortion, even for a sensor that is reported as straight."""
    low_db: float | None = None
    """The lowest that it may be. Absent where a straight line is not ruled out."""
    high_db: float
    """The highest that it may be."""
    second_db: float
    """The best estimate of the second harmonic."""
    third_db: float
    """The best estimate of the third harmonic."""
    second_high_db: float
    """The highest that the second may be."""
    third_high_db: float
    """The highest that the third may be."""


class InverseCurve(SampledSpline):
    """g: the increasing function that undoes a channel's saturation. It is 0, with slope 1, at the resting level."""

    distortion: float
    """Root mean square of what a straight line leaves of g(x), as a share of that of g(x). 0 where none was shown."""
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
    harmonics: list[Harmonics] | None = None
    """At each multiple of 3 dB, from -30 dBFS up to the highest level that the sound reached. Absent with no `band`."""
    compression_dbfs: float | None = None
    """The level at which the fundamental is 1 dB down. Absent if the sound did not reach it."""
    compression_low_dbfs: float | None = None
    """The lowest that this level may be."""
    compression_high_dbfs: float | None = None
    """The highest that it may be. Absent if the sound did not reach that."""
    summary: str | None = Field(None, examples=["THD under 0.3% at −9 dBFS."])
    """The measurement in a sentence, for people."""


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


class Take(Schema):
    """What became of one take of calibrate."""

    take: int
    """Its place in the upload, from 0."""
    agrees: bool
    """False if it disagrees with the others or could not be measured. It is then no part of the calibration."""
    name: str | None = None
    """That of its file."""
    problem: Notice | None = None
    """Why it does not agree."""


class Identification(Schema):
    """What identify or calibrate found. Amplitudes are the file's own: integer PCM in [-1, 1], floats unchanged."""

    schema_version: int = Field(examples=[1])
    """The version of this format. Later releases accept it as a calibration."""
    audio: AudioInfo
    params: Params  # type: ignore[valid-type]
    """The values that had an effect. Sent again, they give the same result."""
    n_sources: int = Field(examples=[3])
    """Number of sources, as given or as estimated. 0 for mono, and from calibrate."""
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
    takes: list[Take] | None = None
    """From calibrate, in the order of the upload."""
