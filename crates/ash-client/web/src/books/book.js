// A book is a batch of one-time contexts, called pages, that the client derives from one key.

/** @import { AshContext } from "../../ash.js" */
/** @import { CallRequest } from "../request.js" */
/** @import { Moment } from "../clock.js" */
import { normalizePath } from "../binding.js";
import { atLeastSince, atMostSince } from "../clock.js";
import { hmac } from "../crypto.js";
import { modeOf } from "../mode.js";

/**
 * @typedef {object} IssuedBook
 * @property {string} id
 * @property {string} key
 * @property {number} pages
 * @property {number} issuedAt
 * @property {number} expiresAt
 * @property {string} [mode]
 * @property {string[]} covers
 * @property {string[]} [except]
 * @property {string[]} [answers]
 * @property {string[]} [vary]
 */

/** The slowest upload speed that the client allows for before a book expires: 64 kbit/s. */
const BYTES_PER_MILLISECOND = 8;

/** @param {string} path */
const segmentsOf = (path) => path.split("/").filter(Boolean);

/**
 * Reads routes written as `METHOD /path`. The method `*` is any, and `GET` also stands for `HEAD`.
 * In the path, `:name` is one segment, and `*` is one segment or, when last, all the rest.
 * @param {string} pattern
 * @returns {(binding: string) => boolean}
 */
function parsePattern(pattern) {
  const [, method, path] = /^(\*|[A-Z-]+) +(\/\S*)$/i.exec(pattern.trim()) ?? [];
  if (!method) throw new SyntaxError("a route is not of the form METHOD /path");
  const methods = method.toUpperCase() === "GET" ? ["GET", "HEAD"] : [method.toUpperCase()];
  const written = segmentsOf(path);
  const takesRest = written.at(-1) === "*";
  const fixed = takesRest ? written.slice(0, -1) : written;
  const exact = fixed.map((segment) => (/^(\*$|:)/.test(segment) ? null : normalizePath(`/${segment}`).slice(1)));

  return (binding) => {
    const [sentMethod, sentPath] = binding.split("|");
    const sent = segmentsOf(sentPath);
    return (
      (method === "*" || methods.includes(sentMethod)) &&
      (takesRest ? sent.length >= exact.length : sent.length === exact.length) &&
      exact.every((segment, at) => segment === null || segment === sent[at])
    );
  };
}

export class Book {
  #issued;
  #covers;
  #except;
  #answers;
  #boundHeaders;
  #askedAt;
  #nextPage = 0;

  /**
   * Parses the book in the context route's response. Returns `undefined` if it has no usable book.
   * @param {ConstructorParameters<typeof Book>} parts
   */
  static read(...parts) {
    try {
      const book = new Book(...parts);
      return book.isUsable() ? book : undefined;
    } catch {
      return undefined;
    }
  }

  /**
   * Throws if the book is malformed. By our clock, it was issued between the two moments.
   * @param {unknown} json
   * @param {Moment} askedAt
   * @param {Moment} receivedAt
   * @param {Headers} headers Those of the call that asked.
   */
  constructor(json, askedAt, receivedAt, headers) {
    const issued = /** @type {IssuedBook} */ (json);
    const { id, key, pages, issuedAt, expiresAt, covers, except = [], answers = [], vary = [] } = issued;
    const hasNumbers = [pages, issuedAt, expiresAt].every((number) => Number.isSafeInteger(number) && number >= 0);
    if (!hasNumbers || !/^ashb_[0-9a-f]{32}$/.test(id) || !/^[0-9a-f]{64}$/.test(key)) {
      throw new SyntaxError("the book is malformed");
    }
    this.#issued = issued;
    this.#covers = covers.map(parsePattern);
    this.#except = except.map(parsePattern);
    this.#answers = answers.map(parsePattern);
    this.#boundHeaders = vary.map((name) => ({ name, value: headers.get(name) }));
    this.#askedAt = askedAt;
    this.issuedAt = issuedAt;
    this.receivedAt = receivedAt;
  }

  /**
   * Whether the book has a page left, and will not expire before a body of this size arrives.
   *
   * Stop using a book for the last tenth of its lifetime, so that requests in flight arrive before it
   * expires. Stop earlier for a large body. During the first tenth, allow a body of any size, since a new
   * context would hardly last longer.
   */
  isUsable(bodyBytes = 0) {
    const { pages, issuedAt, expiresAt } = this.#issued;
    const life = expiresAt - issuedAt;
    const maxAge = Math.max(life * 0.1, life * 0.9 - bodyBytes / BYTES_PER_MILLISECOND);
    return this.#nextPage < pages && atMostSince(this.#askedAt) < maxAge;
  }

  /**
   * Whether it has time left for this call's body, and was issued for this call's headers.
   * @param {CallRequest} request
   */
  suits({ body, headers }) {
    return this.isUsable(body.length) && this.#boundHeaders.every(({ name, value }) => headers.get(name) === value);
  }

  /** @param {string} binding */
  covers(binding) {
    return this.#covers.some((matches) => matches(binding)) && !this.#except.some((matches) => matches(binding));
  }

  /** @param {string} binding */
  keepsAnswer(binding) {
    return this.#answers.some((matches) => matches(binding));
  }

  /** The server's time in Unix seconds. It is never ahead of the server's clock, even if our wall clock is changed. */
  timestamp() {
    return Math.floor((this.issuedAt + atLeastSince(this.receivedAt)) / 1000);
  }

  /**
   * Takes the next page. Its number is claimed before the first `await`, so no two calls get the same one.
   * @returns {Promise<AshContext>}
   */
  async takePage() {
    const contextId = `${this.#issued.id}.${this.#nextPage++}`;
    return { contextId, nonce: await hmac(this.#issued.key, contextId), mode: modeOf(this.#issued) };
  }
}
