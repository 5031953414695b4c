// `createFetch` against the contract of `fetch`, and `mayHaveRun` against what libraries make of it.

import assert from "node:assert/strict";
import { test } from "node:test";

import { ashFetch, createFetch, fetchContext, mayHaveRun } from "../../crates/ash-client/web/ash.js";
import { sendJson, serve } from "./server.js";

const NONCE = "ab".repeat(16);
const POST = { method: "POST", body: "[1]", headers: { "content-type": "application/json", authorization: "kim" } };

/** A server whose routes are functions from a request to a status, a body and headers, or to nothing. */
async function serveRoutes(t, routes = {}) {
  const seen = [];
  let contexts = 0;
  const issue = () => [200, { contextId: `c${++contexts}`, nonce: NONCE }];
  const origin = await serve(t, (request, response) => {
    if (request.url !== "/ash/context") seen.push(request);
    const route = { "/ash/context": issue, ...routes }[request.url] ?? (() => [200, "done"]);
    const answer = route(request, response);
    if (answer) sendJson(response, ...answer);
  });
  const trips = () => seen.map(({ method, url, headers }) => `${method} ${url} ${headers["x-ash-context-id"]}`);
  return { origin, seen, trips };
}

const redirect = (status, location) => () => [status, "moved", { location }];
const failureOf = (promise) => promise.then(assert.fail, (error) => error);

test("every kind of input and body is sent as fetch sends it", async (t) => {
  const { origin, seen } = await serveRoutes(t);
  const bytes = Uint8Array.of(0, 255, 10, 43);
  const form = new FormData();
  form.set("file", new Blob([bytes]), "a+b.bin");
  const bodies = [
    () => "text é",
    () => "",
    () => null,
    () => bytes,
    () => bytes.buffer,
    () => new DataView(bytes.buffer, 1, 2),
    () => new Blob([bytes], { type: "image/png" }),
    () => new Blob([bytes]).stream(),
    () => new URLSearchParams({ a: "é&" }),
    () => form,
  ];
  const url = `${origin}/pay?a=1`;
  const shapes = [
    (init) => [url, init],
    (init) => [new URL(url), init],
    (init) => [new Request(url, init)],
    (init) => [new Request(url, { method: "POST", headers: { "x-gone": "1" } }), init],
  ];
  const lastSent = () => {
    const { method, url, headers, body } = seen.at(-1);
    const sent = [method, url, headers["content-type"], headers["x-mine"], headers["x-gone"], body.toString("latin1")];
    return sent.join("\n").replace(/-+formdata-undici-[\d.]+/g, "");
  };
  for (const [shape, body] of shapes.flatMap((shape) => bodies.map((body) => [shape, body]))) {
    const init = () => ({ method: "put", headers: [["x-mine", "1"]], body: body(), duplex: "half" });
    await fetch(...shape(init()));
    const expected = lastSent();
    await createFetch()(...shape(init()));
    assert.equal(lastSent(), expected);
    assert.ok(seen.at(-1).headers["x-ash-proof"]);
  }
});

test("the options of fetch reach it, but for the cache", async (t) => {
  const { origin } = await serveRoutes(t);
  const inits = [];
  const base = (url, init) => inits.push(init) && fetch(url, init);
  const init = { ...POST, keepalive: true, credentials: "include", cache: "force-cache", next: { tags: [] } };
  await createFetch({ fetch: base })(`${origin}/pay`, { ...init, context: "a library's own" });
  assert.deepEqual(
    inits.map(({ keepalive, credentials, cache, next }) => [keepalive, credentials, cache, next]),
    Array(2).fill([true, "include", "no-store", init.next]),
  );
});

test("what fetch rejects is rejected alike, and did not run", async (t) => {
  const { origin, seen } = await serveRoutes(t);
  const used = new Request(origin, POST);
  await used.text();
  for (const call of [[origin, { body: "1" }], [used], [origin, { signal: AbortSignal.abort() }]]) {
    const [ours, theirs] = [
      await failureOf(createFetch()(...call)),
      await failureOf(createFetch({ signs: () => false })(...call)),
    ];
    assert.deepEqual([ours.name, mayHaveRun(ours)], [theirs.name, false]);
  }
  await assert.rejects(createFetch()("no url"), TypeError);
  assert.deepEqual(seen, []);
});

