// What the workloads share.

import { setTimeout as sleep } from "node:timers/promises";

export const address = { host: "127.0.0.1", port: Number(process.env.PORT) };
export const jobCount = Number(process.env.JOBS);
export const jobs = Array.from({ length: jobCount }, (_, job) => job);

/** Takes a job off the active list, and counts it in a key that it does not declare. */
export const finishScript = `
  redis.call('LREM', KEYS[1], 1, ARGV[1])
  redis.call('PUBLISH', 'finished', ARGV[1])
  return redis.call('HINCRBY', 'done', ARGV[1], 1)`;

/**
 * The runner's timeout ends a wait that never does.
 * @param {() => boolean | Promise<boolean>} condition
 * @returns {Promise<void>}
 */
export async function until(condition) {
  while (!(await condition())) {
    await sleep(20);
  }
}
