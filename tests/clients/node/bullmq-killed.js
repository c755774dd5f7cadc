// Leaves a BullMQ queue whose worker has been killed in the middle of a job, and an idle one whose worker lives until
// this program's input ends.

import assert from "node:assert/strict";
import { fork } from "node:child_process";
import { once } from "node:events";
import { Queue, Worker } from "bullmq";
import { address as connection, until } from "./common.js";

if (process.send) {
  const worker = new Worker("mail", (job) => (job.name === "hangs" ? new Promise(() => {}) : Promise.resolve()), { connection });
  await worker.waitUntilReady();
} else {
  const [mail, reports] = ["mail", "reports"].map((name) => new Queue(name, { connection }));
  const child = fork(import.meta.filename);
  await mail.addBulk(["quick", "quick", "hangs"].map((name) => ({ name, data: {} })));
  await until(async () => (await mail.getCompletedCount()) === 2 && (await mail.getActiveCount()) === 1);
  child.kill("SIGKILL");
  await once(child, "exit");
  await mail.addBulk(Array.from({ length: 40 }, () => ({ name: "quick", data: {} })));

  const worker = new Worker("reports", () => Promise.resolve(), { connection });
  // Its next look for a job may come while memory is full.
  worker.on("error", (error) => assert.match(error.message, /^OOM/));
  await reports.addBulk(Array.from({ length: 5 }, () => ({ name: "quick", data: {} })));
  await until(async () => (await reports.getCompletedCount()) === 5);
  console.log("staged");
  await once(process.stdin.resume(), "end");
  await Promise.all([worker.close(true), mail.close(), reports.close()]);
}
