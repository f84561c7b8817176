"""Draws the figure. It uses no global state of matplotlib, and so needs no display."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator

from pnlcore.hosting import Floats
from service.figure.data import FigureData
from service.figure.measurements import draw_bends, draw_thd
from service.figure.waveform import draw_waveform

# Okabe and Ito's colours, then Paul Tol's. Each source also has its own lane, and its number on its curves.
COLOURS = (
    "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9",
    "#332288", "#882255", "#999933", "#000000", "#44AA99", "#AA4499",
)  # fmt: skip
GREY, _DARK_GREY, _INK = "#B8BCC2", "#7A7F87", "#30343A"
_CHANNEL_COLOURS = _DARK_GREY, "#332288"
_KINDS = {
    "clipping": ("clipped", "#D7191C"),
    "saturation": ("saturated", "#F2A900"),
    "wrap_around": ("wrapped around", "#7B3294"),
}
_OTHER_KIND = "overloaded", "#D7191C"
_HALO = [withStroke(linewidth=2.5, foreground="white")]
_TALL_STRIPS = 3  # with more channels, the waveforms are drawn smaller
_LEAST_DELAY = 1e-3  # seconds that the axis of delays reaches on either side
_CLOCK_STEPS = (10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600)  # seconds between the ticks of a long recording
_NINES = 5  # the confidence axis ends at 0.99999

# The layout, in inches. A layout engine would take longer than the drawing.
_DPI = 110
_LEFT, _RIGHT, _HEAD, _STRETCH = 1.15, 0.25, 0.6, 1.5
_LINE, _LETTERS_PER_INCH = 0.24, 9  # of the heading
_STRIP_GAP, _AXIS_ROOM, _TITLE_ROOM, _PANEL_GAP = 0.1, 0.55, 0.35, 0.85


def compose(data: FigureData) -> Figure:
    """Strips along time, and under them a set of panels for each channel but the reference."""
    channels, sources = len(data.envelope), len(data.curves)
    others = [channel for channel in range(channels) if channel not in (data.reference, *data.left_out)] or [
        data.reference
    ]
    panels = [(paint, channel) for channel in others for paint in _painters(data)]
    across, width = (3, 12.0) if len(panels) <= 9 else (6, 18.0)
    side = (width - _LEFT - _RIGHT - (across - 1) * _PANEL_GAP) / across
    if len(panels) == 1:
        side *= 1.6
    heights = [0.55 if channels > _TALL_STRIPS else 0.8 if panels else 1.6] * channels
    if len(data.zones):
        heights += [0.1 + 0.17 * sources, 0.9]
    heading = textwrap.wrap(data.summary, int(_LETTERS_PER_INCH * (width - _LEFT - _RIGHT)))
    head = _HEAD + _LINE * len(heading) - (0 if data.title else _LINE)
    strips_end = head + _TITLE_ROOM + sum(heights) + _STRIP_GAP * len(heights) + _AXIS_ROOM
    panels_start = strips_end + (_TITLE_ROOM + _STRETCH + _AXIS_ROOM) * bool(len(data.stretch) or len(data.close_up))
    row = _TITLE_ROOM + side + _AXIS_ROOM
    figure = Figure((width, panels_start + row * -(-len(panels) // across)), _DPI, facecolor="white")

    top, strips = head + _TITLE_ROOM, []
    for height in heights:
        strips.append(_add_axes(figure, _LEFT, top, width - _LEFT - _RIGHT, height))
        top += height + _STRIP_GAP
    _draw_strips(strips, data)
    if len(data.stretch) or len(data.close_up):
        axes = _add_axes(figure, _LEFT, strips_end + _TITLE_ROOM, width - _LEFT - _RIGHT, _STRETCH)
        if len(data.stretch):
            draw_waveform(axes, data.stretch, data.stretch_channel)
        else:
            _draw_close_up(axes, data)
    for index, (paint, channel) in enumerate(panels):
        left, top = _LEFT + index % across * (side + _PANEL_GAP), panels_start + index // across * row + _TITLE_ROOM
        paint(_add_axes(figure, left, top, side, side), data, channel)
    _draw_head(figure, data, heading)
    return figure


def _painters(data: FigureData) -> list[Callable[[Axes, FigureData, int], None]]:
    if not len(data.sensors):
        return [_draw_recorded] if len(data.points) else []
    measured = [_draw_bends, _draw_thd] if len(data.thd) else []
    if len(data.delays):
        return [_draw_sensor, _draw_phases, _draw_arrivals, *measured]
    if len(data.matrix):
        return [_draw_recorded, _draw_sensor, _draw_repaired, *(measured and [_draw_curve_bands]), *measured]
    return [_draw_sensor, *measured]


def _add_axes(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    across, down = figure.get_size_inches()
    axes = figure.add_axes((left / across, 1 - (top + height) / down, width / across, height / down))
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(5 if height > 1 else 3, steps=[1, 2, 5, 10]))
    return axes


def _name(axes: Axes, title: str, **labels: str) -> None:
    axes.set_title(title, loc="left", fontsize=11, y=1)
    axes.set(**labels)


def _draw_head(figure: Figure, data: FigureData, heading: list[str]) -> None:
    across, down = figure.get_size_inches()
    for row, line in enumerate([*heading, data.title] if data.title else heading):
        weight = "bold" if row < max(len(heading), 1) else "normal"
        place = (_LEFT / across, 1 - (0.35 + row * _LINE) / down)
        figure.text(*place, line, fontsize=13, weight=weight, va="center", parse_math=False)
    keys: list[Any] = [
        Line2D([], [], color=COLOURS[k], linewidth=3, label=f"source {k}") for k in range(len(data.curves))
    ]
    if keys:
        keys.append(Line2D([], [], color=GREY, linewidth=3, label="all the sound"))
    if len(data.zones):
        keys.append(Line2D([], [], color=_INK, linewidth=1, linestyle="--", label="sure enough"))
    for name, colour in dict.fromkeys(_KINDS.get(kind, _OTHER_KIND) for kind in data.kinds.tolist()):
        keys.append(Patch(color=colour, label=name))
    if keys:
        figure.axes[0].legend(
            handles=keys, loc="lower right", bbox_to_anchor=(1, 1), ncols=min(len(keys), 6), frameon=False, fontsize=9,
            handlelength=1.4, columnspacing=1.2, borderaxespad=0,
        )  # fmt: skip


def _draw_strips(strips: list[Axes], data: FigureData) -> None:
    edges = np.linspace(0, data.seconds, data.envelope.shape[2] + 1)
    for channel, (low, high) in enumerate(data.envelope):
        _draw_waveform(strips[channel], edges, low, high, data.zones)
        _draw_regions(strips[channel], data, channel)
        strips[channel].set_ylabel(f"{'channel' if len(data.envelope) <= _TALL_STRIPS else 'ch.'} {channel}")
    if len(data.zones):
        _draw_lanes(strips[-2], edges, data.zones)
        _draw_confidence(strips[-1], data)
    step = next((each for each in _CLOCK_STEPS if data.seconds <= 12 * each), data.seconds / 12)
    for axes in strips:
        axes.set_xlim(0, data.seconds)
        axes.xaxis.set_major_locator(MaxNLocator(12, steps=[1, 2, 5, 10]))
        if data.seconds > 60:
            axes.xaxis.set_major_locator(MultipleLocator(step))
            axes.xaxis.set_major_formatter(
                FuncFormatter(lambda seconds, _: f"{seconds // 60:.0f}:{seconds % 60:02.0f}")
            )
        axes.tick_params(labelbottom=axes is strips[-1])
        axes.yaxis.set_label_coords(-0.7 / (axes.get_position().width * axes.figure.bbox.width / _DPI), 0.5)
    _name(strips[0], "The recording")
    strips[-1].set_xlabel("minutes and seconds" if data.seconds > 60 else "seconds")


def _draw_regions(axes: Axes, data: FigureData, channel: int) -> None:
    """A tint behind the waveform, and a bar over it. The bar's outline keeps the briefest region in sight."""
    for kind in dict.fromkeys(data.kinds.tolist()):
        own = data.regions[(data.kinds == kind) & (data.regions[:, 0] == channel)]
        spans, colour = [(start, stop - start) for _, start, stop in own], _KINDS.get(kind, _OTHER_KIND)[1]
        place: dict[str, Any] = {"color": colour, "transform": axes.get_xaxis_transform()}
        limits = axes.get_ylim()
        axes.broken_barh(spans, (0, 1), alpha=0.16, linewidth=0.8, zorder=0, **place)
        axes.broken_barh(spans, (0.975, 0.025), linewidth=1.5, **place)
        axes.set_ylim(limits)


