// What the workloads in a changing cluster share. `src/cluster.rs` says what they must do.

import { setTimeout as sleep } from "node:timers/promises";
import { Cluster } from "ioredis";
import { address } from "./common.js";

export const tags = String(process.env.TAGS).split(" ");

/**
 * A command on several keys is told to try again for as long as its slot is on its way.
 * @returns {Cluster}
 */
export function connect() {
  const cluster = new Cluster([address], { maxRedirections: 300, retryDelayOnMoved: 10 });
  // It finds another node by itself.
  cluster.on("error", () => {});
  return cluster;
}

/**
 * Adds jobs until it is told to stop, and gives their number.
 * @param {Cluster} cluster
 * @param {(queue: number, job: number) => Promise<unknown>} add
 * @returns {Promise<number>}
 */
export async function addJobs(cluster, add) {
  let added = 0;
  for (; !(await cluster.exists(`${tags[0]}stop`)); added++) {
    await add(added % tags.length, added);
    await sleep(5);
  }
  await cluster.set(`${tags[0]}added`, added);
  return added;
}
