// The params that the page has no control for. They come from the API's description, so the page cannot fall behind it.

import { request } from "./api.js";
import { $, make } from "./dom.js";

const ELSEWHERE = ["align", "n_sources", "sum_to_reference", "remove_bleed", "repair_unsure", "spans", "changes_only", "output_format", "output_bits", "fit_peaks", "min_distortion_db"];
const FIRST = ["channels", "audio_stream", "restore_clipping"];

let take = null;
let loading = null;
const fields = () => [...$("settings-form").elements].filter((field) => field.name);

export function showSettings(shown) {
  if (take === shown) return;
  take = shown;
  showValues();
}

function showValues() {
  for (const field of fields()) field.value = String(take.saved.settings[field.name] ?? "");
}

async function addFields() {
  const { properties } = (await request("openapi.json")).components.schemas.Params;
  for (const name of new Set([...FIRST, ...Object.keys(properties)])) {
    if (ELSEWHERE.includes(name)) continue;
    const spec = { ...properties[name].anyOf?.[0], ...properties[name] };
    const choices = spec.type === "boolean" ? [true, false] : spec.enum;
    const input = spec.type === "array"
      ? { type: "text", placeholder: "all, or such as 0, 2", pattern: " *\\d+([, ]+\\d+)* *" }
      : { type: "number", placeholder: "default", min: spec.minimum, max: spec.maximum, step: spec.type === "integer" ? 1 : "any" };
    const field = choices
      ? make("select", { name }, new Option("default", ""), ...choices.map((choice) => new Option(choice)))
      : make("input", { name, ...input });
    $("settings-fields").append(make("label", {}, name, field, make("small", {}, spec.description.replaceAll("`", ""))));
  }
  showValues();
}

function valueOf(field) {
  if (field.type === "number") return field.valueAsNumber;
  if (field.type === "text") return field.value.match(/\d+/g).map(Number);
  return { true: true, false: false }[field.value] ?? field.value;
}

$("settings").ontoggle = () => (loading ??= addFields().catch(() => (loading = null)));
$("settings-form").onsubmit = (event) => {
  event.preventDefault();
  take.choose({ settings: Object.fromEntries(fields().filter((field) => field.value !== "").map((field) => [field.name, valueOf(field)])) });
  $("take").focus();
  $("take").scrollIntoView();
};
