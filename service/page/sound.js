// Copies for listening. The service's audio may be far louder or quieter than full scale, in up to 12 channels.

export const LISTEN_SECONDS = 300; // bounds the memory that the players take
const TARGET_RMS = 0.1;
const MAX_PEAK = 0.98;

/** The start of one of the service's files, as one array for each channel. `audio` holds its rate and length. */
export async function readOutput(blob, audio) {
  if (blob.type !== "audio/flac") return readWav(blob);
  const share = Math.min(1, (LISTEN_SECONDS * audio.sample_rate) / audio.frames);
  return decodeFiles([blob.slice(0, Math.ceil(share * blob.size))], audio.sample_rate);
}

async function readWav(blob) {
  const view = async (start, bytes) => new DataView(await blob.slice(start, start + bytes).arrayBuffer());
  const chunks = {};
  for (let at = 12; !chunks.data; ) {
    const head = await view(at, 8);
    const size = head.getUint32(4, true);
    chunks[String.fromCharCode(...new Uint8Array(head.buffer, 0, 4))] = at + 8;
    at += 8 + size + (size % 2);
  }
  const format = await view(chunks["fmt "], 16);
  const [count, rate, bytes] = [format.getUint16(2, true), format.getUint32(4, true), format.getUint16(14, true) / 8];
  const data = await view(chunks.data, bytes * count * rate * LISTEN_SECONDS);
  const sample = {
    2: (at) => data.getInt16(at, true),
    3: (at) => data.getInt16(at + 1, true) + data.getUint8(at) / 256,
    4: (at) => data.getFloat32(at, true),
  }[bytes];
  return Array.from({ length: count }, (_, c) => {
    const channel = new Float32Array(Math.floor(data.byteLength / bytes / count));
    for (let t = 0; t < channel.length; t++) channel[t] = sample((t * count + c) * bytes);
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
