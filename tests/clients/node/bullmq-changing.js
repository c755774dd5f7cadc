// BullMQ in a cluster that changes, with jobs that are waiting, delayed and active at every step.

import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { Queue, Worker } from "bullmq";
import { addJobs, connect, tags } from "./changing-cluster.js";
import { until } from "./common.js";

const connection = connect();
const queues = tags.map((prefix) => new Queue("jobs", { connection, prefix }));
const workers = tags.map((prefix) => {
  const work = async (/** @type {import("bullmq").Job} */ job) => {
    await sleep(20);
    await connection.hincrby(`${prefix}done`, job.data.job, 1);
  };
  const worker = new Worker("jobs", work, { connection, prefix, concurrency: 4, runRetryDelay: 50, drainDelay: 1 });
  // A primary that steps down ends the wait of its worker, which then waits again.
  return worker.on("error", (error) => console.error(error.message));
});

const added = await addJobs(connection, (queue, job) =>
  queues[queue].add("job", { job }, { delay: job % 5 === 0 ? 100 : 0, priority: job % 2, removeOnComplete: 20 }),
);
const sum = async (/** @type {Promise<number>[]} */ counts) => (await Promise.all(counts)).reduce((a, b) => a + b);
await until(async () => (await sum(tags.map((tag) => connection.hlen(`${tag}done`)))) >= added);
await until(async () => (await sum(queues.map((queue) => queue.getJobCountByTypes("active", "waiting", "delayed", "prioritized")))) === 0);
assert.equal(await sum(queues.map((queue) => queue.getFailedCount())), 0);
await Promise.all([...workers, ...queues].map((part) => part.close()));
connection.disconnect();