def _draw_close_up(axes: Axes, data: FigureData) -> None:
    seconds, samples = data.close_up
    axes.plot(1000 * (seconds - seconds[0]), samples, color=_INK, linewidth=1.1)
    labels = {"xlabel": f"milliseconds from {seconds[0]:.2f} s", "ylabel": f"channel {data.stretch_channel}"}
    _name(axes, "The worst place, up close", **labels)
    axes.margins(x=0)


def _draw_waveform(axes: Axes, edges: Floats, low: Floats, high: Floats, zones: Floats) -> None:
    _fill(axes, edges, low, high, GREY if len(zones) else _DARK_GREY)
    for source, cover in enumerate(zones):
        leads = (cover > 0) & (cover > 0.75 * zones.sum(axis=0))  # a column that sources share stays grey
        _fill(axes, edges, low, np.where(leads, high, low), COLOURS[source])


def _fill(axes: Axes, edges: Floats, low: Floats, high: Floats, colour: str) -> None:
    """A bar for each column. `Axes.stairs` draws the same, but takes seconds to find its limits."""
    axes.fill_between(edges.repeat(2)[1:-1], low.repeat(2), high.repeat(2), color=colour, linewidth=0)


def _draw_lanes(axes: Axes, edges: Floats, zones: Floats) -> None:
    for source, cover in enumerate(zones):
        half = 0.4 * (cover > 0)
        _fill(axes, edges, source - half, source + half, COLOURS[source])
    axes.set(ylim=(len(zones) - 0.4, -0.6), yticks=range(len(zones)), ylabel="alone")
    axes.set_yticklabels([f"source {source}" for source in range(len(zones))], fontsize=8)


