"""Every param, with its meaning, range and default. The service builds its schema from `SPECS`."""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from numbers import Integral, Real
from typing import Any

import numpy as np

from pnlcore.errors import InputError
from pnlcore.result import Notice

MAX_SOURCES = 12
MAX_CHANNELS = 8
MAX_TRACKS = 64
"""Channels of an input from which `channels` may pick."""

MAX_SPANS = 10_000
MAX_TAKES = 1_000
MAX_DEVICES = 16
MIN_DATA_RATE, MAX_DATA_RATE = 10, 1e9

INPUT_PARAMS = frozenset({"channels", "audio_stream", "sample_rate", "align"})
"""These say which audio is meant, so they hold beside a calibration too."""
CALIBRATE_PARAMS = INPUT_PARAMS - {"align"} | {"stimulus", "linear_channels", "curve_points"}
LINEARIZE_PARAMS = frozenset({"spans", "changes_only", "min_distortion_db"})
SEPARATE_PARAMS = frozenset({"sum_to_reference", "remove_bleed"})
OUTPUT_PARAMS = LINEARIZE_PARAMS | SEPARATE_PARAMS | {
    "restore_clipping", "repair_unsure", "output_format", "output_bits", "fit_peaks", "loudness_lufs"
}  # fmt: skip
"""These shape audio, never an identification."""
FILE_PARAMS = frozenset({"audio_stream", "sample_rate", "output_format", "output_bits", "fit_peaks", "loudness_lufs"})
"""These are for whoever reads and writes files. The library has none."""


@dataclass(frozen=True)
class Spec:
    """What a param accepts. A default of None means that the method decides."""

    kind: type
    """`list` is a list of different whole numbers, each within the limits. `tuple` is a list of [start, stop]."""
    default: Any
    description: str
    minimum: float | None = None
    maximum: float | None = None
    choices: tuple[Any, ...] = ()
    word: str | None = None
    """Is accepted in the place of a number."""
    refined_default: Any = None
    """Takes the place of `default` where the refined method fits the sensors first."""


def _param(kind: type, default: Any, description: str, *limits: float, **more: Any) -> Any:
    return field(default=default, metadata={"spec": Spec(kind, default, description, *limits, **more)})  # type: ignore[arg-type]


