// This machine's time, and each server's as far as the module has learnt it. All is in milliseconds.

import { LimitedMap } from "./limited-map.js";

/**
 * A reading of two clocks. The wall clock can be set to anything at any time, and the steady one
 * may stand still while the machine sleeps.
 * @typedef {{ wall: number, steady: number }} Moment
 */

/** `Date` has whole seconds and takes time to arrive, so it lags even a right clock by this much. */
const DATE_LAG = 2000;

/** @returns {Moment} */
export const now = () => ({ wall: Date.now(), steady: performance.now() });

/**
 * The time that has surely passed, even if the steady clock runs a thousandth too fast.
 * @param {Moment} earlier
 * @param {Moment} later
 */
export const atLeastBetween = (earlier, later) => (later.steady - earlier.steady) * 0.999;

/** @param {Moment} earlier */
export const atLeastSince = (earlier) => atLeastBetween(earlier, now());

/**
 * The time that may have passed, counting time asleep.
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
 * Takes the time from an answer that has just arrived.
 * @param {URL} url
 * @param {number} serverTime
 */
export function setClock(url, serverTime) {
  const ahead = serverTime - Date.now();
  leads.set(url.origin, ahead < 0 && ahead > -DATE_LAG ? 0 : ahead);
}

/**
 * Takes the time from the refusal of a timestamp.
 * @param {URL} url
 * @param {number} refused The timestamp, in Unix seconds.
 * @param {Response} refusal
 */
export function correctClock(url, refused, refusal) {
  const date = dateOf(refusal);
  if (!date) return;
  // A clock that agrees with the timestamp is not the one that refused it. Such a `Date` comes
  // from a proxy whose clock is wrong, and our own is the better guess.
  const agrees = Math.abs(date - refused * 1000) <= DATE_LAG;
  setClock(url, agrees ? Date.now() : date);
}

/**
 * A page can read this header from another origin only if CORS exposes it.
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
