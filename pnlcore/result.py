"""What the library returns. Amplitudes are in the recording's own units; channels and frames count from 0."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import TYPE_CHECKING, Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np

from pnlcore.numerics.arrays import Floats

if TYPE_CHECKING:
    from scipy.interpolate import BSpline

SCHEMA_VERSION = 1

Value = TypeVar("Value")


@dataclass(frozen=True)
class Notice:
    """A warning: a stable code, and a message that says what was seen and what to try."""

    code: str
    message: str


@dataclass(frozen=True)
class AudioInfo:
    sample_rate: int
    channels: int
    frames: int


@dataclass(frozen=True, eq=False)
class Spline:
    """The arguments of `scipy.interpolate.BSpline`."""

    knots: Floats
    coefficients: Floats
    degree: int

    def to_scipy(self) -> "BSpline":
        from scipy.interpolate import BSpline  # slow to import, and not needed to check params

        return BSpline.construct_fast(self.knots, self.coefficients, self.degree)


@dataclass(frozen=True, eq=False)
class Band:
    """Bounds on a curve at its `x`. Each point holds the truth 95 times in 100."""

    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False)
class Curve:
    """φ: one channel as a function of the reference channel, where one source is alone."""

    channel: int
    domain: tuple[float, float]
    spline: Spline
    x: Floats
    y: Floats
    slope_at_zero: float
    support: tuple[float, float] | None
    """The part of the domain that the cluster's zones reach. None for a source with no zones."""
    residual: float | None
    """Root mean square distance of the zones' samples from the curve. None for a source with no zones."""
    band: Band | None = None
    """None with the paper's method and for a general mixture."""

    def __call__(self, reference: Floats) -> Floats:
        """Evaluate the curve, holding its end values outside the domain."""
        return self.spline.to_scipy()(np.clip(reference, *self.domain))


@dataclass(frozen=True)
class HighPass:
    """The filter after a sensor. `scipy.signal.bilinear(numerator, denominator, sample_rate)` makes it digital."""

    corner_hz: float
    """Where it is 3 dB down."""
    numerator: tuple[float, ...]
    """A polynomial in s, in radians a second, with the highest power first."""
    denominator: tuple[float, ...]
    floor_hz: float
    """The filter is undone down to here. Under it, the sound before the sensor is taken to hold nothing."""


@dataclass(frozen=True)
class Harmonics:
    """What a sensor does to a sine of one level, in decibels against the fundamental. Intervals are of 95%."""

    level_dbfs: int
    """Of the sine as a perfect sensor would have recorded it: -9 peaks at 0.355."""
    thd_db: float
    """The best estimate of the total harmonic distortion, even for a sensor that is reported as straight."""
    low_db: float | None
    """None where a straight line is not ruled out."""
    high_db: float
    second_db: float
    third_db: float
    second_high_db: float
    third_high_db: float


@dataclass(frozen=True, eq=False)
class InverseCurve:
    """g: the increasing function that undoes one sensor. It is 0, with slope 1, at the channel's resting level."""

    channel: int
    domain: tuple[float, float]
    spline: Spline
    x: Floats
    y: Floats
    distortion: float
    """Root mean square of what a straight line leaves of g(x), as a share of that of g(x). 0 is a linear sensor."""
    clipped_share: float
    """Share of the channel's samples that sit at a rail."""
    lower_rail: float | None
    """Samples at or below this hold only a bound. None where the channel does not clip on this side."""
    upper_rail: float | None
    high_pass: HighPass | None = None
    """None where none was found. Else the curve and the rails are those of the signal before this filter."""
    low_pass_hz: float | None = None
    """Where an anti-alias filter or a resampler cut off the sensor's overtones. None where they are whole."""
    band: Band | None = None
    """None, as are the fields below, with the paper's method and for a channel that is silent or a mix."""
    harmonics: tuple[Harmonics, ...] | None = None
    """At each multiple of 3 dB, from -30 dBFS up to the highest level that the sound reached."""
    compression_dbfs: float | None = None
    """The level at which the fundamental is 1 dB down. None if the sound did not reach it."""
    compression_low_dbfs: float | None = None
    compression_high_dbfs: float | None = None
    """None if the sound did not reach it."""
    summary: str | None = None
    """The measurement in a sentence, for a person."""

    def __call__(self, x: Floats) -> Floats:
        """Evaluate the curve, holding its end values outside the domain."""
        return self.spline.to_scipy()(np.clip(x, *self.domain))


