// The one download. The file is made when it is asked for, so it always follows the choices on the page.

import { $, fill, make, save, setText } from "./dom.js";
import { StepView } from "./step.js";
import { clock, decibels } from "./words.js";

let take = null;
const view = new StepView("download-step", "the download", (step) => take.retry(step));

export function showDownload(shown) {
  take = shown;
  const step = take.download();
  const made = take.step("output")?.value;
  $("saving").hidden = !made;
  view.show(step);
  if (!made) return;
  setText($("download"), `Download ${take.downloadName}`);
  $("download").ariaDisabled = step?.state === "active";
  $("format").options[0].hidden = $("format").options[0].disabled = !take.keepsContainer;
  $("format").value = take.format;
  $("fit").value = take.saved.fitPeaks;
  $("fit-field").hidden = take.format === "wav 32" || made.signal.peak < 10 ** (-1 / 20);
  $("split-field").hidden = !take.canSplit;
  $("split").checked = take.splits;
  const sound = take.splits ? `${made.signal.channels} files, which start together.` : "The sound alone, with no picture.";
  const whole = take.format === "source" ? "Any picture, other tracks and tags are copied as they are." : sound;
  const part = take.span ? ` Only ${clock(take.span[0])} to ${clock(take.span[1])} is repaired.` : "";
  const done = step?.state === "done" ? step.value : null;
  setText($("download-note"), done ? `Downloaded ${done.name}. ${describeLevel(done.job)}` : whole + part);
  const told = [...take.found.report.warnings, ...made.job.warnings].map(({ code }) => code);
  const messages = done?.job.warnings.filter(({ code }) => !told.includes(code)).map(({ message }) => message) ?? [];
  if (take.saved.unwritable && take.saved.format === "source" && !done) messages.push(`${take.saved.unwritable} The download is now set to WAV.`);
  fill($("download-warnings"), messages.join("\n"), () => messages.map((message) => make("li", {}, message)));
}

function describeLevel({ gain, peak, limited_db: limited }) {
  if (gain < 1) return `The whole file was turned down by ${decibels(1 / gain)}, so that its peaks fit.`;
  if (limited >= 0.05) return `Its peaks were limited by up to ${limited.toFixed(1)} dB, so that the rest keeps its level.`;
  return peak > 1.01 ? `Its peaks reach ${decibels(peak)} above full scale, so turn it down in your editor.` : "";
}

$("download").onclick = () => take.download(save);
$("format").onchange = ({ target }) => take.choose({ format: target.value });
$("split").onchange = ({ target }) => take.choose({ split: target.checked });
$("fit").onchange = ({ target }) => take.choose({ fitPeaks: target.value });
