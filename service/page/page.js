// The form and the result. Text from files and from the service is only ever set as text.

import { Api, Problem, curlCommands } from "./api.js";
import { $, forgetUrls, make, urlOf } from "./dom.js";
import { LISTEN_SECONDS, decodeFiles, levelledWav, readOutput } from "./sound.js";
import { addPlayer, clearPlayers, offerSwitch } from "./players.js";

const STAGES = {
  decoding: "reading the audio", checking: "checking the audio", sensors: "fitting the sensors",
  sources: "counting the sources", zones: "finding where one source is alone", clustering: "clustering the zones",
  curves: "fitting the curves", inversion: "inverting the sensors", audio: "making the audio",
  writing: "writing the result",
};
const OUTPUTS = { linearize: "linearized", separate: "sources" };
const INPUT_PARAMS = ["channels", "audio_stream"];
const FORMAT_PARAMS = ["output_format", "output_bits"];
const AUDIO_PARAMS = ["restore_clipping", ...FORMAT_PARAMS];
const NO_DISTORTION = 1e-6; // what rounding leaves of a straight line

const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
let running = null;
let example = null;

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
  const [output_format, bits] = $("format").value.split(" ");
  const format = bits ? { output_format, output_bits: Number(bits) } : {};
  return { ...Object.fromEntries(fields.map((field) => [field.name, valueOf(field)])), ...format };
}

function valueOf(field) {
  if (field.type === "number") return field.valueAsNumber;
  if (field.type === "text") return field.value.match(/\d+/g).map(Number);
  return { true: true, false: false }[field.value] ?? field.value;
}

/** The other params come from the API's own description, so the page cannot fall behind it. */
async function addMoreFields() {
  const { schemas } = (await (await new Api().request("openapi.json")).json()).components;
  for (const [name, property] of Object.entries(schemas.Params.properties)) {
    if ($("form").elements[name] || FORMAT_PARAMS.includes(name)) continue;
    const spec = { ...property.anyOf?.[0], ...property };
    const choices = spec.type === "boolean" ? [true, false] : spec.enum;
    const input = spec.type === "array"
      ? { type: "text", placeholder: "all, or such as 0, 2", pattern: " *\\d+([, ]+\\d+)* *" }
      : { type: "number", placeholder: "default", min: spec.minimum, max: spec.maximum, step: spec.type === "integer" ? 1 : "any" };
    const field = choices
      ? make("select", { name }, new Option("default", ""), ...choices.map((choice) => new Option(choice)))
      : make("input", { name, ...input });
    $("more-fields").append(make("label", {}, name, field, make("small", {}, spec.description.replaceAll("`", ""))));
  }
}

// Running

