// ioredis: a reliable queue of BLMOVE and a script, with a transaction and a subscriber.

import assert from "node:assert/strict";
import { Redis } from "ioredis";
import { address, finishScript, jobs, until } from "./common.js";

const [producer, subscriber, ...workers] = Array.from({ length: 5 }, () => new Redis(address));
const heard = new Set();
subscriber.on("message", (_, job) => heard.add(job));
await subscriber.subscribe("finished");
const sha = String(await producer.script("LOAD", finishScript));

const working = workers.map(async (worker) => {
  for (let job; (job = await worker.blmove("waiting", "active", "LEFT", "RIGHT", 0)) !== "stop"; ) {
    assert.equal(await worker.evalsha(sha, 1, "active", String(job)), 1);
  }
});
const transaction = producer.multi();
[...jobs, ...workers.map(() => "stop")].forEach((job) => transaction.rpush("waiting", job));
assert.ok((await transaction.exec())?.every(([error]) => error === null));
await Promise.all(working);
await until(() => heard.size === jobs.length);
assert.deepEqual(await producer.lrange("active", 0, -1), ["stop", "stop", "stop"]);
await Promise.all([producer, subscriber, ...workers].map((client) => client.quit()));
