// Before, after and their difference, as stereo at equal loudness.

const TARGET_RMS = 0.1;
const MAX_PEAK = 0.98;
const MAX_MATCH = 10; // a gain beyond 20 dB would only raise noise
const GATE = 0.01; // seconds with less than this share of the mean power are pauses

const sum = (values) => values.reduce((total, value) => total + value, 0);

export class Comparison {
  /**
   * `before` and `after` each have a `signal` and the `channels` of it to hear; `after` may be null. Outside `span`, in
   * frames, after is before. `isRepair` says that the two hold the same sound, so that their loudness can be matched
   * second by second. It is always before that is turned up or down, so after is heard as it will be saved.
   */
  constructor({ before, after, span, isRepair }) {
    const { rate, frames, chunkFrames, channels } = before.signal;
    Object.assign(this, { before, after: after ?? before, span: span ?? [0, frames], rate, frames, chunkFrames });
    this.stereo = isRepair && channels === 2 && before.channels.length === 2;
    const [old, made] = [this.#measure(() => before), this.#measure((frame) => (this.#within(frame) ? this.after : before))];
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
    const chunks = await Promise.all([this.before, this.after].map(({ signal }) => signal.chunk(index)));
    const sides = [0, 1].map((side) => {
      const [before, after] = [this.before, this.after].map((version, v) => this.#mix(version, chunks[v], side, start - first, stop - first));
      const changes = new Float32Array(before.length);
      const slope = (this.gains[index + 1] - this.gains[index]) / this.chunkFrames;
      for (let t = 0; t < before.length; t++) {
        if (!this.#within(start + t)) after[t] = before[t];
        changes[t] = after[t] - before[t];
        before[t] *= this.gains[index] + slope * (start - first + t);
      }
      return { before, after, changes };
    });
    return Object.fromEntries(Object.keys(sides[0]).map((version) => [version, sides.map((side) => side[version])]));
  }

  #within(frame) {
    return frame >= this.span[0] && frame < this.span[1];
  }

  #mix({ signal, channels }, samples, side, start, stop) {
    const mixed = new Float32Array(stop - start);
    for (const c of this.stereo ? [side] : channels) {
      for (let t = start; t < stop; t++) mixed[t - start] += this.volume * samples[t * signal.channels + c];
    }
    return mixed;
  }

  /** The mean power and a bound on the peak of each chunk, where `versionAt` gives the version that sounds at a frame. */
  #measure(versionAt) {
    const { bucket, buckets } = this.before.signal;
    const perChunk = this.chunkFrames / bucket;
    const [powers, peaks] = [[], []];
    for (let first = 0; first < buckets; first += perChunk) {
      let power = 0;
      const heard = new Set();
      for (let b = first; b < Math.min(first + perChunk, buckets); b++) {
        const version = versionAt(b * bucket);
        heard.add(version);
        for (const c of version.channels) power += version.signal.power(c, b);
      }
      const bounds = [...heard].map(({ signal, channels }) => {
        const each = channels.map((c) => Math.max(...signal.extremes(c, first, first + perChunk).map(Math.abs)));
        return this.stereo ? Math.max(...each) : sum(each);
      });
      powers.push(power / perChunk / (this.stereo ? 2 : 1));
      peaks.push(Math.max(...bounds));
    }
    return { powers, peaks };
  }
}
