// Decides what a call does after each response or failure: resend, sign again, or end.
//
// conformance/vectors/decisions.json holds the cases, which the Rust client runs too.

/** @import { PageUse } from "../books/cache.js" */
/** @import { Moment } from "../clock.js" */
/** @import { Grant } from "./grant.js" */
/** @import { Outcome } from "./outcome.js" */
import { endsBook } from "../books/cache.js";
import { isSpentOrLost } from "../refusal.js";

/**
 * How often an idempotent call may get a new context. More would queue up handlers that wait for the same
 * idempotency key, and would use up the rate limit.
 */
const MAX_IDEMPOTENT_REPLACEMENTS = 4;

/**
 * @typedef {object} Situation What is known when the outcome of a copy arrives.
 * @property {Grant} grant
 * @property {boolean} isRead The call is a `GET`, `HEAD` or `OPTIONS`.
 * @property {boolean} isIdempotent
 * @property {boolean} isGiven The caller passed the context in.
 * @property {boolean} keepsAnswer The server has announced that it keeps the answer.
 * @property {number} replacements How many contexts the call had before this one.
 * @property {boolean} hasCorrectedClock
 * @property {boolean} isInDoubt An earlier copy with this context may have run, and its response is unknown.
 * @property {boolean} isOnlyCopy No other copy with this context may have run.
 * @property {boolean} mayHaveRetried The transport may have sent this copy more than once.
 * @property {boolean} needsKeptAnswer Only the kept answer can tell what the call needs to know of this response.
 * @property {Moment} sentAt When this copy was sent, or the first of those that an outer layer has turned away.
 */

/**
 * - `correct clock`: sign the same context again with a corrected timestamp. The handler still runs at most
 *   once.
 * - `replace`: sign with another context.
 * - `resend`: send the same copy again, if there is time.
 * @typedef {"correct clock" | { replace: PageUse } | "resend" | "end"} Step
 */

/**
 * @param {Outcome} outcome
 * @param {Situation} situation
 * @param {boolean} isCleared The outcome has proven that the context did not run.
 * @returns {Step}
 */
export function nextStep(outcome, situation, isCleared) {
  if (outcome.refusal) {
    const { code } = outcome.refusal;
    if (code === "ASH_TIMESTAMP_INVALID" && !isCleared && !situation.hasCorrectedClock) {
      return "correct clock";
    }
    if (mayReplace(situation) && shouldReplace(code, situation, isCleared)) {
      return { replace: pageUseAfter(code, situation) };
    }
    if (isCleared) return "end";
  }
  // Resend only if the server keeps the answer or the call is idempotent. Otherwise the route may not be
  // protected by ASH at all, and every copy would run.
  const mayResend = situation.keepsAnswer || situation.isIdempotent;
  const retries429 = situation.isInDoubt || situation.isIdempotent;
  return mayResend && (mayPass(outcome, retries429) || situation.needsKeptAnswer) ? "resend" : "end";
}

/**
 * Whether the failure is transient, so that a retry may succeed.
 * @param {Outcome} outcome
 * @param {boolean} retries429 Whether a 429 from a gateway counts.
 */
export function mayPass({ kind, response, refusal }, retries429) {
  if (kind === "unmarked") {
    return response.status === 429 ? retries429 : response.status === 408 || response.status >= 500;
  }
  if (kind === "refused") return refusal.isPending || ["ASH_INTERNAL_ERROR", "ASH_RATE_LIMITED"].includes(refusal.code);
  return kind === "not connected" || kind === "broken";
}

/** @param {Situation} situation */
function mayReplace({ grant, isIdempotent, isGiven, replacements }) {
  if (isIdempotent) return replacements < MAX_IDEMPOTENT_REPLACEMENTS;
  // A page can always be replaced, but an ordinary context only if it is the call's first. This terminates,
  // because a call's third context is never a page.
  return !isGiven && (replacements === 0 || Boolean(grant.page));
}

/**
 * @param {string} code
 * @param {Situation} situation
 * @param {boolean} isCleared
 */
function shouldReplace(code, { grant, isRead, isIdempotent, isInDoubt, isOnlyCopy }, isCleared) {
  // The context was taken over from a try that an outer layer rejected, for example with 401. If it has since
  // expired, or the user has changed after a new sign-in, the call needs a new one.
  const isLeftOver = grant.earlier && !isInDoubt && !grant.page;
  const isSafe = isCleared || (isRead && isOnlyCopy);
  // Sign a read again after any refusal of its page. This cannot depend on `unused`, because the refusal of a
  // `HEAD` has no body.
  if (isRead && grant.page) return true;
  if (code === "ASH_CTX_NOT_FOUND") return isSafe || isIdempotent;
  if (code === "ASH_CTX_EXPIRED") return isSafe || isIdempotent || isLeftOver;
  if (code === "ASH_CTX_ALREADY_USED") return isRead || isIdempotent;
  return code === "ASH_BINDING_MISMATCH" && (isCleared || isLeftOver);
}

/**
 * Whether the next context may be a page. If two pages have failed, the route may not accept pages, so the
 * third attempt fetches an ordinary context.
 * @param {string} code
 * @param {Situation} situation
 * @returns {PageUse}
 */
function pageUseAfter(code, { isIdempotent, replacements }) {
  if (isIdempotent && isSpentOrLost(code)) return "own or borrowed";
  if (replacements > 0 || !endsBook(code)) return "none";
  return code === "ASH_BINDING_MISMATCH" ? "own" : "own or borrowed";
}
