// Every method with every kind of ending, under `ashFetch`, `createFetch` and each recipe, with the first
// answer spoilt and not. A real server counts the runs.
//
// ASH_FULL_SIZE=1 tries every status with every body, and every fault with every method. MATRIX_BROWSER
// may hold the command of another browser than Chromium, which is given the page's URL.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { EventEmitter, once } from "node:events";
import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { test } from "node:test";
import { fileURLToPath } from "node:url";

import { build } from "esbuild";

import { openPage } from "./browser.js";
import { runMatrix } from "./matrix-cells.js";
import { serve, startServer } from "./server.js";

const SERVER = join(dirname(process.env.REFERENCE_SERVER), "examples/matrix_server");
const IS_FULL_SIZE = process.env.ASH_FULL_SIZE === "1";
const BROWSER = process.env.MATRIX_BROWSER;
const timeout = 20 * 60_000;

function assertPassed(t, { cells, failures }) {
  t.diagnostic(`${cells} cells`);
  assert.ok(failures.length === 0, `${failures.length} cells failed:\n${failures.join("\n")}`);
}

async function bundlePage(t) {
  const folder = await mkdtemp(join(tmpdir(), "ash-matrix-"));
  t.after(() => rm(folder, { recursive: true }));
  const [page, outfile] = [fileURLToPath(new URL("matrix-page.js", import.meta.url)), join(folder, "page.js")];
  await build({ entryPoints: [page], outfile, bundle: true, format: "esm" });
  return outfile;
}

function openOtherBrowser(t, url) {
  const [program, ...args] = BROWSER.split(" ");
  const browser = spawn(program, [...args, url], { stdio: "ignore" });
  t.after(() => browser.kill());
}

test("every method and ending holds in Node", { timeout }, async (t) => {
  assertPassed(t, await runMatrix(await startServer(t, SERVER), IS_FULL_SIZE));
});

test("every method and ending holds in a browser", { timeout }, async (t) => {
  const origin = await startServer(t, SERVER, await bundlePage(t));
  const reports = new EventEmitter();
  const reported = once(reports, "report");
  const address = await serve(t, ({ body }, response) => response.end(() => reports.emit("report", body)));
  const url = `${origin}/?report=${address}${IS_FULL_SIZE ? "&full" : ""}`;
  await (BROWSER ? openOtherBrowser : openPage)(t, url);
  const [report] = await reported;
  assertPassed(t, JSON.parse(report));
});
