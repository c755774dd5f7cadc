// The benchmark's load: adds JOBS empty jobs while two workers run them, and prints the seconds that this took.

import { Queue, Worker } from "bullmq";
import { address as connection, jobCount } from "./common.js";

const BULK = 100;
const queue = new Queue("load", { connection, defaultJobOptions: { removeOnComplete: true } });
const workers = [1, 2].map(() => new Worker("load", async () => {}, { connection, concurrency: 25 }));
await Promise.all([queue, ...workers].map((part) => part.waitUntilReady()));

let completed = 0;
const finished = new Promise((resolve) => {
  workers.forEach((worker) => worker.on("completed", () => ++completed === jobCount && resolve(undefined)));
});
const startMs = performance.now();
for (let added = 0; added < jobCount; added += BULK) {
  const length = Math.min(BULK, jobCount - added);
  await queue.addBulk(Array.from({ length }, (_, index) => ({ name: "job", data: { id: added + index } })));
}
await finished;
console.log((performance.now() - startMs) / 1000);
await Promise.all([queue, ...workers].map((part) => part.close()));
