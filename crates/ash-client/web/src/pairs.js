// Queries and forms: `key=value` pairs joined by `&`.

import { uncanonical } from "./error.js";
import { MAX_PARAMETERS } from "./limits.js";
import { byCodePoint, checkInput, percentDecode, percentEncode, splitOnce, withinLimit } from "./text.js";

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
export function canonicalizeQuery(text) {
  return writePairs(parsePairs(text).sort(byKeyAndValue));
}

/**
 * Whether parameters with equal keys come in the order of their values.
 * @param {string} text
 */
export function hasEqualKeysSorted(text) {
  const pairs = parsePairs(text).sort(byKey);
  return pairs.every((pair, at) => at === 0 || byKeyAndValue(pairs[at - 1], pair) <= 0);
}

/**
 * Parameters with equal keys swap places, into the order of their values. Each keeps its spelling,
 * and all others stay put.
 * @param {string} text
 */
export function swapEqualKeys(text) {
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
export function canonicalizeV1Form(text) {
  return writePairs(splitPairs(checkInput(text).replaceAll("+", " ")).sort(byKey));
}
