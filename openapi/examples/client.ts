// The generated TypeScript client at work: node client.js URL KEY mix.wav sources.wav
import { readFileSync, writeFileSync } from "node:fs";

import { align, calibrate, compare, createJob, deleteJob, getJobResult, identify, inspect, linearize, watchJob, type Job } from "../../build/sdk/typescript";
import { client } from "../../build/sdk/typescript/client.gen";

async function main(baseUrl: string, key: string, recording: string, output: string) {
  client.setConfig({ baseUrl, auth: key });
  const audio = [new Blob([readFileSync(recording)])];

  const { data: report } = await inspect({ body: { audio }, throwOnError: true });

  const { data: found } = await identify({
    body: { audio, params: { method: "refined", curve_points: 11 } },
    throwOnError: true,
  });

  const { error: refused } = await identify({ body: { audio, params: { n_sources: 99 } } });

  const calibration = new Blob([JSON.stringify(found)]);
  const { data: linear } = await linearize({ body: { audio, calibration }, throwOnError: true });

  const { data: pooled } = await calibrate({ body: { audio: [...audio, ...audio] }, throwOnError: true });
  const saved = new Blob([JSON.stringify(pooled)]);
  const { data: comparison } = await compare({ body: { calibration: [saved, saved] }, throwOnError: true });

  const { data: placed } = await align({ body: { audio: [...audio, ...audio] }, throwOnError: true });

  const task = found.n_sources ? "separate" : "linearize"; // mono has no sources to tell apart
  let { data: job } = await createJob({
    body: { audio, params: { n_sources: found.n_sources }, task },
    throwOnError: true,
  });
  const path = { id: job.id };
  const { stream } = await watchJob({ path, sseMaxRetryAttempts: 3 });
  for await (const event of stream) job = event as Job;
  const { data: sources } = await getJobResult({ path, throwOnError: true });
  // The result is typed as that of identify; for linearize and separate it is a Blob.
  writeFileSync(output, Buffer.from(await (sources as unknown as Blob).arrayBuffer()));
  await deleteJob({ path, throwOnError: true });

  const summary = {
    verdict: report.verdict,
    damaged_channels: [...new Set(report.regions.map((region) => region.channel))].sort(),
    sources: found.n_sources,
    points: found.clusters[0]?.curves[0]?.x.length ?? 0, // mono and a room have no curves
    warnings: found.warnings.map((warning) => warning.code),
    refused: refused?.code,
    linearized: await linear.slice(0, 4).text(),
    agree: pooled.takes?.map((take) => take.agrees),
    differs: comparison.differs,
    matched: placed.files.map((file) => file.matched),
    job: job.status,
  };
  console.log(JSON.stringify(summary));
}

const [baseUrl, key, recording, output] = process.argv.slice(2);
main(baseUrl, key, recording, output);
