// ioredis's cluster client: reliable queues in a cluster that changes.

import { addJobs, connect, tags } from "./changing-cluster.js";

const finish = "redis.call('LREM', KEYS[1], 1, ARGV[1]) return redis.call('HINCRBY', KEYS[2], ARGV[1], 1)";

/**
 * A primary that steps down ends the waits of its clients.
 * @param {Error} error
 * @returns {null}
 */
function unlessUnblocked(error) {
  if (!error.message.startsWith("UNBLOCKED")) throw error;
  return null;
}

const working = tags.map(async (tag) => {
  const [worker, waiting, active] = [connect(), `${tag}waiting`, `${tag}active`];
  for (let job; (job = await worker.blmove(waiting, active, "LEFT", "RIGHT", 0).catch(unlessUnblocked)) !== "stop"; ) {
    if (job !== null) await worker.eval(finish, 2, active, `${tag}done`, job);
  }
  worker.disconnect();
});
const producer = connect();
await addJobs(producer, (queue, job) => producer.rpush(`${tags[queue]}waiting`, job));
await Promise.all([...tags.map((tag) => producer.rpush(`${tag}waiting`, "stop")), ...working]);
producer.disconnect();
