// One recording: what the user chose for it, and the jobs that follow from those choices.

import { Problem, erase, follow, jobPath, request } from "./api.js";
import { Signal } from "./signal.js";
import { Step, changed } from "./step.js";
import { splitName } from "./words.js";

const INPUT_PARAMS = ["channels", "audio_stream", "sample_rate", "align"];
const SAME_CLOCK = { seconds: 0.04, ppm: 0.5 }; // microphones on one recorder seem no further apart than this
const GONE = ["job_not_found", "files_missing"];
const TREATMENTS = {
  repair: { task: "linearize", doing: "Repairing", suffix: "repaired" },
  bleed: { task: "separate", doing: "Removing the bleed", suffix: "no-bleed", params: { remove_bleed: true } },
  sources: { task: "separate", doing: "Separating", suffix: "sources", params: { sum_to_reference: true } },
};

const only = (params, keep) => Object.fromEntries(Object.entries(params).filter(([name]) => keep(name)));

export class Take {
  /** All of these outlive a reload. */
  saved = {
    names: [], // of its files; several are its channels, or devices that recorded one event
    shapes: [], // of several files: each one's channels and rate
    uploads: [], // the jobs that keep those files
    jobs: {}, // the id of each job, by its task and params
    settings: {}, // the API's other params
    treatment: "repair",
    sourceCount: null,
    repairUnsure: false,
    selection: null, // [start, stop] in seconds
    onlySelection: false,
    format: "source",
    fitPeaks: "limit",
    split: null, // a file for each channel; null leaves it to `splits`
    unwritable: null, // why the take's own format cannot be written, once the service has said so
  };
  #file;
  #steps = {};
  #spent = new Set(); // the keys of the jobs that failed

  constructor(saved, file) {
    Object.assign(this.saved, saved);
    this.#file = file;
  }

  get name() {
    return this.saved.names.join(" + ");
  }

  get treatment() {
    return TREATMENTS[this.saved.treatment];
  }

  /** `{ report, signal, job }`, once it has been inspected. */
  get found() {
    return this.step("inspection")?.value;
  }

  /** Whether its files must be lined up. Mono files that share a clock, or no sound, are taken as they are. */
  get aligns() {
    const files = this.step("alignment")?.value?.files;
    if (!files) return false;
    if (this.saved.shapes.some(({ channels, rate }) => channels > 1 || rate !== this.saved.shapes[0].rate)) return true;
    const isApart = ({ start_seconds: start, drift_ppm: drift, gaps }) => start > SAME_CLOCK.seconds || Math.abs(drift) > SAME_CLOCK.ppm || gaps.length;
    return files.slice(1).some(({ matched }) => matched) && files.some((file) => !file.matched || isApart(file));
  }