/** `exampleQuery` is null for the user's own files. */
async function start(exampleQuery) {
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
    if (exampleQuery !== null) {
      example = new File([await (await api.request(`v1/example${exampleQuery}`)).blob()], "example.wav", { type: "audio/wav" });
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

/** One upload: the job identifies, then applies that result as the calibration, so all the audio agrees with the figure. */
async function analyse(api, files, params, hasKey) {
  const also = params.mixture === "general" ? [] : [["also", Object.keys(OUTPUTS).join()]];
  const fields = [["params", JSON.stringify(params)], ...also, ...files.map((file) => ["audio", file])];
  const onProgress = (job) => {
    const stage = job.status === "running" && STAGES[job.stage];
    if (job.status === "queued") showProgress("Waiting for a worker");
    else showProgress(stage ? `Working: ${stage}` : "Working", job.progress);
  };
  showProgress("Uploading");
  await api.run(fields, onProgress, async (job, fetchPart) => {
    showProgress("Fetching the results");
    const blobs = { result: (await fetchPart("result")).blob, figure: (await fetchPart("figure")).blob };
    const result = JSON.parse(await blobs.result.text());
    const outputs = (job.also ?? []).map((task) => ({
      task, values: paramsOf(task, params, result), name: `${OUTPUTS[task]}.${params.output_format ?? "wav"}`,
    }));
    showResult(result, job.warnings, blobs, files);
    $("curl").textContent = curlCommands(files, paramsOf("identify", params), outputs, hasKey);
    const before = await addInputPlayers(files, result);
    for (const { task, name } of outputs) {
      const { blob, headers } = await fetchPart(`result?task=${task}`);
      addDownload(name, blob, describeLevel(Number(headers.get("Pnlsca-Peak")), Number(headers.get("Pnlsca-Gain"))));
      const channels = await readOutput(blob, result.audio).catch(() => null);
      const rate = result.audio.sample_rate;
      if (task === "linearize") offerSwitch(before, channels ? addStereoPlayer("Linearised", channels, result) : addPlayer("Linearised", blob));
      else if (channels) channels.forEach((channel, source) => addPlayer(`Source ${source}`, levelledWav([channel], rate)));
      else addPlayer("All sources", blob);
    }
  });
}

/** Those of the params that a task takes, where linearize and separate get the result of identify as their calibration. */
function paramsOf(task, params, result) {
  const summing = task === "separate" && (params.sum_to_reference || !result.mixing_matrix) ? ["sum_to_reference", "reference_channel"] : [];
  const takes = (name) => task === "identify"
    ? ![...AUDIO_PARAMS, "sum_to_reference"].includes(name)
    : [...INPUT_PARAMS, ...AUDIO_PARAMS, ...summing].includes(name);
  return Object.fromEntries(Object.entries(params).filter(([name]) => takes(name)));
}

function setBusy(busy) {
  $("run").disabled = $("example").disabled = $("room").disabled = $("files").disabled = busy;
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
  for (const id of ["warnings", "downloads"]) $(id).replaceChildren();
  clearPlayers();
  forgetUrls();
}

function showResult(result, warnings, blobs, files) {
  const { channels, frames, sample_rate: rate } = result.audio;
  const room = result.params.mixture === "convolutive" ? ", in a room" : "";
  $("summary").textContent = result.n_sources
    ? `Found ${count(result.n_sources, "source")} in ${count(channels, "channel")}${room}`
    : `Examined the sensors of ${count(channels, "channel")}`;
  $("facts").textContent = `${files.map((file) => file.name).join(", ")}: ${(frames / rate).toFixed(1)} s at ${rate} Hz. ${describeSensors(result)}`;
  $("delays").textContent = result.clusters.filter((cluster) => cluster.delays).map(describeDelays).join(" ");
  $("figure-hint").hidden = !result.clusters.some((cluster) => cluster.curves.length);
  for (const { code, message } of warnings) {
    $("warnings").append(make("li", { className: "notice" }, message, " ", make("small", {}, code)));
  }
  $("figure").src = $("figure-link").href = urlOf(blobs.figure);
  addDownload("result.json", blobs.result);
  addDownload("figure.png", blobs.figure);
  if (files[0] === example) addDownload(example.name, example);
  $("figure-link").hidden = $("result").hidden = false;
}

function describeSensors({ inverse_nonlinearities: curves, left_out_channels: leftOut = [] }) {
  if (!curves) return "The sensors were not estimated, so there are curves but no new audio.";
  const percent = (share) => (share < 0.001 ? "under 0.1%" : `${(100 * share).toFixed(1)}%`);
  const describe = ({ channel, distortion, clipped_share: clipped, high_pass: highPass }) => {
    const faults = [distortion >= NO_DISTORTION && `${percent(distortion)} distortion`, clipped && `${percent(clipped)} of samples clipped`];
    const filter = highPass ? `, high-pass at ${highPass.corner_hz.toPrecision(3)} Hz` : "";
    return `Channel ${channel}: ${faults.filter(Boolean).join(", ") || "no distortion found"}${filter}.`;
  };
  return curves.filter((curve) => !leftOut.includes(curve.channel)).map(describe).join(" ");
}

function describeDelays({ id, delays }) {
  return `Source ${id} reaches the channels after ${delays.map((seconds) => (1000 * seconds).toFixed(2)).join(", ")} ms.`;
}

function describeLevel(peak, gain) {
  const decibels = (ratio) => (20 * Math.log10(ratio)).toFixed(1);
  if (gain < 1) return `lowered by ${decibels(1 / gain)} dB to fit`;
  if (peak > 1) return `peaks ${decibels(peak)} dB above full scale; 16 or 24 bits would lower it to fit`;
  return peak ? `peak ${decibels(peak)} dBFS` : "silent";
}

function addDownload(name, blob, note) {
  const link = make("a", { href: urlOf(blob), download: name }, name);
  $("downloads").append(make("li", {}, link, ...(note ? [make("small", {}, note)] : [])));
}

/** Returns the first of the players. */
async function addInputPlayers(files, result) {
  const { audio, params, warnings } = result;
  const short = audio.frames <= LISTEN_SECONDS * audio.sample_rate;
  $("listen-hint").textContent = `Each player starts where the last one stopped. Levelled to a common loudness${short ? "" : `, first ${LISTEN_SECONDS / 60} minutes only, except for the input`}. The downloads are unchanged.`;
  $("listen").hidden = false;
  const decoded = short && (await decodeFiles(files, audio.sample_rate).catch(() => null));
  let channels = decoded && (params.channels?.map((c) => decoded[c]) ?? decoded).filter(Boolean);
  if (!channels?.length) {
    return files.map((file, c) => addPlayer(files.length > 1 ? `Input, channel ${c}` : "Input", new Blob([file], { type: "audio/*" })))[0];
  }
  if (warnings.some(({ code }) => code === "audio_gap")) channels = channels.map((channel) => startingLate(channel, audio.frames));
  return addStereoPlayer("Input", channels, result);
}

/** A browser decodes a video's audio without the silence before it. */
function startingLate(channel, frames) {
  const whole = new Float32Array(Math.max(frames, channel.length));
  whole.set(channel, whole.length - channel.length);
  return whole;
}

/** Of more than two channels, the first two that were fitted. */
function addStereoPlayer(label, channels, { audio, left_out_channels: leftOut = [] }) {
  if (channels.length <= 2) return addPlayer(label, levelledWav(channels, audio.sample_rate));
  const heard = [...channels.keys()].filter((c) => !leftOut.includes(c)).slice(0, 2);
  const blob = levelledWav(heard.map((c) => channels[c]), audio.sample_rate);
  return addPlayer(`${label}, channel${heard.length > 1 ? "s" : ""} ${heard.join(" and ")}`, blob);
}

// Wiring

$("form").addEventListener("submit", (event) => {
  event.preventDefault();
  if ($("files").files.length) return start(null);
  showError(new Error("Choose a recording first, or try the example."));
  $("files").focus();
});
$("form").addEventListener("invalid", ({ target }) => ($("more").open ||= $("more").contains(target)), true);
$("example").addEventListener("click", () => $("form").reportValidity() && start(""));
$("room").addEventListener("click", () => $("form").reportValidity() && start("?room=true"));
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