@dataclass(frozen=True, kw_only=True)
class Params:
    """Checked params with the defaults filled in. Made by `resolve`."""

    method: str = _param(
        str, "refined", "`refined` fits the sensors first; `paper` is the published method.",
        choices=("refined", "paper"),
    )  # fmt: skip
    mixture: str = _param(
        str, "auto",
        "How the sources reach the channels. `post_nonlinear`: at the same instant. `convolutive`: through a room. "
        "`auto` chooses between those two. `general` allows any smooth mixture (Appendix A) and gives curves only.",
        choices=("auto", "post_nonlinear", "convolutive", "general"),
    )  # fmt: skip
    n_sources: int | None = _param(
        int, None, "Number of sources. Estimated when absent. 0 goes with one channel only.", 0, MAX_SOURCES
    )
    measure: str = _param(
        str, "mutual_information", "Single-source confidence measure.",
        choices=("mutual_information", "ltsa_correlation", "ltsa_pca"),
    )  # fmt: skip
    clustering: str = _param(
        str, "slope_pca", "What describes a zone when zones are clustered.",
        choices=("slope_pca", "slope_correlation", "bspline"),
    )  # fmt: skip
    reference_channel: int = _param(int, 0, "The channel that the curves φ are functions of: the paper's x1.", 0, 7)
    zone_seconds: float = _param(
        float, 0.005,
        "Length of a zone, in seconds. The paper's 100 samples at 20 kHz last 0.005 s. "
        "A zone too short to measure is lengthened.",
        0.001, 0.1,
    )  # fmt: skip
    zone_overlap: float = _param(
        float, 0.1, "Share of a zone that the next one overlaps.", 0.0, 0.9, refined_default=0.5
    )
    min_confidence: float = _param(float, 0.99, "A zone is accepted above this confidence: 1 - ε1 in Eq. 20.", 0.0, 1.0)
    max_offset: float = _param(
        float, 0.05, "Largest |φ(0)| of an accepted zone, as a share of the channel's peak: ε2 in Eq. 20.", 0.0, 10.0
    )
    neighbors: int = _param(int, 15, "K, the neighbours that give an LTSA tangent or the slope at zero.", 3, 64)
    zone_knots: int = _param(
        int, 7,
        "Evenly spaced knots of each zone's spline under `bspline` clustering. Eq. 27 has 7. "
        "None is repeated, so it takes at least `zone_spline_degree` + 2.",
        3, 32,
    )  # fmt: skip
    zone_knot_span: float = _param(
        float, 1.5, "Those knots run from minus to plus this many times the reference channel's peak.", 0.01, 10.0
    )
    zone_spline_degree: int = _param(int, 4, "Degree of each zone's spline under `bspline` clustering.", 1, 6)
    zone_spline_fit: str = _param(
        str, "discard",
        "For a zone that fails the Schoenberg-Whitney check: `discard` it as the paper does, or `penalize` its fit.",
        choices=("discard", "penalize"),
    )  # fmt: skip
    curve_knots: int = _param(
        int,
        20,
        "Knots of each returned curve φ, not counting any that continue it beyond its zones.",
        2,
        256,
        refined_default=64,
    )
    curve_degree: int = _param(int, 4, "Degree of each returned curve φ.", 1, 6, refined_default=3)
    curve_points: int = _param(int, 101, "Points at which `x` and `y` sample each curve.", 2, 2001)
    restore_clipping: bool = _param(bool, True, "Linearize and separate restore the samples that were clipped.")
    max_zones: int = _param(
        int, 10_000, "Most zones in the result. Beyond it they are thinned, with a warning.", 0, 200_000
    )
    zone_details: bool = _param(
        bool, False, "Also return the confidence of every zone, and each accepted zone's clustering features."
    )
    seed: int = _param(
        int, 0, "Seed of the K-medians starts that the peaks of the features do not supply.", 0, 2**32 - 1
    )
    channels: Sequence[int] | None = _param(
        list, None,
        "The input channels to use, in this order. The result and the output hold only these, counted from 0.",
        0, MAX_TRACKS - 1,
    )  # fmt: skip
    audio_stream: int | str | None = _param(
        int, None,
        "Which audio stream of a container to read, from 0. When absent, mono streams are taken as the channels, "
        "and otherwise the default stream is read. `all` inspects every one, or repairs every one into the format "
        "`source`, where it is the default.",
        0, MAX_TRACKS - 1, word="all",
    )  # fmt: skip
    sample_rate: float | None = _param(
        float,
        None,
        "Samples a second, for data in CSV, .npy or .mat that does not state it.",
        MIN_DATA_RATE,
        MAX_DATA_RATE,
    )
    align: bool | None = _param(
        bool, None,
        "The files come from several devices. Each is repaired on its own clock, and all are then put on the first "
        "one's. The channels are those of all files, in order.",
    )  # fmt: skip
    stimulus: str | None = _param(
        str, None,
        "What went through the sensors. `sine` is a test tone, steady or stepped in level. `data` is any signal that "
        "is not sound, in which detectors that were trained on audio have no say. When absent: `data` for CSV, .npy, "
        ".mat and rates under 1000 Hz, else `sound`.",
        choices=("sound", "sine", "data"),
    )  # fmt: skip
    linear_channels: Sequence[int] | None = _param(
        list, None,
        "Channels that are known to be straight, such as a measurement microphone or a loopback. They count as in "
        "the result.",
        0, MAX_CHANNELS - 1,
    )  # fmt: skip
    sum_to_reference: bool = _param(
        bool, False, "Separate scales each source as the reference channel hears it, so that they add up to it."
    )
    remove_bleed: bool = _param(
        bool, False,
        "Separate returns the input's channels, each with only the sources that are nearest to that microphone.",
    )  # fmt: skip
    repair_unsure: bool = _param(
        bool, False, "Also repair what may be an overload, where the signs are too weak to be sure. Inspect lists it."
    )
    spans: Sequence[tuple[float, float]] | None = _param(
        tuple, None, "Linearize repairs only these stretches, each [start, stop] in seconds. The rest stays as it is."
    )
    min_distortion_db: float | None = _param(
        float, None, "Linearize leaves a recording as it is if the `distortion_db` of all of it is less.", -90.0, 20.0
    )
    changes_only: bool = _param(
        bool, False, "Linearize returns only what it would add to the recording, so that you can hear the repair alone."
    )
    output_format: str = _param(
        str, "wav",
        "The format of linearize and separate. `source`, for linearize and `remove_bleed`, is the upload's "
        "own container and codec, with its picture, other tracks, chapters and tags.",
        choices=("wav", "flac", "source"),
    )  # fmt: skip
    fit_peaks: str | None = _param(
        str, None,
        "Where the output cannot hold the restored peaks: `lower` turns the whole file down, `ride` turns it down "
        "slowly around the loud phrases, and `limit` only at the peaks. The last two hold the true peak under -1 dB. "
        "When absent: `ride` for `source`, `limit` with `spans`, else `lower`, and floats are left as they are.",
        choices=("lower", "limit", "ride"),
    )  # fmt: skip
    loudness_lufs: float | None = _param(
        float, None,
        "The output's integrated loudness, as ITU-R BS.1770 measures it, with the true peak under -1 dB.", -70.0, -5.0,
    )  # fmt: skip
    output_bits: int | None = _param(
        int, None,
        "Bits of each output sample: 32 is float, the default for WAV, and 24 is the default for FLAC.",
        choices=(16, 24, 32),
    )  # fmt: skip

    @property
    def fits_sensors_first(self) -> bool:
        """True for the refined method proper; everything else starts from time zones, as the paper does."""
        return self.method == "refined" and self.mixture != "general"

    @property
    def is_sound(self) -> bool:
        """Whether the detectors that were trained on audio have a say."""
        return self.stimulus in (None, "sound")

    def unused(self) -> set[str]:
        """The params that have no effect beside the others' values."""
        spline = {"zone_knots", "zone_knot_span", "zone_spline_degree", "zone_spline_fit"}
        if self.fits_sensors_first:
            return spline | {"measure", "clustering", "max_offset", "neighbors", "seed"}
        if self.clustering != "bspline":
            return spline | {"linear_channels"}
        return {"neighbors", "linear_channels"} if self.measure == "mutual_information" else {"linear_channels"}

    def as_used(self) -> dict[str, Any]:
        """The values that had an effect. Sent again as params, they give the same result."""
        unused = self.unused() | OUTPUT_PARAMS
        return {name: value for name in SPECS if name not in unused and (value := getattr(self, name)) is not None}


