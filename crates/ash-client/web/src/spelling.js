// Rewrites a query or form so that the server does not refuse it as ambiguous.

/** @import { CallRequest } from "./request.js" */
/** @import { CallOptions } from "./options.js" */
import { bindingOf } from "./binding.js";
import { kindOf } from "./media.js";
import { hasEqualKeysSorted, swapEqualKeys } from "./pairs.js";
import { toBytes, toText } from "./text.js";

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
export function escapeRequest(request, { context, v1 }) {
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
export const sortForStrict = (request) => respellForm(respellQuery(request, sortEqualKeys), sortEqualKeys);
