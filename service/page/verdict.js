// The head of a take: what is wrong with it, what is to be done, and what was done.

import { $, fill, make, setText } from "./dom.js";
import { StepView } from "./step.js";
import { count, decibels, duration } from "./words.js";

export const VERDICTS = { clean: "Clean", damaged: "Damaged", unsure: "Unsure" };
const TOLD_BY_VERDICT = ["clipped_samples", "no_distortion", "wrap_around", "distortion_remains", "not_repairable"];

let take = null;
const inspectionView = new StepView("inspection-step", "inspecting the take", (step) => take.retry(step));
const outputView = new StepView("output-step", "treating the take", (step) => take.retry(step));

export function showVerdict(shown) {
  take = shown;
  const { report, job, signal } = take.found ?? {};
  const made = take.step("output")?.value;
  setText($("take-name"), take.name);
  inspectionView.show(take.step("inspection"));
  outputView.show(take.step("output"));
  $("verdict").hidden = !report;
  $("verdict").dataset.verdict = report?.verdict ?? "";
  setText($("verdict-word"), VERDICTS[report?.verdict] ?? "");
  setText($("summary"), report?.summary ?? "");
  setText($("facts"), report ? describeAudio(report.audio) : "");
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
  setText($("outcome"), made ? describeOutcome(made) : report?.verdict === "clean" && treatment === "repair" ? "There is nothing to repair. Use your file as it is." : "");
  const warnings = [...(report?.warnings ?? []), ...(made?.job.warnings ?? [])].filter(({ code }) => !TOLD_BY_VERDICT.includes(code));
  const messages = [...new Set(warnings.map(({ message }) => message))];
  fill($("warnings"), messages.join("\n"), () => messages.map((message) => make("li", {}, message)));
}

function describeAudio({ channels, frames, sample_rate: rate }) {
  return [duration(frames / rate), channels === 1 ? "mono" : count(channels, "channel"), `${rate / 1000} kHz`].join(" · ");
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
  const { changed, rise } = difference(before, after, start, stop);
  const left = settings.restore_clipping === false ? " Clipped peaks were left as they are, as restore_clipping is off." : "";
  if (!changed) return `Nothing was changed${take.span ? " in the selection" : ""}.${left}`;
  let [frames, end] = [0, start];
  for (const region of take.regions.filter(({ repairable }) => repairable)) {
    frames += Math.max(0, Math.min(region.stop, stop) - Math.max(region.start, end));
    end = Math.max(end, region.stop);
  }
  const amount = frames && !left ? ` ${duration(frames / before.rate)} of sound` : "";
  return `Repaired${amount}${take.span ? " in the selection" : ""}.${rise > 1.01 ? ` The highest peak is now ${decibels(rise)} higher.` : ""}${left}`;
}

let compared = {};

/** Whether the overviews differ between these frames by more than their rounding, and the ratio of their peaks there. */
function difference(before, after, start, stop) {
  const key = `${after.path} ${start} ${stop}`;
  if (compared.key === key) return compared;
  const [first, end] = [Math.floor(start / before.bucket), Math.ceil(stop / before.bucket)].map((bucket) => 3 * before.channels * bucket);
  let [changed, oldPeak, newPeak] = [false, 0, 0];
  for (let at = first; at < Math.min(end, before.table.length); at++) {
    if (at % 3 === 2) continue; // a loudness, not a sample
    const [old, made] = [before.table[at] * before.step, after.table[at] * after.step];
    changed ||= Math.abs(made - old) > before.step + after.step;
    oldPeak = Math.max(oldPeak, Math.abs(old));
    newPeak = Math.max(newPeak, Math.abs(made));
  }
  return (compared = { key, changed, rise: newPeak / oldPeak });
}

$("repair-unsure").onchange = ({ target }) => take.choose({ repairUnsure: target.checked });
for (const radio of document.getElementsByName("treatment")) radio.onchange = () => take.choose({ treatment: radio.value });
$("source-count").append(...Array.from({ length: 11 }, (_, i) => new Option(i + 2)));
$("source-count").onchange = ({ target }) => take.choose({ sourceCount: Number(target.value) || null });
