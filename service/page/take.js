// One recording, and the jobs that follow from what the user chose for it.

import { Problem, erase, follow, jobPath, pause, request } from "./api.js";
import { Orders } from "./orders.js";
import { Signal } from "./signal.js";
import { Step, changed } from "./step.js";

const GONE = ["job_not_found", "files_missing"];

export const worstOf = (regions) => regions.reduce((worst, each) => (each.distortion_db > worst.distortion_db ? each : worst), regions[0]);

export class Take extends Orders {
  #file;
  #steps = {};
  #spent = new Set(); // the keys of the jobs that failed

  constructor(saved, file) {
    super();
    Object.assign(this.saved, saved);
    this.#file = file;
  }

  /**
   * `{ report, job, signal, regions, stream }`, once it has been inspected. The report is of the whole file. The signal and
   * the regions are of its worst audio stream, which `stream` names unless it is the default one.
   */
  get found() {
    return this.step("inspection")?.value;
  }

  get placed() {
    return this.step("alignment")?.value;
  }

  get regions() {
    return this.step("suspects")?.value ?? this.found.regions;
  }

  /** Whether the file that it has made leaves none of the overloads. */
  get isRepaired() {
    const whole = !this.span && this.saved.settings.restore_clipping !== false && this.found?.report.regions.every(({ repairable }) => repairable);
    const allTracks = this.found?.report.regions.length === this.found?.regions.length || (this.format === "source" && this.saved.treatment === "repair");
    const made = this.step("output")?.value;
    return Boolean(made) && this.found.report.verdict === "damaged" && whole && allTracks && !made.job.warnings.some(({ code }) => code === "not_repairable");
  }

  step(name) {
    return this.#steps[name]?.step;
  }

  choose(choices) {
    Object.assign(this.saved, choices);
    changed();
  }

  /** What to store, so that a reload neither loses work nor starts again what was cancelled. */
  toJSON() {
    for (const [name, { key, step }] of Object.entries(this.#steps)) this.saved.cancelled[name] = step.state === "cancelled" ? key : undefined;
    return this.saved;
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
      const inspect = async (order) => {
        const job = await this.#job(order, true, "Looking for overloads", run);
        this.saved.uploads = [job.id];
        const [report, signal] = await Promise.all([request(`${jobPath(job.id)}/result`, run.options), Signal.load(job, run.options)]);
        return { job, report, signal };
      };
      const whole = await inspect(order);
      const isShown = ({ stream }) => stream === undefined || whole.signal.holds(stream);
      const worst = worstOf(whole.report.regions);
      if (!worst || isShown(worst)) return { ...whole, regions: whole.report.regions.filter(isShown) };
      const { signal, report } = await inspect(["inspect", { ...order[1], audio_stream: worst.stream }]);
      return { ...whole, signal, regions: report.regions, stream: worst.stream };
    });
  }

