// The browser module in Node, against the binary that REFERENCE_SERVER names.

import assert from "node:assert/strict";
import { test } from "node:test";

import { ashFetch, createFetch, fetchContext, mayHaveRun } from "../../crates/ash-client/web/ash.js";
import { serve, startProcess, startServer } from "./server.js";

const { REFERENCE_SERVER } = process.env;

for (const [framework, mode] of [
  ["axum", "strict"],
  ["actix", "balanced"],
]) {
  test(`${framework} accepts its requests in ${mode} mode`, async (t) => {
    const url = await startServer(t, REFERENCE_SERVER, "--framework", framework, "--mode", mode);
    const post = (path, init) => ashFetch(url + path, { method: "POST", headers: { "x-demo-user": "kim" }, ...init });
    const json = { currency: "€", amount: 0.1 + 0.2, items: [{ price: 1 }, { price: 2 }], ["__proto__"]: "e\u0301" };

    assert.equal((await ashFetch(`${url}/api/echo/café?q=a+b&n=2&n=1#top`)).status, 200);
    assert.equal((await post("/api/me")).status, 200);
    const form = await post("/api/echo", { body: new URLSearchParams("q=a+b%2B&n=2&n=1") });
    assert.equal(await form.text(), mode === "strict" ? "q=a%20b%2B&n=1&n=2" : "q=a%20b%2B&n=2&n=1");
    const request = new Request(`${url}/api/echo`, {
      method: "PUT",
      headers: { "content-type": "application/json" },
      body: "[9007199254740993]",
    });
    assert.equal(await (await ashFetch(request)).text(), "[9007199254740993]");

    const order = await post("/api/orders", { json });
    assert.equal(await order.text(), JSON.stringify(json));
    assert.equal((await post("/api/checkout", { after: order.receipt })).status, 200);
    await assert.rejects(post("/api/checkout", { after: order.receipt }), { code: "ASH_CHAIN_BROKEN", status: 474 });
    await assert.rejects(post("/api/echo", { json: [NaN] }), { code: "ASH_CANONICALIZATION_ERROR" });
    await assert.rejects(post("/api/echo", { body: "text" }), { status: 415 });
  });
}

test("what the mode would refuse is not sent", async (t) => {
  const url = await startServer(t, REFERENCE_SERVER);
  const body = new Blob(['{"wei":100000000000000000001}'], { type: "application/json" });
  await assert.rejects(ashFetch(`${url}/api/echo`, { method: "POST", body }), {
    code: "ASH_CANONICALIZATION_ERROR",
    message: /as a string/,
    status: undefined,
  });
  const compressed = { method: "POST", json: 1, headers: { "content-encoding": "gzip" } };
  await assert.rejects(ashFetch(`${url}/api/echo`, compressed), {
    code: "ASH_UNSUPPORTED_CONTENT_TYPE",
    status: undefined,
  });
  await assert.rejects(ashFetch(`${url}/api/echo/a%2Fb`), { code: "ASH_VALIDATION_ERROR", status: undefined });
});

test("a given context fits its query, however it was asked for", async (t) => {
  const url = await startServer(t, REFERENCE_SERVER);
  for (const [query, hidden] of [["q=red+shoes"], ["q=red%20shoes"], ["q=red%20shoes", { binding: undefined }]]) {
    const body = JSON.stringify({ method: "GET", path: "/api/echo", query });
    const context = await (await fetch(`${url}/ash/context`, { method: "POST", body })).json();
    const response = await ashFetch(`${url}/api/echo?q=red+shoes`, { context: { ...context, ...hidden } });
    assert.deepEqual([response.status, response.url], [200, `${url}/api/echo?${query}`]);
  }
});

test("ASHv1 is spoken only when it is asked for", async (t) => {
  const url = await startServer(t, REFERENCE_SERVER, "--v1");
  const post = (init) => ashFetch(`${url}/api/echo/café?page=2`, { method: "POST", ...init });
  assert.equal(await (await post({ v1: true, json: { b: 1, a: null } })).text(), '{"b":1,"a":null}');
  assert.equal((await post({ v1: true, body: new URLSearchParams("b=x+y&a=2&a=1") })).status, 200);
  await assert.rejects(post({ json: {} }), { status: 486 });
  await assert.rejects(post({ v1: { proofHeader: "x-proof" } }), { status: 483 });
  await assert.rejects(post({ v1: true, scope: ["a"] }), /no scopes/);
  await assert.rejects(post({ v1: { proofHeader: "X-Ash-Context-Id" } }), /two different/);
});

