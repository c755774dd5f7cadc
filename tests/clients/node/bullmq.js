// BullMQ, with no hash tag in its prefix: priorities, delays, retries and flows.

import assert from "node:assert/strict";
import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";
import { Redis } from "ioredis";
import { address as connection, jobCount, jobs, until } from "./common.js";

const DELAY_MS = 300;
const redis = new Redis(connection);
const [ranked, delayed, flaky, children] = [0, 1, 2, 3].map((kind) => jobs.slice(1).filter((job) => job % 4 === kind));

/**
 * @param {string} queue
 * @param {number} concurrency
 * @param {(job: import("bullmq").Job<{ id: number }>) => void | Promise<void>} check Throws to fail the attempt.
 * @returns {Worker}
 */
function startWorker(queue, concurrency, check) {
  const worker = new Worker(
    queue,
    async (job) => {
      await check(job);
      await redis.hincrby("done", String(job.data.id), 1);
      return job.data.id;
    },
    { connection, concurrency },
  );
  return worker.on("error", (error) => assert.fail(error));
}

/**
 * Runs workers until so many jobs are completed, and checks that nothing else is left.
 * @param {Queue} queue
 * @param {number} completed
 * @param {Worker[]} workers
 * @returns {Promise<void>}
 */
async function drain(queue, completed, workers) {
  await until(async () => (await queue.getJobCountByTypes("completed", "failed")) >= completed);
  await Promise.all(workers.map((worker) => worker.close()));
  assert.deepEqual((await queue.getFailed()).map((job) => job.failedReason), []);
  assert.equal(await queue.getJobCountByTypes("waiting", "active", "delayed", "prioritized", "waiting-children"), 0);
  await queue.close();
}

/** @returns {Promise<void>} */
async function priorities() {
  const queue = new Queue("ranked", { connection });
  await queue.addBulk(ranked.map((id) => ({ name: "ranked", data: { id }, opts: { priority: jobCount - id } })));
  /** @type {number[]} */
  const order = [];
  await drain(queue, ranked.length, [startWorker("ranked", 1, (job) => void order.push(job.data.id))]);
  assert.deepEqual(order, ranked.toReversed());
}

/** @returns {Promise<void>} */
async function delaysAndRetries() {
  const queue = new Queue("mixed", { connection });
  const events = new QueueEvents("mixed", { connection, lastEventId: "0" });
  let heard = 0;
  events.on("completed", () => heard++);
  const workers = [1, 2, 3].map(() =>
    startWorker("mixed", 4, (job) => {
      assert.ok(job.name !== "delayed" || Date.now() >= job.timestamp + DELAY_MS, "a delayed job ran early");
      assert.ok(job.name !== "flaky" || job.attemptsMade === 2, "only the third attempt succeeds");
    }),
  );
  const retries = { attempts: 3, backoff: { type: "exponential", delay: 20 } };
  await Promise.all([
    ...delayed.map((id) => queue.add("delayed", { id }, { delay: DELAY_MS })),
    ...flaky.map((id) => queue.add("flaky", { id }, retries)),
  ]);
  await drain(queue, delayed.length + flaky.length, workers);
  await until(() => heard === delayed.length + flaky.length);
  await events.close();
}

/** @returns {Promise<void>} */
async function flow() {
  const producer = new FlowProducer({ connection });
  const parentWorker = startWorker("parents", 1, async (job) => {
    assert.deepEqual(new Set(Object.values(await job.getChildrenValues())), new Set(children));
  });
  const childWorkers = [1, 2].map(() => startWorker("children", 3, () => {}));
  await producer.add({
    name: "parent",
    queueName: "parents",
    data: { id: 0 },
    children: children.map((id) => ({ name: "child", queueName: "children", data: { id } })),
  });
  await drain(new Queue("children", { connection }), children.length, childWorkers);
  await drain(new Queue("parents", { connection }), 1, [parentWorker]);
  await producer.close();
}

await Promise.all([priorities(), delaysAndRetries(), flow()]);
await redis.quit();
