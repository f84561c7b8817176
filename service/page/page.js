// The form and the result. Text from files and from the service is only ever set as text.

import { Api, Problem, curlCommands } from "./api.js";
import { LISTEN_SECONDS, decodeFiles, levelledWav, readFloatWav } from "./sound.js";

const STAGES = {
  decoding: "reading the audio", checking: "checking the audio", sensors: "fitting the sensors",
  sources: "counting the sources", zones: "finding where one source is alone", clustering: "clustering the zones",
  curves: "fitting the curves", inversion: "inverting the sensors", audio: "making the audio",
  writing: "writing the result",
};
const RENDERINGS = [
  { task: "linearize", doing: "Linearising", name: "linearized.wav" },
  { task: "separate", doing: "Separating", name: "sources.wav" },
];

const $ = (id) => document.getElementById(id);
const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
let running = null;
let example = null;
let urls = [];

function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

function urlOf(blob) {
  urls.push(URL.createObjectURL(blob));
  return urls.at(-1);
}

// The form

/** Browsers hand over several files in no fixed order, so their names decide it. */
function chosenFiles() {
  return [...$("files").files].sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
}

function choose(files) {
  const transfer = new DataTransfer();
  for (const file of files) transfer.items.add(file);
  $("files").files = transfer.files;
  const names = chosenFiles().map((file, c) => (files.length > 1 ? `Channel ${c}: ${file.name}` : `Ready: ${file.name}`));
  $("chosen").textContent = names.join(" · ");
}

function chosenParams() {
  const fields = [...$("form").elements].filter((field) => field.name && field.value !== "");
  const value = (field) => (field.type === "number" ? field.valueAsNumber : { true: true, false: false }[field.value] ?? field.value);
  return Object.fromEntries(fields.map((field) => [field.name, value(field)]));
}

/** The other params come from the API's own description, so the page cannot fall behind it. */
async function addMoreFields() {
  const { schemas } = (await (await new Api().request("openapi.json")).json()).components;
  for (const [name, property] of Object.entries(schemas.Params.properties)) {
    if ($("form").elements[name]) continue;
    const spec = { ...property.anyOf?.[0], ...property };
    const choices = spec.type === "boolean" ? [true, false] : spec.enum;
    const field = choices
      ? make("select", { name }, new Option("default", ""), ...choices.map((choice) => new Option(choice)))
      : make("input", { name, type: "number", placeholder: "default", min: spec.minimum, max: spec.maximum, step: spec.type === "integer" ? 1 : "any" });
    $("more-fields").append(make("label", {}, name, field, make("small", {}, spec.description.replaceAll("`", ""))));
  }
}

// Running

async function start(withExample) {
  if (running) return;
  running = new AbortController();
  const opener = document.activeElement;
  clearResult();
  setBusy(true);
  try {
    const key = $("key").value.trim();
    if (/[^ -~]/.test(key)) throw new Problem({}, 401);
    const api = new Api(key, running.signal);
    await api.request("v1/jobs?limit=1"); // learn of a wrong key before a long upload
    if (withExample) {
      example = new File([await (await api.request("v1/example")).blob()], "example.wav", { type: "audio/wav" });
      choose([example]);
    }
    await analyse(api, chosenFiles(), chosenParams(), Boolean(key));
    $("status").textContent = "Done.";
  } catch (error) {
    $("status").textContent = running.signal.aborted ? "Cancelled." : "";
    if (!running.signal.aborted) showError(error);
  } finally {
    const hadFocus = document.activeElement === $("cancel");
    running = null;
    setBusy(false);
    if (hadFocus) ($("result").hidden ? opener : $("summary")).focus();
  }
}

/** Identify once, then apply that result as the calibration: all the audio agrees with the figure. */
async function analyse(api, files, { restore_clipping, ...params }, hasKey) {
  const renderParams = restore_clipping === undefined ? {} : { restore_clipping };
  const run = (task, doing, values, more, parts) => {
    showProgress(`${doing}: uploading`);
    const fields = [["task", task], ["params", JSON.stringify(values)], ...more, ...files.map((file) => ["audio", file])];
    return api.run(fields, parts, (job) => {
      if (job.status === "queued") showProgress(`${doing}: waiting for a worker`);
      else showProgress(STAGES[job.stage] && job.status === "running" ? `${doing}: ${STAGES[job.stage]}` : doing, job.progress);
    });
  };
  const identified = await run("identify", "Identifying", params, [], ["result", "figure"]);
  const result = JSON.parse(await identified.result.text());
  const renderings = result.inverse_nonlinearities && result.mixing_matrix ? RENDERINGS : [];
  showResult(result, identified, files);
  $("curl").textContent = curlCommands(files, params, renderParams, renderings, hasKey);
  await addInputPlayers(files, result.audio);
  for (const { task, doing, name } of renderings) {
    const made = await run(task, doing, renderParams, [["calibration", identified.result, "result.json"]], ["result"]);
    addWarnings(made.job.warnings ?? []);
    addDownload(name, made.result);
    const channels = await readFloatWav(made.result);
    const rate = result.audio.sample_rate;
    if (task === "linearize") addStereoPlayer("Linearised", channels, rate);
    else channels.forEach((channel, source) => addPlayer(`Source ${source}`, levelledWav([channel], rate)));
  }
}

