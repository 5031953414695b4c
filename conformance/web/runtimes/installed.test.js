// The module in Bun, Deno and workerd. They take 400 MB, so CI leaves this file out. To run it:
//
//   npm install --prefix /tmp/runtimes bun deno workerd
//   PATH=/tmp/runtimes/node_modules/.bin:$PATH .ci/web runtimes/installed.test.js

import assert from "node:assert/strict";
import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtemp, rm, writeFile } from "node:fs/promises";
import { createServer } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { test } from "node:test";
import { promisify } from "node:util";

import { startProcess } from "../server.js";
import { bundle, startApi } from "./api.js";
import { EXPECTED } from "./cases.js";

const IMPORTS = 'import * as ash from "ash-web"; import { runCases } from "./cases.js";';

async function folderWith(t, files) {
  const folder = await mkdtemp(join(tmpdir(), "ash-runtime-"));
  t.after(() => rm(folder, { recursive: true }));
  for (const [name, text] of Object.entries(files)) await writeFile(join(folder, name), text);
  return folder;
}

/** A server that answers one request, reads a second on the same connection, and then is gone. */
async function startDyingServer(t) {
  const server = createServer((request, response) => {
    if (request.method === "GET") return response.end();
    request.resume().on("end", () => server.close().closeAllConnections());
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  t.after(() => server.close());
  return `http://127.0.0.1:${server.address().port}`;
}

for (const [program, ...flags] of [["bun"], ["deno", "run", "--allow-net=127.0.0.1"]]) {
  /** Runs the body of an async function in the runtime, and gives its result. */
  const run = async (t, code) => {
    const script = await bundle(`${IMPORTS} console.log(JSON.stringify(await (async () => { ${code} })()));`);
    const cwd = await folderWith(t, { "main.mjs": script });
    const env = { ...process.env, DO_NOT_TRACK: "1", DENO_NO_UPDATE_CHECK: "1" };
    return JSON.parse((await promisify(execFile)(program, [...flags, "main.mjs"], { cwd, env })).stdout);
  };

  test(`calls work in ${program}`, async (t) => {
    assert.deepEqual(await run(t, `return runCases(ash, "${(await startApi(t)).url}");`), EXPECTED);
  });

  test(`in ${program}, a refused connection is a proof only where the runtime makes one attempt`, async (t) => {
    const { url, crash } = await startProcess(t, process.env.REFERENCE_SERVER, []);
    await crash();
    const code = `const context = { contextId: "ash_1", nonce: "ab".repeat(16) };
      const calls = [{ method: "POST", context }, { method: "PUT", context }, { method: "PUT" }];
      return Promise.all(calls.map((init) => ash.ashFetch("${url}", init).catch(ash.mayHaveRun)));`;
    assert.deepEqual(await run(t, code), [program === "deno", true, false]);
  });

  // Both runtimes resend some requests when a reused connection breaks, and report only the last failure.
  for (const method of ["POST", "PATCH", "PUT", "DELETE"]) {
    test(`in ${program}, a ${method} may have run if its server read it and died`, async (t) => {
      const url = await startDyingServer(t);
      const code = `await (await fetch("${url}")).text();
        const context = { contextId: "ash_1", nonce: "ab".repeat(16) };
        return ash.ashFetch("${url}", { method: "${method}", json: {}, context }).catch(ash.mayHaveRun);`;
      assert.equal(await run(t, code), true);
    });
  }
}

/** Serves a worker that may reach only this machine. Gives its origin. */
async function startWorker(t, compatibilityDate, code) {
  const config = `using Workerd = import "/workerd/workerd.capnp";
    const config :Workerd.Config = (
      services = [
        (name = "main", worker = (modules = [(name = "main.js", esModule = embed "main.js")],
          compatibilityDate = "${compatibilityDate}", globalOutbound = "loopback")),
        (name = "loopback", network = (allow = ["local"])),
      ],
      sockets = [(name = "http", address = "127.0.0.1:0", http = (), service = "main")],
    );`;
  const cwd = await folderWith(t, { "config.capnp": config, "main.js": await bundle(IMPORTS + code) });
  const stdio = ["ignore", "ignore", "inherit", "pipe"];
  const child = spawn("workerd", ["serve", "config.capnp", "--control-fd=3"], { cwd, stdio });
  t.after(() => child.kill("SIGKILL"));
  const [line] = await once(createInterface(child.stdio[3]), "line", { signal: AbortSignal.timeout(30_000) });
  return `http://127.0.0.1:${JSON.parse(line).port}`;
}

for (const date of ["2024-01-01", "2026-06-01"]) {
  test(`calls work in workerd, with compatibility date ${date}`, async (t) => {
    const { url } = await startApi(t);
    const code = `export default { fetch: async () => Response.json(await runCases(ash, "${url}")) };`;
    assert.deepEqual(await (await fetch(await startWorker(t, date, code))).json(), EXPECTED);
  });

  test(`in workerd of ${date}, no call waits for a book whose request has ended`, async (t) => {
    const api = await startApi(t);
    api.hangsNextContext = true;
    // workerd drops the work of a request that has been answered, and never settles its promises.
    const code = `const signedFetch = ash.createFetch();
      export default { async fetch(request) {
        const start = Date.now();
        const call = signedFetch("${api.url}/api/echo");
        if (request.url.endsWith("/leave")) return Promise.race([call, fetch("${api.url}/until-a-request-hangs")]);
        const { status, roundTrips } = await call;
        return Response.json({ status, roundTrips, milliseconds: Date.now() - start });
      } };`;
    const worker = await startWorker(t, date, code);
    await (await fetch(`${worker}/leave`)).text();
    const [next, later] = [await (await fetch(worker)).json(), await (await fetch(worker)).json()];
    t.diagnostic(`the next call took ${next.milliseconds} ms`);
    assert.ok(next.milliseconds < 2500);
    assert.deepEqual([next.status, later.status, later.roundTrips], [200, 200, 1]);
  });
}
