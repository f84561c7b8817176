// The head of a take: what is wrong with it, what is to be done, and what was done.

import { $, fill, make, setText } from "./dom.js";
import { StepView } from "./step.js";
import { count, decibels, duration } from "./words.js";

export const VERDICTS = { clean: "Clean", damaged: "Damaged", unsure: "Unsure", repaired: "Repaired" };
const TOLD_BY_VERDICT = ["clipped_samples", "no_distortion", "wrap_around", "distortion_remains", "not_repairable"];

let take = null;
const inspectionView = new StepView("inspection-step", "inspecting the take", (step) => take.retry(step));
const outputView = new StepView("output-step", "treating the take", (step) => take.retry(step));

export const verdictOf = (take) => (take.isRepaired ? "repaired" : take.found?.report.verdict);

export function summaryOf(take) {
  const summary = take.found && take.inOwnWords(take.found.report.summary);
  return take.isRepaired ? summary.replaceAll(" It can be repaired.", "") : summary;
}

export function showVerdict(shown) {
  take = shown;
  const { report, job, signal } = take.found ?? {};
  const made = take.step("output")?.value;
  setText($("take-name"), take.name);
  inspectionView.show(take.step("inspection"));
  outputView.show(take.step("output"));
  $("verdict").hidden = !report;
  $("verdict").dataset.verdict = verdictOf(take) ?? "";
  setText($("verdict-word"), VERDICTS[verdictOf(take)] ?? "");
  setText($("summary"), summaryOf(take) ?? "");
  setText($("facts"), report ? describeAudio(signal, take.found.stream) : "");
  setText($("kept"), job ? `The service keeps this take until you remove it, or until ${new Date(job.expires_at).toLocaleString([], { dateStyle: "medium", timeStyle: "short" })}.` : "");
  const { treatment, repairUnsure, sourceCount } = take.saved;
  $("unsure").hidden = !take.inDoubt;
  setText($("unsure-offer"), report?.verdict === "damaged" ? "Also repair the doubtful places" : "Repair it anyway");
  // The box is the way to follow the warning's advice, which is worded for the API.
  setText($("unsure-note"), take.doubt?.message.replace(/[^.]*repair_unsure[^.]*\./, "") ?? "The sound may be meant this way, so compare before and after.");
  $("repair-unsure").checked = repairUnsure;
  $("treatments").hidden = !report || (!signal.canBeSeparated && treatment === "repair");
  for (const radio of document.getElementsByName("treatment")) radio.checked = radio.value === treatment;
  $("count-field").hidden = treatment !== "sources";
  $("source-count").value = sourceCount ?? "";
  setText($("outcome"), made ? describeOutcome(made) : report?.verdict === "clean" && !take.outputOrder ? describeClean(signal) : "");
  const warnings = [...(report?.warnings ?? []), ...(made?.job.warnings ?? [])].filter(({ code }) => !TOLD_BY_VERDICT.includes(code));
  const messages = [...new Set(warnings.map(({ message }) => take.inOwnWords(message)))];
  fill($("warnings"), messages.join("\n"), () => messages.map((message) => make("li", {}, message)));
}

function describeAudio({ channels, frames, rate }, stream) {
  const which = stream === undefined ? [] : [`showing audio stream ${stream}, the worst`];
  return [duration(frames / rate), channels === 1 ? "mono" : count(channels, "channel"), `${rate / 1000} kHz`, ...which].join(" · ");
}

function describeClean({ peak }) {
  const advice = peak > 1.01 ? `But its peaks reach ${decibels(peak)} above full scale, where a player clips them. Turn it down in your editor.` : "Use your file as it is.";
  return `There is nothing to repair. ${advice}`;
}

/** It claims only what was measured. */
function describeRemoval({ removed_db: fall, warnings }, outputs) {
  const ofBleed = take.saved.treatment === "bleed";
  if (fall === undefined) return `There is only one ${ofBleed ? "track" : "source"}, so nothing was taken out.`;
  const failed = warnings.some(({ code }) => ["little_removed", "not_aligned"].includes(code));
  if (ofBleed) return `${failed ? "In one track the bleed fell by only" : "Removed the bleed. It fell by"} ${Math.round(fall)} dB.`;
  return `${failed ? "Could hardly separate" : "Separated into"} ${count(outputs, "source")}. What they share is ${Math.round(fall)} dB down.`;
}

function describeOutcome({ job, signal: after }) {
  const { treatment, settings } = take.saved;
  if (treatment !== "repair") return describeRemoval(job, after.channels);
  if (take.found.report.verdict === "clean") return "The tracks are lined up. There is nothing to repair.";
  const { signal: before } = take.found;
  const [start, stop] = take.span?.map((seconds) => seconds * before.rate) ?? [0, before.frames];
  const changed = differs(before, after, start, stop);
  const rise = after.peak / before.peak;
  const left = settings.restore_clipping === false ? " Clipped peaks were left as they are, as restore_clipping is off." : "";
  if (!changed) return `Nothing was changed${take.span ? " in the selection" : ""}.${left}`;
  let [frames, end] = [0, start];
  for (const region of take.regions.filter(({ repairable }) => repairable)) {
    frames += Math.max(0, Math.min(region.stop, stop) - Math.max(region.start, end));
    end = Math.max(end, region.stop);
  }
  const streams = new Set(take.found.report.regions.map(({ stream }) => stream)).size;
  if (take.isRepaired && take.found.regions.length < take.found.report.regions.length) return `Repaired ${count(streams, "audio stream")}.`;
  const amount = frames && !left ? ` ${duration(frames / before.rate)} of sound` : "";
  return `Repaired${amount}${take.span ? " in the selection" : ""}.${rise > 1.01 ? ` The highest peak is now ${decibels(rise)} higher.` : ""}${left}`;
}

/** Whether the overviews differ between these frames by more than their rounding. */
function differs(before, after, start, stop) {
  const [first, end] = [Math.floor(start / before.bucket), Math.ceil(stop / before.bucket)].map((bucket) => 3 * before.channels * bucket);
  for (let at = first; at < Math.min(end, before.table.length); at++) {
    if (Math.abs(after.table[at] * after.step - before.table[at] * before.step) > before.step + after.step) return true;
  }
  return false;
}

$("repair-unsure").onchange = ({ target }) => take.choose({ repairUnsure: target.checked });
for (const radio of document.getElementsByName("treatment")) radio.onchange = () => take.choose({ treatment: radio.value });
$("source-count").append(...Array.from({ length: 11 }, (_, i) => new Option(i + 2)));
$("source-count").onchange = ({ target }) => take.choose({ sourceCount: Number(target.value) || null });
