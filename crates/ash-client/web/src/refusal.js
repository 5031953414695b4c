// Tells a refusal by ASH from a handler's own response.

/** @import { CallRequest } from "./request.js" */
import { bindingOf } from "./binding.js";
import { parseMembers, peek } from "./body.js";
import { sha256 } from "./crypto.js";
import { kindOf } from "./media.js";

/**
 * @typedef {object} Refusal
 * @property {string} code
 * @property {string} message
 * @property {boolean} isSurelyOurs False if CORS hides the ASH headers. The refusal could then be one that a
 *   handler forwarded from another service.
 * @property {Record<string, unknown>} [seen] What the server saw of the request.
 * @property {unknown} [unused] The page that the server says never ran a handler.
 * @property {[least: number, most: number]} [storeAge] A lower and an upper bound on how long ago the
 *   server's store started.
 * @property {string} [answer] The sealed answer to the copy that spent the context.
 * @property {boolean} isPending Whether that answer may yet come.
 */

/**
 * The codes behind the statuses that only ASH uses. They are all there is to go by when a `HEAD`
 * is refused without `x-ash-error`. 451 also has a standard meaning, so it is left out.
 * @type {Record<number, string | undefined>}
 */
const CODE_OF_STATUS = {
  450: "ASH_CTX_NOT_FOUND",
  452: "ASH_CTX_ALREADY_USED",
  460: "ASH_PROOF_INVALID",
  461: "ASH_BINDING_MISMATCH",
  473: "ASH_SCOPE_MISMATCH",
  474: "ASH_CHAIN_BROKEN",
  475: "ASH_SCOPED_FIELD_MISSING",
  482: "ASH_TIMESTAMP_INVALID",
  483: "ASH_PROOF_MISSING",
  484: "ASH_CANONICALIZATION_ERROR",
  485: "ASH_VALIDATION_ERROR",
  486: "ASH_MODE_VIOLATION",
};

/** @param {unknown} name */
const asCode = (name) => (typeof name === "string" && /^ASH_[A-Z_]+$/.test(name) ? name : undefined);

/** @type {(value: unknown) => value is [number, number]} */
const areBounds = (value) =>
  Array.isArray(value) && value.length === 2 && value.every(Number.isFinite) && value[0] <= value[1];

/**
 * Parses the response as a refusal if it is one, and leaves its body readable. It goes by the header or the
 * body, not by the status, which a server may have mapped to a standard one.
 * @param {Response} response
 * @param {string} method
 * @returns {Promise<Refusal | undefined>}
 */
export async function recognize(response, method) {
  const { status, headers } = response;
  // A handler may pass on the refusal that it got from another service. That is not a refusal of our request.
  if (status < 400 || headers.has("x-ash-verified")) return undefined;

  const isJson = kindOf(headers.get("content-type")) === "json";
  const body = parseMembers(isJson ? await peek(response) : "");
  const named = asCode(headers.get("x-ash-error"));
  const code = named ?? asCode(body.error) ?? (method === "HEAD" && isJson ? CODE_OF_STATUS[status] : undefined);
  if (!code) return undefined;

  const isSpent = code === "ASH_CTX_ALREADY_USED";
  return {
    code,
    message: typeof body.message === "string" ? body.message : unexplained(code, method),
    isSurelyOurs: response.type !== "cors" || named !== undefined,
    seen: body.seen,
    unused: body.unused,
    storeAge: areBounds(body.storeAgeMs) ? body.storeAgeMs : undefined,
    answer: isSpent && typeof body.answer === "string" ? body.answer : undefined,
    isPending: isSpent && body.pending === true,
  };
}

/**
 * @param {string} code
 * @param {string} method
 */
function unexplained(code, method) {
  const isChangedHead = method === "HEAD" && (code === "ASH_PROOF_INVALID" || code === "ASH_BINDING_MISMATCH");
  return `the server gave no explanation${isChangedHead ? "; a cache may have turned the HEAD into a GET" : ""}`;
}

/**
 * Adds to the message which parts of the request changed between signing and the server.
 * @param {Refusal} refusal
 * @param {CallRequest} request With its ASH headers.
 */
export async function nameChangedParts(refusal, { method, url, headers }) {
  const { seen } = refusal;
  if (!seen) return;
  const [signedMethod, ...endpoint] = bindingOf(method, url).split("|");
  const hashes = [...(await Promise.all(endpoint.map(sha256))), headers.get("x-ash-body-hash")];
  const [path, query, body] = hashes.map((hash) => hash?.slice(0, 4));
  const signed = Object.entries({ method: signedMethod, path, query, body });
  const parts = signed.filter(([part, value]) => (seen[part] ?? value) !== value).map(([part]) => part);
  if (parts.length > 0) refusal.message = `the ${parts.join(" and ")} changed on the way; ${refusal.message}`;
}

/**
 * Whether the code is that of 450, 451 or 452.
 * @param {string} code
 */
export const isSpentOrLost = (code) => code.startsWith("ASH_CTX_");

/**
 * Whether the refusal is final: the context is spent, expired or unknown, and no answer is pending.
 * @param {Refusal} refusal
 */
export const isLastWord = ({ code, isPending }) => isSpentOrLost(code) && !isPending;
