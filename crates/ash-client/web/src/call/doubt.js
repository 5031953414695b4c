// Which failure the caller is shown once a copy has lost its answer.
//
// A later copy's failure must not hide the doubt. A library that saw its 401, say, would refresh
// a token and call again.

/** @import { Situation } from "./decision.js" */
/** @import { Outcome } from "./outcome.js" */
import { isRedirect, isTurnedAway, timedOut } from "./outcome.js";

/**
 * Whether the outcome, unless it clears its context, leaves the caller without an answer.
 * @param {Outcome} outcome
 */
export const raisesDoubt = (outcome) => !(outcome.kind === "handled" || isRedirect(outcome) || isTurnedAway(outcome));

export class Doubt {
  /** @type {Outcome | undefined} What the call ends with if the doubt lasts. A doubt that was taken over starts without one. */
  #failure;

  /** @param {boolean} isRaised */
  constructor(isRaised) {
    this.isRaised = isRaised;
  }

  /**
   * Takes in the outcome of a copy that is not cleared, and after which the call goes on.
   * @param {Outcome} outcome
   */
  note(outcome) {
    // Without a doubt, a call goes on only to learn a redirect's address. It can end with that redirect.
    if (!this.isRaised || (raisesDoubt(outcome) && this.#yieldsTo(outcome))) this.#failure = outcome;
    this.isRaised = true;
  }

  /**
   * What the call ends with, given the outcome of its last copy, which is not cleared.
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
    // Nothing is withheld from a call that may be repeated.
    if (isRead || isIdempotent) return true;
    if (last.kind === "unmarked" && [401, 403].includes(last.response.status)) return false;
    // A server that keeps no answers may not mark its handler's response either.
    if (last.kind === "unmarked" && !keepsAnswer) return true;
    return raisesDoubt(last) && this.#yieldsTo(last);
  };

  /**
   * The first failure stays, unless a later refusal says more. A 452 tells that the context is
   * spent, and any refusal tells more than that of a timestamp which has been corrected.
   * @param {Outcome} later
   */
  #yieldsTo({ refusal }) {
    if (!this.#failure || refusal?.code === "ASH_CTX_ALREADY_USED") return true;
    return this.#failure.refusal?.code === "ASH_TIMESTAMP_INVALID" && refusal !== undefined;
  }
}
