// The list of takes, each with its verdict, and the form that joins takes of one event.

import { $, fill, make, setText } from "./dom.js";
import { VERDICTS, summaryOf, verdictOf } from "./verdict.js";
import { byName, count, splitName } from "./words.js";

const MAX_CHANNELS = 8;
const STATES = { ...VERDICTS, done: "Waiting", failed: "Failed", cancelled: "Cancelled", active: "Checking", waiting: "Waiting" };
const SETTLED = ["damaged", "unsure", "clean", "failed", "cancelled"];

const rows = new WeakMap();
const stateOf = (take) => take.found?.report.verdict ?? (take.step("inspection") ?? take.step("alignment"))?.state ?? "waiting";

/** Sorts the worst takes to the top, and says whether it did. Only once all have a verdict, so that the rows do not jump about. */
export function putDamagedFirst(takes) {
  const [rank, level] = [(take) => SETTLED.indexOf(stateOf(take)), (take) => take.found?.report.distortion_db ?? 0];
  return takes.every((take) => rank(take) >= 0) && Boolean(takes.sort((a, b) => rank(a) - rank(b) || level(b) - level(a)));
}

/** Takes of one name download under their folders' names too, or else with a number. */
export function nameApart(takes) {
  const singles = takes.filter((take) => take.saved.names.length === 1).sort((a, b) => byName(a, b) || a.saved.number - b.saved.number);
  const stemOf = (take, folders) => [...(folders ? take.name.split("/").slice(0, -1) : []), splitName(take.name)[0]].join("-");
  const tally = (stems) => stems.reduce((uses, stem) => uses.set(stem.toLowerCase(), (uses.get(stem.toLowerCase()) ?? 0) + 1), new Map());
  const [uses, taken] = [tally(singles.map((take) => stemOf(take, false))), new Set()];
  for (const take of singles) {
    const stem = stemOf(take, uses.get(stemOf(take, false).toLowerCase()) > 1);
    take.ownStem = stem;
    for (let number = 2; taken.has(take.ownStem.toLowerCase()); number++) take.ownStem = `${stem}-${number}`;
    taken.add(take.ownStem.toLowerCase());
  }
}

export function showList(takes, current, { open, join }) {
  $("list").hidden = takes.length < 2;
  const items = takes.map((take) => rows.get(take) ?? rows.set(take, makeRow(take, open)).get(take));
  if (items.length !== $("takes").children.length || items.some((item, i) => item !== $("takes").children[i])) {
    const focused = document.activeElement;
    $("takes").replaceChildren(...items);
    focused?.focus({ preventScroll: true }); // a row loses it when it is moved
  }
  for (const take of takes) {
    const button = rows.get(take).firstChild;
    const [, badge, note] = button.children;
    const step = take.step("inspection") ?? take.step("alignment");
    button.ariaCurrent = take === current ? "true" : null;
    button.dataset.verdict = verdictOf(take) ?? stateOf(take);
    setText(badge, STATES[button.dataset.verdict]);
    setText(note, summaryOf(take) ?? step?.error?.message ?? (step?.state === "active" ? `${step.text}…` : ""));
  }
  const tally = (...states) => takes.filter((take) => states.includes(stateOf(take))).length;
  const parts = SETTLED.filter((state) => tally(state)).map((state) => `${tally(state)} ${state}`);
  if (tally("active", "waiting")) parts.push(`${tally("active", "waiting")} to go`);
  setText($("list-title"), count(takes.length, "take"));
  setText($("tally"), parts.join(", "));
  showJoining(takes.filter((take) => take.found && take.saved.names.length === 1).sort(byName), join);
}

function makeRow(take, open) {
  const parts = [make("b", {}, take.name), " ", make("span", { className: "badge" }), " ", make("small")];
  return make("li", {}, make("button", { type: "button", onclick: () => open(take) }, ...parts));
}

const unticked = new WeakSet();

function showJoining(parts, join) {
  $("joining").hidden = parts.length < 2;
  const box = (take) => {
    const onchange = ({ target }) => (target.checked ? unticked.delete(take) : unticked.add(take));
    return make("label", { className: "check" }, make("input", { type: "checkbox", checked: !unticked.has(take), onchange }), take.name);
  };
  fill($("join-choices"), parts.map((take) => take.saved.uploads).join(), () => parts.map(box));
  $("join-form").onsubmit = (event) => {
    event.preventDefault();
    const chosen = parts.filter((take) => !unticked.has(take));
    const channels = chosen.reduce((sum, take) => sum + take.found.signal.channels, 0);
    const fits = chosen.length >= 2 && channels <= MAX_CHANNELS;
    setText($("join-error"), fits ? "" : `Tick 2 or more files, with at most ${MAX_CHANNELS} channels in all.`);
    if (!fits) return;
    $("joining").open = false;
    // The first file's rate becomes that of all, so that none loses its highest sound.
    join(chosen.toSorted((a, b) => b.found.signal.rate - a.found.signal.rate));
  };
}
