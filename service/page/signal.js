// A recording that stays on the service: its overview, and any second of its samples on demand.
// service/task/listening.py describes both formats.

import { request } from "./api.js";

const HEAD_BYTES = 48;
const CACHE_BYTES = 48 << 20;
const PATIENCE_MS = 10_000;
const cache = new Map(); // in order of last use

export class Signal {
  static async load(job, options) {
    const files = `page/jobs/${job.id}`;
    const overview = await request(`${files}/overview`, { ...options, type: "arraybuffer" });
    return new Signal(overview, `${files}/samples`);
  }

  constructor(overview, path) {
    [this.rate, this.channels, this.frames, this.bucket, this.step, this.streams] = new Float64Array(overview, 0, 6);
    this.table = new Int16Array(overview, HEAD_BYTES);
    this.path = path;
    this.buckets = Math.ceil(this.frames / this.bucket);
    this.chunkFrames = this.bucket * Math.ceil(this.rate / this.bucket);
    this.peak = Math.max(0, ...Array.from({ length: this.channels }, (_, c) => this.extremes(c, 0, this.buckets).map(Math.abs)).flat());
    /** Whether two channels or more hold sound of their own: not silence, and not a copy of another. */
    this.canBeSeparated = this.#channelsDiffer();
  }

  /** Whether it holds this audio stream of its file. */
  holds(stream = 0) {
    return Math.floor(this.streams / 2 ** stream) % 2 === 1;
  }

  #channelsDiffer() {
    const { table, channels } = this;
    const [first, ...others] = [...Array(channels).keys()].filter((c) => this.extremes(c, 0, this.buckets).some(Boolean));
    for (let at = 1; at < table.length; at += 3 * channels) {
      if (others.some((c) => Math.abs(table[at + 3 * c] - table[at + 3 * first]) > 1)) return true;
    }
    return false;
  }

  /** The lowest and the highest sample of a channel in these buckets. */
  extremes(channel, first, stop) {
    const { table, channels, step } = this;
    let [low, high] = [Infinity, -Infinity];
    for (let at = 3 * (first * channels + channel), end = 3 * Math.min(stop, this.buckets) * channels; at < end; at += 3 * channels) {
      if (table[at] < low) low = table[at];
      if (table[at + 1] > high) high = table[at + 1];
    }
    return [low * step, high * step];
  }

  /** A bucket's mean square, weighted as loudness is. */
  power(channel, bucket) {
    return (this.table[3 * (bucket * this.channels + channel) + 2] * this.step) ** 2;
  }

  /** The interleaved samples from frame `index * chunkFrames`. */
  chunk(index) {
    const key = `${this.path} ${index}`;
    const entry = cache.get(key) ?? this.#fetch(key, index);
    cache.delete(key);
    cache.set(key, entry);
    let bytes = 0;
    for (const [name, each] of [...cache].reverse()) if ((bytes += each.bytes) > CACHE_BYTES && each !== entry) cache.delete(name);
    return entry.promise;
  }

  /** The same, only if it is here already. */
  chunkAtHand(index) {
    return cache.get(`${this.path} ${index}`)?.samples;
  }

  #fetch(key, index) {
    const [start, stop] = [index, index + 1].map((i) => 4 * this.channels * Math.min(i * this.chunkFrames, this.frames));
    const headers = { Range: `bytes=${start}-${stop - 1}`, "Cache-Control": "no-store" };
    const entry = { bytes: stop - start };
    entry.promise = request(this.path, { headers, type: "arraybuffer", patience: PATIENCE_MS }).then((bytes) => (entry.samples = new Float32Array(bytes)));
    entry.promise.catch(() => cache.get(key) === entry && cache.delete(key));
    return entry;
  }
}
