// The module on other `fetch` functions, and in a service worker. runtimes/installed.test.js has Bun, Deno and workerd.

import assert from "node:assert/strict";
import { webcrypto } from "node:crypto";
import { test } from "node:test";
import { setTimeout } from "node:timers/promises";

import * as ash from "ash-web";
import crossFetch from "cross-fetch";
import { JSDOM, VirtualConsole } from "jsdom";
import nodeFetch from "node-fetch";

import { launchBrowser, openTab } from "./browser.js";
import { bundle, startApi } from "./runtimes/api.js";
import { EXPECTED, runCases } from "./runtimes/cases.js";

const REACT_NATIVE = await bundle(
  `import "./react-native.js";
  import * as ash from "ash-web";
  import { runCases } from "./cases.js";
  globalThis.run = async () => JSON.stringify(await runCases(ash, location.origin));`,
  "iife",
);

for (const [name, fetch] of Object.entries({ "Node's fetch": undefined, "node-fetch 2": nodeFetch, crossFetch })) {
  test(`calls work on ${name}`, async (t) => {
    assert.deepEqual(await runCases(ash, (await startApi(t)).url, { fetch }), EXPECTED);
  });
}

test("calls work on React Native's polyfills in jsdom, once WebCrypto is there", async (t) => {
  const run = async (subtle) => {
    const { url } = await startApi(t);
    const { window } = new JSDOM("", { url, runScripts: "outside-only", virtualConsole: new VirtualConsole() });
    t.after(() => window.close());
    Object.assign(window, { TextEncoder, TextDecoder, Uint8Array, ArrayBuffer }).crypto.subtle = subtle;
    window.eval(REACT_NATIVE);
    return JSON.parse(await window.run());
  };
  assert.match((await run(undefined)).json, /WebCrypto.*react-native-quick-crypto/);
  assert.deepEqual(await run(webcrypto.subtle), EXPECTED);
});

test("a header that names its own request works below the module, and not above", async (t) => {
  const url = `${(await startApi(t)).url}/api/echo`;
  const withProof = (send) => (input, init) => {
    const headers = new Headers(init.headers);
    headers.set("dpop", `${init.method} ${new URL(input).pathname}`);
    return send(input, { ...init, headers });
  };
  const [above, below] = [withProof(ash.createFetch()), ash.createFetch({ fetch: withProof(fetch) })];
  assert.equal((await above(url, { method: "PUT" })).status, 401);
  assert.equal((await below(url, { method: "PUT" })).status, 200);
});

test("in Chromium", async (t) => {
  const browser = await launchBrowser(t);

  /** Starts a service worker with this code. Gives a function that calls one of the code's `actions` in it. */
  async function startWorker(t, code, flags) {
    const script = await bundle(`${code}
      onmessage = async ({ data: [name, ...args], source }) =>
        source.postMessage(await actions[name](...args).catch(String));`);
    const api = await startApi(t, { "/worker.js": script }, flags);
    const { page } = await openTab(t, browser, api.url);
    await page.evaluate(() => navigator.serviceWorker.register("/worker.js", { type: "module" }).then(() => {}));
    const ask = (...message) =>
      page.evaluate(async (message) => {
        (await navigator.serviceWorker.ready).active.postMessage(message);
        return new Promise((resolve) => (navigator.serviceWorker.onmessage = ({ data }) => resolve(data)));
      }, message);
    return { api, ask };
  }

  await t.test("calls work on React Native's polyfills", async (t) => {
    const { page } = await openTab(t, browser, (await startApi(t)).url);
    // React Native has no `DOMException` either, but jsdom cannot do without it.
    await page.evaluate("delete globalThis.DOMException");
    await page.addScriptTag({ content: REACT_NATIVE });
    assert.deepEqual(JSON.parse(await page.evaluate("run()")), EXPECTED);
  });

  await t.test("calls work in a service worker", async (t) => {
    const { ask } = await startWorker(
      t,
      `import * as ash from "ash-web";
      import { runCases } from "./cases.js";
      const actions = { run: () => runCases(ash, location.origin) };`,
    );
    assert.deepEqual(await ask("run"), EXPECTED);
  });

  await t.test(
    "the outbox loses no write to an outage, an expired book, an expired token or a lost answer",
    async (t) => {
      const { api, ask } = await startWorker(
        t,
        `import { enqueue, flush } from "../recipes/outbox.js";
      import { session } from "../recipes/session.js";
      const actions = {
        enqueue,
        async flush(token) {
          const answers = [];
          session.token = token;
          await flush(async (response) => answers.push((await response.json()).item ?? response.status));
          return answers;
        },
      };`,
        ["--ttl", "4"],
      );
      await ask("enqueue", "/api/echo", { item: "first" });
      assert.deepEqual(await ask("flush", "valid"), ["first"]);

      api.isOffline = true;
      await ask("enqueue", "/api/echo?fault=lose-answer", { item: "second" });
      await ask("enqueue", "/api/work?status=422", {});
      await ask("enqueue", "/api/echo?fault=forget-context", { item: "third" });
      const [offline] = await Promise.all([ask("flush", "valid"), setTimeout(4100)]);
      assert.match(offline, /^TypeError/);
      api.isOffline = false;
      assert.match(await ask("flush", "expired"), /401/);

      assert.deepEqual(await ask("flush", "valid"), ["second", 422, "third"]);
      assert.deepEqual(await ask("flush", "valid"), []);
      // A write may have run twice, but always with its own key.
      assert.equal(new Set(api.runs.map((body) => JSON.parse(body).key)).size, 4);
    },
  );
});
