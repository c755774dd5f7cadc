// node-redis: a stream with a consumer group, whose entries a library's function acknowledges.

import assert from "node:assert/strict";
import { createClient } from "redis";
import { address as socket, jobs } from "./common.js";

const LIBRARY = `#!lua name=queue
  redis.register_function('finish', function(keys, args)
    redis.call('XACK', keys[1], 'workers', args[1])
    return redis.call('HINCRBY', keys[2], args[2], 1)
  end)`;

const [producer, ...workers] = await Promise.all([1, 2, 3, 4].map(() => createClient({ socket }).connect()));
assert.equal(await producer.functionLoad(LIBRARY), "queue");
await producer.xGroupCreate("jobs", "workers", "$", { MKSTREAM: true });

const working = workers.map(async (worker, name) => {
  while ((await worker.hLen("done")) < jobs.length) {
    const streams = await worker.xReadGroup("workers", String(name), { key: "jobs", id: ">" }, { COUNT: 5, BLOCK: 50 });
    for (const { id, message } of streams?.[0].messages ?? []) {
      assert.equal(await worker.fCall("finish", { keys: ["jobs", "done"], arguments: [id, message.job] }), 1);
    }
  }
});
await Promise.all(jobs.map((job) => producer.xAdd("jobs", "*", { job: String(job) })));
await Promise.all(working);
assert.equal((await producer.xPending("jobs", "workers")).pending, 0);
await Promise.all([producer, ...workers].map((client) => client.close()));
