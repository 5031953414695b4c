// The ambiguous spellings that each mode refuses.
//
// An ambiguous request has the same proof as a different one. The server would refuse it, but an attacker who
// intercepted it could send that other request instead, and the server would accept that. So it is never
// signed.

/** @import { Tree } from "./tree.js" */
/** @import { Field } from "./scope.js" */
import { invalid, modeViolation, uncanonical } from "./error.js";
import { hasEqualKeysSorted } from "./pairs.js";
import { checkShapes, requireAll } from "./scope.js";
import { trim } from "./text.js";

/** @typedef {"minimal" | "balanced" | "strict"} Mode */

/**
 * The mode that a context or book names. Upstream's name none, and then nothing is refused here.
 * @param {{ mode?: unknown }} issued
 * @returns {Mode | undefined}
 */
export function modeOf({ mode }) {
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
export function checkPath(mode, path) {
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
export function checkQuery(mode, query) {
  refuseOuterSpace(query, "query");
  checkPairs(mode, query, "query");
}

/**
 * @param {Mode} mode
 * @param {string} text
 * @param {"query" | "form"} what
 */
export function checkPairs(mode, text, what) {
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
export function checkLoss(mode, loss) {
  if (loss && mode !== "minimal") throw uncanonical(loss);
}

/**
 * @param {Mode} mode
 * @param {Tree} tree
 * @param {Field[]} fields
 */
export function checkSelection(mode, tree, fields) {
  checkShapes(tree, fields);
  if (mode === "strict") requireAll(tree, fields);
}

/** @param {Mode} mode */
export function checkNonceHeader(mode) {
  if (mode !== "strict") return;
  throw modeViolation(
    "strict mode refuses x-ash-nonce, since whoever sees the nonce can sign; leave upstreamServer off",
  );
}