test("a misspelt or misplaced option is named", async () => {
  assert.throws(() => createFetch({ continueUnsetled: true }), /continueUnsetled is not an ASH option/);
  assert.throws(() => createFetch({ idempotent: "false" }), /idempotent must be/);
  assert.throws(() => createFetch({ settleWithin: "15s" }), /settleWithin/);
  assert.throws(() => createFetch({ context: { contextId: "c1", nonce: NONCE } }), /one call/);
  await assert.rejects(createFetch()("http://shop.test", { ash: { contxt: {} } }), /contxt is not/);
  await assert.rejects(ashFetch("http://shop.test", { context: {} }), /use createFetch/);
});

test("a failure of the context route resolves whole, and did not run", async (t) => {
  const challenge = { "www-authenticate": "Bearer", "retry-after": "7" };
  for (const [status, body] of [
    [401, { why: "expired" }],
    [429, { error: "ASH_RATE_LIMITED" }],
    [502, "x".repeat(100_000)],
  ]) {
    const { origin, seen } = await serveRoutes(t, { "/ash/context": () => [status, body, challenge] });
    const response = await createFetch()(`${origin}/pay`, POST);
    const { url, headers } = response;
    assert.deepEqual([mayHaveRun(response), mayHaveRun(response.clone()), seen], [false, false, []]);
    assert.deepEqual(
      [response.status, url, headers.get("www-authenticate"), headers.get("retry-after"), await response.json()],
      [status, `${origin}/ash/context`, "Bearer", "7", body],
    );

    for (const call of [ashFetch, fetchContext]) {
      const error = await failureOf(call(`${origin}/pay`, POST));
      assert.deepEqual([error.retryAfter, mayHaveRun(error), await error.response.json()], [7, false, body]);
    }
  }
});

test("a login page in place of a context is not taken for the call's success", async (t) => {
  const { origin } = await serveRoutes(t, { "/ash/context": () => [200, "<form>"] });
  await assert.rejects(createFetch()(`${origin}/pay`, POST), { code: "ASH_NO_CONTEXT", mayHaveRun: false });
});

test("mayHaveRun sees through wrappers, and says true for what it cannot place", async (t) => {
  const refuse = (status, error) => () => [status, { error }];
  const { origin } = await serveRoutes(t, {
    "/wrong": refuse(460, "ASH_PROOF_INVALID"),
    "/spent": refuse(452, "ASH_CTX_ALREADY_USED"),
  });
  const [wrong, spent] = await Promise.all(["/wrong", "/spent"].map((path) => createFetch()(origin + path, POST)));
  const wrappers = [
    (response) => ({ response }),
    (response) => new Error("outer", { cause: { response } }),
    ({ status, headers }) => ({ response: { status, headers: new Map(headers) } }),
  ];
  for (const wrap of wrappers) assert.deepEqual([mayHaveRun(wrap(wrong)), mayHaveRun(wrap(spent))], [false, true]);

  const circle = { response: wrong };
  circle.cause = circle;
  const forged = new Response(null, { status: 460, headers: { "x-ash-not-run": "1" } });
  const passedOn = new Response(null, { status: 460, headers: [...wrong.headers, ["x-ash-verified", "1"]] });
  for (const unplaced of [
    undefined,
    null,
    "no",
    new Error(),
    circle,
    forged,
    passedOn,
    { cause: wrong, response: spent },
  ]) {
    assert.equal(mayHaveRun(unplaced), true);
  }
});

test("an abort did not run only if nothing was signed and sent under its signal", async (t) => {
  let controller;
  const abort = () => controller.abort();
  const [asking, running] = [await serveRoutes(t, { "/ash/context": abort }), await serveRoutes(t, { "/slow": abort })];
  const call = (url) => createFetch()(url, { ...POST, signal: controller.signal });

  controller = new AbortController();
  assert.equal(mayHaveRun(await failureOf(call(`${asking.origin}/pay`))), false);
  controller = new AbortController();
  assert.equal(mayHaveRun(await failureOf(call(`${running.origin}/slow`))), true);
  // The same error would end the reading of the first call's response.
  controller = new AbortController();
  await call(`${running.origin}/pay`);
  assert.equal(mayHaveRun(await failureOf(call(`${asking.origin}/pay`))), true);
});

