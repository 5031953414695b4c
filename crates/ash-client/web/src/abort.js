// Waiting that the caller's signal can end.

/** @typedef {AbortSignal | null | undefined} Signal */

/**
 * React Native's signals have no `reason` and no `throwIfAborted`.
 * @param {Signal} signal
 */
const reasonOf = (signal) => signal?.reason ?? Object.assign(new Error("Aborted"), { name: "AbortError" });

/** @param {Signal} signal */
export function throwIfAborted(signal) {
  if (signal?.aborted) throw reasonOf(signal);
}

/**
 * Settles as the promise does, or rejects as soon as the signal is aborted.
 * @template T
 * @param {Promise<T>} promise
 * @param {Signal} signal
 * @returns {Promise<T>}
 */
export function unlessAborted(promise, signal) {
  return new Promise((resolve, reject) => {
    const abort = () => reject(reasonOf(signal));
    if (signal?.aborted) abort();
    signal?.addEventListener("abort", abort);
    promise.then(resolve, reject).finally(() => signal?.removeEventListener("abort", abort));
  });
}

/**
 * A timer whose delay does not fit in 32 bits would fire at once.
 * @param {() => void} fire
 * @param {number} delay
 */
const startTimer = (fire, delay) => setTimeout(fire, Math.min(delay, 2 ** 31 - 1));

/**
 * Waits for the time to pass, or for an event that comes sooner. Returns whether the event came.
 * @param {number} delay
 * @param {Signal} signal
 * @param {Promise<unknown>} [event]
 * @returns {Promise<boolean>}
 */
export function waitAtMost(delay, signal, event) {
  /** @type {ReturnType<typeof setTimeout>} */
  let timer;
  const waiting = new Promise((resolve) => {
    timer = startTimer(() => resolve(false), delay);
    event?.then(() => resolve(true));
  });
  return unlessAborted(waiting, signal).finally(() => clearTimeout(timer));
}

/**
 * Runs an exchange under the caller's signal. If it takes longer than the delay, aborts it and returns
 * `undefined`.
 * @template T
 * @param {number} delay
 * @param {Signal} signal
 * @param {(signal: AbortSignal) => Promise<T>} exchange
 */
export async function withDeadline(delay, signal, exchange) {
  const deadline = new AbortController();
  // The caller's signal must also end the reading of the response, long after the exchange. So the
  // listener has to stay, where there is no `AbortSignal.any`.
  const canJoin = signal instanceof AbortSignal && "any" in AbortSignal;
  if (!canJoin) signal?.addEventListener("abort", () => deadline.abort(signal.reason));
  const running = exchange(canJoin ? AbortSignal.any([signal, deadline.signal]) : deadline.signal);
  const ended = running.catch(() => {});
  if (await waitAtMost(delay, signal, ended)) return running;
  deadline.abort();
}