function setBusy(busy) {
  $("run").disabled = $("example").disabled = $("files").disabled = busy;
  $("cancel").hidden = $("progress").hidden = !busy;
  if (!busy) return;
  $("cancel").focus();
  showProgress("Starting");
}

function showProgress(text, share) {
  if ($("status").textContent !== `${text}…`) $("status").textContent = `${text}…`;
  if (share === undefined) $("progress").removeAttribute("value");
  else $("progress").value = share;
}

function showError(error) {
  let text = error.message;
  if (error.status === 401) {
    text = $("key").value ? "That API key was not accepted. Check it, and run again." : "This service needs an API key. Enter it, and run again.";
    $("key-field").hidden = false;
    $("key").focus();
  } else if (error instanceof TypeError) {
    text = "The service could not be reached, or the file could not be read or was too large for it. Check both, and run again.";
  }
  $("error").replaceChildren(text, " ", make("small", {}, error instanceof Problem ? (error.code ?? "") : ""));
  $("error").hidden = false;
}

// The result

function clearResult() {
  for (const id of ["error", "result", "listen"]) $(id).hidden = true;
  for (const id of ["warnings", "players", "downloads"]) $(id).replaceChildren();
  urls.forEach(URL.revokeObjectURL);
  urls = [];
}

function showResult(result, blobs, files) {
  const { channels, frames, sample_rate: rate } = result.audio;
  const distortions = result.inverse_nonlinearities?.map((curve) => `${(100 * curve.distortion).toFixed(1)}% in channel ${curve.channel}`);
  $("summary").textContent = `Found ${count(result.n_sources, "source")} in ${channels} channels`;
  $("facts").textContent = `${files.map((file) => file.name).join(", ")}: ${(frames / rate).toFixed(1)} s at ${rate} Hz. ` +
    (distortions ? `Distortion: ${distortions.join(", ")}.` : "The sensors were not estimated, so there are curves but no new audio.");
  addWarnings(result.warnings);
  $("figure").src = $("figure-link").href = urlOf(blobs.figure);
  addDownload("result.json", blobs.result);
  addDownload("figure.png", blobs.figure);
  if (files[0] === example) addDownload(example.name, example);
  $("figure-link").hidden = $("result").hidden = false;
}

function addWarnings(warnings) {
  for (const { code, message } of warnings) {
    if ([...$("warnings").children].some((item) => item.firstChild.data === message)) continue;
    $("warnings").append(make("li", { className: "notice" }, message, " ", make("small", {}, code)));
  }
}

function addDownload(name, blob) {
  $("downloads").append(make("li", {}, make("a", { href: urlOf(blob), download: name }, name)));
}

async function addInputPlayers(files, audio) {
  const short = audio.frames <= LISTEN_SECONDS * audio.sample_rate;
  $("listen-hint").textContent = `Levelled to a common loudness${short ? "" : `, first ${LISTEN_SECONDS / 60} minutes only, except for the input`}. The downloads are unchanged.`;
  $("listen").hidden = false;
  const channels = short && (await decodeFiles(files, audio.sample_rate).catch(() => null));
  if (channels) addStereoPlayer("Input", channels, audio.sample_rate);
  else files.forEach((file, c) => addPlayer(files.length > 1 ? `Input, channel ${c}` : "Input", new Blob([file], { type: "audio/*" })));
}

function addStereoPlayer(label, channels, rate) {
  addPlayer(channels.length > 2 ? `${label}, channels 0 and 1` : label, levelledWav(channels.slice(0, 2), rate));
}

function addPlayer(label, blob) {
  const player = make("audio", { controls: true, preload: "metadata", src: urlOf(blob) });
  player.setAttribute("aria-label", label);
  player.onplay = () => document.querySelectorAll("audio").forEach((other) => other !== player && other.pause());
  player.onerror = () => player.replaceWith(make("small", {}, "This browser cannot play the file's format."));
  $("players").append(make("li", {}, make("span", {}, label), player));
}

// Wiring

$("form").addEventListener("submit", (event) => {
  event.preventDefault();
  if ($("files").files.length) return start(false);
  showError(new Error("Choose a recording first, or try the example."));
  $("files").focus();
});
$("form").addEventListener("invalid", ({ target }) => ($("more").open ||= $("more").contains(target)), true);
$("example").addEventListener("click", () => $("form").reportValidity() && start(true));
$("cancel").addEventListener("click", () => running?.abort());
$("files").addEventListener("change", () => choose(chosenFiles()));
for (const type of ["dragover", "dragleave", "drop"]) {
  addEventListener(type, (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault(); // else a file that misses the box replaces the page
    $("drop").classList.toggle("over", type === "dragover" && !running);
    if (type === "drop" && !running) choose([...event.dataTransfer.files]);
  });
}
new Api().request("v1/jobs?limit=1").catch((error) => ($("key-field").hidden = error.status !== 401));
addMoreFields().catch(() => ($("more").hidden = true));
