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
export function obtain(cache, send, { books = true, upstreamServer, v1, after, scope }, asking, pageUse) {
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
export async function fetchGrant(send, asking, withBook) {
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
