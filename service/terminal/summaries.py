"""Says in a few lines what a task found and did. The verdict comes first."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from pnlcore.result import AudioInfo, Inspection, Region, Stream
from service.task import Outcome
from service.terminal.display import count, duration
from service.terminal.options import DATA_FORMATS

Span = tuple[float, float]

_NO_DISTORTION = 1e-6  # what rounding leaves of a straight line
_IN_THE_SUMMARY = {
    "clean": ("lossy_audio",),  # a codec cannot have spoilt a repair that was not needed
    "unsure": ("distortion_remains", "lossy_audio"),
    "damaged": ("clipped_samples", "wrap_around"),
}
_FLAGS = {"n_sources": "--sources", "output_bits": "--bits", "sample_rate": "--rate", "loudness_lufs": "--loudness"} | {
    name: f"--{name.replace('_', '-')}" for name in ("audio_stream", "fit_peaks", "remove_bleed", "repair_unsure")
}
_FLAGS["set align"] = "add --align"
_PARAM_WITH_A_FLAG = re.compile(rf"\b(?:{'|'.join(_FLAGS)})\b")


def describe_result(result: Mapping[str, Any]) -> list[str]:
    audio, matrix, params = AudioInfo(**result["audio"]), result["mixing_matrix"], result["params"]
    channels = count(audio.channels, "channel")
    found = f"{count(result['n_sources'], 'source')} in {channels}" if result["n_sources"] else channels
    room = ", in a room" if params.get("mixture") == "convolutive" else ""
    length = f"{duration(audio.frames / audio.sample_rate)} at {audio.sample_rate} Hz"
    lines = [f"{found} ({length}, {params['method']} method{room})"]
    for cluster in result["clusters"]:
        gains = ", gains " + " ".join(f"{row[cluster['id']]:+.3f}" for row in matrix) if matrix else ""
        delays = " ".join(f"{1000 * delay:+.3f}" for delay in cluster.get("delays", ()))
        place = f"{gains}, delays {delays} ms" if delays else gains
        lines.append(f"  source {cluster['id']}: alone in {count(cluster['zone_count'], 'zone')}{place}")
    return [*lines, *describe_sensors(result)]


def describe_audio(task: str, params: Mapping[str, Any], calibrated: bool, made: Stream, outcome: Outcome) -> list[str]:
    report = made.inspection
    if calibrated:
        done = ["Applied the calibration."]
    elif report is None:
        done = ["Undid the distortion by the paper's method."]
    else:
        done = list(_repairs(report, params))
    if task == "separate":
        done = done if report is None or report.verdict != "clean" else []
        done.append(describe_removal(made, bool(params.get("remove_bleed"))))
    elif params.get("changes_only"):
        done.append("The output holds only what the repair adds.")
    untouched = task == "linearize" and report is not None and not calibrated and not was_repaired(report, params)
    done += ["The file was copied as it is."] if outcome.copied else _level(outcome, params, untouched)
    if report:
        done.insert(0, report.summary if untouched else report.summary.replace(" It can be repaired.", ""))
    first, *rest = done
    return [with_flags(first), *(f"  {line}" for line in rest)]


def describe_removal(made: Stream, of_bleed: bool) -> str:
    """It claims only what was measured."""
    decibels, doubts = made.removal()
    outputs = count(made.audio.channels, "channel" if of_bleed else "source")
    if decibels is None:
        return f"There is only {outputs}, so nothing was taken out."
    failed = doubts or any(each.code == "not_aligned" for each in made.warnings)
    if of_bleed:
        done = "In one channel the bleed fell by only" if failed else f"Removed the bleed from {outputs}. It fell by"
        return f"{done} {decibels:.0f} dB."
    return f"{'Could hardly separate' if failed else 'Separated'} {outputs}. What they share is {decibels:.0f} dB down."


def with_flags(message: str) -> str:
    """With flags named in the place of their params."""
    return _PARAM_WITH_A_FLAG.sub(lambda name: _FLAGS[name[0]], message)


def worth_telling(warnings: Iterable[Mapping[str, str]], verdict: str | None) -> list[Mapping[str, str]]:
    """Those that add to the summary."""
    needless = ("no_distortion", *_IN_THE_SUMMARY.get(verdict or "", ()))
    return [{**each, "message": with_flags(each["message"])} for each in warnings if each["code"] not in needless]


def was_repaired(report: Inspection, params: Mapping[str, Any]) -> bool:
    return bool(_repaired(report, params)) and not _is_slight(report, params)


def _is_slight(report: Inspection, params: Mapping[str, Any]) -> bool:
    least = params.get("min_distortion_db")
    return least is not None and report.distortion_db is not None and report.distortion_db < least


def merged(spans: Iterable[Span]) -> list[Span]:
    """In order, with those that overlap joined: the same moment in two channels counts once."""
    joined: list[Span] = []
    for start, stop in sorted(spans):
        if joined and start <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(joined[-1][1], stop)
        else:
            joined.append((start, stop))
    return joined


def _repairs(report: Inspection, params: Mapping[str, Any]) -> Iterator[str]:
    if report.verdict == "clean":
        yield "Nothing needed repair."
        return
    if report.verdict == "unsure":
        advice = (
            ""
            if params.get("repair_unsure") or "audio stream" in report.summary
            else " To repair it all the same, add --repair-unsure."
        )
        yield f"Nothing was repaired.{advice}"
        return
    if _is_slight(report, params):
        yield "Nothing was repaired."
        return
    rate, repaired = report.audio.sample_rate, _repaired(report, params)
    yield (
        f"Repaired {duration(_total(repaired))}, in {count(len(repaired), 'place')}."
        if repaired
        else "Nothing was repaired."
    )
    if outside := _total(_times(_treated(report, params), rate)) - _total(repaired):
        yield f"Left {duration(outside)} of overload outside the spans."
    if lost := [region for region in report.regions if not region.repairable]:
        yield f"Left {duration(_total(_times(lost, rate)))} that cannot be repaired."
    if params.get("restore_clipping") is False and any(region.kind == "clipping" for region in report.regions):
        yield "Left the clipping, as restore_clipping is off."


def _treated(report: Inspection, params: Mapping[str, Any]) -> list[Region]:
    left = "clipping" if params.get("restore_clipping") is False else None
    return [region for region in report.regions if region.repairable and region.kind != left]


def _repaired(report: Inspection, params: Mapping[str, Any]) -> list[Span]:
    times = _times(_treated(report, params), report.audio.sample_rate)
    if params.get("spans") is None:
        return times
    spans = merged((start, stop) for start, stop in params["spans"])
    return merged((max(a, c), min(b, d)) for a, b in times for c, d in spans if max(a, c) < min(b, d))


def _times(regions: Sequence[Region], rate: int) -> list[Span]:
    return merged((region.start / rate, region.stop / rate) for region in regions)


def _total(spans: Iterable[Span]) -> float:
    return sum(stop - start for start, stop in spans)


def _level(outcome: Outcome, params: Mapping[str, Any], untouched: bool) -> list[str]:
    peak, gain = outcome.peak or 0.0, outcome.gain or 1.0
    if f".{outcome.extension}" in DATA_FORMATS:  # data has no full scale
        return []
    if not peak:
        return ["The output is silent."]
    peaks = f"The peaks reach {20 * math.log10(peak):+.1f} dBFS"
    if params.get("loudness_lufs") is not None:
        held = f", and down again by up to {outcome.limited_db:.1f} dB at its peaks" * bool(outcome.limited_db)
        turned = f"{'up' if gain > 1 else 'down'} by {abs(20 * math.log10(gain)):.1f} dB"
        return [f"For its loudness, it was turned {turned}{held}."]
    how = params.get("fit_peaks") or ("ride" if params.get("output_format") == "source" else None)
    if outcome.limited_db and how == "ride":
        return [f"{peaks}, so the loud phrases were turned down, by up to {outcome.limited_db:.1f} dB."]
    if outcome.limited_db:
        return [f"{peaks}, so they were limited, by up to {abs(outcome.limited_db):.1f} dB."]
    if gain != 1:
        lowered = f"{peaks}, so the whole file was turned down by {-20 * math.log10(gain):.1f} dB."
        return [f"{lowered} --fit-peaks limit keeps the loudness."]
    if peak > 1 and not untouched:
        return [f"{peaks}. This file holds them, but a player may clip them: --fit-peaks limit prevents that."]
    return []


def describe_sensors(result: Mapping[str, Any]) -> list[str]:
    lines = []
    for curve in result["inverse_nonlinearities"] or ():
        facts = [f"{_percent(curve['distortion'])} distortion"] if curve["distortion"] >= _NO_DISTORTION else []
        facts += [f"{_percent(curve['clipped_share'])} of samples clipped"] if curve["clipped_share"] else []
        facts = facts or ["no distortion found"]
        facts += [f"high-pass at {curve['high_pass']['corner_hz']:.3g} Hz"] if "high_pass" in curve else []
        left_out = curve["channel"] in result.get("left_out_channels", ())
        told = "left out, as it is silent or made of the others" if left_out else ", ".join(facts)
        lines.append(f"  channel {curve['channel']}: {told}")
        lines += [f"    {curve['summary']}"] if "summary" in curve and not left_out else []
    return lines


def _percent(share: float) -> str:
    return f"{100 * share:.1f}%" if share >= 0.001 or not share else "under 0.1%"
