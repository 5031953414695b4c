// A crowd of callers whose calls arrive on a schedule, however slowly the server answers.
//
//     node callers.js ASH.JS URL books|contexts RATE:SECONDS...
//
// It prints "started", and at the end a JSON array with each call's start, end and outcome.

import { Agent, request } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { pathToFileURL } from "node:url";

/** @typedef {"succeeded" | "failed" | "doubt" | "unfinished"} Outcome */

/** Each has a client of its own, and so its own book. */
const CALLERS = 10;

/** How long the last calls have to finish, in milliseconds. */
const GRACE = 2000;

const agent = new Agent({ keepAlive: true, maxFreeSockets: Infinity });

/**
 * As much of `fetch` as the module needs. Node's own takes so much processor time that the callers
 * would be overloaded before the store.
 * @type {typeof fetch}
 */
const lightFetch = (address, { method, headers, body, signal } = {}) =>
  new Promise((resolve, reject) => {
    const options = { agent, method, headers: Object.fromEntries(new Headers(headers)), signal: signal ?? undefined };
    const sent = request(String(address), options, (answer) => {
      /** @type {Buffer[]} */
      const chunks = [];
      const init = { status: answer.statusCode, headers: /** @type {Record<string, string>} */ (answer.headers) };
      answer.on("data", (chunk) => chunks.push(chunk)).on("error", reject);
      answer.on("end", () => resolve(new Response(Buffer.concat(chunks), init)));
    });
    sent.on("error", (cause) => reject(new TypeError("fetch failed", { cause }))).end(body);
  });

const [modulePath, url, way, ...phases] = process.argv.slice(2);
/** @type {typeof import("../../../crates/ash-client/web/ash.js")} */
const ash = await import(pathToFileURL(modulePath).href);
const callers = Array.from({ length: CALLERS }, () => ash.createFetch({ fetch: lightFetch, books: way === "books" }));

/**
 * @param {number} number
 * @returns {Promise<Outcome>}
 */
async function call(number) {
  const init = { method: "POST", headers: { "content-type": "application/json" }, body: `{"order":${number}}` };
  /** @type {unknown} */
  let ending;
  try {
    const response = await callers[number % CALLERS](url, init);
    await response.arrayBuffer();
    if (response.ok) return "succeeded";
    ending = response;
  } catch (error) {
    ending = error;
  }
  return ash.mayHaveRun(ending) ? "doubt" : "failed";
}

// The callers have their books before the clock starts.
for (let number = 0; number < CALLERS; number++) await call(number);
console.log("started");

const startedAt = performance.now();
const seconds = () => (performance.now() - startedAt) / 1000;
/** @type {{ start: number, end?: number, outcome: Outcome }[]} */
const calls = [];
let [phaseStart, lag] = [0, 0];
for (const [rate, length] of phases.map((phase) => phase.split(":").map(Number))) {
  for (let index = 0; index < rate * length; index++) {
    const start = phaseStart + index / rate;
    if (start > seconds()) await sleep((start - seconds()) * 1000);
    lag = Math.max(lag, seconds() - start);
    const number = calls.push({ start, outcome: "unfinished" }) - 1;
    call(number).then((outcome) => Object.assign(calls[number], { end: seconds(), outcome }));
  }
  phaseStart += length;
}
if (lag > 0.5) console.error(`warning: the callers fell ${lag.toFixed(1)} s behind; the machine is too busy`);
await sleep(GRACE);
process.stdout.write(`${JSON.stringify(calls)}\n`, () => process.exit());
