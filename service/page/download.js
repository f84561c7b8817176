// The file that was made: what is in it, its format, and its download.

import { $, fill, make, save, setText } from "./dom.js";
import { StepView } from "./step.js";
import { clock, count, decibels } from "./words.js";

let take = null;
const view = new StepView("download-step", "the download", (step) => take.retry(step));

export function showDownload(shown) {
  take = shown;
  const step = take.step("download");
  const made = take.step("output")?.value;
  $("saving").hidden = !take.outputOrder;
  view.show(step);
  if (!take.outputOrder) return;
  setText($("download"), `Download ${take.downloadName}`);
  $("download").ariaDisabled = step?.state === "active";
  $("format").options[0].hidden = $("format").options[0].disabled = !take.keepsContainer;
  $("format").value = take.format;
  $("fit").value = take.saved.fitPeaks;
  $("fit-field").hidden = take.format === "wav 32" || made?.job.peak < 10 ** (-1 / 20);
  $("split-field").hidden = !take.canSplit;
  $("split").checked = take.splits;
  const done = step?.state === "done" && step.value.job.id === made?.job.id && `Downloaded ${step.value.name}.`;
  setText($("download-note"), [done, describeContents(made), made && describeLevel(made.job)].filter(Boolean).join(" "));
  const messages = take.saved.unwritable && take.saved.format === "source" ? [`${take.saved.unwritable} The download is now set to WAV.`] : [];
  fill($("download-warnings"), messages.join("\n"), () => messages.map((message) => make("li", {}, message)));
}

function describeContents(made) {
  const part = take.span ? ` Only ${clock(take.span[0])} to ${clock(take.span[1])} is repaired.` : "";
  if (take.splits) return `${made ? count(made.signal.channels, "file") : "Files"}, which start together.${part}`;
  if (take.format !== "source") return `The sound alone, with no picture.${part}`;
  const isLossy = [take.found.report, made?.job].some((each) => each?.warnings.some(({ code }) => code === "lossy_audio"));
  const again = isLossy ? ` The format is lossy, so all of the sound is encoded again${take.span ? ", also outside that" : ""}. WAV and FLAC avoid that.` : "";
  return `Any picture and tags are copied as they are.${part}${again}`;
}

function describeLevel({ gain, peak, limited_db: limited }) {
  if (gain < 1) return `The whole file is turned down by ${decibels(1 / gain)}, so that its peaks fit.`;
  const what = take.saved.fitPeaks === "ride" ? "The loud phrases are turned down" : "Its peaks are limited";
  if (limited >= 0.05) return `${what} by up to ${limited.toFixed(1)} dB, so that they fit. The rest keeps its level.`;
  return peak > 1.01 ? `Its peaks reach ${decibels(peak)} above full scale, so turn it down in your editor.` : "";
}

$("download").onclick = () => take.download(save);
$("format").onchange = ({ target }) => take.choose({ format: target.value });
$("split").onchange = ({ target }) => take.choose({ split: target.checked });
$("fit").onchange = ({ target }) => take.choose({ fitPeaks: target.value });
