// The page of `ash demo --serve` in headless Chromium. ASH is the path of that binary, CHROMIUM
// may name the browser, and SCREENSHOT a file for a picture of the page.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { test } from "node:test";
import { chromium } from "playwright-core";

import { startServer } from "./server.js";

test("the page sends, replays and tampers", async (t) => {
  const url = await startServer(t, process.env.ASH, "demo", "--serve");
  const executablePath = process.env.CHROMIUM ?? execFileSync("which", ["chromium"], { encoding: "utf8" }).trim();
  const browser = await chromium.launch({ executablePath, args: ["--disable-quic"] });
  t.after(() => browser.close());
  const page = await browser.newPage({ viewport: { width: 1200, height: 800 } });
  const errors = [];
  page.on("pageerror", (error) => errors.push(error));
  await page.goto(url);

  const press = async (name, verdict) => {
    await page.getByRole("button", { name }).click();
    await page.getByRole("status").getByText(verdict).waitFor();
  };
  await press("Send", "200 Accepted");
  assert.match(await page.textContent("#headers"), /x-ash-proof[0-9a-f]{64}/);
  await press("Replay", "452 ASH_CTX_ALREADY_USED");
  await press("Tamper", "460 ASH_PROOF_INVALID");
  if (process.env.SCREENSHOT) await page.screenshot({ path: process.env.SCREENSHOT });

  await page.getByLabel("Your order").fill('{ "b": 1.50, "a": "<img src=x>" }');
  assert.equal(await page.textContent("#canonical"), '{"a":"<img src=x>","b":1.5}');
  await press("Send", "200 Accepted");
  assert.equal(await page.locator("img").count(), 0);

  await page.getByLabel("Your order").fill("{");
  assert.match(await page.textContent("#canonical"), /invalid JSON/);
  assert.ok(await page.getByRole("button", { name: "Send" }).isDisabled());

  const status = await page.evaluate(async () => {
    const { ashFetch } = await import("/ash.js");
    const order = await ashFetch("/api/orders?q=a+b", { method: "POST", json: { amount: 5 } });
    return (await ashFetch("/api/refunds", { method: "POST", after: order.receipt })).status;
  });
  assert.deepEqual([status, errors], [200, []]);
});
