// Holds the takes, starts the work that they need, and draws the page from them whenever anything has changed.

import { access, request, session } from "./api.js";
import { showDetails } from "./details.js";
import { $, announce, setText } from "./dom.js";
import { showDownload } from "./download.js";
import { showEverything } from "./everything.js";
import { receiveFiles } from "./files.js";
import { nameApart, putDamagedFirst, showList } from "./list.js";
import { showListening } from "./listening.js";
import { showSettings } from "./settings.js";
import { changed, changes } from "./step.js";
import { Take } from "./take.js";
import { showTimeline } from "./timeline.js";
import { showVerdict } from "./verdict.js";
import { byName, count } from "./words.js";

const TAKES_ITEM = "pnlsca-takes-1"; // the number is the version of what is stored
const AT_ONCE = 2; // inspections; more would keep the open take's repair waiting in the service's queue
const TITLE = document.title;

const stored = session.get(TAKES_ITEM);
let takes = stored?.takes.map((saved) => new Take(saved)) ?? [];
let current = takes[stored?.current] ?? null;
let pending = false;
let announced = null;
let unseen = []; // takes that came together. The worst is opened, unless the user turns to one first

function render() {
  nameApart(takes);
  if (putDamagedFirst(takes) && unseen.length) [current, unseen] = [takes.find((take) => unseen.includes(take)) ?? current, []];
  if (current) current.inspection(), current.output(), current.suspects();
  let active = takes.filter((take) => take.step("inspection")?.state === "active").length;
  for (const take of takes) if (!take.step("inspection") && active++ < AT_ONCE) take.inspection();
  session.set(TAKES_ITEM, { takes, current: takes.indexOf(current) });
  document.body.dataset.takes = Math.min(takes.length, 2);
  document.title = current ? `${current.name} · pnl-sca` : TITLE;
  $("take").hidden = !current;
  showList(takes, current, { open, join });
  showEverything(takes);
  if (current) for (const show of [showTimeline, showVerdict, showDownload, showDetails, showSettings]) show(current);
  showListening(current);
  if (current?.found && announced !== current.found) announce(`${current.name}: ${(announced = current.found).report.summary}`);
}

function open(take, others = []) {
  [current, unseen] = [take, others];
  render();
  if (!$("key-form").hidden) return $("key").focus();
  (take ? $("take") : $("choose-files")).focus({ preventScroll: true });
  const { top } = $("take").getBoundingClientRect();
  if (top < 0 || top > innerHeight / 3) $("take").scrollIntoView();
}

function add(files) {
  setText($("add-error"), files.length ? "" : "There are no files in that folder.");
  if (!files.length) return;
  let last = takes.reduce((most, take) => Math.max(most, take.saved.number), 0);
  const added = files.sort(byName).map(({ name, file }) => new Take({ names: [name], number: ++last }, file));
  takes.push(...added);
  announce(`Added ${count(added.length, "take")}.`);
  open(added[0], added);
}

function join(parts) {
  const shapes = parts.map(({ found: { signal } }) => ({ channels: signal.channels, rate: signal.rate }));
  takes.push(new Take({ names: parts.flatMap((take) => take.saved.names), uploads: parts.flatMap((take) => take.saved.uploads), shapes }));
  open(takes.at(-1));
}

function remove(gone) {
  const place = takes.indexOf(current);
  for (const take of gone) take.discard();
  takes = takes.filter((take) => !gone.includes(take));
  announce(`Removed ${gone.length === 1 ? gone[0].name : count(gone.length, "take")}.`);
  open(takes[Math.min(place, takes.length - 1)] ?? null);
}

async function addExample(button, path, name) {
  if (button.ariaDisabled === "true") return;
  button.ariaDisabled = true;
  try {
    add([{ name, file: await request(path, { type: "blob", patience: 2000 }) }]);
  } catch (error) {
    setText($("add-error"), error.message);
  }
  button.ariaDisabled = false;
}

access.ask = (refused) => new Promise((resolve) => {
  $("key-form").hidden = false;
  setText($("key-error"), refused ? "That key was not accepted. Check it, and enter it again." : "");
  $("key").focus();
  $("key-form").onsubmit = (event) => {
    event.preventDefault();
    $("key-form").hidden = true;
    (current ? $("take") : $("choose-files")).focus();
    resolve($("key").value.trim());
    checkKey();
  };
});
const checkKey = () => setTimeout(() => request("v1/jobs?limit=1", { patience: 0 }).catch(() => {}));

changes.addEventListener("change", () => {
  if (pending) return;
  pending = true;
  queueMicrotask(() => ((pending = false), render()));
});
// Files that have not been sent are the only thing that a reload loses.
addEventListener("beforeunload", (event) => {
  const unsent = (take) => !Object.keys(take.saved.jobs).length && (take.step("inspection")?.state ?? "active") === "active";
  if (takes.some(unsent)) event.preventDefault();
});
receiveFiles(add);
$("clipped").onclick = () => addExample($("clipped"), "page/example", "take.wav");
$("example").onclick = () => addExample($("example"), "v1/example", "example.wav");
$("room").onclick = () => addExample($("room"), "v1/example?room=true", "room.wav");
$("remove").onclick = ({ detail }) => detail < 2 && remove([current]); // a double click would take the next one too
$("remove-all").onclick = () => confirm(`Remove all ${count(takes.length, "take")}, with their repairs? Your own files stay as they are.`) && remove(takes);
for (const type of ["pointerdown", "keydown"]) $("take").addEventListener(type, () => (unseen = []));
checkKey();
changed();
