// Calls through the JavaScript module for the Rust tests in this folder.
// Its argument is the path of another release's module, if today's is not the one to use.

/** @import { AshFetch, FetchOptions } from "../../../crates/ash-client/web/ash.js" */
import { takeOrders } from "./orders.js";

/** @type {typeof import("../../../crates/ash-client/web/ash.js")} */
const { createFetch, mayHaveRun } = await import(process.argv[2] ?? "../../../crates/ash-client/web/ash.js");

/**
 * `Order` in rig/driver.rs.
 * @typedef {object} Order
 * @property {number} client Orders with the same number share their books.
 * @property {FetchOptions} options
 * @property {string} url
 * @property {Record<string, string>} headers
 * @property {string} body
 */

/**
 * `Ending` in rig/driver.rs.
 * @typedef {{ kind: "answered", status: number, run: string, body: string, isReplayed: boolean }
 *   | { kind: "failed", status?: number, detail: string, mayHaveRun: boolean }
 * } Ending
 */

/** @type {AshFetch[]} */
const clients = [];

/**
 * @param {Order} order
 * @returns {Promise<Ending>}
 */
async function call({ client, options, url, ...init }) {
  clients[client] ??= createFetch(options);
  try {
    const response = await clients[client](url, { method: "POST", ...init });
    const { status, headers, replayed = false } = response;
    const [run, body] = [headers.get("x-run"), await response.text()];
    if (run) return { kind: "answered", status, run, body, isReplayed: replayed };
    return { kind: "failed", status, detail: body, mayHaveRun: mayHaveRun(response) };
  } catch (error) {
    const detail = `${error} (${error instanceof Error ? error.cause : ""})`;
    return { kind: "failed", detail, mayHaveRun: mayHaveRun(error) };
  }
}

takeOrders(call);
