// Buffers the start of a response body, or watches for it to break off. Either way, the caller can still read
// the whole body.

import { kindOf } from "./media.js";
import { toText } from "./text.js";

/** @typedef {{ read: () => Promise<{ done?: boolean, value?: any }>, cancel: (reason: unknown) => any }} Reader */

/** The most that is buffered of a body. Any context, refusal or kept answer fits in it. */
const MAX_SHORT_BYTES = 64 * 1024;

/** How long to buffer a body of unknown length, which may be short or may be an endless stream. */
const PATIENCE = 500;

/**
 * How long to wait for a body that the server may have kept, or 0 for any other body.
 *
 * Compression removes a body's length. CORS may hide `Content-Encoding` too, and the body then looks
 * like a stream.
 * @param {Response} response
 */
export function patienceFor({ headers }) {
  const [length, type] = [headers.get("content-length"), headers.get("content-type") ?? ""];
  if (length) return Number(length) <= MAX_SHORT_BYTES ? Infinity : 0;
  const [isCompressed, isJson] = [headers.has("content-encoding"), kindOf(type) === "json"];
  if (isCompressed && isJson) return Infinity;
  if (/event-stream/i.test(type)) return 0;
  return isCompressed || isJson || /accept-encoding/i.test(headers.get("vary") ?? "") ? PATIENCE : 0;
}

/**
 * The text of a short body, or nothing of a long one. An abort or a broken connection rejects.
 * @param {Response} response
 */
export async function peek(response, patience = Infinity) {
  if (!patience) return "";
  const clone = response.clone();
  keepAliveWith(response, clone);
  // React Native has no streams, and resolves only when the body is whole.
  if (!clone.body) return clone.text();
  const [reader, decoder] = [clone.body.getReader(), new TextDecoder()];
  // Cancelling a clone settles only when its original is done too, so this does not wait.
  const stop = () => void reader.cancel().catch(() => {});
  const timer = patience < Infinity ? setTimeout(stop, patience) : undefined;
  try {
    let [text, size] = ["", 0];
    for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
      size += chunk.value.length;
      if (size > MAX_SHORT_BYTES) return stop() ?? "";
      text += decoder.decode(chunk.value, { stream: true });
    }
    return text;
  } finally {
    clearTimeout(timer);
  }
}

/**
 * The members of a JSON object, or none.
 * @param {string} text
 * @returns {Record<string, any>}
 */
export function parseMembers(text) {
  try {
    return JSON.parse(text) ?? {};
  } catch {
    return {};
  }
}

/**
 * Whether `new Response` accepts this status. A server can send one that it does not.
 * @param {Response} response
 */
export const canRebuild = ({ status }) => status >= 200 && status <= 599;

/**
 * A response with this body, and with headers that can be changed. All else is copied from `head`.
 * @template {ResponseInit & Partial<Omit<Response, "headers">>} H
 * @param {Uint8Array<ArrayBuffer> | ReadableStream | Reader | null} content
 * @param {H} head
 */
export function responseOf(content, head) {
  const { status = 200, url, type, redirected } = head;
  // Browsers give responses with these statuses an empty stream, but `new Response` refuses one.
  const response = new Response(!content || [204, 205, 304].includes(status) ? null : bodyOf(content), head);
  for (const [name, value] of Object.entries({ url, type, redirected })) {
    if (value) Object.defineProperty(response, name, { value });
  }
  keepAliveWith(response, head);
  const { receipt, roundTrips, replayed, answer } = /** @type {Partial<import("../ash.js").FetchResponse>} */ (head);
  return Object.assign(response, receipt && { receipt, roundTrips, replayed, answer });
}

/** @param {Uint8Array<ArrayBuffer> | ReadableStream | Reader} content */
function bodyOf(content) {
  if ("read" in content) {
    /** @type {UnderlyingDefaultSource} */
    const source = {
      pull: (stream) => content.read().then(({ done, value }) => (done ? stream.close() : stream.enqueue(value))),
      cancel: (reason) => content.cancel(reason),
    };
    // Do not read ahead. Otherwise a late abort would count as the loss of a body that nobody was reading.
    return new ReadableStream(source, { highWaterMark: 0 });
  }
  try {
    // React Native's `Response`, which has no `body`, would read bytes as Latin-1.
    return "body" in Response.prototype || "getReader" in content ? content : toText(content);
  } catch {
    return content;
  }
}

/**
 * Wraps a response so that `onLoss` is called if its body breaks off or is aborted, before the reader sees
 * the error.
 * @template {Response} R
 * @param {R} response
 * @param {() => void} onLoss
 */
export function watch(response, onLoss) {
  if (!response.body || !canRebuild(response)) return response;
  const reader = response.body.getReader();
  const read = () => {
    const reading = reader.read();
    reading.catch(onLoss);
    return reading;
  };
  /** @type {Response} */
  const watched = responseOf({ read, cancel: reader.cancel.bind(reader) }, response);
  return /** @type {R} */ (watched);
}

/** @type {WeakMap<object, unknown[]>} */
const keptAlive = new WeakMap();

/**
 * Keeps a value from being collected for as long as the response's body can be read. In Node, a
 * collected `Request` stops passing an abort on, and in some versions a collected clone of a
 * response cancels the body of its original.
 * @param {Response} response
 * @param {unknown} value
 */
export function keepAliveWith({ body }, value) {
  if (body) keptAlive.set(body, [keptAlive.get(body), value]);
}
