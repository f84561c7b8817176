// Draws a stretch of a recording on a canvas: from its overview, or from its samples where the view is close enough.

import { clock } from "./words.js";

const RULER = 22;
const TICK_GAP = 90;
const TICKS = [0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200];
const LINE_FRAMES = 3; // with fewer frames to a pixel, the samples are joined by a line

export const heightFor = (lanes) => RULER + lanes * (lanes === 1 ? 200 : lanes === 2 ? 120 : 72);

/** The chunks of `signal` that a view needs. None where the overview is fine enough. */
export function chunksFor(signal, [start, stop], width) {
  if ((stop - start) / width > signal.bucket / 2) return [];
  const [first, last] = [start, Math.min(stop + 1, signal.frames - 1)].map((frame) => Math.floor(frame / signal.chunkFrames));
  return Array.from({ length: last - first + 1 }, (_, i) => first + i);
}

/**
 * A scene has `rate`, `frames`, `peak` and `lanes`. A lane has a `name`, `regions`, and `layers` from back to front. A
 * layer has a `signal`, a `channel` and a `colour`.
 */
export function drawScene(canvas, scene, view) {
  const pen = new Pen(canvas, view);
  const height = (pen.height - RULER) / scene.lanes.length;
  pen.ruler(scene.rate);
  scene.lanes.forEach(({ name, regions, layers }, index) => {
    const top = RULER + index * height;
    pen.regions(regions, top, height);
    pen.box("line", 0, top, pen.width, 1);
    for (const layer of layers) pen.wave(layer, top + height / 2, (height / 2 - 6) / (scene.peak || 1));
    if (scene.lanes.length > 1) pen.label(name, top);
  });
}

/** The whole recording in one strip. */
export function drawMap(canvas, scene) {
  const pen = new Pen(canvas, [0, scene.frames]);
  pen.regions(scene.lanes.flatMap((lane) => lane.regions), 0, pen.height);
  for (const { layers } of scene.lanes) {
    const { signal, channel } = layers.at(-1);
    pen.wave({ signal, channel, colour: "before" }, pen.height / 2, (pen.height / 2 - 5) / (signal.peak || 1));
  }
}

class Pen {
  constructor(canvas, view) {
    [this.width, this.height, this.view] = [canvas.clientWidth, canvas.clientHeight, view];
    [canvas.width, canvas.height] = [this.width, this.height].map((size) => Math.round(size * devicePixelRatio));
    this.style = getComputedStyle(canvas);
    this.context = canvas.getContext("2d");
    this.context.scale(devicePixelRatio, devicePixelRatio);
    this.context.font = "12px system-ui, sans-serif";
    this.perPixel = (view[1] - view[0]) / this.width;
  }

  x(frame) {
    return (frame - this.view[0]) / this.perPixel;
  }

  use(colour) {
    this.context.fillStyle = this.context.strokeStyle = this.style.getPropertyValue(`--${colour}`);
  }

  box(colour, ...place) {
    this.use(colour);
    this.context.fillRect(...place);
  }

  label(text, top) {
    this.box("veil", 4, top + 7, this.context.measureText(text).width + 10, 18);
    this.use("ink");
    this.context.fillText(text, 9, top + 20);
  }

  ruler(rate) {
    const tick = TICKS.find((seconds) => (seconds * rate) / this.perPixel >= TICK_GAP) ?? TICKS.at(-1);
    for (let i = Math.ceil(this.view[0] / rate / tick); i * tick * rate < this.view[1]; i++) {
      const [x, text] = [Math.round(this.x(i * tick * rate)), clock(i * tick, Math.max(0, -Math.floor(Math.log10(tick))))];
      this.box("edge", x, RULER - 8, 1, 8);
      this.use("soft");
      if (x + 4 + this.context.measureText(text).width < this.width) this.context.fillText(text, x + 4, RULER - 7);
    }
  }

  /** A bar on top marks each too, so that colour is not the only sign. */
  regions(regions, top, height) {
    const path = (tall) => {
      this.context.beginPath();
      for (const { start, stop } of regions) {
        const [left, right] = [Math.max(this.x(start), 0), Math.min(this.x(stop), this.width)];
        if (right >= left) this.context.rect(left, top, Math.max(right - left, 2), tall);
      }
      this.context.fill();
    };
    this.use("damage");
    path(height);
    this.use("bad");
    path(4);
  }

  wave({ signal, channel, colour }, middle, scale) {
    const { context, perPixel } = this;
    const [start, stop] = [this.view[0], Math.min(this.view[1], signal.frames)];
    const needed = chunksFor(signal, this.view, this.width);
    const chunks = needed.map((index) => signal.chunkAtHand(index));
    const close = chunks.length > 0 && chunks.every(Boolean);
    const sample = (t) => chunks[Math.floor(t / signal.chunkFrames) - needed[0]][(t % signal.chunkFrames) * signal.channels + channel];
    const extremes = (from, to) => {
      if (!close) return signal.extremes(channel, Math.floor(from / signal.bucket), Math.ceil(to / signal.bucket));
      let [low, high] = [Infinity, -Infinity];
      for (let t = Math.floor(from); t <= Math.min(to, signal.frames - 1); t++) [low, high] = [Math.min(low, sample(t)), Math.max(high, sample(t))];
      return [low, high];
    };
    this.use(colour);
    context.beginPath();
    if (close && perPixel < LINE_FRAMES) {
      for (let t = Math.floor(start); t <= Math.min(Math.ceil(stop), signal.frames - 1); t++) context.lineTo(this.x(t), middle - scale * sample(t));
      Object.assign(context, { lineWidth: 1.75, lineJoin: "round" });
      return context.stroke();
    }
    for (let x = Math.round(this.x(start)); x < Math.round(this.x(stop)); x++) {
      const [low, high] = extremes(this.view[0] + x * perPixel, this.view[0] + (x + 1) * perPixel);
      const tall = Math.max(scale * (high - low), 1);
      context.rect(x, middle - (scale * (high + low) + tall) / 2, 1, tall);
    }
    context.fill();
  }
}
