// Stands between the page and the network, to show each round trip, to tamper with a body and to lose an answer.

/**
 * @typedef {object} Trip
 * @property {string} path
 * @property {[string, string][]} headers
 * @property {string} body
 * @property {Change} [change] What was done to the body on its way.
 * @property {number} status
 * @property {boolean} isLost
 * @property {boolean} hasKeptAnswer
 *
 * @typedef {object} Change A body that has been tampered with.
 * @property {string} before
 * @property {string} text The part that was changed.
 * @property {string} after
 * @property {string} summary
 *
 * @typedef {object} Faults
 * @property {(body: string) => Change} [alter] Changes the body of a signed request on its way.
 * @property {boolean} [loseAnswer] Drops the response to the first signed request.
 */

/** @type {Trip[]} */
let trips = [];
/** @type {Faults} */
let faults = {};

/**
 * Starts a new list of round trips, which fills as `wire` is called.
 * @param {Faults} [wanted]
 */
export function watch(wanted = {}) {
  faults = wanted;
  trips = [];
  return trips;
}

/**
 * `fetch`, with the faults that `watch` was given.
 * @param {RequestInfo | URL} input
 * @param {RequestInit} [init]
 */
export async function wire(input, init) {
  const request = new Request(input, init);
  const isSigned = request.headers.has("x-ash-proof");
  const text = await request.text();
  const change = isSigned ? faults.alter?.(text) : undefined;
  const body = change ? change.before + change.text + change.after : text;
  const response = await fetch(request, { body });

  const { status } = response;
  const isLost = isSigned && faults.loseAnswer === true && !trips.some((trip) => trip.isLost);
  const hasKeptAnswer = status === 452 && "answer" in (await response.clone().json());
  trips.push({
    path: new URL(request.url).pathname,
    headers: [...request.headers],
    body,
    change,
    status,
    isLost,
    hasKeptAnswer,
  });
  // This is how `fetch` reports a connection that broke.
  if (isLost) throw new TypeError("Failed to fetch");
  return response;
}
