// Gets the context that a call signs with: a page of a book, or one from the context route.

/** @import { PageUse } from "../books/cache.js" */
/** @import { Moment } from "../clock.js" */
/** @import { ContextRequest } from "../context-request.js" */
/** @import { CallOptions } from "../options.js" */
/** @import { AnyContext } from "../sign.js" */
/** @import { Send } from "../transport.js" */
import { parseMembers, peek } from "../body.js";
import { Book } from "../books/book.js";
import { dateOf, now, setClock } from "../clock.js";
import { initFor } from "../context-request.js";
import { AshError } from "../error.js";
import { recognize } from "../refusal.js";

/**
 * @typedef {object} Grant The context or page that a call signs with, and what is known of its past.
 * @property {AnyContext} context
 * @property {{ timestamp: () => number, refused: (code: string) => void }} [page] The way back to its book.
 * @property {Moment} [receivedAt] When the context or its book arrived. Absent if the caller passed it in.
 * @property {EarlierCall} [earlier] Present if the context is taken over.
 */

/**
 * @typedef {object} EarlierCall How the call ended that left its context to be taken over.
 * @property {Moment} [turnedAwayAt] When its first copy was sent, if an outer layer turned each copy away, as
 *   with 401. Absent if the call is in doubt.
 * @property {Moment} [endedAt] The start of the minute for which it is remembered.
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
export function obtain(cache, send, { books = true, upstreamServer, v1, after, scope }, asking, pageUse) {
  // Only our own servers have books, and a `GET` has no body in which to ask for one.
  const hasBooks = books && !upstreamServer && !v1 && asking.fields;
  // A page signs a whole body and follows nothing.
  if (!hasBooks || after || scope) return fetchGrant(send, asking, false);
  return cache.obtain(asking, pageUse, (withBook) => fetchGrant(send, asking, withBook));
}

/**
 * Rejects with an `AshError` that holds the response, if that has no context.
 * @param {Send} send
 * @param {ContextRequest} asking
 * @param {boolean} withBook
 * @returns {Promise<Grant & { book?: Book }>}
 */
export async function fetchGrant(send, asking, withBook) {
  const { request, url } = asking;
  const askedAt = now();
  const response = await send(url, initFor(asking, withBook));
  const { ok, status } = response;
  // A context route that checks its input against a schema answers so to a key that it does not know.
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
  // Signing checks its members.
  return { context: /** @type {AnyContext} */ (/** @type {unknown} */ (context)), receivedAt, book };
}