SPECS: dict[str, Spec] = {each.name: each.metadata["spec"] for each in fields(Params)}


def resolve(given: Mapping[str, Any]) -> tuple[Params, list[Notice]]:
    """Check the caller's params, fill in the defaults, and warn of those that will have no effect."""
    values = {name: _checked(name, value) for name, value in given.items()}
    values = {name: value for name, value in values.items() if value is not None}
    if values.get("method") == "paper" and values.get("mixture") == "convolutive":
        raise InputError(
            "conflicting_params", "The paper's method has no model of a room. Leave method or mixture out."
        )
    if values.get("output_format") == "flac" and values.get("output_bits") == 32:
        raise InputError("conflicting_params", "FLAC holds no floats. Ask for 16 or 24 bits, or for WAV.")
    if "loudness_lufs" in values and ("spans" in values or values.get("changes_only")):
        raise InputError(
            "conflicting_params", "loudness_lufs is of the whole recording. Leave spans and changes_only out."
        )
    if values.get("audio_stream") == "all" and "channels" in values:
        raise InputError("conflicting_params", "'channels' picks from one stream. Give audio_stream its number.")
    if values.get("remove_bleed") and values.get("sum_to_reference"):
        raise InputError("conflicting_params", "remove_bleed has no reference channel. Leave sum_to_reference out.")
    if values.get("stimulus") == "sine" and (values.get("method") == "paper" or values.get("mixture") == "general"):
        raise InputError("conflicting_params", "A test tone has no zones to cluster. Leave method and mixture out.")
    if values.get("align") and (values.get("method") == "paper" or values.get("mixture") == "general"):
        raise InputError("conflicting_params", "Between devices lies a room. Leave method and mixture out.")
    if values.get("method") == "paper" and values.get("mixture", "auto") == "auto":
        values["mixture"] = "post_nonlinear"
    params = Params(**values)
    if params.fits_sensors_first:
        defaults = {name: spec.refined_default for name, spec in SPECS.items() if spec.refined_default is not None}
        params = Params(**defaults | values)
    ignored = sorted(params.unused() & values.keys())
    if not ignored:
        return params, []
    reason = (
        "the refined method does not use them; set method to 'paper' if you want them"
        if params.fits_sensors_first
        else f"measure '{params.measure}' with clustering '{params.clustering}' does not use them"
    )
    return params, [Notice("ignored_params", f"These params had no effect: {', '.join(ignored)}; {reason}.")]


