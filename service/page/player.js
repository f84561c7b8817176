// Plays a comparison. All its versions run together on one clock and only their volumes change, so a switch has no gap.

import { pause } from "./api.js";
import { changed } from "./step.js";

const VERSIONS = ["before", "after", "changes"];
const AHEAD_SECONDS = 3;
const LEAD_SECONDS = 0.05;
const FADE_SECONDS = 0.004; // a time constant: too short to hear, and long enough to leave no click

/** A browser may refuse a rate. It then runs at its own, and each piece is played faster or slower to match. */
function contextFor(rate) {
  try {
    return new AudioContext({ sampleRate: rate });
  } catch {
    return new AudioContext();
  }
}

export class Player {
  comparison = null;
  version = "after";
  /** [start, stop] in frames. Playing that starts inside it goes round in it. */
  loop = null;
  error = null;
  waiting = false;
  #frame = 0;
  #run = null;
  #context = null;
  #rate = null;
  #volumes = null;

  get playing() {
    return this.#run !== null;
  }

  get frame() {
    const now = this.#context?.currentTime;
    const piece = this.#run?.pieces.findLast(({ time }) => time <= now);
    return piece ? Math.min(piece.start + Math.round((now - piece.time) * this.#rate), piece.stop) : this.#frame;
  }

  /** Takes up the new comparison where the old one was. */
  load(comparison) {
    this.comparison = comparison;
    if (comparison) this.seek(this.frame);
    else this.stop();
  }

  seek(frame) {
    const { playing } = this;
    this.stop();
    this.#frame = Math.max(0, Math.min(Math.round(frame), this.comparison?.frames ?? 0));
    if (playing) this.play();
  }

  hear(version) {
    this.version = version;
    for (const name of this.#volumes ? VERSIONS : []) {
      this.#volumes[name].gain.setTargetAtTime(Number(name === version), this.#context.currentTime, FADE_SECONDS);
    }
    changed();
  }

  async play() {
    if (this.playing || !this.comparison) return;
    if (this.#frame >= this.comparison.frames) this.#frame = 0;
    const run = (this.#run = { pieces: [] });
    try {
      this.#connect(this.comparison.rate);
      await this.#feed(run, this.comparison);
    } catch (error) {
      if (this.#run !== run) return;
      this.stop();
      this.error = error;
    }
  }

  stop() {
    this.#frame = this.frame;
    for (const { sources } of this.#run?.pieces ?? []) for (const source of sources) source.stop();
    this.#run = this.error = null;
    this.waiting = false;
    changed();
  }

  /** At the recording's own rate the pieces join exactly, and the browser resamples them as one stream. */
  #connect(rate) {
    if (navigator.audioSession) navigator.audioSession.type = "playback"; // or an iPhone's silent switch mutes it
    if (this.#rate !== rate) {
      const context = contextFor(rate);
      this.#context?.close();
      [this.#context, this.#rate] = [context, rate];
      this.#volumes = Object.fromEntries(VERSIONS.map((name) => [name, new GainNode(context, { gain: Number(name === this.version) })]));
      for (const volume of Object.values(this.#volumes)) volume.connect(context.destination);
    }
    this.#context.resume();
    changed();
  }

  async #feed(run, comparison) {
    const { rate, frames, chunkFrames } = comparison;
    const context = this.#context;
    const loop = this.loop && this.#frame >= this.loop[0] && this.#frame < this.loop[1] ? this.loop : null;
    const end = Math.min(loop?.[1] ?? frames, frames);
    const read = (start) => comparison.read(start, Math.min(end, (Math.floor(start / chunkFrames) + 1) * chunkFrames));
    let due = 0; // in frames of the context's clock
    for (let start = this.#frame; start < end; ) {
      const late = setTimeout(() => this.#run === run && ((this.waiting = true), changed()), 1000 * Math.max(due / rate - context.currentTime, 0.5));
      // The first piece may be very short, so the one after it must be here as well.
      const next = (Math.floor(start / chunkFrames) + 1) * chunkFrames;
      const following = due === 0 && (next < end ? read(next) : loop && read(loop[0]));
      const [versions] = await Promise.all([read(start), following]).finally(() => clearTimeout(late));
      if (this.#run !== run) return;
      if (this.waiting) (this.waiting = false), changed();
      if (due <= context.currentTime * rate) due = Math.ceil((context.currentTime + LEAD_SECONDS) * rate);
      const [time, length] = [due / rate, versions.before[0].length];
      const sources = VERSIONS.map((name) => this.#schedule(versions[name], this.#volumes[name], time));
      run.pieces = run.pieces.filter((piece, i, all) => !(all[i + 1]?.time < context.currentTime));
      run.pieces.push({ time, start, stop: start + length, sources });
      due += length;
      start = loop && start + length === end ? loop[0] : start + length;
      while (this.#run === run && due / rate - context.currentTime > (start < end ? AHEAD_SECONDS : 0)) await pause(50);
      if (this.#run !== run) return;
    }
    this.stop();
  }

  #schedule(sides, volume, time) {
    const { sampleRate } = this.#context;
    const buffer = new AudioBuffer({ numberOfChannels: 2, length: sides[0].length, sampleRate });
    sides.forEach((samples, side) => buffer.copyToChannel(samples, side));
    const source = new AudioBufferSourceNode(this.#context, { buffer, playbackRate: this.#rate / sampleRate });
    source.connect(volume);
    source.start(time);
    return source;
  }
}
