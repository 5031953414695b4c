// The `fetch` that a client builds on.

/** @import { CallRequest } from "./request.js" */
import { responseOf } from "./body.js";

/** @typedef {(input: string | URL | Request, init?: RequestInit) => Promise<Response>} Send */

/** Marks the options of the module's own requests. */
const OWN = Symbol.for("ash.own");

/** The runtime's own `fetch`, unless something replaced that before the module was loaded. */
const RUNTIME_FETCH = globalThis.fetch;

/**
 * Whether a client is being handed one of the module's own requests. That happens once it is the
 * global `fetch`, or lies somewhere under it.
 * @param {RequestInit} init
 */
export const isOwnRequest = (init) => OWN in init;

export class Transport {
  #given;

  /** @param {Send} [given] */
  constructor(given) {
    this.#given = given;
    /** @type {Send} Takes a request that has come back to the client. */
    this.sendOwn = (given ?? globalThis.fetch)?.bind(undefined);
  }

  /** @type {Send} */
  send = async (input, init) => {
    // The global is looked up at each call, since mocks and monitors replace it after clients are made.
    const send = this.#given ?? fetch;
    return standardized(await send(input, /** @type {RequestInit} */ ({ ...init, [OWN]: true })));
  };

  /**
   * Whether a request may be sent more than once, with only the last failure reported. Any `fetch`
   * but the runtime's may do so, and any of undici's dispatchers. Deno does so when a reused
   * connection dies, and Bun too unless the method is `POST` or `PATCH`.
   * @param {CallRequest} request
   */
  mayRetry({ method, init }) {
    if ((this.#given ?? fetch) !== RUNTIME_FETCH || "dispatcher" in init || "Deno" in globalThis) return true;
    return "Bun" in globalThis && method !== "POST" && method !== "PATCH";
  }

  /**
   * Whether `cache: "no-store"` does its job. Older workerd throws on it, and React Native's polyfill
   * adds a parameter to the URL, after that has been signed.
   */
  hasCacheOption() {
    return "cache" in Request.prototype && !("polyfill" in (this.#given ?? fetch));
  }
}

/**
 * The body of node-fetch's response is a Node stream, which cannot be read in part and left whole.
 * @param {Response} response
 */
function standardized(response) {
  const body = /** @type {any} */ (response).body;
  if (!body?.pipe) return response;
  const chunks = body[Symbol.asyncIterator]();
  return responseOf({ read: () => chunks.next(), cancel: () => void body.destroy() }, response);
}
