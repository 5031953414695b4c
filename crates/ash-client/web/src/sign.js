// The headers of a signed request.

/** @import { HeaderOptions, V1Context } from "../ash.js" */
/** @import { Tree } from "./tree.js" */
/** @import { Mode } from "./mode.js" */
import { bindingOf, targetOf } from "./binding.js";
import { hmac, sha256 } from "./crypto.js";
import { invalid } from "./error.js";
import { parseJson, writeJson } from "./json.js";
import { checkContentType, kindOf } from "./media.js";
import { checkLoss, checkNonceHeader, checkPairs, checkPath, checkQuery, checkSelection, modeOf } from "./mode.js";
import { canonicalizeQuery } from "./pairs.js";
import { joinScope, parseScope, select } from "./scope.js";
import { toText, withinLimit } from "./text.js";
import { signV1 } from "./v1.js";

/**
 * @typedef {Omit<HeaderOptions, "context"> & { context: AnyContext }} Options
 * @typedef {Options & { body: string | Uint8Array, contentType: string }} FullOptions
 * @typedef {V1Context} AnyContext A context of either scheme, so its nonce may be absent.
 * @typedef {{ nonce: string, data: string }} Seal What a kept answer is sealed with, and for: `contextId|binding|hash`.
 */

/**
 * @param {string | Uint8Array} body
 * @param {string} contentType
 * @param {Mode | undefined} mode
 * @param {import("./scope.js").Field[]} fields
 * @returns {{ canonical: string | Uint8Array, object?: Tree }} `object` is what a scope selects from.
 */
function readBody(body, contentType, mode, fields) {
  if (body.length === 0) return { canonical: "", object: new Map() };
  const kind = kindOf(contentType);
  if (kind === "raw") return { canonical: withinLimit(body) };
  const text = toText(body);
  if (kind === "form") {
    if (mode) checkPairs(mode, text, "form");
    return { canonical: canonicalizeQuery(text) };
  }
  const { tree, loss } = parseJson(text, fields);
  if (mode) checkLoss(mode, loss);
  return { canonical: writeJson(tree), object: tree instanceof Map ? tree : undefined };
}

/** @param {FullOptions} options */
async function signCurrent(options) {
  const { context, method, url, body, contentType, after, upstreamServer, nullGaps = false } = options;
  const { timestamp = Math.floor(Date.now() / 1000) } = options;
  const { contextId, nonce = "" } = context;
  if (!/^[0-9a-f]{32,512}$/i.test(nonce)) throw invalid("the context needs a hexadecimal nonce");
  const scope = options.scope ?? context.scope ?? [];
  const fields = parseScope(scope);

  const [binding, mode] = [bindingOf(method, url), modeOf(context)];
  if (mode) {
    const { path, query } = targetOf(url);
    if (upstreamServer) checkNonceHeader(mode);
    checkPath(mode, path);
    checkQuery(mode, query);
  }
  const { canonical, object } = readBody(body, contentType, mode, fields);
  const bodyHash = await sha256(canonical);

  // A scope selects from a JSON object. Anything else is signed whole.
  let [signedHash, scopeHash] = [bodyHash, ""];
  if (object && fields.length > 0) {
    if (mode) checkSelection(mode, object, fields);
    signedHash = await sha256(writeJson(select(object, fields, nullGaps)));
    scopeHash = await sha256(joinScope(scope));
  } else if (after && canonical.length === 0) {
    signedHash = await sha256("{}");
  }
  const chainHash = after ? await sha256(after.proof) : "";

  const secret = await hmac(nonce.toLowerCase(), contextId, binding);
  const extra = chainHash ? [scopeHash, chainHash] : scopeHash ? [scopeHash] : [];
  const proof = await hmac(secret, timestamp, binding, signedHash, ...extra);
  const headers = {
    "x-ash-context-id": contextId,
    "x-ash-ts": String(timestamp),
    "x-ash-proof": proof,
    "x-ash-body-hash": bodyHash,
    ...(scopeHash && { "x-ash-scope-hash": scopeHash }),
    ...(chainHash && { "x-ash-chain-hash": chainHash }),
    ...(upstreamServer && { "x-ash-nonce": nonce }),
  };
  return { proof, headers, seal: { nonce, data: [contextId, binding, signedHash].join("|") } };
}

/** @param {Options["after"]} after */
export function checkReceipt(after) {
  if (after && typeof after.proof !== "string") throw invalid("after must be a receipt, such as response.receipt");
}

/**
 * Signs in the scheme that the caller asked for. Nothing in a context selects ASHv1.
 * @param {Options} options
 * @returns {Promise<{ proof: string, headers: Record<string, string>, seal?: Seal }>}
 */
export async function sign(options) {
  const { context, body = "", contentType = "application/json" } = options;
  if (!/^[\w.-]{1,256}$/.test(context?.contextId ?? "")) throw invalid("the context needs a contextId");
  // Not `instanceof`: a test environment's `Uint8Array` may not be that of its `TextEncoder`.
  if (typeof body !== "string" && body?.[Symbol.toStringTag] !== "Uint8Array") {
    throw invalid("the body must be a string or a Uint8Array");
  }
  checkReceipt(options.after);
  if (modeOf(context) && body.length > 0) checkContentType(contentType);
  return (options.v1 ? signV1 : signCurrent)({ ...options, body, contentType });
}

/** @type {typeof import("../ash.js").createAshHeaders} */
export async function createAshHeaders(options) {
  return (await sign(options)).headers;
}
