// The part of the page in which a take is seen and heard: its waveform, the transport, the selection and the keys.

import { Comparison } from "./comparison.js";
import { $, announce, fill, make, setText } from "./dom.js";
import { Player } from "./player.js";
import { changed } from "./step.js";
import { worstOf } from "./take.js";
import { Waveform } from "./waveform.js";
import { clock, count, describeRegion, parseClock } from "./words.js";

const LEAD_IN_SECONDS = 0.5;
const SHORTEST_SELECTION = 0.01;
const LISTED_REGIONS = 200;

const player = new Player();
const waveform = new Waveform({ onSeek: seek, onSelect: (frames) => select(frames.map((frame) => frame / signal.rate)) });
let take = null;
let signal = null;
let output = null;
let places = [];
let track = "all";
let animating = false;
const drawn = new Map();

const isRepair = () => take.saved.treatment === "repair";
const inFrames = (span) => span?.map((seconds) => Math.round(seconds * signal.rate)) ?? null;
const range = (length) => [...Array(length).keys()];

/** Whether any of `values` is another than at the last call under this name. */
function isNew(name, ...values) {
  const last = drawn.get(name);
  drawn.set(name, values);
  return !last || values.some((value, i) => value !== last[i]);
}

export function showListening(shown) {
  take = shown;
  signal = take?.found?.signal ?? null;
  output = take?.step("output")?.value?.signal ?? null;
  $("listening").hidden = $("keys").hidden = !signal;
  $("regions").hidden = !signal || !take.regions.length;
  const fresh = isNew("signal", signal);
  if (fresh) player.load(null), player.seek(0);
  if (!signal) return;
  if (isNew("output", signal, output)) {
    track = isRepair() || !output ? "all" : "0";
    player.hear(output ? "after" : "before");
  }
  const loop = inFrames(take.saved.selection);
  if (isNew("loop", String(loop))) (player.loop = loop), player.seek(player.frame);
  if (isNew("sound", signal, output, track)) player.load(comparison());
  if (isNew("scene", signal, output, take.regions, player.version)) waveform.show(scene(), fresh ? [0, signal.frames] : undefined);
  showControls();
  showRegions();
  if (!animating) showCursor();
}

const showsSources = () => output && take.saved.treatment === "sources";
const trackNames = () => (showsSources() ? range(output.channels).map((c) => `Source ${c}`) : range(signal.channels).map((c) => take.channelName(c)));

function comparison() {
  const heard = (of) => (track === "all" ? range(of.channels) : [Number(track)]);
  const reference = Math.min(take.saved.settings.reference_channel ?? 0, signal.channels - 1);
  return new Comparison({
    before: { signal, channels: showsSources() ? [reference] : heard(signal) },
    after: output && { signal: output, channels: heard(output) },
    isRepair: isRepair() || !output,
  });
}

/** The larger is drawn behind: a repair adds peaks, unless it is turned down to fit, and a separation takes sound away. */
function scene() {
  const lanes = trackNames().map((name, channel) => {
    const before = { signal, channel, colour: "before" };
    const after = { signal: output, channel, colour: player.version === "before" ? "after-faint" : "after" };
    if (showsSources()) return { name, regions: [], layers: [after] };
    const layers = !output ? [before] : isRepair() && output.peak > signal.peak ? [after, before] : [before, after];
    return { name, regions: take.regions.filter((region) => region.channel === channel), layers };
  });
  return { rate: signal.rate, frames: signal.frames, peak: Math.max(showsSources() ? 0 : signal.peak, output?.peak ?? 0), lanes };
}

function showControls() {
  setText($("play"), player.playing ? "Pause" : "Play");
  $("play").classList.toggle("playing", player.playing);
  $("versions").hidden = $("loudness-note").hidden = !output;
  $("legend-before").hidden = $("legend-after").hidden = !output || showsSources();
  $("changes-choice").hidden = showsSources();
  for (const radio of $("versions").elements) radio.checked = radio.value === player.version;
  const names = trackNames();
  fill($("track"), names.join("\n"), () => [new Option("All together", "all"), ...names.map((name, c) => new Option(name, c))]);
  $("track").value = track;
  $("track-field").hidden = names.length < 2;
  setText($("play-note"), player.error ? describeFault(player.error) : player.waiting ? "Waiting for the sound…" : "");
  const { selection } = take.saved;
  if (isNew("selection", take, selection)) showSelection();
  // These keep their room. They change as a field is left, and the button that is being clicked must not move.
  $("clear-selection").classList.toggle("absent", !selection);
  $("only-field").classList.toggle("absent", !take.span && !(selection && take.outputOrder && isRepair()));
  $("only-instead").classList.toggle("absent", !take.span || !selection || String(selection) === String(take.span));
  $("only-selection").checked = Boolean(take.span);
  setText($("only-what"), take.span && String(selection) !== String(take.span) ? `${clock(take.span[0])} to ${clock(take.span[1])}` : "the selection");
}

