// BullMQ with 16 queues, half of them with braces in their names. None of its scripts may need more than one shard.

import assert from "node:assert/strict";
import { Queue, Worker } from "bullmq";
import { Redis } from "ioredis";
import { address as connection, jobCount, jobs, until } from "./common.js";

const redis = new Redis(connection);
const names = Array.from({ length: 16 }, (_, n) => (n % 2 === 0 ? `mail${n}` : `{mail${n}}`));
const defaultJobOptions = { attempts: 2, removeOnComplete: { count: 2, age: 60 } };
const queues = names.map((name) => new Queue(name, { connection, defaultJobOptions }));
const workers = names.map(
  (name) =>
    new Worker(
      name,
      async (job) => {
        if (job.data.id % 5 === 0 && job.attemptsMade === 0) {
          throw new Error("once more");
        }
        await redis.hincrby("done", job.data.id, 1);
      },
      { connection, concurrency: 4 },
    ),
);
const optionsOf = (/** @type {number} */ id) => ({ delay: id % 7 === 0 ? 20 : 0, priority: id % 3 });
await Promise.all(jobs.map((id) => queues[id % queues.length].add("job", { id }, optionsOf(id))));
await until(async () => (await redis.hlen("done")) === jobCount);
await Promise.all([...workers, ...queues].map((part) => part.close()));

const info = await redis.info("everything");
const count = (/** @type {string} */ field) => Number(info.match(`\n${field}:(\\d+)`)?.[1]);
// A script that the machine holds up for 50 ms is run again with all shards.
assert.ok(count("scripts_on_one_shard") > 2 * jobCount && count("scripts_on_all_shards") < jobCount / 4, info);
const keyCounts = [...info.matchAll(/\nshard\d+:keys=(\d+)/g)].map((match) => Number(match[1]));
assert.ok(keyCounts.length > 1 && keyCounts.every((keys) => keys > 5), info);
await redis.quit();
