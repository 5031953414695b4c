// Runs one call: gets a context, signs the request, and sends it until the call ends.
//
// A "copy" is one transmission of the signed request. A "try" is one run of this module, and a call has
// several if a layer above retries it or follows a redirect. An "outer layer" is whatever answers in front of
// ASH on the server, such as a gateway or authentication middleware.
//
// After each copy, `outcome` classifies the result, and `ledger` checks whether it shows that the context did
// not run. `decision` then chooses the next step. If the call fails, `doubt` chooses which failure the caller
// sees.
//
// The Rust client has the same files in src/call. Change both together.

/** @import { AshResponse } from "../../ash.js" */
/** @import { BookCache, PageUse } from "../books/cache.js" */
/** @import { CallOptions } from "../options.js" */
/** @import { CallRequest } from "../request.js" */
/** @import { Send, Transport } from "../transport.js" */
/** @import { Situation } from "./decision.js" */
/** @import { EarlierCall, Grant } from "./grant.js" */
/** @import { Outcome } from "./outcome.js" */
/** @import { Tries, UnsettledCall } from "./unsettled.js" */
import { throwIfAborted, waitAtMost } from "../abort.js";
import { correctClock, now, timestampFor } from "../clock.js";
import { contextRequestFor } from "../context-request.js";
import { AshError, unsettled } from "../error.js";
import { markAbortOf } from "../may-have-run.js";
import { hasLocation } from "../redirect.js";
import { isLastWord } from "../refusal.js";
import { isRead } from "../request.js";
import { escapeRequest } from "../spelling.js";
import { Backoff } from "./backoff.js";
import { mayPass, nextStep } from "./decision.js";
import { Doubt, raisesDoubt } from "./doubt.js";
import { obtain } from "./grant.js";
import { isRedirect, isTurnedAway, outcomeOfResponse, timedOut } from "./outcome.js";
import { sendCopy, signRequest } from "./signed.js";

/** @typedef {{ transport: Transport, books: BookCache, followsRedirects: boolean }} Client */

export class Call {
  #client;
  #request;
  #options;
  #tries;
  /** @type {UnsettledCall | undefined} The context that a retry would take over if this call ended now. */
  #unsettled;
  #replacements = 0;
  #hasCorrectedClock = false;
  #roundTrips = 0;

  /**
   * @param {Client} client
   * @param {CallRequest} request
   * @param {CallOptions} options
   * @param {Tries} tries
   */
  constructor(client, request, options, tries) {
    this.#client = client;
    this.#request = escapeRequest(request, options);
    this.#options = options;
    this.#tries = tries;
  }

