// Uses the page of a server on which the incidents are staged. With SCREENSHOTS set, it saves pictures in that folder.

import assert from "node:assert/strict";
import { writeFile } from "node:fs/promises";
import { Redis } from "ioredis";
import { withTab } from "./chromium.js";
import { address, until } from "./common.js";

const redis = new Redis({ ...address, lazyConnect: true });

await withTab(async (send) => {
  /** @type {(expression: string) => Promise<any>} */
  const run = async (expression) => (await send("Runtime.evaluate", { expression, returnByValue: true })).result.value;
  /** @type {(id: string) => Promise<string>} */
  const textOf = async (id) => (await run(`document.getElementById("${id}")?.innerText`).catch(() => "")) ?? "";
  /** @type {(name: string, width: number, scheme: string) => Promise<void>} */
  const look = async (name, width, scheme) => {
    await send("Emulation.setDeviceMetricsOverride", { width, height: 900, deviceScaleFactor: 1, mobile: false });
    await send("Emulation.setEmulatedMedia", { features: [{ name: "prefers-color-scheme", value: scheme }] });
    assert.equal(await run("document.documentElement.scrollWidth"), width, `${name} does not fit`);
    const background = await run("getComputedStyle(document.documentElement).backgroundColor");
    assert.equal(background === "rgb(255, 255, 255)", scheme === "light");
    if (process.env.SCREENSHOTS) {
      const clip = { x: 0, y: 0, width, height: await run("document.documentElement.scrollHeight"), scale: 1 };
      const { data } = await send("Page.captureScreenshot", { clip, captureBeyondViewport: true });
      await writeFile(`${process.env.SCREENSHOTS}/${name}.png`, data, "base64");
    }
  };

  await send("Page.navigate", { url: `http://127.0.0.1:${process.env.HTTP_PORT}/?still` });
  await until(async () => (await textOf("pause")) === "Resume");
  const attention = await textOf("attention");
  for (const sentence of [
    /^Memory is full, and pushes and other writes get -OOM/m,
    /^celery: 25,000 jobs, oldest \d+ \w+, no worker for \d+ \w+/m,
    /^bull:mail:wait: 40 jobs, oldest \d+ \w+, no worker for \d+ \w+/m,
    /^bull:mail:active: 1 job, .* 1 taken by a worker that has disconnected/m,
    /^orders: consumer dead of group billing holds 300 entries and has been quiet for \d+ \w+/m,
    /^working:7: 2 jobs, .* 2 taken by a worker that has disconnected/m,
  ]) {
    assert.match(attention, sentence);
  }
  assert.doesNotMatch(attention, /reports/);
  assert.doesNotMatch(await textOf("queues"), /leaderboard|audit/);
  await look("phone", 360, "light");
  await look("dark", 1280, "dark");
  await look("desktop", 1280, "light");

  // What is typed, and whatever else the window holds, outlasts the updates.
  await run(`window.mark = 1; document.querySelector("#pause").click(); document.querySelector("input").focus()`);
  await send("Input.insertText", { text: "cel" });
  await until(async () => !(await textOf("queues")).includes("bull:"));
  await redis.rpop("celery", 1000);
  await until(async () => (await textOf("queues")).includes("24,000"));
  assert.deepEqual(await run("[window.mark, document.activeElement.value]"), [1, "cel"]);

  await run(`document.querySelector("#queues a").click()`);
  await until(async () => /celery[^]*24,000[^]*Jobs waiting/.test(await textOf("queue")));
  await look("queue", 1280, "light");
  await run(`location.search = "?queue=orders"`);
  await until(async () => /dead\s+billing\s+300 entries/.test(await textOf("queue")));
  await look("queue-phone", 360, "dark");

  await redis.config("SET", "maxclients", 1);
  await until(async () => (await textOf("failure")).includes("max number of clients"));
});
await redis.quit();
