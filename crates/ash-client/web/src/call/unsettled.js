// Calls that may have run, remembered so that a later call takes over their context.

/** @import { CallOptions } from "../options.js" */
/** @import { CallRequest } from "../request.js" */
/** @import { EarlierCall, Grant } from "./grant.js" */
import { bindingOf } from "../binding.js";
import { watch } from "../body.js";
import { atLeastSince, now } from "../clock.js";
import { withoutTracing } from "../header-roles.js";
import { isRead } from "../request.js";
import { Ledger } from "./ledger.js";

/**
 * @typedef {{ request: CallRequest, grant: Grant & { earlier: EarlierCall } }} UnsettledCall A write that may have run, with its last context.
 * @typedef {UnsettledCall & { identity: string, number: number }} Remembered
 */

const REMEMBERED_FOR = 60_000;

/** Numbers the calls in the order in which they begin. */
let calls = 0;

/**
 * Equal for two tries of one call, and for no two calls that a server could tell apart.
 * @param {CallRequest} request
 * @param {CallOptions} options
 */
function identityOf({ url, method, headers, body, init }, { after, scope }) {
  // A `FormData` gets a new boundary each time that it is sent.
  const [, boundary] = /^multipart\/.*\bboundary="?([^";]+)/i.exec(headers.get("content-type") ?? "") ?? [];
  const parts = (/** @type {string} */ text) => (boundary ? text.split(boundary) : text);
  const named = withoutTracing(headers).map(([name, value]) => [name, name === "content-type" ? parts(value) : value]);
  let bytes = "";
  for (let at = 0; at < body.length; at += 8192) bytes += String.fromCharCode(...body.subarray(at, at + 8192));
  const endpoint = [url.origin, bindingOf(method, url)];
  return JSON.stringify([endpoint, after?.proof, scope, init.credentials, named, parts(bytes)]);
}

/** What the tries of one call share. A call that follows redirects has one try for each address. */
export class Tries {
  ledger = new Ledger();
  /** The client's unsettled calls that have ended. Two equal ones may each be among them. */
  #client;
  #options;
  #number = calls++;
  /** @type {CallRequest | undefined} The first try's request, if a later call may continue this one. */
  #asked;
  /** @type {UnsettledCall | undefined} The write whose response is on its way to the caller. */
  #delivered;

  /**
   * @param {Set<Remembered>} client
   * @param {CallOptions} options
   */
  constructor(client, options) {
    this.#client = client;
    this.#options = options;
  }

  /**
   * Takes the unsettled call that this one continues. That may have been redirected since its first try.
   * @param {CallRequest} request
   * @returns {UnsettledCall | undefined}
   */
  takeOver(request) {
    if (this.#asked || !this.#options.continueUnsettled || isRead(request)) return undefined;
    this.#asked = request;
    // Only time that has surely passed counts, since a call that is forgotten can run again.
    this.#forget(({ grant }) => atLeastSince(grant.earlier.endedAt ?? now()) >= REMEMBERED_FOR);
    const identity = this.#client.size > 0 && identityOf(request, this.#options);
    const earlier = [...this.#client].find((call) => call.identity === identity);
    if (!earlier) return undefined;
    this.#client.delete(earlier);
    this.#number = earlier.number;

    // A multipart form has a new boundary each time, and a kept answer opens only for the bytes that ran.
    const [{ url, body }, headers] = [earlier.request, new Headers(request.headers)];
    const contentType = earlier.request.headers.get("content-type");
    if (contentType) headers.set("content-type", contentType);
    return { request: { ...request, url, headers, body }, grant: earlier.grant };
  }

  /** @param {UnsettledCall} call */
  remember(call) {
    if (!this.#asked) return;
    const identity = identityOf(this.#asked, this.#options);
    call.grant.earlier.endedAt ??= now();
    this.#client.add({ ...call, identity, number: this.#number });
  }

  /** @param {UnsettledCall | undefined} call A write to remember if its response is lost. */
  rememberLater(call) {
    this.#delivered ??= this.#asked && call;
  }

  /** The caller does not get the response to its write, or the one that the write was redirected to. */
  responseWasLost = () => {
    if (this.#delivered) this.remember(this.#delivered);
    this.#delivered = undefined;
  };

  /**
   * The same response, whose loss is noted if its body breaks off.
   * @template {Response} R
   * @param {R} response
   */
  watch(response) {
    return this.#delivered ? watch(response, this.responseWasLost) : response;
  }

  /**
   * Forgets each `PUT` or `DELETE` of this URL that began before this call. The kept answer of such
   * a call would report a state that this one has since replaced.
   * @param {URL} url
   */
  writeSucceeded(url) {
    this.#forget(
      ({ request, number }) =>
        ["PUT", "DELETE"].includes(request.method) && number < this.#number && request.url.href === url.href,
    );
  }

  /** @param {(call: Remembered) => boolean} isOutdated */
  #forget(isOutdated) {
    for (const call of this.#client) if (isOutdated(call)) this.#client.delete(call);
  }
}
