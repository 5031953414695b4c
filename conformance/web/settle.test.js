// Settled calls over real sockets: the module, a relay that fails, and the binary that REFERENCE_SERVER names.

import assert from "node:assert/strict";
import { EventEmitter, getEventListeners, once } from "node:events";
import { createServer } from "node:net";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import { ashFetch, createFetch, mayHaveRun } from "../../crates/ash-client/web/ash.js";
import { sendJson, serve, startServer } from "./server.js";

const POST = { method: "POST", headers: { "content-type": "application/json" }, body: "{}" };

const pass = ({ status, headers, body }, response) => response.writeHead(status, headers).end(body);

/** What the relay can do with a signed request. `forward` gives the server's answer. */
const faults = {
  none: async (forward, response) => pass(await forward(), response),
  losesRequest: (_, response) => response.destroy(),
  losesAnswer: (forward, response) => forward().then(() => response.destroy()),
  timesOut: (forward, response) => forward() && response.writeHead(504).end(),
  sendsTwice: (forward, response) => forward().then(() => faults.none(forward, response)),
  async cutsBody(forward, response) {
    const { status, headers, body } = await forward();
    response.writeHead(status, headers).write(body.subarray(0, 5), () => response.destroy());
  },
};

/** A relay that meets the signed requests with the faults in `script`, in turn. */
async function startRelay(t, ...args) {
  const server = await startServer(t, process.env.REFERENCE_SERVER, ...args);
  const relay = { script: [], runs: 0 };
  relay.url = await serve(t, async ({ method, url, headers: all, body }, response) => {
    const headers = Object.entries(all).filter(([name]) => /^(x-|content-type)/.test(name));
    async function forward() {
      const answer = await fetch(server + url, { method, headers, body, redirect: "manual" });
      if (url !== "/ash/context" && answer.ok) relay.runs++;
      const whole = Buffer.from(await answer.arrayBuffer());
      return { status: answer.status, headers: Object.fromEntries(answer.headers), body: whole };
    }
    await ((url !== "/ash/context" && relay.script.shift()) || faults.none)(forward, response);
  });
  return relay;
}

for (const args of [
  ["--framework", "axum"],
  ["--framework", "actix", "--books", "--standard-statuses"],
]) {
  test(`each fault ends with the handler's one answer (${args.join(" ")})`, async (t) => {
    const relay = await startRelay(t, "--answers", ...args);
    let run = 0;
    for (const call of [ashFetch, createFetch()]) {
      for (const [name, fault] of Object.entries(faults)) {
        relay.script = [fault];
        const response = await call(`${relay.url}/api/work?ms=50&bytes=2`, POST);
        assert.deepEqual([response.status, await response.json()], [201, { run: ++run, pad: "xx" }], name);
        assert.equal(response.headers.get("x-run"), String(run));
        if (name !== "timesOut") assert.equal(response.replayed, !["none", "losesRequest"].includes(name), name);
      }
    }
  });
}

test("a replayed answer can be chained, and one without its body is no success", async (t) => {
  const relay = await startRelay(t, "--answers");
  relay.script = [faults.losesAnswer, faults.losesAnswer];
  const order = await ashFetch(`${relay.url}/api/orders`, { method: "POST", json: { amount: 5, note: "x" } });
  relay.script = [faults.losesAnswer];
  const paid = await ashFetch(`${relay.url}/api/checkout`, { method: "POST", after: order.receipt });
  assert.deepEqual([order.replayed, paid.replayed, paid.status, relay.runs], [true, true, 200, 2]);

  relay.script = [faults.losesAnswer];
  const long = await createFetch()(`${relay.url}/api/work?bytes=100000`, POST);
  assert.deepEqual([long.status, mayHaveRun(long), long.answer.status], [452, true, 201]);
  assert.equal(long.answer.headers.get("x-run"), "1");
});

test("a later copy's redirect or error is known for the handler's", async (t) => {
  const relay = await startRelay(t, "--answers");
  for (const status of [303, 401, 503]) {
    relay.script = [faults.losesRequest];
    assert.equal((await createFetch()(`${relay.url}/api/work?status=${status}`, POST)).status, status);
  }
});

