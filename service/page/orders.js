// What the user chose for a recording, and what is asked of the service for it: [task, params], and for a ZIP its names.

import { splitName } from "./words.js";

const INPUT_PARAMS = ["channels", "audio_stream", "sample_rate", "align"];
const SAME_CLOCK = { seconds: 0.04, ppm: 0.5 }; // microphones on one recorder seem no further apart than this
const MOST_SOURCES = 12;
const TREATMENTS = {
  repair: { task: "linearize", doing: "Repairing", suffix: "repaired" },
  bleed: { task: "separate", doing: "Removing the bleed", suffix: "no-bleed", params: { remove_bleed: true } },
  sources: { task: "separate", doing: "Separating", suffix: "sources", params: { sum_to_reference: true } },
};

const only = (params, keep) => Object.fromEntries(Object.entries(params).filter(([name]) => keep(name)));
const range = (length) => [...Array(length).keys()];
const plain = (stem) => stem.replace(/[/\\:\x00-\x1f]/g, "_").slice(0, 150);

/** `Take` adds the steps, and with them `found` and `placed`. */
export class Orders {
  /** All of these outlive a reload. */
  saved = {
    names: [], // of its files; several are its channels, or devices that recorded one event
    number: 0, // in the order in which the takes were added
    shapes: [], // of several files: each one's channels and rate
    uploads: [], // the jobs that keep those files
    jobs: {}, // the id of each job, by its order
    cancelled: {}, // the order of each step that the user stopped
    settings: {}, // the API's other params
    treatment: "repair",
    sourceCount: null,
    repairUnsure: false,
    selection: null, // [start, stop] in seconds
    span: null, // the same, of the only stretch to repair
    format: "source",
    fitPeaks: "ride",
    split: null, // a file for each channel; null leaves it to `splits`
    unwritable: null, // why the take's own format cannot be written, once the service has said so
  };
  /** What its downloads are called, where another take has the same name. */
  ownStem = null;

  get name() {
    return this.saved.names.join(" + ");
  }

  get stem() {
    return plain(this.ownStem ?? splitName(this.saved.names[0])[0]);
  }

  get treatment() {
    return TREATMENTS[this.saved.treatment];
  }

  /** The warning that a damaged take also has places where the signs are too weak to act on. */
  get doubt() {
    return this.found?.report.warnings.find(({ code }) => code === "distortion_remains");
  }

  /** A take is also unsure where one of its tracks cannot be read. It then has no figure, and nothing to try. */
  get inDoubt() {
    return (this.found?.report.verdict === "unsure" && "distortion_db" in this.found.report) || Boolean(this.doubt);
  }

  /** Whether its files must be lined up. Mono files that share a clock, or no sound, are taken as they are. */
  get aligns() {
    const files = this.placed?.files;
    if (!files) return false;
    if (this.saved.shapes.some(({ channels, rate }) => channels > 1 || rate !== this.saved.shapes[0].rate)) return true;
    const isApart = ({ start_seconds: start, drift_ppm: drift, gaps }) => start > SAME_CLOCK.seconds || Math.abs(drift) > SAME_CLOCK.ppm || gaps.length;
    return files.slice(1).some(({ matched }) => matched) && files.some((file) => !file.matched || isApart(file));
  }

  channelName(channel) {
    const { names, settings } = this.saved;
    if (names.length > 1) return this.#channel(channel).join(" ").trim();
    if (this.found.signal.channels === 1) return "Mono";
    const side = this.found.signal.channels === 2 && !settings.channels ? [" (left)", " (right)"][channel] : "";
    return `Channel ${channel}${side}`;
  }

  /** A message of the service's, with the names of joined files in the place of their channels' numbers. */
  inOwnWords(text) {
    if (this.saved.names.length < 2 || this.saved.names.some((name) => text.startsWith(`${name}: `))) return text;
    const named = (numbers) => numbers.replace(/\d+/g, (channel) => this.channelName(Number(channel)));
    const channels = /the (left|right) channel|\bchannels? (\d+(?:(?:, | and )\d+(?![.%\d]))*)/gi;
    return text.replace(channels, (_, side, numbers) => named(numbers ?? String(Number(side === "right"))));
  }

