// An ASH client for browsers and Node, on WebCrypto. ash.d.ts documents the exports.
//
// This file is generated from src/. To change it, edit those files and run
// `npm run bundle` in conformance/web.

// A map of bounded size.

/** How many servers, and how many books, a client remembers. */
const CAPACITY = 256;

/**
 * A map of at most `CAPACITY` entries, which evicts the least recently used one.
 * @template V
 * @extends {Map<string, V>}
 */
class LimitedMap extends Map {
  /**
   * Sets the entry, and counts that as a use.
   * @param {string} key
   * @param {V} value
   */
  set(key, value) {
    // A Map keeps the order of insertion, so the first key is the one unused the longest.
    this.delete(key);
    super.set(key, value);
    const [oldest] = this.keys();
    if (this.size > CAPACITY) this.delete(oldest);
    return this;
  }
}

// The local clocks, and the client's estimate of each server's clock, in milliseconds.

/**
 * A reading of both the wall clock and the monotonic ("steady") clock. Neither is enough alone: the wall
 * clock can jump, and the monotonic one may stop while the machine sleeps.
 * @typedef {{ wall: number, steady: number }} Moment
 */

/**
 * How far a `Date` header may lag behind a correct clock. It is rounded down to whole seconds, and takes time
 * to arrive.
 */
const DATE_LAG = 2000;

/** @returns {Moment} */
const now = () => ({ wall: Date.now(), steady: performance.now() });

/**
 * A lower bound on the time between two moments. It holds even if the monotonic clock runs 0.1% fast.
 * @param {Moment} earlier
 * @param {Moment} later
 */
const atLeastBetween = (earlier, later) => (later.steady - earlier.steady) * 0.999;

/** @param {Moment} earlier */
const atLeastSince = (earlier) => atLeastBetween(earlier, now());

/**
 * An upper bound on the time since `earlier`, including time that the machine was asleep.
 * @param {Moment} earlier
 */
const atMostSince = (earlier) => Math.max(now().wall - earlier.wall, now().steady - earlier.steady);

/** @type {LimitedMap<number>} By origin, how far a server's clock is ahead of our wall clock. */
const leads = new LimitedMap();

/**
 * The time at the server of this URL, in Unix seconds.
 * @param {URL} url
 */
const timestampFor = (url) => Math.floor((Date.now() + (leads.get(url.origin) ?? 0)) / 1000);

/**
 * Updates the estimate from the time in a response that has just arrived.
 * @param {URL} url
 * @param {number} serverTime
 */
function setClock(url, serverTime) {
  const ahead = serverTime - Date.now();
  leads.set(url.origin, ahead < 0 && ahead > -DATE_LAG ? 0 : ahead);
}

/**
 * Updates the estimate after the server has refused a timestamp.
 * @param {URL} url
 * @param {number} refused The timestamp, in Unix seconds.
 * @param {Response} refusal
 */
function correctClock(url, refused, refusal) {
  const date = dateOf(refusal);
  if (!date) return;
  // If `Date` agrees with the refused timestamp, it is not from the clock that refused it. It comes from a
  // proxy whose clock is wrong, so our own clock is the better guess.
  const agrees = Math.abs(date - refused * 1000) <= DATE_LAG;
  setClock(url, agrees ? Date.now() : date);
}

/**
 * The response's `Date`. A web page can read it from another origin only if CORS exposes it.
 * @param {Response} response
 */
const dateOf = (response) => Date.parse(response.headers.get("date") ?? "") || undefined;

/**
 * The seconds that `Retry-After` asks for, as a number or as a date. 0 if it asks for none.
 * @param {Response} response
 */
function retryAfterOf(response) {
  const value = response.headers.get("retry-after") ?? "0";
  const untilDate = (Date.parse(value) - (dateOf(response) ?? Date.now())) / 1000;
  return Math.max(Number.isNaN(Number(value)) ? untilDate : Number(value), 0) || 0;
}

// Why a call failed.

class AshError extends Error {
  /**
   * @param {string} code
   * @param {string} message
   * @param {Response & { answer?: OmittedAnswer }} [response]
   */
  constructor(code, message, response) {
    super(message);
    this.name = "AshError";
    this.code = code;
    this.status = response?.status;
    this.retryAfter = (response && retryAfterOf(response)) || undefined;
    // A call writes its verdict here as it ends.
    this.mayHaveRun = false;
    /** @type {string | undefined} */
    this.contextId = undefined;
    this.answer = response?.answer;
    this.response = response;
    // Whoever logs or serializes the error does not want a whole response in it.
    Object.defineProperty(this, "response", { enumerable: false });
  }

  /** The message stays the server's own, since applications show it to their users. */
  toString() {
    const warning = this.mayHaveRun ? "; the call may have run" : "";
    return super.toString() + (this.contextId ? ` (context ${this.contextId}${warning})` : "");
  }
}

const unsettled = () => new AshError("ASH_UNSETTLED", "the answer could not be fetched");

/** @typedef {(message: string) => AshError} Failure */

/** @type {Failure} */
const invalid = (message) => new AshError("ASH_VALIDATION_ERROR", message);

/** @type {Failure} */
const uncanonical = (message) => new AshError("ASH_CANONICALIZATION_ERROR", message);

/** @type {Failure} */
const unsupported = (message) => new AshError("ASH_UNSUPPORTED_CONTENT_TYPE", message);

/** @type {Failure} */
const modeViolation = (message) => new AshError("ASH_MODE_VIOLATION", message);

// The protocol's limits.

const MAX_BODY_BYTES = 10 * 1024 * 1024;
const MAX_DEPTH = 64;
const MAX_PARAMETERS = 1024;
const MAX_BINDING_BYTES = 8192;
const MAX_SCOPE_FIELDS = 100;
const MAX_SCOPE_BYTES = 4096;
const MAX_SCOPE_ELEMENTS = 10000;
const MAX_FIELD_CHARACTERS = 64;
const MAX_FIELD_DEPTH = 32;

// Text and bytes, as the protocol reads them.

/** @param {string | Uint8Array} data */
function toBytes(data) {
  return /** @type {Uint8Array<ArrayBuffer>} */ (typeof data === "string" ? new TextEncoder().encode(data) : data);
}

/** @param {string | Uint8Array} data */
function toText(data) {
  if (typeof data === "string") return data;
  try {
    return new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(data);
  } catch {
    throw uncanonical("the body is not UTF-8");
  }
}

/**
 * @template {string | Uint8Array} T
 * @param {T} body
 */
function withinLimit(body) {
  // A UTF-16 unit takes three bytes at most, so short text need not be encoded to be measured.
  if (body.length * 3 > MAX_BODY_BYTES && toBytes(body).length > MAX_BODY_BYTES) {
    throw uncanonical(`the input or its canonical form is over the limit of ${MAX_BODY_BYTES} bytes`);
  }
  return body;
}

/** @param {string} text */
function checkInput(text) {
  if (text.startsWith("\uFEFF")) throw uncanonical("the input starts with a byte-order mark");
  return withinLimit(text);
}

/**
 * @param {string} text
 * @param {Failure} fail
 */
function nfc(text, fail) {
  if (/\p{Surrogate}/u.test(text)) throw fail("the text has a lone surrogate");
  return text.normalize("NFC");
}

/**
 * @param {string} text
 * @param {Failure} fail
 */
function percentDecode(text, fail) {
  try {
    return nfc(decodeURIComponent(text), fail);
  } catch (error) {
    throw error instanceof URIError ? fail("a percent escape is malformed or not UTF-8") : error;
  }
}

/**
 * Encodes all but RFC 3986's unreserved characters.
 * @param {string} text
 */
