// Numbers and names as an editor reads and writes them.

export const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
export const decibels = (ratio) => `${(20 * Math.log10(ratio)).toFixed(1)} dB`;
export const byName = (a, b) => a.name.localeCompare(b.name, "en", { numeric: true });

/** As 1:02.5, or 1:00:02.5. */
export function clock(seconds, digits = 1) {
  const [whole, part] = seconds.toFixed(digits).split(".");
  const two = (number) => String(Math.floor(number)).padStart(2, "0");
  const start = whole >= 3600 ? `${Math.floor(whole / 3600)}:${two((whole / 60) % 60)}` : Math.floor(whole / 60);
  return `${start}:${two(whole % 60)}${part ? `.${part}` : ""}`;
}

/** The seconds in 62.5, 1:02.5 or 0:01:02,5. NaN for anything else. */
export function parseClock(text) {
  if (!/^(\d+:){0,2}(\d+([.,]\d*)?|[.,]\d+)$/.test(text.trim())) return NaN;
  return text.replace(",", ".").split(":").reduce((sum, part) => 60 * sum + Number(part), 0);
}

export function duration(seconds) {
  if (seconds < 0.1) return `${Math.max(1, Math.round(1000 * seconds))} ms`;
  if (seconds < 59.95) return `${seconds.toFixed(1)} s`;
  const whole = Math.round(seconds);
  return whole < 3600 ? `${Math.floor(whole / 60)} min ${whole % 60} s` : `${Math.floor(whole / 3600)} h ${Math.floor(whole / 60) % 60} min`;
}

/** A file's name without its folders, as [stem, extension]. */
export function splitName(path) {
  const [, stem, extension = ""] = path.split("/").at(-1).match(/^(.*?)(?:(?<=.)\.(\w{1,5}))?$/s);
  return [stem, extension];
}

export function describeRegion({ kind, distortion_db: level, repairable }) {
  const what = { clipping: "clipped", saturation: "saturated", wrap_around: "wrapped around" }[kind] ?? "overloaded";
  return `${what}, distortion at ${Math.round(level)} dB${repairable ? "" : ", beyond repair"}`.replace("-", "−");
}
