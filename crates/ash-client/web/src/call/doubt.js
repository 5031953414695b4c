// Chooses which failure the caller sees when a call is in doubt: a copy may have run, and its response is
// unknown.
//
// A later copy's failure must not hide that. For example, a library that saw a later 401 would refresh its
// token and call again, which could run the handler twice.

/** @import { Situation } from "./decision.js" */
/** @import { Outcome } from "./outcome.js" */
import { isRedirect, isTurnedAway, timedOut } from "./outcome.js";

/**
 * Whether this outcome puts the call in doubt, unless the ledger shows that it did not run.
 * @param {Outcome} outcome
 */
export const raisesDoubt = (outcome) => !(outcome.kind === "handled" || isRedirect(outcome) || isTurnedAway(outcome));

export class Doubt {
  /**
   * @type {Outcome | undefined} The failure to report if the call stays in doubt. There is none at first if
   *   the doubt came from an earlier call.
   */
  #failure;

  /** @param {boolean} isRaised */
  constructor(isRaised) {
    this.isRaised = isRaised;
  }

  /**
   * Records the outcome of a copy that may have run, before the call sends another.
   * @param {Outcome} outcome
   */
  note(outcome) {
    // The first outcome is always saved. If it raises no doubt, it is a redirect, which the call resends only
    // to learn its address, and which it can still return.
    if (!this.isRaised || (raisesDoubt(outcome) && this.#yieldsTo(outcome))) this.#failure = outcome;
    this.isRaised = true;
  }

  /**
   * Chooses between the last copy's outcome and the saved failure, for a call that may have run.
   * @param {Outcome} last
   * @param {Situation} situation
   * @returns {Outcome}
   */
  ending(last, situation) {
    return this.#showsLast(last, situation) ? last : (this.#failure ?? timedOut());
  }

  /** @type {(last: Outcome, situation: Situation) => boolean} */
  #showsLast = (last, { isRead, isIdempotent, keepsAnswer }) => {
    if (!this.isRaised || last.kind === "handled") return true;
    if (last.kind === "timed out") return !this.#failure;
    // A read or an idempotent call is safe to retry, so it can see the last failure.
    if (isRead || isIdempotent) return true;
    if (last.kind === "unmarked" && [401, 403].includes(last.response.status)) return false;
    // A server that keeps no answers may also omit `x-ash-verified`, so this may be the handler's response.
    if (last.kind === "unmarked" && !keepsAnswer) return true;
    return raisesDoubt(last) && this.#yieldsTo(last);
  };

  /**
   * Whether a later failure replaces the saved one. Normally it does not. A 452 does, since it shows that the
   * context is spent. Any refusal also replaces that of a timestamp, which has since been corrected.
   * @param {Outcome} later
   */
  #yieldsTo({ refusal }) {
    if (!this.#failure || refusal?.code === "ASH_CTX_ALREADY_USED") return true;
    return this.#failure.refusal?.code === "ASH_TIMESTAMP_INVALID" && refusal !== undefined;
  }
}