test("a copy that hangs ends with the time, and a pause ends with an abort", { timeout: 30_000 }, async (t) => {
  const relay = await startRelay(t, "--answers");
  relay.script = [faults.timesOut, () => {}];
  assert.equal((await createFetch({ settleWithin: 600 })(`${relay.url}/api/work`, POST)).status, 504);

  const controller = new AbortController();
  relay.script = [(_, response) => response.writeHead(503, { "retry-after": "600" }).end()];
  const base = (url, init) =>
    fetch(url, init).finally(() => relay.script.length || setTimeout(() => controller.abort(), 50));
  const call = createFetch({ fetch: base, settleWithin: Infinity });
  await assert.rejects(call(`${relay.url}/api/work`, { ...POST, signal: controller.signal }), (error) => {
    return error === controller.signal.reason && mayHaveRun(error);
  });
});

test("a repeat takes over from a call that was aborted, or whose long body broke", async (t) => {
  const relay = await startRelay(t, "--answers");
  const call = createFetch({ continueUnsettled: true });
  const controller = new AbortController();
  relay.script = [(forward) => forward().then(() => controller.abort())];
  await assert.rejects(call(`${relay.url}/api/work`, { ...POST, signal: controller.signal }), { name: "AbortError" });
  const repeat = await call(`${relay.url}/api/work`, POST);
  assert.deepEqual([repeat.replayed, (await repeat.json()).run], [true, 1]);

  const long = () => call(`${relay.url}/api/work?bytes=100000`, POST);
  relay.script = [faults.cutsBody];
  await assert.rejects(async () => (await long()).text(), TypeError);
  assert.deepEqual([(await long()).status, relay.runs], [452, 2]);
});

/** Issues contexts, and gives each signed request to `handle`. `ids` lists their contexts. */
async function serveContexts(t, handle) {
  const [ids, bodies] = [[], []];
  let contexts = 0;
  const url = await serve(t, (request, response) => {
    if (request.url === "/ash/context") {
      return sendJson(response, 200, { contextId: `c${++contexts}`, nonce: "ab".repeat(16) });
    }
    ids.push(request.headers["x-ash-context-id"]);
    bodies.push(`${request.headers["content-type"]} ${request.body}`);
    handle(request, response);
  });
  return { url, ids, bodies };
}

test("a FormData is the same call under a new boundary, and is sent with the first one's bytes", async (t) => {
  const { url, ids, bodies } = await serveContexts(t, (_, response) => response.destroy());
  const call = createFetch({ continueUnsettled: true });
  for (const bytes of [[0x80], [0x80], [0x81]]) {
    const body = new FormData();
    body.set("file", new Blob([Uint8Array.from(bytes)]));
    await assert.rejects(call(url, { method: "POST", body }), TypeError);
  }
  assert.deepEqual([ids, bodies[1]], [["c1", "c1", "c2"], bodies[0]]);
});

test("two equal calls that are in doubt together are each taken over once", async (t) => {
  const waiting = [];
  const { url, ids } = await serveContexts(t, (_, response) => {
    if (ids.length > 2) response.end();
    else if (waiting.push(response) === 2) for (const held of waiting) held.destroy();
  });
  const call = createFetch({ continueUnsettled: true });
  await Promise.allSettled([call(url, POST), call(url, POST)]);
  await Promise.all([call(url, POST), call(url, POST), call(url, POST)]);
  assert.deepEqual(ids.sort(), ["c1", "c1", "c2", "c2", "c3"]);
});

test("a late abort of a body that nobody reads leaves nothing to take over", async (t) => {
  const { url, ids } = await serveContexts(t, (_, response) => response.writeHead(200).write("unread"));
  const call = createFetch({ continueUnsettled: true });
  for (const controller of [new AbortController(), new AbortController()]) {
    await call(url, { ...POST, signal: controller.signal });
    controller.abort();
  }
  assert.deepEqual(ids, ["c1", "c2"]);
});

test("a write that is aborted while its redirect is followed is taken over", async (t) => {
  const controller = new AbortController();
  const { url, ids } = await serveContexts(t, ({ method }, response) => {
    if (method === "GET") controller.abort();
    else if (ids.length > 1) sendJson(response, 452, { error: "ASH_CTX_ALREADY_USED" });
    else response.writeHead(303, { location: "/paid" }).end();
  });
  const call = createFetch({ continueUnsettled: true });
  await assert.rejects(call(url, { ...POST, signal: controller.signal }), mayHaveRun);
  await call(url, POST);
  assert.deepEqual(ids, ["c1", "c2", "c1"]);
});

test("a connection that Node reports as refused has run nothing", async () => {
  const closed = createServer().listen(0, "127.0.0.1");
  await once(closed, "listening");
  const url = `http://127.0.0.1:${closed.address().port}/pay`;
  await once(closed.close(), "close");
  const error = await ashFetch(url, { ...POST, context: { contextId: "c1", nonce: "ab".repeat(16) } }).catch((e) => e);
  assert.deepEqual([error.name, mayHaveRun(error), mayHaveRun({ cause: error.cause })], ["TypeError", false, false]);
});

