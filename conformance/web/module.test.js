// The browser module in Node. REFERENCE_SERVER is the path of that binary.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { test } from "node:test";

import * as ash from "../../crates/ash-client/web/ash.js";
import { startServer } from "./server.js";

const { ashFetch } = ash;

const operations = {
  json: (input) => ash.canonicalizeJson(input),
  query: (input) => ash.canonicalizeQuery(input),
  binding: ({ method, path, query }) => ash.normalizeBinding(method, path, query),
  scope: ({ body, scope }) => ash.canonicalizeJson(body, scope),
  sign: ({ nonce, contextId, scope, previousProof: proof, ...request }) =>
    ash.createAshHeaders({ ...request, context: { nonce, contextId, scope }, after: proof && { proof } }),
};

for (const [name, operation] of Object.entries(operations)) {
  test(`the ${name} vectors hold`, async () => {
    for (const { id, input, expected, error } of JSON.parse(readFileSync(`../vectors/${name}.json`))) {
      if (error) await assert.rejects(async () => operation(input), { code: error }, id);
      else assert.deepEqual(await operation(input), expected, id);
    }
  });
}

for (const [framework, mode] of [["axum", "strict"], ["actix", "balanced"]]) {
  test(`${framework} accepts its requests in ${mode} mode`, async (t) => {
    const url = await startServer(t, process.env.REFERENCE_SERVER, "--framework", framework, "--mode", mode);
    const post = (path, init) => ashFetch(url + path, { method: "POST", headers: { "x-demo-user": "kim" }, ...init });
    const json = { currency: "€", amount: 0.1 + 0.2, items: [{ price: 1 }, { price: 2 }], ["__proto__"]: "e\u0301" };

    assert.equal((await ashFetch(`${url}/api/echo/café?q=a+b&n=2&n=1#top`)).status, 200);
    assert.equal((await post("/api/me")).status, 200);
    const form = await post("/api/echo", { body: new URLSearchParams("q=a+b%2B&n=2&n=1") });
    assert.equal(await form.text(), mode === "strict" ? "n=1&n=2&q=a%20b%2B" : "q=a%20b%2B&n=2&n=1");
    const request = new Request(`${url}/api/echo`, { method: "PUT", headers: { "content-type": "application/json" }, body: "[9007199254740993]" });
    assert.equal(await (await ashFetch(request)).text(), "[9007199254740993]");

    const order = await post("/api/orders", { json });
    assert.equal(await order.text(), JSON.stringify(json));
    assert.equal((await post("/api/checkout", { after: order.receipt })).status, 200);
    await assert.rejects(post("/api/checkout", { after: order.receipt }), { code: "ASH_CHAIN_BROKEN", status: 474 });
    await assert.rejects(post("/api/echo", { json: [NaN] }), { code: "ASH_CANONICALIZATION_ERROR" });
    await assert.rejects(post("/api/echo", { body: "text" }), { status: 415 });
  });
}

/** A server that issues contexts as upstream's do, and leaves all else to `answer`. */
async function scripted(t, answer) {
  const seen = {};
  const server = createServer((request, response) => {
    (seen[request.url] ??= []).push(request.headers);
    const context = [200, { contextId: `c${seen[request.url].length}`, nonce: "ab".repeat(16) }];
    const [status, body, headers] = request.url === "/ash/context" ? context : answer(request.headers);
    response.writeHead(status, { "content-type": "application/json", ...headers }).end(JSON.stringify(body));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close().closeAllConnections());
  const origin = `http://127.0.0.1:${server.address().port}`;
  return { origin, seen, call: (init) => ashFetch(`${origin}/pay`, { headers: { authorization: "token" }, ...init }) };
}

test("it retries once, and only where the handler cannot have run", async (t) => {
  for (const [code, status, attempts] of [
    ["ASH_CTX_NOT_FOUND", 450, 2],
    ["ASH_CTX_EXPIRED", 403, 2],
    ["ASH_TIMESTAMP_INVALID", 482, 2],
    ["ASH_CTX_ALREADY_USED", 452, 1],
    ["ASH_INTERNAL_ERROR", 500, 1],
  ]) {
    const { seen, call } = await scripted(t, () => [status, { error: code, message: "no" }]);
    await assert.rejects(call(), { name: "AshError", code, status, message: "no" });
    assert.deepEqual(seen["/pay"].map((headers) => headers["x-ash-context-id"]), ["c1", "c2"].slice(0, attempts));
  }
});

test("it corrects its clock from the Date header", async (t) => {
  const { seen, call } = await scripted(t, (headers) => {
    const now = new Date(Date.now() + 600_000);
    const isFresh = Math.abs(headers["x-ash-ts"] - now / 1000) < 30;
    return isFresh ? [200, {}] : [482, { error: "ASH_TIMESTAMP_INVALID" }, { date: now.toUTCString() }];
  });
  assert.deepEqual([(await call()).status, (await call()).status, seen["/pay"].length], [200, 200, 3]);
});

test("a handler's error and a redirect come back as responses", async (t) => {
  const missing = await scripted(t, () => [451, { error: "no such order" }]);
  assert.deepEqual(await (await missing.call()).json(), { error: "no such order" });

  const moved = await scripted(t, () => [307, {}, { location: "/elsewhere" }]);
  assert.equal((await moved.call({ redirect: "follow" })).status, 307);
  await assert.rejects(moved.call({ contextUrl: "/moved" }), { code: "ASH_NO_CONTEXT" });
  assert.equal(moved.seen["/elsewhere"], undefined);
});

test("credentials go to the same origin, and the nonce only to upstream servers", async (t) => {
  const [server, other] = [await scripted(t, () => [200, {}]), await scripted(t, () => [200, {}])];
  await server.call();
  await server.call({ upstreamServer: true, contextUrl: `${other.origin}/ash/context` });
  assert.equal(server.seen["/ash/context"][0].authorization, "token");
  assert.equal(other.seen["/ash/context"][0].authorization, undefined);
  assert.deepEqual(server.seen["/pay"].map((headers) => headers["x-ash-nonce"]), [undefined, "ab".repeat(16)]);
});
