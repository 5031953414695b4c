// Both browser shops in headless Chromium. `.ci/web shop.test.js` builds them and runs this.
// SHOP_STORE may name a store's URL, and SCREENSHOTS a folder for pictures of the page.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { dirname, join } from "node:path";
import { after, before, describe, test } from "node:test";

import { launchBrowser, PHONE, screenshot } from "./browser.js";
import { startProcess } from "./server.js";

const MARKUP = '<img src=x onerror="alert(1)">';
const NO_ANSWER = "The shop did not answer. It is safe to try again: nothing is done twice.";
const EXPIRED = "Your sign-in has expired. Sign in to go on.";
const TEA = "1. Green tea | €4.50 | Paid";

let browser;
const cleanUps = [];
before(async () => {
  browser = await launchBrowser({ after: (cleanUp) => cleanUps.push(cleanUp) });
});
after(() => Promise.all(cleanUps.map((cleanUp) => cleanUp())));

/** Lets the next POST to this path reach the shop, and cuts the connection as its answer comes. */
async function loseNextAnswer(page, path) {
  const devtools = await page.context().newCDPSession(page);
  await devtools.send("Fetch.enable", { patterns: [{ urlPattern: `*${path}`, requestStage: "Response" }] });
  const statuses = [];
  devtools.on("Fetch.requestPaused", ({ requestId, request, responseStatusCode }) => {
    const isFirstPost = request.method === "POST" && statuses.push(responseStatusCode) === 1;
    if (isFirstPost) devtools.send("Fetch.failRequest", { requestId, errorReason: "ConnectionReset" });
    else devtools.send("Fetch.continueRequest", { requestId });
  });
  return statuses;
}

/** The requests to this path never get an answer, until `end` is called. With `reachShop`, they still run. */
async function hang(page, path, { reachShop = false } = {}) {
  const devtools = await page.context().newCDPSession(page);
  const requestStage = reachShop ? "Response" : "Request";
  await devtools.send("Fetch.enable", { patterns: [{ urlPattern: `*${path}`, requestStage }] });
  let isOver = false;
  const begun = new Promise((resolve) => {
    devtools.on("Fetch.requestPaused", ({ requestId, request }) => {
      if (isOver || request.method === "OPTIONS") devtools.send("Fetch.continueRequest", { requestId }).catch(() => {});
      else resolve();
    });
  });
  return { begun, end: () => (isOver = true) };
}

/** Starts a shop, and opens its page in a browser with no cookies. */
async function openShop(t, example, { host = "127.0.0.1", env } = {}) {
  const program = join(dirname(process.env.ASH), "examples", example);
  const flags = ["--store", process.env.SHOP_STORE ?? "memory", "--api-port", "0", "--page-port", "0"];
  const server = await startProcess(t, program, flags, env);
  const context = await browser.newContext({ viewport: { width: 1200, height: 800 } });
  t.after(() => context.close());
  // Time passes as usual, but a test can skip to the page's time limit.
  await context.clock.install();
  const shop = await openShopTab(context, server.url.replace("127.0.0.1", host));
  assert.equal(await shop.status(), "You are signed out.");
  return { ...shop, server };
}

