// Runs the matrix and judges each cell, in Node or in a page. `tests/clients/matrix/server.rs` says
// what an area, a fault and an ending are.

import { mayHaveRun } from "ash-web";

import { callersFor } from "./matrix-callers.js";

const READS = ["GET", "HEAD", "OPTIONS"];
const WRITES = ["POST", "PUT", "PATCH", "DELETE"];
const RECIPES = ["axios", "ky", "openapi-fetch", "TanStack Query"];
const CELLS_AT_ONCE = 32;
const IS_BROWSER = "document" in globalThis;

const isWrite = ({ method }) => WRITES.includes(method);
const statusOf = (ending) => Number.parseInt(ending, 10);
const isRedirect = (ending) => ending.includes("/");
const isKeptWhole = (cell) =>
  cell.area === "kept" && isWrite(cell) && /^\d+-(empty|short|compressed)/.test(cell.ending);

/** One cell for each way to pick a value of every dimension. */
const combinations = (dimensions) =>
  Object.entries(dimensions).reduce(
    (cells, [name, values]) => cells.flatMap((cell) => values.map((value) => ({ ...cell, [name]: value }))),
    [{}],
  );

/** Every method meets every ending and caller, with the answer lost and not. `POST` stands in for the rest. */
function isUsual({ method, fault, area }) {
  if (fault === "timeout") return false;
  if (fault === "cut") return method === "POST" && area === "kept";
  return method === "POST" || area === "kept";
}

function signedCells(ending, isFullSize) {
  const cells = combinations({
    ending,
    method: [...READS, ...WRITES],
    fault: ["none", "lost", "cut", "timeout"],
    area: ["kept", "unkept"],
    caller: ["ashFetch", "createFetch", ...RECIPES],
  });
  const possible = cells.filter(({ caller, method }) => caller !== "TanStack Query" || method === "POST");
  return isFullSize ? possible : possible.filter(isUsual);
}

/** Notes in the cell what the caller saw, with the cell's own id and area taken out. */
async function call(callers, cell) {
  const { caller, method, area, fault, id, ending } = cell;
  const prefix = `/${area}/${fault}/${id}/`;
  const general = (text) => text.replaceAll(prefix, "/").replaceAll(id, "ID").replaceAll("x".repeat(1000), "…");
  try {
    const result = await callers[caller]({ method, path: prefix + ending, json: isWrite(cell) ? [id] : undefined });
    cell.seen = JSON.parse(general(JSON.stringify(result.seen)));
    cell.mayHaveRun = mayHaveRun(result.ending);
  } catch (error) {
    cell.error = String(error);
    cell.mayHaveRun = mayHaveRun(error);
  }
}

/** A handler that answers 401 asks to be called again, and the recipes do that with a new token. */
const allowedRuns = ({ caller }, run) => (RECIPES.includes(caller) && statusOf(run.ending) === 401 ? 2 : 1);

/** Whether the manual's rules on redirects give the caller the redirect itself. */
function getsRedirect(cell) {
  if (!isRedirect(cell.ending)) return false;
  const isHidden = IS_BROWSER && !isKeptWhole(cell);
  const nextFails = isWrite(cell) && !cell.ending.endsWith("/200-short");
  return cell.caller === "ashFetch" || isHidden || nextFails;
}

/** Whether the caller saw what plain `fetch` did, as far as its library shows it. */
function sawTheSame({ seen }, plain) {
  if (!seen || !plain.seen) return false;
  const expected = { ...plain.seen, isSuccess: plain.seen.status >= 200 && plain.seen.status < 300 };
  return Object.entries(seen).every(([name, value]) => value === expected[name]);
}

/** A browser hides a redirect from `fetch`, but the module can read it in its kept answer. */
const sawKeptRedirect = ({ seen, ending }) => IS_BROWSER && seen?.status === statusOf(ending) && seen.id === "ID";

/** The first rule that the cell broke. */
function brokenRule(cell, runs, { followed, manual }) {
  const plain = getsRedirect(cell) ? manual : followed;
  const isRight = sawTheSame(cell, plain) || (getsRedirect(cell) && sawKeptRedirect(cell));
  // No whole answer exists where the handler's own body breaks off.
  const mustGetAnswer = (cell.fault === "none" || isKeptWhole(cell)) && !cell.ending.includes("broken");
  const claimsAnswer = cell.seen?.id || cell.seen?.isSuccess;
  const timesOf = (run) => runs.filter(({ ending }) => ending === run.ending).length;
  const rules = {
    "the call reaches its handler": runs.length > 0,
    "a write runs once": runs.filter(isWrite).every((run) => timesOf(run) <= allowedRuns(cell, run)),
    '"did not run" means no run': cell.mayHaveRun,
    "the caller gets what fetch gives": isRight || !(mustGetAnswer || claimsAnswer),
  };
  return Object.keys(rules).find((name) => !rules[name]);
}

/** Gives the number of cells, and a line for each that failed. */
export async function runMatrix(origin, isFullSize) {
  const get = async (path) => (await fetch(origin + path)).json();
  const [callers, ending] = [await callersFor(origin), await get("/endings")];
  const method = [...READS, ...WRITES];
  const plain = combinations({ ending, method, fault: ["none"], area: ["plain"], caller: ["fetch", "manualFetch"] });
  const signed = signedCells(ending, isFullSize);

  const queue = [...plain, ...signed].entries();
  const work = async () => {
    for (const [number, cell] of queue) await call(callers, Object.assign(cell, { id: `cell${number}` }));
  };
  await Promise.all(Array.from({ length: CELLS_AT_ONCE }, work));

  const runs = await get("/runs");
  const failures = signed.flatMap((cell) => {
    const [followed, manual] = plain.filter(({ ending, method }) => ending === cell.ending && method === cell.method);
    const ran = runs[cell.id] ?? [];
    const rule = brokenRule(cell, ran, { followed, manual });
    if (!rule) return [];
    const plainSaw = followed.seen ?? followed.error;
    return `${rule}: ${JSON.stringify({ ...cell, plainSaw })} ran ${ran.map(({ method }) => method)}`;
  });
  return { cells: signed.length, failures };
}
