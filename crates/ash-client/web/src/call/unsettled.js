// Remembers "unsettled" writes, which may have run but did not deliver their response. A retry takes over
// such a write's context, so that the handler runs at most once.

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
 * @typedef {object} UnsettledCalls
 * @property {Remembered[]} calls A client's unsettled calls that have ended. Two equal ones may each be among them.
 * @property {Map<string, number>} lastWrites For each URL, the number of the latest write that has succeeded.
 */

const REMEMBERED_FOR = 60_000;

/** Numbers the calls in the order in which they begin. */
let begun = 0;

/**
 * A key that is the same for a call and its retry, and differs for calls that a server could tell apart.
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
  #client;
  #options;
  #number = begun++;
  /** @type {CallRequest | undefined} The first try's request, if a later call may continue this one. */
  #asked;
  /** @type {UnsettledCall | undefined} The write whose response is on its way to the caller. */
  #delivered;

  /**
   * @param {UnsettledCalls} client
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
    const calls = this.#forgetOutdated();
    const identity = calls.length > 0 && identityOf(request, this.#options);
    const at = calls.findIndex((call) => call.identity === identity);
    if (at < 0) return undefined;
    const [earlier] = calls.splice(at, 1);
    this.#number = earlier.number;

    // Reuse the earlier body. A rebuilt multipart form has a new boundary, but a kept answer can be decrypted
    // only with the hash of the original bytes.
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
    this.#client.calls.push({ ...call, identity, number: this.#number });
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

  /** @param {URL} url */
  writeSucceeded({ href }) {
    const { lastWrites } = this.#client;
    lastWrites.set(href, Math.max(this.#number, lastWrites.get(href) ?? 0));
    this.#forgetOutdated();
  }

  /** Forgets the calls that have expired or were superseded, and returns the rest. */
  #forgetOutdated() {
    const client = this.#client;
    client.calls = client.calls.filter(({ request: { method, url }, grant, number }) => {
      // The kept answer of a `PUT` or `DELETE` would report a state that a later write has replaced.
      const isOutdated = ["PUT", "DELETE"].includes(method) && number < (client.lastWrites.get(url.href) ?? 0);
      // Use the lower bound on the elapsed time, because forgetting a call too early could let it run twice.
      return !isOutdated && atLeastSince(grant.earlier.endedAt ?? now()) < REMEMBERED_FOR;
    });
    return client.calls;
  }
}