async function openShopTab(context, origin) {
  const page = await context.newPage();
  const errors = [];
  page.on("pageerror", (error) => errors.push(error));
  await page.goto(origin);
  const api = (await page.getAttribute("#api", "content")).replace("127.0.0.1", new URL(origin).hostname);

  const status = () => page.locator("#status:not(:empty, .working)").textContent();
  const click = (name) => page.getByRole("button", { name }).click();
  const press = async (name, outcome) => {
    await click(name);
    assert.equal(await status(), outcome);
    assert.deepEqual(errors, []);
  };
  return {
    page,
    origin,
    api,
    status,
    click,
    press,
    signIn: async (name, outcome = `Welcome, ${name}.`) => {
      await page.getByLabel("Name").fill(name);
      await press("Sign in", outcome);
    },
    signOut: () => press("Sign out", "You are signed out."),
    buy: (product) => press(`Buy ${product}`, `You bought: ${product}.`),
    reload: () => page.reload().then(status),
    reachTimeLimit: () => context.clock.fastForward(15_000).then(status),
    rows: async (id) => (await page.locator(`#${id} tr`).allInnerTexts()).map((row) => row.replaceAll("\t", " | ")),
    cookie: async () => (await context.cookies())[0],
    png: (width) => page.screenshot({ clip: { x: 0, y: 0, width, height: 48 } }),
    pictureWidth: () => page.locator("#picture").evaluate((image) => image.decode().then(() => image.naturalWidth)),
    upload: async (buffer) => {
      await page.getByLabel("Your picture").setInputFiles({ name: "me.png", mimeType: "image/png", buffer });
      return status();
    },
    /** Calls as the page's script would. Gives the status and the text, or the refusal's code. */
    call: (method, path, init) =>
      page.evaluate(
        async ([api, path, init]) => {
          const { ashFetch } = await import("/ash.js");
          const customer = await (await fetch(`${api}/session`, { credentials: "include" })).json();
          return ashFetch(api + path, { ...init, headers: { ...init.headers, "x-customer": customer?.id } }).then(
            async (response) => ({ status: response.status, text: await response.text() }),
            ({ status, code }) => ({ status, code }),
          );
        },
        [api, path, { ...init, method, credentials: "include" }],
      ),
  };
}

