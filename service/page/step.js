// A piece of work that the user can watch, cancel and try again.

import { $, make, setText } from "./dom.js";

/** Sends "change" whenever something on the page should be drawn again. */
export const changes = new EventTarget();
export const changed = () => changes.dispatchEvent(new Event("change"));

export class Step {
  /** "active", "done", "failed" or "cancelled". */
  state;
  value;
  error;
  #body;
  #control;

  /** `body` gets a signal, and a function that takes its progress in words and as a share. */
  constructor(body, isCancelled = false) {
    this.#body = body;
    if (isCancelled) this.state = "cancelled";
    else this.start();
  }

  async start() {
    const { signal } = (this.#control = new AbortController());
    const update = (fields) => signal.aborted || (Object.assign(this, fields), changed());
    update({ state: "active", error: null, text: "Starting", share: undefined });
    try {
      update({ value: await this.#body({ signal, tell: (text, share) => update({ text, share }) }), state: "done" });
    } catch (error) {
      update({ error, state: "failed" });
    }
  }

  cancel() {
    if (this.state !== "active") return;
    this.#control.abort();
    this.state = "cancelled";
    changed();
  }
}

/** Shows a step in the element `id`, which stands beside whatever started it. */
export class StepView {
  #step;

  constructor(id, what, retry = (step) => step.start()) {
    const root = (this.root = Object.assign($(id), { tabIndex: -1, className: "step", hidden: true }));
    // The focus goes to the box and never to its other button, so that a key pressed twice undoes nothing.
    // Neither does a double click, whose second half lands on that button.
    const button = (label, act) => make("button", { type: "button", ariaLabel: `${label}: ${what}`, onclick: ({ detail }) => detail < 2 && (root.focus(), act(this.#step)) }, label);
    this.text = make("span", { role: "status" });
    this.error = make("span", { role: "alert" });
    this.bar = make("progress", { ariaLabel: `Progress: ${what}` });
    this.cancel = button("Cancel", (step) => step.cancel());
    this.retry = button("Try again", retry);
    root.append(make("div", {}, this.text, this.error, this.bar), this.cancel, this.retry);
  }

  show(step) {
    this.#step = step;
    const state = step?.state ?? "done";
    if (state === "done" && this.root.contains(document.activeElement)) this.root.closest("section[tabindex], details, nav").focus({ preventScroll: true });
    this.root.hidden = state === "done";
    this.root.dataset.state = state;
    setText(this.text, state === "active" ? `${step.text}…` : state === "cancelled" ? "Cancelled." : "");
    setText(this.error, state === "failed" ? step.error.message : "");
    this.bar.hidden = this.cancel.hidden = state !== "active";
    this.retry.hidden = state === "active" || Boolean(step?.error?.isFinal);
    if (step?.share === undefined) this.bar.removeAttribute("value");
    else this.bar.value = step.share;
  }
}
