// Follows redirects as `fetch` would, but signs each request for its own address.

/** @import { AshResponse } from "../ash.js" */
/** @import { CallRequest } from "./request.js" */
/** @import { CallOptions } from "./options.js" */
/** @import { Tries } from "./call/unsettled.js" */
import { isRead } from "./request.js";

/** @typedef {(request: CallRequest, options: CallOptions, tries: Tries) => Promise<Response & Partial<AshResponse>>} SendCall */

const MAX_REDIRECTS = 20;

const HIDDEN = "ASH cannot follow a redirect whose address the browser hides";

/** @param {Response} response */
export const hasLocation = ({ status, type }) =>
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
export async function sendAndFollow(send, request, options, tries, redirects = 0) {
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