for (const example of ["axum_browser_shop", "actix_browser_shop"]) {
  describe(example, { concurrency: 2 }, () => {
    test("one customer buys, and then another in the same tab", async (t) => {
      const shop = await openShop(t, example);
      assert.notEqual(shop.api, shop.origin);

      await shop.signIn("Ada");
      await shop.buy("Green tea");
      await shop.buy("Stoneware mug");
      const adasOrders = ["1. Green tea | €4.50 | Paid", "2. Stoneware mug | €12.00 | Paid"];
      assert.deepEqual(await shop.rows("orders"), adasOrders);
      assert.deepEqual((await shop.rows("calls")).slice(1, 4), [
        "GET /api/orders | 200 | from a book | 1",
        "POST /api/payments | 200 | from a book | 1",
        "POST /api/orders | 200 | from a book | 1",
      ]);
      await screenshot(shop.page, example);
      await shop.signOut();
      assert.doesNotMatch(await shop.page.content(), /Ada|Paid/);

      // The module tries a page of Ada's book first.
      const refused = shop.page.waitForResponse((response) => response.status() === 461);
      await shop.signIn("Ben");
      const refusal = await refused;
      const page = refusal.request().headers()["x-ash-context-id"];
      assert.match(page, /^ashb_/);
      assert.equal((await refusal.json()).unused, page);
      assert.equal((await shop.rows("calls"))[2], "GET /api/products | 200 | fetched | 3");
      assert.deepEqual(await shop.rows("orders"), []);

      await shop.buy("Cast-iron teapot");
      assert.deepEqual(await shop.rows("orders"), ["1. Cast-iron teapot | €39.00 | Paid"]);
      assert.equal((await shop.rows("calls"))[1], "GET /api/orders | 200 | from a book | 1");

      await shop.signOut();
      await shop.signIn("Ada");
      await shop.page.reload();
      assert.equal(await shop.status(), "Welcome, Ada.");
      assert.deepEqual(await shop.rows("orders"), adasOrders);
    });

    test("under localhost, a purchase whose answers are lost makes one paid order", async (t) => {
      const shop = await openShop(t, example, { host: "localhost" });
      await shop.signIn("Ada");
      const orders = await loseNextAnswer(shop.page, "/api/orders");
      const payments = await loseNextAnswer(shop.page, "/api/payments");

      await shop.buy("Green tea");
      for (const statuses of [orders, payments]) assert.deepEqual([...new Set(statuses)], [200, 452]);
      assert.deepEqual(await shop.rows("orders"), ["1. Green tea | €4.50 | Paid"]);
      const [, , payment, order] = await shop.rows("calls");
      assert.match(order, /^POST \/api\/orders \| 200, given again/);
      assert.match(payment, /^POST \/api\/payments \| 200, given again/);
    });

    test("a purchase waits through a failed sign-in, and goes on only for its own customer", async (t) => {
      const shop = await openShop(t, example);
      const buyWithExpiredSignIn = async () => {
        await shop.page.context().clearCookies();
        await shop.press("Buy Green tea", EXPIRED);
      };
      await shop.signIn("Ada");
      await buyWithExpiredSignIn();
      await shop.signIn(" ", "A name has 1 to 40 characters.");
      await shop.page.route("**/session", (route) => route.abort(), { times: 1 });
      await shop.signIn("Ada", NO_ANSWER);
      await shop.signIn("Ada", "You bought: Green tea.");
      assert.deepEqual(await shop.rows("orders"), [TEA]);

      await buyWithExpiredSignIn();
      await shop.signIn("Ben", "Welcome, Ben. What the last customer began was not continued.");
      assert.deepEqual(await shop.rows("orders"), []);
    });

    test("a tab does nothing in the name of a customer who signed in from another", async (t) => {
      const first = await openShop(t, example);
      await first.signIn("Ada");
      const second = await openShopTab(first.page.context(), first.origin);
      const noticed = (name) => `${name} has signed in from another tab. Nothing was done in their name.`;
      assert.equal(await second.status(), "Welcome, Ada.");
      await second.signOut();
      await second.signIn("Ben");

      await first.press("Buy Green tea", noticed("Ben"));
      assert.deepEqual([await first.page.textContent("#customer"), await first.rows("orders")], ["Ben", []]);

      await second.signOut();
      await second.signIn("Cy");
      assert.equal(await first.upload(await second.png(48)), noticed("Cy"));
      assert.ok(await first.page.locator("#picture").isHidden());
    });

    test("an order whose payment never left can be paid or cancelled after a reload", async (t) => {
      const shop = await openShop(t, example);
      await shop.signIn("Ada");
      for (const product of ["Green tea", "Stoneware mug"]) {
        const payment = await hang(shop.page, "/api/payments");
        await shop.click(`Buy ${product}`);
        await payment.begun;
        assert.equal(await shop.reload(), "Welcome, Ada.");
        payment.end();
      }
      await shop.page.setViewportSize(PHONE);
      await screenshot(shop.page, `${example}-phone`);

      await shop.press("Pay order 1", "You bought: Green tea.");
      await shop.press("Cancel order 2", "Order 2 is cancelled.");
      await shop.buy("Stoneware mug");
      const mugs = ["2. Stoneware mug | €12.00 | Cancelled", "3. Stoneware mug | €12.00 | Paid"];
      assert.deepEqual(await shop.rows("orders"), [TEA, ...mugs]);
    });

    test("a customer can sign out during a payment, and is not charged again for it", async (t) => {
      const shop = await openShop(t, example);
      await shop.signIn("Ada");
      const payment = await hang(shop.page, "/api/payments", { reachShop: true });
      await shop.click("Buy Green tea");
      await payment.begun;
      await shop.press("Sign out", "You are signed out. What you were waiting for may still go through.");
      payment.end();

      await shop.reload();
      await shop.signIn("Ada");
      await shop.press("Buy Green tea", "Your earlier purchase of Green tea went through. You were not charged again.");
      assert.deepEqual(await shop.rows("orders"), [TEA]);
    });

    test("the rate limit is explained in a sentence", async (t) => {
      const shop = await openShop(t, example, { env: { ASH_RATE_LIMIT_MAX: "1", ASH_RATE_LIMIT_WINDOW: "3600" } });
      await shop.signIn("Ada");
      assert.match(await shop.reload(), /^The shop has had too many requests\. Try again in \d+ seconds\.$/);
    });

    test("a key makes one order, which is paid in full or cancelled, by its own customer", async (t) => {
      const shop = await openShop(t, example);
      await shop.signIn("Ada");
      const post = async (path, json) => {
        const { status, text } = await shop.call("POST", `/api/${path}`, { json });
        return status === 200 ? `${JSON.parse(text).number} ${JSON.parse(text).state}` : `${status} ${text}`;
      };
      const product = "Green tea";
      for (const [path, json, outcome] of [
        ["orders", { key: "a", product }, "1 Unpaid"],
        ["orders", { key: "a", product }, "1 Unpaid"],
        ["orders", { key: "a", product: "Stoneware mug" }, "422 This key belongs to an order for another product."],
        ["orders", { key: "", product }, "422 A key has 1 to 64 bytes."],
        ["orders", { key: "b", product }, "2 Unpaid"],
        ["payments", { order: 1, cents: 1 }, "422 The amount is not the order's price."],
        ["payments", { order: 1, cents: 450 }, "1 Paid"],
        ["payments", { order: 1, cents: 450 }, "1 Paid"],
        ["cancellations", { order: 1 }, "422 This order is paid, so it cannot be cancelled."],
        ["cancellations", { order: 2 }, "2 Cancelled"],
        ["cancellations", { order: 2 }, "2 Cancelled"],
        ["payments", { order: 2, cents: 450 }, "422 This order was cancelled."],
      ]) {
        assert.equal(await post(path, json), outcome);
      }

      await shop.signOut();
      await shop.signIn("Ben");
      assert.equal(await post("payments", { order: 1, cents: 450 }), "422 There is no such order.");
      assert.equal(await post("orders", { key: "a", product }), "1 Unpaid");
    });

    test("a file that is no picture is turned down in a sentence, and the old picture stays", async (t) => {
      const shop = await openShop(t, example);
      await shop.signIn("Ada");
      const png = await shop.png(48);
      const padded = (length) => Buffer.concat([png, randomBytes(length - png.length)]);
      assert.equal(await shop.upload(padded(1024 * 1024)), "Your picture is saved.");

      const notAPicture = "That file is not a PNG or JPEG picture.";
      assert.equal(await shop.upload(padded(1024 * 1024 + 1)), "That file is larger than 1 MiB.");
      for (const bytes of ["a text", "%PDF-1.7", "", png.subarray(0, 20)]) {
        assert.equal(await shop.upload(Buffer.from(bytes)), notAPicture);
      }
      // The server does not rely on the page's check. Only this route takes raw bytes.
      const raw = { body: "tea", headers: { "content-type": "application/octet-stream" } };
      assert.deepEqual(await shop.call("PUT", "/api/picture", raw), { status: 422, text: notAPicture });
      assert.equal((await shop.call("POST", "/api/orders", raw)).code, "ASH_UNSUPPORTED_CONTENT_TYPE");
      await shop.reload();
      assert.equal(await shop.pictureWidth(), 48);

      await shop.signOut();
      await shop.signIn(MARKUP);
      assert.ok(await shop.page.locator("#picture").isHidden());
      assert.deepEqual([await shop.page.textContent("#customer"), await shop.page.locator("img").count()], [MARKUP, 1]);
    });

    test("SIGTERM stops the shop in good order, while a browser is connected", async (t) => {
      const shop = await openShop(t, example);
      await shop.signIn("Ada");
      await shop.buy("Green tea");
      assert.deepEqual(await shop.server.terminate(), [0, null]);
    });

    test("the API serves only a current session, a signed request and the page's origin", async (t) => {
      const shop = await openShop(t, example);
      assert.deepEqual(await shop.call("GET", "/api/orders"), { status: 401, code: "ASH_NO_CONTEXT" });

      await shop.signIn("Ada");
      const first = await shop.cookie();
      assert.deepEqual([first.httpOnly, first.secure, first.sameSite], [true, true, "Strict"]);
      const unsigned = await shop.page.evaluate(async (url) => {
        const response = await fetch(url, { credentials: "include", headers: { "x-customer": "416461" } });
        return response.headers.get("x-ash-error");
      }, `${shop.api}/api/orders`);
      assert.equal(unsigned, "ASH_PROOF_MISSING");

      // Signing in over a session ends it, and so does signing out.
      const post = (path, cookie, json, customer = "") => {
        const headers = { cookie, "x-customer": customer, "content-type": "application/json" };
        return fetch(shop.api + path, { method: "POST", headers, body: JSON.stringify(json) });
      };
      const ask = async (cookie, name) => {
        const id = Buffer.from(name).toString("hex");
        return (await post("/ash/context", cookie, { method: "GET", path: "/api/orders" }, id)).status;
      };
      const old = `${first.name}=${first.value}`;
      assert.deepEqual([await ask(old, "Ada"), await ask(old, "Ben"), await ask(old, "")], [200, 401, 401]);
      const [renewed] = (await post("/session", old, { name: "Ben" })).headers.get("set-cookie").split(";");
      assert.deepEqual([await ask(old, "Ada"), await ask(renewed, "Ben")], [401, 200]);
      await fetch(`${shop.api}/session`, { method: "DELETE", headers: { cookie: renewed } });
      assert.equal(await ask(renewed, "Ben"), 401);

      // A form on another site can send this without asking CORS.
      const plain = await fetch(`${shop.api}/session`, { method: "POST", body: '{"name":"Ben"}' });
      assert.deepEqual([plain.ok, plain.headers.get("set-cookie")], [false, null]);

      const allowed = async (origin) => {
        const headers = { origin, "access-control-request-method": "POST" };
        const preflight = await fetch(`${shop.api}/ash/context`, { method: "OPTIONS", headers });
        return preflight.headers.get("access-control-allow-origin");
      };
      for (const own of [shop.origin, shop.origin.replace("127.0.0.1", "localhost")]) {
        assert.equal(await allowed(own), own);
      }
      for (const other of [`${shop.origin}0`, "https://other.example", "null"])
        assert.equal(await allowed(other), null);
    });
  });
}

