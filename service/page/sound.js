// Copies for listening. The service's float WAV may be far louder or quieter than full scale, in up to 12 channels.

export const LISTEN_SECONDS = 300; // bounds the memory that the players take
const TARGET_RMS = 0.1;
const MAX_PEAK = 0.98;

/** The start of one of the service's WAV files, as one array for each channel. */
export async function readFloatWav(blob) {
  const head = new DataView(await blob.slice(0, 256).arrayBuffer());
  const chunks = {};
  for (let at = 12; !chunks.data; at += 8 + head.getUint32(at + 4, true)) {
    chunks[String.fromCharCode(...new Uint8Array(head.buffer, at, 4))] = at + 8;
  }
  const count = head.getUint16(chunks["fmt "] + 2, true);
  const rate = head.getUint32(chunks["fmt "] + 4, true);
  const samples = new Float32Array(await blob.slice(chunks.data, chunks.data + 4 * count * rate * LISTEN_SECONDS).arrayBuffer());
  return Array.from({ length: count }, (_, c) => {
    const channel = new Float32Array(samples.length / count);
    for (let t = 0; t < channel.length; t++) channel[t] = samples[t * count + c];
    return channel;
  });
}

/** The channels of the user's files. Throws where the browser does not know their format. */
export async function decodeFiles(files, rate) {
  const context = new OfflineAudioContext(1, 1, rate);
  const buffers = await Promise.all(files.map(async (file) => context.decodeAudioData(await file.arrayBuffer())));
  return buffers.flatMap((buffer) => Array.from({ length: buffer.numberOfChannels }, (_, c) => buffer.getChannelData(c)));
}

/** A 16-bit WAV at a common loudness, lowered where its peak would clip. */
export function levelledWav(channels, rate) {
  const frames = Math.min(...channels.map((channel) => channel.length));
  const count = channels.length;
  let peak = 0;
  let energy = 0;
  for (const channel of channels) {
    for (let t = 0; t < frames; t++) {
      peak = Math.max(peak, Math.abs(channel[t]));
      energy += channel[t] ** 2;
    }
  }
  const gain = peak && 32767 * Math.min(TARGET_RMS / Math.sqrt(energy / frames / count), MAX_PEAK / peak);
  const samples = new Int16Array(frames * count);
  channels.forEach((channel, c) => {
    for (let t = 0; t < frames; t++) samples[t * count + c] = Math.round(gain * channel[t]);
  });
  const words = (...values) => new Uint32Array(values);
  const pair = (low, high) => low + high * 65536;
  const format = words(16, pair(1, count), rate, 2 * count * rate, pair(2 * count, 16));
  const parts = ["RIFF", words(36 + samples.byteLength), "WAVEfmt ", format, "data", words(samples.byteLength), samples];
  return new Blob(parts, { type: "audio/wav" });
}