  /**
   * Rejects with an `AshError` that holds the response, if ASH or the context route refused the call.
   * @returns {Promise<AshResponse>}
   */
  async run() {
    try {
      const outcome = await this.#tryContexts();
      if (!outcome.response) throw outcome.error;
      const response = /** @type {AshResponse} */ (Object.assign(outcome.response, { roundTrips: this.#roundTrips }));
      if (outcome.refusal) throw new AshError(outcome.refusal.code, outcome.refusal.message, response);
      if (this.#request.redirect === "error" && hasLocation(response)) throw new TypeError("unexpected redirect");
      return response;
    } finally {
      if (this.#unsettled) this.#tries.remember(this.#unsettled);
    }
  }

  async #tryContexts() {
    const { context, idempotent, settleWithin } = this.#options;
    let backoff = new Backoff(settleWithin);
    let grant = context ? { context } : (this.#takeOver() ?? (await this.#obtain("own or borrowed", backoff)));
    for (;;) {
      const ending = await this.#sendCopies(grant, backoff);
      if (typeof ending !== "string") return ending;
      this.#replacements++;
      // Reset the retry deadline for the new context. An idempotent call keeps one deadline for all of its
      // contexts, and also keeps its record of a context that may have run.
      if (!idempotent) [this.#unsettled, backoff] = [undefined, new Backoff(settleWithin)];
      grant = await this.#obtain(ending, backoff);
    }
  }

  /** Takes over the context of an earlier, identical write that may have run, if there is one. */
  #takeOver() {
    const earlier = this.#tries.takeOver(this.#request);
    if (!earlier) return undefined;
    this.#tries.ledger.recordCopy(earlier.grant.context.contextId);
    [this.#unsettled, this.#request] = [earlier, earlier.request];
    return earlier.grant;
  }

  /**
   * Takes a page or fetches a context. An idempotent call retries the context route after a transient
   * failure.
   * @param {PageUse} pageUse
   * @param {Backoff} backoff
   */
  async #obtain(pageUse, backoff) {
    const [request, options, { books }] = [this.#request, this.#options, this.#client];
    const asking = contextRequestFor(request, options);
    /** @type {any} */
    let failure = unsettled();
    for (;;) {
      try {
        const grant = await backoff.limit(request.signal, (signal) =>
          obtain(books, this.#send, options, { ...asking, request: { ...request, signal } }, pageUse),
        );
        if (grant) return grant;
      } catch (error) {
        failure = error;
      }
      const response = failure?.response;
      // An `AshError` without a response means an invalid call or a passed deadline, so do not retry it.
      const isPassing = response ? mayPass(outcomeOfResponse(response), true) : !(failure instanceof AshError);
      const pause = options.idempotent && isPassing && backoff.nextPause(response);
      if (!pause) throw failure;
      await waitAtMost(pause, request.signal);
    }
  }

  /**
   * Sends copies with one context, until the call ends or needs another context.
   * @param {Grant} grant
   * @param {Backoff} backoff
   * @returns {Promise<Outcome | PageUse>}
   */
  async #sendCopies(grant, backoff) {
    const [request, options, { ledger }] = [this.#request, this.#options, this.#tries];
    const [{ signal, url }, { contextId }, isIdempotent] = [request, grant.context, options.idempotent === true];
    const sign = (/** @type {number} */ at) => signRequest(request, grant.context, at, options);
    let signed = await sign(grant.page?.timestamp() ?? timestampFor(url));
    const { turnedAwayAt } = grant.earlier ?? {};
    const doubt = new Doubt(Boolean(grant.earlier) && !turnedAwayAt);
    let hasAskedForKeptAnswer = false;
    // Save the record of the previous context. It may have run even if this one turns out not to.
    const replaced = this.#replacements > 0 ? this.#unsettled : undefined;
    for (;;) {
      throwIfAborted(signal);
      markAbortOf(signal);
      // Record the copy before sending it, because the caller may abort at any moment.
      ledger.recordCopy(contextId);
      this.#leaveUnsettled(grant, {});
      const [sentAt, mayHaveRetried] = [turnedAwayAt ?? now(), this.#client.transport.mayRetry(request)];
      const result = await backoff.limit(signal, (limit) => sendCopy(this.#send, signed, limit, isIdempotent));
      const outcome = result ?? timedOut();

      const { refusal, response } = outcome;
      if (!response) throwIfAborted(signal);
      if (refusal) grant.page?.refused(refusal.code);
      const needsKeptAnswer = signed.keepsAnswer && this.#needsKeptAnswer(outcome, doubt);
      /** @type {Situation} */
      const situation = {
        grant,
        isRead: isRead(request),
        isIdempotent,
        isGiven: Boolean(options.context),
        keepsAnswer: signed.keepsAnswer,
        replacements: this.#replacements,
        hasCorrectedClock: this.#hasCorrectedClock,
        isInDoubt: doubt.isRaised,
        isOnlyCopy: ledger.hasOnlyOneCopy(contextId),
        mayHaveRetried,
        needsKeptAnswer: needsKeptAnswer && !hasAskedForKeptAnswer,
        sentAt,
      };
      hasAskedForKeptAnswer ||= needsKeptAnswer;
      const isCleared = ledger.clearIfProven(outcome, situation);
      if (isCleared) this.#unsettled = replaced;

      const step = nextStep(outcome, situation, isCleared);
      if (step === "correct clock") {
        if (response) correctClock(url, signed.timestamp, response);
        [this.#hasCorrectedClock, signed] = [true, await sign(timestampFor(url))];
        doubt.note(outcome);
        continue;
      }
      if (typeof step === "object" && !backoff.isOver()) return step.replace;
      const pause = step === "resend" && backoff.nextPause(response);
      if (!pause) return isCleared ? outcome : this.#end(outcome, doubt, situation);
      if (!isCleared) doubt.note(outcome);
      await waitAtMost(pause, signal);
    }
  }

  /**
   * Whether to resend in order to get the kept answer.
   *
   * A redirect could be the handler's or an outer layer's. So could an error whose `x-ash-verified` CORS
   * hides. After a resend, the handler's comes back as a kept answer, and the other is repeated. A kept
   * redirect also shows the address that a browser hides.
   * @param {Outcome} outcome
   * @param {Doubt} doubt
   */
  #needsKeptAnswer(outcome, doubt) {
    const type = outcome.response?.type;
    if (doubt.isRaised) return isRedirect(outcome) || (isTurnedAway(outcome) && type === "cors");
    return type === "opaqueredirect" && this.#client.followsRedirects && this.#request.redirect === "follow";
  }

  /**
   * Ends a call whose context may have run. Unless the caller gets the handler's response, a later
   * call can take that context over.
   * @param {Outcome} last
   * @param {Doubt} doubt
   * @param {Situation} situation
   */
  #end(last, doubt, situation) {
    const [{ grant }, { upstreamServer, v1 }, request] = [situation, this.#options, this.#request];
    const isInDoubt = doubt.isRaised || raisesDoubt(last);
    // After a final refusal, do not restart the minute for which the call is remembered. Otherwise every
    // identical call would inherit the dead context, and none would ever run.
    const hasLastWord = last.refusal && isLastWord(last.refusal);
    const endedAt = hasLastWord ? grant.earlier?.endedAt : undefined;
    this.#leaveUnsettled(grant, { turnedAwayAt: isInDoubt ? undefined : situation.sentAt, endedAt });

    const shown = doubt.ending(last, situation);
    const isFromHandler =
      shown.kind === "handled" || isRedirect(shown) || (isTurnedAway(shown) && !isInDoubt && (upstreamServer || v1));
    if (!isFromHandler || !shown.response) return shown;
    const { status } = shown.response;
    if (shown.kind === "handled" && !situation.isRead && status < 400) this.#tries.writeSucceeded(request.url);
    // The call is settled, unless the response is lost on its way to the caller. A 307 or 308 says
    // that the write is still to be made.
    this.#leaveUnsettled(grant, {});
    if (status !== 307 && status !== 308) this.#tries.rememberLater(this.#unsettled);
    this.#unsettled = undefined;
    return shown;
  }

  /**
   * @param {Grant} grant
   * @param {EarlierCall} earlier
   */
  #leaveUnsettled(grant, earlier) {
    if (!isRead(this.#request)) this.#unsettled = { request: this.#request, grant: { ...grant, earlier } };
  }

  /** @type {Send} */
  #send = (url, init) => {
    this.#roundTrips++;
    return this.#client.transport.send(url, init);
  };
}
