// node-redis's helpers for JSON and Bloom filters: a queue in a document, and a filter against repeats.

import assert from "node:assert/strict";
import { createClient } from "redis";
import { address as socket, jobs } from "./common.js";

const checks = /** @type {const} */ ([2, 3]).map(async (RESP) => {
  const client = await createClient({ socket, RESP }).connect();
  const { json, bf } = client;
  const [doc, filter, copy] = [`doc:${RESP}`, `filter:${RESP}`, `copy:${RESP}`];
  assert.equal(await json.set(doc, "$", { name: "é", count: 1, on: true, tags: ["a"], inner: { count: 2.5 } }), "OK");
  assert.equal(await json.set(doc, "$.name", "x", { condition: "NX" }), null);
  assert.deepEqual(await json.get(doc, { path: "$..count" }), [1, 2.5]);
  assert.deepEqual(await json.numIncrBy(doc, "$..count", 2), [3, 4.5]);
  assert.deepEqual(await json.strAppend(doc, "!", { path: "$.name" }), [3]);
  assert.deepEqual(await json.toggle(doc, "$.on"), [0]);
  assert.deepEqual(await json.arrInsert(doc, "$.tags", 0, { b: null }), [2]);
  assert.deepEqual(await json.arrIndex(doc, "$.tags", "a"), [1]);
  assert.deepEqual(await json.type(doc, { path: "$.tags" }), ["array"]);
  assert.equal(await json.merge(doc, "$", { inner: null }), "OK");
  assert.deepEqual(await json.objKeys(doc), ["name", "count", "on", "tags"]);
  assert.equal(await json.mSet([{ key: doc, path: "$.count", value: 7 }]), "OK");
  assert.deepEqual(await json.mGet([doc, "none"], "$.count"), [[7], null]);
  assert.deepEqual(await client.multi().json.clear(doc, { path: "$.tags" }).json.del(doc, { path: "$.on" }).exec(), [1, 1]);
  assert.deepEqual(await json.get(doc), { name: "é!", count: 7, tags: [] });

  assert.deepEqual(await bf.insert(filter, ["a", "b", "a"], { CAPACITY: 1, ERROR: 0.001 }), [true, true, false]);
  assert.deepEqual(await bf.mExists(filter, ["b", "c"]), [true, false]);
  assert.equal((await bf.info(filter))["Number of filters"], 2);
  await client.copy(filter, copy);
  assert.equal(await bf.card(copy), 2);
  await client.close();
});
await Promise.all(checks);

const client = await createClient({ socket }).connect();
await client.json.set("queue", "$", [...jobs, ...jobs]);
await client.bf.reserve("seen", 1e-9, jobs.length);
for (let job; (job = await client.json.arrPop("queue")) !== null; ) {
  if (await client.bf.add("seen", String(job))) {
    await client.hIncrBy("done", String(job), 1);
  }
}
await client.close();
