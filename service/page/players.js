// The players. One sounds at a time, and each takes up where the last one was, so that the same moment is compared.

import { $, make, urlOf } from "./dom.js";

let current = null;

export function clearPlayers() {
  $("players").replaceChildren();
  $("switch").hidden = true;
  current = null;
}

export function addPlayer(label, blob) {
  const player = make("audio", { controls: true, preload: "auto", src: urlOf(blob) });
  player.setAttribute("aria-label", label);
  player.onplay = () => takeOver(player);
  player.onseeking = () => current?.paused && (current = player); // a place that was chosen by hand is kept
  player.onerror = () => player.replaceWith(make("small", {}, "This browser cannot play the file's format."));
  $("players").append(make("li", {}, make("span", {}, label), player));
  return player;
}

export function offerSwitch(before, after) {
  const name = () => ($("switch").textContent = current === after ? "Switch to before" : "Switch to after");
  $("switch").onclick = () => (current === after ? before : after).play().catch(() => {});
  for (const player of [before, after]) player.onplaying = player.onpause = name;
  $("switch").hidden = false;
  name();
}

function takeOver(player) {
  const last = current;
  current = player;
  if (!last || last === player) return;
  last.pause();
  player.currentTime = last.ended ? 0 : last.currentTime;
}
