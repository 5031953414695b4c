// Signs a request, sends one copy of it, and decrypts its kept answer.

/** @import { Signal } from "../abort.js" */
/** @import { CallOptions } from "../options.js" */
/** @import { Refusal } from "../refusal.js" */
/** @import { CallRequest } from "../request.js" */
/** @import { AnyContext, Seal } from "../sign.js" */
/** @import { Send } from "../transport.js" */
/** @import { Outcome } from "./outcome.js" */
import { bindingOf } from "../binding.js";
import { patienceFor, peek, responseOf, watch } from "../body.js";
import { decrypt } from "../crypto.js";
import { checkContentEncoding } from "../media.js";
import { modeOf } from "../mode.js";
import { nameChangedParts, recognize } from "../refusal.js";
import { initOf, isRead } from "../request.js";
import { sign } from "../sign.js";
import { sortForStrict } from "../spelling.js";
import { toText } from "../text.js";
import { outcomeOfError, outcomeOfResponse } from "./outcome.js";

/**
 * @typedef {object} SignedRequest A signed request. Every copy that is sent is identical, byte for byte.
 * @property {CallRequest} request
 * @property {number} timestamp
 * @property {import("../../ash.js").Receipt} receipt
 * @property {Seal} [seal] Absent under ASHv1, which has no kept answers.
 * @property {boolean} keepsAnswer The server has announced that it keeps the answer, so the request may be sent again.
 */

/**
 * @param {CallRequest} unsigned
 * @param {AnyContext} context
 * @param {number} timestamp
 * @param {CallOptions} options
 * @returns {Promise<SignedRequest>}
 */
export async function signRequest(unsigned, context, timestamp, options) {
  const headers = new Headers(unsigned.headers);
  const request = { ...(context.mode === "strict" && !options.v1 ? sortForStrict(unsigned) : unsigned), headers };
  const { url, method, body } = request;
  const contentType = headers.get("content-type") ?? "";
  if (modeOf(context) && body.length > 0) checkContentEncoding(headers.get("content-encoding"));
  const { proof, seal, ...signed } = await sign({ ...options, context, method, url, body, contentType, timestamp });
  headers.delete("content-length");
  for (const [name, value] of Object.entries(signed.headers)) headers.set(name, value);

  // A context that was passed in may be for another route than this, which may have no protection.
  const isForOtherRoute = options.context?.binding && context.binding !== bindingOf(method, url);
  const canKeep = seal && !options.upstreamServer && !isRead(request) && !isForOtherRoute;
  const receipt = { contextId: context.contextId, proof };
  return { request, timestamp, receipt, seal, keepsAnswer: (canKeep && context.keepsAnswer) === true };
}

/**
 * Sends one copy. If the refusal holds the kept answer to an earlier copy, this returns that answer.
 * @param {Send} send
 * @param {SignedRequest} signed
 * @param {Signal} signal
 * @param {boolean} isIdempotent
 * @returns {Promise<Outcome>}
 */
export async function sendCopy(send, signed, signal, isIdempotent) {
  const { request, receipt, seal } = signed;
  /** @type {Response | undefined} */
  let response;
  try {
    response = Object.assign(await send(request.url, { ...initOf(request), signal }), { receipt, replayed: false });
    const refusal = await recognize(response, request.method);
    const outcome = outcomeOfResponse(response, refusal);
    if (refusal && seal) {
      await nameChangedParts(refusal, request);
      return (await replay(response, refusal, seal, signed)) ?? outcome;
    }
    // Buffer a short body here. If it breaks off, the call is then still running and can retry.
    const awaitsBody = (signed.keepsAnswer || isIdempotent) && (response.status < 400 || outcome.kind === "handled");
    const patience = awaitsBody ? patienceFor(response) : 0;
    await peek(response, patience);
    // After a peek has cancelled its clone, Node crashes if an abort meets a body that nobody has locked.
    if ((patience || !response.ok) && !response.headers.has("content-length"))
      outcome.response = watch(response, () => {});
    return outcome;
  } catch (error) {
    return response ? { kind: "broken", error } : outcomeOfError(error);
  }
}

/**
 * The outcome of the copy that spent the context, if the refusal holds it. If the server did not keep the
 * body, there is no response to return, so the status and headers are added to the refusal instead.
 * @param {Response} carrier
 * @param {Refusal} refusal
 * @param {Seal} seal
 * @param {SignedRequest} signed
 */
async function replay(carrier, refusal, seal, signed) {
  const answer = refusal.answer && (await openAnswer(refusal.answer, seal).catch(() => undefined));
  if (!answer) return undefined;
  const { response, proof, bodyOmitted } = answer;
  const receipt = { ...signed.receipt, proof };
  if (bodyOmitted) {
    Object.assign(carrier, { answer: { status: response.status, headers: response.headers, receipt } });
    refusal.message = `the request has run and was answered ${response.status}, but the body was not kept`;
    return undefined;
  }
  Object.defineProperty(Object.assign(response, { receipt, replayed: true }), "url", { value: carrier.url });
  return outcomeOfResponse(response, await recognize(response, signed.request.method), true);
}

/**
 * Decrypts a kept answer. It rejects or returns `undefined` if the answer is malformed or is for another
 * request.
 * @param {string} sealed
 * @param {Seal} seal
 */
async function openAnswer(sealed, { nonce, data }) {
  const bytes = Uint8Array.from(atob(sealed.replaceAll("-", "+").replaceAll("_", "/")), (c) => c.charCodeAt(0));
  const plain = await decrypt(nonce.toLowerCase(), "answer", bytes, data);
  const endOfHead = plain.indexOf("\n".charCodeAt(0));
  if (endOfHead < 0) return undefined;
  const { status, headers, proof, bodyOmitted } = JSON.parse(toText(plain.subarray(0, endOfHead)));
  if (!status || !headers || !/^[0-9a-f]{64}$/.test(proof)) return undefined;
  const response = responseOf(plain.slice(endOfHead + 1), { status, headers });
  return { response, proof, bodyOmitted };
}
