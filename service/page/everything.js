// One download with the files of all damaged takes.

import { Problem, request } from "./api.js";
import { $, save, setText } from "./dom.js";
import { Step, StepView } from "./step.js";
import { count } from "./words.js";

let step = null;
let wanted = [];
const view = new StepView("all-step", "the download of all takes");

export function showEverything(takes) {
  wanted = takes.filter((take) => take.outputOrder);
  $("download-all").hidden = wanted.length < 2;
  setText($("download-all"), `Download all ${count(wanted.length, "repaired take")}`);
  $("download-all").ariaDisabled = step?.state === "active";
  view.show(step);
}

async function fetchAll({ signal, tell }) {
  const [takes, names] = [wanted, {}];
  for (const [k, take] of takes.entries()) {
    const report = (_, share = 0) => tell(`Repairing ${k + 1} of ${takes.length}`, (k + share) / takes.length);
    const { job, name } = await take.made(signal, report).catch((error) => {
      throw Object.assign(new Problem({ detail: `${take.name}: ${error.message} Remove it to download the others.` }), { isFinal: true });
    });
    names[job.id] = name;
  }
  tell("Fetching the files");
  save(await request("page/zip", { method: "POST", body: JSON.stringify(names), type: "blob", patience: 2000, signal }), "repaired-takes.zip");
}

$("download-all").onclick = () => step?.state === "active" || (step = new Step(fetchAll));
