// The browser module against the vectors of single operations.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

import * as ash from "../../crates/ash-client/web/ash.js";
import { Book } from "../../crates/ash-client/web/src/books/book.js";
import { now } from "../../crates/ash-client/web/src/clock.js";

const vectors = (name) => JSON.parse(readFileSync(new URL(`../vectors/${name}.json`, import.meta.url)));

async function verdictsByMode({ scope, ...request }) {
  const verdicts = {};
  for (const mode of ["minimal", "balanced", "strict"]) {
    const context = { contextId: "ash_1", nonce: "ab".repeat(16), mode, scope };
    verdicts[mode] = await ash.createAshHeaders({ ...request, method: "POST", context }).then(
      () => "signed",
      (error) => error.code,
    );
  }
  return verdicts;
}

const NONCE = "ab".repeat(16);

/** The text as it is sent in a form and, if that applies, in a query. */
async function spell({ text, mode, onlyForm }) {
  const echo = ash.createFetch({ fetch: async (url, { body }) => new Response(body ?? url.search.slice(1)) });
  const init = { method: "POST", ash: { context: { contextId: "c1", nonce: NONCE, mode } } };
  const headers = { "content-type": "application/x-www-form-urlencoded" };
  const form = await (await echo("http://shop.test/", { ...init, headers, body: text })).text();
  if (!onlyForm) assert.equal(await (await echo(`http://shop.test/?${text}`, init)).text(), form);
  return form;
}

for (const { id, comment, input, expected } of vectors("seen")) {
  test(`${id}: ${comment}`, async (t) => {
    const { method, url, contentType, body, scope, previousProof: proof } = input;
    const init = { method, headers: { "content-type": contentType }, body: body || undefined, scope };
    const messageAfter = async (seen) => {
      const refusal = { error: "ASH_PROOF_INVALID", message: "no", seen };
      t.mock.method(globalThis, "fetch", async () => Response.json(refusal, { status: 460 }));
      const context = { contextId: "c1", nonce: NONCE, binding: ash.normalizeBinding(method, ...url.split("?")) };
      const call = ash.ashFetch(`http://shop.test${url}`, { ...init, context, after: proof && { proof } });
      return (await call.catch((error) => error)).message;
    };
    assert.equal(await messageAfter(expected), "no");
    for (const part of Object.keys(expected)) {
      assert.equal(await messageAfter({ ...expected, [part]: "0000" }), `the ${part} changed on the way; no`);
    }
  });
}

const operations = {
  spelling: spell,
  json: (input) => ash.canonicalizeJson(input),
  query: (input) => ash.canonicalizeQuery(input),
  binding: ({ method, path, query }) => ash.normalizeBinding(method, path, query),
  scope: ({ body, scope }) => ash.canonicalizeJson(body, scope),
  sign: ({ nonce, contextId, scope, previousProof: proof, ...request }) =>
    ash.createAshHeaders({ ...request, context: { nonce, contextId, scope }, after: proof && { proof } }),
  "null-gaps": async ({ nonce, contextId, ...request }) =>
    (await ash.createAshHeaders({ ...request, method: "POST", context: { nonce, contextId }, nullGaps: true }))[
      "x-ash-proof"
    ],
  mode: verdictsByMode,
  v1: async (request) => (await ash.createAshHeaders({ ...request, v1: { proofHeader: "X-Proof" } }))["x-proof"],
};

for (const [name, operation] of Object.entries(operations)) {
  test(`the ${name} vectors hold`, async () => {
    for (const { id, input, expected, error } of vectors(name)) {
      if (error) await assert.rejects(async () => operation(input), { code: error }, id);
      else assert.deepEqual(await operation(input), expected, id);
    }
  });
}

test("a context that names no mode signs an ambiguous request", async () => {
  const context = { contextId: "ash_1", nonce: "ab".repeat(16) };
  const proof = async (url, body) =>
    (await ash.createAshHeaders({ context, method: "POST", url, body, timestamp: 1 }))["x-ash-proof"];
  assert.equal(await proof("/a%2Fb", '{"a":1,"a":2}'), await proof("/a/b", '{"a":2}'));
});

// A client never reads a page's id. So this looks for the id among all the pages that it derives.
test("the book vectors hold", async () => {
  for (const { id, input, expected, error } of vectors("book")) {
    const issued = {
      id: input.contextId.split(".")[0],
      key: input.key,
      pages: 1024,
      issuedAt: 0,
      expiresAt: 1e9,
      covers: [],
    };
    const book = Book.read(issued, now(), now(), new Headers());
    if (error) {
      assert.equal(book, undefined, id);
      continue;
    }
    const taken = [];
    while (book?.isUsable()) taken.push(book.takePage());
    const pages = await Promise.all(taken);
    const number = pages.findIndex((page) => page.contextId === input.contextId);
    assert.deepEqual(number < 0 ? null : { book: issued.id, number, nonce: pages[number].nonce }, expected, id);
  }
});

test("the answer vectors hold", async () => {
  for (const { id, input, expected } of vectors("answer")) {
    const { nonce, contextId, scope, url, method, contentType, body, answer } = input;
    const fetch = async () => Response.json({ error: "ASH_CTX_ALREADY_USED", answer }, { status: 452 });
    const response = await ash.createFetch({ fetch })(`http://shop.test${url}`, {
      method,
      headers: contentType ? { "content-type": contentType } : {},
      body: body || undefined,
      ash: { context: { nonce, contextId, scope } },
    });
    const opened = response.replayed ? response : response.answer;
    if (!expected) {
      assert.deepEqual([response.status, opened], [452, undefined], id);
      continue;
    }
    const bodyHex = response.replayed ? Buffer.from(await response.arrayBuffer()).toString("hex") : null;
    assert.deepEqual(
      { status: opened.status, headers: [...opened.headers], proof: opened.receipt.proof, bodyHex },
      { ...expected, headers: [...new Headers(expected.headers)] },
      id,
    );
  }
});