for (const framework of ["axum", "actix"]) {
  test(`a burst of first calls passes the default rate limit of ${framework} with one book`, async (t) => {
    const args = ["--framework", framework, "--books", "--standard-statuses"];
    const { url } = await startProcess(t, REFERENCE_SERVER, args, { ASH_RATE_LIMIT_MAX: "" });
    const post = (path, user, init) =>
      ashFetch(url + path, { method: "POST", headers: { "x-demo-user": user }, ...init });

    const burst = await Promise.all(Array.from({ length: 50 }, (_, json) => post("/api/echo", "kim", { json })));
    assert.deepEqual(burst.map(({ status, roundTrips }) => [status, roundTrips]).sort(), [
      ...Array(49).fill([200, 1]),
      [200, 2],
    ]);

    const order = await post("/api/orders", "kim", { json: { amount: 5 } });
    const checkout = await post("/api/checkout", "kim", { after: order.receipt });
    // The module cannot know that this header is a credential, so the server turns the page down.
    const [asOther, again] = [await post("/api/me", "lee"), await post("/api/me", "lee")];
    assert.deepEqual(
      [order, checkout, asOther, again].map(({ status, roundTrips }) => [status, roundTrips]),
      [
        [200, 2],
        [200, 2],
        [200, 3],
        [200, 1],
      ],
    );
  });
}

test("a change of caller costs one context request, under the default rate limit", async (t) => {
  const { url } = await startProcess(t, REFERENCE_SERVER, ["--books"], { ASH_RATE_LIMIT_MAX: "" });
  let [session, asks] = [undefined, 0];
  // Like a browser's cookie, the session is added where the module cannot see it.
  const signedFetch = createFetch({
    fetch(input, init) {
      if (input.pathname === "/ash/context") asks++;
      const headers = new Headers(init.headers);
      if (session) headers.set("x-demo-user", session);
      return fetch(input, { ...init, headers });
    },
  });
  const statuses = async (init) => {
    const calls = Array.from({ length: 20 }, (_, number) => signedFetch(`${url}/api/echo`, init(number)));
    return [...new Set((await Promise.all(calls)).map(({ status }) => status))];
  };

  for (session of ["kim", undefined, "lee", "kim"]) {
    assert.deepEqual(await statuses((number) => ({ method: number % 2 ? "POST" : "HEAD" })), [200]);
  }
  assert.equal(asks, 4);

  session = undefined;
  const inTurn = (number) => ({ method: "POST", headers: { "x-demo-user": ["ann", "bob"][number % 2] } });
  for (let round = 0; round < 5; round++) assert.deepEqual(await statuses(inTurn), [200]);
  assert.equal(asks, 6);
});

test("a context that was saved as JSON runs one of the tries that it is passed to", async (t) => {
  const url = `${await startServer(t, REFERENCE_SERVER, "--books")}/api/echo?q=a+b;c`;
  const request = new Request(url, { method: "POST", headers: { "content-type": "application/json" }, body: "[1]" });
  const saved = JSON.stringify(await fetchContext(request));
  assert.doesNotMatch(saved, /book/);

  const attempt = () => createFetch()(request.clone(), { ash: { context: JSON.parse(saved) } });
  const [first, second] = [await attempt(), await attempt()];
  assert.deepEqual([first.status, await first.text(), second.status, mayHaveRun(second)], [200, "[1]", 452, true]);
  assert.ok(first.url.endsWith("?q=a%20b%3Bc"), first.url);
});

test("the refusal of a HEAD that a cache turned into a GET names that cause", async (t) => {
  const url = await startServer(t, REFERENCE_SERVER);
  const cache = await serve(t, async (request, response) => {
    const [isAsk, { body }] = [request.method === "POST", request];
    const headers = Object.entries(request.headers).filter(([name]) => name.startsWith("x-ash-"));
    const answer = await fetch(url + request.url, isAsk ? { method: "POST", body } : { headers });
    response.writeHead(answer.status, Object.fromEntries(answer.headers)).end(await answer.text());
  });
  await assert.rejects(ashFetch(`${cache}/api/echo`, { method: "HEAD" }), { status: 461, message: /HEAD into a GET/ });
});

test("each tenant has a book of its own, and no page is refused", async (t) => {
  const url = await startServer(t, REFERENCE_SERVER, "--books", "--bind-header", "x-tenant");
  const signedFetch = createFetch();
  const trips = [];
  for (const tenant of ["a", "b", undefined, "a", "b", undefined]) {
    const response = await signedFetch(`${url}/api/echo`, {
      method: "POST",
      headers: tenant && { "x-tenant": tenant },
    });
    trips.push(`${response.status} in ${response.roundTrips}`);
  }
  assert.deepEqual(trips, [...Array(3).fill("200 in 2"), ...Array(3).fill("200 in 1")]);
});
