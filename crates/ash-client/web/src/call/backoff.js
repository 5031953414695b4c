// Exponential backoff between retries, and the deadline after which they stop.

/** @import { Signal } from "../abort.js" */
/** @import { Moment } from "../clock.js" */
import { withDeadline } from "../abort.js";
import { atMostSince, now, retryAfterOf } from "../clock.js";

const FIRST_CEILING = 200;
const LAST_CEILING = 2000;

export class Backoff {
  /** How long to keep retrying, counted from the first failure. */
  #settleWithin;
  /** @type {Moment | undefined} */
  #failedAt;
  /** The upper bound of the next pause. With jitter, the pause is at least half of it. */
  #ceiling = FIRST_CEILING;

  constructor(settleWithin = 15_000) {
    this.#settleWithin = settleWithin;
  }

  /**
   * Runs one HTTP exchange under the caller's signal. Once the call is retrying, it returns `undefined` if
   * the deadline passes.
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
   * How long to wait before the next retry, or `undefined` if that would pass the deadline.
   * @param {Response} [failure]
   */
  nextPause(failure) {
    this.#failedAt ??= now();
    // Add jitter, so that clients that failed together do not retry together.
    const jittered = (this.#ceiling / 2) * (1 + Math.random());
    this.#ceiling = Math.min(LAST_CEILING, this.#ceiling * 2);
    const pause = jittered + (failure ? retryAfterOf(failure) * 1000 : 0);
    return pause < this.#timeLeft() ? pause : undefined;
  }

  #timeLeft() {
    return this.#failedAt ? this.#settleWithin - atMostSince(this.#failedAt) : Infinity;
  }
}
