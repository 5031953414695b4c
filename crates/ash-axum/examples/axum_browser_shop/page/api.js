// The page's requests. This file is all that the page has to do with ASH.

import { createFetch } from "./ash.js";
import { element, logCall } from "./view.js";

/**
 * @typedef {{ id: string, name: string }} Customer
 * @typedef {{ name: string, cents: number }} Product
 * @typedef {{ number: number, key: string, product: Product, state: "Unpaid" | "Paid" | "Cancelled" }} Order
 * @typedef {(method: string, path: string, body?: object) => Promise<Response>} Call
 */

// The API is called by the page's own host name, since a browser withholds the cookie from any other site.
const API = `http://${location.hostname}:${new URL(element("api", HTMLMetaElement).content).port}`;

const signedFetch = createFetch();

/** The shop has said no, and a retry would change nothing. The message is for the customer. */
export class Declined extends Error {}

/** The shop cannot take the request now. The message says when to try again. */
export class Busy extends Error {}

/** The session has expired, or belongs to another customer. */
export class NotSignedIn extends Error {}

/**
 * Gives a function that makes signed calls for this customer and no other.
 * @param {Customer} customer
 * @param {AbortSignal} signal
 * @returns {Call}
 */
export function callsFor(customer, signal) {
  return async (method, path, content) => {
    const { headers, body } = encode(content);
    const response = await signedFetch(API + path, {
      method,
      // All tabs share one cookie. The server answers 401 if it is no longer this customer's.
      headers: { ...headers, "x-customer": customer.id },
      body,
      // Without `credentials`, a browser sends no cookie to another origin.
      credentials: "include",
      signal,
      // Every handler in shop.rs may safely run twice, so the module may retry even if a server has crashed.
      ash: { idempotent: true },
    });
    logCall(`${method} ${path}`, response);
    return checked(response);
  };
}

/**
 * Reads, starts or ends the session. Gives the customer who is then signed in.
 * @param {"GET" | "POST" | "DELETE"} method
 * @param {AbortSignal} signal
 * @param {{ name: string }} [form]
 * @returns {Promise<Customer | null>}
 */
export async function session(method, signal, form) {
  const response = await fetch(`${API}/session`, { ...encode(form), method, credentials: "include", signal });
  await checked(response);
  return method === "DELETE" ? null : response.json();
}

/**
 * @param {object} [content] A file, or a value to send as JSON.
 * @returns {{ headers?: Record<string, string>, body?: BodyInit }}
 */
function encode(content) {
  // With this content type, the module signs a file's bytes as they are.
  if (content instanceof Blob) return { headers: { "content-type": "application/octet-stream" }, body: content };
  return content ? { headers: { "content-type": "application/json" }, body: JSON.stringify(content) } : {};
}

/** @param {Response} response */
async function checked(response) {
  if (response.ok) return response;
  if (response.status === 401) throw new NotSignedIn();
  if (response.status === 422) throw new Declined(await response.text());
  if (response.status === 429) {
    const seconds = Number(response.headers.get("retry-after"));
    throw new Busy(
      `The shop has had too many requests. Try again in ${seconds > 1 ? `${seconds} seconds` : "a moment"}.`,
    );
  }
  throw new Error(`the shop answered ${response.status}: ${await response.text()}`);
}
