// The request for a context.

/** @import { CallRequest } from "./request.js" */
/** @import { CallOptions } from "./options.js" */
import { bindingOf } from "./binding.js";
import { aboutCaller } from "./header-roles.js";
import { percentEncode } from "./text.js";
import { v1BindingOf } from "./v1.js";

/**
 * @typedef {object} ContextRequest Where and how to ask for one call's context.
 * @property {CallRequest} request
 * @property {string} binding
 * @property {URL} url
 * @property {object} [fields] The JSON to `POST`. Absent if the URL names the endpoint, and is fetched with `GET`.
 */

/**
 * @param {CallRequest} request
 * @param {CallOptions} options
 * @returns {ContextRequest}
 */
export function contextRequestFor(request, { contextUrl = "/ash/context", after, v1 }) {
  const binding = bindingOf(request.method, request.url);
  const [method, path, query] = binding.split("|");
  /** @type {Record<string, string>} */
  const parts = { method, path, query };
  const filled = String(contextUrl).replace(/\{(method|path|query)\}/g, (_, name) => percentEncode(parts[name]));
  const url = new URL(filled, request.url);
  if (filled !== String(contextUrl)) return { request, binding, url };
  const fields = v1 ? { binding: v1BindingOf(method, path) } : { ...parts, previousContextId: after?.contextId };
  return { request, binding, url, fields };
}

/**
 * @param {ContextRequest} asking
 * @param {boolean} withBook
 * @returns {RequestInit}
 */
export function initFor({ request, url, fields }, withBook) {
  const headers = new Headers(url.origin === request.url.origin ? aboutCaller(request.headers) : []);
  headers.set("accept", "application/json");
  const init = { ...request.init, signal: request.signal, headers, integrity: "" };
  if (!fields) return { ...init, method: "GET", body: undefined };
  headers.set("content-type", "application/json");
  return { ...init, method: "POST", body: JSON.stringify(withBook ? { ...fields, book: true } : fields) };
}
