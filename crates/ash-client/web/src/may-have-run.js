// Reads from a call's response or error whether its handler may have run.
//
// Each call attaches that verdict to its response or error. A value without one counts as "may have run".

/** @import { Verdict } from "./call/ledger.js" */
import { canRebuild, responseOf } from "./body.js";
import { AshError } from "./error.js";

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
export function markError(error, verdict) {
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
export function mayHaveRun(ending) {
  const verdicts = verdictsOn(ending, 0);
  return verdicts.length === 0 || verdicts.includes(true);
}