  /** The params that every order has. */
  get #settings() {
    return { ...this.saved.settings, ...(this.aligns && { align: true }) };
  }

  /** The warning that a damaged take also has places where the signs are too weak to act on. */
  get doubt() {
    return this.found?.report.warnings.find(({ code }) => code === "distortion_remains");
  }

  get inDoubt() {
    return this.found?.report.verdict === "unsure" || Boolean(this.doubt);
  }

  step(name) {
    return this.#steps[name]?.step;
  }

  choose(choices) {
    Object.assign(this.saved, choices);
    changed();
  }

  channelName(channel) {
    const { names, settings } = this.saved;
    if (names.length > 1) return this.#channels.at(settings.channels?.[channel] ?? channel).join(" ").trim();
    if (this.found.signal.channels === 1) return "Mono";
    const side = this.found.signal.channels === 2 && !settings.channels ? [" (left)", " (right)"][channel] : "";
    return `Channel ${channel}${side}`;
  }

  /** Of several files, each channel as its file's name and what tells it from that file's others. */
  get #channels() {
    const { names, shapes } = this.saved;
    const sides = (count) => ({ 1: [""], 2: ["left", "right"] })[count] ?? [...Array(count).keys()].map(String);
    return names.flatMap((name, k) => sides(shapes[k]?.channels ?? 1).map((side) => [name, side]));
  }

  // What is asked of the service, as [task, params], and for a ZIP the names of its files

  get inspectOrder() {
    return ["inspect", only(this.#settings, (name) => INPUT_PARAMS.includes(name))];
  }

  get identifyOrder() {
    const { sourceCount } = this.saved;
    return ["identify", { ...only(this.#settings, (name) => name !== "restore_clipping"), ...(sourceCount && { n_sources: sourceCount }) }];
  }

  /** Null where there is nothing to do. */
  get outputOrder() {
    const { treatment, sourceCount, repairUnsure } = this.saved;
    const verdict = this.found?.report.verdict;
    const unsure = repairUnsure && this.inDoubt;
    if (!verdict || (treatment === "repair" && verdict !== "damaged" && !unsure && !this.aligns)) return null;
    const more = { ...(unsure && { repair_unsure: true }), ...(treatment === "sources" && sourceCount && { n_sources: sourceCount }) };
    return [this.treatment.task, { ...this.#settings, ...this.treatment.params, ...more }];
  }

  /** The stretch to which the repair is confined, if it is. */
  get span() {
    const { treatment, onlySelection, selection } = this.saved;
    return treatment === "repair" && onlySelection ? selection : null;
  }

  get keepsContainer() {
    return this.saved.names.length === 1 && this.saved.treatment !== "sources" && !this.saved.unwritable;
  }

  get canSplit() {
    return this.format !== "source" && this.step("output")?.value?.signal.channels > 1;
  }

  /** What came as several files goes back so, and each source gets a file, unless the user says otherwise. */
  get splits() {
    const { split, names, treatment } = this.saved;
    return this.canSplit && (split ?? (names.length > 1 || treatment === "sources"));
  }

  get format() {
    return this.saved.format === "source" && !this.keepsContainer ? "wav 24" : this.saved.format;
  }

  get downloadOrder() {
    const [task, params] = this.outputOrder;
    const [kind, bits] = this.format.split(" ");
    const file = bits === "32" ? {} : { output_format: kind, ...(bits && { output_bits: Number(bits) }), fit_peaks: this.saved.fitPeaks };
    return [task, { ...params, ...(this.span && { spans: [this.span] }), ...file }, ...(this.splits ? [this.#channelStems()] : [])];
  }

  #channelStems() {
    const { names, treatment, settings } = this.saved;
    const stemOf = (name) => splitName(name)[0].replace(/[\\:\x00-\x1f]/g, "_").slice(0, 150);
    const channels = [...Array(this.step("output").value.signal.channels).keys()];
    if (treatment === "sources") return channels.map((c) => `${stemOf(names[0])}-source-${c}`);
    const own = channels.map((c) => (names.length > 1 ? this.#channels[settings.channels?.[c] ?? c] : [names[0], ""]));
    const stems = own.map(([name, side]) => `${stemOf(name)}${side && `-${side}`}`);
    const distinct = new Set(stems.map((stem) => stem.toLowerCase())).size === stems.length;
    return stems.map((stem, c) => `${stem}${distinct ? "" : `-${c}`}-${this.treatment.suffix}`);
  }

  get downloadName() {
    return this.splits ? `${splitName(this.outputName)[0]}.zip` : this.outputName;
  }

  /** Of the result as one file. */
  get outputName() {
    const [stem, own] = splitName(this.saved.names[0]);
    const extension = this.format === "source" ? own : this.format.split(" ")[0];
    return `${stem}-${this.treatment.suffix}${extension && `.${extension}`}`;
  }

  // The steps. Each is started at its first call, and again whenever its order has changed.

  alignment() {
    return this.#current("alignment", this.saved.shapes.length ? ["align", {}] : null, async (order, run) => {
      const job = await this.#job(order, false, "Lining the files up", run);
      return request(`${jobPath(job.id)}/result`, run.options);
    });
  }

  inspection() {
    const ready = (this.alignment()?.state ?? "done") === "done";
    return this.#current("inspection", ready ? this.inspectOrder : null, async (order, run) => {
      const job = await this.#job(order, true, "Looking for overloads", run);
      this.saved.uploads = [job.id];
      const [report, signal] = await Promise.all([request(`${jobPath(job.id)}/result`, run.options), Signal.load(job, run.options)]);
      return { job, report, signal };
    });
  }

  /** The regions if weak signs are taken for damage. An unsure take shows them at once, so that one can listen there. */
  suspects() {
    const wanted = this.found?.report.verdict === "unsure" || this.outputOrder?.[1].repair_unsure;
    const order = wanted ? ["inspect", { ...this.inspectOrder[1], repair_unsure: true }] : null;
    return this.#current("suspects", order, async (order, run) => {
      const job = await this.#job(order, false, "Looking for overloads", run);
      return (await request(`${jobPath(job.id)}/result`, run.options)).regions;
    });
  }

  get regions() {
    return this.step("suspects")?.value ?? this.found.report.regions;
  }

  output() {
    return this.#current("output", this.outputOrder, async (order, run) => {
      const job = await this.#job(order, true, this.treatment.doing, run);
      return { job, signal: await Signal.load(job, run.options) };
    });
  }

  identification(wanted) {
    return this.#current("identification", wanted && this.found ? this.identifyOrder : null, async (order, run) => {
      const job = await this.#job(order, false, "Fitting the curves", run);
      run.tell("Drawing the figure");
      const [text, figure] = await Promise.all(["result", "figure"].map((part) => request(`${jobPath(job.id)}/${part}`, { ...run.options, type: "blob" })));
      return { text, figure, result: JSON.parse(await text.text()) };
    });
  }

  /** Starts only where `deliver` is given, which then gets the file and its name. */
  download(deliver) {
    const order = this.step("output")?.value ? this.downloadOrder : null;
    const current = this.#steps.download?.key === JSON.stringify(order) ? this.step("download") : null;
    if (!deliver) return current ?? this.#current("download", null);
    if (current && current.state !== "active") current.start();
    return this.#current("download", order, async (order, run) => {
      const name = this.downloadName;
      const job = await this.#job(order, false, "Making the file", run).catch((error) => {
        if (error.code === "unwritable_format") this.choose({ unwritable: error.message });
        throw error;
      });
      const onProgress = (share) => run.tell("Fetching the file", share);
      deliver(await request(`${jobPath(job.id)}/result`, { ...run.options, type: "blob", patience: 2000, onProgress }), name);
      return { job, name };
    });
  }

  /** Where the service has lost the take, all starts again from the file. */
  retry(step) {
    if (!GONE.includes(step.error?.code)) return step.start();
    this.discard();
    this.choose({ jobs: {}, uploads: [] });
  }

  discard() {
    for (const { step } of Object.values(this.#steps)) step.cancel();
    Object.values(this.saved.jobs).forEach(erase);
    this.#steps = {};
  }

  #current(name, order, body) {
    const key = order && JSON.stringify(order);
    if ((this.#steps[name]?.key ?? null) === key) return this.step(name);
    this.step(name)?.cancel();
    const old = this.#steps[name]?.key;
    if (name === "download" && old && old !== this.#steps.output?.key) this.#forget(old);
    delete this.#steps[name];
    if (!order) return null;
    const step = new Step(({ signal, tell }) => body(order, { tell, options: { signal, onWait: tell } }));
    this.#steps[name] = { key, step };
    return step;
  }

  #forget(key) {
    if (this.saved.jobs[key]) erase(this.saved.jobs[key]);
    delete this.saved.jobs[key];
  }

  /** The job for an order, once it has succeeded. A job that exists is taken up, so a second try repeats no work. */
  async #job(order, listen, doing, { tell, options }) {
    const { signal } = options;
    const key = JSON.stringify(order);
    if (this.#spent.delete(key)) this.#forget(key);
    if (!this.saved.jobs[key]) {
      const { id } = await (this.saved.uploads.length ? this.#submit(order, listen, options) : this.#upload(order, tell, options));
      if (signal.aborted) erase(id);
      signal.throwIfAborted();
      this.saved.jobs[key] = id;
      changed();
    }
    let unfinished = true;
    signal.addEventListener("abort", () => unfinished && !this.saved.uploads.includes(this.saved.jobs[key]) && this.#forget(key));
    tell(doing);
    const onJob = ({ status, progress }) => (status === "queued" ? tell("Waiting for its turn") : tell(doing, progress));
    const job = await follow(this.saved.jobs[key], onJob, options).catch((error) => {
      throw error.code === "job_not_found" ? this.#gone() : error;
    });
    unfinished = false;
    if (job.status === "succeeded") return job;
    this.#spent.add(key);
    throw new Problem(job.error ?? { detail: "The work was cancelled on the service." });
  }

  #submit([task, params, stems = []], listen, options) {
    const query = new URLSearchParams([...this.saved.uploads.map((id) => ["take", id]), ["task", task], ["params", JSON.stringify(params)], ["listen", listen]]);
    for (const name of this.saved.names) query.append("name", name.slice(-200));
    for (const stem of stems) query.append("zip_as", stem);
    // Never aborted: only its reply tells which job to erase.
    return request(`page/jobs?${query}`, { method: "POST", onWait: options.onWait }).catch((error) => {
      throw error.code === "job_not_found" ? this.#gone() : error;
    });
  }

  async #upload([, params], tell, options) {
    if (!this.#file) throw this.#gone();
    await this.#file.slice(0, 1).arrayBuffer().catch(() => {
      throw new Problem({ detail: "The file cannot be read. It may have been moved or changed. Add it again." });
    });
    await request("v1/jobs?limit=1", options); // learn of a wrong key before a long upload
    return request(`page/takes?${new URLSearchParams({ params: JSON.stringify(params) })}`, {
      ...options,
      method: "POST",
      headers: { "Content-Type": "application/octet-stream" },
      body: this.#file,
      patience: 10_000,
      onProgress: (share) => tell("Sending", share),
    });
  }

  #gone() {
    const advice = this.#file ? "Try again to send it anew." : "Add the file again.";
    return new Problem({ code: "job_not_found", detail: `The service does not have this take any more. ${advice}` });
  }
}
