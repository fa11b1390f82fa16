// Drives BullMQ for the benchmarks: one order a line on stdin, one answer a line on stdout.
// The process lasts for a whole benchmark, so that its code is compiled before it is timed.
import { once } from "node:events";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { Queue, Worker } from "bullmq";

const [host, port] = process.argv[2].split(":");
const connection = { host, port: Number(port) };
// A job is deleted as it ends and hardly any events are kept, which is BullMQ's least work.
const queue = new Queue("bench", {
  connection,
  defaultJobOptions: { removeOnComplete: true },
  streams: { events: { maxLen: 100 } },
});

const epoch = process.hrtime.bigint();
const now = () => Number(process.hrtime.bigint() - epoch);
const filler = "x".repeat(246);
const bodyOf = (number) => String(number).padStart(10, "0") + filler;
const numberOf = (body) => (body.slice(10) === filler ? Number(body.slice(0, 10)) : -1);

async function fill({ jobs, callers, batch }) {
  let next = 0;
  const call = async () => {
    while (next < jobs) {
      const first = next;
      next = Math.min(jobs, first + batch);
      await (batch === 1
        ? queue.add("job", bodyOf(first))
        : queue.addBulk(Array.from({ length: next - first }, (_, i) => ({ name: "job", data: bodyOf(first + i) }))));
    }
  };
  const began = now();
  await Promise.all(Array.from({ length: callers }, call));
  return { took: now() - began };
}

// drain returns once every job is settled. Connecting is not timed.
async function drain({ jobs, workers, concurrency, limiter }) {
  const at = [];
  const numbers = [];
  const handle = async (job) => {
    at.push(now());
    numbers.push(numberOf(job.data));
  };
  const all = Array.from({ length: workers }, () => new Worker("bench", handle, { connection, concurrency, limiter, autorun: false }));
  await Promise.all(all.map((worker) => worker.waitUntilReady()));
  const began = now();
  await new Promise((resolve, reject) => {
    let settled = 0;
    for (const worker of all) {
      worker.on("completed", () => ++settled === jobs && resolve()).on("error", reject);
      worker.run().catch(reject);
    }
  });
  const took = now() - began;
  await Promise.all(all.map((worker) => worker.close(true)));
  await queue.removeRateLimitKey();
  return { took, at, numbers };
}

// trickle submits one job at a time to a waiting worker, and times each until its handler starts.
async function trickle({ jobs, pause }) {
  let started;
  const worker = new Worker("bench", async () => void (started = now()), { connection, concurrency: 1 });
  await worker.waitUntilReady();
  const waits = [];
  for (let i = 0; i < jobs; i++) {
    await sleep(pause / 1e6);
    const settled = once(worker, "completed");
    const sent = now();
    await Promise.all([queue.add("job", bodyOf(i)), settled]);
    waits.push(started - sent);
  }
  await worker.close(true);
  return { waits };
}

for await (const line of createInterface({ input: process.stdin })) {
  const order = JSON.parse(line);
  console.log(JSON.stringify(await { fill, drain, trickle }[order.do](order)));
}
await queue.close();
