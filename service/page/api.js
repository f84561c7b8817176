// Calls to the service. Addresses are relative, so that the page also works behind a proxy's prefix.

const KEY_ITEM = "pnlsca-key";
const RETRY_MS = 500;
const OUTAGE_MS = 180_000; // a job outlives a restart of the service, so the page waits for one
const UNREACHABLE = 0;
const PASSING = [UNREACHABLE, 429, 502, 503, 504];

export class Problem extends Error {
  constructor({ detail, code, status: stated }, status = stated) {
    super(detail ?? (status === UNREACHABLE ? "The service could not be reached." : `The service answered with status ${status}.`));
    Object.assign(this, { code, status });
    /** Whether the fault is in what was sent, so that sending it again cannot help. */
    this.isFinal = [413, 415, 422].includes(status);
  }
}

/** Storage for this tab, which outlives a reload. A browser may refuse it, and the page then works without. */
export const session = {
  get(name) {
    try {
      return JSON.parse(sessionStorage.getItem(name));
    } catch {
      return null;
    }
  },
  set(name, value) {
    try {
      sessionStorage.setItem(name, JSON.stringify(value));
    } catch {
      // A reload will start afresh.
    }
  },
};

export const access = {
  key: session.get(KEY_ITEM) ?? "",
  /** Set by the page: resolves to a key, and is told whether an earlier one was refused. */
  ask: null,
  asking: null,
  async renew(refused) {
    if (refused !== this.key) return;
    this.asking ??= this.ask(Boolean(refused)).then((key) => {
      session.set(KEY_ITEM, (this.key = key));
      this.asking = null;
    });
    await this.asking;
  },
};

export function pause(milliseconds, signal) {
  return new Promise((resolve) => setTimeout(resolve, milliseconds)).then(() => signal?.throwIfAborted());
}

/**
 * The reply, as `type`. It asks for a key where one is needed, and tries again for `patience` milliseconds while the
 * service is away. `onWait` is told why it waits.
 */
export async function request(path, { patience = OUTAGE_MS, onWait, ...options } = {}) {
  for (let since = null; ; ) {
    const { key } = access;
    try {
      return await send(path, key, options);
    } catch (error) {
      if (error.status === 401) {
        onWait?.("Waiting for the API key");
        await access.renew(key);
        continue;
      }
      since ??= Date.now();
      if (!PASSING.includes(error.status) || error.code === "storage_full" || Date.now() - since >= patience) throw error;
      onWait?.(error.status === 429 ? "Waiting for room in the service's queue" : "Waiting for the service to come back");
      await pause(RETRY_MS, options.signal);
    }
  }
}

// Unlike fetch, XMLHttpRequest tells how far an upload has come.
function send(path, key, { method = "GET", type = "json", headers = {}, body, signal, onProgress }) {
  signal?.throwIfAborted();
  const call = Object.assign(new XMLHttpRequest(), { responseType: type === "json" ? "text" : type });
  call.open(method, path);
  if (key) call.setRequestHeader("Authorization", `Bearer ${key}`);
  for (const header of Object.entries(headers)) call.setRequestHeader(...header);
  const abort = () => call.abort();
  const release = () => signal?.removeEventListener("abort", abort);
  signal?.addEventListener("abort", abort);
  if (onProgress) (body ? call.upload : call).onprogress = ({ loaded, total }) => total && onProgress(loaded / total);
  if (body) call.upload.onload = release; // it makes a job now, and only the reply tells which one to erase
  return new Promise((resolve) => (call.onloadend = resolve, call.send(body))).then(async () => {
    release();
    if (call.status >= 200 && call.status < 300) return type === "json" ? JSON.parse(call.response || "null") : call.response;
    signal?.throwIfAborted();
    throw new Problem((await new Response(call.response).json().catch(() => null)) ?? {}, call.status);
  });
}

export const jobPath = (id) => `v1/jobs/${encodeURIComponent(id)}`;

/** Also stops a job that runs. One that cannot be erased now expires by itself. */
export function erase(id) {
  request(jobPath(id), { method: "DELETE" }).catch(() => {});
}

/** The job once it has ended. It is polled: a browser has too few connections to stream the events of many jobs. */
export async function follow(id, onJob, options) {
  for (let wait = 60; ; wait = Math.min(1.2 * wait, 700)) {
    const job = await request(jobPath(id), options);
    if (!["queued", "running"].includes(job.status)) return job;
    onJob(job);
    await pause(wait, options.signal);
  }
}
