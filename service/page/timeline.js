// Where each file of a joined take lies in time.

import { $, fill, make, setText } from "./dom.js";
import { StepView } from "./step.js";
import { clock, duration } from "./words.js";

let take = null;
const view = new StepView("alignment-step", "lining the files up", (step) => take.retry(step));

export function showTimeline(shown) {
  take = shown;
  view.show(take.step("alignment"));
  const found = take.step("alignment")?.value;
  $("timeline").hidden = !found;
  if (!found) return;
  const placed = found.files.filter(({ matched }) => matched);
  const together = placed.length > 1 ? "These files share one clock." : "These files have no sound in common, so they are taken as starting together.";
  setText($("timeline-note"), take.aligns ? `Lined up by their sound, on the clock of ${take.saved.names[0]}.` : together);
  $("timeline-note").hidden = take.aligns && placed.length < 2;
  fill($("timeline-files"), found, () => (placed.length > 1 ? placed.map((file) => row(file, found.frames / found.sample_rate)) : []));
}

function row({ file, map, gaps, drift_ppm: drift }, seconds) {
  const placed = (className, start, stop) => {
    const part = make("span", { className });
    Object.assign(part.style, { left: `${(100 * start) / seconds}%`, width: `${(100 * (stop - start)) / seconds}%` });
    return part;
  };
  const [start, stop] = [map[0][1], map.at(-1)[1]];
  const lost = gaps.reduce((sum, [from, to]) => sum + to - from, 0);
  const facts = [`${clock(start)} to ${clock(stop)}`, drift && `drifts by ${Math.abs(drift).toFixed(1)} ppm`, lost && `lost ${duration(lost)}`];
  const lane = make("span", { className: "lane", ariaHidden: true }, placed("ran", start, stop), ...gaps.map((gap) => placed("gap", ...gap)));
  return make("li", {}, make("b", {}, take.saved.names[file]), " ", make("small", {}, facts.filter(Boolean).join(", ")), lane);
}