test("redirects are followed as fetch follows them, and each request is signed for itself", async (t) => {
  for (const [status, method] of [301, 302, 303, 307, 308].flatMap((s) => ["POST", "PUT", "GET"].map((m) => [s, m]))) {
    const { origin, seen } = await serveRoutes(t, { "/old": redirect(status, "new#top") });
    const init = method === "GET" ? {} : { ...POST, method };
    const [theirs, ours] = [await fetch(`${origin}/old`, init), await createFetch()(`${origin}/old`, init)];
    const ending = async (response) => [response.status, response.url, response.redirected, await response.text()];
    assert.deepEqual(await ending(ours), await ending(theirs));
    const sent = ({ method, url, headers, body }) => [
      method,
      url,
      headers["content-type"],
      headers.authorization,
      body,
    ];
    assert.deepEqual(seen.slice(2).map(sent), seen.slice(0, 2).map(sent));
    assert.deepEqual(
      [...seen.slice(2).map(({ headers }) => headers["x-ash-context-id"]), ours.receipt.contextId],
      ["c1", "c2", method !== seen.at(-1).method ? "c1" : "c2"],
    );
  }
});

test("the option redirect, and the limit on redirects, hold", async (t) => {
  const { origin, seen } = await serveRoutes(t, { "/loop": redirect(302, "/loop") });
  assert.equal((await createFetch()(`${origin}/loop`, { redirect: "manual" })).status, 302);
  const error = await failureOf(createFetch()(`${origin}/loop`, { ...POST, redirect: "error" }));
  assert.deepEqual([error.name, mayHaveRun(error), seen.length], ["TypeError", true, 2]);
  await assert.rejects(createFetch()(`${origin}/loop`), /too many redirects/);
  assert.equal(seen.length, 2 + 21);
});

test("another origin gets no proof or credentials, and cannot have a request signed", async (t) => {
  const other = await serveRoutes(t, { "/there": () => redirect(307, `${ours.origin}/back`)() });
  const ours = await serveRoutes(t, { "/pay": redirect(307, `${other.origin}/there`) });
  await createFetch()(`${ours.origin}/pay`, POST);
  assert.deepEqual(
    [ours.trips(), other.trips()],
    [["POST /pay c1", "POST /back undefined"], ["POST /there undefined"]],
  );
  assert.equal(other.seen[0].headers.authorization, undefined);
});

test("once a write has run, a failure after its redirect invites no library to repeat it", async (t) => {
  for (const fail of [
    () => [401, {}],
    () => [401, {}, { "x-ash-verified": "1" }],
    () => [503, {}],
    () => [502, {}, { "x-ash-verified": "1" }],
    () => [500, { error: "ASH_INTERNAL_ERROR" }],
    ({ socket }) => void socket.destroy(),
  ]) {
    const { origin } = await serveRoutes(t, { "/pay": redirect(303, "/paid"), "/paid": fail });
    const response = await createFetch()(`${origin}/pay`, POST);
    assert.deepEqual([response.status, mayHaveRun(response), await response.json()], [303, true, "moved"]);
  }
});

test("a write with a given context is not sent on under another", async (t) => {
  const { origin, trips } = await serveRoutes(t, { "/pay": redirect(307, "/v2/pay") });
  const response = await createFetch()(`${origin}/pay`, {
    ...POST,
    ash: { context: { contextId: "mine", nonce: NONCE } },
  });
  assert.deepEqual([response.status, trips()], [307, ["POST /pay mine"]]);
});

test("it can be the global fetch, also under a monitor that wraps it", async (t) => {
  const original = globalThis.fetch;
  t.after(() => Object.assign(globalThis, { fetch: original }));
  const monitor = (inner) => async (input, init) => inner(input, { ...init });
  for (const make of [
    () => ashFetch,
    () => createFetch(),
    () => monitor(createFetch()),
    () => createFetch({ fetch }),
  ]) {
    const { origin, trips } = await serveRoutes(t);
    globalThis.fetch = original;
    globalThis.fetch = make();
    await fetch(`${origin}/pay`, POST);
    assert.deepEqual(trips(), ["POST /pay c1"]);
  }
});

test("only the URLs that it is told to sign are signed", async (t) => {
  const { origin, trips } = await serveRoutes(t);
  const signedFetch = createFetch({ signs: ({ pathname }) => pathname.startsWith("/api/") });
  for (const path of ["/api/me", "/logo.svg"]) await signedFetch(origin + path);
  assert.deepEqual(trips(), ["GET /api/me c1", "GET /logo.svg undefined"]);
  assert.equal(await (await createFetch()("data:,hello")).text(), "hello");
});