def _draw_confidence(axes: Axes, data: FigureData) -> None:
    if len(data.confidence):
        times, lowest, highest = data.confidence
        axes.fill_between(times, _nines(lowest), _nines(highest), color=GREY, linewidth=0)
        axes.plot(times, _nines(highest), color=_INK, linewidth=0.5)
    level = float(_nines(np.array(data.threshold)))
    axes.axhline(level, color=_INK, linestyle="--", linewidth=1)
    axes.set(ylim=(0, _NINES + 0.2), ylabel="sure of\none source")
    axes.set_yticks(range(_NINES), ["0", *(f"0.{'9' * count}" for count in range(1, _NINES))], fontsize=8)


def _nines(confidence: Floats) -> Floats:
    """What matters of a confidence is how near to 1 it is."""
    return -np.log10(np.clip(1 - confidence, 10.0**-_NINES, 1))


def _draw_recorded(axes: Axes, data: FigureData, channel: int) -> None:
    _name(axes, "As recorded: curves φ", xlabel=f"channel {data.reference}", ylabel=f"channel {channel}")
    _scatter(axes, data, data.points, channel)
    for source, (x, _, low, high) in enumerate(data.curve_bands[:, channel] if len(data.curve_bands) else ()):
        axes.fill_between(x, low, high, color=COLOURS[source], alpha=0.25, linewidth=0)
    for source, (x, y) in enumerate(data.curves[:, channel]):
        _draw_source(axes, source, x, y)


def _draw_sensor(axes: Axes, data: FigureData, channel: int) -> None:
    paired = channel != data.reference
    _name(axes, "How the sound was bent", xlabel="what went in", ylabel="what was recorded")
    axes.plot(*data.sensors[data.reference], color=_DARK_GREY, linewidth=2, label=_sensor_name(data, data.reference))
    if paired:
        axes.plot(
            *data.sensors[channel], color="black", linewidth=1.5, dashes=(4, 1.2), label=_sensor_name(data, channel)
        )
    linear, recorded = data.sensors[channel]
    rest = recorded[np.abs(linear).argmin()] - linear[np.abs(linear).argmin()]
    axes.axline((0, rest), slope=1, color=_INK, linestyle=":", linewidth=0.8, label="no distortion")
    axes.legend(frameon=False, fontsize=8, loc="upper left")


def _draw_bends(axes: Axes, data: FigureData, channel: int) -> None:
    draw_bends(axes, *_of_pair(data, data.sensor_bands, channel), "The bend, with its 95% band")


def _draw_thd(axes: Axes, data: FigureData, channel: int) -> None:
    draw_thd(axes, *_of_pair(data, data.thd, channel), "THD against level")


def _of_pair(data: FigureData, tables: Floats, channel: int) -> tuple[Floats, list[str], Sequence[str]]:
    """The tables of the reference and of this channel, with their names and colours."""
    pair = list(dict.fromkeys([data.reference, channel]))
    return tables[pair], [f"channel {c}" for c in pair], _CHANNEL_COLOURS[: len(pair)]


def _draw_curve_bands(axes: Axes, data: FigureData, channel: int) -> None:
    """At the scale of φ itself, most bands are thinner than its line."""
    _name(axes, "The 95% band of each φ", xlabel=f"channel {data.reference}", ylabel=f"channel {channel}, less φ")
    x, y, low, high = data.curve_bands[:, channel].swapaxes(0, 1)
    for source in range(len(x)):
        edges = low[source] - y[source], high[source] - y[source]
        axes.fill_between(
            x[source], *edges, facecolor=(COLOURS[source], 0.15), edgecolor=COLOURS[source], linewidth=0.8
        )
    reach = float(np.nan_to_num(1.5 * np.percentile(high - low, 75))) or 1.0
    axes.set_ylim(-reach, reach)


