// The page of `ash demo --serve` in headless Chromium. ASH is the path of that binary, and
// SCREENSHOTS may name a folder for pictures of the page.

import assert from "node:assert/strict";
import { test } from "node:test";

import { openPage, PHONE, screenshot } from "./browser.js";
import { startServer } from "./server.js";

async function openDemo(t) {
  const { page, errors } = await openPage(t, await startServer(t, process.env.ASH, "demo", "--serve"));
  const press = async (name, verdict) => {
    await page.getByRole("button", { name }).click();
    await page.getByRole("status").getByText(verdict).waitFor();
    await page.locator("#send:enabled").waitFor();
  };
  return { page, errors, press };
}

test("on a phone, each verdict is in view and says what happened", async (t) => {
  const { page, errors, press } = await openDemo(t);
  await page.setViewportSize(PHONE);
  const pressAndLook = async (name, verdict) => {
    await page.evaluate(() => scrollTo(0, 0));
    await press(name, verdict);
    for (const shown of [page.getByRole("status"), page.getByRole("button", { name })]) {
      const { x, y, width, height } = await shown.boundingBox();
      assert.ok(y >= 0 && y + height <= PHONE.height && x + width <= PHONE.width, name);
    }
    await screenshot(page, `demo-phone-${name}`);
  };

  await pressAndLook("Send", "200 Accepted");
  await pressAndLook("Replay", "The replayer cannot read the first answer");
  await pressAndLook("Tamper", "129.95 became 929.95");
  assert.deepEqual(await page.locator("#sent mark").allTextContents(), ["929.95"]);
  await pressAndLook("Lose the answer", "200 Answer recovered");
  assert.equal(await page.locator("mark").count(), 0);

  await page.getByLabel("Your order").fill('"<img src=x>"');
  await pressAndLook("Tamper", "it was wrapped in a list");
  assert.deepEqual([await page.textContent("#sent mark"), errors], ['["<img src=x>"]', []]);
});

test("the page sends, replays, tampers and gets a lost answer back", async (t) => {
  const { page, errors, press } = await openDemo(t);
  await press("Send", "200 Accepted");
  assert.match(await page.textContent("#headers"), /x-ash-proof[0-9a-f]{64}/);
  const trips = () => page.locator("#trips li").allTextContents();
  assert.deepEqual(await trips(), ["POST /ash/context → 200", "POST /api/orders → 200"]);
  assert.equal(await page.textContent("#count"), "2 round trips");
  await press("Replay", "452 ASH_CTX_ALREADY_USED");
  await press("Tamper", "460 ASH_PROOF_INVALID");
  assert.deepEqual([await page.textContent("#count"), await trips()], ["1 round trip", ["POST /api/orders → 460"]]);

  await press("Lose the answer", "200 Answer recovered");
  assert.match(await page.textContent("#reason"), /answer of run 2: the handler read \d+ bytes/);
  const [lost, ...copies] = await trips();
  assert.equal(lost, "POST /api/orders → 200, lost on the way back");
  assert.equal(copies.at(-1), "POST /api/orders → 452, with the first answer, encrypted for its signer");
  await screenshot(page, "demo");

  await page.getByLabel("Your order").fill('{ "b": 1.50, "a": "<img src=x>" }');
  assert.equal(await page.textContent("#canonical"), '{"a":"<img src=x>","b":1.5}');
  await press("Send", "answer of run 3:");
  assert.equal(await page.locator("img").count(), 0);

  await page.getByLabel("Use a book").uncheck();
  await press("Tamper", "460 ASH_PROOF_INVALID");
  assert.equal(await page.textContent("#count"), "2 round trips");

  await page.getByLabel("Your order").fill('{ "a": 1, "a": 2 }');
  await press("Send", "repeated key");

  await page.getByLabel("Your order").fill("{");
  assert.match(await page.textContent("#canonical"), /invalid JSON/);
  assert.ok(await page.getByRole("button", { name: "Send" }).isDisabled());

  const status = await page.evaluate(async () => {
    const { ashFetch } = await import("/ash.js");
    const order = await ashFetch("/api/orders?q=a+b", { method: "POST", json: { amount: 5 }, books: false });
    return (await ashFetch("/api/refunds", { method: "POST", after: order.receipt })).status;
  });
  assert.deepEqual([status, errors], [200, []]);
});