function percentEncode(text) {
  return encodeURIComponent(text).replace(/[!'()*]/g, (c) => `%${c.charCodeAt(0).toString(16).toUpperCase()}`);
}

/**
 * `String.prototype.trim` has another idea of white space than the protocol.
 * @param {string} text
 */
function trim(text) {
  const isSpace = (/** @type {number} */ at) => /\p{White_Space}/u.test(text[at]);
  let [start, end] = [0, text.length];
  while (start < end && isSpace(start)) start++;
  while (start < end && isSpace(end - 1)) end--;
  return text.slice(start, end);
}

/**
 * @param {string} text
 * @param {string} separator
 * @returns {[string, string]}
 */
function splitOnce(text, separator) {
  const at = text.indexOf(separator);
  return at < 0 ? [text, ""] : [text.slice(0, at), text.slice(at + 1)];
}

/**
 * @param {string} a
 * @param {string} b
 */
function byCodePoint(a, b) {
  let at = 0;
  while (at < a.length && a[at] === b[at]) at++;
  return (a.codePointAt(at) ?? -1) - (b.codePointAt(at) ?? -1);
}

// Queries and forms: `key=value` pairs joined by `&`.

/** @typedef {string[]} Pair A key and its value, decoded. */

/** @param {string} text */
function splitPairs(text) {
  const parts = text.split("&").filter(Boolean);
  if (parts.length > MAX_PARAMETERS) throw uncanonical(`there are more than ${MAX_PARAMETERS} parameters`);
  return parts.map((part) => splitOnce(part, "=").map((half) => percentDecode(half, uncanonical)));
}

/**
 * Reads what lies between a leading `?` and a fragment.
 * @param {string} text
 */
const parsePairs = (text) => splitPairs(splitOnce(checkInput(text).replace(/^\?/, ""), "#")[0]);

/** @param {Pair[]} pairs */
const writePairs = (pairs) => withinLimit(pairs.map((pair) => pair.map(percentEncode).join("=")).join("&"));

/** @type {(a: Pair, b: Pair) => number} */
const byKey = (a, b) => byCodePoint(a[0], b[0]);

/** @type {(a: Pair, b: Pair) => number} */
const byKeyAndValue = (a, b) => byKey(a, b) || byCodePoint(a[1], b[1]);

/** @type {typeof import("../ash.js").canonicalizeQuery} */
function canonicalizeQuery(text) {
  return writePairs(parsePairs(text).sort(byKeyAndValue));
}

/**
 * Whether parameters with equal keys come in the order of their values.
 * @param {string} text
 */
function hasEqualKeysSorted(text) {
  const pairs = parsePairs(text).sort(byKey);
  return pairs.every((pair, at) => at === 0 || byKeyAndValue(pairs[at - 1], pair) <= 0);
}

/**
 * Parameters with equal keys swap places, into the order of their values. Each keeps its spelling,
 * and all others stay put.
 * @param {string} text
 */
function swapEqualKeys(text) {
  const [parts, pairs] = [text.split("&").filter(Boolean), splitPairs(text)];
  // Both lists go by key. Within a key, the first has its places in order and the second its values.
  const places = [...parts.keys()].sort((a, b) => byKey(pairs[a], pairs[b]));
  const sorted = [...places].sort((a, b) => byKeyAndValue(pairs[a], pairs[b]) || byCodePoint(parts[a], parts[b]));
  const swapped = [...parts];
  for (const [at, place] of places.entries()) swapped[place] = parts[sorted[at]];
  return swapped.join("&");
}

/**
 * In an ASHv1 form, `+` is a space and equal keys keep their order.
 * @param {string} text
 */
function canonicalizeV1Form(text) {
  return writePairs(splitPairs(checkInput(text).replaceAll("+", " ")).sort(byKey));
}

// The endpoint that a context and a proof are tied to.

/** @param {string} raw */
function normalizePath(raw) {
  const [path] = splitOnce(trim(raw), "#");
  if (!path.startsWith("/") || path.includes("?")) throw invalid("the path must start with / and have no ?");
  const decoded = percentDecode(path, invalid);
  if (/[^ -~\x80-\uFFFF]/.test(decoded)) throw invalid("the path has a control character");
  const segments = [];
  for (const segment of decoded.split("/")) {
    if (segment === "..") segments.pop();
    else if (segment && segment !== ".") segments.push(segment.replace(/[^\w.~!$&'()*+,=:@-]/gu, percentEncode));
  }
  return `/${segments.join("/")}`;
}

/** @type {typeof import("../ash.js").normalizeBinding} */
function normalizeBinding(method, path, query = "") {
  if (!/^[ -{}~]+$/.test(trim(method))) throw invalid("the method must be ASCII text without |");
  const binding = [trim(method).toUpperCase(), normalizePath(path), canonicalizeQuery(trim(query))].join("|");
  if (binding.length > MAX_BINDING_BYTES) throw invalid(`the binding is over ${MAX_BINDING_BYTES} bytes`);
  return binding;
}

/**
 * A URL's path and query, as they are sent.
 * @param {string | URL} url
 */
function targetOf(url) {
  const [location, query] = splitOnce(splitOnce(String(url), "#")[0], "?");
  return { path: location.replace(/^[^/]*:\/\/[^/]*\/?/, "/"), query };
}

/**
 * @param {string} method
 * @param {string | URL} url
 */
function bindingOf(method, url) {
  const { path, query } = targetOf(url);
  return normalizeBinding(method, path, query);
}

// Which canonical form a body takes, by its `Content-Type`.

const FORM_TYPE = "application/x-www-form-urlencoded";

/** These end in `+json`, but each message in them comes in a binary frame. */
const FRAMED_TYPES = /^application\/(grpc|grpc-web|grpc-web-text|connect)\+json$/;

/** @param {string | null} contentType */
const mediaTypeOf = (contentType) =>
  splitOnce(contentType ?? "", ";")[0]
    .trim()
    .toLowerCase();

/**
 * @param {string | null} contentType
 * @returns {"json" | "form" | "raw"}
 */
function kindOf(contentType) {
  const type = mediaTypeOf(contentType);
  if (type === FORM_TYPE) return "form";
  return type === "application/json" || (type.endsWith("+json") && !FRAMED_TYPES.test(type)) ? "json" : "raw";
}

/**
 * Refuses a `Content-Type` that could make a handler decode the body differently from the verifier.
 * @param {string} contentType
 */
function checkContentType(contentType) {
  const type = mediaTypeOf(contentType);
  // Form parsers look only at how the type starts.
  if ((type.startsWith(FORM_TYPE) && type !== FORM_TYPE) || (type.startsWith("multipart/") && type.endsWith("+json"))) {
    throw unsupported("the Content-Type could be read as a form or as something else");
  }
  if (kindOf(contentType) === "raw") return;
  for (const parameter of contentType.toLowerCase().split(";").slice(1)) {
    const [name, value] = splitOnce(parameter, "=").map((half) => half.trim());
    if (name === "charset" && !["utf-8", '"utf-8"', "utf8"].includes(value)) {
      throw unsupported("the charset of JSON or a form must be UTF-8");
    }
  }
}

/**
 * Refuses a compressed body, since the proof would not cover the bytes that the handler reads.
 * @param {string | null} encoding
 */
function checkContentEncoding(encoding) {
  if (encoding !== null && encoding.toLowerCase() !== "identity") {
    throw unsupported("a body with a Content-Encoding cannot be verified");
  }
}

// Buffers the start of a response body, or watches for it to break off. Either way, the caller can still read
// the whole body.

/** @typedef {{ read: () => Promise<{ done?: boolean, value?: any }>, cancel: (reason: unknown) => any }} Reader */

/** The most that is buffered of a body. Any context, refusal or kept answer fits in it. */
const MAX_SHORT_BYTES = 64 * 1024;

/** How long to buffer a body of unknown length, which may be short or may be an endless stream. */
const PATIENCE$1 = 500;

/**
 * How long to wait for a body that the server may have kept, or 0 for any other body.
 *
 * Compression removes a body's length. CORS may hide `Content-Encoding` too, and the body then looks
 * like a stream.
 * @param {Response} response
 */
function patienceFor({ headers }) {
  const [length, type] = [headers.get("content-length"), headers.get("content-type") ?? ""];
  if (length) return Number(length) <= MAX_SHORT_BYTES ? Infinity : 0;
  const [isCompressed, isJson] = [headers.has("content-encoding"), kindOf(type) === "json"];
  if (isCompressed && isJson) return Infinity;
  if (/event-stream/i.test(type)) return 0;
  return isCompressed || isJson || /accept-encoding/i.test(headers.get("vary") ?? "") ? PATIENCE$1 : 0;
}

/**
 * The text of a short body, or nothing of a long one. An abort or a broken connection rejects.
 * @param {Response} response
 */
async function peek(response, patience = Infinity) {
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
function parseMembers(text) {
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
const canRebuild = ({ status }) => status >= 200 && status <= 599;

/**
 * A response with this body, and with headers that can be changed. All else is copied from `head`.
 * @template {ResponseInit & Partial<Omit<Response, "headers">>} H
 * @param {Uint8Array<ArrayBuffer> | ReadableStream | Reader | null} content
 * @param {H} head
 */
function responseOf(content, head) {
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
function watch(response, onLoss) {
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
function keepAliveWith({ body }, value) {
  if (body) keptAlive.set(body, [keptAlive.get(body), value]);
}

// Waiting that the caller's signal can end.

/** @typedef {AbortSignal | null | undefined} Signal */

/**
 * React Native's signals have no `reason` and no `throwIfAborted`.
 * @param {Signal} signal
 */
const reasonOf = (signal) => signal?.reason ?? Object.assign(new Error("Aborted"), { name: "AbortError" });

/** @param {Signal} signal */
function throwIfAborted(signal) {
  if (signal?.aborted) throw reasonOf(signal);
}

/**
 * Settles as the promise does, or rejects as soon as the signal is aborted.
 * @template T
 * @param {Promise<T>} promise
 * @param {Signal} signal
 * @returns {Promise<T>}
 */
function unlessAborted(promise, signal) {
  return new Promise((resolve, reject) => {
    const abort = () => reject(reasonOf(signal));
    if (signal?.aborted) abort();
    signal?.addEventListener("abort", abort);
    promise.then(resolve, reject).finally(() => signal?.removeEventListener("abort", abort));
  });
}

/**
 * A timer whose delay does not fit in 32 bits would fire at once.
 * @param {() => void} fire
 * @param {number} delay
 */
const startTimer = (fire, delay) => setTimeout(fire, Math.min(delay, 2 ** 31 - 1));

/**
 * Waits for the time to pass, or for an event that comes sooner. Returns whether the event came.
 * @param {number} delay
 * @param {Signal} signal
 * @param {Promise<unknown>} [event]
 * @returns {Promise<boolean>}
 */
function waitAtMost(delay, signal, event) {
  /** @type {ReturnType<typeof setTimeout>} */
  let timer;
  const waiting = new Promise((resolve) => {
    timer = startTimer(() => resolve(false), delay);
    event?.then(() => resolve(true));
  });
  return unlessAborted(waiting, signal).finally(() => clearTimeout(timer));
}

/**
 * Runs an exchange under the caller's signal. If it takes longer than the delay, aborts it and returns
 * `undefined`.
 * @template T
 * @param {number} delay
 * @param {Signal} signal
 * @param {(signal: AbortSignal) => Promise<T>} exchange
 */
async function withDeadline(delay, signal, exchange) {
  const deadline = new AbortController();
  // The caller's signal must also end the reading of the response, long after the exchange. So the
  // listener has to stay, where there is no `AbortSignal.any`.
  const canJoin = signal instanceof AbortSignal && "any" in AbortSignal;
  if (!canJoin) signal?.addEventListener("abort", () => deadline.abort(signal.reason));
  const running = exchange(canJoin ? AbortSignal.any([signal, deadline.signal]) : deadline.signal);
  const ended = running.catch(() => {});
  if (await waitAtMost(delay, signal, ended)) return running;
  deadline.abort();
}

// What a call's headers say about its caller.

/** Headers that describe one request. All others go to the context route, since credentials can be in any header. */
const ABOUT_ONE_REQUEST = /^(content-|if-|x-ash-)|^(accept|accept-encoding|expect|idempotency-key|range)$/;

/** Tracing headers, whose values can differ between two attempts of one call. */
const FOR_TRACING =
  /^(x-b3-|x-datadog-)|^(traceparent|tracestate|baggage|b3|sentry-trace|newrelic|(uber-trace|request|x-request|x-correlation|x-amzn-trace)-id|x-cloud-trace-context)$/;

/** @param {Iterable<[string, string]>} headers */
const aboutCaller = (headers) => [...headers].filter(([name]) => !ABOUT_ONE_REQUEST.test(name));

/** @param {Iterable<[string, string]>} headers */
const withoutTracing = (headers) => [...headers].filter(([name]) => !FOR_TRACING.test(name));

// The client's cache of books. It also makes concurrent calls wait for one request for a book.
//
// A book belongs to one user. But any header could be a credential, or just a value that changes on every
// call. So each book is cached under all the headers of the call that fetched it. A call with other headers
// borrows from the most similar book, and fetches its own only if the server refuses that page.

/**
 * @typedef {object} Caller One set of headers, and its book.
 * @property {string} key
 * @property {string} group The server and the well-known credentials. Books are borrowed only within a group.
 * @property {Map<string, string>} headers
 * @property {Book} [book]
 * @property {Promise<unknown>} [asking] A request for a book that is on its way. It never rejects.
 * @property {number} [askedAt] When that request left, by the wall clock.
 */

/**
 * @typedef {"own or borrowed" | "own" | "none"} PageUse Which pages a call takes.
 * @typedef {(withBook: boolean) => Promise<Grant & { book?: Book }>} FetchGrant
 */

/** After a server answers without a book, the client does not ask it for one for this long. */
const PAUSE = 60_000;

/**
 * How long a call waits for a book that another call is fetching. It then asks for one itself, so that one
 * stalled connection cannot hold up all calls.
 */
const PATIENCE = 5000;

/**
 * Whether a book's other pages would be refused with this code as well. After a 500 they would each
 * end in doubt, whereas a call that fails at the context route is known not to have run.
 * @param {string} code
 */
const endsBook = (code) =>
  /^ASH_(CTX_NOT_FOUND|CTX_EXPIRED|BINDING_MISMATCH|TIMESTAMP_INVALID|INTERNAL_ERROR)$/.test(code);

/**
 * In workerd, a `fetch` never settles once the request that made it has ended. The clock there stands
 * still between two events, so only a call of the same instant may wait for another's book.
 * @param {Caller} lender
 */
const mayWaitFor = ({ askedAt }) => !("WebSocketPair" in globalThis) || askedAt === Date.now();

/**
 * @param {ContextRequest} wanted
 * @returns {Caller}
 */
function callerOf({ url, request }) {
  const credentials = [request.headers.get("authorization"), request.headers.get("cookie"), request.init.credentials];
  const group = JSON.stringify([url, request.url.origin, credentials]);
  const headers = withoutTracing(aboutCaller(request.headers));
  return { key: group + JSON.stringify(headers), group, headers: new Map(headers) };
}

/** @type {(a: Caller, b: Caller) => number} */
const countDifferences = ({ headers: a }, { headers: b }) =>
  [...new Set([...a.keys(), ...b.keys()])].filter((name) => a.get(name) !== b.get(name)).length;

class BookCache {
  /** @type {LimitedMap<Caller>} */
  #callers = new LimitedMap();
  /** @type {LimitedMap<Moment>} By context URL. */
  #gaveNoBookAt = new LimitedMap();

  /**
   * Takes a page if the call may use one, and waits if another call is fetching a suitable book. Otherwise it
   * fetches a context.
   * @param {ContextRequest} wanted
   * @param {PageUse} pageUse
   * @param {FetchGrant} fetchGrant
   * @returns {Promise<Grant>}
   */
  async obtain(wanted, pageUse, fetchGrant) {
    const { request, binding, url } = wanted;
    const [self, start] = [callerOf(wanted), now()];
    for (;;) {
      const lender =
        this.#callers.get(self.key) ?? (pageUse === "own or borrowed" ? this.#nearest(self, wanted) : self);
      const { book, asking } = lender;
      if (book?.suits(request)) {
        this.#callers.set(lender.key, lender);
        return pageUse !== "none" && book.covers(binding) ? takePage(book, lender, self, binding) : fetchGrant(false);
      }

      const gaveNoBookAt = this.#gaveNoBookAt.get(url.href);
      const isPaused = gaveNoBookAt && atMostSince(gaveNoBookAt) < PAUSE;
      if (isPaused || (asking && pageUse === "none")) return fetchGrant(false);

      // If the fetching call fails, the first waiter to wake fetches the book, and the others wait again.
      const patience = mayWaitFor(lender) ? PATIENCE - atMostSince(start) : 0;
      if (asking && patience > 0 && (await waitAtMost(patience, request.signal, asking))) continue;
      return this.#askForBook(url, fetchGrant, this.#callers.get(self.key) ?? self);
    }
  }

  /**
   * The caller with the most similar headers who has or awaits a book; of equals, the most recent.
   * @param {Caller} self
   * @param {ContextRequest} wanted
   */
  #nearest(self, { request }) {
    let [closest, fewest] = [self, Infinity];
    for (const caller of this.#callers.values()) {
      if (caller.group !== self.group || !(caller.asking || caller.book?.suits(request))) continue;
      const differences = countDifferences(caller, self);
      if (differences <= fewest) [closest, fewest] = [caller, differences];
    }
    return closest;
  }

  /**
   * Fetches a context, and asks for a book with it.
   * @param {URL} url
   * @param {FetchGrant} fetchGrant
   * @param {Caller} caller
   */
  #askForBook(url, fetchGrant, caller) {
    const answer = fetchGrant(true).then(({ book, ...grant }) => {
      if (book) caller.book = book;
      else this.#gaveNoBookAt.set(url.href, now());
      return grant;
    });
    const finish = () => {
      if (caller.asking === asking) caller.asking = undefined;
    };
    const asking = answer.then(finish, finish);
    [caller.asking, caller.askedAt] = [asking, Date.now()];
    this.#callers.set(caller.key, caller);
    return answer;
  }
}

/**
 * @param {Book} book
 * @param {Caller} lender
 * @param {Caller} self
 * @param {string} binding
 * @returns {Promise<Grant>}
 */
async function takePage(book, lender, self, binding) {
  const refused = (/** @type {string} */ code) => {
    // A borrowed page was refused because the user differs. The book still works for its owner.
    if (code === "ASH_BINDING_MISMATCH" && lender.key !== self.key) return;
    // Evict only the page's own book. Another refusal may already have replaced it with a newer one.
    if (lender.book === book && endsBook(code)) lender.book = undefined;
  };
  const context = { ...(await book.takePage()), keepsAnswer: book.keepsAnswer(binding) };
  return { context, receivedAt: book.receivedAt, page: { timestamp: () => book.timestamp(), refused } };
}

// SHA-256, HMAC and AES-GCM, on WebCrypto.

const IV_BYTES = 12;

function subtle() {
  if (globalThis.crypto?.subtle) return globalThis.crypto.subtle;
  throw new AshError(
    "ASH_INTERNAL_ERROR",
    "WebCrypto is missing; serve the page over HTTPS or from localhost, or install react-native-quick-crypto",
  );
}

/** @param {ArrayBuffer} buffer */
const hex = (buffer) => Array.from(new Uint8Array(buffer), (byte) => byte.toString(16).padStart(2, "0")).join("");

/** @param {string | Uint8Array} data */
async function sha256(data) {
  return hex(await subtle().digest("SHA-256", toBytes(data)));
}

/** @param {string} text */
async function sha256Base64Url(text) {
  const hash = new Uint8Array(await subtle().digest("SHA-256", toBytes(text)));
  return btoa(String.fromCharCode(...hash))
    .replaceAll("+", "-")
    .replaceAll("/", "_")
    .replaceAll("=", "");
}

/**
 * @param {string} secret Its text is the key.
 * @param {string} message
 */
async function hmacBytes(secret, message) {
  const key = await subtle().importKey("raw", toBytes(secret), { name: "HMAC", hash: "SHA-256" }, false, ["sign"]);
  return subtle().sign("HMAC", key, toBytes(message));
}

/**
 * The HMAC of the parts joined by `|`, keyed with the secret's text.
 * @param {string} secret
 * @param {(string | number)[]} parts
 */
const hmac = async (secret, ...parts) => hex(await hmacBytes(secret, parts.join("|")));

/**
 * AES-256-GCM, whose key is the HMAC of the purpose. Rejects unless the bytes were sealed for `data`.
 * @param {string} secret
 * @param {string} purpose
 * @param {Uint8Array<ArrayBuffer>} sealed The IV, then the ciphertext and its tag.
 * @param {string} data
 */
async function decrypt(secret, purpose, sealed, data) {
  const key = await subtle().importKey("raw", await hmacBytes(secret, purpose), "AES-GCM", false, ["decrypt"]);
  const cipher = { name: "AES-GCM", iv: sealed.subarray(0, IV_BYTES), additionalData: toBytes(data) };
  return new Uint8Array(await subtle().decrypt(cipher, key, sealed.subarray(IV_BYTES)));
}

// The fast way to read JSON, on `JSON.parse` and `JSON.stringify`. Those two can lose what the exact
// reader in json.js keeps or reports, so this gives up unless it can prove that they lost nothing.
//
// Long integers and some keys get through them under a mark, a NUL at the start of a string.

/** @param {string} token */
function is64BitInteger(token) {
  if (!/^-?\d{1,20}$/.test(token)) return false;
  const integer = BigInt(token);
  return integer >= -0x8000_0000_0000_0000n && integer <= 0xffff_ffff_ffff_ffffn;
}

/**
 * Quotes the integers that a double might round. A match inside a string ends that string before a
 * backslash, which `JSON.parse` refuses.
 * @param {string} text
 */
const markIntegers = (text) =>
  text.replace(/([:,[]\s*)(-?[1-9]\d{15,19})(?=\s*[,\]}])/g, (match, before, token) =>
    is64BitInteger(token) ? `${before}"\\u0000${token}"` : match,
  );

/**
 * A copy with its keys in canonical order. It throws at what only the exact reader can judge.
 * @param {any} value
 * @param {number} depth
 * @returns {unknown}
 */
function sortKeys(value, depth) {
  if (depth >= MAX_DEPTH || (typeof value === "number" && Math.abs(value) >= 2 ** 53)) throw new RangeError();
  if (typeof value !== "object" || value === null) return value;
  if (Array.isArray(value)) return value.map((item) => sortKeys(item, depth + 1));
  /** @type {Record<string, unknown>} */
  const sorted = {};
  for (const key of Object.keys(value).sort()) {
    // Unmarked, a key of digits would move to the front, and `__proto__` would vanish.
    sorted[/^[\d_]/.test(key) ? `\0${key}` : key] = sortKeys(value[key], depth + 1);
  }
  return sorted;
}

/**
 * Takes the mark and the quotes off an integer, and the mark off a key.
 * @param {unknown} sorted
 */
const writeUnmarked = (sorted) => JSON.stringify(sorted).replace(/"\\u0000(-?\d+)"(?!:)|(")\\u0000/g, "$1$2");

/** @param {string} text */
function countColons(text) {
  let count = 0;
  for (let at = text.indexOf(":"); at >= 0; at = text.indexOf(":", at + 1)) count++;
  return count;
}

/**
 * @param {unknown} sorted
 * @param {Set<string>} names The keys and indices to open. All else stays canonical text.
 * @returns {Tree}
 */
function toTree(sorted, names) {
  if (typeof sorted !== "object" || sorted === null) return writeUnmarked(sorted);
  /** @type {(name: string, member: unknown) => Tree} */
  const open = (name, member) => (names.has(name) ? toTree(member, names) : writeUnmarked(member));
  if (Array.isArray(sorted)) return sorted.map((item, index) => open(String(index), item));
  const tree = new Map();
  for (const [marked, member] of Object.entries(sorted)) {
    const key = marked.replace("\0", "");
    tree.set(key, open(key, member));
  }
  return tree;
}

/**
 * @param {string} text
 * @param {(string | number)[]} steps The keys and indices that the caller will follow in the tree.
 * @returns {Tree | undefined} Nothing, if the exact reader is needed.
 */
function tryNativeJson(text, steps) {
  // The text's own NUL would pass for a mark, and an escaped colon would not be counted.
  if (/\\u00(00|3a)/i.test(text)) return undefined;
  let sorted;
  try {
    sorted = sortKeys(JSON.parse(markIntegers(text)), 0);
  } catch {
    return undefined;
  }
  const canonical = writeUnmarked(sorted);
  const hasRepeatedKey = countColons(canonical) !== countColons(text);
  const mayHaveLoneSurrogate = /\\ud/.test(canonical);
  if (hasRepeatedKey || mayHaveLoneSurrogate || canonical.normalize() !== canonical) return undefined;
  // The step `01` is the key "01" of an object, and the element 1 of an array.
  return steps.length ? toTree(sorted, new Set(steps.flatMap((step) => [`${step}`, `${Number(step)}`]))) : canonical;
}

// Canonical JSON. `JSON.parse` would round 64-bit integers, so this reads a tree of its own: a
// Map for an object, an Array for an array, and canonical text for everything else.

const SPACE = /[ \t\n\r]*/y;
const LITERAL = /true|false|null|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?/y;

const REPEATED_KEY = "a JSON object has a repeated key, or two that are equal after Unicode normalization";
const ROUNDED_INTEGER = "a JSON integer beyond 64 bits would be rounded in the proof; send it as a string";

/**
 * The digits of a large number, without its sign, point, exponent and trailing zeros.
 * @param {string} number
 */
const significand = (number) => number.split("e")[0].replace(/\D/g, "").replace(/0+$/, "");

/**
 * @param {string} text
 * @param {{ steps: (string | number)[] }[]} [fields] All that will be selected from the tree. Naming
 *   them, even as none, allows the fast way, which leaves the rest of the document as canonical text.
 * @returns {{ tree: Tree, loss?: string }} `loss` names what a handler could read in the text but not in the tree.
 */
function parseJson(text, fields) {
  checkInput(text);
  const steps = fields?.flatMap((field) => field.steps);
  const tree = steps && tryNativeJson(text, steps);
  return tree ? { tree } : parseExactly(text);
}

/**
 * @param {string} text
 * @returns {ReturnType<typeof parseJson>}
 */
function parseExactly(text) {
  let at = 0;
  /** @type {string | undefined} */
  let loss;

  /** @type {Failure} */
  const fail = (why) => uncanonical(`invalid JSON: ${why} at offset ${at}`);

  /** @param {RegExp} pattern */
  function match(pattern) {
    pattern.lastIndex = at;
    const found = pattern.exec(text)?.[0] ?? "";
    at += found.length;
    return found;
  }

  /** @param {string} character */
  function take(character) {
    match(SPACE);
    if (text[at] !== character) return false;
    at++;
    return true;
  }

  /**
   * @param {string} closer
   * @param {() => void} readItem
   */
  function items(closer, readItem) {
    if (take(closer)) return;
    do readItem();
    while (take(","));
    if (!take(closer)) throw fail(`expected , or ${closer}`);
  }

  function restOfString() {
    const start = at - 1;
    while (at < text.length && text[at] !== '"') at += text[at] === "\\" ? 2 : 1;
    try {
      return nfc(JSON.parse(text.slice(start, ++at)), fail);
    } catch (error) {
      throw error instanceof SyntaxError ? fail("a malformed string ends") : error;
    }
  }

  function literal() {
    const token = match(LITERAL);
    if (!token) throw fail("expected a value");
    if (/^[tfn]/.test(token)) return token;
    if (is64BitInteger(token)) return String(BigInt(token));
    if (!Number.isFinite(Number(token))) throw fail("a number is too large for a double");
    const printed = String(Number(token));
    if (/^-?\d+$/.test(token) && significand(printed) !== significand(token)) loss ??= ROUNDED_INTEGER;
    return printed;
  }

  /**
   * @param {number} depth
   * @returns {Tree}
   */
  function value(depth) {
    if (depth >= MAX_DEPTH) throw fail(`nesting is deeper than ${MAX_DEPTH} levels`);
    if (take('"')) return JSON.stringify(restOfString());
    if (take("[")) {
      /** @type {Tree[]} */
      const array = [];
      items("]", () => array.push(value(depth + 1)));
      return array;
    }
    if (!take("{")) return literal();
    /** @type {Map<string, Tree>} */
    const object = new Map();
    items("}", () => {
      if (!take('"')) throw fail("expected a key");
      const key = restOfString();
      if (!take(":")) throw fail("expected :");
      if (object.has(key)) loss ??= REPEATED_KEY;
      object.set(key, value(depth + 1));
    });
    return object;
  }

  const tree = value(0);
  match(SPACE);
  if (at < text.length) throw fail("trailing characters");
  return { tree, loss };
}

/**
 * @param {Tree} tree
 * @returns {string}
 */
function writeValue(tree) {
  if (typeof tree === "string") return tree;
  if (Array.isArray(tree)) return `[${tree.map(writeValue).join(",")}]`;
  const members = [...tree].sort(([a], [b]) => (a < b ? -1 : 1));
  return `{${members.map(([key, value]) => `${JSON.stringify(key)}:${writeValue(value)}`).join(",")}}`;
}

/** @param {Tree} tree */
const writeJson = (tree) => withinLimit(writeValue(tree));

/**
 * `JSON.stringify`, which by itself would turn NaN and Infinity into `null`.
 * @param {unknown} value
 */
function stringifyFinite(value) {
  return JSON.stringify(value, (_, member) => {
    if (typeof member === "number" && !Number.isFinite(member)) throw uncanonical("the value holds NaN or Infinity");
    return member;
  });
}

// Scopes: the fields of a JSON body that a proof covers.

/**
 * @typedef {string | number} Step A key of an object, or an index of an array.
 * @typedef {{ name: string, steps: Step[] }} Field
 */

const FIELD_SEPARATOR = "\x1F";

/** A Rust handler's JSON parser reads an object with such a key as the value that the key holds. */
const RESERVED_KEY = "$serde_json::private::";

/** @param {string[]} scope */
const joinScope = (scope) => [...new Set(scope)].sort(byCodePoint).join(FIELD_SEPARATOR);

/**
 * @param {string} name
 * @returns {Field}
 */
function parseField(name) {
  const steps = name.split(".").flatMap((part) => {
    const [, key, indices] = /^([^[\]]+)((?:\[\d+\])*)$/.exec(part) ?? [];
    if (!key || key.includes(FIELD_SEPARATOR)) throw invalid(`scope field ${JSON.stringify(name)} is malformed`);
    return [nfc(key, invalid), ...(indices.match(/\d+/g) ?? []).map(Number)];
  });
  if ([...name].length > MAX_FIELD_CHARACTERS || steps.length > MAX_FIELD_DEPTH) {
    throw invalid("a scope field is too long");
  }
  return { name, steps };
}

/**
 * The element that a step selects from an array. A key of digits, as in `items.0`, selects one too.
 * @param {Step} step
 */
function indexOf(step) {
  return /^\d+$/.test(String(step)) && Number(step) < MAX_SCOPE_ELEMENTS ? Number(step) : undefined;
}

/**
 * Refuses `a.0` beside `a[1]` or `a.00`, which have no joint selection.
 * @param {Field[]} fields
 */
function checkIndexSpellings(fields) {
  /** @type {Map<string, Step[]>} */
  const indicesByArray = new Map();
  for (const { name, steps } of fields) {
    for (const [depth, step] of steps.entries()) {
      if (indexOf(step) === undefined) continue;
      const array = JSON.stringify(steps.slice(0, depth));
      const earlier = indicesByArray.get(array) ?? [];
      if (
        earlier.some((other) => typeof other !== typeof step || (other !== step && indexOf(other) === indexOf(step)))
      ) {
        throw invalid(`scope field ${JSON.stringify(name)} indexes an array in another way than an earlier field`);
      }
      indicesByArray.set(array, [...earlier, step]);
    }
  }
}

/** @param {string[]} scope */
function parseScope(scope) {
  if (!Array.isArray(scope) || scope.some((name) => typeof name !== "string")) {
    throw invalid('a scope is an array of field names, such as ["amount", "items[0].price"]');
  }
  if (scope.length > MAX_SCOPE_FIELDS) throw invalid("the scope is too large");
  const fields = [...new Set(scope)].map(parseField);
  const indices = fields.flatMap(({ steps }) => steps).filter((step) => typeof step === "number");
  const elements = indices.reduce((sum, index) => sum + index + 1, 0);
  if (elements > MAX_SCOPE_ELEMENTS || toBytes(joinScope(scope)).length > MAX_SCOPE_BYTES) {
    throw invalid("the scope is too large");
  }
  checkIndexSpellings(fields);
  return fields;
}

/**
 * @param {Tree | undefined} node
 * @param {Step} step
 */
function child(node, step) {
  if (node instanceof Map) return typeof step === "string" ? node.get(step) : undefined;
  return Array.isArray(node) ? node[indexOf(step) ?? node.length] : undefined;
}

/**
 * @param {Tree} tree
 * @param {Step[]} steps
 */
const find = (tree, steps) => steps.reduce(child, /** @type {Tree | undefined} */ (tree));

/**
 * The document that the fields make up. Missing fields are left out.
 * @param {Tree} tree
 * @param {Field[]} fields
 * @param {boolean} nullGaps Whether unselected elements before a selected one are all `null`, as
 *   in the Node SDK. Otherwise they are as in `ashcore`: what the next step would go into.
 */
function select(tree, fields, nullGaps) {
  /** @type {(next: Step | undefined) => Tree} */
  const gapBefore = (next) => (nullGaps || next === undefined ? "null" : typeof next === "number" ? [] : new Map());

  /** @type {(source: Tree, target: Tree | undefined, steps: Step[]) => Tree} */
  function copy(source, target, [step, ...rest]) {
    if (step === undefined || source === target) return source;
    const inner = /** @type {Tree} */ (child(source, step));
    if (typeof step === "string") {
      const object = target instanceof Map ? target : new Map();
      return object.set(step, copy(inner, object.get(step), rest));
    }
    const array = Array.isArray(target) ? target : [];
    while (array.length < step) array.push(gapBefore(rest[0]));
    array[step] = copy(inner, array[step], rest);
    return array;
  }

  const present = fields.filter(({ steps }) => find(tree, steps) !== undefined);
  return present.reduce((selection, { steps }) => copy(tree, selection, steps), /** @type {Tree} */ (new Map()));
}

/**
 * Refuses a body in which a scoped field counts as missing, although a handler may find it.
 * @param {Tree | undefined} node
 * @param {Field[]} fields Those that lead to this node.
 */
function checkShapes(node, fields, depth = 0) {
  // All that is inside a selected value is covered.
  if (typeof node !== "object" || fields.some(({ steps }) => steps.length === depth)) return;
  const nextSteps = [...new Set(fields.map(({ steps }) => steps[depth]))];
  const name = JSON.stringify(fields[0].name);

  const isMisshapen = Array.isArray(node)
    ? node.length > 0 && nextSteps.every((step) => indexOf(step) === undefined)
    : node.size > 0 && nextSteps.every((step) => typeof step === "number");
  if (isMisshapen) {
    throw uncanonical(`the body has an array where the scoped field ${name} needs an object, or the reverse`);
  }
  if (node instanceof Map && [...node.keys()].some((key) => key.startsWith(RESERVED_KEY))) {
    throw uncanonical(`a key that starts with ${RESERVED_KEY} could hide the scoped field ${name}; rename it`);
  }
  for (const step of nextSteps) {
    const through = fields.filter(({ steps }) => steps[depth] === step);
    checkShapes(child(node, step), through, depth + 1);
  }
}

/**
 * @param {Tree} tree
 * @param {Field[]} fields
 */
function requireAll(tree, fields) {
  const missing = fields.find(({ steps }) => find(tree, steps) === undefined);
  if (missing) {
    throw new AshError("ASH_SCOPED_FIELD_MISSING", `the body lacks the scoped field ${JSON.stringify(missing.name)}`);
  }
}

/** @type {typeof import("../ash.js").canonicalizeJson} */
function canonicalizeJson(text, scope = []) {
  const fields = scope.length ? parseScope(scope) : [];
  const { tree } = parseJson(text, fields);
  return writeJson(fields.length ? select(tree, fields, false) : tree);
}

// The ambiguous spellings that each mode refuses.
//
// An ambiguous request has the same proof as a different one. The server would refuse it, but an attacker who
// intercepted it could send that other request instead, and the server would accept that. So it is never
// signed.

/** @typedef {"minimal" | "balanced" | "strict"} Mode */

/**
 * The mode that a context or book names. Upstream's name none, and then nothing is refused here.
 * @param {{ mode?: unknown }} issued
 * @returns {Mode | undefined}
 */
function modeOf({ mode }) {
  return mode === "minimal" || mode === "balanced" || mode === "strict" ? mode : undefined;
}

/**
 * @param {string} text
 * @param {string} what
 */
function refuseOuterSpace(text, what) {
  if (trim(text) === text) return;
  throw uncanonical(`the ${what} starts or ends with white space, which the proof would not cover; percent-encode it`);
}

/**
 * @param {Mode} mode
 * @param {string} path
 */
function checkPath(mode, path) {
  refuseOuterSpace(path, "path");
  if (mode === "minimal") return;
  if (/\/(\.|%2e){1,2}(\/|$)/i.test(path)) throw invalid("the path has a dot segment; send it resolved");
  if (/%2f/i.test(path)) {
    throw invalid("the path has an encoded slash (%2F); put that value in the query or the body");
  }
  if (mode === "strict" && path.includes("//")) throw modeViolation("strict mode refuses // in a path");
}

/**
 * @param {Mode} mode
 * @param {string} query
 */
function checkQuery(mode, query) {
  refuseOuterSpace(query, "query");
  checkPairs(mode, query, "query");
}

/**
 * @param {Mode} mode
 * @param {string} text
 * @param {"query" | "form"} what
 */
function checkPairs(mode, text, what) {
  if (text.startsWith("?")) {
    throw uncanonical(`the ${what} starts with an extra ?, which the proof would not cover; write it as %3F`);
  }
  if (text.includes("#")) {
    throw uncanonical(`the ${what} has a raw #, after which the proof would cover nothing; write it as %23`);
  }
  if (mode !== "strict") return;
  if (text.includes("+")) {
    throw modeViolation("strict mode refuses a raw + in a query or form; write a space as %20 and a plus as %2B");
  }
  if (!hasEqualKeysSorted(text)) throw modeViolation("strict mode needs parameters with equal keys sorted by value");
}

/**
 * @param {Mode} mode
 * @param {string | undefined} loss What the canonical form of a JSON body drops.
 */
function checkLoss(mode, loss) {
  if (loss && mode !== "minimal") throw uncanonical(loss);
}

/**
 * @param {Mode} mode
 * @param {Tree} tree
 * @param {Field[]} fields
 */
function checkSelection(mode, tree, fields) {
  checkShapes(tree, fields);
  if (mode === "strict") requireAll(tree, fields);
}

/** @param {Mode} mode */
function checkNonceHeader(mode) {
  if (mode !== "strict") return;
  throw modeViolation(
    "strict mode refuses x-ash-nonce, since whoever sees the nonce can sign; leave upstreamServer off",
  );
}

// A book is a batch of one-time contexts, called pages, that the client derives from one key.

/**
 * @typedef {object} IssuedBook
 * @property {string} id
 * @property {string} key
 * @property {number} pages
 * @property {number} issuedAt
 * @property {number} expiresAt
 * @property {string} [mode]
 * @property {string[]} covers
 * @property {string[]} [except]
 * @property {string[]} [answers]
 * @property {string[]} [vary]
 */

/** The slowest upload speed that the client allows for before a book expires: 64 kbit/s. */
const BYTES_PER_MILLISECOND = 8;

/** @param {string} path */
const segmentsOf = (path) => path.split("/").filter(Boolean);

/**
 * Reads routes written as `METHOD /path`. The method `*` is any, and `GET` also stands for `HEAD`.
 * In the path, `:name` is one segment, and `*` is one segment or, when last, all the rest.
 * @param {string} pattern
 * @returns {(binding: string) => boolean}
 */
function parsePattern(pattern) {
  const [, method, path] = /^(\*|[A-Z-]+) +(\/\S*)$/i.exec(pattern.trim()) ?? [];
  if (!method) throw new SyntaxError("a route is not of the form METHOD /path");
  const methods = method.toUpperCase() === "GET" ? ["GET", "HEAD"] : [method.toUpperCase()];
  const written = segmentsOf(path);
  const takesRest = written.at(-1) === "*";
  const fixed = takesRest ? written.slice(0, -1) : written;
  const exact = fixed.map((segment) => (/^(\*$|:)/.test(segment) ? null : normalizePath(`/${segment}`).slice(1)));

  return (binding) => {
    const [sentMethod, sentPath] = binding.split("|");
    const sent = segmentsOf(sentPath);
    return (
      (method === "*" || methods.includes(sentMethod)) &&
      (takesRest ? sent.length >= exact.length : sent.length === exact.length) &&
      exact.every((segment, at) => segment === null || segment === sent[at])
    );
  };
}

class Book {
  #issued;
  #covers;
  #except;
  #answers;
  #boundHeaders;
  #askedAt;
  #nextPage = 0;

  /**
   * Parses the book in the context route's response. Returns `undefined` if it has no usable book.
   * @param {ConstructorParameters<typeof Book>} parts
   */
  static read(...parts) {
    try {
      const book = new Book(...parts);
      return book.isUsable() ? book : undefined;
    } catch {
      return undefined;
    }
  }

  /**
   * Throws if the book is malformed. By our clock, it was issued between the two moments.
   * @param {unknown} json
   * @param {Moment} askedAt
   * @param {Moment} receivedAt
   * @param {Headers} headers Those of the call that asked.
   */
  constructor(json, askedAt, receivedAt, headers) {
    const issued = /** @type {IssuedBook} */ (json);
    const { id, key, pages, issuedAt, expiresAt, covers, except = [], answers = [], vary = [] } = issued;
    const hasNumbers = [pages, issuedAt, expiresAt].every((number) => Number.isSafeInteger(number) && number >= 0);
    if (!hasNumbers || !/^ashb_[0-9a-f]{32}$/.test(id) || !/^[0-9a-f]{64}$/.test(key)) {
      throw new SyntaxError("the book is malformed");
    }
    this.#issued = issued;
    this.#covers = covers.map(parsePattern);
    this.#except = except.map(parsePattern);
    this.#answers = answers.map(parsePattern);
    this.#boundHeaders = vary.map((name) => ({ name, value: headers.get(name) }));
    this.#askedAt = askedAt;
    this.issuedAt = issuedAt;
    this.receivedAt = receivedAt;
  }

  /**
   * Whether the book has a page left, and will not expire before a body of this size arrives.
   *
   * Stop using a book for the last tenth of its lifetime, so that requests in flight arrive before it
   * expires. Stop earlier for a large body. During the first tenth, allow a body of any size, since a new
   * context would hardly last longer.
   */
  isUsable(bodyBytes = 0) {
    const { pages, issuedAt, expiresAt } = this.#issued;
    const life = expiresAt - issuedAt;
    const maxAge = Math.max(life * 0.1, life * 0.9 - bodyBytes / BYTES_PER_MILLISECOND);
    return this.#nextPage < pages && atMostSince(this.#askedAt) < maxAge;
  }

  /**
   * Whether it has time left for this call's body, and was issued for this call's headers.
   * @param {CallRequest} request
   */
  suits({ body, headers }) {
    return this.isUsable(body.length) && this.#boundHeaders.every(({ name, value }) => headers.get(name) === value);
  }

  /** @param {string} binding */
  covers(binding) {
    return this.#covers.some((matches) => matches(binding)) && !this.#except.some((matches) => matches(binding));
  }

  /** @param {string} binding */
  keepsAnswer(binding) {
    return this.#answers.some((matches) => matches(binding));
  }

  /** The server's time in Unix seconds. It is never ahead of the server's clock, even if our wall clock is changed. */
  timestamp() {
    return Math.floor((this.issuedAt + atLeastSince(this.receivedAt)) / 1000);
  }

  /**
   * Takes the next page. Its number is claimed before the first `await`, so no two calls get the same one.
   * @returns {Promise<AshContext>}
   */
  async takePage() {
    const contextId = `${this.#issued.id}.${this.#nextPage++}`;
    return { contextId, nonce: await hmac(this.#issued.key, contextId), mode: modeOf(this.#issued) };
  }
}

// ASHv1, for servers that have not migrated. Its proof covers neither the query nor a time.

const HEADER_NAME = /^[\w!#$%&'*+.^`|~-]+$/;

/**
 * The names of the two headers. Options that ASHv1 cannot honour must not be silently dropped.
 * @param {Pick<FullOptions, "v1" | "scope" | "after">} options
 */
function checkV1Options({ v1, scope, after }) {
  if (scope || after) throw invalid("ASHv1 has no scopes or chains");
  const { contextIdHeader = "x-ash-context-id", proofHeader = "x-ash-proof" } = typeof v1 === "object" ? v1 : {};
  const names = [contextIdHeader.toLowerCase(), proofHeader.toLowerCase()];
  if (names[0] === names[1] || !names.every((name) => HEADER_NAME.test(name))) {
    throw invalid("the ASHv1 headers need two different, valid HTTP names");
  }
  return names;
}

/**
 * The binding as ASHv1 writes it: `METHOD /path`.
 * @param {string} method
 * @param {string | URL} url
 */
function v1BindingOf(method, url) {
  return normalizeBinding(method, targetOf(url).path).split("|").slice(0, 2).join(" ");
}

/**
 * @param {V1Context} context
 * @param {string | Uint8Array} body
 * @param {string} contentType
 */
function v1Payload(context, body, contentType) {
  if (body.length === 0) return "";
  const [kind, mode] = [kindOf(contentType), modeOf(context)];
  if (kind === "raw") throw unsupported("ASHv1 covers only JSON and forms");
  if (kind === "form") return canonicalizeV1Form(toText(body));
  const { tree, loss } = parseJson(toText(body), []);
  if (mode) checkLoss(mode, loss);
  return writeJson(tree);
}

/** @param {FullOptions} options */
async function signV1(options) {
  const { context, method, url, body, contentType } = options;
  const [contextIdHeader, proofHeader] = checkV1Options(options);
  const [mode, nonce] = [modeOf(context), context.nonce ?? ""];
  if (context.mode && !mode) throw invalid("the mode must be minimal, balanced or strict");
  // A line break would move the boundary between the nonce and the body in the proof.
  if (typeof nonce !== "string" || /\p{Cc}/u.test(nonce)) {
    throw invalid("an ASHv1 nonce must be text without control characters");
  }
  if (mode === "strict" && !nonce) throw modeViolation("strict mode needs a context with a nonce");

  const binding = v1BindingOf(method, url);
  if (mode) checkPath(mode, targetOf(url).path);
  const lines = ["ASHv1", mode ?? "balanced", binding, context.contextId, ...(nonce ? [nonce] : [])];
  const proof = await sha256Base64Url([...lines, v1Payload(context, body, contentType)].join("\n"));
  return { proof, headers: { [contextIdHeader]: context.contextId, [proofHeader]: proof } };
}

// The request for a context.

/**
 * @typedef {object} ContextRequest Where and how to ask for one call's context.
 * @property {CallRequest} request
 * @property {string} binding
 * @property {URL} url
 * @property {object} [fields] The JSON to `POST`. Absent if the URL names the endpoint, and is fetched with `GET`.
 */

/**
 * @param {CallRequest} request
 * @param {CallOptions} options
 * @returns {ContextRequest}
 */
function contextRequestFor(request, { contextUrl = "/ash/context", after, v1 }) {
  const binding = bindingOf(request.method, request.url);
  const [method, path, query] = binding.split("|");
  /** @type {Record<string, string>} */
  const parts = { method, path, query };
  const filled = String(contextUrl).replace(/\{(method|path|query)\}/g, (_, name) => percentEncode(parts[name]));
  const url = new URL(filled, request.url);
  if (filled !== String(contextUrl)) return { request, binding, url };
  const fields = v1 ? { binding: v1BindingOf(method, path) } : { ...parts, previousContextId: after?.contextId };
  return { request, binding, url, fields };
}

/**
 * @param {ContextRequest} asking
 * @param {boolean} withBook
 * @returns {RequestInit}
 */
function initFor({ request, url, fields }, withBook) {
  const headers = new Headers(url.origin === request.url.origin ? aboutCaller(request.headers) : []);
  headers.set("accept", "application/json");
  const init = { ...request.init, signal: request.signal, headers, integrity: "" };
  if (!fields) return { ...init, method: "GET", body: undefined };
  headers.set("content-type", "application/json");
  return { ...init, method: "POST", body: JSON.stringify(withBook ? { ...fields, book: true } : fields) };
}

// Tells a refusal by ASH from a handler's own response.

/**
 * @typedef {object} Refusal
 * @property {string} code
 * @property {string} message
 * @property {boolean} isSurelyOurs False if CORS hides the ASH headers. The refusal could then be one that a
 *   handler forwarded from another service.
 * @property {Record<string, unknown>} [seen] What the server saw of the request.
 * @property {unknown} [unused] The page that the server says never ran a handler.
 * @property {[least: number, most: number]} [storeAge] A lower and an upper bound on how long ago the
 *   server's store started.
 * @property {string} [answer] The sealed answer to the copy that spent the context.
 * @property {boolean} isPending Whether that answer may yet come.
 */

/**
 * The codes behind the statuses that only ASH uses. They are all there is to go by when a `HEAD`
 * is refused without `x-ash-error`. 451 also has a standard meaning, so it is left out.
 * @type {Record<number, string | undefined>}
 */
const CODE_OF_STATUS = {
  450: "ASH_CTX_NOT_FOUND",
  452: "ASH_CTX_ALREADY_USED",
  460: "ASH_PROOF_INVALID",
  461: "ASH_BINDING_MISMATCH",
  473: "ASH_SCOPE_MISMATCH",
  474: "ASH_CHAIN_BROKEN",
  475: "ASH_SCOPED_FIELD_MISSING",
  482: "ASH_TIMESTAMP_INVALID",
  483: "ASH_PROOF_MISSING",
  484: "ASH_CANONICALIZATION_ERROR",
  485: "ASH_VALIDATION_ERROR",
  486: "ASH_MODE_VIOLATION",
};

/** @param {unknown} name */
const asCode = (name) => (typeof name === "string" && /^ASH_[A-Z_]+$/.test(name) ? name : undefined);

/** @type {(value: unknown) => value is [number, number]} */
const areBounds = (value) =>
  Array.isArray(value) && value.length === 2 && value.every(Number.isFinite) && value[0] <= value[1];

/**
 * Parses the response as a refusal if it is one, and leaves its body readable. It goes by the header or the
 * body, not by the status, which a server may have mapped to a standard one.
 * @param {Response} response
 * @param {string} method
 * @returns {Promise<Refusal | undefined>}
 */
async function recognize(response, method) {
  const { status, headers } = response;
  // A handler may pass on the refusal that it got from another service. That is not a refusal of our request.
  if (status < 400 || headers.has("x-ash-verified")) return undefined;

  const isJson = kindOf(headers.get("content-type")) === "json";
  const body = parseMembers(isJson ? await peek(response) : "");
  const named = asCode(headers.get("x-ash-error"));
  const code = named ?? asCode(body.error) ?? (method === "HEAD" && isJson ? CODE_OF_STATUS[status] : undefined);
  if (!code) return undefined;

  const isSpent = code === "ASH_CTX_ALREADY_USED";
  return {
    code,
    message: typeof body.message === "string" ? body.message : unexplained(code, method),
    isSurelyOurs: response.type !== "cors" || named !== undefined,
    seen: body.seen,
    unused: body.unused,
    storeAge: areBounds(body.storeAgeMs) ? body.storeAgeMs : undefined,
    answer: isSpent && typeof body.answer === "string" ? body.answer : undefined,
    isPending: isSpent && body.pending === true,
  };
}

/**
 * @param {string} code
 * @param {string} method
 */
function unexplained(code, method) {
  const isChangedHead = method === "HEAD" && (code === "ASH_PROOF_INVALID" || code === "ASH_BINDING_MISMATCH");
  return `the server gave no explanation${isChangedHead ? "; a cache may have turned the HEAD into a GET" : ""}`;
}

/**
 * Adds to the message which parts of the request changed between signing and the server.
 * @param {Refusal} refusal
 * @param {CallRequest} request With its ASH headers.
 */
async function nameChangedParts(refusal, { method, url, headers }) {
  const { seen } = refusal;
  if (!seen) return;
  const [signedMethod, ...endpoint] = bindingOf(method, url).split("|");
  const hashes = [...(await Promise.all(endpoint.map(sha256))), headers.get("x-ash-body-hash")];
  const [path, query, body] = hashes.map((hash) => hash?.slice(0, 4));
  const signed = Object.entries({ method: signedMethod, path, query, body });
  const parts = signed.filter(([part, value]) => (seen[part] ?? value) !== value).map(([part]) => part);
  if (parts.length > 0) refusal.message = `the ${parts.join(" and ")} changed on the way; ${refusal.message}`;
}

/**
 * Whether the code is that of 450, 451 or 452.
 * @param {string} code
 */
const isSpentOrLost = (code) => code.startsWith("ASH_CTX_");

/**
 * Whether the refusal is final: the context is spent, expired or unknown, and no answer is pending.
 * @param {Refusal} refusal
 */
const isLastWord = ({ code, isPending }) => isSpentOrLost(code) && !isPending;

// Gets the context that a call signs with: a page of a book, or one from the context route.

/**
 * @typedef {object} Grant The context or page that a call signs with, and what is known of its past.
 * @property {AnyContext} context
 * @property {{ timestamp: () => number, refused: (code: string) => void }} [page] For a page: its book's
 *   clock, and a callback for a refusal.
 * @property {Moment} [receivedAt] When the context or its book arrived. Absent if the caller passed it in.
 * @property {EarlierCall} [earlier] Present if the context was taken over from an earlier call.
 */

/**
 * @typedef {object} EarlierCall How the earlier call ended, whose context this call has taken over.
 * @property {Moment} [turnedAwayAt] If an outer layer rejected every copy, for example with 401, when the
 *   first was sent. Absent if the call is in doubt.
 * @property {Moment} [endedAt] When the call ended. It is remembered for a minute from then.
 */

/**
 * Takes a page if one will do, and fetches a context if not.
 * @param {import("../books/cache.js").BookCache} cache
 * @param {Send} send
 * @param {CallOptions} options
 * @param {ContextRequest} asking
 * @param {PageUse} pageUse
 * @returns {Promise<Grant>}
 */
function obtain(cache, send, { books = true, upstreamServer, v1, after, scope }, asking, pageUse) {
  // Only our own servers have books, and a `GET` has no body in which to ask for one.
  const hasBooks = books && !upstreamServer && !v1 && asking.fields;
  // A page cannot have a scope or continue a chain.
  if (!hasBooks || after || scope) return fetchGrant(send, asking, false);
  return cache.obtain(asking, pageUse, (withBook) => fetchGrant(send, asking, withBook));
}

/**
 * Fetches a context. If the response has none, it rejects with an `AshError` that holds the response.
 * @param {Send} send
 * @param {ContextRequest} asking
 * @param {boolean} withBook
 * @returns {Promise<Grant & { book?: Book }>}
 */
async function fetchGrant(send, asking, withBook) {
  const { request, url } = asking;
  const askedAt = now();
  const response = await send(url, initFor(asking, withBook));
  const { ok, status } = response;
  // A context route that validates its input may reject the unknown `book` field, so ask again without it.
  if (withBook && (status === 400 || status === 422)) return fetchGrant(send, asking, false);

  const { book: issuedBook, ...context } = parseMembers(ok ? await peek(response) : "");
  if (!context.contextId) {
    const route = `the context route ${url.pathname}`;
    const unexplained = `${route} answered ${status} without a context; check its URL and the credentials`;
    const { code = "ASH_NO_CONTEXT", message = unexplained } = (await recognize(response, "POST")) ?? {};
    const explained =
      code === "ASH_PROOF_MISSING" ? `${route} itself wants a proof; check contextUrl (${message})` : message;
    throw new AshError(code, explained, response);
  }

  const receivedAt = now();
  const book = withBook ? Book.read(issuedBook, askedAt, receivedAt, request.headers) : undefined;
  const serverTime = book?.issuedAt ?? dateOf(response);
  if (serverTime) setClock(url, serverTime);
  // The cast is safe, because signing validates the context's members.
  return { context: /** @type {AnyContext} */ (/** @type {unknown} */ (context)), receivedAt, book };
}

// Reads from a call's response or error whether its handler may have run.
//
// Each call attaches that verdict to its response or error. A value without one counts as "may have run".

/**
 * The header that marks a response whose call did not run. It is a header because only headers survive when a
 * library copies a response into its own type. Its value is random, so that a server's header cannot be
 * mistaken for it.
 */
const [NOT_RUN, OUR_MARK] = ["x-ash-not-run", String(Math.random())];

/** How many levels of wrapped errors to search. */
const MAX_WRAPPERS = 8;

/** @type {WeakMap<object, boolean>} */
const verdictOfError = new WeakMap();

/** @type {(value: unknown) => value is Record<string, any>} */
const isObject = (value) => typeof value === "object" && value !== null;

/**
 * @template T
 * @param {T} error
 * @param {Verdict} verdict
 */
function markError(error, verdict) {
  if (!isObject(error)) return error;
  // Calls that share a signal end with the same error. If any of them may have run, the error must say so.
  const [mayHaveRun, { contextId }] = [verdict.mayHaveRun || verdictOfError.get(error) === true, verdict];
  if (error instanceof AshError) error.mayHaveRun = mayHaveRun;
  verdictOfError.set(error, mayHaveRun);
  // This leaves a frozen error alone.
  if (contextId) Reflect.set(error, "contextId", contextId);
  // In Node, axios keeps the cause of a failed connection and drops the error around it.
  if (error.name === "TypeError" && error.cause?.name !== "TypeError") markError(error.cause, verdict);
  return error;
}

/** @this {AbortSignal} */
function markReason() {
  markError(this.reason, { mayHaveRun: true });
}

/**
 * Marks the signal's future abort reason as "may have run". Call it before sending, because an abort can also
 * fail the reading of the body, long after the call. Adding the same listener twice has no effect.
 * @param {AbortSignal | null | undefined} signal
 */
const markAbortOf = (signal) => signal?.addEventListener("abort", markReason);

/**
 * The same response, with a mark if its call did not run.
 * @param {Response} response
 * @param {Verdict} verdict
 */
function markResponse(response, verdict) {
  if (verdict.mayHaveRun || !canRebuild(response)) return response;
  // React Native's response has no `body`, and its headers can be changed.
  const marked = "body" in response ? responseOf(response.body, response) : response;
  marked.headers.set(NOT_RUN, OUR_MARK);
  return marked;
}

/**
 * @param {unknown} ending
 * @param {number} depth
 * @returns {boolean[]} The verdict on this value or, if it has none, on the values that it wraps.
 */
function verdictsOn(ending, depth) {
  if (!isObject(ending)) return [];
  if (depth > MAX_WRAPPERS) return [true];
  const verdict = verdictOfError.get(ending);
  if (verdict !== undefined) return [verdict];
  const { headers, status, cause, response } = ending;
  if (typeof headers?.get === "function" && status !== undefined) {
    return [headers.get(NOT_RUN) !== OUR_MARK || Boolean(headers.get("x-ash-verified"))];
  }
  return [cause, response].flatMap((inner) => verdictsOn(inner, depth + 1));
}

/** @type {typeof import("../ash.js").mayHaveRun} */
function mayHaveRun(ending) {
  const verdicts = verdictsOn(ending, 0);
  return verdicts.length === 0 || verdicts.includes(true);
}

// A request as the caller gave it.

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
const isRead = ({ method }) => ["GET", "HEAD", "OPTIONS"].includes(method);

/**
 * Node's `Request` takes no relative URL, even where a test environment gives the page an address.
 * @param {string | URL | Request} input
 */
const urlOf = (input) =>
  new URL(input instanceof Request ? input.url : input, globalThis.document?.baseURI ?? globalThis.location?.href);

/**
 * @param {string | URL | Request} input
 * @param {RequestInit} init
 * @param {Transport} transport
 * @returns {Promise<CallRequest>}
 */
async function readRequest(input, init, transport) {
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
const initOf = ({ init, method, headers, body, signal }) => ({
  ...init,
  signal,
  method,
  headers,
  body: body.length ? body : undefined,
});

// Follows redirects as `fetch` would, but signs each request for its own address.

/** @typedef {(request: CallRequest, options: CallOptions, tries: Tries) => Promise<Response & Partial<AshResponse>>} SendCall */

const MAX_REDIRECTS = 20;

const HIDDEN = "ASH cannot follow a redirect whose address the browser hides";

/** @param {Response} response */
const hasLocation = ({ status, type }) =>
  type === "opaqueredirect" || [301, 302, 303, 307, 308].includes(status);

/** @type {(request: CallRequest, status: number) => boolean} */
const becomesGet = ({ method }, status) => (status === 303 ? method !== "HEAD" : status < 303 && method === "POST");

/**
 * The request that `fetch` would make next.
 * @param {CallRequest} request
 * @param {number} status
 * @param {URL} url
 * @returns {CallRequest}
 */
function redirected(request, status, url) {
  const headers = new Headers(request.headers);
  if (!/^https?:$/.test(url.protocol)) throw new TypeError("unexpected redirect");
  const remove = (/** @type {RegExp} */ pattern) => {
    for (const name of [...headers.keys()]) if (pattern.test(name)) headers.delete(name);
  };
  if (url.origin !== request.url.origin) remove(/^((proxy-)?authorization|cookie|host)$/);
  if (!becomesGet(request, status)) return { ...request, url, headers };
  remove(/^content-/);
  return { ...request, url, headers, method: "GET", body: new Uint8Array() };
}

/**
 * @param {SendCall} send
 * @param {CallRequest} request
 * @param {CallOptions} options
 * @param {Tries} tries
 * @returns {ReturnType<SendCall>}
 */
async function sendAndFollow(send, request, options, tries, redirects = 0) {
  const response = await send(request, options, tries);
  if (request.redirect !== "follow" || !hasLocation(response)) return response;
  if (response.type === "opaqueredirect") return Object.defineProperty(response, "statusText", { value: HIDDEN });
  const location = response.headers.get("location");
  if (location === null) return response;

  // If a write is redirected to a `GET`, the write has run. Should that `GET` fail, return the redirect
  // instead. A library might retry the whole call after the failure, and so run the write twice.
  const hasRun = !isRead(request) && becomesGet(request, response.status);
  try {
    if (redirects === MAX_REDIRECTS) throw new TypeError("too many redirects");
    const next = redirected(request, response.status, new URL(location, response.url || request.url));
    const { context, after, scope, ...general } = options;
    // Do not follow with a write if the caller passed a context in. That context fits no other address, and a
    // new one could let a retry run twice.
    if (context && !isRead(next)) return response;

    const last = await sendAndFollow(send, next, isRead(next) ? general : options, tries, redirects + 1);
    if (hasRun && invitesRepeat(last)) return response;
    if (hasRun) last.receipt = response.receipt;
    last.roundTrips = (response.roundTrips ?? 1) + (last.roundTrips ?? 1);
    return Object.defineProperty(last, "redirected", { value: true });
  } catch (error) {
    if (hasRun && !request.signal?.aborted) return response;
    throw error;
  }
}

/**
 * Whether common libraries retry after this status, or refresh a token and retry.
 * @param {Response} response
 */
const invitesRepeat = ({ status }) => [401, 403, 408, 409, 413, 425, 429].includes(status) || status >= 500;

// Rewrites a query or form so that the server does not refuse it as ambiguous.

/** @typedef {(text: string) => string} Spelling */

/**
 * Handlers read `+` as a space, but the proof reads it as a plus. Both read `%20` as a space. A `#` or a
 * leading `?` is data to a handler, and would be cut from the proof.
 * @type {Spelling}
 */
const escapeAmbiguous = (text) => text.replaceAll("+", "%20").replaceAll("#", "%23").replace(/^\?/, "%3F");

/**
 * Some proxies rewrite a `;` in a query as `&`. Escaping it leaves the binding as it is.
 * @type {Spelling}
 */
const escapeSemicolons = (text) => text.replaceAll(";", "%3B");

/**
 * Sorts equal keys, unless the text is still ambiguous. Rewriting that could pick one of its meanings, so it
 * is left for signing to refuse.
 * @type {Spelling}
 */
const sortEqualKeys = (text) =>
  hasEqualKeysSorted(text) || escapeAmbiguous(text) !== text ? text : swapEqualKeys(text);

/**
 * @param {CallRequest} request
 * @param {Spelling} spell
 * @returns {CallRequest}
 */
function respellQuery(request, spell) {
  const url = new URL(request.url);
  if (url.search) url.search = `?${spell(url.search.slice(1))}`;
  return { ...request, url };
}

/**
 * Rewrites a body only if it is a well-formed form. Some libraries label any body as a form, even a file, and
 * a handler that reads the raw bytes must get them unchanged.
 * @param {CallRequest} request
 * @param {Spelling} spell
 * @returns {CallRequest}
 */
function respellForm(request, spell) {
  if (request.isBinary || kindOf(request.headers.get("content-type")) !== "form") return request;
  const text = toText(request.body);
  // A key may not hold a quote. That rules out JSON text, in which an `=` always has a quote before it.
  const isWellFormed = text.split("&").every((pair) => /^([^\p{White_Space}="]*=[^\p{White_Space}=]*)?$/u.test(pair));
  return isWellFormed ? { ...request, body: toBytes(spell(text)) } : request;
}

/**
 * The request, spelt so that its handler and its proof read it alike.
 * @param {CallRequest} request
 * @param {CallOptions} options
 */
function escapeRequest(request, { context, v1 }) {
  const respelt = respellQuery(respellForm(request, escapeAmbiguous), escapeSemicolons);
  // Escaping the query changes the binding, so skip it if the caller's context was issued for the query as it
  // is.
  const keepsQuery = context && (v1 || context.binding === bindingOf(request.method, request.url));
  return keepsQuery ? respelt : respellQuery(respelt, escapeAmbiguous);
}

/**
 * Sorting can change the order that a handler sees, so it is done only where the server insists.
 * @param {CallRequest} request
 */
const sortForStrict = (request) => respellForm(respellQuery(request, sortEqualKeys), sortEqualKeys);

// Exponential backoff between retries, and the deadline after which they stop.

const FIRST_CEILING = 200;
const LAST_CEILING = 2000;

class Backoff {
  /** How long to keep retrying, counted from the first failure. */
  #settleWithin;
  /** @type {Moment | undefined} */
  #failedAt;
  /** The upper bound of the next pause. With jitter, the pause is at least half of it. */
  #ceiling = FIRST_CEILING;

  constructor(settleWithin = 15_000) {
    this.#settleWithin = settleWithin;
  }

  /**
   * Runs one HTTP exchange under the caller's signal. Once the call is retrying, it returns `undefined` if
   * the deadline passes.
   * @template T
   * @param {Signal} signal
   * @param {(signal: Signal) => Promise<T>} exchange
   */
  limit(signal, exchange) {
    return this.#failedAt ? withDeadline(this.#timeLeft(), signal, exchange) : exchange(signal);
  }

  isOver() {
    return this.#timeLeft() <= 0;
  }

  /**
   * How long to wait before the next retry, or `undefined` if that would pass the deadline.
   * @param {Response} [failure]
   */
  nextPause(failure) {
    this.#failedAt ??= now();
    // Add jitter, so that clients that failed together do not retry together.
    const jittered = (this.#ceiling / 2) * (1 + Math.random());
    this.#ceiling = Math.min(LAST_CEILING, this.#ceiling * 2);
    const pause = jittered + (failure ? retryAfterOf(failure) * 1000 : 0);
    return pause < this.#timeLeft() ? pause : undefined;
  }

  #timeLeft() {
    return this.#failedAt ? this.#settleWithin - atMostSince(this.#failedAt) : Infinity;
  }
}

// Decides what a call does after each response or failure: resend, sign again, or end.
//
// conformance/vectors/decisions.json holds the cases, which the Rust client runs too.

/**
 * How often an idempotent call may get a new context. More would queue up handlers that wait for the same
 * idempotency key, and would use up the rate limit.
 */
const MAX_IDEMPOTENT_REPLACEMENTS = 4;

/**
 * @typedef {object} Situation What is known when the outcome of a copy arrives.
 * @property {Grant} grant
 * @property {boolean} isRead The call is a `GET`, `HEAD` or `OPTIONS`.
 * @property {boolean} isIdempotent
 * @property {boolean} isGiven The caller passed the context in.
 * @property {boolean} keepsAnswer The server has announced that it keeps the answer.
 * @property {number} replacements How many contexts the call had before this one.
 * @property {boolean} hasCorrectedClock
 * @property {boolean} isInDoubt An earlier copy with this context may have run, and its response is unknown.
 * @property {boolean} isOnlyCopy No other copy with this context may have run.
 * @property {boolean} mayHaveRetried The transport may have sent this copy more than once.
 * @property {boolean} needsKeptAnswer Only the kept answer can tell what the call needs to know of this response.
 * @property {Moment} sentAt When this copy was sent, or the first of those that an outer layer has turned away.
 */

/**
 * - `correct clock`: sign the same context again with a corrected timestamp. The handler still runs at most
 *   once.
 * - `replace`: sign with another context.
 * - `resend`: send the same copy again, if there is time.
 * @typedef {"correct clock" | { replace: PageUse } | "resend" | "end"} Step
 */

/**
 * @param {Outcome} outcome
 * @param {Situation} situation
 * @param {boolean} isCleared The outcome has proven that the context did not run.
 * @returns {Step}
 */
function nextStep(outcome, situation, isCleared) {
  if (outcome.refusal) {
    const { code } = outcome.refusal;
    if (code === "ASH_TIMESTAMP_INVALID" && !isCleared && !situation.hasCorrectedClock) {
      return "correct clock";
    }
    if (mayReplace(situation) && shouldReplace(code, situation, isCleared)) {
      return { replace: pageUseAfter(code, situation) };
    }
    if (isCleared) return "end";
  }
  // Resend only if the server keeps the answer or the call is idempotent. Otherwise the route may not be
  // protected by ASH at all, and every copy would run.
  const mayResend = situation.keepsAnswer || situation.isIdempotent;
  const retries429 = situation.isInDoubt || situation.isIdempotent;
  return mayResend && (mayPass(outcome, retries429) || situation.needsKeptAnswer) ? "resend" : "end";
}

/**
 * Whether the failure is transient, so that a retry may succeed.
 * @param {Outcome} outcome
 * @param {boolean} retries429 Whether a 429 from a gateway counts.
 */
function mayPass({ kind, response, refusal }, retries429) {
  if (kind === "unmarked") {
    return response.status === 429 ? retries429 : response.status === 408 || response.status >= 500;
  }
  if (kind === "refused") return refusal.isPending || ["ASH_INTERNAL_ERROR", "ASH_RATE_LIMITED"].includes(refusal.code);
  return kind === "not connected" || kind === "broken";
}

/** @param {Situation} situation */
function mayReplace({ grant, isIdempotent, isGiven, replacements }) {
  if (isIdempotent) return replacements < MAX_IDEMPOTENT_REPLACEMENTS;
  // A page can always be replaced, but an ordinary context only if it is the call's first. This terminates,
  // because a call's third context is never a page.
  return !isGiven && (replacements === 0 || Boolean(grant.page));
}

/**
 * @param {string} code
 * @param {Situation} situation
 * @param {boolean} isCleared
 */
function shouldReplace(code, { grant, isRead, isIdempotent, isInDoubt, isOnlyCopy }, isCleared) {
  // The context was taken over from a try that an outer layer rejected, for example with 401. If it has since
  // expired, or the user has changed after a new sign-in, the call needs a new one.
  const isLeftOver = grant.earlier && !isInDoubt && !grant.page;
  const isSafe = isCleared || (isRead && isOnlyCopy);
  // Sign a read again after any refusal of its page. This cannot depend on `unused`, because the refusal of a
  // `HEAD` has no body.
  if (isRead && grant.page) return true;
  if (code === "ASH_CTX_NOT_FOUND") return isSafe || isIdempotent;
  if (code === "ASH_CTX_EXPIRED") return isSafe || isIdempotent || isLeftOver;
  if (code === "ASH_CTX_ALREADY_USED") return isRead || isIdempotent;
  return code === "ASH_BINDING_MISMATCH" && (isCleared || isLeftOver);
}

/**
 * Whether the next context may be a page. If two pages have failed, the route may not accept pages, so the
 * third attempt fetches an ordinary context.
 * @param {string} code
 * @param {Situation} situation
 * @returns {PageUse}
 */
function pageUseAfter(code, { isIdempotent, replacements }) {
  if (isIdempotent && isSpentOrLost(code)) return "own or borrowed";
  if (replacements > 0 || !endsBook(code)) return "none";
  return code === "ASH_BINDING_MISMATCH" ? "own" : "own or borrowed";
}

// What came of one copy of a request.

/**
 * - `handled`: the handler's response, or its kept answer. The server adds `x-ash-verified` only to error
 *   responses, so any 2xx counts.
 * - `kept refusal`: the refusal that the server kept as the answer to the copy that spent the context.
 * - `unmarked`: a redirect, or an error without `x-ash-verified`. That comes from a gateway, an outer layer,
 *   or a server that never sends the header.
 * - `timed out`: the retry deadline has passed.
 * @typedef {{ kind: "handled" | "unmarked", response: Response, refusal?: undefined }
 *   | { kind: "refused" | "kept refusal", response: Response, refusal: Refusal }
 *   | { kind: "not connected" | "broken" | "timed out", error: unknown, response?: undefined, refusal?: undefined }
 * } Outcome
 */

/** The error codes for a failure to connect. Node and Bun set them, but browsers do not. */
const NOT_CONNECTED = ["ECONNREFUSED", "ENOTFOUND", "EAI_AGAIN", "UND_ERR_CONNECT_TIMEOUT"];

/**
 * @param {Response} response
 * @param {Refusal} [refusal]
 * @param {boolean} isReplayed
 * @returns {Outcome}
 */
function outcomeOfResponse(response, refusal, isReplayed = false) {
  if (refusal) return { kind: isReplayed ? "kept refusal" : "refused", response, refusal };
  const isHandled = isReplayed || response.ok || response.headers.has("x-ash-verified");
  return { kind: isHandled ? "handled" : "unmarked", response };
}

/**
 * @param {any} error What `fetch` rejected with.
 * @returns {Outcome}
 */
const outcomeOfError = (error) => ({
  kind: NOT_CONNECTED.includes(error?.cause?.code ?? error?.code) ? "not connected" : "broken",
  error,
});

/** @returns {Outcome} */
const timedOut = () => ({ kind: "timed out", error: unsettled() });

/** @param {Outcome} outcome */
const isRedirect = ({ kind, response }) => kind === "unmarked" && response.status < 400;

/**
 * Whether an outer layer rejected the request with a 4xx that is not transient, such as 401, 403 or 404.
 * @param {Outcome} outcome
 */
const isTurnedAway = ({ kind, response }) =>
  kind === "unmarked" && response.status >= 400 && response.status < 500 && ![408, 429].includes(response.status);

// Chooses which failure the caller sees when a call is in doubt: a copy may have run, and its response is
// unknown.
//
// A later copy's failure must not hide that. For example, a library that saw a later 401 would refresh its
// token and call again, which could run the handler twice.

/**
 * Whether this outcome puts the call in doubt, unless the ledger shows that it did not run.
 * @param {Outcome} outcome
 */
const raisesDoubt = (outcome) => !(outcome.kind === "handled" || isRedirect(outcome) || isTurnedAway(outcome));

class Doubt {
  /**
   * @type {Outcome | undefined} The failure to report if the call stays in doubt. There is none at first if
   *   the doubt came from an earlier call.
   */
  #failure;

  /** @param {boolean} isRaised */
  constructor(isRaised) {
    this.isRaised = isRaised;
  }

  /**
   * Records the outcome of a copy that may have run, before the call sends another.
   * @param {Outcome} outcome
   */
  note(outcome) {
    // The first outcome is always saved. If it raises no doubt, it is a redirect, which the call resends only
    // to learn its address, and which it can still return.
    if (!this.isRaised || (raisesDoubt(outcome) && this.#yieldsTo(outcome))) this.#failure = outcome;
    this.isRaised = true;
  }

  /**
   * Chooses between the last copy's outcome and the saved failure, for a call that may have run.
   * @param {Outcome} last
   * @param {Situation} situation
   * @returns {Outcome}
   */
  ending(last, situation) {
    return this.#showsLast(last, situation) ? last : (this.#failure ?? timedOut());
  }

  /** @type {(last: Outcome, situation: Situation) => boolean} */
  #showsLast = (last, { isRead, isIdempotent, keepsAnswer }) => {
    if (!this.isRaised || last.kind === "handled") return true;
    if (last.kind === "timed out") return !this.#failure;
    // A read or an idempotent call is safe to retry, so it can see the last failure.
    if (isRead || isIdempotent) return true;
    if (last.kind === "unmarked" && [401, 403].includes(last.response.status)) return false;
    // A server that keeps no answers may also omit `x-ash-verified`, so this may be the handler's response.
    if (last.kind === "unmarked" && !keepsAnswer) return true;
    return raisesDoubt(last) && this.#yieldsTo(last);
  };

  /**
   * Whether a later failure replaces the saved one. Normally it does not. A 452 does, since it shows that the
   * context is spent. Any refusal also replaces that of a timestamp, which has since been corrected.
   * @param {Outcome} later
   */
  #yieldsTo({ refusal }) {
    if (!this.#failure || refusal?.code === "ASH_CTX_ALREADY_USED") return true;
    return this.#failure.refusal?.code === "ASH_TIMESTAMP_INVALID" && refusal !== undefined;
  }
}

// The headers of a signed request.

/**
 * @typedef {Omit<HeaderOptions, "context"> & { context: AnyContext }} Options
 * @typedef {Options & { body: string | Uint8Array, contentType: string }} FullOptions
 * @typedef {V1Context} AnyContext A context of either scheme, so its nonce may be absent.
 * @typedef {{ nonce: string, data: string }} Seal What a kept answer is sealed with, and for: `contextId|binding|hash`.
 */

/**
 * @param {string | Uint8Array} body
 * @param {string} contentType
 * @param {Mode | undefined} mode
 * @param {import("./scope.js").Field[]} fields
 * @returns {{ canonical: string | Uint8Array, object?: Tree }} `object` is what a scope selects from.
 */
function readBody(body, contentType, mode, fields) {
  if (body.length === 0) return { canonical: "", object: new Map() };
  const kind = kindOf(contentType);
  if (kind === "raw") return { canonical: withinLimit(body) };
  const text = toText(body);
  if (kind === "form") {
    if (mode) checkPairs(mode, text, "form");
    return { canonical: canonicalizeQuery(text) };
  }
  const { tree, loss } = parseJson(text, fields);
  if (mode) checkLoss(mode, loss);
  return { canonical: writeJson(tree), object: tree instanceof Map ? tree : undefined };
}

/** @param {FullOptions} options */
async function signCurrent(options) {
  const { context, method, url, body, contentType, after, upstreamServer, nullGaps = false } = options;
  const { timestamp = Math.floor(Date.now() / 1000) } = options;
  const { contextId, nonce = "" } = context;
  if (!/^[0-9a-f]{32,512}$/i.test(nonce)) throw invalid("the context needs a hexadecimal nonce");
  const scope = options.scope ?? context.scope ?? [];
  const fields = parseScope(scope);

  const [binding, mode] = [bindingOf(method, url), modeOf(context)];
  if (mode) {
    const { path, query } = targetOf(url);
    if (upstreamServer) checkNonceHeader(mode);
    checkPath(mode, path);
    checkQuery(mode, query);
  }
  const { canonical, object } = readBody(body, contentType, mode, fields);
  const bodyHash = await sha256(canonical);

  // A scope selects from a JSON object. Anything else is signed whole.
  let [signedHash, scopeHash] = [bodyHash, ""];
  if (object && fields.length > 0) {
    if (mode) checkSelection(mode, object, fields);
    signedHash = await sha256(writeJson(select(object, fields, nullGaps)));
    scopeHash = await sha256(joinScope(scope));
  } else if (after && canonical.length === 0) {
    signedHash = await sha256("{}");
  }
  const chainHash = after ? await sha256(after.proof) : "";

  const secret = await hmac(nonce.toLowerCase(), contextId, binding);
  const extra = chainHash ? [scopeHash, chainHash] : scopeHash ? [scopeHash] : [];
  const proof = await hmac(secret, timestamp, binding, signedHash, ...extra);
  const headers = {
    "x-ash-context-id": contextId,
    "x-ash-ts": String(timestamp),
    "x-ash-proof": proof,
    "x-ash-body-hash": bodyHash,
    ...(scopeHash && { "x-ash-scope-hash": scopeHash }),
    ...(chainHash && { "x-ash-chain-hash": chainHash }),
    ...(upstreamServer && { "x-ash-nonce": nonce }),
  };
  return { proof, headers, seal: { nonce, data: [contextId, binding, signedHash].join("|") } };
}

/** @param {Options["after"]} after */
function checkReceipt(after) {
  if (after && typeof after.proof !== "string") throw invalid("after must be a receipt, such as response.receipt");
}

/**
 * Signs in the scheme that the caller asked for. Nothing in a context selects ASHv1.
 * @param {Options} options
 * @returns {Promise<{ proof: string, headers: Record<string, string>, seal?: Seal }>}
 */
async function sign(options) {
  const { context, body = "", contentType = "application/json" } = options;
  if (!/^[\w.-]{1,256}$/.test(context?.contextId ?? "")) throw invalid("the context needs a contextId");
  // Not `instanceof`: a test environment's `Uint8Array` may not be that of its `TextEncoder`.
  if (typeof body !== "string" && body?.[Symbol.toStringTag] !== "Uint8Array") {
    throw invalid("the body must be a string or a Uint8Array");
  }
  checkReceipt(options.after);
  if (modeOf(context) && body.length > 0) checkContentType(contentType);
  return (options.v1 ? signV1 : signCurrent)({ ...options, body, contentType });
}

/** @type {typeof import("../ash.js").createAshHeaders} */
async function createAshHeaders(options) {
  return (await sign(options)).headers;
}

// Signs a request, sends one copy of it, and decrypts its kept answer.

/**
 * @typedef {object} SignedRequest A signed request. Every copy that is sent is identical, byte for byte.
 * @property {CallRequest} request
 * @property {number} timestamp
 * @property {import("../../ash.js").Receipt} receipt
 * @property {Seal} [seal] Absent under ASHv1, which has no kept answers.
 * @property {boolean} keepsAnswer The server has announced that it keeps the answer, so the request may be sent again.
 */

/**
 * @param {CallRequest} unsigned
 * @param {AnyContext} context
 * @param {number} timestamp
 * @param {CallOptions} options
 * @returns {Promise<SignedRequest>}
 */
async function signRequest(unsigned, context, timestamp, options) {
  const headers = new Headers(unsigned.headers);
  const request = { ...(context.mode === "strict" && !options.v1 ? sortForStrict(unsigned) : unsigned), headers };
  const { url, method, body } = request;
  const contentType = headers.get("content-type") ?? "";
  if (modeOf(context) && body.length > 0) checkContentEncoding(headers.get("content-encoding"));
  const { proof, seal, ...signed } = await sign({ ...options, context, method, url, body, contentType, timestamp });
  headers.delete("content-length");
  for (const [name, value] of Object.entries(signed.headers)) headers.set(name, value);

  // A context that was passed in may be for another route than this, which may have no protection.
  const isForOtherRoute = options.context?.binding && context.binding !== bindingOf(method, url);
  const canKeep = seal && !options.upstreamServer && !isRead(request) && !isForOtherRoute;
  const receipt = { contextId: context.contextId, proof };
  return { request, timestamp, receipt, seal, keepsAnswer: (canKeep && context.keepsAnswer) === true };
}

/**
 * Sends one copy. If the refusal holds the kept answer to an earlier copy, this returns that answer.
 * @param {Send} send
 * @param {SignedRequest} signed
 * @param {Signal} signal
 * @param {boolean} isIdempotent
 * @returns {Promise<Outcome>}
 */
async function sendCopy(send, signed, signal, isIdempotent) {
  const { request, receipt, seal } = signed;
  /** @type {Response | undefined} */
  let response;
  try {
    response = Object.assign(await send(request.url, { ...initOf(request), signal }), { receipt, replayed: false });
    const refusal = await recognize(response, request.method);
    const outcome = outcomeOfResponse(response, refusal);
    if (refusal && seal) {
      await nameChangedParts(refusal, request);
      return (await replay(response, refusal, seal, signed)) ?? outcome;
    }
    // Buffer a short body here. If it breaks off, the call is then still running and can retry.
    const awaitsBody = (signed.keepsAnswer || isIdempotent) && (response.status < 400 || outcome.kind === "handled");
    const patience = awaitsBody ? patienceFor(response) : 0;
    await peek(response, patience);
    // After a peek has cancelled its clone, Node crashes if an abort meets a body that nobody has locked.
    if ((patience || !response.ok) && !response.headers.has("content-length"))
      outcome.response = watch(response, () => {});
    return outcome;
  } catch (error) {
    return response ? { kind: "broken", error } : outcomeOfError(error);
  }
}

/**
 * The outcome of the copy that spent the context, if the refusal holds it. If the server did not keep the
 * body, there is no response to return, so the status and headers are added to the refusal instead.
 * @param {Response} carrier
 * @param {Refusal} refusal
 * @param {Seal} seal
 * @param {SignedRequest} signed
 */
async function replay(carrier, refusal, seal, signed) {
  const answer = refusal.answer && (await openAnswer(refusal.answer, seal).catch(() => undefined));
  if (!answer) return undefined;
  const { response, proof, bodyOmitted } = answer;
  const receipt = { ...signed.receipt, proof };
  if (bodyOmitted) {
    Object.assign(carrier, { answer: { status: response.status, headers: response.headers, receipt } });
    refusal.message = `the request has run and was answered ${response.status}, but the body was not kept`;
    return undefined;
  }
  Object.defineProperty(Object.assign(response, { receipt, replayed: true }), "url", { value: carrier.url });
  return outcomeOfResponse(response, await recognize(response, signed.request.method), true);
}

/**
 * Decrypts a kept answer. It rejects or returns `undefined` if the answer is malformed or is for another
 * request.
 * @param {string} sealed
 * @param {Seal} seal
 */
async function openAnswer(sealed, { nonce, data }) {
  const bytes = Uint8Array.from(atob(sealed.replaceAll("-", "+").replaceAll("_", "/")), (c) => c.charCodeAt(0));
  const plain = await decrypt(nonce.toLowerCase(), "answer", bytes, data);
  const endOfHead = plain.indexOf("\n".charCodeAt(0));
  if (endOfHead < 0) return undefined;
  const { status, headers, proof, bodyOmitted } = JSON.parse(toText(plain.subarray(0, endOfHead)));
  if (!status || !headers || !/^[0-9a-f]{64}$/.test(proof)) return undefined;
  const response = responseOf(plain.slice(endOfHead + 1), { status, headers });
  return { response, proof, bodyOmitted };
}

// Runs one call: gets a context, signs the request, and sends it until the call ends.
//
// A "copy" is one transmission of the signed request. A "try" is one run of this module, and a call has
// several if a layer above retries it or follows a redirect. An "outer layer" is whatever answers in front of
// ASH on the server, such as a gateway or authentication middleware.
//
// After each copy, `outcome` classifies the result, and `ledger` checks whether it shows that the context did
// not run. `decision` then chooses the next step. If the call fails, `doubt` chooses which failure the caller
// sees.
//
// The Rust client has the same files in src/call. Change both together.

/** @typedef {{ transport: Transport, books: BookCache, followsRedirects: boolean }} Client */

class Call {
  #client;
  #request;
  #options;
  #tries;
  /** @type {UnsettledCall | undefined} The context that a retry would take over if this call ended now. */
  #unsettled;
  #replacements = 0;
  #hasCorrectedClock = false;
  #roundTrips = 0;

  /**
   * @param {Client} client
   * @param {CallRequest} request
   * @param {CallOptions} options
   * @param {Tries} tries
   */
  constructor(client, request, options, tries) {
    this.#client = client;
    this.#request = escapeRequest(request, options);
    this.#options = options;
    this.#tries = tries;
  }

  /**
   * Rejects with an `AshError` that holds the response, if ASH or the context route refused the call.
   * @returns {Promise<AshResponse>}
   */
  async run() {
    try {
      const outcome = await this.#tryContexts();
      if (!outcome.response) throw outcome.error;
      const response = /** @type {AshResponse} */ (Object.assign(outcome.response, { roundTrips: this.#roundTrips }));
      if (outcome.refusal) throw new AshError(outcome.refusal.code, outcome.refusal.message, response);
      if (this.#request.redirect === "error" && hasLocation(response)) throw new TypeError("unexpected redirect");
      return response;
    } finally {
      if (this.#unsettled) this.#tries.remember(this.#unsettled);
    }
  }

  async #tryContexts() {
    const { context, idempotent, settleWithin } = this.#options;
    let backoff = new Backoff(settleWithin);
    let grant = context ? { context } : (this.#takeOver() ?? (await this.#obtain("own or borrowed", backoff)));
    for (;;) {
      const ending = await this.#sendCopies(grant, backoff);
      if (typeof ending !== "string") return ending;
      this.#replacements++;
      // Reset the retry deadline for the new context. An idempotent call keeps one deadline for all of its
      // contexts, and also keeps its record of a context that may have run.
      if (!idempotent) [this.#unsettled, backoff] = [undefined, new Backoff(settleWithin)];
      grant = await this.#obtain(ending, backoff);
    }
  }

  /** Takes over the context of an earlier, identical write that may have run, if there is one. */
  #takeOver() {
    const earlier = this.#tries.takeOver(this.#request);
    if (!earlier) return undefined;
    this.#tries.ledger.recordCopy(earlier.grant.context.contextId);
    [this.#unsettled, this.#request] = [earlier, earlier.request];
    return earlier.grant;
  }

  /**
   * Takes a page or fetches a context. An idempotent call retries the context route after a transient
   * failure.
   * @param {PageUse} pageUse
   * @param {Backoff} backoff
   */
  async #obtain(pageUse, backoff) {
    const [request, options, { books }] = [this.#request, this.#options, this.#client];
    const asking = contextRequestFor(request, options);
    /** @type {any} */
    let failure = unsettled();
    for (;;) {
      try {
        const grant = await backoff.limit(request.signal, (signal) =>
          obtain(books, this.#send, options, { ...asking, request: { ...request, signal } }, pageUse),
        );
        if (grant) return grant;
      } catch (error) {
        failure = error;
      }
      const response = failure?.response;
      // An `AshError` without a response means an invalid call or a passed deadline, so do not retry it.
      const isPassing = response ? mayPass(outcomeOfResponse(response), true) : !(failure instanceof AshError);
      const pause = options.idempotent && isPassing && backoff.nextPause(response);
      if (!pause) throw failure;
      await waitAtMost(pause, request.signal);
    }
  }

  /**
   * Sends copies with one context, until the call ends or needs another context.
   * @param {Grant} grant
   * @param {Backoff} backoff
   * @returns {Promise<Outcome | PageUse>}
   */
  async #sendCopies(grant, backoff) {
    const [request, options, { ledger }] = [this.#request, this.#options, this.#tries];
    const [{ signal, url }, { contextId }, isIdempotent] = [request, grant.context, options.idempotent === true];
    const sign = (/** @type {number} */ at) => signRequest(request, grant.context, at, options);
    let signed = await sign(grant.page?.timestamp() ?? timestampFor(url));
    const { turnedAwayAt } = grant.earlier ?? {};
    const doubt = new Doubt(Boolean(grant.earlier) && !turnedAwayAt);
    let hasAskedForKeptAnswer = false;
    // Save the record of the previous context. It may have run even if this one turns out not to.
    const replaced = this.#replacements > 0 ? this.#unsettled : undefined;
    for (;;) {
      throwIfAborted(signal);
      markAbortOf(signal);
      // Record the copy before sending it, because the caller may abort at any moment.
      ledger.recordCopy(contextId);
      this.#leaveUnsettled(grant, {});
      const [sentAt, mayHaveRetried] = [turnedAwayAt ?? now(), this.#client.transport.mayRetry(request)];
      const result = await backoff.limit(signal, (limit) => sendCopy(this.#send, signed, limit, isIdempotent));
      const outcome = result ?? timedOut();

      const { refusal, response } = outcome;
      if (!response) throwIfAborted(signal);
      if (refusal) grant.page?.refused(refusal.code);
      const needsKeptAnswer = signed.keepsAnswer && this.#needsKeptAnswer(outcome, doubt);
      /** @type {Situation} */
      const situation = {
        grant,
        isRead: isRead(request),
        isIdempotent,
        isGiven: Boolean(options.context),
        keepsAnswer: signed.keepsAnswer,
        replacements: this.#replacements,
        hasCorrectedClock: this.#hasCorrectedClock,
        isInDoubt: doubt.isRaised,
        isOnlyCopy: ledger.hasOnlyOneCopy(contextId),
        mayHaveRetried,
        needsKeptAnswer: needsKeptAnswer && !hasAskedForKeptAnswer,
        sentAt,
      };
      hasAskedForKeptAnswer ||= needsKeptAnswer;
      const isCleared = ledger.clearIfProven(outcome, situation);
      if (isCleared) this.#unsettled = replaced;

      const step = nextStep(outcome, situation, isCleared);
      if (step === "correct clock") {
        if (response) correctClock(url, signed.timestamp, response);
        [this.#hasCorrectedClock, signed] = [true, await sign(timestampFor(url))];
        doubt.note(outcome);
        continue;
      }
      if (typeof step === "object" && !backoff.isOver()) return step.replace;
      const pause = step === "resend" && backoff.nextPause(response);
      if (!pause) return isCleared ? outcome : this.#end(outcome, doubt, situation);
      if (!isCleared) doubt.note(outcome);
      await waitAtMost(pause, signal);
    }
  }

  /**
   * Whether to resend in order to get the kept answer.
   *
   * A redirect could be the handler's or an outer layer's. So could an error whose `x-ash-verified` CORS
   * hides. After a resend, the handler's comes back as a kept answer, and the other is repeated. A kept
   * redirect also shows the address that a browser hides.
   * @param {Outcome} outcome
   * @param {Doubt} doubt
   */
  #needsKeptAnswer(outcome, doubt) {
    const type = outcome.response?.type;
    if (doubt.isRaised) return isRedirect(outcome) || (isTurnedAway(outcome) && type === "cors");
    return type === "opaqueredirect" && this.#client.followsRedirects && this.#request.redirect === "follow";
  }

  /**
   * Ends a call whose context may have run. Unless the caller gets the handler's response, a later
   * call can take that context over.
   * @param {Outcome} last
   * @param {Doubt} doubt
   * @param {Situation} situation
   */
  #end(last, doubt, situation) {
    const [{ grant }, { upstreamServer, v1 }, request] = [situation, this.#options, this.#request];
    const isInDoubt = doubt.isRaised || raisesDoubt(last);
    // After a final refusal, do not restart the minute for which the call is remembered. Otherwise every
    // identical call would inherit the dead context, and none would ever run.
    const hasLastWord = last.refusal && isLastWord(last.refusal);
    const endedAt = hasLastWord ? grant.earlier?.endedAt : undefined;
    this.#leaveUnsettled(grant, { turnedAwayAt: isInDoubt ? undefined : situation.sentAt, endedAt });

    const shown = doubt.ending(last, situation);
    const isFromHandler =
      shown.kind === "handled" || isRedirect(shown) || (isTurnedAway(shown) && !isInDoubt && (upstreamServer || v1));
    if (!isFromHandler || !shown.response) return shown;
    const { status } = shown.response;
    if (shown.kind === "handled" && !situation.isRead && status < 400) this.#tries.writeSucceeded(request.url);
    // The call is settled, unless the response is lost on its way to the caller. A 307 or 308 says
    // that the write is still to be made.
    this.#leaveUnsettled(grant, {});
    if (status !== 307 && status !== 308) this.#tries.rememberLater(this.#unsettled);
    this.#unsettled = undefined;
    return shown;
  }

  /**
   * @param {Grant} grant
   * @param {EarlierCall} earlier
   */
  #leaveUnsettled(grant, earlier) {
    if (!isRead(this.#request)) this.#unsettled = { request: this.#request, grant: { ...grant, earlier } };
  }

  /** @type {Send} */
  #send = (url, init) => {
    this.#roundTrips++;
    return this.#client.transport.send(url, init);
  };
}

// Tracks whether a call may have run its handler. Only this file can decide that it did not.
//
// Once a copy is handed to the transport, its context counts as "may have run", until firm evidence "clears"
// it. A refusal alone is not enough. Browsers and proxies resend a request whose response was lost, so the
// refusal may be for a second copy after the first has run.

/**
 * @typedef {object} Verdict What the caller is told about a call.
 * @property {boolean} mayHaveRun
 * @property {string} [contextId] The last context that may have run or, if none may have, the last one that was sent.
 */

/**
 * The store must have begun this long before the send, and this long after the context arrived.
 * The margins cover clocks that run at different rates, and an age that is measured in seconds.
 */
const MARGIN_BEFORE_SEND = 100;
const MARGIN_AFTER_RECEIPT = 2000;

const ABOUT_CONTENT = [
  "ASH_PROOF_INVALID",
  "ASH_SCOPE_MISMATCH",
  "ASH_SCOPED_FIELD_MISSING",
  "ASH_MODE_VIOLATION",
  "ASH_UNSUPPORTED_CONTENT_TYPE",
];

/** The copies that one call has sent or taken over, in all of its tries. */
class Ledger {
  /** @type {string[]} The context id of each copy that may have run. */
  #uncleared = [];
  /** @type {string | undefined} */
  #last;

  /** @param {string} id */
  recordCopy(id) {
    this.#uncleared.push(id);
    this.#last = id;
  }

  /** @param {string} id */
  hasOnlyOneCopy(id) {
    return this.#uncleared.filter((copy) => copy === id).length === 1;
  }

  /**
   * Clears the context if the outcome shows that it did not run. Returns whether it was cleared.
   * @param {Outcome} outcome
   * @param {Situation} situation
   */
  clearIfProven(outcome, situation) {
    const isProven = provesNotRun(outcome, situation);
    if (isProven) this.#uncleared = this.#uncleared.filter((copy) => copy !== situation.grant.context.contextId);
    return isProven;
  }

  /** @returns {Verdict} */
  verdict() {
    return { mayHaveRun: this.#uncleared.length > 0, contextId: this.#uncleared.at(-1) ?? this.#last };
  }
}

/**
 * Whether it is certain that no copy with this context ran a handler. These five cases are the only evidence
 * that counts.
 * @param {Outcome} outcome
 * @param {Situation} situation
 */
function provesNotRun({ kind, refusal }, situation) {
  const { grant, isOnlyCopy } = situation;
  // 1. The connection was refused for every copy, and the transport tried only once.
  if (kind === "not connected") return isOnlyCopy && !situation.mayHaveRetried;
  // 2. The kept answer is a refusal, so the one copy that spent the context did not run.
  if (kind === "kept refusal") return true;
  if (!refusal?.isSurelyOurs) return false;
  // 3. The store lost the context in a restart, before the first copy was sent.
  if (refusal.code === "ASH_CTX_NOT_FOUND") return !situation.isInDoubt && missedBothStores(refusal, situation);
  // 4. The server has spent the page without running a handler.
  if (grant.page) return refusal.code === "ASH_FORBIDDEN" || refusal.unused === grant.context.contextId;
  // 5. The server found the context unspent, and then refused the request's own content.
  return isOnlyCopy && ABOUT_CONTENT.includes(refusal.code);
}

/**
 * Whether the store began after the context was received, and before its first copy was sent. No
 * copy can then have reached the old store, and the new one never knew the context.
 * @param {Refusal} refusal
 * @param {Situation} situation
 */
function missedBothStores({ storeAge }, { grant, sentAt }) {
  if (!grant.receivedAt || !storeAge) return false;
  const [least, most] = storeAge;
  return (
    least - MARGIN_BEFORE_SEND > atMostSince(sentAt) &&
    most + MARGIN_AFTER_RECEIPT < atLeastBetween(grant.receivedAt, sentAt)
  );
}

// Remembers "unsettled" writes, which may have run but did not deliver their response. A retry takes over
// such a write's context, so that the handler runs at most once.

/**
 * @typedef {{ request: CallRequest, grant: Grant & { earlier: EarlierCall } }} UnsettledCall A write that may have run, with its last context.
 * @typedef {UnsettledCall & { identity: string, number: number }} Remembered
 * @typedef {object} UnsettledCalls
 * @property {Remembered[]} calls A client's unsettled calls that have ended. Two equal ones may each be among them.
 * @property {Map<string, number>} lastWrites For each URL, the number of the latest write that has succeeded.
 */

const REMEMBERED_FOR = 60_000;

/** Numbers the calls in the order in which they begin. */
let begun = 0;

/**
 * A key that is the same for a call and its retry, and differs for calls that a server could tell apart.
 * @param {CallRequest} request
 * @param {CallOptions} options
 */
function identityOf({ url, method, headers, body, init }, { after, scope }) {
  // A `FormData` gets a new boundary each time that it is sent.
  const [, boundary] = /^multipart\/.*\bboundary="?([^";]+)/i.exec(headers.get("content-type") ?? "") ?? [];
  const parts = (/** @type {string} */ text) => (boundary ? text.split(boundary) : text);
  const named = withoutTracing(headers).map(([name, value]) => [name, name === "content-type" ? parts(value) : value]);
  let bytes = "";
  for (let at = 0; at < body.length; at += 8192) bytes += String.fromCharCode(...body.subarray(at, at + 8192));
  const endpoint = [url.origin, bindingOf(method, url)];
  return JSON.stringify([endpoint, after?.proof, scope, init.credentials, named, parts(bytes)]);
}

/** What the tries of one call share. A call that follows redirects has one try for each address. */
class Tries {
  ledger = new Ledger();
  #client;
  #options;
  #number = begun++;
  /** @type {CallRequest | undefined} The first try's request, if a later call may continue this one. */
  #asked;
  /** @type {UnsettledCall | undefined} The write whose response is on its way to the caller. */
  #delivered;

  /**
   * @param {UnsettledCalls} client
   * @param {CallOptions} options
   */
  constructor(client, options) {
    this.#client = client;
    this.#options = options;
  }

  /**
   * Takes the unsettled call that this one continues. That may have been redirected since its first try.
   * @param {CallRequest} request
   * @returns {UnsettledCall | undefined}
   */
  takeOver(request) {
    if (this.#asked || !this.#options.continueUnsettled || isRead(request)) return undefined;
    this.#asked = request;
    const calls = this.#forgetOutdated();
    const identity = calls.length > 0 && identityOf(request, this.#options);
    const at = calls.findIndex((call) => call.identity === identity);
    if (at < 0) return undefined;
    const [earlier] = calls.splice(at, 1);
    this.#number = earlier.number;

    // Reuse the earlier body. A rebuilt multipart form has a new boundary, but a kept answer can be decrypted
    // only with the hash of the original bytes.
    const [{ url, body }, headers] = [earlier.request, new Headers(request.headers)];
    const contentType = earlier.request.headers.get("content-type");
    if (contentType) headers.set("content-type", contentType);
    return { request: { ...request, url, headers, body }, grant: earlier.grant };
  }

  /** @param {UnsettledCall} call */
  remember(call) {
    if (!this.#asked) return;
    const identity = identityOf(this.#asked, this.#options);
    call.grant.earlier.endedAt ??= now();
    this.#client.calls.push({ ...call, identity, number: this.#number });
  }

  /** @param {UnsettledCall | undefined} call A write to remember if its response is lost. */
  rememberLater(call) {
    this.#delivered ??= this.#asked && call;
  }

  /** The caller does not get the response to its write, or the one that the write was redirected to. */
  responseWasLost = () => {
    if (this.#delivered) this.remember(this.#delivered);
    this.#delivered = undefined;
  };

  /**
   * The same response, whose loss is noted if its body breaks off.
   * @template {Response} R
   * @param {R} response
   */
  watch(response) {
    return this.#delivered ? watch(response, this.responseWasLost) : response;
  }

  /** @param {URL} url */
  writeSucceeded({ href }) {
    const { lastWrites } = this.#client;
    lastWrites.set(href, Math.max(this.#number, lastWrites.get(href) ?? 0));
    this.#forgetOutdated();
  }

  /** Forgets the calls that have expired or were superseded, and returns the rest. */
  #forgetOutdated() {
    const client = this.#client;
    client.calls = client.calls.filter(({ request: { method, url }, grant, number }) => {
      // The kept answer of a `PUT` or `DELETE` would report a state that a later write has replaced.
      const isOutdated = ["PUT", "DELETE"].includes(method) && number < (client.lastWrites.get(url.href) ?? 0);
      // Use the lower bound on the elapsed time, because forgetting a call too early could let it run twice.
      return !isOutdated && atLeastSince(grant.earlier.endedAt ?? now()) < REMEMBERED_FOR;
    });
    return client.calls;
  }
}

// A call's ASH options.

/** @typedef {Omit<AshOptions, "context" | "json"> & { context?: AnyContext }} CallOptions */

const NAMES = [
  "after",
  "books",
  "context",
  "contextUrl",
  "continueUnsettled",
  "idempotent",
  "nullGaps",
  "scope",
  "settleWithin",
  "upstreamServer",
  "v1",
];

/**
 * Joins sets of options, of which the later win. A misspelt name is refused: ignoring a `context`
 * or `continueUnsettled` would let a repeated call run twice.
 * @param {(object | undefined)[]} layers
 * @returns {CallOptions}
 */
function readOptions(...layers) {
  /** @type {CallOptions & Record<string, unknown>} */
  const options = {};
  for (const [name, value] of layers.flatMap((layer) => Object.entries(layer ?? {}))) {
    if (!NAMES.includes(name)) throw invalid(`${name} is not an ASH option`);
    options[name] = value ?? options[name];
  }
  const { after, context, idempotent = false, scope, settleWithin = 0, v1 } = options;
  if (v1) checkV1Options(options);
  if (scope) parseScope(scope);
  checkReceipt(after);
  if (!(settleWithin >= 0)) throw invalid("settleWithin must be milliseconds");
  if (typeof idempotent !== "boolean") throw invalid("idempotent must be a boolean");
  if (idempotent && (context || after)) {
    throw invalid("an idempotent call takes no context or after");
  }
  if (context && !context.contextId) {
    throw invalid("the context needs a contextId; if it is a library's option, use createFetch");
  }
  return options;
}

/**
 * Splits the options of `ashFetch` into those of ASH and those of `fetch`.
 * @param {RequestInit & { ash?: object }} mixed
 * @returns {[CallOptions, RequestInit]}
 */
function splitOptions({ ash, ...mixed }) {
  const part = (/** @type {boolean} */ isOurs) =>
    Object.fromEntries(Object.entries(mixed).filter(([name]) => NAMES.includes(name) === isOurs));
  return [readOptions(part(true), ash), part(false)];
}

// The `fetch` that a client builds on.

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
const isOwnRequest = (init) => OWN in init;

class Transport {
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

// The functions that make calls.

/**
 * @param {Send | undefined} base
 * @param {boolean} followsRedirects
 * @returns {Client & { unsettled: UnsettledCalls }}
 */
const newClient = (base, followsRedirects) => ({
  transport: new Transport(base),
  books: new BookCache(),
  unsettled: { calls: [], lastWrites: new LimitedMap() },
  followsRedirects,
});

/** All calls of `ashFetch` share it. */
const sharedClient = newClient(undefined, false);

/**
 * Makes a call, and writes its verdict on whatever it throws.
 * @template {Response} R
 * @param {ReturnType<typeof newClient>} client
 * @param {unknown} input
 * @param {() => Promise<[CallRequest, CallOptions]>} read
 * @param {(request: CallRequest, options: CallOptions, tries: Tries) => Promise<R>} send
 */
async function makeCall(client, input, read, send) {
  /** @type {Tries | undefined} */
  let tries;
  try {
    const [request, options] = await read();
    tries = new Tries(client.unsettled, options);
    const response = tries.watch(await send(request, options, tries));
    keepAliveWith(response, input);
    return response;
  } catch (error) {
    tries?.responseWasLost();
    throw markError(error, (tries?.ledger ?? new Ledger()).verdict());
  }
}

/** @type {typeof import("../ash.js").ashFetch} */
async function ashFetch(input, ashInit) {
  const { transport } = sharedClient;
  if (ashInit && isOwnRequest(ashInit)) return /** @type {any} */ (transport.sendOwn(input, ashInit));
  /** @type {() => Promise<[CallRequest, CallOptions]>} */
  const read = async () => {
    const { json, ...mixed } = ashInit ?? {};
    const [options, init] = splitOptions(mixed);
    // Bytes, since a test environment's `Blob` may not be the one that its `Request` knows.
    if (json !== undefined) init.body = toBytes(String(stringifyFinite(json)));
    const request = await readRequest(input, init, transport);
    const { headers } = request;
    if (json !== undefined && !headers.has("content-type")) headers.set("content-type", "application/json");
    return [request, options];
  };
  return makeCall(sharedClient, input, read, (...call) => new Call(sharedClient, ...call).run());
}

/** @type {typeof import("../ash.js").createFetch} */
function createFetch({ fetch: base, signs, ...defaults } = {}) {
  const { context, after } = readOptions(defaults);
  if (context || after) throw invalid("context and after are options of one call");
  const client = newClient(base, true);
  const { transport } = client;
  const isSigned = (/** @type {URL} */ url) => /^https?:$/.test(url.protocol) && (signs?.(url) ?? true);

  /** @type {AshFetch} */
  async function signedFetch(input, given) {
    const init = given ?? {};
    if (isOwnRequest(init)) return transport.sendOwn(input, init);
    const url = urlOf(input);
    if (!isSigned(url)) return transport.send(input, init);

    /** @type {() => Promise<[CallRequest, CallOptions]>} */
    const read = async () => {
      // Some libraries put the options that they do not know on the `Request`.
      const options = readOptions(defaults, init.ash ?? /** @type {{ ash?: object }} */ (input).ash);
      return [await readRequest(input, init, transport), options];
    };
    /** @type {SendCall} */
    const send = (request, options, tries) => {
      if (request.url.origin === url.origin && isSigned(request.url))
        return new Call(client, request, options, tries).run();
      // Do not sign a request that was redirected to another origin or to an unsigned URL. Let `fetch` follow
      // any further redirects, so that another origin cannot redirect back and get a request of its choice
      // signed.
      const { body, ...unsigned } = initOf(request);
      // Node 20 cannot take a body of plain bytes through a redirect.
      return transport.send(request.url, { ...unsigned, body: body && new Blob([body]), redirect: "follow" });
    };

    return makeCall(client, input, read, (...call) => sendAndFollow(send, ...call)).catch((error) => {
      // The reason for an abort may be another call's error.
      const { reason } = init.signal ?? /** @type {Request} */ (input).signal ?? {};
      const response = error instanceof AshError && error !== reason && error.response;
      // A context route may answer 200 with a login page, which would look like the call's success.
      if (response && response.status >= 300) return markResponse(response, error);
      throw error;
    });
  }
  return signedFetch;
}

/** @type {typeof import("../ash.js").fetchContext} */
async function fetchContext(input, { fetch: base, json, ...mixed } = {}) {
  try {
    const [[options, init], transport] = [splitOptions(mixed), new Transport(base)];
    // The body is left for the tries to read.
    const unread = input instanceof Request ? input.clone() : input;
    const request = await readRequest(unread, { ...init, body: undefined }, transport);
    const { context } = await fetchGrant(
      transport.send,
      contextRequestFor(escapeRequest(request, options), options),
      false,
    );
    return /** @type {import("../ash.js").AshContext} */ (context);
  } catch (error) {
    throw markError(error, new Ledger().verdict());
  }
}

export { AshError, ashFetch, canonicalizeJson, canonicalizeQuery, createAshHeaders, createFetch, fetchContext, mayHaveRun, normalizeBinding };
