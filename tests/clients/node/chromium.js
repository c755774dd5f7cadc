// Drives a headless Chromium through its DevTools pipe.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";

/** @typedef {(method: string, params?: object) => Promise<any>} Send */

/**
 * Gives `work` a way to send commands to one tab.
 * @param {(send: Send) => Promise<void>} work
 * @returns {Promise<void>}
 */
export async function withTab(work) {
  const profile = await mkdtemp(join(tmpdir(), "hawker-chromium-"));
  const flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --no-proxy-server --hide-scrollbars";
  const browser = spawn("chromium", [...flags.split(" "), "--remote-debugging-pipe", `--user-data-dir=${profile}`], {
    stdio: ["ignore", "ignore", "ignore", "pipe", "pipe"],
  });
  const requests = /** @type {import("node:stream").Writable} */ (browser.stdio[3]);
  const replies = /** @type {import("node:stream").Readable} */ (browser.stdio[4]);
  /** @type {Map<number, (reply: any) => void>} */
  const waiting = new Map();
  let input = "";
  replies.setEncoding("utf8").on("data", (chunk) => {
    const messages = (input + chunk).split("\0");
    input = messages.pop() ?? "";
    messages.map((message) => JSON.parse(message)).forEach((reply) => waiting.get(reply.id)?.(reply));
  });
  /** @type {(method: string, params?: object, sessionId?: string) => Promise<any>} */
  const send = (method, params, sessionId) =>
    new Promise((resolve, reject) => {
      const id = waiting.size + 1;
      waiting.set(id, (reply) => (reply.error ? reject(new Error(reply.error.message)) : resolve(reply.result)));
      requests.write(`${JSON.stringify({ id, method, params, sessionId })}\0`);
    });
  try {
    const { targetId } = await send("Target.createTarget", { url: "about:blank" });
    const { sessionId } = await send("Target.attachToTarget", { targetId, flatten: true });
    await work((method, params) => send(method, params, sessionId));
  } finally {
    browser.kill();
    await once(browser, "exit");
    await rm(profile, { recursive: true, force: true, maxRetries: 10 });
  }
}
