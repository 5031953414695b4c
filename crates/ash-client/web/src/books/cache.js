// The client's cache of books. It also makes concurrent calls wait for one request for a book.
//
// A book belongs to one user. But any header could be a credential, or just a value that changes on every
// call. So each book is cached under all the headers of the call that fetched it. A call with other headers
// borrows from the most similar book, and fetches its own only if the server refuses that page.

/** @import { Grant } from "../call/grant.js" */
/** @import { Moment } from "../clock.js" */
/** @import { ContextRequest } from "../context-request.js" */
/** @import { Book } from "./book.js" */
import { waitAtMost } from "../abort.js";
import { atMostSince, now } from "../clock.js";
import { aboutCaller, withoutTracing } from "../header-roles.js";
import { LimitedMap } from "../limited-map.js";

/**
 * @typedef {object} Caller One set of headers, and its book.
 * @property {string} key
 * @property {string} group The server and the well-known credentials. Books are borrowed only within a group.
 * @property {Map<string, string>} headers
 * @property {Book} [book]
 * @property {Promise<unknown>} [asking] A request for a book that is on its way. It never rejects.
 * @property {number} [askedAt] When that request left, by the wall clock.
 */

/**
 * @typedef {"own or borrowed" | "own" | "none"} PageUse Which pages a call takes.
 * @typedef {(withBook: boolean) => Promise<Grant & { book?: Book }>} FetchGrant
 */

/** After a server answers without a book, the client does not ask it for one for this long. */
const PAUSE = 60_000;

/**
 * How long a call waits for a book that another call is fetching. It then asks for one itself, so that one
 * stalled connection cannot hold up all calls.
 */
const PATIENCE = 5000;

/**
 * Whether a book's other pages would be refused with this code as well. After a 500 they would each
 * end in doubt, whereas a call that fails at the context route is known not to have run.
 * @param {string} code
 */
export const endsBook = (code) =>
  /^ASH_(CTX_NOT_FOUND|CTX_EXPIRED|BINDING_MISMATCH|TIMESTAMP_INVALID|INTERNAL_ERROR)$/.test(code);

/**
 * In workerd, a `fetch` never settles once the request that made it has ended. The clock there stands
 * still between two events, so only a call of the same instant may wait for another's book.
 * @param {Caller} lender
 */
const mayWaitFor = ({ askedAt }) => !("WebSocketPair" in globalThis) || askedAt === Date.now();

/**
 * @param {ContextRequest} wanted
 * @returns {Caller}
 */
function callerOf({ url, request }) {
  const credentials = [request.headers.get("authorization"), request.headers.get("cookie"), request.init.credentials];
  const group = JSON.stringify([url, request.url.origin, credentials]);
  const headers = withoutTracing(aboutCaller(request.headers));
  return { key: group + JSON.stringify(headers), group, headers: new Map(headers) };
}

/** @type {(a: Caller, b: Caller) => number} */
const countDifferences = ({ headers: a }, { headers: b }) =>
  [...new Set([...a.keys(), ...b.keys()])].filter((name) => a.get(name) !== b.get(name)).length;

export class BookCache {
  /** @type {LimitedMap<Caller>} */
  #callers = new LimitedMap();
  /** @type {LimitedMap<Moment>} By context URL. */
  #gaveNoBookAt = new LimitedMap();

  /**
   * Takes a page if the call may use one, and waits if another call is fetching a suitable book. Otherwise it
   * fetches a context.
   * @param {ContextRequest} wanted
   * @param {PageUse} pageUse
   * @param {FetchGrant} fetchGrant
   * @returns {Promise<Grant>}
   */
  async obtain(wanted, pageUse, fetchGrant) {
    const { request, binding, url } = wanted;
    const [self, start] = [callerOf(wanted), now()];
    for (;;) {
      const lender =
        this.#callers.get(self.key) ?? (pageUse === "own or borrowed" ? this.#nearest(self, wanted) : self);
      const { book, asking } = lender;
      if (book?.suits(request)) {
        this.#callers.set(lender.key, lender);
        return pageUse !== "none" && book.covers(binding) ? takePage(book, lender, self, binding) : fetchGrant(false);
      }

      const gaveNoBookAt = this.#gaveNoBookAt.get(url.href);
      const isPaused = gaveNoBookAt && atMostSince(gaveNoBookAt) < PAUSE;
      if (isPaused || (asking && pageUse === "none")) return fetchGrant(false);

      // If the fetching call fails, the first waiter to wake fetches the book, and the others wait again.
      const patience = mayWaitFor(lender) ? PATIENCE - atMostSince(start) : 0;
      if (asking && patience > 0 && (await waitAtMost(patience, request.signal, asking))) continue;
      return this.#askForBook(url, fetchGrant, this.#callers.get(self.key) ?? self);
    }
  }

  /**
   * The caller with the most similar headers who has or awaits a book; of equals, the most recent.
   * @param {Caller} self
   * @param {ContextRequest} wanted
   */
  #nearest(self, { request }) {
    let [closest, fewest] = [self, Infinity];
    for (const caller of this.#callers.values()) {
      if (caller.group !== self.group || !(caller.asking || caller.book?.suits(request))) continue;
      const differences = countDifferences(caller, self);
      if (differences <= fewest) [closest, fewest] = [caller, differences];
    }
    return closest;
  }

  /**
   * Fetches a context, and asks for a book with it.
   * @param {URL} url
   * @param {FetchGrant} fetchGrant
   * @param {Caller} caller
   */
  #askForBook(url, fetchGrant, caller) {
    const answer = fetchGrant(true).then(({ book, ...grant }) => {
      if (book) caller.book = book;
      else this.#gaveNoBookAt.set(url.href, now());
      return grant;
    });
    const finish = () => {
      if (caller.asking === asking) caller.asking = undefined;
    };
    const asking = answer.then(finish, finish);
    [caller.asking, caller.askedAt] = [asking, Date.now()];
    this.#callers.set(caller.key, caller);
    return answer;
  }
}

/**
 * @param {Book} book
 * @param {Caller} lender
 * @param {Caller} self
 * @param {string} binding
 * @returns {Promise<Grant>}
 */
async function takePage(book, lender, self, binding) {
  const refused = (/** @type {string} */ code) => {
    // A borrowed page was refused because the user differs. The book still works for its owner.
    if (code === "ASH_BINDING_MISMATCH" && lender.key !== self.key) return;
    // Evict only the page's own book. Another refusal may already have replaced it with a newer one.
    if (lender.book === book && endsBook(code)) lender.book = undefined;
  };
  const context = { ...(await book.takePage()), keepsAnswer: book.keepsAnswer(binding) };
  return { context, receivedAt: book.receivedAt, page: { timestamp: () => book.timestamp(), refused } };
}
