// The pauses between the copies of a request, and the end of their time.

/** @import { Signal } from "../abort.js" */
/** @import { Moment } from "../clock.js" */
import { withDeadline } from "../abort.js";
import { atMostSince, now, retryAfterOf } from "../clock.js";

const FIRST_CEILING = 200;
const LAST_CEILING = 2000;

export class Backoff {
  /** The time for resending, which counts from the first failure. */
  #settleWithin;
  /** @type {Moment | undefined} */
  #failedAt;
  /** The next pause lies between half of this and this. */
  #ceiling = FIRST_CEILING;

  constructor(settleWithin = 15_000) {
    this.#settleWithin = settleWithin;
  }

  /**
   * Runs one exchange under the caller's signal. After the first failure, it gives nothing when the time is over.
   * @template T
   * @param {Signal} signal
   * @param {(signal: Signal) => Promise<T>} exchange
   */
  limit(signal, exchange) {
    return this.#failedAt ? withDeadline(this.#timeLeft(), signal, exchange) : exchange(signal);
  }

  isOver() {
    return this.#timeLeft() <= 0;
  }

  /**
   * The pause after a failure, or nothing if the time would be over by its end.
   * @param {Response} [failure]
   */
  nextPause(failure) {
    this.#failedAt ??= now();
    // Clients that failed together must not come back together.
    const jittered = (this.#ceiling / 2) * (1 + Math.random());
    this.#ceiling = Math.min(LAST_CEILING, this.#ceiling * 2);
    const pause = jittered + (failure ? retryAfterOf(failure) * 1000 : 0);
    return pause < this.#timeLeft() ? pause : undefined;
  }

  #timeLeft() {
    return this.#failedAt ? this.#settleWithin - atMostSince(this.#failedAt) : Infinity;
  }
}
