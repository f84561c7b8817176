// For those who want more: the figure with its curves and zones, and the curl commands.

import { access } from "./api.js";
import { curlCommand } from "./curl.js";
import { $, fill, make, save, setText } from "./dom.js";
import { StepView, changed } from "./step.js";
import { count } from "./words.js";

const NO_DISTORTION = 1e-6; // what rounding leaves of a straight line

let take = null;
let figureUrl = null;
const view = new StepView("identification-step", "the figure", (step) => take.retry(step));

export function showDetails(shown) {
  if (take !== shown) $("curves").open = false; // or each take that is opened would be fitted
  take = shown;
  $("curves").hidden = !take.found;
  const step = take.identification($("curves").open);
  view.show(step);
  fill($("identification"), step?.value ?? null, () => (step?.value ? describe(step.value) : []));
  const orders = [[take.inspectOrder, "verdict.json"], take.outputOrder && [take.outputOrder, take.outputName], [take.identifyOrder, "curves.json"]];
  $("curl-key").hidden = !access.key;
  setText($("curl"), orders.filter(Boolean).map(([order, output]) => curlCommand(take.saved.names, order, output, Boolean(access.key))).join("\n\n"));
}

function describe({ result, text, figure }) {
  URL.revokeObjectURL(figureUrl);
  figureUrl = URL.createObjectURL(figure);
  const { stem } = take;
  const button = (label, blob, name) => make("button", { type: "button", onclick: () => save(blob, name) }, label);
  const room = result.params.mixture === "convolutive" ? ", in a room" : "";
  const sources = result.n_sources ? [`Found ${count(result.n_sources, "source")} in ${count(result.audio.channels, "channel")}${room}.`] : [];
  const hint = result.clusters.some((cluster) => cluster.curves.length) ? "The fit is good where each curve runs through the dots of its colour." : "";
  return [
    make("ul", { className: "findings" }, ...[...sources, ...describeSensors(result), ...result.clusters.flatMap(describeSource)].map((line) => make("li", {}, line))),
    make("ul", { className: "warnings" }, ...result.warnings.map(({ message }) => make("li", {}, take.inOwnWords(message)))),
    make("div", { className: "figure", tabIndex: 0, role: "group", ariaLabel: "The figure, which scrolls sideways" }, make("img", { src: figureUrl, alt: describeFigure(result) })),
    make("p", { className: "hint" }, hint),
    make("div", { className: "row" }, button("Save the curves as JSON", text, `${stem}-curves.json`), button("Save the figure", figure, `${stem}-figure.png`)),
  ];
}

function describeFigure({ audio, zones, clusters, inverse_nonlinearities: sensors }) {
  const parts = [
    audio.channels === 1 ? "the waveform" : "the waveforms",
    zones.length && "the zones in which one source is alone",
    clusters.some((cluster) => cluster.curves.length) && "each channel against the reference channel",
    clusters.some((cluster) => cluster.delays) && "when each source reaches the microphones",
    sensors && "how the sound was bent",
    sensors?.some((sensor) => sensor.band) && "how sure that is",
    sensors?.some((sensor) => sensor.harmonics) && "THD against level",
  ];
  return `A figure of ${new Intl.ListFormat("en").format(parts.filter(Boolean))}.`;
}

function describeSensors({ inverse_nonlinearities: sensors, left_out_channels: leftOut = [] }) {
  const percent = (share) => (share < 0.001 ? "under 0.1%" : `${(100 * share).toFixed(1)}%`);
  return (sensors ?? []).filter(({ channel }) => !leftOut.includes(channel)).map(({ channel, distortion, clipped_share: clipped, high_pass: filter, summary }) => {
    const faults = [distortion >= NO_DISTORTION && `${percent(distortion)} distortion`, clipped && `${percent(clipped)} of samples clipped`];
    return `${take.channelName(channel)}: ${faults.filter(Boolean).join(", ") || "no distortion found"}${filter ? `, high-pass at ${filter.corner_hz.toPrecision(3)} Hz` : ""}. ${summary ?? ""}`.trim();
  });
}

function describeSource({ id, delays, moved }) {
  if (moved) return [`Source ${id} moved during the recording.`];
  return delays ? [`Source ${id} reaches the channels after ${delays.map((seconds) => (1000 * seconds).toFixed(2)).join(", ")} ms.`] : [];
}

$("curves").ontoggle = changed;