@dataclass(frozen=True, slots=True)
class Zone:
    """Frames from `start` up to, not including, `stop`, in which one source is alone."""

    start: int
    stop: int
    confidence: float
    cluster: int
    features: tuple[float, ...] | None = None
    """With `zone_details`: the slopes or spline coefficients by which the zone was clustered."""


@dataclass(frozen=True, eq=False)
class Cluster:
    """One source."""

    id: int
    curves: tuple[Curve, ...]
    zone_count: int
    """Its accepted zones, those left out of the result included."""
    delays: tuple[float, ...] | None = None
    """In a room: the seconds by which each channel hears the source later than the reference channel does."""
    moved: bool | None = None
    """In a room: whether the source changed its place. Its `delays` are then those of its usual one."""


@dataclass(frozen=True, eq=False)
class ZoneConfidences:
    """The confidence of every zone: value i is that of frames i * hop to i * hop + length.

    Where there are more zones than `max_zones` allows, a value is the highest of a run of them.
    """

    length: int
    hop: int
    values: Floats


@dataclass(frozen=True)
class Diagnostics:
    """How far to trust a result."""

    iterations: int
    """Rounds of the sensor fit, or of K-medians."""
    converged: bool
    misfit: float
    """Typical share of the energy that lies off the source's curve or direction, where one source dominates.

    0 is a perfect fit. Noise and the other sources raise it too, so compare it between like recordings.
    """
    zones_examined: int
    zones_accepted: int


@dataclass(frozen=True)
class Take:
    """What became of one take of `calibrate`."""

    take: int
    agrees: bool
    """False if it disagrees with the others or could not be measured. It is then no part of the calibration."""
    name: str | None = None
    problem: Notice | None = None
    """Why it does not agree."""


@dataclass(frozen=True, eq=False)
class Identification:
    """The result of `identify` and of `calibrate`."""

    audio: AudioInfo
    params: Mapping[str, Any]
    n_sources: int
    zones: tuple[Zone, ...]
    clusters: tuple[Cluster, ...]
    mixing_matrix: Floats | None
    """(channels, sources), with unit columns in cluster order. It mixes the sources into g(x)."""
    inverse_nonlinearities: tuple[InverseCurve, ...] | None
    diagnostics: Diagnostics
    warnings: tuple[Notice, ...]
    zone_confidences: ZoneConfidences | None = None
    schema_version: int = SCHEMA_VERSION
    left_out_channels: tuple[int, ...] | None = None
    """The channels that are silent, or a copy or a mix of others. They keep their place but were not fitted."""
    takes: tuple[Take, ...] | None = None
    """From `calibrate`, in their order."""

    def to_dict(self) -> dict[str, Any]:
        """The service's JSON. A field that is None is left out, but for the two that the contract keeps as null."""
        kept = {"schema_version": self.schema_version} | _plain(self)
        return kept | {name: kept.get(name) for name in ("mixing_matrix", "inverse_nonlinearities")}


@dataclass(frozen=True)
class Unit:
    """One of the results that were compared."""

    unit: int
    name: str
    apart: bool
    """Among three or more: whether it stands apart from the rest in any channel."""


@dataclass(frozen=True)
class ChannelComparison:
    channel: int
    differs: bool
    level_dbfs: int
    """Where the difference is plainest, or where one would have been."""
    difference_db: float
    """In THD at that level: the second unit's against the first's, or the oddest unit's against the others' median."""
    margin_db: float
    """Half the width of that difference's 95% interval."""
    thd_db: tuple[float, ...]
    """Of each unit at that level."""
    apart: tuple[int, ...]
    """Among three or more, the units that stand apart from the rest."""


@dataclass(frozen=True)
class Comparison:
    """The result of `compare`."""

    differs: bool
    """Whether the units differ by more than their measurements leave open."""
    summary: str
    units: tuple[Unit, ...]
    channels: tuple[ChannelComparison, ...]
    warnings: tuple[Notice, ...]

    def to_dict(self) -> dict[str, Any]:
        """The service's JSON."""
        return _plain(self)


@dataclass(frozen=True)
class AlignedFile:
    """Where one file lies on the timeline. One that is not `matched` has none of the fields after `name`."""

    file: int
    matched: bool
    name: str | None = None
    start_seconds: float | None = None
    drift_ppm: float | None = None
    """By how much a second of the file is longer on the timeline, on average."""
    map: tuple[tuple[float, float], ...] | None = None
    """Pairs of a second in the file and that second on the timeline, with straight lines between them."""
    gaps: tuple[tuple[float, float], ...] | None = None
    """Where the device lost sound: the start and the stop on the timeline."""