def _sensor_name(data: FigureData, channel: int) -> str:
    filtered = len(data.corners) and np.isfinite(data.corners[channel])
    return f"channel {channel}" + (f", high-pass {data.corners[channel]:.3g} Hz" if filtered else "")


def _draw_phases(axes: Axes, data: FigureData, channel: int) -> None:
    """A delay is a straight line that wraps around. The room scatters the dots about it."""
    ylabel = f"channel {channel} against {data.reference} (degrees)"
    _name(axes, "Phase of each source", xlabel="frequency (kHz)", ylabel=ylabel)
    hertz = np.arange(data.phases.shape[2]) * data.bin_hertz
    fine = np.linspace(0, hertz[-1], 4 * len(hertz))
    for source, (phases, delay) in enumerate(zip(data.phases[:, channel], data.delays[:, channel], strict=True)):
        colour = _shade(source, 0.2, 1)
        axes.scatter(hertz / 1e3, np.angle(phases, deg=True), 9 * np.abs(phases) ** 2, color=colour, linewidths=0)
        line = (180 - 360 * fine * delay) % 360 - 180
        line[np.abs(np.diff(line, prepend=0)) > 180] = np.nan
        axes.plot(fine / 1e3, line, color=_shade(source, 0.25, 0), linewidth=0.7)
    axes.set(xlim=(0, hertz[-1] / 1e3), ylim=(-185, 185), yticks=range(-180, 181, 90))


def _draw_arrivals(axes: Axes, data: FigureData, channel: int) -> None:
    """A source that was told apart has one clear peak of its own, at its delay."""
    _name(axes, "Where each comes from", xlabel=f"delay of channel {channel} (ms)", ylabel="how well that delay fits")
    reach = max(1.5 * np.abs(data.delays[:, channel]).max(), _LEAST_DELAY)
    lags = np.linspace(-reach, reach, 601)
    turns = np.exp(2j * np.pi * np.outer(np.arange(data.phases.shape[2]) * data.bin_hertz, lags))
    for source, (phases, delay) in enumerate(zip(data.phases[:, channel], data.delays[:, channel], strict=True)):
        axes.plot(1e3 * lags, (phases @ turns).real / len(phases), color=COLOURS[source], linewidth=1.4)
        axes.axvline(1e3 * delay, color=COLOURS[source], linewidth=0.7, linestyle=":")
        axes.text(
            1e3 * delay, 0.97, str(source), color=COLOURS[source], weight="bold", ha="center", va="center",
            path_effects=_HALO, transform=axes.get_xaxis_transform(),
        )  # fmt: skip
    axes.margins(x=0, y=0.12)


def _draw_repaired(axes: Axes, data: FigureData, channel: int) -> None:
    across, up = (f"channel {each}, repaired" for each in (data.reference, channel))
    _name(axes, "Repaired: straight lines", xlabel=across, ylabel=up)
    _scatter(axes, data, data.linear_points, channel)
    for source, column in enumerate(data.matrix.T):
        gains = column[[data.reference, channel]]
        reach = np.abs([axes.get_xlim(), axes.get_ylim()]).max(axis=1) / np.maximum(np.abs(gains), 1e-12)
        _draw_source(axes, source, *np.outer(gains, np.linspace(-1, 1, 101) * reach.min()))


def _scatter(axes: Axes, data: FigureData, points: Floats, channel: int) -> None:
    """The limits follow the points, so that a curve that strays cannot shrink them to a dot."""
    x, y = points[:, data.reference], points[:, channel]
    dots: dict[str, Any] = {"linestyle": "", "marker": "o", "markeredgewidth": 0}
    axes.plot(x[data.labels < 0], y[data.labels < 0], color=GREY, markersize=1.8, alpha=0.7, **dots)
    for source in range(len(data.curves)):
        own = data.labels == source
        axes.plot(x[own], y[own], color=_shade(source, 0.45, 1), markersize=4.5, alpha=0.5, **dots)
    axes.margins(0.08)
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())


def _shade(source: int, share: float, toward: float) -> tuple[float, ...]:
    """A source's colour, moved toward white (1) or black (0)."""
    return tuple(part + share * (toward - part) for part in to_rgb(COLOURS[source]))


def _draw_source(axes: Axes, source: int, x: Floats, y: Floats) -> None:
    axes.plot(x, y, color=_shade(source, 0.25, 0), linewidth=1.2)
    across, up = axes.transLimits.transform(np.c_[x, y]).T
    inside = np.flatnonzero((np.abs(across - 0.5) < 0.47) & (np.abs(up - 0.5) < 0.47))
    if len(inside):
        end = inside[0 if source % 2 else -1]  # neighbours' numbers go to opposite ends
        axes.text(
            x[end], y[end], str(source), color=COLOURS[source], weight="bold", ha="center", va="center",
            path_effects=_HALO,
        )  # fmt: skip