test("under a fetch that retries, a refused connection proves nothing", async () => {
  const dying = createServer((socket) => socket.once("data", () => dying.close() && socket.destroy()));
  await once(dying.listen(0, "127.0.0.1"), "listening");
  const retrying = (url, init) => fetch(url, init).catch(() => fetch(url, init));
  const ash = { context: { contextId: "c1", nonce: "ab".repeat(16) } };
  const call = createFetch({ fetch: retrying })(`http://127.0.0.1:${dying.address().port}/pay`, { ...POST, ash });
  const error = await call.catch((error) => error);
  assert.deepEqual([error.cause.code, mayHaveRun(error), error.contextId], ["ECONNREFUSED", true, "c1"]);
});

test("a write is taken over when the body that its redirect leads to breaks off", async (t) => {
  const { url, ids } = await serveContexts(t, ({ method }, response) => {
    if (method === "GET") response.writeHead(200).write("start", () => response.destroy());
    else if (ids.length > 1) sendJson(response, 452, { error: "ASH_CTX_ALREADY_USED" });
    else response.writeHead(303, { location: "/paid" }).end();
  });
  const call = createFetch({ continueUnsettled: true });
  await assert.rejects(async () => (await call(url, POST)).text(), mayHaveRun);
  await call(url, POST);
  assert.deepEqual(ids, ["c1", "c2", "c1"]);
});

test("a write that was sent on by a 307 is taken over at its last address", async (t) => {
  const { url, ids } = await serveContexts(t, (request, response) => {
    if (request.url !== "/v2") response.writeHead(307, { location: "/v2" }).end();
    else if (ids.length === 2) response.destroy();
    else response.end();
  });
  const call = createFetch({ continueUnsettled: true });
  await assert.rejects(call(url, POST), mayHaveRun);
  assert.deepEqual([(await call(url, POST)).url, ids], [`${url}/v2`, ["c1", "c2", "c2"]]);
});

test("resent calls leave no listener on the signal that they share", async () => {
  const seen = new Set();
  const base = async (_, { headers }) => {
    const id = headers.get("x-ash-context-id");
    return new Response("", { status: seen.has(id) ? 200 : seen.add(id) && 504 });
  };
  const [call, { signal }] = [createFetch({ fetch: base }), new AbortController()];
  const send = async (number) => {
    const context = { contextId: `c${number}`, nonce: "ab".repeat(16), keepsAnswer: true };
    assert.equal((await call("http://shop.test/pay", { ...POST, signal, ash: { context } })).status, 200);
  };
  await Promise.all(Array.from({ length: 200 }, (_, number) => send(number)));
  assert.equal(getEventListeners(signal, "abort").length, 1);
});

test("the caller's signal still ends the body of a resent call", async (t) => {
  const { url, ids } = await serveContexts(t, (_, response) => {
    if (ids.length === 1) response.writeHead(504).end();
    else response.writeHead(200).write("start");
  });
  const controller = new AbortController();
  const response = await ashFetch(url, { ...POST, signal: controller.signal, idempotent: true });
  controller.abort();
  await assert.rejects(response.text(), { name: "AbortError" });
});

test("a PUT that a later one has overtaken is not taken over", async (t) => {
  const [controller, arrived] = [new AbortController(), new EventEmitter()];
  const { url, ids } = await serveContexts(t, (_, response) =>
    ids.length === 1 ? arrived.emit("first") : response.end(),
  );
  const call = createFetch({ continueUnsettled: true });
  const put = (body, signal) => call(url, { ...POST, method: "PUT", body, signal });
  const hanging = assert.rejects(put("false", controller.signal));
  await once(arrived, "first");
  await put("true");
  controller.abort();
  await hanging;
  await put("false");
  assert.deepEqual(ids, ["c1", "c2", "c3"]);
});

test("a late abort of a long streamed body that nobody reads rejects nothing", async (t) => {
  const { url } = await serveContexts(t, (request, response) => {
    response.writeHead(Number(request.url.slice(1)), { "content-type": "application/json" }).write(" ".repeat(100_000));
    response.end("1");
  });
  for (const status of [200, 404]) {
    const controller = new AbortController();
    const response = await ashFetch(`${url}/${status}`, { ...POST, signal: controller.signal, idempotent: true });
    await sleep(100);
    controller.abort();
    // The test runner fails a test during which a rejection goes unhandled.
    await sleep(50);
    assert.equal(response.status, status);
  }
});