@dataclass(frozen=True)
class Alignment:
    """The result of `align`. The timeline has the first file's clock and rate, and starts with the earliest file."""

    sample_rate: int
    frames: int
    files: tuple[AlignedFile, ...]
    warnings: tuple[Notice, ...]

    def to_dict(self) -> dict[str, Any]:
        """The service's JSON."""
        return _plain(self)


Verdict = Literal["clean", "damaged", "unsure"]
Kind = Literal["clipping", "saturation", "wrap_around"]


@dataclass(frozen=True)
class Region:
    """An overloaded part of one channel: frames from `start` up to, not including, `stop`."""

    channel: int
    start: int
    stop: int
    kind: Kind
    distortion_db: float
    """An estimate of the distortion against the sound there. -10 is bad, and -40 is hard to hear."""
    repairable: bool
    stream: int | None = None
    """The audio stream of a file that it is in, where all were inspected."""


@dataclass(frozen=True)
class Inspection:
    """The result of `inspect`."""

    audio: AudioInfo
    verdict: Verdict
    """`clean`: no overload was found. `damaged`: there are regions. `unsure`: there are signs, too weak to act on."""
    summary: str
    """The verdict in a sentence or two, for a person."""
    regions: tuple[Region, ...]
    """In order of time. Empty unless the verdict is `damaged`."""
    warnings: tuple[Notice, ...]
    distortion_db: float | None = None
    """An estimate of the distortion against the sound of the whole recording. None where it is clean."""

    def to_dict(self) -> dict[str, Any]:
        """The service's JSON."""
        return _plain(self)


@dataclass(frozen=True)
class Deferred(Generic[Value]):
    """Stands for the value of a field until that is first read."""

    make: Callable[[], Value]


class _MadeWhenRead:
    def __get__(self, instance: Any, owner: type) -> Identification | None:
        if instance is None:
            raise AttributeError("identification")  # tells `dataclass` that the field has no default
        if isinstance(value := vars(instance)["identification"], Deferred):
            value = vars(instance)["identification"] = value.make()
        return value

    def __set__(self, instance: Any, value: Identification | Deferred[Identification] | None) -> None:
        vars(instance)["identification"] = value


class Removal(NamedTuple):
    """What `separate` took out."""

    decibels: float | None = None
    """By how much the bleed fell, or how far the sound that sources share is down, in the worst of several outputs."""
    warnings: tuple[Notice, ...] = ()


@dataclass(frozen=True, eq=False)
class Stream:
    """Linearised channels or separated sources, made block by block as `blocks` is read."""

    blocks: Iterator[Floats]
    """Consecutive float32 arrays of shape (frames, channels)."""
    audio: AudioInfo
    """The shape of the output."""
    restored_share: float
    """Share of the input's samples that were clipped and are restored."""
    warnings: tuple[Notice, ...]
    identification: _MadeWhenRead = _MadeWhenRead()
    """None where a calibration was applied."""
    inspection: Inspection | None = None
    """What was found in the input, as `inspect` reports it. None with `method="paper"`."""
    removal: Callable[[], Removal] = field(default_factory=lambda: Removal)
    """Call it after the last block, as it is measured on them."""


@dataclass(frozen=True, eq=False)
class Rendering:
    """The result of `linearize` and `separate`."""

    samples: Floats
    """float32, (frames, channels) or (frames, sources)."""
    sample_rate: int
    restored_share: float
    warnings: tuple[Notice, ...]
    identification: _MadeWhenRead = _MadeWhenRead()
    """An `Identification`, or None where a calibration was applied. `linearize` makes it when it is first read."""
    inspection: Inspection | None = None
    removed_db: float | None = None
    """After `separate`: see `Removal`."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"identification": self.identification}

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.samples, dtype=dtype, copy=copy)


def _plain(value: Any) -> Any:
    if isinstance(value, Zone):  # by far the most numerous, so spared the general walk
        zone = {"start": value.start, "stop": value.stop, "confidence": value.confidence, "cluster": value.cluster}
        return zone if value.features is None else zone | {"features": list(value.features)}
    if is_dataclass(value):
        return {each.name: _plain(item) for each in fields(value) if (item := getattr(value, each.name)) is not None}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return dict(value) if isinstance(value, Mapping) else value
