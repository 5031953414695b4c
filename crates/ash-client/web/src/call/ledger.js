// Tracks whether a call may have run its handler. Only this file can decide that it did not.
//
// Once a copy is handed to the transport, its context counts as "may have run", until firm evidence "clears"
// it. A refusal alone is not enough. Browsers and proxies resend a request whose response was lost, so the
// refusal may be for a second copy after the first has run.

/** @import { Refusal } from "../refusal.js" */
/** @import { Situation } from "./decision.js" */
/** @import { Outcome } from "./outcome.js" */
import { atLeastBetween, atMostSince } from "../clock.js";

/**
 * @typedef {object} Verdict What the caller is told about a call.
 * @property {boolean} mayHaveRun
 * @property {string} [contextId] The last context that may have run or, if none may have, the last one that was sent.
 */

/**
 * The store must have begun this long before the send, and this long after the context arrived.
 * The margins cover clocks that run at different rates, and an age that is measured in seconds.
 */
const MARGIN_BEFORE_SEND = 100;
const MARGIN_AFTER_RECEIPT = 2000;

const ABOUT_CONTENT = [
  "ASH_PROOF_INVALID",
  "ASH_SCOPE_MISMATCH",
  "ASH_SCOPED_FIELD_MISSING",
  "ASH_MODE_VIOLATION",
  "ASH_UNSUPPORTED_CONTENT_TYPE",
];

/** The copies that one call has sent or taken over, in all of its tries. */
export class Ledger {
  /** @type {string[]} The context id of each copy that may have run. */
  #uncleared = [];
  /** @type {string | undefined} */
  #last;

  /** @param {string} id */
  recordCopy(id) {
    this.#uncleared.push(id);
    this.#last = id;
  }

  /** @param {string} id */
  hasOnlyOneCopy(id) {
    return this.#uncleared.filter((copy) => copy === id).length === 1;
  }

  /**
   * Clears the context if the outcome shows that it did not run. Returns whether it was cleared.
   * @param {Outcome} outcome
   * @param {Situation} situation
   */
  clearIfProven(outcome, situation) {
    const isProven = provesNotRun(outcome, situation);
    if (isProven) this.#uncleared = this.#uncleared.filter((copy) => copy !== situation.grant.context.contextId);
    return isProven;
  }

  /** @returns {Verdict} */
  verdict() {
    return { mayHaveRun: this.#uncleared.length > 0, contextId: this.#uncleared.at(-1) ?? this.#last };
  }
}

/**
 * Whether it is certain that no copy with this context ran a handler. These five cases are the only evidence
 * that counts.
 * @param {Outcome} outcome
 * @param {Situation} situation
 */
function provesNotRun({ kind, refusal }, situation) {
  const { grant, isOnlyCopy } = situation;
  // 1. The connection was refused for every copy, and the transport tried only once.
  if (kind === "not connected") return isOnlyCopy && !situation.mayHaveRetried;
  // 2. The kept answer is a refusal, so the one copy that spent the context did not run.
  if (kind === "kept refusal") return true;
  if (!refusal?.isSurelyOurs) return false;
  // 3. The store lost the context in a restart, before the first copy was sent.
  if (refusal.code === "ASH_CTX_NOT_FOUND") return !situation.isInDoubt && missedBothStores(refusal, situation);
  // 4. The server has spent the page without running a handler.
  if (grant.page) return refusal.code === "ASH_FORBIDDEN" || refusal.unused === grant.context.contextId;
  // 5. The server found the context unspent, and then refused the request's own content.
  return isOnlyCopy && ABOUT_CONTENT.includes(refusal.code);
}

/**
 * Whether the store began after the context was received, and before its first copy was sent. No
 * copy can then have reached the old store, and the new one never knew the context.
 * @param {Refusal} refusal
 * @param {Situation} situation
 */
function missedBothStores({ storeAge }, { grant, sentAt }) {
  if (!grant.receivedAt || !storeAge) return false;
  const [least, most] = storeAge;
  return (
    least - MARGIN_BEFORE_SEND > atMostSince(sentAt) &&
    most + MARGIN_AFTER_RECEIPT < atLeastBetween(grant.receivedAt, sentAt)
  );
}
