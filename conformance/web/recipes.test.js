// The recipes and their libraries, against a server that has books and keeps answers.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

import { mayHaveRun } from "ash-web";

import { faults } from "./gateway.js";
import { forEachLibrary, REFRESHING } from "./libraries.js";

const read = (path) => readFileSync(new URL(path, import.meta.url), "utf8");

test("the manual shows the recipes as they are run", () => {
  const shown = [...read("../../docs/recipes.md").matchAll(/```js\n(.*?)```/gs)].map(([, code]) => code);
  const files = [
    "axios",
    "ky",
    "openapi-fetch",
    "tanstack-query",
    "order.vitest",
    "jest-environment",
    "outbox",
    "sveltekit-load",
    "wasm-start",
  ];
  assert.deepEqual(
    shown,
    files.map((name) => read(`recipes/${name}.js`)),
  );
});

test("where answers are kept", (t) =>
  forEachLibrary(t, ["--books", "--answers"], async (check, library) => {
    for (const [name, fault] of Object.entries(faults)) {
      await check(`a call runs once and gets its answer (${name})`, async ({ gateway, order, place }) => {
        gateway.faults.push(fault);
        assert.deepEqual(await place(), order);
        assert.equal(gateway.runs.length, 1);
      });
    }

    await check("two equal calls are two", async ({ gateway, place }) => {
      await place();
      await place();
      assert.equal(gateway.runs.length, 2);
    });

    await check("an expired token reaches the library", async ({ gateway, order, place, expireToken }) => {
      expireToken();
      if (!REFRESHING.includes(library)) {
        return assert.rejects(place, (error) => error.response.status === 401 && !mayHaveRun(error));
      }
      assert.deepEqual(await place(), order);
      assert.equal(gateway.runs.length, 1);
    });

    await check("a token that expires after the run brings no second", async ({ gateway, place, expireToken }) => {
      gateway.faults.push((send, response) => faults.loseAnswer(() => send().then(expireToken), response));
      await assert.rejects(place, mayHaveRun);
      assert.equal(gateway.runs.length, 1);
    });
  }));
