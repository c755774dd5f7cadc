// ioredis's cluster client: queues under several hash tags, with a script, a transaction and a subscriber.

import assert from "node:assert/strict";
import { Cluster } from "ioredis";
import { address, finishScript, jobs, until } from "./common.js";

const queues = ["a", "b", "c"];
const connect = () => new Cluster([address], { scaleReads: "all" });
const [producer, subscriber] = [connect(), connect()];
const heard = new Set();
subscriber.on("message", (_, job) => heard.add(job));
await subscriber.subscribe("finished");

const working = queues.map(async (queue) => {
  const [worker, waiting, active] = [connect(), `{${queue}}waiting`, `{${queue}}active`];
  for (let job; (job = await worker.blmove(waiting, active, "LEFT", "RIGHT", 0)) !== "stop"; ) {
    assert.equal(await worker.eval(finishScript, 1, active, String(job)), 1);
  }
  assert.deepEqual(await worker.lrange(active, 0, -1), ["stop"]);
  await worker.quit();
});
const producing = queues.map(async (queue, index) => {
  const transaction = producer.multi();
  const own = jobs.filter((job) => job % queues.length === index);
  [...own, "stop"].forEach((job) => transaction.rpush(`{${queue}}waiting`, job));
  assert.ok((await transaction.exec())?.every(([error]) => error === null));
});
await Promise.all([...producing, ...working]);
await until(() => heard.size === jobs.length);
assert.deepEqual(producer.nodes("master").map(({ options }) => options.port), [address.port]);
await Promise.all([producer.quit(), subscriber.quit()]);
