// The waveform's view of a recording, and what a pointer does to it: seek, select, zoom and pan.

import { $ } from "./dom.js";
import { chunksFor, drawMap, drawScene, heightFor } from "./drawing.js";

const CLOSEST_FRAMES = 64;
const DRAG_PIXELS = 4;
const GRIP_PIXELS = 7;

const clamp = (value, low, high) => Math.max(low, Math.min(value, high));

export class Waveform {
  scene = null;
  /** [start, stop] in frames, as are `selection` and `worst`. */
  view = [0, 1];
  selection = null;
  worst = null;
  #cursor = 0;
  #drawing = false;
  #dragging = false;

  constructor({ onSeek, onSelect }) {
    const box = $("wave");
    box.onpointerdown = (event) => this.#drag(event, onSeek, onSelect);
    box.addEventListener("pointermove", (event) => (box.style.cursor = this.#gripAt(event) < 0 ? "" : "ew-resize"));
    box.addEventListener("wheel", (event) => this.#wheel(event), { passive: false });
    $("map").onpointerdown = (event) => track(event, (move) => this.#centre(shareAt(move, $("map")) * this.scene.frames));
    const redraw = () => this.scene && this.show(this.scene);
    new ResizeObserver(redraw).observe($("map"));
    matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);
  }

  get length() {
    return this.view[1] - this.view[0];
  }

  show(scene, view = this.view) {
    this.scene = scene;
    $("wave").style.height = `${heightFor(scene.lanes.length)}px`;
    if ($("map").clientWidth) drawMap($("map-canvas"), scene);
    this.#look(view[0], view[1] - view[0]);
  }

  /** Keeps `frame` where it is: by default the cursor, if that is in view. */
  zoom(factor, frame = this.#sees(this.#cursor) ? this.#cursor : this.view[0] + this.length / 2) {
    const length = clamp(this.length / factor, CLOSEST_FRAMES, this.scene.frames);
    this.#look(frame - ((frame - this.view[0]) * length) / this.length, length);
  }

  fit(start = 0, stop = this.scene.frames, margin = 0) {
    this.#look(start - margin, stop - start + 2 * margin);
  }

  reveal(frame) {
    if (!this.#sees(frame)) this.#centre(frame);
  }

  /** The view turns the page when a playing cursor leaves it, unless it is so close that the pages would flicker. */
  mark(cursor, selection, playing) {
    if (playing && this.#sees(this.#cursor) && !this.#sees(cursor) && this.length > this.scene.rate / 2) this.#look(cursor - this.length / 20, this.length);
    this.#cursor = cursor;
    if (!this.#dragging) this.selection = selection;
    this.#place();
  }

  #sees(frame) {
    return frame >= this.view[0] && frame <= this.view[1];
  }

  #centre(frame) {
    this.#look(frame - this.length / 2, this.length);
  }

  #look(start, length) {
    length = Math.min(Math.max(length, CLOSEST_FRAMES), this.scene.frames);
    start = clamp(start, 0, this.scene.frames - length);
    this.view = [start, start + length];
    this.#place();
    this.#draw();
  }

  #draw() {
    if (this.#drawing) return;
    this.#drawing = true;
    requestAnimationFrame(() => {
      this.#drawing = false;
      const { scene, view } = this;
      const width = $("wave-canvas").clientWidth;
      if (!width) return;
      drawScene($("wave-canvas"), scene, view);
      const signals = new Set(scene.lanes.flatMap((lane) => lane.layers.map((layer) => layer.signal)));
      const missing = [...signals].flatMap((signal) => chunksFor(signal, view, width).filter((i) => !signal.chunkAtHand(i)).map((i) => signal.chunk(i)));
      // Without the samples, the overview's coarser picture stays.
      if (missing.length) Promise.all(missing).then(() => this.view === view && drawScene($("wave-canvas"), scene, view), () => {});
    });
  }

  #place() {
    const put = (id, range, [start, stop]) => {
      const [left, right] = (range ?? [0, 0]).map((frame) => (100 * (frame - start)) / (stop - start));
      $(id).hidden = !range || right < 0 || left > 100;
      Object.assign($(id).style, { left: `${Math.max(left, -1)}%`, width: `${Math.min(right, 101) - Math.max(left, -1)}%` });
    };
    const whole = [0, this.scene.frames];
    put("cursor", [this.#cursor, this.#cursor], this.view);
    put("selected", this.selection, this.view);
    put("worst-mark", this.worst, this.view);
    put("map-cursor", [this.#cursor, this.#cursor], whole);
    put("map-view", this.length < this.scene.frames ? this.view : null, whole);
  }

  #frameAt(event) {
    return Math.round(this.view[0] + shareAt(event, $("wave")) * this.length);
  }

  /** Which end of the selection the pointer is on, or -1. */
  #gripAt(event) {
    const reach = (GRIP_PIXELS * this.length) / $("wave").clientWidth;
    return this.selection?.findIndex((frame) => Math.abs(frame - this.#frameAt(event)) <= reach) ?? -1;
  }

  #drag(down, onSeek, onSelect) {
    const grip = this.#gripAt(down);
    const anchor = grip >= 0 ? this.selection[1 - grip] : down.shiftKey ? this.#cursor : this.#frameAt(down);
    const move = (event) => {
      if (!(this.#dragging ||= down.shiftKey || Math.abs(event.clientX - down.clientX) > DRAG_PIXELS)) return;
      this.selection = [anchor, this.#frameAt(event)].sort((a, b) => a - b);
      this.#place();
    };
    track(down, move, (event) => {
      const dragged = this.#dragging;
      this.#dragging = false;
      if (event.type === "pointercancel") onSeek(this.#cursor); // the finger scrolled the page
      else if (dragged) onSelect(this.selection);
      else onSeek(this.#frameAt(event));
    });
  }

  /** A pinch on a touchpad comes as the wheel with Ctrl. The wheel alone is left to scroll the page. */
  #wheel(event) {
    const pixels = event.deltaMode ? 16 : 1;
    const sideways = event.shiftKey ? event.deltaX || event.deltaY : Math.abs(event.deltaX) > Math.abs(event.deltaY) && event.deltaX;
    if (event.ctrlKey || event.metaKey) this.zoom(2 ** clamp((-event.deltaY * pixels) / 60, -1, 1), this.#frameAt(event));
    else if (sideways) this.#look(this.view[0] + (sideways * pixels * this.length) / $("wave").clientWidth, this.length);
    else return;
    event.preventDefault();
  }
}

function shareAt(event, element) {
  const { left, width } = element.getBoundingClientRect();
  return clamp((event.clientX - left) / width, 0, 1);
}

function track(down, onMove, onEnd) {
  if (down.button) return;
  const element = down.currentTarget;
  element.setPointerCapture(down.pointerId);
  element.onpointermove = onMove;
  element.onpointerup = element.onpointercancel = (event) => {
    element.onpointermove = element.onpointerup = element.onpointercancel = null;
    onEnd?.(event);
  };
  onMove(down);
}
