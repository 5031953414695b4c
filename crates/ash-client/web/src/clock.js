// The local clocks, and the client's estimate of each server's clock, in milliseconds.

import { LimitedMap } from "./limited-map.js";

/**
 * A reading of both the wall clock and the monotonic ("steady") clock. Neither is enough alone: the wall
 * clock can jump, and the monotonic one may stop while the machine sleeps.
 * @typedef {{ wall: number, steady: number }} Moment
 */

/**
 * How far a `Date` header may lag behind a correct clock. It is rounded down to whole seconds, and takes time
 * to arrive.
 */
const DATE_LAG = 2000;

/** @returns {Moment} */
export const now = () => ({ wall: Date.now(), steady: performance.now() });

/**
 * A lower bound on the time between two moments. It holds even if the monotonic clock runs 0.1% fast.
 * @param {Moment} earlier
 * @param {Moment} later
 */
export const atLeastBetween = (earlier, later) => (later.steady - earlier.steady) * 0.999;

/** @param {Moment} earlier */
export const atLeastSince = (earlier) => atLeastBetween(earlier, now());

/**
 * An upper bound on the time since `earlier`, including time that the machine was asleep.
 * @param {Moment} earlier
 */
export const atMostSince = (earlier) => Math.max(now().wall - earlier.wall, now().steady - earlier.steady);

/** @type {LimitedMap<number>} By origin, how far a server's clock is ahead of our wall clock. */
const leads = new LimitedMap();

/**
 * The time at the server of this URL, in Unix seconds.
 * @param {URL} url
 */
export const timestampFor = (url) => Math.floor((Date.now() + (leads.get(url.origin) ?? 0)) / 1000);

/**
 * Updates the estimate from the time in a response that has just arrived.
 * @param {URL} url
 * @param {number} serverTime
 */
export function setClock(url, serverTime) {
  const ahead = serverTime - Date.now();
  leads.set(url.origin, ahead < 0 && ahead > -DATE_LAG ? 0 : ahead);
}

/**
 * Updates the estimate after the server has refused a timestamp.
 * @param {URL} url
 * @param {number} refused The timestamp, in Unix seconds.
 * @param {Response} refusal
 */
export function correctClock(url, refused, refusal) {
  const date = dateOf(refusal);
  if (!date) return;
  // If `Date` agrees with the refused timestamp, it is not from the clock that refused it. It comes from a
  // proxy whose clock is wrong, so our own clock is the better guess.
  const agrees = Math.abs(date - refused * 1000) <= DATE_LAG;
  setClock(url, agrees ? Date.now() : date);
}

/**
 * The response's `Date`. A web page can read it from another origin only if CORS exposes it.
 * @param {Response} response
 */
export const dateOf = (response) => Date.parse(response.headers.get("date") ?? "") || undefined;

/**
 * The seconds that `Retry-After` asks for, as a number or as a date. 0 if it asks for none.
 * @param {Response} response
 */
export function retryAfterOf(response) {
  const value = response.headers.get("retry-after") ?? "0";
  const untilDate = (Date.parse(value) - (dateOf(response) ?? Date.now())) / 1000;
  return Math.max(Number.isNaN(Number(value)) ? untilDate : Number(value), 0) || 0;
}
