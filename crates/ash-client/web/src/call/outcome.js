// What came of one copy of a request.

/** @import { Refusal } from "../refusal.js" */
import { unsettled } from "../error.js";

/**
 * - `handled`: the handler's response, or its kept answer. The server marks only a handler's failures,
 *   so any success counts.
 * - `kept refusal`: the refusal that the server kept as the answer to the copy that spent the context.
 * - `unmarked`: a redirect, or a failure from a gateway, an outer layer or a server that marks nothing.
 * - `timed out`: the time for resending ran out.
 * @typedef {{ kind: "handled" | "unmarked", response: Response, refusal?: undefined }
 *   | { kind: "refused" | "kept refusal", response: Response, refusal: Refusal }
 *   | { kind: "not connected" | "broken" | "timed out", error: unknown, response?: undefined, refusal?: undefined }
 * } Outcome
 */

/** A browser does not tell a failure to connect from a connection that broke. Node and Bun do. */
const NOT_CONNECTED = ["ECONNREFUSED", "ENOTFOUND", "EAI_AGAIN", "UND_ERR_CONNECT_TIMEOUT"];

/**
 * @param {Response} response
 * @param {Refusal} [refusal]
 * @param {boolean} isReplayed
 * @returns {Outcome}
 */
export function outcomeOfResponse(response, refusal, isReplayed = false) {
  if (refusal) return { kind: isReplayed ? "kept refusal" : "refused", response, refusal };
  const isHandled = isReplayed || response.ok || response.headers.has("x-ash-verified");
  return { kind: isHandled ? "handled" : "unmarked", response };
}

/**
 * @param {any} error What `fetch` rejected with.
 * @returns {Outcome}
 */
export const outcomeOfError = (error) => ({
  kind: NOT_CONNECTED.includes(error?.cause?.code ?? error?.code) ? "not connected" : "broken",
  error,
});

/** @returns {Outcome} */
export const timedOut = () => ({ kind: "timed out", error: unsettled() });

/** @param {Outcome} outcome */
export const isRedirect = ({ kind, response }) => kind === "unmarked" && response.status < 400;

/**
 * Whether an outer layer has refused the request for good, as with 401, 403 or 404.
 * @param {Outcome} outcome
 */
export const isTurnedAway = ({ kind, response }) =>
  kind === "unmarked" && response.status >= 400 && response.status < 500 && ![408, 429].includes(response.status);