def _checked(name: str, value: Any) -> Any:
    spec = SPECS.get(name)
    if spec is None:
        close = difflib.get_close_matches(str(name)[:64], SPECS, n=1)
        hint = f"Did you mean '{close[0]}'?" if close else f"The params are: {', '.join(SPECS)}."
        raise InputError("unknown_param", f"There is no param {name!r:.80}. {hint}")
    if value is None or (isinstance(value, str) and value == spec.word):
        return value
    if spec.kind is list:
        return _checked_list(name, value, spec)
    if spec.kind is tuple:
        return _checked_spans(name, value)
    if spec.choices:
        valid = isinstance(value, str | Real) and value in spec.choices
        wanted = f"one of {', '.join(map(str, spec.choices))}"
    elif spec.kind is bool:
        valid, wanted = isinstance(value, bool), "true or false"
    else:
        valid = _in_range(value, spec)
        wanted = f"{'a whole number' if spec.kind is int else 'a number'} from {spec.minimum} to {spec.maximum}"
        wanted += f", or '{spec.word}'" * bool(spec.word)
    if not valid:
        raise InputError("invalid_param", f"'{name}' must be {wanted}, not {value!r:.80}.")
    return spec.kind(value)


def _checked_list(name: str, value: Any, spec: Spec) -> list[int]:
    items = value.tolist() if isinstance(value, np.ndarray) else value
    valid = isinstance(items, list | tuple | range) and 1 <= len(items) <= MAX_CHANNELS
    if not (valid and all(_in_range(item, spec) for item in items) and len(set(items)) == len(items)):
        raise InputError(
            "invalid_param",
            f"'{name}' must be a list of 1 to {MAX_CHANNELS} different whole numbers from {spec.minimum} to "
            f"{spec.maximum}, such as [0, 2], not {value!r:.80}.",
        )
    return [int(item) for item in items]


def _checked_spans(name: str, value: Any) -> list[tuple[float, float]]:
    def is_span(item: Any) -> bool:
        if not (isinstance(item, list | tuple) and len(item) == 2):
            return False
        return all(isinstance(end, Real) and not isinstance(end, bool) for end in item) and 0 <= item[0] < item[1] < 1e9

    items = value.tolist() if isinstance(value, np.ndarray) else value
    if not (isinstance(items, list | tuple) and len(items) <= MAX_SPANS and all(map(is_span, items))):
        raise InputError(
            "invalid_param",
            f"'{name}' must be a list of up to {MAX_SPANS} pairs [start, stop] in seconds, each starting at 0 or later "
            f"and before it stops, such as [[62, 90.5]], not {value!r:.80}.",
        )
    return [(float(start), float(stop)) for start, stop in items]


def _in_range(value: Any, spec: Spec) -> bool:
    low, high = spec.minimum or 0, spec.maximum or math.inf
    if not (isinstance(value, Real) and not isinstance(value, bool) and low <= value <= high):  # type: ignore[operator]
        return False
    return spec.kind is float or isinstance(value, Integral) or float(value).is_integer()
