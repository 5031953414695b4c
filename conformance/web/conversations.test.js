// The module against the scripted conversations, through both `ashFetch` and `createFetch`.
// ../vectors/README.md has their format.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

import { NONCE, ScriptedServer } from "./scripted-server.js";

// The module trusts only the `fetch` that it finds when it is loaded.
let network;
globalThis.fetch = (url, init) => network(url, init);
const ash = await import("../../crates/ash-client/web/ash.js");

/** The true time, and the client's two clocks. */
class Clock {
  real = 1_800_000_000_000;
  wall = this.real;
  steady = 0;

  pass({ wait = 0, sleep = 0, setClock = 0 }) {
    this.real += (wait + sleep) * 1000;
    this.wall += (wait + sleep + setClock) * 1000;
    this.steady += wait * 1000;
  }
}

/** Stands in for `setTimeout`. A pause passes at once, and a deadline never. */
class Timers {
  pauses = [];
  #pending = new Set();

  constructor(clock) {
    this.clock = clock;
  }

  set(fire, delay) {
    const timer = {};
    if (!new Error().stack.includes("withDeadline")) this.#pending.add(timer);
    setImmediate(() => {
      if (!this.#pending.delete(timer) || this.areStopped) return;
      this.pauses.push(delay / 1000);
      this.clock.pass({ wait: delay / 1000 });
      fire();
    });
    return timer;
  }

  clear = (timer) => this.#pending.delete(timer);
}

async function endOf(response, server) {
  const { status, replayed, roundTrips, receipt } = response;
  assert.equal(roundTrips, server.trips.length);
  if (!replayed) return { status };
  const hasBody = status < 400 ? status !== 204 : response.headers.has("x-ash-verified");
  assert.match(await response.text(), response.headers.has("x-ash-error") ? /ASH_/ : hasBody ? /^done$/ : /^$/);
  assert.equal(receipt.proof, server.firstProofs.get(receipt.contextId));
  return { status, replayed };
}

const failure = (error, mayHaveRun, answer) => ({ error, mayHaveRun, ...(answer && { keptStatus: answer.status }) });

function failureOf(error, server) {
  const { AshError, mayHaveRun } = ash;
  const sent = server.trips.filter((trip) => !trip.startsWith("ask"));
  const named = error.contextId?.replace(/^ashb_0*/, "b");
  assert.ok(named ? sent.includes(named) || sent.includes("refused") : sent.length === 0, "the context is named");
  if (!(error instanceof AshError)) {
    assert.equal(error.message, "fetch failed", error);
    return failure("network", mayHaveRun(error));
  }
  assert.equal(/may have run/.test(error), error.mayHaveRun, error);
  assert.ok(String(error).includes(error.contextId ?? ""), error);
  assert.equal(mayHaveRun(error), error.mayHaveRun);
  return failure(error.code, error.mayHaveRun, error.answer);
}

/** Each makes a client, as a function from a call to its ending in the table's words. */
const clients = {
  ashFetch: (options, server) => (url, init, own) =>
    ash.ashFetch(url, { ...init, ...options, ...own }).then(
      (response) => {
        assert.equal(ash.mayHaveRun(response), true);
        return (step) => (step.times ? response : endOf(response, server));
      },
      (error) => () => failureOf(error, server),
    ),

  createFetch(options, server) {
    const fetch = ash.createFetch(options);
    async function read(response, step) {
      if (step.times) return response;
      const mayHaveRun = ash.mayHaveRun(response);
      if (!response.receipt) return failure("ASH_NO_CONTEXT", mayHaveRun);
      const body = await response.clone().text();
      const named = response.headers.get("x-ash-error") ?? /"error":"(ASH_\w+)"/.exec(body)?.[1];
      if (named && !response.headers.has("x-ash-verified")) return failure(named, mayHaveRun, response.answer);
      assert.equal(mayHaveRun, true);
      return endOf(response, server);
    }
    return (url, init, own) =>
      fetch(url, { ...init, ash: own }).then(
        (response) => (step) => read(response, step),
        (error) => () => {
          assert.equal(error.response, undefined, "a response must resolve");
          return failureOf(error, server);
        },
      );
  },
};

function requestOf(origin, step, number, userHeader) {
  const [method, path] = step.call.split(" ");
  const headers = {
    ...step.headers,
    ...(step.asOthers && { authorization: `user ${number}` }),
    ...(step.numbered && { [step.numbered]: number }),
    ...(step.users && { [userHeader]: step.users[number % step.users.length] }),
    ...("json" in step && { "content-type": "application/json" }),
  };
  const own = {
    scope: step.scope,
    idempotent: step.idempotent,
    ...(step.contextUrl && { contextUrl: step.contextUrl }),
    context: step.context && { contextId: "given", nonce: NONCE, ...step.context },
    after: step.after && { contextId: "earlier", proof: NONCE + NONCE },
  };
  const body = step.bodyBytes ? new Uint8Array(step.bodyBytes) : JSON.stringify(step.json);
  return [origin + path, { method, headers, body }, own];
}

let conversations = 0;

async function converse(t, makeClient, { client: options, server: settings, steps }) {
  // The module keeps clocks and books by origin, so a new origin makes a new client.
  const origin = `http://shop${++conversations}.test`;
  const clock = new Clock();
  const [server, timers] = [new ScriptedServer(settings, clock), new Timers(clock)];
  t.mock.method(Date, "now", () => clock.wall);
  t.mock.method(performance, "now", () => clock.steady);
  t.mock.method(globalThis, "setTimeout", (fire, delay) => timers.set(fire, delay));
  t.mock.method(globalThis, "clearTimeout", timers.clear);
  network = (url, init) => server.fetch(url, init);
  const client = makeClient(options, server);
  const call = async (step, number) =>
    (await client(...requestOf(origin, step, number, server.settings.userHeader)))(step);

  async function callMany(step) {
    const endings = [];
    for (let number = 0; number < step.times; number++) {
      endings.push(step.together ? call(step, number) : await call(step, number));
    }
    const failures = (await Promise.all(endings)).filter(({ status }) => status !== 200);
    const signed = server.trips.filter((trip) => !trip.startsWith("ask"));
    assert.deepEqual([server.trips.length - signed.length, failures.length], [step.asks, step.failures ?? 0]);
    assert.equal(signed.length, step.signed ?? signed.length);
    assert.equal(new Set(signed).size, signed.length, "a context was used twice");
  }

  async function callOnce(step) {
    const { trips, status, replayed, error, mayHaveRun, keptStatus, pauses = [] } = step;
    const expected = error
      ? failure(error, mayHaveRun, keptStatus && { status: keptStatus })
      : { status, ...(replayed && { replayed }) };
    assert.deepEqual([await call(step), server.trips], [expected, trips]);
    for (const [at, [least, most]] of pauses.entries()) {
      assert.ok(least <= timers.pauses[at] && timers.pauses[at] <= most, `the pauses were ${timers.pauses}`);
    }
  }

  for (const step of steps) {
    clock.pass(step);
    Object.assign(server.settings, step.server);
    Object.assign(server, { trips: [], answers: [...(step.answers ?? [])], lastCopy: undefined });
    Object.assign(timers, { pauses: [], areStopped: Boolean(step.times) });
    if (step.call) await (step.times ? callMany(step) : callOnce(step));
  }
}

for (const table of ["decisions", "book-keeping"]) {
  for (const conversation of JSON.parse(readFileSync(new URL(`../vectors/${table}.json`, import.meta.url)))) {
    test(`${conversation.id}: ${conversation.comment}`, async (t) => {
      for (const makeClient of Object.values(clients)) {
        await converse(t, makeClient, conversation);
        t.mock.restoreAll();
      }
    });
  }
}