  get inspectOrder() {
    const { names, settings } = this.saved;
    const all = names.length === 1 && !settings.channels && { audio_stream: "all" };
    return ["inspect", { ...all, ...only(this.#settings, (name) => INPUT_PARAMS.includes(name)) }];
  }

  /** Of the sound that is shown, with weak signs taken for damage. */
  get suspectsOrder() {
    return ["inspect", { ...only(this.#shown, (name) => INPUT_PARAMS.includes(name)), repair_unsure: true }];
  }

  get identifyOrder() {
    return ["identify", { ...only(this.#shown, (name) => !["restore_clipping", "loudness_lufs"].includes(name)), ...this.#count }];
  }

  /** The file that is heard and downloaded. Null where there is nothing to do. */
  get outputOrder() {
    const { treatment, repairUnsure, fitPeaks } = this.saved;
    const verdict = this.found?.report.verdict;
    const unsure = repairUnsure && this.inDoubt;
    if (!verdict || (treatment === "repair" && verdict !== "damaged" && !unsure && !this.aligns)) return null;
    const [kind, bits] = this.format.split(" ");
    const file = bits === "32" ? {} : { output_format: kind, ...(bits && { output_bits: Number(bits) }), fit_peaks: fitPeaks };
    const input = treatment === "repair" && kind === "source" ? this.#settings : this.#shown; // that takes every track
    const more = { ...(unsure && { repair_unsure: true }), ...this.#count, ...(this.span && { spans: [this.span] }) };
    return [this.treatment.task, { ...input, ...this.treatment.params, ...more, ...file }, ...(this.splits ? [this.#channelStems()] : [])];
  }

  /** The stretch to which the repair is confined, if it is. */
  get span() {
    return this.saved.treatment === "repair" ? this.saved.span : null;
  }

  get keepsContainer() {
    return this.saved.names.length === 1 && this.saved.treatment !== "sources" && !this.saved.unwritable;
  }

  get canSplit() {
    return this.format !== "source" && this.found?.signal.channels > 1;
  }

  /** What came as several files goes back so, and each source gets a file, unless the user says otherwise. */
  get splits() {
    const { split, names, treatment } = this.saved;
    return this.canSplit && (split ?? (names.length > 1 || treatment === "sources"));
  }

  get format() {
    return this.saved.format === "source" && !this.keepsContainer ? "wav 24" : this.saved.format;
  }

  get downloadName() {
    return this.splits ? `${splitName(this.outputName)[0]}.zip` : this.outputName;
  }

  /** Of the result as one file. */
  get outputName() {
    const extension = this.format === "source" ? splitName(this.saved.names[0])[1] : this.format.split(" ")[0];
    return `${this.stem}-${this.treatment.suffix}${extension && `.${extension}`}`;
  }

  /** The params that every order has. */
  get #settings() {
    return { ...this.saved.settings, ...(this.aligns && { align: true }) };
  }

  /** The same, for a task on only the audio stream that is shown. */
  get #shown() {
    return { ...this.#settings, ...(this.found?.stream !== undefined && { audio_stream: this.found.stream }) };
  }

  get #count() {
    return this.saved.treatment === "sources" && this.saved.sourceCount ? { n_sources: this.saved.sourceCount } : {};
  }

  /** Of several files: the name of a channel's, and what tells it from that file's other channels. */
  #channel(channel) {
    const { names, shapes, settings } = this.saved;
    const sides = (count) => ({ 1: [""], 2: ["left", "right"] })[count] ?? range(count).map(String);
    const all = names.flatMap((name, k) => sides(shapes[k]?.channels ?? 1).map((side) => [name, side]));
    return all[settings.channels?.[channel] ?? channel] ?? [`Channel ${channel}`, ""];
  }

  #channelStems() {
    const { names, treatment } = this.saved;
    if (treatment === "sources") return range(MOST_SOURCES).map((c) => `${this.stem}-source-${c}`);
    const ofFile = ([name, side]) => `${plain(splitName(name)[0])}${side && `-${side}`}`;
    const stems = range(this.found.signal.channels).map((c) => (names.length > 1 ? ofFile(this.#channel(c)) : this.stem));
    const distinct = new Set(stems.map((stem) => stem.toLowerCase())).size === stems.length;
    return stems.map((stem, c) => `${stem}${distinct ? "" : `-${c}`}-${this.treatment.suffix}`);
  }
}
