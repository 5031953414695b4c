// For any body and content type, the handler gets the caller's bytes or an equal form, or nothing is sent.

import assert from "node:assert/strict";
import { test } from "node:test";

import { AshError, createFetch } from "../../crates/ash-client/web/ash.js";

const FORM = "application/x-www-form-urlencoded";
const TYPES = [
  FORM,
  FORM,
  FORM,
  `${FORM};charset=UTF-8`,
  FORM.toUpperCase(),
  "application/json",
  "text/csv",
  undefined,
];
const PIECES = [
  "a",
  "b",
  "1",
  "=",
  "&",
  "+",
  "#",
  "?",
  ";",
  ",",
  " ",
  "\n",
  "%",
  "%2B",
  "%20",
  "é",
  "e\u0301",
  "\uFEFF",
];
const JSON_TEXTS = ['{"b": 1.0, "a":"e\u0301 + #"}', "[ 9007199254740993 ]", '"\\u0041"'];

/** A seeded source of choices. */
function chooser(seed) {
  let state = seed;
  return (options) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return options[Math.floor((state / 2 ** 32) * options.length)];
  };
}

function someText(choose) {
  const run = (lengths) => Array.from({ length: choose(lengths) }, () => choose(PIECES)).join("");
  const pairs = () => Array.from({ length: choose([1, 2, 3]) }, () => `${choose(["a", "b", "?a"])}=${run([0, 1, 2])}`);
  return choose([() => run([1, 3, 8]), () => pairs().join("&"), () => pairs().join("&"), () => choose(JSON_TEXTS)])();
}

/** The bytes that reach `fetch`, or nothing if the module refuses to sign. */
async function sentFor(body, type, mode, asRequest = false) {
  let sent;
  const fetch = async (_, init) => {
    sent = Buffer.from(init.body ?? "");
    return new Response();
  };
  const [url, init] = ["http://shop.test/pay", { method: "POST", headers: type ? { "content-type": type } : {}, body }];
  const ash = { context: { contextId: "c1", nonce: "ab".repeat(16), mode } };
  const call = asRequest ? [new Request(url, init), { ash }] : [url, { ...init, ash }];
  await createFetch({ fetch })(...call).catch((error) => assert.ok(error instanceof AshError && !sent, error));
  return sent;
}

/** As a handler's parser reads a form. The `&` keeps a leading `?` from being dropped. */
const pairsOf = (text) => [...new URLSearchParams(`&${text}`)].map((pair) => JSON.stringify(pair));

test("a body is sent as it was given, or as a form with the same pairs, or not at all", async () => {
  const choose = chooser(18);
  const counts = { same: 0, respelt: 0, refused: 0 };
  for (let round = 0; round < 2000; round++) {
    const [text, type] = [someText(choose), choose(TYPES)];
    const [mode, asRequest] = [choose(["minimal", "balanced", "strict", undefined]), choose([false, false, true])];
    const bytes = Buffer.from(text);
    const body = choose([text, text, bytes, new Blob([bytes]), Buffer.concat([bytes, Buffer.of(0xff)])]);
    const sent = await sentFor(body, type, mode, asRequest);
    const outcome = !sent ? "refused" : sent.equals(Buffer.isBuffer(body) ? body : bytes) ? "same" : "respelt";
    counts[outcome]++;
    if (outcome !== "respelt") continue;

    const what = JSON.stringify({ text, type, mode, sent: String(sent) });
    assert.ok(type.toLowerCase().startsWith(FORM) && (asRequest || body === text), what);
    assert.ok(
      text.split("&").every((pair) => !pair || pair.split("=").length === 2) && !/\p{White_Space}/u.test(text),
      what,
    );
    // Strict mode insists on an order.
    const read = (form) => (mode === "strict" ? pairsOf(form).sort() : pairsOf(form));
    assert.deepEqual(read(sent), read(text), what);
  }
  assert.ok(Math.min(...Object.values(counts)) > 50, JSON.stringify(counts));
});

test("a file that a library labels a form keeps its bytes", async () => {
  for (const asRequest of [false, true]) {
    const send = async (text) => (await sentFor(new Blob([text]), FORM, "balanced", asRequest))?.toString();
    assert.equal(await send("Ann,+44 20 7946,flat #3"), undefined);
    assert.equal(await send("Ann,+44 20 7946"), "Ann,+44 20 7946");
    assert.equal(await send("ab+cd+e1Zw=="), "ab+cd+e1Zw==");
  }
});

test("JSON that a library labels a form keeps its bytes", async () => {
  for (const json of ['{"signature":"ab+c="}', '["/find?q=a+b&page=2"]']) {
    assert.equal(String(await sentFor(json, FORM, "balanced")), json);
  }
  assert.equal(await sentFor('{"url":"/find?q=a#top"}', FORM, "balanced"), undefined);
  assert.equal(String(await sentFor('filter={"q":"a+b"}', FORM, "balanced")), 'filter={"q":"a%20b"}');
});

test("sorting for strict mode changes no value's spelling", async () => {
  assert.equal(String(await sentFor("n=2&n=1&name=e%CC%81", FORM, "strict")), "n=1&n=2&name=e%CC%81");
});
