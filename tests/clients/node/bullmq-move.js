// BullMQ while its data moves by FAILOVER from the server on PEER_PORT to Hawker, and back. Each job also sets fields with
// deadlines, and adds an entry to a stream that a consumer group reads.

import assert from "node:assert/strict";
import { once } from "node:events";
import net from "node:net";
import { setTimeout as sleep } from "node:timers/promises";
import { Queue, Worker } from "bullmq";
import { Redis } from "ioredis";
import { address, jobCount, jobs, until } from "./common.js";

const { host } = address;
const [hawker, peer] = [address.port, Number(process.env.PEER_PORT)].map((port) => new Redis({ host, port }));

// It stands for a name that the operator points at the new primary. Open connections stay where they are.
let primary = peer;
const proxy = net.createServer((client) => {
  const server = net.connect(Number(primary.options.port), host);
  client.pipe(server).pipe(client);
  client.on("error", () => server.destroy());
  server.on("error", () => client.destroy());
});
await once(proxy.listen(0, host), "listening");
const connection = {
  host,
  port: /** @type {net.AddressInfo} */ (proxy.address()).port,
  maxRetriesPerRequest: null,
  // A command that a former primary has refused is sent again on a new connection.
  reconnectOnError: (/** @type {Error} */ error) => (/READONLY|UNBLOCKED/.test(error.message) ? 2 : false),
};

/**
 * @param {Redis} server
 * @param {string} line
 * @returns {Promise<void>}
 */
const untilInfo = (server, line) => until(async () => (await server.info("replication")).includes(line));

/**
 * @param {Redis} to
 * @returns {Promise<void>}
 */
async function failOver(to) {
  const from = primary;
  await untilInfo(from, "state=online");
  await from.call("FAILOVER", "TO", host, Number(to.options.port));
  await untilInfo(to, "role:master");
  primary = to;
  await untilInfo(from, "master_link_status:up");
}

const doJob = `
  redis.call('HSETEX', 'leases', 'EX', 10000, 'FIELDS', 1, ARGV[1], 'held')
  redis.call('HSETEX', 'brief', 'PX', 30, 'FIELDS', 1, ARGV[1], 'held')
  redis.call('HINCRBYFLOAT', 'leases', 'cost', 0.5)
  redis.call('XADD', 'audit', '*', 'job', ARGV[1])
  return redis.call('HINCRBY', 'done', ARGV[1], 1)`;
// Every tenth entry stays pending.
const audit = `
  local read = redis.call('XREADGROUP', 'GROUP', 'auditors', 'a', 'COUNT', 3, 'STREAMS', 'audit', '>')
  for _, entry in ipairs(read and read[1][2] or {}) do
    redis.call('HINCRBY', 'audited', entry[2][2], 1)
    if entry[2][2] % 10 > 0 then redis.call('XACK', 'audit', 'auditors', entry[1]) end
  end
  return redis.call('HLEN', 'audited')`;

const redis = new Redis(connection);
await redis.xgroup("CREATE", "audit", "auditors", "0", "MKSTREAM");
const queue = new Queue("moved", { connection });
/** @type {Set<Redis>} */
const servedBy = new Set();
const work = async (/** @type {import("bullmq").Job} */ job) => {
  await sleep(30);
  await redis.eval(doJob, 0, job.data.job);
  servedBy.add(primary);
};
const workers = [1, 2].map(() => new Worker("moved", work, { connection, concurrency: 4, runRetryDelay: 50 }));
const auditing = until(async () => (await redis.eval(audit, 0)) === jobCount);

// Hawker joins when there is data to load, and each move begins with jobs waiting, delayed and active.
const steps = [
  () => hawker.replicaof(host, Number(peer.options.port)).then(() => untilInfo(hawker, "master_link_status:up")),
  () => failOver(hawker),
  () => failOver(peer),
];
const stride = jobCount / (steps.length + 1);
let step = Promise.resolve();
for (const job of jobs) {
  if (job > 0 && job % stride === 0) {
    await step;
    await until(async () => (await redis.hlen("done")) > job - stride / 2);
    step = steps[job / stride - 1]();
  }
  await queue.add("job", { job }, { delay: job % 5 === 0 ? 100 : 0, priority: job % 3 });
  await sleep(5);
}
await Promise.all([step, auditing, until(async () => (await queue.getCompletedCount()) === jobCount)]);
await Promise.all([queue, ...workers].map((part) => part.close()));

assert.equal(servedBy.size, 2);
await peer.set("end", 1);
await peer.wait(1, 0);
for (const server of [peer, hawker]) {
  assert.deepEqual(await server.hvals("audited"), Array(jobCount).fill("1"));
  assert.equal((await server.xpending("audit", "auditors"))[0], jobCount / 10);
  assert.equal(await server.hget("leases", "cost"), String(jobCount / 2));
  const lives = /** @type {number[]} */ (await server.call("HTTL", "leases", "FIELDS", jobCount, ...jobs));
  assert.ok(lives.every((seconds) => seconds > 9000));
  await until(async () => (await server.exists("brief")) === 0);
}
[redis, peer, hawker].forEach((client) => client.disconnect());
proxy.close();
