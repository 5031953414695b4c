// Runs the JavaScript module for the model in `javascript.rs`, which is its network and its clock.

import { createInterface } from "node:readline";
import { setImmediate as nextTurn } from "node:timers/promises";

let now = { wall: 0, steady: 0 };
let seed = 0;
const timers = new Set();
Date.now = () => now.wall;
performance.now = () => now.steady;
Math.random = () => {
  seed = (seed * 16807) % 2147483647;
  return seed / 2147483647;
};
globalThis.setTimeout = (fire, delay) => {
  const timer = { fire, due: now.steady + delay };
  timers.add(timer);
  return timer;
};
globalThis.clearTimeout = (timer) => timers.delete(timer);

// WebCrypto works on other threads. One operation at a time keeps the calls in a fixed order.
let lastOperation = Promise.resolve();
for (const name of ["decrypt", "digest", "importKey", "sign"]) {
  const operate = crypto.subtle[name].bind(crypto.subtle);
  crypto.subtle[name] = (...args) => {
    const result = lastOperation.then(() => operate(...args));
    lastOperation = result.catch(() => {});
    return result;
  };
}

/** Waits until the module can do nothing more without the network or a timer. */
async function untilIdle() {
  for (let quietTurns = 0; quietTurns < 3; ) {
    const operation = lastOperation;
    await operation;
    await nextTurn();
    quietTurns = operation === lastOperation ? quietTurns + 1 : 0;
  }
}

const emptyReport = () => ({ fetches: [], endings: {}, clockStep: 0 });
let report = emptyReport();
let lastId = 0;
const inFlight = new Map();

// This stands in for the runtime's own `fetch`, so it is there before the module is loaded.
globalThis.fetch = async (input, init) => {
  const request = new Request(input, init);
  const { method, url, headers } = request;
  const fetched = { id: ++lastId, method, url, headers: [...headers], body: await request.text() };
  report.fetches.push(fetched);
  return new Promise((resolve, reject) => {
    init.signal?.addEventListener("abort", () => reject(init.signal.reason));
    inFlight.set(fetched.id, { resolve, reject });
  });
};
const { createFetch, mayHaveRun } = await import("../../../../crates/ash-client/web/ash.js");

/** Tries three times, and tells only of the last. */
async function retryingFetch(input, init) {
  for (let retries = 0; retries < 2; retries++) {
    const response = await fetch(input, init).catch(() => init.signal?.throwIfAborted());
    if (response?.status < 500) return response;
  }
  return fetch(input, init);
}

function arrive({ id, status, headers, body, isRefused }) {
  const { resolve, reject } = inFlight.get(id);
  inFlight.delete(id);
  const cause = Object.assign(new Error("no connection"), { code: isRefused ? "ECONNREFUSED" : "ECONNRESET" });
  const failure = new TypeError("fetch failed", { cause });
  if (!status) return reject(failure);
  resolve(new Response(body ?? new ReadableStream({ pull: (stream) => stream.error(failure) }), { status, headers }));
}

let signedFetch;
let maxTries;

async function answerIn(response) {
  if (response.headers.has("location")) return response.headers.get("location");
  // A failure of the page that a write redirects to is not the write's answer.
  const isHandlers = response.ok || (response.headers.has("x-ash-verified") && !response.redirected);
  return isHandlers ? response.text() : undefined;
}

async function tryOnce({ number, path, user, contentType, width, idempotent }) {
  const headers = { "content-type": contentType, "x-demo-user": user };
  const init = { method: "POST", headers, body: String(number).padStart(width), ash: { idempotent } };
  try {
    const response = await signedFetch(`http://shop.example${path}`, init);
    const { status, replayed = false, roundTrips } = response;
    return { status, answer: await answerIn(response), replayed, roundTrips, mayHaveRun: mayHaveRun(response) };
  } catch (error) {
    return { replayed: false, mayHaveRun: mayHaveRun(error) };
  }
}

/** Tries a call once, or as `Retries::Application` in `mod.rs` says. */
async function makeCall(call) {
  let [ending, tries] = [await tryOnce(call), 1];
  const deadline = now.steady + 59_000;
  const isOpen = () => !ending.answer && ending.mayHaveRun && ending.status !== 401;
  for (; tries < maxTries && isOpen() && now.steady < deadline; tries++) {
    now.wall += call.clockStep;
    report.clockStep += call.clockStep;
    ending = await tryOnce(call);
  }
  report.endings[call.number] = { ...ending, tries };
}

for await (const line of createInterface({ input: process.stdin })) {
  const { wall, steady, begin, calls, arrival } = JSON.parse(line);
  now = { wall, steady };
  if (begin) {
    maxTries = begin.retries === "Nobody" ? 1 : 3;
    seed = begin.seed + 1;
    timers.clear();
    const transport = begin.transportRetries ? { fetch: retryingFetch } : {};
    signedFetch = createFetch({ ...transport, continueUnsettled: maxTries > 1 });
  }
  for (const timer of timers) {
    if (timer.due <= steady && timers.delete(timer)) timer.fire();
  }
  calls?.forEach(makeCall);
  if (arrival) arrive(arrival);
  await untilIdle();

  const nextTimer = timers.size ? Math.min(...[...timers].map(({ due }) => due)) - steady : undefined;
  console.log(JSON.stringify({ ...report, nextTimer }));
  report = emptyReport();
}