function describeFault({ status, message }) {
  return [404, 410].includes(status) ? "The service does not have this take any more. Add the file again." : `${message} Press Play to try again.`;
}

function showSelection() {
  [$("from"), $("to")].forEach((field, end) => {
    field.value = take.saved.selection ? clock(take.saved.selection[end], 3) : "";
    field.placeholder = clock(end * (signal.frames / signal.rate), 1);
  });
  setText($("selection-error"), "");
}

/** Regions of one kind that overlap in different channels are one place to an editor. */
function placesOf(regions) {
  const found = [];
  for (const { channel, ...region } of regions) {
    const last = found.at(-1);
    if (last && region.start < last.stop && region.kind === last.kind && region.repairable === last.repairable && !last.channels.includes(channel)) {
      last.stop = Math.max(last.stop, region.stop);
      last.distortion_db = Math.max(last.distortion_db, region.distortion_db);
      last.channels.push(channel);
    } else found.push({ ...region, channels: [channel] });
  }
  return found;
}

function showRegions() {
  if (isNew("regions", take.regions)) places = placesOf(take.regions);
  const regions = places;
  $("previous").hidden = $("next").hidden = $("legend-damage").hidden = !regions.length || showsSources();
  const unsure = take.found.report.verdict === "unsure";
  setText($("legend-damage"), unsure ? "Possible damage" : "Damage");
  setText($("regions-title"), `Where the damage ${unsure ? "may be" : "is"}: ${count(regions.length, "place")}`);
  setText($("regions-note"), regions.length > LISTED_REGIONS ? `These are the worst ${LISTED_REGIONS}. “Next damage” visits them all.` : "");
  fill($("region-list"), regions, () => {
    const worst = new Set([...regions].sort((a, b) => b.distortion_db - a.distortion_db).slice(0, LISTED_REGIONS));
    const item = (region) => make("button", { type: "button", onclick: () => visit(region) }, make("b", {}, placeOf(region)), " ", aboutRegion(region));
    return regions.filter((region) => worst.has(region)).map((region) => make("li", {}, item(region)));
  });
  const worst = unsure || showsSources() ? null : worstOf(regions);
  $("worst").hidden = !worst;
  setText($("worst"), worst ? `Worst from ${placeOf(worst)}: ${aboutRegion(worst)}` : "");
  waveform.worst = worst ? [worst.start, worst.stop] : null;
}

function visit(region) {
  select([region.start / signal.rate, region.stop / signal.rate]);
  waveform.fit(region.start, region.stop, LEAD_IN_SECONDS * signal.rate);
  $("wave").focus();
}

const placeOf = ({ start, stop }) => `${clock(start / signal.rate, 2)} to ${clock(stop / signal.rate, 2)}`;

function aboutRegion(region) {
  const names = region.channels.toSorted((a, b) => a - b).map((channel) => take.channelName(channel));
  return `${names.length < signal.channels ? `${names.join(", ")}: ` : ""}${describeRegion(region)}`;
}

function showCursor() {
  animating = Boolean(signal) && player.playing;
  if (!signal) return;
  const { frame } = player;
  const [now, all] = [frame / signal.rate, signal.frames / signal.rate];
  waveform.mark(frame, inFrames(take.saved.selection), player.playing);
  setText($("time"), `${clock(now)} / ${clock(all)}`);
  if (animating) return requestAnimationFrame(showCursor);
  // Only at rest: a screen reader would talk over the sound.
  const damaged = take.regions.some(({ start, stop }) => start <= frame && frame < stop);
  Object.assign($("wave"), { ariaValueMax: all.toFixed(2), ariaValueNow: now.toFixed(2), ariaValueText: `${clock(now)} of ${clock(all)}${damaged ? ", damaged" : ""}` });
}

// What the user does

function seek(frame) {
  player.seek(frame);
  waveform.reveal(player.frame);
}

function select(span) {
  const selection = span?.map((seconds) => Number(Math.min(seconds, signal.frames / signal.rate).toFixed(3)));
  if (!selection || selection[1] - selection[0] < SHORTEST_SELECTION - 1e-9) return take.choose({ selection: null });
  take.choose({ selection });
  seek(inFrames(selection)[0]);
  announce(`Selected ${clock(selection[0])} to ${clock(selection[1])}.`);
}