  /** The regions if weak signs are taken for damage. An unsure take shows them at once, so that one can listen there. */
  suspects() {
    const wanted = (this.found?.report.verdict === "unsure" && this.inDoubt) || this.outputOrder?.[1].repair_unsure;
    return this.#current("suspects", wanted ? this.suspectsOrder : null, async (order, run) => {
      const job = await this.#job(order, false, "Looking for overloads", run);
      return (await request(`${jobPath(job.id)}/result`, run.options)).regions;
    });
  }

  /** It makes the file, and what is heard of it is that file. */
  output() {
    return this.#current("output", this.outputOrder, async (order, run) => {
      const name = this.downloadName;
      const job = await this.#job(order, true, this.treatment.doing, run).catch((error) => {
        if (error.code === "unwritable_format") this.choose({ unwritable: error.message });
        throw error;
      });
      return { job, name, signal: await Signal.load(job, run.options) };
    });
  }

  /** The value of `output` for whatever has been chosen by the time that it is done. */
  async made(signal, tell) {
    if (this.output()?.state === "cancelled") this.output().start();
    for (let step; (step = this.output())?.state === "active"; await pause(50, signal)) tell(step.text, step.share);
    if (!this.output()?.value) throw this.output()?.error ?? new Problem({ detail: "The file was not made, as the work on it was stopped." });
    return this.output().value;
  }

  identification(wanted) {
    return this.#current("identification", wanted && this.found ? this.identifyOrder : null, async (order, run) => {
      const job = await this.#job(order, false, "Fitting the curves", run);
      run.tell("Drawing the figure");
      const [text, figure] = await Promise.all(["result", "figure"].map((part) => request(`${jobPath(job.id)}/${part}`, { ...run.options, type: "blob" })));
      return { text, figure, result: JSON.parse(await text.text()) };
    });
  }

  /** `deliver` gets the file and its name. Whatever else the user does meanwhile, the download goes on. */
  download(deliver) {
    if (this.step("download")?.state === "active") return;
    delete this.#steps.download;
    delete this.saved.cancelled.download;
    this.#current("download", ["download"], async (_, run) => {
      const { job, name } = await this.made(run.options.signal, run.tell);
      const onProgress = (share) => run.tell("Fetching the file", share);
      deliver(await request(`${jobPath(job.id)}/result`, { ...run.options, type: "blob", patience: 2000, onProgress }), name);
      return { job, name };
    });
  }

  /** Where the service has lost the take, all starts again from the file. */
  retry(step) {
    if (!GONE.includes(step.error?.code)) return step.start();
    this.discard();
    this.choose({ jobs: {}, uploads: [], cancelled: {} });
  }

  discard() {
    for (const { step } of Object.values(this.#steps)) step.cancel();
    Object.values(this.saved.jobs).forEach(erase);
    this.#steps = {};
  }

  #current(name, order, body) {
    const key = order && JSON.stringify(order);
    const old = this.#steps[name];
    if ((old?.key ?? null) === key) return this.step(name);
    old?.step.cancel();
    // A file in another format is seldom wanted again, and takes much room. One from another treatment is kept.
    const isFetched = this.step("download")?.state === "active" && old?.step.value;
    if (name === "output" && key && old?.treatment === this.saved.treatment && !isFetched) this.#forget(old.key);
    if (old) delete this.saved.cancelled[name];
    delete this.#steps[name];
    if (!order) return null;
    const run = ({ signal, tell }) => body(order, { tell, options: { signal, onWait: tell } }).catch((error) => {
      throw GONE.includes(error.code) ? this.#gone() : error;
    });
    const step = new Step(run, this.saved.cancelled[name] === key);
    this.#steps[name] = { key, step, treatment: this.saved.treatment };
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
    const job = await follow(this.saved.jobs[key], onJob, options);
    unfinished = false;
    if (job.status === "succeeded") return job;
    this.#spent.add(key);
    throw new Problem(job.error ?? { detail: "The work was cancelled on the service." });
  }

  #submit([task, params, stems = []], listen, options) {
    const query = new URLSearchParams([...this.saved.uploads.map((id) => ["take", id]), ["task", task], ["params", JSON.stringify(params)], ["listen", listen]]);
    for (const name of this.saved.names) query.append("name", name.slice(-200));
    if (task !== "inspect" && this.found?.stream !== undefined) query.append("stream", this.found.stream);
    for (const stem of stems) query.append("zip_as", stem);
    // Never aborted: only its reply tells which job to erase.
    return request(`page/jobs?${query}`, { method: "POST", onWait: options.onWait });
  }

  async #upload([, params], tell, options) {
    if (!this.#file) throw this.#gone();
    await this.#file.slice(0, 1).arrayBuffer().catch(() => {
      throw Object.assign(new Problem({ detail: "The file cannot be read. It may have been moved or changed. Add it again." }), { isFinal: true });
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
    const problem = new Problem({ code: "job_not_found", detail: `The service does not have this take any more. ${advice}` });
    return Object.assign(problem, { isFinal: !this.#file });
  }
}
