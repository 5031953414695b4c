// SHA-256, HMAC and AES-GCM, on WebCrypto.

import { AshError } from "./error.js";
import { toBytes } from "./text.js";

const IV_BYTES = 12;

function subtle() {
  if (globalThis.crypto?.subtle) return globalThis.crypto.subtle;
  throw new AshError(
    "ASH_INTERNAL_ERROR",
    "WebCrypto is missing; serve the page over HTTPS or from localhost, or install react-native-quick-crypto",
  );
}

/** @param {ArrayBuffer} buffer */
const hex = (buffer) => Array.from(new Uint8Array(buffer), (byte) => byte.toString(16).padStart(2, "0")).join("");

/** @param {string | Uint8Array} data */
export async function sha256(data) {
  return hex(await subtle().digest("SHA-256", toBytes(data)));
}

/** @param {string} text */
export async function sha256Base64Url(text) {
  const hash = new Uint8Array(await subtle().digest("SHA-256", toBytes(text)));
  return btoa(String.fromCharCode(...hash))
    .replaceAll("+", "-")
    .replaceAll("/", "_")
    .replaceAll("=", "");
}

/**
 * @param {string} secret Its text is the key.
 * @param {string} message
 */
async function hmacBytes(secret, message) {
  const key = await subtle().importKey("raw", toBytes(secret), { name: "HMAC", hash: "SHA-256" }, false, ["sign"]);
  return subtle().sign("HMAC", key, toBytes(message));
}

/**
 * The HMAC of the parts joined by `|`, keyed with the secret's text.
 * @param {string} secret
 * @param {(string | number)[]} parts
 */
export const hmac = async (secret, ...parts) => hex(await hmacBytes(secret, parts.join("|")));

/**
 * AES-256-GCM, whose key is the HMAC of the purpose. Rejects unless the bytes were sealed for `data`.
 * @param {string} secret
 * @param {string} purpose
 * @param {Uint8Array<ArrayBuffer>} sealed The IV, then the ciphertext and its tag.
 * @param {string} data
 */
export async function decrypt(secret, purpose, sealed, data) {
  const key = await subtle().importKey("raw", await hmacBytes(secret, purpose), "AES-GCM", false, ["decrypt"]);
  const cipher = { name: "AES-GCM", iv: sealed.subarray(0, IV_BYTES), additionalData: toBytes(data) };
  return new Uint8Array(await subtle().decrypt(cipher, key, sealed.subarray(IV_BYTES)));
}
