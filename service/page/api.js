// The public API. Addresses are relative, so that the page also works behind a proxy's prefix.

const ENDED = ["succeeded", "failed", "cancelled"];
const RETRY_MS = 1000;
const MAX_RETRIES = 30; // a job outlives a restart of the service, so the page waits for one
const SHORT_UPLOAD_BYTES = 8 << 20;

export class Problem extends Error {
  constructor({ detail, title, code }, status) {
    super(detail ?? title ?? `The service answered with status ${status}.`);
    Object.assign(this, { code, status });
  }
}

export class Api {
  constructor(key, signal) {
    this.headers = key ? { Authorization: `Bearer ${key}` } : {};
    this.signal = signal;
  }

  async request(path, options = {}) {
    const response = await fetch(path, { headers: this.headers, signal: this.signal, ...options });
    if (response.ok) return response;
    throw new Problem(await response.json().catch(() => ({})), response.status);
  }

  /** Run a job, and let `take` fetch its parts as blobs. The job is then erased, which also stops a cancelled one. */
  async run(fields, onProgress, take) {
    const body = new FormData();
    for (const field of fields) body.append(...field);
    // A submit that is cut off may still make a job, with an id that nobody learns. So a short one is left to finish.
    const bytes = fields.reduce((sum, [, value]) => sum + (value.size ?? 0), 0);
    const signal = bytes > SHORT_UPLOAD_BYTES ? this.signal : null;
    const { id } = await (await this.request("v1/jobs", { method: "POST", body, signal })).json();
    const path = `v1/jobs/${encodeURIComponent(id)}`;
    const erase = () => this.request(path, { method: "DELETE", signal: null, keepalive: true }).catch(() => {});
    addEventListener("pagehide", erase);
    try {
      const job = await this.#follow(path, onProgress);
      if (job.status !== "succeeded") throw new Problem(job.error ?? { detail: `The job was ${job.status}.` });
      await take(job, async (part) => {
        const response = await this.request(`${path}/${part}`);
        return { blob: await response.blob(), headers: response.headers };
      });
    } finally {
      removeEventListener("pagehide", erase);
      await erase();
    }
  }

  async #follow(path, onProgress) {
    for (let failures = 0; ; ) {
      try {
        await this.#listen(`${path}/events`, onProgress);
        const job = await (await this.request(path)).json();
        if (ENDED.includes(job.status)) return job;
        failures = 0;
      } catch (error) {
        if (this.signal.aborted || error.status < 500 || ++failures > MAX_RETRIES) throw error;
      }
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
    }
  }

  // EventSource cannot send a key.
  async #listen(path, onProgress) {
    const reader = (await this.request(path)).body.pipeThrough(new TextDecoderStream()).getReader();
    let unfinished = "";
    for (let piece; !(piece = await reader.read()).done; ) {
      const lines = (unfinished + piece.value).split("\n");
      unfinished = lines.pop();
      for (const line of lines) if (line.startsWith("data:")) onProgress(JSON.parse(line.slice(5)));
    }
  }
}

/** What the page did, as commands for a POSIX shell. */
export function curlCommands(files, params, tasks, hasKey) {
  const quote = (text) => (/^[\w@%+=:./-]+$/.test(text) ? text : `'${text.replaceAll("'", "'\\''")}'`);
  // curl itself gives a meaning to commas, semicolons and quotes in a file name.
  const named = (name) => (/^[\w.][\w.-]*$/.test(name) ? name : `"${name.replace(/["\\]/g, "\\$&")}"`);
  const command = (task, values, more, output) => [
    "curl --fail-with-body",
    ...(hasKey ? ['-H "Authorization: Bearer $KEY"'] : []),
    ...files.map((file) => `-F ${quote(`audio=@${named(file.name)}`)}`),
    ...(Object.keys(values).length ? [`-F ${quote(`params=${JSON.stringify(values)}`)}`] : []),
    ...more,
    `${quote(new URL(`v1/${task}`, document.baseURI).href)} -o ${output}`,
  ].join(" ");
  return [
    command("identify", params, [], "result.json"),
    ...tasks.map(({ task, values, name }) => command(task, values, ["-F calibration=@result.json"], name)),
  ].join("\n\n");
}