function selectAtCursor(end) {
  const frame = player.frame;
  const [now, all] = [frame / signal.rate, signal.frames / signal.rate];
  const [start, stop] = take.saved.selection ?? [0, all];
  select(end ? [start < now ? start : 0, now] : [now, stop > now ? stop : all]);
}

function selectTyped() {
  const all = signal.frames / signal.rate;
  const texts = [$("from").value.trim(), $("to").value.trim()];
  const [start, stop] = texts.map((text, end) => (text ? parseClock(text) : end * all));
  let fault = "";
  if (Number.isNaN(start + stop)) fault = "Write a time as 1:02.5, or in seconds as 62.5.";
  else if (start >= all) fault = `The take ends at ${clock(all)}.`;
  else if (Math.min(stop, all) - start < SHORTEST_SELECTION) fault = "The selection must end after it starts.";
  setText($("selection-error"), fault);
  if (fault) return;
  select(texts.some(Boolean) ? [start, stop] : null);
  isNew("selection", take, take.saved.selection); // the fields keep what is being typed
}

function jump(direction) {
  const lead = (region) => Math.max(0, region.start - Math.round(LEAD_IN_SECONDS * signal.rate));
  const now = player.frame - (direction < 0 && player.playing ? signal.rate : 0);
  const region = direction > 0 ? places.find((each) => lead(each) > now) ?? places[0] : places.findLast((each) => lead(each) < now) ?? places.at(-1);
  if (!region) return;
  waveform.fit(region.start, region.stop, 2 * LEAD_IN_SECONDS * signal.rate);
  seek(lead(region));
  announce(`${placeOf(region)}, ${aboutRegion(region)}.`);
}

function hear(version) {
  if (!output || (version === "changes" && showsSources())) return;
  player.hear(version);
  announce({ before: "Before", after: "After", changes: "Changes only" }[version]);
}

const togglePlay = () => (player.playing ? player.stop() : player.play());
const nudge = (share) => seek(player.frame + Math.sign(share) * Math.max(1, Math.min(Math.abs(share) * waveform.length, 100 * Math.abs(share) * signal.rate)));

const KEYS = {
  " ": togglePlay,
  b: () => hear(player.version === "before" ? "after" : "before"),
  c: () => hear(player.version === "changes" ? "after" : "changes"),
  n: () => jump(1),
  p: () => jump(-1),
  i: () => selectAtCursor(0),
  o: () => selectAtCursor(1),
  escape: () => select(null),
  "+": () => waveform.zoom(2),
  "=": () => waveform.zoom(2),
  "-": () => waveform.zoom(0.5),
  0: () => waveform.fit(),
};
const SLIDER_KEYS = {
  arrowright: () => nudge(0.02),
  arrowleft: () => nudge(-0.02),
  arrowup: () => nudge(0.02),
  arrowdown: () => nudge(-0.02),
  pageup: () => nudge(0.2),
  pagedown: () => nudge(-0.2),
  home: () => seek(0),
  end: () => seek(signal.frames),
};

addEventListener("keydown", (event) => {
  const { target } = event;
  const key = event.key?.toLowerCase();
  if (!signal || event.ctrlKey || event.metaKey || event.altKey || target.matches("input:not([type=radio], [type=checkbox]), select")) return;
  if (key === " " && target.matches("button, summary, [type=checkbox], [type=radio]:not(:checked)")) return;
  const act = target === $("wave") ? SLIDER_KEYS[key] ?? KEYS[key] : $("use-keys").checked && KEYS[key];
  if (!act) return;
  event.preventDefault();
  if (!event.repeat || key in SLIDER_KEYS) act();
});

const BUTTONS = { play: KEYS[" "], next: KEYS.n, previous: KEYS.p, "zoom-in": KEYS["+"], "zoom-out": KEYS["-"], "zoom-all": KEYS[0], "clear-selection": KEYS.escape };
for (const [id, act] of Object.entries(BUTTONS)) {
  $(id).onclick = (event) => {
    act();
    if (event.detail || id === "clear-selection") $("wave").focus({ preventScroll: true }); // after a click, the space bar plays
  };
}
$("versions").onchange = ({ target }) => player.hear(target.value);
$("track").onchange = ({ target }) => ((track = target.value), changed());
$("from").onchange = $("to").onchange = selectTyped;
$("only-selection").onchange = ({ target }) => take.choose({ span: target.checked ? take.saved.selection : null });
$("only-instead").onclick = () => take.choose({ span: take.saved.selection });
$("worst").onclick = () => visit(worstOf(places));
