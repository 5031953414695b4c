// The module names the part of its request that a gateway has changed.

import assert from "node:assert/strict";
import { test } from "node:test";

import { ashFetch } from "../../crates/ash-client/web/ash.js";
import { faults, startGateway } from "./gateway.js";

const POST = { method: "POST", headers: { "content-type": "application/json" }, body: '{"pin":"hidden"}' };

const CHANGES = {
  method: { method: "PUT" },
  path: { url: "/api/echo/hidden?card=hidden" },
  query: { url: "/api/echo?card=hidden&utm=1" },
  body: { body: '{"pin":"HIDDEN"}' },
};

for (const [name, flags, idPrefix] of [
  ["a context", [], "ash_"],
  ["a page", ["--books"], "ashb_"],
]) {
  test(`with ${name}, a refusal names the part that changed`, async (t) => {
    const gateway = await startGateway(t, ...flags);
    for (const [part, change] of Object.entries(CHANGES)) {
      // The first call fetches the book, if the server has books.
      assert.equal((await ashFetch(`${gateway.url}/api/echo`, POST)).status, 200);
      gateway.reset();
      gateway.faults.push((send, response, request) => Object.assign(request, change) && faults.none(send, response));

      await assert.rejects(ashFetch(`${gateway.url}/api/echo?card=hidden`, POST), ({ message, contextId }) => {
        assert.match(message, new RegExp(`the ${part} changed on the way`));
        assert.doesNotMatch(message, /hidden|HIDDEN|PUT/);
        return contextId.startsWith(idPrefix);
      });
      assert.deepEqual([gateway.signed.length, gateway.runs.length], [1, 0]);
    }
  });
}