describe("the page, which both shops share", { concurrency: 2 }, () => {
  const example = "axum_browser_shop";

  test("a double click buys once, also if the purchase ends between the clicks", async (t) => {
    const shop = await openShop(t, example);
    await shop.signIn("Ada");
    const clock = shop.page.context().clock;
    const buy = await shop.page.getByRole("button", { name: "Buy Green tea" }).boundingBox();
    const click = () => shop.page.mouse.click(buy.x + 10, buy.y + 10);

    await clock.pauseAt(await shop.page.evaluate(() => Date.now() + 5000));
    await click();
    await shop.page.locator("#calls").getByText("POST /api/payments").waitFor();
    for (const milliseconds of [100, 200]) await clock.runFor(milliseconds).then(click);
    await clock.resume();
    assert.equal(await shop.status(), "You bought: Green tea.");
    assert.deepEqual(await shop.rows("orders"), [TEA]);
    assert.equal((await shop.rows("calls")).filter((call) => call.startsWith("POST")).length, 2);
  });

  test("a purchase is reported as made when the list of orders then fails to load", async (t) => {
    const shop = await openShop(t, example);
    await shop.signIn("Ada");
    const headers = { "access-control-allow-origin": shop.origin, "access-control-allow-credentials": "true" };
    await shop.page.route("**/api/orders", (route) =>
      route.request().method() === "GET" ? route.fulfill({ status: 404, headers }) : route.continue(),
    );
    await shop.press("Buy Green tea", "You bought: Green tea. Your orders and picture could not be refreshed.");

    await shop.page.unrouteAll();
    await shop.press("Try again", "Welcome, Ada.");
    assert.deepEqual(await shop.rows("orders"), [TEA]);
  });

  test("a purchase with no answer shows progress, reaches a time limit and is not made twice", async (t) => {
    const shop = await openShop(t, example);
    await shop.signIn("Ada");
    const order = await hang(shop.page, "/api/orders", { reachShop: true });
    await shop.click("Buy Green tea");
    await order.begun;
    assert.equal(await shop.page.textContent("#status"), "Buying Green tea…");
    assert.equal(await shop.reachTimeLimit(), NO_ANSWER);
    order.end();
    await shop.press("Try again", "You bought: Green tea.");
    assert.deepEqual(await shop.rows("orders"), [TEA]);
  });

  test("a page that loads while the API is down can try again", async (t) => {
    const shop = await openShop(t, example);
    await shop.signIn("Ada");
    await shop.page.route(`${shop.api}/**`, (route) => route.abort("connectionrefused"));
    assert.equal(await shop.reload(), NO_ANSWER);
    await shop.page.unrouteAll();
    await shop.press("Try again", "Welcome, Ada.");
  });
});
