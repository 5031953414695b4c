// A call's ASH options.

/** @import { AshOptions } from "../ash.js" */
/** @import { AnyContext } from "./sign.js" */
import { invalid } from "./error.js";
import { parseScope } from "./scope.js";
import { checkReceipt } from "./sign.js";
import { checkV1Options } from "./v1.js";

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
export function readOptions(...layers) {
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
export function splitOptions({ ash, ...mixed }) {
  const part = (/** @type {boolean} */ isOurs) =>
    Object.fromEntries(Object.entries(mixed).filter(([name]) => NAMES.includes(name) === isOurs));
  return [readOptions(part(true), ash), part(false)];
}
