// Whether a call may have run its handler, told from whatever the call ended with.
//
// The call writes its verdict on its response or error, and whatever has none may have run.

/** @import { Verdict } from "./call/ledger.js" */
import { canRebuild, responseOf } from "./body.js";
import { AshError } from "./error.js";

/**
 * Libraries copy a response into their own type, and its headers are all that survives that. So
 * the mark is a header. Its value is this module's alone, so that no server's header is taken for it.
 */
const [NOT_RUN, OUR_MARK] = ["x-ash-not-run", String(Math.random())];

/** Libraries wrap each other's errors, but not deeper than this. */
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
export function markError(error, verdict) {
  if (!isObject(error)) return error;
  // Calls that share a signal end with the same error. If one of them may have run, that holds.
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
 * A request is about to be sent under this signal. Its abort may end the reading of the response,
 * long after the call. A signal holds the listener once, however many calls add it.
 * @param {AbortSignal | null | undefined} signal
 */
export const markAbortOf = (signal) => signal?.addEventListener("abort", markReason);

/**
 * The same response, with a mark if its call did not run.
 * @param {Response} response
 * @param {Verdict} verdict
 */
export function markResponse(response, verdict) {
  if (verdict.mayHaveRun || !canRebuild(response)) return response;
  // React Native's response has no `body`, and its headers can be changed.
  const marked = "body" in response ? responseOf(response.body, response) : response;
  marked.headers.set(NOT_RUN, OUR_MARK);
  return marked;
}

/**
 * @param {unknown} ending
 * @param {number} depth
 * @returns {boolean[]} What is known of it, or else of all that it wraps.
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
export function mayHaveRun(ending) {
  const verdicts = verdictsOn(ending, 0);
  return verdicts.length === 0 || verdicts.includes(true);
}
