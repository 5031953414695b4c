// What came of one copy of a request.

/** @import { Refusal } from "../refusal.js" */
import { unsettled } from "../error.js";

/**
 * - `handled`: the handler's response, or its kept answer. The server adds `x-ash-verified` only to error
 *   responses, so any 2xx counts.
 * - `kept refusal`: the refusal that the server kept as the answer to the copy that spent the context.
 * - `unmarked`: a redirect, or an error without `x-ash-verified`. That comes from a gateway, an outer layer,
 *   or a server that never sends the header.
 * - `timed out`: the retry deadline has passed.
 * @typedef {{ kind: "handled" | "unmarked", response: Response, refusal?: undefined }
 *   | { kind: "refused" | "kept refusal", response: Response, refusal: Refusal }
 *   | { kind: "not connected" | "broken" | "timed out", error: unknown, response?: undefined, refusal?: undefined }
 * } Outcome
 */

/** The error codes for a failure to connect. Node and Bun set them, but browsers do not. */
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
 * Whether an outer layer rejected the request with a 4xx that is not transient, such as 401, 403 or 404.
 * @param {Outcome} outcome
 */
export const isTurnedAway = ({ kind, response }) =>
  kind === "unmarked" && response.status >= 400 && response.status < 500 && ![408, 429].includes(response.status);
