// A request as the caller gave it.

/** @import { Signal } from "./abort.js" */
/** @import { Transport } from "./transport.js" */
import { unlessAborted } from "./abort.js";
import { toBytes } from "./text.js";

/**
 * @typedef {object} CallRequest
 * @property {URL} url
 * @property {string} method
 * @property {Headers} headers
 * @property {Uint8Array<ArrayBuffer>} body
 * @property {boolean} isBinary Whether the body is known to have been given as bytes, not as text or pairs.
 * @property {RequestRedirect} redirect What the caller wants done with a redirect.
 * @property {Signal} signal
 * @property {RequestInit} init The other options of `fetch`, as each request of the call needs them.
 */

/**
 * Whether the method changes nothing.
 * @param {CallRequest} request
 */
export const isRead = ({ method }) => ["GET", "HEAD", "OPTIONS"].includes(method);

/**
 * Node's `Request` takes no relative URL, even where a test environment gives the page an address.
 * @param {string | URL | Request} input
 */
export const urlOf = (input) =>
  new URL(input instanceof Request ? input.url : input, globalThis.document?.baseURI ?? globalThis.location?.href);

/**
 * @param {string | URL | Request} input
 * @param {RequestInit} init
 * @param {Transport} transport
 * @returns {Promise<CallRequest>}
 */
export async function readRequest(input, init, transport) {
  const isRequest = input instanceof Request;
  // A `Request` would leave a listener on the signal.
  const unsignalled = Object.hasOwn(init, "signal") ? { ...init, signal: null } : init;
  const request = new Request(isRequest ? input : urlOf(input), unsignalled);
  const { method, headers, credentials, integrity, keepalive, referrer, referrerPolicy } = request;
  // Not `request.signal`, which in Node stops following the caller's once `request` is collected.
  const signal = init.signal === undefined && isRequest ? input.signal : init.signal;
  const isText = typeof init.body === "string" || init.body instanceof URLSearchParams;
  // React Native's `Request` cannot give text, or no body, as bytes.
  const isAtHand = isText || (!init.body && !isRequest);
  return {
    url: new URL(request.url),
    method,
    headers,
    body: isAtHand
      ? toBytes(String(init.body ?? ""))
      : new Uint8Array(await unlessAborted(request.arrayBuffer(), signal)),
    isBinary: Boolean(init.body) && !isText,
    redirect: request.redirect ?? init.redirect ?? "follow",
    signal,
    init: {
      ...init,
      credentials,
      integrity,
      keepalive,
      referrer,
      referrerPolicy,
      // A service worker is handed requests in a mode that only the browser may set.
      mode: request.mode === "navigate" ? "same-origin" : request.mode,
      // A cache would answer with another user's response, or send one proof in several requests.
      cache: transport.hasCacheOption() ? "no-store" : undefined,
      // `fetch` would carry the ASH headers to the new address.
      redirect: "manual",
    },
  };
}

/**
 * The options with which `fetch` sends the call.
 * @param {CallRequest} request
 */
export const initOf = ({ init, method, headers, body, signal }) => ({
  ...init,
  signal,
  method,
  headers,
  body: body.length ? body : undefined,
});
