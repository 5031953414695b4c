// The functions that make calls.

/** @import { AshFetch } from "../ash.js" */
/** @import { Client } from "./call/index.js" */
/** @import { UnsettledCalls } from "./call/unsettled.js" */
/** @import { CallOptions } from "./options.js" */
/** @import { SendCall } from "./redirect.js" */
/** @import { CallRequest } from "./request.js" */
/** @import { Send } from "./transport.js" */
import { keepAliveWith } from "./body.js";
import { BookCache } from "./books/cache.js";
import { fetchGrant } from "./call/grant.js";
import { Call } from "./call/index.js";
import { Ledger } from "./call/ledger.js";
import { Tries } from "./call/unsettled.js";
import { contextRequestFor } from "./context-request.js";
import { AshError, invalid } from "./error.js";
import { stringifyFinite } from "./json.js";
import { LimitedMap } from "./limited-map.js";
import { markError, markResponse } from "./may-have-run.js";
import { readOptions, splitOptions } from "./options.js";
import { sendAndFollow } from "./redirect.js";
import { initOf, readRequest, urlOf } from "./request.js";
import { escapeRequest } from "./spelling.js";
import { toBytes } from "./text.js";
import { isOwnRequest, Transport } from "./transport.js";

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
export async function ashFetch(input, ashInit) {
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
export function createFetch({ fetch: base, signs, ...defaults } = {}) {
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
export async function fetchContext(input, { fetch: base, json, ...mixed } = {}) {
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
