// Before, after and their difference, as stereo at equal loudness.

const TARGET_RMS = 0.1;
const MAX_PEAK = 0.98;
const MAX_MATCH = 10; // a gain beyond 20 dB would only raise noise
const GATE = 0.01; // seconds with less than this share of the mean power are pauses

const sum = (values) => values.reduce((total, value) => total + value, 0);

export class Comparison {
  /**
   * `before` and `after` each have a `signal` and the `channels` of it to hear; `after` may be null.
   * `isRepair` says that the two hold the same sound, so that their loudness can be matched
   * second by second. It is always before that is turned up or down, so after is heard as it will be saved.
   */
  constructor({ before, after, isRepair }) {
    const { rate, frames, chunkFrames, channels } = before.signal;
    Object.assign(this, { before, after: after ?? before, rate, frames, chunkFrames });
    this.stereo = isRepair && channels === 2 && before.channels.length === 2;
    const [old, made] = [before, this.after].map((version) => this.#measure(version));
    const match = (first, stop) => {
      const ratio = Math.sqrt(sum(made.powers.slice(first, stop)) / sum(old.powers.slice(first, stop)));
      return Math.min(Math.max(ratio || 1, 1 / MAX_MATCH), MAX_MATCH);
    };
    const overall = match(0, Infinity);
    /** Of before, at the start of each chunk and at the end of the last. */
    this.gains = Array.from({ length: old.powers.length + 1 }, (_, k) => (isRepair ? match(Math.max(k - 1, 0), k + 1) : overall));
    const peak = old.peaks.reduce((most, each, k) => Math.max(most, each * this.gains[k], each * this.gains[k + 1], made.peaks[k]), 0);
    const floor = (GATE * sum(made.powers)) / made.powers.length;
    const sounding = made.powers.filter((power) => power > floor);
    this.volume = Math.min(TARGET_RMS / Math.sqrt(sum(sounding) / sounding.length), MAX_PEAK / peak) || 1;
  }

  /** For each version, its left and right samples from frame `start` to `stop`, which lie in one chunk. */
  async read(start, stop) {
    const index = Math.floor(start / this.chunkFrames);
    const first = index * this.chunkFrames;
    const chunks = await Promise.all([this.before, this.after].map(({ signal }) => (first < signal.frames ? signal.chunk(index) : [])));
    const sides = [0, 1].map((side) => {
      const [before, after] = [this.before, this.after].map((version, v) => this.#mix(version, chunks[v], side, start - first, stop - first));
      const changes = new Float32Array(before.length);
      const slope = (this.gains[index + 1] - this.gains[index]) / this.chunkFrames;
      for (let t = 0; t < before.length; t++) {
        changes[t] = after[t] - before[t];
        before[t] *= this.gains[index] + slope * (start - first + t);
      }
      return { before, after, changes };
    });
    return Object.fromEntries(Object.keys(sides[0]).map((version) => [version, sides.map((side) => side[version])]));
  }

  #mix({ signal, channels }, samples, side, start, stop) {
    const mixed = new Float32Array(stop - start);
    for (const c of this.stereo ? [side] : channels) {
      for (let t = start; t < stop; t++) mixed[t - start] += this.volume * (samples[t * signal.channels + c] ?? 0);
    }
    return mixed;
  }

  /** The mean power and a bound on the peak of each chunk. An encoder may leave after a little shorter than before. */
  #measure({ signal, channels }) {
    const perChunk = this.chunkFrames / signal.bucket;
    const [powers, peaks] = [[], []];
    for (let first = 0; first < this.before.signal.buckets; first += perChunk) {
      let power = 0;
      for (let b = first; b < Math.min(first + perChunk, signal.buckets); b++) for (const c of channels) power += signal.power(c, b);
      const each = channels.map((c) => (first < signal.buckets ? Math.max(...signal.extremes(c, first, first + perChunk).map(Math.abs)) : 0));
      powers.push(power / perChunk / (this.stereo ? 2 : 1));
      peaks.push(this.stereo ? Math.max(...each) : sum(each));
    }
    return { powers, peaks };
  }
}
